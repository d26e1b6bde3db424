"""Times of any calendar as plain numbers, and the times of a Dataset's analyses."""

from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xrda.arrays import FloatArray, IntArray
from xrda.errors import InputError
from xrda.grid.roles import holds_times, role_of

_EPOCH = "days since 1970-01-01"
_DAY = np.timedelta64(86400, "s")
_SINGLE_TIME_WINDOW = 3 / 24
_VALID_NAMES = ("valid_time", "time", "time_counter")


@dataclass(frozen=True)
class Clock:
    """Dates and durations count in days; other times keep their own numbers."""

    kind: str  # "number", "duration", "date", or the name of a cftime calendar

    @classmethod
    def of(cls, values: np.ndarray) -> "Clock":
        if values.dtype.kind == "O":
            return cls(values.flat[0].calendar)
        return cls({"M": "date", "m": "duration"}.get(values.dtype.kind, "number"))

    @property
    def has_dates(self) -> bool:
        return self.kind not in ("number", "duration")

    def numbers(self, values: np.ndarray) -> FloatArray:
        if self.kind == "number":
            return np.asarray(values, dtype=float)
        if self.kind == "duration":
            return values / _DAY
        if self.kind == "date":
            return (values - np.datetime64("1970-01-01")) / _DAY
        return np.asarray(cftime.date2num(values, _EPOCH, self.kind), dtype=float)

    def from_fields(self, *fields: Any) -> float:
        """The number of (year, month, day, hour, minute, second); NaN if there is no such date."""
        calendar: Any = "proleptic_gregorian" if self.kind == "date" else self.kind
        try:
            date = cftime.datetime(*fields, calendar=calendar)  # type: ignore[misc]
        except ValueError:
            return np.nan
        return float(cftime.date2num(date, _EPOCH, calendar))

    def times(self, numbers: FloatArray) -> np.ndarray:
        """The inverse of `numbers`, to the millisecond."""
        if self.kind in ("number", "date", "duration"):
            return np.asarray(self.labels(numbers))
        milliseconds = np.rint(numbers * 86400e3).astype(np.int64)
        return np.asarray(cftime.num2date(milliseconds, "milliseconds since 1970-01-01", self.kind))

    def labels(self, numbers: FloatArray) -> np.ndarray:
        """Times to store. Other calendars are written as text, since they have no missing value."""
        if self.kind == "number":
            return numbers
        if self.kind in ("date", "duration"):
            known = np.isfinite(numbers)
            spans = np.rint(np.where(known, numbers, 0) * 86400e3).astype("timedelta64[ms]")
            spans = np.where(known, spans, np.timedelta64("NaT", "ms"))
            return spans if self.kind == "duration" else np.datetime64("1970-01-01") + spans
        distinct, back = np.unique(numbers, return_inverse=True)
        texts = [
            str(cftime.num2date(round(day * 86400), "seconds since 1970-01-01", self.kind))
            if np.isfinite(day)
            else ""
            for day in distinct
        ]
        return np.array(texts, dtype=object)[back]

    def span(self, window: Any) -> float:
        """A length of time given by the user."""
        try:
            if isinstance(window, int | float) and (self.kind == "number" or window == np.inf):
                length = float(window)
            elif self.kind == "number" or isinstance(window, int | float):
                length = np.nan
            else:
                length = pd.Timedelta(window) / pd.Timedelta(days=1)
        except ValueError:
            length = np.nan
        if not length >= 0:
            example = "0.5" if self.kind == "number" else "'3h'"
            raise InputError(
                f"time_window must be a length of time such as {example}, not {window!r}."
            )
        return length


