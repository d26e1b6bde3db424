"""What the commands print of their results."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xrda.storage.results import scored_variables

_SCORES = ("rmse", "bias", "spread", "crps", "coverage")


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
        before, after = (
            float(np.sqrt(((mine["obs_value"] - mine[f"obs_{k}_mean"]) ** 2).mean()))
            for k in ("prior", "analysis")
        )
        name = name or "the responses"
        lines.append(f"RMS misfit of {name}: {before:.4g} before, {after:.4g} after")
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
