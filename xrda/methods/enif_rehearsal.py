"""Scores of candidate information filters on held-out members."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.blend import Blend, mix, unit_rows
from xrda.covariance.factor import SparseFactor
from xrda.covariance.graph import Graph, inverse
from xrda.covariance.operators import Sum
from xrda.linalg.parallel import thread_map
from xrda.linalg.regression import gram, regress
from xrda.linalg.rows import Rows, as_rows
from xrda.linalg.triangular import ancestry
from xrda.methods.rehearsal import Rehearsal, Round
from xrda.methods.scores import mean_crps

WIDENINGS = (0.0, 0.1, 0.2, 0.35, 0.5)


def widening_of(before: FloatArray, after: FloatArray) -> FloatArray:
    """Analysis anomalies times the share of variance that the update removed.

    A gain learned from the members fits them better than it fits the truth. Adding some of this
    makes up for that where the update acted, and nowhere else.
    """
    prior, posterior = (np.einsum("ij,ij->i", one, one) for one in (before, after))
    return after * (np.maximum(prior - posterior, 0.0) / np.where(prior > 0, prior, 1.0))[:, None]


def rehearse(
    plan: Rehearsal, anomalies: Rows, blends: list[Blend], graphs: list[Graph]
) -> FloatArray:
    """The CRPS of each blend, averaged over ``graphs``, at each of the `WIDENINGS`."""
    cells, back = np.unique(plan.cells, return_inverse=True)
    stages = [_Stage(anomalies, cells, blends, graph, 1 / len(graphs)) for graph in graphs]
    observed, targets = np.split(back, [count := len(plan.observed)])

    def play(fold: Round) -> FloatArray:
        scores, prior = np.empty((len(blends), len(WIDENINGS))), fold.anomalies[count:]
        right = np.column_stack([fold.observed, fold.perturbations - fold.anomalies[:count]])
        parts = zip(*(stage.factors(fold) for stage in stages), strict=True)
        for row, factors in zip(scores, parts, strict=True):
            covariance = Sum(factors)
            total = covariance.restrict(observed).dense()
            total[np.diag_indices(count)] += plan.error**2 + 1e-12 * np.diag(total)
            solved = scipy.linalg.cho_solve(scipy.linalg.cho_factor(total), right)
            changes = covariance.columns(observed, solved)[targets]
            means, shifts = np.split(changes, [fold.truths.shape[1]], axis=1)
            wider, truths = widening_of(prior, prior + shifts), fold.truths[count:] - means
            row[:] = [
                mean_crps(prior + shifts + by * wider, truths) @ plan.weights for by in WIDENINGS
            ]
        return scores * fold.truths.shape[1]

    return np.sum(thread_map(play, plan.rounds(anomalies)), axis=0)


class _Stage:
    """The part of one graph that bears on a rehearsal: its cells' ancestors."""

    def __init__(
        self, anomalies: Rows, cells: IntArray, blends: list[Blend], graph: Graph, weight: float
    ) -> None:
        rows = inverse(graph.order)[cells]
        kept, renumber = ancestry(graph.parents, rows)
        self._members, self._rows, self._weight = (
            anomalies[graph.order[kept]],
            renumber[rows],
            weight,
        )
        parents = renumber[graph.parents[kept]]
        self._graph = Graph(np.arange(len(kept), dtype=np.int32), parents, graph.repeated[kept])
        step = max(100_000 // (parents.shape[1] + 1) ** 2, 8)  # rows that stay in the cache
        self._parts = [slice(at, at + step) for at in range(0, len(kept), step)]
        self._targets = [blends[0].target(graph.families(kept[at])) for at in self._parts]
        self._shares = [blend.weights(graph, kept) for blend in blends]
        self._sketch = blends[0].sketch

    def factors(self, fold: Round) -> Iterator[SparseFactor]:
        """For each blend, this graph's term of the cells' covariance, learned without the fold."""
        members = self._members.take(fold.learn, axis=1)
        vectors, scale = unit_rows(members - members.mean(axis=1, keepdims=True))
        rows, parents = as_rows(vectors), self._graph.parents
        weights, variances = (
            np.empty((len(self._shares), *parents.shape)),
            np.empty((len(self._shares), len(parents))),
        )
        for at, target in zip(self._parts, self._targets, strict=True):
            sample = gram(rows, self._graph.families(at))
            for weight, variance, share in zip(weights, variances, self._shares, strict=True):
                part, variance[at] = regress(mix(target, sample, share[at]), parents.shape[1] + 1)
                weight[at] = part.T
        scale = scale[self._rows] * np.sqrt(self._weight)
        for fitted in zip(weights, variances, strict=True):
            yield SparseFactor(parents, *fitted, self._rows, scale, self._sketch)
