"""The observations on a map."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import cKDTree

from xrda.arrays import BoolArray
from xrda.grid.clock import Clock, Schedule
from xrda.observations.io.dates import to_times
from xrda.plot.scene import Scene

_REJECTED = {"marker": "x", "color": "red", "linestyle": "", "label": "rejected"}
_USED = {"marker": "o", "color": "k", "markerfacecolor": "none", "linestyle": "", "label": "used"}


def _places(scene: Scene) -> list[np.ndarray] | None:
    grid = scene.layout.fields[scene.name].horizontal
    variables = scene.dataset.variables
    assert grid is not None
    names = [name for name, _ in scene.axes]
    if grid.chart is grid.geographic:
        names = [("latitude", "longitude")[grid.chart.names.index(name)] for name in names]
    if all(f"obs_{name}" in variables for name in names):
        across, *up = (variables[f"obs_{name}"].values for name in names)
        return [scene.on_branch(across), *up]
    offered = [key.removeprefix("obs_") for key in map(str, variables) if key.startswith("obs_")]
    if not (keys := grid.position_columns(offered)):
        return None
    # Given in other coordinates than the picture's, each is drawn at its nearest cell.
    columns = {key: variables[f"obs_{key}"].values for key in keys}
    with np.errstate(invalid="ignore"):
        stencil = grid.locate(columns, scene.dataset.sizes["obs"], True)
    cells = stencil.cells[np.arange(len(stencil.cells)), stencil.weights.argmax(axis=1)]
    nearest = (coordinate.ravel().take(cells, mode="clip") for coordinate in scene.points)
    return [np.where(stencil.inside, coordinate, np.nan) for coordinate in nearest]


def _window(result: xr.Dataset, clock: Clock) -> Any:
    window = json.loads(result.attrs.get("xrda_settings", "{}")).get("time_window")
    return window if isinstance(window, str) or clock.kind == "number" or window == np.inf else None


def of_this_time(scene: Scene, used: BoolArray) -> BoolArray:
    result = scene.whole
    schedule = scene.layout.schedule
    cycled = "member_failed" in result and result["member_failed"].ndim == 2
    joint = scene.layout.fields[scene.name].time
    if cycled or joint:
        along = joint.variable if joint else result[result["member_failed"].dims[0]].variable
        clock = Clock.of(along.values)
        schedule = Schedule(
            name="",
            clock=clock,
            times=xr.Variable(along.dims, clock.numbers(along.values)),
            bounds=None,
        )
    if schedule is None or "obs_time" not in result.coords:
        return np.ones(len(used), dtype=bool)
    made = to_times(pd.Series(result["obs_time"].values), schedule.clock, "obs_time")
    valid = schedule.times.values
    if cycled:  # an observation is used at the next analysis
        return np.searchsorted(valid + 1e-7 * np.ptp(valid), made) == len(valid) - 1
    belongs = schedule.nearest(made, np.inf if joint else _window(result, schedule.clock))
    current = np.isnan(made) | (
        belongs == schedule.times.isel(scene.at, missing_dims="ignore").values
    )
    # If all that were used are of this time, there was no other, and the rest were rejected here.
    return current | (valid.size == 1 and current[used].all())


def marker_size(ax: Any, places: list[np.ndarray]) -> float:
    """The markers' size in points: so small that neighbours leave some of the map between them."""
    known = np.unique(np.column_stack(places)[np.isfinite(sum(places))], axis=0)
    if known.shape[1] < 2 or len(known) < 2:
        return float(np.clip(40 / np.sqrt(len(known) + 1), 1.5, 5))
    points = ax.transData.transform(known) * 72 / ax.figure.dpi
    spacing = np.median(cKDTree(points).query(points[:: len(points) // 2000 + 1], 2)[0][:, 1])
    return float(np.clip(0.8 * spacing, 1.0, 6.0))


def mark_observations(scene: Scene, ax: Any, at_values: bool, colours: Any = None) -> None:
    """Mark the observations of this variable and time, at any level.

    Beside a line they stand ``at_values``, or else are ticks along the bottom. On a map, their
    innovations are drawn in the ``colours`` of that artist.
    """
    result = scene.dataset
    if "obs_status" not in result or not result.sizes["obs"] or not (places := _places(scene)):
        return
    of = result["obs_variable"].values
    used = result["obs_status"].values == 0
    is_drawn = np.isin(of, [scene.name, ""]) & of_this_time(scene, used)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    frame = ax.transData
    shape = {}
    size = marker_size(ax, [coordinate[is_drawn] for coordinate in places])
    if len(places) == 1 and at_values and np.all(of[is_drawn] == scene.name):
        values = result["obs_value"].values
        shown = [*limits["ylim"], *values[is_drawn & used]]
        margin = 0.03 * np.ptp(shown)
        limits["ylim"] = min(shown) - margin, max(shown) + margin
        places.append(np.clip(values, *limits["ylim"]))
    elif len(places) == 1:
        frame = ax.get_xaxis_transform()
        shape = {"marker": "|"}
        size = 8.0
        places.append(np.full(len(used), 0.02))
    elif colours is not None:
        innovation = (result["obs_value"] - result["obs_prior_mean"]).values
        coloured = np.flatnonzero(used & is_drawn & (of == scene.name))
        coloured = coloured[np.argsort(np.abs(innovation[coloured]))]  # the largest on top
        scale = {"cmap": colours.get_cmap(), "norm": colours.norm, "linewidths": 0}
        ax.scatter(
            *(coordinate[coloured] for coordinate in places), size**2, innovation[coloured], **scale
        )
    for which, style, larger in ((is_drawn & used, _USED, 1), (is_drawn & ~used, _REJECTED, 2)):
        if which.any():
            sizes = {"markersize": size * larger, "markeredgewidth": min(size / 12, 0.6) * larger}
            ax.plot(
                *(coordinate[which] for coordinate in places),
                transform=frame,
                **style | shape | sizes,
            )
    ax.set(**limits)
    if np.any(is_drawn & ~used):
        ax.legend(fontsize="x-small", loc="upper right")
