"""The update by a blend of the gains of a sparse factor, a pooled covariance and local filters."""

from functools import cached_property, partial

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.cache import Cache
from xrda.covariance.operators import Covariance, Mapped, Sum, cross_product
from xrda.geometry.layers import Layers
from xrda.geometry.sites import Sites
from xrda.kalman.gain import DIRECT_UP_TO, SINGLE_FROM, Inverse
from xrda.kalman.problem import Cells, Problem, Solution, Statistics
from xrda.kalman.shared_transforms import Reach, Seen, transform_cells
from xrda.learning.blend.choice import LOCAL, POOLED, SPARSE, Blend, Unseen, choose, flattened
from xrda.learning.blend.pooling import Pooling
from xrda.learning.blend.relations import related_groups
from xrda.learning.blend.trial import Trial, usable_error
from xrda.learning.estimator import Tuning
from xrda.linalg.labels import by_label, distinct_rows
from xrda.linalg.parallel import lean_kernel, over_slices
from xrda.linalg.rows import as_rows

_FACTOR_UP_TO = 30_000  # cells; beyond it the factor costs most and adds least
_LOOSER = 100  # times the tolerance: the gains differ from one another by far more
_BAND = 600_000  # cells
_TRIED = 5000  # observations


def mean_shift(
    problem: Problem,
    covariance: Covariance,
    places: Sites,
    stretch: FloatArray | None,
    tolerance: float,
) -> tuple[FloatArray, Statistics]:
    """The Kalman update of the mean alone."""
    if problem.model_error is not None:
        covariance = Sum([covariance, problem.model_error])
    total = Sum([Mapped(problem.operator, covariance), problem.misfit])
    inverse = Inverse(total, lambda: places, stretch)
    weights, iterations = inverse.solve(problem.innovation[:, None], min(_LOOSER * tolerance, 0.1))
    shift = cross_product(covariance, problem.operator, weights)[:, 0]
    return shift, inverse.statistics(problem, weights[:, 0], iterations)


@lean_kernel
def _finish(
    anomalies: FloatArray,
    shifts: FloatArray,
    taken: FloatArray,
    widening: FloatArray,
    changes: FloatArray,
) -> None:
    """Turn the local filter's changes to the anomalies into whole increments."""
    for cell in range(len(anomalies)):
        before, change, prior, posterior = anomalies[cell], changes[cell], 0.0, 0.0
        for member in range(len(before)):
            prior += before[member] ** 2
            posterior += (before[member] + taken[cell] * change[member]) ** 2
        wider = widening[cell] * max(1 - posterior / prior, 0.0) if prior else 0.0
        for member in range(len(before)):
            own = taken[cell] * change[member]
            change[member] = shifts[cell] + own + wider * (before[member] + own)


