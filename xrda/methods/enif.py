"""The ensemble information filter, on sparse factors shrunk towards a parametric target."""

from dataclasses import replace

from xrda.errors import InputError
from xrda.kalman.problem import INNOVATION_STATISTICS
from xrda.learning.markov_estimator import MARKOV_STATISTICS, MarkovEstimator
from xrda.learning.nearest_estimator import NearestEstimator
from xrda.methods.base import USUAL, Context, Feature, Need, Traits
from xrda.methods.gain_filter import GainFilter
from xrda.methods.options import EnIF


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


class InformationFilter(GainFilter[EnIF]):
    def __init__(self, options: EnIF, context: Context) -> None:
        _check(options, context)
        cycling = context.verb == "cycle"
        if cycling and options.deterministic is None:
            options = replace(options, deterministic=True)
        super().__init__(options, context)
        self.tolerance, self.deterministic = options.tolerance, bool(options.deterministic)
        accepts = USUAL | Feature.GRAPH | Feature.FIT
        if context.graph == "nearest":
            accepts |= Feature.TILES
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
        statistics = {**INNOVATION_STATISTICS, **self.estimator.statistics}
        self.traits = Traits(accepts, needs, statistics=statistics)
