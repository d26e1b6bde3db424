"""The calibration that the default method makes of its own accord."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from xrda.arrays import IntArray
from xrda.errors import InputError
from xrda.grid.layout import Batch, Layout
from xrda.observations.table import Table
from xrda.pipeline.judging.verdicts import FEWEST_TO_CALIBRATE
from xrda.pipeline.request import Request
from xrda.pipeline.setup import Setup, calibrates_itself
from xrda.workflows.assimilate import Outcome, calls_for_calibration
from xrda.workflows.calibrating.calibrate import learn
from xrda.workflows.calibrating.error_kinds import lacking_errors
from xrda.workflows.calibrating.estimates import Wishes
from xrda.workflows.regions.plan import goes_by_regions


def _wishes(request: Request) -> Wishes:
    return Wishes(given={"obs_error": request.obs_error}, unasked=True)


def with_learned_errors(layout: Layout, table: Table, request: Request) -> Layout:
    """The layout, calibrated if some errors are not stated and there is enough to learn them."""
    if not (
        calibrates_itself(layout, request) and (names := lacking_errors(layout, table, request))
    ):
        return layout
    counts = table.entries["variable"][np.isfinite(table.values)].value_counts()
    if any(counts.get(name, 0) < FEWEST_TO_CALIBRATE for name in names):
        return layout
    loaded = (
        layout if goes_by_regions(layout, table, request) else layout.of(layout.dataset.compute())
    )
    return layout.of(learn(loaded, table, request, _wishes(request))(layout.dataset))


def _one_batch(
    setup: Setup, batch: Batch, arrays: Mapping[str, np.ndarray]
) -> tuple[Layout, Table]:
    """The members of a ``batch`` in memory, and the table with all other entries ruled out."""
    layout = setup.layout
    table = setup.table
    dataset = layout.dataset.isel({dim: [index] for dim, index in batch.items()})
    members = {name: dataset.variables[name].copy(data=arrays[name]) for name in layout.fields}
    ruled_out = np.ones(len(table))
    rows: IntArray = setup.assignment.rows(batch)
    ruled_out[rows] = table.numbers("flagged")[rows]
    return layout.of(dataset.assign(members)), replace(
        table, entries=table.entries.assign(flagged=ruled_out)
    )


def recalibrated(
    setup: Setup,
    outcomes: Sequence[Outcome],
    arrays: Mapping[str, np.ndarray],
    batch: Batch | None = None,
) -> Setup | None:
    """The setup under a calibration, if the ``outcomes`` call for one and show no mistake.

    With a ``batch``, the outcomes and the arrays are of that one alone.
    """
    if not calls_for_calibration(setup, outcomes, arrays):
        return None
    layout, table = (
        (setup.layout, setup.table) if batch is None else _one_batch(setup, batch, arrays)
    )
    try:
        attach = learn(layout, table, setup.request, _wishes(setup.request))
    except InputError:  # the analysis then warns, and `calibrate` says what stands in the way
        return None
    calibrated = Setup(setup.layout.of(attach(setup.layout.dataset)), setup.table, setup.request)
    return calibrated if calibrated.calibration else None
