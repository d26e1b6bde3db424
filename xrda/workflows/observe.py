"""The members at the observations, without an update."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray, IntArray
from xrda.errors import warn
from xrda.grid.attachments import FORMAT
from xrda.grid.layout import Layout
from xrda.grid.outline import Outline
from xrda.observations.ledger import Ledger, Report
from xrda.observations.network import Network
from xrda.observations.noise import Noise
from xrda.observations.observation_operators import operator_of
from xrda.observations.placing.periods import covering
from xrda.observations.predicted import Predicted
from xrda.observations.screening import screen
from xrda.observations.table import Table
from xrda.pipeline.judging.verdicts import likely_mistake
from xrda.pipeline.request import Request
from xrda.pipeline.single import STAND_IN, as_members, interpolated
from xrda.state.ensemble import Ensemble, load
from xrda.state.streamed import ensemble_of
from xrda.state.tasks import Arrays, computed, layout_of, lazy_entry, over_members
from xrda.storage.calibrations import Calibration
from xrda.storage.results import MARK, Variables, without_diagnostics
from xrda.workflows.regions.picks import Held, gather
from xrda.workflows.regions.plan import RegionPlan, goes_by_regions
from xrda.workflows.regions.region_graph import views
from xrda.workflows.regions.stages import GraphStage
from xrda.workflows.regions.survey import Survey

_KEPT = ("obs_value", "obs_error", "obs_prior", "obs_status")


def _prepared(layout: Layout, table: Table, request: Request) -> tuple[Network, Any, np.ndarray]:
    calibration = Calibration.of(layout.dataset)
    network = Network(table, layout, operator_of(request.operator), calibration)
    needed = np.zeros(len(table), bool)
    noise = Noise(table, layout, request.obs_error, needed, calibration, network.rise)
    return *network.assigned(request.reading.time_window), noise.error


def _seen(
    network: Network, ensemble: Ensemble, seen: Predicted, threshold: float | None
) -> tuple[Report, FloatArray]:
    """The report, with the (entry, member) values, which are NaN for members not in use."""
    outlying = np.zeros(len(seen.rows), dtype=bool)
    known = seen.error > 0
    outlying[known] = screen(network.table, seen.only(known), threshold, network.neighbours)
    mean = seen.mean if seen.offset is None else seen.mean + seen.offset
    members = np.full((len(seen.rows), len(ensemble.failed)), np.nan)
    members[:, ensemble.members] = mean[:, None] + seen.anomalies
    return Report.of(seen, outlying, 0 * seen.anomalies), members


def _collected(
    network: Network,
    error: FloatArray,
    window: object,
    arrays: Arrays | None,
    *parts: tuple[Report, FloatArray],
) -> Mapping[str, Any]:
    ledger = Ledger(network)
    layout = network.layout
    members = np.full((len(error), layout.dataset.sizes[layout.member_dim]), np.nan)
    for report, values in parts:
        ledger.add(report)
        members[report.rows] = values
    # A calibration expects more than the spread shows, and has named any mistake.
    if not Calibration.of(layout.dataset) and (
        mistake := likely_mistake(network, ledger, error, window, arrays)
    ):
        warn(f"The innovations contradict the spread. {mistake}")
    columns = {key: variable[1] for key, variable in ledger.variables(error)[0].items()}
    return columns | {"obs_predicted": members.T}


def _observed(
    layout: Layout, table: Table, request: Request, prepared: Any, arrays: Arrays
) -> Mapping[str, Any]:
    network, assignment, error = prepared or _prepared(layout, table, request)
    evaluated = None if network.operator.linear else network.evaluate(*computed(layout.dataset))
    parts = []
    for batch in layout.batches():
        rows = assignment.rows(batch)
        ensemble = ensemble_of(layout, arrays, batch)
        of_rows = None if evaluated is None else evaluated[rows]
        seen = interpolated(
            network.predict(ensemble, rows, np.nan_to_num(error), of_rows), layout, table
        )
        parts.append(_seen(network, ensemble, seen, request.outlier_threshold))
    in_memory = all(isinstance(array, np.ndarray) for array in arrays.values())
    return _collected(
        network, error, request.reading.time_window, arrays if in_memory else None, *parts
    )


def _in_region(
    survey: Survey, part: Network, rows: IntArray, error: FloatArray, threshold: Any, held: Held
) -> tuple[Report, FloatArray]:
    ensemble = survey.ensemble(held)
    network = part.on(ensemble.layout, held.numbers)
    seen = network.predict(ensemble, np.arange(len(rows)), np.nan_to_num(error), None)
    report, members = _seen(network, ensemble, seen, threshold)
    dropped = tuple((reason, rows[entries]) for reason, entries in report.dropped)
    return report._replace(rows=rows[report.rows], dropped=dropped), members


def _by_regions(request: Request, network: Network, assignment: Any, error: FloatArray) -> Any:
    layout = network.layout
    table = network.table
    stage = GraphStage()
    parts = list[Any]()
    for batch in layout.batches():
        offered = assignment.rows(batch)
        arrays = views(layout, batch)
        plan = RegionPlan(network.moved(layout.at(batch), offered), offered)
        sample = gather(stage, arrays, plan.coarse())
        survey = stage.task(Survey.of, Outline(plan.network.layout), sample)
        parts.append((Report.joined([], plan.placed(network)), np.nan))
        for rows in filter(len, map(plan.own, range(len(plan.regions)))):
            arguments = plan.network.part(rows, table.part(rows)), rows, error[rows]
            held = gather(stage, arrays, plan.read_by(rows))
            parts.append(
                stage.task(_in_region, survey, *arguments, request.outlier_threshold, held)
            )
    every = np.arange(len(table))
    whole = network.part(every, table.part(every), placed=False).on(Outline(layout))
    return stage.delayed(stage.task(_collected, whole, error, None, None, *parts))


def _roles(table: Table) -> tuple[Variables, Variables]:
    rows = [(s.label, name, role) for s in table.sheets for name, role in s.roles.items()]
    sources, names, roles = np.array(rows, dtype=str).reshape(-1, 3).T
    coords: Variables = {"column": ("column", names, {}), "column_source": ("column", sources, {})}
    return {"column_role": ("column", roles, {"long_name": "what it was taken for"})}, coords


def observe(dataset: xr.Dataset, obs: Any, request: Request) -> xr.Dataset:
    members = without_diagnostics(as_members(dataset))
    layout = layout_of(members, columns=request.serves_columns)
    request = request.detached() if layout.chunked else request
    table = request.table(obs, layout)
    dim = layout.member_dim
    split = layout.chunked and goes_by_regions(layout, table, request)
    layout = covering(Layout(layout.dataset) if split else layout, table)
    prepared = _prepared(layout, table, request)
    variables, coords = Ledger(prepared[0]).variables(prepared[2])
    variables = {key: variable for key, variable in variables.items() if key.startswith(_KEPT)}
    attrs = variables["obs_value"][2] | {"long_name": "each member at the observation", MARK: 1}
    blank = np.broadcast_to(np.nan, (layout.dataset.sizes[dim], len(table)))
    variables["obs_predicted"] = (dim, "obs"), blank, attrs
    if layout.chunked:
        task = (
            _by_regions(request, *prepared)
            if split
            else over_members(_observed, layout, table, request, None)
        )
        contents = {
            k: lazy_entry(task, k, variable[1].shape, variable[1].dtype)
            for k, variable in variables.items()
        }
    else:
        contents = dict(_observed(layout, table, request, prepared, load(layout)))
    variables = {key: (dims, contents[key], attrs) for key, (dims, _, attrs) in variables.items()}
    roles, columns = _roles(table)
    labels = {dim: layout.dataset[dim].variable} if dim in layout.dataset.coords else {}
    result = xr.Dataset(variables | roles, coords | columns | labels, {"xrda_format": FORMAT})
    return result.assign(obs_predicted=result["obs_prior_mean"]) if dim == STAND_IN else result
