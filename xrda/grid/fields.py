"""One state variable, and the detection of its grid."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError
from xrda.grid.levels.formulas import Quantity
from xrda.grid.levels.level_finder import Carry, LevelFinder
from xrda.grid.levels.vertical import Vertical
from xrda.grid.lookup import Deferred, Lookup
from xrda.grid.masks import Mask, masks_of
from xrda.grid.positions.horizontal import Horizontal
from xrda.grid.positions.horizontal_finder import Coordinates, HorizontalFinder
from xrda.grid.positions.staggering import counterparts
from xrda.grid.roles import Axis, role_by_name
from xrda.grid.units import stated

ESTIMATED_GROUND = "xrda_elevation"
_GROUND = ("surface_altitude", "surface_geopotential", "surface geopotential height")
_GROUND_NAMES = (
    r"(?i)orog(raphy)?|hgt(_m)?|phis|hsurf|ter(rain)?|(station_)?(elev(ation)?|altitude)"
)


@dataclass(frozen=True, eq=False)
class Field:
    """A state variable. Its cells are numbered in the order of ``dims``."""

    name: str
    attrs: Mapping[Any, Any]
    sizes: Mapping[str, int]
    labels: Mapping[str, np.ndarray]  # of the dimensions without a metric
    time: Axis | None
    vertical: Vertical | None
    horizontal: Horizontal | None  # None for a global parameter
    masks: tuple[Mask, ...] = ()
    ground: "Ground | None" = None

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
    def has_levels(self) -> bool:
        return self.vertical is not None and self.sizes[self.vertical.dim] > 1

    @property
    def is_sea_surface(self) -> bool:
        """Whether it is a property of the top of the water, as opposed to its height or waves."""
        standard = str(self.attrs.get("standard_name"))
        named = re.fullmatch(r"(?i)(analysed_)?sst|sss|tos|sos", self.name)
        return bool(named or re.fullmatch(r"sea_surface_\w*(temperature|salinity)", standard))

    @property
    def is_screen_temperature(self) -> bool:
        named = re.fullmatch(r"(?i)t_?2m?|2t|tas(min|max)?|trefht|\w*temperature_2m", self.name)
        low = self.vertical is None or (self.vertical.kind == "height" and not self.has_levels)
        return low and bool(named or self.attrs.get("standard_name") == "air_temperature")

    @property
    def units(self) -> str | None:
        return stated(self.attrs.get("units"))


@dataclass(frozen=True)
class Ground:
    """The ground's height in metres, on the grid of a field."""

    name: str
    term: Deferred | None  # None where it is not to be read
    carry: Carry

    def __call__(self) -> xr.Variable:
        return self.carry(self.term()) if self.term else xr.Variable((), 0.0)


class GridFinder:
    """Finds each variable's coordinates among those of a Dataset."""

    def __init__(self, lookup: Lookup, state: list[str], settings: Mapping[str, Any]) -> None:
        self._lookup = lookup
        self._dataset = lookup.dataset
        self._mask = settings.get("mask")
        chosen = settings.get("coords", {})
        self.coordinates = Coordinates(lookup, state, {} if isinstance(chosen, list) else chosen)
        self._grids = HorizontalFinder(lookup, self.coordinates, state, settings)

    def _ground(self, name: str, grid: Horizontal | None, carry: Carry) -> Ground | None:
        lookup = self._lookup
        variables = self._dataset.variables

        def fits(key: Any) -> bool:
            dims = [dim for dim in lookup.dims(key) if self._dataset.sizes[dim] > 1]
            wanted = [dim for dim in grid.dims if self._dataset.sizes[dim] > 1] if grid else []
            placed = grid and len(dims) == len(wanted) and counterparts(dims, wanted) is not None
            return key != name and variables[key].dtype.kind in "fiu" and bool(placed and dims)

        keys = [
            *(
                key
                for key, variable in variables.items()
                if variable.attrs.get("standard_name") in _GROUND
            ),
            *(key for key in variables if re.fullmatch(_GROUND_NAMES, str(key))),
            *({ESTIMATED_GROUND} & {*variables}),
        ]
        key = self.coordinates.named("elevation", name) or next(filter(fits, keys), None)
        if key is None or grid is None:
            return None
        key = str(key)
        lookup.coordinate(key) if key not in variables else None  # so that its loss is named
        term = None if lookup.unread([key]) else Quantity(lookup.term(key), "m", key)
        return Ground(key, term, carry)

    def _level_coordinate(self, name: str, left: set[str]) -> tuple[str, str] | None:
        """The name and the dimension of a variable's vertical coordinate.

        One of any shape serves where there is no plain one.
        """
        coordinates = self.coordinates
        dims = self._lookup.dims
        chosen = coordinates.named("vertical", name)
        plain = coordinates.pick("vertical", name, left, widest=1)
        shaped = [key for key in coordinates.found.get("vertical", []) if len(dims(key)) > 1]
        for key in filter(None, [chosen, plain, *shaped]):
            along = [dim for dim in dims(key) if dim in left]
            if len(along) == 1 and self._dataset[key].dtype.kind in "fiu":
                return key, along[0]
        return None

    def field(self, name: str, located: bool = True) -> Field:
        variable = self._dataset.variables[name]
        lookup = self._lookup
        sizes = {dim: variable.sizes[dim] for dim in lookup.dims(name)}
        located &= self.coordinates.chosen.get(f"variable:{name}") != {}
        grid = self._grids.horizontal(name, set(sizes)) if located else None
        left = set(sizes) - set(grid.dims if grid else ())
        time = None
        vertical = None
        if key := self.coordinates.pick("time", name, left, widest=1):
            coordinate = lookup.coordinate(key)
            if coordinate.ndim and coordinate.dtype.kind not in "SU":
                time = Axis(key, coordinate)
                left.remove(time.dim)
        carry = partial(self._grids.carried, grid, sizes)
        ground = self._ground(name, grid, carry)
        if levels := self._level_coordinate(name, left):
            chosen = levels[0] == self.coordinates.named("vertical", name)
            finder = LevelFinder(lookup, name, levels[1], carry, ground)
            vertical = finder.vertical(levels[0], grid.dims if grid else (), chosen)
            left.remove(vertical.dim)
        for dim in left:
            if located and role_by_name(dim) in ("latitude", "longitude") and sizes[dim] > 1:
                raise InputError(
                    f"The dimension {dim!r} of {name!r} has no usable coordinate. Give it numeric "
                    "values, or name the coordinates with ds.da.configure(coords=...)."
                )
        labels = {dim: self._dataset[dim].values for dim in sorted(left)}
        level_dim = vertical.dim if vertical else None
        masks = tuple(masks_of(name, grid.dims if grid else (), level_dim, lookup, self._mask))
        return Field(
            name=name,
            attrs=variable.attrs,
            sizes=sizes,
            labels=labels,
            time=time,
            vertical=vertical,
            horizontal=grid,
            masks=masks,
            ground=ground,
        )
