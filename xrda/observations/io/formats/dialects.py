"""Columns that archives pack or duplicate, rewritten as plain ones."""

import re
from collections.abc import Container
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xrda.observations.io.flags import ACCEPTED
from xrda.observations.io.formats.archives import apply_conventions
from xrda.observations.io.numbers import as_labels, as_text, to_numbers
from xrda.observations.io.sheet import Column, Sheet

_SHORT_PARTS = {"yy": "year", "yyyy": "year", "yr": "year", "mo": "month", "mon": "month"}
_SHORT_PARTS |= {"dd": "day", "dy": "day", "hh": "hour", "hr": "hour", "mn": "minute"}
_SHORT_PARTS |= {"mi": "minute", "min": "minute", "ss": "second", "sec": "second"}
_CLOCK_DIGITS = {"hhmm": 4, "hrmn": 4, "hms": 6, "hhmmss": 6}


def with_parameter_modes(dataset: xr.Dataset) -> xr.Dataset:
    """Argo's table of data modes by parameter, as a variable for each parameter."""
    if not {"STATION_PARAMETERS", "PARAMETER_DATA_MODE"} <= {*dataset.variables}:
        return dataset
    listed = dataset.variables["STATION_PARAMETERS"]
    count = listed.shape[-1]
    names = as_text(pd.Series(listed.values.ravel())).to_numpy().reshape(-1, count)
    # The letters of one profile may have been joined into a word.
    cells = dataset.variables["PARAMETER_DATA_MODE"].values.reshape(len(names), -1)
    texts = [[cell.decode() if isinstance(cell, bytes) else cell for cell in row] for row in cells]
    words = [
        "".join(cell if isinstance(cell, str) and cell else " " for cell in row) for row in texts
    ]
    letters = np.array([list(word.ljust(count)[:count]) for word in words])
    modes = {}
    for name in {*names.ravel()} & {*dataset.variables}:
        places = (names == name).argmax(axis=1)
        mode = np.where((names == name).any(axis=1), letters[np.arange(len(names)), places], "")
        modes[f"{name}_DATA_MODE"] = listed.dims[:-1], mode.reshape(listed.shape[:-1])
    return dataset.assign(modes)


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
    names = {column.name: column for column in sheet.every}
    for adjusted in (column for column in names.values() if is_adjusted(column.name, names)):
        stem, ending = re.split(r"(?i)_adjusted", adjusted.name, maxsplit=1)
        witness = sheet.named(f"{stem}_adjusted")
        if witness is None or witness.renamed or adjusted.renamed:
            continue
        sheet.roles[adjusted.name] = "unused"
        if ending.lower() != "_error" and (raw := sheet.named(stem + ending)):
            modes = (sheet.named(key) for key in (f"{stem}_data_mode", f"{stem}_dm", "data_mode"))
            mode = next(filter(None, modes), None)
            sheet.put(replace(raw, load=partial(_preferred, raw, adjusted, witness, mode)))
            sheet.roles[adjusted.name] = f"in place of {raw.name}, where it is adjusted"
            sheet.roles |= {mode.name: "says where values are adjusted"} if mode else {}


def _approval(column: Column) -> pd.Series:
    """The USGS marks usable values as approved or provisional, perhaps with remarks."""
    codes = as_text(column.values)
    return codes.where(~codes.str.fullmatch(r"[AP]([:, ]?[eR])?"), "good")


def _quality_letter(column: Column) -> pd.Series:
    """GHCN's attributes are the letters for the method, the quality and the source."""
    return as_text(column.values).str.split(",").str[1].fillna("").str.strip()


def _packed_flags(sheet: Sheet) -> None:
    for column in sheet.every:
        if sheet.named("agency_cd") and re.fullmatch(r"\d+_\d{5}(_\d{5})?_cd", column.name):
            sheet.put(replace(column, load=partial(_approval, column)))
        stem = column.name.removesuffix("_ATTRIBUTES")
        if stem != column.name and sheet.named(stem):
            attrs = {ACCEPTED: [""], "xrda_flag_of": stem}
            sheet.put(replace(column, load=partial(_quality_letter, column), attrs=attrs))


def _clock_text(column: Column, digits: int) -> pd.Series:
    """123000 as 12:30:00."""
    texts = as_labels(column.values)
    packed = texts.str.zfill(digits).str.replace(r"(\d\d)(?=\d)", r"\1:", regex=True)
    return packed.where(texts.str.fullmatch(r"\d+"), as_text(column.values))


def _packed_clocks(sheet: Sheet) -> None:
    for column in sheet.every:
        if not column.renamed and (digits := _CLOCK_DIGITS.get(column.meaning)):
            alias = "" if sheet.named("time") else "time"
            sheet.put(
                replace(column, load=partial(_clock_text, column, digits), alias=alias, kind="O")
            )


def _full_years(column: Column, where: str) -> pd.Series:
    years = to_numbers(column.values, where)[0]
    return pd.Series(years + np.select([years < 69, years < 100], [2000, 1900]))


def _short_dates(sheet: Sheet) -> None:
    """Read the parts of a date as NDBC writes them.

    The first ``mm`` is the month, and one after the hour is the minute.
    """
    parts: dict[str, Column] = {}
    for column in sheet.every:
        part = _SHORT_PARTS.get(column.meaning, column.meaning)
        part = ("minute" if "month" in parts else "month") if part == "mm" else part
        follows = part not in ("minute", "second") or "hour" in parts
        if follows and (part not in parts or part == column.meaning):
            parts[part] = column
    if not ({"year", "month"} <= parts.keys() or "date" in parts):
        return
    for part in {*_SHORT_PARTS.values()} & parts.keys():
        column = parts[part]
        load = (
            partial(_full_years, column, sheet.where(column))
            if column.meaning == "yy"
            else column.load
        )
        renamed = replace(column, alias=part, load=load)
        sheet.every = [renamed if other is column else other for other in sheet.every]


def translate(sheet: Sheet) -> None:
    sheet.roles |= {c.name: c.attrs["xrda_role"] for c in sheet.every if "xrda_role" in c.attrs}
    for dialect in (apply_conventions, _adjusted, _packed_flags, _packed_clocks, _short_dates):
        dialect(sheet)
    for column in sheet.every:
        if column.renamed:
            sheet.roles.pop(column.name, None)
