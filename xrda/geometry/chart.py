"""A flat map of any horizontal grid, with regular nodes on it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from xrda.arrays import FloatArray
from xrda.geometry.sites import EARTH_RADIUS, on_circle

_MOST_PADDING = 8  # nodes for each column
_JITTER = 1e-5  # of an axis's span; single-precision coordinates are no more regular than this
_SAMPLED = 2000


@dataclass(frozen=True)
class Projection:
    """A map from Cartesian positions to two distances, each along a line or round a circle."""

    radii: tuple[float, ...]  # zero where straight
    frame: FloatArray | None = None  # on the sphere: the rotation before latitudes are taken

    @property
    def periods(self) -> FloatArray:
        return 2 * np.pi * np.array([*self.radii, 0.0][:2])

    def flat(self, positions: FloatArray) -> FloatArray:
        unrolled = np.zeros((len(positions), 2))
        if self.frame is not None:
            x, y, z = self.frame @ positions.T
            ring = np.sqrt(x * x + y * y)
            unrolled[:, 0] = EARTH_RADIUS * np.arctan2(z, ring)
            unrolled[:, 1] = self.radii[1] * np.where(ring > 1e-6, np.arctan2(y, x), 0.0)
            return unrolled
        columns = iter(positions.T)
        for axis, radius in enumerate(self.radii):
            first = next(columns)
            unrolled[:, axis] = radius * np.arctan2(next(columns), first) if radius else first
        return unrolled

    def cartesian(self, flat: FloatArray) -> FloatArray:
        if self.frame is not None:
            north = flat[:, 0] / EARTH_RADIUS
            east = flat[:, 1] / self.radii[1]
            parts = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
            return EARTH_RADIUS * np.column_stack(parts) @ self.frame
        axes = zip(flat.T, self.periods, self.radii, strict=False)
        return np.column_stack([on_circle(x, period) if r else x for x, period, r in axes])


@dataclass(frozen=True)
class FlatGrid:
    """Nodes ``steps`` apart, from ``origin`` on. Places on it are counted in nodes."""

    projection: Projection
    origin: FloatArray
    steps: FloatArray
    sizes: FloatArray  # the place of the last column, or the period where the axis is closed
    closed: tuple[bool, bool]

    @classmethod
    def of(cls, columns: FloatArray, every: FloatArray, surface: str) -> Self:
        """Nodes on ``columns`` if those are regular, else as dense as they are.

        They reach far enough to take in ``every`` position too.
        """
        projection = _projection(columns, surface)
        flat = projection.flat(columns)
        periods = projection.periods
        lines = [_distinct(axis, period) for axis, period in zip(flat.T, periods, strict=True)]
        spans = np.array([np.ptp(line) for line in lines])
        if len(lines[0]) * len(lines[1]) <= _MOST_PADDING * len(columns):
            steps = np.array([np.median(np.diff(line)) if len(line) > 1 else 1.0 for line in lines])
        else:
            steps = np.full(2, _spacing(columns))
        while np.prod(spans / steps + 1) > _MOST_PADDING * len(columns):
            steps = 2 * steps
        closed = (periods > 0) & (periods - spans < 1.6 * steps) & (spans > 0)
        lengths = np.where(closed, periods, spans)
        counts = np.maximum(np.rint(lengths / steps + 1e-3), 1)
        steps = np.where(lengths > 0, lengths / counts, steps)
        origin = np.array([line[0] for line in lines])
        chart = cls(
            projection=projection,
            origin=origin,
            steps=steps,
            sizes=lengths / steps,
            closed=(bool(closed[0]), bool(closed[1])),
        )
        return chart.covering(every)

    def covering(self, positions: FloatArray) -> Self:
        """The same lattice, with as many nodes as take in these positions."""
        places = self.places(positions)
        first = np.where(self.closed, 0.0, np.floor([axis.min() for axis in places.T]))
        last = [axis.max() for axis in places.T] - first
        sizes = np.where(self.closed, np.rint(self.sizes), last)
        return replace(self, origin=self.origin + first * self.steps, sizes=sizes)

    @property
    def shape(self) -> tuple[int, int]:
        first, second = np.ceil(self.sizes - 1e-6) + np.logical_not(self.closed)
        return int(first), int(second)

    def spaced(self, distance: float) -> Self:
        """The grid with as few of its nodes as leave them at most ``distance`` apart."""
        strides = np.maximum(np.floor(np.minimum(distance / self.steps, self.sizes) + 1e-3), 1)
        counts = np.ceil(self.sizes / strides - 1e-6)
        sizes = np.where(self.closed, counts, self.sizes / strides)
        strides = np.where(self.closed, self.sizes / np.maximum(counts, 1), strides)
        return replace(self, steps=self.steps * strides, sizes=sizes)

    def places(self, positions: FloatArray) -> FloatArray:
        places = self.projection.flat(positions)
        for axis, period in enumerate(self.projection.periods / self.steps):
            along = (places[:, axis] - self.origin[axis]) / self.steps[axis]
            if period:  # cut midway through the gap
                start = -1e-2 if self.closed[axis] else (self.sizes[axis] - period) / 2
                along -= period * np.floor((along - start) / period)
            nearest = np.rint(along)
            places[:, axis] = np.where(np.abs(along - nearest) <= 1e-2, nearest, along)
        return places

    def positions(self, places: FloatArray) -> FloatArray:
        return self.projection.cartesian(self.origin + places * self.steps)


def _distinct(values: FloatArray, period: float) -> FloatArray:
    """The distinct values in order.

    Round a circle they start after the widest gap, or else at zero.
    """
    values = np.sort(np.mod(values + _JITTER * period, period) if period else values)
    values = values[np.diff(values, prepend=-np.inf) > _JITTER * (period or np.ptp(values))]
    if period:
        gaps = np.diff(values, prepend=values[-1] - period)
        start = int(np.argmax(gaps > 0.95 * gaps.max()))
        values = np.concatenate([values[start:], values[:start] + period]) - _JITTER * period
    return values


def _spacing(columns: FloatArray) -> float:
    order = np.lexsort(np.round(columns / np.ptp(columns, axis=0).max(), 7).T)
    some = columns[order[:: len(columns) // _SAMPLED + 1]]
    distances = KDTree(columns).query(some, [min(4, len(columns))])[0]
    return float(np.median(distances)) or float(np.ptp(columns, axis=0).max() / len(columns) ** 0.5)


def _projection(columns: FloatArray, surface: str) -> Projection:
    if surface == "sphere":
        return _on_sphere(columns)
    radii: list[float] = []
    while columns.shape[1]:
        radius = np.hypot(columns[:, 0], columns[:, min(1, columns.shape[1] - 1)])
        round_ = surface == "ring" and columns.shape[1] > 1 and np.ptp(radius) < 1e-9 * radius[0]
        radii.append(float(radius.max()) if round_ else 0.0)
        columns = columns[:, 1 + round_ :]
    return Projection(tuple(radii[:2]))


def _on_sphere(columns: FloatArray) -> Projection:
    """Latitude and longitude, about a turned pole if the grid is regional and not along them."""
    frame = np.eye(3)
    centre = columns.mean(axis=0)
    north, east = Projection((0.0, 1.0), frame).flat(columns).T
    nodes = len(_distinct(north, 0.0)) * len(_distinct(east, 2 * np.pi))
    if nodes > _MOST_PADDING * len(columns) and np.linalg.norm(centre) > 0.3 * EARTH_RADIUS:
        up = centre / np.linalg.norm(centre)
        along = np.cross([0.0, 0.0, 1.0], up) if abs(up[2]) < 0.9999 else np.cross([1.0, 0, 0], up)
        along /= np.linalg.norm(along)
        frame = np.array([up, along, np.cross(up, along)])
    parallel = np.sqrt(np.mean(EARTH_RADIUS**2 - (columns @ frame[2]) ** 2).clip(1.0))
    return Projection((0.0, float(parallel)), frame)
