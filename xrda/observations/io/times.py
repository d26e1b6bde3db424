"""The columns that say when: dates, zones, offsets and periods."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from xrda.arrays import FloatArray
from xrda.errors import InputError
from xrda.grid.clock import Clock
from xrda.grid.layout import Layout
from xrda.grid.units import conversion, same_units, stated
from xrda.observations.io.columns import DATE_PARTS
from xrda.observations.io.dates import TIME_OF_DAY, from_parts, to_times, zone_offsets
from xrda.observations.io.numbers import as_text, to_numbers
from xrda.observations.io.places import cell_methods
from xrda.observations.io.sheet import Column, Sheet

_ZONE = r"(?!UTC$|GMT$|ISO$|[YMDHS]+$)[A-Z]{3,4}|(UTC|GMT)[-+].*"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}"
    rf"|\d\d?[- ]{_MONTH}[- ]\d\d(\d\d)?|{_MONTH} \d\d?,? \d{{4}})([T_ ,].*)?"
)
_COMPACT_DATE = r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d\d{0,6}"
TIME_NAME = r"\w*(date|time|datum|epoch)\w*|\w+_(at|on)|when|juld|year|month|day|hour|doy"
_OTHER_EVENT = r"start|end|begin|first|last|install|creat|updat|modif|recei|load|open|clos|ref|issu"
_STATISTICS = {"": 0.0, "mean": 0.0, "average": 0.0, "sum": 1.0, "total": 1.0}


def _sample(column: Column) -> pd.Series:
    texts = as_text(column.values.dropna().iloc[:200])
    return texts[texts != ""]


def holds_dates(column: Column) -> bool:
    if column.kind in "Mfb":
        return column.kind == "M"
    named = re.fullmatch(TIME_NAME, column.meaning)
    if column.kind in "iu" and not named:
        return False
    texts = _sample(column)
    pattern = f"{_DATE}|{_COMPACT_DATE}" if named else _DATE
    return len(texts) > 0 and texts.str.fullmatch(pattern).mean() > 0.5


def _holds_clock_times(column: Column) -> bool:
    texts = _sample(column) if column.kind in "OUST" else []
    return len(texts) > 0 and as_text(texts).str.fullmatch(r"\d\d?:\d\d(:[\d.]+)?\D{0,4}").all()


class Times:
    """``clock`` is the prior's, or plain dates if it has none."""

    def __init__(self, sheet: Sheet, layout: Layout, spelling: str | None) -> None:
        self._sheet, self._layout, self._spelling = sheet, layout, spelling
        self._clock = layout.clock or Clock("date")
        self._key = "time" if layout.clock else "stamp"
        if not {"start", "end"} <= sheet.columns.keys():
            for key in ("start", "end", "statistic"):
                sheet.columns.pop(key, None)
        self._zones = []
        if self._clock.has_dates:
            self._zones = sheet.matching(r"tz(_cd)?|time_?zone|(utc|gmt)_offset")[:1]
            self._find_unnamed()

    def _find_unnamed(self) -> None:
        """A table's one date column is its time, whatever its name."""
        sheet, columns = self._sheet, self._sheet.columns
        spare = [one for one in sheet.spare if not one.renamed]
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
            clocks = [one for one in spare if _holds_clock_times(one)]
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
            values, used = date.values, [date]
            if clock_time := time or parts[3]:
                hours, used = as_text(clock_time.values), [date, clock_time]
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
            return days, [one for one in (*parts, time) if one]
        return (time.values, [time]) if time else (None, [])

    def _parsed(self, values: Any, used: list[Column]) -> FloatArray:
        sheet, schedule, where = self._sheet, self._layout.schedule, self._sheet.where(used[0])
        ours = schedule and stated(self._layout.dataset[schedule.name].attrs.get("units"))
        if self._clock.kind == "number" and ours and not same_units(ours, used[0].units):
            raise InputError(
                f"The prior counts time in {ours!r}, and {where} in {used[0].units!r}. "
                "Decode the prior's times with xr.decode_cf(ds)."
            )
        if not isinstance(values, pd.Series):
            days, zoned = values, False
        else:
            zones = [one.units for one in used if re.fullmatch(_ZONE, one.units or "")]
            if self._clock.has_dates and zones:  # as in "time (CET)"
                values = (as_text(values) + f" {zones[0]}").where(as_text(values) != "")
            days = to_times(values, self._clock, where, self._spelling)
            zoned = as_text(values.dropna()[:20]).str.contains(r":\d\d.*(?:[-+]\d|[A-LN-Z]$)").any()
        for zone in self._zones:
            sheet.roles[zone.name] = "time zone"
            if not zoned:
                american = zone.meaning == "tz_cd"
                days = days - zone_offsets(zone.values, days, sheet.where(zone), american)
        return days

    def _offsets(self) -> FloatArray | float:
        """Those of a swath's pixels from its one time, in days."""
        for column in self._sheet.matching(r"(\w+_)?dtime|time_offset|delta_time")[:1]:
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
        """From columns, or from the time's bounds if the values are means or sums over them."""
        columns, time = self._sheet.columns, self._sheet.columns.get("time")
        methods = cell_methods(value.attrs)
        method = methods.get("time", methods.get(time.name.lower()) if time else None)
        if "start" in columns:
            ends = columns["start"], columns["end"]
            total = self._statistic() if "statistic" in columns else float(method == "sum")
        elif time and time.bounds and method in ("mean", "sum"):
            ends, total = time.bounds, float(method == "sum")
            self._sheet.roles[ends[0].name] = "period"
        else:
            return {}
        start, end = (self._parsed(one.values, [one]) for one in ends)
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
        idle = [k for k, one in sheet.columns.items() if k.startswith("part:") and one not in used]
        for key in idle:
            column = sheet.columns.pop(key)
            sheet.roles |= {column.name: "unused: the time says it"} if used else {}
        if values is None:
            return None
        if self._layout.clock:
            return self._parsed(values, used) + self._offsets()
        with suppress(InputError):  # they place nothing, so they need not be legible
            return self._parsed(values, used) + self._offsets()
        return None
