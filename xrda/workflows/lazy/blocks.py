"""Applying a solved update to an ensemble that is too large for one task, block by block."""

import math
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xrda.arrays import BoolArray, IntArray
from xrda.grid.layout import Batch, Layout
from xrda.kalman.problem import Solution
from xrda.linalg.parallel import serial_blas
from xrda.state.tasks import Arrays, task_bytes, waiting_for
from xrda.storage.results import ON_GRID, summary


@dataclass(frozen=True)
class Solved:
    solution: Solution | None
    valid: BoolArray
    row: IntArray  # of each cell among the active ones, or -1
    members: IntArray


def _apply(block: np.ndarray, solved: Solved, start: int, block_info: Any = None) -> np.ndarray:
    """A (*field.dims, member) block, updated, with the diagnostics as further members."""
    place = block_info[0]
    size = block.shape[-1]
    index = np.ix_(*(np.arange(*ends) for ends in place["array-location"][:-1]))
    cells = start + np.ravel_multi_index(index, place["shape"][:-1]).ravel()
    out = np.empty((*block.shape[:-1], size + len(ON_GRID)), block.dtype)
    out[..., :size], flat = block, out.reshape(len(cells), -1)
    flat[:, size:] = np.where(solved.valid[cells], 0.0, np.nan)[:, None]
    if len(active := np.flatnonzero(solved.row[cells] >= 0)):
        whole = len(active) == len(cells) and len(solved.members) == size
        updated: Any = np.s_[:, :size] if whole else np.ix_(active, solved.members)
        anomalies = flat[updated].astype(float)
        increments = None
        anomalies -= anomalies.mean(axis=1, keepdims=True)
        if solved.solution:
            with serial_blas():
                increments = solved.solution.increments(solved.row[cells[active]], anomalies)
            flat[updated] += increments
        flat[active, size:] = summary(anomalies, increments).T
    return out


def regrouped(sizes: tuple[int, ...], longest: int) -> tuple[int, ...]:
    """Chunks along one axis, joined or split so that none is longer than ``longest``."""
    pieces: list[int] = []
    for size in sizes:
        if pieces and pieces[-1] + size <= longest:
            pieces[-1] += size
        else:
            count = -(-size // longest)
            pieces += [size // count + (piece < size % count) for piece in range(count)]
    return tuple(pieces)


def _block_sizes(chunks: tuple[tuple[int, ...], ...]) -> tuple[tuple[int, ...], ...]:
    """Blocks with all members, whose edges include the chunks', so that each needs few of them."""
    (*cells, members) = chunks
    room = max(task_bytes() // 16 // sum(chunks[-1]), 1)
    for axis, sizes in enumerate(cells):
        longest = max(
            room // math.prod(map(max, cells[axis + 1 :])) // math.prod(map(max, cells[:axis])), 1
        )
        cells[axis] = regrouped(sizes, longest)
    return *cells, (sum(members),)


def in_blocks(layout: Layout, arrays: Arrays, batch: Batch, solved: Any) -> dict[str, Any]:
    """The members and their diagnostics, shaped as `of_batch` gives them."""
    outputs = {}
    solution = solved["solution"]
    dim = layout.member_dim
    outcome = solved["outcome"]
    for name, values in arrays.items():
        # Unless the chunks wait for the solution, workers read them all first, and spill them.
        part: Any = layout.view(name, waiting_for(outcome, values), batch)
        part = part.rechunk(_block_sizes(part.chunks))
        chunks = *part.chunks[:-1], (part.shape[-1] + len(ON_GRID),)
        meta = np.empty((0,) * part.ndim, part.dtype)
        both = dask.array.map_blocks(
            _apply, part, solution, layout.cells[name].start, chunks=chunks, meta=meta
        )
        dims = layout.fields[name].dims
        stored = layout.dims[name]
        outputs[name] = xr.Variable((*dims, dim), both[..., : part.shape[-1]]).set_dims(stored).data
        for column, kind in enumerate(ON_GRID, part.shape[-1]):
            # Copied, since a view would keep the whole block.
            summary = xr.Variable(dims, both[..., column].map_blocks(np.copy))
            outputs[f"{name}_{kind}"] = summary.set_dims([d for d in stored if d != dim]).data
    return outputs
