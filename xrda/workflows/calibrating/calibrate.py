"""Learning inflation, model error and observation error from the innovations."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError, require_positive, require_variables, warn
from xrda.geometry.terrain import inferred_ground
from xrda.grid.attachments import CALIBRATION
from xrda.grid.fields import ESTIMATED_GROUND
from xrda.grid.layout import Batch, Layout
from xrda.linalg.parallel import serial_blas
from xrda.methods.base import Context, Feature
from xrda.methods.options import require_prior
from xrda.methods.registry import build
from xrda.observations.ledger import Ledger
from xrda.observations.observation_operators import operator_of
from xrda.observations.table import Status, Table
from xrda.pipeline.judging.verdicts import likely_mistake
from xrda.pipeline.request import Request
from xrda.pipeline.setup import Setup
from xrda.pipeline.single import as_members
from xrda.state.ensemble import load, present_in
from xrda.state.gaps import Gaps
from xrda.state.tasks import layout_of
from xrda.storage.attached_graphs import require_same_members
from xrda.storage.calibrations import Calibration
from xrda.storage.results import without_diagnostics
from xrda.workflows.calibrating.error_kinds import learning_request
from xrda.workflows.calibrating.estimates import Estimates, Wishes, option_of
from xrda.workflows.calibrating.innovations import (
    FEWEST_WITH_HEIGHTS,
    Analysis,
    Collector,
    dates_sampled,
)
from xrda.workflows.dates.calendar import over_dates
from xrda.workflows.regions.plan import goes_by_regions
from xrda.workflows.regions.region_graph import surveyed_part


def _with_ground(layout: Layout, table: Table, request: Request) -> Layout:
    """The layout with a ground inferred from the stations' elevations, if the grid has none."""
    heights = table.numbers("elevation")
    for name, field in layout.fields.items():
        if field.ground or field.has_levels or not field.horizontal or name not in table.names:
            continue
        rows = np.flatnonzero(np.isfinite(heights) & (table.variable == table.names.index(name)))
        if len(rows) < FEWEST_WITH_HEIGHTS or not operator_of(request.operator).pointwise:
            continue
        status = np.zeros(len(table), dtype=np.int8)
        weights = operator_of("linear").place(table, layout, rows, status)
        assert weights is not None
        grid = field.horizontal
        members = layout.dataset.variables[name].values
        members = layout.view(name, members, layout.batches()[0])
        mean = np.where(present_in(members), members, np.nan).mean(axis=-1, dtype=float)
        seen = weights[rows][:, layout.cells[name]] @ mean.ravel()
        usable = (status[rows] == Status.USED) & np.isfinite(seen)
        if len(np.unique(heights[rows := rows[usable]])) < 3:
            continue
        cells = np.nan_to_num(grid.chart.positions(grid.dims))
        flat = cells.reshape(-1, cells.shape[-1])
        stations = layout.sites.seen_by(weights[rows]).horizontal
        mean = mean.reshape(-1, len(flat)).mean(axis=0)
        ground = inferred_ground(stations, heights[rows], seen[usable], flat, mean)
        attrs = {"long_name": "height of the ground, inferred from the stations'", "units": "m"}
        coordinate = grid.dims, ground.reshape(cells.shape[:-1]), attrs
        return Layout(layout.dataset.assign_coords({ESTIMATED_GROUND: coordinate}))
    return layout


def _check_given(choices: Mapping[str, Any], layout: Layout) -> None:
    for key, choice in choices.items():
        if isinstance(choice, Mapping):
            require_variables(key, choice, layout.fields)
        for value in (option_of(choice, name) for name in layout.fields):
            if hasattr(value, "dist"):
                require_prior(key, value)
                if value.support()[0] < 0:
                    raise InputError(
                        f"The prior of {key} must lie on positive values, as a lognorm does."
                    )
            elif (
                value is not None
                and key != "obs_error"
                and not (value == 0 and key in ("model_error", "model_bias"))
            ):
                require_positive(f"{key} (a number, or a scipy.stats prior)", value)


