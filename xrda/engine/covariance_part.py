"""The part of a blend that is a Kalman update under any `Covariance`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.geometry.sites import Sites
from xrda.kalman.gain import Gain
from xrda.kalman.problem import Cells, Problem, Response, Solution
from xrda.learning.estimator import Fitted
from xrda.learning.factor_scores import widening_of
from xrda.linalg.parallel import over_slices

_LOOSER = 100  # the parts differ from one another by far more than this many tolerances


def rough(tolerance: float) -> float:
    """The tolerance that serves a part which is one of several."""
    return min(_LOOSER * tolerance, 0.1)


@dataclass(frozen=True)
class CovariancePart:
    """A Kalman update under one covariance. With no ``shares`` given it is the whole update."""

    fitted: Fitted
    tolerance: float
    mean_shares: FloatArray | None = None  # by variable
    spread_shares: FloatArray | None = None  # in the update of the anomalies, by variable
    places: Sites | None = None  # of the observations, as the solver should see them
    evened: Callable[[FloatArray], FloatArray] | None = None  # mends the shifts of the mean

    @property
    def shares(self) -> FloatArray:
        assert self.mean_shares is not None
        return self.mean_shares

    def solve(self, problem: Problem, departures: FloatArray | None) -> Solution:
        if self.mean_shares is None:
            return self._of_members(problem, departures)
        variable = problem.sites.variable
        if self.spread_shares is None or not self.spread_shares.any():
            solution = self._of_mean(problem)
            increments = solution.increments
        else:
            solution = self._of_members(problem, departures)
            increments = partial(
                _weighted, solution.increments, variable, self.mean_shares, self.spread_shares
            )
        gain = solution.gain and partial(self._response, solution.gain, variable)
        return replace(solution, increments=increments, gain=gain)

    def _gain(self, problem: Problem, tolerance: float) -> Gain:
        return Gain(problem, self.fitted.covariance, tolerance, self.fitted.stretch, self.places)

    def _scaled(self, shifts: FloatArray, variable: IntArray) -> FloatArray:
        return (self.evened(shifts) if self.evened else shifts) * self.shares[variable, None]

    def _response(
        self, gain: Callable[[FloatArray], Response], variable: IntArray, innovations: FloatArray
    ) -> Response:
        response = gain(innovations)
        return response._replace(shifts=self._scaled(response.shifts, variable))

    def _of_mean(self, problem: Problem) -> Solution:
        gain = self._gain(problem, rough(self.tolerance))
        response, statistics = gain.of_the_mean()
        shifts = self._scaled(response.shifts, problem.sites.variable)
        return replace(
            Solution.of(shifts, {**statistics, **self.fitted.statistics}),
            left_out=response.left_out,
            gain=None if problem.memory is None else gain,
        )

    def _of_members(self, problem: Problem, departures: FloatArray | None) -> Solution:
        solution = self._gain(problem, self.tolerance).solution(departures)
        widening = self.fitted.widening / problem.weight
        return replace(
            solution,
            increments=partial(_widened, solution.increments, widening),
            statistics={**solution.statistics, **self.fitted.statistics},
        )


def _widened(
    plain: Callable[[Cells, FloatArray], FloatArray],
    widening: float,
    cells: Cells,
    anomalies: FloatArray,
) -> FloatArray:
    increments = plain(cells, anomalies)

    def widen(rows: slice) -> None:
        after = anomalies[rows] + increments[rows] - increments[rows].mean(axis=1, keepdims=True)
        increments[rows] += widening * widening_of(anomalies[rows], after)

    over_slices(widen, len(anomalies) if widening else 0, 4096)
    return increments


def _weighted(
    whole: Callable[[Cells, FloatArray], FloatArray],
    variable: IntArray,
    mean_shares: FloatArray,
    spread_shares: FloatArray,
    cells: Cells,
    anomalies: FloatArray,
) -> FloatArray:
    increments = whole(cells, anomalies)
    variable = variable[cells]
    shifts = increments.mean(axis=1, keepdims=True, dtype=np.float64)
    increments *= spread_shares[variable, None]
    increments += (mean_shares - spread_shares)[variable, None] * shifts
    return increments
