"""One analysis of a Dataset."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray, IntArray
from xrda.errors import warn
from xrda.grid.layout import Layout
from xrda.kalman.problem import Memory, Update
from xrda.linalg.parallel import serial_blas
from xrda.observations.table import Table
from xrda.pipeline.alerts import warn_if_none_used
from xrda.pipeline.request import Options
from xrda.pipeline.settings import ASSIMILATE, stream
from xrda.pipeline.step import Analysis
from xrda.state.ensemble import Ensemble, load
from xrda.state.gaps import Gaps
from xrda.storage.results import Gridded, stacked, with_members


@dataclass(frozen=True)
class Outcome:
    """What is kept of one batch, beside its members."""

    statistics: dict[str, Any]
    misfit: float | None
    gaps: Gaps


def analyse(
    analysis: Analysis,
    ensemble: Ensemble,
    rows: IntArray,
    predicted: FloatArray | None,
    seed: int,
    number: int,
) -> tuple[Update | None, Outcome]:
    """The update of the batch with this ``number``, by the table's ``rows``."""
    (gaps := Gaps(ensemble.layout)).note(ensemble)
    if analysis.calibration:
        analysis.calibration.check(ensemble)
    view = analysis.network.view(ensemble, rows, None if predicted is None else predicted[rows])
    with serial_blas():
        found, used = analysis.run(ensemble, rows, view, stream(seed, ASSIMILATE, number))
    analysis.memory = Memory()
    if found is None:
        return None, Outcome({}, None, gaps)
    misfit = analysis.contradiction(used, found.statistics["innovation_chi2"])
    return found, Outcome(found.statistics, misfit, gaps)


def report(analysis: Analysis, outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """Warn once for all batches, and return their statistics."""
    gaps = Gaps(layout := analysis.network.layout)
    for outcome in outcomes:
        gaps.include(outcome.gaps)
    gaps.report()
    warn_if_none_used(analysis.network.status, "the prior is returned unchanged")
    if misfits := [outcome.misfit for outcome in outcomes if outcome.misfit]:
        warn(
            f"The innovations contradict the spread: their mean square is {max(misfits):.3g} times "
            "what the ensemble and the observation errors predict. Learn inflation, model error "
            "and observation error first: ds.da.calibrate(obs).da.assimilate(obs)."
        )
    return stacked([outcome.statistics for outcome in outcomes], layout.batch_shape)


def assimilate(layout: Layout, table: Table, options: Options, seed: int) -> xr.Dataset:
    analysis = Analysis(layout, table, options)
    network = analysis.network
    arrays = load(layout)
    outcomes = []
    assignment = network.assign(options.reading.time_window)
    count = len(table)
    gridded = Gridded(layout, arrays)
    predicted = network.predicted(layout.dataset, count)
    for number, batch in enumerate(layout.batches()):
        ensemble = analysis.ensemble(layout, arrays, batch)
        found, outcome = analyse(
            analysis, ensemble, assignment.rows(batch), predicted, seed, number
        )
        gridded.add(ensemble, found.increments if found else None)
        outcomes.append(outcome)
    numbers = report(analysis, outcomes)
    members = with_members(layout.dataset, gridded.members)
    if callable(options.operator) and (again := network.predicted(members, count)) is not None:
        analysis.at_observations.set_analysis(np.arange(count), again)
    attrs = options.record() | {"xrda_seed": seed}
    return analysis.finish(members, gridded.variables(), numbers, layout.batch_dims, attrs)
