"""The members of a history match against the data, before and after."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from xrda.errors import InputError
from xrda.plot.scene import literal, require_result

_MOST_PANELS = 24


def _labels(result: xr.Dataset, by: str | list[str] | None) -> pd.Series:
    """Each observation's panel. By default, every label in words tells panels apart."""
    along_obs = [str(name) for name, label in result.coords.items() if label.dims == ("obs",)]
    names = [name.removeprefix("obs_") for name in along_obs if name != "obs"]
    wanted = [by] if isinstance(by, str) else by
    if wanted is None:
        texts = [name for name in names if result[f"obs_{name}"].dtype.kind in "OUT"]
        wanted = [name for name in texts if name not in ("time", "date", "datetime")]
    if unknown := sorted(set(wanted) - set(names)):
        raise InputError(f"The observations have no label {unknown}. Choose among {names}.")
    columns = [result[f"obs_{name}"].values.astype(str) for name in wanted]
    rows = zip(*columns, strict=True) if columns else [()] * result.sizes["obs"]
    return pd.Series([" ".join(dict.fromkeys(filter(None, row))) for row in rows])


def _panel(ax: Any, rows: xr.Dataset) -> None:
    dated = "obs_time" in rows and rows["obs_time"].dtype.kind in "fiuM"
    rows = rows.sortby("obs_time") if dated else rows
    along = rows["obs_time" if dated else "obs_row"].values
    line = "-" if dated and len(along) > 1 else "_"
    for name, colour, label in (("prior_", "0.75", "prior"), ("", "C0", "matched")):
        members = rows[f"obs_{name}predicted"].transpose("obs", ...).values
        ax.plot(along, members, line, color=colour, linewidth=0.6, alpha=0.7)[0].set_label(label)
    error = np.nan_to_num(rows["obs_error"].values)
    ax.errorbar(along, rows["obs_value"].values, error, fmt="k.", zorder=3, label="observed")
    if along.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set_xlabel("time" if dated else "row")


def responses(result: xr.Dataset, by: str | list[str] | None) -> Figure:
    require_result(result, "obs_prior_predicted")
    labels = _labels(result, by)
    used = result["obs_misfit"].where(result["obs_status"] == 0).values
    misfits = pd.Series(used).groupby(labels).mean().sort_values(ascending=False)
    shown = misfits[:_MOST_PANELS]
    columns = min(len(shown), 4)
    rows = -(-len(shown) // columns)
    figure = plt.figure(figsize=(4 * columns, 2.8 * rows), layout="constrained")
    for place, (label, misfit) in enumerate(shown.items(), 1):
        ax = figure.add_subplot(rows, columns, place)
        _panel(ax, result.isel(obs=np.flatnonzero(labels == label)))
        score = "not matched" if np.isnan(misfit) else f"misfit {misfit:.3g}"
        ax.set_title(literal(f"{label}: {score}" if label else score), fontsize="medium")
    figure.axes[0].legend(fontsize="x-small")
    if len(shown) < len(misfits):
        figure.suptitle(f"The worst {len(shown)} of {len(misfits)}")
    return figure
