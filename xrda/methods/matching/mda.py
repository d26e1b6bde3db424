"""Multiple data assimilation under a covariance that is learned once (Lunde, appendix F).

Each step adds ``H' R^-1 H`` to the precision. In observation space that is the same as keeping
the earlier steps' observations in the system, with departures of zero.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xrda.covariance.operators import Covariance, Sum, embedded
from xrda.engine.covariance_part import CovariancePart
from xrda.kalman.problem import Problem, Solution
from xrda.learning.estimator import Fitted
from xrda.methods.base import Json, Method, Options
from xrda.methods.gain_filter import GainFilter
from xrda.methods.matching.last_step import Prior, with_blend
from xrda.methods.matching.relinearised import Runs
from xrda.methods.options import EnIF


@dataclass(frozen=True)
class Assimilated:
    """The steps so far. No checkpoint stores them, since a resumed match repeats its updates."""

    fitted: Fitted | None = None
    steps: tuple[tuple[sparse.csr_array, Covariance], ...] = ()  # each one's H and R
    runs: Runs | None = None  # in their place, where responses read many cells
    sparse: bool = False  # whether the operator must be the sparse one
    taken: float = 0.0  # the share of the data assimilated
    blends: bool = False  # whether the blend may have a part
    prior: Prior | None = None


class MDA(Method[Options, Assimilated]):
    def __init__(self, inner: GainFilter[Options]) -> None:
        super().__init__(inner.options, inner.context)
        self._inner, self.traits = inner, inner.traits

    def start(self, saved: Json) -> Assimilated:
        options = self.options
        pure = isinstance(options, EnIF) and (options.hybrid == 0 or options.guided)
        return Assimilated(
            sparse=pure or self.context.graph != "nearest" or "sparse" in saved,
            blends=isinstance(options, EnIF) and options.hybrid is None and "sparse" not in saved,
        )

    def has_operator(self, state: Assimilated, problem: Problem) -> bool:
        return bool(state.runs and state.runs.serves(problem))

    def solve(
        self, problem: Problem, state: Assimilated, rng: np.random.Generator
    ) -> tuple[Solution, Assimilated]:
        prior = Prior.of(problem) if state.blends and not state.taken else state.prior
        solution, state = self._step(problem, state, rng)
        taken = state.taken + 1 / problem.weight
        if prior and not state.runs and np.isclose(taken, 1):
            solution = with_blend(solution, problem, prior, self._inner, rng)
        return solution, replace(state, taken=taken, prior=prior)

    def _step(
        self, problem: Problem, state: Assimilated, rng: np.random.Generator
    ) -> tuple[Solution, Assimilated]:
        fitted, runs = state.fitted, state.runs
        stale = fitted is None or fitted.covariance.size != len(problem.sites)
        if fitted is None or stale or (runs and not runs.serves(problem)):
            fitted = self._inner.fit(problem)
            runs = None if state.sparse else Runs.begun(problem, fitted.covariance, rng)
            state = replace(state, fitted=fitted, steps=(), runs=None)
        if runs:
            solution, runs = runs.step(problem)
            statistics = {**fitted.statistics, **solution.statistics}
            return replace(solution, statistics=statistics), replace(state, runs=runs)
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
        solution = CovariancePart(fitted, self._inner.tolerance).solve(stacked, departures)
        iterations = {"solver_iterations": solution.statistics["solver_iterations"]}
        return Solution(solution.increments, {**fitted.statistics, **iterations}), state
