"""How high each cell of a variable lies, and which cells a point lies between."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray
from xrda.geometry.brackets import between_levels, reach
from xrda.geometry.interpolation import Stencil, exactly
from xrda.grid.lookup import Deferred

KINDS = {"pressure": "Pa", "depth": "m", "altitude": "m", "height": "m"}
NUMBER = "level number"
SURFACE_LAYER = 10.0  # m of water that a surface field stands for


@dataclass(frozen=True)
class Measure:
    """The levels in one kind of unit, and the least and greatest value that the medium has."""

    kind: str
    levels: Deferred
    ends: tuple[Deferred | float, Deferred | float] = (np.nan, np.nan)
    beyond: float = 0.0  # the share of a spacing that an outermost layer has past its centre
    exact_ends: bool = False  # the ends are the layers' own bounds
    unit: float = 1.0  # in Pa or m

    def scaled(self, values: FloatArray) -> FloatArray:
        """Pressure counts by its logarithm."""
        return np.log(np.where(values > 0, values, np.nan)) if self.kind == "pressure" else values


@dataclass(frozen=True, eq=False)
class Vertical:
    """The levels of one field.

    ``own`` is the coordinate as the file has it, and ``measures`` are in Pa or m.
    """

    name: str
    dim: str
    own: Measure
    measures: Mapping[str, Measure]
    source: str = ""  # in words, where levels that differ by column come from
    lacking: tuple[str, ...] = ()  # why there are no more measures
    terms: tuple[str, ...] = ()  # the variables that the levels are worked out from
    doubts: tuple[str, ...] = ()  # what had to be assumed, in words
    _tables: dict[str | None, tuple[FloatArray, FloatArray]] = field(default_factory=dict)

    @property
    def real(self) -> Measure:
        """The measure that distances are taken in."""
        if self.own.kind != NUMBER or not self.measures:
            return self.own
        return next(iter(self.measures.values()))

    @property
    def kind(self) -> str:
        return self.real.kind

    @cached_property
    def positions(self) -> xr.Variable:
        levels = self.real.levels()
        values = self.real.scaled(levels.values.astype(float))
        if levels.ndim > 1 and not np.isfinite(values).all():  # land, and cells under the floor
            axis = levels.dims.index(self.dim)
            rows = np.moveaxis(values, axis, 0).reshape(levels.shape[axis], -1)
            typical = np.ma.masked_invalid(rows).mean(axis=1).filled(0.0)
            typical = xr.Variable(self.dim, typical).set_dims(levels.sizes).values
            values = np.where(np.isfinite(values), values, typical)
        return xr.Variable(levels.dims, values)

    def describe(self) -> str:
        text = f"{self.kind}: {self.name}"
        others = [kind for kind in self.measures if kind != self.kind]
        text += f", {self.source}" * bool(self.source)
        return text + f"; observations may also give {' or '.join(others)}" * bool(others)

    def _table(self, kind: str | None, sizes: Mapping[str, int]) -> tuple[FloatArray, FloatArray]:
        """The levels and their limits, with a row for each column or one for all."""
        if kind not in self._tables:
            measure = self.measures[kind] if kind else self.own
            ends = [end() if callable(end) else xr.Variable((), end) for end in measure.ends]
            levels = measure.levels()
            varies = levels.ndim > 1 or any(end.ndim for end in ends)
            across = {dim: size for dim, size in sizes.items() if dim != self.dim and varies}
            table = levels.set_dims(across | {self.dim: sizes[self.dim]}).values.astype(float)
            table = np.ascontiguousarray(measure.scaled(table.reshape(-1, sizes[self.dim])))
            limits = np.column_stack([end.set_dims(across).values.ravel() for end in ends])
            limits = measure.scaled(limits.astype(float))
            if sizes[self.dim] == 1 and not measure.exact_ends:
                limits = np.column_stack(lone_layer(measure.kind, table[:, 0], measure.unit))
            elif not measure.exact_ends:
                limits = reach(table, limits, measure.beyond)
            self._tables[kind] = table, limits
        return self._tables[kind]

    def locate(
        self, kind: str | None, sizes: Mapping[str, int], columns: Stencil, points: FloatArray
    ) -> Stencil:
        """The stencil over a field's ``sizes``, from that over all but its levels.

        With no ``kind`` the points are values of the coordinate itself.
        """
        table, limits = self._table(kind, sizes)
        size = int(np.prod([*sizes.values()][[*sizes].index(self.dim) + 1 :]))
        points = np.ascontiguousarray((self.measures[kind] if kind else self.own).scaled(points))
        if len(table) > 1:
            return between_levels(table, limits, columns, size, points)
        up = between_levels(table, limits, exactly(np.zeros(len(points), int)), 1, points)
        outer, column = np.divmod(columns.cells, size)
        return columns._replace(cells=outer * table.shape[1] * size + column).crossed(
            up._replace(cells=up.cells * size), 1
        )


def lone_layer(kind: str, level: FloatArray, unit: float = 1.0) -> tuple[FloatArray, FloatArray]:
    """What a single level with no bounds stands for."""
    size = np.abs(level)
    slack = {"depth": 0.05 * size, "height": 0.5 * np.minimum(size, 10 / unit)}.get(kind, 0)
    low = level - slack - 1e-6 * size - 1e-8
    high = level + slack + 1e-6 * size + 1e-8
    if kind != "depth":
        return low, high
    top = size * unit <= SURFACE_LAYER
    return np.where(top, -1 / unit, low), np.where(
        top, np.maximum(SURFACE_LAYER / unit, high), high
    )
