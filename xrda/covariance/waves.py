"""Exponentially correlated fields as sums of waves, which can be drawn a few cells at a time."""

import numpy as np

from xrda.arrays import FloatArray

_WAVES = 128
_AT_ONCE = 1024  # points


def exponential_draws(points: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
    """``count`` fields of variance one, at ``points`` that are measured in ranges.

    The same state of ``rng`` gives the same fields at any points. The wave vectors have a Cauchy
    distribution, which is the spectrum of ``exp(-3 d)`` (Shinozuka and Jan, 1972).
    """
    vectors = rng.standard_normal((points.shape[1], _WAVES)) / np.abs(rng.standard_normal(_WAVES))
    vectors *= 3 / (2 * np.pi)
    sizes = (rng.standard_normal((2, _WAVES, count)) / np.sqrt(_WAVES)).astype(np.float32)
    draws = np.empty((len(points), count))
    for start in range(0, len(points), _AT_ONCE):
        turns = points[start : start + _AT_ONCE] @ vectors
        angles = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
        draws[start : start + _AT_ONCE] = np.cos(angles) @ sizes[0] + np.sin(angles) @ sizes[1]
    return draws
