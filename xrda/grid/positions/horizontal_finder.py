"""Finding each variable's horizontal grid among the coordinates of a Dataset."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError
from xrda.geometry.faces import centres
from xrda.grid.lookup import Lookup, attribute
from xrda.grid.positions.horizontal import GEOGRAPHIC, Chart, Horizontal
from xrda.grid.positions.meshes import Mesh, topologies
from xrda.grid.positions.staggering import counterparts, restaggered
from xrda.grid.roles import (
    ROLES,
    as_numbers,
    is_position,
    role_by_attributes,
    role_of,
    supporting_variables,
)

_PLANAR = ("x", "y", "longitude", "latitude")
_WEIGHTS = r"(?i)\w*(wt(xy|gcell)|weights?|area_fraction)"


class Coordinates:
    """The candidates for each role. ``chosen`` has roles by name, and a dict for some variables."""

    def __init__(self, lookup: Lookup, state: list[str], chosen: Mapping[str, Any]) -> None:
        self._lookup = lookup
        self.chosen = chosen
        dataset = lookup.dataset
        self.found: dict[str, list[str]] = {}
        self._held: dict[str, xr.Variable] = {}
        skip = {*state, *supporting_variables(dataset)}
        for name in dict.fromkeys(map(str, [*dataset.variables, *dataset.dims])):
            role = None if name in skip else role_of(name, dataset[name].variable)
            if name in dataset.data_vars and role in ("vertical", "time"):
                continue  # a measurement, such as the surface pressure
            if name in dataset.data_vars and role in GEOGRAPHIC and not is_position(name, dataset):
                continue
            if role and all(chosen.get(other) != name for other in ROLES):
                self.found.setdefault(role, []).append(name)
        if "x" in chosen and "latitude" not in chosen:
            self.found.pop("latitude", None), self.found.pop("longitude", None)

    def variable(self, name: str, role: str) -> xr.Variable:
        if role not in _PLANAR:
            return self._lookup.coordinate(name)
        if name not in self._held:
            self._held[name] = self._lookup.position(name)
        return self._held[name]

    def named(self, role: str, name: str) -> str | None:
        """The coordinate that was configured for this variable, or else for all."""
        for_variable = self.chosen.get(f"variable:{name}", {})
        return for_variable.get(role, self.chosen.get(role))

    def every(self, role: str) -> list[str]:
        return [*([self.chosen[role]] if role in self.chosen else []), *self.found.get(role, [])]

    def pick(self, role: str, name: str, dims: set[str], widest: int) -> str | None:
        """The coordinate in ``role`` that fits a variable best."""
        dataset = self._lookup.dataset
        listed = str(attribute(dataset.variables[name], "coordinates")).split()

        def fits(key: str) -> bool:
            if not set(self._lookup.dims(key)) <= dims and role not in _PLANAR:
                return False
            coordinate = self.variable(key, role)
            tiled = coordinate.ndim < 3 or not any(
                self._lookup.is_axis(str(dim)) for dim in coordinate.dims
            )
            return set(coordinate.dims) <= dims and coordinate.ndim <= widest and tiled

        def merit(key: str) -> tuple[Any, ...]:
            coordinate = self.variable(key, role)
            return (
                coordinate.ndim > 0,
                key in dataset.variables,
                role_by_attributes(coordinate.attrs) == role,
                key in listed,
                coordinate.ndim > 2,
                key in coordinate.dims,
                coordinate.ndim,
            )

        if configured := self.named(role, name):
            self._lookup.coordinate(configured)  # so that one that has gone is named
            if fits(configured):
                return configured
        fitting = [key for key in self.found.get(role, []) if fits(key)]
        best = [key for key in fitting if merit(key) == max(map(merit, fitting))]
        options = [self.variable(key, role) for key in best]
        if role != "time" and best and options[0].ndim and not all(map(options[0].equals, options)):
            raise InputError(
                f"Each of {best} could be the {role} coordinate of {name!r}. Name one for it with "
                f"ds.da.configure(coords={{{name!r}: {{{role!r}: ...}}}}), or for all variables "
                f"with coords={{{role!r}: ...}}."
            )
        return best[0] if best else None


class HorizontalFinder:
    def __init__(
        self,
        lookup: Lookup,
        coordinates: Coordinates,
        state: list[str],
        settings: Mapping[str, Any],
    ) -> None:
        self._lookup = lookup
        self._coordinates = coordinates
        self._dataset = lookup.dataset
        self._periods = settings.get("periodic", {})
        self._grids: dict[tuple[Any, ...], Horizontal] = {}
        self._topologies = list(topologies(lookup))
        chosen = settings.get("coords", {})
        self._axes = chosen if isinstance(chosen, list) else []
        named = [coordinates.named(role, name) for role in _PLANAR for name in state]
        every = [*filter(None, named), *(k for role in _PLANAR for k in coordinates.every(role))]
        if not self._axes and not any(coordinates.variable(key, "x").ndim for key in every):
            self._axes = self._plain_axes(max(state, key=lambda name: self._dataset[name].size))

    def _plain_axes(self, name: str) -> list[str]:
        """Choose the horizontal axes.

        With no telling names, every numbered dimension of the largest variable is an axis.
        """
        dims = [dim for dim in self._lookup.dims(name) if self._dataset[dim].dtype.kind in "fiu"]
        named = (key for role in ("vertical", "time") for key in self._coordinates.every(role))
        others = {
            dim for key in named if len(key_dims := self._lookup.dims(key)) == 1 for dim in key_dims
        }
        return sorted([dim for dim in dims if dim not in others] or dims)

    def _chart(self, keys: list[str | None], spherical: bool) -> Chart | None:
        names = tuple(key for key in keys if key is not None)
        variables = tuple(self._coordinates.variable(name, "x") for name in names)
        chart = Chart(names=names, variables=variables, spherical=spherical, periods=self._periods)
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
        named = str(attribute(variables[name], "grid_mapping"))
        known = [
            k
            for k, variable in variables.items()
            if {"grid_mapping_name", "crs_wkt"} & set(variable.attrs)
        ]
        # Arithmetic may drop the attribute; a Dataset's only mapping is then still the right one.
        keys = [key for key in known if key == named.split(":")[0].strip()] or known
        return dict(variables[keys[0]].attrs) if len(keys) == 1 else None

    def _staggered(self, dims: set[str]) -> Chart | None:
        """The positions of staggered points, from the positions of the cells' centres, where the
        file lacks or has blanked them.
        """
        sizes = {dim: self._dataset.sizes[dim] for dim in dims}
        pair = []
        for role in GEOGRAPHIC:
            every = {k: self._coordinates.variable(k, role) for k in self._coordinates.every(role)}
            fitting = [
                k
                for k, coordinate in every.items()
                if coordinate.ndim == 2 and not _blank(coordinate)
            ]
            fitting = [key for key in fitting if counterparts(every[key].dims, dims)]
            pair += sorted(fitting, key=lambda key: (not key.endswith("_rho"), len(key)))[:1]
        if len(pair) < 2 or not (centre := self._chart([*pair], spherical=True)):
            return None
        points = np.moveaxis(centre.positions(centre.dims), -1, 0)
        moved: list[Any] = [
            restaggered(xr.Variable(centre.dims, coordinate), sizes) for coordinate in points
        ]
        if moved[0] is None:
            return None
        return centre.through(tuple(map(str, moved[0].dims)), np.stack(moved, axis=-1))

    def _on_mesh(self, name: str, dims: set[str], grid: Horizontal | None) -> Horizontal | None:
        for topology in self._topologies:
            for dim in dims & set(topology.dims):
                nodes = self._plain(name, {topology.node_dim}, listed=False)
                if nodes is None or nodes.chart.dims != (topology.node_dim,):
                    continue
                chart = nodes.chart
                if len(chart.names) != 2 or (grid and grid.chart.spherical != chart.spherical):
                    continue
                mesh = Mesh(topology, dim, chart.variables)
                if grid is None or grid.dims != (dim,):
                    chart = chart.through(
                        (dim,), centres(chart.positions(chart.dims), topology.corners(dim))
                    )
                    grid = Horizontal(
                        None if chart.spherical else chart, chart if chart.spherical else None, None
                    )
                return replace(grid, mesh=mesh)
        return grid

    def _plain(self, name: str, dims: set[str], listed: bool = True) -> Horizontal | None:
        latitude, longitude, x, y = (
            self._coordinates.pick(role, name, dims, 3 if role in GEOGRAPHIC else 2)
            for role in ("latitude", "longitude", "x", "y")
        )
        mapping = self._mapping(name)
        kind = (mapping or {}).get("grid_mapping_name")
        if kind == "latitude_longitude":
            latitude = latitude or y
            longitude = longitude or x
            mapping = None
        geographic = self._chart([latitude, longitude], spherical=True)
        if listed and (geographic is None or all(map(_blank, geographic.variables))):
            geographic = self._staggered(dims) or geographic
        standard = x and self._dataset[x].attrs.get("standard_name")
        rotated = kind == "rotated_latitude_longitude" or standard == "grid_longitude"
        native = self._chart([y, x] if rotated else [x, y], spherical=rotated)
        if native is None and geographic is None:  # such as a zonal mean
            native = self._chart([longitude, latitude], spherical=False)
        if native and geographic and set(native.dims) != set(geographic.dims):
            native = None
        if not native or len(native.names) < 2 or not {*native.names} <= {*self._dataset.variables}:
            mapping = None
        return Horizontal(native, geographic, mapping) if native or geographic else None

    def horizontal(self, name: str, dims: set[str]) -> Horizontal | None:
        """The horizontal grid of the variable ``name`` among its ``dims``.

        Variables on one grid share it.
        """
        if self._axes:
            native = self._chart([*self._axes], spherical=False)
            grid = Horizontal(native, None, None) if native and set(native.dims) <= dims else None
        else:
            grid = self._on_mesh(name, dims, self._plain(name, dims))
        if grid is None:
            return None
        charts = [chart and (chart.names, chart.dims) for chart in (grid.native, grid.geographic)]
        if (key := (*charts, str(grid.mapping))) not in self._grids:
            weights = [
                str(other)
                for other in self._dataset.variables
                if re.fullmatch(_WEIGHTS, str(other)) and self._lookup.dims(str(other)) == grid.dims
            ]
            shares = self._lookup.term(weights[0]) if weights else None
            self._grids[key] = replace(grid, shares=shares)
        return self._grids[key]

    def carried(
        self, target: Horizontal | None, sizes: Mapping[str, int], values: xr.Variable
    ) -> xr.Variable:
        """A variable on the grid of a field with these ``sizes``, wherever it was stored."""
        values = values.squeeze([k for k, n in values.sizes.items() if n == 1 and k not in sizes])
        if {*values.dims} <= {*sizes}:
            return values
        if (moved := restaggered(values, sizes)) is not None:
            return moved
        foreign = {str(dim) for dim in values.dims} - {*sizes}
        dims = foreign | ({*map(str, values.dims)} & {*target.dims} if target else set())
        owner = next(
            k for k, variable in self._dataset.variables.items() if foreign & {*variable.dims}
        )
        source = self.horizontal(str(owner), dims)
        if not (source and target and {*source.dims} == dims):
            raise InputError(
                f"The levels or the ground vary along {sorted(foreign)}, which a variable over "
                f"{tuple(sizes)} lacks. Select one of each, or name a coordinate of its own with "
                "ds.da.configure(coords={variable: {'vertical': ...}})."
            )
        stencil = source.reading(target)
        rest = values.transpose(..., *source.dims)
        outer = rest.dims[: -len(source.dims)]
        flat = rest.values.reshape(*rest.shape[: len(outer)], -1)
        total = sum(
            np.where(weight > 0, flat[..., cell], 0.0) * weight
            for cell, weight in zip(stencil.cells.T, stencil.weights.T, strict=True)
        )
        shape = *flat.shape[:-1], *(sizes[dim] for dim in target.dims)
        return xr.Variable((*outer, *target.dims), np.reshape(total, shape))


def _blank(variable: xr.Variable) -> bool:
    return variable.ndim == 2 and variable.size > 1 and not np.any(np.nan_to_num(variable.values))
