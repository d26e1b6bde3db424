"""Directed graphs in which every cell has a few earlier parents."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xrda.arrays import BoolArray, FloatArray, IntArray, groups, inverse
from xrda.geometry.lattice import find_lattice, nearest_earlier
from xrda.geometry.tree import REPEATED, Tree

_MANY = 5000  # rows, from which preparing a search pays


@dataclass(frozen=True)
class Graph:
    """Row ``r`` is cell ``order[r]``. Its ``parents`` are earlier rows, or -1.

    A ``repeated`` row shares the place of an earlier cell of its component, which is its only
    parent.
    """

    order: IntArray
    parents: IntArray
    repeated: BoolArray

    def families(self, rows: IntArray | slice) -> IntArray:
        """The cells of each row's parents, followed by its own."""
        parents = self.parents[rows]
        cells = np.where(parents >= 0, self.order[parents], -1)
        return np.column_stack([cells, self.order[rows]]).astype(np.int32, copy=False)


def spanning(size: int, count: int) -> IntArray:
    """Up to ``count`` rows of a coarse-to-fine order, in which all scales weigh alike."""
    if size <= count:
        return np.arange(size)
    steps = np.arange(count)
    return steps + np.floor((size - count + 1.0) ** (steps / (count - 1)) - 1).astype(int)


class Ordering:
    """The cells of one component, coarse to fine."""

    def __init__(
        self, points: FloatArray, ties: FloatArray | None = None, upright: FloatArray | None = None
    ) -> None:
        """Turned ``points`` have the neighbours of the ``upright`` ones, which may be a lattice."""
        self._points = points
        self._tree = Tree(points, ties)
        self._upright = points if upright is None else upright
        self.order = self._tree.coarse_to_fine()
        self._ranks = inverse(self.order)
        self.distinct = int(np.count_nonzero(self._tree.level != REPEATED))

    def parents(self, rows: IntArray, count: int) -> IntArray:
        """The nearest earlier rows."""
        earlier: IntArray = np.empty((len(rows), count), np.int32)
        left = np.ones(len(rows), dtype=bool)
        size = len(self.order)
        tree = self._tree
        ranks = self._ranks
        plane = self._points.shape[1] == 2 and len(rows) > _MANY and self.distinct == size
        if plane and count and (lattice := find_lattice(self._upright)) and min(lattice.shape) > 1:
            earlier, complete = nearest_earlier(lattice, self.order, rows, count)
            left = ~complete
        while left.any():
            # Early rows are few and far between, so a tree of their own finds them sooner.
            fewer = size // 6 if np.count_nonzero(left & (rows < size // 6)) > _MANY // 10 else 0
            if len(searched := np.flatnonzero(left & (rows >= fewer))):
                earlier[searched] = tree.nearest(
                    self._points[self.order[rows[searched]]], count, ranks, rows[searched]
                )
            left[searched] = False
            size = fewer
            if left.any():
                tree = Tree(self._points[self.order[:size]], within=tree)
                ranks = np.arange(size)
        return earlier

    def nearest(self, points: FloatArray) -> IntArray:
        """The row nearest to each of ``points``."""
        limits = np.full(len(points), self.distinct)
        return self._tree.nearest(points, 1, self._ranks, limits)[:, 0]

    def sample(self, rows: int, neighbors: int) -> IntArray:
        """The families of some rows of every scale."""
        chosen = spanning(self.distinct, rows)
        parents = self.parents(chosen, min(neighbors, self.distinct - 1))
        cells = np.where(parents >= 0, self.order[parents], -1)
        return np.column_stack([cells, self.order[chosen]]).astype(np.int32)


def _turned(points: FloatArray, turn: int) -> FloatArray:
    """The points under one of a fixed series of rotations; each orders them differently."""
    if turn == 0:
        return points
    axes = points.shape[1]
    rotation = np.linalg.qr(np.random.default_rng(turn).standard_normal((axes, axes)))[0]
    return (points - points.min(axis=0)) @ rotation


def nearest_graph(
    points: FloatArray,
    component: IntArray,
    neighbors: int,
    *,
    ties: FloatArray | None = None,
    links: Mapping[int, Sequence[int]] | None = None,
    turn: int = 0,
) -> Graph:
    """Give each cell its nearest earlier cells as parents, one component after another.

    ``links`` names the earlier components that each one depends on. A cell then also has, as
    parents, that component's cells at its own place and at its parents' places: the parents that
    a separable covariance calls for. With ``ties``, cells at one place follow that of least tie.
    Each ``turn`` orders the cells differently.
    """
    upright = points
    points = _turned(points, turn)
    members = groups(component)
    links = links or {}
    neighbors = min(neighbors, max(len(cells) for cells in members.values()) - 1)
    widths = [neighbors + 1, neighbors // 2 + 1][: max(map(len, links.values()), default=0)]
    order = np.empty(len(points), dtype=np.int32)
    parents = np.full((len(points), neighbors + sum(widths)), -1, dtype=np.int32)
    repeated = np.zeros(len(points), dtype=bool)
    fields: dict[int, tuple[Ordering, int]] = {}
    start = 0
    for label, cells in members.items():
        field = Ordering(points[cells], None if ties is None else ties[cells], upright[cells])
        fields[label], stop = (field, start), start + len(cells)
        order[start:stop] = cells[field.order]
        within_field = field.parents(np.arange(len(cells)), neighbors)
        parents[start:stop, :neighbors] = (
            np.where(within_field >= 0, within_field + start, -1) if start else within_field
        )
        column = neighbors
        for other, width in zip(links.get(label, ()), widths, strict=False):
            partner = fields[other][0].nearest(points[order[start:stop]]) + fields[other][1]
            near = np.column_stack([np.arange(len(cells)), within_field[:, : width - 1]])
            parents[start:stop, column : column + width] = np.where(near >= 0, partner[near], -1)
            column += width
        if ties is not None:
            repeated[start + field.distinct : stop] = True
        start = stop
    parents[repeated, 1:] = -1
    return Graph(order, parents, repeated)


def renumbered(families: IntArray) -> tuple[IntArray, IntArray]:
    """The cells that some families hold, and those families as positions among them."""
    cells, local = np.unique(families, return_inverse=True)
    return cells, np.where(families >= 0, local.reshape(families.shape), -1).astype(np.int32)
