"""Each variable's innovations, from every analysis, ready for their likelihood."""

from collections import defaultdict
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xrda.arrays import FloatArray, IntArray, groups
from xrda.covariance.metric import even_stretch, stretch_of, varying_axes
from xrda.covariance.operators import Covariance
from xrda.geometry.terrain import relief
from xrda.grid.layout import Batch
from xrda.kalman.problem import Problem
from xrda.learning.blend.relations import related_variables
from xrda.learning.evidence import FAMILIES, Evidence
from xrda.learning.fitting import fit_matern
from xrda.learning.responses.learned_operator import learn_operator
from xrda.linalg.rows import unit
from xrda.observations.ledger import Report
from xrda.observations.predicted import Predicted
from xrda.observations.screening import gross_errors
from xrda.pipeline.assembly import observed, scored, unobserved
from xrda.pipeline.fitter import Fits
from xrda.pipeline.judging.suspects import beyond_doubt, screened
from xrda.pipeline.model_errors import ground_under
from xrda.pipeline.setup import Setup
from xrda.state.ensemble import Ensemble
from xrda.storage.calibrations import signature

SHARE = 0.3  # of the RMS innovation: the prior median of each kind of error
FEWEST_WITH_HEIGHTS = 10
_DATES = 12  # of one prior, spread evenly over the table


@dataclass
class Piece:
    """The innovations of one analysis. The observation error was ``assumed`` to be so large."""

    make: partial[Evidence]
    rows: IntArray
    points: FloatArray
    assumed: float
    entries: IntArray  # of the table, for all the analysis's observations
    trusted: IntArray  # the rows that are never screened out
    evidence: Evidence = field(init=False)

    def number_sources(self, source: IntArray, sources: int) -> None:
        """Say which source each observation is from.

        ``source`` is for the whole table. This must come before the evidence is used.
        """
        self.make = partial(self.make, source=source[self.entries], sources=sources)
        self.evidence = self.make(rows=self.rows)

    def screen(self, residual: FloatArray, expected: FloatArray, threshold: float) -> bool:
        """Leave out the gross errors among these surprises, and say whether there were any."""
        known = np.flatnonzero(np.isfinite(residual))
        bad = known[gross_errors(residual[known], expected[known], self.points[known], threshold)]
        if len(bad := bad[~np.isin(self.rows[bad], self.trusted)]):
            self.rows, self.points = np.delete(self.rows, bad), np.delete(self.points, bad, 0)
            self.evidence = self.make(rows=self.rows)
        return bool(len(bad))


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

    @property
    def entries(self) -> IntArray:
        return np.concatenate([piece.entries[piece.rows] for piece in self.pieces])

    def rms(self, column: int) -> float:
        """The root mean square of the innovations (0) or of the drift (1)."""
        known = np.concatenate([piece.evidence.known[:, column] for piece in self.pieces])
        return float(np.sqrt(np.mean(known**2)))


def _terrain(
    innovations: Innovations,
    setup: Setup,
    ensemble: Ensemble,
    name: str,
    problem: Problem,
    rows: IntArray,
) -> tuple[FloatArray, FloatArray]:
    """The ground at the cells, and what the lapse rate multiplies at the observations."""
    ground = np.zeros(len(problem.sites))
    cells = ensemble.rows(name)
    drift: FloatArray = np.zeros(len(rows))
    if not setup.network.operator.pointwise:
        return ground, drift
    entries = np.flatnonzero(setup.table.variable[rows] == setup.table.names.index(name))
    if len(entries) < FEWEST_WITH_HEIGHTS:
        return ground, drift
    if name not in ensemble.maps:  # a lapse rate is in the variable's own units
        drift = setup.network.rise[rows]
    if (heights := ground_under(ensemble, name)) is not None:
        ground[cells] = heights
        innovations.roughness = max(
            innovations.roughness, float(np.std(problem.operator[entries] @ ground))
        )
        grid = ensemble.layout.fields[name].horizontal
        stations = grid and len(grid.dims) == 1 and not ensemble.layout.partial
        if stations and np.median(np.abs(setup.network.rise[rows[entries]])) < 1:
            above = np.zeros(len(ground))
            innovations.on_sites = True
            above[cells] = relief(problem.sites.horizontal[cells], heights)
            drift = problem.operator @ above + drift
    return ground, drift


def _by_variable(setup: Setup, rows: IntArray) -> dict[str, IntArray]:
    table = setup.table
    by_name = {table.names[key]: entries for key, entries in groups(table.variable[rows]).items()}
    return {
        name: entries for name, entries in by_name.items() if name in setup.network.layout.fields
    }


def _guessed(setup: Setup, predicted: Predicted, kinds: Mapping[str, str | None]) -> Predicted:
    """The predictions with a first guess at unknown errors, for screening and for the method's
    choices.
    """
    error = predicted.error.copy()
    for name, entries in _by_variable(setup, predicted.rows).items():
        if kinds[name] == "obs_error":
            size = np.quantile(np.abs(predicted.innovation[entries]), 0.7)
            error[entries] = SHARE * (size or predicted.spread[entries].max() or 1.0)
    return replace(predicted, error=error)


