"""The covariance of several fields, each with a parametric model."""

from collections.abc import Mapping

import numpy as np

from xrda.arrays import FloatArray, groups
from xrda.covariance.correlation_models import CovarianceModel
from xrda.covariance.coupling import pooled_correlation
from xrda.covariance.metric import stretch_of
from xrda.covariance.operators import Covariance, Sum, embedded
from xrda.covariance.stationary import stationary
from xrda.geometry.sites import Sites
from xrda.linalg.rows import unit


def parametric(
    anomalies: FloatArray, sites: Sites, models: Mapping[int, CovarianceModel], observed: int
) -> Covariance:
    """A linear model of coregionalisation: each field mixes its own process with the others'.

    The mixing is the symmetric root of the fields' pooled correlation. With one model for all,
    the result is exactly separable. A model without a variance takes the members' at each cell.
    """
    vectors, scale = unit(anomalies)
    for variable, cells in groups(sites.variable).items():
        if variance := models[variable].variance:
            scale[cells] = np.sqrt(variance)
    points = sites.points(stretch_of(models.values(), sites.axes.shape[1]))
    values, basis = np.linalg.eigh(pooled_correlation(vectors, points, sites.component))
    root = (basis * np.sqrt(values)) @ basis.T
    terms = []
    for component, of_component in groups(sites.component).items():
        loading = root[sites.component, component]
        cells = np.flatnonzero(np.abs(loading) > 1e-12)
        process = stationary(models[int(sites.variable[of_component[0]])], sites[cells], observed)
        terms.append(embedded(process, cells, len(sites), (scale * loading)[cells]))
    return Sum(terms)
