"""A fill-reducing order of a graph, and the pattern of its Cholesky factor."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from xrda.arrays import BoolArray, IntArray
from xrda.errors import InputError
from xrda.linalg.parallel import kernel

_MOST_ENTRIES = 60_000_000
_BATCH = 4_000_000  # numbers


def _too_dense(size: int) -> InputError:
    return InputError(
        f"The triangular factor of this graph of {size:,} cells has over {_MOST_ENTRIES:,} "
        "entries. Use a lower order, or precision_graph('nearest'), which has no fill-in."
    )


def within_hops(adjacency: sparse.csr_array, hops: int) -> sparse.csr_array:
    """Who is within ``hops`` edges of whom, themselves included."""
    step = (adjacency + sparse.eye_array(adjacency.shape[0], format="csr")).astype(bool)
    reach = step
    for _ in range(hops - 1):
        if reach.nnz > _MOST_ENTRIES / 2:
            raise _too_dense(adjacency.shape[0])
        before = reach.nnz
        reach = reach @ step
        if reach.nnz == before:
            break
    return reach


@kernel
def _walk(
    starts: IntArray,
    neighbors: IntArray,
    parent: IntArray,
    position: IntArray,
    stored: BoolArray,
    entries: IntArray,
    limit: int,
) -> bool:
    """Visit the factor's entries row by row, growing the elimination tree on the way.

    Each entry advances its column's ``position``. False means that there are too many.
    """
    seen, total = np.empty(len(parent), dtype=np.int64), 0
    for row in range(len(parent)):
        seen[row] = -1
        for entry in range(starts[row] - 1, starts[row + 1]):
            column = row if entry < starts[row] else neighbors[entry]
            while column <= row and seen[column] != row:
                seen[column] = row
                if stored[column]:
                    entries[position[column]] = row
                position[column] += 1
                total += 1
                if column < row:
                    if parent[column] < 0:
                        parent[column] = row
                    column = parent[column]
        if total > limit:
            return False
    return True


@dataclass(frozen=True)
class Elimination:
    """Appendix D of Lunde's paper: a cell depends on its filled graph's later-eliminated ones.

    Cells whose parents are nested share a *front*, a list of rows in which each of the last
    ``owned`` has all before it as parents. Row ``r`` is cell ``order[r]``.
    """

    order: IntArray
    starts: IntArray
    widths: IntArray
    owned: IntArray
    entries: IntArray

    def fronts(self, members: int) -> Iterator[tuple[IntArray, IntArray]]:
        """Batches of fronts of one width: their rows, and how many each owns."""
        for width in np.unique(self.widths).tolist():
            alike = np.flatnonzero(self.widths == width)
            step = max(_BATCH // (width * (width + members)), 1)
            for part in (alike[start : start + step] for start in range(0, len(alike), step)):
                rows = self.entries[self.starts[part, None] + np.arange(width)[::-1]]
                yield len(self.order) - 1 - rows, self.owned[part]


def eliminate(adjacency: sparse.csr_array) -> Elimination:
    size = adjacency.shape[0]
    links = adjacency.astype(bool).astype(float)
    if links.nnz > 2 * _MOST_ENTRIES:
        raise _too_dense(size)
    # Only the minimum-degree order is wanted, so the factor is as incomplete as can be.
    dominant = sparse.csc_matrix(sparse.diags_array(2 * links.sum(axis=1) + 1) - links)
    place = spilu(
        dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}
    ).perm_c
    order = np.argsort(place)
    links = links[order][:, order]
    pattern = links.indptr.astype(np.int64), links.indices.astype(np.int32)

    parent = np.full(size, -1)
    counts = np.zeros(size, dtype=int)
    leads = np.zeros(size, bool)
    if not _walk(*pattern, parent, counts, leads, np.empty(0, dtype=np.int32), _MOST_ENTRIES):
        raise _too_dense(size)
    nested = np.flatnonzero((parent >= 0) & (counts == counts[parent] + 1))
    absorbed, first = np.unique(parent[nested], return_index=True)
    leader = np.arange(size)
    leader[absorbed] = nested[first]
    while not np.array_equal(leader, further := leader[leader]):
        leader = further
    leads = leader == np.arange(size)
    starts = np.cumsum(counts * leads) - counts
    entries = np.empty(counts[leads].sum(), dtype=np.int32)
    _walk(*pattern, parent, starts.copy(), leads, entries, _MOST_ENTRIES)
    owned = np.bincount(leader, minlength=size)[leads]
    return Elimination(
        order=order[::-1], starts=starts[leads], widths=counts[leads], owned=owned, entries=entries
    )
