"""The tasks that learn and solve among the observations: the coarse level's, and each tile's."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.engine.tiled.sampled_blend import FEWEST_PLACES, SampledBlend, moved_into, places_of
from xrda.engine.tiled.tile_update import TileUpdate
from xrda.geometry.sites import Sites
from xrda.geometry.tiling import Tile
from xrda.grid.outline import Outline
from xrda.kalman.problem import LeftOut, Problem
from xrda.linalg.parallel import serial_blas
from xrda.linalg.rows import cells_read, compacted
from xrda.methods.enif import blend_statistics
from xrda.methods.options import EnIF
from xrda.methods.registry import build
from xrda.observations.ledger import Report
from xrda.observations.predicted import Predicted
from xrda.pipeline.assembly import observed, scored
from xrda.pipeline.judging.suspects import contradicted, screened
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import RESOLVES, StepResult, by_entry, step
from xrda.state.ensemble import Ensemble
from xrda.storage.results import Gridded
from xrda.workflows.assimilate import outcome_of
from xrda.workflows.tiles.picks import Held
from xrda.workflows.tiles.survey import Survey

_FEWEST_ACTIVE = 0.1  # of a patch's cells
_SUMMED = ("innovation_log_likelihood", "signal_degrees_of_freedom")


class Job(NamedTuple):
    """``part`` is for the entries ``rows`` of the table, of which the tile has some as its ``own``.

    Its patch is what lies within ``reach`` of the ``centre``.
    """

    tile: Tile
    part: Setup
    rows: IntArray
    own: BoolArray
    centre: FloatArray
    reach: float


class Findings(NamedTuple):
    """On a tile's own entries. Their ``weights`` are over the cells of the whole state."""

    predicted: Predicted
    outlying: BoolArray
    left_out: LeftOut | FloatArray | None
    statistics: dict[str, float]
    misfit: float | None


def _numbers(ensemble: Ensemble) -> IntArray:
    assert isinstance(ensemble.layout, Outline)
    return ensemble.layout.numbers


def _network(setup: Setup, ensemble: Ensemble, physical: Predicted) -> tuple[Sites, FloatArray]:
    """Where the observations are, and their errors on the scale of the update."""
    used = scored(setup, ensemble, physical)
    return used.places(ensemble.layout.sites), used.error * used.error_factor


def _learned(survey: Survey, sample: Ensemble, seen: Sites, error: FloatArray) -> Any:
    last = survey.outline.atlas.last()
    return SampledBlend.learn(survey.forecast(sample), sample.sites, seen, error, last)


@serial_blas()
def coarse_blend(survey: Survey, part: Setup, coarse: Held, read: Held) -> SampledBlend | None:
    """It serves where observations are sparse and correlations broad."""
    if not len(read.numbers):
        return None
    setup, ensemble = survey.observing(part, read)
    physical, sample = screened(setup, setup.predict(ensemble))[0], survey.ensemble(coarse)
    if not (len(physical.rows) and len(sample.anomalies)):
        return None
    return _learned(survey, sample, *_network(setup, ensemble, physical))


@serial_blas()
def parameters(survey: Survey, part: Setup, own: Held, read: Held) -> dict[str, np.ndarray]:
    """Global parameters, updated by the pure filter with the survey's observations."""
    held = Held.among(np.union1d(own.numbers, read.numbers), own, read)
    excerpt = survey.outline.excerpt(held.numbers)
    ensemble = survey.ensemble_of(excerpt, arrays := held.arrays(excerpt))
    setup = part.on(survey.outline, excerpt)
    setup = setup.calibrated(survey.learned) if survey.learned else setup
    setup.method = build(EnIF(hybrid=0, deterministic=True), setup.method.context)
    rng = np.random.default_rng(survey.seed)
    result = step(setup, ensemble, setup.predict(ensemble), setup.start(), rng)
    (gridded := Gridded(excerpt, arrays)).add(ensemble, result.increments)
    return gridded.arrays()


def _chosen(
    survey: Survey, job: Job, coarse: SampledBlend | None, patch: Held, seen: Sites, error: Any
) -> SampledBlend | None:
    sample = survey.ensemble(patch)
    inside = np.abs(seen.horizontal - job.centre).max(axis=1) <= job.reach
    dense = len(places_of(seen[inside])[0]) >= FEWEST_PLACES
    broad = coarse is not None and coarse.radius > job.reach
    if (broad and not dense) or len(sample.anomalies) <= _FEWEST_ACTIVE * len(patch.numbers):
        return coarse
    rows, moved = moved_into(seen, sample.sites, inside)
    return _learned(survey, sample, moved, error[rows]) or coarse


def _area(survey: Survey, tile: Tile) -> FloatArray:
    """The positions that the tile has any weight at."""
    grids = {id(page.columns): page.columns for page in survey.outline.atlas.pages.values()}
    low, high = tile.low - tile.margin, tile.high + tile.margin
    known = (one for one in grids.values() if one is not None)
    return np.concatenate([one[np.all((one > low) & (one < high), axis=1)] for one in known])


