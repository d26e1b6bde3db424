"""What every update takes and gives."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray
from xrda.covariance.operators import Covariance, Diagonal
from xrda.geometry.sites import Sites


@dataclass(frozen=True)
class Problem:
    """One analysis. Every row of ``anomalies`` has some spread, and a mean of zero."""

    anomalies: FloatArray
    sites: Sites
    operator: sparse.csr_array
    innovation: FloatArray  # observed minus the predicted mean
    noise: Covariance
    error: FloatArray  # the standard deviations in ``noise``

    @cached_property
    def predicted(self) -> FloatArray:
        """The anomalies of the predicted observations."""
        return self.operator @ self.anomalies

    @cached_property
    def obs_sites(self) -> Sites:
        return self.sites.seen_by(self.operator)

    def statistics_after(self, update: "Update") -> dict[str, float]:
        """For independent errors, ``d' S^-1 d`` is ``d' R^-1`` times the analysis's departure."""
        left = self.innovation - self.operator @ update.increments.mean(axis=1)
        return {"innovation_chi2": float(np.mean(self.innovation * left / self.error**2))}

    def perturbations(self, rng: np.random.Generator) -> FloatArray:
        """Observation noise for each member, with as little sampling error as can be had."""
        size = self.anomalies.shape[1]
        noise = self.noise.draw(size, rng)
        noise -= noise.mean(axis=1, keepdims=True)
        if isinstance(self.noise, Diagonal):
            noise = exact_noise(noise, self.predicted, self.error)
        return noise


def exact_noise(noise: FloatArray, predicted: FloatArray, error: FloatArray) -> FloatArray:
    """Centred ``noise`` with exactly its variance, uncorrelated with what it is added to."""
    if noise.shape[1] > 3:
        length = np.sum(predicted**2, axis=1)
        slope = np.sum(noise * predicted, axis=1) / np.where(length > 0, length, 1.0)
        noise = noise - slope[:, None] * predicted
    return noise * (error / noise.std(axis=1, ddof=1))[:, None]


@dataclass(frozen=True)
class Update:
    """What to add to each member, and numbers that describe how it was found."""

    increments: FloatArray
    statistics: dict[str, float] = field(default_factory=dict)
