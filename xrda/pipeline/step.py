"""One analysis of one ensemble, for every verb and every method."""

from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from xrda.arrays import FloatArray, groups
from xrda.cache import Cache
from xrda.engine.sums import Sums
from xrda.errors import warn
from xrda.kalman.problem import EVERY, Identity, LeftOut, Past, Problem, Solution, Statistics
from xrda.learning.responses.learned_operator import LearnedOperator, learn_operator
from xrda.linalg.parallel import serial_blas
from xrda.linalg.rows import Rows, cells_read, product
from xrda.methods.base import Need, Supply
from xrda.methods.lending import with_static
from xrda.methods.update import update
from xrda.observations.ledger import Report
from xrda.observations.predicted import Predicted
from xrda.pipeline.assembly import observed, scored, unobserved
from xrda.pipeline.basins import with_basins
from xrda.pipeline.bounding.bound_choice import WAYS, chosen_ways, transforms_of
from xrda.pipeline.bounding.constraints import constrain, sums_of
from xrda.pipeline.carry import Carry
from xrda.pipeline.fitter import Fits
from xrda.pipeline.inputs import Inputs
from xrda.pipeline.judging.suspects import contradicted, predicts_better, screened, tail_factors
from xrda.pipeline.model_errors import model_error_of
from xrda.pipeline.setup import Setup
from xrda.state.ensemble import Ensemble

RESOLVES = 3
_REWEIGHINGS = 2  # the second judges by neighbours that no longer pull so hard
_LINEARISATIONS, _DAMPING = 12, 0.7
_HOLDS = 0.05  # the mean square, in observation errors, that a linearisation may miss
BY_VARIABLE = ("desroziers_prior_variance", "desroziers_obs_variance", "left_out_rmse")


class StepResult(NamedTuple):
    """What one analysis gives.

    With nothing to assimilate, there are neither ``increments`` nor a ``solution``.
    """

    carry: Carry
    report: Report
    used: Predicted  # the entries that passed the screening; of scores, under a transform
    statistics: Statistics = MappingProxyType({})
    fits: Fits = Fits()  # of these members alone
    increments: FloatArray | None = None  # of the active cells, followed by those of the past
    solution: Solution | None = (
        None  # in their place if the members are streamed; or for other dates
    )


class _Attempt(NamedTuple):
    problem: Problem
    solution: Solution
    used: Predicted
    carry: Carry
    fits: Fits
    by_values: bool


def by_entry(left: LeftOut | None, problem: Problem, used: Predicted) -> LeftOut | None:
    """The left-out values, with merged observations parted."""
    if left and (box := problem.boxes) is not None:
        residual = (left.residual - problem.innovation[:, None])[box]
        share = (problem.error[box] / (used.error * used.error_factor)) ** 2
        residual += used.innovation[:, None]
        left = LeftOut(residual, left.variance[box], left.influence[box] * share)
    return left


def _solved(
    setup: Setup,
    ensemble: Ensemble,
    physical: Predicted,
    carry: Carry,
    rng: np.random.Generator,
    about: FloatArray | None = None,
    **options: Any,
) -> _Attempt:
    # A method that needs a matrix takes only the innovations from values seen at earlier times.
    needs_matrix = setup.needs_matrix
    # Weights from the exact likelihood need no Gaussian stand-in for transformed observations.
    weighed = Supply.LIKELIHOOD in setup.traits.supplies and bool(ensemble.maps)
    by_values = weighed or (
        not needs_matrix and (physical.operator is None or physical.asynchronous)
    )
    used = scored(setup, ensemble, physical, not (physical.asynchronous or weighed), about)
    problem, fits = unobserved(setup, ensemble, carry.fits)
    if Need.BASINS in setup.traits.needs:
        problem = with_basins(problem, ensemble)
    problem = replace(problem, **options)
    problem = observed(problem, setup, ensemble, used, by_values)
    learned: LearnedOperator | None = None
    if used.operator is None:
        identity = Identity(ensemble.mean[ensemble.active], ensemble.members, used.rows)
        problem = replace(problem, identity=identity)
    as_seen_now = by_values or ensemble.maps or setup.static
    if physical.asynchronous and used.operator is not None and not as_seen_now:
        problem = setup.method.with_earlier_values(problem, carry.method, used.anomalies)
    if setup.method.has_operator(carry.method, problem):
        problem = replace(problem, residual=used.anomalies)
        learned = carry.operator
    elif used.operator is None and not by_values:
        guided = Need.OBS_POSITIONS in setup.traits.needs and ensemble.sites.located.any()
        near = used.places(ensemble.layout.sites) if guided else None
        key = used.rows.tobytes(), ensemble.key
        problem, learned = learn_operator(problem, used.anomalies, near, key, carry.operator)
    if calibration := setup.calibration:
        read = len(cells_read(problem.operator))
        alike = ensemble.key, read.bit_length()
        model_error = setup.model_errors.get(
            alike, lambda: model_error_of(calibration, ensemble, read)
        )
        problem = replace(problem, model_error=model_error)
    solve = partial(update, setup.method, inflation=setup.inflation, state=carry.method, rng=rng)
    if setup.static:
        solution, state = with_static(problem, setup.static.anomalies(ensemble), solve)
    else:
        solution, state = solve(problem)
    carry = replace(carry, method=state, fits=carry.fits | fits, operator=learned)
    return _Attempt(
        problem=problem, solution=solution, used=used, carry=carry, fits=fits, by_values=by_values
    )


