"""The shares in which gains are blended, by stacking their errors on held-out members."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize

from xrda.arrays import FloatArray, IntArray, groups
from xrda.covariance.operators import Covariance
from xrda.geometry.layers import Layers, heights
from xrda.geometry.sites import Sites
from xrda.kalman.shared_transforms import Reach
from xrda.learning.blend.pooling import Pooling
from xrda.learning.blend.trial import Played, Trial
from xrda.stats.scores import normal_crps

# The covariance of some cells, learned without each of some sets of members.
CovariancesByFold = Callable[[Sequence[IntArray], IntArray], Iterable[Covariance]]
# Columns of the shares, which checkpoints store. From LOCAL on there is one for each local filter.
SPARSE, POOLED, LOCAL = 0, 1, 2

_WINDOW = 3.0  # times the best localisation radius
_DEPTHS = (2.0, 1.0, 0.5, 0.25, 0.125)
_FEWEST_LEVELS = 1.5  # in a reach, so that an observation always counts at the next level
_TRUTHS = 30  # no further fold is played once this many members have been held out
_FEW_TRUTHS = 10
_WORTHWHILE = 0.004  # the share of the squared error that a part must save
_WIDENINGS = np.arange(-0.5, 2.01, 0.05)


class Weights(NamedTuple):
    """What a trial chose for a blend. A cycle stores it, as a list in this order.

    Shares that sum to less than one damp an unobserved variable's update.
    """

    group: Sequence[int]  # by component
    reaches: Sequence[Sequence[float]]  # radius and depth; the first also updates the anomalies
    window: float
    shares: Sequence[Sequence[float]]  # of the mean's shift, by variable and part
    widening: Sequence[float]  # by variable
    factor_share: float = 0.0  # of the whole update, anomalies included; it is among the shares

    def beside_factor(self, factor_share: float) -> Self:
        """The weights with this share of the update for the factor, and the rest as chosen."""
        shares = (1 - factor_share) * np.array(self.shares)
        shares[:, SPARSE] += factor_share
        return self._replace(shares=shares.tolist(), factor_share=factor_share)


def flattened(sites: Sites, layers: Layers, group: IntArray) -> Sites:
    """Observations as the pooled covariance's solver should see them: a profile stays together."""
    axes = heights(layers.levels, sites) / [len(levels) for levels in layers.levels]
    # No two may share a place, or the order of storage would decide who neighbours whom.
    apart = np.column_stack([axes, sites.component / (4.0 * len(group))]) * layers.chart.steps.max()
    return replace(sites, axes=apart, component=group[sites.component])


class _Stack:
    """Each variable's errors in a trial, weighted so that their squares act like the CRPS."""

    def __init__(self, trial: Trial, observed: IntArray) -> None:
        spread = trial.anomalies.std(axis=1)
        self.variables = groups(trial.sites.variable)
        self.weight = np.empty(len(spread))
        for targets in self.variables.values():
            self.weight[targets] = (spread[targets] + 0.1 * spread[targets].mean() + 1e-150) ** -0.5
        self._prior = trial.prior.errors
        self._observed = observed

    def score(self, errors: FloatArray) -> float:
        squares = np.sum(errors**2, axis=1) * self.weight**2
        return float(
            np.mean(
                [np.log(squares[targets].sum() + 1e-300) for targets in self.variables.values()]
            )
        )

    def shares(
        self, parts: Sequence[FloatArray], held: IntArray
    ) -> tuple[dict[int, FloatArray], FloatArray]:
        """The best convex mixture for each variable, and its errors."""
        by_variable = {}
        errors = np.empty((len(self.weight), len(held)))
        every = np.stack([part[:, held] for part in (*parts, self._prior)], axis=-1)
        for variable, targets in self.variables.items():
            rivals = every[targets, :, : len(parts) + (variable not in self._observed)]
            matrix = (rivals * self.weight[targets, None, None]).reshape(-1, rivals.shape[-1])
            root = np.linalg.qr(matrix / (np.linalg.norm(matrix) or 1.0), mode="r")
            # The ridge shares out evenly what the errors cannot tell apart.
            system = np.vstack([root, 1e-4 * np.eye(rivals.shape[-1]), np.ones(rivals.shape[-1])])
            mixture = optimize.nnls(system, np.eye(len(system))[-1])[0]
            mixture /= mixture.sum()
            by_variable[variable], errors[targets] = mixture[: len(parts)], rivals @ mixture
        return by_variable, errors


def _reaches(
    trial: Trial, stack: _Stack, reach: Reach, longest: float
) -> dict[tuple[float, float], Played]:
    """The local filters met on a walk downhill, the best first."""
    played: dict[tuple[float, float], Played] = {}
    scores: dict[tuple[float, float], float] = {}

    def improves(radius: float, depth: float) -> bool:
        best = min(scores.values(), default=np.inf)
        played[radius, depth] = trial.local(replace(reach, radius=radius, depth=depth))
        scores[radius, depth] = stack.score(played[radius, depth].errors)
        return scores[radius, depth] < best - 1e-4

    def leader() -> tuple[float, float]:
        return min(scores, key=scores.__getitem__)

    improves(reach.radius, 0.0)
    for factor in (2.0, 0.5):
        radius = reach.radius * factor
        while reach.radius / 9 < radius < longest and improves(radius, 0.0):
            radius *= factor
    radius = leader()[0]
    levels = max(map(len, reach.levels), default=1)
    for depth in _DEPTHS:
        if levels == 1 or depth * levels < 1:
            break
        if not improves(radius, max(depth, _FEWEST_LEVELS / levels)):
            break
    depth = leader()[1]
    if not improves(radius * 2**0.5, depth):
        improves(radius / 2**0.5, depth)
    return {key: played[key] for key in sorted(scores, key=scores.__getitem__)}


