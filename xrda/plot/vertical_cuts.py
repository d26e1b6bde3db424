"""The increment along the vertical: in one column, or along a line of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError
from xrda.grid.layout import Layout
from xrda.plot.scene import Scene, axes_for, label_of, literal, require_result, variable_of
from xrda.storage.results import without_diagnostics

_LABELS = {
    "pressure": "pressure [Pa]",
    "depth": "depth [m]",
    "height": "height [m]",
    "altitude": "altitude [m]",
}


class _Volume:
    """A variable's last time, as (level, column) arrays."""

    def __init__(self, result: xr.Dataset, name: str | None) -> None:
        layout = Layout(without_diagnostics(result))
        deep = [
            key for key, field in layout.fields.items() if field.has_levels and field.horizontal
        ]
        name = variable_of(layout, deep[0] if name is None and len(deep) == 1 else name)
        if name not in deep:
            raise InputError(f"{name!r} has no levels. Choose among {deep}, or draw a map.")
        require_result(result, f"{name}_increment")
        self.scene = Scene.of(result, name)
        self._axis = layout.fields[name].vertical
        assert self._axis is not None
        self._at = {dim: index for dim, index in self.scene.at.items() if dim != self._axis.dim}
        self.name = name
        self._result = result

    def __getitem__(self, key: str) -> np.ndarray:
        return self._columns(self._result.variables[key])

    def _columns(self, variable: xr.Variable) -> np.ndarray:
        assert self._axis is not None
        sizes = {dim: self._result.sizes[dim] for dim in (self._axis.dim, *self.scene.dims)}
        values = variable.isel(self._at, missing_dims="ignore").set_dims(sizes).values
        return values.reshape(len(values), -1).astype(float)

    def levels(self, ax: Any) -> np.ndarray:
        """The real ones where those follow the terrain. It labels the axis, with up at the top."""
        assert self._axis is not None
        axis = self._axis
        kind = self._axis.own.kind
        real = next(
            (key for key in ("depth", "altitude", "pressure", "height") if key in axis.measures),
            None,
        )
        if kind in _LABELS or real is None:
            coordinate = self._result[axis.name]
            levels = coordinate.variable
            label = label_of(coordinate)
            down = (
                kind == "pressure"
                or coordinate.attrs.get("positive", "down" if kind == "depth" else "up") == "down"
            )
        else:
            levels = axis.measures[real].levels()
            label = _LABELS[real]
            down = real in ("depth", "pressure")
        ax.set_ylabel(label)
        ax.yaxis.set_inverted(down)
        return self._columns(levels)

    def column_at(self, place: Mapping[str, float] | None) -> int:
        """The column nearest to a place. By default that of the largest increment."""
        size = np.nan_to_num(np.abs(self[f"{self.name}_increment"])).max(axis=0)
        return (
            int(size.argmax()) if place is None else self.scene.cell_at(place, np.arange(len(size)))
        )

    def title(self, ax: Any, column: int, axes: slice) -> None:
        scene = self.scene
        parts = list(zip(scene.axes, scene.points, strict=True))[axes]
        where = ", ".join(f"{name} = {values.ravel()[column]:.4g}" for (name, _), values in parts)
        lines = [f"Increment of {self.name}", *[f"at {where}"] * bool(where)]
        ax.set_title("\n".join(map(literal, lines)), fontsize="medium")


def profile(
    result: xr.Dataset,
    name: str | None,
    position: Mapping[str, float] | None,
    ax: Any,
    style: dict[str, Any],
) -> Any:
    volume = _Volume(result, name)
    ax = axes_for(ax, style)
    column = volume.column_at(position)
    levels = volume.levels(ax)[:, column]
    increment = volume[f"{volume.name}_increment"][:, column]
    for key, label, shade in (
        ("prior_spread", "prior spread", "0.9"),
        ("spread", "analysis spread", "0.75"),
    ):
        spread = volume[f"{volume.name}_{key}"][:, column]
        ax.fill_betweenx(levels, -spread, spread, color=shade, label=label)
    (line,) = ax.plot(increment, levels, **{"marker": ".", "label": "increment"} | style)
    ax.set_xlabel(label_of(result[volume.name]))
    ax.legend(fontsize="x-small")
    volume.title(ax, column, np.s_[:])
    return line


def section(
    result: xr.Dataset,
    name: str | None,
    position: Mapping[str, float] | None,
    ax: Any,
    style: dict[str, Any],
) -> Any:
    volume = _Volume(result, name)
    ax = axes_for(ax, style)
    scene = volume.scene
    column = volume.column_at(position)
    if len(scene.dims) != len(scene.axes):
        raise InputError(
            "A section follows a grid line, and these cells have none. Use plot.profile."
        )
    numbers: np.ndarray = np.arange(scene.points[0].size).reshape(scene.points[0].shape)
    along = int(len(scene.axes) == 2 and set(position or ()) == {scene.axes[0][0]})
    lines = (
        [numbers[row] for row in np.argwhere(numbers == column)[:, 0]]
        if numbers.ndim == 2
        else [numbers]
    )
    lines += [numbers[:, column % numbers.shape[1]]] if numbers.ndim == 2 else []
    across = scene.points[along].ravel()
    line = max(lines, key=lambda cells: np.ptp(across[cells]))
    line = line[np.argsort(across[line])]
    values = volume[f"{volume.name}_increment"][:, line]
    levels = volume.levels(ax)[:, line]
    known = np.isfinite(levels).all(axis=0)
    reach = float(np.nanmax(np.abs(values), initial=0.0)) or 1.0
    style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, "shading": "gouraud"} | style
    places = np.broadcast_to(across[line], values.shape)
    mesh = ax.pcolormesh(places[:, known], levels[:, known], values[:, known], **style)
    ax.figure.colorbar(mesh, ax=ax, label=label_of(result[volume.name]))
    ax.set_xlabel(literal(scene.axes[along][0]))
    volume.title(ax, column, np.s_[1 - along : 2 - along])
    return mesh
