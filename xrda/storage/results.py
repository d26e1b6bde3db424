"""The analysis as a Dataset: updated members and their diagnostics."""

import re
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray, row_spread
from xrda.errors import InputError
from xrda.grid.attachments import FORMAT, marked, require_readable
from xrda.grid.encodings import PACKING, RANGES, is_packed
from xrda.grid.layout import Batch, Layout
from xrda.kalman.problem import INNOVATION_STATISTICS, Statistics
from xrda.linalg.parallel import over_slices
from xrda.state.ensemble import Ensemble, present_in
from xrda.storage.format1 import STATISTIC_NAMES

Variables = dict[str, tuple[str | tuple[str, ...], Any, dict[str, object]]]  # dims, data, attrs

MARK = "xrda_diagnostic"
ON_GRID = {
    "increment": "analysis mean minus prior mean",
    "prior_spread": "prior standard deviation",
    "spread": "analysis standard deviation",
}
_SHARED = {
    "adaptive_inflation": "factor on the analysis variance at observed cells",
    "solver_iterations": "iterations of the solver; 0 for a direct solve",
}
_ENDINGS = {
    "_desroziers_prior_variance": "prior variance at the observations, by Desroziers's estimate",
    "_desroziers_obs_variance": "observation error variance, by Desroziers's estimate",
    "_left_out_rmse": "RMS difference of each observation from the analysis made without it",
    "_out_of_bounds": "share of the updated values that lay out of bounds, before any clipping",
    "_bounding": "how bounds were kept: 0 by clipping, 1 log, 2 logit, 3 anamorphosis",
    "_downweighted": "share of the observations whose weight heavy tails cut by half or more",
    "_drift": "mean correction of the forecast, learned from earlier analyses",
    "_mean": "posterior mean",
    "_sd": "posterior standard deviation",
    "_lower": "2.5% posterior quantile",
    "_upper": "97.5% posterior quantile",
}
_BY_VARIABLE = (
    r"_desroziers_|_(left_out_rmse|out_of_bounds|bounding|downweighted|enif_(sparse|pooled|local))$"
)
_ROUNDING = ("least_significant_digit", "significant_digits", "quantize_mode")


def without_diagnostics(dataset: xr.Dataset) -> xr.Dataset:
    """A result as a plain prior. Diagnostics that lost their mark are known by name."""
    require_readable(dataset.attrs.get("xrda_format", FORMAT), "This result")
    names = marked(dataset, MARK)
    if "obs_status" in dataset.variables:
        names += [name for name, variable in dataset.variables.items() if "obs" in variable.dims]
        names += [f"{name}_{kind}" for name in dataset.data_vars for kind in ON_GRID]
        names += [name for name in dataset.data_vars if re.search(_BY_VARIABLE, str(name))]
        names += STATISTIC_NAMES
    return dataset.drop_vars(names, errors="ignore") if names else dataset


def with_values(variable: xr.Variable, values: Any, dims: Any = None) -> xr.Variable:
    """New values under the old metadata, less any packing or range that they might not fit."""
    attrs = dict(variable.attrs)
    encoding = dict(variable.encoding)
    for key in (*_ROUNDING, *(PACKING if is_packed(encoding) else ())):
        encoding.pop(key, None)
    for key in (*RANGES, "actual_range"):
        attrs.pop(key, None)
    if dims is not None:
        encoding = {key: encoding[key] for key in ("grid_mapping",) if key in encoding}
    encoding.pop("coordinates", None)  # so that newly attached ones are listed too
    return xr.Variable(dims or variable.dims, values, attrs, encoding)


