"""What every update takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray, row_products, row_spread
from xrda.covariance.operators import Covariance, Diagonal, Sum
from xrda.geometry.sites import Sites
from xrda.linalg.rows import product

Value = TypeVar("Value")


class Cache:
    """Results that stay right for as long as a key stays the same."""

    def __init__(self) -> None:
        self._key: Any = None
        self._values: dict[Any, Any] = {}

    def valid_for(self, key: Any) -> None:
        if key != self._key:
            self._key, self._values = key, {}

    def get(self, name: Any, compute: Callable[[], Value]) -> Value:
        if name not in self._values:
            self._values[name] = compute()
        return self._values[name]


@dataclass
class Memory:
    """What one analysis leaves to the next, when cycling.

    The caches only save time. ``choices`` change results, so they are plain JSON for checkpoints.
    """

    grid: Cache = field(default_factory=Cache)
    network: Cache = field(default_factory=Cache)
    choices: dict[str, Any] = field(default_factory=dict)
    rechoose: bool = True
    cycling: bool = False
    thorough: bool = False  # whether time is no object, as beside the runs of a history match
    inflated: bool = False  # whether the cycle makes up for lost spread by itself


@dataclass(frozen=True)
class Problem:
    """One analysis. The rows of ``anomalies`` have a mean of zero.

    With ``model_error``, its ``draws`` are about to be added to the members. Covariances are
    learned without them, and increments do not include them.
    """

    anomalies: FloatArray
    sites: Sites
    operator: sparse.csr_array
    innovation: FloatArray  # observed minus the predicted mean
    noise: Covariance
    error: FloatArray  # the standard deviations in ``noise``
    memory: Memory = field(default_factory=Memory)
    model_error: Covariance | None = None
    draws: FloatArray | None = None
    # Where ``operator`` only approximates: what it misses of each member, and its error.
    residual: FloatArray | None = None
    unexplained: Covariance | None = None

    @classmethod
    def unobserved(cls, anomalies: FloatArray, sites: Sites) -> Self:
        """A problem from which only the covariance is wanted."""
        none = np.empty(0)
        return cls(anomalies, sites, sparse.csr_array((0, len(sites))), none, Diagonal(none), none)

    @property
    def misfit(self) -> Covariance:
        """The covariance of the observations, given the state."""
        if self.unexplained is None:
            return self.noise
        return Sum([self.noise, self.unexplained])

    @cached_property
    def forecast(self) -> FloatArray:
        return self.anomalies if self.draws is None else self.anomalies + self.draws

    @cached_property
    def predicted(self) -> FloatArray:
        """The anomalies of the predicted observations."""
        linear = product(self.operator, self.forecast)
        return linear if self.residual is None else linear + self.residual

    @property
    def obs_sites(self) -> Sites:
        if self.residual is not None:  # such an operator changes with the members
            return self.sites.seen_by(self.operator)
        return self.memory.network.get("sites", lambda: self.sites.seen_by(self.operator))

    def sampled(self) -> Self:
        """The problem in which model error is known by its draws alone."""
        if self.draws is None:
            return self
        return replace(self, anomalies=self.forecast, model_error=None, draws=None)

    def carrying(self, anomalies: FloatArray, sites: Sites) -> Self:
        """The `sampled` problem with further entries, which no observation reads."""
        operator, size = self.operator, len(self.sites) + len(sites)
        wider = sparse.csr_array(
            (operator.data, operator.indices, operator.indptr), shape=(operator.shape[0], size)
        )
        joint = np.concatenate([self.forecast, anomalies])
        return replace(
            self.sampled(), anomalies=joint, sites=self.sites.joined(sites), operator=wider
        )

    def departures(self, rng: np.random.Generator) -> FloatArray:
        """What each member's innovation has beyond the mean's, in a stochastic update."""
        return self.perturbations(rng) - self.predicted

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
        length = row_products(predicted, predicted)
        slope = row_products(noise, predicted) / np.where(length > 0, length, 1.0)
        noise = noise - slope[:, None] * predicted
    return noise * (error / row_spread(noise))[:, None]


@dataclass(frozen=True)
class Update:
    """What to add to each member, and numbers that describe how it was found."""

    increments: FloatArray
    statistics: dict[str, Any] = field(default_factory=dict)
    # In place of increments too many to hold: those of any cells, given their anomalies.
    pieces: Callable[[IntArray, FloatArray], FloatArray] | None = None


def innovation_statistics(
    count: int, misfit: float, log_determinant: float, freedom: float, iterations: int = 0
) -> dict[str, float]:
    """From ``d' S^-1 d`` and ``log|S|``, for ``count`` innovations of covariance ``S``."""
    return {
        "innovation_chi2": misfit / count,
        "innovation_log_likelihood": -(misfit + log_determinant + count * np.log(2 * np.pi)) / 2,
        "signal_degrees_of_freedom": freedom,
        "solver_iterations": iterations,
    }
