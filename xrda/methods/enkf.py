"""The stochastic ensemble Kalman filter: sample, tapered, parametric or SPDE covariance."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray
from xrda.covariance.operators import Diagonal
from xrda.covariance.spde import Spde, spde_precision
from xrda.kalman.problem import Problem, Solution, innovation_statistics
from xrda.learning.estimator import Tuning
from xrda.learning.sample_estimator import ParametricEstimator, SampleEstimator, spdes_among
from xrda.linalg.cholesky import cholesky
from xrda.methods.base import USUAL, Context, Feature, Need, Traits, taper_needs
from xrda.methods.gain_filter import GainFilter, sample_solution
from xrda.methods.options import EnKF

_PROBES = 16


class StochasticFilter(GainFilter[EnKF]):
    def __init__(self, options: EnKF, context: Context) -> None:
        super().__init__(options, context)
        radii = options.localization, options.vertical_localization
        self.tolerance = options.tolerance
        self._sample = SampleEstimator(*radii, taper=options.taper)
        accepts = USUAL | Feature.FIT | Feature.SPDE
        needs = taper_needs(*radii)
        if Feature.FIT in context.uses:
            self.estimator = ParametricEstimator()
            needs = needs | Need.MATRIX
        else:
            self.estimator = self._sample
            accepts = accepts | Feature.STREAMING
        self.traits = Traits(accepts, needs)

    def present(
        self, problem: Problem, state: Tuning, rng: np.random.Generator
    ) -> tuple[Solution, Tuning]:
        plain = problem.sites.located.all() and isinstance(problem.misfit, Diagonal)
        if plain and problem.model_error is None and (models := spdes_among(problem.models)):
            return _precision_update(problem, models, problem.departures(rng)), state
        return super().present(problem, state, rng)

    def solve(
        self, problem: Problem, state: Tuning, rng: np.random.Generator
    ) -> tuple[Solution, Tuning]:
        if problem.models or problem.model_error is not None:
            return super().solve(problem, state, rng)
        return sample_solution(problem.joint, self._sample, rng, self.tolerance), state


def _precision_update(
    problem: Problem, models: Mapping[int, Spde], departures: FloatArray
) -> Solution:
    """Equation 8 of Skauvold and Eidsvik (2019)."""
    prior = spde_precision(problem.anomalies, problem.sites, models)
    operator = problem.operator @ prior.onto_cells
    innovation = problem.innovation
    error = problem.error
    weighted = operator.T @ sparse.diags_array(error**-2.0)
    posterior = cholesky(prior.matrix + weighted @ operator)
    signs = error[:, None] * np.random.default_rng(0).choice([-1.0, 1.0], (len(error), _PROBES))
    right = np.column_stack([signs, innovation[:, None] + departures])
    probed, solved = np.split(posterior.solve(weighted @ right), [_PROBES], axis=1)
    misfit = (innovation / error**2) @ (innovation - operator @ solved.mean(axis=1))
    log_ratio = posterior.log_determinant - cholesky(prior.matrix).log_determinant
    log_determinant = log_ratio + 2 * np.log(error).sum()
    freedom = np.sum((weighted @ signs) * probed) / _PROBES
    statistics = innovation_statistics(len(error), misfit, log_determinant, freedom)
    return Solution.of(prior.onto_cells @ solved, statistics)
