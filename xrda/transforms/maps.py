"""Transforms fitted to one variable's (cell, member) values, which are NaN where masked."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse, special

from xrda.arrays import FloatArray, IntArray, row_products
from xrda.errors import InputError
from xrda.transforms.kinds import Anamorphosis, Log, Logit, Simplex, Transform

_HUGE = 1e18  # anything larger would read as a fill value
_ROUNDING = 1e-6  # how far past a bound, as a share of the largest value, still counts as on it
_KNOTS = 101
_TAIL = 2.0  # scores of a logarithm with zeros, for each multiple of the largest value beyond it
_STEP = 0.25  # of a score, in a finite difference
_WALL = 1e-3  # an extreme that this share of the values have is taken for a limit


class Map(ABC):
    lower = -np.inf
    upper = np.inf
    groups: IntArray | None = None  # cells that are transformed together, one group to a row

    @abstractmethod
    def forward(self, values: FloatArray) -> FloatArray: ...

    @abstractmethod
    def inverse(self, scores: FloatArray) -> FloatArray: ...

    def slopes(self, scores: FloatArray) -> sparse.csr_array:
        """The inverse's derivative, as the members see it."""
        values = self.inverse(scores)
        anomalies = scores - scores.mean(axis=1, keepdims=True)
        squares = np.maximum(row_products(anomalies, anomalies), 1e-300)
        slope = row_products(anomalies, values) / squares
        alike = np.ptp(scores, axis=1) == 0  # as in a single field
        above, below = (self.inverse(scores[alike, :1] + step) for step in (_STEP, -_STEP))
        slope[alike] = (above - below)[:, 0] / (2 * _STEP)
        return sparse.diags_array(np.nan_to_num(slope), format="csr")

    def cast(self, values: FloatArray, dtype: np.dtype) -> FloatArray:
        """Rounded to ``dtype``, but never past a bound."""
        ends = np.array([self.lower, self.upper])
        rounded = ends.astype(dtype)
        past = np.array([rounded[0] < ends[0], rounded[1] > ends[1]])
        low, high = np.where(past, np.nextafter(rounded, rounded[::-1]), rounded)
        return np.clip(values.astype(dtype), low, high)


class Unchanged(Map):
    def forward(self, values: FloatArray) -> FloatArray:
        return values

    def inverse(self, scores: FloatArray) -> FloatArray:
        return scores


def _offset(gaps: FloatArray) -> float:
    """Zero unless some gap is; then a small one of the others."""
    if not np.any(gaps <= 0):
        return 0.0
    return float(np.quantile(gaps[gaps > 0], 0.1)) if np.any(gaps > 0) else 1.0


class _LogMap(Map):
    def __init__(self, values: FloatArray, lower: float) -> None:
        self.lower = lower
        self._offset = _offset(values - lower)
        # A jump from zero spreads the scores so widely that an exponential would run wild.
        self._top = float(np.nanmax(values) - lower + self._offset) if self._offset else _HUGE

    def forward(self, values: FloatArray) -> FloatArray:
        gaps = np.maximum(values - self.lower, 0.0 if self._offset else 1e-300) + self._offset
        return np.log(np.minimum(gaps, self._top)) + _TAIL * np.maximum(gaps / self._top - 1, 0.0)

    def inverse(self, scores: FloatArray) -> FloatArray:
        beyond = np.maximum(scores - np.log(self._top), 0.0)
        tail = self._top * beyond / _TAIL if self._offset else 0.0
        gaps = np.exp(np.minimum(scores, np.log(self._top))) + tail - self._offset
        return self.lower + np.where(gaps < 1e-12 * self._offset, 0.0, gaps)


class _LogitMap(Map):
    def __init__(self, values: FloatArray, lower: float, upper: float) -> None:
        self.lower = lower
        self.upper = upper
        self._above = _LogMap(values, lower)
        self._below = _LogMap(-values, -upper)
        self._above._top = self._below._top = _HUGE

    def forward(self, values: FloatArray) -> FloatArray:
        return self._above.forward(values) - self._below.forward(-values)

    def inverse(self, scores: FloatArray) -> FloatArray:
        low = self.lower - self._above._offset
        high = self.upper + self._below._offset
        return np.clip(low + (high - low) * special.expit(scores), self.lower, self.upper)


