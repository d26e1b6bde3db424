"""The members' own covariance, tapered or not, or the one that an attached fit describes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from xrda.arrays import groups
from xrda.covariance.correlation_models import CovarianceModel
from xrda.covariance.operators import Covariance, LowRank
from xrda.covariance.parametric import parametric
from xrda.covariance.spde import Spde, spde_precision
from xrda.covariance.taper import Tapered, in_radii
from xrda.geometry.sites import Sites
from xrda.kalman.problem import Models, Problem
from xrda.learning.estimator import Fields, Fitted, Tuning
from xrda.linalg.rows import cells_read


@dataclass(frozen=True)
class SampleEstimator:
    """The taper reaches zero at these distances. None is no taper."""

    horizontal: float | None = None
    vertical: float | None = None
    taper: str = "gaspari-cohn"
    statistics: Mapping[str, str] = field(default_factory=dict)

    @property
    def radii(self) -> tuple[float, float]:
        return self.horizontal or np.inf, self.vertical or np.inf

    def covariance(self, problem: Problem) -> Covariance:
        tapered = partial(Tapered, is_wendland=self.taper == "wendland")
        if min(self.radii) == np.inf:
            return LowRank(problem.anomalies / np.sqrt(problem.anomalies.shape[1] - 1))
        if not self.horizontal and _all_have_levels(problem.sites):
            # Curves of parameters along the vertical are tapered along it like everything else.
            sites = replace(problem.sites, horizontal=np.zeros((len(problem.sites), 1)))
            return tapered(problem.anomalies, in_radii(sites, *self.radii))
        fields = Fields.of(problem)
        sites = in_radii(fields.sites, *self.radii)
        return fields.completed(tapered(fields.anomalies, sites) if len(sites) else None)

    def fit(self, problem: Problem, tuning: Tuning) -> tuple[Fitted, Tuning]:
        return Fitted(self.covariance(problem)), tuning


@dataclass(frozen=True)
class ParametricEstimator:
    """The problem's ``models``, which are all of them SPDEs or none."""

    statistics: Mapping[str, str] = field(default_factory=dict)

    def fit(self, problem: Problem, tuning: Tuning) -> tuple[Fitted, Tuning]:
        fields = Fields.of(problem)
        covariance: Covariance | None = None
        attached = (problem.models or {}).items()
        if len(fields.sites) and (spdes := spdes_among(problem.models)):
            covariance = spde_precision(fields.anomalies, fields.sites, spdes).covariance()
        elif len(fields.sites):
            models = {key: model for key, model in attached if isinstance(model, CovarianceModel)}
            observed = len(cells_read(problem.operator))
            covariance = parametric(fields.anomalies, fields.sites, models, observed)
        return Fitted(fields.completed(covariance)), tuning


def spdes_among(models: Models | None) -> dict[int, Spde]:
    return {key: model for key, model in (models or {}).items() if isinstance(model, Spde)}


def _all_have_levels(sites: Sites) -> bool:
    """Whether there are global parameters, and each of them varies along the vertical."""
    curves = sites[~sites.located]
    parts = groups(curves.variable).values()
    return bool(parts) and all(np.ptp(curves.axes[cells, 0]) > 0 for cells in parts)
