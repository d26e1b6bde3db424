"""The information filter's covariance on a Markov graph, or from a known precision."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.markov import TriangularMap, fit_map, held_out_likelihood
from xrda.covariance.precision import KnownPrecision
from xrda.covariance.shrinkage import FEWEST_TO_VALIDATE, Shrunk
from xrda.kalman.problem import Cache, Memory
from xrda.linalg.cholesky import cholesky
from xrda.linalg.elimination import Elimination, eliminate, within_hops

_SHRINKAGES = (0.001, 0.02, 0.1, 0.3, 0.6, 0.85, 1.0)
_PATCH = 600  # cells on which the order and the shrinkage are chosen
_HIGHEST_ORDER = 12


@dataclass(frozen=True)
class Markov:
    """A graph over the cells, in which those within ``order`` edges are neighbours."""

    adjacency: sparse.csr_array
    order: int | None  # None leaves it to be chosen
    whole: bool = False  # whether it speaks of global parameters too
    precision: sparse.csr_array | None = None  # a known one, over nodes of its own
    onto_cells: sparse.csr_array | None = None

    def among(self, cells: IntArray | slice) -> "Markov":
        if isinstance(cells, slice):
            return self
        return replace(self, adjacency=self.adjacency[cells][:, cells])

    def known(self, shrunk: Shrunk) -> KnownPrecision:
        assert self.precision is not None and self.onto_cells is not None
        shrunk = replace(shrunk, shrinkage=np.full_like(shrunk.shrinkage, 0.5))
        return KnownPrecision(cholesky(self.precision).solve, self.onto_cells, shrunk.local_entries)


def _patch(adjacency: sparse.csr_array) -> IntArray:
    """Connected cells from the middle outwards, from as many islands as it takes."""
    size = adjacency.shape[0]
    taken, found = np.zeros(size, dtype=bool), list[int]()
    for start in np.roll(np.arange(size), -(size // 2 + int(np.sqrt(size)) // 2)):
        if len(found) >= _PATCH:
            break
        if not taken[start]:
            island = breadth_first_order(adjacency, start, return_predecessors=False)
            taken[island] = True
            found += island[: _PATCH - len(found)].tolist()
    return np.sort(found)


def _choose(
    shrunk: Shrunk,
    cells: IntArray,
    adjacency: sparse.csr_array,
    order: int | None,
    shrinkage: float | None,
) -> tuple[int, float]:
    """A higher order is taken only if held-out members gain by two standard errors."""
    members = shrunk.vectors.shape[1]
    if members < FEWEST_TO_VALIDATE or not (order is None or shrinkage is None):
        return order or 1, 1.0 if shrinkage is None else shrinkage
    patch = _patch(adjacency)
    shares = _SHRINKAGES if shrinkage is None else (shrinkage,)
    links = adjacency[patch][:, patch]

    def scored(hops: int) -> tuple[int, float, FloatArray]:
        pattern = eliminate(within_hops(links, hops))
        scores = held_out_likelihood(shrunk, cells[patch], pattern, shares)
        best = int(scores.sum(axis=1).argmax())
        return hops, shares[best], scores[best]

    best = scored(order or 1)
    for hops in range(2, 2 if order else _HIGHEST_ORDER + 1):
        if hops > best[0] + 2:
            break
        trial = scored(hops)
        gain = trial[2] - best[2]
        if gain.mean() > 2 * gain.std(ddof=1) / np.sqrt(len(gain)) + 1e-6:
            best = trial
    return best[:2]


def markov_covariance(
    shrunk: Shrunk, graph: Markov, shrinkage: float | None, memory: Memory, fresh: bool
) -> tuple[TriangularMap, dict[str, float]]:
    sites = shrunk.target.sites
    patterns = memory.grid.get("patterns", Cache)
    patterns.valid_for(len(sites))
    # Sorted by place, since the elimination breaks its ties by position in the list.
    cells = np.lexsort((*sites.horizontal.T.astype(np.float32), *sites.axes.T, sites.component))
    adjacency = graph.adjacency[cells][:, cells]
    adjacency.sort_indices()
    if fresh or "markov" not in memory.choices:
        memory.choices["markov"] = _choose(shrunk, cells, adjacency, graph.order, shrinkage)
    order, share = memory.choices["markov"]

    def pattern() -> Elimination:
        found = eliminate(within_hops(adjacency, order))
        return replace(found, order=cells[found.order])

    shrunk = replace(shrunk, shrinkage=np.full_like(shrunk.shrinkage, share))
    fitted, criteria = fit_map(shrunk, patterns.get(order, pattern), share)
    statistics = criteria | {"order": order, "shrinkage": share}
    return fitted, {f"enif_{key}": value for key, value in statistics.items()}
