"""A small trial of the analysis, in which held-out members play the truth.

It reads the observations' places and errors but not their values.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray, groups
from xrda.covariance.shrinkage import folds
from xrda.geometry.graph import Ordering
from xrda.geometry.sites import Sites
from xrda.kalman.problem import exact_noise
from xrda.linalg.rows import Rows

_OBSERVATIONS = 300
_TARGETS = 400
_MEMBERS = 200
_TRUTHS = 60  # no further fold is played once this many members have been held out


@dataclass(frozen=True)
class Fold:
    """One fold, at the observed cells followed by the target cells."""

    learn: IntArray
    anomalies: FloatArray  # of some members learned from
    truths: FloatArray  # the held-out members, about the mean of the others
    observed: FloatArray  # those at the observed cells, with noise
    perturbations: FloatArray


@dataclass(frozen=True)
class Holdout:
    observed: IntArray  # distinct cells
    error: FloatArray
    targets: IntArray
    weights: FloatArray  # of the targets' scores, so that every variable counts alike
    thorough: bool  # use every fold, as where the forward runs dominate the cost

    @classmethod
    def plan(
        cls,
        anomalies: Rows,
        sites: Sites,
        stretch: FloatArray,
        operator: sparse.csr_array,
        error: FloatArray,
        thorough: bool,
    ) -> Self | None:
        """Keep a patch of the network at its full density. None if it sees none of the cells."""
        points = sites.points(stretch)
        weights = abs(operator)
        reach = weights.sum(axis=1)
        seen = np.flatnonzero(reach > 0)
        if not seen.size:
            return None
        # Each observation stands at its heaviest cell; those that share one pool their precision.
        heaviest = sites.heaviest(weights[seen])
        precision = np.bincount(heaviest, (reach[seen] / error[seen]) ** 2, len(sites))
        observed = np.flatnonzero(precision)
        observed = observed[np.lexsort((sites.component[observed], *points[observed].T))]
        near = np.ones(len(sites), dtype=bool)
        if len(observed) > _OBSERVATIONS:
            centre = sites.horizontal[observed[Ordering(points[observed]).order[0]]]
            distance = np.linalg.norm(sites.horizontal - centre, axis=1).astype(np.float32)
            observed = observed[np.argsort(distance[observed], kind="stable")[:_OBSERVATIONS]]
            near = distance <= distance[observed[-1]]
        fields = groups(sites.component[near])
        targets = []
        scales = []
        for local in fields.values():
            cells = np.flatnonzero(near)[local]
            field = Ordering(points[cells], anomalies.first[cells])
            ranks = np.random.default_rng(0).permutation(field.distinct)
            chosen = cells[field.order[ranks[: max(_TARGETS // len(fields), 20)]]]
            targets.append(chosen)
            scales.append(
                np.full(len(chosen), np.sqrt(anomalies.squares[chosen].mean() / anomalies.shape[1]))
            )
        scale = np.concatenate(scales)
        return cls(
            observed=observed,
            error=precision[observed] ** -0.5,
            targets=np.concatenate(targets),
            weights=1 / scale,
            thorough=thorough,
        )

    @property
    def cells(self) -> IntArray:
        return np.concatenate([self.observed, self.targets])

    def rounds(self, anomalies: Rows) -> Iterator[Fold]:
        # The noise is part of the rule for choosing, so it does not follow the user's seed.
        rng = np.random.default_rng(0)
        count = len(self.observed)
        values = anomalies[self.cells]
        played = 0
        for learn, held in folds(anomalies.shape[1]):
            if played >= _TRUTHS and not self.thorough:
                return
            played += len(held)
            mean = values[:, learn].mean(axis=1, keepdims=True)
            members = values[:, learn[:_MEMBERS]] - mean
            truths = values[:, held] - mean
            noise = self.error[:, None] * rng.standard_normal((count, len(held)))
            draws = rng.standard_normal((count, members.shape[1]))
            draws -= draws.mean(axis=1, keepdims=True)
            perturbations = exact_noise(draws, members[:count], self.error)
            yield Fold(
                learn=learn,
                anomalies=members,
                truths=truths,
                observed=truths[:count] + noise,
                perturbations=perturbations,
            )
