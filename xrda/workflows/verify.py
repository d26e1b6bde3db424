"""Scores of an ensemble against a gridded truth or observations."""

import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xrda.covariance.graph import groups
from xrda.errors import InputError, require_share, warn
from xrda.labelled.calibrations import Calibration
from xrda.labelled.ensemble import Ensemble, load
from xrda.labelled.layout import Layout
from xrda.labelled.observations.network import Network
from xrda.labelled.observations.noise import Noise
from xrda.labelled.observations.operators import is_interpolation
from xrda.labelled.observations.sources import open_file
from xrda.labelled.observations.table import Reading, Status, coded_missing, read_table
from xrda.labelled.results import without_diagnostics
from xrda.labelled.transforms import Transforms, resolve_transforms
from xrda.labelled.units import conversion, stated
from xrda.methods.scores import Scorecard
from xrda.workflows.analysis import warn_if_none_used
from xrda.workflows.settings import VERIFY, stream

_MEANINGS = {
    "rmse": "root mean square error of the ensemble mean",
    "bias": "ensemble mean minus truth",
    "spread": "root mean ensemble variance",
    "crps": "continuous ranked probability score",
    "coverage": "share of truths inside the central interval",
    "count": "number of values scored",
}


def _on_same_grid(truth: xr.DataArray, layout: Layout, name: str) -> xr.Variable | None:
    """The truth laid out like one member, or None if it lies elsewhere."""
    ensemble = layout.dataset[name]
    dims = [dim for dim in ensemble.dims if dim != layout.member_dim]
    truth = truth.squeeze([dim for dim in truth.dims if dim not in dims and truth.sizes[dim] == 1])
    if dict(truth.sizes) != {dim: ensemble.sizes[dim] for dim in dims}:
        return None
    for dim in (dim for dim in dims if dim in truth.indexes and dim in ensemble.indexes):
        if not truth.indexes[dim].equals(ensemble.indexes[dim]):
            order = np.argsort(truth[dim].values)[np.argsort(np.argsort(ensemble[dim].values))]
            truth = truth.isel({dim: order})
    grid = layout.fields[name].horizontal
    places = {*dims, *(grid.chart.names if grid else ()), *layout.single_values}
    places |= {layout.schedule.name} if layout.schedule else set()
    for key in places & {*truth.coords} & {*ensemble.coords}:
        ours, theirs = ensemble[key].variable, truth[key].variable
        if set(ours.dims) != set(theirs.dims):
            return None
        theirs = theirs.transpose(*ours.dims)
        if ours.dtype.kind == "f" and theirs.dtype.kind in "fiu":
            if not np.allclose(ours, theirs, rtol=2e-7, atol=0, equal_nan=True):
                return None
        elif not ours.equals(theirs):
            return None
    return truth.variable.transpose(*dims)


def _gridded(truth: Any, layout: Layout, reading: Reading) -> dict[str, np.ndarray] | None:
    if isinstance(truth, xr.DataArray):
        lone = len(layout.fields) == 1 and truth.name not in (reading.columns or {})
        truth = truth.to_dataset(name=next(iter(layout.fields)) if lone else truth.name or "value")
    if not isinstance(truth, xr.Dataset) or reading != Reading(reading.columns):
        return None
    if not set(reading.columns or {}) <= set(truth.data_vars):
        return None
    named = {(reading.columns or {}).get(str(key), str(key)): truth[key] for key in truth.data_vars}
    found = {}
    for name in (name for name in layout.fields if name in named):
        if layout.member_dim in named[name].dims and named[name].sizes[layout.member_dim] > 1:
            raise InputError(
                f"The truth has members. Select one: truth.isel({layout.member_dim}=0)."
            )
        if (variable := _on_same_grid(named[name], layout, name)) is None:
            return None
        factor, offset = conversion(
            stated(variable.attrs.get("units")), layout.fields[name].units, "the truth"
        )
        values = variable.values.astype(float)
        found[name] = np.where(coded_missing(values), np.nan, values * factor + offset)
    return found or None