class _AnamorphosisMap(Map):
    """Linear between knots. A knot that is a tie spans the scores of all who share it."""

    def __init__(self, values: FloatArray, lower: float | None, upper: float | None) -> None:
        pooled = np.sort(values[np.isfinite(values)])
        size = len(pooled)
        reach = -special.ndtri(0.5 / len(pooled))
        ranks = special.ndtr(np.linspace(-reach, reach, _KNOTS)) * size
        self._knots = knots = np.unique(pooled[np.minimum(ranks.astype(int), size - 1)])
        first = np.searchsorted(pooled, knots)
        last = np.searchsorted(pooled, knots, "right") - 1
        self._low, self._high = (special.ndtri((rank + 0.5) / size) for rank in (first, last))
        self._middle = special.ndtri(((first + last) / 2 + 0.5) / size)
        walls = (last - first)[[0, -1]] > max(_WALL * size, 1)
        floor = knots[0] if walls[0] else 0.0 if knots[0] >= 0 else -np.inf
        ceiling = knots[-1] if walls[1] else 0.0 if knots[-1] <= 0 else np.inf
        self.lower = floor if lower is None else lower
        self.upper = ceiling if upper is None else upper
        # Beyond the extremes it goes on as over the last unit of score before them.
        ends = np.array([self._low[0], self._high[-1]])
        inner = np.interp(ends + np.array([1.0, -1.0]), self._scores, knots.repeat(2))
        self._tails = np.maximum(np.abs(knots[[0, -1]] - inner), float(pooled.std()) or 1.0)

    @property
    def _scores(self) -> FloatArray:
        return np.column_stack([self._low, self._high]).ravel()

    def forward(self, values: FloatArray) -> FloatArray:
        knots = self._knots
        values = np.clip(values, self.lower, self.upper)
        knot = np.clip(np.searchsorted(knots, values, "right") - 1, 0, len(knots) - 1)
        slopes = np.append((self._low[1:] - self._high[:-1]) / np.diff(knots), 1 / self._tails[1])
        gap = values - knots[knot]
        scores = np.where(
            gap > 0, self._high[knot] + gap * slopes[knot], self._low[0] + gap / self._tails[0]
        )
        return np.where(gap == 0, self._middle[knot], scores)

    def inverse(self, scores: FloatArray) -> FloatArray:
        ends = self._scores
        beyond = scores - np.clip(scores, ends[0], ends[-1])
        values = np.interp(scores, ends, self._knots.repeat(2)) + beyond * np.where(
            beyond < 0, *self._tails
        )
        return np.clip(values, self.lower, self.upper)


class _SimplexMap(Map):
    lower = 0.0
    upper = 1.0
    groups: IntArray

    def __init__(self, values: FloatArray, groups: IntArray) -> None:
        self.groups = groups
        self._log = _LogMap(values, 0.0)
        self._log._top = _HUGE

    def forward(self, values: FloatArray) -> FloatArray:
        scores = self._log.forward(values)
        scores[self.groups] -= scores[self.groups].mean(axis=1, keepdims=True)
        return scores

    def inverse(self, scores: FloatArray) -> FloatArray:
        offset = self._log._offset
        values = np.empty_like(scores)
        shares = special.softmax(scores[self.groups], axis=1) * (1 + self.groups.shape[1] * offset)
        shares = np.maximum(shares - offset, 0.0)
        values[self.groups] = shares / shares.sum(axis=1, keepdims=True)
        return values

    def slopes(self, scores: FloatArray) -> sparse.csr_array:
        shares = np.nan_to_num(self.inverse(scores)[self.groups])
        width = self.groups.shape[1]
        blocks = (
            np.eye(width) * shares.mean(axis=2)[..., None] - shares @ shares.mT / shares.shape[2]
        )
        ends = self.groups.repeat(width, axis=1).ravel(), np.tile(self.groups, width).ravel()
        return sparse.csr_array((blocks.ravel(), ends), shape=(len(scores),) * 2)


class Sorted(Map):
    groups: IntArray

    def __init__(self, values: FloatArray, groups: IntArray) -> None:
        """The order is that which the profiles have on the whole."""
        self.groups = groups
        rises = np.nan_to_num(values[groups[:, -1]] - values[groups[:, 0]])
        self._sign = -1.0 if np.sign(rises).mean() < -0.5 else 1.0

    def forward(self, values: FloatArray) -> FloatArray:
        return values

    def inverse(self, scores: FloatArray) -> FloatArray:
        values = np.empty_like(scores)
        values[self.groups] = self._sign * np.sort(self._sign * scores[self.groups], axis=1)
        return values

    def slopes(self, scores: FloatArray) -> sparse.csr_array:
        return sparse.eye_array(len(scores), format="csr")


def sums_to_one(values: FloatArray, groups: IntArray) -> bool:
    return not np.any(np.abs(values[groups].sum(axis=1) - 1) > 1e-3)


def fit_map(transform: Transform, name: str, values: FloatArray, groups: IntArray) -> Map:
    """Fit a transform to some values. ``groups`` is for the transforms along a dimension."""
    fitted: Map
    if isinstance(transform, Log):
        fitted = _LogMap(values, transform.lower)
    elif isinstance(transform, Logit):
        fitted = _LogitMap(values, transform.lower, transform.upper)
    elif isinstance(transform, Anamorphosis):
        fitted = _AnamorphosisMap(values, transform.lower, transform.upper)
    elif isinstance(transform, Simplex):
        if not sums_to_one(values, groups):
            raise InputError(
                f"{name!r} does not sum to one along {transform.dim!r}. Divide it by its sum."
            )
        fitted = _SimplexMap(values, groups)
    else:
        fitted = Sorted(values, groups)
    require_within(fitted, transform, name, values)
    return fitted


def require_within(fitted: Map, transform: Transform, name: str, values: FloatArray) -> None:
    least = np.nanmin(values)
    most = np.nanmax(values)
    if max(fitted.lower - least, most - fitted.upper) > _ROUNDING * max(-least, most):
        raise InputError(
            f"{name!r} runs from {least:g} to {most:g}, which is outside the bounds of "
            f"{transform!r}. Clip it, or give the transform other bounds."
        )
