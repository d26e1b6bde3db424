"""The dask graph of an analysis by tiles.

A survey of the whole state comes first. Then each tile learns and solves among its observations,
blocks of columns are updated, and the analysis is read at the observations.
"""

import operator
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask._task_spec import TaskRef

from xrda.arrays import IntArray
from xrda.grid.layout import Batch, Layout
from xrda.grid.outline import Outline
from xrda.observations.ledger import Report
from xrda.pipeline.fitter import Fits
from xrda.pipeline.seeds import ASSIMILATE, analyses_before, stream
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import by_variable
from xrda.state.ensemble import Ensemble
from xrda.state.tasks import computed, lazy_entry, task_bytes, waiting_for
from xrda.storage.results import ON_GRID
from xrda.workflows.assimilate import Outcome
from xrda.workflows.calibrating.error_kinds import learning_request
from xrda.workflows.lazy.task_graph import lazy_result, summarise
from xrda.workflows.tiles import solving
from xrda.workflows.tiles.picks import gather, of_cells
from xrda.workflows.tiles.plan import Plan
from xrda.workflows.tiles.stages import Stage, uncopied
from xrda.workflows.tiles.survey import Survey, extremes, surveyed
from xrda.workflows.tiles.updating import as_stored, updated

_HELD = 4  # tasks' worth of members, up to which the tiles' samples wait in memory for the survey


def views(layout: Layout, batch: Batch) -> dict[str, Any]:
    """One analysis of each variable, as a (*field.dims, member) dask array."""
    data = {name: layout.dataset.variables[name].data for name in layout.fields}
    return {name: uncopied(layout.view(name, one, batch)) for name, one in data.items()}


class Opening(NamedTuple):
    """The first stage of one analysis. ``part`` is for the surveyed entries ``rows``."""

    plan: Plan
    arrays: dict[str, Any]
    stage: Stage
    rows: IntArray
    part: TaskRef
    coarse: TaskRef
    read: TaskRef
    survey: TaskRef


def opening(setup: Setup, batch: Batch, seed: tuple[int, ...] = ()) -> Opening:
    layout, offered = setup.layout.at(batch), setup.assignment.rows(batch)
    plan, arrays, stage = (
        Plan(setup.network.moved(layout, offered), offered),
        views(layout, batch),
        Stage(),
    )
    part = stage.data(setup.part(rows := plan.surveyed(), plan.network))
    coarse, read = (gather(stage, arrays, one) for one in (plan.coarse(), plan.read_by(rows)))
    ends = extremes(stage, {name: arrays[name] for name in setup.transforms})
    kinds = (
        learning_request(layout, setup.table, setup.request)[1] if setup.calibrates_itself else None
    )
    survey = stage.task(
        surveyed, stage.data(Outline(layout)), part, seed, ends, coarse, read, stage.data(kinds)
    )
    return Opening(plan, arrays, stage, rows, part, coarse, read, survey)


def surveyed_part(setup: Setup, batch: Batch) -> tuple[Setup, Ensemble, IntArray, Ensemble]:
    """The survey's entries on their own, the members that they read, their rows, and the members
    on a coarse sample of the whole state."""
    start = opening(setup, batch)
    survey, read, coarse = computed(
        *map(start.stage.delayed, (start.survey, start.read, start.coarse))
    )
    part, ensemble = survey.observing(setup.part(start.rows, start.plan.network), read)
    return part, ensemble, start.rows, survey.ensemble(coarse)


