"""One state variable, and the detection of its grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError
from xrda.grid.horizontal import GEOGRAPHIC, Chart, Horizontal
from xrda.grid.roles import (
    Axis,
    as_numbers,
    is_position,
    role_by_attributes,
    role_by_name,
    role_of,
    supporting_variables,
)
from xrda.grid.units import stated
from xrda.grid.vertical import Levels, VerticalCoordinate


@dataclass(frozen=True, eq=False)
class Field:
    """A state variable. Its cells are numbered in the order of ``dims``."""

    name: str
    attrs: Mapping[Any, Any]
    sizes: Mapping[str, int]
    labels: Mapping[str, np.ndarray]  # of the dimensions without a metric
    time: Axis | None
    vertical: VerticalCoordinate | None
    horizontal: Horizontal | None  # None for a global parameter

    @cached_property
    def dims(self) -> tuple[str, ...]:
        axes = [axis.dim for axis in (self.time, self.vertical) if axis]
        return (*self.labels, *axes, *(self.horizontal.dims if self.horizontal else ()))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.dims)

    @property
    def ordered_sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def units(self) -> str | None:
        return stated(self.attrs.get("units"))


class GridFinder:
    """Finds each variable's coordinates among those of a Dataset."""

    def __init__(
        self,
        dataset: xr.Dataset,
        state: list[str],
        outer: tuple[str, ...],
        settings: Mapping[str, Any],
    ) -> None:
        self._dataset, self._outer = dataset, outer
        self._periods = settings.get("periodic", {})
        self._grids: dict[tuple[Any, ...], Horizontal] = {}
        chosen = settings.get("coords", {})
        self._axes = chosen if isinstance(chosen, list) else []
        self._found = self._candidates(state, {} if self._axes else chosen)
        planar = any(
            variable.ndim
            for role in ("x", "y", "longitude", "latitude")
            for variable in self._found.get(role, {}).values()
        )
        if not self._axes and not planar:
            self._axes = self._plain_axes(max(state, key=lambda name: dataset[name].size))

    def _variable(self, name: str) -> xr.Variable:
        if name not in self._dataset.variables and name not in self._dataset.dims:
            raise InputError(
                f"The configured coordinate {name!r} is not in the Dataset. "
                "Name another with ds.da.configure(coords=...)."
            )
        variable = self._dataset[name].variable.to_base_variable()
        first = variable.isel({dim: 0 for dim in self._outer if dim in variable.dims})
        # Models often repeat a fixed grid at every time.
        repeats = 0 < first.ndim < variable.ndim and variable.broadcast_equals(first)
        return first if repeats else variable

    def _candidates(
        self, state: list[str], chosen: Mapping[str, str]
    ) -> dict[str, dict[str, xr.Variable]]:
        found: dict[str, dict[str, xr.Variable]] = {}
        dataset = self._dataset
        skip = {*state, *supporting_variables(self._dataset)}
        skip.update(chosen.values())
        for name in dict.fromkeys(map(str, [*dataset.variables, *dataset.dims])):
            if name in skip:
                continue
            role = role_of(name, dataset[name].variable)
            if name in dataset.data_vars and role in ("vertical", "time"):
                continue  # a measurement, such as the surface pressure
            if name in dataset.data_vars and role in GEOGRAPHIC and not is_position(name, dataset):
                continue
            if role and role not in chosen:
                found.setdefault(role, {})[name] = self._variable(name)
        if "x" in chosen and "latitude" not in chosen:
            found.pop("latitude", None), found.pop("longitude", None)
        return found | {role: {name: self._variable(name)} for role, name in chosen.items()}

    def _plain_axes(self, name: str) -> list[str]:
        """With no telling names, every numbered dimension of the largest variable is an axis."""
        dims = [str(dim) for dim in self._dataset[name].dims if dim not in self._outer]
        dims = [dim for dim in dims if self._dataset[dim].dtype.kind in "fiu"]
        others = {
            d
            for role in ("vertical", "time")
            for v in self._found.get(role, {}).values()
            for d in v.dims
        }
        return sorted([dim for dim in dims if dim not in others] or dims)

    def _pick(self, role: str, name: str, dims: set[str], widest: int = 2) -> str | None:
        """The coordinate in ``role`` that fits a variable best."""
        variable = self._dataset.variables[name]
        listed = str((variable.attrs | variable.encoding).get("coordinates", "")).split()

        def merit(key: str) -> tuple[Any, ...]:
            one = self._found[role][key]
            real = key in self._dataset.variables
            stated_role = role_by_attributes(one.attrs)
            return one.ndim > 0, real, stated_role == role, key in listed, key in one.dims, one.ndim

        fitting = [
            key
            for key, one in self._found.get(role, {}).items()
            if set(one.dims) <= dims and one.ndim <= widest
        ]
        best = [key for key in fitting if merit(key) == max(map(merit, fitting))]
        options = [self._found[role][key] for key in best]
        if (
            role != "time"
            and options
            and options[0].ndim
            and not all(map(options[0].equals, options))
        ):
            raise InputError(
                f"Each of {best} could be the {role} coordinate of {name!r}. "
                f"Name one with ds.da.configure(coords={{{role!r}: ...}})."
            )
        return best[0] if best else None

    def _chart(self, keys: list[str | None], spherical: bool) -> Chart | None:
        names = tuple(key for key in keys if key is not None)
        chart = Chart(names, tuple(map(self._variable, names)), spherical, self._periods)
        if not chart.dims or (spherical and len(names) < 2):
            return None
        if spherical and np.nanmax(np.abs(as_numbers(chart.variables[0], degrees=True))) > 90.001:
            raise InputError(
                f"{names[0]!r} was taken for a latitude but goes beyond 90 degrees. If the grid is "
                "planar, say so with "
                f"ds.da.configure(coords={{'x': {names[1]!r}, 'y': {names[0]!r}}})."
            )
        return chart

    def _mapping(self, name: str) -> Mapping[str, Any] | None:
        variables = self._dataset.variables
        named = str((variables[name].attrs | variables[name].encoding).get("grid_mapping", ""))
        known = [
            k for k, one in variables.items() if {"grid_mapping_name", "crs_wkt"} & set(one.attrs)
        ]
        # Arithmetic may drop the attribute; a Dataset's only mapping is then still the right one.
        keys = [key for key in known if key == named.split(":")[0].strip()] or known
        return dict(variables[keys[0]].attrs) if len(keys) == 1 else None

    def _horizontal(self, name: str, dims: set[str]) -> Horizontal | None:
        if self._axes:
            native = self._chart([*self._axes], spherical=False)
            fits = native is not None and set(native.dims) <= dims
            return self._shared(native, None, None) if fits else None
        latitude, longitude, x, y = (
            self._pick(role, name, dims) for role in ("latitude", "longitude", "x", "y")
        )
        mapping = self._mapping(name)
        kind = (mapping or {}).get("grid_mapping_name")
        if kind == "latitude_longitude":
            latitude, longitude, mapping = latitude or y, longitude or x, None
        geographic = self._chart([latitude, longitude], spherical=True)
        standard = x and self._found["x"][x].attrs.get("standard_name")
        rotated = kind == "rotated_latitude_longitude" or standard == "grid_longitude"
        native = self._chart([y, x] if rotated else [x, y], spherical=rotated)
        if native is None and geographic is None:  # such as a zonal mean
            native = self._chart([longitude, latitude], spherical=False)
        if native and geographic and set(native.dims) != set(geographic.dims):
            native = None
        if not native or len(native.names) < 2 or not {*native.names} <= {*self._dataset.variables}:
            mapping = None
        return self._shared(native, geographic, mapping) if native or geographic else None

    def _shared(
        self, native: Chart | None, geographic: Chart | None, mapping: Mapping[str, Any] | None
    ) -> Horizontal:
        key = (native and native.names, geographic and geographic.names, str(mapping))
        return self._grids.setdefault(key, Horizontal(native, geographic, mapping))

    def field(self, name: str, located: bool = True) -> Field:
        variable = self._dataset.variables[name]
        sizes = {str(dim): size for dim, size in variable.sizes.items() if dim not in self._outer}
        horizontal = self._horizontal(name, set(sizes)) if located else None
        left = set(sizes) - set(horizontal.dims if horizontal else ())
        axes: dict[str, tuple[str, xr.Variable]] = {}
        for role in ("time", "vertical"):
            key = self._pick(role, name, left, widest=1)
            if key and (coordinate := self._found[role][key]).ndim and coordinate.dtype.kind != "U":
                axes[role] = key, coordinate
                left.remove(str(coordinate.dims[0]))
        for dim in left:
            if located and role_by_name(dim) in ("latitude", "longitude") and sizes[dim] > 1:
                raise InputError(
                    f"The dimension {dim!r} of {name!r} has no usable coordinate. Give it numeric "
                    "values, or name the coordinates with ds.da.configure(coords=...)."
                )
        labels = {dim: self._dataset[dim].values for dim in sorted(left)}
        time = Axis(*axes["time"]) if "time" in axes else None
        vertical = Levels(*axes["vertical"]) if "vertical" in axes else None
        return Field(name, variable.attrs, sizes, labels, time, vertical, horizontal)
