"""One horizontal slice of a variable, and how to draw things on it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from xarray.plot.utils import label_from_attrs

from xrda.errors import InputError, refuse_clashes
from xrda.grid.layout import Layout
from xrda.grid.roles import as_numbers, role_of
from xrda.plot.coasts import draw_coasts
from xrda.storage.results import without_diagnostics


def literal(text: object) -> str:
    """Users' text, with no dollar sign left to start a formula."""
    return str(text).replace("$", r"\$")


def short(value: Any) -> str:
    """A coordinate's value; a date to the minute."""
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)[:16]


def label_of(array: xr.DataArray) -> str:
    return literal(label_from_attrs(array))


def axes_for(ax: Axes | None, style: dict[str, Any]) -> Any:
    """Takes ``figsize`` out of ``style``."""
    if (size := style.pop("figsize", None)) is None:
        return plt.gca() if ax is None else ax
    refuse_clashes({"figsize= with ax=": ax is not None})
    return plt.subplots(figsize=size)[1]


def variable_of(layout: Layout, name: str | None, located: bool = True) -> str:
    names = [key for key, field in layout.fields.items() if field.horizontal or not located]
    if name in names or (name is None and len(names) == 1):
        return name or names[0]
    if not names:
        raise InputError("No variable has positions. Use plot.series() or plot.posterior().")
    raise InputError(f"Name the variable to draw, one of {names}.")


def require_result(dataset: xr.Dataset, *names: str) -> None:
    if missing := [name for name in names if name not in dataset.variables]:
        raise InputError(
            f"This picture needs {missing}. Draw it from the whole result of assimilate, cycle or "
            "history_match."
        )


def _widest_gap(longitudes: np.ndarray) -> tuple[float, float]:
    """Where it begins, and its width."""
    ring = np.unique(np.mod(longitudes[np.isfinite(longitudes)], 360))
    gaps = np.diff(ring, append=ring[0] + 360)
    return ring[gaps.argmax()], gaps.max()


def _western_edge(cells: np.ndarray, observed: np.ndarray) -> float:
    """The western edge of a map that is cut in the grid's widest gap, or else away from a regional
    network.
    """
    (begins, width) = _widest_gap(cells)
    low = np.nanmin(cells)
    high = np.nanmax(cells)
    usual = (low + high) / 2 - 180
    if width >= 20:
        return usual if high - low <= 360 - width + 1e-3 else begins + width / 2 - 360
    if np.isfinite(observed).any() and (gap := _widest_gap(observed))[1] > 90:
        edges = usual, -180.0, 0.0, gap[0] + gap[1] / 2 - 360
        return next(edge for edge in edges if 10 < (edge - gap[0]) % 360 < gap[1] - 10)
    return usual


