"""The horizontal grid of a variable: where its cells are, and how to find points on it."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray
from xrda.errors import InputError
from xrda.geometry.interpolation import (
    Stencil,
    along,
    exactly,
    goes_round,
    nearest_cells,
    on_quadrilaterals,
    on_tiles,
    on_triangles,
    over_repeats,
)
from xrda.geometry.sites import on_circle, on_sphere
from xrda.grid.lookup import Deferred
from xrda.grid.positions.meshes import Mesh
from xrda.grid.positions.projections import projected
from xrda.grid.roles import as_numbers, is_identifier
from xrda.grid.units import stated

# Dimensions along a grid's first axis. Where none is named so, it is the one stored last.
_ALONG_X = r"n?x(p1|[cgtuvhq]|_\w+|dim|axis_\d)?|xi(_\w+)?|n?i(_g)?|west_east\w*|n?lon\w*"
GEOGRAPHIC = ("latitude", "longitude")


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinates that together place every cell: (latitude, longitude), or planar axes."""

    names: tuple[str, ...]
    variables: tuple[xr.Variable, ...]
    spherical: bool
    periods: Mapping[str, float | None]

    @cached_property
    def dims(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(str(dim) for variable in self.variables for dim in variable.dims)
        )

    @property
    def rectilinear(self) -> bool:
        return len(self.dims) == sum(variable.ndim for variable in self.variables) and all(
            variable.ndim <= 1 for variable in self.variables
        )

    @cached_property
    def closed(self) -> bool:
        """Whether a latitude-longitude grid goes round the globe."""
        if self.names[-1] in self.periods:
            return self.periods[self.names[-1]] is not None
        return goes_round(as_numbers(self.variables[-1], degrees=True))

    def embed(self, coordinates: list[FloatArray]) -> FloatArray:
        if self.spherical:
            return on_sphere(*coordinates)
        parts = []
        for name, values in zip(self.names, np.broadcast_arrays(*coordinates), strict=True):
            period = self.periods.get(name)
            parts.append(on_circle(values, period) if period else values[..., None])
        return np.concatenate(parts, axis=-1)

    def positions(self, dims: tuple[str, ...]) -> FloatArray:
        """Cartesian positions with shape (*dims, coordinate)."""
        spread = [variable.set_dims(dims) for variable in self.variables]
        return self.embed([as_numbers(variable, degrees=self.spherical) for variable in spread])

    def through(self, dims: tuple[str, ...], points: FloatArray) -> Self:
        """A chart of this kind whose `positions` are these."""
        x, y, *z = np.moveaxis(points, -1, 0)
        if self.spherical:
            x, y = np.rad2deg([np.arctan2(z[0], np.hypot(x, y)), np.arctan2(y, x)])
        kept = [{} if self.spherical else variable.attrs for variable in self.variables]
        variables = (xr.Variable(dims, *pair) for pair in zip((x, y), kept, strict=True))
        return replace(self, variables=tuple(variables))

    def locate(
        self,
        points: list[FloatArray | None],
        dims: tuple[str, ...],
        count: int,
        nearest: bool,
        mesh: Mesh | None = None,
    ) -> Stencil:
        """Stencils over ``dims``. An axis that has a single value needs no points."""
        if self.rectilinear:
            parts = {
                variable.dims[0] if variable.ndim else axis: self._along(axis, points[axis], count)
                for axis, variable in enumerate(self.variables)
            }
            sizes = {
                variable.dims[0]: variable.size for variable in self.variables if variable.ndim
            }
            order = [*dims, *(key for key in parts if key not in dims)]
            return reduce(
                lambda total, key: total.crossed(parts[key], sizes.get(key, 1)),
                order[1:],
                parts[order[0]],
            )
        grid = self.positions(dims)
        queries = self.embed([np.asarray(coordinate) for coordinate in points])
        if queries.shape[1] != 2 + self.spherical:
            raise InputError(
                f"Cannot interpolate on the irregular coordinates {self.names}: that needs two "
                "axes, neither periodic. Pass the observation operator as a matrix."
            )
        positions = grid.reshape(-1, grid.shape[-1])
        if mesh:
            nodes = self.embed(
                [as_numbers(coordinate, degrees=self.spherical) for coordinate in mesh.nodes]
            )
            stencil = mesh.locate(nodes, positions, queries)
        elif len(dims) == 3 and min(grid.shape[1:3]) > 1:
            stencil = on_tiles(grid, queries)
        elif len(dims) == 2 and min(grid.shape[:2]) > 1:
            stencil = on_quadrilaterals(grid, queries)
        else:
            stencil = on_triangles(positions, queries)
        return nearest_cells(positions, queries, stencil.inside) if nearest else stencil

    def _along(self, axis: int, points: FloatArray | None, count: int) -> Stencil:
        if points is None:
            return exactly(np.zeros(count, dtype=int))
        coordinate = as_numbers(self.variables[axis], degrees=self.spherical).ravel()
        if not self.spherical:
            stencil = along(coordinate, points, self.periods.get(self.names[axis]))
            if is_identifier(self.names[axis], self.variables[axis]):
                hit = np.any(coordinate[stencil.cells] == points[:, None], axis=1)
                return stencil._replace(inside=hit)
            return stencil
        if axis == 1:
            return along(coordinate, points, 360.0, self.closed)
        if self.closed and len(coordinate) > 1:  # the last row stands for the polar cap
            rows = np.sort(coordinate)
            south = rows[0] if rows[0] + 90 <= 1.01 * (rows[1] - rows[0]) else -90
            north = rows[-1] if 90 - rows[-1] <= 1.01 * (rows[-1] - rows[-2]) else 90
            points = np.clip(points, south, north)
        return along(coordinate, points)


