"""A covariance that is given by its sparse inverse."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.operators import Covariance, LocalEntries, selection


class KnownPrecision(Covariance):
    """The covariance of ``onto_cells @ x``, given a solver with the precision of ``x``."""

    def __init__(
        self,
        solve: Callable[[FloatArray], FloatArray],
        onto_cells: sparse.csr_array,
        stand_in: Callable[[sparse.csr_array], LocalEntries],
    ) -> None:
        self._solve = solve
        self._onto = onto_cells
        self._stand_in = stand_in
        self.size = onto_cells.shape[0]

    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        spread = self._onto[cells].T
        product = np.empty((self.size, block.shape[1]))
        for part in (slice(start, start + 64) for start in range(0, block.shape[1], 64)):
            product[:, part] = self._onto @ self._solve(spread @ block[:, part])
        return product

    def restrict(self, cells: IntArray) -> "KnownPrecision":
        select = selection(cells, self.size)
        return KnownPrecision(
            self._solve, self._onto[cells], lambda operator: self._stand_in(operator @ select)
        )

    def local_entries(self, operator: sparse.csr_array) -> LocalEntries:
        return self._stand_in(operator)
