"""The columns that say when: dates, zones, offsets and periods."""

import re
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from xrda.arrays import FloatArray
from xrda.errors import InputError, warn
from xrda.grid.clock import Clock
from xrda.grid.layout import Layout
from xrda.grid.units import conversion, same_units, stated
from xrda.observations.io.columns import DATE_PARTS
from xrda.observations.io.dates import (
    TIME_OF_DAY,
    from_parts,
    is_zone,
    to_times,
    zone_in_header,
    zone_offsets,
)
from xrda.observations.io.numbers import as_text, to_numbers
from xrda.observations.io.places import cell_methods
from xrda.observations.io.sheet import Column, Sheet

_ZONE_COLUMN = r"tz(_cd)?|([\w/]*)time_?zone(_?code)?|(utc|gmt)_?offset"
_OFFSET_COLUMN = r"(\w+_)?dtime|time_offset|delta_time"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}"
    rf"|\d\d?[- ]{_MONTH}[- ]\d\d(\d\d)?|{_MONTH} \d\d?,? \d{{4}})"
)
_DATE = _DAY + r"([T_ ,].*)?"
_COMPACT_DATE = r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d\d{0,6}"
_TIME_WORD = r"(obs|valid|sample|local|utc|mess)?(date|time|datetime|datum|epoch|timestamp)s?"
_TIME_NAME = r"\w+_(at|on)|when|juld|year|month|day|hour|doy|yyyy\w*"
_OTHER_EVENT = r"start|end|begin|first|last|install|creat|updat|modif|recei|load|open|clos|ref|issu"
_STATISTICS = {"": 0.0, "mean": 0.0, "average": 0.0, "sum": 1.0, "total": 1.0}


def _sample(column: Column) -> pd.Series:
    texts = as_text(column.values.dropna().iloc[:200])
    return texts[texts != ""]


def is_named_as_time(column: Column) -> bool:
    by_word = any(re.fullmatch(_TIME_WORD, word) for word in column.words)
    return by_word or bool(re.fullmatch(_TIME_NAME, column.meaning))


def _holds_zones(column: Column) -> bool:
    texts = _sample(column).unique() if column.kind in "OUST" and not column.renamed else []
    return 0 < len(texts) < 30 and all(
        is_zone(text) and text not in ("met", "est") for text in texts
    )


def holds_dates(column: Column) -> bool:
    if column.kind in "Mfb":
        return column.kind == "M"
    named = is_named_as_time(column)
    if column.kind in "iu" and not named:
        return False
    texts = _sample(column)
    pattern = f"{_DATE}|{_COMPACT_DATE}" if named else _DATE
    return len(texts) > 0 and texts.str.fullmatch(pattern).mean() > 0.5


def _holds_clock_times(column: Column) -> bool:
    texts = _sample(column) if column.kind in "OUST" else []
    return len(texts) > 0 and as_text(texts).str.fullmatch(r"\d\d?:\d\d(:[\d.]+)?\D{0,4}").all()