def _read_only(problem: Problem) -> tuple[Problem, IntArray]:
    """Without the entries that no observation reads, and which are left."""
    read = cells_read(problem.operator)
    kept: dict[str, Any] = {"anomalies": problem.anomalies[read], "sites": problem.sites[read]}
    return replace(problem, operator=compacted(problem.operator, read), **kept), read


@serial_blas()
def solve_tile(
    survey: Survey, coarse: SampledBlend | None, job: Job, patch: Held, *read: Held
) -> tuple[TileUpdate | None, Findings]:
    setup, ensemble = survey.observing(job.part, *read)
    predicted = setup.predict(ensemble)
    physical, outlying = screened(setup, predicted)
    nothing = None, _findings(job, ensemble, predicted, outlying)
    if not (len(physical.rows) and len(ensemble.anomalies)):
        return nothing
    seen, error = _network(setup, ensemble, physical)
    if (learned := _chosen(survey, job, coarse, patch, seen, error)) is None:
        return nothing
    reach = max(learned.weights.window, learned.radius) + job.tile.margin
    physical = physical.only(job.own[physical.rows] | (job.tile.distance(seen.horizontal) < reach))
    members = Problem.unobserved(survey.forecast(ensemble), ensemble.sites)
    cells, area = _numbers(ensemble)[ensemble.active], _area(survey, job.tile)
    for attempt in range(RESOLVES + 1):
        used = scored(setup, ensemble, physical)
        if used.operator is None or not used.operator.nnz:
            return nothing
        problem, kept = _read_only(observed(members, setup, ensemble, used))
        update, statistics, left = TileUpdate.solve(learned, problem, cells[kept], area)
        left_out: Any = by_entry(left, problem, used)
        left_out = left_out.influence if left_out and ensemble.maps else left_out
        if (
            attempt == RESOLVES
            or not (bad := contradicted(setup, ensemble, physical, left_out)).any()
        ):
            break
        outlying |= np.isin(predicted.rows, physical.rows[bad])
        physical = physical.only(~bad)
    mine = job.own[physical.rows]
    found = {
        key: float(one) * (mine.mean() if key in _SUMMED else 1) for key, one in statistics.items()
    }
    found |= blend_statistics(learned.weights, setup.method.context.fields)
    result = StepResult(setup.start(), Report.bare(predicted), used, statistics)
    if isinstance(left_out, LeftOut):
        left_out = LeftOut(*(one[mine] for one in left_out))
    elif left_out is not None:
        left_out = left_out[mine]
    findings = _findings(job, ensemble, predicted, outlying)._replace(
        left_out=left_out, statistics=found, misfit=outcome_of(setup, result, survey.gaps).misfit
    )
    return update.near(job.tile.distance(update.seen.horizontal) - job.tile.margin), findings


def _findings(job: Job, ensemble: Ensemble, predicted: Predicted, outlying: BoolArray) -> Findings:
    """Of a tile that solved nothing."""
    own = predicted.only(mine := job.own[predicted.rows])
    assert own.weights is not None
    numbers, weights = _numbers(ensemble), own.weights
    entries = weights.data, numbers[weights.indices], weights.indptr
    own = replace(
        own,
        offered=job.rows[job.own],
        rows=job.rows[own.rows],
        weights=sparse.csr_array(entries, (len(own.rows), numbers[-1] + 1)),
        operator=None,
        key=None,
        dropped=tuple((reason, job.rows[at[job.own[at]]]) for reason, at in own.dropped),
    )
    return Findings(own, outlying[mine], None, {}, None)


def reported(survey: Survey, findings: Findings, after: Held) -> tuple[Report, Findings]:
    """Given the analysis at the cells that the tile's own entries read."""
    predicted = findings.predicted
    assert predicted.weights is not None
    seen = compacted(predicted.weights, after.numbers) @ after.values[:, ~survey.unused]
    change = seen - predicted.mean[:, None] - predicted.anomalies
    report = Report.of(predicted, findings.outlying, change, findings.left_out)
    bare = replace(predicted, anomalies=predicted.anomalies[:0].copy(), weights=None)
    return report, findings._replace(predicted=bare, left_out=None)


def merged_statistics(findings: list[Findings]) -> dict[str, float]:
    """Each tile counts by its own observations."""
    solved = [one for one in findings if one.statistics]
    counts, merged = [np.sum(~one.outlying) + 1e-9 for one in solved], {}
    for key in solved[0].statistics if solved else ():
        values = [one.statistics[key] for one in solved]
        merged[key] = float(
            np.sum(values) if key in _SUMMED else np.average(values, weights=counts)
        )
    most = max((one.statistics["solver_iterations"] for one in solved), default=0)
    return merged | {"solver_iterations": most}