def summary(anomalies: FloatArray, increments: FloatArray | None) -> FloatArray:
    """The diagnostics on the grid, as rows."""
    summaries = np.zeros((len(ON_GRID), len(anomalies)))

    def summarise(chunk: slice) -> None:
        summaries[1:, chunk] = row_spread(anomalies[chunk])
        if increments is not None:
            after = anomalies[chunk] + increments[chunk]
            summaries[0, chunk] = (
                np.einsum("ij->i", increments[chunk], dtype=float) / increments.shape[1]
            )
            after -= summaries[0, chunk, None]
            summaries[2, chunk] = row_spread(after)

    over_slices(summarise, len(anomalies), 100_000 // max(anomalies.shape[1], 1))
    return summaries


def with_members(prior: xr.Dataset, members: Mapping[str, Any]) -> xr.Dataset:
    return prior.assign(
        {name: with_values(prior.variables[name], values) for name, values in members.items()}
    )


def on_grid(
    layout: Layout, name: str, kind: str, values: Any, leading: tuple[str, ...] = ()
) -> Any:
    """A diagnostic shaped like one member of a variable."""
    source = layout.dataset.variables[name]
    kept = {key: source.attrs[key] for key in ("units", "grid_mapping") if key in source.attrs}
    dims = [*leading, *(dim for dim in source.dims if dim != layout.member_dim)]
    meaning = ON_GRID.get(kind, f"analysis {kind}")
    return dims, values, {"long_name": f"{meaning} of {name}", MARK: 1} | kept


def changes(
    layout: Layout, before: Mapping[str, np.ndarray], after: Mapping[str, np.ndarray]
) -> Variables:
    """The diagnostics on the grid, from the members themselves."""
    variables = {}
    for name, dims in layout.dims.items():
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # masked cells
            old, new = (
                xr.Variable(
                    dims, np.where(present_in(arrays[name]), arrays[name].astype(float), np.nan)
                )
                for arrays in (before, after)
            )
            shift = new.mean(layout.member_dim) - old.mean(layout.member_dim)
            summaries = shift, *(members.std(layout.member_dim, ddof=1) for members in (old, new))
        for kind, summary in zip(ON_GRID, summaries, strict=True):
            values = summary.values.astype(before[name].dtype)
            variables[f"{name}_{kind}"] = on_grid(layout, name, kind, values)
    return variables


class Gridded:
    """Collects the members and the diagnostics on the grid, batch by batch."""

    def __init__(self, layout: Layout, arrays: Mapping[str, np.ndarray]) -> None:
        self._layout = layout
        self._arrays = arrays
        self._grids: dict[tuple[str, str], np.ndarray] = {}
        for name, values in arrays.items():
            shape = np.delete(values.shape, layout.dims[name].index(layout.member_dim))
            self._grids |= {(name, kind): np.empty(shape, values.dtype) for kind in ON_GRID}

    @cached_property
    def members(self) -> dict[str, np.ndarray]:
        """Made only once the first update has freed its working memory."""
        return {name: np.empty(array.shape, array.dtype) for name, array in self._arrays.items()}

    def add_shifted(self, ensemble: Ensemble, like: Batch, shift: FloatArray) -> None:
        """Store a batch's result as the analysis of the batch ``like``, with the active cells moved
        by ``shift``.
        """
        layout = self._layout
        whole = np.zeros(self._layout.size)
        whole[ensemble.active] = shift
        in_use = np.isin(np.arange(len(ensemble.failed)), ensemble.members)
        for name, cells in layout.cells.items():
            of_variable = whole[cells].reshape(layout.fields[name].shape)
            for kind in ON_GRID:
                old, new = (
                    layout.view(name, self._grids[name, kind], k) for k in (like, ensemble.batch)
                )
                new[...] = old + of_variable if kind == "increment" else old
            old, new = (layout.view(name, self.members[name], k) for k in (like, ensemble.batch))
            step = of_variable[..., None] if in_use.all() else of_variable[..., None] * in_use
            np.add(old, step, out=new, casting="same_kind")

    def add(self, ensemble: Ensemble, increments: FloatArray | None) -> None:
        self.summarise(ensemble, increments)
        self.write(ensemble, increments)

    def write(self, ensemble: Ensemble, increments: FloatArray | None) -> None:
        if increments is None:
            ensemble.copy_to(self.members)
            ensemble.clip(self.members)
        else:
            ensemble.updated(increments, self.members)

    def summarise(self, ensemble: Ensemble, increments: FloatArray | None) -> None:
        plain = ensemble.physical
        if ensemble.maps and increments is not None:
            plain = Ensemble(
                self._layout, self._arrays, ensemble.batch, True, failed=ensemble.failed
            )
            increments = ensemble.restored(increments)[plain.active] - plain.anomalies
            increments -= plain.mean[plain.active, None]
        for kind, values in zip(ON_GRID, summary(plain.anomalies, increments), strict=True):
            whole = np.where(plain.valid, 0.0, np.nan)
            whole[plain.active] = values
            for name, cells in self._layout.cells.items():
                target = self._layout.view(name, self._grids[name, kind], ensemble.batch)
                target[...] = whole[cells].reshape(target.shape)

    def arrays(self) -> dict[str, np.ndarray]:
        """The members and the diagnostics, under their names in a result."""
        return self.members | {f"{name}_{kind}": grid for (name, kind), grid in self._grids.items()}

    def variables(self) -> Variables:
        grids = self._grids.items()
        return {
            f"{name}_{kind}": on_grid(self._layout, name, kind, grid)
            for (name, kind), grid in grids
        }


def stacked(statistics: Sequence[Statistics], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Each analysis's numbers as arrays of ``shape``, with NaN where an analysis has none."""
    arrays = {"innovation_chi2": np.full(len(statistics), np.nan)}
    arrays["solver_iterations"] = np.zeros(len(statistics), dtype=np.int32)
    for analysis, numbers in enumerate(statistics):
        for key, value in numbers.items():
            if key not in arrays or arrays[key].ndim <= np.ndim(value):
                arrays[key] = np.full((len(statistics), *np.shape(value)), np.nan)
            arrays[key][analysis] = value
    return {key: values.reshape((*shape, *values.shape[1:])) for key, values in arrays.items()}


def described(
    statistics: Mapping[str, np.ndarray], dims: tuple[str, ...], meanings: Mapping[str, str]
) -> Variables:
    known = {**_SHARED, **INNOVATION_STATISTICS, **meanings}
    variables: Variables = {}
    for key, values in statistics.items():
        meaning = known.get(key) or next(v for end, v in _ENDINGS.items() if key.endswith(end))
        variables[key] = dims, values, {"long_name": meaning, MARK: 1}
    return variables


def with_diagnostics(
    dataset: xr.Dataset, variables: Variables, coords: Variables, attrs: Mapping[str, object]
) -> xr.Dataset:
    taken = {*map(str, [*dataset.variables, *dataset.dims])}
    if clash := sorted({"obs", *variables, *coords} & taken):
        raise InputError(
            f"The prior already has {clash}, which the result needs for its diagnostics. "
            f"Rename first: ds.rename({{{clash[0]!r}: ...}})."
        )
    return dataset.assign(variables).assign_coords(coords).assign_attrs(attrs, xrda_format=FORMAT)


def scored_variables(scores: xr.Dataset) -> list[str]:
    """The variables in a result of `verify`."""
    ending = "_rank_histogram"
    return [key.removesuffix(ending) for key in map(str, scores) if key.endswith(ending)]
