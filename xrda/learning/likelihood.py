"""The Gaussian likelihood of members under a model: exact, or by way of sparse parents.

Both take ``vectors`` whose inner products are the sample covariances, and speak of one member:
multiply by the degrees of freedom for the whole ensemble.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import scipy.linalg

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.correlation_models import CovarianceModel
from xrda.covariance.correlation_table import correlations, family_correlations, table_of
from xrda.covariance.metric import in_ranges, into_ranges
from xrda.geometry.graph import renumbered
from xrda.geometry.sites import Sites
from xrda.linalg.regression import gram, pairs, regress, residual_square
from xrda.linalg.rows import Matrix

STEP = 1e-5  # of the finite differences, in the fit's logarithmic parameters
_JITTER = 1e-9  # keeps very smooth models invertible

# The gradient and the Fisher information, given the model moved by STEP in each parameter.
Derivatives = Callable[[Sequence[CovarianceModel]], tuple[FloatArray, FloatArray]]


class Likelihood(Protocol):
    def __call__(self, model: CovarianceModel) -> tuple[float, Derivatives]:
        """The negative log-likelihood, less its constant, and a way to its derivatives."""


class ExactLikelihood:
    """Equation 12 of Skauvold and Eidsvik (2019)."""

    def __init__(self, vectors: FloatArray, sites: Sites) -> None:
        if vectors.shape[1] > len(vectors):
            vectors = np.linalg.qr(vectors.T)[1].T
        self._vectors = vectors
        self._sites = sites

    def _covariance(self, model: CovarianceModel) -> FloatArray:
        points = in_ranges(self._sites, into_ranges(model, self._sites))
        matrix = correlations(table_of(model), points, points)
        matrix.flat[:: len(matrix) + 1] += _JITTER
        return matrix * (model.variance or 1.0)

    def __call__(self, model: CovarianceModel) -> tuple[float, Derivatives]:
        covariance = self._covariance(model)
        root, failed = scipy.linalg.lapack.dpotrf(covariance, lower=True)

        def derivatives(moved: Sequence[CovarianceModel]) -> tuple[FloatArray, FloatArray]:
            precision = scipy.linalg.lapack.dpotri(root, lower=True)[0]
            precision += np.tril(precision, -1).T
            solved = precision @ self._vectors
            changes = [(self._covariance(other) - covariance) / STEP for other in moved]
            shares = [precision @ change for change in changes]
            fitted = [np.sum(solved * (change @ solved)) for change in changes]
            gradient = np.array([np.trace(share) for share in shares]) - fitted
            information = [[np.einsum("ij,ji->", a, b) for a in shares] for b in shares]
            return gradient / 2, np.array(information) / 2

        if failed:
            return np.inf, derivatives
        white = scipy.linalg.solve_triangular(root, self._vectors, lower=True, check_finite=False)
        return float(np.log(np.diag(root)).sum() + np.sum(white**2) / 2), derivatives


class SparseLikelihood:
    """The product, over some families, of each cell's density given its parents."""

    def __init__(self, vectors: Matrix, sites: Sites, families: IntArray) -> None:
        self._sample = gram(vectors, families)
        cells, self._families = renumbered(families)
        self._whole = sites
        self._sites = sites[cells]

        self._width = families.shape[1]

    def _covariances(self, model: CovarianceModel) -> FloatArray:
        points = in_ranges(self._sites, into_ranges(model, self._whole))
        packed = family_correlations(table_of(model), points, self._families)
        packed[np.equal(*pairs(self._width))] *= 1 + _JITTER
        return packed

    def _rows(self, model: CovarianceModel) -> tuple[FloatArray, FloatArray, float]:
        weights, variance = regress(self._covariances(model), self._width)
        variance *= model.variance or 1.0
        misfit = residual_square(self._sample, weights) / variance
        return weights, variance, float(np.sum(np.log(variance) + misfit) / 2)

    def __call__(self, model: CovarianceModel) -> tuple[float, Derivatives]:
        weights, variance, value = self._rows(model)

        def derivatives(moved: Sequence[CovarianceModel]) -> tuple[FloatArray, FloatArray]:
            others = [self._rows(other) for other in moved]
            gradient = np.array([other[2] - value for other in others]) / STEP
            spreads = np.array([np.log(other[1] / variance) for other in others]) / STEP
            shifts = [(other[0] - weights) / STEP for other in others]
            # With the cell's own row blanked, a residual is a quadratic form in the parents.
            parents = self._covariances(model) * ((model.variance or 1.0) / variance)
            parents[-self._width :] = 0.0
            forms = np.zeros((len(moved),) * 2)
            for a, b in zip(*pairs(len(moved)), strict=True):
                shift = shifts[a] if a == b else shifts[a] + shifts[b]
                forms[a, b] = forms[b, a] = residual_square(parents, shift).sum()
            diagonal = np.diag(forms).copy()
            forms = (forms - diagonal - diagonal[:, None]) / 2
            np.fill_diagonal(forms, diagonal)
            return gradient, forms + spreads @ spreads.T / 2

        return value, derivatives
