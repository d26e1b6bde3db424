"""Predicted observations that come from the user, matched to the table's entries."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.errors import InputError, warn
from xrda.grid.units import conversion, same_kind, stated
from xrda.observations.pairing import Pairing, paired
from xrda.observations.table import Table

_ABSURD = 1e4  # times the range of most members, and the error


def unit_factors(units: str | None, table: Table, rows: IntArray) -> FloatArray:
    """The factor and the offset from the responses' units to those of each entry."""
    factors = np.tile([[1.0], [0.0]], len(rows))
    if not units or "units" not in table.entries:
        return factors
    row_units = table.entries["units"].fillna("").to_numpy()[rows]
    for goal in filter(None, pd.unique(row_units)):
        if same_kind(units, goal):
            factors[:, row_units == goal] = np.array(conversion(units, goal, "the responses"))[
                :, None
            ]
        else:
            warn(
                f"The responses are in {units!r} and some observations in {goal!r}, and they are "
                "compared as they are. Correct the responses' 'units' attribute, or obs_units=."
            )
    return factors


def _from_frame(frame: pd.DataFrame) -> xr.DataArray:
    numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    if "value" in frame:
        frame = frame if numbered else frame.reset_index()
        labels = {str(key): ("obs", frame[key].to_numpy()) for key in frame if key != "value"}
        return xr.DataArray(frame["value"].to_numpy(dtype=float), labels, "obs")
    if numbered and "time" in frame:
        frame = frame.set_index("time")
    along = frame.index.name or ("time" if frame.index.dtype.kind in "Mm" else "(row)")
    return xr.DataArray(frame.astype(float), dims=(along, frame.columns.name or "site"))


def as_array(output: Any) -> xr.DataArray:
    """One member's responses, with any labels.

    A DataFrame has a column named value beside its labels, or else a column for each site.
    """
    if isinstance(output, xr.Dataset):
        single = len(output.data_vars) == 1
        return output[next(iter(output))] if single else output.to_dataarray("variable")
    if isinstance(output, pd.DataFrame):
        return _from_frame(output)
    output = pd.Series(output) if isinstance(output, Mapping) else output
    if isinstance(output, pd.Series) and not isinstance(output.index, pd.RangeIndex):
        return xr.DataArray(output)
    return output if isinstance(output, xr.DataArray) else xr.DataArray(np.asarray(output, float))


def flattened(responses: xr.DataArray, member_dim: str | None = None) -> xr.DataArray:
    """The responses along one dimension and then the members', with each label spelled out for
    every response.
    """
    responses = responses.transpose(..., *filter(None, [member_dim]))
    sizes = {dim: size for dim, size in responses.sizes.items() if dim != member_dim}
    labels = {
        name: ("obs", label.variable.set_dims(sizes).values.ravel())
        for name, label in responses.coords.items()
        if label.dims
        and member_dim not in label.dims
        and not (label.dims == (name,) and isinstance(label.to_index(), pd.MultiIndex))
    }
    shape = -1, *responses.shape[len(sizes) :]
    dims = "obs", *responses.dims[len(sizes) :]
    return xr.DataArray(responses.values.reshape(shape), labels, dims, attrs=responses.attrs)


def in_table_order(
    responses: xr.DataArray, table: Table, rows: IntArray
) -> tuple[FloatArray | None, Pairing | None]:
    """`flattened` responses in the table's units; None if they have no labels and do not fit."""
    pairing = paired(responses, table, rows)
    values = np.asarray(responses, dtype=float)
    if pairing is None and len(values) != len(rows):
        return None, None
    factor, offset = unit_factors(stated(responses.attrs.get("units")), table, rows)
    values = values if pairing is None else pairing.applied(values)
    return (values.T * factor + offset).T, pairing


def predict(
    operator: Any, dataset: xr.Dataset, member_dim: str, table: Table, rows: IntArray
) -> FloatArray:
    """(row, member) values from a function of the Dataset, or computed elsewhere."""
    values = operator(dataset.copy(deep=True)) if callable(operator) else operator
    size = dataset.sizes[member_dim]
    if not isinstance(values, xr.DataArray) or values.ndim < 2 or member_dim not in values.dims:
        raise InputError(
            f"Predicted observations must be a DataArray over ({member_dim!r}, 'obs'), not "
            f"{getattr(values, 'dims', type(values).__name__)}. For a linear operator given as a "
            "matrix, use scipy.sparse.csr_array(matrix)."
        )
    same_count = values.sizes[member_dim] == size
    if same_count and member_dim in values.indexes and member_dim in dataset.indexes:
        if set(values.indexes[member_dim]) != set(dataset.indexes[member_dim]):
            raise InputError(
                f"The predicted observations have other {member_dim!r} labels than the prior."
            )
        if not values.indexes[member_dim].equals(dataset.indexes[member_dim]):
            values = values.sel({member_dim: dataset.indexes[member_dim]})
    ordered, pairing = in_table_order(flattened(values, member_dim), table, rows)
    require_pairing(values.ndim - 1, pairing)
    if not same_count or ordered is None:
        raise InputError(
            f"There are {len(rows)} observations and {size} members, but the predicted "
            f"observations have the sizes {dict(values.sizes)}. Give one for each table entry, in "
            "order."
        )
    if pairing and pairing.unknown:
        raise InputError(pairing.unknown)
    if pairing and pairing.outside:
        warn(pairing.outside)
    return ordered


def require_pairing(dimensions: int, pairing: Pairing | None) -> None:
    """Responses along several dimensions have no order that a table could be assumed to share."""
    if dimensions > 1 and pairing is None:
        raise InputError(
            f"Each member's responses have {dimensions} dimensions, and no labels that the table "
            "has too. Give them coordinates named like its columns, such as site and time."
        )


def lacking(responses: FloatArray) -> BoolArray:
    """Members without a response that most of those which ran at all have."""
    present = np.isfinite(responses)
    ran = present.any(axis=0) | (not len(present))
    common = present.sum(axis=1) >= ran.sum() / 2
    return ~ran | ~present[common].all(axis=0)


def blown_up(values: FloatArray, error: FloatArray) -> BoolArray:
    """Members whose (row, member) values are out of all proportion to the others' and to the
    ``error``. Some may be NaN."""
    reach = np.fmax.reduce(values, axis=1, initial=-np.inf)
    reach -= np.fmin.reduce(values, axis=1, initial=np.inf)
    rows = np.flatnonzero((reach > _ABSURD * error) & (error > 0))[:1000]
    if not len(rows) or values.shape[1] < 5:
        return np.zeros(values.shape[1], dtype=bool)
    low, middle, high = np.nanquantile(values[rows], [0.2, 0.5, 0.8], axis=1, method="nearest")
    limit = _ABSURD * np.max([high - low, error[rows], 1e-2 * np.abs(middle)], axis=0)
    return np.any(np.abs(values[rows] - middle[:, None]) > limit[:, None], axis=0)
