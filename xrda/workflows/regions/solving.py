"""One region's analysis: the ordinary `step`, on its columns and on the cells read nearby."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from xrda.arrays import BoolArray, FloatArray, IntArray, groups
from xrda.errors import warn
from xrda.geometry.region_boxes import Region
from xrda.learning.fitting import fit_matern
from xrda.linalg.parallel import serial_blas
from xrda.linalg.rows import cells_read, compacted, unit
from xrda.methods.options import EnIF
from xrda.methods.registry import build
from xrda.observations.ledger import Report
from xrda.pipeline.diagnostics import contradiction
from xrda.pipeline.fitter import Fits
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import StepResult, step
from xrda.state.ensemble import Ensemble
from xrda.storage.results import Gridded
from xrda.workflows.regions.picks import Held
from xrda.workflows.regions.survey import Survey

_SUMMED = ("innovation_log_likelihood", "signal_degrees_of_freedom")
_FEWEST_PLACES = 30  # observed; a region takes so many, however far, for its trials
_SCREENED_BY = 5.0  # spacings of the network; observations beyond so many others add nothing


class Assigned(NamedTuple):
    """A region with its observations.

    ``part`` is for the entries ``rows`` of the table. The region reports on those ``owned``.
    """

    region: Region
    number: int
    part: Setup
    rows: IntArray
    owned: BoolArray


class Findings(NamedTuple):
    """A report on the entries that a region owns.

    Their ``weights`` are over the whole state's cells.
    """

    report: Report
    weights: sparse.csr_array
    offset: FloatArray
    innovation: FloatArray
    statistics: dict[str, float]
    misfit: float | None
    fits: Fits


def _within_reach(assigned: Assigned, inside: Ensemble, places: FloatArray) -> BoolArray:
    """Which of the observations at these ``places`` can bear on the members ``inside``."""
    distance = assigned.region.distance(places)
    distinct = np.unique(places, axis=0)
    if len(distinct) <= _FEWEST_PLACES or not len(inside.anomalies):
        return np.ones(len(places), dtype=bool)
    vectors = unit(inside.anomalies)[0]
    sites = inside.sites
    varying = np.flatnonzero(vectors.squares > 0)
    parts = [varying[part] for part in groups(sites.variable[varying]).values()]
    ranges = [fit_matern(vectors.among(cells), sites[cells]).range or np.inf for cells in parts]
    spacing = np.quantile(cKDTree(distinct).query(distinct, [4])[0], 0.9)
    reach = min(max(ranges, default=np.inf), _SCREENED_BY * spacing)
    nearest = np.sort(assigned.region.distance(distinct))[_FEWEST_PLACES]
    limit = np.float32(max(reach + assigned.region.margin, nearest))
    return assigned.owned | (distance.astype(np.float32) <= limit)


def _findings(
    assigned: Assigned, kept: IntArray, setup: Setup, ensemble: Ensemble, result: StepResult
) -> Findings:
    """Report on the entries that a region owns.

    ``kept`` are the places, among the assigned entries, of those that the ``setup`` has.
    """
    rows = assigned.rows[kept]
    owned = assigned.owned[kept]
    report = result.report
    predicted = setup.predict(ensemble).only(of_region := owned[report.rows])
    assert predicted.weights is not None
    weights = predicted.weights
    numbers = Survey.numbers(ensemble)
    share = float(np.mean(of_region[~report.outlying])) if len(result.used.rows) else 0.0
    return Findings(
        report=Report(
            rows=rows[predicted.rows],
            outlying=report.outlying[of_region],
            sums=np.asarray(report.sums)[:, of_region],
            dropped=tuple((reason, rows[lost[owned[lost]]]) for reason, lost in report.dropped),
        ),
        weights=sparse.csr_array(
            (weights.data, numbers[weights.indices], weights.indptr),
            shape=(len(predicted.rows), numbers[-1] + 1),
        ),
        offset=np.zeros(len(predicted.rows)) if predicted.offset is None else predicted.offset,
        innovation=predicted.innovation,
        statistics={
            key: float(value) * (share if key in _SUMMED else 1.0)
            for key, value in result.statistics.items()
        },
        misfit=contradiction(setup, result) if result.increments is not None else None,
        fits=result.fits,
    )


@serial_blas()
def solve_region(
    survey: Survey, assigned: Assigned, columns: Held, parameters: Held, *read: Held
) -> tuple[Held | None, Findings]:
    """The increments of its ``columns``, in their own units, and what became of its entries."""
    part = assigned.part
    atlas = survey.outline.atlas
    cells = cells_read(part.network.weights)
    places = atlas.sites(cells).seen_by(compacted(part.network.weights, cells)).horizontal
    kept = np.flatnonzero(_within_reach(assigned, survey.ensemble(columns), places))
    part = part.part(kept, part.network)
    numbers = np.concatenate(
        [columns.numbers, parameters.numbers, cells_read(part.network.weights)]
    )
    setup, ensemble = survey.analysing(
        part, Held.among(np.unique(numbers), columns, parameters, *read)
    )
    rng = np.random.default_rng([*survey.seed, assigned.number])
    result = step(
        setup,
        ensemble,
        setup.predict(ensemble),
        setup.start(),
        rng,
        error_draws=survey.draws(ensemble),
    )
    findings = _findings(assigned, kept, setup, ensemble, result)
    if findings.misfit:  # here, since the members may be computed without their diagnostics
        warn(
            "The innovations contradict the spread in some regions. If units, levels and times are "
            "right, use ds.da.calibrate(obs).da.assimilate(obs)."
        )
    if result.increments is None:
        return None, findings
    increments = result.increments
    active = Survey.numbers(ensemble)[ensemble.active]
    if ensemble.maps:
        before = np.concatenate([ensemble.physical.values(name) for name in ensemble.layout.fields])
        increments = (ensemble.restored(increments) - before)[ensemble.active]
    wanted = np.isin(active, columns.numbers)
    return Held(active[wanted], increments[wanted].astype(columns.values.dtype)), findings


@serial_blas()
def parameters(survey: Survey, part: Setup, unplaced: Held, read: Held) -> dict[str, np.ndarray]:
    """Global parameters, updated by the pure filter with the survey's observations."""
    held = Held.among(np.union1d(unplaced.numbers, read.numbers), unplaced, read)
    setup, ensemble = survey.analysing(part, held)
    setup.method = build(EnIF(hybrid=0, deterministic=True), setup.method.context)
    rng = np.random.default_rng(survey.seed)
    result = step(setup, ensemble, setup.predict(ensemble), setup.start(), rng)
    gridded = Gridded(ensemble.layout, held.arrays(ensemble.layout))
    gridded.add(ensemble, result.increments)
    return gridded.arrays()


