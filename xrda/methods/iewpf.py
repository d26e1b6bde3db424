"""The implicit equal-weights particle filter, in one stage (Zhu et al., 2016) or two."""

from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse, special
from scipy.optimize import brentq

from xrda.arrays import FloatArray
from xrda.kalman.problem import Problem, Update
from xrda.linalg.memory import require_memory
from xrda.methods.options import IEWPF

_GAIN = 0.5  # change in log beta for a unit excess of the ranks' dispersion
_FIRST_BETA, _BETAS = 0.5, (0.01, 2.0)


def shrinkage(size: int, length: float, offset: float) -> float:
    """The ``alpha`` that cuts ``G(size / 2, alpha length / 2)`` by ``exp(-offset / 2)``.

    The incomplete gamma function is taken in logarithms, since it underflows for large offsets.
    """
    if offset <= 0:
        return 1.0
    half, start = size / 2, np.log(length / 2)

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


def _tuned(state: dict[str, Any], departures: FloatArray, spread: FloatArray) -> float:
    """Each observation's rank among the forecasts, which the last beta made, corrects it."""
    if "beta" not in state:
        state["beta"] = _FIRST_BETA
        return state["beta"]
    ranks = special.ndtr(departures / spread[:, None]).mean(axis=1)
    excess = np.mean(special.ndtri(np.clip(ranks, 1e-4, 1 - 1e-4)) ** 2) - 1
    step = _GAIN * excess * len(ranks) / (len(ranks) + 50)
    state["beta"] = float(np.clip(state["beta"] * np.exp(np.clip(step, -0.5, 0.5)), *_BETAS))
    return state["beta"]


def equal_weights(
    problem: Problem,
    rng: np.random.Generator,
    options: IEWPF,
    root: FloatArray | sparse.csr_array,
) -> Update:
    """The members are forecasts without model error, and ``root`` is a square root of that."""
    size, members = problem.anomalies.shape
    proposal = problem.memory.network.get("proposal", lambda: _Proposal(problem, root))
    departures = problem.innovation[:, None] - problem.predicted
    white = scipy.linalg.solve_triangular(proposal.lower, departures, lower=True)
    costs = np.sum(white**2, axis=0)
    noise = rng.standard_normal((size, members))
    second: Any = 0.0
    lengths, statistics = np.sum(noise**2, axis=0), {}
    if options.stages == 2:
        other = rng.standard_normal((size, members))
        squares = np.sum(other**2, axis=0)
        other -= noise * np.sum(other * noise, axis=0) / lengths
        beta = options.beta
        if beta is None:
            spread = np.sqrt(np.diag(proposal.total))
            beta = _tuned(problem.memory.choices, departures, spread)
        second = other * np.sqrt(beta * squares / np.sum(other**2, axis=0))
        costs, statistics = costs - (1 - beta) * squares, {"iewpf_beta": beta}
    alpha = np.array(
        [shrinkage(size, *one) for one in zip(lengths, costs.max() - costs, strict=True)]
    )
    variance = np.diag(proposal.total) + problem.predicted.var(axis=1, ddof=1)
    statistics |= {
        "iewpf_alpha": float(alpha.mean()),
        "innovation_chi2": float(np.mean(problem.innovation**2 / variance)),
    }
    return Update(proposal.shifted(white, np.sqrt(alpha) * noise + second), statistics)
