"""Scores of an ensemble against the truth."""

import numpy as np
from scipy import special

from xrda.arrays import FloatArray
from xrda.linalg.parallel import kernel


def crps(members: FloatArray, truth: FloatArray) -> FloatArray:
    """The continuous ranked probability score of each row's empirical distribution."""
    size = members.shape[1]
    errors = np.sort(members - truth[:, None], axis=1)
    return np.abs(errors).mean(axis=1) - errors @ (2 * np.arange(size) - size + 1) / size**2


@kernel
def _mean_distance(members: FloatArray, truths: FloatArray) -> FloatArray:
    means = np.empty(len(members))
    for row in range(len(members)):
        total = 0.0
        for truth in truths[row]:
            for member in range(members.shape[1]):
                total += abs(members[row, member] - truth)
        means[row] = total / (members.shape[1] * truths.shape[1])
    return means


def mean_crps(members: FloatArray, truths: FloatArray) -> FloatArray:
    """`crps` averaged over the columns of ``truths``."""
    size = members.shape[1]
    width = np.sort(members, axis=1) @ (2 * np.arange(size) - size + 1) / size**2
    return _mean_distance(np.ascontiguousarray(members), np.ascontiguousarray(truths)) - width


def rank_shares(members: FloatArray, truth: FloatArray) -> FloatArray:
    """How often the truth has each rank among the members. Ties are shared out evenly."""
    size = members.shape[1]
    below = np.sum(members < truth[:, None], axis=1)
    ties = np.sum(members == truth[:, None], axis=1) + 1
    steps = np.bincount(below, 1 / ties, size + 2) - np.bincount(below + ties, 1 / ties, size + 2)
    return np.maximum(np.cumsum(steps)[:-1], 0.0)


def _rebinned(ranks: FloatArray, edges: FloatArray) -> FloatArray:
    """Counts between probabilities. N members cut N + 1 equally likely bins."""
    below = np.concatenate([[0.0], np.cumsum(ranks)])
    return np.diff(np.interp(edges, np.linspace(0.0, 1.0, len(below)), below))


class Scorecard:
    """Scores summed over several ensembles, which need not have the same number of members."""

    def __init__(self) -> None:
        self.count = 0
        self.size = 0
        self._sums = np.zeros(4)
        self._ranks = list[FloatArray]()

    def add(self, anomalies: FloatArray, departure: FloatArray) -> None:
        """Members and the truth, both less the ensemble mean."""
        if len(departure):
            variance = anomalies.var(axis=1, ddof=1).sum()
            total = crps(anomalies, departure).sum()
            self._sums += np.array([departure @ departure, -departure.sum(), variance, total])
            self._ranks.append(rank_shares(anomalies, departure))
            self.count = self.count + len(departure)
            self.size = max(self.size, anomalies.shape[1])

    def histogram(self, size: int) -> FloatArray:
        edges = np.linspace(0.0, 1.0, size + 2)
        return sum((_rebinned(ranks, edges) for ranks in self._ranks), np.zeros(size + 1))

    def scores(self, level: float) -> dict[str, float]:
        """Coverage is read off the ranks, so a reliable ensemble of any size gives ``level``."""
        ends = np.array([1 - level, 1 + level]) / 2
        inside = sum(_rebinned(ranks, ends)[0] for ranks in self._ranks)
        square, bias, variance, score, covered = np.append(self._sums, inside) / (
            self.count or np.nan
        )
        means = {"rmse": np.sqrt(square), "bias": bias, "spread": np.sqrt(variance), "crps": score}
        return means | {"coverage": covered, "count": self.count}


def normal_crps(error: FloatArray, spread: FloatArray) -> FloatArray:
    """The CRPS of normal forecasts with this standard deviation, whose means miss by ``error``."""
    z = (error / spread).clip(-1e50, 1e50)
    return spread * (z * special.erf(z / 2**0.5) + (2**0.5 * np.exp(-z * z / 2) - 1) / np.pi**0.5)