def as_blended(survey: Survey, findings: Findings, after: Held) -> Findings:
    """The findings, with the analysis at the observations as it is once the regions have faded
    together.
    """
    report = findings.report
    weights = findings.weights
    sums = np.array(report.sums)
    if not survey.outline.angles:  # those are not interpolated linearly
        seen = compacted(weights, after.numbers) @ after.values[:, ~survey.unused].astype(float)
        sums[3:5] = seen.mean(axis=1) + findings.offset, seen.std(axis=1, ddof=1)
    return findings._replace(report=report._replace(sums=sums), weights=weights[:0])


def merged_statistics(findings: list[Findings]) -> dict[str, float]:
    """Each region counts by its own observations."""
    merged = {}
    for key in {key for part in findings for key in part.statistics}:
        having = [part for part in findings if np.isfinite(part.statistics.get(key, np.nan))]
        values = np.array([part.statistics[key] for part in having])
        counts = np.array([np.sum(~part.report.outlying) + 1e-9 for part in having])
        if key in _SUMMED:
            merged[key] = float(values.sum())
        elif key == "solver_iterations":
            merged[key] = float(values.max())
        elif key.endswith("_bounding"):
            merged[key] = float(np.bincount(values.astype(int), counts).argmax())
        elif having:
            merged[key] = float(np.average(values, weights=counts))
    return merged
