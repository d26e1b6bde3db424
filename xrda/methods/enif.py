"""The ensemble information filter, and when it is blended with other gains."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from xrda.arrays import FloatArray
from xrda.covariance.operators import Diagonal
from xrda.errors import InputError
from xrda.kalman.problem import EVERY, INNOVATION_STATISTICS, Problem, Response, Solution, averaged
from xrda.learning.blend.choice import LOCAL, POOLED, SPARSE, Blend
from xrda.learning.estimator import Fields, Fitted, Tuning
from xrda.learning.markov_estimator import MARKOV_STATISTICS, MarkovEstimator
from xrda.learning.nearest_estimator import NearestEstimator
from xrda.methods.base import USUAL, Context, Feature, Need, Traits
from xrda.methods.gain_filter import GainFilter, fitted_solution
from xrda.methods.hybrid import FEWEST_MEMBERS, MANY_MEMBERS, Mixer, Part
from xrda.methods.options import EnIF

_WIDEST_STENCIL = 16
_FACTORS_IN_A_BLEND = 3
_TUNED_UP_TO = 50_000  # cells of one field, for which the factors are worth their own trials
_BESIDE_TUNED = 0.25  # the share of the other gains there; held-out members choose it no better
_BESIDE_PARAMETERS = 0.5  # the share of the other gains, which know nothing of parameters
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
    if options.hybrid and (options.deterministic is False or context.verb == "history_match"):
        raise InputError(
            "A blend gives the anomalies a square-root update, which history_match and "
            "deterministic=False rule out. Leave hybrid out."
        )
    if options.hybrid == 1 and (options.factors or options.shrinkage is not None):
        raise InputError("hybrid=1 uses no sparse factor. Leave shrinkage and factors out.")


def blend_statistics(blend: Blend | None, fields: Mapping[int, str]) -> dict[str, float]:
    shares = np.array(blend.shares if blend else [[1.0, 0.0]] * (max(fields, default=0) + 1))
    found: dict[str, float] = {}
    for at, name in fields.items():
        own = shares[at] if at < len(shares) else np.full(LOCAL, np.nan)
        parts = own[SPARSE], own[POOLED], own[LOCAL:].sum()
        found |= {f"{name}_enif_{key}": one for key, one in zip(_SHARES, parts, strict=True)}
    sparse = [shares[at, SPARSE] for at in fields if at < len(shares)]
    found["enif_hybrid"] = 1 - float(np.mean(sparse or 1.0))
    return found | {"enif_localization": blend.reaches[0][0] if blend else np.nan}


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
        statistics = {**INNOVATION_STATISTICS, **self.estimator.statistics, **_BLEND_STATISTICS}
        for name, (part, meaning) in product(context.fields.values(), _SHARES.items()):
            statistics[f"{name}_enif_{part}"] = f"share of {meaning} in the update of {name}"
        attached = Feature.FIT in context.uses or context.graph != "nearest" or context.neighbors
        tuned = options.factors or options.shrinkage is not None or options.deterministic is False
        self._share = 0.0 if options.hybrid is None and (attached or tuned) else options.hybrid
        needs |= Need(0) if attached else Need.BASINS
        self.traits = Traits(accepts, needs, statistics=statistics)

    def with_earlier_values(
        self, problem: Problem, state: Tuning, predicted: FloatArray
    ) -> Problem:
        pure = self.options.hybrid == 0
        return problem if pure else super().with_earlier_values(problem, state, predicted)

    def pointwise_links(self, statistics: Mapping[str, np.ndarray]) -> str | None:
        context = self.context
        chosen = self.options.hybrid is not None or context.verb == "history_match"
        blended = np.isfinite(statistics.get("enif_localization", 0.0)).any()
        if chosen or blended or context.graph == "precision" or context.whole_graph:
            return None
        if self._share is None:
            return (
                f"The default cannot do better with fewer than {FEWEST_MEMBERS} members, "
                "correlated errors or observed global parameters. Use method='letkf' or 'etkf'."
            )
        return (
            "The pure filter does so, which an attached fit or graph selects, as do shrinkage, "
            "factors and deterministic=False. Leave those out, or accept this with EnIF(hybrid=0)."
        )

    def present(
        self, problem: Problem, state: Tuning, rng: np.random.Generator
    ) -> tuple[Solution, Tuning]:
        share, located = self._share, problem.sites.located
        if problem.asynchronous and share == 0:
            solution, state = super().present(problem, state, rng)
            return self._reported(solution, Blend(*state.blend or ())), state
        if problem.asynchronous:
            return self._blended(problem, state, share, rng)
        # A cycle that chose the pure filter keeps it until it chooses again.
        settled = not problem.retune and state.enif is not None and state.blend is None
        if share == 0 or (share is None and settled) or not self._blends(problem):
            return self._pure(problem, *self.estimated(problem, state), rng)
        if not located.all():
            return self._with_parameters(problem, state, share or _BESIDE_PARAMETERS)
        sites = problem.sites
        flat = not (np.ptp(sites.component) or sites.axes.any()) and len(sites) <= _TUNED_UP_TO
        if flat and share is None and self.context.verb == "assimilate":
            return self._one_field(problem, state, rng)
        return self._blended(problem, state, share, rng)

    def _one_field(
        self, problem: Problem, state: Tuning, rng: np.random.Generator
    ) -> tuple[Solution, Tuning]:
        fitted, tuned = self.estimated(problem, state)
        pure, tuned = self._pure(problem, fitted, tuned, rng)
        mixer = Mixer(problem, self.tolerance, self.context)
        if fitted.statistics.get("enif_factors", 1) == 1 or min(mixer.layers.chart.shape) == 1:
            return pure, tuned
        blend = mixer.kept(state) or mixer.chosen(None, 1.0)
        solution = averaged(pure, mixer.solution(blend, None), _BESIDE_TUNED)
        shares = _BESIDE_TUNED * np.array(blend.shares)
        shares[:, SPARSE] = 1 - _BESIDE_TUNED
        reported = self._reported(solution, blend._replace(shares=shares.tolist()))
        return reported, replace(tuned, blend=blend)

    def _blends(self, problem: Problem) -> bool:
        """Whether a blend is possible, and wanted."""
        sites = problem.sites
        located = sites.located
        several = located.any() and (np.ptp(sites.component[located]) or sites.axes[located].any())
        obstacles = {
            "the observation errors are correlated": not isinstance(problem.noise, Diagonal),
            "some observations read global parameters": not located[problem.operator.indices].all(),
            f"there are fewer than {FEWEST_MEMBERS} members": problem.anomalies.shape[1]
            < FEWEST_MEMBERS,
            "the state has a single place": not (located.any() and sites[located].extent),
        }
        for obstacle in (text for text, found in obstacles.items() if found):
            if self._share:
                raise InputError(f"hybrid= cannot be honoured, since {obstacle}. Leave it out.")
            return False
        # One field is served well enough by the factor, where a blend would be at a disadvantage.
        plain = (
            located.all()
            and problem.model_error is None
            and problem.residual is None
            and problem.operator.nnz <= _WIDEST_STENCIL * len(problem.error)
            and problem.anomalies.shape[1] <= MANY_MEMBERS
        )
        return bool(self._share or several or plain)

    def _pure(
        self, problem: Problem, fitted: Fitted, state: Tuning, rng: np.random.Generator
    ) -> tuple[Solution, Tuning]:
        departures = None if self.deterministic else problem.departures(rng)
        solution = fitted_solution(problem, fitted, departures, self.tolerance)
        return self._reported(solution, None), replace(state, blend=None)

    def _reported(self, solution: Solution, blend: Blend | None) -> Solution:
        found = dict.fromkeys(self.traits.statistics, np.nan) | dict(solution.statistics)
        return replace(solution, statistics=found | blend_statistics(blend, self.context.fields))

    def _with_parameters(
        self, problem: Problem, state: Tuning, share: float
    ) -> tuple[Solution, Tuning]:
        """Global parameters are the sparse filter's alone."""
        fitted, state = self.estimated(problem, state)
        whole = fitted_solution(problem, fitted, None, self.tolerance)
        increments = whole.increments(EVERY, problem.anomalies)
        cells = np.flatnonzero(problem.sites.located)
        fields = problem.sampled()
        fields = replace(
            fields,
            anomalies=fields.anomalies[cells],
            sites=fields.sites[cells],
            operator=fields.operator[:, cells],
        )
        mixer = Mixer(fields, self.tolerance, self.context)
        blend = mixer.kept(state) or mixer.chosen(None, share)
        mean = Response(increments[cells].mean(axis=1, keepdims=True), np.empty(0), whole.left_out)
        solution = mixer.solution(blend, Part(mean, whole.statistics, None))
        increments[cells] = solution.increments(EVERY, fields.anomalies)
        solution = replace(Solution.of(increments, whole.statistics), left_out=solution.left_out)
        return self._reported(solution, blend), replace(state, blend=blend)

    def _blended(
        self, problem: Problem, state: Tuning, share: float | None, rng: np.random.Generator
    ) -> tuple[Solution, Tuning]:
        mixer = Mixer(problem.sampled(), self.tolerance, self.context)
        blend, estimator, draft = mixer.kept(state), self.estimator, None
        if blend is None:
            if (
                share is None
                and isinstance(estimator, NearestEstimator)
                and (mixer.affords_factor or mixer.apart)
            ):
                draft = estimator.draft(problem, Fields.of(problem), replace(state, enif=None))
                alone = mixer.apart or not np.ptp(problem.sites.component)
                on_a_line = mixer.apart and min(mixer.layers.chart.shape) == 1
                if (on_a_line or (alone and draft.target_suffices)) and not problem.asynchronous:
                    finish = partial(estimator.finished, problem, draft)
                    return self._pure(problem, *problem.once("covariance", None, finish), rng)
                factors = min(draft.choice.factors, _FACTORS_IN_A_BLEND)
                draft = replace(draft, choice=draft.choice._replace(factors=factors))
            blend = mixer.chosen(
                draft.covariances if draft and mixer.affords_factor else None,
                1.0 if share is None else share,
            )
        sparse = None
        if np.array(blend.shares)[:, SPARSE].any():
            learn = (
                partial(draft.fitted, False) if draft else partial(estimator.fit, problem, state)
            )
            fitted, state = problem.once("covariance", None, learn)
            sparse = Part.of(problem, fitted.covariance, self.tolerance, fitted.stretch)
            sparse = sparse._replace(statistics={**sparse.statistics, **fitted.statistics})
        return self._reported(mixer.solution(blend, sparse), blend), replace(state, blend=blend)
