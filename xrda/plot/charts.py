"""Pictures that need no map."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.dates import ConciseDateFormatter

from xrda.errors import InputError
from xrda.grid.attachments import CONFIGURATION, attached
from xrda.grid.layout import Layout
from xrda.grid.roles import role_of
from xrda.plot.scene import axes_for, label_of, literal, require_result, short, variable_of
from xrda.storage.calibrations import Calibration
from xrda.storage.results import scored_variables, without_diagnostics

_Z80 = 1.2816
_MOST_SERIES = 6


def rank_histogram(scores: xr.Dataset, name: str | None, ax: Any, style: dict[str, Any]) -> Any:
    names = scored_variables(scores)
    if not names:
        raise InputError("Ranks need a truth. Give truth=, or draw the result of verify.")
    if name not in names and (name or len(names) > 1):
        raise InputError(f"Name the variable to draw, one of {names}.")
    counts = scores[f"{name or names[0]}_rank_histogram"]
    ax = axes_for(ax, style)
    bars = ax.bar(counts["rank"], counts.values, **{"width": 1.0} | style)
    ax.axhline(float(counts.mean()), color="k", linestyle=":")
    ax.set(
        xlabel="rank of the truth", ylabel="count", title=literal(f"Ranks of {name or names[0]}")
    )
    return bars


def _prior_variance(result: xr.Dataset, spread: np.ndarray, of: np.ndarray) -> np.ndarray:
    """The prior's variance with the inflation and the model error that a calibration gave this
    analysis.
    """
    variance = spread**2
    calibration = Calibration.of(result)
    for name, calibrated in (
        calibration.variables.items() if calibration and calibration.uses < 2 else ()
    ):
        if not calibrated.transform:
            values = calibrated.values
            added = values["model_error"] ** 2 + values["model_bias"] ** 2
            variance[of == name] = values["inflation"] * variance[of == name] + added
    return variance


def innovations(result: xr.Dataset, name: str | None, ax: Any, style: dict[str, Any]) -> Any:
    require_result(result, "obs_status", "obs_prior_mean")
    of = result["obs_variable"].values
    ax = axes_for(ax, style)
    if name is not None and name not in of:
        raise InputError(f"No observation is of {name!r}; they are of {sorted(set(of))}.")
    used = (result["obs_status"].values == 0) & (of == name if name else True)
    value, error, mean, spread, after = (
        result[f"obs_{key}"].values[used]
        for key in ("value", "error", "prior_mean", "prior_spread", "analysis_mean")
    )
    expected = np.sqrt(_prior_variance(result, spread, of[used]) + np.nan_to_num(error) ** 2)
    scaled = np.array([value - mean, value - after]) / expected
    reach = max(4.0, float(np.nanmax(np.abs(scaled), initial=0.0)))
    style = {
        "bins": np.linspace(-reach, reach, 41),
        "density": bool(used.any()),
        "histtype": "step",
    } | style
    histogram = ax.hist(list(scaled), label=["prior", "analysis"], **style)
    along = np.linspace(-reach, reach, 200)
    ax.plot(
        along, np.exp(-(along**2) / 2) / np.sqrt(2 * np.pi), "k:", label="expected of the prior"
    )
    ax.set(xlabel="observed minus mean, in expected standard deviations", ylabel="density")
    ax.set_title(f"Innovations of {used.sum():,} observations", fontsize="medium")
    ax.legend(fontsize="x-small")
    return histogram


def time_dimension(dataset: xr.Dataset) -> str | None:
    members = (attached(dataset, CONFIGURATION) or {}).get("member_dim")
    dims = (str(dim) for dim in dataset.dims if dataset.sizes[dim] > 1 and dim != members)
    if "member_failed" in dataset and dataset["member_failed"].ndim == 2:
        return str(dataset["member_failed"].dims[0])
    return next((dim for dim in dims if role_of(dim, dataset[dim].variable) == "time"), None)


def has_one_series(result: xr.Dataset) -> bool:
    """Whether the misfit runs along a time, and along nothing else."""
    misfit = result.get("misfit", result.get("innovation_chi2"))
    return bool(time_dimension(result)) and misfit is not None and misfit.squeeze().ndim == 1


def _bands(result: xr.Dataset, name: str, time: str) -> list[xr.DataArray]:
    """The middle and the ends of an interval, from whatever the result holds of ``name``."""
    if f"{name}_lower" in result.data_vars:
        return [result[f"{name}_{key}"] for key in ("mean", "lower", "upper")]
    if f"{name}_mean" in result and f"{name}_spread" in result:
        mean = result[f"{name}_mean"].assign_attrs(result[name].attrs).rename(name)
        return [mean, *(mean + side * _Z80 * result[f"{name}_spread"] for side in (-1, 1))]
    if name not in result.data_vars or time not in result[name].dims:
        along = [key for key, variable in result.data_vars.items() if time in variable.dims]
        raise InputError(f"{name!r} has no values along {time!r}. Choose among {along}.")
    members = result[name]
    dim = Layout(without_diagnostics(result)).member_dim
    if dim not in members.dims or members.dtype.kind != "f":
        return [members]
    return [
        members.mean(dim, keep_attrs=True),
        *members.compute().quantile([0.1, 0.9], dim, skipna=False),
    ]


def _observed(result: xr.Dataset, name: str, times: np.ndarray) -> tuple[Any, Any] | None:
    """The times and values of the used observations at the one place that has been selected."""
    if (
        not {"obs_time", "obs_status"} <= {*result.variables}
        or result["obs_time"].dtype.kind == "O"
    ):
        return None
    shown = (result["obs_status"].values == 0) & (result["obs_variable"].values == name)
    made = result["obs_time"].values
    aliases = {"lat": "latitude", "lon": "longitude"}
    for key, coordinate in result[name].coords.items():
        observed = result.variables.get(
            f"obs_{key}", result.variables.get(f"obs_{aliases.get(str(key))}")
        )
        if observed is None or coordinate.size > 1 or role_of(key, coordinate.variable) == "time":
            continue
        if observed.dtype.kind == "f" and coordinate.dtype.kind in "fiu":
            period = 360 if role_of(key, coordinate.variable) == "longitude" else np.inf
            gap = np.abs(observed.values - coordinate.item())
            shown &= np.minimum(gap, np.abs(period - gap)) <= 1e-5 * max(abs(coordinate.item()), 1)
        else:
            shown &= observed.values.astype(str) == str(coordinate.item())
    shown &= (made >= times.min()) & (made <= times.max())
    return (made[shown], result["obs_value"].values[shown]) if shown.any() else None


def series(result: xr.Dataset, name: str | None, ax: Any, style: dict[str, Any]) -> Any:
    if (time := time_dimension(result)) is None:
        raise InputError("A series needs several times, as cycle or history_match gives.")
    name = name or next((key for key in ("misfit", "innovation_chi2") if key in result), None)
    name = name or variable_of(Layout(without_diagnostics(result)), None, located=False)
    (middle, *ends) = _bands(result, name, time)
    ax = axes_for(ax, style)
    columns = [
        curve.transpose(time, ...).values.reshape(curve.sizes[time], -1)
        for curve in (middle, *ends)
    ]
    if columns[0].shape[1] > _MOST_SERIES:
        rest = [dim for dim in middle.dims if dim != time]
        raise InputError(f"{name!r} also runs along {rest}. Select along those first.")
    times = result[time].values
    times = np.arange(len(times)) if times.dtype.kind == "O" else times
    lines = ax.plot(times, columns[0], **style)
    for number, line in enumerate(lines if ends else ()):
        ax.fill_between(
            times, columns[1][:, number], columns[2][:, number], color=line.get_color(), alpha=0.3
        )
    if ends and columns[0].shape[1] == 1 and (seen := _observed(result, name, times)):
        ax.plot(*seen, "k.", markersize=4, label="observations")
        ax.legend(fontsize="x-small")
    if times.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    if name in ("misfit", "innovation_chi2"):
        ax.axhline(1, color="k", linestyle=":")
        ax.set_yscale("log")
    ax.set(xlabel=label_of(result[time]), ylabel=label_of(middle) if ends else literal(name))
    return lines


def posterior(result: xr.Dataset, name: str | None, ax: Any, style: dict[str, Any]) -> Any:
    ax = axes_for(ax, style)
    time = time_dimension(result)
    if "posterior" in result and name in result["posterior"].dims and name != time:
        joint = result["posterior"]
        others = [dim for dim in joint.dims if dim not in (name, time)]
        density = joint.sum(others) / np.gradient(joint[name])
        ax.set(xlabel=literal(name), ylabel="posterior density")
        return ax.plot(joint[name], density.isel({time: -1}, missing_dims="ignore"), **style)
    layout = Layout(without_diagnostics(result))
    members = result[variable_of(layout, name, located=False)]
    if time in members.dims:
        parts = {
            f"{time} = {short(members[time].values[index])}": members.isel({time: index})
            for index in (0, -1)
        }
    else:
        parts = {"members": members}
    if (last := [*parts.values()][-1]).size > last.sizes[layout.member_dim]:
        raise InputError(
            f"{members.name!r} has the dimensions {last.dims}. Select one value first, with sel or "
            "isel."
        )
    values = [part.values[np.isfinite(part.values)] for part in parts.values()]
    histogram = ax.hist(
        values,
        **{"bins": 25, "density": True, "histtype": "step", "label": [*map(literal, parts)]}
        | style,
    )
    ax.set(xlabel=label_of(members), ylabel="density")
    ax.legend(fontsize="x-small")
    return histogram
