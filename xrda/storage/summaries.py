"""What a result says of its observations, in a few numbers."""

import numpy as np
import xarray as xr

_FITS = {"prior": "before", "analysis": "after", "left_out": "left out"}


def status_counts(result: xr.Dataset) -> dict[str, int]:
    """The count of the statuses that occur."""
    status = result["obs_status"]
    counts = np.bincount(np.ravel(status).astype(int), minlength=len(status.flag_values))
    return {k: int(n) for k, n in zip(status.flag_meanings.split(), counts, strict=False) if n}


def misfits(result: xr.Dataset) -> dict[str, dict[str, float]]:
    """Each variable's RMS difference from its used observations, at each stage."""
    used = result["obs_status"].values == 0
    of = result["obs_variable"].values
    differences = {
        word: result["obs_value"].values - result[f"obs_{key}_mean"].values
        for key, word in _FITS.items()
        if f"obs_{key}_mean" in result
    }
    return {
        name: {
            k: float(np.sqrt(np.mean(difference[used & (of == name)] ** 2)))
            for k, difference in differences.items()
        }
        for name in np.unique(of[used]).tolist()
    }
