"""The parametric model that the information filter shrinks the members' covariance towards."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from xrda.arrays import FloatArray, groups
from xrda.covariance.correlation_models import CovarianceModel, Matern
from xrda.covariance.coupling import in_layers, pooled_correlation
from xrda.covariance.metric import stretch_of
from xrda.covariance.shrinkage import Shrunk, Target
from xrda.geometry.graph import Graph
from xrda.geometry.sites import Sites
from xrda.kalman.problem import Models
from xrda.learning.estimator import Tuning
from xrda.learning.fitting import fit_matern
from xrda.linalg.rows import Matrix, Rows, unit

TARGET_SUFFICES = 0.9  # the shrinkage from which more factors and trials gain nothing


class Targeted(NamedTuple):
    shrunk: Shrunk  # its shrinkage is still NaN
    stretch: FloatArray
    tuning: Tuning
    retune: bool  # whether the choices that rest on the target must be made again


def with_target(
    anomalies: Matrix,
    sites: Sites,
    attached: Models | None,
    tuning: Tuning,
    retune: bool,
    graph: Callable[[Rows], Graph] | None = None,
) -> Targeted:
    """Set up the parametric target.

    With no models ``attached``, a Matern model is fitted to each variable.

    ``graph`` gives one that is needed anyway, on which a lone field without levels is fitted.
    """
    vectors, scale = unit(anomalies)
    variables = groups(sites.variable)
    whole = dict.fromkeys(variables, slice(None)) if len(variables) == 1 else variables
    retune = retune or list(tuning.variables or ()) != list(variables)
    tuning = replace(tuning, variables=list(variables))
    models = {
        k: model for k, model in (attached or {}).items() if isinstance(model, CovarianceModel)
    }
    if attached is None:
        fitted = dict(tuning.targets or {})
        lone = not (sites.axes.shape[1] or np.ptp(sites.component))
        for key, cells in whole.items() if retune else ():
            known = graph(vectors) if graph and lone else None
            model = fit_matern(vectors.among(cells), sites[cells], fitted.get(str(key)), known)
            fitted[str(key)] = asdict(model)
        tuning = replace(tuning, targets=fitted)
        models = {key: Matern(**fitted[str(key)]) for key in variables}
        sites = in_layers(sites)
    stretch = stretch_of(models.values(), sites.axes.shape[1])
    cross = pooled_correlation(vectors, sites.points(stretch), sites.component)
    for key, cells in whole.items():
        if variance := models[key].variance:
            factors = np.ones(len(scale))
            factors[cells] = scale[cells] / np.sqrt(variance)
            scale[cells] = np.sqrt(variance)
            vectors = vectors.times(factors)
    shrinkage = np.full(max(variables) + 1, np.nan)
    shrunk = Shrunk(
        vectors=vectors, scale=scale, target=Target.of(sites, models, cross), shrinkage=shrinkage
    )
    return Targeted(shrunk=shrunk, stretch=stretch, tuning=tuning, retune=retune)
