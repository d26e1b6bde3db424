"""What every covariance estimator takes and gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from xrda.arrays import FloatArray, row_spread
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
    blend: Sequence[Any] | None = None  # see `Blend`
    past: Mapping[str, Any] | None = None  # a smoother's own, for all its times together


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


@dataclass(frozen=True)
class Fields:
    """The entries that have positions, less what the global parameters explain of them."""

    anomalies: FloatArray
    sites: Sites
    cells: Cells = field(default_factory=lambda: EVERY)
    parameters: LowRank | None = None  # the covariance that those carry, over all entries

    @classmethod
    def of(cls, problem: Problem) -> Self:
        located = problem.sites.located
        if located.all():
            return cls(problem.anomalies, problem.sites)
        root, rest = split_off_parameters(problem.anomalies, located, problem.sites.component)
        left = row_spread(rest) > 1e-7 * row_spread(problem.anomalies[located])
        cells = np.flatnonzero(located)[left]
        return cls(rest[left], problem.sites[cells], cells, LowRank(root))

    def completed(self, covariance: Covariance | None) -> Covariance:
        """The whole state's covariance, given that of these entries if there are any."""
        terms: list[Covariance] = [self.parameters] if self.parameters else []
        if covariance and self.parameters:
            covariance = embedded(covariance, np.asarray(self.cells), self.parameters.size, 1.0)
        terms += [covariance] if covariance else []
        return Sum(terms) if len(terms) > 1 else terms[0]
