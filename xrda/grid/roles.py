"""What a variable is for, judged by its CF attributes and else by its name."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from cf_xarray.criteria import coordinate_criteria

from xrda.errors import InputError

ROLES = ("latitude", "longitude", "x", "y", "vertical", "time", "elevation")
_CF_KEYS = {
    "latitude": ("latitude",),
    "longitude": ("longitude",),
    "x": ("X",),
    "y": ("Y",),
    "vertical": ("vertical", "Z"),
    "time": ("time", "T"),
}
_NAMES = {
    "latitude": r"(nav_|x|c|h|geo|[tuv]|station_|stn_)?lat(itude)?s?(_\w+|cell|edge|vertex)?",
    "longitude": r"(nav_|x|c|h|geo|[tuv]|station_|stn_)?(lon(g|gitude)?|lng)s?"
    r"(_\w+|cell|edge|vertex)?",
    "x": r"x[cgtuvh]?|x_\w+|easting|rlon|grid_longitude|projection_x_coordinate|west_east\w*",
    "y": r"y[cgtuvh]?|y_\w+|northing|rlat|grid_latitude|projection_y_coordinate|south_north\w*",
    "vertical": r"z|z_\w+|p?lev(el)?s?|pres(sure)?(_level)?|isobaric\w*|height\w*|depth\w*"
    r"|alt(itude)?|model_level\w*|bottom_top\w*|sigma|hybrid|ilev|s_(rho|w)|sigl(ay|ev)"
    r"|nvertlevels\w*|soil_layers\w*",
    "time": r"t|times?|\w+_time|time_\w+|date|step|lead\w*|forecast_period|month|season|year",
}
_MEMBER_NAMES = (
    r"members?|reali[sz]ations?|number|ens|ensembles?|mem|reals?|(member|ens(emble)?)_?"
    r"(id|index|number|members?)|perturbation_?number|ensemble_?member_?\w*|sample"
)
_PLANAR = {
    "grid_longitude": "x",
    "grid_latitude": "y",
    "projection_x_angular_coordinate": "x",
    "projection_y_angular_coordinate": "y",
}
_DEGREES_IN = {"rad": 180 / np.pi, "grad": 0.9, "gon": 0.9}
PRESSURE_UNITS = {"pa", "hpa", "kpa", "mb", "mbar", "millibar", "millibars"}


@dataclass(frozen=True, eq=False)
class Axis:
    """A coordinate along one dimension."""

    name: str
    variable: xr.Variable

    @property
    def dim(self) -> str:
        return str(self.variable.dims[0])


def role_by_name(name: Hashable) -> str | None:
    # Rotated coordinates are tried first, since their names also read as longitudes.
    for role in ("x", "y", "latitude", "longitude", "vertical", "time"):
        if re.fullmatch(_NAMES[role], str(name).lower()):
            return role
    return None


def role_by_attributes(attrs: Mapping[Any, Any]) -> str | None:
    standard = str(attrs.get("standard_name"))
    if standard in _PLANAR:
        return _PLANAR[standard]
    for role, keys in _CF_KEYS.items():
        for criteria in (coordinate_criteria[key] for key in keys):
            for attribute, accepted in criteria.items():
                value = attrs.get(attribute)
                if attribute != "long_name" and isinstance(value, str) and value in accepted:
                    return role
    return "time" if standard in ("forecast_reference_time", "forecast_period") else None


def is_position(name: Hashable, dataset: xr.Dataset) -> bool:
    """Whether a data variable is a latitude or a longitude.

    Its name alone does not say so, as ``long_wave`` shows. The other of the pair must be there too,
    and its attributes must not name another quantity.
    """
    attrs = dataset.variables[name].attrs
    pair = {"latitude", "longitude"}
    if role_by_attributes(attrs) in pair:
        return True
    angle = re.match(r"(deg|°|g?rad|gon|none$|$)", str(attrs.get("units", "")).lower())
    if (role := role_by_name(name)) not in pair or not angle:
        return False

    def ending(key: Hashable) -> str:
        return re.sub(r".*?(lat(itude)?|lon(gitude|g)?|lng)s?", "", str(key).lower(), count=1)

    others = (key for key in dataset.variables if role_by_name(key) in pair - {role})
    return not ending(name) or ending(name) in map(ending, others)


def is_identifier(name: Hashable, variable: xr.Variable) -> bool:
    """Whether values name things, so that none lies between two others."""
    named = re.fullmatch(
        r"(?i)(\w+_)?(com)?id|(station|gauge|reach|basin|catchment|well)s?", str(name)
    )
    return "cf_role" in variable.attrs or bool(named) or variable.dtype.kind in "OSUT"


def holds_codes(variable: xr.Variable) -> bool:
    """Flags and classes, which a fill value turns into floats when they are read."""
    standard = str(variable.attrs.get("standard_name"))
    # A scaled quantity, such as an ice fraction, may list its codes for land as flags.
    flagged = {"flag_values", "flag_masks", "flag_meanings"} & set(variable.attrs)
    scaled = "scale_factor" in variable.encoding and variable.encoding["scale_factor"] != 1
    return bool(flagged and not scaled) or standard.endswith("_flag")


def holds_times(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(variable[(0,) * variable.ndim].values.item(), "calendar")
    return variable.dtype.kind in "mM"


def role_of(name: Hashable, variable: xr.Variable) -> str | None:
    """The role of a coordinate, or None if it says nothing about where or when."""
    if holds_times(variable):
        return "time"
    stated = role_by_attributes(variable.attrs)
    named = role_by_name(name)
    if variable.dtype.kind not in "fiu":
        return "time" if "time" in (stated, named) else None
    if (stated, named) in (("x", "longitude"), ("y", "latitude")):
        return named  # axis="X" alone does not make a longitude planar
    if not (stated or named) and str(variable.attrs.get("units")).lower() in PRESSURE_UNITS:
        return "vertical"
    return stated or named


def names_members(name: Hashable, variable: xr.Variable) -> bool:
    named = re.fullmatch(_MEMBER_NAMES, str(name).lower())
    return bool(named) or variable.attrs.get("standard_name") == "realization"


def member_dimension(dataset: xr.Dataset, chosen: str | None) -> str | None:
    dims = [str(dim) for dim in dataset.dims]
    if chosen is not None:
        if chosen not in dims:
            raise InputError(
                f"The member dimension {chosen!r} is not among the dimensions {tuple(dims)}. "
                "Name another with ds.da.configure(member_dim=...); to make members around a "
                "single field, use ds.da.sample(covariance, members=...)."
            )
        return chosen
    candidates = {
        str(variable.dims[0])
        for variable in dataset.variables.values()
        if variable.ndim == 1 and variable.attrs.get("standard_name") == "realization"
    } or {dim for dim in dims if re.fullmatch(_MEMBER_NAMES, dim.lower())}
    if len(candidates) > 1:
        raise InputError(
            f"Each of {sorted(candidates)} could be the member dimension. "
            "Name one with ds.da.configure(member_dim=...)."
        )
    return candidates.pop() if candidates else None


def supporting_variables(dataset: xr.Dataset) -> set[str]:
    """Bounds, grid mappings and the like, which describe the grid and are never state."""
    names: set[str] = set()
    for name, variable in dataset.variables.items():
        for key in ("bounds", "climatology", "cell_measures"):
            names.update(str((variable.attrs | variable.encoding).get(key, "")).split())
        if "grid_mapping_name" in variable.attrs or re.search(r"_(bnds|bounds)$", str(name)):
            names.add(str(name))
        if str(variable.attrs.get("cf_role")).endswith(("_connectivity", "mesh_topology")):
            names.add(str(name))
    return names


def as_numbers(variable: xr.Variable, degrees: bool = False) -> np.ndarray:
    """A coordinate in double precision; with ``degrees``, converted from radians or grads."""
    values = np.asarray(variable.values, dtype=float)
    units = str(variable.attrs.get("units")).lower() if degrees else ""
    factor = next(
        (degrees for start, degrees in _DEGREES_IN.items() if units.startswith(start)), None
    )
    return values if factor is None else values * factor
