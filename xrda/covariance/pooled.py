"""A covariance between all layers at every horizontal lag, the same everywhere on a chart.

Pooling over the grid leaves little sampling noise, and keeping the lags keeps what one variable
has to do with another's gradient. Layers are reduced to a few modes, and products go by FFT.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import fft, sparse

from xrda.arrays import FloatArray, IntArray
from xrda.cache import Cache
from xrda.covariance.operators import Covariance, LocalEntries
from xrda.linalg.parallel import kernel, lean_kernel, over_slices, thread_count

Shape = tuple[int, int]
_THREADED_FROM = 200_000  # numbers
_LOOKED_UP = 3000  # nodes times modes


def workers(array: np.ndarray) -> int:
    return thread_count() if array.size > _THREADED_FROM else 1


@dataclass(frozen=True)
class Lags:
    """``table[i, j]`` is the modes' covariance at the lags ``along[0][i]`` and ``along[1][j]``.

    It is zero at other lags. Lags count nodes, and repeat with the ``periods``.
    """

    table: FloatArray
    along: tuple[IntArray, IntArray]
    periods: Shape
    _spectra: Cache[np.ndarray] = field(default_factory=Cache)

    def cropped(self, extent: IntArray) -> Shape:
        """Periods that are enough for nodes which span no more than ``extent``."""
        first, second = (
            min(fft.next_fast_len(int(size + min(np.abs(lags).max(), size - 1)), True), period)
            for size, lags, period in zip(extent, self.along, self.periods, strict=True)
        )
        return first, second

    def spectrum(self, shape: Shape) -> np.ndarray:
        def transformed() -> np.ndarray:
            kept = [
                (np.abs(lags) < size / 2) | (size == period)
                for lags, size, period in zip(self.along, shape, self.periods, strict=True)
            ]
            rows, columns = (self.along[axis][kept[axis]] % shape[axis] for axis in (0, 1))
            part = np.zeros((len(rows), shape[1], *self.table.shape[2:]), self.table.dtype)
            part[:, columns] = self.table[np.ix_(*kept)]
            part = fft.rfft(part, axis=1, workers=workers(part))
            whole = np.zeros((shape[0], *part.shape[1:]), part.dtype)
            whole[rows] = part
            return fft.fft(whole, axis=0, overwrite_x=True, workers=workers(whole))

        return self._spectra.get(shape, transformed)

    def index(self, axis: int) -> IntArray:
        """The place in the table of each lag within one period, or -1."""
        places = np.full(self.periods[axis], -1)
        places[self.along[axis]] = np.arange(len(self.along[axis]))
        return places


@lean_kernel
def exchange(
    places: FloatArray,
    layer: IntArray,
    loadings: FloatArray,
    values: FloatArray,
    nodes: FloatArray,
    reading: bool,
) -> None:
    """Add the bilinear interpolation of the modes to ``values``, or its adjoint to ``nodes``.

    ``nodes`` is (row, column, mode, vector).
    """
    height, width, modes, vectors = nodes.shape
    for cell in range(len(places)):
        row, column = int(np.floor(places[cell, 0])), int(np.floor(places[cell, 1]))
        down, across = places[cell, 0] - row, places[cell, 1] - column
        loading, value = loadings[layer[cell]], values[cell]
        for corner in range(4):
            weight = (down if corner & 1 else 1 - down) * (across if corner & 2 else 1 - across)
            if weight == 0:
                continue
            node = nodes[(row + (corner & 1)) % height, (column + (corner >> 1)) % width]
            for mode in range(modes):
                factor, part = weight * loading[mode], node[mode]
                if reading:
                    for vector in range(vectors):
                        value[vector] += factor * part[vector]
                else:
                    for vector in range(vectors):
                        part[vector] += factor * value[vector]


def read_nodes(
    places: FloatArray, layer: IntArray, loadings: FloatArray, nodes: FloatArray
) -> FloatArray:
    values = np.zeros((len(layer), nodes.shape[3]))

    def read(chunk: slice) -> None:
        exchange(places[chunk], layer[chunk], loadings, values[chunk], nodes, True)

    over_slices(read, len(layer), 20_000)
    return values


@kernel
def _entries(
    families: IntArray,
    nodes: IntArray,
    loadings: FloatArray,
    table: FloatArray,
    rows: IntArray,
    columns: IntArray,
) -> FloatArray:
    width, modes = families.shape[1], loadings.shape[1]
    packed = np.zeros((width * (width + 1) // 2, len(families)))
    carried = np.empty(modes)
    for family, members in enumerate(families):
        for a, first in enumerate(members):
            known = -1, -1
            for b, second in enumerate(members[: a + 1]):
                if first < 0 or second < 0:
                    continue
                lag = (
                    rows[nodes[first, 0] - nodes[second, 0]],
                    columns[nodes[first, 1] - nodes[second, 1]],
                )
                if min(lag) < 0:
                    continue
                if lag != known:  # the observations of one profile share their lag
                    known, block = lag, table[lag[0], lag[1]]
                    carried[:] = 0.0
                    for mode in range(modes):
                        for other in range(modes):
                            carried[other] += loadings[first, mode] * block[mode, other]
                total = 0.0
                for mode in range(modes):
                    total += carried[mode] * loadings[second, mode]
                packed[a * (a + 1) // 2 + b, family] = total
    return packed


@dataclass(frozen=True)
class Pooled(Covariance):
    """A cell is its ``scale`` times its layer's ``loadings`` on the modes at its place."""

    lags: Lags
    loadings: FloatArray
    places: FloatArray
    layer: IntArray
    scale: FloatArray
    size: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", len(self.layer))

    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        lowest, highest = np.transpose([(axis.min(), axis.max()) for axis in self.places.T])
        shape = self.lags.cropped(np.ceil(highest) - np.floor(lowest) + 1)
        nodes, unit = self.on_nodes(cells, block, shape)
        product = read_nodes(self.places, self.layer, self.loadings, nodes)
        product *= unit * self.scale[:, None]
        return product

    def on_nodes(
        self, cells: IntArray, block: FloatArray, shape: Shape
    ) -> tuple[FloatArray, float]:
        """`columns` as modes on nodes that repeat with this ``shape``, and their unit."""
        # Observations' weights may be too small or large for single precision.
        block = block * self.scale[cells, None]
        unit = np.abs(block).max() or 1.0
        nodes = np.zeros((*shape, self.loadings.shape[1], block.shape[1]), self.lags.table.dtype)
        exchange(self.places[cells], self.layer[cells], self.loadings, block / unit, nodes, False)
        spectrum = self.lags.spectrum(shape)
        waves = fft.rfft2(nodes, axes=(0, 1), workers=workers(nodes))
        if nodes.shape[2] == 1:
            waves *= spectrum
        else:
            step = _THREADED_FROM // spectrum[0].size
            over_slices(
                lambda chunk: np.matmul(spectrum[chunk], waves[chunk], waves[chunk]),
                len(waves),
                step,
            )
        return fft.irfft2(waves, shape, axes=(0, 1), workers=workers(nodes)), unit

    def restrict(self, cells: IntArray) -> Self:
        """Where the cells lie in fewer layers than there are modes, those become the modes."""
        lags = self.lags
        loadings = self.loadings
        layer = self.layer[cells]
        if len(used := np.flatnonzero(np.bincount(layer))) < loadings.shape[1]:
            used_loadings = loadings[used].astype(lags.table.dtype)
            lags = Lags(used_loadings @ lags.table @ used_loadings.T, lags.along, lags.periods)
            loadings = np.eye(len(used))
            layer = np.searchsorted(used, layer)
        return type(self)(lags, loadings, self.places[cells], layer, self.scale[cells])

    def between(self, operator: sparse.csr_array) -> FloatArray:
        """The product ``H C H'``, from the table itself, where few nodes are read."""
        periods = self.lags.periods
        modes = self.loadings.shape[1]
        corners = np.floor(self.places)[:, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]
        weights = np.prod(1 - np.abs(corners - self.places[:, None]), axis=2)
        cell, corner = np.nonzero(weights)
        nodes, node = np.unique(
            corners[cell, corner].astype(np.int64) % periods, axis=0, return_inverse=True
        )
        if (size := len(nodes) * modes) > _LOOKED_UP:
            return super().between(operator)
        values = (
            self.loadings[self.layer[cell]] * (weights[cell, corner] * self.scale[cell])[:, None]
        )
        indices = cell.repeat(modes), (node.reshape(-1, 1) * modes + np.arange(modes)).ravel()
        reads = operator @ sparse.csr_array((values.ravel(), indices), (self.size, size))
        table = np.pad(self.lags.table, [(0, 1), (0, 1), (0, 0), (0, 0)])  # for the index -1
        rows, columns = (self.lags.index(k)[nodes[:, k, None] - nodes[:, k]] for k in (0, 1))
        return reads @ (reads @ table[rows, columns].swapaxes(1, 2).reshape(size, size)).T

    def local_entries(self, operator: sparse.csr_array) -> LocalEntries:
        """The covariances between neighbours, as if each observation stood at the node nearest to
        its heaviest cell.
        """
        periods = self.lags.periods
        entries = operator.tocoo()
        rows, cells = entries.coords
        reads = entries.data * self.scale[cells], (rows, self.layer[cells])
        loadings = sparse.csr_array(reads, (operator.shape[0], len(self.loadings))) @ self.loadings
        nearest = np.floor(self.places[cells] + 0.51).astype(np.int64) % periods
        order = np.lexsort((*nearest.T, np.abs(entries.data).astype(np.float32)))
        nodes = np.zeros((operator.shape[0], 2), dtype=np.int64)
        nodes[rows[order]] = nearest[order]
        index = self.lags.index(0), self.lags.index(1)
        return lambda families: _entries(families, nodes, loadings, self.lags.table, *index)
