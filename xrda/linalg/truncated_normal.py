"""The mass that a normal distribution has in some intervals, and draws from within them."""

import math

import numpy as np

from xrda.arrays import FloatArray
from xrda.linalg.parallel import kernel, lean_kernel


@kernel
def _log_tail(score: float) -> float:
    if score < 30:
        return math.log(math.erfc(score / math.sqrt(2)) / 2)
    return -score * score / 2 - math.log(score * math.sqrt(2 * math.pi))


@kernel
def _log_mass(low: float, high: float) -> float:
    if low >= high:
        return -np.inf
    if low + high < 0 or low == -np.inf:
        low, high = -high, -low
    if high == np.inf:
        return _log_tail(low)
    near = _log_tail(low)
    return near + math.log1p(-math.exp(min(_log_tail(high) - near, -1e-16)))


@kernel
def _draw_between(low: float, high: float, rng: np.random.Generator) -> float:
    """A standard normal, by rejection from whichever proposal suits the interval (Robert, 1995)."""
    sign = 1.0
    if high <= 0:
        low, high, sign = -high, -low, -1.0
    nearest = max(low, 0.0)
    while True:
        if max(high, -low) ** 2 - nearest**2 < 2:
            value = low + (high - low) * rng.random()
            cost = (value**2 - nearest**2) / 2
        elif low < 0:
            value, cost = rng.standard_normal(), 0.0
        else:
            rate = (low + math.sqrt(low**2 + 4)) / 2
            value = low + rng.standard_exponential() / rate
            cost = (value - rate) ** 2 / 2
        if low <= value <= high and rng.standard_exponential() >= cost:
            return sign * value


@lean_kernel
def _masses(intervals: FloatArray, mean: float, spread: float, shares: FloatArray) -> float:
    """Fill in each interval's share, and return the logarithm of their total mass."""
    top, total = -np.inf, 0.0
    for interval in range(len(intervals)):
        shares[interval] = _log_mass(
            (intervals[interval, 0] - mean) / spread, (intervals[interval, 1] - mean) / spread
        )
        top = max(top, shares[interval])
    for interval in range(len(intervals)):
        shares[interval] = math.exp(shares[interval] - top)
        total += shares[interval]
    for interval in range(len(intervals)):
        shares[interval] /= total
    return top + math.log(total)


@kernel
def log_masses(means: FloatArray, intervals: FloatArray, spread: float) -> FloatArray:
    """The logarithm of the normal mass in the intervals, for each of some means."""
    logs, shares = np.empty(len(means)), np.empty(len(intervals))
    for entry in range(len(means)):
        logs[entry] = _masses(intervals, means[entry], spread, shares)
    return logs


@kernel
def draws_inside(
    means: FloatArray, intervals: FloatArray, spread: float, rng: np.random.Generator
) -> FloatArray:
    draws, shares = np.empty(len(means)), np.empty(len(intervals))
    for entry, mean in enumerate(means):
        _masses(intervals, mean, spread, shares)
        left, which = rng.random(), 0
        for interval in range(len(shares)):
            if shares[interval] > 0 and left >= 0:
                left, which = left - shares[interval], interval
        low, high = intervals[which, 0], intervals[which, 1]
        score = _draw_between((low - mean) / spread, (high - mean) / spread, rng)
        draws[entry] = min(max(mean + spread * score, low), high)
    return draws
