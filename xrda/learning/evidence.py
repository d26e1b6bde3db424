"""The likelihood of one variable's innovations under inflation, model error and observation error.

Their covariance is ``inflation H C H' + model_error^2 exp(-3 d / range) + model_bias^2 +
obs_scale^2 R``, with the model error taken at the observations' own places.
"""

from collections.abc import Mapping

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.spatial.distance import cdist

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.operators import Covariance, Mapped, pair_products
from xrda.geometry.graph import spanning
from xrda.kalman.gain import observation_graph
from xrda.kalman.problem import Problem
from xrda.linalg.regression import pairs, regress

_EXACT_UP_TO = 700  # observations
_FAMILIES = 3000


class Evidence:
    """Exact for few observations; for many, a product of conditionals of every scale."""

    def __init__(
        self, problem: Problem, covariance: Covariance, rows: IntArray, stretch: FloatArray
    ) -> None:
        operator, sites = problem.operator[rows], problem.obs_sites[rows]
        self._innovation = problem.innovation[rows]
        noise = problem.noise.restrict(rows)
        points = np.nan_to_num(sites.points(stretch))
        reach = operator.sum(axis=1)
        self._families: IntArray | None = None
        if len(rows) <= _EXACT_UP_TO:
            self._spread = Mapped(operator, covariance).dense()
            self._noise = noise.dense()
            self._shared = np.outer(reach, reach) * (sites.component == sites.component[:, None])
            self._distance = cdist(points, points)
            return
        self._families = observation_graph(sites, stretch).families(spanning(len(rows), _FAMILIES))
        self._spread = covariance.local_entries(operator)(self._families)
        self._noise = noise.local_entries(sparse.eye_array(len(rows), format="csr"))(self._families)
        self._shared = pair_products(reach, self._families)
        first, second = (self._families.T[side] for side in pairs(self._families.shape[1]))
        self._distance = np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in points.T))

    def cost(self, values: Mapping[str, float]) -> float:
        """The negative log-likelihood, less its constant."""
        total = np.exp(self._distance * (-3 / values["model_error_range"]))
        total *= values["model_error"] ** 2
        total += values["model_bias"] ** 2
        total *= self._shared
        total += values["inflation"] * self._spread
        total += values["obs_scale"] ** 2 * self._noise
        if self._families is None:
            root, failed = scipy.linalg.lapack.dpotrf(
                total.T, lower=True, clean=False, overwrite_a=True
            )
            if failed:
                return np.inf
            white = scipy.linalg.solve_triangular(
                root, self._innovation, lower=True, check_finite=False
            )
            return float(np.log(np.diag(root)).sum() + white @ white / 2)
        weights, variance = regress(np.ascontiguousarray(total), self._families.shape[1])
        known = self._innovation[self._families.T]
        residual = known[-1] - np.sum(weights * known[:-1], axis=0)
        return float(np.sum(np.log(variance) + residual**2 / variance) / 2)
