"""An ensemble whose members stay in their chunks.

An analysis that fits in one task gets its members from the graph. A larger one reads rows as its
method asks for them, by computations of its own from inside its task.
"""

from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np

from xrda.arrays import BoolArray, FloatArray, IntArray, groups
from xrda.grid.layout import Batch, Layout
from xrda.linalg.rows import as_rows
from xrda.state.ensemble import Ensemble, present_in
from xrda.state.tasks import (
    Arrays,
    bytes_of,
    computed,
    of_batch,
    require_one_task,
    task_bytes,
)
from xrda.state.variable_transforms import Transforms


def can_stream(layout: Layout, transforms: Transforms | None = None) -> bool:
    return not (transforms or layout.angles) and all(
        field.horizontal for field in layout.fields.values()
    )


def ensemble_of(
    layout: Layout, arrays: Arrays, batch: Batch, transforms: Transforms | None = None
) -> Ensemble:
    if all(isinstance(array, np.ndarray) for array in arrays.values()):
        return Ensemble(layout, arrays, batch, transforms=transforms)
    if bytes_of(layout) > task_bytes() and can_stream(layout, transforms):
        return StreamedEnsemble(layout, arrays, batch)
    require_one_task(layout)
    (loaded,) = computed(of_batch(layout, arrays, batch))
    return Ensemble(layout, loaded, batch, transforms=transforms)


def _pick(block: np.ndarray, index: tuple[IntArray, ...]) -> np.ndarray:
    return np.moveaxis(np.asarray(block), 0, -1)[index]


