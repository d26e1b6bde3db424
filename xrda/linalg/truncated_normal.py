"""Blocked Metropolis-Hastings for a normal vector whose entries must lie in given intervals.

A block is proposed one entry at a time, each from its truncated conditional. The Gaussian factors
then cancel, and the acceptance ratio is that of the truncations' masses.
"""

import math

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.linalg.parallel import kernel, lean_kernel


@kernel
def _log_tail(at: float) -> float:
    if at < 30:
        return math.log(math.erfc(at / math.sqrt(2)) / 2)
    return -at * at / 2 - math.log(at * math.sqrt(2 * math.pi))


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
    for at in range(len(intervals)):
        shares[at] = _log_mass(
            (intervals[at, 0] - mean) / spread, (intervals[at, 1] - mean) / spread
        )
        top = max(top, shares[at])
    for at in range(len(intervals)):
        shares[at] = math.exp(shares[at] - top)
        total += shares[at]
    for at in range(len(intervals)):
        shares[at] /= total
    return top + math.log(total)


@kernel
def advance(
    precision: FloatArray,
    intervals: FloatArray,
    blocks: IntArray,
    roots: FloatArray,
    state: FloatArray,
    steps: int,
    rng: np.random.Generator,
) -> int:
    """Move ``state``, whose mean is zero, and return how many of the steps were accepted.

    ``roots`` are the Cholesky factors of each block's covariance given the rest.
    """
    size, width = blocks.shape
    pull, shares = np.zeros(size), np.empty(intervals.shape[1])
    old, new, proposed = np.empty(width), np.empty(width), np.empty(width)
    for row in range(size):
        for column in range(size):
            pull[row] += precision[row, column] * state[column]
    accepted = 0
    for _ in range(steps):
        choice = int(rng.random() * size)
        block, root, ratio = blocks[choice], roots[choice], 0.0
        for a in range(width):  # the current block, in the standard units of its conditional
            old[a] = 0.0
            for b in range(a, width):
                old[a] += root[b, a] * pull[block[b]]
        for a in range(width):
            allowed, spread = intervals[block[a]], root[a, a]
            mean = state[block[a]] - spread * old[a]
            ratio -= _masses(allowed, mean, spread, shares)
            for b in range(a):
                mean += root[a, b] * (new[b] - old[b])
            ratio += _masses(allowed, mean, spread, shares)
            left, which = rng.random(), 0
            for at in range(len(shares)):
                if shares[at] > 0 and left >= 0:
                    left, which = left - shares[at], at
            low, high = allowed[which, 0], allowed[which, 1]
            new[a] = _draw_between((low - mean) / spread, (high - mean) / spread, rng)
            proposed[a] = min(max(mean + spread * new[a], low), high)
        if rng.standard_exponential() >= -ratio:
            accepted += 1
            for a in range(width):
                change, row = proposed[a] - state[block[a]], block[a]
                state[row] = proposed[a]
                for column in range(size):
                    pull[column] += change * precision[row, column]
    return accepted
