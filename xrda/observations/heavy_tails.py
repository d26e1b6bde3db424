"""Observation errors with heavy tails, learned from what the other observations predict.

The errors are taken as Student's t, a mixture of normals whose variance is scaled. Each observation
then counts with the variance that its own left-out residual makes likely.
"""

import numpy as np
from scipy import special

from xrda.arrays import FloatArray

_FREEDOMS = (2.0, 3.0, 5.0, 10.0)
_SCALES = np.exp(np.linspace(np.log(0.05), np.log(2000.0), 40))  # on an error's variance
_SIZES = 2.0 ** np.arange(-2, 3.1, 0.5)  # on all variances, so that a poor spread is no heavy tail
_EVIDENCE = 5.0  # in log-likelihood, over normal errors; chance gives it once in a thousand
_FEWEST, _MOST = 30, 1000  # observations


def _log_normal(residual: FloatArray, variance: FloatArray) -> FloatArray:
    return -(residual**2 / variance + np.log(variance)) / 2


def _log_mixture(freedom: float) -> FloatArray:
    """The weight of each of the scales, which are evenly spaced in their logarithm."""
    logs = -freedom / 2 * (np.log(_SCALES) + 1 / _SCALES)
    return logs - special.logsumexp(logs)


def error_factors(residual: FloatArray, variance: FloatArray, error: FloatArray) -> FloatArray:
    """The factor on each ``error``, from left-out residuals and their ``variance``.

    All are one unless the residuals show tails that no normal errors of any size explain.
    """
    ones = np.ones(len(residual))
    squares = residual**2 / (variance + error**2)
    if len(residual) < _FEWEST or not squares.any():
        return ones
    if np.mean(squares**2) / np.mean(squares) ** 2 < 3 + 3 * np.sqrt(24 / len(squares)):
        return ones  # the kurtosis is that of normal errors
    some = slice(None, None, len(residual) // _MOST + 1)

    def by_scale(rows: slice, size: float) -> FloatArray:
        total = size * variance[rows, None] + _SCALES * error[rows, None] ** 2
        return _log_normal(residual[rows, None], total)

    # The rival with heavy tails in the prior's error, not the observations', must lose too.
    rivals = []
    students = {}
    for size in _SIZES:
        totals = size * variance[some, None] + _SIZES * error[some, None] ** 2
        rivals.append(_log_normal(residual[some, None], totals).sum(axis=0).max() + _EVIDENCE)
        of_errors = by_scale(some, size)
        of_prior = _log_normal(
            residual[some, None], size * _SCALES * variance[some, None] + error[some, None] ** 2
        )
        for freedom in _FREEDOMS:
            weights = _log_mixture(freedom)
            students[freedom, size] = special.logsumexp(of_errors + weights, axis=1).sum()
            rivals.append(special.logsumexp(of_prior + weights, axis=1).sum() - _EVIDENCE / 2)
    freedom, size = max(students, key=students.__getitem__)
    if students[freedom, size] < max(rivals):
        return ones
    posterior = special.softmax(by_scale(slice(None), size) + _log_mixture(freedom), axis=1)
    # The variance that gives the mixture's mean gain.
    prior = np.maximum(size * variance, 1e-12 * error**2)
    gain = np.sum(posterior / (prior[:, None] + _SCALES * error[:, None] ** 2), axis=1)
    return np.sqrt(np.maximum(1 / gain - prior, error**2)) / error
