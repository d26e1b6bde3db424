"""The analysis as a Dataset: updated members and their diagnostics."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray, IntArray
from xrda.errors import InputError
from xrda.labelled.attachments import FORMAT, require_readable
from xrda.labelled.ensemble import Ensemble
from xrda.labelled.layout import Layout
from xrda.labelled.observations.network import Network
from xrda.labelled.observations.table import Status

MARK = "xrda_diagnostic"
_ON_GRID = {
    "increment": "analysis mean minus prior mean",
    "prior_spread": "prior standard deviation",
    "spread": "analysis standard deviation",
}
_ALONG_OBS = {
    "value": "observed value, in the units of its variable",
    "error": "standard deviation of the observation error",
    "prior_mean": "prior mean at the observation",
    "prior_spread": "prior standard deviation at the observation",
    "analysis_mean": "analysis mean at the observation",
    "analysis_spread": "analysis standard deviation at the observation",
}
STATISTICS = {
    "innovation_chi2": "squared normalised innovation per observation; about 1 if consistent",
    "solver_iterations": "iterations of the solver; 0 for a direct solve",
    "enif_shrinkage": "share of the parametric target in the sparse factor",
    "enif_factors": "number of sparse factors averaged",
    "enif_neighbors": "parents of each cell in its own field",
    "enif_widening": "relative widening of the spread where the update removed all variance",
    "letkf_localization": "distance at which an observation's weight reaches zero",
    "letkf_vertical_localization": "vertical distance at which that weight reaches zero",
}
_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_ROUNDING = ("least_significant_digit", "significant_digits", "quantize_mode")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")


def without_diagnostics(dataset: xr.Dataset) -> xr.Dataset:
    """A result as a plain prior. Diagnostics that lost their mark are known by name."""
    require_readable(dataset.attrs.get("xrda_format", FORMAT), "This result")
    names = [name for name, variable in dataset.variables.items() if MARK in variable.attrs]
    if "obs_status" in dataset.variables:
        names += [name for name, variable in dataset.variables.items() if "obs" in variable.dims]
        names += [f"{name}_{kind}" for name in dataset.data_vars for kind in _ON_GRID]
        names += STATISTICS
    return dataset.drop_vars(names, errors="ignore") if names else dataset


def with_values(variable: xr.Variable, values: Any, dims: Any = None) -> xr.Variable:
    """New values under the old metadata, less any packing that they might not fit."""
    attrs, encoding = dict(variable.attrs), dict(variable.encoding)
    packed = np.dtype(encoding.get("dtype", float)).kind != "f" or "scale_factor" in encoding
    for key in (*_ROUNDING, *(_PACKING if packed else ())):
        encoding.pop(key, None)
    for key in _RANGES if packed else ():  # they are in packed units
        attrs.pop(key, None)
    if dims is not None:
        encoding = {key: encoding[key] for key in ("grid_mapping",) if key in encoding}
    encoding.pop("coordinates", None)  # so that newly attached ones are listed too
    return xr.Variable(dims or variable.dims, values, attrs, encoding)


def spread_of(anomalies: FloatArray) -> FloatArray:
    return np.sqrt(np.einsum("ij,ij->i", anomalies, anomalies) / max(anomalies.shape[1] - 1, 1))


class Result:
    """Collects the analyses of all batches."""

    def __init__(self, layout: Layout, arrays: Mapping[str, np.ndarray], network: Network) -> None:
        self._layout, self._network = layout, network
        self._arrays = arrays
        self._grids: dict[tuple[str, str], np.ndarray] = {}
        for name, values in arrays.items():
            shape = [n for dim, n in layout.dataset[name].sizes.items() if dim != layout.member_dim]
            self._grids |= {(name, kind): np.full(shape, np.nan, values.dtype) for kind in _ON_GRID}
        self._at_obs = np.zeros((5, len(network.table)))  # a count, then four sums
        self._statistics: dict[str, FloatArray] = {}
        taken = {*(f"{name}_{kind}" for name, kind in self._grids), *STATISTICS, "obs"}
        taken |= {f"obs_{key}" for key in (*_ALONG_OBS, *self._positions(), "status")}
        if clash := sorted(taken & {*layout.dataset.variables, *layout.dataset.dims}):
            raise InputError(
                f"The prior already has {clash}, which the result needs for its diagnostics. "
                f"Rename first: ds.rename({{{clash[0]!r}: ...}})."
            )

    @cached_property
    def members(self) -> dict[str, np.ndarray]:
        """Copied only once the first update has freed its working memory."""
        return {name: values.copy() for name, values in self._arrays.items()}

    def add_members(
        self, ensemble: Ensemble, increments: FloatArray | None, statistics: Mapping[str, float]
    ) -> None:
        layout, batch = self._layout, ensemble.batch
        for name, cells in layout.cells.items():
            rows, active = ensemble.rows(name), ensemble.active[cells]
            before = spread_of(ensemble.anomalies[rows])
            shift, after = 0 * before, before
            if increments is not None:
                change = increments[rows]
                shift, after = change.mean(axis=1), np.empty_like(before)
                for at in (slice(start, start + 8192) for start in range(0, len(shift), 8192)):
                    after[at] = spread_of(
                        ensemble.anomalies[rows][at] + change[at] - shift[at, None]
                    )
                target = layout.view(name, self.members[name], batch)
                if change.size < target.size:
                    change = np.zeros((len(active), target.shape[-1]))
                    change[np.ix_(active, ensemble.members)] = increments[rows]
                np.add(target, change.reshape(target.shape), out=target, casting="same_kind")
            for kind, values in zip(_ON_GRID, (shift, before, after), strict=True):
                full = np.where(ensemble.valid[cells], 0.0, np.nan)
                full[active] = values
                target = layout.view(name, self._grids[name, kind], batch)
                target[...] = full.reshape(target.shape)
        for key, value in (
            {"innovation_chi2": np.nan, "solver_iterations": 0} | dict(statistics)
        ).items():
            values = self._statistics.setdefault(key, np.full(layout.batch_shape, np.nan))
            values[tuple(batch.values())] = value

    def add_observations(
        self, rows: IntArray, mean: FloatArray, anomalies: FloatArray, increments: FloatArray
    ) -> None:
        shift = increments.sum(axis=1) / max(increments.shape[1], 1)
        after = spread_of(anomalies + increments - shift[:, None])
        self._at_obs[:, rows] += [
            np.ones(len(rows)),
            mean,
            spread_of(anomalies),
            mean + shift,
            after,
        ]

    def set_predicted_analysis(self, predicted: FloatArray) -> None:
        """Replace the linear estimate at the observations by a second run of the operator."""
        known = np.ma.masked_invalid(predicted)
        found = [known.mean(axis=1).filled(np.nan), known.std(axis=1, ddof=1).filled(np.nan)]
        self._at_obs[3:] = self._at_obs[0] * np.array(found)

    def _positions(self) -> dict[str, np.ndarray]:
        entries, clock = self._network.table.entries, self._layout.clock
        found = {
            "variable": entries["variable"].to_numpy(dtype=object),
            "row": entries["row"].to_numpy(),
        }
        if entries["source"].any():
            found["source"] = entries["source"].to_numpy()
        for key in entries:
            if key.startswith("at:") or key == "id":
                numeric = entries[key].dtype.kind == "f"
                values = (
                    entries[key].to_numpy()
                    if numeric
                    else entries[key].fillna("").to_numpy(dtype=object)
                )
                found[key.removeprefix("at:")] = values
        if clock and "time" in entries:
            found["time"] = clock.labels(entries["time"].to_numpy())
        return found

    def _along_obs(self, error: FloatArray) -> tuple[dict[str, Any], dict[str, Any]]:
        count, sums = self._at_obs[0], self._at_obs[1:]
        table, fields = self._network.table, self._layout.fields
        columns = [table.numbers("value"), error, *(sums / np.where(count > 0, count, np.nan))]
        units = {
            fields[name].units if name in fields else None
            for name in table.entries["variable"].unique()
        }
        shared = {"units": units.pop()} if len(units) == 1 and None not in units else {}
        variables = {
            f"obs_{key}": ("obs", values.copy(), {"long_name": text, MARK: 1} | shared)
            for (key, text), values in zip(_ALONG_OBS.items(), columns, strict=True)
        }
        variables["obs_status"] = ("obs", self._network.status.astype(np.int8), {
            "long_name": "what became of the observation",
            "flag_values": np.array(list(Status), dtype=np.int8),
            "flag_meanings": " ".join(status.name.lower() for status in Status),
            MARK: 1,
        })  # fmt: skip
        coords = {
            f"obs_{key}": (
                "obs",
                values if len(values) else values.astype(float),
                {"long_name": f"{key} of the observation", MARK: 1},
            )
            for key, values in self._positions().items()
        }
        return variables, coords

    def members_dataset(self) -> xr.Dataset:
        prior = self._layout.dataset
        return prior.assign(
            {k: with_values(prior.variables[k], v) for k, v in self.members.items()}
        )

    def dataset(self, error: FloatArray, attrs: Mapping[str, Any]) -> xr.Dataset:
        layout = self._layout
        variables, coords = self._along_obs(error)
        for (name, kind), values in self._grids.items():
            source = layout.dataset.variables[name]
            kept = {
                key: source.attrs[key] for key in ("units", "grid_mapping") if key in source.attrs
            }
            dims = [dim for dim in source.dims if dim != layout.member_dim]
            described = {"long_name": f"{_ON_GRID[kind]} of {name}", MARK: 1} | kept
            variables[f"{name}_{kind}"] = dims, values, described
        for key, values in self._statistics.items():
            values = values.astype(np.int32) if key == "solver_iterations" else values
            variables[key] = layout.batch_dims, values, {"long_name": STATISTICS[key], MARK: 1}
        result = self.members_dataset().assign(variables).assign_coords(coords)
        return result.assign_attrs(attrs, xrda_format=FORMAT)
