"""One analysis of one ensemble, for every verb and every method."""

from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from xrda.arrays import BoolArray, FloatArray, groups
from xrda.cache import Cache
from xrda.covariance.metric import even_stretch
from xrda.kalman.problem import EVERY, Identity, LeftOut, Past, Problem, Solution, Statistics
from xrda.learning.responses.learned_operator import LearnedOperator, learn_operator
from xrda.linalg.parallel import serial_blas
from xrda.linalg.rows import Rows, cells_read, product
from xrda.methods.base import Need, Part
from xrda.methods.lending import with_static
from xrda.methods.update import update
from xrda.observations.ledger import Report
from xrda.observations.predicted import Predicted
from xrda.observations.screening import gross_errors, screen
from xrda.pipeline.assembly import observed, scored, unobserved
from xrda.pipeline.basins import with_basins
from xrda.pipeline.carry import Carry
from xrda.pipeline.fitter import Fits
from xrda.pipeline.inputs import Inputs
from xrda.pipeline.model_errors import model_error_of
from xrda.pipeline.setup import Setup
from xrda.state.ensemble import Ensemble

RESOLVES = 3
BY_VARIABLE = ("desroziers_prior_variance", "desroziers_obs_variance", "left_out_rmse")


class StepResult(NamedTuple):
    """With nothing to assimilate, there are neither ``increments`` nor a ``solution``."""

    carry: Carry
    report: Report
    used: Predicted  # the entries that passed the screening; of scores, under a transform
    statistics: Statistics = MappingProxyType({})
    fits: Fits = Fits()  # of these members alone
    increments: FloatArray | None = None  # of the active cells, followed by those of the past
    solution: Solution | None = (
        None  # in their place if the members are streamed; or for other dates
    )


def screened(setup: Setup, predicted: Predicted) -> tuple[Predicted, BoolArray]:
    """The entries to use, and which of those predicted are outliers."""
    if Part.OBS_ERROR in setup.traits.supplies:  # judge the innovations by one another alone
        size = np.median(np.abs(predicted.innovation)) if predicted.innovation.any() else 1.0
        predicted = replace(predicted, error=np.full(len(predicted.rows), size))
    outlying = screen(setup.table, predicted, setup.request.outlier_threshold)
    return predicted.only(~outlying), outlying


def contradicted(setup: Setup, ensemble: Ensemble, used: Predicted, left: Any) -> BoolArray:
    """Which entries their left-out values show to be gross errors."""
    found, threshold = np.zeros(len(used.rows), dtype=bool), setup.request.outlier_threshold
    if not (threshold and isinstance(left, LeftOut) and setup.screens_by_others):
        return found
    expected = np.sqrt(left.variance + used.error**2)
    if np.any(np.abs(left.residual[:, 0]) > threshold / 2 * expected):
        places = setup.places.get(used.key, lambda: used.places(ensemble.layout.sites))
        places = replace(places, horizontal=np.nan_to_num(places.horizontal))
        for at in groups(setup.table.variable[used.rows]).values():
            points = places[at].points(even_stretch(places[at]))
            found[at] = gross_errors(left.residual[at, 0], expected[at], points, threshold)
    return found


class _Solved(NamedTuple):
    problem: Problem
    solution: Solution
    used: Predicted
    carry: Carry
    fits: Fits
    by_values: bool


def by_entry(
    left: LeftOut | None, problem: Problem, used: Predicted, ensemble: Ensemble
) -> LeftOut | FloatArray | None:
    """With merged observations parted. Under a transform only the influence holds."""
    if left and (box := problem.boxes) is not None:
        residual = (left.residual - problem.innovation[:, None])[box]
        share = (problem.error[box] / (used.error * used.error_factor)) ** 2
        residual += used.innovation[:, None]
        left = LeftOut(residual, left.variance[box], left.influence[box] * share)
    return left.influence if left and ensemble.maps else left


