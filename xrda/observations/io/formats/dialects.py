"""What the large archives mean by their column names."""

import re
from collections.abc import Container, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from xrda.observations.io.numbers import as_text, to_numbers
from xrda.observations.io.sheet import Column, Sheet

_ARGO_FLAGS = {
    "flag_values": np.arange(10),
    "flag_meanings": "no_qc good probably_good probably_bad bad changed not_used not_used "
    "estimated missing",
}
_QARTOD_FLAGS = {
    "flag_values": [1, 2, 3, 4, 9],
    "flag_meanings": "pass unknown suspect fail missing",
}
_GHRSST_FLAGS = {"flag_values": np.arange(6), "flag_meanings": "bad bad bad bad good good"}
_USGS_UNITS = {"00060": "ft3/s", "00065": "ft", "00010": "degC"}
_USGS_NAMES = {"dec_lat_va": "latitude", "dec_long_va": "longitude"}
_SHORT_PARTS = {"yy": "year", "yyyy": "year", "yr": "year", "mo": "month", "mon": "month"}
_SHORT_PARTS |= {"dd": "day", "dy": "day", "hh": "hour", "hr": "hour", "mn": "minute"}
_SHORT_PARTS |= {"mi": "minute", "min": "minute", "ss": "second", "sec": "second"}


def is_adjusted(name: str, names: Container[str]) -> bool:
    """Whether it is the corrected form of another column, or belongs to that."""
    raw = re.sub(r"(?i)_adjusted(_qc|_error)?$", "", name)
    return raw != name and raw in names


def _preferred(raw: Column, adjusted: Column, witness: Column, mode: Column | None) -> pd.Series:
    if mode:
        use = as_text(mode.values).isin(["A", "D"])
    else:
        use = ~as_text(witness.values).str.lower().isin(["", "nan"])
    return adjusted.values.where(use, raw.values)


def _adjusted(sheet: Sheet) -> None:
    """Argo's rule: the adjusted values count in the data modes A and D."""
    names = {one.name: one for one in sheet.every}
    for one in (one for one in names.values() if is_adjusted(one.name, names)):
        stem, ending = re.split(r"(?i)_adjusted", one.name, maxsplit=1)
        witness = sheet.named(f"{stem}_adjusted")
        if witness is None or witness.renamed or one.renamed:
            continue
        sheet.roles[one.name] = "unused"
        if ending.lower() != "_error" and (raw := sheet.named(stem + ending)):
            modes = (sheet.named(key) for key in (f"{stem}_data_mode", f"{stem}_dm", "data_mode"))
            mode = next(filter(None, modes), None)
            sheet.put(replace(raw, load=partial(_preferred, raw, one, witness, mode)))
            sheet.roles[one.name] = f"in place of {raw.name}, where it is adjusted"
            sheet.roles |= {mode.name: "says where values are adjusted"} if mode else {}


def _flag_tables(sheet: Sheet) -> None:
    argo = any(sheet.named(key) for key in ("data_mode", "platform_number", "juld"))
    for one in sheet.every:
        table: Mapping[str, object] | None = None
        if one.meaning == "quality_level":
            table = _GHRSST_FLAGS
            if details := sheet.named("l2p_flags"):
                sheet.roles[details.name] = f"unused: {one.name} sums it up"
        elif "flag_meanings" in one.attrs:
            continue
        elif re.fullmatch(r"profile_\w+_qc", one.meaning):
            sheet.roles[one.name] = "unused: it sums up the flags of a profile"
        elif re.search(r"reference table 2$", str(one.attrs.get("conventions"))) or (
            argo and one.meaning.endswith("_qc")
        ):
            table = _ARGO_FLAGS
        elif re.search("qartod|qc_agg", one.meaning):
            table = _QARTOD_FLAGS
        if table:
            sheet.put(replace(one, attrs={**one.attrs, **table}))


def _approval(column: Column) -> pd.Series:
    """The USGS marks usable values as approved or provisional, perhaps with remarks."""
    codes = as_text(column.values)
    return codes.where(~codes.str.fullmatch(r"[AP]([:, ]?[eR])?"), "good")


def _usgs(sheet: Sheet) -> None:
    for one in sheet.every if sheet.named("agency_cd") else ():
        if code := re.fullmatch(r"\d+_(\d{5})(_\d{5})?(_cd)?", one.name):
            if code[3]:
                sheet.put(replace(one, load=partial(_approval, one)))
            else:
                sheet.put(replace(one, units=one.units or _USGS_UNITS.get(code[1])))
        elif one.name in _USGS_NAMES and not one.renamed:
            sheet.put(replace(one, alias=_USGS_NAMES[one.name]))


def _full_years(column: Column, where: str) -> pd.Series:
    years = to_numbers(column.values, where)[0]
    return pd.Series(years + np.select([years < 69, years < 100], [2000, 1900]))


def _hours(column: Column, where: str) -> pd.Series:
    hours, minutes = np.divmod(to_numbers(column.values, where)[0], 100)
    return pd.Series(hours + minutes / 60)


def _short_dates(sheet: Sheet) -> None:
    """As NDBC writes them. The first ``mm`` is the month, and one after the hour is the minute."""
    parts: dict[str, Column] = {}
    for one in sheet.every:
        part = _SHORT_PARTS.get(one.meaning, one.meaning)
        part = ("minute" if "month" in parts else "month") if part == "mm" else part
        part = "hour" if part in ("hhmm", "hrmn") else part
        follows = part not in ("minute", "second") or "hour" in parts
        if follows and (part not in parts or part == one.meaning):
            parts[part] = one
    if not {"year", "month", "day"} <= parts.keys():
        return
    for part in {*_SHORT_PARTS.values()} & parts.keys():
        one = parts[part]
        read = {"yy": _full_years, "hhmm": _hours, "hrmn": _hours}.get(one.meaning)
        load = partial(read, one, sheet.where(one)) if read else one.load
        renamed = replace(one, alias=part, load=load)
        sheet.every = [renamed if other is one else other for other in sheet.every]


def translate(sheet: Sheet) -> None:
    sheet.roles |= {c.name: c.attrs["xrda_role"] for c in sheet.every if "xrda_role" in c.attrs}
    for dialect in (_flag_tables, _adjusted, _usgs, _short_dates):
        dialect(sheet)
    for one in sheet.every:
        if one.renamed:
            sheet.roles.pop(one.name, None)
