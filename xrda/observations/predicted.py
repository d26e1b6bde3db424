"""The members at some observations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray, row_spread
from xrda.geometry.sites import Sites
from xrda.observations.table import Status


@dataclass(frozen=True)
class Predicted:
    offered: IntArray  # all the table entries of this analysis
    rows: IntArray  # the usable ones, in a fixed order
    values: FloatArray
    error: FloatArray  # the standard deviations of the ``values``
    mean: FloatArray
    anomalies: FloatArray
    weights: sparse.csr_array | None  # over all cells; for a function, only the entries' places
    operator: sparse.csr_array | None  # over the active cells, if the operator is linear
    key: object  # equal where the weights are
    error_factor: FloatArray | float = 1.0  # from the errors' units to those of ``anomalies``
    linearised: BoolArray | None = None  # the entries for which ``operator`` only approximates
    asynchronous: bool = False  # whether some values were predicted at earlier times
    offset: FloatArray | None = None  # what elevation and a source's bias add; off the ``values``
    dropped: tuple[tuple[Status, IntArray], ...] = ()  # entries that the prediction ruled out
    placed: IntArray | None = None  # the statuses of those offered, if the grid is not the first

    def without(self, which: BoolArray, reason: Status) -> Self:
        if not which.any():
            return self
        return replace(self.only(~which), dropped=(*self.dropped, (reason, self.rows[which])))

    def only(self, kept: BoolArray) -> Self:
        if kept.all():
            return self
        places = np.flatnonzero(kept)
        names = "rows values error mean anomalies weights operator offset linearised"
        parts = {
            k: values[places] for k in names.split() if (values := getattr(self, k)) is not None
        }
        return replace(self, key=(self.key, places.tobytes()), **parts)

    @property
    def innovation(self) -> FloatArray:
        return self.values - self.mean

    @cached_property
    def spread(self) -> FloatArray:
        return row_spread(self.anomalies)

    def places(self, cells: Sites) -> Sites:
        """Where the entries are; any site if they have no position."""
        if self.weights is None:
            return cells[np.zeros(len(self.rows), dtype=int)]
        return cells.seen_by(self.weights)

    def as_seen_in(self, earlier: Sequence["Predicted"]) -> Self:
        """These entries, with the values that were predicted at their own times."""
        rows, means, anomalies = (
            np.concatenate([getattr(predicted, key) for predicted in earlier])
            for key in ("rows", "mean", "anomalies")
        )
        known = self.only(np.isin(self.rows, rows))
        order = np.argsort(rows)
        places = order[np.searchsorted(rows[order], known.rows)]
        dropped = tuple(part for predicted in earlier for part in predicted.dropped)
        seen = replace(known, mean=means[places], anomalies=anomalies[places], dropped=dropped)
        return replace(seen, asynchronous=True)
