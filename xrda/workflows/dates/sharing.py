"""The analyses of one prior for many dates, with as little as possible done twice.

The covariance is learned on the date with the most observations. Dates that observe the same
places with the same errors differ only in the shift of the mean.
"""

from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrda.arrays import BoolArray, FloatArray
from xrda.kalman.problem import LeftOut
from xrda.linalg.parallel import serial_blas
from xrda.observations.ledger import Report
from xrda.observations.predicted import Predicted
from xrda.observations.responses import predict
from xrda.pipeline.judging.suspects import contradicted, screened, tail_factors
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import StepResult, by_variable
from xrda.state.ensemble import Ensemble, load
from xrda.storage.attached_graphs import require_same_members
from xrda.storage.results import Gridded
from xrda.workflows.assimilate import (
    Outcome,
    Recalibrated,
    Run,
    analyse,
    best_run,
    completed,
    outcome_of,
)
from xrda.workflows.progress import patiently


class _Date(NamedTuple):
    number: int
    ensemble: Ensemble
    predicted: Predicted
    used: Predicted
    outlying: BoolArray


def _evaluated(setup: Setup, prior: xr.Dataset) -> FloatArray | None:
    """A function is run once. It may give a value for every entry, or for those of one date."""
    if setup.network.operator.linear:
        return None
    table = setup.table
    dim = setup.layout.member_dim
    operator = setup.request.operator
    output = operator(prior.copy(deep=True)) if callable(operator) else operator
    evaluated = np.full((len(table), prior.sizes[dim]), np.nan)
    parts = [setup.assignment.rows(batch) for batch in setup.layout.batches()]
    for rows in [np.arange(len(table))] if np.size(output) == evaluated.size else parts:
        if len(rows):
            evaluated[rows] = predict(output, prior, dim, table, rows)
    return evaluated


def _networks(setup: Setup, ensemble: Ensemble, evaluated: FloatArray | None) -> list[list[_Date]]:
    """The dates by what they observe, with the largest network first."""
    networks = defaultdict(list)
    shares = not (evaluated is not None or ensemble.maps or ensemble.layout.angles)
    shares &= not (setup.request.superob or setup.noise.correlated or setup.table.censored.any())
    for number, batch in enumerate(setup.layout.batches()):
        sound, predicted = setup.sound(ensemble.at(batch), evaluated)
        used, outlying = screened(setup, predicted)
        key = (used.key, used.error.tobytes(), sound.failed.tobytes()) if shares else number
        networks[key].append(
            _Date(number=number, ensemble=sound, predicted=predicted, used=used, outlying=outlying)
        )
    return sorted(networks.values(), key=lambda dates: -len(dates[0].used.rows))


class _DateRun:
    def __init__(self, setup: Setup, seed: int, evaluated: FloatArray | None) -> None:
        self._setup = setup
        self._seed = seed
        self._evaluated = evaluated
        self.gridded = Gridded(setup.layout, load(setup.layout))
        self.carry = setup.start()
        self.outcomes: dict[int, Outcome] = {}
        self._memory: dict[str, Any] = {}

    def solve(self, date: _Date) -> StepResult:
        ensemble, result, outcome = analyse(
            self._setup,
            date.ensemble,
            self._evaluated,
            self.carry,
            self._seed,
            date.number,
            retune=not self.outcomes,
            memory=self._memory,
        )
        self.gridded.add(ensemble, result.increments)
        self.outcomes[date.number], self.carry = outcome, result.carry
        return result

    @serial_blas()
    def follow(self, first: _Date, result: StepResult, dates: list[_Date]) -> list[_Date]:
        """Give ``dates`` the gain of the ``first``. Returns those that need their own."""
        assert result.solution and result.solution.gain and result.increments is not None
        setup = self._setup
        left = []
        count = len(first.used.rows)
        innovations = np.column_stack([each.used.innovation for each in (first, *dates)])
        shifts, misfits, left_out, _ = result.solution.gain(innovations)
        shifts = np.ascontiguousarray(shifts.T - shifts[:, 0])
        for column, date in enumerate(dates, 1):
            its_left_out = left_out and LeftOut(left_out.residual[:, [column]], *left_out[1:])
            doubted = np.any(tail_factors(setup, date.used, its_left_out) != 1)
            if doubted or contradicted(setup, date.ensemble, date.used, its_left_out).any():
                left.append(date)
                continue
            assert date.predicted.operator is not None
            operator = date.predicted.operator
            seen = operator @ result.increments + (operator @ shifts[column])[:, None]
            report = Report.of(date.predicted, date.outlying, seen, its_left_out)
            statistics: dict[str, Any] = {
                **result.statistics,
                **by_variable(setup, date.used.innovation, report),
            }
            statistics["innovation_chi2"] = misfits[column] / count
            statistics["innovation_log_likelihood"] -= (misfits[column] - misfits[0]) / 2
            shifted = result._replace(report=report, used=date.used, statistics=statistics)
            self.outcomes[date.number] = outcome_of(
                setup, shifted, self.outcomes[first.number].gaps
            )
            self.gridded.add_shifted(date.ensemble, first.ensemble.batch, shifts[column])
        return left


def assimilate_dates(
    setup: Setup, seed: int, prior: xr.Dataset, recalibrated: Recalibrated
) -> xr.Dataset:
    """Analyse one prior for each date. ``setup`` has the ``prior`` repeated along the dates."""
    each_date = partial(_each_date, seed, _evaluated(setup, prior))
    return completed(best_run(setup, each_date, recalibrated), seed, again=False)


def _each_date(seed: int, evaluated: FloatArray | None, setup: Setup) -> Run:
    layout = setup.layout
    require_same_members(layout)
    ensemble = setup.ensemble(layout, load(layout), layout.batches()[0])
    run = _DateRun(setup, seed, evaluated)
    for dates in patiently(_networks(setup, ensemble, evaluated), "network"):
        while dates:
            first, *dates = dates
            result = run.solve(first)
            whole = len(result.used.rows) == len(first.used.rows)
            if dates and whole and result.solution and result.solution.gain:
                dates = run.follow(first, result, dates)
    outcomes = [run.outcomes[number] for number in sorted(run.outcomes)]
    return Run(setup=setup, gridded=run.gridded, outcomes=outcomes, carry=run.carry)