def _after(stage: Stage, earlier: TaskRef, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Unless the chunks wait for what their tasks need, workers read them all first."""
    return {name: waiting_for(stage.delayed(earlier), one) for name, one in arrays.items()}


def _is_analysed(*counts: int) -> bool:
    return any(counts)


def _used(solved: tuple[Any, solving.Findings]) -> int:
    return int(np.sum(~solved[1].outlying))


def _solved(setup: Setup, start: Opening) -> tuple[Stage, dict[int, TaskRef], TaskRef]:
    """A task for each tile that has observations near it, and one that waits for them all."""
    plan, arrays, survey = start.plan, start.arrays, start.survey
    coarse = start.stage.task(solving.coarse_blend, survey, start.part, start.coarse, start.read)
    # Chunks that span the grid serve every tile at once, so reading them again would free nothing.
    large = sum(one.nbytes for one in arrays.values()) / 4 > _HELD * task_bytes()
    if (
        large
        and setup.layout.chunked
        and any(max(k.numblocks[:-1], default=1) > 1 for k in arrays.values())
    ):
        arrays = _after(start.stage, coarse, arrays)
    stage, numbers = Stage(start.stage), range(len(plan.tiles))
    read = {
        k: gather(stage, arrays, plan.read_by(plan.own(k))) for k in numbers if len(plan.own(k))
    }
    solved = {}
    for number in numbers if read else ():
        share, (columns, centre, reach) = plan.share(number), plan.patch(number)
        if len(share.rows):
            part, own = setup.part(share.rows, plan.network), np.isin(share.rows, share.own)
            job = solving.Job(plan.tiles[number], part, share.rows, own, centre, reach)
            members = gather(stage, arrays, columns), *(read[one] for one in share.owners)
            solved[number] = stage.task(solving.solve_tile, survey, coarse, job, *members)
    return stage, solved, stage.task(_is_analysed, *(stage.task(_used, k) for k in solved.values()))


def _parameters(layout: Layout, start: Opening) -> dict[str, Any]:
    names = [name for name, one in layout.fields.items() if not one.horizontal]
    if not names:
        return {}
    stage, found = Stage(start.stage), {}
    cells = np.concatenate([np.r_[layout.cells[name]] for name in names])
    own = gather(stage, start.arrays, of_cells(layout.atlas, cells))
    result = stage.delayed(
        stage.task(solving.parameters, start.survey, start.part, own, start.read)
    )
    for name in names:
        like = start.arrays[name]
        found[name] = lazy_entry(result, name, like.shape, like.dtype)
        for key in (f"{name}_{kind}" for kind in ON_GRID):
            found[key] = lazy_entry(result, key, like.shape[:-1], like.dtype)
    return found


def _outcome(
    whole: Setup, survey: Survey, patchy: int, placed: Any, *tiles: tuple[Report, solving.Findings]
) -> Outcome:
    report, findings = Report.joined([one for one, _ in tiles], placed), [one for _, one in tiles]
    innovation = np.concatenate(
        [[], *(one.predicted.innovation[~one.outlying] for one in findings)]
    )
    statistics = solving.merged_statistics(findings) | by_variable(whole, innovation, report)
    (gaps := deepcopy(survey.gaps)).count_patchy(patchy)
    misfit = max((one.misfit for one in findings if one.misfit), default=None)
    return Outcome(report, statistics, Fits(), misfit, gaps, calibration=survey.learned)


def _one_analysis(
    setup: Setup, batch: Batch, seed: tuple[int, ...], common: Stage, whole: TaskRef
) -> tuple[dict[str, Any], Stage, TaskRef]:
    """The members with their diagnostics, and the task for the `Outcome`."""
    start = opening(setup, batch, seed)
    plan, layout = start.plan, start.plan.network.layout
    first, solved, analysed = _solved(setup, start)
    updates = {k: first.task(operator.getitem, one, 0) for k, one in solved.items()}
    findings = {k: first.task(operator.getitem, one, 1) for k, one in solved.items()}
    tiles = [(tile, updates.get(k)) for k, tile in enumerate(plan.tiles)]
    arrays = _after(first, analysed, start.arrays) if layout.chunked else start.arrays
    found, patchy = updated(second := Stage(first), layout, arrays, (start.survey, analysed), tiles)
    found |= _parameters(layout, start)
    last, reports = Stage(second, common), []
    for number in (k for k in solved if len(plan.own(k))):
        after = gather(last, {k: found[k] for k in layout.fields}, plan.read_by(plan.own(number)))
        reports.append(last.task(solving.reported, start.survey, findings[number], after))
    outcome = last.task(_outcome, whole, start.survey, patchy, plan.placed(setup.network), *reports)
    keys = {k: name for name in layout.fields for k in (name, *(f"{name}_{x}" for x in ON_GRID))}
    return {key: as_stored(layout, name, found[key]) for key, name in keys.items()}, last, outcome


def _summarised(whole: Setup, *outcomes: Outcome) -> dict[Any, Any]:
    return summarise(whole, list(outcomes), None)


def assimilate_by_tiles(setup: Setup, seed: int) -> xr.Dataset:
    """Lazy if the members are chunked."""
    layout, common, before = setup.layout, Stage(), analyses_before(setup.layout.dataset.attrs)
    every = setup.part(np.arange(len(setup.table)), setup.network, placed=False)
    whole = common.data(every.on(Outline(layout)))
    analyses = []
    for number, batch in enumerate(layout.batches()):
        own = stream(seed, ASSIMILATE, number, before).integers(2**32, size=2).tolist()
        analyses.append(_one_analysis(setup, batch, tuple(own), common, whole))
    parts, stages, outcomes = zip(*analyses, strict=True)
    results = (last := Stage(*stages)).delayed(last.task(_summarised, whole, *outcomes))
    result = lazy_result(setup, seed, list(parts), results)
    return result if layout.chunked else computed(result)[0]
