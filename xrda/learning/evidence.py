"""The likelihood of one variable's innovations under inflation, model error and observation error.

Their covariance is ``inflation H C H' + model_error^2 exp(-3 d) + model_bias^2 + obs_scale^2 R``,
where ``d`` is the distance in ranges, in which the height of the ground may count too. Their mean
is a slope times a ``drift``, and each observation's own slope may scatter about that one. Each
source may have its own ``obs_scale``, and a bias that adds to the mean.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from xrda.arrays import FloatArray, IntArray
from xrda.cache import Cache
from xrda.covariance.operators import Covariance, Mapped
from xrda.covariance.stationary import blurred
from xrda.geometry.graph import spanning
from xrda.kalman.gain import observation_graph
from xrda.kalman.problem import Problem
from xrda.linalg.regression import pairs, regress
from xrda.linalg.rows import cells_read

_EXACT_UP_TO = 250  # observations
_PARENTS = 15
FAMILIES = 3000


class Evidence:
    """Exact for few observations; for many, a product of conditionals of every scale.

    ``covariance`` is None if the members have no spread. ``ground`` is at the problem's cells, and
    ``drift`` and ``source`` at its observations. The sources are numbered from zero, the anchor, to
    one less than ``sources``.
    """

    def __init__(
        self,
        problem: Problem,
        covariance: Covariance | None,
        rows: IntArray,
        stretch: FloatArray,
        ground: FloatArray,
        drift: FloatArray,
        source: IntArray,
        sources: int,
        families: int = FAMILIES,
    ) -> None:
        operator = problem.operator[rows]
        sites = problem.obs_sites[rows]
        source = source[rows]
        of_source = source[:, None] == np.arange(1, sources)
        self.known = np.column_stack([problem.innovation[rows], drift[rows], of_source])
        noise = problem.noise.restrict(rows)
        reach = operator.sum(axis=1)
        unexplained = problem.unexplained and problem.unexplained.restrict(rows)
        self._families: IntArray | None = None
        self._spread: FloatArray | float = 0.0
        first: IntArray
        second: IntArray
        if len(rows) <= _EXACT_UP_TO:
            first, second = np.ix_(*[np.arange(len(rows))] * 2)
            self._spread = Mapped(operator, covariance).dense() if covariance else 0.0
            self._noise = noise.dense()
            missed = unexplained.dense() if unexplained else 0.0
            present = sites.component[first] == sites.component[second]
        else:
            graph = observation_graph(sites, stretch, _PARENTS)
            self._families = chosen = graph.families(spanning(len(rows), families))
            self._spread = covariance.local_entries(operator)(chosen) if covariance else 0.0
            identity = sparse.eye_array(len(rows), format="csr")
            self._noise = noise.local_entries(identity)(chosen)
            missed = unexplained.local_entries(identity)(chosen) if unexplained else 0.0
            first, second = (chosen.T[side] for side in pairs(chosen.shape[1]))
            present = (first >= 0) & (second >= 0)
        self._spread = self._spread + missed
        self._pair = source[first] * sources + source[second] if sources > 1 else None
        self._shared = reach[first] * reach[second] * present
        read = cells_read(operator)

        def squares(points: FloatArray) -> FloatArray:
            centres, blur = blurred(np.nan_to_num(points), operator[:, read])
            apart = sum((axis[first] - axis[second]) ** 2 for axis in centres.T)
            return np.ascontiguousarray(apart + blur[first] + blur[second])

        self._squares = squares(problem.sites[read].points(stretch)), squares(ground[read, None])
        self._correlations = Cache[FloatArray]()

    def _correlation(self, length: float, depth: float) -> FloatArray:
        correlation = self._squares[0] * (3 / length) ** 2
        if depth < np.inf:
            correlation += self._squares[1] * (3 / depth) ** 2
        np.exp(np.negative(np.sqrt(correlation, out=correlation), out=correlation), out=correlation)
        correlation *= self._shared
        return correlation

    def _covariance(self, values: Mapping[str, float], obs_scales: FloatArray) -> FloatArray:
        ranges = values["model_error_range"], values.get("model_error_vertical_range", np.inf)
        correlation = self._correlations.get(ranges, lambda: self._correlation(*ranges))
        total = np.multiply(correlation, values["model_error"] ** 2, order="C")
        noise = self._noise
        noise_weight = obs_scales[0] ** 2
        if self._pair is not None:
            noise = noise * np.outer(obs_scales, obs_scales).ravel()[self._pair]
            noise_weight = 1.0
        parts = self._shared, self._spread, noise
        weights = values["model_bias"] ** 2, values["inflation"], noise_weight
        for part, weight in zip(parts, weights, strict=True):
            if np.ndim(part):
                scipy.linalg.blas.daxpy(np.ravel(part), total.ravel(), a=weight)
        if scatter := values.get("lapse_rate_scatter"):
            if self._families is None:
                total.flat[:: len(total) + 1] += (scatter * self.known[:, 1]) ** 2
            else:
                scattered = (scatter * self._gathered[1]) ** 2 * (self._families.T >= 0)
                total[np.equal(*pairs(len(scattered)))] += scattered
        return total

    @cached_property
    def _gathered(self) -> FloatArray:
        assert self._families is not None
        return np.ascontiguousarray(self.known.T[:, self._families.T])

    def whitened(
        self, values: Mapping[str, float], obs_scales: FloatArray
    ) -> tuple[float, FloatArray]:
        """The log-determinant, and the columns of ``known`` made independent, as rows."""
        total = self._covariance(values, obs_scales)
        if self._families is None:
            root, failed = scipy.linalg.lapack.dpotrf(total.T, lower=True, overwrite_a=True)
            if failed:
                return np.inf, 0 * self.known.T
            white = scipy.linalg.solve_triangular(root, self.known, lower=True, check_finite=False)
            return 2 * float(np.log(np.diag(root)).sum()), white.T
        weights, variance = regress(total, self._families.shape[1])
        residual = self._gathered[:, -1] - np.einsum("pf,kpf->kf", weights, self._gathered[:, :-1])
        return float(np.log(variance).sum()), residual / np.sqrt(variance)

    def surprises(
        self, values: Mapping[str, float], obs_scales: FloatArray, slopes: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """What the others leave unexplained of each innovation, and the size expected of that."""
        departure = self.known @ np.append(1.0, -slopes)
        total = self._covariance(values, obs_scales)
        if self._families is None:
            precision = np.linalg.pinv(total, hermitian=True)
            solved = precision @ departure
            diagonal = np.diag(precision)
        else:
            weights, variance = regress(total, self._families.shape[1])
            rows: Any = np.vstack([-weights, np.ones(len(variance))]) / np.sqrt(variance)
            cells = np.maximum(self._families.T, 0)
            white = np.sum(rows * departure[cells], axis=0)
            solved, diagonal = (
                np.bincount(cells.ravel(), (rows * factor).ravel(), len(departure)).astype(float)
                for factor in (white, rows)
            )
            diagonal[np.setdiff1d(np.arange(len(departure)), cells[-1])] = 0.0
        diagonal = np.where(diagonal > 0, diagonal, np.nan)
        return solved / diagonal, diagonal**-0.5
