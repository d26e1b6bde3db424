"""What the commands print of their results."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xrda.storage.results import scored_variables
from xrda.storage.summaries import misfits, status_counts

_SCORES = ("rmse", "bias", "spread", "crps", "coverage")


def columns(observed: xr.Dataset) -> list[str]:
    """The role of each column, from a result of `observe`."""
    lines = []
    roles = observed["column_role"].to_dataframe().reset_index()
    for source, of_source in roles.groupby("column_source", sort=False):
        idle = of_source["column_role"] == "unused"
        lines.append(f"Columns of {source}:")
        lines += [f"  {row.column!r}: {row.column_role}" for row in of_source[~idle].itertuples()]
        lines += [f"  unused: {', '.join(map(repr, of_source['column'][idle]))}"] * bool(idle.any())
    return lines


def first_rows(observed: xr.Dataset, count: int = 5) -> list[str]:
    used = observed.isel(obs=np.flatnonzero(observed["obs_status"].values == 0)[:count])
    keys = "obs_row", "obs_variable", "obs_value", "obs_prior_mean", "obs_prior_spread"
    return [
        f"  row {row}: {name} {value:.6g}, predicted {mean:.6g} with spread {spread:.3g}"
        for row, name, value, mean, spread in zip(*(used[key].values for key in keys), strict=True)
    ]


def findings(result: xr.Dataset) -> list[str]:
    """How many observations were used, and how well they fit."""
    reasons = status_counts(result)
    used = reasons.pop("used", 0)
    lines = [f"Observations: {used:,} of {result.sizes['obs']:,} used"]
    if reasons:
        lines[0] += f"; rejected: {_counted(reasons)}"
    for name, by_stage in misfits(result).items():
        left_out = by_stage.pop("left out", np.nan)
        stages = ", ".join(f"{size:.4g} {stage}" for stage, size in by_stage.items())
        lines.append(f"RMS misfit of {name or 'the responses'}: {stages}")
        if np.isfinite(left_out):
            lines.append(
                f"  with each observation left out, which is the honest error: {left_out:.4g}"
            )
    if used and "innovation_chi2" in result:
        chi2 = float(result["innovation_chi2"].mean())
        lines.append(f"Chi-square per observation: {chi2:.3g} (about 1 is consistent)")
    return lines


def scorecard(scores: xr.Dataset) -> list[str]:
    """A line for each variable of a result of `verify`, and one for what it left out."""
    lines = []
    for name in scored_variables(scores):
        numbers = ", ".join(f"{key} {float(scores[f'{name}_{key}']):.4g}" for key in _SCORES)
        lines.append(f"{name}: {numbers}, count {int(scores[f'{name}_count'])}")
    left = {key.removeprefix("obs_"): n for key, n in scores.attrs.items() if key != "obs_used"}
    return [*lines, f"Left out: {_counted(left)}"] if left else lines


def _counted(reasons: Mapping[str, int]) -> str:
    return ", ".join(f"{n:,} {reason.replace('_', ' ')}" for reason, n in reasons.items() if n)
