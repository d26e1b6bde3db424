"""The update by a blend of the gains of a sparse factor, a pooled covariance and local filters."""

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.cache import Cache
from xrda.covariance.operators import Covariance
from xrda.geometry.chart import Chart
from xrda.geometry.layers import Layers
from xrda.geometry.sites import Sites
from xrda.kalman.gain import DIRECT_UP_TO, SINGLE_FROM, Gain
from xrda.kalman.local_means import LEFT_OUT_UP_TO, add_shifts, local_left_out, scaled_rows
from xrda.kalman.problem import EVERY, Cells, LeftOut, Problem, Response, Solution, Statistics
from xrda.kalman.shared_transforms import Reach, Seen, transform_cells
from xrda.learning.blend.choice import LOCAL, POOLED, SPARSE, Blend, Unseen, choose, flattened
from xrda.learning.blend.pooling import Pooling
from xrda.learning.blend.relations import related_groups
from xrda.learning.blend.trial import Trial, usable_error
from xrda.learning.estimator import Tuning
from xrda.linalg.labels import by_label, distinct_rows
from xrda.linalg.parallel import lean_kernel, over_slices
from xrda.linalg.rows import as_rows
from xrda.methods.base import Context

FEWEST_MEMBERS, MANY_MEMBERS = 8, 150
_FACTOR_UP_TO = 30_000  # cells; beyond it the factor costs most and adds least
LOOSER = 100  # times the tolerance: the gains differ from one another by far more
_BAND = 600_000  # cells
_TRIED = 5000  # observations


class Part(NamedTuple):
    """The Kalman update of the mean alone, under one covariance."""

    response: Response
    statistics: Statistics
    gain: Gain | None  # kept for other dates

    @classmethod
    def of(cls, problem: Problem, covariance: Covariance, tolerance: float, *where: Any) -> Self:
        gain = Gain(problem, covariance, min(LOOSER * tolerance, 0.1), *where)
        return cls(*gain.of_the_mean(), None if problem.memory is None else gain)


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


def local_increments(
    blend: Blend,
    filters: Iterable[tuple[Reach, Seen]],
    chart: Chart,
    sites: Sites,
    anomalies: FloatArray,
    shifts: FloatArray,
    tolerance: float,
    dtype: Any,
) -> FloatArray:
    """Whole increments, from the local filters and the other parts' ``shifts`` of the mean."""
    shares, found = np.array(blend.shares), np.zeros(anomalies.shape, dtype)
    for at, (reach, seen) in enumerate(filters):
        part = np.zeros(len(sites))
        for some in reach.shares(chart, sites):
            transform_cells(seen, some, anomalies, part, None if at else found, tolerance)
        shifts = shifts + part * shares[sites.variable, LOCAL + at]
    taken, widening = shares.sum(axis=1), np.array(blend.widening, dtype=float)

    def finish(at: slice) -> None:
        variable = sites.variable[at]
        _finish(anomalies[at], shifts[at], taken[variable], widening[variable], found[at])

    over_slices(finish, len(sites), 8192)
    return found


