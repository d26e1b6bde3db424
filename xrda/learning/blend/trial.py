"""Trial analyses on a patch of the network, in which members play the truth.

They read the observations' places and errors, but not their values.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray, groups
from xrda.covariance.operators import Covariance, Diagonal, Mapped, Sum, cross_product
from xrda.covariance.shrinkage import folds
from xrda.geometry.layers import Layers, heights
from xrda.geometry.sites import Sites
from xrda.geometry.tree import scratch_stack
from xrda.kalman.gain import Inverse
from xrda.kalman.problem import Problem
from xrda.kalman.shared_transforms import Reach, Seen, weighted_rows
from xrda.linalg.parallel import kernel, over_slices
from xrda.linalg.rows import as_rows, cells_read
from xrda.linalg.small_matrices import corner, ridge_inverse

_PLACES = 400
_PROBES = 240
_MEMBERS = 128
_CORE = 0.85  # of the patch's width; nearer its edge, observations are missing
_TOLERANCE = 1e-2


class Played(NamedTuple):
    """(target, member): the truth less the analysis mean, and the analysis variance."""

    errors: FloatArray
    variance: FloatArray


@kernel
def _leave_each_out(
    seen: Seen,
    probes: FloatArray,
    starts: IntArray,
    anomalies: FloatArray,
    stack: IntArray,
    played: Played,
) -> None:
    """The LETKF of all members but one, with that one as the truth, for each in turn.

    Its mean is a ridge regression of that member on the rest, so all follow from one inverse.
    The rows of ``seen`` end with the noise on each truth's observations.
    """
    size = anomalies.shape[1]
    neighbours, distances = np.empty(len(seen.rows), dtype=np.int32), np.empty(len(seen.rows))
    for probe in range(len(probes)):
        rows = weighted_rows(seen, probes, probe, neighbours, distances, stack)
        products = np.zeros((size, 2 * size))
        if len(rows):
            np.dot(corner(rows, len(rows), size).T, rows, products)
        posterior = ridge_inverse(corner(products, size, size))
        posterior -= 1 / size
        noise_pull = np.zeros(size)
        for other in range(size):
            for member in range(size):
                noise_pull[member] += posterior[other, member] * products[other, size + member]
        for target in range(starts[probe], starts[probe + 1]):
            pulls = np.dot(anomalies[target], posterior)
            noisy, whole = np.dot(pulls, products), np.dot(pulls, anomalies[target])
            for member in range(size):
                error = pulls[member] / posterior[member, member]
                played.errors[target, member] = (
                    error * (1 + noise_pull[member]) - noisy[size + member]
                )
                played.variance[target, member] = max(whole - error * pulls[member], 0.0) / (
                    size - 2
                )


@dataclass(frozen=True)
class Trial:
    """A patch of the network, on which members play the truth.

    ``cells`` are those that the patch's observations read, and the ``targets`` that are scored.

    A probe is a cell of each variable, all at about one place.
    """

    cells: IntArray
    operator: sparse.csr_array  # over those
    targets: IntArray  # among those, probe by probe
    starts: IntArray  # of each probe's targets
    sites: Sites  # of the targets
    anomalies: FloatArray  # of the targets
    obs_sites: Sites
    predicted: FloatArray
    error: FloatArray
    spacing: float  # between observed places
    obs_covariance: Covariance  # of the errors, with their correlations
    unexplained: Covariance | None  # what the operator misses of the predicted values
    model_error: Covariance | None  # over the cells; the anomalies include its draws

    @classmethod
    def of(cls, problem: Problem, layers: Layers, group: IntArray, most: int) -> Self:
        """A trial of at most ``most`` observations, at the network's full density."""
        reading = np.flatnonzero(np.diff(problem.operator.indptr))  # the other rows have no place
        chart = layers.chart
        sites = problem.sites
        obs_sites = problem.obs_sites[reading]
        seen = chart.places(obs_sites.horizontal)
        places = chart.places(sites.horizontal)
        distinct = np.unique(np.round(seen, 3), axis=0)
        middle = np.abs(distinct - np.median(distinct, axis=0)) @ chart.steps
        centre = distinct[np.argmin(middle.astype(np.float32))]

        def distance(points: FloatArray) -> FloatArray:
            down, across = (
                np.abs(points[:, axis] - centre[axis]) * chart.steps[axis] for axis in (0, 1)
            )
            return np.maximum(down, across).astype(np.float32)

        away = distance(seen)
        order = np.lexsort(
            (
                problem.error[reading],
                obs_sites.component,
                *obs_sites.axes.T,
                *np.round(seen, 3).T,
                away,
            )
        )
        count = min(most, len(order) * _PLACES // len(distinct))
        rows = order[:count]
        near = np.arange(len(sites))
        if count < len(order):
            from_centre = distance(places)
            near = np.flatnonzero(from_centre <= max(_CORE * away[rows[-1]], from_centre.min()))
        nodes = np.floor(places[near] + 0.25).astype(np.int64) % chart.shape
        nodes = nodes[:, 0] * chart.shape[1] + nodes[:, 1]
        anomalies = as_rows(problem.forecast)
        targets, starts = _probes(sites, near, nodes, layers, group, anomalies.first)
        rows = reading[rows]
        operator = problem.operator[rows]
        cells = np.union1d(cells_read(operator), targets)
        flat = np.array(chart.shape) > 1
        extent = np.count_nonzero(np.bincount(nodes)) * np.prod(chart.steps[flat])
        spacing = (extent * len(order) / len(distinct) / len(rows)) ** (1 / max(flat.sum(), 1))
        error = usable_error(problem)[rows]
        independent = problem.has_independent_errors
        return cls(
            cells=cells,
            operator=operator[:, cells],
            targets=np.searchsorted(cells, targets),
            starts=starts,
            sites=sites[targets],
            anomalies=_centred(anomalies[targets]),
            obs_sites=problem.obs_sites[rows],
            predicted=_centred(problem.predicted[rows]),
            error=error,
            spacing=float(spacing),
            obs_covariance=Diagonal(error**2) if independent else problem.noise.restrict(rows),
            unexplained=problem.unexplained and problem.unexplained.restrict(rows),
            model_error=problem.model_error and problem.model_error.restrict(cells),
        )

    @property
    def size(self) -> int:
        return self.anomalies.shape[1]

    @cached_property
    def noise(self) -> FloatArray:
        # It is part of the rule for choosing, so it does not follow the user's seed.
        return self.obs_covariance.draw(self.size, np.random.default_rng(0))

    @cached_property
    def prior(self) -> Played:
        errors = self.anomalies * self.size / (self.size - 1)
        squares = np.sum(self.anomalies**2, axis=1, keepdims=True) - errors * self.anomalies
        return Played(errors, np.maximum(squares, 0.0) / (self.size - 2))

    @property
    def folds(self) -> list[IntArray]:
        return [held for _, held in folds(self.size)]

    def local(self, reach: Reach) -> Played:
        rows = np.hstack([self.predicted, self.noise]) / (
            self.error[:, None] * (self.size - 2) ** 0.5
        )
        seen = Seen.of(reach.points(self.obs_sites), rows)
        probes = reach.points(self.sites)
        probes = probes[self.starts[:-1]]
        played = Played(np.empty_like(self.anomalies), np.empty_like(self.anomalies))

        def play(chunk: slice) -> None:
            starts = self.starts[chunk.start : chunk.stop + 1]
            _leave_each_out(seen, probes[chunk], starts, self.anomalies, scratch_stack(), played)

        over_slices(play, len(probes), 32)
        return played

    def solved(self, covariance: Covariance, held: IntArray, places: Sites) -> FloatArray:
        """The errors for some truths, under a covariance of ``cells`` learned without them."""
        if self.model_error:
            covariance = Sum([covariance, self.model_error])
        terms = [Mapped(self.operator, covariance), self.obs_covariance, self.unexplained]
        total = Sum([term for term in terms if term])
        observed = self.predicted[:, held] * self.size / (self.size - 1) + self.noise[:, held]
        weights, _ = Inverse(total, lambda: places, np.ones(places.axes.shape[1])).solve(
            observed, _TOLERANCE
        )
        shifts = cross_product(covariance, self.operator, weights)[self.targets]
        return self.prior.errors[:, held] - shifts


def usable_error(problem: Problem) -> FloatArray:
    """Errors below this would be lost to rounding, and are as good as none."""
    return np.maximum(problem.error, 1e-5 * problem.predicted.std(axis=1))


def _centred(anomalies: FloatArray) -> FloatArray:
    some = anomalies[:, :_MEMBERS]
    return some - some.mean(axis=1, keepdims=True)


def _probes(
    sites: Sites, near: IntArray, nodes: IntArray, layers: Layers, group: IntArray, ties: FloatArray
) -> tuple[IntArray, IntArray]:
    """The targets among the cells ``near``, which lie at ``nodes``, and where each probe starts."""
    rng = np.random.default_rng(0)
    counts = np.bincount(nodes)
    chosen = rng.permutation(np.flatnonzero(counts))[
        : _PROBES // len(set(group[layers.component])) + 20
    ]
    slot = np.full(len(counts), -1)
    slot[chosen] = np.arange(len(chosen))
    cells = near[slot[nodes] >= 0]
    probe = slot[nodes][slot[nodes] >= 0]
    near_sites = sites[cells]
    height = heights(layers.levels, sites[cells])
    aims = rng.uniform(
        -0.5, [len(levels) - 0.5 for levels in layers.levels], (len(chosen), height.shape[1])
    )
    miss = np.abs(height - aims[probe]).sum(axis=1)
    slices = rng.random((len(chosen), len(group)))[probe, near_sites.component]
    order = np.lexsort((ties[cells], slices, miss))
    key = (probe * (group.max() + 1) + group[near_sites.component]) * (
        near_sites.variable.max() + 1
    ) + near_sites.variable
    best = order[np.unique(key[order], return_index=True)[1]]
    # Cells share a probe only if they are at about one level.
    label = np.column_stack([probe[best], group[near_sites.component[best]], miss[best] // 2])
    parts = groups(np.unique(label, axis=0, return_inverse=True)[1].ravel()).values()
    return cells[best[np.concatenate([*parts])]], np.cumsum([0, *map(len, parts)])
