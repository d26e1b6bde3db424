"""What calibration gains on real forecasts and real observations.

python -m examples.benchmarks.calibration DATA_FOLDER [--short]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xrda


def stations(data: Path, split: int, calibrated: bool = True) -> xr.Dataset:
    """Scores at every fourth station, observation error included."""
    prior = xr.open_dataset(data / "matched_uwme/srftGrid.nc")
    table = pd.read_csv(data / "matched_uwme/srft_2004012700.csv").rename(
        columns={"observation": "t2m"}
    )
    used, held = table.drop(table.index[split::4]), table[split::4]
    if calibrated:
        return prior.da.calibrate(used).da.assimilate(used, seed=0).da.verify(held, obs_error=True)
    return prior.da.assimilate(used, obs_error=1.0, seed=0).da.verify(held, obs_error=1.0)


def analysis(data: Path, seed: int, calibrated: bool = True) -> xr.Dataset:
    """Scores against the weather service's own analysis, from 300 of its cells."""
    prior = xr.open_dataset(data / "ensembles/mogreps_uk_t2m_20170602T15.nc")
    truth = xr.open_dataset(data / "ensembles/mogreps_uk_t2m_20170602T15_truth.nc")
    obs = truth.air_temperature.to_dataframe().sample(300, random_state=seed)
    obs["air_temperature"] += 0.1 * np.random.default_rng(seed).standard_normal(300)
    prior = prior.da.calibrate(obs, obs_error=0.1) if calibrated else prior
    return prior.da.assimilate(obs, obs_error=0.1, seed=0).da.verify(truth)


def main() -> None:
    warnings.filterwarnings("ignore", "The innovations contradict", xrda.XrdaWarning)
    for run, name, cases in ((stations, "t2m", 4), (analysis, "air_temperature", 7)):
        for case in range(1 if "--short" in sys.argv else cases):
            print(f"{run.__name__} {case}:", end="")
            for label, calibrated in (("as given", False), ("calibrated", True)):
                found = run(Path(sys.argv[1]), case, calibrated)
                rmse, crps, covered = (
                    float(found[f"{name}_{k}"]) for k in ("rmse", "crps", "coverage")
                )
                print(f"  {label}: RMSE {rmse:.3f}, CRPS {crps:.3f}, covers {covered:.0%};", end="")
            print(flush=True)


if __name__ == "__main__":
    main()