@dataclass(frozen=True, eq=False)
class Schedule:
    """The time that each analysis is valid at."""

    name: str
    clock: Clock
    times: xr.Variable  # as numbers, over some of the batch dimensions
    bounds: FloatArray | None  # (time, 2), flattened like ``times``

    def nearest(self, times: FloatArray, window: Any) -> FloatArray:
        """The valid time that each observation belongs to, or NaN if it is in no window."""
        valid, first = np.unique(self.times.values.ravel(), return_index=True)
        valid, first = valid[np.isfinite(valid)], first[np.isfinite(valid)]
        if window is None and self.bounds is not None:
            low = self.bounds[first].min(axis=1)
            high = self.bounds[first].max(axis=1)
        else:
            if window is not None:
                reach = self.clock.span(window)
            elif len(valid) > 1:
                reach = np.diff(valid).min() / 2
            else:
                reach = 0.0 if self.clock.kind == "number" else _SINGLE_TIME_WINDOW
            low = valid - reach
            high = valid + reach
        slack = 1e-7 * np.abs(valid).max() if self.clock.kind == "number" else 1e-6
        after: IntArray = np.searchsorted(valid, times)
        sides = np.clip([after - 1, after], 0, len(valid) - 1)
        within = (times >= low[sides] - slack) & (times <= high[sides] + slack)
        distance = np.where(within, np.abs(valid[sides] - times), np.inf)
        chosen = np.where(distance[1] < distance[0], sides[1], sides[0])
        return np.where(within.any(axis=0), valid[chosen], np.nan)


def with_text_times(dataset: xr.Dataset) -> xr.Dataset:
    """The Dataset with the dates that WRF and FVCOM write as text, unless a coordinate has them
    already.
    """
    text = dataset.variables.get("Times")
    if text is None or text.dtype.kind not in "SUO":
        return dataset
    for dim in [dim for dim in text.dims if role_of(dim, dataset[dim].variable) != "time"]:
        text = text.isel({dim: 0})  # the members' copies
    if any(
        holds_times(coordinate) and coordinate.dims == text.dims
        for coordinate in dataset.coords.variables.values()
    ):
        return dataset
    spelled = np.char.replace(np.ravel(text.values).astype(str), "_", " ")
    dates = pd.to_datetime(spelled, format="ISO8601", errors="coerce")
    if dates.hasnans or "valid_time" in dataset.variables:
        return dataset
    return dataset.assign_coords(valid_time=(text.dims, dates.to_numpy().reshape(text.shape)))


def find_schedule(
    dataset: xr.Dataset, batch_dims: tuple[str, ...], chosen: str | None
) -> Schedule | None:
    """The valid time, where it is a scalar or varies only from one analysis to the next."""
    times = {
        str(name): coordinate.variable.to_base_variable()
        for name, coordinate in dataset.coords.items()
        if name == chosen or role_of(name, coordinate.variable) == "time"
    }
    times = {k: time for k, time in times.items() if time.dtype.kind in "fiu" or holds_times(time)}
    valid = [k for k, time in times.items() if time.attrs.get("standard_name") == "time"]
    along = [
        k for k, time in times.items() if {*time.dims} & {*batch_dims} and time.dtype.kind in "MO"
    ]
    name = next(
        (k for k in (chosen, "valid_time", *valid, *_VALID_NAMES, *along) if k in times), None
    )
    dated = [k for k, time in times.items() if not time.ndim and time.dtype.kind in "MO"]
    if (name := name or (dated[0] if dated == ["XTIME"] else None)) is None:
        return None
    variable = times[name]
    leads = [time for time in times.values() if time.dtype.kind == "m"]
    standard = variable.attrs.get("standard_name")
    issued = standard == "forecast_reference_time" or (standard is None and bool(leads))
    if issued and name not in (chosen, "valid_time"):
        variable = variable + leads[0] if leads and variable.dtype.kind == "M" else variable
    if not set(variable.dims) <= set(batch_dims) or variable.isnull().all():
        return None
    clock = Clock.of(variable.values)
    bounds = bounds_of(dataset, variable)
    return Schedule(
        name=name,
        clock=clock,
        times=xr.Variable(variable.dims, clock.numbers(variable.values)),
        bounds=bounds,
    )


def bounds_of(dataset: xr.Dataset, time: xr.Variable) -> FloatArray | None:
    """(time, 2), as the clock's numbers."""
    edges = dataset.variables.get((time.attrs | time.encoding).get("bounds"))
    if edges is None or edges.size != 2 * time.size:
        return None
    if edges.dtype.kind != time.dtype.kind and not {edges.dtype.kind, time.dtype.kind} <= {*"fiu"}:
        return None
    return Clock.of(time.values).numbers(edges.transpose(*time.dims, ...).values).reshape(-1, 2)
