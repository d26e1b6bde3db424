"""Boxes that share out a grid's columns and its observations, by their positions alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xrda.arrays import FloatArray, IntArray

_FADE = 0.04  # of a region's narrowest side, on either side of its edges


class Region(NamedTuple):
    """A box of columns.

    It owns what lies from ``low`` up to ``high``, which are infinite at the outer edges.

    Its columns lie between ``first`` and ``last``. Across its edges it fades out over twice the
    ``margin``.
    """

    low: FloatArray
    high: FloatArray
    first: FloatArray
    last: FloatArray
    margin: float

    def weight(self, points: FloatArray) -> FloatArray:
        """To be divided by the sum over all regions."""
        inside = np.minimum(points - self.low, self.high - points)
        return np.prod(np.clip(0.5 + inside / (2 * self.margin), 0.0, 1.0), axis=1)

    def touches(self, first: FloatArray, last: FloatArray) -> bool:
        return bool(np.all((last > self.low - self.margin) & (first < self.high + self.margin)))

    def distance(self, points: FloatArray) -> FloatArray:
        beyond = np.maximum(self.first - points, points - self.last)
        return np.linalg.norm(np.maximum(beyond, 0.0), axis=1)


def _cut(along: FloatArray, heavy: FloatArray, load: np.ndarray, share: float) -> float | None:
    """Between two values of ``along``, with about this share of the ``load`` at ``heavy`` below."""
    order = np.argsort(heavy)
    total = np.cumsum(load[order])
    wanted = heavy[order[np.searchsorted(total, share * total[-1])]]
    slack = 1e-9 * np.ptp(along)
    below = along <= np.clip(wanted + slack, along.min() + slack, along.max() - slack)
    return (along[below].max() + along[~below].min()) / 2 if slack and not below.all() else None


def regions_of(
    columns: FloatArray, seen: FloatArray, load: IntArray, most_columns: int, most_load: int
) -> Iterator[tuple[Region, IntArray]]:
    """Each region with the observations that it owns, among those ``seen`` at some places."""
    endless = np.full(columns.shape[1], np.inf)
    pending = [(-endless, endless, columns, np.arange(len(seen)))]
    while pending:
        low, high, inside, rows = pending.pop()
        first = inside.min(axis=0)
        last = inside.max(axis=0)
        sides = last - first
        needs = (len(inside) / most_columns, load[rows].sum() / most_load)
        axis = int(np.argmax(sides.astype(np.float32)))
        parts = int(np.ceil(max(needs)))
        cut = None
        if parts > 1:
            by_columns = inside[:, axis], np.ones(len(inside))
            heavy = by_columns if needs[0] >= needs[1] else (seen[rows, axis], load[rows])
            cut = _cut(inside[:, axis], heavy[0], heavy[1], parts // 2 / parts)
        if cut is None:
            width = np.sort(sides)[-2] or sides.max() or 1.0
            yield (
                Region(low=low, high=high, first=first, last=last, margin=_FADE * float(width)),
                rows,
            )
            continue
        here = np.arange(len(low)) == axis
        below = inside[:, axis] < cut
        lower = seen[rows, axis] < cut
        pending.append((np.where(here, cut, low), high, inside[~below], rows[~lower]))
        pending.append((low, np.where(here, cut, high), inside[below], rows[lower]))


def evenly(columns: FloatArray, count: int) -> IntArray:
    """Some evenly spread columns: at most about ``count`` of them, each the nearest to the middle
    of a box on a lattice.
    """
    first = columns.min(axis=0)
    sides = np.sort(columns.max(axis=0) - first)[-2:]
    step = max(np.sqrt(sides.prod() / count), sides[1] / count)
    while True:
        places = (columns - first) / step + 1e-6
        boxes = np.floor(places).astype(np.int64)
        boxes = np.ravel_multi_index(tuple(boxes.T), tuple(boxes.max(axis=0) + 1))
        if (occupied := len(np.unique(boxes))) <= 1.1 * count:
            break
        step *= np.sqrt(occupied / count)
    # Slightly off the middle, so that no two columns of a regular grid are equally near.
    away = np.sum((places % 1 - 0.5 + 1e-3 * np.arange(1, len(first) + 1)) ** 2, axis=1)
    order = np.lexsort((away, boxes))
    return np.sort(order[np.diff(boxes[order], prepend=-1) > 0])


def thinned(seen: FloatArray, load: IntArray, most: int) -> IntArray:
    """Whole places, up to a load: half of it scattered, and half in a few full-density clusters."""
    if load.sum() <= most:
        return np.arange(len(seen))
    places, place = np.unique(seen.astype(np.float32), axis=0, return_inverse=True)
    loads = np.bincount(place.ravel(), load)
    kept = np.zeros(len(places), dtype=bool)

    def keep(order: IntArray, budget: float) -> None:
        kept[order[: np.searchsorted(np.cumsum(loads[order]), budget) + 1]] = True

    keep(scattered := np.random.default_rng(0).permutation(len(places)), most / 2)
    for centre in places[scattered[:4]]:
        keep(np.argsort(np.sum((places - centre) ** 2, axis=1), kind="stable"), most / 8)
    return np.flatnonzero(kept[place.ravel()])
