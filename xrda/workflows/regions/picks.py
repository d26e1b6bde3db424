"""The members at some cells, gathered from whatever chunks hold them."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from dask._task_spec import TaskRef

from xrda.arrays import FloatArray, IntArray
from xrda.grid.atlas import Atlas
from xrda.grid.layout import Layout
from xrda.workflows.regions.stages import GraphStage


class Wanted(NamedTuple):
    """Sorted cells of a field that begins at ``start``, in ``layers`` a ``stride`` apart."""

    start: int
    cells: IntArray
    layers: int = 1
    stride: int = 0

    @property
    def own(self) -> IntArray:
        return (np.arange(self.layers)[:, None] * self.stride + self.cells).ravel()


Selection = Mapping[str, Wanted]


def of_cells(atlas: Atlas, cells: IntArray) -> Selection:
    parts = atlas.split(cells)
    return {
        name: Wanted(atlas.pages[name].cells.start, within)
        for name, _, within in parts
        if len(within)
    }


def of_columns(atlas: Atlas, columns: Mapping[str, IntArray]) -> Selection:
    pages = {name: atlas.pages[name] for name, chosen in columns.items() if len(chosen)}
    return {
        name: Wanted(
            start=page.cells.start,
            cells=columns[name],
            layers=page.layers,
            stride=len(page.columns),
        )
        for name, page in pages.items()
        if page.columns is not None
    }


class Held(NamedTuple):
    """The members at some sorted cells of the state."""

    numbers: IntArray
    values: FloatArray

    @classmethod
    def among(cls, numbers: IntArray, *parts: "Held") -> "Held":
        values = np.empty_like(parts[0].values, shape=(len(numbers), parts[0].values.shape[1]))
        for part in parts:
            _, ours, theirs = np.intersect1d(numbers, part.numbers, True, True)
            values[ours] = part.values[theirs]
        return cls(numbers, values)

    def arrays(self, excerpt: Layout) -> dict[str, np.ndarray]:
        return {name: self.values[cells] for name, cells in excerpt.cells.items()}


def _pick(block: Any, wanted: Wanted, shape: tuple[int, ...], corner: tuple[int, ...]) -> Any:
    """Which of the wanted cells a (*field.dims, member) block has, and their values."""
    block = np.asarray(block)
    if not shape:
        return slice(None), block[None]
    index = [
        along - offset
        for along, offset in zip(np.unravel_index(wanted.own, shape), corner, strict=True)
    ]
    inside = np.all([(k >= 0) & (k < n) for k, n in zip(index, block.shape, strict=False)], axis=0)
    rows = slice(None) if inside.all() else np.flatnonzero(inside).astype(np.int32)
    return rows, block[tuple(along[rows] for along in index)]


def _gather(size: int, dtype: Any, places: list[tuple[int, slice]], *inputs: Any) -> Held:
    """Assemble the picked values.

    ``inputs`` are each field's `Wanted`, and then the picks, whose ``places`` are their field and
    their members.
    """
    fields = inputs[: len(inputs) - len(places)]
    picks = inputs[len(inputs) - len(places) :]
    numbers = [wanted.start + wanted.own for wanted in fields]
    starts = np.cumsum([0, *map(len, numbers)])
    values = np.empty((starts[-1], size), dtype)
    for (field, members), (rows, picked) in zip(places, picks, strict=True):
        values[starts[field] : starts[field + 1]][rows, members] = picked
    return Held(np.concatenate([np.empty(0, int), *numbers]), values)


def gather(stage: GraphStage, arrays: Mapping[str, Any], selection: Selection) -> TaskRef:
    """A task for the `Held` members. ``arrays`` are (*field.dims, member)."""
    fields = []
    places = []
    picks = []
    for field, (name, wanted) in enumerate(selection.items()):
        array = arrays[name]
        shape = arrays[name].shape[:-1]
        *starts, members = (np.cumsum([0, *sizes]) for sizes in array.chunks)
        fields.append(stage.data(wanted))
        touched = [0]
        if shape:
            index = zip(starts, np.unravel_index(wanted.own, shape), strict=True)
            blocks = tuple(np.searchsorted(edges, along, "right") - 1 for edges, along in index)
            touched = np.flatnonzero(
                np.bincount(np.ravel_multi_index(blocks, array.numblocks[:-1]))
            ).tolist()
        for block, part in product(touched, range(array.numblocks[-1])):
            position = tuple(map(int, np.unravel_index(block, array.numblocks[:-1])))
            corner = tuple(int(edges[k]) for edges, k in zip(starts, position, strict=True))
            chunk = stage.chunk(array, (*position, part))
            picks.append(stage.task(_pick, chunk, fields[-1], shape, corner))
            places.append((field, slice(*members[part : part + 2].tolist())))
    size = next(iter(arrays.values())).shape[-1]
    dtype = np.result_type(*(members.dtype for members in arrays.values()))
    return stage.task(_gather, size, dtype, places, *fields, *picks)
