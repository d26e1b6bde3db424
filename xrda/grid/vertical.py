"""Vertical coordinates: how high each cell lies, and which cells a point lies between."""

from typing import Protocol

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray
from xrda.geometry.interpolation import Stencil, along
from xrda.grid.roles import PRESSURE_UNITS, Axis, as_numbers


class VerticalCoordinate(Protocol):
    @property
    def name(self) -> str:
        """That of the variable which gives the observations' column its name and units."""

    @property
    def dim(self) -> str: ...

    @property
    def kind(self) -> str:
        """Pressure, depth or height."""

    def positions(self) -> xr.Variable:
        """Along ``dim`` and any horizontal dimensions, on the scale that distances are taken on."""

    def locate(self, columns: Stencil, size: int, values: FloatArray) -> Stencil:
        """The stencil over (level, column), given that over the ``size`` columns."""


def vertical_kind(name: str, variable: xr.Variable) -> str:
    words = f"{name} {variable.attrs.get('standard_name', '')}".lower()
    if "depth" in words or "sea_water" in words:
        return "depth"
    units = str(variable.attrs.get("units")).lower()
    if units in PRESSURE_UNITS or any(word in words for word in ("pres", "plev", "isobaric")):
        return "pressure" if np.all(variable.values > 0) else "depth"
    return "depth" if variable.attrs.get("positive") == "down" else "height"


class Levels(Axis):
    """Levels that are the same in every column. Pressure counts by its logarithm."""

    @property
    def kind(self) -> str:
        return vertical_kind(self.name, self.variable)

    def _scaled(self, values: FloatArray) -> FloatArray:
        return np.log(np.where(values > 0, values, np.nan)) if self.kind == "pressure" else values

    def positions(self) -> xr.Variable:
        return xr.Variable(self.dim, self._scaled(as_numbers(self.variable)))

    def locate(self, columns: Stencil, size: int, values: FloatArray) -> Stencil:
        return along(self.positions().values, self._scaled(values)).crossed(columns, size)
