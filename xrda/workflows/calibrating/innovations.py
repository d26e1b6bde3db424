"""Each variable's innovations, from every analysis, ready for their likelihood."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from xrda.arrays import FloatArray, IntArray, groups
from xrda.covariance.metric import even_stretch, stretch_of, varying_axes
from xrda.geometry.terrain import relief
from xrda.kalman.problem import Problem
from xrda.learning.blend.relations import related_variables
from xrda.learning.evidence import FAMILIES, Evidence
from xrda.learning.fitting import fit_matern
from xrda.linalg.rows import unit
from xrda.observations.ledger import Ledger, Report
from xrda.observations.predicted import Predicted
from xrda.observations.screening import gross_errors
from xrda.pipeline.assembly import observed, scored, unobserved
from xrda.pipeline.fitter import Fits
from xrda.pipeline.model_errors import ground_under
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import screened
from xrda.state.ensemble import Ensemble, load
from xrda.state.gaps import Gaps
from xrda.storage.attached_graphs import require_same_members
from xrda.storage.calibrations import Calibration, signature
from xrda.workflows.tiles.plan import goes_by_tiles
from xrda.workflows.tiles.tiled_graph import surveyed_part

SHARE = 0.3  # of the RMS innovation: the prior median of each kind of error
FEWEST_WITH_HEIGHTS = 10
_DATES = 12  # of one prior, spread evenly over the table


@dataclass
class Piece:
    """Those of one analysis. The observation error was ``assumed`` to be so large."""

    make: partial[Evidence]
    rows: IntArray
    points: FloatArray
    assumed: float
    evidence: Evidence = field(init=False)

    def __post_init__(self) -> None:
        self.evidence = self.make(rows=self.rows)

    def screen(self, values: Mapping[str, float], slope: float, threshold: float) -> bool:
        """Leave out gross errors, and say whether there were any."""
        residual, expected = self.evidence.surprises(values, slope)
        at = np.flatnonzero(np.isfinite(residual))
        if not (bad := gross_errors(residual[at], expected[at], self.points[at], threshold)).any():
            return False
        self.rows, self.points = np.delete(self.rows, at[bad]), np.delete(self.points, at[bad], 0)
        self.__post_init__()
        return True


@dataclass
class Innovations:
    pieces: list[Piece] = field(default_factory=list)
    signatures: list[list[float]] = field(default_factory=list)
    places: list[FloatArray] = field(default_factory=list)
    stretch: FloatArray | None = None
    expected: float = 0.0  # the members' variance at the observations, at its largest
    variety: float = 0.0  # the standard deviation of the values that they predict
    roughness: float = 0.0  # that of the ground under the observations
    on_sites: bool = False

    def rms(self, column: int) -> float:
        """That of the innovations (0) or of the drift (1)."""
        known = np.concatenate([one.evidence.known[:, column] for one in self.pieces])
        return float(np.sqrt(np.mean(known**2)))


def _terrain(
    mine: Innovations, setup: Setup, ensemble: Ensemble, name: str, problem: Problem, rows: IntArray
) -> tuple[FloatArray, FloatArray]:
    """The ground at the cells, and what the lapse rate multiplies at the observations."""
    ground, own = np.zeros(len(problem.sites)), ensemble.rows(name)
    drift: FloatArray = np.zeros(len(rows))
    at = np.flatnonzero(setup.table.variable[rows] == setup.table.names.index(name))
    if len(at) < FEWEST_WITH_HEIGHTS or not setup.network.operator.pointwise:
        return ground, drift
    if name not in ensemble.maps:  # a lapse rate is in the variable's own units
        drift = setup.network.rise[rows]
    if (heights := ground_under(ensemble, name)) is not None:
        ground[own] = heights
        mine.roughness = max(mine.roughness, float(np.std(problem.operator[at] @ ground)))
        grid = ensemble.layout.fields[name].horizontal
        stations = grid and len(grid.dims) == 1 and not ensemble.layout.partial
        if stations and np.median(np.abs(setup.network.rise[rows[at]])) < 1:
            above, mine.on_sites = np.zeros(len(ground)), True
            above[own] = relief(problem.sites.horizontal[own], heights)
            drift = problem.operator @ above + drift
    return ground, drift


def _by_variable(setup: Setup, rows: IntArray) -> dict[str, IntArray]:
    table = setup.table
    found = {table.names[key]: at for key, at in groups(table.variable[rows]).items()}
    return {name: at for name, at in found.items() if name in setup.network.layout.fields}


def _guessed(setup: Setup, predicted: Predicted, kinds: Mapping[str, str | None]) -> Predicted:
    """With a first guess at unknown errors, for screening and for the method's choices."""
    error = predicted.error.copy()
    for name, at in _by_variable(setup, predicted.rows).items():
        if kinds[name] == "obs_error":
            size = np.quantile(np.abs(predicted.innovation[at]), 0.7)
            error[at] = SHARE * (size or predicted.spread[at].max() or 1.0)
    return replace(predicted, error=error)


