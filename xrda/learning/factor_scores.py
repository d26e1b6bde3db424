"""Scores of candidate information filters on held-out members."""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg

from xrda.arrays import FloatArray, IntArray, inverse, row_variance
from xrda.covariance.factor import SparseFactor
from xrda.covariance.operators import Sum
from xrda.covariance.shrinkage import Shrunk, mix
from xrda.geometry.graph import Graph
from xrda.learning.holdout import Holdout
from xrda.linalg.parallel import thread_map
from xrda.linalg.regression import gram, regress
from xrda.linalg.rows import Rows, unit
from xrda.linalg.triangular import ancestry
from xrda.stats.scores import mean_crps

WIDENINGS = (0.0, 0.1, 0.2, 0.35, 0.5)


def widening_of(before: FloatArray, after: FloatArray) -> FloatArray:
    """Analysis anomalies times the share of variance that the update removed.

    A gain learned from the members fits them better than it fits the truth. Adding some of this
    makes up for that where the update acted, and nowhere else.
    """
    prior = row_variance(before)
    posterior = row_variance(after)
    return after * (np.maximum(prior - posterior, 0.0) / np.where(prior > 0, prior, 1.0))[:, None]


def factor_scores(
    plan: Holdout, anomalies: Rows, candidates: list[Shrunk], graphs: list[Graph]
) -> FloatArray:
    """The CRPS of each candidate, averaged over ``graphs``, at each of the `WIDENINGS`."""
    cells, back = np.unique(plan.cells, return_inverse=True)
    stage = partial(FactorStage, anomalies, cells, candidates, 1 / len(graphs))
    in_memory = isinstance(anomalies.source, np.ndarray)  # others are read by this thread alone
    stages = thread_map(stage, graphs) if in_memory else [stage(graph) for graph in graphs]
    observed, targets = np.split(back, [count := len(plan.observed)])
    rounds = list(plan.rounds(anomalies))
    fitted = thread_map(lambda pair: pair[1].factors(pair[0].learn), product(rounds, stages))

    def play(turn: tuple[int, int]) -> FloatArray:
        number, shrunk = turn
        fold = rounds[number]
        terms = fitted[number * len(stages) : (number + 1) * len(stages)]
        covariance = Sum([factors[shrunk] for factors in terms])
        prior = fold.anomalies[count:]
        right = np.column_stack([fold.observed, fold.perturbations - fold.anomalies[:count]])
        total = covariance.restrict(observed).dense()
        total[np.diag_indices(count)] += plan.error**2 + 1e-12 * np.diag(total)
        solved = scipy.linalg.cho_solve(scipy.linalg.cho_factor(total), right)
        changes = covariance.columns(observed, solved)[targets]
        means, shifts = np.split(changes, [fold.truths.shape[1]], axis=1)
        after = prior + shifts
        truths = fold.truths[count:] - means
        wider = widening_of(prior, after)
        scores = [mean_crps(after + by * wider, truths) @ plan.weights for by in WIDENINGS]
        return np.array(scores) * truths.shape[1]

    by_turn = thread_map(play, product(range(len(rounds)), range(len(candidates))))
    return np.reshape(by_turn, (len(rounds), len(candidates), -1)).sum(axis=0)


class _RowBatch(NamedTuple):
    """A batch of as many rows as stay in the cache."""

    rows: IntArray
    families: IntArray
    target: FloatArray
    shares: list[FloatArray]  # the target's, under each candidate


class FactorStage:
    """The part of one graph that bears on the trial analyses: their cells' ancestors."""

    def __init__(
        self,
        anomalies: Rows,
        cells: IntArray,
        candidates: list[Shrunk],
        weight: float,
        graph: Graph,
    ) -> None:
        rows = inverse(graph.order)[cells]
        kept, renumber = ancestry(graph.parents, rows)
        self._rows = renumber[rows]
        self._parents = renumber[graph.parents[kept]]
        # In the cells' own order, successive families share members that are in the cache.
        visits = np.argsort(graph.order[kept])
        self._members = anomalies[graph.order[kept[visits]]]
        local = Graph(inverse(visits), self._parents, graph.repeated[kept])
        self._cells = local.order[self._rows]
        self._weight = weight
        self._local_entries = candidates[0].local_entries
        step = max(100_000 // (self._parents.shape[1] + 1) ** 2, 8)
        self._parts = [
            _RowBatch(
                rows=rows,
                families=local.families(rows),
                target=candidates[0].target(graph.families(kept[rows])),
                shares=[shrunk.weights(graph, kept[rows]) for shrunk in candidates],
            )
            for rows in np.split(visits, range(step, len(visits), step))
        ]

    def factors(self, learn: IntArray) -> list[SparseFactor]:
        """This graph's term of each candidate's covariance, learned from some members."""
        members = self._members.take(learn, axis=1)
        members -= members.mean(axis=1, keepdims=True)
        (vectors, scale) = unit(members)
        (size, width) = self._parents.shape
        fits = [(np.empty((size, width)), np.empty(size)) for _ in self._parts[0].shares]
        for rows, families, target, shares in self._parts:
            sample = gram(vectors, families)
            for (weights, variance), share in zip(fits, shares, strict=True):
                part, variance[rows] = regress(mix(target, sample, share), width + 1)
                weights[rows] = part.T
        scale = scale[self._cells] * np.sqrt(self._weight)
        return [
            SparseFactor(self._parents, *fit, self._rows, scale, self._local_entries)
            for fit in fits
        ]
