"""A method's own Q, R and H, from the forms that users give them in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.correlation_models import CovarianceModel, require_distance
from xrda.covariance.operators import Covariance
from xrda.covariance.stationary import at_observations
from xrda.errors import InputError, require_positive
from xrda.geometry.sites import Sites
from xrda.linalg.rows import as_dense
from xrda.observations.observation_operators import in_state_order
from xrda.observations.table import Table
from xrda.state.ensemble import Ensemble
from xrda.state.random_fields import covariance_root, state_covariance


@dataclass(frozen=True)
class Inputs:
    """A user's matrix has a row for each ``offered`` entry, of which ``rows`` are used."""

    ensemble: Ensemble
    table: Table
    offered: IntArray
    rows: IntArray

    @property
    def _at(self) -> IntArray:
        return np.searchsorted(self.offered, self.rows)

    @property
    def key(self) -> object:
        return self._at.tobytes(), len(self.offered), self.table.scale[self.rows].tobytes()

    def model_error(self, supplied: object, observed: int | None = None) -> Covariance:
        return state_covariance(supplied, self.ensemble.layout, self.ensemble.active, observed)

    def model_error_root(self, supplied: object) -> FloatArray | sparse.csr_array:
        return covariance_root(supplied, self.ensemble.layout, self.ensemble.active)

    def noise(self, supplied: Any, sites: Sites) -> FloatArray:
        count = len(self.offered)
        scale = self.table.scale[self.rows]
        require_distance(supplied)
        if isinstance(supplied, CovarianceModel):
            matrix = at_observations(
                supplied, sites, np.full(len(scale), supplied.variance or 1.0)
            ).dense()
        elif sparse.issparse(supplied) or np.ndim(supplied) == 2:
            if (matrix := as_dense(supplied)).shape != (count, count):
                raise InputError(
                    f"obs_error gave shape {matrix.shape}, but the analysis has {count} rows."
                )
            matrix = matrix[np.ix_(self._at, self._at)]
        else:
            require_positive("What obs_error gives", supplied)
            matrix = np.square(as_dense(supplied)) * np.eye(len(scale))
        return matrix * scale * scale[:, None]

    def weights(self, supplied: object) -> tuple[sparse.csr_array, sparse.csr_array]:
        weights = in_state_order(supplied, self.ensemble.layout, len(self.offered))[self._at]
        return weights, weights[:, np.flatnonzero(self.ensemble.active)]

    def innovation(self, weights: sparse.csr_array) -> FloatArray:
        return self.table.values[self.rows] - weights @ self.ensemble.mean
