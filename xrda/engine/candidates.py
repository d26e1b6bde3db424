"""The parts that need nothing from the user, as one problem's members give them."""

from functools import cached_property, partial

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.cache import Cache
from xrda.covariance.operators import Covariance
from xrda.engine.covariance_part import CovariancePart
from xrda.geometry.layers import Layers
from xrda.geometry.sites import Sites
from xrda.kalman.gain import DIRECT_UP_TO
from xrda.kalman.problem import EVERY, Problem
from xrda.learning.blend.choice import POOLED, CovariancesByFold, Weights, choose, flattened
from xrda.learning.blend.pooling import Pooling
from xrda.learning.blend.relations import related_groups
from xrda.learning.blend.trial import Trial
from xrda.learning.estimator import Fitted
from xrda.linalg.labels import distinct_rows
from xrda.linalg.rows import as_rows

_TRIED = 5000  # observations in a trial without the factor, which needs no direct solve


class Candidates:
    """The pooled covariance and the local filters. Every cell must have a position."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem = problem
        self._tolerance = tolerance
        self._anomalies = as_rows(problem.anomalies)
        self._poolings = Cache[Pooling]()

    @cached_property
    def layers(self) -> Layers:
        return self._problem.once("layers", None, lambda: Layers.of(self._problem.sites))

    @cached_property
    def group(self) -> IntArray:
        problem = self._problem
        return related_groups(self._anomalies, problem.sites, self.layers, problem.operator)

    @property
    def unrelated(self) -> bool:
        """Whether no layer has to do with any other."""
        sites = self._problem.sites
        if not (np.ptp(sites.component) or sites.axes.shape[1]):
            return True
        return len(set(self.group[self.layers.component])) == len(self.layers.component)

    def pooling(self, group: IntArray, window: float) -> Pooling:
        def learn() -> Pooling:
            sites = self._problem.sites
            fine = self._tolerance < 1e-6
            return Pooling.of(self._anomalies, sites, self.layers, group, window, fine)

        return self._poolings.get(window, learn)

    def chosen(self, sparse: CovariancesByFold | None) -> Weights:
        """The weights that do best on held-out members. A ``sparse`` factor competes, if given."""
        problem = self._problem
        trial = Trial.of(problem, self.layers, self.group, DIRECT_UP_TO if sparse else _TRIED)
        observed = np.unique(problem.sites.variable[problem.operator.indices])
        pooling = partial(self.pooling, self.group)
        return choose(trial, self.layers, self.group, observed, pooling, sparse)

    def pooled(self, weights: Weights, perturbed: bool) -> CovariancePart:
        """The pooled covariance as a part.

        With ``perturbed`` observations it updates the anomalies too.
        """
        problem = self._problem
        group = np.array(weights.group)

        def learn() -> Covariance:
            return next(self.pooling(group, weights.window).covariances([np.empty(0, int)], EVERY))

        places = flattened(problem.obs_sites, self.layers, group)
        covariance = problem.once("pooled", weights.window, learn)
        shares = np.array(weights.shares)[:, POOLED]
        copies = _copies(
            problem.sites, self.layers, self._anomalies.first, problem.operator.indices
        )
        return CovariancePart(
            fitted=Fitted(covariance, stretch=np.ones(places.axes.shape[1])),
            tolerance=self._tolerance,
            mean_shares=shares,
            spread_shares=shares if perturbed else None,
            places=places,
            evened=partial(_evened, *copies) if copies else None,
        )


def _copies(
    sites: Sites, layers: Layers, first_member: FloatArray, read: IntArray
) -> tuple[IntArray, IntArray] | None:
    """The cells that are read or repeat one at a pole or a seam, and a label that copies share."""
    if sites.surface == "plane":
        return None
    cells = np.flatnonzero(np.isin(first_member, first_member[read]))
    places = np.round(sites.horizontal[cells] / layers.chart.steps.min(), 4) + 0.0
    keys = np.column_stack([places, layers.layer[cells], first_member[cells]])
    return cells, distinct_rows(keys)[0]


def _evened(cells: IntArray, label: IntArray, shifts: FloatArray) -> FloatArray:
    """The copies of a cell share the nugget of those that were read."""
    for column in shifts.T:
        column[cells] = (np.bincount(label, column[cells]) / np.bincount(label))[label]
    return shifts
