"""What a Dataset holds: members, separate analyses, and state variables with their grids."""

import re
from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.errors import InputError
from xrda.geometry.sites import Sites
from xrda.grid.atlas import Atlas, at_cells
from xrda.grid.attachments import CALIBRATION, CONFIGURATION, COVARIANCE, GRAPH, attached
from xrda.grid.bounds import bounds_of
from xrda.grid.clock import Clock, find_schedule, with_text_times
from xrda.grid.cut_files import require_whole_sources
from xrda.grid.encodings import RANGES, with_ranges_applied
from xrda.grid.fields import Field, GridFinder
from xrda.grid.levels.formulas import coefficients
from xrda.grid.levels.level_finder import vertical_kind
from xrda.grid.lookup import Lookup, Reader
from xrda.grid.masks import OCEAN_MASKS
from xrda.grid.roles import (
    holds_codes,
    holds_times,
    is_position,
    member_dimension,
    names_members,
    role_of,
    supporting_variables,
)
from xrda.grid.vectors import Vector, is_direction, period_of, vectors_of

Batch = dict[str, int]
_LONGEST_COLUMN = 100  # cells; a longer variable with positions is a field


class Layout:
    """The state vector of one analysis is the cells of ``fields``, one field after another.

    ``joint`` puts all times in one analysis, and may name their coordinate. ``read`` loads levels
    and masks from their chunks; with None they are left there, and the layout serves only to find
    mistakes. ``only`` narrows the state to some variables. With ``columns``, batch dimensions
    along which there is no grid become ``column_dims``, and all their columns one state.
    """

    partial = False  # whether it has too few cells to show missing members

    def __init__(
        self,
        dataset: xr.Dataset,
        *,
        ensemble: bool = True,
        joint: bool | str = False,
        only: Collection[str] = (),
        read: Reader | None = xr.Variable.compute,
        columns: bool = False,
    ) -> None:
        require_whole_sources(dataset)
        self.settings = settings = attached(dataset, CONFIGURATION) or {}
        if isinstance(joint, str) and isinstance(settings.get("coords", {}), dict):
            settings["coords"] = settings.get("coords", {}) | {"time": joint}
        self.member_dim = _require_members(dataset, settings) if ensemble else ""
        names = _state_variables(dataset, self.member_dim, settings)
        names = [name for name in names if name in only] or names
        self.ranged = [name for name in names if set(RANGES) & set(dataset.variables[name].attrs)]
        dataset = with_text_times(with_ranges_applied(dataset, names, self.member_dim))
        self.bounds = bounds_of(dataset, names, settings.get("bounds"))
        self.dataset = dataset
        self.joint = joint
        self._read = read
        self.batch_dims = _batch_dims(dataset, names, self.member_dim, settings, bool(joint))
        self._find_fields(names, dict.fromkeys(self.batch_dims, 0))
        self.column_dims: tuple[str, ...] = ()
        if columns:
            self._gather_columns()
        stops = np.cumsum([field.size for field in self.fields.values()]).tolist()
        self.cells = dict(zip(names, map(slice, [0, *stops], stops), strict=False))
        self.size = stops[-1]
        self.dims = {name: tuple(map(str, dataset.variables[name].dims)) for name in names}
        coords = settings.get("coords")
        chosen = coords.get("time") if isinstance(coords, dict) else None
        self.schedule = find_schedule(dataset, self.batch_dims, chosen)
        self.angles = {
            name: period_of(field.attrs)
            for name, field in self.fields.items()
            if is_direction(field.attrs) or name in settings.get("circular", ())
        }

    def _find_fields(self, names: list[str], batch: Batch) -> None:
        self._lookup = Lookup(self.dataset, self.member_dim, batch, self._read)
        self._batch = batch
        finder = GridFinder(self._lookup, names, self.settings)
        fields = [finder.field(name) for name in names]
        # A variable on fewer horizontal axes than the rest, such as a zonal mean, has no one place.
        widest = max(map(_span, fields))
        self.fields = {
            field.name: field if _span(field) == widest else finder.field(field.name, located=False)
            for field in fields
        }
        self.coordinates = finder.coordinates

    def _gather_columns(self) -> None:
        dataset = self.dataset
        fields = self.fields.values()
        dims = [dim for dim in self.batch_dims if role_of(dim, dataset[dim].variable) != "time"]
        gridded = any(field.horizontal and field.size > _LONGEST_COLUMN for field in fields)
        timed = any(
            holds_times(k) and {*k.dims} & {*dims} for k in dataset.coords.variables.values()
        )
        fitted = {CALIBRATION, COVARIANCE, GRAPH} & {*dataset.variables}
        shared = any(dim not in dataset[field.name].dims for field in fields for dim in dims)
        if not dims or gridded or timed or fitted or shared or self._lookup.moves:
            return
        self.column_dims = tuple(dims)
        self.batch_dims = tuple(dim for dim in self.batch_dims if dim not in dims)
        labels = {dim: dataset[dim].values for dim in dims}
        for ungathered in list(fields):
            sizes = {
                str(k): n
                for k, n in dataset[ungathered.name].sizes.items()
                if k in (*ungathered.sizes, *dims)
            }
            self.fields[ungathered.name] = replace(
                ungathered, sizes=sizes, labels=labels | dict(ungathered.labels)
            )

    @property
    def column_shape(self) -> tuple[int, ...]:
        return tuple(self.dataset.sizes[dim] for dim in self.column_dims)

    @cached_property
    def column_of_component(self) -> IntArray:
        count = int(np.prod(self.column_shape))
        slices = [np.prod([*map(len, field.labels.values())]) for field in self.fields.values()]
        return np.concatenate(
            [np.arange(count).repeat(components // count) for components in slices]
        )

    def at(self, batch: Batch) -> Self:
        """The layout with the positions, levels and masks of one analysis, if those differ between
        them.
        """
        if not self._lookup.moves or batch == self._batch or not batch:
            return self
        moved = copy(self)
        for stale in ("atlas", "sites"):
            vars(moved).pop(stale, None)
        moved._find_fields(list(self.fields), batch)
        return moved

    def shifted(self, term: str) -> tuple[Self, float]:
        """The layout with the levels that a slightly larger ``term`` gives, and the step that was
        added.
        """
        lookup, step = self._lookup.shifted(term)
        finder = GridFinder(lookup, list(self.fields), self.settings)
        moved = copy(self)
        moved.fields = {
            name: replace(field, vertical=finder.field(name).vertical)
            if field.vertical and term in field.vertical.terms
            else field
            for name, field in self.fields.items()
        }
        return moved, step

    def of(self, dataset: xr.Dataset) -> "Layout":
        """The layout of another Dataset, read in the same way."""
        return Layout(dataset, joint=self.joint, read=self._read, columns=bool(self.column_dims))

    def jointly(self) -> "Layout":
        """The layout with the times of its schedule in one analysis."""
        assert self.schedule is not None
        name = self.schedule.name
        time = self.dataset[self.schedule.name]
        if time.ndim != 1 or not np.allclose(
            self.schedule.clock.numbers(time.values), self.schedule.times, 0
        ):
            raise InputError(
                "Observations of a period need the prior's valid times as one coordinate along one "
                "dimension. Select one forecast, and assign them as 'valid_time'."
            )
        return Layout(self.dataset, joint=name, read=self._read, columns=bool(self.column_dims))

    @property
    def supports(self) -> set[str]:
        """The variables that positions, levels and masks are read from."""
        return self._lookup.used

    def describes(self, state: xr.Dataset) -> bool:
        """Whether a later state has the same positions, levels and masks."""
        ours = self.dataset.variables
        theirs = state.variables
        return all(name in theirs and ours[name].equals(theirs[name]) for name in self.supports)

    @cached_property
    def vectors(self) -> list[Vector]:
        return list(vectors_of(self.fields, self.dataset))

    @property
    def has_masks(self) -> bool:
        return any(field.masks for field in self.fields.values())

    def dead(self, constant: FloatArray) -> BoolArray:
        """The cells that masks rule out. ``constant`` is NaN where a cell's members differ."""
        dead = np.zeros(self.size, dtype=bool)
        for name, field in self.fields.items():
            for mask in field.masks:
                dead[self.cells[name]] |= mask.dead(field.ordered_sizes, constant[self.cells[name]])
        return dead

    @property
    def chunked(self) -> bool:
        return any(self.dataset.variables[name].chunks is not None for name in self.fields)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.dataset.sizes[dim] for dim in self.batch_dims)

    def batches(self) -> list[Batch]:
        return [
            dict(zip(self.batch_dims, indices, strict=True))
            for indices in np.ndindex(self.batch_shape)
        ]

    @cached_property
    def clock(self) -> Clock | None:
        """How observation times are counted, if they matter."""
        joint = [field.time for field in self.fields.values() if field.time]
        if joint:
            return Clock.of(joint[0].variable.values)
        return self.schedule.clock if self.schedule else None

    @cached_property
    def single_values(self) -> list[str]:
        """What selection left as scalar coordinates: observations from elsewhere do not belong.

        Heights are not among them, since in a table that name is usually the station's elevation.
        Nor are depths, which stand for a layer.
        """
        grids = {field.horizontal for field in self.fields.values() if field.horizontal}
        charted = {
            k
            for grid in grids
            for chart in (grid.native, grid.geographic)
            if chart
            for k in chart.names
        }
        names = []
        for name, coordinate in self.dataset.coords.variables.items():
            ours = any(str(key).startswith("xrda_") for key in (name, *coordinate.attrs))
            if coordinate.ndim or ours or name in charted or names_members(name, coordinate):
                continue
            role = role_of(name, coordinate)
            if role != "time" and (
                role != "vertical" or vertical_kind(str(name), coordinate) == "pressure"
            ):
                names.append(str(name))
        return names

    @cached_property
    def single_depth(self) -> str | None:
        """The scalar coordinate that selecting one depth leaves."""
        for name, coordinate in self.dataset.coords.variables.items():
            level = not coordinate.ndim and role_of(name, coordinate) == "vertical"
            if level and vertical_kind(str(name), coordinate) == "depth":
                return str(name)
        return None

    @cached_property
    def stored_order(self) -> IntArray:
        """The cells in the order of the Dataset's variables, each flattened as it is stored."""
        parts = []
        for name in (str(name) for name in self.dataset.data_vars if name in self.fields):
            field = self.fields[name]
            cells = self.cells[name]
            numbers = np.arange(cells.start, cells.stop).reshape(field.shape)
            parts.append(numbers.transpose([field.dims.index(dim) for dim in field.sizes]).ravel())
        return np.concatenate(parts)

    def view(self, name: str, values: np.ndarray, batch: Batch) -> np.ndarray:
        """One analysis of an array shaped like the variable ``name``, as (*field.dims, member).

        It is a view, so writing to it fills ``values``. The member dimension may be absent, and
        the batch dimensions may have been cut down to this analysis.
        """
        dims = list(self.dims[name])
        if values.ndim < len(dims):
            dims.remove(self.member_dim)
        sizes = zip(dims, values.shape, strict=True)
        part = values[(*(batch[d] % size if d in batch else slice(None) for d, size in sizes), ...)]
        dims = [dim for dim in dims if dim not in batch]
        order = (*self.fields[name].dims, self.member_dim)
        return part.transpose([dims.index(dim) for dim in order if dim in dims])

    @cached_property
    def atlas(self) -> Atlas:
        return Atlas(list(self.fields.values()), self.cells, self.clock)

    @cached_property
    def sites(self) -> Sites:
        return self.atlas.sites()

    def numbers_in(self, name: str) -> IntArray:
        """The numbers of a variable's cells, within that variable."""
        return np.arange(self.fields[name].size)

    def ground_of(self, name: str) -> FloatArray | None:
        """The ground's height in metres at each cell of a variable at the surface, if that is
        known.
        """
        field = self.fields[name]
        if not field.ground or field.has_levels:
            return None
        return at_cells(field.ground(), field.ordered_sizes, None)


def _span(field: Field) -> tuple[bool, int]:
    chart = field.horizontal and field.horizontal.chart
    return (chart.spherical, len(chart.names)) if chart else (False, 0)


def _require_members(dataset: xr.Dataset, settings: dict) -> str:
    member_dim = member_dimension(dataset, settings.get("member_dim"))
    remedy = (
        "For a single field, use ds.da.calibrate(obs).da.assimilate(obs), or make members with "
        "ds.da.sample(covariance, members=...)."
    )
    if member_dim is None:
        raise InputError(
            f"No ensemble dimension among {tuple(dataset.dims)}. "
            f"Name it with ds.da.configure(member_dim=...). {remedy}"
        )
    if dataset.sizes[member_dim] < 2:
        raise InputError(
            f"An ensemble needs at least two members, and {member_dim!r} has "
            f"{dataset.sizes[member_dim]}. {remedy}"
        )
    return member_dim


def is_shared(variable: xr.Variable, member_dim: str) -> bool:
    """Whether all members have the same values, as joining whole files makes a grid's have."""
    return member_dim in variable.dims and variable.broadcast_equals(variable.isel({member_dim: 0}))


def _without_timeless_constants(
    dataset: xr.Dataset, names: list[str], member_dim: str
) -> list[str]:
    """Beside variables that have times, one that has none and no spread belongs to the grid."""
    dims = {dim for name in names for dim in dataset.variables[name].dims} - {member_dim}
    times = {
        dim
        for dim in dims
        if dataset.sizes[dim] > 1 and role_of(dim, dataset[dim].variable) == "time"
    }
    variables = dataset.variables
    return [
        name
        for name in names
        if times <= set(variables[name].dims) or not is_shared(variables[name], member_dim)
    ]


def _state_variables(
    dataset: xr.Dataset, member_dim: str, settings: Mapping[str, Any]
) -> list[str]:
    """Sorted by name, so that the order of variables in a file changes nothing."""
    supporting = supporting_variables(dataset) | coefficients(dataset)
    names = []
    masks = settings.get("mask", {})
    chosen = settings.get("variables")
    supporting |= {masks} if isinstance(masks, str) else set(masks.values())
    for name, variable in dataset.data_vars.variables.items():
        if name in supporting or (member_dim and member_dim not in variable.dims):
            continue
        if name not in chosen if chosen else re.fullmatch(OCEAN_MASKS, str(name)):
            continue
        if {"scale_factor", "add_offset", "_FillValue"} & set(variable.attrs):
            raise InputError(f"{name!r} is still encoded. Decode it with xr.decode_cf(ds).")
        if variable.dtype.kind == "f" and not (holds_codes(variable) or is_position(name, dataset)):
            names.append(str(name))
    names = _without_timeless_constants(dataset, names, member_dim)
    if not names:
        along = f" with the member dimension {member_dim!r}" if member_dim else ""
        raise InputError(
            f"There is no floating-point variable{along} among {list(dataset.data_vars)}. "
            "Convert whole numbers with ds.astype(float)."
        )
    if empty := [name for name in names if not dataset.variables[name].size]:
        raise InputError(
            f"{empty[0]!r} is empty: its sizes are {dict(dataset[empty[0]].sizes)}. "
            "Check the selection; a descending coordinate needs a descending slice."
        )
    return sorted(names)


def _batch_dims(
    dataset: xr.Dataset, names: list[str], member_dim: str, settings: dict, joint: bool
) -> tuple[str, ...]:
    dims = sorted({str(dim) for name in names for dim in dataset[name].dims} - {member_dim})
    coords = settings.get("coords", {})
    roles = coords if isinstance(coords, dict) else dict(enumerate(coords))
    role_by_dim = {name: role for role, name in roles.items() if isinstance(name, str)}
    times = [d for d in dims if role_by_dim.get(d, role_of(d, dataset[d].variable)) == "time"]
    batch = [dim for dim in dims if dim in settings.get("batch_dims", times)]
    batch = [dim for dim in batch if not (joint and dim in times)]
    for name in names if member_dim else ():
        for dim in batch:
            if dim not in dataset[name].dims and dataset.sizes[dim] > 1:
                raise InputError(
                    f"Each {dim!r} is a separate analysis, but {name!r} has no such dimension. "
                    "Analyse all of them jointly with ds.da.configure(batch_dims=()), or "
                    "select one."
                )
    return tuple(batch)
