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

from xrda.errors import InputError
from xrda.labelled.layout import Layout
from xrda.labelled.results import without_diagnostics
from xrda.labelled.roles import as_numbers

_REJECTED = {"marker": "x", "color": "red", "linestyle": "", "label": "rejected"}
_USED = {"marker": "o", "color": "k", "markerfacecolor": "none", "linestyle": "", "label": "used"}


def literal(text: object) -> str:
    """Users' text, with no dollar sign left to start a formula."""
    return str(text).replace("$", r"\$")


def short(value: Any) -> str:
    """A coordinate's value; a date to the minute."""
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)[:16]


def label_of(array: xr.DataArray) -> str:
    return literal(label_from_attrs(array))


def axes_for(ax: Axes | None) -> Any:
    return plt.gca() if ax is None else ax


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


def _longitudes(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """On the branch that leaves the grid's widest gap outside."""
    ring = np.unique(np.mod(like[np.isfinite(like)], 360))
    gaps = np.diff(ring, append=ring[0] + 360)
    low, high = np.nanmin(like), np.nanmax(like)
    if high - low <= 360 - gaps.max() + 1e-3 or gaps.max() < 20:
        start = (low + high) / 2 - 180
    else:
        start = ring[gaps.argmax()] + gaps.max() / 2 - 360
    return np.mod(values - start, 360) + start


@dataclass(frozen=True)
class Scene:
    """``dataset`` has one value left along each dimension but the members and the horizontal."""

    dataset: xr.Dataset
    layout: Layout
    name: str
    chosen: Mapping[str, Any]

    @classmethod
    def of(cls, dataset: xr.Dataset, name: str | None) -> "Scene":
        """Of several times the last is drawn, and along any other dimension the first."""
        layout = Layout(without_diagnostics(dataset))
        field = layout.fields[name := variable_of(layout, name)]
        assert field.horizontal is not None
        timelike = {*layout.batch_dims, field.time and field.time.dim}
        others = set(layout.dims[name]) - {layout.member_dim, *field.horizontal.dims}
        # A cycle that keeps only its last members still has its diagnostics along time.
        spread = dataset.variables.get(f"{name}_spread")
        later = set(map(str, spread.dims)) - set(layout.dims[name]) if spread is not None else set()
        at = {dim: -1 if dim in timelike | later else 0 for dim in sorted(others | later)}
        sliced = dataset.isel(at)
        return cls(
            sliced,
            layout,
            name,
            {dim: sliced[dim].values[()] for dim in at if dim in sliced.coords},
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
    def _axes(self) -> list[tuple[str, xr.Variable]]:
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
        found = [as_numbers(one.set_dims(sizes), self._chart.spherical) for _, one in self._axes]
        if self._is_longitude:
            found[0] = _longitudes(found[0], found[0])
        return found

    @property
    def _is_longitude(self) -> bool:
        return self._chart.spherical and self._axes[0][0] == self._chart.names[1]

    def flat(self, field: xr.DataArray) -> np.ndarray:
        return field.transpose(*self.dims).values.astype(float).ravel()

    def label(self, ax: Any, title: str) -> None:
        for set_label, (name, one) in zip((ax.set_xlabel, ax.set_ylabel), self._axes, strict=False):
            radians = self._chart.spherical and str(one.attrs.get("units")).startswith("rad")
            attrs = one.attrs | ({"units": "degrees"} if radians else {})
            set_label(label_of(xr.DataArray(0, name=name, attrs=attrs)))
        where = ", ".join(f"{dim} = {short(value)}" for dim, value in self.chosen.items())
        ax.set_title(literal(f"{title}\n{where}" if where else title), fontsize="medium")

    def draw(self, field: xr.DataArray, ax: Axes | None, title: str, **style: Any) -> Any:
        """A line, a mesh, or a dot for each cell, as the grid allows."""
        ax, values = axes_for(ax), self.flat(field)
        if len(self.points) == 1:
            order = np.argsort(along := self.points[0].ravel())
            for key in ("cmap", "center", "robust", "add_colorbar"):
                style.pop(key, None)
            ax.set_ylim(style.pop("vmin", None), style.pop("vmax", None), auto=None)
            (artist,) = ax.plot(along[order], values[order], **style)
            ax.set_ylabel(label_of(field))
        else:
            coords = dict(
                zip(("across", "up"), ((self.dims, one) for one in self.points), strict=True)
            )
            plain = xr.DataArray(values.reshape(self.points[0].shape), coords, self.dims)
            if style.get("add_colorbar", True):
                style["cbar_kwargs"] = {"label": label_of(field)} | style.get("cbar_kwargs", {})
            artist = self._shaded(plain, ax, style)
        self.label(ax, title)
        return artist

    def _shaded(self, plain: xr.DataArray, ax: Axes, style: dict[str, Any]) -> Any:
        x, y = self.points
        if len(self.dims) == 2 and self._chart.rectilinear:
            lines = {
                key: plain[key].isel({dim: 0 for dim in self.dims if dim not in one.dims}).variable
                for key, (_, one) in zip(("across", "up"), self._axes, strict=True)
            }
            plain = plain.assign_coords(lines).swap_dims(
                {one.dims[0]: key for key, one in lines.items()}
            )
            return plain.sortby(["across", "up"]).plot.pcolormesh(
                x="across", y="up", ax=ax, **style
            )
        if len(self.dims) == 2 and all(
            np.all(np.abs(np.diff(x, axis=axis)) < np.ptp(x) / 3) for axis in (0, 1)
        ):
            return plain.plot.pcolormesh(x="across", y="up", ax=ax, **style)
        # Cells that wrap round or have no neighbours in order are drawn one by one.
        if (centre := style.pop("center", None)) is not None and not {"vmin", "vmax"} & set(style):
            reach = float(abs(plain - centre).max())
            style = {"cmap": "RdBu_r", "vmin": centre - reach, "vmax": centre + reach} | style
        dots: Any = xr.Dataset(
            {
                key: ("cell", one.ravel())
                for key, one in zip("xyv", (x, y, plain.values), strict=True)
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

    def _observed_at(self) -> list[np.ndarray] | None:
        grid, variables = self.layout.fields[self.name].horizontal, self.dataset.variables
        assert grid is not None
        names = [name for name, _ in self._axes]
        if grid.chart is grid.geographic:
            names = [("latitude", "longitude")[grid.chart.names.index(name)] for name in names]
        if all(f"obs_{name}" in variables for name in names):
            found = [variables[f"obs_{name}"].values for name in names]
        elif at := grid.position_columns(
            [key[4:] for key in map(str, variables) if key.startswith("obs_")]
        ):
            # Given in other coordinates than the picture's, each is drawn at its nearest cell.
            columns = {key: variables[f"obs_{key}"].values for key in at}
            with np.errstate(invalid="ignore"):
                stencil = grid.locate(columns, self.dataset.sizes["obs"], True)
            cells = stencil.cells[np.arange(len(stencil.cells)), stencil.weights.argmax(axis=1)]
            return [
                np.where(stencil.inside, one.ravel().take(cells, mode="clip"), np.nan)
                for one in self.points
            ]
        else:
            return None
        return [_longitudes(found[0], self.points[0]), *found[1:]] if self._is_longitude else found

    def mark_observations(self, ax: Any) -> None:
        """Those of this variable and time, at any level."""
        if (
            "obs_status" not in self.dataset
            or not self.dataset.sizes["obs"]
            or not (places := self._observed_at())
        ):
            return
        mine = np.isin(self.dataset["obs_variable"].values, [self.name, ""])
        if {"obs_time", "time"} <= set(self.dataset.coords) and "member_failed" in self.dataset:
            mine &= self.dataset["obs_time"].values == self.dataset["time"].values
        used = self.dataset["obs_status"].values == 0
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        size = float(np.clip(40 / np.sqrt(mine.sum() + 1), 1.5, 5))
        for which, style, larger in ((mine & used, _USED, 1), (mine & ~used, _REJECTED, 2)):
            if which.any():
                y = places[1][which] if len(places) > 1 else np.full(which.sum(), 0.03)
                frame = ax.transData if len(places) > 1 else ax.get_xaxis_transform()
                ax.plot(
                    places[0][which],
                    y,
                    transform=frame,
                    markersize=size * larger,
                    markeredgewidth=0.6 * larger,
                    **style,
                )
        ax.set(**limits)
        if np.any(mine & ~used):
            ax.legend(fontsize="x-small", loc="upper right")
