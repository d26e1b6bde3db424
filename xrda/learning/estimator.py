"""What every covariance estimator takes and gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from xrda.arrays import FloatArray, IntArray, row_spread
from xrda.covariance.coupling import split_off_parameters
from xrda.covariance.operators import Covariance, LowRank, Sum, embedded
from xrda.geometry.sites import Sites
from xrda.kalman.problem import EVERY, Cells, Problem


@dataclass(frozen=True)
class Tuning:
    """What was chosen on held-out members. A cycle keeps it, and stores it under these names."""

    variables: Sequence[int] | None = None  # those that had spread when it was chosen
    targets: Mapping[str, Mapping[str, float]] | None = None  # each one's Matern model
    enif: tuple[Sequence[float], int, int, float] | None = None  # see `FactorChoice`
    markov: tuple[int, float] | None = None  # the order, and the shrinkage
    radii: Sequence[float] | None = None
    blend: Sequence[Any] | None = None  # see `Weights`
    verdict: Mapping[str, Any] | None = None  # see `Verdict`
    past: Mapping[str, Any] | None = None  # a smoother's own, for all its times together

    def is_settled(self, problem: Problem) -> bool:
        """Whether an earlier analysis chose the factor alone, and that choice still holds."""
        return not problem.retune and self.blend is None and bool(self.enif or self.markov)


class Fitted(NamedTuple):
    covariance: Covariance
    stretch: FloatArray | None = None  # the distance worth one unit of each further axis
    widening: float = 0.0  # of the analysis spread, where the update removed all variance
    statistics: Mapping[str, float] = {}


class Estimator(Protocol):
    """Learns the prior covariance from the members. It never reads the observed values."""

    @property
    def statistics(self) -> Mapping[str, str]:
        """The names that `Fitted` may hold, with their meanings."""

    def fit(self, problem: Problem, tuning: Tuning) -> tuple[Fitted, Tuning]: ...


class Drafted(Protocol):
    """An estimate that is ready to compete in a trial, and is completed once its role is known."""

    @property
    def target_suffices(self) -> bool:
        """Whether a parametric model describes the members."""

    def covariances(self, unseen: Sequence[IntArray], cells: IntArray) -> list[Covariance]:
        """The covariance of ``cells``, learned without each of these sets of members."""

    def alone(self) -> tuple[Fitted, Tuning]:
        """Tuned to update the members itself."""

    def beside_others(self) -> tuple[Fitted, Tuning]:
        """Good enough to shift the mean, as one part among several."""


@dataclass(frozen=True)
class Finished:
    """The draft of an estimate with so few parameters that holding members out changes nothing."""

    fitted: Fitted
    tuning: Tuning
    target_suffices: bool = True

    def covariances(self, unseen: Sequence[IntArray], cells: IntArray) -> list[Covariance]:
        return [self.fitted.covariance.restrict(cells)] * len(unseen)

    def alone(self) -> tuple[Fitted, Tuning]:
        return self.fitted, self.tuning

    def beside_others(self) -> tuple[Fitted, Tuning]:
        return self.alone()


def drafted(estimator: Estimator, problem: Problem, tuning: Tuning) -> Drafted:
    """A draft of the covariance, with every choice made anew.

    The problem has no global parameters.
    """
    tuning = replace(tuning, enif=None, markov=None)
    if draft := getattr(estimator, "draft", None):
        return draft(problem, tuning)
    return Finished(*estimator.fit(problem, tuning))


@dataclass(frozen=True)
class Fields:
    """The entries that have positions, less what the global parameters explain of them."""

    anomalies: FloatArray
    sites: Sites
    cells: Cells = field(default_factory=lambda: EVERY)
    parameters: LowRank | None = None  # the covariance that those carry, over all entries
    coefficients: FloatArray | None = None  # each member's, on the columns of its root

    @classmethod
    def of(cls, problem: Problem) -> Self:
        located = problem.sites.located
        if located.all():
            return cls(problem.anomalies, problem.sites)
        root, coefficients, rest = split_off_parameters(
            problem.anomalies, located, problem.sites.component
        )
        left = row_spread(rest) > 1e-7 * row_spread(problem.anomalies[located])
        cells = np.flatnonzero(located)[left]
        return cls(
            anomalies=rest[left],
            sites=problem.sites[cells],
            cells=cells,
            parameters=LowRank(root),
            coefficients=coefficients,
        )

    def completed(self, covariance: Covariance | None) -> Covariance:
        """The whole state's covariance, given that of these entries if there are any."""
        terms: list[Covariance] = [self.parameters] if self.parameters else []
        if covariance and self.parameters:
            covariance = embedded(covariance, np.asarray(self.cells), self.parameters.size, 1.0)
        terms += [covariance] if covariance else []
        return Sum(terms) if len(terms) > 1 else terms[0]
