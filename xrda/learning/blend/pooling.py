"""Learning the pooled covariance from the members."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import fft

from xrda.arrays import BoolArray, FloatArray, IntArray, groups
from xrda.covariance.operators import Covariance, Diagonal, Sum
from xrda.covariance.pooled import Lags, Pooled, workers
from xrda.covariance.taper import gaspari_cohn
from xrda.geometry.chart import FlatGrid
from xrda.geometry.layers import Layers
from xrda.geometry.sites import Sites
from xrda.linalg.labels import by_label
from xrda.linalg.parallel import lean_kernel, over_slices, thread_map
from xrda.linalg.rows import Rows

_NODES_PER_WINDOW = 32
_MOST_MODES = 24
_WEAKEST_MODE = 0.002  # as a share of one variable's variance
_SAMPLED_NODES = 300
_LARGEST_SPECTRUM = 1e8  # numbers
_SINGLE_FROM = 100_000  # numbers in it
_LEAST_NUGGET, _NO_VARIANCE = 1e-3, 1e-150
_GRIDDED_AT_ONCE = 16_000_000  # numbers


class Scaling(NamedTuple):
    """Each cell's spread, drawn towards its layer's by as much as sampling noise explains."""

    centre: FloatArray  # by layer, of the variance's logarithm
    kept: FloatArray
    level: FloatArray

    @classmethod
    def of(cls, variance: FloatArray, layer: IntArray, freedom: int) -> Self:
        logs = np.log(variance)
        counts = np.bincount(layer)
        logs -= (centre := np.bincount(layer, logs) / counts)[layer]
        kept = 1 - 2 / freedom / np.maximum(np.bincount(layer, logs**2) / counts, 2 / freedom)
        return cls(centre, kept, np.bincount(layer, variance / np.exp(kept[layer] * logs)) / counts)

    def __call__(self, variance: FloatArray, layer: IntArray) -> FloatArray:
        shape = np.exp(self.kept[layer] * (np.log(variance) - self.centre[layer]))
        return np.sqrt(shape * self.level[layer])


@dataclass(frozen=True)
class PooledModel:
    """What was learned, without the cells that it was learned on.

    One further layer, of cells with no like among those, is all nugget.
    """

    lags: Lags
    loadings: FloatArray
    nugget: FloatArray  # by layer, as a share of the variance
    chart: FlatGrid
    snapped: BoolArray  # by variable and axis
    scaling: Scaling

    def cells(
        self, layers: Layers, sites: Sites, variance: FloatArray
    ) -> tuple[FloatArray, IntArray, FloatArray]:
        """The cells' places, layers and scales."""
        layer = layers.containing(sites)
        variance = np.maximum(variance, _NO_VARIANCE)
        known = layer < len(layers.keys)
        scale = self.scaling(variance, layer * known)
        # Far from where it was learned, a layer's own spread may say little of a cell's.
        cell_spread = np.sqrt(variance)
        scale = np.where(known, np.clip(scale, cell_spread / 2, cell_spread * 2), cell_spread)
        return _aligned(sites, self.chart, self.snapped), layer, scale

    def over(
        self, layers: Layers, sites: Sites, variance: FloatArray, area: FloatArray
    ) -> tuple[Pooled, FloatArray, tuple[int, int]]:
        """The covariance of some cells, its nugget, and periods that also serve an ``area``."""
        places, layer, scale = self.cells(layers, sites, variance)
        spans = np.ptp(self.chart.places(area), axis=0)
        lags = self.lags
        first, second = (
            period if closed else fft.next_fast_len(int(span) + 3 + 2 * int(along.max()), True)
            for period, closed, span, along in zip(
                lags.periods, self.chart.closed, spans, lags.along, strict=True
            )
        )
        lags = Lags(lags.table, lags.along, (first, second))
        pooled = Pooled(lags=lags, loadings=self.loadings, places=places, layer=layer, scale=scale)
        return pooled, self.nugget[layer] * scale**2, lags.cropped(spans.astype(int) + 3)


