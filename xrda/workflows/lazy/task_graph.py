"""The analysis of a chunked Dataset as a dask graph.

Each batch is one task. If its members are too many for that, the task only solves among the
observations, and further tasks apply the solution block by block.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xrda.arrays import FloatArray
from xrda.errors import InputError, warn
from xrda.grid.layout import Batch, Layout
from xrda.kalman.problem import Solution
from xrda.learning.responses.learned_operator import OPERATOR_STATISTICS
from xrda.methods.base import Feature
from xrda.methods.lending import STATIC_STATISTICS
from xrda.observations.ledger import Ledger
from xrda.observations.table import Status, Table
from xrda.pipeline.bounding.constraints import has_sums
from xrda.pipeline.diagnostics import alert, finish
from xrda.pipeline.fitter import fit_arrays, fit_keys
from xrda.pipeline.request import Request
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import BY_VARIABLE
from xrda.state.streamed import StreamedEnsemble, can_stream
from xrda.state.tasks import (
    Arrays,
    LayoutRecipe,
    bytes_of,
    computed,
    lazy_entry,
    members_of,
    of_batch,
    require_one_task,
    task,
    task_bytes,
)
from xrda.storage import fits
from xrda.storage.attached_graphs import require_same_members
from xrda.storage.results import ON_GRID, Gridded, on_grid, stacked, with_members
from xrda.workflows.assimilate import (
    Outcome,
    Recalibrated,
    analyse,
    calls_for_calibration,
    does_harm,
    ledger_of,
    mistake_in,
    warn_of,
)
from xrda.workflows.lazy.blocks import Solved, in_blocks


def _prepare(recipe: LayoutRecipe, table: Table, request: Request) -> Setup:
    require_same_members(layout := recipe())
    return Setup(layout, table, request)


def _evaluate(first: bool, setup: Setup, state: xr.Dataset) -> FloatArray | None:
    return setup.evaluate(state) if first else setup.network.evaluate(state)


def _loaded(setup: Setup, arrays: Arrays) -> Arrays | None:
    """The members of a streamed batch, if one task can hold them."""
    try:
        require_one_task(setup.layout)
    except InputError:
        return None
    return computed(arrays)[0]


def _solve(
    batch: Batch,
    seed: int,
    number: int,
    recalibrated: Recalibrated,
    leader: int | None,
    arrays: Arrays,
    setup: Setup,
    evaluated: FloatArray | None,
) -> dict[str, object]:
    """The task that analyses one batch.

    Of many dates of one prior, the one numbered ``leader`` is that which is learned on.
    """
    streamed = not all(isinstance(array, np.ndarray) for array in arrays.values())
    ensemble = (StreamedEnsemble if streamed else setup.ensemble)(setup.layout, arrays, batch)
    members = None if streamed else arrays
    if streamed and has_sums(setup, ensemble):
        if members := _loaded(setup, arrays):
            ensemble = setup.ensemble(setup.layout, members, batch)
        else:
            warn(
                "A sum holds in every member, but is not kept, since this analysis neither fits in "
                "one task nor goes by regions. Use method='letkf', or analyse a smaller area."
            )
    carry = setup.start()
    options = dict[str, Any]()
    if leader is not None and members:
        options = {"memory": {}, "retune": leader == number}
        if leader != number:
            first = ensemble.at(setup.layout.batches()[leader])
            carry = analyse(setup, first, evaluated, carry, seed, leader, memory=options["memory"])[
                1
            ].carry
    ensemble, result, outcome = analyse(setup, ensemble, evaluated, carry, seed, number, **options)
    solution = result.solution if result.increments is None else Solution.of(result.increments)
    if not members and calls_for_calibration(setup, [outcome], None):
        members = _loaded(setup, arrays)
    if members and (calibrated := recalibrated(setup, [outcome], members, batch)):
        woken = calibrated.ensemble(calibrated.layout, members, batch)
        again = analyse(calibrated, woken, evaluated, calibrated.start(), seed, number)
        if not does_harm(calibrated, [again[2]], setup, [outcome]):
            ensemble, result, outcome = again
            outcome = replace(outcome, calibration=calibrated.calibration)
            solution = None if result.increments is None else Solution.of(result.increments)
    elif members:
        outcome = replace(outcome, mistake=mistake_in(setup, ledger_of(setup, [outcome]), members))
    # Said here, since the members may be computed without their diagnostics.
    warn_of(setup, [outcome], ledger_of(setup, [outcome]), None)
    alert(setup, stacked([outcome.statistics], ()), setup.start())
    if streamed:
        row = np.where(ensemble.active, np.cumsum(ensemble.active) - 1, -1).astype(np.int32)
        solved = Solved(solution=solution, valid=ensemble.valid, row=row, members=ensemble.members)
        return {"outcome": outcome, "solution": solved}
    (gridded := Gridded(setup.layout, arrays)).add(ensemble, result.increments)
    return {"outcome": outcome, **gridded.arrays()}


def _errors(setup: Setup, outcomes: list[Outcome]) -> FloatArray:
    """The observation errors that the batches used."""
    error = setup.noise.error.copy()
    for outcome in outcomes:
        if outcome.calibration:
            rows = outcome.report.rows
            error[rows] = setup.noise.scaled(outcome.calibration).error[rows]
    return error


def summarise(
    setup: Setup, outcomes: list[Outcome], again: FloatArray | None, warns: bool = True
) -> dict[Any, Any]:
    """Everything in the result that is not on the grid."""
    ledger = ledger_of(setup, outcomes)
    numbers = stacked([outcome.statistics for outcome in outcomes], setup.layout.batch_shape)
    if warns:
        warn_of(setup, outcomes, ledger, None)
        alert(setup, numbers, setup.start())
    ledger.set_analysis(np.arange(len(setup.table)), again)
    variables = ledger.variables(_errors(setup, outcomes))[0]
    along = {key: values for key, (_, values, _) in variables.items()}
    return numbers | along | fit_arrays(setup.layout, [outcome.fits for outcome in outcomes])


def _statistics(setup: Setup) -> list[str]:
    learns = setup.needs_matrix and not setup.network.operator.linear
    observed = [name for name in setup.table.names if name in setup.layout.fields]
    lent = STATIC_STATISTICS if setup.static else ()
    bounded = product(
        setup.layout.bounds.keys() - setup.transforms.keys(), ("out_of_bounds", "bounding")
    )
    return [
        *map("_".join, bounded),
        *setup.traits.statistics,
        *lent,
        *(OPERATOR_STATISTICS if learns else ()),
    ] + [f"{name}_{key}" for name, key in product(observed, BY_VARIABLE)]


def _streams(setup: Setup) -> bool:
    if bytes_of(setup.layout) <= task_bytes():
        return False
    plain = setup.network.operator.linear and not (
        setup.calibration or setup.static or setup.layout.bounds
    )
    if (
        plain
        and can_stream(setup.layout, setup.transforms)
        and Feature.STREAMING in setup.traits.accepts
    ):
        return True
    require_one_task(setup.layout)
    return False


def _joined(layout: Layout, parts: list[Any], like: xr.Variable) -> Any:
    """The batches' arrays as one, chunked as the input was."""
    for dim in reversed(layout.batch_dims):
        if dim in like.dims:
            size = layout.dataset.sizes[dim]
            axis = like.dims.index(dim)
            parts = [
                dask.array.concatenate(parts[start : start + size], axis)
                for start in range(0, len(parts), size)
            ]
    return parts[0].rechunk(like.chunks) if like.chunks else parts[0]


