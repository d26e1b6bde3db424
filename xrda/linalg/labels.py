"""Grouping in linear time, where sorting millions of cells would cost more than the update."""

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.linalg.parallel import kernel


@kernel
def by_label(labels: IntArray, count: int) -> tuple[IntArray, IntArray, IntArray]:
    """The labels in use, where each one's run starts, and the runs. Negative ones are left out."""
    ends = np.zeros(count + 1, dtype=np.int64)
    for label in labels:
        ends[label + 1] += label >= 0
    used, starts, kept = np.empty(count, dtype=np.int64), np.zeros(count + 1, dtype=np.int64), 0
    for label in range(count):
        if ends[label + 1]:
            used[kept], starts[kept + 1] = label, starts[kept] + ends[label + 1]
            kept += 1
        ends[label + 1] += ends[label]
    runs = np.empty(ends[count], dtype=np.int32)
    for place, label in enumerate(labels):
        if label >= 0:
            runs[ends[label]] = place
            ends[label] += 1
    return used[:kept], starts[: kept + 1], runs


@kernel
def _hashed(bits: IntArray) -> tuple[IntArray, IntArray]:
    slots = np.full(2 * len(bits) + 1, -1, dtype=np.int32)
    labels, first, count = np.empty(len(bits), np.int64), np.empty(len(bits), np.int64), 0
    for row in range(len(bits)):
        key = np.uint64(0)
        for column in range(bits.shape[1]):
            key = (key ^ bits[row, column]) * np.uint64(0x9E3779B97F4A7C15)
            key ^= key >> np.uint64(29)
        slot = np.int64(key % np.uint64(len(slots)))
        while slots[slot] >= 0:
            same = True
            for column in range(bits.shape[1]):
                same &= bits[row, column] == bits[first[slots[slot]], column]
            if same:
                break
            slot = (slot + 1) % len(slots)
        if slots[slot] < 0:
            slots[slot], first[count] = count, row
            count += 1
        labels[row] = slots[slot]
    return labels, first[:count].copy()


def distinct_rows(matrix: FloatArray) -> tuple[IntArray, IntArray]:
    """A label for each row, which equal rows share, and the first row with each label."""
    return _hashed(np.add(matrix, 0.0, order="C", dtype=float).view(np.uint64))  # no minus zero