@dataclass(frozen=True, eq=False)
class Horizontal:
    """A grid's own coordinates, its latitudes and longitudes, or both."""

    native: Chart | None
    geographic: Chart | None
    mapping: Mapping[str, Any] | None  # the attributes of its CF grid mapping
    mesh: Mesh | None = None
    shares: Deferred | None = None  # the weights of cells that are at one place

    @property
    def chart(self) -> Chart:
        """The coordinates that distances are measured in."""
        chart = self.native if self.mapping else self.geographic or self.native
        assert chart is not None
        return chart

    @property
    def dims(self) -> tuple[str, ...]:
        return self.chart.dims

    @property
    def surface(self) -> str:
        if self.chart.spherical:
            return "sphere"
        return "ring" if any(map(self.chart.periods.get, self.chart.names)) else "plane"

    def describe(self) -> str:
        chart = self.chart
        shape = "rectilinear" if chart.rectilinear else "curvilinear"
        shape = (
            shape
            if chart.rectilinear
            else {1: "unstructured", 3: "tiles"}.get(len(chart.dims), shape)
        )
        words = [f"{self.mesh.location} of a mesh" if self.mesh else shape]
        words[0] += f" ({', '.join(chart.names)})"
        if self.mapping:
            words.append(str(self.mapping.get("grid_mapping_name", "projected")))
        if chart.spherical:
            words += ["periodic in longitude"] * (chart.rectilinear and chart.closed)
            return ", ".join([*words, "distances in km on the sphere"])
        words += [
            f"{name} has period {p:g}" for name in chart.names if (p := chart.periods.get(name))
        ]
        units = stated(chart.variables[0].attrs.get("units")) or "coordinate units"
        return ", ".join([*words, f"distances in {units}"])

    def position_columns(self, available: Collection[str]) -> list[str] | None:
        """The columns that points will be placed by; None if those at hand do not suffice."""
        for chart in filter(None, (self.native, self.geographic)):
            keys = GEOGRAPHIC if chart is self.geographic else chart.names
            needed = [
                key
                for key, variable in zip(keys, chart.variables, strict=True)
                if variable.size > 1
            ]
            if all(key in available for key in needed):
                return [key for key in keys if key in available]
        return [*GEOGRAPHIC] if self.mapping and {*GEOGRAPHIC} <= {*available} else None

    def locate(self, columns: Mapping[str, FloatArray], count: int, nearest: bool) -> Stencil:
        """Stencils from the `position_columns`."""
        chart = self.geographic
        keys = list[str](GEOGRAPHIC)
        if self.native and set(columns) <= set(self.native.names):
            chart = self.native
            keys = list(self.native.names)
        points = [columns.get(key) for key in keys]
        if chart is None:
            chart = self.chart
            points = [
                *projected(
                    self.mapping or {},
                    chart.names,
                    chart.variables,
                    *(columns[key] for key in GEOGRAPHIC),
                )
            ]
        mesh = self.mesh if chart is self.chart else None
        stencil = chart.locate(points, self.dims, count, nearest, mesh)
        if chart.rectilinear or len(self.dims) > 1 or mesh:
            return stencil
        shares = self.shares().values if self.shares else None
        return over_repeats(stencil, chart.positions(self.dims), shares)

    def reading(self, other: "Horizontal") -> Stencil:
        """The stencil for each cell of another grid; beyond this one, the nearest cell."""
        both = self.geographic and other.geographic
        ours, theirs = (grid.geographic if both else grid.chart for grid in (self, other))
        assert ours is not None and theirs is not None
        sizes = {k: n for variable in theirs.variables for k, n in variable.sizes.items()}
        sizes = {dim: sizes[dim] for dim in other.dims}
        points = [
            as_numbers(variable.set_dims(sizes), ours.spherical).ravel()
            for variable in theirs.variables
        ]
        with np.errstate(invalid="ignore"):
            stencil = ours.locate([*points], self.dims, len(points[0]), False, self.mesh)
        places = ours.embed(points)
        cells = ours.positions(self.dims)
        beyond = ~stencil.inside & np.isfinite(places).all(axis=1)
        nearest = nearest_cells(cells.reshape(-1, places.shape[1]), places, beyond).cells
        stencil.cells[beyond] = nearest[beyond]
        stencil.weights[~stencil.inside] = 0.0
        stencil.weights[beyond, 0] = 1.0
        return stencil

    def turn(self, columns: Mapping[str, FloatArray], stencil: Stencil) -> FloatArray:
        """The angle from east to the grid's first axis at some points, anticlockwise in radians."""
        chart = self.geographic
        if self.mapping and {*GEOGRAPHIC} <= {*columns}:
            north, east = (columns[key] for key in GEOGRAPHIC)
            native = self.chart
            ends = [
                projected(self.mapping, native.names, native.variables, north, east + step)
                for step in (-1e-4, 1e-4)
            ]
            first, second = np.subtract(ends[1], ends[0])
            if native.spherical:
                along_row = (np.mod(second + 180, 360) - 180) * np.cos(np.deg2rad(ends[0][0]))
                first, second = along_row, first
            return -np.arctan2(second, first)
        if chart is None or chart.rectilinear or len(self.dims) < 2:
            return np.zeros(len(stencil.cells))
        points = chart.positions(self.dims)
        across = self.native.variables[-self.native.spherical].dims if self.native else ()
        across = across or tuple(dim for dim in self.dims if re.fullmatch(_ALONG_X, dim.lower()))
        axis = self.dims.index(str(across[0])) if len(across) == 1 else len(self.dims) - 1
        if points.shape[axis] < 2:
            return np.zeros(len(stencil.cells))
        steps = np.gradient(points, axis=axis, edge_order=1 + (points.shape[axis] > 2))
        step, up = (
            np.einsum(
                "pc,pcd->pd", stencil.weights, np.nan_to_num(vectors).reshape(-1, 3)[stencil.cells]
            )
            for vectors in (steps, points)
        )
        east = np.cross([0.0, 0.0, 1.0], up)
        north = np.cross(up, east) / np.maximum(np.linalg.norm(up, axis=1, keepdims=True), 1e-300)
        return np.arctan2(np.sum(step * north, axis=1), np.sum(step * east, axis=1))

    def wanted(self) -> str:
        ways = [" and ".join(self.native.names)] if self.native else []
        if self.geographic or self.mapping:
            ways.append("latitude and longitude")
        return ", or ".join(ways)
