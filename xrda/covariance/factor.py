"""A covariance given by a sparse triangular factor of its inverse."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray, inverse
from xrda.covariance.operators import Covariance, LocalEntries, selection
from xrda.geometry.graph import Graph
from xrda.linalg.lanes import WIDTH, new_panel, scratch_panel
from xrda.linalg.parallel import over_slices, thread_count, thread_map
from xrda.linalg.regression import regress
from xrda.linalg.triangular import (
    add_rows,
    ancestors,
    ancestry,
    multiply_twice,
    multiply_vector_twice,
    solve_down,
    sweep_down,
    sweep_up,
)

_THREADED_FROM = 100_000  # numbers in a block; below this, handing work over costs more
Entries = Callable[[IntArray | slice], FloatArray]  # the packed covariances of some rows


def fit_rows(
    graph: Graph,
    entries: Entries,
    rows: IntArray | None = None,
    out: tuple[FloatArray, FloatArray] | None = None,
) -> tuple[FloatArray, FloatArray]:
    """The weights and residual variances of the graph, set for ``rows`` in turn, or for all."""
    size, parents = graph.parents.shape
    weights, variance = out or (np.empty((size, parents)), np.empty(size))

    def fit(part: slice) -> None:
        chosen = part if rows is None else rows[part]
        fitted, variance[chosen] = regress(entries(chosen), parents + 1)
        weights[chosen] = fitted.T

    over_slices(fit, size if rows is None else len(rows), max(200_000 // (parents + 1) ** 2, 8))
    return weights, variance


class SparseFactor(Covariance):
    """The covariance of ``scale * x[rows]``, where ``x[i] = weights[i] @ x[parents[i]] + noise``.

    The noise is independent, with the given ``variance``. Applying it takes two sweeps.
    """

    def __init__(
        self,
        parents: IntArray,
        weights: FloatArray,
        variance: FloatArray,
        rows: IntArray,
        scale: FloatArray,
        local_entries: Callable[[sparse.csr_array], LocalEntries],
    ) -> None:
        self._parents = parents
        self._weights = weights
        self._variance = variance
        self._rows = rows
        self._scale = scale
        self._local_entries = local_entries
        self.size = len(rows)

    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        product = np.zeros((self.size, block.shape[1]))
        self.add_columns(cells, block, product)
        return product

    def add_columns(self, cells: IntArray, block: FloatArray, out: FloatArray) -> None:
        rows = self._rows[cells]
        scale = self._scale[cells, None]
        factor = (self._parents, self._weights)
        reached: IntArray = np.arange(len(self._parents))
        diagonal = self._variance
        if len(cells) < self.size:
            reached = ancestors(self._parents, rows)
            diagonal = np.zeros(len(self._parents))
            diagonal[reached] = self._variance[reached]
        starts = np.arange(0, block.shape[1], WIDTH)

        def apply(share: IntArray) -> None:
            panel = scratch_panel(len(diagonal))
            for start in share.tolist():
                part = np.multiply(block[:, start : start + WIDTH], scale, order="C")
                sweep_up(*factor, reached, rows, part, panel)
                sweep_down(*factor, diagonal, panel)
                add_rows(panel, self._rows, self._scale, start, out)

        threads = thread_count() if len(diagonal) * block.shape[1] > _THREADED_FROM else 1
        thread_map(apply, np.array_split(starts, max(min(threads, len(starts)), 1)))

    def restrict(self, cells: IntArray) -> "SparseFactor":
        # Rows that are no ancestor of these cells have no bearing on them.
        kept, renumber = ancestry(self._parents, self._rows[cells])
        select = selection(cells, self.size)
        local_entries = self._local_entries
        return SparseFactor(
            renumber[self._parents[kept]],
            self._weights[kept],
            self._variance[kept],
            renumber[self._rows[cells]],
            self._scale[cells],
            lambda operator: local_entries(operator @ select),
        )

    def local_entries(self, operator: sparse.csr_array) -> LocalEntries:
        return self._local_entries(operator)

    def precision(self) -> sparse.csr_array:
        """The inverse, for a factor that has not been restricted."""
        rows, slots = np.nonzero(self._parents >= 0)
        entries = self._weights[rows, slots], (rows, self._parents[rows, slots])
        root = sparse.eye_array(self.size) - sparse.csr_array(entries, (self.size, self.size))
        root = root.tocsr()[:, self._rows] @ sparse.diags_array(1 / self._scale)
        return sparse.csr_array(root.T @ sparse.diags_array(1 / self._variance) @ root)

    def draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        noise = rng.standard_normal((len(self._parents), count))
        solve_down(self._parents, self._weights, np.sqrt(self._variance), noise)
        draws = noise[self._rows]
        draws *= self._scale[:, None]
        return draws


def factor_on(
    graph: Graph,
    entries: Entries,
    scale: FloatArray,
    local_entries: Callable[[sparse.csr_array], LocalEntries],
) -> SparseFactor:
    """The factor whose rows reproduce the packed covariances that ``entries`` gives."""
    weights, variance = fit_rows(graph, entries)
    return SparseFactor(
        graph.parents, weights, variance, inverse(graph.order), scale, local_entries
    )


class ApproximateInverse:
    """The sparse precision that a covariance's local entries imply on a graph."""

    def __init__(self, graph: Graph, local_entries: LocalEntries) -> None:
        weights, self.variance = fit_rows(graph, lambda rows: local_entries(graph.families(rows)))
        self._graph = graph
        self._weights = weights

    def __call__(self, block: FloatArray) -> FloatArray:
        order = self._graph.order
        parents = self._graph.parents
        result = np.empty_like(block)
        if block.shape[1] == 1:
            total = np.zeros(len(block))
            multiply_vector_twice(parents, self._weights, 1 / self.variance, block[order, 0], total)
            result[order, 0] = total
            return result

        def apply(part: slice) -> None:
            panel = new_panel(len(block))
            out = new_panel(len(block))
            width = part.stop - part.start
            panel[:, :width] = block[order, part]
            panel[:, width:] = 0.0
            multiply_twice(parents, self._weights, 1 / self.variance, panel, out)
            result[order, part] = out[:, :width]

        over_slices(apply, block.shape[1], WIDTH)
        return result

    def diagonal(self) -> FloatArray:
        parents = self._graph.parents
        precision = 1 / self.variance
        parts = (self._weights**2 * precision[:, None])[parents >= 0]
        total = precision + np.bincount(parents[parents >= 0], parts, len(precision))
        return total[inverse(self._graph.order)]

    def damped(self, scale: FloatArray, block: FloatArray) -> FloatArray:
        """``(I + diag(scale) U)^-1 block``, where ``U'U`` is this precision."""
        order = self._graph.order
        ratio = (scale[order] / np.sqrt(self.variance))[:, None]
        work = block[order]
        weights = self._weights * ratio / (1 + ratio)
        solve_down(self._graph.parents, weights, 1 / (1 + ratio[:, 0]), work)
        return work[inverse(order)]