def _widening(errors: FloatArray, prior: FloatArray, after: FloatArray) -> tuple[float, float]:
    """The widening under which a normal distribution has the least CRPS, and that score."""
    removed = np.maximum(1 - after / np.maximum(prior, 1e-300), 0.0).ravel()
    step = len(removed) // 4000 + 1
    errors = errors.ravel()[::step]
    spread = np.sqrt(after.ravel()[::step] + 1e-300)

    def best_of(widenings: FloatArray) -> tuple[float, float]:
        totals = normal_crps(errors, spread * (1 + widenings[:, None] * removed[::step])).sum(
            axis=1
        )
        best = np.argmin(totals * (1 + 1e-6 * widenings**2))
        return float(widenings[best]), float(totals[best])

    # The score is convex in the widening, so its least lies beside that on a coarser grid.
    coarse = best_of(_WIDENINGS[::5])[0]
    return best_of(_WIDENINGS[np.abs(_WIDENINGS - coarse) < 0.24])


def choose(
    trial: Trial,
    layers: Layers,
    group: IntArray,
    observed: IntArray,
    pooling: Callable[[float], Pooling],
    sparse: CovariancesByFold | None,
) -> Weights:
    """Choose the radii and the shares that do best in a trial.

    ``observed`` are the variables that observations read, and ``pooling`` takes a window.
    """
    stack = _Stack(trial, observed)
    chart = layers.chart
    start = max(2.5 * trial.spacing, 2 * chart.steps[np.array(chart.shape) > 1].min())
    reach = Reach(levels=layers.levels, group=group, radius=float(np.float32(start)), depth=0.0)
    local = _reaches(trial, stack, reach, max(6 * np.max(chart.steps * chart.sizes), 3 * start))
    reaches = list(local)
    window = _WINDOW * reaches[0][0]
    folds = trial.folds[: -(-_TRUTHS // len(trial.folds[0]))]
    if len(trial.error) > 1000:
        folds = folds[:1]
    held = np.concatenate(folds)
    places = flattened(trial.obs_sites, layers, group)

    def solved(unseen: CovariancesByFold) -> FloatArray:
        errors = np.zeros(trial.anomalies.shape)
        for fold, covariance in zip(folds, unseen(folds, trial.cells), strict=True):
            errors[:, fold] = trial.solved(covariance, fold, places)
        return errors

    parts = {LOCAL + number: played.errors for number, played in enumerate(local.values())}
    parts[POOLED] = solved(pooling(window).covariances)
    if sparse:
        parts[SPARSE] = solved(sparse)

    def without(key: int | None) -> float:
        return stack.score(stack.shares([part for k, part in parts.items() if k != key], held)[1])

    few = trial.size < _FEW_TRUTHS  # so that a part may well seem to help by chance
    worthwhile = _WORTHWHILE * (3 if few else 1)
    while len(parts) > 1:
        scores = {key: without(key) for key in parts if key != LOCAL or few}
        if scores[least := min(scores, key=scores.__getitem__)] > without(None) + worthwhile:
            break
        del parts[least]
    mixtures, errors = stack.shares(list(parts.values()), held)
    shares = np.zeros((layers.variable.max() + 1, LOCAL + len(local)))
    shares[:, LOCAL], widening = 1.0, np.zeros(len(shares))
    before = np.sqrt(trial.prior.variance[:, held])

    def widened(played: Played) -> FloatArray:
        """Each variable's widening and score, if this filter updates the anomalies."""
        after = np.sqrt(played.variance[:, held])
        rows = []
        for variable, targets in stack.variables.items():
            spread = before[targets] + mixtures[variable].sum() * (after[targets] - before[targets])
            rows.append(_widening(errors[targets], before[targets] ** 2, spread**2))
        return np.transpose(rows)

    # A reach that hardly moves the mean may score well, and still use up the spread.
    tried = [widened(played) for played in local.values()]
    first = int(
        np.argmin(
            [np.log(outcome[1] + 1e-300).mean() - 0.01 * (outcome is tried[0]) for outcome in tried]
        )
    )
    widening[list(mixtures)] = tried[first][0]
    for variable, mixture in mixtures.items():
        shares[variable] = 0.0
        shares[variable, list(parts)] = mixture
    kept = [LOCAL + first, *sorted(key for key in parts if LOCAL <= key != LOCAL + first)]
    chosen = [reaches[key - LOCAL] for key in kept]
    return Weights(
        group=group.tolist(),
        reaches=chosen,
        window=window,
        shares=shares[:, [SPARSE, POOLED, *kept]].tolist(),
        widening=widening.tolist(),
    )
