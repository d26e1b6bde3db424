"""A sparse linear operator learned from predicted observations (Lunde, appendix E).

Each response is regressed on the cells by boosting, which follows the monotone lasso's path.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.covariance.blend import FEWEST_TO_VALIDATE, FOLDS, unit_rows
from xrda.covariance.metric import even_stretch
from xrda.covariance.operators import Diagonal, LowRank, Sum
from xrda.errors import InputError
from xrda.geometry.sites import Sites
from xrda.linalg.parallel import kernel, over_slices
from xrda.methods.problem import Problem

_RATE = 0.5
_SMALLEST_STEP = 1e-6
_MOST_STEPS = 10_000
_MOST_CELLS = 200
_NULL_DRAWS = 5
_GATE = 0.75  # of what the best of all cells scores against pure noise; a new cell must beat that


@kernel
def _boost(
    vectors: FloatArray,
    chosen: IntArray,
    weights: FloatArray,
    residual: FloatArray,
    held: FloatArray,
    rival: float,
) -> bool:
    """Step along ``chosen`` cells while one of them beats the squared correlation ``rival``.

    Returns whether the stopping rule struck: the leave-one-out residuals ``held`` would grow.
    """
    size = len(residual)
    for step in range(_MOST_STEPS):
        best, slope, length = 0, 0.0, 0.0
        for at in range(len(chosen)):
            total = 0.0
            for member in range(size):
                total += vectors[chosen[at], member] * residual[member]
            if abs(total) > abs(slope):
                best, slope = at, total
        cell, growth = vectors[chosen[best]], 0.0
        for member in range(size):
            without = slope - cell[member] * (residual[member] - slope * cell[member])
            growth += (held[member] - _RATE * without * cell[member]) ** 2 - held[member] ** 2
            length += residual[member] ** 2
        if step and slope**2 < rival * length:
            return False
        if growth > 0 or _RATE * abs(slope) < _SMALLEST_STEP:
            return True
        for member in range(size):
            without = slope - cell[member] * (residual[member] - slope * cell[member])
            held[member] -= _RATE * without * cell[member]
            residual[member] -= _RATE * slope * cell[member]
        weights[best] += _RATE * slope
    return True


@kernel
def _best_two(
    correlations: FloatArray, penalty: FloatArray, chosen: IntArray
) -> tuple[int, float, float]:
    """The best cell not yet ``chosen``, its penalised squared correlation, and the next best's."""
    for cell in chosen:
        correlations[cell] = 0.0
    best, first, second = 0, -np.inf, -np.inf
    for cell in range(len(correlations)):
        score = correlations[cell] ** 2 - penalty[cell]
        if score > second:
            second = score
            if score > first:
                best, first, second = cell, score, first
    return best, first, second


