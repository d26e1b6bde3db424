"""Multiple data assimilation under a covariance that is learned once (Lunde, appendix F).

Each step adds ``H' R^-1 H`` to the precision. In observation space that is the same as keeping
the earlier steps' observations in the system, with departures of zero.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.covariance.operators import Covariance, Sum, embedded
from xrda.engine.covariance_part import CovariancePart
from xrda.kalman.problem import Problem, Solution
from xrda.learning.estimator import Fitted
from xrda.methods.base import Json, Method, Options, Supply
from xrda.methods.gain_filter import GainFilter
from xrda.methods.matching.last_step import Prior, with_blend
from xrda.methods.matching.relinearised import Runs, beats_sparse, is_affordable
from xrda.methods.matching.step_control import Foreseen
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
    controlled: bool = True  # False in a match that a release without step control began
    first: Problem | None = None  # from which further steps start, after sparse ones
    too_large: bool = False  # whether a further step was asked for, and could not be made


class MDA(Method[Options, Assimilated]):
    def __init__(self, inner: GainFilter[Options]) -> None:
        super().__init__(inner.options, inner.context)
        self._inner = inner
        self.traits = inner.traits
        if self.options == EnIF():
            self.traits = replace(
                inner.traits, supplies=inner.traits.supplies | Supply.FURTHER_STEPS
            )

    def start(self, saved: Json) -> Assimilated:
        options = self.options
        pure = isinstance(options, EnIF) and (options.hybrid == 0 or options.guided)
        return Assimilated(
            sparse=pure or self.context.graph != "nearest" or "sparse" in saved,
            blends=isinstance(options, EnIF) and options.hybrid is None and "sparse" not in saved,
            controlled="uncontrolled" not in saved,
        )

    def has_operator(self, state: Assimilated, problem: Problem) -> bool:
        return bool(state.runs and state.runs.serves(problem))

    def solve(
        self, problem: Problem, state: Assimilated, rng: np.random.Generator
    ) -> tuple[Solution, Assimilated]:
        if np.isclose(state.taken, 1):
            return self._further_step(problem, state, rng)
        if state.blends and not state.taken:
            first = problem if is_affordable(problem) else None
            state = replace(state, prior=Prior.of(problem), first=first)
        solution, state = self._step(problem, state, rng)
        taken = state.taken + 1 / problem.weight
        if state.prior and not state.runs and np.isclose(taken, 1):
            solution = with_blend(solution, problem, state.prior, self._inner, rng)
        return solution, replace(state, taken=taken)

    def harmed(
        self, state: Assimilated, rows: IntArray, members: IntArray, residuals: FloatArray
    ) -> BoolArray:
        if state.runs:
            return state.runs.harmed(rows, members, residuals)
        return super().harmed(state, rows, members, residuals)

    def alerts(
        self, statistics: Mapping[str, np.ndarray], state: Assimilated, members: int
    ) -> Iterator[str]:
        if state.too_large:
            yield (
                "The further steps changed nothing: they serve up to 6,000 responses, and 50 "
                "million values in the members. Start again with more steps."
            )

    def _further_step(
        self, problem: Problem, state: Assimilated, rng: np.random.Generator
    ) -> tuple[Solution, Assimilated]:
        """All of the data are in, so it starts again from the prior, under a better operator."""
        unchanged = Solution.of(np.zeros(problem.anomalies.shape))
        runs = state.runs
        if runs is None and state.prior and state.prior.linear:
            return unchanged, state
        if runs is None and state.first and state.fitted:
            runs = Runs.begun(state.first, state.fitted.covariance, rng, controlled=True)
            runs = replace(runs.recorded(state.first), taken=1.0)
        if not (runs and runs.serves(problem)):
            return unchanged, replace(state, too_large=True)
        runs = replace(runs, foreseen=runs.foreseen or Foreseen.nothing(runs.noise.shape))
        solution, runs = runs.recorded(problem).step(problem)
        return solution, replace(state, runs=runs)

    def _step(
        self, problem: Problem, state: Assimilated, rng: np.random.Generator
    ) -> tuple[Solution, Assimilated]:
        fitted = state.fitted
        runs = state.runs
        stale = fitted is None or fitted.covariance.size != len(problem.sites)
        if fitted is None or stale or (runs and not runs.serves(problem)):
            fitted = self._inner.fit(problem)
            runs = None
            if not state.sparse and beats_sparse(problem, fitted.covariance):
                runs = Runs.begun(problem, fitted.covariance, rng, state.controlled)
            state = replace(state, fitted=fitted, steps=(), runs=None)
        if runs:
            solution, runs = runs.recorded(problem).step(problem)
            statistics = {**fitted.statistics, **solution.statistics}
            return replace(solution, statistics=statistics), replace(state, runs=runs, first=None)
        state = replace(state, steps=(*state.steps, (problem.operator, problem.misfit)))
        operators, noises = zip(*state.steps, strict=True)
        ends = np.cumsum([noise.size for noise in noises])
        parts = [
            embedded(noise, np.arange(end - noise.size, end), ends[-1], 1.0)
            for noise, end in zip(noises, ends, strict=True)
        ]
        before = ends[-1] - len(problem.error), 0
        stacked = Problem(
            anomalies=problem.anomalies,
            sites=problem.sites,
            operator=sparse.vstack(operators, "csr"),
            innovation=np.pad(problem.innovation, before),
            noise=Sum(parts),
            error=np.pad(problem.error, before),
            weight=problem.weight,
        )
        departures = np.pad(problem.departures(rng), (before, (0, 0)))
        solution = CovariancePart(fitted, self._inner.tolerance).solve(stacked, departures)
        iterations = {"solver_iterations": solution.statistics["solver_iterations"]}
        return Solution(solution.increments, {**fitted.statistics, **iterations}), state
