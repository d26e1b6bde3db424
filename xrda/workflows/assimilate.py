"""One analysis of a Dataset, or one for each of its batches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray
from xrda.errors import warn
from xrda.grid.layout import Batch
from xrda.kalman.problem import Statistics
from xrda.methods.base import Supply
from xrda.observations.ledger import Ledger, Report
from xrda.observations.table import Status
from xrda.pipeline.carry import Carry
from xrda.pipeline.diagnostics import contradiction, finish, has_own_errors
from xrda.pipeline.fitter import Fits
from xrda.pipeline.judging.verdicts import (
    FEWEST_TO_CALIBRATE,
    Arrays,
    has_a_poor_source,
    is_too_narrow,
    likely_mistake,
    predicts_worse,
)
from xrda.pipeline.seeds import ASSIMILATE, analyses_before, stream
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import StepResult, step
from xrda.state.ensemble import Ensemble, load
from xrda.state.gaps import Gaps
from xrda.storage.attached_graphs import require_same_members
from xrda.storage.calibrations import Calibration
from xrda.storage.results import Gridded, stacked, with_members
from xrda.workflows.progress import patiently


@dataclass(frozen=True)
class Outcome:
    """What is kept of one batch, beside its members."""

    report: Report
    statistics: Statistics
    fits: Fits
    misfit: float | None  # if it contradicts the spread
    gaps: Gaps
    # What a task of a lazy result found, since only it has the members.
    mistake: str = ""
    calibration: Calibration | None = None


# The setup to start again with, given the outcomes and the members of all batches, or of one.
Recalibrated = Callable[[Setup, Sequence[Outcome], Arrays, Batch | None], Setup | None]


def analyse(
    setup: Setup,
    ensemble: Ensemble,
    evaluated: FloatArray | None,
    carry: Carry,
    seed: int,
    number: int,
    **options: Any,
) -> tuple[Ensemble, StepResult, Outcome]:
    """The update of the batch with this ``number``, and the members that it is for."""
    ensemble, predicted = setup.sound(ensemble, evaluated)
    (gaps := Gaps(ensemble.layout)).note(ensemble)
    if setup.calibration:
        setup.calibration.check(ensemble)
    before = analyses_before(setup.layout.dataset.attrs)
    rng = stream(seed, ASSIMILATE, number, *[before] * bool(before))
    result = step(setup, ensemble, predicted, carry, rng, **options)
    return ensemble, result, outcome_of(setup, result, gaps)


def outcome_of(setup: Setup, result: StepResult, gaps: Gaps) -> Outcome:
    statistics = dict(result.statistics)
    return Outcome(
        report=result.report,
        statistics=statistics,
        fits=result.fits,
        misfit=contradiction(setup, result),
        gaps=gaps,
    )


def ledger_of(setup: Setup, outcomes: Sequence[Outcome]) -> Ledger:
    ledger = Ledger(setup.network)
    for outcome in outcomes:
        ledger.add(outcome.report)
    return ledger


def mistake_in(setup: Setup, ledger: Ledger, arrays: Arrays | None) -> str:
    """A method or a calibration with errors of its own expects more than the spread shows."""
    if has_own_errors(setup) and not (setup.calibration and setup.calibration.applied):
        return ""
    factors = dict(zip(setup.names, setup.inflation.factors, strict=True))
    inflation = np.array([factors.get(name, 1.0) for name in setup.table.names])[
        setup.table.variable
    ]
    window = setup.request.reading.time_window
    return likely_mistake(setup.network, ledger, setup.noise.error, window, arrays, inflation)


def calls_for_calibration(setup: Setup, outcomes: Sequence[Outcome], arrays: Arrays | None) -> bool:
    """Whether the default method should start again under a calibration."""
    if not setup.calibrates_itself:
        return False
    ledger = ledger_of(setup, outcomes)
    error = setup.noise.error
    if np.count_nonzero(ledger.measured) < FEWEST_TO_CALIBRATE:
        return False
    analyses = [(int(np.sum(~outcome.report.outlying)), outcome.statistics) for outcome in outcomes]
    contradicted = sum(outcome.misfit is not None for outcome in outcomes) > len(outcomes) / 4
    return (
        contradicted
        or is_too_narrow(setup.table, ledger, error, analyses)
        or has_a_poor_source(setup.table, ledger, error)
    ) and not mistake_in(setup, ledger, arrays)


def does_harm(
    calibrated: Setup, after: Sequence[Outcome], setup: Setup, before: Sequence[Outcome]
) -> bool:
    """Whether a calibration made the outcomes worse, as a few extreme values can lead it to."""
    return predicts_worse(
        setup.table,
        (ledger_of(calibrated, after), calibrated.noise.error),
        (ledger_of(setup, before), setup.noise.error),
    )


class Run(NamedTuple):
    """All the analyses of a prior in memory."""

    setup: Setup
    gridded: Gridded
    outcomes: list[Outcome]
    carry: Carry


def best_run(setup: Setup, run: Callable[[Setup], Run], recalibrated: Recalibrated) -> Run:
    """The plain run, or one under a calibration if the plain one calls for it."""
    plain = run(setup)
    if (calibrated := recalibrated(setup, plain.outcomes, load(setup.layout), None)) is None:
        return plain
    again = run(calibrated)
    return plain if does_harm(calibrated, again.outcomes, setup, plain.outcomes) else again


def warn_of_calibrations(calibrations: Sequence[Calibration]) -> None:
    """Warn of the calibrations that tasks made, which a lazy result cannot carry."""
    for calibration in calibrations[:1]:
        name, part = next(iter(calibration.variables.items()))
        warn(
            f"The innovations contradict the spread, so the prior was calibrated ({name}: "
            f"{part.describe()}). A result in chunks or regions cannot carry what was learned. To "
            "keep it, use ds.da.calibrate(obs).da.assimilate(obs)."
        )


def gathered(
    setup: Setup, outcomes: Sequence[Outcome], arrays: Arrays | None = None
) -> tuple[Ledger, dict[str, np.ndarray]]:
    """Warn once for all batches, and return their ledger and their statistics."""
    ledger = ledger_of(setup, outcomes)
    warn_of(setup, outcomes, ledger, arrays)
    return ledger, stacked([outcome.statistics for outcome in outcomes], setup.layout.batch_shape)


def warn_of(
    setup: Setup, outcomes: Sequence[Outcome], ledger: Ledger, arrays: Arrays | None
) -> None:
    """Warn of the ``outcomes`` of all batches, or of one whose task would otherwise say nothing."""
    gaps = Gaps(setup.layout)
    every = len(outcomes) == len(setup.layout.batches())
    for outcome in outcomes:
        gaps.include(outcome.gaps)
    gaps.report(every)
    if every:
        ledger.warn_if_none_used("the prior is returned unchanged")
    ledger.warn_if_pooled()
    ledger.warn_if_outliers_cluster()
    warn_of_calibrations([outcome.calibration for outcome in outcomes if outcome.calibration])
    calibrated = any(outcome.calibration for outcome in outcomes)
    if Supply.MODEL_ERROR not in setup.traits.supplies and not (
        setup.calibration or setup.static or calibrated
    ):
        ledger.warn_if_inert(setup.noise.error)
    mistake = max(outcome.mistake for outcome in outcomes)
    mistake = mistake or ("" if calibrated else mistake_in(setup, ledger, arrays))
    misfits = [outcome.misfit for outcome in outcomes if outcome.misfit]
    if misfits or mistake:
        size = (
            f": their mean square is {max(misfits):.3g} times what the ensemble and the "
            "observation errors predict"
            if misfits
            else ""
        )
        warn(
            f"The innovations contradict the spread{size}. "
            + (
                f"{mistake} If that is not it,"
                if mistake
                else "If units, levels and times are right,"
            )
            + " learn inflation, model error and observation error first: "
            "ds.da.calibrate(obs).da.assimilate(obs)."
        )


def assimilate(setup: Setup, seed: int, recalibrated: Recalibrated) -> xr.Dataset:
    run = best_run(setup, partial(_each_batch, seed), recalibrated)
    return completed(run, seed, again=callable(setup.request.operator))


def _each_batch(seed: int, setup: Setup) -> Run:
    layout = setup.layout
    outcomes = []
    require_same_members(layout)
    gridded = Gridded(layout, arrays := load(layout))
    carry = setup.start()
    evaluated = setup.evaluate(layout.dataset)
    for number, batch in enumerate(patiently(layout.batches(), "analysis")):
        ensemble = setup.ensemble(layout, arrays, batch)
        ensemble, result, outcome = analyse(setup, ensemble, evaluated, carry, seed, number)
        gridded.summarise(ensemble, result.increments)
        if not ensemble.maps:
            del ensemble.anomalies  # to make room for the result
        gridded.write(ensemble, result.increments)
        outcomes.append(outcome)
        # Batches are separate, but a posterior goes on, and a fit starts from the last.
        carry = result.carry if setup.has_posterior else Carry(carry.method, result.carry.fits)
    return Run(setup=setup, gridded=gridded, outcomes=outcomes, carry=carry)


def completed(run: Run, seed: int, again: bool) -> xr.Dataset:
    """The result. With ``again``, the operator is run on it."""
    setup, gridded, outcomes, carry = run
    layout = setup.layout
    (ledger, numbers) = gathered(setup, outcomes, load(setup.layout))
    members = with_members(layout.dataset, gridded.members)
    if again:
        ledger.set_analysis(np.arange(len(setup.table)), setup.network.evaluate(members))
    if setup.calibration and np.any(ledger.status == Status.USED):
        members = setup.calibration.after_use().attach_to(members)
    described = gridded.variables(), numbers, layout.batch_dims, setup.request.attributes(seed)
    return finish(setup, ledger, carry, members, *described, [outcome.fits for outcome in outcomes])
