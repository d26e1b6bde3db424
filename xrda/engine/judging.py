"""In a cycle, the real innovations judge the radius and the shares that the members proposed.

Local updates roughen the members, which then favour an ever shorter radius. Observations that are
left out of the analysis have no such bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xrda.arrays import FloatArray
from xrda.geometry.layers import Layers
from xrda.kalman.local_means import LEFT_OUT_UP_TO, local_left_out
from xrda.kalman.problem import LeftOut, Problem
from xrda.kalman.shared_transforms import Reach
from xrda.learning.blend.choice import LOCAL, POOLED, SPARSE, Weights
from xrda.learning.blend.trial import usable_error

_RADIUS_STEP = 2**0.5
_SHARE_STEP = 0.25
# The rivals of the present weights: a factor on the radius, and a gain in the local filters' share.
_RIVALS = ((_RADIUS_STEP, 0.0), (1 / _RADIUS_STEP, 0.0), (1.0, _SHARE_STEP), (1.0, -_SHARE_STEP))
_SIGNIFICANT = 2.0  # standard errors; so it takes at least four analyses to change anything
_MEMORY = 0.98  # the weight of an analysis, beside that of the next


@dataclass(frozen=True)
class Verdict:
    """What the innovations have changed, and the evidence since. Checkpoints store these names."""

    radius: float | None = None  # of the first local filter
    local_gain: float = 0.0  # in the local filters' share
    gains: Sequence[float] = (0.0,) * len(_RIVALS)  # of each rival, summed over the analyses
    squares: Sequence[float] = (0.0,) * len(_RIVALS)

    def applied(self, weights: Weights) -> Weights:
        """The members' ``weights``, as corrected."""
        factor = self.radius / weights.reaches[0][0] if self.radius else 1.0
        return _changed(weights, factor, self.local_gain)

    def after(self, gains: FloatArray, weights: Weights) -> tuple[Self, Weights]:
        """Count one analysis, and change to a rival whose lead is beyond chance."""
        sums = _MEMORY * np.array(self.gains) + gains
        squares = _MEMORY**2 * np.array(self.squares) + gains**2
        leads = sums / np.sqrt(squares + 1e-300)
        if leads.max() < _SIGNIFICANT:
            return replace(self, gains=sums.tolist(), squares=squares.tolist()), weights
        factor, gain = _RIVALS[int(leads.argmax())]
        weights = _changed(weights, factor, gain)
        radius = self.radius if factor == 1 else weights.reaches[0][0]
        return type(self)(radius=radius, local_gain=self.local_gain + gain), weights


def _changed(weights: Weights, factor: float, gain: float) -> Weights:
    """The weights with a ``factor`` on every radius, and a ``gain`` in the local filters' share of
    the mean.
    """
    shares = np.array(weights.shares)
    shares[:, SPARSE] -= weights.factor_share  # that part also moves the anomalies, and is fixed
    givers, taker = (slice(None, LOCAL), LOCAL) if gain > 0 else (slice(LOCAL, None), POOLED)
    available = shares[:, givers].sum(axis=1)
    moved = np.minimum(abs(gain), available)
    shares[:, givers] *= (1 - moved / np.maximum(available, 1e-300))[:, None]
    shares[:, taker] += moved
    shares[:, SPARSE] += weights.factor_share
    reaches = [(factor * radius, depth) for radius, depth in weights.reaches]
    return weights._replace(shares=shares.tolist(), reaches=reaches, window=factor * weights.window)


def rivals_gains(problem: Problem, weights: Weights, others: LeftOut) -> FloatArray | None:
    """The squared error that each rival saves at left-out observations, in units of their variance.

    ``others`` are the left-out values of the parts that are not local filters.
    """
    if len(problem.innovation) > LEFT_OUT_UP_TO or not problem.has_independent_errors:
        return None
    layers = problem.once("layers", None, lambda: Layers.of(problem.sites))
    radius, depth = weights.reaches[0]
    error = usable_error(problem)
    innovation = problem.innovation[:, None]

    def left_out(factor: float) -> FloatArray:
        reach = Reach(
            levels=layers.levels, group=np.array(weights.group), radius=factor * radius, depth=depth
        )
        points = reach.points(problem.obs_sites)
        return local_left_out(points, problem.predicted, innovation, error).residual[:, 0]

    local = {factor: left_out(factor) for factor in {factor for factor, _ in _RIVALS}}
    variance = others.variance + error**2

    def cost(factor: float, gain: float) -> float:
        shares = np.array(_changed(weights, factor, gain).shares)[problem.obs_sites.variable]
        share = shares[:, LOCAL:].sum(axis=1)
        residual = share * local[factor] + (1 - share) * others.residual[:, 0]
        return float(np.sum(residual**2 / variance))

    return cost(1.0, 0.0) - np.array([cost(*rival) for rival in _RIVALS])
