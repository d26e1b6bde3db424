"""Sparse regressions by boosting, which follows the monotone lasso's path (Lunde, appendix E)."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.covariance.shrinkage import unit_rows
from xrda.linalg.parallel import kernel, over_slices

_RATE = 0.5
SMALLEST_STEP = 1e-6
_MOST_STEPS = 10_000
_MOST_CELLS = 200
_NULL_DRAWS = 5
_GATE = 0.75  # of what the best of all cells scores against pure noise; a new cell must beat that


def standardised(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """`unit_rows` about the rows' own means."""
    return unit_rows(values - values.mean(axis=1, keepdims=True))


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
        for pick in range(len(chosen)):
            total = 0.0
            for member in range(size):
                total += vectors[chosen[pick], member] * residual[member]
            if abs(total) > abs(slope):
                best, slope = pick, total
        cell, growth = vectors[chosen[best]], 0.0
        for member in range(size):
            without = slope - cell[member] * (residual[member] - slope * cell[member])
            growth += (held[member] - _RATE * without * cell[member]) ** 2 - held[member] ** 2
            length += residual[member] ** 2
        if step and slope**2 < rival * length:
            return False
        if growth > 0 or _RATE * abs(slope) < SMALLEST_STEP:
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
        nulls = standardised(noise)[0]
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
                in_use = np.s_[row, : used[row]]
                rival = rival if enters and rival > gates[row] else 0.0
                settled[row] = _boost(
                    self._vectors, chosen[in_use], weights[in_use], residuals[row], held[row], rival
                )
                if settled[row] and (rival or residuals[row] @ residuals[row] < 1e-9):
                    going.remove(row)
        return [
            self._refit(chosen[response, : used[response]], responses[response])
            for response in range(count)
        ]

    def _refit(self, cells: IntArray, response: FloatArray) -> tuple[IntArray, FloatArray]:
        """Least squares on the chosen cells, which makes a linear response exact."""
        if not len(cells):
            return cells, np.empty(0)
        weights = np.linalg.lstsq(self._vectors[cells].T, response, 1e-8)[0]
        kept = np.abs(weights) > SMALLEST_STEP
        return cells[kept], weights[kept]


def boosted_rows(
    anomalies: FloatArray, responses: FloatArray, near: Callable[[slice], FloatArray] | None
) -> sparse.csr_array:
    (vectors, scale) = standardised(anomalies)
    (targets, size) = standardised(responses)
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
