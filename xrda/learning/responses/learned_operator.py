"""A sparse linear operator learned from predicted observations, and what it leaves unexplained."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.covariance.metric import even_stretch
from xrda.covariance.operators import Covariance, Diagonal, LowRank, Sum
from xrda.covariance.shrinkage import FEWEST_TO_VALIDATE, FOLDS, unit_rows
from xrda.errors import InputError
from xrda.geometry.sites import Sites
from xrda.kalman.problem import Problem
from xrda.learning.responses.boosting import SMALLEST_STEP, boosted_rows, standardised

Fits = list[sparse.csr_array]  # an operator learned without each fold of the members

OPERATOR_STATISTICS = {
    "operator_entries": "entries of the learned observation operator that are not zero",
    "operator_unexplained": "mean share of a response's variance that this operator misses",
}
_FORESEEN = 0.03  # of the variance of a response's change; a fit that misses less still holds
_LOST = 0.5  # of a response's variance; a fit that misses more has not found what it reads


def _nearness(sites: Sites, places: Sites, part: slice) -> FloatArray:
    """The penalty of a prior under which the k-th nearest cell matters with odds 1 / k."""
    stretch = even_stretch(sites[sites.located])
    points = sites.points(stretch)
    flat = 1 if sites.horizontal.shape[1] == 1 else 2
    spacing = (sites[sites.located].extent or 1.0) / (2 * len(sites)) ** (1 / flat)
    distance = np.nan_to_num(cdist(places[part].points(stretch), points)) / spacing
    return (2 * np.log1p(distance**flat)).astype(np.float32)


def with_operator(
    problem: Problem,
    operator: sparse.csr_array,
    responses: FloatArray,
    missed: FloatArray | None = None,
) -> Problem:
    """The problem in which ``operator`` approximates the anomalies ``responses``.

    Its error has the covariance of ``missed``, by default its own residuals.
    """
    residual = responses - operator @ problem.anomalies
    approximate = replace(problem, operator=operator, places=None)  # it changes with the members
    unexplained = covariance_of(residual if missed is None else missed)
    return replace(approximate, residual=residual, unexplained=unexplained)


def covariance_of(missed: FloatArray, most_shared: float = 0.95) -> Covariance:
    """The covariance of what an operator misses, with the correlations shrunk by the share of them
    that sampling noise would explain.
    """
    missed = missed - missed.mean(axis=1, keepdims=True)
    (vectors, spread) = unit_rows(missed)
    freedom = missed.shape[1] - 1
    count = np.count_nonzero(spread)
    narrow = min(vectors, vectors.T, key=len)
    squares = np.sum((narrow @ narrow.T) ** 2) - count
    share = float(np.clip(1 - count * (count - 1) / freedom / max(squares, 1e-9), 0.0, most_shared))
    return Sum([Diagonal((1 - share) * spread**2), LowRank(missed * np.sqrt(share / freedom))])


def _held_out(size: int) -> list[BoolArray]:
    return [np.arange(size) % FOLDS == fold for fold in range(FOLDS)]


def _is_exact(missed: FloatArray, responses: FloatArray) -> BoolArray:
    return missed.std(axis=1) <= 1e-4 * responses.std(axis=1)


def _mean(fits: Fits) -> sparse.csr_array:
    return sum(fits[1:], fits[0]) / len(fits)


def _missed(fits: Fits, anomalies: FloatArray, responses: FloatArray) -> FloatArray:
    """What each member's responses have beyond the fit that did not see it."""
    missed = np.empty_like(responses)
    for weights, held in zip(fits, _held_out(responses.shape[1]), strict=True):
        residual = responses - weights @ anomalies
        missed[:, held] = residual[:, held] - residual[:, ~held].mean(axis=1, keepdims=True)
    return missed


