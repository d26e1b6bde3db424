"""Applying the tiles' updates to blocks of whole columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from dask._task_spec import TaskRef

from xrda.arrays import FloatArray, IntArray
from xrda.engine.tiled.tile_update import TileUpdate
from xrda.geometry.tiling import Tile
from xrda.grid.layout import Layout
from xrda.linalg.parallel import serial_blas
from xrda.methods.update import relax
from xrda.state.ensemble import Ensemble
from xrda.state.tasks import task_bytes
from xrda.storage.results import ON_GRID, Gridded
from xrda.workflows.lazy.blocks import regrouped
from xrda.workflows.tiles.picks import of_columns
from xrda.workflows.tiles.stages import Stage
from xrda.workflows.tiles.survey import Survey

PATCHY = ""  # among a block's results, the count of cells that only some members lack


def _increments(
    survey: Survey, ensemble: Ensemble, cells: IntArray, tiles: Mapping[int, Tile], updates: Any
) -> FloatArray:
    """Where tiles meet, one's update fades into the next."""
    sites, forecast = ensemble.sites, survey.forecast(ensemble)
    weights = np.array([tile.weight(sites.horizontal) for tile in tiles.values()])
    weights /= weights.sum(axis=0)
    found = np.zeros(forecast.shape)
    for weight, update in zip(weights, updates, strict=True):
        if update is not None and len(at := np.flatnonzero(weight)):
            part = update.increments(cells[at], sites[at], forecast[at])
            part *= weight[at, None]
            found[at if len(at) < len(found) else slice(None)] += part
    if survey.inflation and survey.inflation.relaxation:
        relax(found, forecast, survey.inflation.relaxation)
    if forecast is not ensemble.anomalies:
        found += forecast
        found -= ensemble.anomalies
    return found


def _columns(shape: tuple[int, ...], ranges: list[range]) -> IntArray:
    return np.ravel_multi_index(np.ix_(*ranges), shape).ravel()


@serial_blas()
def _update_block(
    survey: Survey,
    analysed: bool,
    names: list[str],
    place: tuple[tuple[int, ...], list[range]],
    tiles: Mapping[int, Tile],
    *given: TileUpdate | np.ndarray | None,
) -> dict[str, Any]:
    """``given`` are the tiles' updates, and then a (*field.dims, member) block for each name."""
    blocks = dict(zip(names, map(np.asarray, given[len(tiles) :]), strict=True))
    wanted = of_columns(survey.outline.atlas, dict.fromkeys(names, _columns(*place)))
    excerpt = survey.outline.excerpt(
        np.concatenate([one.start + one.own for one in wanted.values()])
    )
    arrays = {name: one.reshape(-1, one.shape[-1]) for name, one in blocks.items()}
    ensemble, increments = survey.ensemble_of(excerpt, arrays), None
    if analysed and len(ensemble.anomalies):
        cells = excerpt.numbers[ensemble.active]
        increments = _increments(survey, ensemble, cells, tiles, given[: len(tiles)])
    (gridded := Gridded(excerpt, arrays)).add(ensemble, increments)
    found: dict[str, Any] = {PATCHY: ensemble.patchy}
    flat = gridded.arrays()
    for name, block in blocks.items():
        found[name] = flat[name].reshape(block.shape)
        for key in (f"{name}_{kind}" for kind in ON_GRID):
            found[key] = flat[key].reshape(block.shape[:-1])
    return found


def _block_chunks(arrays: list[Any], axes: int) -> list[tuple[int, ...]]:
    """Along the horizontal dimensions, so that a block of all these arrays is half a task."""
    sizes = arrays[0].shape[-1 - axes : -1]
    room = task_bytes() / 16 * np.prod(sizes) / sum(one.size for one in arrays)
    chunks = []
    for left, own in zip(range(axes, 0, -1), arrays[0].chunks[-1 - axes : -1], strict=True):
        chunks.append(regrouped(own, max(int(room ** (1 / left) * (1.3 if left > 1 else 1.1)), 1)))
        room /= max(chunks[-1])
    return chunks


def _total(*counts: int) -> int:
    return sum(counts)


def updated(
    stage: Stage,
    layout: Layout,
    arrays: Mapping[str, Any],
    shared: tuple[TaskRef, TaskRef],
    solved: list[tuple[Tile, TaskRef | None]],
) -> tuple[dict[str, Any], TaskRef]:
    """The (*field.dims, member) ``arrays`` updated, their diagnostics, and a task for `PATCHY`.

    ``shared`` are the survey, and whether any tile had an observation to use.
    """
    by_grid: dict[tuple[int, tuple[str, ...]], list[str]] = {}
    for name, field in layout.fields.items():
        if field.horizontal:
            grid = id(layout.atlas.pages[name].columns), field.horizontal.dims
            by_grid.setdefault(grid, []).append(name)
    made, counts = [], []
    for (_, dims), names in by_grid.items():
        chunks = _block_chunks([arrays[name] for name in names], len(dims))
        whole = {k: (-1,) * (arrays[k].ndim - 1 - len(dims)) for k in names}
        parts = {k: arrays[k].rechunk((*whole[k], *chunks, -1)) for k in names}
        shape, edges = tuple(map(sum, chunks)), [np.cumsum([0, *one]).tolist() for one in chunks]
        positions, blocks = layout.atlas.pages[names[0]].columns, {}
        assert positions is not None
        for at in np.ndindex(*map(len, chunks)):
            ranges = [range(*one[k : k + 2]) for one, k in zip(edges, at, strict=True)]
            own = positions[_columns(shape, ranges)]
            first, last = np.fmin.reduce(own), np.fmax.reduce(own)
            near = {k: tile for k, (tile, _) in enumerate(solved) if tile.touches(first, last)}
            given = [solved[k][1] for k in near]
            given += [stage.chunk(parts[k], (*[0] * len(whole[k]), *at, 0)) for k in names]
            blocks[at] = stage.task(_update_block, *shared, names, (shape, ranges), near, *given)
            counts.append(stage.task(dict.get, blocks[at], PATCHY))
        made += [
            (k, parts[k], {(*[0] * len(whole[k]), *at): one for at, one in blocks.items()})
            for k in names
        ]
    patchy, found = stage.task(_total, *counts), {}
    for name, part, blocks in made:
        found[name] = stage.array(blocks, name, part.chunks, part.dtype)
        for key in (f"{name}_{kind}" for kind in ON_GRID):
            found[key] = stage.array(blocks, key, part.chunks[:-1], part.dtype)
    return found, patchy


def as_stored(layout: Layout, name: str, values: Any) -> Any:
    """From (*field.dims, member), or that without the members, to the variable's own order."""
    dims = [*layout.fields[name].dims, layout.member_dim][: values.ndim]
    stored = [dim for dim in layout.dims[name] if dim in dims or dim in layout.batch_dims]
    return xr.Variable(dims, values).set_dims(stored).data
