"""The columns that say where: positions, levels, elevations and footprints."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from xrda.arrays import FloatArray
from xrda.errors import InputError, warn
from xrda.grid.clock import Clock
from xrda.grid.layout import Layout
from xrda.grid.levels.vertical import KINDS, NUMBER, Vertical
from xrda.grid.roles import holds_times
from xrda.grid.units import conversion, same_kind, same_units, stated
from xrda.observations.io.cells import Cells
from xrda.observations.io.dates import to_times
from xrda.observations.io.numbers import as_labels, as_text
from xrda.observations.io.sheet import Column
from xrda.observations.table import coded_missing
from xrda.state.ensemble import present_in

_MOST_HECTOPASCAL = 1100.0
_ELEVATIONS = -450.0, 8900.0  # m; beyond them lie the codes for a missing one


def depth_of(decibars: FloatArray, latitude: FloatArray | float) -> FloatArray:
    """Metres of sea water, by Fofonoff and Millard (1983)."""
    x = np.sin(np.deg2rad(latitude)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * x) * x) + 1.092e-6 * decibars
    return np.polyval([-1.82e-15, 2.279e-10, -2.2512e-5, 9.72659, 0.0], decibars) / gravity


def _units_of_air_pressure(values: FloatArray) -> str:
    return "Pa" if np.any(values > _MOST_HECTOPASCAL) else "hPa"


def cell_methods(attrs: Any) -> dict[str, str]:
    """The method for each name in the attribute, where it is not "point"."""
    text = re.sub(r"\(.*?\)", "", str(attrs.get("cell_methods", ""))).lower()
    pairs = re.findall(r"((?:\w+:\s*)+)(\w+)", text)
    return {
        k: method for names, method in pairs for k in re.findall(r"\w+", names) if method != "point"
    }


class Places:
    def __init__(self, cells: Cells, layout: Layout) -> None:
        self._cells = cells
        self._sheet = cells.sheet
        self._layout = layout
        self._axes = [field.vertical for field in layout.fields.values() if field.vertical]
        for axis in self._axes:
            self._refuse_lengths_as_numbers(axis)
        self._take_pressures_as_depths()
        self._drop_idle_levels()

    def _refuse_lengths_as_numbers(self, axis: Vertical) -> None:
        """A column such as "level (hPa)" holds pressures, whatever its name."""
        key = f"at:{axis.name}"
        columns = self._sheet.columns
        if axis.own.kind != NUMBER or not (column := columns.get(key)):
            return
        units = self._cells.told(column, key) or column.units
        ours = stated(self._layout.dataset[axis.name].attrs.get("units"))
        kinds = [kind for kind, goal in KINDS.items() if units and same_kind(units, goal)]
        attrs = self._layout.dataset[axis.name].attrs
        if attrs and not units and column.meaning in KINDS:
            warn(
                f"{axis.name!r} holds level numbers with no units, and the "
                f"{self._sheet.where(column)} is read as such numbers. If it is not, state its "
                "units with obs_units=; if it is, name it 'level'."
            )
        if not kinds or (column.meaning == axis.name.lower() and ours and same_units(ours, units)):
            return
        usable = [kind for kind in kinds if kind in axis.measures]
        if usable not in (["pressure"], ["depth"], ["depth", "altitude"]):
            raise InputError(
                f"The {self._sheet.where(column)} is in {units}, but {axis.name!r} holds level "
                f"numbers. {level_remedy(axis)}"
            )
        columns[f"level:{usable[0]}"] = columns.pop(key)

    def _take_pressures_as_depths(self) -> None:
        """A depth that is given in decibars is the sea's pressure."""
        columns = self._sheet.columns
        for key in self._depth_keys():
            units = self._cells.told(columns[key], key) or columns[key].units
            if units and same_kind(units, "Pa"):
                columns["level:sea_pressure"] = columns.pop(key)

    def _depth_keys(self) -> list[str]:
        """The keys of the columns that give a depth as a length."""
        keys = ["level:depth"]
        for axis in self._axes:
            units = stated(self._layout.dataset[axis.name].attrs.get("units")) or "m"
            keys += [f"at:{axis.name}"] * (axis.own.kind == "depth" and same_kind(units, "m"))
        return [key for key in dict.fromkeys(keys) if key in self._sheet.columns]

    def _settle_depth_or_pressure(self) -> None:
        """A file with both may give the sea floor's depth, so the two must agree."""
        columns = self._sheet.columns
        keys = self._depth_keys()
        if not (keys and (pressure := columns.get("level:sea_pressure"))):
            return
        depth = columns[keys[0]]
        if pressure.renamed and not depth.renamed:
            self._sheet.roles[depth.name] = f"unused: {pressure.name} was named as the level"
            for key in keys:
                del columns[key]
            return
        if not depth.renamed and pressure.units and self._under_water(pressure):
            metres, units = self._cells.of(depth)
            metres = np.abs(metres) * conversion(units, "m", self._sheet.where(depth))[0]
            gaps = np.abs(metres - self._level("level:sea_pressure", 45.0))
            if np.sum(gaps > 15 + 0.1 * metres) > np.isfinite(gaps).sum() / 2:
                raise InputError(
                    f"In {self._sheet.label}, {depth.name!r} and {pressure.name!r} give different "
                    "depths, so one may be the sea floor's. Set that one aside, as in "
                    f"columns={{{depth.name!r}: 'unused'}}."
                )
        del columns["level:sea_pressure"]

    def _drop_idle_levels(self) -> None:
        columns = self._sheet.columns
        layout = self._layout
        self._settle_depth_or_pressure()
        if "level:pressure" in columns:
            columns.pop("level:sea_pressure", None)
        if (column := columns.get("level:sea_pressure")) and not self._under_water(column):
            del columns["level:sea_pressure"]
        flat = any(
            not field.vertical and (field.is_sea_surface or layout.single_depth)
            for field in layout.fields.values()
        )
        for kind in KINDS:
            on_axes = [
                columns.get(f"at:{axis.name}") for axis in self._axes if kind in axis.measures
            ]
            column = columns.get(f"level:{kind}")
            if (
                on_axes
                and all(other is column for other in on_axes)
                and not (flat and kind == "depth")
            ):
                columns.pop(f"level:{kind}", None)

    def _under_water(self, column: Column) -> bool:
        """Beside a surface field, a pressure is more often the air's."""
        units = str(self._cells.told(column, "") or column.units).lower()
        named = column.renamed and column.meaning in ("depth", "sea_water_pressure")
        if named or re.fullmatch("d(eci)?b(ars?)?", units) or "sea_water" in column.standard:
            return True
        deep = any("depth" in axis.measures for axis in self._axes)
        return units == "none" and (deep or bool(self._layout.single_depth))

    def _implied_units(self, column: Column, values: FloatArray) -> str:
        """Degrees, unless the column bears the name of a coordinate that is in radians."""
        coordinate = self._layout.dataset.variables.get(column.name)
        mpas = re.fullmatch("(lat|lon)(Cell|Edge|Vertex)", column.name)
        if (
            coordinate is None
            or not str(coordinate.attrs.get("units", "rad" if mpas else ""))
            .lower()
            .startswith("rad")
            or np.any(np.abs(values) > 2 * np.pi)
        ):
            return "degrees"
        if column.name.lower() in ("lat", "latitude", "lon", "longitude"):
            raise InputError(
                f"The grid is in radians, and {self._sheet.where(column)} could be in radians or "
                f"in degrees. Say which with obs_units={{{column.name!r}: 'degrees'}}."
            )
        return "radians"

    def _position(self, key: str, column: Column) -> np.ndarray:
        name = key.removeprefix("at:")
        where = self._sheet.where(column)
        if name in ("latitude", "longitude"):
            values, units = self._cells.of(column, key, angle=True)
            units = (units or self._implied_units(column, values)).lower()
            if re.fullmatch(r"(°\s*|deg(rees?)?[ _]|deg(rees?)?(?=w))?(w|west|s|south)", units):
                return -values
            return np.rad2deg(values) if units.startswith("rad") else values
        coordinate = self._layout.dataset[name].variable
        if holds_times(coordinate):
            return to_times(column.values, Clock.of(coordinate.values), where)
        if coordinate.dtype.kind not in "fiu":
            return as_text(column.values).to_numpy(dtype=object)
        (values, units) = self._cells.of(column, key)
        goal = stated(coordinate.attrs.get("units"))
        values = np.where(present_in(values), values, np.nan)
        levelled = any(axis.name == name for axis in self._axes)
        if goal and not units and (levelled or name in self._layout.single_values):
            in_air = same_units(goal, "Pa") or same_units(goal, "hPa")
            if in_air and column.meaning != name.lower():
                units = _units_of_air_pressure(values)
            else:
                self._warn_if_bare(column, values, goal)
        factor, offset = conversion(units, goal, where)
        directions = {str(holder.attrs.get("positive")).lower() for holder in (column, coordinate)}
        directions |= {"down"} if levelled and column.meaning == "depth" != name else set()
        sign = -1 if directions >= {"up", "down"} and not same_kind(units or "m", "Pa") else 1
        return sign * (values * factor + offset)

    def _warn_if_bare(self, column: Column, values: FloatArray, goal: str) -> None:
        small = same_units(goal, "Pa") and np.any(values <= _MOST_HECTOPASCAL)
        if (small and not np.any(values > _MOST_HECTOPASCAL)) or same_units(goal, "cm"):
            warn(
                f"The {self._sheet.where(column)} states no units, and is read in the prior's "
                f"{goal}. Say what they are, as in "
                f"obs_units={{{column.name!r}: {'hPa' if small else 'm'!r}}}."
            )

    def _level(self, key: str, latitude: FloatArray | float) -> FloatArray:
        """A column of levels, in Pa or m."""
        kind = key.removeprefix("level:")
        column = self._sheet.columns[key]
        (values, units) = self._cells.at(key)
        where = self._sheet.where(column)
        values[coded_missing(values)] = np.nan
        if kind == "sea_pressure":
            decibars = values * conversion(units, "dbar", where)[0]
            return depth_of(decibars, np.nan_to_num(latitude, nan=45.0))
        if kind == "pressure" and units is None:
            units = _units_of_air_pressure(values)
        if units is None and column.name == self._layout.single_depth:
            units = stated(self._layout.dataset[column.name].attrs.get("units"))
        upward = kind == "depth" and column.attrs.get("positive") == "up"
        return values * conversion(units, KINDS[kind], where)[0] * (-1 if upward else 1)

    def _elevation(self, positions: dict[str, Any]) -> FloatArray | None:
        """Few analyses need it, so one that cannot be read is only set aside.

        So is an altitude that changes over one place, which is a profile's.
        """
        with suppress(InputError):
            values, units = self._cells.at("elevation")
            values *= conversion(units, "m", "")[0]
            values[~((values > _ELEVATIONS[0]) & (values < _ELEVATIONS[1]))] = np.nan
            places = pd.DataFrame(
                {k: position[:5000] for k, position in positions.items() if k.startswith("at:")}
            )
            heights = len(places.assign(height=values[:5000]).drop_duplicates())
            doubtful = self._sheet.columns["elevation"].meaning.startswith("alt") and places.size
            if not doubtful or heights < 2 * len(places.drop_duplicates()):
                return values
        del self._sheet.columns["elevation"]
        return None

    def _footprint(self) -> FloatArray:
        """The footprints' diameters, in the grid's own unit of distance."""
        (values, units) = self._cells.at("footprint")
        where = self._sheet.columns["footprint"]
        charts = [
            field.horizontal.chart for field in self._layout.fields.values() if field.horizontal
        ]
        if not charts or np.any(values < 0):
            raise InputError(
                f"The {self._sheet.where(where)} must hold diameters, and the prior must have "
                "positions. Rename it with columns= if it means something else."
            )
        goal = "km" if charts[0].spherical else stated(charts[0].variables[0].attrs.get("units"))
        return values * conversion(units, goal, self._sheet.where(where))[0]

    def boxes(self, value: Column) -> dict[str, FloatArray]:
        """The middle and the width of each pixel, if the values are means over their bounds."""
        methods = cell_methods(value.attrs)
        pixels = dict[str, FloatArray]()
        for key, column in self._sheet.columns.items():
            name = key.removeprefix("at:")
            flat = key.startswith("at:") and all(axis.name != name for axis in self._axes)
            names = "area", column.name.lower(), column.standard
            if flat and column.bounds and "mean" in map(methods.get, names):
                low, high = (self._position(key, bound) for bound in column.bounds)
                width = high - low
                if name == "longitude":  # the bounds may lie either side of the seam
                    width = np.where(np.abs(width) < 360, np.mod(width + 180, 360) - 180, width)
                pixels |= {key: low + width / 2, f"width:{name}": np.abs(width)}
                self._sheet.roles[column.bounds[0].name] = "footprint"
        return pixels

    def _prefer_named_level(self, places: dict[str, Any]) -> None:
        """Where the column that the user named gives a level, no other column does."""
        axes = {f"at:{axis.name}" for axis in self._axes}
        levels = {
            key.replace("sea_pressure", "depth"): column
            for key, column in self._sheet.columns.items()
            if key.startswith("level:") or key in axes
        }
        named = [np.isfinite(places[key]) for key, column in levels.items() if column.renamed]
        for key in [key for key, column in levels.items() if named and not column.renamed]:
            places[key] = np.where(np.any(named, axis=0), np.nan, places[key])

    def read(self) -> dict[str, Any]:
        columns = self._sheet.columns
        places = {
            k: self._position(k, column) for k, column in columns.items() if k.startswith("at:")
        }
        for key in [key for key in columns if key.startswith("level:")]:
            level = self._level(key, places.get("at:latitude", 45.0))
            places[key.replace("sea_pressure", "depth")] = level
        self._prefer_named_level(places)
        for key in [key for key in columns if key.startswith("site:")]:
            places[key] = as_labels(columns[key].values).to_numpy(dtype=object)
        if "elevation" in columns and (elevation := self._elevation(places)) is not None:
            places["elevation"] = elevation
        return places | ({"footprint": self._footprint()} if "footprint" in columns else {})


def level_remedy(axis: Vertical) -> str:
    """How a table can give levels on this axis."""
    names = " or ".join(map(repr, dict.fromkeys([*axis.measures, axis.name])))
    text = f"Give the level in a column named {names}, or rename one with columns={{old: new}}."
    if axis.lacking:
        text += f" Other kinds cannot be had, since {'; '.join(axis.lacking)}."
    if axis.kind == NUMBER:
        return (
            f"{text} For real levels, add them as a coordinate of any shape, and name it with "
            "ds.da.configure(coords={'vertical': ...})."
        )
    if len({"height", "altitude"} & {*axis.measures}) == 1 and "depth" not in axis.measures:
        return (
            f"{text} To convert between altitude and height, name the ground with "
            "ds.da.configure(coords={'elevation': ...})."
        )
    return text
