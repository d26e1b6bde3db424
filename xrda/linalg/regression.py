"""Many small regressions at once.

A *family* is a cell's parents followed by the cell itself, with -1 for an absent parent. The
symmetric matrix of each family is packed as its lower triangle, row by row, into one column of a
(pair, family) array, so that the arithmetic vectorises across families.
"""

from functools import cache

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.linalg.parallel import kernel, lean_kernel
from xrda.linalg.rows import Matrix, as_rows

# A parent with less than this share of its variance left is redundant, and gets no weight.
_REDUNDANT = 1e-11


@cache
def pairs(width: int) -> tuple[IntArray, IntArray]:
    """The row and the column of each packed entry."""
    rows, columns = np.tril_indices(width)
    return rows, columns


@lean_kernel
def _gram(
    source: FloatArray,
    index: IntArray,
    scale: FloatArray,
    families: IntArray,
    local: FloatArray,
    packed: FloatArray,
) -> None:
    width, members = families.shape[1], source.shape[1]
    for family in range(len(families)):
        for a in range(width):
            cell = families[family, a]
            row, factor = source[index[cell]], scale[cell] if cell >= 0 else 0.0
            for member in range(members):
                local[a, member] = factor * row[member]
            start = a * (a + 1) // 2
            for b in range(0, a + 1, 4):
                own, p, q, r, s = local[a], local[b], local[b + 1], local[b + 2], local[b + 3]
                first = second = third = fourth = 0.0
                for member in range(len(own)):
                    first += own[member] * p[member]
                    second += own[member] * q[member]
                    third += own[member] * r[member]
                    fourth += own[member] * s[member]
                # Sums past the row's end fall on the next row, which overwrites them.
                packed[start + b, family], packed[start + b + 1, family] = first, second
                packed[start + b + 2, family], packed[start + b + 3, family] = third, fourth


def gram(vectors: Matrix, families: IntArray) -> FloatArray:
    """Packed inner products of the rows of ``vectors`` within each family."""
    rows, size = as_rows(vectors).holding(families), len(pairs(families.shape[1])[0])
    packed = np.empty((size + 3, len(families)))
    source, families = np.ascontiguousarray(rows.source), np.ascontiguousarray(families, np.int32)
    # Padding with zeros spares the loops their remainders, and four sums share each load.
    local = np.zeros((families.shape[1] + 3, -(-rows.shape[1] // 8) * 8))
    _gram(source, rows.index, rows.scale, families, local, packed)
    return packed[:size]


@lean_kernel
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
