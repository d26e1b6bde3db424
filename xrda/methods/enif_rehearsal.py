"""Scores of candidate information filters on held-out members."""

import numpy as np
import scipy.linalg

from xrda.arrays import FloatArray
from xrda.covariance.blend import Blend, unit_rows
from xrda.covariance.factor import SparseFactor, fit_rows
from xrda.covariance.graph import Graph, inverse
from xrda.linalg.parallel import thread_map
from xrda.linalg.regression import gram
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
    plan: Rehearsal, anomalies: FloatArray, blends: list[Blend], graphs: list[Graph]
) -> FloatArray:
    """The CRPS of each blend, averaged over ``graphs``, at each of the `WIDENINGS`."""
    stages = [_Stage(plan, blends, graph) for graph in graphs]
    count = len(plan.observed)

    def play(fold: Round) -> FloatArray:
        scores, prior = np.empty((len(blends), len(WIDENINGS))), fold.anomalies[count:]
        right = np.column_stack([fold.observed, fold.perturbations - fold.anomalies[:count]])
        parts = zip(*(stage.columns(anomalies, fold) for stage in stages), strict=True)
        for row, terms in zip(scores, parts, strict=True):
            columns = np.mean(terms, axis=0)
            total = columns[:count] + np.diag(plan.error**2 + 1e-12 * np.diag(columns))
            solved = scipy.linalg.cho_solve(scipy.linalg.cho_factor(total), right)
            means, shifts = np.split(columns[count:] @ solved, [fold.truths.shape[1]], axis=1)
            wider, truths = widening_of(prior, prior + shifts), fold.truths[count:] - means
            row[:] = [
                mean_crps(prior + shifts + by * wider, truths) @ plan.weights for by in WIDENINGS
            ]
        return scores * fold.truths.shape[1]

    return np.sum(thread_map(play, plan.rounds(anomalies)), axis=0)


class _Stage:
    """The part of one graph that bears on a rehearsal: its cells' ancestors."""

    def __init__(self, plan: Rehearsal, blends: list[Blend], graph: Graph) -> None:
        cells, self._back = np.unique(plan.cells, return_inverse=True)
        rows = inverse(graph.order)[cells]
        kept, renumber = ancestry(graph.parents, rows)
        self._cells, self._rows, self._count = graph.order[kept], renumber[rows], len(plan.observed)
        parents = renumber[graph.parents[kept]]
        self._graph = Graph(np.arange(len(kept), dtype=np.int32), parents, graph.repeated[kept])
        self._target = blends[0].target(graph.families(kept))
        self._shares = [blend.weights(graph, kept) for blend in blends]
        self._sketch = blends[0].sketch

    def columns(self, anomalies: FloatArray, fold: Round) -> list[FloatArray]:
        """For each blend, the covariance of the rehearsal's cells with its observed cells."""
        members = anomalies[np.ix_(self._cells, fold.learn)]
        vectors, scale = unit_rows(members - members.mean(axis=1, keepdims=True))
        sample = gram(vectors, self._graph.families(slice(None)))
        difference, found = self._target - sample, []
        for share in self._shares:

            def entries(rows: slice, share: FloatArray = share) -> FloatArray:
                return sample[:, rows] + share[rows] * difference[:, rows]

            fitted = fit_rows(self._graph, entries)
            factor = SparseFactor(
                self._graph.parents, *fitted, self._rows, scale[self._rows], self._sketch
            )
            found.append(factor.columns(self._back[: self._count], np.eye(self._count))[self._back])
        return found
