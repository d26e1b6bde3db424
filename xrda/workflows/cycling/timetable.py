"""When a cycle stops, and which observations it meets at each stop."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrda.arrays import FloatArray, IntArray, groups
from xrda.errors import InputError
from xrda.grid.layout import Layout
from xrda.observations.io.dates import to_times
from xrda.observations.table import Table

Stop = tuple[float, IntArray]  # a time, and the table entries made at it


class Timetable:
    """When the model stops, and which entries each stop has.

    ``cycles`` lists the stops up to each analysis, the last of which is the analysis's own.
    """

    def __init__(self, layout: Layout, table: Table, times: Any, continues: bool) -> None:
        """A run that ``continues`` another has had the observations of its first time."""
        if (
            layout.schedule is None
            or layout.batch_dims
            or layout.dataset[layout.schedule.name].ndim
        ):
            raise InputError(
                "cycle starts from one scalar time. Give the prior one with "
                "ds.assign_coords(time=...), or select one with ds.isel(time=-1)."
            )
        if len(table) and "time" not in table.entries:
            raise InputError(
                "The observations have no time. Add a 'time' column, or name it with columns=."
            )
        self.name = layout.schedule.name
        self._clock = layout.schedule.clock
        self._source = layout.dataset.variables[self.name]
        self.start = float(self._clock.numbers(self._source.values))
        made = table.numbers("time") if len(table) else np.empty(0)
        wanted = (
            None if times is None else to_times(pd.Series(np.ravel(times)), self._clock, "times=")
        )
        if wanted is not None and not (
            len(wanted) and np.all(np.diff(wanted) > 0) and wanted[0] >= self.start
        ):
            raise InputError("times= must increase, and begin no earlier than the prior's time.")
        both = np.concatenate([made, table.numbers("start")])
        both = self._snapped(both, np.append(self.start, () if wanted is None else wanted))
        made, begun = np.split(both, 2)
        made[(continues & (made == self.start)) | (begun < self.start)] = np.nan
        self.analyses: FloatArray = (
            np.unique(made[made >= self.start]) if wanted is None else wanted
        )
        if not len(self.analyses):
            raise InputError(
                f"No observation is from the prior's time, {self._source.values}, or later. "
                "Check the times, or give times= to run without observations."
            )
        self.outside = ~((made >= self.start) & (made <= self.analyses[-1]))
        lasting = np.isfinite(begun) & ~self.outside
        stops = np.unique(np.concatenate([self.analyses, made[~self.outside], begun[lasting]]))
        self.stops = np.union1d(self.start, stops)
        self.periods = (np.flatnonzero(lasting), begun[lasting], made[lasting])
        self._whole = self._source.dtype.kind in "iu" and not np.any(stops % 1)
        rows = groups(np.where(self.outside, -1, np.searchsorted(stops, made)))
        self.cycles: list[list[Stop]] = [[] for _ in self.analyses]
        for number, (time, cycle) in enumerate(
            zip(stops, np.searchsorted(self.analyses, stops), strict=True)
        ):
            self.cycles[cycle].append((float(time), rows.get(number, np.empty(0, dtype=int))))

    def _snapped(self, made: FloatArray, anchors: FloatArray) -> FloatArray:
        """Times that differ only by rounding, as 0.1 + 0.2 and 0.3 do, made equal."""
        every = np.unique(np.concatenate([anchors, made[np.isfinite(made)]]))
        group = np.cumsum(
            np.diff(every, prepend=-np.inf) > 1e-13 * np.abs(every).max() + 1e-12 * np.ptp(every)
        )
        leader = np.empty(group[-1] + 1)
        leader[group] = every
        leader[group[np.searchsorted(every, anchors)]] = anchors
        nearest = np.minimum(np.searchsorted(every, made), len(every) - 1)
        return np.where(np.isfinite(made), leader[group[nearest]], np.nan)

    def native(self, times: Any) -> np.ndarray:
        """Times in the prior's own type, if it can hold them all."""
        values = self._clock.times(np.asarray(times, dtype=float))
        if self._whole or (values.dtype.kind in "mM" and self._fine):
            return values.astype(self._source.dtype)
        return values

    @property
    def _fine(self) -> bool:
        return np.datetime_data(self._source.dtype)[0] in ("ms", "us", "ns")

    def coordinate(self) -> xr.Variable:
        attrs = {key: value for key, value in self._source.attrs.items() if key != "bounds"}
        return xr.Variable(self.name, self.native(self.analyses), attrs)