@dataclass(frozen=True)
class Pooling:
    """The members as modes on a chart's nodes, and what is needed to get back to the cells."""

    modes: FloatArray  # (row, column, mode, member), zero off the grid
    related: FloatArray  # one between modes of one group, else zero
    chart: FlatGrid
    window: float
    loadings: FloatArray
    places: FloatArray
    layer: IntArray
    scale: FloatArray
    scaling: Scaling
    snapped: BoolArray

    @classmethod
    def of(
        cls,
        anomalies: Rows,
        sites: Sites,
        layers: Layers,
        group: IntArray,
        window: float,
        fine: bool,
    ) -> Self:
        """Covariances fade to nothing at the distance ``window``. ``fine`` is double precision."""
        layer = layers.layer
        freedom = anomalies.shape[1] - 1
        variance = np.maximum(anomalies.squares / freedom, _NO_VARIANCE)
        scale = (scaling := Scaling.of(variance, layer, freedom))(variance, layer)
        standard = anomalies.times(1 / scale)
        chart = layers.chart.spaced(window / _NODES_PER_WINDOW)
        places = _aligned(sites, chart, snapped := _staggered(sites, chart))
        onto, back, mode_group = _modes(standard, places, layers, chart, group[layers.component])
        while np.prod(chart.shape) * len(mode_group) ** 2 > _LARGEST_SPECTRUM:
            chart = chart.spaced(2 * chart.steps.max())
            places = _aligned(sites, chart, snapped := _staggered(sites, chart))
        single = np.prod(chart.shape) * len(mode_group) ** 2 > _SINGLE_FROM and not fine
        modes = np.zeros(
            (*chart.shape, len(mode_group), anomalies.shape[1]), "f4" if single else "f8"
        )
        filled = np.zeros(len(onto))
        for some, gridded, covered in _gridded(standard, places, layer, chart, modes.dtype):
            mixing = onto[some].T.astype(modes.dtype)
            filled[some] = covered
            over_slices(
                lambda chunk: np.add(modes[chunk], mixing @ gridded[chunk], modes[chunk]),  # noqa: B023
                len(modes),
                8,
            )
        # A layer that fills few nodes has lost variance to the zeros around it.
        back /= np.sqrt(filled)[:, None]
        related = 1.0 * (mode_group[:, None] == mode_group)
        return cls(
            modes=modes,
            related=related,
            chart=chart,
            window=window,
            loadings=back,
            places=places,
            layer=layer,
            scale=scale,
            scaling=scaling,
            snapped=snapped,
        )

    def covariances(
        self, unseen: Sequence[IntArray], cells: IntArray | slice
    ) -> Iterator[Covariance]:
        """The covariance of ``cells``, learned without each of these sets of members."""
        for lags, loadings, nugget in self._learned(unseen):
            layer = self.layer[cells]
            scale = self.scale[cells]
            pooled = Pooled(
                lags=lags, loadings=loadings, places=self.places[cells], layer=layer, scale=scale
            )
            yield Sum([pooled, Diagonal(nugget[layer] * scale**2)])

    def model(self) -> PooledModel:
        lags, loadings, nugget = next(self._learned([np.empty(0, int)]))
        return PooledModel(
            lags=lags,
            loadings=np.pad(loadings, [(0, 1), (0, 0)]),
            nugget=np.append(nugget, 1.0),
            chart=self.chart,
            snapped=self.snapped,
            scaling=self.scaling,
        )

    def _learned(self, unseen: Sequence[IntArray]) -> Iterator[tuple[Lags, FloatArray, FloatArray]]:
        """The covariances at each lag, with each layer's loadings, and its nugget as a share of its
        variance.
        """
        size = self.modes.shape[-1]
        along, periods, window = self._window()
        waves = fft.rfft2(self.modes, periods, axes=(0, 1), workers=workers(self.modes))
        for held in unseen:
            table = _lagged(waves, np.delete(np.arange(size), held), along, periods)
            table *= window[..., None, None] * self.related / (size - max(len(held), 1))
            here = table[tuple(int(np.flatnonzero(lags == 0)[0]) for lags in along)]
            explained = np.einsum("lm,mn,ln->l", self.loadings, here, self.loadings)
            loadings = self.loadings / np.sqrt(np.maximum(explained, 1.0))[:, None]
            yield Lags(table, along, periods), loadings, np.maximum(1 - explained, _LEAST_NUGGET)

    def _window(self) -> tuple[tuple[IntArray, IntArray], tuple[int, int], FloatArray]:
        """The lags within the window, periods at which they do not overlap, and the taper."""
        along = []
        periods = []
        distances = []
        for size, step, closed in zip(
            self.chart.shape, self.chart.steps, self.chart.closed, strict=True
        ):
            lags = np.arange(size) - size // 2 if closed else np.arange(1 - size, size)
            # Chords keep the taper positive definite round a circle.
            length = step * np.abs(size / np.pi * np.sin(np.pi * lags / size) if closed else lags)
            along.append(lags[length < self.window])
            distances.append(length[length < self.window] / self.window)
            periods.append(size if closed else fft.next_fast_len(size + int(along[-1].max()), True))
        taper = np.vectorize(gaspari_cohn)(np.hypot(distances[0][:, None], distances[1]))
        return (along[0], along[1]), (periods[0], periods[1]), taper


