"""Any correlation function as a table that kernels can read.

The table is a cubic spline in squared distance, with pieces that grow geometrically. A piece is
found from the leading bits of the number, which spares a square root and a logarithm, and the
relative accuracy near zero distance that smooth models need is kept.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from scipy.spatial.distance import cdist

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.correlation_models import CovarianceModel, Matern, matern_reach
from xrda.errors import InputError
from xrda.linalg.parallel import kernel, lean_kernel
from xrda.linalg.regression import pairs

_BITS = 5  # 32 pieces for each doubling of the squared distance
_LOWEST, _HIGHEST = -52, 24  # powers of two of the squared distance, in ranges
_SHIFT = 52 - _BITS
_FIRST = (1023 + _LOWEST) << _BITS
_EDGES = (np.arange(_FIRST, ((1023 + _HIGHEST) << _BITS) + 1) << _SHIFT).view(np.float64)
_NODES = np.array([0.0, 0.25, 0.75, 1.0])
_DISTANCES = np.sqrt(_EDGES[:-1, None] + np.diff(_EDGES)[:, None] * _NODES[:3])
_TERMS_PER_DOUBLING = 3  # with these, the sum is exact to 1e-11 for the smoothness in _MIXED
_MIXED = (0.1, 8.0)
_LOG_RATES = np.arange(-72 * _TERMS_PER_DOUBLING, 6 * _TERMS_PER_DOUBLING) / _TERMS_PER_DOUBLING
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True)).T


def tabulate(correlation: Callable[[FloatArray], FloatArray]) -> FloatArray:
    """The table of a function of distance measured in ranges."""
    values = np.asarray(correlation(_DISTANCES.ravel()), dtype=float)
    if values.size != _DISTANCES.size or not np.all(np.abs(values) <= 1 + 1e-9):
        raise InputError(
            "A model's correlation(distance) must return an array like its input, "
            "with values from -1 to 1 at every distance."
        )
    return _spline(values.reshape(_DISTANCES.shape))


def _spline(values: FloatArray) -> FloatArray:
    nodes = np.column_stack([values, np.append(values[1:, 0], values[-1, -1])])
    table = (nodes - nodes[:, :1]) @ _TO_POWERS
    table[:, 0] = nodes[:, 0]
    table[0] = [1.0, 0.0, 0.0, 0.0]
    return table


@cache
def _gaussians() -> FloatArray:
    """(rate, distance): the mixture's terms over one doubling of the squared distance."""
    first_doubling = _DISTANCES[: 1 << _BITS].ravel() ** 2 / 2.0**_LOWEST
    return np.exp(-np.outer(2.0**_LOG_RATES, first_doubling))


@lru_cache(maxsize=64)
def _matern_table(smoothness: float) -> FloatArray:
    """A Matern function is a gamma mixture of Gaussian ones, which is ten times as quick to sum as
    Bessel functions. Each doubling of the squared distance has the same terms, shifted."""
    if not (smoothness and _MIXED[0] <= smoothness <= _MIXED[1]):
        return tabulate(Matern(1.0, smoothness=smoothness).correlation)
    log_rates = np.log(2) * (_LOG_RATES - np.arange(_LOWEST, _HIGHEST)[:, None])
    log_scale = 2 * np.log(matern_reach(smoothness) / 2) - log_rates
    log_weights = smoothness * log_scale - np.exp(log_scale) - math.lgamma(smoothness)
    weights = np.exp(np.maximum(log_weights, -300.0)) * np.log(2) / _TERMS_PER_DOUBLING
    return _spline(np.minimum(weights @ _gaussians(), 1.0).reshape(_DISTANCES.shape))


def table_of(model: CovarianceModel) -> FloatArray:
    """The table of a model, whose nugget takes effect at any distance above zero."""
    if type(model) is Matern:  # Bessel functions are slow, and fits vary the range most
        table = _matern_table(model.smoothness)
    else:
        table = tabulate(lambda distance: model.correlation(distance * (model.range or np.nan)))
    if model.nugget:
        table = np.concatenate([table[:1], table[1:] * (1 - model.nugget)])
    return table


@lean_kernel
def _look_up(table: FloatArray, squares: FloatArray, bits: IntArray) -> None:
    for entry in range(squares.size):
        piece = min(max((bits[entry] >> _SHIFT) - _FIRST, 0), len(table) - 1)
        part = (bits[entry] & ((1 << _SHIFT) - 1)) * (1.0 / (1 << _SHIFT))
        squares[entry] = table[piece, 0] + part * (
            table[piece, 1] + part * (table[piece, 2] + part * table[piece, 3])
        )


def look_up(table: FloatArray, squares: FloatArray) -> FloatArray:
    """Turn squared distances, in ranges, into correlations. The input is overwritten."""
    flat = squares.reshape(-1)
    _look_up(table, flat, flat.view(np.int64))
    return flat.reshape(squares.shape)


@kernel
def _family_squares(points: FloatArray, families: IntArray) -> FloatArray:
    """Packed squared distances within each family; those to absent parents are meaningless."""
    count, width = families.shape
    packed = np.zeros((width * (width + 1) // 2, count))
    values = np.empty((width, count))
    for axis in range(points.shape[1]):
        for family in range(count):
            for a in range(width):
                values[a, family] = points[families[family, a], axis]
        for a in range(width):
            for b in range(a):
                entry, first, second = packed[a * (a + 1) // 2 + b], values[a], values[b]
                for family in range(count):
                    entry[family] += (first[family] - second[family]) ** 2
    return packed


def family_correlations(
    table: FloatArray, points: FloatArray, families: IntArray, blur: FloatArray | None = None
) -> FloatArray:
    """Packed correlations within each family, zero for absent parents. Points are in ranges.

    Each point's ``blur`` is added to all its squared distances.
    """
    families = np.ascontiguousarray(families, np.int32)
    squares = _family_squares(np.ascontiguousarray(points), families)
    if blur is not None:
        for side in pairs(families.shape[1]):
            squares += blur[families.T][side]
    packed = look_up(table, squares)
    if families.min() < 0:
        (rows, columns) = pairs(families.shape[1])
        present = families.T >= 0
        packed *= present[rows] & present[columns]
    return packed


def correlations(table: FloatArray, first: FloatArray, second: FloatArray) -> FloatArray:
    """The correlation of every point of ``first`` with every point of ``second``."""
    return look_up(table, cdist(first, second, "sqeuclidean"))
