"""The dask graph of an analysis by regions.

A survey of the whole state comes first. Then each region is analysed, blocks of columns take the
regions' increments, and the analysis is read at the observations.
"""

import operator
from collections.abc import Mapping
from copy import deepcopy
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask._task_spec import TaskRef

from xrda.arrays import IntArray
from xrda.covariance.correlation_models import defined_models
from xrda.grid.layout import Batch, Layout
from xrda.grid.outline import Outline
from xrda.observations.ledger import Report
from xrda.pipeline.fitter import Fits
from xrda.pipeline.seeds import ASSIMILATE, analyses_before, stream
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import by_variable
from xrda.state.ensemble import Ensemble
from xrda.state.tasks import computed, lazy_entry, waiting_for
from xrda.storage.results import ON_GRID
from xrda.workflows.assimilate import Outcome
from xrda.workflows.calibrating.error_kinds import learning_request
from xrda.workflows.lazy.task_graph import lazy_result, summarise
from xrda.workflows.regions import solving
from xrda.workflows.regions.picks import gather, of_cells
from xrda.workflows.regions.plan import RegionPlan
from xrda.workflows.regions.solving import Findings
from xrda.workflows.regions.stages import GraphStage, uncopied
from xrda.workflows.regions.survey import Survey, extremes, surveyed
from xrda.workflows.regions.updating import as_stored, updated


def views(layout: Layout, batch: Batch) -> dict[str, Any]:
    """One analysis of each variable, as a (*field.dims, member) dask array."""
    data = {name: layout.dataset.variables[name].data for name in layout.fields}
    return {name: uncopied(layout.view(name, array, batch)) for name, array in data.items()}


class Opening(NamedTuple):
    """The first stage of one analysis. ``part`` is for the surveyed entries ``rows``."""

    plan: RegionPlan
    arrays: dict[str, Any]
    stage: GraphStage
    rows: IntArray
    part: TaskRef
    coarse: TaskRef
    read: TaskRef
    survey: TaskRef


def opening(setup: Setup, batch: Batch, seed: tuple[int, ...] = ()) -> Opening:
    layout = setup.layout.at(batch)
    offered = setup.assignment.rows(batch)
    plan = RegionPlan(setup.network.moved(layout, offered), offered)
    arrays = views(layout, batch)
    stage = GraphStage()
    part = stage.data(setup.part(rows := plan.surveyed(), plan.network))
    coarse, read = (gather(stage, arrays, wanted) for wanted in (plan.coarse(), plan.read_by(rows)))
    ends = extremes(stage, {name: arrays[name] for name in {*setup.transforms, *layout.bounds}})
    kinds = (
        learning_request(layout, setup.table, setup.request)[1] if setup.calibrates_itself else None
    )
    survey = stage.task(
        surveyed,
        stage.data(Outline(layout)),
        part,
        seed,
        ends,
        coarse,
        read,
        stage.data(kinds),
        stage.data(defined_models()),
    )
    return Opening(
        plan=plan,
        arrays=arrays,
        stage=stage,
        rows=rows,
        part=part,
        coarse=coarse,
        read=read,
        survey=survey,
    )


def surveyed_part(setup: Setup, batch: Batch) -> tuple[Setup, Ensemble, IntArray, Ensemble]:
    """The survey's entries on their own, the members that they read, their rows, and the members
    on a coarse sample of the whole state."""
    start = opening(setup, batch)
    survey, read, coarse = computed(
        *map(start.stage.delayed, (start.survey, start.read, start.coarse))
    )
    part, ensemble = survey.observing(setup.part(start.rows, start.plan.network), read)
    return part, ensemble, start.rows, survey.ensemble(coarse)


