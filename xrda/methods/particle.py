"""The bootstrap particle filter: importance weights, systematic resampling and jitter."""

import numpy as np
from scipy import special

from xrda.arrays import FloatArray, IntArray
from xrda.kalman.gain import Inverse
from xrda.kalman.problem import Problem, Update

_FEWEST_FOR_JITTER = 10.0  # effective particles behind the jitter's covariance


def systematic(weights: FloatArray, rng: np.random.Generator) -> IntArray:
    """Each slot's ancestor. A particle that survives keeps its own slot."""
    size = len(weights)
    edges = np.floor(size * np.cumsum(weights)[:-1] + rng.random())
    copies = np.diff(np.minimum(edges, size), prepend=0, append=size).astype(int)
    ancestors = np.arange(size)
    ancestors[copies == 0] = ancestors.repeat(np.maximum(copies - 1, 0))
    return ancestors


def _effective(weights: FloatArray) -> float:
    return float(1 / (weights @ weights))


def _jitter(
    anomalies: FloatArray, log_weights: FloatArray, count: int, rng: np.random.Generator
) -> FloatArray:
    """Draws with the weighted covariance; weights are tempered until enough particles count."""
    enough = min(_FEWEST_FOR_JITTER, len(log_weights) / 2)
    while _effective(weights := special.softmax(log_weights)) < enough:
        log_weights = log_weights / 2
    root = (anomalies - (anomalies @ weights)[:, None]) * np.sqrt(weights / (1 - weights @ weights))
    if len(root) < root.shape[1]:
        root = np.transpose(np.linalg.qr(root.T, "r"))
    return root @ rng.standard_normal((root.shape[1], count))


def particle(problem: Problem, jitter: float, dimension: int, rng: np.random.Generator) -> Update:
    """``jitter`` multiplies Scott's bandwidth for a state of this ``dimension``."""
    anomalies, (count, size) = problem.anomalies, problem.predicted.shape
    inverse = Inverse(problem.noise, lambda: problem.obs_sites)
    residuals = problem.innovation[:, None] - problem.predicted
    log_weights = -np.sum(residuals * inverse.solve(residuals, 1e-8)[0], axis=0) / 2
    weights = special.softmax(log_weights)
    ancestors = systematic(weights, rng)
    members = anomalies[:, ancestors]
    copies = np.flatnonzero(ancestors != np.arange(size))
    if jitter:
        bandwidth = jitter * size ** (-1 / (min(dimension, size) + 4))
        members[:, copies] += bandwidth * _jitter(anomalies, log_weights, len(copies), rng)
    evidence = special.logsumexp(log_weights) - np.log(size)
    evidence -= (inverse.log_determinant + count * np.log(2 * np.pi)) / 2
    variance = problem.predicted.var(axis=1, ddof=1) + problem.error**2
    statistics = {
        "effective_sample_size": _effective(weights),
        "innovation_chi2": float(np.mean(problem.innovation**2 / variance)),
        "innovation_log_likelihood": evidence,
    }
    return Update(members - anomalies, statistics)