def _analyses_of(whole: Setup) -> tuple[Iterator[Analysis], int]:
    """The analyses to learn from, and their number.

    A state that goes by regions is read only where some of its observations are.
    """
    layout = whole.layout
    batches = dates_sampled(whole)
    require_same_members(layout)

    def surveyed(batch: Batch) -> Analysis:
        part, ensemble, entries, sample = surveyed_part(whole, batch)
        return Analysis(
            setup=part,
            ensemble=ensemble,
            predicted=part.predict(ensemble),
            entries=entries,
            sample=sample,
        )

    if goes_by_regions(layout, whole.table, whole.request):
        return map(surveyed, batches), len(batches)
    arrays = load(layout)
    entries = np.arange(len(whole.table))
    evaluated = None if whole.network.operator.linear else whole.evaluate(layout.dataset.compute())

    def loaded(batch: Batch) -> Analysis:
        return Analysis(
            whole, *whole.sound(whole.ensemble(layout, arrays, batch), evaluated), entries
        )

    return map(loaded, batches), len(batches)


def _name_any_mistake(
    setup: Setup, ledger: Ledger, kinds: Mapping[str, str | None], unasked: bool
) -> None:
    """A calibration would bury it, so none is made ``unasked``."""
    table = setup.table
    layout = setup.layout
    unknown = np.array([kinds.get(name) == "obs_error" for name in table.names], dtype=bool)
    error = np.where(unknown[table.variable], np.nan, setup.noise.error)
    arrays = None if layout.chunked else load(layout)
    mistake = likely_mistake(
        setup.network, ledger, error, setup.request.reading.time_window, arrays
    )
    if mistake and unasked:
        raise InputError(
            "No observation error is given, and none was learned, since the innovations contradict "
            f"the spread. {mistake} If that is not it, pass obs_error=, or use "
            "ds.da.calibrate(obs).da.assimilate(obs)."
        )
    if mistake:
        warn(f"The innovations contradict the spread, and a calibration may hide why. {mistake}")


def learn(
    layout: Layout, table: Table, request: Request, wishes: Wishes
) -> Callable[[xr.Dataset], xr.Dataset]:
    """Learn a calibration, and return the function that attaches it.

    The ``layout`` has no calibration.
    """
    _check_given(wishes.given, layout)
    if wishes.anchor is not None and (
        wishes.anchor not in table.origins[1] or len(table.origins[1]) < 2
    ):
        raise InputError(
            f"anchor= must name one of several sources, and the observations have "
            f"{[label for label in table.origins[1] if label]}. Give a list of tables and the "
            "place of one in it, or a column named 'source' and one of its labels."
        )
    layout = _with_ground(layout, table, request)
    request, kinds = learning_request(layout, table, request)
    setup = Setup(layout, table, request, learning=True)
    analyses, count = _analyses_of(setup)
    collector = Collector(setup, kinds, count)
    ledger = Ledger(setup.network)
    gaps = Gaps(setup.layout)
    with serial_blas():
        for analysis in analyses:
            gaps.note(analysis.ensemble)
            if wishes.before:
                wishes.before.check(analysis.ensemble)
            ledger.add(collector.add(analysis))
        _name_any_mistake(setup, ledger, kinds, wishes.unasked)
        calibration = Estimates(setup, collector, kinds, wishes).calibration()
    if not wishes.unasked:  # or the analysis says the same
        gaps.report()
        ledger.warn_if_pooled()
        ledger.warn_if_none_used("nothing was learned")
    ground = layout.dataset.variables.get(ESTIMATED_GROUND) if collector.innovations else None

    def attach(dataset: xr.Dataset) -> xr.Dataset:
        dataset = dataset if ground is None else dataset.assign_coords({ESTIMATED_GROUND: ground})
        return calibration.attach_to(dataset) if calibration.variables else dataset.copy()

    return attach


def calibrate(
    dataset: xr.Dataset,
    obs: Any,
    request: Request,
    choices: Mapping[str, Any],
    anchor: object = None,
) -> xr.Dataset:
    if Feature.CALIBRATION not in build(request.method, Context()).traits.accepts:
        raise InputError(
            "calibrate needs a method other than AdaptiveEnKF and IEWPF, which have their own "
            "errors."
        )
    members = as_members(without_diagnostics(dataset).drop_vars(CALIBRATION, errors="ignore"))
    if request.times is None:
        table = request.table(obs, layout := Layout(members))
    else:
        split = goes_by_regions(layout_of(members), None, request)
        layout, table = over_dates(members if split else members.compute(), obs, request)
        layout = Layout(layout.dataset) if split else layout
    wishes = Wishes(
        given={**choices, "obs_error": request.obs_error},
        anchor=None if anchor is None else str(anchor),
        before=Calibration.of(dataset),
    )
    return learn(layout, table, request, wishes)(dataset)