def _after(stage: GraphStage, earlier: TaskRef, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Unless the chunks wait for what their tasks need, workers read them all first."""
    return {name: waiting_for(stage.delayed(earlier), array) for name, array in arrays.items()}


def _unplaced(layout: Layout, stage: GraphStage, arrays: Mapping[str, Any]) -> TaskRef:
    """A task for the global parameters' members."""
    cells = [np.r_[layout.cells[k]] for k, field in layout.fields.items() if not field.horizontal]
    return gather(stage, arrays, of_cells(layout.atlas, np.concatenate([np.empty(0, int), *cells])))


def _solved(
    setup: Setup, start: Opening, arrays: Mapping[str, Any]
) -> tuple[GraphStage, list[TaskRef]]:
    """A task for each region, or none if there is nothing to use."""
    plan = start.plan
    stage = GraphStage(start.stage)
    numbers = range(len(plan.regions))
    read = {
        k: gather(stage, arrays, plan.read_by(plan.own(k))) for k in numbers if len(plan.own(k))
    }
    parameters = _unplaced(setup.layout, stage, arrays)
    solved = []
    for number in numbers if read else ():
        share = plan.share(number)
        assigned = solving.Assigned(
            region=plan.regions[number],
            number=number,
            part=setup.part(share.rows, plan.network),
            rows=share.rows,
            owned=np.isin(share.rows, share.own),
        )
        solved.append(
            stage.task(
                solving.solve_region,
                start.survey,
                stage.data(assigned),
                gather(stage, arrays, plan.columns(number)),
                parameters,
                *map(read.get, share.owners),
            )
        )
    return stage, solved


def _parameters(layout: Layout, start: Opening) -> dict[str, Any]:
    names = [name for name, field in layout.fields.items() if not field.horizontal]
    if not names:
        return {}
    stage = GraphStage(start.stage)
    arrays = {}
    unplaced = _unplaced(layout, stage, start.arrays)
    result = stage.delayed(
        stage.task(solving.parameters, start.survey, start.part, unplaced, start.read)
    )
    for name in names:
        like = start.arrays[name]
        arrays[name] = lazy_entry(result, name, like.shape, like.dtype)
        for key in (f"{name}_{kind}" for kind in ON_GRID):
            arrays[key] = lazy_entry(result, key, like.shape[:-1], like.dtype)
    return arrays


def _outcome(whole: Setup, survey: Survey, patchy: int, placed: Any, *regions: Findings) -> Outcome:
    report = Report.joined([part.report for part in regions], placed)
    innovation = np.concatenate([[], *(part.innovation[~part.report.outlying] for part in regions)])
    (gaps := deepcopy(survey.gaps)).count_patchy(patchy)
    busiest = max(regions, key=lambda part: len(part.innovation), default=None)
    return Outcome(
        report=report,
        statistics=solving.merged_statistics(list(regions))
        | by_variable(whole, innovation, report),
        fits=busiest.fits if busiest else Fits(),
        misfit=max((part.misfit for part in regions if part.misfit), default=None),
        gaps=gaps,
        calibration=survey.learned,
    )


def _one_analysis(
    setup: Setup, batch: Batch, seed: tuple[int, ...], common: GraphStage, whole: TaskRef
) -> tuple[dict[str, Any], GraphStage, TaskRef]:
    """The members with their diagnostics, and the task for the `Outcome`."""
    start = opening(setup, batch, seed)
    plan = start.plan
    layout = start.plan.network.layout
    arrays = _after(start.stage, start.survey, start.arrays) if layout.chunked else start.arrays
    first, solved = _solved(setup, start, arrays)
    updates = [first.task(operator.getitem, task, 0) for task in solved]
    findings = [first.task(operator.getitem, task, 1) for task in solved]
    regions = list(zip_longest(plan.regions, updates))
    gridded, patchy = updated(second := GraphStage(first), layout, arrays, start.survey, regions)
    gridded |= _parameters(layout, start)
    last = GraphStage(second, common)
    reports = []
    members = {name: gridded[name] for name in layout.fields}
    for number, of_region in enumerate(findings):
        if len(plan.own(number)):
            after = gather(last, members, plan.read_by(plan.own(number)))
            reports.append(last.task(solving.as_blended, start.survey, of_region, after))
    outcome = last.task(_outcome, whole, start.survey, patchy, plan.placed(setup.network), *reports)
    keys = {k: name for name in layout.fields for k in (name, *(f"{name}_{x}" for x in ON_GRID))}
    return {key: as_stored(layout, name, gridded[key]) for key, name in keys.items()}, last, outcome


def _summarised(whole: Setup, *outcomes: Outcome) -> dict[Any, Any]:
    return summarise(whole, list(outcomes), None)


def assimilate_by_regions(setup: Setup, seed: int) -> xr.Dataset:
    """Lazy if the members are chunked."""
    layout = setup.layout
    common = GraphStage()
    before = analyses_before(setup.layout.dataset.attrs)
    every = setup.part(np.arange(len(setup.table)), setup.network, placed=False)
    whole = common.data(every.on(Outline(layout)))
    analyses = []
    for number, batch in enumerate(layout.batches()):
        batch_seed = stream(seed, ASSIMILATE, number, before).integers(2**32, size=2).tolist()
        analyses.append(_one_analysis(setup, batch, tuple(batch_seed), common, whole))
    parts, stages, outcomes = zip(*analyses, strict=True)
    results = (last := GraphStage(*stages)).delayed(last.task(_summarised, whole, *outcomes))
    result = lazy_result(setup, seed, list(parts), results)
    return result if layout.chunked else computed(result)[0]
