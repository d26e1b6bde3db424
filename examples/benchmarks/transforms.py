"""Leave-one-out CRPS of rain and sea ice, with no option and with each transform.

    python -m examples.benchmarks.transforms [--data FOLDER] [--short]

The method is that of `leave_one_out`, with 300 observations. Noise can take an observation out of
bounds. Without the folder of real files, only a synthetic log-normal field is run.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xrda
from examples.benchmarks.leave_one_out import trials

STANDARD_NAMES = {
    "log-normal": "mass_concentration_of_chlorophyll_in_sea_water",
    "rain": "rainfall_rate",
    "ice": "sea_ice_area_fraction",
}


def ensembles(data: Path | None, side: int) -> dict[str, tuple[xr.Dataset, str, float]]:
    """Each with its parametric transform and its upper bound."""
    ones = xr.Dataset({"value": (("y", "x"), np.ones((side, side)))})
    field = ones.da.sample(xrda.Exponential(side / 2), members=21, transform="log", seed=0)
    found = {"log-normal": (field.assign_coords(x=field.x, y=field.y), "log", np.inf)}
    if data:
        rain = xr.load_dataset(data / "ensembles/mogreps_uk_rainrate.nc")
        rain = next(one for one in rain.data_vars.values() if one.ndim == 3)
        ice = xr.load_dataset(data / "grids/fice.nc", decode_times=False).fice[::4]
        for name, one, kind, upper in (("rain", rain, "log", np.inf), ("ice", ice, "logit", 1.0)):
            one = one.reset_coords(drop=True).drop_vars(one.dims[0]).rename({one.dims[0]: "member"})
            found[name] = one.to_dataset(name="value"), kind, upper
    return found


def scores(ensemble: xr.Dataset, transform: str | None, upper: float, truths: int) -> dict:
    shares, outside, ways = [], [], []
    for prior, obs, truth in trials(ensemble, 300, truths):
        analysis = prior.da.assimilate(obs, transform=transform, seed=0)
        shares.append(analysis.da.verify(truth).value_crps / prior.da.verify(truth).value_crps)
        outside.append(((analysis["value"] < 0) | (analysis["value"] > upper)).mean())
        ways += [str(int(analysis.value_bounding))] if "value_bounding" in analysis else []
    return {
        "CRPS share": round(np.mean(shares), 3),
        "out of bounds": round(np.mean(outside), 3),
        "ways chosen": "".join(ways),
    }


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--data", type=Path)
    parser.add_argument("--short", action="store_true")
    options, rows = parser.parse_args(), {}
    warnings.filterwarnings("ignore", "The innovations contradict|.*have no spread there")
    for name, (ensemble, kind, upper) in ensembles(
        options.data, 20 if options.short else 60
    ).items():
        ensemble["value"].attrs["standard_name"] = STANDARD_NAMES[name]
        unbounded, truths = ensemble.da.configure(bounds=False), 1 if options.short else 8
        rows[name, "no option"] = scores(ensemble, None, upper, truths)
        for transform in (None, kind, "anamorphosis"):
            rows[name, transform or "bounds off"] = scores(unbounded, transform, upper, truths)
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    main()
