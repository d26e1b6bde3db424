"""The implicit equal-weights particle filter, in one stage (Zhu et al., 2016) or two."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy import sparse, special
from scipy.optimize import brentq

from xrda.arrays import FloatArray
from xrda.cache import Cache
from xrda.errors import InputError
from xrda.kalman.problem import INNOVATION_STATISTICS, Problem, Solution
from xrda.linalg.limits import require_memory
from xrda.methods.base import USUAL, Context, Feature, Json, Method, Need, Supply, Traits
from xrda.methods.options import IEWPF

_GAIN = 0.5  # change in log beta for a unit excess of the ranks' dispersion
_FIRST_BETA = 0.5
_BETAS = (0.01, 2.0)


def shrinkage(size: int, length: float, offset: float) -> float:
    """The ``alpha`` that cuts ``G(size / 2, alpha length / 2)`` by ``exp(-offset / 2)``.

    The incomplete gamma function is taken in logarithms, since it underflows for large offsets.
    """
    if offset <= 0:
        return 1.0
    half = size / 2
    start = np.log(length / 2)

    def log_gamma(log_x: float) -> float:
        x = np.exp(log_x)
        if x > half:
            return float(np.log(special.gammainc(half, x)) + special.gammaln(half + 1))
        return float(half * log_x - x + np.log(special.hyp1f1(1, half + 1, x)))

    goal = log_gamma(start) - offset / 2
    lowest = min(-1.0, goal / half - start - 1)
    return float(np.exp(brentq(lambda s: log_gamma(start + s) - goal, lowest, 0.0, xtol=1e-12)))


class _Proposal:
    """The optimal proposal, for model error ``root @ root.T``."""

    def __init__(self, problem: Problem, root: FloatArray | sparse.csr_array) -> None:
        count = len(problem.error)
        require_memory(6.0 * count**2, f"IEWPF with {count:,} observations", "Use superob=.")
        self.root = root
        self.seen = problem.operator @ root
        noise = problem.noise.dense()
        self.total = self.seen @ self.seen.T + noise
        self.lower = np.linalg.cholesky(self.total)
        self._both = self.lower + np.linalg.cholesky(noise)

    def shifted(self, white: FloatArray, noise: FloatArray) -> FloatArray:
        """``K d + L noise`` for ``d = lower @ white``, with ``L`` a root of the proposal's
        covariance (Andrews, 1968)."""
        white = white - scipy.linalg.solve_triangular(self._both, self.seen @ noise, lower=True)
        weights = scipy.linalg.solve_triangular(self.lower, white, lower=True, trans="T")
        return self.root @ (noise + self.seen.T @ weights)


def _tuned(beta: float | None, departures: FloatArray, spread: FloatArray) -> float:
    """Each observation's rank among the forecasts, which the last ``beta`` made, corrects it."""
    if beta is None:
        return _FIRST_BETA
    ranks = special.ndtr(departures / spread[:, None]).mean(axis=1)
    excess = np.mean(special.ndtri(np.clip(ranks, 1e-4, 1 - 1e-4)) ** 2) - 1
    step = _GAIN * excess * len(ranks) / (len(ranks) + 50)
    return float(np.clip(beta * np.exp(np.clip(step, -0.5, 0.5)), *_BETAS))


@dataclass(frozen=True)
class SecondStage:
    beta: float | None = None


class EqualWeightsFilter(Method[IEWPF, SecondStage]):
    """The members are forecasts without model error, which the filter draws in its proposal."""

    def __init__(self, options: IEWPF, context: Context) -> None:
        if context.model_error is not None:
            if options.model_error is not None:
                raise InputError("IEWPF takes only one model_error. Leave the other out.")
            options = replace(options, model_error=context.model_error)
        if options.model_error is None:
            raise InputError(
                "IEWPF needs the model error. Give cycle(model_error=...), or "
                "method=xrda.IEWPF(model_error=...)."
            )
        super().__init__(options, context)
        self._roots = Cache[FloatArray | sparse.csr_array]()
        self._proposal = Cache[_Proposal]()
        statistics = {
            "innovation_chi2": INNOVATION_STATISTICS["innovation_chi2"],
            "iewpf_alpha": "mean variance of the equal-weights draw, as a share of the proposal's",
        }
        if options.stages == 2:
            statistics["iewpf_beta"] = "variance of the second draw, as a share of the proposal's"
        refuses = Feature.NONLINEAR | Feature.CALIBRATION | Feature.TRANSFORM | Feature.LAG
        supplies = Supply.MODEL_ERROR | Supply.FORECAST_NOISE
        self.traits = Traits(
            accepts=USUAL & ~refuses, needs=Need.MATRIX, supplies=supplies, statistics=statistics
        )

    def start(self, saved: Json) -> SecondStage:
        return SecondStage(**saved)

    def _root(self, problem: Problem) -> FloatArray | sparse.csr_array:
        inputs = problem.inputs
        supplied = self.options.model_error
        assert inputs is not None
        return self._roots.get(problem.cells_key, lambda: inputs.model_error_root(supplied))

    def idle(
        self, problem: Problem, state: SecondStage, rng: np.random.Generator
    ) -> tuple[Solution, SecondStage]:
        noise = rng.standard_normal(problem.anomalies.shape)
        return Solution.of(self._root(problem) @ noise), state

    def solve(
        self, problem: Problem, state: SecondStage, rng: np.random.Generator
    ) -> tuple[Solution, SecondStage]:
        size, members = problem.anomalies.shape
        if size < self.options.stages:
            raise InputError("The second stage needs two or more cells. Use IEWPF(stages=1).")
        root = self._root(problem)
        proposal = self._proposal.get(problem.network_key, lambda: _Proposal(problem, root))
        departures = problem.innovation[:, None] - problem.predicted
        white = scipy.linalg.solve_triangular(proposal.lower, departures, lower=True)
        costs = np.sum(white**2, axis=0)
        noise = rng.standard_normal((size, members))
        second: FloatArray | float = 0.0
        lengths = np.sum(noise**2, axis=0)
        statistics = {}
        if self.options.stages == 2:
            other = rng.standard_normal((size, members))
            squares = np.sum(other**2, axis=0)
            other -= noise * np.sum(other * noise, axis=0) / lengths
            if (beta := self.options.beta) is None:
                beta = _tuned(state.beta, departures, np.sqrt(np.diag(proposal.total)))
                state = SecondStage(beta)
            second = other * np.sqrt(beta * squares / np.sum(other**2, axis=0))
            costs = costs - (1 - beta) * squares
            statistics = {"iewpf_beta": beta}
        offsets = costs.max() - costs
        alpha = np.array(
            [shrinkage(size, *particle) for particle in zip(lengths, offsets, strict=True)]
        )
        variance = np.diag(proposal.total) + problem.predicted.var(axis=1, ddof=1)
        statistics |= {
            "iewpf_alpha": float(alpha.mean()),
            "innovation_chi2": float(np.mean(problem.innovation**2 / variance)),
        }
        increments = proposal.shifted(white, np.sqrt(alpha) * noise + second)
        return Solution.of(increments, statistics), state
