"""Many small regressions at once.

A *family* is a cell's parents followed by the cell itself, with -1 for an absent parent. The
symmetric matrix of each family is packed as its lower triangle, row by row, into one column of a
(pair, family) array, so that the arithmetic vectorises across families.
"""

from functools import cache

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.linalg.parallel import kernel

# A parent with less than this share of its variance left is redundant, and gets no weight.
_REDUNDANT = 1e-11


@cache
def pairs(width: int) -> tuple[IntArray, IntArray]:
    """The row and the column of each packed entry."""
    rows, columns = np.tril_indices(width)
    return rows, columns


@kernel
def gram(vectors: FloatArray, families: IntArray) -> FloatArray:
    """Packed inner products of the rows of ``vectors`` within each family."""
    count, width = families.shape
    packed = np.zeros((width * (width + 1) // 2, count))
    for family in range(count):
        for a in range(width):
            first = families[family, a]
            if first < 0:
                continue
            for b in range(a + 1):
                second = families[family, b]
                if second < 0:
                    continue
                total = 0.0
                for member in range(vectors.shape[1]):
                    total += vectors[first, member] * vectors[second, member]
                packed[a * (a + 1) // 2 + b, family] = total
    return packed


@kernel
def _eliminate(packed: FloatArray, weights: FloatArray, inverse: FloatArray) -> None:
    """Cholesky factorisation in place, then back substitution into ``weights``."""
    parents, count = weights.shape
    for a in range(parents + 1):
        row = a * (a + 1) // 2
        for b in range(a + 1):
            other = b * (b + 1) // 2
            entry = packed[row + b]
            if b == a:
                for f in range(count):
                    inverse[a, f] = _REDUNDANT * entry[f]
            for c in range(b):
                left, right = packed[row + c], packed[other + c]
                for f in range(count):
                    entry[f] -= left[f] * right[f]
            pivot = inverse[b]
            if b < a:
                for f in range(count):
                    entry[f] *= pivot[f]
            else:
                for f in range(count):
                    pivot[f] = 1.0 / np.sqrt(entry[f]) if entry[f] > pivot[f] else 0.0
    last = parents * (parents + 1) // 2
    for a in range(parents - 1, -1, -1):
        weight = weights[a]
        for f in range(count):
            weight[f] = packed[last + a, f]
        for b in range(a + 1, parents):
            left, right = packed[b * (b + 1) // 2 + a], weights[b]
            for f in range(count):
                weight[f] -= left[f] * right[f]
        for f in range(count):
            weight[f] *= inverse[a, f]


def regress(packed: FloatArray, width: int) -> tuple[FloatArray, FloatArray]:
    """Regress each cell on its parents, overwriting ``packed``.

    Returns the (parent, family) weights and the residual variances.
    """
    floor = _REDUNDANT * packed[-1]
    weights = np.empty((width - 1, packed.shape[1]))
    _eliminate(packed, weights, np.empty((width, packed.shape[1])))
    return weights, np.maximum(packed[-1], floor)


@kernel
def residual_square(packed: FloatArray, weights: FloatArray) -> FloatArray:
    """The variance left by ``weights`` when the families' covariances are ``packed``."""
    parents, count = weights.shape
    last = parents * (parents + 1) // 2
    total = np.empty(count)
    for f in range(count):
        total[f] = packed[last + parents, f]
    for a in range(parents):
        row = a * (a + 1) // 2
        for f in range(count):
            total[f] += weights[a, f] * (
                weights[a, f] * packed[row + a, f] - 2 * packed[last + a, f]
            )
        for b in range(a):
            for f in range(count):
                total[f] += 2 * weights[a, f] * weights[b, f] * packed[row + b, f]
    return total
