"""A tree of halved boxes, which gives a coarse-to-fine order and answers neighbour queries.

Every choice is made from positions alone, so the order in which points are stored, and hence the
layout of the user's array, has no effect.
"""

from typing import NamedTuple

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.linalg.parallel import kernel, lean_kernel, over_slices

_LEAF = 16
_DEPTH = 512  # each split halves one of a few axes, of 2**24 steps each
_STEPS = 2.0**24
_PASSES = np.array([0, 4, 2, 6, 1, 5, 3, 7], dtype=np.int16)
_FEWEST_FOR_PASSES = 10_000  # below this, long chains of ancestors cost little
REPEATED = -1  # the level of a point that repeats another's position


class Boxes(NamedTuple):
    """The arrays of a tree, in a form that kernels accept. Points are stored in tree order."""

    points: FloatArray
    bounds: FloatArray  # (box, low or high, axis)
    links: IntArray  # (box, first point / end of points / first of two children, or -1)


@lean_kernel
def _most_central(
    points: FloatArray, ties: FloatArray, start: int, stop: int, box: FloatArray
) -> int:
    best, least = start, np.inf
    for point in range(start, stop):
        distance = 0.0
        for axis in range(points.shape[1]):
            distance += (2 * points[point, axis] - box[0, axis] - box[1, axis]) ** 2
        if distance == least:
            difference = ties[point] - ties[best]
            for axis in range(points.shape[1]):
                if points[point, axis] != points[best, axis]:
                    difference = points[point, axis] - points[best, axis]
            if difference < 0:
                best = point
        elif distance < least:
            best, least = point, distance
    return best


@lean_kernel
def _halve(
    points: FloatArray,
    ties: FloatArray,
    index: IntArray,
    level: IntArray,
    bounds: FloatArray,
    links: IntArray,
    stack: IntArray,
    box: FloatArray,
) -> int:
    """Sort the points into the tree. Returns the boxes used, or -1 if they ran out.

    A box none of whose points has a level gives its own size, as a level, to the most central.
    """
    axes = points.shape[1]
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = 0, len(points), 0, 60
    pending, used = 1, 1
    while pending:
        pending -= 1
        start, stop, node = stack[pending, 0], stack[pending, 1], stack[pending, 2]
        size, widest, taken = stack[pending, 3], 0, False
        if stop - start == 1 and node < 0:
            if level[index[start]] == REPEATED:
                level[index[start]] = size
            continue
        diagonal = 0.0
        for axis in range(axes):
            low = high = points[start, axis]
            for point in range(start, stop):
                low, high = min(low, points[point, axis]), max(high, points[point, axis])
            box[0, axis], box[1, axis] = low, high
            diagonal += (high - low) ** 2
            if high - low > box[1, widest] - box[0, widest]:
                widest = axis
            if node >= 0:
                bounds[node, 0, axis], bounds[node, 1, axis] = low, high
        for point in range(start, stop):
            taken = taken or level[index[point]] != REPEATED
        if not taken:
            level[index[_most_central(points, ties, start, stop, box)]] = size
        child = -1
        if node >= 0:
            if stop - start > _LEAF and diagonal > 0:
                child, used = used, used + 2
                if used > len(links):
                    return -1
            links[node, 0], links[node, 1], links[node, 2] = start, stop, child
        if diagonal == 0:
            continue
        middle, split = (box[0, widest] + box[1, widest]) / 2, start
        for point in range(start, stop):
            if points[point, widest] <= middle:
                for axis in range(axes):
                    points[point, axis], points[split, axis] = (
                        points[split, axis],
                        points[point, axis],
                    )
                index[point], index[split] = index[split], index[point]
                ties[point], ties[split] = ties[split], ties[point]
                split += 1
        halved = int(np.log2(diagonal))
        for side in range(2):
            stack[pending, 0] = split if side else start
            stack[pending, 1] = stop if side else split
            stack[pending, 2] = child + side if child >= 0 else -1
            stack[pending, 3] = halved
            pending += 1
    return used


