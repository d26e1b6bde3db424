"""The bootstrap particle filter: importance weights, systematic resampling and jitter."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from xrda.arrays import FloatArray, IntArray
from xrda.errors import InputError
from xrda.kalman.gain import Inverse
from xrda.kalman.problem import INNOVATION_STATISTICS, Problem, Solution
from xrda.methods.base import Context, Feature, Method, Supply, Traits
from xrda.methods.options import Particle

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


def _resampled(
    problem: Problem, jitter: float, dimension: int, rng: np.random.Generator
) -> Solution:
    """Weigh the members, and draw new ones from among them.

    ``jitter`` multiplies Scott's bandwidth for a state of this ``dimension``.
    """
    anomalies = problem.anomalies
    (count, size) = problem.predicted.shape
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
    return Solution.of(members - anomalies, statistics)


class BootstrapFilter(Method[Particle, None]):
    traits = Traits(
        supplies=Supply.LIKELIHOOD,
        statistics={
            "effective_sample_size": "effective number of particles before resampling",
            **{
                k: meaning
                for k, meaning in INNOVATION_STATISTICS.items()
                if k.startswith("innovation")
            },
        },
    )

    def __init__(self, options: Particle, context: Context) -> None:
        if Feature.TRANSFORM | Feature.CALIBRATION in context.uses:
            raise InputError(
                "A calibrated Particle takes no transform. Leave it out, or remove the "
                "calibration with ds.drop_vars('xrda_calibration')."
            )
        repeated = options.jitter is None and context.verb != "assimilate"
        super().__init__(Particle(jitter=1.0) if repeated else options, context)

    def solve(
        self, problem: Problem, state: None, rng: np.random.Generator
    ) -> tuple[Solution, None]:
        jitter = self.options.jitter or 0.0
        return _resampled(problem.joint, jitter, len(problem.sites), rng), state

    def alerts(
        self, statistics: Mapping[str, np.ndarray], state: None, members: int
    ) -> Iterator[str]:
        """A rare surprise in a long run is no collapse."""
        effective = statistics.get("effective_sample_size", np.array(np.nan))
        if np.mean(effective < max(members / 100, min(5.0, members / 4))) > 0.1:
            yield (
                f"The particle filter collapsed: as few as {np.nanmin(effective):.1f} of {members} "
                "particles carried the weight. Use more particles or fewer observations, or "
                "method='iewpf' or 'enif'."
            )