def collect(
    whole: Setup, ledger: Ledger, kinds: Mapping[str, str | None], before: Calibration | None
) -> tuple[dict[str, Innovations], list[list[str]]]:
    """Each variable's innovations, and the groups of related variables in the first analysis.

    A state that goes by tiles is read only where some of its observations are.
    """
    setup, layout, latest, batches = whole, whole.layout, Fits(), whole.layout.batches()
    tiled = goes_by_tiles(layout, whole.table, whole.request)
    require_same_members(layout)
    collected: dict[str, Innovations] = defaultdict(Innovations)
    arrays, gaps, families = {} if tiled else load(layout), Gaps(layout), FAMILIES
    memory: dict[str, Any] | None = None
    related: list[list[str]] = []
    if setup.request.times is not None:
        batches = [one for one in batches if len(setup.assignment.rows(one))] or batches[:1]
        count = max(_DATES, 2 * FAMILIES * len(batches) // max(len(setup.table), 1))
        batches = batches[:: -(-len(batches) // count)]
        memory, families = {}, 2 * FAMILIES // max(len(batches), 2)
    for batch in batches:
        if tiled:
            setup, ensemble, entries, sample = surveyed_part(whole, batch)
            predicted = setup.predict(ensemble)
        else:
            ensemble, predicted = setup.sound(setup.ensemble(layout, arrays, batch))
        gaps.note(ensemble)
        if before:
            before.check(ensemble)
        used, outlying = screened(setup, _guessed(setup, predicted, kinds))
        ledger.add(
            Report(entries[predicted.rows], outlying, 0.0)
            if tiled
            else Report.bare(predicted, outlying)
        )
        if not (len(used.rows) and len(ensemble.anomalies)):
            continue
        problem, fits = unobserved(setup, ensemble, latest)
        problem = observed(problem, setup, ensemble, scored(setup, ensemble, used))
        problem, latest = replace(problem, memory=memory), latest | fits
        covariance = setup.method.fit_where_spread(problem)
        if not related:
            names = list(layout.fields)
            members = Problem.unobserved(sample.anomalies, sample.sites) if tiled else problem
            labels = groups(related_variables(members)).values()
            related = [[names[variable] for variable in group] for group in labels]
        for name, at in _by_variable(setup, used.rows).items():
            if not (anomalies := ensemble.anomalies[rows := ensemble.rows(name)]).size:
                continue
            mine, sites = collected[name], ensemble.sites[rows]
            if mine.stretch is None:
                mine.stretch = stretch_of([], sites.axes.shape[1])
                if layout.fields[name].horizontal and varying_axes(sites):
                    mine.stretch = even_stretch(sites)
                    if anomalies.any():
                        model = fit_matern(unit(anomalies)[0], sites)
                        mine.stretch = stretch_of([model], sites.axes.shape[1])
            ground, drift = _terrain(mine, setup, ensemble, name, problem, used.rows)
            make = partial(
                Evidence,
                problem,
                covariance if anomalies.any() else None,
                stretch=mine.stretch,
                ground=ground,
                drift=drift,
                families=families,
            )
            places = problem.obs_sites[at]
            assumed = used.error[at[0]] if kinds[name] == "obs_error" else 1.0
            mine.pieces.append(Piece(make, at, np.nan_to_num(places.points(mine.stretch)), assumed))
            mine.places.append(places.horizontal[places.located])
            mine.signatures.append(signature(ensemble, name))
            mine.expected = max(mine.expected, float(np.mean(used.spread[at] ** 2)))
            mine.variety = max(mine.variety, float(np.std(used.mean[at])))
    gaps.report()
    return collected, related
