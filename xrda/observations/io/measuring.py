"""The values of one column and their errors, in the prior's units."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from xrda.errors import InputError, warn
from xrda.grid.layout import Layout
from xrda.grid.units import conversion, is_difference, same_kind, stated, units_of
from xrda.observations.io.cells import Cells
from xrda.observations.io.censoring import split_off_censoring, with_limits
from xrda.observations.io.flags import ancillaries
from xrda.observations.io.numbers import MISSING_WORDS, as_text
from xrda.observations.io.places import cell_methods
from xrda.observations.io.sheet import Column, Sheet
from xrda.observations.io.winds import component
from xrda.observations.table import coded_missing

_WATER = r"precip|rain|runoff|evap|water|lwe|^(tp|pr|swe|snw|prcp|apcp)\b"
_NINES = np.array([10**n - gap for n in range(2, 9) for gap in (1, 0.1, 0.01)], np.float32)
_PER_CENT = ("%", "percent")
_DENSITY = 1000.0  # kg m-3
# Standard names that differ by less than any observation error.
_ALIKE = (
    r"sea_(water|surface(_skin|_subskin|_foundation)?)_temperature|surface_temperature",
    r"sea_(water|surface)(_practical)?_salinity",
    r"(lwe_thickness_of_)?(precipitation|rainfall)_(amount|flux|rate)|lwe_precipitation_rate",
)


def error_column(sheet: Sheet, key: str, value: Column) -> Column | None:
    """The one that is named for the variable or for the values, or else the table's own."""
    named = [
        sheet.columns.get(key.replace("value", "error", 1)),
        sheet.named(f"{value.name}_error"),
    ]
    linked = [
        column
        for column in ancillaries(value, sheet)
        if column.standard.endswith(" standard_error")
    ]
    if value.name == "sea_surface_temperature":
        linked += sheet.matching("sses_standard_deviation")
    candidates = (column for column in (*named, *linked, sheet.columns.get("error")) if column)
    return next((column for column in candidates if sheet.roles.get(column.name) != "unused"), None)


def _is_water(name: str, attrs: Mapping[Any, Any]) -> bool:
    words = " ".join(
        [name, *(str(attrs.get(k, "")) for k in ("standard_name", "long_name"))]
    ).lower()
    return bool(re.search(_WATER, words)) and not re.search("snow_?(depth|thickness)", words)


def _factors(
    units: str | None, goal: str | None, where: str, water: bool, difference: bool, total: bool
) -> tuple[float, float, bool]:
    """Factor, offset, and whether the result is still to be divided by a period's seconds."""
    if units and goal and not same_kind(units, goal):
        for rate in (False, True) if total else (False,):
            for power in (0, 1, -1) if water else (0,):
                other = goal + " s" * rate + {0: "", 1: " m3 kg-1", -1: " kg m-3"}[power]
                if same_kind(units, other):
                    return conversion(units, other, where)[0] * _DENSITY**power, 0.0, rate
    return *conversion(units, goal, where, difference), False


def _warn_if_another_quantity(column: Column, name: str, attrs: Any, where: str) -> None:
    ours = str(attrs.get("standard_name", "unknown"))
    theirs = column.standard or "unknown"
    if ours == theirs or "unknown" in (ours, theirs) or (component(ours) and component(theirs)):
        return
    if not any(re.fullmatch(pattern, ours) and re.fullmatch(pattern, theirs) for pattern in _ALIKE):
        warn(
            f"The {where} is {theirs}, but {name!r} is {ours}, and they are compared as they are. "
            "Convert the values if the two differ, and give them the prior's standard_name."
        )


def _warn_if_another_statistic(column: Column, attrs: Any, extent: Mapping, where: str) -> None:
    theirs = cell_methods(column.attrs)
    ours = cell_methods(attrs)
    for name, method in theirs.items():
        honoured = "start" in extent and (method == "sum" or "time" in name)
        if method != "mean" and method not in ours.values() and not honoured:
            warn(
                f"The {where} is the {method} over {name}, but is compared with the prior as a "
                "plain value. For a sum, add the columns 'start' and 'end'; for another "
                "statistic, give a function as the operator."
            )


def _is_relative(error_units: str | None, value_units: str | None, where: str) -> bool:
    """Whether an error is in per cent of the value, and not in the value's own per cent."""
    if error_units not in _PER_CENT or value_units in _PER_CENT:
        return False
    if value_units == "1":
        warn(
            f"The {where} is in per cent and the values are fractions, so 10% is read as 0.1. If "
            "it is a share of each value, give obs_error=xrda.Relative(...), or multiply it out."
        )
    return value_units != "1"


