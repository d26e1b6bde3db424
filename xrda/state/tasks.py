"""Members held by dask, the tasks that take them, and those tasks' results as lazy arrays."""

import sys
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any
from uuid import uuid4

import dask
import dask.array
import numpy as np
import xarray as xr
from dask._task_spec import Task, TaskRef, convert_legacy_graph
from dask.base import clone_key
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from xrda.covariance.correlation_models import defined_models
from xrda.grid.layout import Batch, Layout
from xrda.grid.roles import role_of, supporting_variables
from xrda.linalg.limits import require_memory
from xrda.linalg.parallel import on_a_worker, thread_count

Arrays = Mapping[str, Any]


def task_bytes() -> int:
    """The most members, in double precision, that one task holds."""
    return dask.utils.parse_bytes(dask.config.get("xrda.task-size", "128 MiB"))


def bytes_of(layout: Layout) -> int:
    """The bytes of one analysis."""
    return 8 * layout.size * layout.dataset.sizes[layout.member_dim]


def members_of(layout: Layout) -> dict[str, Any]:
    """Each variable's array; all of them dask's if any is."""
    arrays = {name: layout.dataset.variables[name].data for name in layout.fields}
    return (
        {k: dask.array.asarray(array) for k, array in arrays.items()} if layout.chunked else arrays
    )


def of_batch(layout: Layout, arrays: Arrays, batch: Batch) -> dict[str, Any]:
    """One batch of the arrays, with the batch dimensions kept, at length one."""
    parts = {dim: slice(index, index + 1) for dim, index in batch.items()}
    return {
        name: array[tuple(parts.get(dim, slice(None)) for dim in layout.dims[name])]
        for name, array in arrays.items()
    }


def require_one_task(layout: Layout) -> None:
    require_memory(
        bytes_of(layout) / 4,
        "With these options one analysis cannot be split, and",
        "See the manual's page on dask for those that can, or analyse a smaller region.",
    )


def computed(*collections: Any) -> tuple[Any, ...]:
    """`dask.compute` that is safe inside a task, which must not wait for the pool it runs on."""
    if on_a_worker():  # there dask gives the task's thread back while it waits
        return dask.compute(*collections)
    with ThreadPoolExecutor(thread_count()) as pool:
        return dask.compute(*collections, scheduler="threads", pool=pool)


def _read(variable: xr.Variable) -> xr.Variable:
    return variable.copy(data=computed(variable.data)[0])


def layout_of(dataset: xr.Dataset, columns: bool = False) -> Layout:
    """The layout for a verb that stays lazy.

    Its tasks read the levels and masks of a chunked Dataset.
    """
    lazy = any(variable.chunks is not None for variable in dataset.data_vars.variables.values())
    layout = Layout(dataset, read=None) if lazy else None
    return layout if layout and layout.chunked else Layout(dataset, columns=columns)


class LayoutRecipe:
    """Makes a layout again inside a task, with the coordinates read by `computed`."""

    def __init__(self, layout: Layout) -> None:
        self._dataset = layout.dataset
        self._dim = layout.member_dim
        self._joint = layout.joint

    def __call__(self) -> Layout:
        dataset = self._dataset.copy()
        lazy = {}
        supporting = supporting_variables(dataset)
        for name, variable in dataset.variables.items():
            if variable.chunks is None or (
                "xrda_fit" in variable.attrs and not str(name).endswith("_basis")
            ):
                continue  # reading a lazy fit's numbers would repeat the fit
            places = self._dim not in variable.dims and role_of(name, variable) not in (
                None,
                "vertical",
                "time",
            )
            if places or name in dataset.coords or name in supporting:
                lazy[name] = variable.data
        for name, values in computed(lazy)[0].items():
            dataset.variables[name].data = values
        return Layout(dataset, joint=self._joint, read=_read)


def _first(value: Any, _: object) -> Any:
    return value


def _is_persisted(array: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return bool(distributed and distributed.futures_of(array))


def waiting_for(earlier: Any, array: Any) -> Any:
    """The same array, of which nothing is read until ``earlier`` is done.

    dask's own ``bind`` loses the dependencies of a sliced array.
    """
    if _is_persisted(array):  # it is in memory already, under keys that must not change
        return array
    keys = list(flatten(array.__dask_keys__()))
    seed = uuid4().hex
    graph = convert_legacy_graph(dict(array.__dask_optimize__(array.__dask_graph__(), keys)))
    name = f"xrda-read-{seed}"
    layer = {}
    renamed = {key: clone_key(key, seed) for key in graph} | {key: (name, *key[1:]) for key in keys}
    for key, node in graph.items():
        if node.dependencies:
            substitutes = {dependency: renamed[dependency] for dependency in node.dependencies}
            layer[renamed[key]] = node.substitute(substitutes, key=renamed[key])
        else:
            layer[renamed[key]] = Task(renamed[key], _first, node, TaskRef(earlier.key))
    whole = HighLevelGraph.from_collections(name, layer, [earlier])
    return dask.array.Array(whole, name, array.chunks, meta=array)


class _Sealed:
    """A call whose arguments dask does not look into, and so does not compute beforehand."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = partial(function, *arguments)
        self.__name__ = "xrda-" + function.__name__.strip("_").replace("_", "-")
        # An attached fit names its model. A worker knows a user's own only if it travels along.
        self._models = defined_models()

    def __call__(self, *arguments: Any) -> Any:
        return self._call(*arguments)


def task(function: Callable[..., Any], *sealed: Any) -> Callable[..., Any]:
    """``function(*sealed, *computed)`` as a task, given the collections that make ``computed``."""
    call = _Sealed(function, *sealed)
    return dask.delayed(call, name=f"{call.__name__}-{uuid4().hex}", traverse=False)


def _with_layout(recipe: LayoutRecipe, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(recipe(), *arguments)


def over_members(function: Callable[..., Any], layout: Layout, *sealed: Any) -> Delayed:
    """A task for ``function(layout, *sealed, arrays)``, which reads them by `ensemble_of`."""
    sealed = LayoutRecipe(layout), function, *sealed
    if bytes_of(layout) * len(layout.batches()) <= task_bytes():
        return task(_with_layout, *sealed)(members_of(layout))
    return task(_with_layout, *sealed, members_of(layout))()


def _entry(results: Mapping[Any, Any], key: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return (
        np.asarray(results[key], dtype).reshape(shape)
        if key in results
        else np.full(shape, np.nan, dtype)
    )


def lazy_entry(results: Delayed, key: Any, shape: tuple[int, ...], dtype: Any = float) -> Any:
    """One array of the dict that a task gives; NaN if that lacks it."""
    return dask.array.from_delayed(dask.delayed(_entry)(results, key, shape, dtype), shape, dtype)
