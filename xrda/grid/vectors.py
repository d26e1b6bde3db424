"""Pairs of variables that are the components of a wind or a current."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xrda.grid.fields import Field

_BY_STANDARD_NAME = (
    (r"(\w*?)grid_eastward_(\w+)", r"\1grid_northward_\2", r"\1\2", True),
    (r"(\w*?)eastward_(\w+)", r"\1northward_\2", r"\1\2", False),
    (r"(|\w+_)x_(wind|velocity|sea_water_velocity)", r"\1y_\2", r"\1\2", True),
)
_BY_NAME = r"(?i)u(10m?|100|a|as|o|vel|wnd|grd|_wind)?|x_wind\w*"
# NEMO's names, which are all along its grid.
_PAIRS = {"vozocrtx": "vomecrty", "uoce": "voce", "ssu": "ssv", "un": "vn", "uos": "vos"}
_ALONG_GRID = (
    r"along (the )?[ix][- ]axis|grid[- _]relative|\b[ix][- ](component|direction|velocity)"
)
_STAGGERED = r"west_east\w*|xi_\w+"


@dataclass(frozen=True)
class Vector:
    first: str
    second: str
    quantities: tuple[str, ...]  # what it may be, as in "eastward_<quantity>"
    along_grid: bool
    assumed: bool = False  # whether nothing in the file says how they are oriented

    def describe(self) -> str:
        axes = "along the grid's axes" if self.along_grid else "eastward and northward"
        return f"({self.first}, {self.second}) {axes}"


def _quantity(text: str) -> str:
    return re.sub(r"^(surface|baroclinic)_", "", text)


def _named_pair(name: str, fields: Mapping[str, Field], dataset: xr.Dataset) -> Vector | None:
    swap = {"u": "v", "U": "V", "x": "y", "X": "Y"}
    other = swap[name[0]] + name[1:] if re.fullmatch(_BY_NAME, name) else _PAIRS.get(name)
    if other is None or other not in fields:
        return None
    field = fields[name]
    assert field.horizontal is not None
    known = any(re.fullmatch(_STAGGERED, dim) for dim in field.dims) or "MAP_PROJ" in dataset.attrs
    other_grid = fields[other].horizontal is not field.horizontal
    deep = field.vertical and field.vertical.kind == "depth"
    kinds = ("sea_water_velocity",) if deep else ("wind", "sea_water_velocity")
    along_grid = known or other_grid or name[0] in "xX" or name == "UVEL"
    along_grid = (
        along_grid
        or name in _PAIRS
        or any(key.startswith("nav_lat") for key in field.horizontal.chart.names)
    )
    eastward = "eastward" in str(field.attrs.get("long_name")).lower()
    along_grid = (along_grid and (known or not eastward)) or _says_so(field)
    said = along_grid or eastward or "GRIB_uvRelativeToGrid" in field.attrs
    return Vector(
        first=name, second=other, quantities=kinds, along_grid=along_grid, assumed=not said
    )


def _says_so(field: Field) -> bool:
    described = str(field.attrs.get("long_name")).lower()
    return field.attrs.get("GRIB_uvRelativeToGrid") == 1 or bool(re.search(_ALONG_GRID, described))


def _alike(first: str, second: str) -> int:
    return sum(a == b for a, b in zip(first[::-1], second[::-1], strict=False))


def vectors_of(fields: Mapping[str, Field], dataset: xr.Dataset) -> Iterator[Vector]:
    gridded = {name: field for name, field in fields.items() if field.horizontal}
    standards = {name: str(field.attrs.get("standard_name")) for name, field in gridded.items()}
    for name, field in gridded.items():
        for pattern, partner, quantity, along_grid in _BY_STANDARD_NAME:
            if match := re.fullmatch(pattern, standards[name]):
                others = [
                    key for key, standard in standards.items() if standard == match.expand(partner)
                ]
                if others:
                    other = max(others, key=lambda key: _alike(key, name))
                    kinds = (_quantity(match.expand(quantity)),)
                    yield Vector(
                        first=name,
                        second=other,
                        quantities=kinds,
                        along_grid=along_grid or _says_so(field),
                    )
                    break
        else:
            if pair := _named_pair(name, gridded, dataset):
                yield pair


def period_of(attrs: Mapping[object, object]) -> float:
    """The period of an angle."""
    return 2 * np.pi if str(attrs.get("units")).lower().startswith("rad") else 360.0


def is_direction(attrs: Mapping[object, object]) -> bool:
    pattern = r"\w+_(from|to)_direction(_at_\w+)?|direction_of_\w+"
    bearing = re.fullmatch(r"deg(rees?)?[ _]*t(rue)?", str(attrs.get("units")).lower())
    return bool(bearing or re.fullmatch(pattern, str(attrs.get("standard_name"))))