def _boosted(problem: Problem, responses: FloatArray, places: Sites | None, rows: IntArray) -> Fits:
    """Fit the responses in ``rows`` by boosting."""
    anomalies = problem.anomalies
    (count, size) = responses.shape
    fits = []
    settled = sparse.csr_array((count, len(anomalies)))
    for held in _held_out(size):
        fits.append(settled)
        if not len(rows):
            continue
        near = partial(_nearness, problem.sites, places[rows]) if places else None
        weights = boosted_rows(
            anomalies.compress(~held, axis=1), responses[np.ix_(rows, ~held)], near
        )
        into_rows = sparse.eye_array(count, format="csr")[:, rows]
        fits[-1] = settled + into_rows @ weights
        if len(fits) == 1:  # a response that this predicts to rounding needs no other fit
            exact = _is_exact(responses[rows] - weights @ anomalies, responses[rows])
            settled = into_rows[:, exact] @ weights[np.flatnonzero(exact)]
            rows = rows[~exact]
    return fits


def _least_squares(anomalies: FloatArray, responses: FloatArray) -> Fits:
    """Regress on all entries at once, as boosting is slow where a response reads most of them."""
    fits = []
    for held in _held_out(responses.shape[1]):
        vectors, scale = standardised(anomalies[:, ~held])
        targets, size = standardised(responses[:, ~held])
        weights = np.linalg.lstsq(vectors.T, targets.T, 1e-8)[0].T
        weights[np.abs(weights) <= SMALLEST_STEP] = 0.0
        fits.append(sparse.csr_array(weights * size[:, None] / np.where(scale > 0, scale, 1.0)))
    return fits


@dataclass(frozen=True)
class LearnedOperator:
    fits: Fits
    key: object  # names the rows and the cells
    responses: FloatArray
    residual: FloatArray
    statistics: dict[str, float]


def learn_operator(
    problem: Problem,
    responses: FloatArray,
    places: Sites | None,
    key: object,
    before: LearnedOperator | None,
) -> tuple[Problem, LearnedOperator]:
    """Learn a sparse operator from the members' responses.

    ``responses`` are anomalies, and ``places`` guide the search.

    The operator is the mean of those learned without each fold of the members. The folds left out
    show how much it misses, which residuals in the sample would understate.

    Each response takes the candidate that best predicts held-out members. But once an update has
    pinned a response down, the members show little of what it reads. It then keeps the fit from
    ``before``, if that foresaw what the update did to it.
    """
    anomalies = problem.anomalies
    (count, size) = responses.shape
    if size < FEWEST_TO_VALIDATE:
        raise InputError(
            f"An operator cannot be learned from {size} members. Give it as a sparse matrix, "
            f"use method='etkf' or 'letkf', or take at least {FEWEST_TO_VALIDATE} members."
        )
    before = before if before and before.key == key else None
    candidates = [before.fits] if before else []
    if len(anomalies) < size - -(-size // FOLDS):
        candidates.append(_least_squares(anomalies, responses))
    misses = [_missed(fits, anomalies, responses) for fits in candidates]
    exact = np.any([np.zeros(count), *(_is_exact(miss, responses) for miss in misses)], axis=0)
    candidates.append(_boosted(problem, responses, places, np.flatnonzero(~exact)))
    misses.append(_missed(candidates[-1], anomalies, responses))

    variance = np.maximum(responses.var(axis=1), 1e-300)
    shares = np.array([miss.var(axis=1) for miss in misses]) / variance
    best = shares.argmin(axis=0)
    if before and before.responses.shape == responses.shape:
        change = responses - before.responses
        surprise = responses - _mean(before.fits) @ anomalies - before.residual
        foreseen = surprise.var(axis=1) < _FORESEEN * change.var(axis=1)
        best[foreseen & (shares.min(axis=0) > _LOST)] = 0
    missed = np.array(misses)[best, np.arange(count)]
    rows = best * count + np.arange(count)
    fits = [sparse.vstack(fold, "csr")[rows] for fold in zip(*candidates, strict=True)]
    operator = _mean(fits)
    statistics = {
        "operator_entries": operator.nnz,
        "operator_unexplained": float(np.mean(missed.var(axis=1) / variance)),
    }
    learned = LearnedOperator(
        fits=fits,
        key=key,
        responses=responses,
        residual=responses - operator @ anomalies,
        statistics=statistics,
    )
    return with_operator(problem, operator, responses, missed), learned
