"""Which column of an observation table means what."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from xrda.errors import InputError
from xrda.grid.fields import Field
from xrda.grid.layout import Layout
from xrda.grid.levels.vertical import NUMBER
from xrda.grid.roles import is_identifier, role_by_attributes, role_by_name, role_of
from xrda.grid.units import same_kind, stated
from xrda.observations.io.sheet import Column, same_name, split_header

_GENERIC = {
    "variable": ("variable", "var", "variable_name"),
    "value": ("value", "values", "obs_value", "data_value"),
    "error": ("error", "errors", "obs_error"),
    "units": ("units", "unit"),
    "id": ("id", "station_id", "station", "wmo_id", "wmo_station_id", "stid", "site_id", "site"),
    "platform": ("platform_number", "platform_code", "site_no", "stn", "station_identification"),
    "elevation": (
        *("elevation", "station_elevation", "elev", "surface_altitude", "station_altitude"),
        *("station_height", "height_of_station", "altitude", "alt"),
        *("elevation_m", "elev_m", "elevation_masl"),
    ),
    "footprint": ("footprint",),
    "source": ("source",),
}
# What archives call the column that names each row's quantity.
QUANTITY_NAMES = (
    r"parameter(_?(name|code|cd|id))?|param|element(_?id)?|characteristic_?name|quantity|species"
    r"|(air_?)?pollutant|observed_(variable|property)|datatype|analyte|determinand|varno"
)
_PERIOD = {
    "start": ("start", "period_start", "start_time", "time_start"),
    "end": ("end", "period_end", "end_time", "time_end"),
    "statistic": ("statistic",),
}
_POSITIONS = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "long", "lng")}
_TIMES = (
    *("valid_time", "time", "datetime", "date_time", "timestamp", "obs_time", "observation_time"),
    *("data_datetime", "time_utc", "datetime_utc", "date_utc", "valid"),
)
_LEVELS = {
    "pressure": ("pressure", "plev", "pres", "air_pressure", "pressure_level"),
    "depth": ("depth", "deph", "depth_below_water_surface", "depth_below_sea_surface"),
    "height": ("height", "height_above_ground"),
    "altitude": ("altitude", "alt", "geopotential_height", "height_above_mean_sea_level"),
    "sea_pressure": ("sea_water_pressure", "pres", "pressure"),
}
DATE_PARTS = ("date", "year", "month", "day", "hour", "minute", "second")
_EXACT = ("value", "error", "at:", "variable", "units", "id", "time")
_CODES = re.compile(r"_(qc|flag|units?|bnds|bounds)$")
# Where several columns could serve these, the first does.
_LENIENT = ("id", "stamp", "platform", "elevation", "site:", "source")


def _own_level_names(field: Field, layout: Layout) -> list[str]:
    """The names of columns that hold values of the vertical coordinate itself."""
    assert field.vertical is not None
    axis = field.vertical
    attrs = layout.dataset[field.vertical.name].attrs
    standard = attrs.get("standard_name", axis.name)
    kind = axis.own.kind
    names = [axis.name, axis.dim, standard, *_LEVELS.get(kind, ())]
    if kind == "depth" and same_kind(stated(attrs.get("units")) or "m", "Pa"):
        names += _LEVELS["sea_pressure"]
    names += ["z"] * (kind not in ("pressure", NUMBER))
    names += ["model_level"] * (kind == NUMBER)
    # A coordinate such as a plain z does not say what it is measured from.
    unsaid = kind == "height" and "height" not in f"{axis.name} {standard}".lower()
    return [*names, *["altitude"] * (unsaid and field.has_levels), "level", "lev"]


class Vocabulary:
    """The columns that a prior can use, each under a key.

    Keys are ``value:<variable>``, ``error:<variable>``, ``at:<coordinate>``, ``level:<kind>``,
    ``site:<label>``, ``part:<part of a date>``, and plain words. Each has names, the best first.
    """

    def __init__(self, layout: Layout, renames: Mapping[str, str]) -> None:
        self.renames = dict(renames)
        self.has_dates = not layout.clock or layout.clock.has_dates
        self._names: dict[str, Sequence[str]] = {}
        grids = [field.horizontal for field in layout.fields.values() if field.horizontal]
        self.geographic = any(grid.geographic or grid.mapping for grid in grids)
        self._position_keys = {"at:latitude", "at:longitude"} | {
            f"at:{name}" for grid in grids if grid.native for name in grid.native.names
        }
        # For each variable with levels, the keys of the columns that can give one.
        self._level_keys = {
            f"value:{name}": [f"at:{axis.name}", *(f"level:{kind}" for kind in axis.measures)]
            for name, field in layout.fields.items()
            if field.has_levels and (axis := field.vertical)
        }
        standards = [field.attrs.get("standard_name") for field in layout.fields.values()]
        self.standard = {
            str(standard): name
            for name, standard in zip(layout.fields, standards, strict=True)
            if standard not in (None, "unknown") and standards.count(standard) == 1
        }
        for name, standard in zip(layout.fields, standards, strict=True):
            spellings = [name, *[str(standard)] * (standard in self.standard)]
            self._names[f"value:{name}"] = spellings
            self._names[f"error:{name}"] = [f"{spelling}_error" for spelling in spellings]
        self._names |= _GENERIC
        for field in layout.fields.values():
            self._add_positions(field, layout)
            self._add_levels(field, layout)
            self._add_labels(field, layout)
        for name in layout.single_values:
            self._names[f"at:{name}"] = [name, *_POSITIONS.get(role_by_name(name) or "", ())]
            if role_of(name, layout.dataset.variables[name]) == "vertical":
                self._names[f"at:{name}"] = [name, *_LEVELS["pressure"], "level", "lev"]
        timing = layout.schedule.name if layout.schedule else None
        if layout.clock:
            spellings = [field.time.name for field in layout.fields.values() if field.time]
            self._names["time"] = [
                _TIMES[0],
                *spellings,
                *([timing] if timing else []),
                *_TIMES[1:],
            ]
            self._names |= _PERIOD
        else:  # times place nothing, but they still tell two reports apart
            self._names["stamp"] = [*_TIMES, "date"]
        if self.has_dates:
            self._names |= {f"part:{part}": [part] for part in DATE_PARTS}
        for dim in layout.batch_dims:
            timed = layout.schedule and dim in layout.schedule.times.dims
            labelled = dim in layout.dataset.variables or not (
                timed or layout.dataset.sizes[dim] == 1
            )
            if labelled and dim not in self._names.get("time", ()):
                self._names[f"at:{dim}"] = [dim]

    def _add_positions(self, field: Field, layout: Layout) -> None:
        grid = field.horizontal
        if grid:
            grid_names = grid.geographic.names if grid.geographic else ("latitude", "longitude")
            for name, (role, usual) in zip(grid_names, _POSITIONS.items(), strict=True):
                self._names[f"at:{role}"] = [name, *usual]
        for name in grid.native.names if grid and grid.native else ():
            role = role_by_attributes(layout.dataset[name].attrs) or role_by_name(name) or name
            rotated = grid is not None and grid.chart.spherical and bool(grid.mapping)
            self._names[f"at:{name}"] = [name, *(() if rotated else _POSITIONS.get(role, (role,)))]

    def _add_labels(self, field: Field, layout: Layout) -> None:
        grid = field.horizontal
        self._names |= {f"at:{dim}": [dim] for dim in field.labels}
        for dim in [*field.labels, *(grid.dims if grid and len(grid.dims) == 1 else ())]:
            for name, variable in layout.dataset.variables.items():
                labels = variable.dims == (dim,) and is_identifier(name, variable)
                if labels and f"at:{name}" not in self._names:
                    usual = _GENERIC["id"] if "cf_role" in variable.attrs else ()
                    self._names[f"site:{name}"] = [str(name), *usual]

    def _add_levels(self, field: Field, layout: Layout) -> None:
        kinds = list(field.vertical.measures) if field.vertical else []
        if field.vertical:
            self._names[f"at:{field.vertical.name}"] = _own_level_names(field, layout)
        elif layout.single_depth or field.is_sea_surface:
            kinds = ["depth"]
        if not field.has_levels and "altitude" in kinds:
            kinds.remove("altitude")  # that is the station's
        for kind in [*kinds, *["sea_pressure"] * ("depth" in kinds)]:
            self._names[f"level:{kind}"] = _LEVELS[kind]
        if not field.vertical and layout.single_depth:
            self._names["level:depth"] = [layout.single_depth, *_LEVELS["depth"]]

    def _rank(self, key: str, column: Column) -> tuple[int, ...] | None:
        loose = column.meaning
        as_named = not column.renamed
        attrs, standard = (column.attrs, column.standard) if as_named else ({}, "")
        if standard == "time" and key in ("time", "stamp"):
            return (as_named, -1, False)
        if key.startswith("level:") and any(
            standard in known_names for known_names in _LEVELS.values()
        ):
            return (as_named, 0, False) if standard in self._names[key] else None
        for preference, known in enumerate(self._names[key]):
            if loose == split_header(known)[0] or loose.replace("_", "") == known.replace("_", ""):
                return (as_named, preference, (column.alias or column.name) != known)
        role = key.removeprefix("at:")
        if key == f"value:{self.standard.get(standard)}":
            return (True, 100, False)
        if key == "elevation" and standard == "surface_altitude":
            return (True, 100, False)
        if role in _POSITIONS and role == role_by_attributes(attrs):
            return (True, 100, False)
        if role in _POSITIONS and role == role_by_name(loose) and not _CODES.search(loose):
            return (True, 101, False)
        return (True, 100, False) if key == "id" and "cf_role" in attrs else None

    def renamed(self, column: Column) -> Column:
        loose = [new for old, new in self.renames.items() if same_name(old, column.name)]
        new = self.renames.get(column.name, loose[0] if loose else None)
        return column if new is None else replace(column, alias=new, renamed=True)

    def count(self, names: Sequence[str]) -> int:
        """How many of a line's cells are known names."""
        columns = (self.renamed(Column(name)) for name in names if name)
        return sum(any(self._rank(key, column) for key in self._names) for column in columns)

    def _serving(self, keys: Iterable[str], columns: Sequence[Column]) -> list[Column]:
        known = [key for key in keys if key in self._names]
        return [column for column in columns if any(self._rank(key, column) for key in known)]

    def names_a_position(self, columns: Sequence[Column]) -> bool:
        return bool(self._serving(self._position_keys, columns))

    def _needed_as_levels(self, columns: Sequence[Column]) -> list[Column]:
        """The columns that are another variable's only level, whatever else bears their name."""
        needed = []
        for key, level_keys in self._level_keys.items():
            levels = self._serving(level_keys, columns)
            values = [column for column in self._serving([key], columns) if column not in levels]
            needed += levels if values and len(levels) == 1 else []
        return needed

    def resolve(self, columns: Sequence[Column], source: str, only: str = "") -> dict[str, Column]:
        """The column that serves each key, or each that begins with ``only``."""
        levels = self._needed_as_levels(columns)
        serving: dict[str, Column] = {}
        exact = {names[0] for key, names in self._names.items() if key.startswith(_EXACT)}
        for key, names in self._names.items():
            taken = [
                claimed
                for other, claimed in serving.items()
                if other.startswith(("value:", "error:"))
            ]
            ranks = {
                column: rank
                for column in (columns if key.startswith(only) else ())
                if column not in taken
                and not (key.startswith("value:") and column in levels)
                and (rank := self._rank(key, column))
                # `T` is not a misspelt `t` where the prior has both.
                and not (
                    key.startswith("value:")
                    and column.name != names[0]
                    and column.name in exact
                    and not column.renamed
                )
            }
            best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
            if len(best) > 1 and not key.startswith(_LENIENT):
                raise InputError(
                    f"In {source}, each of the columns {[rival.name for rival in best]} could be "
                    f"{names[0]!r}. Remove or rename all but one, or name it with columns=."
                )
            if best:
                serving[key] = best[0]
        return serving
