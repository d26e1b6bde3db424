"""A correlation model as an operator: direct, by FFT on a regular grid, or by a sparse factor."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.fft
from scipy import sparse

from xrda.arrays import FloatArray, IntArray, groups
from xrda.covariance.correlation_models import CovarianceModel
from xrda.covariance.correlation_table import correlations, family_correlations, look_up, table_of
from xrda.covariance.factor import SparseFactor, factor_on
from xrda.covariance.metric import in_ranges, into_ranges
from xrda.covariance.operators import (
    Covariance,
    Dense,
    Diagonal,
    LocalEntries,
    Mapped,
    Sum,
    embedded,
    pair_products,
)
from xrda.geometry.graph import nearest_graph
from xrda.geometry.lattice import Lattice, find_lattice
from xrda.geometry.sites import Sites
from xrda.geometry.tree import Tree
from xrda.linalg.parallel import over_slices

DENSE_UP_TO = 3000  # cells
_DIRECT_UP_TO = 4e8  # pairs of a cell and an observed cell
_NEIGHBORS = 30
_LEAST_NUGGET = 1e-6


def blurred(points: FloatArray, operator: sparse.csr_array) -> tuple[FloatArray, FloatArray]:
    """The centre of what each row reads, and what its width adds to squared distances.

    Interpolation averages cells, so its values vary less than one cell does.
    """
    weights = abs(operator)
    total = weights.sum(axis=1)
    rows = np.repeat(np.arange(len(total)), np.diff(weights.indptr))
    weights.data = weights.data / np.where(total > 0, total, 1.0)[rows]
    centres = weights @ points
    squares = np.sum((points[weights.indices] - centres[rows]) ** 2, axis=1)
    width, alike = (
        np.bincount(rows, weights.data * k, len(total)) for k in (squares, weights.data)
    )
    return centres, width * (1.0 - alike)


def local_entries_of(
    table: FloatArray, points: FloatArray, operator: sparse.csr_array
) -> LocalEntries:
    scale = abs(operator).sum(axis=1)
    (seen, widths) = blurred(points, operator)
    blur = widths if widths.max(initial=0.0) > 1e-14 else None
    return lambda families: (
        family_correlations(table, seen, families, blur) * pair_products(scale, families)
    )


def _factor(table: FloatArray, points: FloatArray) -> SparseFactor:
    graph = nearest_graph(points, np.zeros(len(points), dtype=int), _NEIGHBORS)
    return factor_on(
        graph,
        lambda rows: family_correlations(table, points, graph.families(rows)),
        np.ones(len(points)),
        partial(local_entries_of, table, points),
    )


class Direct(Covariance):
    """Exact correlations, computed a strip at a time. ``points`` are in ranges."""

    def __init__(self, table: FloatArray, points: FloatArray) -> None:
        self._table = table
        self._points = points
        self.size = len(points)

    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        product = np.empty((self.size, block.shape[1]))
        sources = self._points[cells]

        def multiply(part: slice) -> None:
            product[part] = correlations(self._table, self._points[part], sources) @ block

        over_slices(multiply, self.size, max(100_000 // len(cells), 16))
        return product

    def restrict(self, cells: IntArray) -> Covariance:
        part = Direct(self._table, self._points[cells])
        return Dense(part.dense()) if len(cells) <= DENSE_UP_TO else part

    def local_entries(self, operator: sparse.csr_array) -> LocalEntries:
        return local_entries_of(self._table, self._points, operator)

    def dense(self) -> FloatArray:
        return correlations(self._table, self._points, self._points)

    @cached_property
    def _sampler(self) -> Covariance:
        if self.size <= DENSE_UP_TO:
            return Dense(self.dense())
        return _factor(self._table, self._points)

    def draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        return self._sampler.draw(count, rng)


class Circulant(Direct):
    """Exact correlations on a regular grid, as a convolution on a grid twice its size."""

    def __init__(self, table: FloatArray, points: FloatArray, lattice: Lattice) -> None:
        super().__init__(table, points)
        self._lattice = lattice
        self._shape = [scipy.fft.next_fast_len(2 * size - 1, real=True) for size in lattice.shape]

    @cached_property
    def _spectrum(self) -> FloatArray:
        offsets = np.ix_(*(np.fft.fftfreq(size, 1 / size) for size in self._shape))
        squares = np.zeros(self._shape)
        for steps in self._lattice.steps.T:
            squares += sum(step * offset for step, offset in zip(steps, offsets, strict=True)) ** 2
        return scipy.fft.rfftn(look_up(self._table, squares)).real

    def _convolve(
        self, spectrum: FloatArray, field: Callable[[int], FloatArray], count: int
    ) -> FloatArray:
        product = np.empty((count, self.size))
        where = tuple(self._lattice.nodes.T)

        def convolve(part: slice) -> None:
            transformed = scipy.fft.rfftn(field(part.start)) * spectrum
            product[part.start] = scipy.fft.irfftn(transformed, self._shape)[where]

        over_slices(convolve, count, 1)
        return np.ascontiguousarray(product.T)

    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        if len(cells) < 200:
            return super().columns(cells, block)
        where = tuple(self._lattice.nodes[cells].T)

        def field(column: int) -> FloatArray:
            padded = np.zeros(self._shape)
            padded[where] = block[:, column]
            return padded

        return self._convolve(self._spectrum, field, block.shape[1])

    def restrict(self, cells: IntArray) -> Covariance:
        if len(cells) <= DENSE_UP_TO:
            return super().restrict(cells)
        lattice = self._lattice._replace(nodes=self._lattice.nodes[cells])
        return Circulant(self._table, self._points[cells], lattice)

    def draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        spectrum = self._spectrum
        if -spectrum[spectrum < 0].sum() > 1e-6 * spectrum.sum():  # the range is too long
            return super().draw(count, rng)
        streams = rng.spawn(count)
        root = np.sqrt(np.maximum(spectrum, 0.0))
        return self._convolve(
            root, lambda number: streams[number].standard_normal(self._shape), count
        )


def stationary(model: CovarianceModel, sites: Sites, observed: int | None = None) -> Covariance:
    """The model's correlation among ``sites``, about ``observed`` of which will be read."""
    matrix = into_ranges(model, sites)
    table = table_of(model)
    points = in_ranges(sites, matrix)
    _, first, place = np.unique(Tree(points).places(), return_index=True, return_inverse=True)
    # Sorting by place makes cells at one place one variable, and draws independent of layout.
    sites = sites[first]
    points = points[first]
    size = len(first)
    observed = size if observed is None else observed
    plain = sites.points()
    inner: Covariance
    if size > DENSE_UP_TO and (lattice := find_lattice(plain)) is not None:
        inner = Circulant(table, points, lattice._replace(steps=lattice.steps @ matrix))
    elif size * observed <= _DIRECT_UP_TO and min(size, observed) <= 2 * DENSE_UP_TO:
        inner = Direct(table, points)
    else:
        inner = _factor(table, points)
    return Mapped(sparse.eye_array(size, format="csr")[place], inner)


def at_observations(model: CovarianceModel, sites: Sites, variance: FloatArray) -> Covariance:
    """Errors of these variances. Unlike cells, observations at one place each have a nugget."""
    nugget = max(model.nugget or 0.0, _LEAST_NUGGET)
    known = np.flatnonzero(sites.located)
    terms: list[Covariance] = [Diagonal(np.where(sites.located, nugget, 1.0) * variance)]
    for part in (known[places] for places in groups(sites.component[known]).values()):
        shared = stationary(replace(model, nugget=None), sites[part])
        terms.append(embedded(shared, part, len(sites), np.sqrt(variance[part] * (1 - nugget))))
    return Sum(terms)
