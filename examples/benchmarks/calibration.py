"""What calibration gains on real forecasts and real observations, asked for or not.

python -m examples.benchmarks.calibration DATA_FOLDER [--short]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xrda

WAYS = {
    "inflation=1": lambda prior, obs, error: prior.da.assimilate(
        obs, obs_error=error or 1.0, inflation=1, seed=0
    ),
    "plain": lambda prior, obs, error: prior.da.assimilate(obs, obs_error=error, seed=0),
    "calibrated": lambda prior, obs, error: prior.da.calibrate(obs, obs_error=error).da.assimilate(
        obs, obs_error=error, seed=0
    ),
}


def stations(data: Path, split: int, way: str = "plain") -> xr.Dataset:
    """Scores at every fourth station, observation error included."""
    prior = xr.open_dataset(data / "matched_uwme/srftGrid.nc")
    table = pd.read_csv(data / "matched_uwme/srft_2004012700.csv").rename(
        columns={"observation": "t2m"}
    )
    used, held = table.drop(table.index[split::4]), table[split::4]
    result = WAYS[way](prior, used, None)
    return result.da.verify(held, obs_error=True if "xrda_calibration" in result.coords else 1.0)


def analysis(data: Path, seed: int, way: str = "plain") -> xr.Dataset:
    """Scores against the weather service's own analysis, from 300 of its cells."""
    prior = xr.open_dataset(data / "ensembles/mogreps_uk_t2m_20170602T15.nc")
    truth = xr.open_dataset(data / "ensembles/mogreps_uk_t2m_20170602T15_truth.nc")
    obs = truth.air_temperature.to_dataframe().sample(300, random_state=seed)
    obs["air_temperature"] += 0.1 * np.random.default_rng(seed).standard_normal(300)
    return WAYS[way](prior, obs, 0.1).da.verify(truth)


def main() -> None:
    warnings.filterwarnings("ignore", "The innovations contradict", xrda.XrdaWarning)
    for run, name, cases in ((stations, "t2m", 4), (analysis, "air_temperature", 7)):
        for way in WAYS:
            scores = [
                run(Path(sys.argv[1]), case, way)
                for case in range(1 if "--short" in sys.argv else cases)
            ]
            table = pd.DataFrame(
                {key: float(score[f"{name}_{key}"]) for key in ("rmse", "crps", "coverage")}
                for score in scores
            )
            means = (f"{key} {table[key].mean():.3f} +- {table[key].sem():.3f}" for key in table)
            print(f"{run.__name__}, {way}:", *means, flush=True)


if __name__ == "__main__":
    main()