@lean_kernel
def _gap(bounds: FloatArray, node: int, queries: FloatArray, query: int) -> float:
    """Squared distance from a query point to a box."""
    total = 0.0
    for axis in range(queries.shape[1]):
        value = queries[query, axis]
        total += max(bounds[node, 0, axis] - value, value - bounds[node, 1, axis], 0.0) ** 2
    return total


@kernel
def _lowest_ranks(links: IntArray, ranks: IntArray) -> IntArray:
    lowest = np.empty(len(links), dtype=np.int32)
    for node in range(len(links) - 1, -1, -1):
        child = links[node, 2]
        if child >= 0:
            lowest[node] = min(lowest[child], lowest[child + 1])
        else:
            lowest[node] = ranks[links[node, 0]]
            for point in range(links[node, 0], links[node, 1]):
                lowest[node] = min(lowest[node], ranks[point])
    return lowest


@lean_kernel
def _rank(near: FloatArray, who: IntArray, size: int, nearer: FloatArray, whom: IntArray) -> None:
    """Sort by distance, then by rank. Counting has no branches, so it beats swapping for so few."""
    for entry in range(size):
        place = 0
        for other in range(size):
            place += (near[other] < near[entry]) | (
                (near[other] == near[entry]) & (who[other] < who[entry])
            )
        nearer[place], whom[place] = near[entry], who[entry]


@lean_kernel
def _search(
    boxes: Boxes,
    ranks: IntArray,
    lowest: IntArray,
    queries: FloatArray,
    limits: IntArray,
    neighbours: IntArray,
    distances: FloatArray,
    numbers: IntArray,
) -> None:
    """Collect the points within a radius, and rank them.

    Successive queries lie close together, so each starts from the radius that served the last.
    """
    points, bounds, links = boxes
    count, room, guess = neighbours.shape[1], distances.shape[1], 1.0
    near, nearer, who, whom, stack = distances[0], distances[1], numbers[0], numbers[1], numbers[2]
    for query in range(len(queries)):
        limit, radius = limits[query], guess
        while True:
            size, pending, stack[0], complete = 0, 1, 0, True
            while pending:
                pending -= 1
                node = stack[pending]
                if lowest[node] >= limit:
                    continue
                if _gap(bounds, node, queries, query) > radius:
                    complete = False
                    continue
                child = links[node, 2]
                if child >= 0:
                    stack[pending], stack[pending + 1] = child, child + 1
                    pending += 2
                    continue
                for point in range(np.uint32(links[node, 0]), np.uint32(links[node, 1])):
                    distance = 0.0
                    for axis in range(points.shape[1]):
                        distance += (points[point, axis] - queries[query, axis]) ** 2
                    near[size], who[size] = distance, ranks[point]
                    size += (distance <= radius) & (ranks[point] < limit)
                    complete &= (distance <= radius) | (ranks[point] >= limit)
                    if size == room:
                        _rank(near, who, size, nearer, whom)
                        near, nearer, who, whom = nearer, near, whom, who
                        size, radius = count, near[count - 1]
            if size >= count or complete:
                break
            radius = 3 * radius + 1
        _rank(near, who, size, nearer, whom)
        for slot in range(count):
            neighbours[query, slot] = whom[slot] if slot < size else -1
        if size >= count:
            guess = max(1.4 * nearer[count - 1], 0.7 * guess)


@lean_kernel
def within(
    boxes: Boxes,
    queries: FloatArray,
    query: int,
    neighbours: IntArray,
    distances: FloatArray,
    stack: IntArray,
) -> int:
    """List the points less than one unit from a query, and return how many there are."""
    points, bounds, links = boxes
    count, pending = 0, 1
    stack[0] = 0
    while pending:
        pending -= 1
        node = stack[pending]
        if _gap(bounds, node, queries, query) >= 1.0:
            continue
        child = links[node, 2]
        if child >= 0:
            stack[pending], stack[pending + 1] = child, child + 1
            pending += 2
            continue
        for point in range(links[node, 0], links[node, 1]):
            distance = 0.0
            for axis in range(points.shape[1]):
                distance += (points[point, axis] - queries[query, axis]) ** 2
            if distance < 1.0:
                neighbours[count], distances[count] = point, np.sqrt(distance)
                count += 1
    return count


