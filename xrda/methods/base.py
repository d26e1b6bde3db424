"""What a method declares, and what it must do. Nothing outside this folder asks which it is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from typing import Any, Generic, Literal, TypeVar, cast

import numpy as np
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.covariance.operators import Covariance, Diagonal, embedded
from xrda.kalman.problem import INNOVATION_STATISTICS, Problem, Solution
from xrda.learning.estimator import Fitted
from xrda.learning.sample_estimator import SampleEstimator

Options = TypeVar("Options")
State = TypeVar("State")
Json = Mapping[str, Any]
Verb = Literal["assimilate", "cycle", "history_match"]


class Feature(Flag):
    """What a request may hold that not every method can honour."""

    GRAPH = auto()
    FIT = auto()
    SPDE = auto()
    NONLINEAR = auto()  # a function as the operator, or predicted observations
    CALIBRATION = auto()
    TRANSFORM = auto()
    OBS_ERROR = auto()
    OPERATOR = auto()  # any but the default
    SUPEROB = auto()
    CORRELATED_ERRORS = auto()
    LAG = auto()
    STATIC = auto()
    # These two are never refused. Without them the members are loaded, whole or batch by batch.
    LAZY = auto()  # as a task in a dask graph
    STREAMING = auto()  # a `Solution` that serves any block of cells, from members given as `Rows`


USUAL = ~(Feature.GRAPH | Feature.FIT | Feature.SPDE | Feature.STREAMING)


class Need(Flag):
    MATRIX = auto()  # a linear operator, which is learned if a function is given
    POSITIONS = auto()  # of the cells
    OBS_POSITIONS = auto()  # even where the operator needs none
    LEVELS = auto()
    BASINS = auto()  # unrelated seas as separate components, which it would otherwise link


class Supply(Flag):
    """What a method provides itself."""

    OBS_ERROR = auto()
    MODEL_ERROR = auto()  # so the innovations may exceed the spread, and every cell is uncertain
    FORECAST_NOISE = auto()  # it draws the cycle's ``model_error``
    LIKELIHOOD = auto()  # it weighs transformed members in their original units
    POSTERIOR = auto()  # its state is attached to the result, and the next analysis goes on from it
    FURTHER_STEPS = auto()  # of a history match, once all of the data are in


@dataclass(frozen=True)
class Traits:
    accepts: Feature = USUAL
    needs: Need = field(default=Need(0))
    supplies: Supply = field(default=Supply(0))
    # The names that a `Solution` may hold, with their meanings; a lazy result needs them early.
    statistics: Mapping[str, str] = field(default_factory=INNOVATION_STATISTICS.copy)


@dataclass(frozen=True)
class Context:
    """What a method may know of the run before it sees any member."""

    verb: Verb = "assimilate"
    uses: Feature = field(default=Feature(0))
    graph: str = "nearest"  # the kind attached
    neighbors: int | None = None
    axes: bool = False  # whether the cells have any beside the horizontal ones
    inflated: bool = False  # whether a cycle makes up for lost spread
    model_error: object = None  # a cycle's
    whole_graph: bool = False  # whether the user's graph says how variables are linked
    fields: Mapping[int, str] = field(default_factory=dict)  # the variables that have positions
    columns: IntArray | None = None  # where those are independent, the one of each component
    column_shape: tuple[int, ...] = ()


def taper_needs(horizontal: float | None, vertical: float | None) -> Need:
    needs = Need.POSITIONS | Need.OBS_POSITIONS if horizontal or vertical else Need(0)
    return needs | Need.LEVELS if vertical else needs


class Method(ABC, Generic[Options, State]):
    """A method holds no results. What one analysis leaves to the next is its ``State``: None, or a
    frozen dataclass of JSON values, which checkpoints store.

    ``__init__`` fills in the verb's defaults, refuses options that clash, and sets ``traits``.
    """

    traits = Traits()
    typical_operator: sparse.csr_array | None = None  # if it has its own; for the diagnostics

    def __init__(self, options: Options, context: Context) -> None:
        self.options = options
        self.context = context

    def start(self, saved: Json) -> State:
        """The state that was stored as ``saved``, which is empty before the first analysis."""
        return cast(State, None)

    @abstractmethod
    def solve(
        self, problem: Problem, state: State, rng: np.random.Generator
    ) -> tuple[Solution, State]:
        """The increments are for the entries of ``problem.joint``."""

    def with_earlier_values(self, problem: Problem, state: State, predicted: FloatArray) -> Problem:
        """The problem with what the members ``predicted`` at the observations' own times, if that
        serves.
        """
        return problem

    def has_operator(self, state: State, problem: Problem) -> bool:
        """Whether it learns a function's operator itself, from the problem's ``residual``."""
        return False

    def harmed(
        self, state: State, rows: IntArray, members: IntArray, residuals: FloatArray
    ) -> BoolArray:
        """The members of a match whose last step should be taken back, given their runs."""
        return np.zeros(len(members), dtype=bool)

    def idle(
        self, problem: Problem, state: State, rng: np.random.Generator
    ) -> tuple[Solution | None, State]:
        """A cycle without observations, in which the members still get their model error."""
        if problem.model_error is None:
            return None, state
        return Solution.of(problem.drawn(rng)), state

    def fit(self, problem: Problem) -> Fitted:
        """The prior covariance that it works with, for calibration and for pictures."""
        return Fitted(SampleEstimator().covariance(problem))

    def fit_where_spread(self, problem: Problem) -> Covariance | None:
        """As `fit`, for a calibration, which needs only the variables that are observed.

        Variables may have no spread. It is None if all of those are so.
        """
        sites = problem.sites
        size = len(problem.sites)
        wanted = problem.anomalies.any(axis=1)
        if problem.graph is None:  # a user's graph is over every variable
            wanted &= (
                np.isin(sites.variable, sites.variable[problem.operator.indices]) | ~sites.located
            )
        cells = np.flatnonzero(wanted)
        if len(cells) in (0, size):
            whole = replace(problem, model_error=Diagonal(np.zeros(size)))
            return self.fit(whole).covariance if len(cells) else None
        part = replace(
            Problem.unobserved(problem.anomalies[cells], sites[cells]),
            models=problem.models,
            memory=problem.memory,
            cells_key=(problem.cells_key, cells.tobytes()),
        )
        return embedded(self.fit(part).covariance, cells, size, 1.0)

    def posterior_axes(self) -> Mapping[str, FloatArray]:
        """The coordinates of the statistic ``posterior``, if there is one."""
        return {}

    def alerts(
        self, statistics: Mapping[str, np.ndarray], state: State, members: int
    ) -> Iterator[str]:
        """Warnings about a whole run."""
        yield from ()
