"""Exact answers for small Gaussian problems, to judge the filters by."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from xrda import InputError


class KalmanStep(NamedTuple):
    """The analysis at one time, and the log-likelihood of that time's observations."""

    mean: np.ndarray
    covariance: np.ndarray
    log_likelihood: float


def _matrix(value: ArrayLike, shape: tuple[int, int], name: str) -> np.ndarray:
    matrix = np.asarray(value, dtype=float)
    matrix = matrix * np.eye(*shape) if matrix.ndim == 0 else matrix
    if matrix.shape != shape:
        raise InputError(f"{name} has shape {matrix.shape}, and must be {shape} or a number.")
    return matrix


def kalman_filter(
    mean: ArrayLike,
    covariance: ArrayLike,
    observations: Iterable[ArrayLike],
    *,
    operator: ArrayLike = 1.0,
    obs_covariance: ArrayLike,
    transition: ArrayLike = 1.0,
    model_covariance: ArrayLike = 0.0,
) -> list[KalmanStep]:
    """The exact filter: for each vector of ``observations``, one forecast and one update.

    A number stands for that multiple of the identity, and NaN for a missing observation. With the
    default model nothing changes between updates, so one vector gives the static posterior.

    Parameters
    ----------
    mean, covariance
        The prior.
    observations
        A vector for each time.
    operator, obs_covariance
        H and R.
    transition, model_covariance
        The model's matrix, and Q.

    Returns
    -------
    list
        For each time, the ``mean``, the ``covariance`` and the ``log_likelihood``.

    Examples
    --------
    >>> (step,) = kalman_filter([0.0], 1.0, [[2.0]], obs_covariance=1.0)
    >>> step.mean, step.covariance
    (array([1.]), array([[0.5]]))
    """
    mean = np.array(mean, dtype=float, ndmin=1)
    square = len(mean), len(mean)
    spread = _matrix(covariance, square, "covariance")
    forward = _matrix(transition, square, "transition")
    noise = _matrix(model_covariance, square, "model_covariance")
    steps = []
    for vector in observations:
        values = np.array(vector, dtype=float, ndmin=1)
        known = np.isfinite(values)
        reads = _matrix(operator, (len(values), len(mean)), "operator")[known]
        error = _matrix(obs_covariance, (len(values),) * 2, "obs_covariance")[np.ix_(known, known)]
        mean = forward @ mean
        spread = forward @ spread @ forward.T + noise
        cross = reads @ spread
        innovation = values[known] - reads @ mean
        total = cross @ reads.T + error
        solved = np.linalg.solve(total, np.column_stack([innovation, cross]))
        misfit = innovation @ solved[:, 0] + np.linalg.slogdet(2 * np.pi * total)[1]
        mean = mean + cross.T @ solved[:, 0]
        spread = spread - cross.T @ solved[:, 1:]
        spread = (spread + spread.T) / 2
        steps.append(KalmanStep(mean, spread, -float(misfit) / 2))
    return steps


def _pair(estimate: ArrayLike, truth: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    square = (len(np.atleast_2d(truth)),) * 2
    return _matrix(estimate, square, "estimate"), _matrix(truth, square, "truth")


def _ratios(estimate: ArrayLike, truth: ArrayLike) -> np.ndarray | None:
    """The eigenvalues of ``truth^-1 estimate``; None if the estimate is singular."""
    try:
        ratios = scipy.linalg.eigh(*_pair(estimate, truth), eigvals_only=True)
    except np.linalg.LinAlgError:
        raise InputError("truth must be a positive definite covariance matrix.") from None
    return ratios if ratios[0] > 1e-12 * ratios[-1] else None


def kullback_leibler(estimate: ArrayLike, truth: ArrayLike) -> float:
    """``(trace(E^-1 T) - n + log|E| - log|T|) / 2``; infinite if the estimate is singular.

    Parameters
    ----------
    estimate, truth
        Two covariance matrices.

    Returns
    -------
    float
        Zero if they are equal.

    Examples
    --------
    >>> import xrda
    >>> round(xrda.models.kullback_leibler([[2.0]], [[1.0]]), 3)
    0.097
    """
    ratios = _ratios(estimate, truth)
    return np.inf if ratios is None else float(np.sum(1 / ratios - 1 + np.log(ratios)) / 2)


def bhattacharyya(estimate: ArrayLike, truth: ArrayLike) -> float:
    """``log|(E + T) / 2| / 2 - log|E| / 4 - log|T| / 4``; infinite if the estimate is singular.

    Parameters
    ----------
    estimate, truth
        Two covariance matrices.

    Returns
    -------
    float
        Zero if they are equal.

    Examples
    --------
    >>> import xrda
    >>> round(xrda.models.bhattacharyya([[2.0]], [[1.0]]), 3)
    0.029
    """
    ratios = _ratios(estimate, truth)
    return (
        np.inf if ratios is None else float(np.log((1 + ratios) / (2 * np.sqrt(ratios))).sum() / 2)
    )


def frobenius(estimate: ArrayLike, truth: ArrayLike) -> float:
    """The root of the summed squared differences of all entries.

    Parameters
    ----------
    estimate, truth
        Two covariance matrices.

    Returns
    -------
    float
        Zero if they are equal.

    Examples
    --------
    >>> import xrda
    >>> round(xrda.models.frobenius([[2.0]], [[1.0]]), 3)
    1.0
    """
    return float(np.linalg.norm(np.subtract(*_pair(estimate, truth))))