def _against_grid(
    layout: Layout,
    truths: dict[str, np.ndarray],
    cards: dict[str, Scorecard],
    transforms: Transforms,
) -> None:
    arrays = load(layout)
    for batch in layout.batches():
        ensemble = Ensemble(layout, arrays, batch, transforms=transforms)
        for name, values in truths.items():
            cells, truth = layout.cells[name], layout.view(name, values, batch).ravel()
            if name in ensemble.maps:
                truth = ensemble.maps[name].forward(truth[:, None])[:, 0]
            anomalies = np.zeros((len(truth), len(ensemble.members)))
            anomalies[ensemble.active[cells]] = ensemble.anomalies[ensemble.rows(name)]
            known = ensemble.valid[cells] & np.isfinite(truth)
            cards[name].add(anomalies[known], (truth - ensemble.mean[cells])[known])


def _against_observations(
    layout: Layout,
    network: Network,
    obs_error: Any,
    window: Any,
    cards: dict[str, Scorecard],
    transforms: Transforms,
) -> None:
    table, arrays = network.table, load(layout)
    noise = None
    if obs_error is not None:
        calibration = Calibration.of(layout.dataset)
        learned = calibration.errors if calibration else None
        noise = Noise(
            table, layout, None if obs_error is True else obs_error, network.candidates, learned
        )
    predicted, assignment = network.predicted(layout.dataset, len(table)), network.assign(window)
    for number, batch in enumerate(layout.batches()):
        rows = assignment.rows(batch)
        ensemble = Ensemble(layout, arrays, batch, transforms=transforms)
        view = network.view(ensemble, rows, None if predicted is None else predicted[rows])
        network.record(view.rows, np.zeros(len(view.rows), dtype=bool))
        anomalies, departure = view.anomalies, table.numbers("value")[view.rows] - view.mean
        if noise is not None:  # the draws are part of the score's definition, hence a fixed seed
            draws = stream(0, VERIFY, number).standard_normal(anomalies.shape)
            anomalies = anomalies + noise.error[view.rows, None] * draws
        for key, at in groups(table.variable[view.rows]).items():
            members, truth = anomalies[at], departure[at]
            if fitted := ensemble.maps.get(table.names[key]):
                if fitted.groups is not None or not is_interpolation(network.operator):
                    raise InputError(
                        "Observations are scored under a transform only where it acts cell by "
                        "cell, and the operator interpolates. Leave transform out."
                    )
                scores = fitted.forward(np.column_stack([truth, members]) + view.mean[at, None])
                scores -= scores[:, 1:].mean(axis=1, keepdims=True)
                members, truth = scores[:, 1:], scores[:, 0].astype(float)
            cards[table.names[key] or "value"].add(members, truth)
    warn_if_none_used(network.status, "there is nothing to score")


def verify(
    dataset: xr.Dataset,
    truth: Any,
    *,
    obs_error: Any,
    operator: Any,
    level: float,
    reading: Reading,
    transform: Any,
) -> xr.Dataset:
    require_share("level", level)
    layout = Layout(without_diagnostics(dataset))
    transforms = resolve_transforms(transform, layout)
    cards: dict[str, Scorecard] = defaultdict(Scorecard)
    if isinstance(truth, str | os.PathLike) and isinstance(
        opened := open_file(Path(truth).expanduser()), xr.Dataset
    ):
        truth = opened
    attrs: dict[str, Any] = {}
    plain = obs_error is None and isinstance(operator, str) and operator in ("linear", "nearest")
    if plain and (truths := _gridded(truth, layout, reading)):
        _against_grid(layout, truths, cards, transforms)
        if not any(card.count for card in cards.values()):
            warn("The truth and the ensemble have no cell in common, so there is nothing to score.")
    else:
        network = Network(
            read_table(truth, layout, reading, anonymous=not is_interpolation(operator)),
            layout,
            operator,
        )
        _against_observations(layout, network, obs_error, reading.time_window, cards, transforms)
        counts = np.bincount(network.status, minlength=len(Status))
        attrs = {
            f"obs_{status.name.lower()}": int(counts[status]) for status in Status if counts[status]
        }
    size = max((card.size for card in cards.values()), default=0)
    variables: dict[str, Any] = {}
    for name, card in cards.items():
        units = layout.fields[name].units if name in layout.fields.keys() - transforms else None
        for key, value in card.scores(level).items():
            extra = (
                {"level": level}
                if key == "coverage"
                else {"units": units}
                if units and key != "count"
                else {}
            )
            variables[f"{name}_{key}"] = (), value, {"long_name": _MEANINGS[key]} | extra
        meaning = {"long_name": "how often the truth had each rank among the members"}
        variables[f"{name}_rank_histogram"] = "rank", card.histogram(size), meaning
    return xr.Dataset(variables, {"rank": np.arange(size + 1)}, attrs)
