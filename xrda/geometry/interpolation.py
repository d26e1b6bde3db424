"""Linear interpolation weights along an axis, on a curvilinear grid, and among scattered cells."""

from functools import partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.linalg.parallel import over_slices

_SLACK = 1e-3  # of a cell: coordinates are often rounded, or stored in single precision


class Stencil(NamedTuple):
    """For each point, the cells it reads and their weights. Only points ``inside`` have any."""

    cells: IntArray
    weights: FloatArray
    inside: BoolArray

    def crossed(self, other: "Stencil", size: int) -> "Stencil":
        """The stencil on the product grid, whose faster index is ``other``'s of that ``size``."""
        shape = len(self.cells), self.cells.shape[1] * other.cells.shape[1]
        cells = self.cells[:, :, None] * size + other.cells[:, None, :]
        weights = self.weights[:, :, None] * other.weights[:, None, :]
        return Stencil(cells.reshape(shape), weights.reshape(shape), self.inside & other.inside)


def exactly(cells: IntArray) -> Stencil:
    """Each point reads one cell, or none where the cell is -1."""
    return Stencil(np.maximum(cells, 0)[:, None], np.ones((len(cells), 1)), cells >= 0)


def goes_round(longitude: FloatArray) -> bool:
    """Whether these longitudes circle the globe, with no gap much wider than the rest."""
    ring = np.unique(np.mod(longitude, 360.0))
    gaps = np.sort(np.diff(ring, append=ring[0] + 360.0))
    return len(ring) > 2 and bool(gaps[-1] <= 1.5 * gaps[-2])


def along(
    coordinate: FloatArray, points: FloatArray, period: float | None = None, closed: bool = True
) -> Stencil:
    """Bracket ``points`` on an axis in any order.

    With a ``period`` values are equal modulo it, and the axis is a ring unless not ``closed``.
    """
    if period is not None:
        lowest = np.mod(coordinate.min(), period)
        coordinate = np.mod(coordinate, period)
    levels, cells = np.unique(coordinate, return_index=True)
    if period is not None:
        gaps = np.diff(levels, append=levels[0] + period)
        # The axis is cut at its widest gap; among equals, where its own numbers start.
        widest = int(np.argmax(gaps * (1 + 0.01 * (np.roll(levels, -1) == lowest))))
        cut = (widest + 1) % len(levels)
        levels = np.append(levels[cut:], levels[:cut] + period)
        cells = np.roll(cells, -cut)
        if closed:
            levels = np.append(levels, levels[0] + period)
            cells = np.append(cells, cells[0])
        start = levels[0] - (0.0 if closed else gaps.max() / 2)
        points = start + np.mod(points - start, period)
    if len(levels) == 1:
        return exactly(np.where(np.isclose(points, levels[0], rtol=1e-6), cells[0], -1))
    left = np.clip(np.searchsorted(levels, points, side="right") - 1, 0, len(levels) - 2)
    share = (points - levels[left]) / (levels[left + 1] - levels[left])
    inside = (share >= -_SLACK) & (share <= 1 + _SLACK)
    share = np.clip(np.nan_to_num(share), 0.0, 1.0)
    pair = np.column_stack([cells[left], cells[left + 1]])
    return Stencil(pair, np.column_stack([1 - share, share]), inside)


def seen_from(points: FloatArray, corners: FloatArray) -> FloatArray:
    """Corners as complex numbers in a plane whose origin is their point."""
    if points.shape[1] == 2:
        offsets = corners - points[:, None]
        return offsets[..., 0] + 1j * offsets[..., 1]
    up = points / np.linalg.norm(points, axis=1, keepdims=True)
    east = np.cross(np.eye(3)[np.argmin(np.abs(up), axis=1)], up)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    height = np.einsum("pcd,pd->pc", corners, up)
    flat = np.einsum("pcd,pd->pc", corners, east + 1j * np.cross(up, east))
    # The gnomonic projection keeps edges straight.
    return flat / np.where(height > 0, height, np.nan)


def cross(first: FloatArray, second: FloatArray) -> FloatArray:
    return first.real * second.imag - first.imag * second.real


