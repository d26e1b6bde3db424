"""Local ensemble transforms that many cells share: those of a column, or those around a node.

The second is the interpolation of weights of Yang, Kalnay, Hunt and Bowler (2009).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.taper import gaspari_cohn
from xrda.geometry.chart import FlatGrid
from xrda.geometry.layers import heights
from xrda.geometry.sites import Sites
from xrda.geometry.tree import Boxes, Tree, scratch_stack, within
from xrda.linalg.labels import by_label, distinct_rows
from xrda.linalg.parallel import kernel, lean_kernel, over_slices
from xrda.linalg.small_matrices import corner, inverse_root, ridge_solution

# On a coupled volume, 4 and 3 took 1.4 times as long and lowered the errors by 0.3%.
NODES_PER_RADIUS = 3
_LEVELS_PER_RADIUS = 2
_CELLS_AT_ONCE = 96


class Seen(NamedTuple):
    """Observations, placed in localisation radii. Rows beyond those in the tree count everywhere.

    A row is the predicted anomalies followed by innovations, over the error and ``sqrt(N - 1)``.
    """

    boxes: Boxes
    rows: FloatArray

    @classmethod
    def of(cls, points: FloatArray, rows: FloatArray) -> Self:
        placed = np.isfinite(points[:, 0])
        tree = Tree(points[placed])
        order = np.concatenate([np.flatnonzero(placed)[tree.index], np.flatnonzero(~placed)])
        return cls(tree.boxes(points[placed]), rows[order])


class Shares(NamedTuple):
    """The cells ``cells[starts[i]:starts[i + 1]]`` take some weight of the transform at point i."""

    points: FloatArray
    starts: IntArray
    cells: IntArray
    weights: FloatArray  # by cell

    @classmethod
    def exact(cls, points: FloatArray) -> Self:
        """Each cell takes all of the transform at its own point."""
        labels, first = distinct_rows(points)
        return cls(points[first], *by_label(labels, len(first))[1:], np.ones(len(points)))

    def part(self, chunk: slice) -> Self:
        return self._replace(
            points=self.points[chunk], starts=self.starts[chunk.start : chunk.stop + 1]
        )


@kernel
def weighted_rows(
    seen: Seen,
    points: FloatArray,
    point: int,
    neighbours: IntArray,
    weights: FloatArray,
    stack: IntArray,
) -> FloatArray:
    """The rows within reach of a point, each times the root of its taper."""
    near = within(seen.boxes, points, point, neighbours, weights, stack)
    for everywhere in range(len(seen.boxes.points), len(seen.rows)):
        neighbours[near], weights[near] = everywhere, 0.0
        near += 1
    rows = np.empty((near, seen.rows.shape[1]))
    for row in range(near):
        weight, source, target = (
            np.sqrt(gaspari_cohn(weights[row])),
            seen.rows[neighbours[row]],
            rows[row],
        )
        for column in range(len(target)):
            target[column] = weight * source[column]
    return rows


@kernel
def _transform(rows: FloatArray, rooted: bool, tolerance: float) -> tuple[FloatArray, FloatArray]:
    """The members' weights in the mean's shift, and the root of their covariance less ``I``."""
    count, size = len(rows), rows.shape[1] - 1
    change: FloatArray = np.empty((0, 0))
    if 2 * count < size:  # among the observations, which are few
        predicted, right = corner(rows, count, size), rows[:, size].copy()
        products = np.dot(predicted, predicted.T)
        if rooted:
            factors, vectors = np.linalg.eigh(products)
            basis = np.dot(vectors.T, predicted)
            scaled = basis.copy()
            for mode in range(count):
                root = np.sqrt(1 + max(factors[mode], 0.0))
                for member in range(size):
                    scaled[mode, member] *= -1 / (root * (1 + root))
            change = np.dot(basis.T, scaled)
        return np.dot(ridge_solution(products, right), predicted), change
    both = np.dot(rows.T, rows)
    products = corner(both, size, size)
    if rooted:
        change = inverse_root(products, tolerance)
        for member in range(size):
            change[member, member] -= 1
    return ridge_solution(products, both[size, :size].copy()), change


@kernel
def _apply(
    seen: Seen,
    shares: Shares,
    anomalies: FloatArray,
    tolerance: float,
    stack: IntArray,
    shifts: FloatArray,
    changes: FloatArray,
) -> None:
    neighbours, distances = np.empty(len(seen.rows), dtype=np.int32), np.empty(len(seen.rows))
    size, rooted = anomalies.shape[1], len(changes) > 0
    members, moved = np.empty((_CELLS_AT_ONCE, size)), np.empty((_CELLS_AT_ONCE, size))
    for node in range(len(shares.points)):
        rows = weighted_rows(seen, shares.points, node, neighbours, distances, stack)
        if not len(rows):
            continue
        mean, change = _transform(rows, rooted, tolerance)
        for start in range(shares.starts[node], shares.starts[node + 1], _CELLS_AT_ONCE):
            cells = shares.cells[start : min(start + _CELLS_AT_ONCE, shares.starts[node + 1])]
            _shift(cells, shares.weights, anomalies, mean, members, shifts)
            if rooted:
                np.dot(members[: len(cells)], change, moved[: len(cells)])
                _add_rows(cells, moved, changes)


@lean_kernel
def _shift(
    cells: IntArray,
    weights: FloatArray,
    anomalies: FloatArray,
    mean: FloatArray,
    members: FloatArray,
    shifts: FloatArray,
) -> None:
    """The weighted anomalies are left in ``members``."""
    for row, cell in enumerate(cells):
        total, weight, source, target = 0.0, weights[cell], anomalies[cell], members[row]
        for member in range(len(mean)):
            value = weight * source[member]
            target[member] = value
            total += value * mean[member]
        shifts[cell] += total


@lean_kernel
def _add_rows(cells: IntArray, rows: FloatArray, total: FloatArray) -> None:
    for row, cell in enumerate(cells):
        target, source = total[cell], rows[row]
        for member in range(len(source)):
            target[member] += source[member]


def transform_cells(
    seen: Seen,
    shares: Shares,
    anomalies: FloatArray,
    shifts: FloatArray,
    changes: FloatArray | None,
    tolerance: float,
) -> None:
    """Add to the ``shifts`` of the mean, and to the ``changes`` of the anomalies if wanted."""
    out = np.empty((0, 0)) if changes is None else changes

    def some(chunk: slice) -> None:
        _apply(seen, shares.part(chunk), anomalies, tolerance, scratch_stack(), shifts, out)

    over_slices(some, len(shares.points), min(len(shares.points) // 4 + 1, 64))


@kernel
def _corners(
    places: FloatArray, parity: IntArray, shape: IntArray, nodes: IntArray, weights: FloatArray
) -> None:
    """The corner of each cell's box that is odd or even as ``parity`` says, and its weight."""
    for cell in range(len(places)):
        node, weight = 0, 1.0
        for axis in range(len(shape)):
            below = int(places[cell, axis])
            nearest = below + ((below ^ parity[axis]) & 1)
            weight *= 1 - abs(places[cell, axis] - nearest)
            node = node * shape[axis] + nearest
        nodes[cell], weights[cell] = node if weight > 1e-9 else -1, weight