class _Attempts:
    """One analysis, solved as often as it takes, and each time with the same draws."""

    def __init__(
        self,
        setup: Setup,
        ensemble: Ensemble,
        carry: Carry,
        rng: np.random.Generator,
        **options: Any,
    ) -> None:
        self._setup = setup
        self._ensemble = ensemble
        self._carry = carry
        self._rng = rng
        self._draws = rng.bit_generator.state
        self._options = options

    def solved(self, physical: Predicted, about: FloatArray | None = None) -> _Attempt:
        self._rng.bit_generator.state = self._draws
        solved = _solved(
            self._setup, self._ensemble, physical, self._carry, self._rng, about, **self._options
        )
        self._carry = solved.carry
        self._options["retune"] = False
        return solved

    def relinearised(self, physical: Predicted, solved: _Attempt) -> _Attempt:
        """Gauss-Newton steps, until an operator on transformed members holds at the analysis."""
        ensemble = self._ensemble
        rows = solved.used.linearised
        about = None
        if rows is None or solved.by_values or physical.asynchronous:
            return solved
        assert physical.weights is not None
        exact = rows & (self._setup.table.censored[physical.rows] == 0)
        for _ in range(_LINEARISATIONS):
            increments = solved.solution.increments(EVERY, solved.problem.anomalies)
            increments = increments[: len(ensemble.anomalies)]
            assert solved.used.operator is not None
            foreseen = solved.used.mean + solved.used.operator @ increments.mean(axis=1)
            actual = physical.weights @ ensemble.restored(increments).mean(axis=1)
            if np.sum(((actual - foreseen) / physical.error)[exact] ** 2) <= _HOLDS * exact.sum():
                return solved
            about = _DAMPING * increments + (1 - _DAMPING) * (0.0 if about is None else about)
            solved = self.solved(physical, about)
        warn(
            "The operator could not be linearised about the analysis under this transform, so the "
            "result may fit poorly. Use history_match, with the operator as the forward model."
        )
        return solved


def _in_own_units(ensemble: Ensemble, working: Ensemble, increments: FloatArray) -> FloatArray:
    """The ``ensemble``'s increments, from those of the same members under a chosen transform."""
    size = len(working.anomalies)
    restored = working.restored(increments[:size])[ensemble.active]
    restored -= ensemble.anomalies + ensemble.mean[ensemble.active, None]
    return np.concatenate([restored, increments[size:]])