class Analysis(NamedTuple):
    """The members of one analysis at its observations."""

    setup: Setup
    ensemble: Ensemble
    predicted: Predicted
    entries: IntArray  # of the whole table, for each of the setup's
    sample: Ensemble | None = None  # of the whole state, if the ensemble has only the cells read


def dates_sampled(setup: Setup) -> list[Batch]:
    """The batches to learn from: all of them, unless they are many dates of one prior."""
    batches = setup.layout.batches()
    if setup.request.times is None:
        return batches
    batches = [batch for batch in batches if len(setup.assignment.rows(batch))] or batches[:1]
    count = max(_DATES, 2 * FAMILIES * len(batches) // max(len(setup.table), 1))
    return batches[:: -(-len(batches) // count)]


class Collector:
    """Gathers each variable's ``innovations``, and the groups that are ``related`` at first."""

    def __init__(self, whole: Setup, kinds: Mapping[str, str | None], analyses: int) -> None:
        self._names = whole.names
        self._kinds = kinds
        self._fits = Fits()
        self.innovations: dict[str, Innovations] = defaultdict(Innovations)
        self.related: list[list[str]] = []
        dated = whole.request.times is not None
        self._memory: dict[str, Any] | None = {} if dated else None
        self._families = 2 * FAMILIES // max(analyses, 2) if dated else FAMILIES

    def add(self, analysis: Analysis) -> Report:
        """Collect one analysis, and return what became of its entries."""
        setup, ensemble, predicted, entries, sample = analysis
        used, outlying = screened(setup, _guessed(setup, predicted, self._kinds))
        if len(used.rows) and len(ensemble.anomalies):
            problem = self._problem(setup, ensemble, used)
            if not self.related:
                members = Problem.unobserved(sample.anomalies, sample.sites) if sample else problem
                labels = groups(related_variables(members)).values()
                self.related = [[self._names[variable] for variable in group] for group in labels]
            covariance = setup.method.fit_where_spread(problem)
            for name, rows in self._attributed(setup, used, problem).items():
                if name in ensemble.layout.fields and ensemble.anomalies[ensemble.rows(name)].size:
                    self._add_variable(analysis, used, problem, covariance, name, rows)
        report = Report.of(predicted, outlying, 0 * predicted.anomalies)
        return Report(entries[predicted.rows], outlying, report.sums) if sample else report

    def _problem(self, setup: Setup, ensemble: Ensemble, used: Predicted) -> Problem:
        problem, fits = unobserved(setup, ensemble, self._fits)
        self._fits |= fits
        setup = copy(setup)
        setup.request = replace(setup.request, superob=False)  # errors are learned row by row
        problem = observed(problem, setup, ensemble, scored(setup, ensemble, used))
        if used.operator is None:
            problem = learn_operator(problem, used.anomalies, None, None, None)[0]
        return replace(problem, memory=self._memory)

    def _attributed(self, setup: Setup, used: Predicted, problem: Problem) -> dict[str, IntArray]:
        """Each variable's observations. Those that name none go to the one that they read most."""
        named = _by_variable(setup, used.rows)
        rest = np.setdiff1d(np.arange(len(used.rows)), np.concatenate([[], *named.values()]))
        read = groups(problem.obs_sites.variable[rest]).items()
        return {self._names[variable]: rest[rows] for variable, rows in read} | named

    def _add_variable(
        self,
        analysis: Analysis,
        used: Predicted,
        problem: Problem,
        covariance: Covariance | None,
        name: str,
        rows: IntArray,
    ) -> None:
        setup = analysis.setup
        ensemble = analysis.ensemble
        innovations = self.innovations[name]
        anomalies = ensemble.anomalies[ensemble.rows(name)]
        if innovations.stretch is None:
            innovations.stretch = _stretch(ensemble, name)
        ground, drift = _terrain(innovations, setup, ensemble, name, problem, used.rows)
        places = problem.obs_sites[rows]
        piece = Piece(
            make=partial(
                Evidence,
                problem,
                covariance if anomalies.any() else None,
                stretch=innovations.stretch,
                ground=ground,
                drift=drift,
                families=self._families,
            ),
            rows=rows,
            points=np.nan_to_num(places.points(innovations.stretch)),
            assumed=used.error[rows[0]] if self._kinds.get(name) == "obs_error" else 1.0,
            entries=analysis.entries[used.rows],
            trusted=rows[beyond_doubt(setup, used, rows)],
        )
        innovations.pieces.append(piece)
        innovations.places.append(places.horizontal[places.located])
        innovations.signatures.append(signature(ensemble, name))
        innovations.expected = max(innovations.expected, float(np.mean(used.spread[rows] ** 2)))
        innovations.variety = max(innovations.variety, float(np.std(used.mean[rows])))


def _stretch(ensemble: Ensemble, name: str) -> FloatArray:
    """The horizontal distance that is worth one unit of each further axis."""
    anomalies = ensemble.anomalies[ensemble.rows(name)]
    sites = ensemble.sites[ensemble.rows(name)]
    if not (ensemble.layout.fields[name].horizontal and varying_axes(sites)):
        return stretch_of([], sites.axes.shape[1])
    if not anomalies.any():
        return even_stretch(sites)
    return stretch_of([fit_matern(unit(anomalies)[0], sites)], sites.axes.shape[1])