def _bands(sites: Sites) -> list[IntArray]:
    """Strips across the grid, so that working memory stays small and few nodes serve two."""
    along = max(sites.horizontal.T, key=np.ptp)
    edges = np.quantile(along[::97], np.linspace(0, 1, len(sites) // _BAND + 2)[1:-1])
    _, starts, cells = by_label(np.searchsorted(edges, along), len(edges) + 1)
    return np.split(cells, starts[1:-1])


class Mixer:
    """Chooses a blend for one problem, and solves it. Every cell must have a position."""

    def __init__(self, problem: Problem, tolerance: float, widens: bool) -> None:
        self._problem, self._tolerance, self._widens = problem, tolerance, widens
        self._anomalies, self._poolings = as_rows(problem.anomalies), Cache[Pooling]()

    @cached_property
    def layers(self) -> Layers:
        return Layers.of(self._problem.sites)

    @cached_property
    def group(self) -> IntArray:
        return related_groups(
            self._anomalies, self._problem.sites, self.layers, self._problem.operator
        )

    @property
    def apart(self) -> bool:
        """Whether no layer has to do with any other."""
        sites = self._problem.sites
        if not (np.ptp(sites.component) or sites.axes.shape[1]):
            return True
        return len(set(self.group[self.layers.component])) == len(self.layers.component)

    @property
    def affords_factor(self) -> bool:
        return len(self._anomalies) <= _FACTOR_UP_TO

    def _pooling(self, group: IntArray, window: float) -> Pooling:
        given = self._anomalies, self._problem.sites, self.layers, group, window
        return self._poolings.get(window, lambda: Pooling.of(*given, self._tolerance < 1e-6))

    def _evened(self, shift: FloatArray) -> FloatArray:
        """The copies of a cell at a pole or a seam share the nugget of those that were read."""
        sites, first = self._problem.sites, self._anomalies.first
        if sites.surface != "plane":
            cells = np.flatnonzero(np.isin(first, first[self._problem.operator.indices]))
            places = np.round(sites.horizontal[cells] / self.layers.chart.steps.min(), 4) + 0.0
            copy, _ = distinct_rows(
                np.column_stack([places, self.layers.layer[cells], first[cells]])
            )
            shift[cells] = (np.bincount(copy, shift[cells]) / np.bincount(copy))[copy]
        return shift

    def kept(self, tuning: Tuning) -> Blend | None:
        """An earlier analysis's blend, if it still serves."""
        if self._problem.retune or tuning.blend is None:
            return None
        blend, sites = Blend(*tuning.blend), self._problem.sites
        alike = (
            len(blend.group) == sites.component.max() + 1
            and len(blend.shares) == sites.variable.max() + 1
        )
        return blend if alike else None

    def chosen(self, sparse: Unseen | None, share: float) -> Blend:
        """``share`` of what the trial chooses, and the rest for the sparse factor."""
        problem = self._problem
        trial = Trial.of(problem, self.layers, self.group, DIRECT_UP_TO if sparse else _TRIED)
        observed = np.unique(problem.sites.variable[problem.operator.indices])
        pooling = partial(self._pooling, self.group)
        blend = choose(trial, self.layers, self.group, observed, pooling, sparse)
        shares = share * np.array(blend.shares)
        shares[:, SPARSE] += 1 - share
        return blend._replace(shares=shares.tolist())

    def solution(self, blend: Blend, sparse: tuple[FloatArray, Statistics] | None) -> Solution:
        """``sparse`` is the shift of the mean under the sparse factor, if that has any share."""
        problem, layers, tolerance = self._problem, self.layers, self._tolerance
        sites, shares, group = problem.sites, np.array(blend.shares), np.array(blend.group)
        shift, statistics = np.zeros(len(sites)), None
        if sparse:
            shift, statistics = sparse[0] * shares[sites.variable, SPARSE], sparse[1]
        if shares[:, POOLED].any() or statistics is None:
            (covariance,) = self._pooling(group, blend.window).covariances(
                [np.empty(0, int)], slice(None)
            )
            places = flattened(problem.obs_sites, layers, group)
            pooled, own = mean_shift(
                problem, covariance, places, np.ones(places.axes.shape[1]), tolerance
            )
            shift += self._evened(pooled) * shares[sites.variable, POOLED]
            statistics = statistics or own
        self._poolings = Cache()  # the members on its nodes are no longer needed
        size, chart = problem.predicted.shape[1], layers.chart
        rows = np.column_stack([problem.predicted, problem.innovation])
        rows /= usable_error(problem)[:, None] * np.sqrt(size - 1)
        reaches = [Reach(layers.levels, group, *one) for one in blend.reaches]
        seen = [Seen.of(reach.points(problem.obs_sites), rows) for reach in reaches]
        dtype = np.float32 if len(sites) * size > SINGLE_FROM and tolerance >= 1e-6 else float
        rough = min(_LOOSER * tolerance, 0.1)
        taken, widening = shares.sum(axis=1), np.array(blend.widening) * self._widens

        def in_band(own: Sites, anomalies: FloatArray, total: FloatArray) -> FloatArray:
            found = np.zeros(anomalies.shape, dtype)
            for at, reach in enumerate(reaches):
                part = np.zeros(len(own))
                for some in reach.shares(chart, own):
                    transform_cells(seen[at], some, anomalies, part, None if at else found, rough)
                total += part * shares[own.variable, LOCAL + at]

            def finish(at: slice) -> None:
                variable = own.variable[at]
                _finish(anomalies[at], total[at], taken[variable], widening[variable], found[at])

            over_slices(finish, len(own), 8192)
            return found

        def increments(cells: Cells, anomalies: FloatArray) -> FloatArray:
            own, total = sites[cells], shift[cells].copy()
            if 0 < len(own) <= _BAND:
                return in_band(own, np.ascontiguousarray(anomalies), total)
            found = np.empty(anomalies.shape, dtype)
            for at in _bands(own) if len(own) else ():
                found[at] = in_band(own[at], anomalies[at], total[at])
            return found

        return Solution(increments, statistics)
