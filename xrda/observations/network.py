"""A table of observations set against a grid."""

from copy import copy
from typing import Self

import numpy as np
import xarray as xr
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray, inverse
from xrda.cache import Cache
from xrda.grid.layout import Layout
from xrda.linalg.rows import product
from xrda.observations.assignment import Assignment
from xrda.observations.observation_operators import ObservationOperator
from xrda.observations.predicted import Predicted
from xrda.observations.screening import duplicates, table_status
from xrda.observations.table import Status, Table
from xrda.state.ensemble import Ensemble


class Network:
    """It never changes. ``status`` holds the reasons that are known before any member is read."""

    def __init__(self, table: Table, layout: Layout, operator: ObservationOperator) -> None:
        self.table, self.operator, self._given = table, operator, table_status(table)
        # Unless the operator is pointwise, equal rows of the table may observe different things.
        self.repeated = duplicates(table, (self._given == Status.USED) & operator.pointwise)
        self._readable = Cache[tuple[BoolArray, sparse.csr_array, sparse.csr_array]]()
        self._place(layout, np.arange(len(table)))

    def on(self, layout: Layout, rows: IntArray) -> Self:
        """The network for only these ``rows``, on another grid."""
        (moved := copy(self))._place(layout, rows)
        return moved

    def assigned(self, window: object) -> tuple[Self, Assignment]:
        """The network without the entries that belong to none of the layout's analyses."""
        assignment, network = Assignment(self.table, self.layout, window), copy(self)
        network.status = np.where(self.status == Status.USED, assignment.status, self.status)
        return network, assignment

    def _place(self, layout: Layout, rows: IntArray) -> None:
        self.layout, self.status, table = layout, self._given.copy(), self.table
        self._weights = self.operator.place(table, layout, rows, self.status)
        # Sorted so that the random draws do not depend on the order of the table.
        keys = [np.nan_to_num(table.numbers("error")[rows]), table.values[rows]]
        if self._weights is not None:
            places = layout.sites.seen_by(self._weights[rows])
            points = np.nan_to_num(places.points())
            # Rounded, because one place spelled in two ways differs in its last digits.
            keys += [*np.rint(points.T / (np.abs(points).max(initial=0.0) or 1.0) * 2**22)]
            self._signature = self._weights @ np.random.default_rng(0).random(layout.size)
        self._rank = np.zeros(len(table), dtype=np.int32)
        self._rank[rows] = inverse(np.lexsort((*keys, table.variable[rows])))

    @property
    def candidates(self) -> BoolArray:
        """Entries with a value of a known variable."""
        return ~np.isin(self.status, [Status.MISSING_VALUE, Status.UNKNOWN_VARIABLE])

    def evaluate(self, dataset: xr.Dataset, count: int | None = None) -> FloatArray | None:
        """What an operator that is not linear gives for ``count`` entries; by default for all."""
        count = len(self.table) if count is None else count
        return self.operator.evaluate(dataset, self.layout.member_dim, count)

    def predict(
        self, ensemble: Ensemble, offered: IntArray, error: FloatArray, evaluated: FloatArray | None
    ) -> Predicted:
        """``error`` is for the whole table, and ``evaluated`` for the ``offered`` entries."""
        ensemble = ensemble.physical
        at = np.flatnonzero((self.status[offered] == Status.USED) & ~self.repeated[offered])
        at = at[np.argsort(self._rank[offered[at]])]
        rows, size, weights, operator = offered[at], len(ensemble.members), None, None
        key = len(rows) if self._weights is None else self._signature[rows].tobytes(), ensemble.key
        if self._weights is not None:
            usable, weights, operator = self._readable.get(key, lambda: self._read(ensemble, rows))
            rows, at = rows[usable], at[usable]
        known = offered, rows, self.table.values[rows], error[rows]
        if self.operator.linear and weights is not None:
            anomalies = product(operator, ensemble.anomalies)
            return Predicted(*known, weights @ ensemble.mean, anomalies, weights, operator, key)
        values = np.empty((0, size)) if evaluated is None else evaluated[at][:, ensemble.members]
        mean = values.sum(axis=1) / max(size, 1)
        predicted = Predicted(*known, mean, values - mean[:, None], weights, None, key)
        return predicted.only(np.isfinite(mean) & (size > 1))

    def _read(
        self, ensemble: Ensemble, rows: IntArray
    ) -> tuple[BoolArray, sparse.csr_array, sparse.csr_array]:
        assert self._weights is not None
        weights, usable = self.operator.readable(self._weights[rows], ensemble)
        return usable, weights, weights[:, np.flatnonzero(ensemble.active)]
