"""The analyses of a cycle as records of plain arrays, and those records as one Dataset.

A record's keys are ``members:<variable>``, ``<diagnostic>:<variable>``, ``number:<statistic>``,
``obs:<what>`` and ``failed``.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from xrda.grid.layout import Layout
from xrda.storage.checkpoints import Record
from xrda.storage.results import MARK, Variables, on_grid, with_values


def part(record: Record, kind: str) -> dict[str, np.ndarray]:
    prefix = f"{kind}:"
    return {key[len(prefix) :]: values for key, values in record.items() if key.startswith(prefix)}


def _moments(layout: Layout, name: str, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    axis = layout.dims[name].index(layout.member_dim)
    last = np.moveaxis(members, axis, -1)
    mean = np.einsum("...i->...", last, dtype=float) / last.shape[-1]
    anomalies = last - np.asarray(mean)[..., None]
    variance = np.einsum("...i,...i->...", anomalies, anomalies) / (last.shape[-1] - 1)
    return mean, np.asarray(np.sqrt(variance), members.dtype)


def opened(layout: Layout, forecast: Mapping[str, np.ndarray], keep: str) -> Record:
    """A record whose members are a copy of the forecast, about to be updated."""
    record = {f"members:{name}": values.copy() for name, values in forecast.items()}
    for name, values in forecast.items() if keep != "last" else ():
        mean, spread = _moments(layout, name, values)
        record |= {f"prior_mean:{name}": mean, f"prior_spread:{name}": spread}
    return record


def closed(layout: Layout, record: Record, keep: str) -> Record:
    """The record once no smoother will touch it again, less what is not to be kept."""
    record = dict(record)
    for name in layout.fields:
        members = record[f"members:{name}"] if keep == "members" else record.pop(f"members:{name}")
        if keep != "last":
            mean, record[f"spread:{name}"] = _moments(layout, name, members)
            record[f"increment:{name}"] = np.asarray(
                mean - record.pop(f"prior_mean:{name}"), members.dtype
            )
            record |= {f"mean:{name}": np.asarray(mean, members.dtype)} if keep == "mean" else {}
    return record


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The arrays, stacked along a new first axis; those from before a dimension grew are padded
    with NaN.
    """
    if arrays[0].shape == arrays[-1].shape:
        return np.stack(arrays)
    stack = np.full((len(arrays), *arrays[-1].shape), np.nan, arrays[-1].dtype)
    for time, values in enumerate(arrays):
        stack[time, ...][tuple(slice(size) for size in values.shape)] = values
    return stack


def as_dataset(
    layout: Layout, state: xr.Dataset, records: Sequence[Record], time: xr.Variable
) -> tuple[xr.Dataset, Variables]:
    """The members along ``time``, and the diagnostics on the grid."""
    dim = str(time.dims[0])
    diagnostics = Variables()
    dataset = state.drop_vars(dim).assign_coords({dim: time})
    for key in records[-1]:
        kind, _, name = key.partition(":")
        if kind in ("number", "obs", "failed"):
            continue
        values = _stacked([record[key] for record in records])
        if kind == "members":
            dataset[name] = with_values(state.variables[name], values, (dim, *layout.dims[name]))
        else:
            diagnostics[f"{name}_{kind}"] = on_grid(layout, name, kind, values, (dim,))
    failed = np.array([record["failed"] for record in records])
    meaning = {"long_name": "whether the member's forecast failed and was drawn anew", MARK: 1}
    return dataset, diagnostics | {"member_failed": ((dim, layout.member_dim), failed, meaning)}