def _bands(sites: Sites) -> list[IntArray]:
    """Strips across the grid, so that working memory stays small and few nodes serve two."""
    along = max(sites.horizontal.T, key=np.ptp)
    edges = np.quantile(along[::97], np.linspace(0, 1, len(sites) // _BAND + 2)[1:-1])
    _, starts, cells = by_label(np.searchsorted(edges, along), len(edges) + 1)
    return np.split(cells, starts[1:-1])


class Mixer:
    """Chooses a blend for one problem, and solves it. Every cell must have a position."""

    def __init__(self, problem: Problem, tolerance: float, context: Context) -> None:
        self._problem, self._tolerance, self._context = problem, tolerance, context
        self._anomalies, self._poolings = as_rows(problem.anomalies), Cache[Pooling]()

    @cached_property
    def layers(self) -> Layers:
        return self._problem.once("layers", None, lambda: Layers.of(self._problem.sites))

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

    def pooling(self, group: IntArray, window: float) -> Pooling:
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
            for column in shift.T:
                column[cells] = (np.bincount(copy, column[cells]) / np.bincount(copy))[copy]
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
        pooling = partial(self.pooling, self.group)
        blend = choose(trial, self.layers, self.group, observed, pooling, sparse)
        shares = share * np.array(blend.shares)
        shares[:, SPARSE] += 1 - share
        return blend._replace(shares=shares.tolist())

    def _pooled(self, blend: Blend) -> Part:
        problem, group = self._problem, np.array(blend.group)

        def learn() -> Covariance:
            return next(self.pooling(group, blend.window).covariances([np.empty(0, int)], EVERY))

        places = flattened(problem.obs_sites, self.layers, group)
        covariance = problem.once("pooled", blend.window, learn)
        self._poolings = Cache()
        return Part.of(problem, covariance, self._tolerance, np.ones(places.axes.shape[1]), places)

    def _reaches(self, blend: Blend) -> list[Reach]:
        return [Reach(self.layers.levels, np.array(blend.group), *one) for one in blend.reaches]

    def _mixed(self, blend: Blend, parts: Mapping[int, Response], given: FloatArray) -> Response:
        """Of the innovations ``given``. Its shifts are those of the ``parts`` alone.

        Where the local filters' left-out values would cost much, the parts' stand for them.
        """
        problem, shares = self._problem, np.array(blend.shares)
        shifts = np.zeros((len(problem.sites), given.shape[1]))
        for key, one in parts.items():
            own = self._evened(one.shifts) if key == POOLED else one.shifts
            shifts += own * shares[problem.sites.variable, key, None]
        left = {key: one.left_out for key, one in parts.items() if one.left_out}
        weights, places = shares[problem.obs_sites.variable] + 1e-9, problem.obs_sites
        if len(given) <= LEFT_OUT_UP_TO and self._context.verb == "assimilate":
            for at, reach in enumerate(self._reaches(blend), LOCAL):
                if weights[:, at].max() > 1e-3:
                    seen = problem.predicted, given, usable_error(problem)
                    left[at] = local_left_out(reach.points(places), *seen)
        taken = weights.sum(axis=1)
        weights = weights[:, list(left)] / weights[:, list(left)].sum(axis=1, keepdims=True)
        residual, variance, influence = (
            np.einsum("ik,ki...->i...", weights, one) for one in zip(*left.values(), strict=True)
        )
        residual = given + taken[:, None] * (residual - given)
        left_out = LeftOut(residual, variance, taken * influence)
        return Response(shifts, next(iter(parts.values())).misfits, left_out)

    def _parts(self, blend: Blend, sparse: Part | None) -> dict[int, Part]:
        parts = {SPARSE: sparse} if sparse else {}
        if np.array(blend.shares)[:, POOLED].any() or not sparse:
            parts[POOLED] = self._pooled(blend)
        self._poolings = Cache()  # the members on its nodes are no longer needed
        return parts

    def shifts(self, blend: Blend, sparse: Part | None) -> FloatArray:
        """The update of the mean alone."""
        responses = {key: one.response for key, one in self._parts(blend, sparse).items()}
        return self._whole(blend, responses, self._problem.innovation[:, None]).shifts[:, 0]

    def _gain(self, blend: Blend, parts: Mapping[int, Part], given: FloatArray) -> Response:
        return self._whole(
            blend, {k: one.gain(given) for k, one in parts.items() if one.gain}, given
        )

    def _whole(self, blend: Blend, parts: Mapping[int, Response], given: FloatArray) -> Response:
        problem, sites = self._problem, self._problem.sites
        mixed = self._mixed(blend, parts, given)
        rows = scaled_rows(problem.predicted, given, usable_error(problem))
        for at, reach in enumerate(self._reaches(blend), LOCAL):
            seen, part = Seen.of(reach.points(problem.obs_sites), rows), np.zeros_like(mixed.shifts)
            for some in reach.shares(self.layers.chart, sites):
                add_shifts(seen, some, problem.anomalies, part)
            mixed.shifts[...] += part * np.array(blend.shares)[sites.variable, at, None]
        return mixed

    def solution(self, blend: Blend, sparse: Part | None) -> Solution:
        """``sparse`` is the update under the sparse factor, if that has any share."""
        problem, tolerance, innovation = self._problem, self._tolerance, self._problem.innovation
        sites, parts = problem.sites, self._parts(blend, sparse)
        mixed = self._mixed(
            blend, {k: one.response for k, one in parts.items()}, innovation[:, None]
        )
        shift, statistics = mixed.shifts[:, 0], next(iter(parts.values())).statistics
        size, chart, reaches = problem.predicted.shape[1], self.layers.chart, self._reaches(blend)
        rows = scaled_rows(problem.predicted, innovation[:, None], usable_error(problem))
        seen = [Seen.of(reach.points(problem.obs_sites), rows) for reach in reaches]
        dtype = np.float32 if len(sites) * size > SINGLE_FROM and tolerance >= 1e-6 else float
        rough = min(LOOSER * tolerance, 0.1)
        if self._context.inflated:
            blend = blend._replace(widening=[0.0] * len(blend.widening))

        def in_band(own: Sites, anomalies: FloatArray, total: FloatArray) -> FloatArray:
            filters = zip(reaches, seen, strict=True)
            return local_increments(blend, filters, chart, own, anomalies, total, rough, dtype)

        def increments(cells: Cells, anomalies: FloatArray) -> FloatArray:
            own, total = sites[cells], shift[cells]
            if 0 < len(own) <= _BAND:
                return in_band(own, np.ascontiguousarray(anomalies), total)
            found = np.empty(anomalies.shape, dtype)
            for at in _bands(own) if len(own) else ():
                found[at] = in_band(own[at], anomalies[at], total[at])
            return found

        shared = all(one.gain for one in parts.values())
        gain = partial(self._gain, blend, parts) if shared else None
        return Solution(increments, statistics, None, mixed.left_out, gain)