@dataclass(frozen=True)
class Reach:
    """How far an observation counts. It never counts for another group of components."""

    levels: tuple[FloatArray, ...]
    group: IntArray  # by component
    radius: float
    depth: float  # along the further axes, as a share of all their levels; zero for no limit

    def _axes(self, sites: Sites) -> FloatArray:
        if not self.depth:
            return np.empty((len(sites), 0))
        return heights(self.levels, sites) / np.array(
            [self.depth * len(values) for values in self.levels]
        )

    def points(self, sites: Sites) -> FloatArray:
        group = self.group[sites.component]
        return np.column_stack([sites.horizontal / self.radius, self._axes(sites), group])

    def shares(self, chart: FlatGrid, sites: Sites) -> Iterator[Shares]:
        """Multilinear interpolation between nodes, in passes that each give a cell one node."""
        chart = chart.spaced(self.radius / NODES_PER_RADIUS)
        per_radius = [min(_LEVELS_PER_RADIUS, self.depth * len(values)) for values in self.levels]
        density = np.array(per_radius if self.depth else [])
        places = np.column_stack(
            [
                chart.places(sites.horizontal),
                self._axes(sites) * density,
                self.group[sites.component],
            ]
        ).clip(0.0)
        shape = np.array([int(axis.max()) + 2 for axis in places.T])
        nodes = np.empty(len(sites), dtype=np.int64)
        weights = np.empty(len(sites))
        for parity in product(*(range(1 + bool(axis.any())) for axis in places.T)):
            _corners(places, np.array(parity), shape, nodes, weights)
            used, starts, cells = by_label(nodes, int(shape.prod()))
            indices = np.column_stack(np.unravel_index(used, tuple(shape))).astype(float)
            points = [
                chart.positions(indices[:, :2]) / self.radius,
                indices[:, 2:-1] / density,
                indices[:, -1],
            ]
            yield Shares(
                points=np.column_stack(points), starts=starts, cells=cells, weights=weights
            )
