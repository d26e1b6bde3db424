"""A state as a stack of horizontal layers over one chart."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.geometry.chart import FlatGrid
from xrda.geometry.sites import Sites

_MOST_LEVELS = 256
_BINS = 48  # where the levels differ from column to column


@dataclass(frozen=True)
class Layers:
    """A layer is one component at one level and time. Every site must have a position."""

    chart: FlatGrid
    levels: tuple[FloatArray, ...]  # along each further axis
    layer: IntArray  # of each site
    component: IntArray  # of each layer
    variable: IntArray  # of each layer
    keys: IntArray  # of each layer

    @classmethod
    def of(cls, sites: Sites) -> Self:
        key = _keys(levels := tuple(map(_levels, sites.axes.T)), sites)
        counts = np.bincount(key)
        layer = (np.cumsum(counts > 0) - 1).astype(np.int32)[key]
        example = np.empty(layer.max() + 1, dtype=np.int64)
        example[layer] = np.arange(len(layer))
        columns = sites.horizontal[key == counts.argmax()]
        chart = FlatGrid.of(columns, sites.horizontal, sites.surface)
        return cls(
            chart=chart,
            levels=levels,
            layer=layer,
            component=sites.component[example],
            variable=sites.variable[example],
            keys=key[example],
        )

    def containing(self, sites: Sites) -> IntArray:
        """The layer of other sites, or one past the last where there is no such layer."""
        keys = _keys(self.levels, sites)
        place = np.searchsorted(self.keys, keys)
        return np.where(self.keys.take(place, mode="clip") == keys, place, len(self.keys))


def _keys(levels: tuple[FloatArray, ...], sites: Sites) -> IntArray:
    key = sites.component.astype(np.int64)
    for values, axis in zip(levels, sites.axes.T, strict=True):
        key = key * len(values) + np.searchsorted((values[1:] + values[:-1]) / 2, axis)
    return key


def heights(levels: tuple[FloatArray, ...], sites: Sites) -> FloatArray:
    """The further axes counted in levels, since models put those where things change."""
    in_levels = np.empty(sites.axes.shape)
    for axis, values in enumerate(levels):
        in_levels[:, axis] = np.interp(sites.axes[:, axis], values, np.arange(len(values)))
    return in_levels


def _levels(axis: FloatArray) -> FloatArray:
    values = np.unique(axis[np.diff(axis, prepend=np.nan) != 0])
    if len(values) <= _MOST_LEVELS:
        return values
    return np.unique(np.quantile(axis, np.linspace(0, 1, _BINS)))