def _like(layout: Layout) -> dict[str, xr.Variable]:
    """What each variable of a result that is on the grid is shaped like."""
    like = {name: layout.dataset.variables[name] for name in layout.fields}
    for name, kind in product(layout.fields, ON_GRID):
        like[f"{name}_{kind}"] = like[name].isel({layout.member_dim: 0})
    return like


def assimilate_lazily(setup: Setup, seed: int, recalibrated: Recalibrated) -> xr.Dataset:
    """Build the graph of an analysis.

    ``setup`` has found any mistakes, and gives the result its form. The tasks make their own.
    """
    layout = setup.layout
    dataset = setup.layout.dataset
    streams = _streams(setup)
    prepared = task(_prepare, LayoutRecipe(layout), setup.table, setup.request)()
    arrays = members_of(layout)
    evaluated = None if setup.network.operator.linear else task(_evaluate, True)(prepared, dataset)

    like = _like(layout)
    leader = None
    if setup.request.times is not None:
        rows = map(setup.assignment.rows, layout.batches())
        leader = int(np.argmax([len(setup.network.usable(offered)) for offered in rows]))
    outcomes = []
    parts = []
    for number, batch in enumerate(layout.batches()):
        members = of_batch(layout, arrays, batch)
        fixed = batch, seed, number, recalibrated, leader
        if streams:
            solved = task(_solve, *fixed, members)(prepared, None)
            parts.append(in_blocks(layout, members, batch, solved))
        else:
            solved = task(_solve, *fixed)(members, prepared, evaluated)
            shapes = {
                k: tuple(1 if d in batch else n for d, n in variable.sizes.items())
                for k, variable in like.items()
            }
            parts.append(
                {
                    k: lazy_entry(solved, k, shapes[k], variable.dtype)
                    for k, variable in like.items()
                }
            )
        outcomes.append(solved["outcome"])
    again = None
    if callable(setup.request.operator):
        whole = {
            name: _joined(layout, [part[name] for part in parts], like[name]) for name in arrays
        }
        again = task(_evaluate, False)(prepared, with_members(dataset, whole))
    return lazy_result(
        setup, seed, parts, task(summarise)(prepared, outcomes, again, len(outcomes) > 1)
    )


