"""The part of a blend that is made of local ensemble transform filters, at one or more radii."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.engine.covariance_part import rough
from xrda.geometry.chart import FlatGrid
from xrda.geometry.layers import Layers
from xrda.geometry.sites import Sites
from xrda.kalman.gain import SINGLE_FROM
from xrda.kalman.local_means import LEFT_OUT_UP_TO, add_shifts, local_left_out, scaled_rows
from xrda.kalman.problem import Cells, LeftOut, Problem, Response, Solution
from xrda.kalman.shared_transforms import Reach, Seen, transform_cells
from xrda.learning.blend.choice import LOCAL, Weights
from xrda.learning.blend.trial import usable_error
from xrda.linalg.labels import by_label
from xrda.linalg.parallel import lean_kernel, over_slices

_BAND = 600_000  # cells that are updated at once


@lean_kernel
def _finish(
    anomalies: FloatArray,
    shifts: FloatArray,
    taken: FloatArray,
    widening: FloatArray,
    weight: float,
    changes: FloatArray,
) -> None:
    """Turn the first filter's changes to the anomalies into increments."""
    for cell in range(len(anomalies)):
        before, change, prior, posterior = anomalies[cell], changes[cell], 0.0, 0.0
        for member in range(len(before)):
            prior += before[member] ** 2
            posterior += (before[member] + taken[cell] * change[member]) ** 2
        wider = widening[cell] * max(1 - posterior / prior, 0.0) if prior else 0.0
        for member in range(len(before)):
            damped = taken[cell] * change[member]
            change[member] = shifts[cell] + weight * (damped + wider * (before[member] + damped))


def _bands(sites: Sites) -> list[IntArray]:
    """Strips across the grid, so that working memory stays small and few nodes serve two."""
    along = max(sites.horizontal.T, key=np.ptp)
    edges = np.quantile(along[::97], np.linspace(0, 1, len(sites) // _BAND + 2)[1:-1])
    _, starts, cells = by_label(np.searchsorted(edges, along), len(edges) + 1)
    return np.split(cells, starts[1:-1])


@dataclass(frozen=True)
class LocalFilters:
    """All shift the mean, and the first updates the anomalies. They take errors as independent."""

    chart: FlatGrid
    reaches: Sequence[Reach]
    weights: Weights
    tolerance: float
    perturbed: bool = False  # whether each member gets the gain, in place of a square-root update
    leaves_out: bool = False  # whether left-out values are worth a local solve each

    @classmethod
    def of(cls, layers: Layers, weights: Weights, tolerance: float) -> Self:
        group = np.array(weights.group)
        reaches = [
            Reach(levels=layers.levels, group=group, radius=radius, depth=depth)
            for radius, depth in weights.reaches
        ]
        return cls(chart=layers.chart, reaches=reaches, weights=weights, tolerance=tolerance)

    @property
    def _shares(self) -> FloatArray:
        """The filters' shares, by variable and filter."""
        return np.array(self.weights.shares)[:, LOCAL:]

    @property
    def shares(self) -> FloatArray:
        return self._shares.sum(axis=1)

    def seen(self, places: Sites, rows: FloatArray) -> list[Seen]:
        """Observations as each filter sees them. The ``rows`` are `scaled_rows`."""
        return [Seen.of(reach.points(places), rows) for reach in self.reaches]

    def _seen_in(self, problem: Problem, innovations: FloatArray) -> list[Seen]:
        rows = scaled_rows(problem.predicted, innovations, usable_error(problem))
        return self.seen(problem.obs_sites, rows)

    def solve(self, problem: Problem, departures: FloatArray | None) -> Solution:
        innovation = problem.innovation[:, None]
        sites = problem.sites
        size = problem.predicted.shape[1]
        if self.perturbed:
            assert departures is not None
            each = innovation + departures - departures.mean(axis=1, keepdims=True)
            update = partial(self._shifts, self._seen_in(problem, each), size)
        else:
            update = partial(self.increments, self._seen_in(problem, innovation))
        dtype = np.float32 if len(sites) * size > SINGLE_FROM and self.tolerance >= 1e-6 else float

        def increments(cells: Cells, anomalies: FloatArray) -> FloatArray:
            block = sites[cells]
            if 0 < len(block) <= _BAND:
                return update(block, np.ascontiguousarray(anomalies), dtype)
            whole = np.empty(anomalies.shape, dtype)
            for band in _bands(block) if len(block) else ():
                whole[band] = update(block[band], anomalies[band], dtype)
            return whole

        return Solution(
            increments=increments,
            left_out=self._left_out(problem, innovation),
            gain=None if problem.memory is None else partial(self._response, problem),
        )

    def increments(
        self, seen: Sequence[Seen], sites: Sites, anomalies: FloatArray, dtype: Any = float
    ) -> FloatArray:
        """The square-root update of the cells at ``sites``."""
        changes = np.zeros(anomalies.shape, dtype)
        shifts = np.zeros(len(sites))
        for number, reach in enumerate(self.reaches):
            unweighted = np.zeros(len(sites))
            for nodes in reach.shares(self.chart, sites):
                wanted = None if number else changes
                transform_cells(
                    seen[number], nodes, anomalies, unweighted, wanted, rough(self.tolerance)
                )
            shifts += unweighted * self._shares[sites.variable, number]
        # The anomalies of a variable are damped as much as the shift of its mean.
        weight = 1 - self.weights.factor_share
        taken = (np.sum(self.weights.shares, axis=1) - self.weights.factor_share) / weight
        widening = np.array(self.weights.widening, dtype=float)

        def finish(rows: slice) -> None:
            variable = sites.variable[rows]
            _finish(
                anomalies[rows],
                shifts[rows],
                taken[variable],
                widening[variable],
                weight,
                changes[rows],
            )

        over_slices(finish, len(sites), 8192)
        return changes

    def _shifts(
        self,
        seen: Sequence[Seen],
        columns: int,
        sites: Sites,
        anomalies: FloatArray,
        dtype: Any = float,
    ) -> FloatArray:
        """The gain times each of so many ``columns`` of innovations."""
        shifts = np.zeros((len(sites), columns), dtype)
        for number, reach in enumerate(self.reaches):
            unweighted = np.zeros((len(sites), columns))
            for nodes in reach.shares(self.chart, sites):
                add_shifts(seen[number], nodes, anomalies, unweighted)
            shifts += unweighted * self._shares[sites.variable, number, None]
        return shifts

    def _response(self, problem: Problem, innovations: FloatArray) -> Response:
        seen = self._seen_in(problem, innovations)
        return Response(
            shifts=self._shifts(seen, innovations.shape[1], problem.sites, problem.forecast),
            misfits=np.empty(0),
            left_out=self._left_out(problem, innovations),
        )

    def _left_out(self, problem: Problem, innovations: FloatArray) -> LeftOut | None:
        """The filters' left-out values, unless they cost much or count for little."""
        places = problem.obs_sites
        weights = self._shares[places.variable] + 1e-9
        counted = np.flatnonzero(weights.max(axis=0) > 1e-3).tolist()
        if not (self.leaves_out and len(innovations) <= LEFT_OUT_UP_TO and len(counted)):
            return None
        left_outs = [
            local_left_out(
                self.reaches[number].points(places),
                problem.predicted,
                innovations,
                usable_error(problem),
            )
            for number in counted
        ]
        return LeftOut.mean(left_outs, weights[:, counted])