@serial_blas()
def step(
    setup: Setup,
    ensemble: Ensemble,
    predicted: Predicted,
    carry: Carry,
    rng: np.random.Generator,
    *,
    past: Past | None = None,
    weight: float = 1.0,
    retune: bool = True,
    memory: dict[str, Cache[Any]] | None = None,
    error_draws: FloatArray | None = None,
) -> StepResult:
    """Screen, transform, inflate and solve. It draws from ``rng``, and changes no other argument.

    The keywords are as in `Problem`.
    """
    physical, outlying = screened(setup, predicted)
    if not (len(physical.rows) and (size := len(ensemble.anomalies))):
        return StepResult(carry, Report.of(predicted, outlying, 0 * predicted.anomalies), physical)
    streamed = isinstance(ensemble.anomalies, Rows)
    sums = Sums([]) if streamed else sums_of(setup, ensemble)
    working = ensemble
    if setup.chooses_bounding and ensemble.bounds and not (sums or physical.asynchronous):
        if retune:
            carry = replace(carry, bounding=chosen_ways(setup, ensemble, physical))
        if transforms := transforms_of(carry.bounding, ensemble):
            working = ensemble.under(transforms)
    attempts = _Attempts(
        setup,
        working,
        carry,
        rng,
        past=past,
        weight=weight,
        retune=retune,
        memory=memory,
        error_draws=error_draws,
    )
    for attempt in range(RESOLVES + 1):
        solved = attempts.solved(physical)
        left = by_entry(solved.solution.left_out, solved.problem, solved.used)
        bad = contradicted(setup, ensemble, solved.used, None if ensemble.maps else left)
        if attempt == RESOLVES or not bad.any():
            break
        outlying[np.flatnonzero(~outlying)[bad]], physical = True, physical.only(~bad)
    factors: FloatArray = np.ones(len(physical.rows))
    for _ in range(_REWEIGHINGS):
        further = tail_factors(setup, physical, None if working.maps else left)
        if np.all(further == 1):
            break
        trial = attempts.solved(replace(physical, error=further * physical.error))
        trial_left = by_entry(trial.solution.left_out, trial.problem, trial.used)
        if not predicts_better(trial_left, left, physical.error):
            break
        factors = further
        solved = trial
        left = trial_left
    problem, solution, used, carry, fits, by_values = attempts.relinearised(physical, solved)
    increments = None
    learned = carry.operator
    count = len(physical.rows)
    statistics = {**(learned.statistics if learned else {}), **solution.statistics}
    if streamed:
        assert predicted.operator is not None
        cells = cells_read(predicted.operator)
        seen = predicted.operator[:, cells] @ solution.increments(cells, problem.anomalies[cells])
    else:
        increments = solution.increments(EVERY, problem.anomalies)
        seen = np.full(predicted.anomalies.shape, np.nan)
        if by_values:
            first = len(working.anomalies)
            seen[~outlying] = increments[first : first + count]
            increments = np.delete(increments, np.s_[first : first + count], axis=0)
        if working is not ensemble:
            increments = _in_own_units(ensemble, working, increments)
        statistics |= constrain(ensemble, increments[:size], sums)
        if learned and not by_values:
            seen[~outlying] = problem.operator @ increments[:size]
        elif ensemble.maps and predicted.weights is not None and not by_values:
            seen = predicted.weights @ ensemble.restored(increments)
            seen = seen - predicted.mean[:, None] - predicted.anomalies
        elif not by_values:
            seen = product(predicted.operator, increments[:size])
    for name in ensemble.bounds.keys() - ensemble.maps.keys():
        way = carry.bounding[name] if name in working.maps else WAYS[0]
        statistics[f"{name}_bounding"] = WAYS.index(way)
    report = Report.of(predicted, outlying, seen, _reported(left, physical, used, working))
    statistics |= by_variable(setup, physical.innovation, report, factors)
    # The gain serves other dates only if the update is linear in the innovations.
    linear = not (sums or ensemble.bounds or ensemble.watched or np.any(used.error_factor != 1))
    kept = solution if streamed or (solution.gain and linear and np.all(factors == 1)) else None
    return StepResult(
        carry=carry,
        report=report,
        used=used,
        statistics=statistics,
        fits=fits,
        increments=increments,
        solution=kept,
    )


def _reported(
    left: LeftOut | None, physical: Predicted, used: Predicted, working: Ensemble
) -> LeftOut | FloatArray | None:
    """Against the values as they were given. Under a transform only the influence holds."""
    if left is None or working.maps:
        return left and left.influence
    return left._replace(residual=left.residual + (used.mean - physical.mean)[:, None])


def idle_step(
    setup: Setup, ensemble: Ensemble, result: StepResult, rng: np.random.Generator
) -> StepResult:
    """The ``result`` of a cycle that used no observations, with the members' model error."""
    problem = replace(
        Problem.unobserved(ensemble.anomalies, ensemble.sites),
        model_error=model_error_of(setup.calibration, ensemble, 0) if setup.calibration else None,
        inputs=Inputs(
            ensemble=ensemble, table=setup.table, offered=result.used.offered, rows=result.used.rows
        ),
        cells_key=ensemble.key,
    )
    solution, state = setup.method.idle(problem, result.carry.method, rng)
    if solution is None:
        return result
    return result._replace(
        carry=replace(result.carry, method=state),
        statistics=solution.statistics,
        increments=solution.increments(EVERY, ensemble.anomalies),
    )


def by_variable(
    setup: Setup, innovation: FloatArray, report: Report, factors: FloatArray | None = None
) -> dict[str, float]:
    """The statistics of each variable's observations, given the innovations of those used.

    ``factors`` are on their errors, for heavy tails.
    """
    table = setup.table
    statistics = dict[str, float]()
    _, before, _, after, _, left_out = np.asarray(report.sums)[:6, ~report.outlying]
    shift = after - before
    missed = innovation - (left_out - before)
    for key, entries in groups(table.variable[report.rows[~report.outlying]]).items():
        if (name := table.names[key]) in setup.layout.fields:
            explained, whole = (
                innovation[entries] @ vector[entries] / len(entries)
                for vector in (shift, innovation)
            )
            numbers = explained, whole - explained, np.sqrt(np.mean(missed[entries] ** 2))
            statistics |= {
                f"{name}_{k}": float(x) for k, x in zip(BY_VARIABLE, numbers, strict=True)
            }
            if factors is not None and np.any(factors[entries] != 1):
                statistics[f"{name}_downweighted"] = float(np.mean(factors[entries] ** 2 >= 2))
    return statistics
