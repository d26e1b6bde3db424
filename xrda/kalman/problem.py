"""What every update takes and gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray, row_products, row_spread, row_variance, with_variance
from xrda.cache import Cache
from xrda.covariance.correlation_models import CovarianceModel
from xrda.covariance.markov import Markov
from xrda.covariance.operators import Covariance, Diagonal, Sum
from xrda.covariance.spde import Spde
from xrda.geometry.sites import Sites
from xrda.linalg.rows import product

Cells = IntArray | slice
EVERY = slice(None)
Models = Mapping[int, CovarianceModel | Spde]  # by the variable's number
Statistics = Mapping[str, float | FloatArray]
Value = TypeVar("Value")


class Past(NamedTuple):
    """The members at earlier times, which a smoother updates too."""

    anomalies: FloatArray
    sites: Sites
    age: IntArray  # of each entry, in analyses; 0 for one that is no field, such as a total


class Identity(NamedTuple):
    """What lets a method compare the steps of a history match."""

    mean: FloatArray  # of the entries
    members: IntArray
    rows: IntArray  # of the table


class LeftOut(NamedTuple):
    """The analysis at each observation, had that one been left out."""

    residual: FloatArray  # observed minus its mean; a column for each set of innovations
    variance: FloatArray
    influence: FloatArray  # the observation's weight in the full analysis at its own place

    @classmethod
    def of(cls, solved: FloatArray, diagonal: FloatArray, noise: FloatArray) -> Self:
        """The left-out values from ``S^-1 d`` and ``diag(S^-1)``, for independent errors."""
        influence = np.clip(1 - noise * diagonal, 0.0, 1.0)
        return cls(solved / diagonal[:, None], influence / diagonal, influence)

    @classmethod
    def implied(cls, residual: FloatArray, influence: FloatArray, noise: FloatArray) -> Self:
        """The left-out values from the residuals of the full analysis."""
        left = np.maximum(1 - influence, 1e-12)
        return cls(residual / left[:, None], noise * influence / left, influence)

    @classmethod
    def mean(cls, terms: Sequence["LeftOut"], weights: FloatArray) -> Self:
        """The mean of some ``terms`` under (observation, term) ``weights``."""
        weights = weights / weights.sum(axis=1, keepdims=True)
        return cls(
            *(np.einsum("ik,ki...->i...", weights, values) for values in zip(*terms, strict=True))
        )


class Response(NamedTuple):
    """What one gain makes of several sets of innovations, each of which has a column."""

    shifts: FloatArray  # of the mean
    misfits: FloatArray  # ``d' S^-1 d``
    left_out: LeftOut | None
    solved: FloatArray | None = None  # ``S^-1 d``


class UserInputs(Protocol):
    """Turns a Q, R or H in any form that users may give into arrays for one analysis."""

    @property
    def key(self) -> object:
        """Equal where `noise` and `weights` give the same."""

    def model_error(self, supplied: object, observed: int | None = None) -> Covariance: ...

    def model_error_root(self, supplied: object) -> FloatArray | sparse.csr_array: ...

    def noise(self, supplied: object, sites: Sites) -> FloatArray: ...

    def weights(self, supplied: object) -> tuple[sparse.csr_array, sparse.csr_array]:
        """H over all cells, and over the rows of the problem's anomalies."""

    def innovation(self, weights: sparse.csr_array) -> FloatArray: ...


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
    model_error: Covariance | None = None
    draws: FloatArray | None = None
    error_draws: FloatArray | None = None  # to make those from, where regions must agree on them
    # Where ``operator`` only approximates: what it misses of each member, and its error.
    residual: FloatArray | None = None
    unexplained: Covariance | None = None
    past: Past | None = None
    models: Models | None = None  # those of an attached fit
    graph: Markov | None = None  # an attached one
    inputs: UserInputs | None = None
    weight: float = 1.0  # the factor on R in this step of a history match; ``noise`` includes it
    retune: bool = True  # whether to choose again what an earlier analysis chose
    # For caches: equal while the cells stay the same, and while H and R do too.
    cells_key: object = field(default_factory=object)
    network_key: object = field(default_factory=object)
    places: Callable[[], Sites] | None = None  # a quicker way to `obs_sites`
    identity: Identity | None = None
    asynchronous: bool = False  # whether the ``residual`` is that of values seen at earlier times
    boxes: IntArray | None = None  # the merged observation that each table entry went into
    # Where the same members are analysed for many dates: what has been learned from them.
    memory: dict[str, Cache[Any]] | None = None

    @classmethod
    def unobserved(cls, anomalies: FloatArray, sites: Sites) -> Self:
        """A problem from which only the covariance is wanted."""
        none = np.empty(0)
        return cls(
            anomalies=anomalies,
            sites=sites,
            operator=sparse.csr_array((0, len(sites))),
            innovation=none,
            noise=Diagonal(none),
            error=none,
        )

    def once(self, name: str, key: object, learn: Callable[[], Value]) -> Value:
        """What ``learn`` gives, or gave for these members on an earlier date."""
        if self.memory is None:
            return learn()
        return self.memory.setdefault(name, Cache()).get((self.cells_key, key), learn)

    @property
    def misfit(self) -> Covariance:
        """The covariance of the observations, given the state."""
        if self.unexplained is None:
            return self.noise
        return Sum([self.noise, self.unexplained])

    @property
    def has_independent_errors(self) -> bool:
        return isinstance(self.noise, Diagonal)

    @cached_property
    def forecast(self) -> FloatArray:
        return self.anomalies if self.draws is None else self.anomalies + self.draws

    @cached_property
    def predicted(self) -> FloatArray:
        """The anomalies of the predicted observations."""
        linear = product(self.operator, self.forecast)
        return linear if self.residual is None else linear + self.residual

    @cached_property
    def obs_sites(self) -> Sites:
        return self.places() if self.places else self.sites.seen_by(self.operator)

    def sampled(self) -> Self:
        """The problem in which model error is known by its draws alone."""
        if self.draws is None:
            return self
        return replace(self, anomalies=self.forecast, model_error=None, draws=None)

    @property
    def joint(self) -> Self:
        """The `sampled` problem, with the ``past`` as further entries that no observation reads."""
        return self if self.past is None and self.draws is None else self._joint

    @cached_property
    def _joint(self) -> Self:
        if self.past is None:
            return self.sampled()
        sites = self.sites.joined(self.past.sites)
        operator = self.operator.copy()
        operator.resize((operator.shape[0], len(sites)))
        anomalies = np.concatenate([self.forecast, self.past.anomalies])
        return replace(
            self.sampled(), anomalies=anomalies, sites=sites, operator=operator, past=None
        )

    def drawn(self, rng: np.random.Generator) -> FloatArray:
        """Model error for each member, which adds exactly its variance to each cell's."""
        assert self.model_error is not None
        draws = self.error_draws
        if draws is None:
            draws = self.model_error.draw(self.anomalies.shape[1], rng)
        draws = draws + self.anomalies - draws.mean(axis=1, keepdims=True)
        wanted = row_variance(self.anomalies) + self.model_error.variances
        return with_variance(draws, wanted) - self.anomalies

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
class Solution:
    """An update that has been solved among the observations.

    ``increments(cells, anomalies)`` gives a new array of what to add to each member at some cells,
    which have these anomalies. ``cells`` is `EVERY`, unless the members are streamed from dask.
    """

    increments: Callable[[Cells, FloatArray], FloatArray]
    statistics: Statistics = field(default_factory=dict)
    mixing: FloatArray | None = None  # a rotation of the analysis members, which is applied last
    left_out: LeftOut | None = None
    # The same gain for other (observation, date) innovations, if the problem has a ``memory``.
    gain: Callable[[FloatArray], Response] | None = None

    @classmethod
    def of(cls, increments: FloatArray, statistics: Statistics | None = None) -> Self:
        """A solution from increments that are known at every cell already."""
        return cls(lambda cells, _: increments[cells].copy(), statistics or {})


INNOVATION_STATISTICS = {
    "innovation_chi2": "squared normalised innovation per observation; about 1 if consistent",
    "innovation_log_likelihood": "log-likelihood of the innovations",
    "signal_degrees_of_freedom": "degrees of freedom for signal, the trace of HK",
}


def innovation_statistics(
    count: int, misfit: float, log_determinant: float, freedom: float, iterations: int = 0
) -> dict[str, float]:
    """The innovations' statistics from ``d' S^-1 d`` and ``log|S|``, for ``count`` innovations of
    covariance ``S``.
    """
    return {
        "innovation_chi2": misfit / count,
        "innovation_log_likelihood": -(misfit + log_determinant + count * np.log(2 * np.pi)) / 2,
        "signal_degrees_of_freedom": freedom,
        "solver_iterations": iterations,
    }
