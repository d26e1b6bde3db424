"""Applying the regions' updates to blocks of whole columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask._task_spec import TaskRef

from xrda.arrays import FloatArray, IntArray
from xrda.geometry.region_boxes import Region
from xrda.grid.layout import Layout
from xrda.linalg.parallel import serial_blas
from xrda.state.ensemble import Ensemble
from xrda.state.tasks import task_bytes
from xrda.storage.results import ON_GRID, Gridded
from xrda.workflows.lazy.blocks import regrouped
from xrda.workflows.regions.picks import Held, of_columns
from xrda.workflows.regions.stages import GraphStage
from xrda.workflows.regions.survey import Survey

PATCHY = ""  # among a block's results, the count of cells that only some members lack


def _faded(
    ensemble: Ensemble, regions: Mapping[int, Region], updates: Sequence[Held | None]
) -> FloatArray:
    """Where regions meet, one's increments fade into the next's. A mean keeps bounds and sums."""
    cells = Survey.numbers(ensemble)[ensemble.active]
    places = ensemble.sites.horizontal
    weights = np.array([region.weight(places) for region in regions.values()])
    weights /= weights.sum(axis=0)
    increments = np.zeros(ensemble.anomalies.shape)
    for weight, update in zip(weights, updates, strict=True):
        if update is not None:
            _, here, there = np.intersect1d(cells, update.numbers, True, True)
            increments[here] += weight[here, None] * update.values[there]
    return increments


def _columns(shape: tuple[int, ...], ranges: list[range]) -> IntArray:
    return np.ravel_multi_index(np.ix_(*ranges), shape).ravel()


@serial_blas()
def _update_block(
    survey: Survey,
    names: list[str],
    place: tuple[tuple[int, ...], list[range]],
    regions: Mapping[int, Region],
    *inputs: Any,
) -> dict[str, Any]:
    """Apply the regions' updates to one block of columns.

    ``inputs`` are the regions' updates, and then a (*field.dims, member) block for each name.
    """
    blocks = dict(zip(names, map(np.asarray, inputs[len(regions) :]), strict=True))
    wanted = of_columns(survey.outline.atlas, dict.fromkeys(names, _columns(*place)))
    excerpt = survey.outline.excerpt(
        np.concatenate([cells.start + cells.own for cells in wanted.values()])
    )
    arrays = {name: array.reshape(-1, array.shape[-1]) for name, array in blocks.items()}
    ensemble = Ensemble(excerpt, arrays, {}, True, failed=survey.unused)
    ensemble.bounds = survey.limits(ensemble)
    updates = inputs[: len(regions)]
    increments = (
        _faded(ensemble, regions, updates) if any(updates) and ensemble.active.any() else None
    )
    (gridded := Gridded(excerpt, arrays)).add(ensemble, increments)
    outputs: dict[str, Any] = {PATCHY: ensemble.patchy}
    flat = gridded.arrays()
    for name, block in blocks.items():
        outputs[name] = flat[name].reshape(block.shape)
        for key in (f"{name}_{kind}" for kind in ON_GRID):
            outputs[key] = flat[key].reshape(block.shape[:-1])
    return outputs


def _block_chunks(arrays: list[Any], axes: int) -> list[tuple[int, ...]]:
    """The chunks along the horizontal dimensions, so that a block of all these arrays is half a
    task.
    """
    sizes = arrays[0].shape[-1 - axes : -1]
    room = task_bytes() / 16 * np.prod(sizes) / sum(array.size for array in arrays)
    chunks = []
    for left, stored in zip(range(axes, 0, -1), arrays[0].chunks[-1 - axes : -1], strict=True):
        chunks.append(
            regrouped(stored, max(int(room ** (1 / left) * (1.3 if left > 1 else 1.1)), 1))
        )
        room /= max(chunks[-1])
    return chunks


def _total(*counts: int) -> int:
    return sum(counts)


def updated(
    stage: GraphStage,
    layout: Layout,
    arrays: Mapping[str, Any],
    survey: TaskRef,
    solved: list[tuple[Region, TaskRef | None]],
) -> tuple[dict[str, Any], TaskRef]:
    """The (*field.dims, member) ``arrays`` updated, their diagnostics, and a task for `PATCHY`."""
    by_grid: dict[tuple[int, tuple[str, ...]], list[str]] = {}
    for name, field in layout.fields.items():
        if field.horizontal:
            grid = id(layout.atlas.pages[name].columns), field.horizontal.dims
            by_grid.setdefault(grid, []).append(name)
    made = []
    counts = []
    for (_, dims), names in by_grid.items():
        chunks = _block_chunks([arrays[name] for name in names], len(dims))
        whole = {k: (-1,) * (arrays[k].ndim - 1 - len(dims)) for k in names}
        parts = {k: arrays[k].rechunk((*whole[k], *chunks, -1)) for k in names}
        shape = tuple(map(sum, chunks))
        edges = [np.cumsum([0, *lengths]).tolist() for lengths in chunks]
        positions = layout.atlas.pages[names[0]].columns
        blocks = {}
        assert positions is not None
        for position in np.ndindex(*map(len, chunks)):
            ranges = [range(*bounds[k : k + 2]) for bounds, k in zip(edges, position, strict=True)]
            places = positions[_columns(shape, ranges)]
            first = np.fmin.reduce(places)
            last = np.fmax.reduce(places)
            near = {
                k: region for k, (region, _) in enumerate(solved) if region.touches(first, last)
            }
            inputs = [solved[k][1] for k in near]
            inputs += [stage.chunk(parts[k], (*[0] * len(whole[k]), *position, 0)) for k in names]
            blocks[position] = stage.task(
                _update_block, survey, names, (shape, ranges), near, *inputs
            )
            counts.append(stage.task(dict.get, blocks[position], PATCHY))
        made += [
            (
                k,
                parts[k],
                {(*[0] * len(whole[k]), *position): block for position, block in blocks.items()},
            )
            for k in names
        ]
    patchy = stage.task(_total, *counts)
    outputs = {}
    for name, part, blocks in made:
        outputs[name] = stage.array(blocks, name, part.chunks, part.dtype)
        for key in (f"{name}_{kind}" for kind in ON_GRID):
            outputs[key] = stage.array(blocks, key, part.chunks[:-1], part.dtype)
    return outputs, patchy


def as_stored(layout: Layout, name: str, values: Any) -> Any:
    """Transpose from (*field.dims, member), or that without the members, to the variable's own
    order.
    """
    dims = [*layout.fields[name].dims, layout.member_dim][: values.ndim]
    stored = [dim for dim in layout.dims[name] if dim in dims or dim in layout.batch_dims]
    return xr.Variable(dims, values).set_dims(stored).data
