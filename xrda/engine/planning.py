"""From a problem to its blend: which parts take part, and with what weights."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from xrda.covariance.shrinkage import FEWEST_TO_VALIDATE
from xrda.engine.blend import Blend, Part
from xrda.engine.candidates import Candidates
from xrda.engine.covariance_part import CovariancePart
from xrda.engine.judging import Verdict, rivals_gains
from xrda.engine.local_filters import LocalFilters
from xrda.engine.parameters import Split, with_parameters
from xrda.errors import InputError
from xrda.kalman.problem import Problem, Solution
from xrda.learning.blend.choice import LOCAL, POOLED, SPARSE, Weights
from xrda.learning.estimator import Drafted, Estimator, Fitted, Tuning, drafted

# Each limit is a range over which a share fades, so that no result jumps at one.
# Members. A trial needs five, and its choices are as good as the factor from about eight.
TRIAL_TRUSTED = (FEWEST_TO_VALIDATE - 1, 8)
# Members. With so many, the factor describes one field well on its own.
MANY_MEMBERS = (100, 150)
# Members. Local filters cost their cube, so a factor that the user has shaped then takes over.
LOCAL_FILTERS_AFFORDED = (1000, 2000)
# Cells. Beyond the first, the factor costs most and adds least, and no trial includes it.
FACTOR_AFFORDED = (30_000, 50_000)
# The tuned factor's share of one flat field. On seven real ensembles, trials chose it no better.
_ONE_FIELD_SHARE = 0.75
# Its share of cycled fields on a line. On three chaotic flows, half beat both none and all.
_CYCLED_LINE_SHARE = 0.5
# Where a cycle starts from elsewhere: a factor on the radii, and the local filter's least share of
# a lone field.
# They were chosen on snow, a tracer and turbulence.
_CYCLED_REACH, _CYCLED_LOCAL_SHARE = 1.3, 0.5


@dataclass(frozen=True)
class Brief:
    """What the caller settles. Held-out members choose the rest."""

    tolerance: float
    hybrid: float | None = None  # the share that is not the factor's
    informed: bool = False  # whether the user has shaped the factor, which then always competes
    hand_tuned: bool = False  # whether they have tuned it, so that the others only serve as links
    lasting: bool = False  # whether the weights will serve later members too, as in a cycle
    across_time: bool = False  # whether times are linked, of which the factor knows least
    square_root: bool | None = None  # by default, only the factor perturbs the observations
    widens: bool = True  # False where a cycle's inflation makes up for lost spread


def obstacle(problem: Problem) -> str | None:
    """Why no trial can be played, if so."""
    sites = problem.sites
    located = problem.sites.located
    if problem.anomalies.shape[1] < FEWEST_TO_VALIDATE:
        return f"there are fewer than {FEWEST_TO_VALIDATE} members"
    if not (located.any() and (sites if located.all() else sites[located]).extent):
        return "the state has a single place"
    if not located[problem.operator.indices].any():
        return "no observation reads a field"
    if problem.graph and problem.graph.precision is not None:
        return "the precision is known"
    if problem.graph and problem.graph.whole and not located.all():
        return "the graph includes global parameters"
    return None


@dataclass(frozen=True)
class BlendPlan:
    """A ``blend`` for the remainder of a ``split``, or for the whole problem if there is none."""

    problem: Problem
    blend: Blend
    tuning: Tuning
    brief: Brief
    split: Split | None = None

    @property
    def weights(self) -> Weights | None:
        return Weights(*self.tuning.blend) if self.tuning.blend else None

    def solve(self, rng: np.random.Generator) -> Solution:
        weights = self.weights
        square_root = self.brief.square_root
        factor_moves_members = weights is None or weights.factor_share > 0
        perturbs = factor_moves_members if square_root is None else not square_root
        problem = self.split.remainder if self.split else self.problem
        departures = problem.departures(rng) if perturbs else None
        if self.split:
            return with_parameters(self.split, self.blend, departures)
        return self.blend.solve(problem, departures)

    def judged(self, solution: Solution) -> Tuning:
        """The tuning for the next analysis, with what this one's innovations say of the weights."""
        weights = self.weights
        brief = self.brief
        if not (brief.lasting and weights and self.split and solution.left_out):
            return self.tuning
        if brief.across_time or brief.hybrid is not None:
            return self.tuning
        gains = rivals_gains(self.split.remainder, weights, solution.left_out)
        if gains is None:
            return self.tuning
        verdict, weights = Verdict(**self.tuning.verdict or {}).after(gains, weights)
        return replace(self.tuning, blend=weights, verdict=asdict(verdict))