class Tree:
    """A tree over ``points``. Of points at one place, that with the least ``ties`` leads."""

    def __init__(
        self, points: FloatArray, ties: FloatArray | None = None, within: "Tree | None" = None
    ) -> None:
        """A tree ``within`` another snaps points as that one does."""
        self._origin: FloatArray = (
            within._origin if within else np.array([column.min() for column in points.T])
        )
        self._scale: float = (
            within._scale
            if within
            else _STEPS / (max(np.ptp(column) for column in points.T) or 1.0)
        )
        size = len(points)
        capacity = len(points) // 3 + 8
        used = -1
        while used < 0:
            snapped = self.snap(points)
            self.index = np.arange(size, dtype=np.int32)  # the point stored at each place
            self.level = np.full(size, REPEATED, dtype=np.int32)  # higher is coarser
            bounds = np.empty((capacity, 2, points.shape[1]))
            links = np.empty((capacity, 3), dtype=np.int32)
            breaks = np.arange(size, dtype=float) if ties is None else np.array(ties, dtype=float)
            stack = np.empty((_DEPTH, 4), dtype=np.int64)
            used = _halve(
                snapped,
                breaks,
                self.index,
                self.level,
                bounds,
                links,
                stack,
                np.empty(bounds.shape[1:]),
            )
            capacity *= 4
        self._boxes = Boxes(snapped, bounds[:used].copy(), links[:used].copy())

    def snap(self, points: FloatArray) -> FloatArray:
        """Whole-number coordinates: distances are then exact, and rounding breaks no tie."""
        return np.ascontiguousarray(np.rint((points - self._origin) * self._scale))

    def places(self) -> IntArray:
        """A number for each point that is shared by points at one place, and only by them."""
        moved = np.any(self._boxes.points[1:] != self._boxes.points[:-1], axis=1)
        places = np.empty_like(self.index)
        places[self.index] = np.concatenate([[0], np.cumsum(moved)])
        return places

    def coarse_to_fine(self) -> IntArray:
        """An approximate max-min order, with repeated positions last.

        Among many points, each level is taken in interleaved passes. In one pass, every point
        depends on the one before it, and a few points have all others as their ancestors.
        """
        coarseness = -self.level[self.index].astype(np.int8)
        order = np.argsort(coarseness, kind="stable")
        if len(order) < _FEWEST_FOR_PASSES:
            return self.index[order]
        passes = _PASSES[np.arange(len(order)) % len(_PASSES)]
        keys = coarseness[order].astype(np.int16) * len(_PASSES) + passes
        return self.index[order[np.argsort(keys, kind="stable")]]

    def nearest(
        self, queries: FloatArray, count: int, ranks: IntArray, limits: IntArray
    ) -> IntArray:
        """The ``ranks`` of each query's nearest points among those ranked below its limit.

        Nearest come first, equal distances go to the lower rank, and -1 fills what is missing.
        """
        stored = ranks[self.index].astype(np.int32)
        lowest = _lowest_ranks(self._boxes.links, stored)
        limits = limits.astype(np.int32, copy=False)
        neighbours = np.empty((len(queries), count), dtype=np.int32)

        def search(part: slice) -> None:
            room = 4 * count + 2 * _LEAF
            work = np.empty((2, room)), np.empty((3, max(room, _DEPTH)), dtype=np.int32)
            points = self.snap(queries[part])
            _search(self._boxes, stored, lowest, points, limits[part], neighbours[part], *work)

        if count:
            over_slices(search, len(queries), 2048)
        return neighbours

    def boxes(self, points: FloatArray) -> Boxes:
        """The tree for `within`, given the points it was built on."""
        bounds = self._boxes.bounds + np.array([[-1.0], [1.0]])
        stored = np.ascontiguousarray(points[self.index], dtype=float)
        return Boxes(stored, bounds / self._scale + self._origin, self._boxes.links)


def scratch_stack() -> IntArray:
    """Working space for `within`."""
    return np.empty(_DEPTH, dtype=np.int32)
