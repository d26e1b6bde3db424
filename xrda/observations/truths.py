"""A true field, set against the grid of an ensemble."""

from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError
from xrda.grid.cut_files import require_whole_sources
from xrda.grid.encodings import within_range
from xrda.grid.layout import Layout
from xrda.grid.units import conversion, is_difference, units_of
from xrda.observations.table import Reading, coded_missing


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
        ours = ensemble[key].variable
        theirs = truth[key].variable
        if set(ours.dims) != set(theirs.dims):
            return None
        theirs = theirs.transpose(*ours.dims)
        if ours.dtype.kind == "f" and theirs.dtype.kind in "fiu":
            if not np.allclose(ours, theirs, rtol=2e-7, atol=0, equal_nan=True):
                return None
        elif not ours.equals(theirs):
            return None
    return truth.variable.transpose(*dims)


def _decoded(values: np.ndarray, factor: float, offset: float) -> np.ndarray:
    values = values.astype(float)
    return np.where(coded_missing(values), np.nan, values * factor + offset)


def gridded_truth(truth: Any, layout: Layout, reading: Reading) -> dict[str, Any] | None:
    """Each variable's truth, shaped like one member; None unless it lies on the same grid."""
    if isinstance(truth, xr.DataArray):
        lone = len(layout.fields) == 1 and truth.name not in (reading.columns or {})
        truth = truth.to_dataset(name=next(iter(layout.fields)) if lone else truth.name or "value")
    if not isinstance(truth, xr.Dataset) or reading != Reading(reading.columns):
        return None
    if not set(reading.columns or {}) <= set(truth.data_vars):
        return None
    require_whole_sources(truth)
    named = {(reading.columns or {}).get(str(key), str(key)): truth[key] for key in truth.data_vars}
    truths = {}
    for name in (name for name in layout.fields if name in named):
        if layout.member_dim in named[name].dims and named[name].sizes[layout.member_dim] > 1:
            raise InputError(
                f"The truth has members. Select one: truth.isel({layout.member_dim}=0)."
            )
        if (variable := _on_same_grid(named[name], layout, name)) is None:
            return None
        ours = layout.fields[name].attrs
        theirs = variable.attrs
        difference = is_difference(ours) or is_difference(theirs)
        factor, offset = conversion(units_of(theirs), units_of(ours), "the truth", difference)
        truths[name] = xr.apply_ufunc(
            _decoded,
            within_range(variable.to_base_variable(), name),
            factor,
            offset,
            dask="parallelized",
            output_dtypes=[float],
        ).data
    return truths or None
