"""Which column of an observation table means what."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from xrda.errors import InputError
from xrda.grid.layout import Layout
from xrda.grid.roles import role_by_attributes, role_by_name
from xrda.observations.io.numbers import plain

_GENERIC = {
    "variable": ("variable", "var", "variable_name"),
    "value": ("value", "values", "obs_value"),
    "error": ("error", "errors", "obs_error"),
    "units": ("units", "unit"),
    "id": ("id", "station_id", "station", "wmo_id", "wmo_station_id", "stid", "site_id", "site"),
}
_POSITIONS = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "long", "lng")}
_TIMES = (
    *("valid_time", "time", "datetime", "date_time", "timestamp", "obs_time", "observation_time"),
    *("data_datetime", "time_utc", "datetime_utc", "date_utc", "valid"),
)
_LEVELS = {
    "pressure": ("pressure", "plev", "pres", "level", "lev"),
    "height": ("height", "z", "altitude", "level", "lev"),
    "depth": ("depth", "z", "level", "lev"),
}
DATE_PARTS = ("date", "year", "month", "day", "hour", "minute")


@lru_cache(maxsize=4096)
def split_header(header: str) -> tuple[str, str | None]:
    """A header's name, in lower case with underscores, and the units in brackets after it."""
    match = re.fullmatch(r"(.+?)\s*[(\[]\s*(.*?)\s*[)\]]", plain(header))
    name, units = (match[1], match[2]) if match else (plain(header), None)
    return re.sub(r"[\s\-.]+", "_", name.casefold()), units


class Vocabulary:
    """The columns that a prior can use, each under a key.

    Keys are ``value:<variable>``, ``error:<variable>``, ``at:<coordinate>``, ``part:<part of a
    date>``, ``time``, and those of a long table. Each has names, the best first.
    """

    def __init__(self, layout: Layout, renames: Mapping[str, str]) -> None:
        self.renames = dict(renames)
        self.has_dates = not layout.clock or layout.clock.has_dates
        self._names: dict[str, Sequence[str]] = {}
        self._standard: dict[str, str] = {}
        standards = [field.attrs.get("standard_name") for field in layout.fields.values()]
        for name, standard in zip(layout.fields, standards, strict=True):
            own = (
                [standard]
                if standard not in (None, "unknown") and standards.count(standard) == 1
                else []
            )
            self._names[f"value:{name}"] = [name, *own]
            self._names[f"error:{name}"] = [f"{one}_error" for one in (name, *own)]
            self._standard.update(dict.fromkeys(own, f"value:{name}"))
        self._names |= _GENERIC
        self._add_positions(layout)
        timing = layout.schedule.name if layout.schedule else None
        if layout.clock:
            own = [field.time.name for field in layout.fields.values() if field.time]
            self._names["time"] = [_TIMES[0], *own, *([timing] if timing else []), *_TIMES[1:]]
            if layout.clock.has_dates:
                self._names |= {f"part:{part}": [part] for part in DATE_PARTS}
        else:  # times place nothing, but they still tell two reports apart
            self._names["stamp"] = [*_TIMES, "date"]
        for dim in layout.batch_dims:
            timed = layout.schedule and dim in layout.schedule.times.dims
            labelled = dim in layout.dataset.variables or not (
                timed or layout.dataset.sizes[dim] == 1
            )
            if labelled and dim not in self._names.get("time", ()):
                self._names[f"at:{dim}"] = [dim]

    def _add_positions(self, layout: Layout) -> None:
        for field in layout.fields.values():
            grid = field.horizontal
            if grid:
                own = grid.geographic.names if grid.geographic else ("latitude", "longitude")
                for name, (role, usual) in zip(own, _POSITIONS.items(), strict=True):
                    self._names[f"at:{role}"] = [name, *usual]
            for name in grid.native.names if grid and grid.native else ():
                role = role_by_attributes(layout.dataset[name].attrs) or role_by_name(name) or name
                rotated = grid is not None and grid.chart.spherical and bool(grid.mapping)
                self._names[f"at:{name}"] = [
                    name,
                    *(() if rotated else _POSITIONS.get(role, (role,))),
                ]
            if axis := field.vertical:
                standard = layout.dataset[axis.name].attrs.get("standard_name", axis.name)
                self._names[f"at:{axis.name}"] = [
                    axis.name,
                    axis.dim,
                    standard,
                    *_LEVELS[axis.kind],
                ]
            self._names |= {f"at:{dim}": [dim] for dim in field.labels}
        for name in layout.single_values:
            self._names[f"at:{name}"] = [name, *_POSITIONS.get(role_by_name(name) or "", ())]

    def _rank(self, key: str, column: str, attrs: Mapping[Any, Any]) -> tuple[int, ...] | None:
        name = self._renamed(column)
        loose = split_header(name)[0]
        if attrs.get("standard_name") == "time" and key == "time":
            return (name == column, -1, False)
        for at, known in enumerate(self._names[key]):
            if loose == split_header(known)[0] or loose.replace("_", "") == known.replace("_", ""):
                return (name == column, at, name != known)
        role = key.removeprefix("at:")
        if self._standard.get(attrs.get("standard_name", "")) == key:
            return (True, 100, False)
        if role in _POSITIONS and role == role_by_attributes(attrs):
            return (True, 100, False)
        if role in _POSITIONS and role == role_by_name(loose):
            return (True, 101, False)
        return (True, 100, False) if key == "id" and "cf_role" in attrs else None

    def _renamed(self, column: str) -> str:
        loose = [new for old, new in self.renames.items() if self.same(old, column)]
        return self.renames.get(column, loose[0] if loose else column)

    @staticmethod
    def same(first: str, second: str) -> bool:
        return split_header(str(first))[0] == split_header(second)[0]

    def count(self, columns: Sequence[str]) -> int:
        """How many of a line's cells are known names."""
        return sum(any(self._rank(key, one, {}) for key in self._names) for one in columns if one)

    def resolve(
        self, columns: Sequence[tuple[str, Mapping[Any, Any]]], source: str
    ) -> dict[str, int]:
        """The position among ``columns`` of the one that serves each key."""
        found: dict[str, int] = {}
        exact = {names[0] for names in self._names.values()}
        for key, names in self._names.items():
            taken = {at for other, at in found.items() if other.startswith(("value:", "error:"))}
            ranks = {
                at: rank
                for at, (column, attrs) in enumerate(columns)
                if at not in taken
                and (rank := self._rank(key, column, attrs))
                # `T` is not a misspelt `t` where the prior has both.
                and not (
                    key.startswith("value:")
                    and column != names[0]
                    and column in exact
                    and column not in self.renames
                )
            }
            best = [at for at, rank in ranks.items() if rank == min(ranks.values())]
            if len(best) > 1 and key not in ("id", "stamp"):
                raise InputError(
                    f"In {source}, each of the columns {[columns[at][0] for at in best]} could be "
                    f"{names[0]!r}. Remove or rename all but one, or name it with columns=."
                )
            if best:
                found[key] = best[0]
        return found
