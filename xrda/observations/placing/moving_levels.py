"""Levels that differ between members, because they are worked out from the state.

An observation is placed on the mean's levels. A member with a higher surface pressure has its
levels lower, and so reads another part of its profile. That change is taken as linear, so the
operator stays a sparse matrix, which now reads the surface pressure too.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray
from xrda.grid.layout import Layout
from xrda.observations.observation_operators import ObservationOperator, operator_of
from xrda.observations.table import Status, Table


@dataclass(frozen=True)
class LevelShift:
    """How an entry's reading changes with one variable that the levels depend on.

    Both matrices have a row for each entry.
    """

    weight_change: sparse.csr_array  # of the entry's weights, for each unit of that variable
    reading: sparse.csr_array  # that variable, at the entry's place

    def part(self, rows: IntArray) -> Self:
        return replace(self, weight_change=self.weight_change[rows], reading=self.reading[rows])

    def on(self, cells: IntArray) -> Self:
        return replace(
            self, weight_change=self.weight_change[:, cells], reading=self.reading[:, cells]
        )

    def operator(self, rows: IntArray, mean: FloatArray, valid: np.ndarray) -> sparse.csr_array:
        """What the anomalies of that variable add to those of some entries."""
        change = self.weight_change[rows]
        slope = change @ np.where(valid, mean, 0.0)
        slope[abs(change) @ ~valid > 0] = 0.0  # beside land there is no profile to move along
        return sparse.csr_array(self.reading[rows].multiply(slope[:, None]))


def level_shifts(
    table: Table,
    layout: Layout,
    rows: IntArray,
    weights: sparse.csr_array,
    operator: ObservationOperator,
) -> list[LevelShift]:
    """The shift for each state variable that moves the levels.

    ``weights`` place the ``rows`` of the table on the mean's levels.
    """
    axes = {name: field.vertical for name, field in layout.fields.items() if field.has_levels}
    terms = {name: axis.terms for name, axis in axes.items() if axis and name in table.names}
    shifts = []
    for term in sorted({term for listed in terms.values() for term in listed} & {*layout.fields}):
        moved = [table.names.index(name) for name, listed in terms.items() if term in listed]
        placed = rows[np.isin(table.variable[rows], moved) & (np.diff(weights.indptr)[rows] > 0)]
        if not len(placed):
            continue
        status = np.zeros(len(table), dtype=np.int8)
        shifted, step = layout.shifted(term)
        moved_weights = operator.place(table, shifted, placed, status)
        entries = table.entries.drop(columns="turned", errors="ignore").assign(variable=term)
        reading = operator_of("linear").place(
            replace(table, entries=entries), layout, placed, status
        )
        kept = np.zeros(len(table))
        kept[placed] = status[placed] == Status.USED
        assert moved_weights is not None and reading is not None
        change = sparse.csr_array((moved_weights - weights).multiply(kept[:, None] / step))
        change.data[np.abs(change.data) * step < 1e-13] = 0.0
        change.eliminate_zeros()
        if change.nnz:
            shifts.append(LevelShift(weight_change=change, reading=reading))
    return shifts
