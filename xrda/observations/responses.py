"""Predicted observations that come from the user, matched to the table's entries."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.errors import InputError, warn
from xrda.grid.roles import role_by_name
from xrda.grid.units import conversion, same_kind, stated
from xrda.observations.io.numbers import as_labels
from xrda.observations.io.sheet import split_header
from xrda.observations.table import Table

_ABSURD = 1e4  # times the range of most members, and the error


def _spelled(values: Any, like: np.ndarray) -> pd.Series:
    values = pd.Series(values).reset_index(drop=True)
    if like.dtype.kind == "M":
        values = pd.to_datetime(values, errors="coerce", utc=True, format="mixed")
    return as_labels(values)


def _label_pairs(
    responses: xr.DataArray, table: Table, rows: IntArray
) -> dict[str, list[pd.Series]]:
    """Each label of the responses, with the table's. A number counts only if all are found."""
    dim, pairs = responses.dims[0], {}
    for name, one in responses.coords.items():
        if one.dims != (dim,) or isinstance(one.to_index(), pd.MultiIndex):
            continue
        text, key = one.dtype.kind in "OSUT", split_header(str(name))[0]
        columns = [table.labels.get(key)] if key in table.labels else []
        if text and not columns:
            columns = [table.entries.get("id"), table.labels.get("(index)")]
        for column in (column for column in columns if column is not None):
            ours, theirs = (_spelled(v, one.values) for v in (column.to_numpy()[rows], one.values))
            found = ours.isin(theirs)
            if found.all() or (
                text and (found.any() or key in table.labels) and not role_by_name(key)
            ):
                pairs[str(name)] = [ours, theirs]
                break
    return pairs


def _order(responses: xr.DataArray, table: Table, rows: IntArray) -> IntArray | None:
    """The response for each row. Rows with equal labels take theirs in turn."""
    if not (pairs := _label_pairs(responses, table, rows)):
        return None
    sides = [pd.DataFrame({key: one[side] for key, one in pairs.items()}) for side in (0, 1)]
    ours, theirs = (
        pd.MultiIndex.from_frame(one.assign(_turn=one.groupby(list(pairs)).cumcount()))
        for one in sides
    )
    order = theirs.get_indexer(ours)
    if len(lost := np.flatnonzero(order < 0)):
        raise InputError(
            f"No response is labelled {sides[0].iloc[lost[0]].to_dict()}, as "
            f"{table.describe(rows[lost[0]])} is. Correct the labels, or drop them from the "
            "responses to match in order."
        )
    return order


def unit_factors(units: str | None, table: Table, rows: IntArray) -> FloatArray:
    """The factor and the offset from the responses' units to those of each entry."""
    found = np.tile([[1.0], [0.0]], len(rows))
    if not units or "units" not in table.entries:
        return found
    own = table.entries["units"].fillna("").to_numpy()[rows]
    for goal in filter(None, pd.unique(own)):
        if same_kind(units, goal):
            found[:, own == goal] = np.array(conversion(units, goal, "the responses"))[:, None]
        else:
            warn(
                f"The responses are in {units!r} and some observations in {goal!r}, and they are "
                "compared as they are. Correct the responses' 'units' attribute, or obs_units=."
            )
    return found


def as_array(output: Any) -> xr.DataArray:
    """One member's responses, with any labels."""
    output = pd.Series(output) if isinstance(output, Mapping) else output
    if isinstance(output, pd.Series) and not isinstance(output.index, pd.RangeIndex):
        return xr.DataArray(output)
    return output if isinstance(output, xr.DataArray) else xr.DataArray(np.asarray(output, float))


def in_table_order(responses: xr.DataArray, table: Table, rows: IntArray) -> FloatArray | None:
    """In the table's units, along the first dimension. None if they do not fit."""
    order, values = _order(responses, table, rows), np.asarray(responses, dtype=float)
    if order is None and len(values) != len(rows):
        return None
    factor, offset = unit_factors(stated(responses.attrs.get("units")), table, rows)
    return ((values if order is None else values[order]).T * factor + offset).T


def predict(
    operator: Any, dataset: xr.Dataset, member_dim: str, table: Table, rows: IntArray
) -> FloatArray:
    """(row, member) values from a function of the Dataset, or computed elsewhere."""
    values = operator(dataset.copy(deep=True)) if callable(operator) else operator
    size = dataset.sizes[member_dim]
    if not isinstance(values, xr.DataArray) or values.ndim != 2 or member_dim not in values.dims:
        raise InputError(
            f"Predicted observations must be a DataArray over ({member_dim!r}, 'obs'), not "
            f"{getattr(values, 'dims', type(values).__name__)}. For a linear operator given as a "
            "matrix, use scipy.sparse.csr_array(matrix)."
        )
    values = values.transpose(..., member_dim)
    if values.shape[1] == size and member_dim in values.indexes and member_dim in dataset.indexes:
        if set(values.indexes[member_dim]) != set(dataset.indexes[member_dim]):
            raise InputError(
                f"The predicted observations have other {member_dim!r} labels than the prior."
            )
        if not values.indexes[member_dim].equals(dataset.indexes[member_dim]):
            values = values.sel({member_dim: dataset.indexes[member_dim]})
    if values.shape[1] != size or (found := in_table_order(values, table, rows)) is None:
        raise InputError(
            f"There are {len(rows)} observations and {size} members, but the predicted "
            f"observations have the sizes {dict(values.sizes)}. Give one for each table entry, in "
            "order."
        )
    return found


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