def _read(cells: Cells, column: Column, key: str, temperatures: bool) -> Any:
    """A trace of rain is zero. Another word among the numbers stands for a missing value."""
    try:
        return cells.of(column, key)
    except InputError:
        texts = as_text(column.values)
        words = texts.str.fullmatch(r"[^\W\d_]+([ /.-]+[^\W\d_]+)*\.?|\*+").to_numpy(dtype=bool)
        words = words & ~texts.str.lower().isin(MISSING_WORDS).to_numpy()
        if not words.any() or not texts.str.contains(r"\d").any():
            raise
    trace = texts.str.lower().isin(["t", "tr", "trace"]).to_numpy() & (not temperatures)
    if (remarks := words & ~trace).any():
        warn(
            f"The {cells.sheet.where(column)} has words such as "
            f"{list(texts[remarks].unique()[:5])} "
            f"in place of {remarks.sum()} values, which count as missing."
        )
    return cells.of(column.holding(texts.where(~remarks, "").where(~trace, "0")), key)


def measured(
    cells: Cells,
    key: str,
    variable: np.ndarray,
    extent: dict[str, Any],
    layout: Layout,
    obs_units: Any,
) -> dict[str, Any]:
    """One column's entries: values and errors in the prior's units.

    ``extent`` has any period, and loses its sums where those become rates.
    """
    sheet = cells.sheet
    column = cells.sheet.columns[key]
    where = sheet.where(column)
    field = layout.fields.get(key.partition(":")[2])
    bare, sides = split_off_censoring(cells, column)
    values, units = _read(
        cells, bare, key, bool(field and field.units and same_kind(field.units, "K"))
    )
    values[coded_missing(values)] = np.nan
    values = with_limits(cells, column, values, sides)
    nines = np.isin(np.abs(values).clip(max=1e30).astype(np.float32), _NINES)
    errors = np.full(len(values), np.nan)
    error_units = None
    if error := error_column(sheet, key, column):
        errors, error_units = cells.of(error, key.replace("value", "error", 1))
        sheet.roles.setdefault(error.name, f"error of {column.name}")
    total = np.broadcast_to(extent.get("sum", 0.0), len(values)).copy()
    kinds = pd.DataFrame({"variable": variable, "units": units or "", "sum": total})
    listed = sheet.named(f"{column.name}_units") or sheet.named(f"{column.name}_unit")
    listed = listed or (sheet.columns.get("units") if len(sheet.measured) == 1 else None)
    if listed:
        sheet.roles[listed.name] = f"units of {column.name}"
        if not cells.told(column, key):
            kinds["units"] = as_text(listed.values).replace("", units or "")
    scale = np.ones(len(values))
    left = np.full(len(values), "", dtype=object)
    for (name, unit, summed), rows in kinds.groupby(list(kinds)).indices.items():
        attrs = layout.fields[name].attrs if name in layout.fields else {}
        unit = stated(obs_units.get(name, unit) if isinstance(obs_units, Mapping) else unit)
        goal = units_of(attrs)
        water = _is_water(name, attrs)
        difference = is_difference(column.attrs) or is_difference(attrs)
        factor, offset, rate = _factors(unit, goal, where, water, difference, bool(summed))
        seconds = 86400 * (extent["time"] - extent["start"])[rows] if rate else 1.0
        scale[rows], total[rows] = factor / seconds, summed and not rate
        if error and _is_relative(error_units, unit or goal, sheet.where(error)):
            errors[rows] *= np.abs(values[rows]) * scale[rows] / 100
        else:
            to_goal = _factors(error_units or unit, goal, where, water, True, rate)[0]
            errors[rows] *= to_goal / seconds
        values[rows] = values[rows] * scale[rows] + offset
        left[rows] = "" if name in layout.fields else unit or ""
        _warn_if_another_quantity(column, name, attrs, where)
        _warn_if_another_statistic(column, attrs, extent, where) if attrs else None
    extent |= {"sum": total} if "sum" in extent else {}
    entries = {"variable": kinds["variable"], "value": values, "error": errors, "scale": scale}
    entries |= {"censored": sides} if sides.any() else {}
    entries |= {"nines": nines * 1.0} if nines.any() else {}
    return entries | ({"units": left} if left.any() else {})
