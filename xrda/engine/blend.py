"""A weighted sum of Kalman updates, each under another estimate of the covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from xrda.arrays import FloatArray
from xrda.engine.covariance_part import CovariancePart
from xrda.engine.model_error import smoothed
from xrda.kalman.problem import Cells, LeftOut, Problem, Response, Solution

Increments = Callable[[Cells, FloatArray], FloatArray]


class Part(Protocol):
    """One term of a blend."""

    @property
    def shares(self) -> FloatArray:
        """The part's weight in the shift of each variable's mean."""

    def solve(self, problem: Problem, departures: FloatArray | None) -> Solution:
        """The part's update, with the increments and the gain's shifts weighted already.

        Increments that move the mean alone have one column.
        """


@dataclass(frozen=True)
class Blend:
    """The ``leader`` is the part whose covariance gives the innovations' statistics."""

    leader: CovariancePart
    others: Sequence[Part] = ()

    def solve(self, problem: Problem, departures: FloatArray | None) -> Solution:
        """Solve every part, and sum their updates.

        ``departures`` are for the parts that perturb the observations; see `Problem`.
        """
        leading = self.leader.solve(problem, departures)
        solution = self._with_others(leading, problem, departures) if self.others else leading
        return smoothed(
            solution, problem, self.leader.fitted.covariance, self.leader.fitted.stretch
        )

    def _with_others(
        self, leading: Solution, problem: Problem, departures: FloatArray | None
    ) -> Solution:
        solutions = [leading, *(part.solve(problem, departures) for part in self.others)]
        shares = np.column_stack([part.shares for part in (self.leader, *self.others)])
        weights = shares[problem.obs_sites.variable]
        gains = [solution.gain for solution in solutions if solution.gain]
        left_outs = [solution.left_out for solution in solutions]
        return Solution(
            increments=partial(_summed, [solution.increments for solution in solutions]),
            statistics=leading.statistics,
            left_out=_mixed(left_outs, weights, problem.innovation[:, None]),
            gain=partial(_response, gains, weights) if len(gains) == len(solutions) else None,
        )


def _summed(terms: Sequence[Increments], cells: Cells, anomalies: FloatArray) -> FloatArray:
    """The terms' increments, added up from the narrowest so that the widest is passed over once."""
    parts = sorted((term(cells, anomalies) for term in terms), key=lambda part: part.shape[1])
    total = parts[0]
    for part in parts[1:]:
        part += total
        total = part
    return total


def _response(
    gains: Sequence[Callable[[FloatArray], Response]], weights: FloatArray, innovations: FloatArray
) -> Response:
    responses = [gain(innovations) for gain in gains]
    return responses[0]._replace(
        shifts=np.sum([response.shifts for response in responses], axis=0),
        left_out=_mixed([response.left_out for response in responses], weights, innovations),
    )


def _mixed(
    left_outs: Sequence[LeftOut | None], weights: FloatArray, innovations: FloatArray
) -> LeftOut:
    """The parts' left-out values under their (observation, part) ``weights``.

    The parts that have such values stand in for those that do not.
    """
    weights = weights + 1e-9
    taken = weights.sum(axis=1)
    known = [left_out is not None for left_out in left_outs]
    mean = LeftOut.mean([left_out for left_out in left_outs if left_out], weights[:, known])
    return LeftOut(
        residual=innovations + taken[:, None] * (mean.residual - innovations),
        variance=mean.variance,
        influence=taken * mean.influence,
    )
