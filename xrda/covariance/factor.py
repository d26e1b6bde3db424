"""A covariance given by a sparse triangular factor of its inverse."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.graph import Graph, inverse
from xrda.covariance.operators import Covariance, Sketch
from xrda.linalg.parallel import over_slices, thread_count
from xrda.linalg.regression import regress
from xrda.linalg.triangular import ancestry, sweep_down, sweep_up

_WIDEST_BLOCK = 64
_THREADED_FROM = 100_000  # numbers in a block; below this, handing work over costs more


def fit_rows(graph: Graph, entries: Callable[[slice], FloatArray]) -> tuple[FloatArray, FloatArray]:
    """Weights and residual variances, given the packed covariances of any run of rows."""
    size, parents = graph.parents.shape
    weights, variance = np.empty((size, parents)), np.empty(size)

    def fit(rows: slice) -> None:
        part, variance[rows] = regress(entries(rows), parents + 1)
        weights[rows] = part.T

    over_slices(fit, size, max(200_000 // (parents + 1) ** 2, 8))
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
        sketch: Callable[[sparse.csr_array], Sketch],
    ) -> None:
        self._parents, self._weights, self._variance = parents, weights, variance
        self._rows, self._scale, self._sketch = rows, scale, sketch
        self.size = len(rows)

    def _by_columns(self, task: Callable[[slice], None], count: int) -> None:
        threads = thread_count() if len(self._parents) * count > _THREADED_FROM else 1
        blocks = threads * -(-count // (threads * _WIDEST_BLOCK))
        over_slices(task, count, -(-count // blocks))

    def _finish(self, work: FloatArray, out: FloatArray) -> None:
        sweep_down(self._parents, self._weights, work)
        for start in range(0, self.size, 4096):  # in pieces that stay in the cache
            part = slice(start, start + 4096)
            np.multiply(work[self._rows[part]], self._scale[part, None], out=out[part])

    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        product = np.empty((self.size, block.shape[1]))

        def apply(part: slice) -> None:
            work = np.zeros((len(self._parents), part.stop - part.start))
            work[self._rows[cells]] = self._scale[cells, None] * block[:, part]
            sweep_up(self._parents, self._weights, self._variance, work)
            self._finish(work, product[:, part])

        self._by_columns(apply, block.shape[1])
        return product

    def restrict(self, cells: IntArray) -> "SparseFactor":
        # Rows that are no ancestor of these cells have no bearing on them.
        kept, renumber = ancestry(self._parents, self._rows[cells])
        select = sparse.eye_array(self.size, format="csr")[cells]
        return SparseFactor(
            renumber[self._parents[kept]],
            self._weights[kept],
            self._variance[kept],
            renumber[self._rows[cells]],
            self._scale[cells],
            lambda operator: self._sketch(operator @ select),
        )

    def sketch(self, operator: sparse.csr_array) -> Sketch:
        return self._sketch(operator)

    def precision(self) -> sparse.csr_array:
        """The inverse, for a factor that has not been restricted."""
        rows, slots = np.nonzero(self._parents >= 0)
        entries = self._weights[rows, slots], (rows, self._parents[rows, slots])
        root = sparse.eye_array(self.size) - sparse.csr_array(entries, (self.size, self.size))
        root = root.tocsr()[:, self._rows] @ sparse.diags_array(1 / self._scale)
        return sparse.csr_array(root.T @ sparse.diags_array(1 / self._variance) @ root)

    def draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        noise = rng.standard_normal((len(self._parents), count))
        noise *= np.sqrt(self._variance)[:, None]
        draws = np.empty((self.size, count))
        self._finish(noise, draws)
        return draws


def factor_on(
    graph: Graph,
    entries: Callable[[slice], FloatArray],
    scale: FloatArray,
    sketch: Callable[[sparse.csr_array], Sketch],
) -> SparseFactor:
    """The factor whose rows reproduce the packed covariances that ``entries`` gives."""
    weights, variance = fit_rows(graph, entries)
    return SparseFactor(graph.parents, weights, variance, inverse(graph.order), scale, sketch)


class ApproximateInverse:
    """The sparse precision that a sketch implies on a graph."""

    def __init__(self, graph: Graph, sketch: Sketch) -> None:
        weights, self.variance = fit_rows(graph, lambda rows: sketch(graph.families(rows)))
        self._graph, self._weights, families = graph, weights, graph.families(slice(None))
        present = families >= 0
        values = np.column_stack([-weights, np.ones(len(weights))])[present]
        starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
        self._residuals = sparse.csr_array(
            (values, families[present], starts), shape=(len(weights),) * 2
        )

    def __call__(self, block: FloatArray) -> FloatArray:
        return self._residuals.T @ (self._residuals @ block / self.variance[:, None])

    def damped(self, scale: FloatArray, block: FloatArray) -> FloatArray:
        """``(I + diag(scale) U)^-1 block``, where ``U'U`` is this precision."""
        order = self._graph.order
        ratio = (scale[order] / np.sqrt(self.variance))[:, None]
        work = block[order] / (1 + ratio)
        sweep_down(self._graph.parents, self._weights * ratio / (1 + ratio), work)
        return work[inverse(order)]
