"""Multiple data assimilation under a covariance that is learned once (Lunde, appendix F).

Each step adds ``H' R^-1 H`` to the precision. In observation space that is the same as keeping
the earlier steps' observations in the system, with departures of zero.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xrda.covariance.operators import Covariance, Sum, embedded
from xrda.kalman.problem import Problem, Solution
from xrda.learning.estimator import Fitted
from xrda.methods.base import Method, Options
from xrda.methods.gain_filter import GainFilter, fitted_solution


@dataclass(frozen=True)
class Assimilated:
    """The steps so far. No checkpoint stores them, since a resumed match repeats its updates."""

    fitted: Fitted
    steps: tuple[tuple[sparse.csr_array, Covariance], ...] = ()  # each one's H and R


class MDA(Method[Options, Assimilated | None]):
    def __init__(self, inner: GainFilter[Options]) -> None:
        super().__init__(inner.options, inner.context)
        self._inner, self.traits = inner, inner.traits

    def solve(
        self, problem: Problem, state: Assimilated | None, rng: np.random.Generator
    ) -> tuple[Solution, Assimilated]:
        if state is None or state.fitted.covariance.size != len(problem.sites):
            state = Assimilated(self._inner.fit(problem))
        state = replace(state, steps=(*state.steps, (problem.operator, problem.misfit)))
        operators, noises = zip(*state.steps, strict=True)
        ends = np.cumsum([noise.size for noise in noises])
        parts = [
            embedded(noise, np.arange(end - noise.size, end), ends[-1], 1.0)
            for noise, end in zip(noises, ends, strict=True)
        ]
        before = ends[-1] - len(problem.error), 0
        stacked = Problem(
            problem.anomalies,
            problem.sites,
            sparse.vstack(operators, "csr"),
            np.pad(problem.innovation, before),
            Sum(parts),
            np.pad(problem.error, before),
            weight=problem.weight,
        )
        departures = np.pad(problem.departures(rng), (before, (0, 0)))
        solution = fitted_solution(stacked, state.fitted, departures, self._inner.tolerance)
        iterations = {"solver_iterations": solution.statistics["solver_iterations"]}
        return replace(solution, statistics={**state.fitted.statistics, **iterations}), state
