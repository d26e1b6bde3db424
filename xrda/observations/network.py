"""A table of observations set against a grid, and what it sees of an ensemble."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray, groups, inverse, row_spread
from xrda.errors import warn
from xrda.geometry.sites import Sites
from xrda.grid.layout import Layout
from xrda.kalman.problem import Cache
from xrda.linalg.rows import product
from xrda.observations.observation_operators import (
    in_state_order,
    is_interpolation,
    is_linear,
    predict,
)
from xrda.observations.placing import Assignment, Placement, off_masked_cells, reject
from xrda.observations.screening import CLEARLY_FINE, duplicates, outliers, units_mistake
from xrda.observations.table import Status, Table
from xrda.state.ensemble import Ensemble

_LEFT_OUT = " They were left out as outliers; outlier_threshold=None keeps them."


@dataclass(frozen=True)
class Predicted:
    """What some table entries see of one ensemble."""

    rows: IntArray
    mean: FloatArray
    anomalies: FloatArray
    weights: sparse.csr_array | None  # over all cells; for predicted values, only their places
    operator: sparse.csr_array | None  # over the active cells, if the operator is linear
    key: Any  # equal for views with the same weights
    error_factor: FloatArray | float = 1.0  # from the errors' units to those of ``anomalies``
    linearised: bool = False  # whether ``operator`` only approximates ``anomalies``

    def only(self, kept: BoolArray) -> "Predicted":
        if kept.all():
            return self
        at = np.flatnonzero(kept)
        weights, operator = (
            None if one is None else one[at] for one in (self.weights, self.operator)
        )
        return Predicted(
            self.rows[at],
            self.mean[at],
            self.anomalies[at],
            weights,
            operator,
            (self.key, at.tobytes()),
        )

    @cached_property
    def spread(self) -> FloatArray:
        return row_spread(self.anomalies)

    def places(self, cells: Sites) -> Sites:
        """Where the entries are; any site if they have no position."""
        if self.weights is None:
            return cells[np.zeros(len(self.rows), dtype=int)]
        return cells.seen_by(self.weights)

    def as_seen_in(self, earlier: Sequence["Predicted"]) -> "Predicted":
        """These entries, with the values that they saw at their own times."""
        rows, means, anomalies = (
            np.concatenate([getattr(one, key) for one in earlier])
            for key in ("rows", "mean", "anomalies")
        )
        view = self.only(np.isin(self.rows, rows))
        order = np.argsort(rows)
        at = order[np.searchsorted(rows[order], view.rows)]
        return replace(view, mean=means[at], anomalies=anomalies[at])


class Network:
    """``placed`` asks for positions even where the operator needs none."""

    def __init__(
        self, table: Table, layout: Layout, operator: Any = "linear", placed: bool = False
    ) -> None:
        self.table = table
        self.linear = is_linear(operator)
        self.operator = operator
        self._interpolates = is_interpolation(operator)
        self._nearest = self._interpolates and operator == "nearest"
        self._on_grid = self._interpolates or (placed and not self.linear)
        missing = np.isnan(table.values)
        self._given = np.where(missing, Status.MISSING_VALUE, Status.USED).astype(np.int8)
        self.early = self._given.copy()  # the reasons known before any member is read
        # An entry that several analyses could use counts as used if any of them does.
        self.later = np.full(len(table), Status.MASKED_CELL, dtype=np.int8)
        self._repeated = np.zeros(len(table), dtype=bool)
        if self._interpolates:  # otherwise equal rows of the table may observe different things
            self._repeated = duplicates(table, self._given == Status.USED)
        self._seen = Cache()
        self.place(layout, np.arange(len(table)))

    def forked(self) -> "Network":
        """A copy with a record of its own of what became of the entries."""
        fork = copy(self)
        fork.later, fork._seen = self.later.copy(), Cache()
        return fork

    def place(self, layout: Layout, rows: IntArray) -> None:
        """Set ``rows`` against a grid, which may be another than before."""
        self.layout, self.early[rows], table = layout, self._given[rows], self.table
        self._weights: sparse.csr_array | None = None
        if self._on_grid:
            placement = Placement(table, layout, self.early, rows, self._nearest, not self.linear)
            self._weights = placement.weights
        elif self.linear:
            self._weights = in_state_order(self.operator, layout, len(table))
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

    def assign(self, window: Any) -> Assignment:
        return Assignment(self.table, self.layout, self.early, window)

    @property
    def status(self) -> IntArray:
        status = self.early.copy()
        reject(status, self._repeated, Status.DUPLICATE)
        return np.where(status == Status.USED, self.later, status)

    @property
    def candidates(self) -> BoolArray:
        """Entries with a value of a known variable."""
        return ~np.isin(self.early, [Status.MISSING_VALUE, Status.UNKNOWN_VARIABLE])

    def predicted(self, dataset: xr.Dataset, count: int) -> FloatArray | None:
        """What an operator that is not linear gives for ``count`` entries."""
        if self.linear or not count:
            return None
        return predict(self.operator, dataset, self.layout.member_dim, count)

    def view(
        self, ensemble: Ensemble, rows: IntArray, predicted: FloatArray | None = None
    ) -> Predicted:
        """The usable ``rows``, in a fixed order. ``predicted`` is for all of them."""
        ensemble = ensemble.physical
        at = np.flatnonzero((self.early[rows] == Status.USED) & ~self._repeated[rows])
        at = at[np.argsort(self._rank[rows[at]])]
        rows, size = rows[at], len(ensemble.members)
        places = len(rows) if self._weights is None else self._signature[rows].tobytes()
        self._seen.valid_for(key := (places, ensemble.key))
        if not self.linear:
            values = (
                np.empty((0, size)) if predicted is None else predicted[at][:, ensemble.members]
            )
            weights = None if self._weights is None else self._weights[rows]
            mean = values.sum(axis=1) / max(size, 1)
            view = Predicted(rows, mean, values - mean[:, None], weights, None, key)
            return view.only(np.isfinite(mean) & (size > 1))
        usable, weights, operator = self._seen.get(
            "weights", lambda: self._readable(ensemble, rows)
        )
        return Predicted(
            rows[usable],
            weights @ ensemble.mean,
            product(operator, ensemble.anomalies),
            weights,
            operator,
            key,
        )

    def _readable(
        self, ensemble: Ensemble, rows: IntArray
    ) -> tuple[BoolArray, sparse.csr_array, sparse.csr_array]:
        """Which rows read no masked cell, and their weights over all cells and the active ones."""
        assert self._weights is not None
        weights = self._weights[rows]
        if self._interpolates:
            weights, usable = off_masked_cells(weights, ensemble.valid)
        else:
            usable = (abs(weights) @ ~ensemble.valid == 0) & (len(ensemble.members) > 1)
        weights = weights[np.flatnonzero(usable)]
        if self._nearest and (count := weights.shape[0]):
            entries = np.ones(count), self.layout.sites.heaviest(weights), np.arange(count + 1)
            weights = sparse.csr_array(entries, shape=weights.shape)
        return usable, weights, weights[:, np.flatnonzero(ensemble.active)]

    def screen(self, view: Predicted, error: FloatArray, threshold: float | None) -> BoolArray:
        """Record which entries of a view are outliers, and return which are used."""
        table = self.table
        rejected = np.zeros(len(view.rows), dtype=bool)
        values = table.values[view.rows]
        expected = np.hypot(view.spread, error[view.rows])
        if np.any(np.abs(values - view.mean) > min(threshold or np.inf, CLEARLY_FINE) * expected):
            for sheet, variable, rows in table.parts(view.rows):
                at: IntArray = np.flatnonzero(np.isin(view.rows, rows))
                if mistake := units_mistake(values[at], view.mean[at], expected[at]):
                    rejected[at] = threshold is not None
                    outcome = _LEFT_OUT if threshold is not None else ""
                    warn(
                        f"The values of {table.names[variable]!r} in "
                        f"{table.sheets[sheet].label} are off by "
                        f"{np.median(values[at] - view.mean[at]):.5g}, which looks like a units "
                        f"mistake: {mistake}. State their units with obs_units=.{outcome}"
                    )
            for at in groups(table.variable[view.rows]).values() if threshold else ():
                at = at[~rejected[at]]
                rejected[at] = outliers(
                    values[at] - view.mean[at], expected[at], threshold or np.inf
                )
        self.record(view.rows, rejected)
        return ~rejected

    def record(self, rows: IntArray, outlying: BoolArray) -> None:
        again = self.later[rows] == Status.USED
        self.later[rows] = np.where(outlying & ~again, Status.OUTLIER, Status.USED)
