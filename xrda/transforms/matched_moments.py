"""An observation of a transformed variable, as a Gaussian observation of its score.

Its error is Gaussian in the original units. Under the members' normal prior for the score, the
exact posterior has a mean and a variance; the stand-in is the observation that gives those two.
"""

import numpy as np
from scipy import special

from xrda.arrays import FloatArray
from xrda.linalg.parallel import over_slices
from xrda.transforms.maps import Map

_NODES = np.linspace(-6.0, 6.0, 61)
_WEAKEST = 1e-3  # precision, as a share of the prior's


def _posterior(
    fitted: Map,
    value: FloatArray,
    error: FloatArray,
    mean: FloatArray,
    spread: FloatArray,
    side: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Mean and variance in units of the prior's spread. Arguments are columns."""

    def moments(nodes: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        nodes = np.sort(nodes, axis=1)
        misfit = (fitted.inverse(mean + spread * nodes) - value) / error
        cost = (nodes**2 + misfit**2) / 2
        if len(rows := np.flatnonzero(side)):
            cost[rows] = nodes[rows] ** 2 / 2 - special.log_ndtr(side[rows] * misfit[rows])
        width = np.gradient(nodes, axis=1)
        weights = np.exp(cost.min(axis=1, keepdims=True) - cost) * (width + 1e-12)
        weights /= weights.sum(axis=1, keepdims=True)
        centre = np.sum(weights * nodes, axis=1, keepdims=True)
        variance = np.sum(weights * (nodes - centre) ** 2, axis=1, keepdims=True)
        return centre, variance, np.sum(weights * width, axis=1, keepdims=True)

    # The prior's range, the likelihood's and what lies between show where the mass is.
    seen = np.clip((fitted.forward(value + error * _NODES) - mean) / spread, -1e3, 1e3)
    between = seen[:, [len(_NODES) // 2]] * np.linspace(0, 1, len(_NODES))
    centre, variance, step = moments(np.hstack([_NODES + 0 * seen, seen, between]))
    fine = centre + np.maximum(np.sqrt(variance), step) * np.linspace(-7.0, 7.0, 141)
    return moments(fine)[:2]


def gaussian_stand_ins(
    fitted: Map,
    value: FloatArray,
    error: FloatArray,
    mean: FloatArray,
    spread: FloatArray,
    side: FloatArray | float = 0.0,
) -> tuple[FloatArray, FloatArray]:
    """Innovations and errors, for scores of the given prior ``mean`` and ``spread``.

    A ``side`` of -1 or 1 says that the measurement lay below or above the ``value``.
    """
    sides = np.broadcast_to(side, value.shape)
    innovation = np.zeros(len(value))
    result = np.ones(len(value))
    varying = np.flatnonzero(spread > 0)

    def match(part: slice) -> None:
        entries = varying[part]
        moments = _posterior(
            fitted, *(array[entries, None] for array in (value, error, mean, spread, sides))
        )
        shift = moments[0][:, 0]
        variance = np.maximum(moments[1][:, 0], 1e-20)
        noise = 1 / np.maximum(1 / variance - 1, _WEAKEST)
        # A shift with no loss of variance would need an innovation without end, and those of
        # neighbours would add up. The shift is kept, and some variance given up.
        noise = np.minimum(noise, 1 + 4 / np.maximum(np.abs(shift), 1e-9))
        innovation[entries] = shift * (1 + noise) * spread[entries]
        result[entries] = np.sqrt(noise) * spread[entries]

    over_slices(match, len(varying), 1000)
    return innovation, result