def _bilinear(corners: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Weights that put the origin in each quadrilateral (00, 01, 10, 11), by Newton's method."""
    base = corners[:, 0]
    across = corners[:, 1] - corners[:, 0]
    down = corners[:, 2] - corners[:, 0]
    twist = corners[:, 3] - base - across - down
    u, v = np.full((2, len(corners)), 0.5)
    for _ in range(7):
        miss = base + u * across + v * down + u * v * twist
        along_u = across + v * twist
        along_v = down + u * twist
        area = cross(along_u, along_v)
        u = u - cross(miss, along_v) / area
        v = v - cross(along_u, miss) / area
    settled = np.abs(miss) <= _SLACK * (np.abs(across) + np.abs(down))
    inside = settled & (np.maximum(np.abs(u - 0.5), np.abs(v - 0.5)) <= 0.5 + _SLACK)
    u = np.clip(u, 0, 1)
    v = np.clip(v, 0, 1)
    return np.column_stack([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v]), inside


def _closes(grid: FloatArray) -> bool:
    """Whether the last row of a curvilinear grid lies next to its first."""
    seam, step = (np.linalg.norm(grid[0] - grid[row], axis=-1) for row in (-1, 1))
    return len(grid) > 3 and bool(np.mean(seam <= 1.5 * step) > 0.9)


class _CellSearch:
    """A search tree over the cells that have a position, the same however they are stored."""

    def __init__(self, positions: FloatArray) -> None:
        known = np.flatnonzero(np.isfinite(positions).all(axis=1))
        self.index = known[np.lexsort(positions[known].T)]
        self.tree = cKDTree(positions[self.index], balanced_tree=False)

    def near(self, points: FloatArray, count: int) -> IntArray:
        return self.index[self.tree.query(points, list(range(1, min(count, self.tree.n) + 1)))[1]]

    def start(self, points: FloatArray, corners: int, ring: int) -> tuple[Stencil, IntArray]:
        """A stencil for points that sit on a cell, and the other points that may be inside.

        Those are nearer to their nearest cell than that cell is to its ``ring``-th neighbour.
        """
        known = np.flatnonzero(np.isfinite(points).all(axis=1))
        distance, nearest = self.tree.query(points[known])
        cells, back = np.unique(nearest, return_inverse=True)
        gaps = self.tree.query(self.tree.data[cells], [2, max(min(ring + 1, self.tree.n), 2)])[0]
        hit = distance <= _SLACK * np.nan_to_num(gaps[back, 0], posinf=0.0)
        shape = len(points), corners
        stencil = Stencil(np.zeros(shape, int), np.zeros(shape), np.zeros(len(points), bool))
        stencil.cells[known[hit], 0] = self.index[nearest[hit]]
        stencil.weights[known[hit], 0] = 1
        stencil.inside[known[hit]] = True
        return stencil, known[~hit & (distance <= gaps[back, 1])]


def on_quadrilaterals(grid: FloatArray, points: FloatArray) -> Stencil:
    """Bilinear weights on a (row, column, coordinate) grid, in a plane or on the sphere."""
    rows, columns = grid.shape[:2]
    positions = grid.reshape(rows * columns, -1)
    closed = (_closes(grid), _closes(grid.swapaxes(0, 1)))
    cells = _CellSearch(positions)
    stencil, candidates = cells.start(points, 4, ring=400)

    def attempt(pending: IntArray, near: IntArray, up: int, left: int) -> BoolArray:
        row = near[:, None] // columns - up + [0, 0, 1, 1]
        column = near[:, None] % columns - left + [0, 1, 0, 1]
        on_grid = closed[0] | (row >= 0) & (row < rows)
        on_grid &= closed[1] | (column >= 0) & (column < columns)
        corners = row % rows * columns + column % columns
        with np.errstate(all="ignore"):
            weights, inside = _bilinear(seen_from(points[pending], positions[corners]))
        inside &= on_grid.all(axis=1)
        stencil.cells[pending[inside]] = corners[inside]
        stencil.weights[pending[inside]] = weights[inside]
        stencil.inside[pending[inside]] = True
        return inside

    def locate(part: slice) -> None:
        pending = candidates[part]
        for rank in range(4):  # in a skewed grid the nearest cell need not be a corner
            near = cells.near(points[pending], rank + 1)[:, -1]
            for up, left in product((0, 1), repeat=2):
                located = attempt(pending, near, up, left)
                pending = pending[~located]
                near = near[~located]

    over_slices(locate, len(candidates), 20_000)
    return stencil


def on_triangles(positions: FloatArray, points: FloatArray) -> Stencil:
    """Linear weights among scattered cells, with no triangulation of the whole grid.

    Of the nearby triangles that hold a point, the one whose weighted squared distance to it is
    least is its Delaunay triangle.
    """
    cells = _CellSearch(positions)
    stencil, candidates = cells.start(points, 3, ring=8)

    proven = stencil.inside.copy()

    def locate(pending: IntArray, count: int, part: slice) -> None:
        pending = pending[part]
        near = cells.near(points[pending], count)
        with np.errstate(all="ignore"):
            corners, weights, inside, certain = _best_triangles(
                seen_from(points[pending], positions[near])
            )
        stencil.cells[pending[inside]] = np.take_along_axis(near, corners, axis=1)[inside]
        stencil.weights[pending[inside]] = weights[inside]
        stencil.inside[pending[inside]] = True
        proven[pending] = inside & certain

    for count in (7, 12, 28) if cells.tree.n >= 3 else ():
        pending = candidates[~proven[candidates]]
        over_slices(partial(locate, pending, count), len(pending), 600_000 // count**3)
    return stencil


def _best_triangles(near: FloatArray) -> tuple[IntArray, FloatArray, BoolArray, BoolArray]:
    """Corners and weights; whether they hold the origin; whether no farther cell can win."""
    triples = np.array(list(combinations(range(near.shape[1]), 3)))
    corners = near[:, triples]
    weights = cross(np.roll(corners, -1, axis=2), np.roll(corners, -2, axis=2))
    weights /= weights.sum(axis=2, keepdims=True)
    cost = np.sum(np.abs(weights) * np.abs(corners) ** 2, axis=2)
    lowest = weights.min(axis=2)
    cost *= 1 + 9 * (lowest < -1e-9)  # a near miss is the last resort
    cost[~(lowest >= -_SLACK) | ~np.isfinite(cost)] = np.inf
    least = cost.min(axis=1)
    best = np.arange(len(near)), np.argmax(cost <= least[:, None] * (1 + 1e-7), axis=1)
    first, *others = corners[best].T
    u, v = others - first
    radius = (np.abs(u) ** 2 * v - np.abs(v) ** 2 * u) / (2j * cross(u, v))  # of the circumcircle
    certain = np.abs(first + radius) + np.abs(radius) <= np.abs(near[:, -1]) * (1 + 1e-9)
    chosen = np.maximum(weights[best], 0.0)
    chosen /= chosen.sum(axis=1, keepdims=True)
    return triples[best[1]], chosen, np.isfinite(least), certain & (lowest[best] >= -1e-9)


def nearest_cells(positions: FloatArray, points: FloatArray, inside: BoolArray) -> Stencil:
    cells = np.full(len(points), -1)
    cells[inside] = _CellSearch(positions).near(points[inside], 1)[:, 0]
    return exactly(cells)


def on_tiles(grid: FloatArray, points: FloatArray) -> Stencil:
    """Interpolation weights on a (tile, row, column, coordinate) grid: bilinear within a tile,
    linear between two.
    """
    count = len(points)
    size = grid.shape[1] * grid.shape[2]
    stencil = Stencil(np.zeros((count, 4), int), np.zeros((count, 4)), np.zeros(count, bool))
    for number, tile in enumerate([*grid, None]):
        pending = np.flatnonzero(~stencil.inside)
        if tile is None:
            on_tile = on_triangles(grid.reshape(-1, grid.shape[-1]), points[pending])
            number = 0
        else:
            on_tile = on_quadrilaterals(tile, points[pending])
        located = pending[on_tile.inside]
        corners = on_tile.cells.shape[1]
        stencil.cells[located, :corners] = on_tile.cells[on_tile.inside] + number * size
        stencil.weights[located, :corners] = on_tile.weights[on_tile.inside]
        stencil.inside[located] = True
    return stencil


def over_repeats(stencil: Stencil, positions: FloatArray, shares: FloatArray | None) -> Stencil:
    """Each weight divided among all the cells at its place, evenly or by their ``shares``."""
    key = np.nan_to_num(positions @ np.sqrt([2.0, 3.0, 5.0])[: positions.shape[1]], nan=np.inf)
    key = np.where(np.isfinite(key), key, -1e300 / np.arange(1, len(key) + 1))
    place, counts = np.unique(key, return_inverse=True, return_counts=True)[1:]
    if counts.max() == 1:
        return stencil
    shares = np.ones(len(key)) if shares is None else np.nan_to_num(shares).clip(0.0) + 1e-300
    order = np.argsort(place, kind="stable")
    places_read = place[stencil.cells][..., None]
    rank = np.arange(counts[places_read].max(initial=1))
    cells = order[
        (np.cumsum(counts) - counts)[places_read] + np.minimum(rank, counts[places_read] - 1)
    ]
    weights = shares[cells] * (rank < counts[places_read]) / np.bincount(place, shares)[places_read]
    weights *= stencil.weights[..., None]
    shape = len(cells), cells.shape[1] * cells.shape[2]
    return Stencil(cells.reshape(shape), weights.reshape(shape), stencil.inside)
