"""Members held by dask, the tasks that take them, and those tasks' results as lazy arrays."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any
from uuid import uuid4

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed

from xrda.grid.layout import Batch, Layout
from xrda.linalg.memory import require_memory

Arrays = Mapping[str, Any]


def task_bytes() -> int:
    """The most members, in double precision, that one task holds."""
    return dask.utils.parse_bytes(dask.config.get("xrda.task-size", "128 MiB"))


def bytes_of(layout: Layout) -> int:
    """Those of one analysis."""
    return 8 * layout.size * layout.dataset.sizes[layout.member_dim]


def members_of(layout: Layout) -> dict[str, Any]:
    """Each variable's array; all of them dask's if any is."""
    arrays = {name: layout.dataset.variables[name].data for name in layout.fields}
    return {k: dask.array.asarray(one) for k, one in arrays.items()} if layout.chunked else arrays


def of_batch(layout: Layout, arrays: Arrays, batch: Batch) -> dict[str, Any]:
    """With the batch dimensions kept, at length one."""
    parts = {dim: slice(at, at + 1) for dim, at in batch.items()}
    return {
        name: one[tuple(parts.get(dim, slice(None)) for dim in layout.dims[name])]
        for name, one in arrays.items()
    }


def require_one_task(layout: Layout) -> None:
    require_memory(
        bytes_of(layout) / 4,
        "With these options one analysis cannot be split, and",
        "See the manual's page on dask for those that can, or analyse a smaller region.",
    )


class _Sealed:
    """A call whose arguments dask does not look into, and so does not compute beforehand."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = partial(function, *arguments)

    def __call__(self, *arguments: Any) -> Any:
        return self._call(*arguments)


def task(function: Callable[..., Any], *sealed: Any) -> Callable[..., Any]:
    """``function(*sealed, *computed)`` as a task, given the collections that make ``computed``."""
    name = function.__name__.strip("_").replace("_", "-")
    return dask.delayed(
        _Sealed(function, *sealed), name=f"xrda-{name}-{uuid4().hex}", traverse=False
    )


def over_members(function: Callable[..., Any], layout: Layout, *sealed: Any) -> Delayed:
    """A task for ``function(*sealed, arrays)``, which is to read them through `ensemble_of`."""
    if bytes_of(layout) * len(layout.batches()) <= task_bytes():
        return task(function, *sealed)(members_of(layout))
    return task(function, *sealed, members_of(layout))()


def _entry(results: Mapping[Any, Any], key: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return (
        np.asarray(results[key], dtype).reshape(shape)
        if key in results
        else np.full(shape, np.nan, dtype)
    )


def lazy_entry(results: Delayed, key: Any, shape: tuple[int, ...], dtype: Any = float) -> Any:
    """One array of the dict that a task gives; NaN if that lacks it."""
    return dask.array.from_delayed(dask.delayed(_entry)(results, key, shape, dtype), shape, dtype)
