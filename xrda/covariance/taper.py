"""The sample covariance under a taper: that of Gaspari and Cohn, or Wendland's."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray, row_products
from xrda.covariance.correlation_table import family_correlations, tabulate
from xrda.covariance.operators import ByRows, Covariance, LocalEntries
from xrda.geometry.sites import Sites
from xrda.geometry.tree import Boxes, Tree, scratch_stack, within
from xrda.linalg.labels import distinct_rows
from xrda.linalg.parallel import kernel, over_slices
from xrda.linalg.regression import gram
from xrda.linalg.rows import Matrix, as_rows, product


@kernel
def gaspari_cohn(distance: float) -> float:
    """The taper that is 1 at zero and reaches 0 at a distance of one."""
    z = 2 * distance
    if z <= 1:
        return 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    if z < 2:
        return (2 - z) ** 4 * (z * z + 2 * z - 0.5) / (12 * z)
    return 0.0


@kernel
def wendland(distance: float) -> float:
    """Wendland's taper with two derivatives, which also reaches 0 at a distance of one."""
    return max(1 - distance, 0.0) ** 4 * (4 * distance + 1)


@kernel
def _tapered_product(
    points: FloatArray,
    vectors: FloatArray,
    sources: Boxes,
    source_vectors: FloatArray,
    block: FloatArray,
    is_wendland: bool,
    stack: IntArray,
    total: FloatArray,
) -> None:
    neighbours, distances = np.empty(len(block), dtype=np.int32), np.empty(len(block))
    for cell in range(len(points)):
        row = total[cell]
        for near in range(within(sources, points, cell, neighbours, distances, stack)):
            source, entry = neighbours[near], 0.0
            for member in range(vectors.shape[1]):
                entry += vectors[cell, member] * source_vectors[source, member]
            entry *= wendland(distances[near]) if is_wendland else gaspari_cohn(distances[near])
            for column in range(row.size):
                row[column] += entry * block[source, column]


def in_radii(sites: Sites, horizontal: float, *others: float) -> Sites:
    """The sites measured in taper radii. An axis without a radius is not tapered."""
    radii = [*others, np.inf, np.inf][: sites.axes.shape[1]]
    return replace(sites, horizontal=sites.horizontal / horizontal, axes=sites.axes / radii)


class Tapered(Covariance):
    """``taper(distance)`` times the sample covariance, with ``sites`` measured in taper radii."""

    def __init__(self, anomalies: Matrix, sites: Sites, is_wendland: bool = False) -> None:
        self._is_wendland = is_wendland
        self._anomalies = anomalies
        self._sites = sites
        self.size = len(anomalies)

    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        return self.restrict(cells)._onto(self._sites, self._anomalies[:], block)

    @cached_property
    def _places(self) -> tuple[IntArray, IntArray]:
        return distinct_rows(self._sites.points())

    def apply(self, block: FloatArray) -> FloatArray:
        """Cells at one place, such as those of a profile, are summed before they are tapered."""
        (place, first) = self._places
        members = self._anomalies[:]
        if self.size**2 <= len(first) ** 2 * block.shape[1]:
            return super().apply(block)
        taper = Tapered(np.full((len(first), 2), 0.5**0.5), self._sites[first], self._is_wendland)
        products = np.empty(block.shape)
        for number, column in enumerate(block.T):
            sums = sparse.csr_array((column, (place, np.arange(self.size)))) @ members
            spread = taper.columns(np.arange(len(first)), sums)
            products[:, number] = row_products(members, spread[place])
        return products / (members.shape[1] - 1)

    def by_rows(self, cells: IntArray, block: FloatArray) -> ByRows:
        sources = self.restrict(cells)
        sites = self._sites
        return lambda wanted, anomalies: sources._onto(sites[wanted], anomalies, block)

    def _onto(self, sites: Sites, anomalies: FloatArray, block: FloatArray) -> FloatArray:
        """The covariance of other cells with these, times ``block``."""
        source_points, points = (
            np.ascontiguousarray(places.points()) for places in (self._sites, sites)
        )
        tree = Tree(source_points)
        sources = tree.boxes(source_points), self._anomalies[tree.index]
        block = block[tree.index] / (anomalies.shape[1] - 1)
        total = np.zeros((len(points), block.shape[1]))

        def multiply(chunk: slice) -> None:
            _tapered_product(
                points[chunk],
                anomalies[chunk],
                *sources,
                block,
                self._is_wendland,
                scratch_stack(),
                total[chunk],
            )

        over_slices(multiply, len(points), 256)
        return total

    def restrict(self, cells: IntArray) -> "Tapered":
        return Tapered(self._anomalies[cells], self._sites[cells], self._is_wendland)

    def local_entries(self, operator: sparse.csr_array) -> LocalEntries:
        rows = as_rows(product(operator, self._anomalies) / np.sqrt(self._anomalies.shape[1] - 1))
        points = self._sites.seen_by(operator).points()
        table = tabulate(np.vectorize(wendland if self._is_wendland else gaspari_cohn))
        return lambda families: gram(rows, families) * family_correlations(table, points, families)