def _lagged(
    waves: np.ndarray, members: IntArray, along: tuple[IntArray, IntArray], periods: tuple[int, int]
) -> FloatArray:
    """The sums over nodes and members of each mode times each other one, some lags away."""
    products = np.empty((*waves.shape[:3], waves.shape[2]), waves.dtype)

    def multiply(chunk: slice) -> None:
        part = waves[chunk].take(members, axis=-1)
        np.matmul(part, part.conj().swapaxes(-1, -2), products[chunk])

    over_slices(multiply, len(waves), 200_000 // waves[0].size)
    products = fft.ifft(products, axis=0, overwrite_x=True, workers=workers(products))[along[0]]
    return fft.irfft(products, periods[1], axis=1, workers=workers(products)).take(along[1], axis=1)


def _staggered(sites: Sites, chart: FlatGrid) -> BoolArray:
    """By variable and axis, whether all its cells lie the same way between the nodes."""
    offsets = chart.places(sites.horizontal) % 1
    shifted = np.zeros((sites.variable.max() + 2, 2), bool)
    for variable, cells in groups(sites.variable).items():
        shifted[variable] = [axis[0] and np.ptp(axis) < 0.02 for axis in offsets[cells].T]
    return shifted


def _aligned(sites: Sites, chart: FlatGrid, snapped: BoolArray) -> FloatArray:
    """Places on the chart. Staggered variables move onto the nodes; the lags make up for it."""
    places = chart.places(sites.horizontal)
    if snapped.any():
        np.floor(places, out=places, where=snapped.take(sites.variable, axis=0, mode="clip"))
    return places


def _modes(
    standard: Rows, places: FloatArray, layers: Layers, chart: FlatGrid, group: IntArray
) -> tuple[FloatArray, FloatArray, IntArray]:
    """Each layer's weight in each mode, its loading on it, and each mode's group."""
    count = len(group)
    if count == len(set(group)):
        return np.eye(count), np.eye(count), group
    fine = layers.chart.shape
    nodes = np.floor(places * (chart.steps / layers.chart.steps) + 0.25).astype(np.int64) % fine
    nodes = nodes[:, 0] * fine[1] + nodes[:, 1]
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(np.bincount(nodes)))
    slot = np.full(fine[0] * fine[1], -1)
    slot[chosen[:_SAMPLED_NODES]] = np.arange(min(len(chosen), _SAMPLED_NODES))
    cells = np.flatnonzero(slot[nodes] >= 0)
    values: FloatArray = np.zeros((count, _SAMPLED_NODES, standard.shape[1]))
    np.add.at(values, (layers.layer[cells], slot[nodes[cells]]), standard[cells])
    values = values.reshape(count, -1)
    # Every variable counts alike, however many levels it has.
    weight = np.bincount(layers.variable)[layers.variable] ** -0.5
    values *= (weight / np.maximum(np.linalg.norm(values, axis=1), 1e-300))[:, None]
    candidates = []
    for label, in_group in groups(group).items():
        strengths, vectors = np.linalg.eigh(values[in_group] @ values[in_group].T)
        for strength, vector in zip(strengths, vectors.T, strict=True):
            if strength > _WEAKEST_MODE or strength == strengths[-1]:
                candidates.append((strength, label, np.bincount(in_group, vector, count)))
    _, mode_group, columns = zip(
        *sorted(candidates, key=lambda candidate: -candidate[0])[:_MOST_MODES], strict=True
    )
    modes = np.column_stack(columns)
    return modes * weight[:, None], modes / weight[:, None], np.array(mode_group)


@lean_kernel
def _spread_out(
    places: FloatArray,
    values: FloatArray,
    scale: FloatArray,
    cells: IntArray,
    nodes: FloatArray,
    weights: FloatArray,
) -> None:
    """Add each cell to the four nodes round it."""
    height, width = weights.shape
    for entry, cell in enumerate(cells):
        row, column = int(np.floor(places[entry, 0])), int(np.floor(places[entry, 1]))
        down, across = places[entry, 0] - row, places[entry, 1] - column
        for corner in range(4):
            weight = (down if corner & 1 else 1 - down) * (across if corner & 2 else 1 - across)
            if weight:
                node = (row + (corner & 1)) % height, (column + (corner >> 1)) % width
                weights[node] += weight
                target, source, factor = (
                    nodes[node[0], node[1]],
                    values[cell],
                    weight * scale[entry],
                )
                for member in range(len(source)):
                    target[member] += factor * source[member]


def _gridded(
    standard: Rows, places: FloatArray, layer: IntArray, chart: FlatGrid, dtype: np.dtype
) -> Iterator[tuple[slice, FloatArray, FloatArray]]:
    """Some layers, their members as (row, column, layer, member), and how many nodes each fills."""
    _, starts, order = by_label(layer, int(layer.max()) + 1)
    size = standard.shape[1]
    count = len(starts) - 1
    step = max(_GRIDDED_AT_ONCE // (size * int(np.prod(chart.shape))), 1)
    for first in range(0, count, step):
        some = slice(first, min(first + step, count))
        nodes = np.zeros((some.stop - first, *chart.shape, size), dtype)
        weights = np.zeros(nodes.shape[:3])
        wanted = order[starts[first] : starts[some.stop]]
        for batch in np.split(wanted, range(standard.batch, len(wanted), standard.batch)):
            held = standard.holding(batch)

            def spread(part: tuple[int, IntArray]) -> None:
                layer, cells = part[0] - first, batch[part[1]]  # noqa: B023
                values: Any = held.source  # noqa: B023
                scale, index = held.scale[cells], held.index[cells]  # noqa: B023
                _spread_out(places[cells], values, scale, index, nodes[layer], weights[layer])  # noqa: B023

            thread_map(spread, groups(layer[batch]).items())
        nodes *= (1 / np.where(weights > 0, weights, 1.0)).astype(dtype)[..., None]
        yield some, nodes.transpose(1, 2, 0, 3), np.count_nonzero(weights, axis=(1, 2))
