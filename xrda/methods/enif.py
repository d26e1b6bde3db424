"""The default method: the ensemble information filter's sparse factor, as one part of a blend."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import numpy as np

from xrda.arrays import FloatArray
from xrda.covariance.shrinkage import FEWEST_TO_VALIDATE
from xrda.engine.linking import with_links
from xrda.engine.planning import LOCAL_FILTERS_AFFORDED, Brief
from xrda.errors import InputError
from xrda.kalman.problem import INNOVATION_STATISTICS, Problem, Solution
from xrda.learning.blend.choice import LOCAL, POOLED, SPARSE, Weights
from xrda.learning.estimator import Tuning
from xrda.learning.markov_estimator import MARKOV_STATISTICS, MarkovEstimator
from xrda.learning.nearest_estimator import NearestEstimator
from xrda.methods.base import USUAL, Context, Feature, Need, Traits
from xrda.methods.gain_filter import GainFilter
from xrda.methods.options import EnIF

_BLEND_STATISTICS = {
    "enif_hybrid": "share of the update that is not the sparse factor's, averaged over variables",
    "enif_localization": "distance at which an observation's weight reaches zero in the blend",
}
_SHARES = {
    "sparse": "the sparse factor",
    "pooled": "the pooled covariance",
    "local": "local filters",
}


def _check(options: EnIF, context: Context) -> None:
    if options.deterministic and context.verb == "history_match":
        raise InputError("history_match perturbs the observations. Leave deterministic out.")
    if options.guided and Feature.NONLINEAR not in context.uses:
        raise InputError(
            "guided= is for an operator that is learned, and this one is known. Leave it out."
        )
    if options.factors and context.graph != "nearest":
        raise InputError(
            "factors= averages orderings of the 'nearest' graph, and another is attached. "
            "Leave it out."
        )
    if context.graph == "precision" and options.shrinkage is not None:
        raise InputError("A known precision is not shrunk. Leave shrinkage out.")
    if options.hybrid and context.verb == "history_match":
        raise InputError(
            "In history_match, held-out runs choose which variables take the blend. Leave hybrid "
            "out, or give 0 for the pure filter."
        )
    if options.hybrid == 1 and (options.factors or options.shrinkage is not None):
        raise InputError("hybrid=1 uses no sparse factor. Leave shrinkage and factors out.")


def blend_statistics(weights: Weights | None, fields: Mapping[int, str]) -> dict[str, float]:
    """Each part's share in each field's update. With no ``weights`` the factor has it all."""
    factor_alone = [[1.0, 0.0]] * (max(fields, default=0) + 1)
    shares = np.array(weights.shares if weights else factor_alone)
    statistics: dict[str, float] = {}
    for variable, name in fields.items():
        row = shares[variable] if variable < len(shares) else np.full(LOCAL, np.nan)
        statistics[f"{name}_enif_sparse"] = row[SPARSE]
        statistics[f"{name}_enif_pooled"] = row[POOLED]
        statistics[f"{name}_enif_local"] = row[LOCAL:].sum()
    sparse = [shares[variable, SPARSE] for variable in fields if variable < len(shares)]
    statistics["enif_hybrid"] = 1 - float(np.mean(sparse or 1.0))
    statistics["enif_localization"] = weights.reaches[0][0] if weights else np.nan
    return statistics


class InformationFilter(GainFilter[EnIF]):
    def __init__(self, options: EnIF, context: Context) -> None:
        _check(options, context)
        cycling = context.verb == "cycle"
        if cycling and options.deterministic is None:
            options = replace(options, deterministic=True)
        super().__init__(options, context)
        self.tolerance = options.tolerance
        self.deterministic = bool(options.deterministic)
        accepts = USUAL | Feature.GRAPH | Feature.FIT
        if context.graph == "nearest":
            accepts |= Feature.STREAMING
            self.estimator = NearestEstimator(
                options.shrinkage,
                options.factors,
                context.neighbors,
                cycling=cycling,
                thorough=context.verb == "history_match",
                widens=not context.inflated,
            )
        else:
            known = context.graph == "precision"
            self.estimator = MarkovEstimator(options.shrinkage, {} if known else MARKOV_STATISTICS)
        needs = Need.MATRIX | Need.OBS_POSITIONS if options.guided else Need.MATRIX
        statistics = {**INNOVATION_STATISTICS, **self.estimator.statistics, **_BLEND_STATISTICS}
        for name, (part, meaning) in product(context.fields.values(), _SHARES.items()):
            statistics[f"{name}_enif_{part}"] = f"share of {meaning} in the update of {name}"
        attached = Feature.FIT in context.uses or context.graph != "nearest" or context.neighbors
        self._hand_tuned = bool(
            options.factors or options.shrinkage is not None or options.deterministic is False
        )
        self._informed = bool(attached) or self._hand_tuned
        # A fit or a graph on its own says how cells are linked, across land or not.
        if not (attached and (options.hybrid == 0 or context.graph == "precision")):
            needs |= Need.BASINS
        self.traits = Traits(accepts, needs, statistics=statistics)

    def brief(self, problem: Problem) -> Brief:
        return replace(
            super().brief(problem),
            hybrid=self.options.hybrid,
            informed=self._informed,
            hand_tuned=self._hand_tuned,
            square_root=self.options.deterministic,
        )

    def with_earlier_values(
        self, problem: Problem, state: Tuning, predicted: FloatArray
    ) -> Problem:
        pure = self.options.hybrid == 0
        return problem if pure else super().with_earlier_values(problem, state, predicted)

    def pointwise_links(self, members: int) -> str | None:
        context = self.context
        chosen = self.options.hybrid is not None or context.verb == "history_match"
        if chosen or context.whole_graph or context.graph == "precision":
            return None
        if self._informed and members >= LOCAL_FILTERS_AFFORDED[1]:
            return "With so many members a fit or a graph is used alone. Remove it, and use 'etkf'."
        if members >= FEWEST_TO_VALIDATE:
            return None
        return (
            f"The default cannot do better with fewer than {FEWEST_TO_VALIDATE} members. Use more, "
            "or method='letkf' or 'etkf'."
        )

    def present(
        self, problem: Problem, state: Tuning, rng: np.random.Generator
    ) -> tuple[Solution, Tuning]:
        plan = self.plan(problem, state)
        solution = with_links(plan.solve(rng), plan, self.estimator)
        statistics = dict.fromkeys(self.traits.statistics, np.nan) | dict(solution.statistics)
        statistics |= blend_statistics(plan.weights, self.context.fields)
        return replace(solution, statistics=statistics), plan.judged(solution)
