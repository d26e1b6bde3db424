"""The analysis of a chunked Dataset as a dask graph.

Each batch is one task. If its members are too many for that, the task only solves among the
observations, and further tasks apply the solution block by block.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr
from dask.graph_manipulation import bind

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.grid.attachments import graph_of
from xrda.grid.layout import Batch, Layout
from xrda.linalg.parallel import serial_blas
from xrda.methods.options import IEWPF, LETKF, EnIF, Particle
from xrda.methods.piecewise import works_piecewise
from xrda.observations.table import Status, Table
from xrda.pipeline.alerts import warn_of_collapse
from xrda.pipeline.request import Options
from xrda.pipeline.step import Analysis
from xrda.state.streamed import StreamedEnsemble, can_stream
from xrda.state.tasks import (
    Arrays,
    bytes_of,
    lazy_entry,
    members_of,
    of_batch,
    require_one_task,
    task,
    task_bytes,
)
from xrda.storage.results import (
    ON_GRID,
    Gridded,
    on_grid,
    summary,
    with_members,
)
from xrda.workflows.assimilate import analyse, report


def _prepare(dataset: xr.Dataset, table: Table, options: Options) -> Analysis:
    analysis = Analysis(Layout(dataset), table, options)
    analysis.network.assign(options.reading.time_window)
    return analysis


def _predict(analysis: Analysis, state: xr.Dataset) -> FloatArray | None:
    return analysis.network.predicted(state, len(analysis.network.table))


@dataclass(frozen=True)
class _Solution:
    pieces: Any
    valid: BoolArray
    row: IntArray  # of each cell among the active ones, or -1
    members: IntArray


def _solve(
    batch: Batch,
    rows: IntArray,
    key: tuple[int, int],
    arrays: Arrays,
    analysis: Analysis,
    predicted: Any,
) -> dict[Any, Any]:
    analysis, layout = analysis.forked(), analysis.network.layout
    streamed = not all(isinstance(one, np.ndarray) for one in arrays.values())
    ensemble = (StreamedEnsemble if streamed else analysis.ensemble)(layout, arrays, batch)
    found, outcome = analyse(analysis, ensemble, rows, predicted, *key)
    numbers = analysis.fitter.latest if analysis.fitter else {}
    results: dict[Any, Any] = {"record": (outcome, analysis.remembered(rows), numbers)}
    if streamed:
        row = np.where(ensemble.active, np.cumsum(ensemble.active) - 1, -1).astype(np.int32)
        solution = _Solution(found and found.pieces, ensemble.valid, row, ensemble.members)
        return results | {"solution": solution}
    (gridded := Gridded(layout, arrays)).add(ensemble, found.increments if found else None)
    return results | gridded.members | {k: one[1] for k, one in gridded.variables().items()}


def _apply(
    block: np.ndarray, solution: _Solution, start: int, block_info: Any = None
) -> np.ndarray:
    """A (*field.dims, member) block, updated, with the diagnostics as further members."""
    place, size = block_info[0], block.shape[-1]
    index = np.ix_(*(np.arange(*ends) for ends in place["array-location"][:-1]))
    cells = start + np.ravel_multi_index(index, place["shape"][:-1]).ravel()
    out = np.empty((*block.shape[:-1], size + len(ON_GRID)), block.dtype)
    out[..., :size], flat = block, out.reshape(len(cells), -1)
    flat[:, size:] = np.where(solution.valid[cells], 0.0, np.nan)[:, None]
    if len(active := np.flatnonzero(solution.row[cells] >= 0)):
        whole = len(active) == len(cells) and len(solution.members) == size
        at: Any = np.s_[:, :size] if whole else np.ix_(active, solution.members)
        anomalies, increments = flat[at].astype(float), None
        anomalies -= anomalies.mean(axis=1, keepdims=True)
        if solution.pieces:
            with serial_blas():
                increments = solution.pieces(solution.row[cells[active]], anomalies)
            flat[at] += increments
        flat[active, size:] = summary(anomalies, increments).T
    return out


def _block_sizes(chunks: tuple[tuple[int, ...], ...]) -> tuple[tuple[int, ...], ...]:
    """Blocks with all members, whose edges include the chunks', so that each needs few of them."""
    (*cells, members) = chunks
    room = max(task_bytes() // 16 // sum(chunks[-1]), 1)
    for axis, sizes in enumerate(cells):
        longest = max(
            room // math.prod(map(max, cells[axis + 1 :])) // math.prod(map(max, cells[:axis])), 1
        )
        pieces: list[int] = []
        for size in sizes:
            if pieces and pieces[-1] + size <= longest:
                pieces[-1] += size
            else:
                count = -(-size // longest)
                pieces += [size // count + (at < size % count) for at in range(count)]
        cells[axis] = tuple(pieces)
    return *cells, (sum(members),)


def _in_blocks(layout: Layout, arrays: Arrays, batch: Batch, solved: Any) -> dict[str, Any]:
    """The members and their diagnostics, shaped as `of_batch` gives them."""
    found, solution, dim = {}, solved["solution"], layout.member_dim
    for name, values in arrays.items():
        # Unless the chunks wait for the solution, workers read them all first, and spill them.
        part: Any = layout.view(name, bind(values, solved["record"]), batch)
        part = part.rechunk(_block_sizes(part.chunks))
        chunks = *part.chunks[:-1], (part.shape[-1] + len(ON_GRID),)
        meta = np.empty((0,) * part.ndim, part.dtype)
        both = dask.array.map_blocks(
            _apply, part, solution, layout.cells[name].start, chunks=chunks, meta=meta
        )
        dims, stored = layout.fields[name].dims, layout.dims[name]
        found[name] = xr.Variable((*dims, dim), both[..., : part.shape[-1]]).set_dims(stored).data
        for at, kind in enumerate(ON_GRID, part.shape[-1]):
            # Copied, since a view would keep the whole block.
            one = xr.Variable(dims, both[..., at].map_blocks(np.copy))
            found[f"{name}_{kind}"] = one.set_dims([d for d in stored if d != dim]).data
    return found


def _summarise(analysis: Analysis, records: list[Any], again: FloatArray | None) -> dict[Any, Any]:
    """Everything in the result that is not on the grid."""
    analysis, layout = analysis.forked(), analysis.network.layout
    for _, seen, _ in records:
        rows = seen["obs:rows"]
        analysis.at_observations.sums[:, rows] += seen["obs:sums"]
        later, status = analysis.network.later, seen["obs:status"][1]
        better = (status != Status.MASKED_CELL) & (later[rows] != Status.USED)
        later[rows[better]] = status[better]
    results: dict[Any, Any] = report(analysis, [record[0] for record in records])
    warn_of_collapse(results, layout)
    if again is not None:
        analysis.at_observations.set_analysis(np.arange(len(again)), again)
    results |= {
        k: one[1] for k, one in analysis.at_observations.variables(analysis.noise.error)[0].items()
    }
    for number, (_, _, numbers) in enumerate(records):
        for name, fit in numbers.items():
            for key, value in fit.items():
                results.setdefault((name, key), np.full(len(records), np.nan))[number] = value
    return results


def _statistics(analysis: Analysis) -> list[str]:
    """The names that the analysis may give, which a lazy result must know beforehand."""
    layout, method, network = analysis.network.layout, analysis.options.method, analysis.network
    kind = graph_of(layout.dataset)["kind"]
    chosen = {"nearest": "shrinkage neighbors factors widening", "precision": ""}.get(
        kind, "log_likelihood aic tic order shrinkage"
    )
    groups = {
        "innovation_chi2": True,
        "innovation_log_likelihood": not isinstance(method, IEWPF),
        "signal_degrees_of_freedom": not isinstance(method, Particle | IEWPF),
        " ".join(f"enif_{key}" for key in chosen.split()): isinstance(method, EnIF),
        "operator_entries operator_unexplained": not network.linear
        and (isinstance(method, EnIF) or analysis.fitter),
        "letkf_localization": isinstance(method, LETKF),
        "letkf_vertical_localization": isinstance(method, LETKF) and layout.sites.axes.shape[1],
        "effective_sample_size": isinstance(method, Particle),
        "iewpf_alpha": isinstance(method, IEWPF),
        "iewpf_beta": getattr(method, "stages", 0) == 2,
    }
    observed = [name for name in network.table.names if name in layout.fields]
    return [name for names, wanted in groups.items() if wanted for name in names.split()] + [
        f"{name}_desroziers_{part}_variance" for name, part in product(observed, ("prior", "obs"))
    ]


def _streams(analysis: Analysis) -> bool:
    layout = analysis.network.layout
    if bytes_of(layout) <= task_bytes():
        return False
    nearest = graph_of(layout.dataset)["kind"] == "nearest"
    plain = nearest and analysis.network.linear and not analysis.calibration
    if (
        plain
        and can_stream(layout, analysis.transforms)
        and works_piecewise(analysis.options.method, bool(analysis.fitter))
    ):
        return True
    require_one_task(layout)
    return False


def _joined(layout: Layout, parts: list[Any], like: xr.Variable) -> Any:
    """The batches' arrays as one, chunked as the input was."""
    for dim in reversed(layout.batch_dims):
        if dim in like.dims:
            size, axis = layout.dataset.sizes[dim], like.dims.index(dim)
            parts = [
                dask.array.concatenate(parts[at : at + size], axis)
                for at in range(0, len(parts), size)
            ]
    return parts[0].rechunk(like.chunks) if like.chunks else parts[0]


def assimilate_lazily(layout: Layout, table: Table, options: Options, seed: int) -> xr.Dataset:
    # This one finds mistakes at once, and gives the result its form. The tasks make their own.
    analysis = Analysis(layout, table, options, reads_members=False)
    assignment = analysis.network.assign(options.reading.time_window)
    streams = _streams(analysis)
    prepared = task(_prepare, layout.dataset, table, options)()
    dataset = layout.dataset
    arrays = members_of(layout)
    predicted = None if analysis.network.linear else task(_predict)(prepared, dataset)

    like = {name: dataset.variables[name] for name in layout.fields}
    for name, kind in product(layout.fields, ON_GRID):
        like[f"{name}_{kind}"] = like[name].isel({layout.member_dim: 0})
    records, parts = [], []
    for number, batch in enumerate(layout.batches()):
        own = of_batch(layout, arrays, batch)
        fixed = (batch, assignment.rows(batch), (seed, number))
        if streams:
            solved = task(_solve, *fixed, own)(prepared, None)
            parts.append(_in_blocks(layout, own, batch, solved))
        else:
            solved = task(_solve, *fixed)(own, prepared, predicted)
            shapes = {
                k: tuple(1 if d in batch else n for d, n in one.sizes.items())
                for k, one in like.items()
            }
            parts.append(
                {k: lazy_entry(solved, k, shapes[k], one.dtype) for k, one in like.items()}
            )
        records.append(solved["record"])
    whole = {key: _joined(layout, [part[key] for part in parts], one) for key, one in like.items()}
    members = with_members(dataset, {name: whole[name] for name in layout.fields})
    again = task(_predict)(prepared, members) if callable(options.operator) else None
    results = task(_summarise)(prepared, records, again)
    shape = layout.batch_shape

    gridded = {
        f"{name}_{kind}": on_grid(layout, name, kind, whole[f"{name}_{kind}"])
        for name, kind in product(layout.fields, ON_GRID)
    }
    numbers = {key: np.full(shape, np.nan) for key in _statistics(analysis)}
    numbers["solver_iterations"] = np.zeros(shape, np.int32)
    analysis.network.later[:] = Status.USED  # so that a calibration counts as spent
    attrs = options.record() | {"xrda_seed": seed}
    result = analysis.finish(members, gridded, numbers, layout.batch_dims, attrs)
    along = [key for key in result.data_vars if result[key].dims == ("obs",)]
    for key in {*numbers, *along} - {"obs_value", "obs_error"}:
        variable = result.variables[key]
        variable.data = lazy_entry(results, key, variable.shape, variable.dtype)
    return analysis.fitter.attach_lazily(result, results) if analysis.fitter else result
