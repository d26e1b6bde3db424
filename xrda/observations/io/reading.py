"""From sources of any form to one table, in the prior's units."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from xrda.arrays import FloatArray
from xrda.errors import InputError
from xrda.grid.clock import Clock
from xrda.grid.layout import Layout
from xrda.grid.roles import holds_times
from xrda.grid.units import conversion, is_difference, same_kind, stated, units_of
from xrda.observations.io.columns import DATE_PARTS, Vocabulary, split_header
from xrda.observations.io.dates import TIME_OF_DAY, from_parts, to_times
from xrda.observations.io.numbers import as_text, decimal_mark, plain, to_numbers
from xrda.observations.io.sources import Column, Sheet, sheets_of
from xrda.observations.table import Reading, Table, coded_missing
from xrda.state.ensemble import present_in

_ZONE = r"(?!UTC$|GMT$)[A-Z]{3,4}|(UTC|GMT)[-+].*"


class _SheetReader:
    def __init__(self, sheet: Sheet, layout: Layout, reading: Reading) -> None:
        self._sheet, self._layout, self._reading = sheet, layout, reading
        numeric = [
            c.values for k, c in sheet.columns.items() if k.startswith(("value", "error", "at:"))
        ]
        self._mark = decimal_mark(numeric) or sheet.decimal

    def _where(self, column: Column) -> str:
        return f"column {column.name!r} of {self._sheet.label}"

    def _numbers(self, key: str, angle: bool = False) -> tuple[FloatArray, str | None]:
        column, given = self._sheet.columns[key], self._reading.obs_units
        values, in_cells = to_numbers(column.values, self._where(column), self._mark, angle)
        if isinstance(given, str):
            return values, given if key.startswith("value") else in_cells or column.units
        names = column.name, key.partition(":")[2]
        told = [
            new for old, new in (given or {}).items() if any(Vocabulary.same(old, n) for n in names)
        ]
        return values, told[0] if told else in_cells or column.units

    def _implied_units(self, column: Column, values: FloatArray) -> str:
        """Degrees, unless the column bears the name of a coordinate that is in radians."""
        own = self._layout.dataset.variables.get(column.name)
        if (
            own is None
            or not str(own.attrs.get("units")).lower().startswith("rad")
            or np.any(np.abs(values) > 2 * np.pi)
        ):
            return "degrees"
        if column.name.lower() in ("lat", "latitude", "lon", "longitude"):
            raise InputError(
                f"The grid is in radians, and {self._where(column)} could be in radians or in "
                f"degrees. Say which with obs_units={{{column.name!r}: 'degrees'}}."
            )
        return "radians"

    def _position(self, key: str) -> np.ndarray:
        name = key.removeprefix("at:")
        column = self._sheet.columns[key]
        if name in ("latitude", "longitude"):
            values, units = self._numbers(key, angle=True)
            units = (units or self._implied_units(column, values)).lower()
            if re.fullmatch(r"(°\s*|deg(rees?)?[ _]|deg(rees?)?(?=w))?(w|west|s|south)", units):
                return -values
            return np.rad2deg(values) if units.startswith("rad") else values
        coordinate = self._layout.dataset[name].variable
        if holds_times(coordinate):
            return to_times(column.values, Clock.of(coordinate.values), self._where(column))
        if coordinate.dtype.kind not in "fiu":
            return as_text(column.values).to_numpy(dtype=object)
        values, units = self._numbers(key)
        factor, offset = conversion(
            units, stated(coordinate.attrs.get("units")), self._where(column)
        )
        directions = {str(one.attrs.get("positive")).lower() for one in (column, coordinate)}
        sign = -1 if directions == {"up", "down"} and not same_kind(units or "m", "Pa") else 1
        return sign * (np.where(present_in(values), values, np.nan) * factor + offset)

    def _time(self, clock: Clock) -> FloatArray | None:
        columns = self._sheet.columns
        time, date = columns.get("time"), columns.get("part:date")
        parts = [columns.get(f"part:{part}") for part in DATE_PARTS[1:]]
        values, named = (time.values, time) if time else (None, date or parts[0])
        if date and (not time or as_text(time.values[:100]).str.fullmatch(TIME_OF_DAY).any()):
            values = date.values
            if clock_time := time or parts[3]:
                hours = as_text(clock_time.values)
                if not time and parts[4]:
                    hours = hours + ":" + as_text(parts[4].values).str.zfill(2)
                values = (as_text(values) + " " + hours).where(as_text(values) != "")
        elif not time and all(parts[:3]):
            return from_parts(
                [to_numbers(p.values, self._where(p))[0] if p else 0.0 for p in parts], clock
            )
        if values is None or named is None:
            return None
        schedule = self._layout.schedule
        ours = schedule and stated(self._layout.dataset[schedule.name].attrs.get("units"))
        if clock.kind == "number" and ours and named.units and ours != named.units:
            raise InputError(
                f"The prior counts time in {ours!r}, and {self._where(named)} in {named.units!r}. "
                "Decode the prior's times with xr.decode_cf(ds)."
            )
        if clock.has_dates and re.fullmatch(_ZONE, named.units or ""):  # as in "time (CET)"
            values = (as_text(values) + f" {named.units}").where(as_text(values) != "")
        return to_times(values, clock, self._where(named), self._reading.time_format)

    def _shared(self) -> dict[str, Any]:
        columns = self._sheet.columns
        shared: dict[str, Any] = {
            key: self._position(key) for key in columns if key.startswith("at:")
        }
        if self._layout.clock and (time := self._time(self._layout.clock)) is not None:
            shared["time"] = time
        if "stamp" in columns:
            shared["stamp"] = pd.util.hash_pandas_object(columns["stamp"].values, index=False)
        if "id" in columns:
            names = as_text(columns["id"].values)
            shared["id"] = names.str.replace(r'^="(.*)"$', r"\1", regex=True)
        return shared | {"row": np.arange(self._sheet.length)}

    def _variables(self, anonymous: bool, responses: bool) -> pd.Series:
        """The variable that each row of a long table is about."""
        names = list(self._layout.fields)
        columns = self._sheet.columns
        if "variable" not in columns:
            if len(names) > 1 and not anonymous:
                raise InputError(
                    f"{self._sheet.label} has a 'value' column, but the prior has the variables "
                    f"{names}. Add a 'variable' column, or use columns={{'value': {names[0]!r}}}."
                )
            lone = len(names) == 1 and not responses
            return pd.Series([names[0] if lone else ""]).repeat(self._sheet.length)
        renames = self._reading.columns or {}
        text = as_text(columns["variable"].values)
        known = {self._layout.fields[name].attrs.get("standard_name"): name for name in names}
        known |= {split_header(name)[0]: name for name in names} | {name: name for name in names}
        given = {one: renames.get(one, plain(one)) for one in text.unique()}
        return text.map(
            {k: known.get(v, known.get(split_header(v)[0], v)) for k, v in given.items()}
        )

    def _measured(self, key: str, variable: pd.Series) -> dict[str, Any]:
        columns = self._sheet.columns
        where = self._where(self._sheet.columns[key])
        values, units = self._numbers(key)
        values[coded_missing(values)] = np.nan
        errors, error_units = np.full(len(values), np.nan), None
        candidates = key.replace("value", "error", 1), "error"
        if error_key := next((one for one in candidates if one in columns), None):
            errors, error_units = self._numbers(error_key)
        kinds = pd.DataFrame({"variable": variable.to_numpy(), "units": units or ""})
        alone = sum(one.startswith("value") for one in columns) == 1
        if "units" in columns and alone and not (units and self._reading.obs_units):
            kinds["units"] = as_text(columns["units"].values).replace("", units or "")
        scale = np.ones(len(values))
        for (name, unit), rows in kinds.groupby(["variable", "units"]).indices.items():
            attrs = self._layout.fields[name].attrs if name in self._layout.fields else {}
            goal, difference = (
                units_of(attrs),
                is_difference(columns[key].attrs) or is_difference(attrs),
            )
            given = self._reading.obs_units
            unit = given.get(name, unit) if isinstance(given, Mapping) else unit
            scale[rows], offset = conversion(stated(unit), goal, where, difference)
            values[rows] = values[rows] * scale[rows] + offset
            errors[rows] *= conversion(error_units or stated(unit), goal, where)[0]
        return {"variable": kinds["variable"], "value": values, "error": errors, "scale": scale}

    def entries(self, anonymous: bool, responses: bool) -> pd.DataFrame:
        columns, length = self._sheet.columns, self._sheet.length
        wide = [key for key in columns if key.startswith("value:")]
        wide.sort(key=lambda key: self._sheet.offered.index(columns[key].name))
        if "value" in columns and (not wide or "variable" in columns):
            parts = [self._measured("value", self._variables(anonymous, responses))]
        elif wide:
            parts = [
                self._measured(k, pd.Series([k[len("value:") :]]).repeat(length)) for k in wide
            ]
        else:
            names = list(self._layout.fields)
            raise InputError(
                f"{self._sheet.label} has no column named like a state variable {names}, and no "
                f"'value' column; it has {self._sheet.offered}. "
                f"Name the one to use with columns={{'its name': {names[0]!r}}}."
            )
        shared = self._shared()
        frame = pd.concat([pd.DataFrame(part | shared) for part in parts], ignore_index=True)
        return frame.sort_values("row", kind="stable") if len(parts) > 1 else frame


def read_table(
    obs: Any, layout: Layout, reading: Reading, *, anonymous: bool = False, responses: bool = False
) -> Table:
    """With ``anonymous``, values need not be of any state variable; ``responses`` are of none."""
    if not isinstance(reading.columns or {}, Mapping):
        raise InputError("columns must map the table's names to the prior's, as in {'obs': 't2m'}.")
    vocabulary = Vocabulary(layout, reading.columns or {})
    sources = [] if obs is None else list(obs) if isinstance(obs, list | tuple) else [obs]
    sheets: list[Sheet] = []
    frames = []
    for number, source in enumerate(sources):
        label = f"observation source {number}" if len(sources) > 1 else "the observation table"
        for sheet in sheets_of(source, label, vocabulary):
            if sheet.length:
                entries = _SheetReader(sheet, layout, reading).entries(anonymous, responses)
                frames.append(entries.assign(source=number, sheet=len(sheets)))
                sheets.append(sheet)
    if not frames:
        kinds = {"variable": object, "value": float, "error": float, "scale": float}
        kinds |= dict.fromkeys(("row", "source", "sheet"), int)
        return Table(pd.DataFrame({key: np.empty(0, kind) for key, kind in kinds.items()}), [])
    table = Table(pd.concat(frames, ignore_index=True), sheets)
    _check_options_apply(table, reading)
    return table


def _check_options_apply(table: Table, reading: Reading) -> None:
    used = [column.name for sheet in table.sheets for column in sheet.columns.values()]
    for sheet in table.sheets:
        if "variable" in sheet.columns:
            used += as_text(sheet.columns["variable"].values).unique().tolist()
    offered = sorted({name for sheet in table.sheets for name in sheet.offered})
    units = reading.obs_units if isinstance(reading.obs_units, Mapping) else {}
    known = [*used, *table.entries["variable"].unique(), *(reading.columns or {}).values()]
    for option, names, among in (
        ("columns", reading.columns or {}, used),
        ("obs_units", units, known),
    ):
        for name in names:
            there = any(Vocabulary.same(name, one) for one in offered)
            # Renaming a column to something unknown is the way to set it aside.
            if not any(Vocabulary.same(name, one) for one in among) and not (
                there and option == "columns"
            ):
                raise InputError(
                    f"{option}= names {name!r}, which is not a column in use. "
                    f"The observations have the columns {offered}."
                )
    for option in ("time_format", "time_window"):
        if getattr(reading, option) is not None and "time" not in table.entries:
            raise InputError(
                f"{option}= was given, but the prior or the observations have no time. "
                "Leave it out, or name the time column with columns={'its name': 'time'}."
            )
