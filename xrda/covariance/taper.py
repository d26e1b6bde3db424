"""The sample covariance under a Gaspari-Cohn taper."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.correlation_table import family_correlations, tabulate
from xrda.covariance.operators import Covariance, LocalEntries
from xrda.geometry.sites import Sites
from xrda.geometry.tree import Boxes, Tree, scratch_stack, within
from xrda.linalg.parallel import kernel, over_slices
from xrda.linalg.regression import gram
from xrda.linalg.rows import as_rows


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
def _tapered_product(
    points: FloatArray,
    vectors: FloatArray,
    sources: Boxes,
    source_vectors: FloatArray,
    block: FloatArray,
    stack: IntArray,
    product: FloatArray,
) -> None:
    found, distances = np.empty(len(block), dtype=np.int32), np.empty(len(block))
    for cell in range(len(points)):
        row = product[cell]
        for near in range(within(sources, points, cell, found, distances, stack)):
            source, total = found[near], 0.0
            for member in range(vectors.shape[1]):
                total += vectors[cell, member] * source_vectors[source, member]
            total *= gaspari_cohn(distances[near])
            for column in range(row.size):
                row[column] += total * block[source, column]


def in_radii(sites: Sites, horizontal: float, *others: float) -> Sites:
    """The sites measured in taper radii. An axis without a radius is not tapered."""
    radii = [*others, np.inf, np.inf][: sites.axes.shape[1]]
    return replace(sites, horizontal=sites.horizontal / horizontal, axes=sites.axes / radii)


class Tapered(Covariance):
    """``taper(distance) * (vectors @ vectors.T)``, with ``sites`` measured in taper radii."""

    def __init__(self, vectors: FloatArray, sites: Sites) -> None:
        self._vectors = vectors
        self._sites = sites
        self.size = len(vectors)
        self._points = np.ascontiguousarray(sites.points())

    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        return self.against(self.restrict(cells), block)

    def against(self, other: "Tapered", block: FloatArray) -> FloatArray:
        """The covariance of these cells with the ``other``'s, times ``block``."""
        tree = Tree(other._points)
        sources = tree.boxes(other._points), other._vectors[tree.index]
        block, product = block[tree.index], np.zeros((self.size, block.shape[1]))

        def multiply(part: slice) -> None:
            points, vectors = self._points[part], self._vectors[part]
            _tapered_product(points, vectors, *sources, block, scratch_stack(), product[part])

        over_slices(multiply, self.size, 256)
        return product

    def restrict(self, cells: IntArray) -> "Tapered":
        return Tapered(self._vectors[cells], self._sites[cells])

    def local_entries(self, operator: sparse.csr_array) -> LocalEntries:
        seen = Tapered(operator @ self._vectors, self._sites.seen_by(operator))
        rows = as_rows(seen._vectors)
        table = tabulate(np.vectorize(gaspari_cohn))
        return lambda families: (
            gram(rows, families) * family_correlations(table, seen._points, families)
        )