def learn(problem: Problem, estimator: Estimator, tuning: Tuning, brief: Brief) -> BlendPlan:
    """The blend for these members and this network. It reads no observed value."""
    # A cycle that chose the factor alone keeps to it until it chooses again.
    settled = brief.hybrid is None and tuning.is_settled(problem) and not brief.across_time
    if brief.hybrid != 0 and not settled:
        split = None if (reason := obstacle(problem)) else Split.of(problem)
        if split and not (reason := obstacle(split.remainder)):
            return _Planner(split, estimator, tuning, brief).plan()
        if brief.hybrid:
            raise InputError(f"hybrid= cannot be honoured, since {reason}. Leave it out.")
    fitted, tuning = problem.once("covariance", None, lambda: estimator.fit(problem, tuning))
    return _factor_alone(problem, fitted, tuning, brief)


def _factor_alone(problem: Problem, fitted: Fitted, tuning: Tuning, brief: Brief) -> BlendPlan:
    blend = Blend(CovariancePart(fitted, brief.tolerance))
    return BlendPlan(problem=problem, blend=blend, tuning=replace(tuning, blend=None), brief=brief)


class _Planner:
    def __init__(self, split: Split, estimator: Estimator, tuning: Tuning, brief: Brief) -> None:
        self._split = split
        self._problem = split.remainder
        self._estimator = estimator
        self._tuning = tuning
        self._brief = brief
        self._candidates = Candidates(self._problem, brief.tolerance)

    @cached_property
    def _draft(self) -> Drafted:
        return drafted(self._estimator, self._problem, self._tuning)

    def plan(self) -> BlendPlan:
        weights = kept = self._kept()
        if weights is None:
            share = self._factor_share()
            if share == 1:
                return self._alone()
            competes = (
                self._brief.hybrid is None and not self._is_one_field and self._affords_factor
            )
            weights = self._candidates.chosen(self._draft.covariances if competes else None)
            weights = self._for_later_members(weights).beside_factor(share)
            weights = Verdict(**self._tuning.verdict or {}).applied(weights)
        return self._assembled(weights, fresh=kept is None)

    def _for_later_members(self, weights: Weights) -> Weights:
        """Adjust the weights for a cycle.

        In a cycle, local updates roughen the members, which then favour too short a reach and too
        much pooling. On a line the factor's share already keeps them smooth.
        """
        if not self._brief.lasting or self._brief.across_time or self._on_a_line:
            return weights
        shares = np.array(weights.shares)
        if self._candidates.unrelated:  # the other parts have no links to give
            taken = shares.sum(axis=1)
            shares *= 1 - _CYCLED_LOCAL_SHARE
            shares[:, LOCAL] += _CYCLED_LOCAL_SHARE * taken
        reaches = [(_CYCLED_REACH * radius, depth) for radius, depth in weights.reaches]
        return weights._replace(shares=shares.tolist(), reaches=reaches)

    def _kept(self) -> Weights | None:
        """An earlier analysis's weights, if they still serve."""
        sites = self._problem.sites
        if self._problem.retune or self._tuning.blend is None:
            return None
        weights = Weights(*self._tuning.blend)
        same_fields = len(weights.group) == sites.component.max() + 1
        return weights if same_fields and len(weights.shares) == sites.variable.max() + 1 else None

    @property
    def _affords_factor(self) -> bool:
        return self._brief.informed or len(self._problem.sites) <= FACTOR_AFFORDED[0]

    @cached_property
    def _is_one_field(self) -> bool:
        """Whether it is one flat field in one analysis, for which the factor is tuned alone."""
        sites = self._problem.sites
        brief = self._brief
        return not (
            np.ptp(sites.component) or sites.axes.any() or brief.lasting or brief.across_time
        )

    @property
    def _on_a_line(self) -> bool:
        return min(self._candidates.layers.chart.shape) == 1

    def _factor_suffices(self) -> bool:
        """Whether the fields have no links, and lie on a line or follow their fitted model."""
        candidates = self._candidates
        if self._brief.across_time:
            return False
        if candidates.unrelated:
            on_a_line = self._on_a_line and not self._brief.lasting
            # Without links to find, the other parts only blur an error that all members lack.
            settled = on_a_line or self._brief.hand_tuned or self._problem.model_error
            return bool(settled) or self._model_suffices
        one_component = not np.ptp(self._problem.sites.component)
        return one_component and self._affords_factor and self._model_suffices

    @property
    def _model_suffices(self) -> bool:
        """Once a cycle's innovations judge the parts, the members can no longer dismiss them."""
        return self._tuning.verdict is None and self._draft.target_suffices

    def _factor_share(self) -> float:
        """The share of the whole update that the factor has before any trial."""
        if self._brief.hybrid is not None:
            return 1 - self._brief.hybrid
        if self._factor_suffices():
            return 1.0
        cells, members = self._problem.anomalies.shape
        tried = np.interp(members, TRIAL_TRUSTED, [0.0, 1.0])
        if self._brief.informed:
            tried *= np.interp(members, LOCAL_FILTERS_AFFORDED, [1.0, 0.0])
        if self._brief.lasting and self._on_a_line and not self._brief.across_time:
            tried *= 1 - _CYCLED_LINE_SHARE
        if self._is_one_field:
            afforded = self._brief.informed or np.interp(cells, FACTOR_AFFORDED, [1.0, 0.0])
            tried *= 1 - _ONE_FIELD_SHARE * afforded
            tried *= np.interp(members, MANY_MEMBERS, [1.0, 0.0])
        return float(1 - tried)

    def _alone(self) -> BlendPlan:
        def learn_whole() -> tuple[Fitted, Tuning]:
            fitted, tuning = self._draft.alone()
            return fitted._replace(
                covariance=self._split.fields.completed(fitted.covariance)
            ), tuning

        whole = self._split.problem
        return _factor_alone(whole, *whole.once("covariance", None, learn_whole), self._brief)

    def _factor(self, weights: Weights, fresh: bool) -> tuple[Fitted, Tuning]:
        if not fresh:
            return self._estimator.fit(self._problem, self._tuning)
        return self._draft.alone() if weights.factor_share else self._draft.beside_others()

    def _assembled(self, weights: Weights, fresh: bool) -> BlendPlan:
        brief = self._brief
        tuning = self._tuning
        shares = np.array(weights.shares)
        perturbed = brief.square_root is False
        covariances = []
        if shares[:, SPARSE].any():
            fitted, tuning = self._problem.once(
                "factor", None, lambda: self._factor(weights, fresh)
            )
            mean_shares = shares[:, SPARSE]
            fixed_shares = np.full(len(shares), weights.factor_share)
            spread_shares = mean_shares if perturbed else fixed_shares
            covariances.append(
                CovariancePart(
                    fitted=fitted,
                    tolerance=brief.tolerance,
                    mean_shares=mean_shares,
                    spread_shares=spread_shares,
                )
            )
        if shares[:, POOLED].any() or not covariances:
            covariances.append(self._candidates.pooled(weights, perturbed))
        applied = weights if brief.widens else weights._replace(widening=[0.0] * len(shares))
        local = replace(
            LocalFilters.of(self._candidates.layers, applied, brief.tolerance),
            perturbed=perturbed,
            leaves_out=not brief.lasting and self._problem.has_independent_errors,
        )
        others: list[Part] = [*covariances[1:], local]
        return BlendPlan(
            problem=self._split.problem,
            blend=Blend(covariances[0], others),
            tuning=replace(tuning, blend=weights),
            brief=brief,
            split=self._split,
        )
