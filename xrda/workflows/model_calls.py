"""Running the user's model on an ensemble: all members at once, or one by one."""

from collections.abc import Callable, Container, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError
from xrda.grid.layout import Layout
from xrda.workflows.member_jobs import Launcher, cause_of, each_member

Model = Callable[[xr.Dataset, Any, Any, np.random.Generator], xr.Dataset]


def holding(state: xr.Dataset, values: Mapping[Any, Any]) -> xr.Dataset:
    """A Dataset with other values in some variables; far cheaper than `assign`."""
    copy = state.copy(deep=False)
    for name, array in values.items():
        copy.variables[name].data = np.asarray(array)
    return copy


def _own_copy(state: xr.Dataset) -> xr.Dataset:
    """A copy that the model is free to change in place."""
    indexed = state.xindexes
    return holding(
        state,
        {k: variable.values.copy() for k, variable in state.variables.items() if k not in indexed},
    )


def _grown(output: xr.Dataset, state: xr.Dataset, layout: Layout) -> set[Hashable]:
    grown = set()
    before = state.variables
    after = output.variables
    for dim in {dim for name in layout.fields for dim in before[name].dims}:
        size = state.sizes[dim]
        length = output.sizes[dim]
        labelled = dim in before and dim in after
        moved = labelled and not np.array_equal(after[dim].values[:size], before[dim].values)
        if moved or length < size or (dim == layout.member_dim and length > size):
            raise InputError(
                f"The model changed {dim!r}. It may add to the end of a dimension other than the "
                "members', but not shorten, reorder or relabel one."
            )
        grown |= {dim} if length > size else set()
    if lost := [
        name
        for name, variable in before.items()
        if grown & set(variable.dims) and name not in after
    ]:
        raise InputError(
            f"The model lengthened {sorted(grown, key=str)}, so it must return {lost} too."
        )
    return grown


def _checked(output: Any, state: xr.Dataset, layout: Layout) -> xr.Dataset:
    """``state`` with all that the model returned, its variables in their old order and type."""
    if isinstance(output, xr.DataArray) and len(layout.fields) == 1:
        output = output.to_dataset(name=next(iter(layout.fields)))
    if not isinstance(output, xr.Dataset):
        raise InputError(f"The model must return a Dataset, not {type(output).__name__}.")
    values = dict[Any, np.ndarray]()
    before = state.variables
    for name in layout.fields:
        new = output.variables.get(name)
        old = before[name]
        if new is None or set(new.dims) != set(old.dims):
            raise InputError(f"The model must return {name!r} with the dimensions {old.dims}.")
        new = new if new.dims == old.dims else new.transpose(*old.dims)
        values[name] = new.values.astype(old.dtype)
    grown = _grown(output, state, layout)
    indexed = state.xindexes
    changed = {
        name: xr.Variable(before[name].dims, array, before[name].attrs, before[name].encoding)
        for name, array in values.items()
        if grown
    }
    for key, new in output.variables.items():
        if key in values or (key in indexed and not grown & set(new.dims)):
            continue
        if key in before and not grown and [*before[key].sizes.items()] == [*new.sizes.items()]:
            values[key] = new.values
        elif not (layout.schedule and key == layout.schedule.name):
            changed[str(key)] = new
    return with_variables(state if grown else holding(state, values), changed, output.coords, grown)


def with_variables(
    state: xr.Dataset,
    changed: Mapping[Any, xr.Variable],
    coords: Container[Any],
    grown: set[Hashable],
) -> xr.Dataset:
    """``state`` with some variables replaced, among them all on the ``grown`` dimensions."""
    if not changed:
        return state
    state = state.drop_dims(list(grown)).assign_coords(
        {k: v for k, v in changed.items() if k in coords}
    )
    return state.assign(
        {name: variable for name, variable in changed.items() if name not in coords}
    )


def _joined(members: list[xr.Dataset | None], state: xr.Dataset, dim: str) -> xr.Dataset:
    """One Dataset from each member's, NaN for None. What the model adds is each member's own."""
    first = next(member for member in members if member is not None)
    joined = first.drop_vars(
        [k for k, variable in state.variables.items() if dim in variable.dims], errors="ignore"
    )
    for name, sample in first.data_vars.variables.items():
        if name not in state.variables or dim in state.variables[name].dims:
            blank = np.full_like(sample.values, np.nan if sample.dtype.kind == "f" else 0)
            parts = [
                blank if member is None else member.variables[name].values for member in members
            ]
            joined[name] = (dim, *sample.dims), np.stack(parts), sample.attrs
    return joined


def run_model(
    model: Model,
    state: xr.Dataset,
    layout: Layout,
    times: tuple[Any, ...],
    rng: np.random.Generator,
    vectorized: bool,
) -> tuple[xr.Dataset, Exception | None]:
    """The next state, in arrays of its own, and the first exception of any member."""
    start, end = times
    if vectorized and not isinstance(model, Launcher):
        return _checked(model(_own_copy(state), start, end, rng), state, layout), None
    dim = layout.member_dim
    size = state.sizes[layout.member_dim]
    starts = {place: _own_copy(state.isel({dim: place})) for place in range(size)}
    forecast = {place: (start, end, draws) for place, draws in enumerate(rng.spawn(size))}
    outputs = each_member(model, starts, forecast).values()
    errors = [output for output in outputs if isinstance(output, Exception)]
    if len(errors) > size - 2:
        message = f"The model failed for {len(errors)} of {size} members: {cause_of(errors[0])}"
        raise InputError(message) from errors[0]
    single = state.isel({dim: 0})
    members = [
        None if isinstance(output, Exception) else _checked(output, single, layout)
        for output in outputs
    ]
    return _checked(_joined(members, state, dim), state, layout), next(iter(errors), None)