def lazy_result(setup: Setup, seed: int, parts: list[dict[str, Any]], results: Any) -> xr.Dataset:
    """The result, assembled from each batch's arrays on the grid, and a task for all that
    `summarise` gives.
    """
    layout = setup.layout
    like = _like(setup.layout)
    whole = {
        key: _joined(layout, [part[key] for part in parts], variable)
        for key, variable in like.items()
    }
    members = with_members(layout.dataset, {name: whole[name] for name in layout.fields})
    shape = layout.batch_shape

    gridded = {
        f"{name}_{kind}": on_grid(layout, name, kind, whole[f"{name}_{kind}"])
        for name, kind in product(layout.fields, ON_GRID)
    }
    numbers = {key: np.full(shape, np.nan) for key in _statistics(setup)}
    numbers["solver_iterations"] = np.zeros(shape, np.int32)
    usable = np.any(setup.network.status == Status.USED)
    if not usable and len(layout.batches()) > 1:  # no batch's task can tell
        Ledger(setup.network).warn_if_none_used("the prior is returned unchanged")
    if setup.calibration and usable:
        members = setup.calibration.after_use().attach_to(members)
    result = finish(
        setup,
        Ledger(setup.network),
        setup.start(),
        members,
        gridded,
        numbers,
        layout.batch_dims,
        setup.request.attributes(seed),
    )
    along = [key for key in result.data_vars if result[key].dims == ("obs",)]
    known = {"obs_value"} if setup.calibrates_itself else {"obs_value", "obs_error"}
    for key in {*numbers, *along} - known:
        variable = result.variables[key]
        variable.data = lazy_entry(results, key, variable.shape, variable.dtype)
    if not setup.recipes:
        return result
    lazy = {key: lazy_entry(results, key, shape) for key in fit_keys(layout, setup.recipes)}
    return fits.with_fit(result, layout, setup.recipes, lazy)