def _solved(
    setup: Setup,
    ensemble: Ensemble,
    physical: Predicted,
    carry: Carry,
    rng: np.random.Generator,
    **options: Any,
) -> _Solved:
    # A method that needs a matrix takes only the innovations from values seen at earlier times.
    needs_matrix = setup.needs_matrix
    # Weights from the exact likelihood need no Gaussian stand-in for transformed observations.
    weighed = Part.LIKELIHOOD in setup.traits.supplies and bool(ensemble.maps)
    by_values = weighed or (
        not needs_matrix and (physical.operator is None or physical.asynchronous)
    )
    used = scored(setup, ensemble, physical, at_points=not (physical.asynchronous or weighed))
    problem, fits = unobserved(setup, ensemble, carry.fits)
    if Need.BASINS in setup.traits.needs and not ensemble.layout.partial:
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
        problem, learned = replace(problem, residual=used.anomalies), carry.operator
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
    return _Solved(problem, solution, used, carry, fits, by_values)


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
) -> StepResult:
    """Screen, transform, inflate and solve. It draws from ``rng``, and changes no other argument.

    The keywords are as in `Problem`.
    """
    physical, outlying = screened(setup, predicted)
    if not (len(physical.rows) and (size := len(ensemble.anomalies))):
        return StepResult(carry, Report.of(predicted, outlying, 0 * predicted.anomalies), physical)
    options, start = {"past": past, "weight": weight, "memory": memory}, rng.bit_generator.state
    for attempt in range(RESOLVES + 1):
        solved = _solved(setup, ensemble, physical, carry, rng, retune=retune, **options)
        left_out = by_entry(solved.solution.left_out, solved.problem, solved.used, ensemble)
        bad = contradicted(setup, ensemble, physical, left_out)
        if attempt == RESOLVES or not bad.any():
            break
        outlying[np.flatnonzero(~outlying)[bad]], physical = True, physical.only(~bad)
        carry, retune, rng.bit_generator.state = solved.carry, False, start
    problem, solution, used, carry, fits, by_values = solved
    increments, learned, count = None, carry.operator, len(physical.rows)
    if isinstance(problem.anomalies, Rows):
        assert predicted.operator is not None
        cells = cells_read(predicted.operator)
        seen = predicted.operator[:, cells] @ solution.increments(cells, problem.anomalies[cells])
    else:
        increments = solution.increments(EVERY, problem.anomalies)
        seen = np.full(predicted.anomalies.shape, np.nan)
        if by_values:
            seen[~outlying] = increments[size : size + count]
            increments = np.delete(increments, np.s_[size : size + count], axis=0)
        elif learned:
            seen[~outlying] = problem.operator @ increments[:size]
        elif ensemble.maps and predicted.weights is not None:
            seen = predicted.weights @ ensemble.restored(increments)
            seen = seen - predicted.mean[:, None] - predicted.anomalies
        else:
            seen = product(predicted.operator, increments[:size])
    statistics = {**(learned.statistics if learned else {}), **solution.statistics}
    report = Report.of(predicted, outlying, seen, left_out)
    statistics |= by_variable(setup, physical.innovation, report)
    kept = solution if increments is None or solution.gain else None
    return StepResult(carry, report, used, statistics, fits, increments, kept)


def idle_step(
    setup: Setup, ensemble: Ensemble, result: StepResult, rng: np.random.Generator
) -> StepResult:
    """The ``result`` of a cycle that used no observations, with the members' model error."""
    problem = replace(
        Problem.unobserved(ensemble.anomalies, ensemble.sites),
        model_error=model_error_of(setup.calibration, ensemble, 0) if setup.calibration else None,
        inputs=Inputs(ensemble, setup.table, result.used.offered, result.used.rows),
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


def by_variable(setup: Setup, innovation: FloatArray, report: Report) -> dict[str, float]:
    """The statistics of each variable's observations, given the innovations of those used."""
    table, found = setup.table, dict[str, float]()
    _, before, _, after, _, left_out = np.asarray(report.sums)[:6, ~report.outlying]
    shift, missed = after - before, innovation - (left_out - before)
    for key, at in groups(table.variable[report.rows[~report.outlying]]).items():
        if (name := table.names[key]) in setup.layout.fields:
            explained, whole = (innovation[at] @ one[at] / len(at) for one in (shift, innovation))
            numbers = explained, whole - explained, np.sqrt(np.mean(missed[at] ** 2))
            found |= {f"{name}_{k}": float(x) for k, x in zip(BY_VARIABLE, numbers, strict=True)}
    return found
