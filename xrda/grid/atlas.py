"""The position of any cell of a state, kept without an array over all of them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray, IntArray
from xrda.geometry.sites import Sites
from xrda.grid.clock import Clock
from xrda.grid.fields import Field
from xrda.grid.levels.scale import on_one_scale


def at_cells(values: xr.Variable, sizes: Mapping[str, int], cells: IntArray | None) -> np.ndarray:
    """``values``, spread over a field of these ``sizes``, at some of its cells or at all."""
    spread = values.set_dims(sizes).values
    return spread.ravel() if cells is None else spread.flat[cells]


class Page(NamedTuple):
    """One field. Its cells run through all ``columns`` once for each layer."""

    cells: slice
    sizes: Mapping[str, int]
    columns: FloatArray | None  # their positions; None for a global parameter
    axes: list[xr.Variable]
    components: range

    @property
    def layers(self) -> int:
        size = self.cells.stop - self.cells.start
        return size if self.columns is None else size // len(self.columns)


def _days(field: Field, fields: list[Field], clock: Clock) -> xr.Variable:
    timed = field.time or next(other.time for other in fields if other.time)
    days = clock.numbers(timed.variable.values)
    if field.time:
        return xr.Variable(timed.dim, days - days.min())
    return xr.Variable((), np.ptp(days) / 2)


class Atlas:
    """The positions of a layout's cells.

    ``clock`` counts the times of fields that have several in one analysis.
    """

    def __init__(self, fields: list[Field], cells: Mapping[str, slice], clock: Clock | None):
        grids = {}
        for field in fields:
            if (grid := field.horizontal) and grid not in grids:
                points = grid.chart.positions(grid.dims)
                shape = *(field.sizes[dim] for dim in grid.dims), points.shape[-1]
                grids[grid] = np.broadcast_to(points, shape).reshape(-1, shape[-1])
        self.surface = next(iter(grids)).surface if grids else "plane"
        self._width = max((grid_points.shape[1] for grid_points in grids.values()), default=1)
        self.pages: dict[str, Page] = {}
        timed = any(field.time for field in fields)
        levels = on_one_scale(fields)
        first = 0
        for field in fields:
            axes = [levels.get(field.name, xr.Variable((), 0.0))] * bool(levels or timed)
            axes += [_days(field, fields, clock)] if timed and clock else []
            count = int(np.prod([*map(len, field.labels.values())]))
            columns = grids[field.horizontal] if field.horizontal else None
            self.pages[field.name] = Page(
                cells=cells[field.name],
                sizes=field.ordered_sizes,
                columns=columns,
                axes=axes,
                components=range(first, first := first + count),
            )

    def split(self, cells: IntArray) -> Iterator[tuple[str, slice, IntArray]]:
        """For sorted ``cells``: each field's part of them, and their numbers within that field."""
        for name, page in self.pages.items():
            part = slice(*np.searchsorted(cells, [page.cells.start, page.cells.stop]).tolist())
            yield name, part, cells[part] - page.cells.start

    def last(self) -> Sites:
        return self.sites(np.array([[*self.pages.values()][-1].cells.stop - 1]))

    def sites(self, cells: IntArray | None = None) -> Sites:
        """The positions of some sorted cells, or of all."""
        last = [*self.pages.values()][-1]
        size = last.cells.stop if cells is None else len(cells)
        horizontal = np.full((size, self._width), np.nan)
        axes = np.zeros((size, len(last.axes)))
        variable, component = np.empty((2, size), dtype=np.int32)
        whole = ((name, page.cells, None) for name, page in self.pages.items())
        for number, (name, part, numbers) in enumerate(
            whole if cells is None else self.split(cells)
        ):
            page = self.pages[name]
            each = (page.cells.stop - page.cells.start) // len(page.components)
            variable[part] = number
            component[part] = (
                np.repeat(page.components, each)
                if numbers is None
                else page.components[0] + numbers // each
            )
            if page.columns is not None and numbers is None:
                horizontal[part].reshape(-1, len(page.columns), self._width)[...] = page.columns
            elif page.columns is not None and numbers is not None:
                horizontal[part] = page.columns[numbers % len(page.columns)]
            for axis, values in enumerate(page.axes):
                axes[part, axis] = at_cells(values, page.sizes, numbers)
        return Sites(
            horizontal=horizontal,
            axes=axes,
            variable=variable,
            component=component,
            surface=self.surface,
        )
