"""Linear relations that hold in every member at a place, such as layers and their total.

A Kalman update under the true covariance keeps them. A blend weighs each variable differently, so
its increments are projected back onto what the members at that place span.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from xrda.arrays import BoolArray, FloatArray, IntArray, groups, row_spread
from xrda.geometry.sites import Sites
from xrda.linalg.labels import distinct_rows
from xrda.linalg.rows import Matrix

_EXACT = 3e-4  # of the spread; single precision leaves this much of a sum of values near 300
_SPARE_MEMBERS = 3  # with fewer beyond the entries, chance would pass for a relation
_PROBES = 64  # places that are tried before all are
_OBSERVED_GIVES = 0.1  # an observed entry's share in mending a relation, beside another's
_ROUNDS = 200


def _by_size(label: IntArray, rows: IntArray, most: int) -> Iterator[IntArray]:
    """The rows of each label, as one (place, entry) array for each size from 2 to ``most``."""
    order = np.argsort(label, kind="stable")
    counts = np.bincount(label)
    starts = np.cumsum(counts) - counts
    for size, places in groups(counts).items():
        if 2 <= size <= most:
            yield rows[order[starts[places, None] + np.arange(size)]]


def _places(sites: Sites, rows: IntArray, most: int) -> Iterator[IntArray]:
    """Whole columns. Where those have over ``most`` entries, each level of them."""
    points = np.nan_to_num(sites.horizontal[rows], nan=np.finfo(float).max)
    column = distinct_rows(points)[0]
    is_long = np.bincount(column)[column] > most
    level = np.nan_to_num(sites.axes[rows]) * is_long[:, None]
    label = distinct_rows(np.column_stack([column, level]))[0] if is_long.any() else column
    for block in _by_size(label, rows, most):
        # Copies of one cell, as at a pole, are the grid's affair.
        distinct = np.ptp(sites.component[block], axis=1) + np.ptp(sites.axes[block], axis=1).sum(1)
        if np.any(distinct):
            yield block[distinct != 0]


def _null_spaces(anomalies: FloatArray, block: IntArray) -> FloatArray:
    """(place, entry, relation), in units of each entry's spread; zero where there is none."""
    values = anomalies[block]
    values /= np.linalg.norm(values, axis=2, keepdims=True)
    sizes, vectors = np.linalg.eigh(values @ values.mT)
    # Members that tie, as dry ones do, agree with any relation and are no evidence for one.
    different = 1 + np.count_nonzero(np.diff(np.sort(values.sum(1) + values[:, 0], 1)), axis=1)
    enough = different >= block.shape[1] + _SPARE_MEMBERS
    return vectors * ((sizes < _EXACT**2) & enough[:, None])[:, None, :]


def _relations(anomalies: FloatArray, sites: Sites) -> Iterator[tuple[IntArray, FloatArray]]:
    """The rows of the places that have any, and their `_null_spaces`."""
    most = anomalies.shape[1] - _SPARE_MEMBERS
    for block in _places(sites, np.flatnonzero(anomalies.any(axis=1)), most):
        null = _null_spaces(anomalies, block)
        if (related := null.any(axis=(1, 2))).any():
            yield block[related], null[related]


def any_relation(anomalies: Matrix, sites: Sites) -> bool:
    """Judged at a few places all over the grid."""
    if anomalies.shape[1] < 2 + _SPARE_MEMBERS or not (np.ptp(sites.component) or sites.axes.any()):
        return False
    key = np.nan_to_num(sites.horizontal) @ np.pi ** np.arange(sites.horizontal.shape[1])
    probed = np.flatnonzero(np.isin(key, [0.0, *key[:: len(key) // _PROBES + 1 | 1]]))
    return any(_relations(anomalies[probed], sites[probed]))


@dataclass(frozen=True)
class Sums:
    """The linear relations at places that have equally many entries.

    For places with as many entries: their rows, and the projections that keep the relations.
    """

    blocks: list[tuple[IntArray, FloatArray]]

    @classmethod
    def of(cls, anomalies: FloatArray, sites: Sites, observed: BoolArray) -> Self:
        """Find the relations that the members keep. ``observed`` is by variable."""
        if not any_relation(anomalies, sites):
            return cls([])
        gives = np.where(observed, _OBSERVED_GIVES, 1.0)
        spread = row_spread(anomalies)
        projections: list[tuple[IntArray, FloatArray]] = []
        for block, null in _relations(anomalies, sites):
            yielding = gives[sites.variable[block], None] * null
            mending = yielding @ np.linalg.pinv(null.mT @ yielding, hermitian=True) @ null.mT
            scale = spread[block]
            projections.append((block, mending * scale[:, :, None] / scale[:, None, :]))
        return cls(projections)

    def __bool__(self) -> bool:
        return bool(self.blocks)

    def variables(self, sites: Sites) -> set[int]:
        """The variables that take part in a relation."""
        parts = (block[np.abs(np.diagonal(p, 0, 1, 2)) > 1e-6] for block, p in self.blocks)
        return {int(variable) for rows in parts for variable in np.unique(sites.variable[rows])}

    def keep(self, increments: FloatArray) -> None:
        for block, mending in self.blocks:
            increments[block] -= mending @ increments[block]

    def keep_within(self, increments: FloatArray, least: FloatArray, most: FloatArray) -> None:
        """Project onto the relations and onto these limits in turn, until both hold."""
        for block, mending in self.blocks:
            for _ in range(_ROUNDS):
                before = increments[block]
                clipped = np.clip(before, least[block], most[block])
                excess = np.abs(before - clipped).max(axis=(1, 2))
                outside = excess > 1e-9 * np.abs(before).max(axis=(1, 2))
                if not outside.any():
                    break
                block = block[outside]
                mending = mending[outside]
                clipped = clipped[outside]
                increments[block] = clipped - mending @ clipped
