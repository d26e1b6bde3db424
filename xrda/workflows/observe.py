"""The members at the observations, without an update."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrda.grid.attachments import FORMAT
from xrda.grid.layout import Layout
from xrda.observations.ledger import Ledger, Report
from xrda.observations.network import Network
from xrda.observations.noise import Noise
from xrda.observations.observation_operators import operator_of
from xrda.observations.placing.periods import covering
from xrda.observations.screening import screen
from xrda.observations.table import Table
from xrda.pipeline.request import Request
from xrda.pipeline.single import STAND_IN, as_members, interpolated
from xrda.state.ensemble import load
from xrda.state.streamed import ensemble_of
from xrda.state.tasks import Arrays, computed, layout_of, lazy_entry, over_members
from xrda.storage.calibrations import Calibration
from xrda.storage.results import MARK, Variables, without_diagnostics

_KEPT = ("obs_value", "obs_error", "obs_prior", "obs_status")


def _prepared(layout: Layout, table: Table, request: Request) -> tuple[Network, Any, np.ndarray]:
    calibration = Calibration.of(layout.dataset)
    learned = (calibration.lapse_rates, calibration.errors) if calibration else (None, None)
    network = Network(table, layout, operator_of(request.operator), learned[0])
    noise = Noise(
        table, layout, request.obs_error, np.zeros(len(table), bool), learned[1], network.rise
    )
    return *network.assigned(request.reading.time_window), noise.error


def _observed(
    layout: Layout, table: Table, request: Request, prepared: Any, arrays: Arrays
) -> Mapping[str, Any]:
    network, assignment, error = prepared or _prepared(layout, table, request)
    evaluated = None if network.operator.linear else network.evaluate(*computed(layout.dataset))
    ledger, size = Ledger(network), layout.dataset.sizes[layout.member_dim]
    members, known = np.full((len(table), size), np.nan), np.nan_to_num(error)
    for batch in layout.batches():
        rows, ensemble = assignment.rows(batch), ensemble_of(layout, arrays, batch)
        seen = network.predict(
            ensemble, rows, known, None if evaluated is None else evaluated[rows]
        )
        seen, outlying = interpolated(seen, layout, table), np.zeros(len(seen.rows), dtype=bool)
        outlying[seen.error > 0] = screen(
            table, seen.only(seen.error > 0), request.outlier_threshold
        )
        ledger.add(Report.of(seen, outlying, 0 * seen.anomalies))
        mean = seen.mean if seen.offset is None else seen.mean + seen.offset
        members[np.ix_(seen.rows, ensemble.members)] = mean[:, None] + seen.anomalies
    found = {key: one[1] for key, one in ledger.variables(error)[0].items()}
    return found | {"obs_predicted": members.T}


def _roles(table: Table) -> tuple[Variables, Variables]:
    rows = [(s.label, name, role) for s in table.sheets for name, role in s.roles.items()]
    sources, names, roles = np.array(rows, dtype=str).reshape(-1, 3).T
    coords: Variables = {"column": ("column", names, {}), "column_source": ("column", sources, {})}
    return {"column_role": ("column", roles, {"long_name": "what it was taken for"})}, coords


def observe(dataset: xr.Dataset, obs: Any, request: Request) -> xr.Dataset:
    members = without_diagnostics(as_members(dataset))
    layout = layout_of(members, columns=request.serves_columns)
    table, dim = request.table(obs, layout), layout.member_dim
    layout = covering(layout, table)
    prepared = _prepared(layout, table, request)
    variables, coords = Ledger(prepared[0]).variables(prepared[2])
    variables = {key: one for key, one in variables.items() if key.startswith(_KEPT)}
    attrs = variables["obs_value"][2] | {"long_name": "each member at the observation", MARK: 1}
    blank = np.broadcast_to(np.nan, (layout.dataset.sizes[dim], len(table)))
    variables["obs_predicted"] = (dim, "obs"), blank, attrs
    if layout.chunked:
        task = over_members(_observed, layout, table, request, None)
        found = {k: lazy_entry(task, k, one[1].shape, one[1].dtype) for k, one in variables.items()}
    else:
        found = dict(_observed(layout, table, request, prepared, load(layout)))
    variables = {key: (dims, found[key], attrs) for key, (dims, _, attrs) in variables.items()}
    roles, columns = _roles(table)
    labels = {dim: layout.dataset[dim].variable} if dim in layout.dataset.coords else {}
    result = xr.Dataset(variables | roles, coords | columns | labels, {"xrda_format": FORMAT})
    return result.assign(obs_predicted=result["obs_prior_mean"]) if dim == STAND_IN else result
