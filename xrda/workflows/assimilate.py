"""One analysis of a Dataset, or one for each of its batches."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray
from xrda.errors import warn
from xrda.kalman.problem import Statistics
from xrda.observations.ledger import Ledger, Report
from xrda.observations.table import Status
from xrda.pipeline.carry import Carry
from xrda.pipeline.diagnostics import contradiction, finish
from xrda.pipeline.fitter import Fits
from xrda.pipeline.seeds import ASSIMILATE, stream
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import StepResult, step
from xrda.state.ensemble import Ensemble, load
from xrda.state.gaps import Gaps
from xrda.storage.attached_graphs import require_same_members
from xrda.storage.results import Gridded, stacked, with_members


@dataclass(frozen=True)
class Outcome:
    """What is kept of one batch, beside its members."""

    report: Report
    statistics: Statistics
    fits: Fits
    misfit: float | None
    gaps: Gaps


def analyse(
    setup: Setup,
    ensemble: Ensemble,
    evaluated: FloatArray | None,
    carry: Carry,
    seed: int,
    number: int,
) -> tuple[StepResult, Outcome]:
    """The update of the batch with this ``number``."""
    (gaps := Gaps(ensemble.layout)).note(ensemble)
    if setup.calibration:
        setup.calibration.check(ensemble)
    rng = stream(seed, ASSIMILATE, number)
    result = step(setup, ensemble, setup.predict(ensemble, evaluated), carry, rng)
    misfit = contradiction(setup, result)
    return result, Outcome(result.report, dict(result.statistics), result.fits, misfit, gaps)


def gathered(setup: Setup, outcomes: Sequence[Outcome]) -> tuple[Ledger, dict[str, np.ndarray]]:
    """Warn once for all batches, and return their ledger and their statistics."""
    gaps, ledger = Gaps(setup.layout), Ledger(setup.network)
    for outcome in outcomes:
        gaps.include(outcome.gaps)
        ledger.add(outcome.report)
    gaps.report()
    ledger.warn_if_none_used("the prior is returned unchanged")
    if misfits := [outcome.misfit for outcome in outcomes if outcome.misfit]:
        warn(
            f"The innovations contradict the spread: their mean square is {max(misfits):.3g} times "
            "what the ensemble and the observation errors predict. Learn inflation, model error "
            "and observation error first: ds.da.calibrate(obs).da.assimilate(obs)."
        )
    return ledger, stacked([outcome.statistics for outcome in outcomes], setup.layout.batch_shape)


def assimilate(setup: Setup, seed: int) -> xr.Dataset:
    layout, network, outcomes = setup.layout, setup.network, []
    require_same_members(layout)
    gridded, carry = Gridded(layout, arrays := load(layout)), setup.start()
    evaluated = network.evaluate(layout.dataset)
    for number, batch in enumerate(layout.batches()):
        ensemble = setup.ensemble(layout, arrays, batch)
        result, outcome = analyse(setup, ensemble, evaluated, carry, seed, number)
        gridded.summarise(ensemble, result.increments)
        if not ensemble.maps:
            del ensemble.anomalies  # to make room for the result
        gridded.write(ensemble, result.increments)
        outcomes.append(outcome)
        # Batches are separate, but a posterior goes on, and a fit starts from the last.
        carry = result.carry if setup.has_posterior else Carry(carry.method, result.carry.fits)
    ledger, numbers = gathered(setup, outcomes)
    members = with_members(layout.dataset, gridded.members)
    if callable(setup.request.operator):
        ledger.set_analysis(np.arange(len(setup.table)), network.evaluate(members))
    if setup.calibration and np.any(ledger.status == Status.USED):
        members = setup.calibration.after_use().attach_to(members)
    described = gridded.variables(), numbers, layout.batch_dims, setup.request.attributes(seed)
    return finish(setup, ledger, carry, members, *described, [one.fits for one in outcomes])
