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
    full: FloatArray,
    packed: FloatArray,
) -> None:
    """Fill ``packed`` with each family's inner products.

    ``full`` is scratch, three rows and columns wider than a family.
    """
    width, factors = families.shape[1], full[-1]
    for family in range(len(families)):
        cells = families[family]
        # Nine sums share six loads. Blocks that overhang the family repeat its last cell.
        for a in range(0, width, 3):
            p = source[index[cells[a]]]
            q = source[index[cells[min(a + 1, width - 1)]]]
            r = source[index[cells[min(a + 2, width - 1)]]]
            for b in range(0, a + 1, 3):
                u = source[index[cells[b]]]
                v = source[index[cells[min(b + 1, width - 1)]]]
                w = source[index[cells[min(b + 2, width - 1)]]]
                pu = pv = pw = qu = qv = qw = ru = rv = rw = 0.0
                for m in range(len(p)):
                    pu, pv, pw = pu + p[m] * u[m], pv + p[m] * v[m], pw + p[m] * w[m]
                    qu, qv, qw = qu + q[m] * u[m], qv + q[m] * v[m], qw + q[m] * w[m]
                    ru, rv, rw = ru + r[m] * u[m], rv + r[m] * v[m], rw + r[m] * w[m]
                full[a, b], full[a, b + 1], full[a, b + 2] = pu, pv, pw
                full[a + 1, b], full[a + 1, b + 1], full[a + 1, b + 2] = qu, qv, qw
                full[a + 2, b], full[a + 2, b + 1], full[a + 2, b + 2] = ru, rv, rw
        for a in range(width):
            factors[a] = scale[cells[a]] if cells[a] >= 0 else 0.0
            for b in range(a + 1):
                packed[a * (a + 1) // 2 + b, family] = full[a, b] * factors[a] * factors[b]


def gram(vectors: Matrix, families: IntArray) -> FloatArray:
    """Packed inner products of the rows of ``vectors`` within each family."""
    rows = as_rows(vectors).holding(families)
    width = families.shape[1]
    packed = np.empty((len(pairs(width)[0]), len(families)))
    source = np.ascontiguousarray(rows.source)
    families = np.ascontiguousarray(families, np.int32)
    _gram(source, rows.index, rows.scale, families, np.empty((width + 3, width + 3)), packed)
    return packed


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
