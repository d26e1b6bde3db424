"""Where the entries of a state or observation vector are."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray

EARTH_RADIUS = 6371.0  # km


def on_sphere(latitude: FloatArray, longitude: FloatArray) -> FloatArray:
    """Cartesian km of positions in degrees, so that straight-line distance is the chord."""
    # Single precision stores the pole as 89.99999; a row of cells there is still one place.
    at_pole = np.abs(np.abs(latitude) - 90) < 1e-4
    north = np.deg2rad(latitude)
    east = np.deg2rad(np.mod(longitude, 360.0))
    ring = np.where(at_pole, 0.0, np.cos(north))
    parts = np.broadcast_arrays(ring * np.cos(east), ring * np.sin(east), np.sin(north))
    return EARTH_RADIUS * np.stack(parts, axis=-1)


def on_circle(coordinate: FloatArray, period: float) -> FloatArray:
    """A periodic coordinate bent into a circle: chords keep every correlation model valid."""
    angle = 2 * np.pi * np.mod(coordinate, period) / period
    return period / (2 * np.pi) * np.stack([np.cos(angle), np.sin(angle)], axis=-1)


@dataclass(frozen=True)
class Sites:
    """Positions of vector entries.

    ``horizontal`` is Cartesian, and NaN for a global parameter. ``axes`` holds coordinates in
    other units (the vertical, then time), each of which needs its own scale. A ``component`` is
    one field: a variable, or one slice of it along a dimension without a metric.
    """

    horizontal: FloatArray
    axes: FloatArray
    variable: IntArray
    component: IntArray
    surface: str = "plane"  # or "sphere", or "ring" when a planar axis is periodic

    @classmethod
    def of(cls, horizontal: FloatArray, surface: str = "plane") -> Self:
        """The sites of one field without levels."""
        zeros = np.zeros(len(horizontal), dtype=np.int32)
        return cls(
            horizontal=horizontal,
            axes=np.empty((len(horizontal), 0)),
            variable=zeros,
            component=zeros,
            surface=surface,
        )

    def __len__(self) -> int:
        return len(self.horizontal)

    def __getitem__(self, index: IntArray | BoolArray | slice) -> Self:
        return replace(
            self,
            horizontal=self.horizontal[index],
            axes=self.axes[index],
            variable=self.variable[index],
            component=self.component[index],
        )

    def joined(self, other: "Sites") -> Self:
        return replace(
            self,
            horizontal=np.concatenate([self.horizontal, other.horizontal]),
            axes=np.concatenate([self.axes, other.axes]),
            variable=np.concatenate([self.variable, other.variable]),
            component=np.concatenate([self.component, other.component]),
        )

    @property
    def located(self) -> BoolArray:
        return np.isfinite(self.horizontal[:, 0])

    @property
    def extent(self) -> float:
        """The diagonal of the horizontal bounding box."""
        return float(np.linalg.norm([np.ptp(column) for column in self.horizontal.T]))

    def points(self, stretch: FloatArray | float = 1.0) -> FloatArray:
        """One Cartesian space, with each further axis multiplied by its ``stretch``."""
        if not self.axes.shape[1]:
            return self.horizontal
        return np.column_stack([self.horizontal, self.axes * stretch])

    def seen_by(self, operator: sparse.csr_array) -> Self:
        """The centre of what each row of a linear operator reads; any site for an empty row."""
        weights = abs(operator)
        empty = np.flatnonzero(weights.sum(axis=1) == 0)
        if empty.size:
            weights += sparse.csr_array((np.ones(empty.size), (empty, 0 * empty)), weights.shape)
        weights.data /= np.repeat(weights.sum(axis=1), np.diff(weights.indptr))
        return replace(
            self[self.heaviest(weights)],
            horizontal=weights @ self.horizontal,
            axes=weights @ self.axes,
        )

    def heaviest(self, weights: sparse.csr_array) -> IntArray:
        """The site of greatest weight in each row; between equals, position decides."""
        count = weights.shape[0]
        rows = np.repeat(np.arange(count), np.diff(weights.indptr))
        cells = weights.indices
        key: FloatArray = weights.data.astype(np.float32)
        for column in (*self.horizontal.T, *self.axes.T, None, None):
            if len(rows) == count:
                break
            best = key == np.maximum.reduceat(key, np.searchsorted(rows, np.arange(count)))[rows]
            rows = rows[best]
            cells = cells[best]
            key = np.arange(len(cells) * 1.0) if column is None else np.nan_to_num(column[cells])
        return cells
