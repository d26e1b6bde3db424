"""One analysis of a Dataset, or one for each of its batches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray
from xrda.errors import warn
from xrda.kalman.problem import Statistics
from xrda.methods.base import Part
from xrda.observations.causes import likelier_cause
from xrda.observations.ledger import Ledger, Report
from xrda.observations.table import Status
from xrda.pipeline.carry import Carry
from xrda.pipeline.diagnostics import contradiction, finish
from xrda.pipeline.fitter import Fits
from xrda.pipeline.seeds import ASSIMILATE, analyses_before, stream
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import StepResult, step
from xrda.state.ensemble import Ensemble, load
from xrda.state.gaps import Gaps
from xrda.storage.attached_graphs import require_same_members
from xrda.storage.results import Gridded, stacked, with_members
from xrda.workflows.progress import patiently


@dataclass(frozen=True)
class Outcome:
    """What is kept of one batch, beside its members."""

    report: Report
    statistics: Statistics
    fits: Fits
    misfit: tuple[float, str] | None  # if it contradicts the spread, with a likelier cause
    gaps: Gaps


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
    size = contradiction(setup, result)
    misfit = (size, likelier_cause(setup.table, result.used) if size > 1 else "") if size else None
    statistics = dict(result.statistics)
    return Outcome(result.report, statistics, result.fits, misfit, gaps)


def gathered(setup: Setup, outcomes: Sequence[Outcome]) -> tuple[Ledger, dict[str, np.ndarray]]:
    """Warn once for all batches, and return their ledger and their statistics."""
    gaps, ledger = Gaps(setup.layout), Ledger(setup.network)
    for outcome in outcomes:
        gaps.include(outcome.gaps)
        ledger.add(outcome.report)
    gaps.report()
    ledger.warn_if_none_used("the prior is returned unchanged")
    ledger.warn_if_pooled()
    if Part.MODEL_ERROR not in setup.traits.supplies and not setup.calibration:
        ledger.warn_if_inert(setup.noise.error)
    if misfits := [outcome.misfit for outcome in outcomes if outcome.misfit]:
        size, cause = max(misfits)
        warn(
            f"The innovations contradict the spread: their mean square is {size:.3g} times what "
            "the ensemble and the observation errors predict. "
            + (f"{cause} If that is not it," if cause else "If units, levels and times are right,")
            + " learn inflation, model error and observation error first: "
            "ds.da.calibrate(obs).da.assimilate(obs)."
        )
    return ledger, stacked([outcome.statistics for outcome in outcomes], setup.layout.batch_shape)


def assimilate(setup: Setup, seed: int) -> xr.Dataset:
    layout, outcomes = setup.layout, []
    require_same_members(layout)
    gridded, carry = Gridded(layout, arrays := load(layout)), setup.start()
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
    return completed(setup, seed, gridded, outcomes, carry, callable(setup.request.operator))


def completed(
    setup: Setup, seed: int, gridded: Gridded, outcomes: list[Outcome], carry: Carry, again: bool
) -> xr.Dataset:
    """The result. With ``again``, the operator is run on it."""
    layout, (ledger, numbers) = setup.layout, gathered(setup, outcomes)
    members = with_members(layout.dataset, gridded.members)
    if again:
        ledger.set_analysis(np.arange(len(setup.table)), setup.network.evaluate(members))
    if setup.calibration and np.any(ledger.status == Status.USED):
        members = setup.calibration.after_use().attach_to(members)
    described = gridded.variables(), numbers, layout.batch_dims, setup.request.attributes(seed)
    return finish(setup, ledger, carry, members, *described, [one.fits for one in outcomes])