class _Chunks:
    """The active cells' anomalies, as a `Remote`. ``parts`` are (member, *field.dims)."""

    def __init__(
        self, ensemble: "StreamedEnsemble", parts: Arrays, squares: FloatArray, first: FloatArray
    ) -> None:
        self._parts = parts
        self._cells = ensemble.layout.cells
        self._mean = ensemble.mean
        self._active = np.flatnonzero(ensemble.active)
        self._blocks = dict[str, Any]()
        self.shape: tuple[int, int] = len(self._active), len(ensemble.members)
        self.squares: FloatArray = squares[self._active]
        self.first: FloatArray = (first - self._mean)[self._active]
        self.batch: int = max(task_bytes() // (8 * self.shape[1]), 16)
        self._recent: list[tuple[IntArray, FloatArray]] = []

    def __getstate__(self) -> dict[str, Any]:
        """Once the update is solved no task reads through this, so it travels empty."""
        return {"shape": self.shape}

    def __getitem__(self, rows: IntArray) -> FloatArray:
        wanted = np.unique(rows)
        for known, values in self._recent:
            if np.isin(wanted, known).all():
                return values[np.searchsorted(known, rows)]
        values = self._fetch(self._active[wanted])
        self._recent.append((wanted, values))
        while sum(len(known) for known, _ in self._recent) > self.batch:
            self._recent.pop()  # the first, which are the observed rows, are asked for again
        return values[np.searchsorted(wanted, rows)]

    def _fetch(self, cells: IntArray) -> FloatArray:
        jobs = []
        places = []
        for name, part in self._parts.items():
            wanted = np.flatnonzero(
                (cells >= self._cells[name].start) & (cells < self._cells[name].stop)
            )
            index = np.unravel_index(cells[wanted] - self._cells[name].start, part.shape[1:])
            members, *starts = (np.cumsum([0, *sizes]) for sizes in part.chunks)
            block = [
                np.searchsorted(edges, along, "right") - 1
                for edges, along in zip(starts, index, strict=True)
            ]
            if name not in self._blocks:
                self._blocks[name] = part.to_delayed().reshape(part.numblocks[0], -1)
            for key, in_block in groups(np.ravel_multi_index(block, part.numblocks[1:])).items():
                local = tuple(
                    i[in_block] - edges[b[in_block]]
                    for i, edges, b in zip(index, starts, block, strict=True)
                )
                shared = dask.delayed(local, traverse=False)
                for number, chunk in enumerate(self._blocks[name][:, key]):
                    jobs.append(dask.delayed(_pick)(chunk, shared))
                    places.append((wanted[in_block], slice(*members[number : number + 2])))
        values = np.empty((len(cells), self.shape[1]))
        for place, fetched in zip(places, computed(*jobs), strict=True):
            values[place] = fetched
        values -= self._mean[cells, None]
        return values

    def weighted_sum(self, rows: IntArray, weights: FloatArray) -> FloatArray:
        every = np.bincount(self._active[rows], weights, len(self._mean))
        sums = []
        for name, part in self._parts.items():
            weight, mean = (
                dask.array.from_array(
                    vector[self._cells[name]].reshape(part.shape[1:]), part.chunks[1:]
                )
                for vector in (every, self._mean)
            )
            terms = dask.array.where(weight != 0, part - mean, 0.0) * weight
            sums.append(terms.sum(axis=tuple(range(1, part.ndim))))
        return np.sum(computed(*sums), axis=0)


class _Moments(NamedTuple):
    """The moments of some members at some cells.

    The statistics are NaN where any of them has no value.
    """

    anywhere: BoolArray  # by member, whether it has any value
    some: BoolArray  # by cell, the same
    varies: BoolArray
    mean: FloatArray
    squares: FloatArray
    first: FloatArray


def _of_block(block: np.ndarray) -> _Moments:
    present = present_in(block := np.asarray(block))
    first = block[0].astype(float)
    values = (
        block.astype(float) if present.all() else np.where(present, block, np.nan).astype(float)
    )
    varies = np.any(values != first, axis=0)
    mean = values.mean(axis=0)
    values -= mean
    anywhere = present.reshape(len(block), -1).any(axis=1)
    squares = np.einsum("i...,i...->...", values, values)
    moments: tuple[Any, ...] = anywhere, present.any(axis=0), varies, mean, squares, first
    return _Moments(*moments)


def _pooled(*parts: _Moments) -> _Moments:
    """The moments of all the members of several blocks at the same cells."""
    sizes = [len(part.anywhere) for part in parts]
    first = parts[0].first
    mean = np.average([part.mean for part in parts], axis=0, weights=sizes)
    squares = [
        part.squares + size * (part.mean - mean) ** 2
        for size, part in zip(sizes, parts, strict=True)
    ]
    return _Moments(
        anywhere=np.concatenate([part.anywhere for part in parts]),
        some=np.any([part.some for part in parts], axis=0),
        varies=np.any([part.varies | (part.first != first) for part in parts], axis=0),
        mean=mean,
        squares=np.sum(squares, axis=0),
        first=first,
    )


def _moments(part: Any) -> _Moments:
    """One task for each chunk: dask's own reductions would make some twenty."""
    jobs = []
    for column in part.to_delayed().reshape(part.numblocks[0], -1).T:
        level = [dask.delayed(_of_block)(block) for block in column]
        while len(level) > 1:
            level = [
                dask.delayed(_pooled)(*level[start : start + 5])
                for start in range(0, len(level), 5)
            ]
        jobs += level
    anywhere, *tiles = zip(*computed(*jobs), strict=True)
    places = dask.array.core.slices_from_chunks(part.chunks[1:])
    joined = []
    for pieces in tiles:
        joined.append(np.empty(part.shape[1:], pieces[0].dtype))
        for place, piece in zip(places, pieces, strict=True):
            joined[-1][place] = piece
    return _Moments(np.any(anywhere, axis=0), *joined)


class StreamedEnsemble(Ensemble):
    """An `Ensemble` whose anomalies stay in their chunks, and are `Rows`."""

    def __init__(
        self, layout: Layout, arrays: Arrays, batch: Batch, failed: BoolArray | None = None
    ) -> None:
        self.layout = (layout := layout.at(batch))
        self.batch = batch
        self._arrays = arrays
        self.transforms = {}
        self.maps = {}
        none = np.zeros(layout.dataset.sizes[layout.member_dim], dtype=bool)
        self.failed = none if failed is None else failed
        parts = {
            k: dask.array.moveaxis(layout.view(k, array, batch), -1, 0)
            for k, array in arrays.items()
        }
        moments = [_moments(part) for part in parts.values()]
        in_use = np.array([of_variable[0] for of_variable in moments if of_variable[0].any()])
        self.members = np.flatnonzero(in_use.all(axis=0) & bool(len(in_use)) & ~self.failed)
        if 0 < len(self.members) < layout.dataset.sizes[layout.member_dim]:
            parts = {name: array[self.members] for name, array in parts.items()}
            moments = [_moments(part) for part in parts.values()]
        some, varies, mean, squares, first = (
            np.concatenate([np.ravel(of_variable[kind]) for of_variable in moments])
            for kind in range(1, 6)
        )
        self.patchy = int(np.count_nonzero(some & np.isnan(mean)))
        self.valid = np.isfinite(mean) & layout.sites.located & (len(self.members) > 1)
        self.valid &= ~layout.dead(np.where(varies, np.nan, first))
        self.active = self.valid & varies
        self.mean = np.where(self.valid, mean, 0.0)
        self.anomalies = as_rows(_Chunks(self, parts, squares.astype(float), first.astype(float)))  # type: ignore[assignment]

    def without(self, failed: BoolArray) -> "StreamedEnsemble":
        return StreamedEnsemble(self.layout, self._arrays, self.batch, failed | self.failed)
