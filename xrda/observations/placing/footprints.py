"""The cells under an observation of an area, each weighted by how much of it is covered."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import cKDTree

from xrda.arrays import FloatArray, IntArray
from xrda.geometry.interpolation import Stencil
from xrda.geometry.sites import EARTH_RADIUS
from xrda.grid.positions.horizontal import GEOGRAPHIC, Chart, Horizontal
from xrda.grid.roles import as_numbers
from xrda.grid.units import conversion, stated
from xrda.linalg.limits import require_memory

_DEGREE = np.deg2rad(EARTH_RADIUS)  # km


def _widths(grid: FloatArray, axis: int) -> FloatArray:
    chords = np.linalg.norm(np.diff(grid, axis=axis), axis=-1)
    after = np.arange(grid.shape[axis])
    return (chords.take(after - 1, axis, mode="clip") + chords.take(after, axis, mode="clip")) / 2


class _CellAreas:
    def __init__(self, chart: Chart, dims: tuple[str, ...], sizes: Mapping[str, int]) -> None:
        self.chart = chart
        self._sizes = {dim: sizes[dim] for dim in dims}
        grid = chart.positions(dims)
        self.points = np.nan_to_num(grid.reshape(-1, grid.shape[-1]), nan=1e30)
        self.tree = cKDTree(self.points, balanced_tree=False)
        self._axes = [axis for axis, size in enumerate(grid.shape[:-1]) if size > 1][-2:]
        self.scattered = len(dims) == 1 and not chart.rectilinear
        if self.scattered:
            steps = [self.tree.query(self.points, [min(4, len(self.points))])[0][:, 0]] * 2
        else:
            steps = [_widths(grid, axis).ravel() for axis in self._axes]
        self.area = np.nan_to_num(np.prod(steps, axis=0)) + 1e-30
        self.step = np.nan_to_num(np.max(steps, axis=0)) + 1e-30

    def near(self, centres: FloatArray, radius: FloatArray) -> tuple[IntArray, IntArray]:
        counts = self.tree.query_ball_point(centres, radius, return_length=True)
        remedy = "Check the footprints' units, or average the observations first."
        require_memory(
            12.0 * counts.sum(), f"Reading {counts.sum():,} cells under footprints", remedy
        )
        cells = np.concatenate([[], *self.tree.query_ball_point(centres, radius)]).astype(int)
        return np.arange(len(centres)).repeat(counts), cells

    def along(self, axis: int) -> tuple[FloatArray, FloatArray]:
        """Each cell's coordinate, and its width in that."""
        spherical = self.chart.spherical
        values = as_numbers(self.chart.variables[axis].set_dims(self._sizes), spherical)
        if self.scattered:
            north = as_numbers(self.chart.variables[0], True) if spherical and axis else 0.0
            return values, self.step / (_DEGREE * np.cos(np.deg2rad(north)) if spherical else 1)
        smooth = [
            np.unwrap(values, period=360, axis=axis) if spherical else values for axis in self._axes
        ]
        steps = [
            np.abs(np.gradient(unwrapped, axis=axis))
            for unwrapped, axis in zip(smooth, self._axes, strict=True)
        ]
        return values.ravel(), np.sum(steps, axis=0).ravel() + 1e-30


def _discs(cells: _CellAreas, centre: Stencil, diameter: FloatArray) -> tuple[IntArray, ...]:
    middle = np.einsum("pc,pcd->pd", centre.weights, cells.points[centre.cells])
    step = cells.step[centre.cells[:, 0]]
    wide = np.flatnonzero(centre.inside & (diameter > step))
    owner, covered = cells.near(middle[wide], diameter[wide] / 2 + step[wide])
    owner = wide[owner]
    gap = diameter[owner] / 2 - np.linalg.norm(cells.points[covered] - middle[owner], axis=1)
    return owner, covered, np.clip(0.5 + gap / cells.step[covered], 0, 1) * cells.area[covered]


def _boxes(
    cells: _CellAreas, centre: Stencil, middle: list[FloatArray], widths: list[FloatArray]
) -> tuple[IntArray, ...]:
    chart = cells.chart
    axes = [cells.along(axis) for axis in range(len(middle))]
    cell_widths = [step[centre.cells[:, 0]] for _, step in axes]
    wide = np.flatnonzero(centre.inside & np.any(np.greater(widths, cell_widths), axis=0))
    # A box as wide as a cell gives the weights of linear interpolation.
    middle = [coordinate[wide] for coordinate in middle]
    widths = list(np.fmax(widths, cell_widths)[:, wide])
    half = [(width + step[wide]) / 2 for width, step in zip(widths, cell_widths, strict=True)]
    radius = np.linalg.norm(half, axis=0) * (_DEGREE if chart.spherical else 1)
    owner, covered = cells.near(chart.embed(middle), 1.5 * radius)
    weights = cells.area[covered]
    for axis, (values, step) in enumerate(axes):
        offset = values[covered] - middle[axis][owner]
        if period := 360 if chart.spherical and axis else chart.periods.get(chart.names[axis]):
            offset = np.mod(offset + period / 2, period) - period / 2
        share = 0.5 + (widths[axis][owner] / 2 - np.abs(offset)) / step[covered]
        weights = weights * np.clip(share, 0, 1)
    return wide[owner], covered, weights


def under_footprints(
    grid: Horizontal, sizes: Mapping[str, int], centre: Stencil, columns: Mapping[str, FloatArray]
) -> tuple[IntArray, Stencil]:
    """A stencil with several rows for a wide footprint, and the observation that each is for.

    ``columns`` has the positions, and a ``footprint`` or the ``width:`` of some of them.
    """
    count = len(centre.cells)
    parts = []
    blank = np.full(count, np.nan)
    diameter = columns.get("footprint", blank)
    if boxed := {key.removeprefix("width:") for key in columns if key.startswith("width:")}:
        native = grid.native and boxed <= {*grid.native.names} <= columns.keys()
        chart = grid.native if native else grid.geographic
        keys = chart.names if native and chart else GEOGRAPHIC
        widths = [columns.get(f"width:{key}", blank) for key in keys]
        if chart:
            cells = _CellAreas(chart, grid.dims, sizes)
            parts.append(_boxes(cells, centre, [columns[key] for key in keys], widths))
        else:  # the cells have no latitudes, so a disc of the same area stands in
            area = np.prod(widths, axis=0) * np.cos(np.deg2rad(columns["latitude"])) * _DEGREE**2
            units = stated(grid.chart.variables[0].attrs.get("units")) or "m"
            scale = 1.0 if grid.chart.spherical else conversion("km", units, "a footprint")[0]
            diameter = np.fmax(diameter, 2 * np.sqrt(area / np.pi) * scale)
    if np.isfinite(diameter).any() and not (parts and len(parts[0][0])):
        parts = [_discs(_CellAreas(grid.chart, grid.dims, sizes), centre, diameter)]
    if not parts:
        return np.arange(count), centre
    owner, covered, weights = (values[parts[0][2] > 0] for values in parts[0])
    total = np.bincount(owner, weights, count)
    points = np.flatnonzero(total == 0)
    first = np.arange(centre.cells.shape[1]) == 0
    return np.concatenate([points, owner]), Stencil(
        np.concatenate([centre.cells[points], covered[:, None] + 0 * first]),
        np.concatenate([centre.weights[points], (weights / total[owner])[:, None] * first]),
        np.concatenate([centre.inside[points], np.ones(len(owner), bool)]),
    )
