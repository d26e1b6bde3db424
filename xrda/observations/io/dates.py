"""Observation times, however they were spelled, on the prior's clock."""

import re
import warnings
from collections.abc import Sequence
from zoneinfo import available_timezones

import cftime
import numpy as np
import pandas as pd

from xrda.arrays import FloatArray, groups
from xrda.errors import InputError
from xrda.grid.clock import Clock
from xrda.observations.io.numbers import MISSING_WORDS, as_text, plain, to_numbers

TIME_OF_DAY = r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?\s*([AaPp][Mm]|Z|UTC|[-+]\d\d:?\d\d)?|\d{1,2}Z?|\d{4}Z?"
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/. ](\d{1,2})[-/. ](\d{1,2})(?!\d)(.*)")
_COMPACT = re.compile(
    r"((?:1[89]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)[T_ ]?([0-2]\d)?(\d\d)?(\d\d)?Z?"
)
_HOURS_EAST = {"UTC": 0, "GMT": 0, "Z": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
_HOURS_EAST |= {"EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8}
_HOURS_EAST |= {"HST": -10, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "MEZ": 1, "MESZ": 2}
_HOURS_EAST |= {"MET": 1, "MEST": 2, "WET": 0, "WEST": 1, "MSK": 3, "KST": 9, "HKT": 8, "AWST": 8}
_AMERICAN = {"EST": -5, "CST": -6, "CDT": -5, "AST": -4}  # elsewhere these name other zones
_ZONES = {name: 3600 * hours for name, hours in _HOURS_EAST.items()}
_REMEDY = "Write times as 2024-03-01 12:00, or give their spelling: time_format='%d/%m/%Y %H:%M'."
_SPREADSHEET_EPOCH = 25569  # its number for 1970-01-01


def _day_comes_first(texts: list[str], where: str) -> bool:
    matches = [match for match in map(_YEAR_LAST.fullmatch, texts) if match]
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in matches)
    month_first = any(int(match[3]) > 12 for match in matches)
    unclear = [match[0] for match in matches if int(match[1]) != int(match[3])]
    if unclear and day_first == month_first:
        clock = " %H:%M" + ":%S" * (unclear[0].count(":") > 1) if ":" in unclear[0] else ""
        mark = matches[0][2]
        raise InputError(
            f"In {where}, the date {unclear[0]!r} is ambiguous: it could be day first or month "
            f"first. Settle it with time_format='%d{mark}%m{mark}%Y{clock}' or "
            f"time_format='%m{mark}%d{mark}%Y{clock}'."
        )
    return day_first


def _from_fields(clock: Clock, year: int, month: int, day: int, rest: str) -> float:
    """The day is counted in the prior's calendar, where 30 February may exist."""
    from dateutil import parser

    rest = re.sub(r"^[Tt_,\s]+", "", rest)
    rest = re.sub(r"^(\d\d?)(?=\s*(Z|UTC)?$)", r"\1:00", re.sub(r"(UTC|GMT)(?=[-+])", "", rest))
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # an unknown zone would otherwise be taken for UTC
        time = parser.parse(f"2000-01-01 {re.sub('^24:00', '00:00', rest)}", tzinfos=_ZONES)
    since_midnight = pd.Timestamp(time).value / 86400e9 - pd.Timestamp("2000-01-01").value / 86400e9
    return clock.from_fields(year, month, day) + since_midnight + rest.startswith("24:00")


def _parse(text: str, clock: Clock, day_first: bool) -> float:
    from dateutil import parser

    text = re.sub(r"\.0+$", "", text) if re.fullmatch(r"\d+\.0+", text) else text
    if match := _COMPACT.fullmatch(text):
        return clock.from_fields(*(int(part or 0) for part in match.groups()))
    if match := _YEAR_FIRST.fullmatch(text):
        return _from_fields(clock, int(match[1]), int(match[2]), int(match[3]), match[4])
    if match := _YEAR_LAST.fullmatch(text):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = int(match[4]) + (len(match[4]) == 2) * (2000 if int(match[4]) < 69 else 1900)
        return _from_fields(clock, year, int(month), int(day), match[5])
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        days = float(text.replace(",", ".")) - _SPREADSHEET_EPOCH
        return float(_from_stamps(pd.to_datetime([days], unit="D").round("s"), clock)[0])
    if re.fullmatch(r"\d{9,10}(\.\d+)?|\d{12,13}", text):
        unit = "ms" if float(text) > 1e11 else "s"
        return float(_from_stamps(pd.to_datetime([float(text)], unit=unit), clock)[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # Two defaults show whether the text left out part of the date.
        first, other = (
            parser.parse(text, default=pd.Timestamp(day).to_pydatetime(), tzinfos=_ZONES)
            for day in ("2000-01-01", "2004-03-03")
        )
    return (
        float(_from_stamps(pd.to_datetime([first], utc=True), clock)[0])
        if first == other
        else np.nan
    )


def _from_stamps(stamps: pd.DatetimeIndex, clock: Clock) -> FloatArray:
    stamps = stamps.tz_convert(None) if stamps.tz is not None else stamps
    if clock.kind == "date":
        return clock.numbers(stamps.to_numpy())
    fields = (
        np.nan if pd.isna(stamp) else clock.from_fields(*stamp.timetuple()[:6]) for stamp in stamps
    )
    return np.fromiter(fields, float)


def _distinct_dates(
    distinct: pd.Index, clock: Clock, where: str, spelling: str | None
) -> FloatArray:
    if isinstance(distinct, pd.DatetimeIndex):
        return _from_stamps(distinct, clock)
    texts = as_text(distinct.to_series()).reset_index(drop=True)
    days = np.full(len(texts), np.nan)
    quick = (
        np.ones(len(texts), bool)
        if spelling
        else texts.str.match(r"\d{4}-\d\d-\d\d").to_numpy(bool)
    )
    # Apart, because pandas 2 gives a time with no zone the offset of the one before it.
    zoned = texts.str.contains(r"\d[T ]\d.*[-+]\d").to_numpy(bool)
    try:
        parts = [
            pd.to_datetime(texts[rows], format=spelling or "ISO8601", utc=True, errors="coerce")
            for rows in (quick & zoned, quick & ~zoned)
        ]
    except ValueError as error:
        raise InputError(f"time_format={spelling!r} is not a format: {error}. {_REMEDY}") from None
    real = np.zeros(len(texts), bool)
    for stamps in parts:
        days[stamps.index] = _from_stamps(pd.DatetimeIndex(stamps), clock)
        real[stamps.index] = stamps.notna()
    rest = {row: plain(texts[row]) for row in np.flatnonzero(np.isnan(days))}
    rest = {row: text for row, text in rest.items() if text.lower() not in MISSING_WORDS}
    day_first = spelling is None and _day_comes_first(list(rest.values()), where)
    for place, text in rest.items():
        try:
            days[place] = (
                _parse_spelled(text, spelling, clock)
                if spelling
                else _parse(text, clock, day_first)
            )
        except (ValueError, OverflowError, Warning):
            days[place] = np.nan
        # The 31st is a real date that a model's calendar may lack: it lies in no window.
        if np.isnan(days[place]) and not real[place]:
            tried = f" as {spelling!r}" if spelling else ""
            raise InputError(f"In {where}, cannot read the time {text!r}{tried}. {_REMEDY}")
    return days


def from_parts(parts: Sequence[FloatArray | float], clock: Clock) -> FloatArray:
    """Times from year, month, day, hour and minute.

    NaN where the prior's calendar has no such day.
    """
    *date, hour, minute = np.broadcast_arrays(*parts)
    codes, days = pd.MultiIndex.from_arrays(np.nan_to_num(date, nan=-1.0)).factorize()
    whole = (all(0 <= part < 1e6 and part == int(part) for part in day) for day in days)
    numbers = [
        clock.from_fields(*map(int, day)) if ok else np.nan
        for day, ok in zip(days, whole, strict=True)
    ]
    return np.array(numbers)[codes] + hour / 24 + minute / 1440


def _parse_spelled(text: str, spelling: str, clock: Clock) -> float:
    """Read a time for a day that only a model's calendar has, such as 30 February."""
    if clock.kind == "date":
        return np.nan
    return float(clock.numbers(np.array(cftime.datetime.strptime(text, spelling, clock.kind))))


def _looks_dated(column: pd.Series) -> bool:
    return bool(as_text(column.drop_duplicates()).str.match(r"\d+[-/.]\d+[-/.]\d|\d+[-/:]\d").any())


def is_zone(name: str) -> bool:
    """Whether a text can be nothing but a time zone."""
    listed = name.upper() in _HOURS_EAST | _AMERICAN and name.upper() not in ("WET", "WEST", "Z")
    offset = re.fullmatch(r"(UTC|GMT)[-+]\d\d?(:?\d\d)?|[-+]\d\d:\d\d", name)
    return bool(listed or offset or ("/" in name and name in available_timezones()))


def zone_in_header(header: str) -> str | None:
    """The zone that a heading such as "Time (CET)" or "date_pst" gives. It may be "local"."""
    header = re.sub(r"(?i)(UTC|GMT) ?([-+]) ?", r"\1\2", plain(header))
    if named := re.search(r"(?i)(UTC|GMT)[-+]\d\d?(:?\d\d)?", header):
        return named[0].upper()
    if (named := re.search(r"[A-Z]\w+(/[A-Z][\w-]+)+", header)) and is_zone(named[0]):
        return named[0]
    words = [word.upper() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", header)]
    zones = [word for word in words if is_zone(word)]
    if len({(_HOURS_EAST | _AMERICAN)[zone] for zone in zones}) > 1:
        return " or ".join(zones)
    local = {"LOCAL", "LST", "LDT", "LT", "LOKAL", "LOKALZEIT"} & set(words)
    # Capitals in brackets that are no format are a zone, if one that is not known.
    unknown = re.search(r"[(\[](?!ISO|[YMDHS]+\b)([A-Z]{3,4})[)\]]", header)
    return zones[0] if zones else "local" if local else unknown[1] if unknown else None


def zone_offsets(zones: pd.Series, days: FloatArray, where: str, american: bool) -> FloatArray:
    """The days by which local times are ahead of UTC. NaN in the hour that a zone repeats."""
    codes, names = pd.factorize(as_text(zones))
    known = _HOURS_EAST | (_AMERICAN if american else {})
    offsets = np.zeros(len(days))
    for code, rows in groups(codes).items():
        name = names[code]
        hours = re.fullmatch(r"(?:UTC|GMT)?([-+]?)(\d\d?(?:\.\d+)?)(?::?(\d\d))?", name)
        if not name or name.upper() in known:
            offsets[rows] = known.get(name.upper(), 0) / 24
        elif hours:
            size = float(hours[2]) + int(hours[3] or 0) / 60
            offsets[rows] = (-size if hours[1] == "-" else size) / 24
        elif "/" in name and name in available_timezones():
            local = pd.DatetimeIndex(Clock("date").labels(days[rows]))
            placed = local.tz_localize(name, ambiguous="NaT", nonexistent="NaT")
            offsets[rows] = (local - placed.tz_convert(None)) / pd.Timedelta(days=1)
        else:
            raise InputError(
                f"In {where}, the zone {name!r} is unknown or ambiguous. Write it as an offset "
                "such as -06:00, or as a name such as America/Chicago, in a column 'time_zone'."
            )
    return offsets


def to_times(
    column: pd.Series, clock: Clock, where: str, spelling: str | None = None
) -> FloatArray:
    """Times as the clock's numbers; NaN where there is none. Times with no zone are UTC."""
    if clock.has_dates:
        codes, distinct = pd.factorize(column)
        return np.append(_distinct_dates(distinct, clock, where, spelling), np.nan)[codes]
    try:
        dated = column.dtype.kind not in "fiu" and _looks_dated(column)
        if clock.kind == "number" and column.dtype.kind not in "mM" and not dated:
            return to_numbers(column, where)[0]
        if clock.kind == "duration" and column.dtype.kind in "mOUT":
            return clock.numbers(pd.to_timedelta(column).to_numpy())
    except ValueError:
        pass
    raise InputError(
        f"The prior's times are {clock.kind}s, and those in {where} are not. Give both the same "
        "kind of time, or drop that column if the prior has one time only."
    )
