"""Kernel densities of each cell's members, with their modes and highest-density regions."""

import numpy as np

from xrda.arrays import BoolArray, FloatArray


def densities(members: FloatArray, grid: FloatArray) -> FloatArray:
    """(cell, point) densities on an even ``grid``, with Silverman's bandwidth for each cell."""
    (cells, size) = members.shape
    points = len(grid)
    step = grid[1] - grid[0]
    position = np.clip((members - grid[0]) / step, 0, points - 1 - 1e-9)
    below = position.astype(int)
    bins = (below + 2 * points * np.arange(cells)[:, None]).ravel()
    share = (position - below).ravel()
    counts = np.bincount(bins, 1 - share, 2 * points * cells)
    counts += np.bincount(bins + 1, share, len(counts))
    spread = members.std(axis=1)
    quartiles = np.ptp(np.quantile(members, [0.25, 0.75], axis=1), axis=0)
    width = 0.9 * np.where(quartiles > 0, np.minimum(spread, quartiles / 1.34), spread) * size**-0.2
    lags = np.fft.fftfreq(2 * points, 1 / (2 * points)) * step
    kernel = np.exp(-((lags / np.maximum(width, 1e-3 * step)[:, None]) ** 2) / 2)
    smooth = np.fft.irfft(np.fft.rfft(counts.reshape(cells, -1)) * np.fft.rfft(kernel))[:, :points]
    smooth = np.maximum(smooth, 0.0)
    return smooth / (smooth.sum(axis=1, keepdims=True) * step)


def highest_density(density: FloatArray, level: float) -> BoolArray:
    """The fewest points that hold ``level`` of each row's mass."""
    falling = -np.sort(-density, axis=1)
    mass = np.cumsum(falling, axis=1)
    last = np.argmax(mass >= level * mass[:, -1:], axis=1)
    return density >= falling[np.arange(len(density)), last, None]


def on_own_grids(members: FloatArray, level: float) -> FloatArray:
    """Each cell's mode and the ends of its highest-density region, as three rows."""
    low = members.min(axis=1, keepdims=True)
    span = np.ptp(members, axis=1, keepdims=True)
    grid = np.linspace(-0.25, 1.25, 301)
    density = densities((members - low) / np.where(span > 0, span, 1.0), grid)
    inside = highest_density(density, level)
    indices = density.argmax(axis=1), inside.argmax(axis=1), -1 - inside[:, ::-1].argmax(axis=1)
    return low[:, 0] + span[:, 0] * np.clip(grid[np.array(indices)], 0.0, 1.0)
