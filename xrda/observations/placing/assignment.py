"""Which of a Dataset's separate analyses each observation belongs to."""

from copy import copy

import numpy as np
import pandas as pd

from xrda.arrays import FloatArray, IntArray
from xrda.errors import InputError, warn
from xrda.grid.layout import Batch, Layout
from xrda.grid.roles import holds_times
from xrda.observations.placing.periods import over_schedule
from xrda.observations.placing.placement import label_positions
from xrda.observations.table import Status, Table, reject


class Assignment:
    """Which analyses each entry may join, by its time and its labels along batch dimensions."""

    def __init__(self, table: Table, layout: Layout, window: object) -> None:
        self.status = status = np.zeros(len(table), dtype=np.int8)  # why some join none
        entries = table.entries
        schedule = layout.schedule
        self._schedule = schedule
        self._count = len(table)
        self._keys: dict[str, FloatArray] = {}
        self.shares: FloatArray | None = None  # of its time's amount that a shorter sum is
        for dim in layout.batch_dims:
            if f"at:{dim}" in entries:
                positions = label_positions(
                    layout.dataset[dim].values, entries[f"at:{dim}"].to_numpy()
                )
                self._keys[dim] = positions.astype(float)
                timelike = holds_times(layout.dataset[dim].variable) or dim == "month"
                reject(
                    status,
                    positions < 0,
                    Status.OUTSIDE_TIME_WINDOW if timelike else Status.OUTSIDE_GRID,
                )
        covered = set(self._keys)
        if schedule is None and window is not None and len(entries):
            raise InputError(
                "time_window= does not apply where times are analysed jointly: observations are "
                "interpolated in time. Leave it out."
            )
        if schedule and "time" in entries:
            times = table.numbers("time").copy()
            if schedule.times.size == 1:  # a source with no time column is of the prior's time
                timed = entries.groupby("sheet")["time"].transform("count").to_numpy() > 0
                times[~timed] = schedule.times.values.item()
            self._keys[""] = schedule.nearest(times, window)
            self._by_periods(table, layout)
            reject(status, np.isnan(self._keys[""]), Status.OUTSIDE_TIME_WINDOW)
            covered.update(map(str, schedule.times.dims))
        for dim in layout.batch_dims:
            if dim not in covered and layout.dataset.sizes[dim] > 1 and len(entries):
                column = "time" if schedule and dim in schedule.times.dims else dim
                raise InputError(
                    f"Each {dim!r} of the prior is a separate analysis, but the observations do "
                    f"not say which they belong to. Add a {column!r} column, or select one {dim!r}."
                )
        keys = pd.DataFrame(self._keys)
        self._groups = keys.groupby(list(self._keys)).indices if self._keys else {}

    def _by_periods(self, table: Table, layout: Layout) -> None:
        if (weights := over_schedule(table, layout)) is None or layout.schedule is None:
            return
        times = layout.schedule.times.values.ravel()
        lasting = np.isfinite(table.numbers("start"))
        within = np.flatnonzero(np.diff(weights.indptr) == 1)
        self._keys[""][lasting], self.shares = np.nan, np.ones(len(table))
        self._keys[""][within] = times[weights.indices[weights.indptr[within]]]
        self.shares[within] = weights.data[weights.indptr[within]]
        if len(within) and layout.schedule.bounds is None and len(np.unique(times)) == 1:
            warn(
                "Some observations are of a period, and are compared with the prior's one time as "
                "if that stood for it. Give that time CF bounds, or give the prior all its times."
            )

    def single(self, count: int) -> "Assignment":
        """The assignment of ``count`` entries which all join one analysis."""
        lone = copy(self)
        lone._count = count
        lone._keys = {}
        lone._groups = {}
        lone._schedule = None
        lone.status = np.zeros(count, dtype=np.int8)
        lone.shares = None
        return lone

    def rows(self, batch: Batch) -> IntArray:
        if not self._keys:
            return np.arange(self._count)
        schedule = self._schedule
        key = tuple(
            float(batch[dim])
            if dim or not schedule
            else schedule.times.isel(batch, missing_dims="ignore").values.item()
            for dim in self._keys
        )
        return self._groups.get(key if len(key) > 1 else key[0], np.empty(0, dtype=int))
