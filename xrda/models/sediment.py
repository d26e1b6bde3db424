"""One step of sediment diffusion with several grain classes, implicit and conservative.

The surface is solved for first. Its fluxes are then routed downhill, cell by cell, and each cell
shares out what leaves it by the classes' mobility, so finer grains travel further.
"""

import numpy as np

from xrda.linalg.parallel import kernel, lean_kernel


@lean_kernel
def _solve_banded(bands: np.ndarray, right: np.ndarray) -> None:
    """Solve in place, for a symmetric matrix whose entry (i, i + k) is ``bands[i, k]``."""
    size, width = bands.shape
    for row in range(size):
        pivot = bands[row]
        for k in range(1, min(width, size - row)):
            factor, below = pivot[k] / pivot[0], bands[row + k]
            for j in range(width - k):
                below[j] -= factor * pivot[np.uint32(j + k)]
            right[row + k] -= factor * right[row]
    for row in range(size - 1, -1, -1):
        total = right[row]
        for k in range(1, min(width, size - row)):
            total -= bands[row, k] * right[row + k]
        right[row] = total / bands[row, 0]


@lean_kernel
def _dig(tops: np.ndarray, shares: np.ndarray, cell: int, depth: float, pool: np.ndarray) -> None:
    """Move ``depth`` of the older layers into the pool. The lowest has no bottom."""
    floor = tops[-1, cell] - depth
    for layer in range(len(tops) - 1, -1, -1):
        if tops[layer, cell] <= floor:
            break
        taken = tops[layer, cell] - (max(floor, tops[layer - 1, cell]) if layer else floor)
        for grain in range(len(pool)):
            pool[grain] += taken * shares[layer, grain, cell]
        tops[layer, cell] = floor


@lean_kernel
def _share_out(pool: np.ndarray, mobility: np.ndarray, total: float, out: np.ndarray) -> None:
    """Take ``total`` from the pool, each class in proportion to its mobility and what remains."""
    rate = 0.0
    for _ in range(50):
        taken, slope = 0.0, 0.0
        for grain in range(len(pool)):
            kept = 1 / (1 + rate * mobility[grain])
            out[grain] = pool[grain] * (1 - kept)
            taken, slope = taken + out[grain], slope + pool[grain] * mobility[grain] * kept**2
        if total - taken <= 1e-6 * total:
            break
        rate += (total - taken) / slope
    for grain in range(len(pool)):
        pool[grain] -= out[grain]


@kernel
def transport(
    tops: np.ndarray,
    shares: np.ndarray,
    fresh: np.ndarray,
    width: int,
    rates: np.ndarray,
    wave_base: float,
    active: float,
    sea_level: float,
) -> None:
    """Advance one member, whose cells are numbered with ``width`` to a row.

    ``tops`` (layer, cell) and ``shares`` (layer, grain, cell) are the older layers, and ``fresh``
    (cell, grain) is the new one's thickness. ``rates`` are diffusivities times the step over the
    spacing squared, on land and in deep water. The new layer reworks at least ``active``.
    """
    size, grains = fresh.shape
    surface, mean, mobility = np.empty(size), np.zeros(size), np.empty((size, grains))
    for cell in range(size):
        pool = fresh[cell]
        if pool.sum() < active:
            _dig(tops, shares, cell, active - pool.sum(), pool)
        thickness = pool.sum()
        surface[cell] = tops[-1, cell] + thickness
        stirred = np.exp(-max(sea_level - surface[cell], 0.0) / wave_base)
        for grain in range(grains):
            mobility[cell, grain] = rates[1, grain] + (rates[0, grain] - rates[1, grain]) * stirred
            mean[cell] += mobility[cell, grain] * pool[grain] / thickness

    bands, faces = np.zeros((size, width + 1)), np.zeros((size, 2))
    for cell in range(size):
        bands[cell, 0] += 1.0
        for side in range(2):
            step = width if side else 1
            if cell + step < size and (side or (cell + 1) % width):
                faces[cell, side] = face = (mean[cell] + mean[cell + step]) / 2
                bands[cell, step] -= face
                bands[cell, 0] += face
                bands[cell + step, 0] += face
    _solve_banded(bands, surface)

    fluxes, out, steps = np.empty(4), np.empty(grains), (1, width, -1, -width)
    for ranked in np.argsort(-surface):
        cell = int(ranked)
        total = 0.0
        for way in range(4):
            other, fluxes[way] = cell + steps[way], 0.0
            if 0 <= other < size:
                fluxes[way] = faces[min(cell, other), way % 2] * max(
                    surface[cell] - surface[other], 0.0
                )
                total += fluxes[way]
        if total > 0:
            pool = fresh[cell]
            if pool.sum() < total + active:
                _dig(tops, shares, cell, total + active - pool.sum(), pool)
            _share_out(pool, mobility[cell], total, out)
            for way in range(4):
                for grain in range(grains if fluxes[way] else 0):
                    fresh[cell + steps[way], grain] += out[grain] * fluxes[way] / total
