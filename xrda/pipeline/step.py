"""One analysis of one ensemble, for every verb and every method."""

from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from xrda.arrays import BoolArray, FloatArray, groups
from xrda.kalman.problem import EVERY, Past, Problem, Solution, Statistics
from xrda.learning.learned_operator import learn_operator
from xrda.linalg.parallel import serial_blas
from xrda.linalg.rows import Rows, cells_read, product
from xrda.methods.base import Need, Part
from xrda.methods.update import update
from xrda.observations.ledger import Report
from xrda.observations.predicted import Predicted
from xrda.observations.screening import screen
from xrda.pipeline.assembly import observed, scored, unobserved
from xrda.pipeline.basins import with_basins
from xrda.pipeline.carry import Carry
from xrda.pipeline.fitter import Fits
from xrda.pipeline.inputs import Inputs
from xrda.pipeline.setup import Setup
from xrda.state.ensemble import Ensemble


class StepResult(NamedTuple):
    """With nothing to assimilate, there are neither ``increments`` nor a ``solution``."""

    carry: Carry
    report: Report
    used: Predicted  # the entries that passed the screening; of scores, under a transform
    statistics: Statistics = MappingProxyType({})
    fits: Fits = Fits()  # of these members alone
    increments: FloatArray | None = None  # of the active cells, followed by those of the past
    solution: Solution | None = None  # in their place, where the members are streamed


def screened(setup: Setup, predicted: Predicted) -> tuple[Predicted, BoolArray]:
    """The entries to use, and which of those predicted are outliers."""
    if Part.OBS_ERROR in setup.traits.supplies:  # judge the innovations by one another alone
        size = np.median(np.abs(predicted.innovation)) if predicted.innovation.any() else 1.0
        predicted = replace(predicted, error=np.full(len(predicted.rows), size))
    outlying = screen(setup.table, predicted, setup.request.outlier_threshold)
    return predicted.only(~outlying), outlying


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
) -> StepResult:
    """Screen, transform, inflate and solve. It draws from ``rng``, and changes no other argument.

    The keywords are as in `Problem`.
    """
    physical, outlying = screened(setup, predicted)
    size, count = len(ensemble.anomalies), len(physical.rows)
    if not (count and size):
        return StepResult(carry, Report.of(predicted, outlying, 0 * predicted.anomalies), physical)

    # A method that needs a matrix takes only the innovations from values seen at earlier times.
    needs_matrix = Need.MATRIX in setup.traits.needs or setup.calibration
    # Weights from the exact likelihood need no Gaussian stand-in for transformed observations.
    weighed = Part.LIKELIHOOD in setup.traits.supplies and bool(ensemble.maps)
    by_values = weighed or (
        not needs_matrix and (physical.operator is None or physical.asynchronous)
    )
    used = scored(setup, ensemble, physical, at_points=not (physical.asynchronous or weighed))
    problem, fits = unobserved(setup, ensemble, carry.fits)
    if Need.BASINS in setup.traits.needs:
        problem = with_basins(problem, ensemble)
    problem = replace(problem, past=past, weight=weight, retune=retune)
    problem = observed(problem, setup, ensemble, used, by_values)
    learned = None
    if used.operator is None and not by_values:
        guided = Need.OBS_POSITIONS in setup.traits.needs and ensemble.sites.located.any()
        near = used.places(ensemble.layout.sites) if guided else None
        key = used.rows.tobytes(), ensemble.key
        problem, learned = learn_operator(problem, used.anomalies, near, key, carry.operator)
    if calibration := setup.calibration:
        read = len(cells_read(problem.operator))
        model_error = setup.model_errors.get(
            problem.network_key, lambda: calibration.model_error(ensemble, read)
        )
        problem = replace(problem, model_error=model_error)
    solution, state = update(setup.method, problem, setup.inflation, carry.method, rng)

    increments = None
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
    statistics = {**solution.statistics, **(learned.statistics if learned else {})}
    statistics |= _desroziers(setup, physical, seen[~outlying])
    carry = replace(carry, method=state, fits=carry.fits | fits, operator=learned)
    report, kept = Report.of(predicted, outlying, seen), solution if increments is None else None
    return StepResult(carry, report, used, statistics, fits, increments, kept)


def idle_step(
    setup: Setup, ensemble: Ensemble, result: StepResult, rng: np.random.Generator
) -> StepResult:
    """The ``result`` of a cycle that used no observations, with the members' model error."""
    problem = replace(
        Problem.unobserved(ensemble.anomalies, ensemble.sites),
        model_error=setup.calibration.model_error(ensemble, 0) if setup.calibration else None,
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


def _desroziers(setup: Setup, used: Predicted, seen: FloatArray) -> dict[str, float]:
    table, innovation, found = setup.table, used.innovation, {}
    shift = seen.sum(axis=1) / seen.shape[1]
    for key, at in groups(table.variable[used.rows]).items():
        if (name := table.names[key]) in setup.layout.fields:
            explained, whole = (innovation[at] @ one[at] / len(at) for one in (shift, innovation))
            found[f"{name}_desroziers_prior_variance"] = float(explained)
            found[f"{name}_desroziers_obs_variance"] = float(whole - explained)
    return found
