"""The limits of a variable: those that the user states, and those that its attributes imply."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrda.grid.encodings import KEPT_RANGE

# Whole CF standard names.
_SIGNED = r"(\w+_)?(tendency|change|difference|derivative|net|upward|downward)_\w+|\w+_anomaly"
_FRACTIONS = (
    r"(\w+_)?(area|volume|mass|mole)_fraction(_(of|in)_\w+)?|\w+_albedo|soil_porosity"
    r"|(\w+_)?cloud_fraction"
)
_NEVER_NEGATIVE = (
    r"\w+_(amount|thickness|mixing_ratio|content|humidity|optical_depth|salinity)"
    r"|(\w+_)?(concentration|thickness|content)_of_\w+|(lwe_)?(\w+_)?(precipitation|rainfall|snowfall)"
    r"_(flux|rate)|(\w+_)?wind_speed|leaf_area_index|sea_surface_wave_significant_height"
    r"|visibility_in_air"
)
_NOT_AMOUNTS = r"\w*(heat|energy|enthalpy|evapo|sublimation|runoff)\w*"
_WHOLES = {"1": 1.0, "": 1.0, "%": 100.0, "percent": 100.0, "m3 m-3": 1.0, "m2 m-2": 1.0}


class Bounds(NamedTuple):
    lower: float = -np.inf
    upper: float = np.inf
    stated: bool = False  # by the user, so that they hold even if the prior breaks them

    def keeps(self, least: float, most: float) -> bool:
        return self.lower <= least and most <= self.upper

    def rounded(self, dtype: Any) -> np.ndarray:
        """The bounds in that type, and never wider."""
        ends = np.array([self.lower, self.upper])
        rounded = ends.astype(dtype)
        wider = np.array([rounded[0] < ends[0], rounded[1] > ends[1]])
        return np.where(wider, np.nextafter(rounded, rounded[::-1]), rounded)

    def __str__(self) -> str:
        return f"({', '.join(f'{end:g}' if np.isfinite(end) else 'None' for end in self[:2])})"


def _by_standard_name(attrs: Mapping[Any, Any]) -> Bounds:
    name = str(attrs.get("standard_name", ""))
    units = str(attrs.get("units", "")).strip()
    if re.fullmatch(_SIGNED, name) or re.fullmatch(_NOT_AMOUNTS, name):
        return Bounds()
    if re.fullmatch(_FRACTIONS, name):
        return Bounds(0.0, _WHOLES.get(units, np.inf))
    return Bounds(0.0) if re.fullmatch(_NEVER_NEGATIVE, name) else Bounds()


def bounds_of(dataset: xr.Dataset, names: list[str], configured: Any) -> dict[str, list[Bounds]]:
    """Each variable's candidates. One that is not stated holds only if the members keep it."""
    candidates = {}
    for name in names if configured is not False else ():
        variable = dataset.variables[name]
        if name in (configured or {}):
            lower, upper = configured[name]
            lower = -np.inf if lower is None else lower
            upper = np.inf if upper is None else upper
            options = [Bounds(lower, upper, stated=True)]
        else:
            lower, upper = map(float, variable.attrs.get(KEPT_RANGE, (-np.inf, np.inf)))
            implied = Bounds(lower, upper), _by_standard_name(variable.attrs)
            options = [
                side for ends in implied for side in (Bounds(ends.lower), Bounds(upper=ends.upper))
            ]
        if finite := [ends for ends in options if np.isfinite(ends[:2]).any()]:
            candidates[name] = finite
    return candidates


def kept(candidates: list[Bounds], values: np.ndarray) -> Bounds | None:
    """The narrowest limits that hold for these values, which may be NaN."""
    least = np.fmin.reduce(values, None)
    most = np.fmax.reduce(values, None)
    slack = 2e-7 * max(abs(least), abs(most))  # single precision
    holding = [
        ends for ends in candidates if ends.stated or ends.keeps(least + slack, most - slack)
    ]
    if not holding:
        return None
    lowers, uppers, stated = zip(*holding, strict=True)
    return Bounds(max(lowers), min(uppers), any(stated))
