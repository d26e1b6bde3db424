"""Running the user's model on an ensemble, and mending the members that fail."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import BoolArray, FloatArray
from xrda.errors import InputError
from xrda.labelled.ensemble import FILL_FROM
from xrda.labelled.layout import Layout

Model = Callable[[xr.Dataset, Any, Any, np.random.Generator], xr.Dataset]


def holding(state: xr.Dataset, values: Mapping[str, Any]) -> xr.Dataset:
    """A Dataset with other values in some variables; far cheaper than `assign`."""
    copy = state.copy(deep=False)
    for name, one in values.items():
        copy.variables[name].data = np.asarray(one)
    return copy


def _checked(output: Any, state: xr.Dataset, layout: Layout) -> xr.Dataset:
    """The model's output with the variables, order and types of ``state``."""
    if isinstance(output, xr.DataArray) and len(layout.fields) == 1:
        output = output.to_dataset(name=next(iter(layout.fields)))
    if not isinstance(output, xr.Dataset):
        raise InputError(f"The model must return a Dataset, not {type(output).__name__}.")
    values, before = {}, state.variables
    for name in layout.fields:
        new, old = output.variables.get(name), before[name]
        if new is None or set(new.dims) != set(old.dims):
            raise InputError(f"The model must return {name!r} with the dimensions {old.dims}.")
        values[name] = (new if new.dims == old.dims else new.transpose(*old.dims)).values.astype(
            old.dtype
        )
    grown: dict[Any, int] = {}
    for dim in {dim for name in layout.fields for dim in before[name].dims}:
        size = state.sizes[dim]
        moved = (
            dim in before
            and dim in output.variables
            and not np.array_equal(output.variables[dim].values[:size], before[dim].values)
        )
        if (
            moved
            or output.sizes[dim] < size
            or (dim == layout.member_dim and output.sizes[dim] > size)
        ):
            raise InputError(
                f"The model changed {dim!r}. It may add to the end of a dimension other than the "
                "members', but not shorten, reorder or relabel one."
            )
        grown |= {dim: output.sizes[dim]} if output.sizes[dim] > size else {}
    others = {k: v for k, v in output.data_vars.variables.items() if k not in values}
    if not grown:
        changed = {
            k: v for k, v in others.items() if k not in before or v.data is not before[k].data
        }
        return holding(state, values).assign(changed) if changed else holding(state, values)
    coords = {k: v for k, v in output.coords.variables.items() if set(v.dims) & set(grown)}
    fields = {name: (before[name].dims, one, before[name].attrs) for name, one in values.items()}
    return state.drop_dims(list(grown)).assign(fields | others).assign_coords(coords)


def _attempt(model: Model, *arguments: Any) -> xr.Dataset | Exception:
    try:
        return model(*arguments)
    except Exception as error:  # one member's failure, of whatever kind, must not end the run
        return error


def forecast(
    model: Model,
    state: xr.Dataset,
    layout: Layout,
    start: Any,
    end: Any,
    rng: np.random.Generator,
    vectorized: bool,
) -> tuple[xr.Dataset, Exception | None]:
    """The next state, in arrays of its own, and the first exception of any member."""
    # The model gets copies, which it is free to change in place.
    given = holding(state, {name: state.variables[name].values.copy() for name in layout.fields})
    if vectorized:
        return _checked(model(given, start, end, rng), state, layout), None
    import dask

    dim, size = layout.member_dim, state.sizes[layout.member_dim]
    # Wrapped in a list that is not searched, so that dask leaves the arguments alone.
    jobs = [
        dask.delayed([model, given.isel({dim: at}), start, end, one], traverse=False)
        for at, one in enumerate(rng.spawn(size))
    ]
    outputs = dask.compute(*(dask.delayed(lambda job: _attempt(*job))(job) for job in jobs))
    errors = [one for one in outputs if isinstance(one, Exception)]
    if len(errors) > size - 2:
        raise InputError(
            f"The model failed for {len(errors)} of {size} members: {errors[0]!r}"
        ) from errors[0]
    single = state.isel({dim: 0})
    members = [
        None if isinstance(one, Exception) else _checked(one, single, layout) for one in outputs
    ]
    first = next(one for one in members if one is not None)
    joined = first.drop_vars(
        [k for k, v in state.variables.items() if dim in v.dims], errors="ignore"
    )
    for name in layout.fields:
        blank = np.full_like(first.variables[name].values, np.nan)
        parts = [blank if one is None else one.variables[name].values for one in members]
        joined[name] = layout.dims[name], np.stack(parts, layout.dims[name].index(dim))
    return _checked(joined, state, layout), next(iter(errors), None)


def failed_members(
    layout: Layout, arrays: Mapping[str, np.ndarray], before: Mapping[str, np.ndarray]
) -> BoolArray:
    """Members with no value where another has one now, or where every member had one before."""
    failed = np.zeros(layout.dataset.sizes[layout.member_dim], dtype=bool)
    for name, values in arrays.items():
        if not (present := np.abs(values) < FILL_FROM).all():
            axis = layout.dims[name].index(layout.member_dim)
            expected = present.any(axis, keepdims=True)
            if not expected.any() and np.isfinite(before[name]).any():
                expected = ~expected
            failed |= np.moveaxis(expected & ~present, axis, 0).reshape(len(failed), -1).any(axis=1)
    return failed


def replacement(failed: BoolArray, rng: np.random.Generator) -> FloatArray:
    """Weights on the other members that draw each failed one from their normal distribution."""
    left = int(np.count_nonzero(~failed))
    noise = rng.standard_normal((int(failed.sum()), left))
    return 1 / left + (noise - noise.mean(axis=1, keepdims=True)) / np.sqrt(left - 1)


def redraw(
    layout: Layout, arrays: Mapping[str, np.ndarray], failed: BoolArray, weights: FloatArray
) -> None:
    for name, values in arrays.items():
        members = np.moveaxis(values, layout.dims[name].index(layout.member_dim), 0)
        members[failed] = np.tensordot(weights, members[~failed], axes=1)
