"""What the commands print of their results."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xrda.storage.results import scored_variables

_SCORES = ("rmse", "bias", "spread", "crps", "coverage")
_FITS = {"obs_prior_mean": "before", "obs_analysis_mean": "after"}


def columns(observed: xr.Dataset) -> list[str]:
    """The role of each column, from a result of `observe`."""
    lines = []
    roles = observed["column_role"].to_dataframe().reset_index()
    for source, own in roles.groupby("column_source", sort=False):
        idle = own["column_role"] == "unused"
        lines.append(f"Columns of {source}:")
        lines += [f"  {row.column!r}: {row.column_role}" for row in own[~idle].itertuples()]
        lines += [f"  unused: {', '.join(map(repr, own['column'][idle]))}"] * bool(idle.any())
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
    status = result["obs_status"]
    used = status.values == 0
    counts = np.bincount(status, minlength=len(status.flag_values))
    reasons = dict(zip(status.flag_meanings.split(), counts, strict=True))
    rejected = _counted({reason: count for reason, count in reasons.items() if reason != "used"})
    lines = [f"Observations: {used.sum():,} of {len(used):,} used"]
    if rejected:
        lines[0] += f"; rejected: {rejected}"
    for name in np.unique(result["obs_variable"].values[used]):
        mine = result.isel(obs=used & (result["obs_variable"].values == name))
        misfits = [
            f"{float(np.sqrt(((mine['obs_value'] - mine[key]) ** 2).mean())):.4g} {word}"
            for key, word in _FITS.items()
            if key in mine
        ]
        lines.append(f"RMS misfit of {name or 'the responses'}: {', '.join(misfits)}")
    if used.any() and "innovation_chi2" in result:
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