@dataclass(frozen=True)
class Scene:
    """What one map shows.

    ``dataset`` has one value left along each dimension but the members and the horizontal.
    """

    dataset: xr.Dataset
    layout: Layout
    name: str
    at: Mapping[str, int]  # the index drawn along each of the others
    whole: xr.Dataset

    @classmethod
    def of(cls, dataset: xr.Dataset, name: str | None) -> "Scene":
        """The scene for a variable.

        Of several times the last is drawn, and along any other dimension the first.
        """
        layout = Layout(without_diagnostics(dataset))
        field = layout.fields[name := variable_of(layout, name)]
        assert field.horizontal is not None
        timelike = {*layout.batch_dims, field.time and field.time.dim}
        others = set(layout.dims[name]) - {layout.member_dim, *field.horizontal.dims}
        # A cycle that keeps only its last members still has its diagnostics along time.
        spread = dataset.variables.get(f"{name}_spread")
        later = set(map(str, spread.dims)) - set(layout.dims[name]) if spread is not None else set()
        selection = {dim: -1 if dim in timelike | later else 0 for dim in sorted(others | later)}
        return cls(
            dataset=dataset.isel(selection), layout=layout, name=name, at=selection, whole=dataset
        )

    @property
    def members(self) -> xr.DataArray:
        return self.dataset[self.name]

    @cached_property
    def _chart(self) -> Any:
        grid = self.layout.fields[self.name].horizontal
        assert grid is not None
        return grid.chart

    @property
    def dims(self) -> tuple[str, ...]:
        return self._chart.dims

    @cached_property
    def axes(self) -> list[tuple[str, xr.Variable]]:
        """The coordinates drawn along x, and along y unless the grid is a line."""
        pairs = list(zip(self._chart.names, self._chart.variables, strict=True))
        pairs = [pair for pair in pairs[:: -1 if self._chart.spherical else 1] if pair[1].size > 1]
        if len(pairs) > 2:
            raise InputError(
                f"A map has two axes, and this grid has {self._chart.names}. Select one value "
                "first."
            )
        return pairs

    @cached_property
    def points(self) -> list[np.ndarray]:
        """Each cell's place in the picture, as one array over `dims` for each axis."""
        sizes = {dim: self.members.sizes[dim] for dim in self.dims}
        coordinates = [
            as_numbers(axis.set_dims(sizes), self._chart.spherical) for _, axis in self.axes
        ]
        return [self.on_branch(coordinates[0]), *coordinates[1:]]

    @cached_property
    def _west(self) -> float:
        result = self.dataset
        observed = np.empty(0)
        if {"obs_longitude", "obs_status"} <= {*result.variables} and self._is_geographic:
            observed = result["obs_longitude"].values[result["obs_status"].values == 0]
        return _western_edge(as_numbers(self.axes[0][1], True), observed)

    @property
    def _is_geographic(self) -> bool:
        grid = self.layout.fields[self.name].horizontal
        return bool(grid and self._chart is grid.geographic and len(self.axes) == 2)

    @property
    def _is_longitude(self) -> bool:
        return self._chart.spherical and self.axes[0][0] == self._chart.names[1]

    def flat(self, field: xr.DataArray) -> np.ndarray:
        return field.transpose(*self.dims).values.astype(float).ravel()

    def label(self, ax: Any, title: str) -> None:
        for set_label, (name, axis) in zip((ax.set_xlabel, ax.set_ylabel), self.axes, strict=False):
            radians = self._chart.spherical and str(axis.attrs.get("units")).startswith("rad")
            attrs = axis.attrs | ({"units": "degrees"} if radians else {})
            set_label(label_of(xr.DataArray(0, name=name, attrs=attrs)))
        chosen = (dim for dim in self.at if dim in self.dataset.coords)
        where = ", ".join(f"{dim} = {short(self.dataset[dim].values[()])}" for dim in chosen)
        ax.set_title(literal(f"{title}\n{where}" if where else title), fontsize="medium")

    def draw(self, field: xr.DataArray, ax: Axes | None, title: str, **style: Any) -> Any:
        """A line, a mesh, or a dot for each cell, as the grid allows."""
        if {"x", "y"} & set(style):
            raise InputError("A map's axes are the grid's own. Leave x= and y= out.")
        ax = axes_for(ax, style)
        values = self.flat(field)
        if len(self.points) == 1:
            order = np.argsort(along := self.points[0].ravel())
            for key in ("cmap", "center", "robust", "add_colorbar"):
                style.pop(key, None)
            ax.set_ylim(style.pop("vmin", None), style.pop("vmax", None), auto=None)
            (artist,) = ax.plot(along[order], values[order], **style)
            ax.set_ylabel(label_of(field))
        else:
            coords = dict(
                zip(
                    ("across", "up"),
                    ((self.dims, coordinate) for coordinate in self.points),
                    strict=True,
                )
            )
            plain = xr.DataArray(values.reshape(self.points[0].shape), coords, self.dims)
            if style.get("add_colorbar", True):
                style["cbar_kwargs"] = {"label": label_of(field)} | style.get("cbar_kwargs", {})
            artist = self._shaded(plain, ax, style)
            if self._is_geographic and not hasattr(ax, "projection"):
                draw_coasts(ax)
        self.label(ax, title)
        return artist

    def _shaded(self, plain: xr.DataArray, ax: Axes, style: dict[str, Any]) -> Any:
        x, y = self.points
        if len(self.dims) == 2 and self._chart.rectilinear:
            lines = {
                key: plain[key].isel({dim: 0 for dim in self.dims if dim not in axis.dims}).variable
                for key, (_, axis) in zip(("across", "up"), self.axes, strict=True)
            }
            plain = plain.assign_coords(lines).swap_dims(
                {line.dims[0]: key for key, line in lines.items()}
            )
            return plain.sortby(["across", "up"]).plot.pcolormesh(
                x="across", y="up", ax=ax, **style
            )
        if len(self.dims) == 2 and all(
            np.all(np.abs(np.diff(x, axis=axis)) < np.ptp(x) / 3) for axis in (0, 1)
        ):
            return plain.plot.pcolormesh(x="across", y="up", ax=ax, **style)
        # Cells that wrap round or have no neighbours in order are drawn one by one.
        robust = style.pop("robust", False)
        if (centre := style.pop("center", None)) is not None and not {"vmin", "vmax"} & set(style):
            reach = float(abs(plain - centre).quantile(0.98 if robust else 1.0))
            style = {"cmap": "RdBu_r", "vmin": centre - reach, "vmax": centre + reach} | style
        elif robust:
            low, high = plain.quantile([0.02, 0.98]).values
            style = {"vmin": low, "vmax": high} | style
        dots: Any = xr.Dataset(
            {
                key: ("cell", array.ravel())
                for key, array in zip("xyv", (x, y, plain.values), strict=True)
            }
        )
        area = np.prod(ax.get_window_extent().size) * (72 / ax.figure.dpi) ** 2  # square points
        style = {
            "s": float(np.clip(4 * area / x.size, 1, 150)),
            "marker": "s",
            "edgecolors": "none",
            "add_colorbar": True,
        } | style
        return dots.plot.scatter(x="x", y="y", hue="v", ax=ax, **style)

    def on_branch(self, across: np.ndarray) -> np.ndarray:
        """Places along the first axis as they are drawn, if that is a longitude."""
        return np.mod(across - self._west, 360) + self._west if self._is_longitude else across

    def cell_at(self, place: Mapping[str, float], among: np.ndarray) -> int:
        """Which of the cells ``among`` is nearest to a place."""
        like = self.members.isel({self.layout.member_dim: 0})
        known = [str(key) for key, coordinate in like.coords.items() if coordinate.ndim]
        if not place or set(place) - set(known):
            raise InputError(f"at must give a place by the coordinates {known}, not {place!r}.")
        squares = np.zeros(like.size)
        for key, value in place.items():
            cells = self.flat(like[key].broadcast_like(like))
            period = self._period(key)
            gaps = (cells - value + period / 2) % period - period / 2 if period else cells - value
            levels = np.unique(cells[np.isfinite(cells)])
            step = np.diff(levels).max(initial=0.0)
            if not np.nanmin(np.abs(gaps)) <= step:
                raise InputError(
                    f"at has {key}={value}, but the grid runs from {levels[0]:g} to "
                    f"{levels[-1]:g}. Give a place on it."
                )
            squares += gaps**2
        return int(np.nanargmin(squares[among]))

    def _period(self, key: str) -> float | None:
        variable = self.dataset.variables[key]
        is_grids_longitude = self._chart.spherical and key == self._chart.names[1]
        if is_grids_longitude or role_of(key, variable) == "longitude":
            return 2 * np.pi if str(variable.attrs.get("units")).startswith("rad") else 360.0
        return self._chart.periods.get(key)
