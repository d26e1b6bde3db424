"""One tile's update, solved among the observations and kept in a form that serves any cell."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xrda.arrays import FloatArray, IntArray, row_variance
from xrda.covariance.operators import Diagonal, Sum
from xrda.covariance.pooled import read_nodes
from xrda.engine.covariance_part import rough
from xrda.engine.local_filters import LocalFilters
from xrda.engine.tiled.sampled_blend import TOLERANCE, SampledBlend
from xrda.geometry.chart import Chart
from xrda.geometry.sites import Sites
from xrda.kalman.gain import Gain
from xrda.kalman.local_means import scaled_rows
from xrda.kalman.problem import LeftOut, Problem, Statistics
from xrda.kalman.shared_transforms import NODES_PER_RADIUS
from xrda.learning.blend.choice import POOLED, flattened
from xrda.learning.blend.trial import usable_error


@dataclass(frozen=True)
class TileUpdate:
    """``nodes`` hold the pooled covariance's shift of each mode.

    Its nugget shifts only the ``cells`` that were read, by their ``nuggets``. ``rows`` are those of
    a `Seen`.
    """

    learned: SampledBlend
    chart: Chart
    nodes: FloatArray
    cells: IntArray
    nuggets: FloatArray
    seen: Sites
    rows: FloatArray

    @classmethod
    def solve(
        cls, learned: SampledBlend, problem: Problem, cells: IntArray, area: FloatArray
    ) -> tuple[Self, Statistics, LeftOut]:
        """``cells`` number the problem's entries, and ``area`` has the positions to be served."""
        layers, group = learned.layers, np.array(learned.weights.group)
        area = np.concatenate([area, problem.sites.horizontal])
        pooled, nugget, shape = learned.pooled.over(
            layers, problem.sites, row_variance(problem.anomalies), area
        )
        places = flattened(problem.obs_sites, layers, group)
        covariance, stretch = Sum([pooled, Diagonal(nugget)]), np.ones(places.axes.shape[1])
        gain = Gain(problem, covariance, rough(TOLERANCE), stretch, places)
        weights, statistics, left_out = gain.weights_of_the_mean()
        pulls = problem.operator.T @ weights
        nodes, unit = pooled.on_nodes(np.arange(len(pulls)), pulls, shape)
        rows = scaled_rows(problem.predicted, problem.innovation[:, None], usable_error(problem))
        kept = unit * nodes.astype(float), cells, nugget * pulls[:, 0], problem.obs_sites
        # Rounded down, a radius just short of a multiple would take four times the transforms.
        spacing = min(radius for radius, _ in learned.weights.reaches) / NODES_PER_RADIUS
        chart = layers.chart.covering(area).spaced(spacing + layers.chart.steps.min() / 2)
        return cls(learned, chart, *kept, rows.astype(np.float32)), statistics, left_out

    def near(self, distance: FloatArray) -> Self:
        """Without the observations that lie at a ``distance`` which no local filter reaches."""
        kept = distance < 1.5 * self.learned.radius  # transforms are made at nodes nearby
        return replace(self, seen=self.seen[kept], rows=self.rows[kept])

    def increments(self, cells: IntArray, sites: Sites, anomalies: FloatArray) -> FloatArray:
        """``cells`` are sorted numbers, like those that it was solved with."""
        weights, layers, pooled = self.learned.weights, self.learned.layers, self.learned.pooled
        places, layer, scale = pooled.cells(layers, sites, row_variance(anomalies))
        shift = scale * read_nodes(places, layer, pooled.loadings, self.nodes)[:, 0]
        _, mine, theirs = np.intersect1d(cells, self.cells, True, True)
        shift[mine] += self.nuggets[theirs]
        shift *= np.array(weights.shares)[sites.variable, POOLED]
        first, last = sites.horizontal.min(axis=0), sites.horizontal.max(axis=0)
        beyond = np.maximum(first - self.seen.horizontal, self.seen.horizontal - last)
        close = self.near(beyond.max(axis=1))
        if not len(close.rows):
            return shift[:, None].repeat(anomalies.shape[1], axis=1)
        filters = replace(LocalFilters.of(layers, weights, TOLERANCE), chart=self.chart)
        increments = filters.increments(
            filters.seen(close.seen, close.rows.astype(float)), sites, anomalies
        )
        increments += shift[:, None]
        return increments
