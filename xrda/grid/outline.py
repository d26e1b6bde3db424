"""A layout that travels to dask's workers, and that can be cut down to a few cells."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.geometry.sites import Sites
from xrda.grid.atlas import at_cells
from xrda.grid.fields import Field
from xrda.grid.layout import Batch, Layout
from xrda.grid.masks import constant_side
from xrda.grid.positions.horizontal import Horizontal


def _bare(field: Field) -> Field:
    """The field without the parts that refer to the Dataset."""
    grid = field.horizontal and Horizontal(replace(field.horizontal.chart), None, None)
    return replace(field, time=None, vertical=None, horizontal=grid, masks=(), ground=None)


class Outline(Layout):
    """One analysis of a layout, with its levels, masks and ground read, and no members.

    The arrays of an `excerpt` are (cell, member) matrices. ``numbers`` are its cells in the whole.
    """

    numbers: IntArray

    def __init__(self, layout: Layout) -> None:
        self.member_dim = dim = layout.member_dim
        labels = {name: layout.dataset.get_index(name) for name in (dim, *layout.batch_dims)}
        self.dataset = xr.Dataset(coords=labels, attrs=layout.dataset.attrs)
        self.fields = {name: _bare(field) for name, field in layout.fields.items()}
        self.cells = layout.cells
        self.size = layout.size
        self.ranged = layout.ranged
        self.bounds = layout.bounds
        self.dims = dict.fromkeys(self.fields, ("", dim))
        self.batch_dims = layout.batch_dims
        self.column_dims = ()
        self.angles = layout.angles
        self.atlas = layout.atlas
        self.clock = layout.clock
        self._grounds = {name: layout.ground_of(name) for name in self.fields}
        self._masks = [
            (name, mask.alive(), mask.certain)
            for name, field in layout.fields.items()
            for mask in field.masks
        ]

    def excerpt(self, numbers: IntArray) -> Self:
        """The layout of these sorted cells. Fields that have none of them are left out."""
        part = copy(self)
        part.numbers = numbers
        part.size = len(numbers)
        part.cells = {name: span for name, span, within in self.atlas.split(numbers) if len(within)}
        part.fields = {name: self.fields[name] for name in part.cells}
        return part

    def settled(self, constant: FloatArray, sample: "Outline") -> Self:
        """The outline with what only the whole can show decided on a ``sample``: which doubtful
        masks hold.

        ``constant`` is as for `dead`, at the sample's cells.
        """
        whole = copy(self)
        whole.partial = True
        whole._masks = []
        for name, alive, certain in self._masks:
            side: bool | None = False
            if not certain:
                constants = constant[sample.cells.get(name, slice(0))]
                side = constant_side(sample._spread(name, alive), constants)
            if side is not None:
                whole._masks.append((name, ~alive if side else alive, True))
        return whole

    def numbers_in(self, name: str) -> IntArray:
        return self.numbers[self.cells.get(name, slice(0))] - self.atlas.pages[name].cells.start

    def _spread(self, name: str, values: xr.Variable) -> np.ndarray:
        return at_cells(values, self.atlas.pages[name].sizes, self.numbers_in(name))

    @cached_property
    def sites(self) -> Sites:
        return self.atlas.sites(self.numbers)

    @property
    def has_masks(self) -> bool:
        return bool(self._masks)

    def dead(self, constant: FloatArray) -> BoolArray:
        dead = np.zeros(self.size, dtype=bool)
        for name, alive, certain in self._masks:
            if certain and name in self.cells:
                dead[self.cells[name]] |= ~self._spread(name, alive)
        return dead

    def ground_of(self, name: str) -> FloatArray | None:
        ground = self._grounds[name]
        return None if ground is None else ground[self.numbers_in(name)]

    def at(self, batch: Batch) -> Self:
        return self

    def view(self, name: str, values: np.ndarray, batch: Batch) -> np.ndarray:
        return values