class Times:
    """Reads a sheet's times and periods.

    ``clock`` is the prior's, or plain dates if it has none.
    """

    def __init__(self, sheet: Sheet, layout: Layout, spelling: str | None) -> None:
        self._sheet = sheet
        self._layout = layout
        self._spelling = spelling
        self._clock = layout.clock or Clock("date")
        self._key = "time" if layout.clock else "stamp"
        if not {"start", "end"} <= sheet.columns.keys():
            for key in ("start", "end", "statistic"):
                sheet.columns.pop(key, None)
        self._zones = []
        if self._clock.has_dates:
            named = [column for column in sheet.spare if {"zone", "tz"} & set(column.words)]
            self._zones = (sheet.matching(_ZONE_COLUMN) or list(filter(_holds_zones, named)))[:1]
            self._find_unnamed()
        # Where a row gives only its day or its month: when that begins and ends.
        self._span: tuple[FloatArray, FloatArray] | None = None
        self._dates_only = False

    def _find_unnamed(self) -> None:
        """A table's one date column is its time, whatever its name."""
        sheet = self._sheet
        columns = self._sheet.columns
        for offset in sheet.matching(_OFFSET_COLUMN)[:1]:
            if offset.kind == "M" and self._key in columns:  # it counts from an epoch of its own
                sheet.roles[columns[self._key].name] = f"unused: {offset.name} is more exact"
                columns[self._key] = offset
        if (day := columns.get("part:day")) and "part:month" not in columns and holds_dates(day):
            columns.setdefault("part:date", columns.pop("part:day"))
        spare = [column for column in sheet.spare if not column.renamed]
        time = columns.get(self._key)
        undated = time is None or _holds_clock_times(time)
        parted = all(f"part:{part}" in columns for part in DATE_PARTS[1:4])
        if undated and not (parted or "part:date" in columns or "start" in columns):
            dates = [k for k in spare if holds_dates(k) and not re.search(_OTHER_EVENT, k.meaning)]
            if len(dates) == 1:
                columns["part:date"] = dates[0]
        if (
            (date := columns.get("part:date"))
            and time in (None, date)
            and "part:hour" not in columns
        ):
            clocks = [column for column in spare if _holds_clock_times(column)]
            if len(clocks) == 1 and not _sample(date).str.contains(":").any():
                columns["part:clock"] = clocks[0]

    def _spelled(self) -> tuple[Any, list[Column]]:
        """The times as one column, or as numbers, and the columns that they came from."""
        columns = self._sheet.columns
        date, *parts = (columns.get(f"part:{part}") for part in DATE_PARTS)
        time = columns.get("part:clock") or columns.get(self._key)
        time = None if time is date else time
        of_day = time and time.kind != "M" and _sample(time).str.fullmatch(TIME_OF_DAY).any()
        if date and (of_day or not time):
            values = date.values
            used = [date]
            if clock_time := time or parts[3]:
                hours = as_text(clock_time.values)
                used = [date, clock_time]
                if not time and parts[4]:
                    hours = hours + ":" + as_text(parts[4].values).str.zfill(2)
                    used.append(parts[4])
                values = (as_text(values) + " " + hours).where(as_text(values) != "")
            return values, used
        if all(parts[:3]) and (not time or _holds_clock_times(time)):
            numbers = [to_numbers(p.values, self._sheet.where(p))[0] if p else 0.0 for p in parts]
            days = from_parts([*numbers[:4], numbers[4] + numbers[5] / 60], self._clock)
            if time and not parts[3]:
                hours = "1970-01-01 " + as_text(time.values)
                days += to_times(hours, Clock("date"), self._sheet.where(time))
            return days, [column for column in (*parts, time) if column]
        if (year := parts[0]) and (month := parts[1]) and not (time or parts[2]):
            years, months = (to_numbers(p.values, self._sheet.where(p))[0] for p in (year, month))
            self._span = (
                from_parts([years, months, 1.0, 0.0, 0.0], self._clock),
                from_parts([years + months // 12, months % 12 + 1, 1.0, 0.0, 0.0], self._clock),
            )
            return self._within_span(), [year, month]
        return (time.values, [time]) if time else (None, [])

    def _parsed(self, values: Any, used: list[Column]) -> FloatArray:
        sheet = self._sheet
        schedule = self._layout.schedule
        where = self._sheet.where(used[0])
        ours = schedule and stated(self._layout.dataset[schedule.name].attrs.get("units"))
        if self._clock.kind == "number" and ours and not same_units(ours, used[0].units):
            raise InputError(
                f"The prior counts time in {ours!r}, and {where} in {used[0].units!r}. "
                "Decode the prior's times with xr.decode_cf(ds)."
            )
        if not isinstance(values, pd.Series):
            days = values
            zoned = False
        else:
            days = to_times(values, self._clock, where, self._spelling)
            zoned = as_text(values.dropna()[:20]).str.contains(r":\d\d.*(?:[-+]\d|[A-LN-Z]$)").any()
        sheet.roles |= {zone.name: "time zone" for zone in self._zones}
        return days if zoned or not self._clock.has_dates else days - self._ahead(days, used)

    def _ahead(self, days: FloatArray, used: list[Column]) -> FloatArray | float:
        """The days by which these times are ahead of UTC, by their heading or a column of zones."""
        sheet = self._sheet
        where = self._sheet.where(used[-1])
        headings = (zone_in_header(f"{column.name} ({column.units or ''})") for column in used)
        heading = next(filter(None, headings), None)
        if self._zones and heading not in ("UTC", "GMT"):
            zone = self._zones[0]
            american = zone.meaning == "tz_cd" or zone.meaning.endswith("timezonecode")
            return zone_offsets(zone.values, days, sheet.where(zone), american)
        if heading == "local" and self._layout.clock:
            warn(
                f"The {where} is in local time, but no zone is given, so it is read as UTC. Add a "
                "column 'time_zone', with values such as America/Chicago or -06:00."
            )
        if heading in (None, "local"):
            return 0.0
        return zone_offsets(pd.Series([heading] * len(days)), days, where, american=False)

    @cached_property
    def _prior_times(self) -> FloatArray:
        layout = self._layout
        axes = [field.time for field in layout.fields.values() if field.time]
        if axes:
            return np.unique(self._clock.numbers(axes[0].variable.values))
        return np.unique(np.asarray(layout.schedule.times)) if layout.schedule else np.empty(0)

    def _within_span(self) -> FloatArray:
        """For each row's span, the prior's first time in it, or else its middle."""
        assert self._span is not None
        start, end = self._span
        first = np.append(self._prior_times, np.inf)[np.searchsorted(self._prior_times, start)]
        return np.where(first < end, first, (start + end) / 2)

    def _implied_period(self, value: Column, method: str | None, shared: dict[str, Any]) -> Any:
        """A row that gives only its day or month is of all that time, if the prior resolves it."""
        times = shared.get("time")
        span = self._span
        if times is None or not self._clock.has_dates:
            return {}
        start, end = span or (times, times + 1)
        counts = np.subtract(
            *(np.searchsorted(self._prior_times, edge - 1e-6) for edge in (end, start))
        )
        if not np.any(counts > 1):
            return {}
        if span or (self._dates_only and method in ("mean", "sum")):
            return {"time": end, "start": start, "sum": np.full(len(end), float(method == "sum"))}
        if self._dates_only or method == "mean":
            cause = "has dates with no time of day" if self._dates_only else "is a mean over time"
            warn(
                f"The {self._sheet.where(value)} {cause}, and is read as values of an instant. If "
                "each is of a day or another period, add the columns 'start' and 'end'."
            )
        return {}

    def _offsets(self) -> FloatArray | float:
        """The offsets of a swath's pixels from its one time, in days."""
        for column in self._sheet.matching(_OFFSET_COLUMN)[:1]:
            where = self._sheet.where(column)
            if self._clock.kind != "number" and (column.kind == "m" or column.units):
                self._sheet.roles[column.name] = "offset in time"
                if column.kind == "m":
                    return Clock("duration").numbers(column.values.to_numpy())
                return (
                    to_numbers(column.values, where)[0] * conversion(column.units, "day", where)[0]
                )
        return 0.0

    def _statistic(self) -> FloatArray | float:
        if not (column := self._sheet.columns.get("statistic")):
            return 0.0
        words = as_text(column.values).str.lower()
        if unknown := sorted({*words.unique()} - {*_STATISTICS}):
            raise InputError(
                f"The {self._sheet.where(column)} has {unknown}, but must be 'mean' or 'sum'. For "
                "another statistic, give a function as the operator."
            )
        return words.map(_STATISTICS).to_numpy(dtype=float)

    def period(self, value: Column, shared: dict[str, Any]) -> dict[str, Any]:
        """Each row's period, from columns, or from the time's bounds if the values are means or
        sums over them.
        """
        columns = self._sheet.columns
        time = self._sheet.columns.get("time")
        methods = cell_methods(value.attrs)
        method = methods.get("time", methods.get(time.name.lower()) if time else None)
        if "start" in columns:
            ends = columns["start"], columns["end"]
            total = self._statistic() if "statistic" in columns else float(method == "sum")
        elif time and time.bounds and method in ("mean", "sum"):
            ends = time.bounds
            total = float(method == "sum")
            self._sheet.roles[ends[0].name] = "period"
        else:
            return self._implied_period(value, method, shared)
        start, end = (self._parsed(column.values, [column]) for column in ends)
        if len(wrong := np.flatnonzero(end < start)):
            raise InputError(
                f"In row {wrong[0]} (from 0) of {self._sheet.label}, the period ends before it "
                "starts. Correct it, or swap the columns."
            )
        last = np.where(np.isfinite(start + end), end, shared.get("time", np.nan))
        start = np.where(end > start, start, np.nan)
        return {"time": last, "start": start, "sum": np.where(end > start, total, 0.0)}

    def read(self) -> FloatArray | None:
        sheet = self._sheet
        values, used = self._spelled()
        idle = [
            k for k, part in sheet.columns.items() if k.startswith("part:") and part not in used
        ]
        for key in idle:
            column = sheet.columns.pop(key)
            sheet.roles |= {column.name: "unused: the time says it"} if used else {}
        if values is None:
            return None
        texts = [_sample(column) for column in used if column.kind != "M"]
        self._dates_only = [column.meaning for column in used] == ["year", "month", "day"] or (
            len(texts) == len(used) == 1 and texts[0].str.fullmatch(rf"{_DAY}|\d{{8}}").all()
        )
        if self._layout.clock:
            return self._parsed(values, used) + self._offsets()
        with suppress(InputError):  # they place nothing, so they need not be legible
            return self._parsed(values, used) + self._offsets()
        return None
