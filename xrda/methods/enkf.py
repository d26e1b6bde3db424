"""The stochastic ensemble Kalman filter: sample, tapered, parametric or SPDE covariance."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray
from xrda.covariance.operators import Covariance, Diagonal, Mapped
from xrda.covariance.parametric import parametric
from xrda.covariance.spde import Spde, spde_precision
from xrda.covariance.taper import Tapered, in_radii
from xrda.geometry.sites import Sites
from xrda.linalg.cholesky import cholesky
from xrda.methods.ensemble_space import EnsembleSpace
from xrda.methods.gain import gain_update, with_parameters
from xrda.methods.options import EnKF
from xrda.methods.problem import Problem, Update


def enkf(
    problem: Problem, options: EnKF, models: Mapping[int, Any] | None, rng: np.random.Generator
) -> Update:
    """``models`` gives each variable a `CovarianceModel`, or each an `Spde`."""
    departures = problem.perturbations(rng) - problem.predicted
    radii = options.localization or np.inf, options.vertical_localization or np.inf
    if not models and min(radii) == np.inf:
        return EnsembleSpace(problem, options.tolerance).stochastic(departures)
    by_precision = any(isinstance(model, Spde) for model in (models or {}).values())
    if (
        models
        and by_precision
        and problem.sites.located.all()
        and isinstance(problem.noise, Diagonal)
    ):
        return _precision_update(problem, models, departures)

    def spatial(anomalies: FloatArray, sites: Sites, operator: sparse.csr_array) -> Covariance:
        if not models:
            return Tapered(anomalies / np.sqrt(anomalies.shape[1] - 1), in_radii(sites, *radii))
        if by_precision:
            return Mapped(*spde_precision(anomalies, sites, models))
        return parametric(anomalies, sites, models, len(np.unique(operator.indices)))

    return gain_update(problem, with_parameters(problem, spatial), departures, options.tolerance)


def _precision_update(
    problem: Problem, models: Mapping[int, Spde], departures: FloatArray
) -> Update:
    """Equation 8 of Skauvold and Eidsvik (2019)."""
    onto_cells, prior = spde_precision(problem.anomalies, problem.sites, models)
    operator = problem.operator @ onto_cells
    weighted = operator.T @ sparse.diags_array(problem.error**-2.0)
    right = weighted @ (problem.innovation[:, None] + departures)
    increments = onto_cells @ cholesky(prior.matrix + weighted @ operator).solve(right)
    update = Update(increments)
    return replace(update, statistics=problem.statistics_after(update))