class _Regressions:
    def __init__(self, vectors: FloatArray) -> None:
        self._vectors = vectors
        self._single = vectors.astype(np.float32)
        size = vectors.shape[1]
        # The draws are part of the rule, so they do not follow the user's seed.
        noise = np.random.default_rng(0).standard_normal((_NULL_DRAWS, size))
        nulls = unit_rows(noise - noise.mean(axis=1, keepdims=True))[0]
        self._null = (nulls.astype(np.float32) @ self._single.T) ** 2
        self._most = min(max(size // 2, 1), _MOST_CELLS)

    def _gate(self, penalty: FloatArray) -> float:
        return _GATE * float((self._null - penalty).max(axis=1).mean())

    def fit(
        self, responses: FloatArray, penalties: FloatArray | None
    ) -> list[tuple[IntArray, FloatArray]]:
        """For each unit response: cells, and their weights."""
        count = len(responses)
        if penalties is None:
            penalties = np.broadcast_to(
                np.zeros(len(self._vectors), np.float32), (count, len(self._vectors))
            )
            gates = [self._gate(penalties[0])] * count
        else:
            gates = [self._gate(penalty) for penalty in penalties]
        chosen = np.zeros((count, self._most), dtype=int)
        weights = np.zeros((count, self._most))
        residuals = responses.copy()
        held = responses.copy()
        used = np.zeros(count, dtype=int)
        settled: BoolArray = np.ones(count, dtype=bool)
        going = np.flatnonzero(responses.any(axis=1)).tolist()
        while going:
            scans = unit_rows(residuals[going])[0].astype(np.float32) @ self._single.T
            for row, scan in zip(going.copy(), scans, strict=True):
                cell, score, rival = _best_two(scan, penalties[row], chosen[row, : used[row]])
                if enters := score > gates[row] and used[row] < self._most:
                    chosen[row, used[row]], used[row] = cell, used[row] + 1
                elif settled[row]:
                    going.remove(row)
                    continue
                own = np.s_[row, : used[row]]
                rival = rival if enters and rival > gates[row] else 0.0
                settled[row] = _boost(
                    self._vectors, chosen[own], weights[own], residuals[row], held[row], rival
                )
                if settled[row] and (rival or residuals[row] @ residuals[row] < 1e-9):
                    going.remove(row)
        return [self._refit(chosen[at, : used[at]], responses[at]) for at in range(count)]

    def _refit(self, cells: IntArray, response: FloatArray) -> tuple[IntArray, FloatArray]:
        """Least squares on the chosen cells, which makes a linear response exact."""
        if not len(cells):
            return cells, np.empty(0)
        weights = np.linalg.lstsq(self._vectors[cells].T, response, 1e-8)[0]
        kept = np.abs(weights) > _SMALLEST_STEP
        return cells[kept], weights[kept]


def _nearness(sites: Sites, places: Sites, part: slice) -> FloatArray:
    """The penalty of a prior under which the k-th nearest cell matters with odds 1 / k."""
    stretch = even_stretch(sites[sites.located])
    points = sites.points(stretch)
    flat = 1 if sites.horizontal.shape[1] == 1 else 2
    spacing = (sites[sites.located].extent or 1.0) / (2 * len(sites)) ** (1 / flat)
    distance = np.nan_to_num(cdist(places[part].points(stretch), points)) / spacing
    return (2 * np.log1p(distance**flat)).astype(np.float32)


def _fitted(
    anomalies: FloatArray, responses: FloatArray, near: Callable[[slice], FloatArray] | None
) -> sparse.csr_array:
    (vectors, scale), (targets, size) = (
        unit_rows(one - one.mean(axis=1, keepdims=True)) for one in (anomalies, responses)
    )
    regressions = _Regressions(vectors)

    def fit(part: slice) -> list[tuple[IntArray, FloatArray]]:
        return regressions.fit(targets[part], near(part) / vectors.shape[1] if near else None)

    step = int(np.clip(8_000_000 // len(vectors), 4, 32))
    rows = [row for part in over_slices(fit, len(targets), step) for row in part]
    cells, weights = map(np.concatenate, zip(*rows, strict=True))
    counts = [len(row[0]) for row in rows]
    return sparse.csr_array(
        (weights * size.repeat(counts) / scale[cells], cells, np.cumsum([0, *counts])),
        shape=(len(targets), len(vectors)),
    )


def with_operator(
    problem: Problem,
    operator: sparse.csr_array,
    responses: FloatArray,
    missed: FloatArray | None = None,
) -> Problem:
    """The problem in which ``operator`` approximates the anomalies ``responses``.

    Its error has the covariance of ``missed``, by default its own residuals, with the correlations
    shrunk by the share of them that sampling noise would explain.
    """
    residual = responses - operator @ problem.anomalies
    missed = residual if missed is None else missed - missed.mean(axis=1, keepdims=True)
    (vectors, spread) = unit_rows(missed)
    freedom = missed.shape[1] - 1
    count = np.count_nonzero(spread)
    narrow = min(vectors, vectors.T, key=len)
    squares = np.sum((narrow @ narrow.T) ** 2) - count
    share = float(np.clip(1 - count * (count - 1) / freedom / max(squares, 1e-9), 0.0, 0.95))
    terms = [Diagonal((1 - share) * spread**2), LowRank(missed * np.sqrt(share / freedom))]
    return replace(problem, operator=operator, residual=residual, unexplained=Sum(terms))


def with_learned_operator(
    problem: Problem, responses: FloatArray, places: Sites | None
) -> tuple[Problem, dict[str, float]]:
    """``responses`` are the predicted observations' anomalies; ``places`` guide the search.

    The operator is the mean of those learned without each fold of the members. The folds left out
    show how much it misses, which residuals in the sample would understate.
    """
    anomalies, (count, size) = problem.anomalies, responses.shape
    if size < FEWEST_TO_VALIDATE:
        raise InputError(
            f"An operator cannot be learned from {size} members. Give it as a sparse matrix, use "
            f"method='etkf' or 'letkf', or take at least {FEWEST_TO_VALIDATE} members."
        )
    fold = np.arange(size) % FOLDS
    missed = np.zeros((count, size))
    rows = np.arange(count)
    operator = sparse.csr_array((count, len(anomalies)))
    share = np.full(count, 1 / FOLDS)
    for held in (fold == at for at in range(FOLDS) if len(rows)):
        near = partial(_nearness, problem.sites, places[rows]) if places else None
        weights = _fitted(anomalies.compress(~held, axis=1), responses[np.ix_(rows, ~held)], near)
        residual = responses[rows] - weights @ anomalies
        missed[np.ix_(rows, held)] = (residual - residual[:, ~held].mean(axis=1)[:, None])[:, held]
        # A response that the first fold predicts to rounding is linear, and needs no others.
        exact = held[0] & (residual.std(axis=1) <= 1e-4 * responses[rows].std(axis=1))
        share[rows[exact]] = 1.0
        operator += sparse.diags_array(share, format="csr")[:, rows] @ weights
        rows = rows[~exact]
    variance = np.maximum(responses.var(axis=1), 1e-300)
    statistics = {
        "operator_entries": operator.nnz,
        "operator_unexplained": float(np.mean(missed.var(axis=1) / variance)),
    }
    return with_operator(problem, operator, responses, missed), statistics
