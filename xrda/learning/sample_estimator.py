"""The stochastic ensemble Kalman filter: sample, tapered, parametric or SPDE covariance."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray, groups
from xrda.covariance.operators import Covariance, Diagonal, LowRank
from xrda.covariance.parametric import parametric
from xrda.covariance.spde import Spde, spde_precision
from xrda.covariance.taper import Tapered, in_radii
from xrda.geometry.sites import Sites
from xrda.kalman.ensemble_space import EnsembleSpace
from xrda.kalman.gain import gain_update, with_parameters
from xrda.kalman.problem import Problem, Update, innovation_statistics
from xrda.linalg.cholesky import cholesky
from xrda.linalg.rows import cells_read
from xrda.methods.options import EnKF

_PROBES = 16


def prior_covariance(
    problem: Problem, options: EnKF, models: Mapping[int, Any] | None
) -> Covariance:
    """``models`` gives each variable a `CovarianceModel`, or each an `Spde`."""
    root = np.sqrt(problem.anomalies.shape[1] - 1)
    if not models and not tapers(options):
        return LowRank(problem.anomalies / root)

    if not (models or options.localization) and _all_have_levels(problem.sites):
        # Curves of parameters along the vertical are tapered along it like everything else.
        sites = replace(problem.sites, horizontal=np.zeros((len(problem.sites), 1)))
        radius = options.vertical_localization or np.inf
        return Tapered(problem.anomalies / root, in_radii(sites, np.inf, radius))

    def spatial(anomalies: FloatArray, sites: Sites, cells: IntArray | slice) -> Covariance:
        if not models:
            radii = options.localization or np.inf, options.vertical_localization or np.inf
            return Tapered(anomalies / root, in_radii(sites, *radii))
        if _by_precision(models):
            return spde_precision(anomalies, sites, models).covariance()
        return parametric(anomalies, sites, models, len(cells_read(problem.operator)))

    return with_parameters(problem, spatial)


def _all_have_levels(sites: Sites) -> bool:
    """Whether there are global parameters, and each of them varies along the vertical."""
    curves = sites[~sites.located]
    parts = groups(curves.variable).values()
    return bool(parts) and all(np.ptp(curves.axes[at, 0]) > 0 for at in parts)


def tapers(options: EnKF) -> bool:
    return min(options.localization or np.inf, options.vertical_localization or np.inf) < np.inf


def _by_precision(models: Mapping[int, Any]) -> bool:
    return any(isinstance(model, Spde) for model in models.values())


def enkf(
    problem: Problem, options: EnKF, models: Mapping[int, Any] | None, rng: np.random.Generator
) -> Update:
    departures = problem.departures(rng)
    if problem.model_error is None:
        if not models and not tapers(options):
            return EnsembleSpace(problem, options.tolerance).stochastic(departures)
        plain = problem.sites.located.all() and isinstance(problem.misfit, Diagonal)
        if models and _by_precision(models) and plain:
            return _precision_update(problem, models, departures)
    covariance = prior_covariance(problem, options, models)
    return gain_update(problem, covariance, departures, options.tolerance)


def _precision_update(
    problem: Problem, models: Mapping[int, Spde], departures: FloatArray
) -> Update:
    """Equation 8 of Skauvold and Eidsvik (2019)."""
    prior = spde_precision(problem.anomalies, problem.sites, models)
    operator, innovation, error = (
        problem.operator @ prior.onto_cells,
        problem.innovation,
        problem.error,
    )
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
    return Update(prior.onto_cells @ solved, statistics)
