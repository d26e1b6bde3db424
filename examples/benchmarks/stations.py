"""Two untuned lines against kriging with elevation, at real stations that were held out.

python -m examples.benchmarks.stations DATA_FOLDER [--short]
"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, optimize, stats
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

import xrda  # noqa: F401

MODELS = ["CMCG", "ETA", "GASP", "GFS", "JMA", "NGPS", "TCWB", "UKMO"]
Case = tuple[xr.Dataset, pd.DataFrame, pd.DataFrame]  # the prior, rows to use, and rows held out


def on_sphere(latitude: Any, longitude: Any) -> np.ndarray:
    north, east = np.deg2rad(np.asarray(latitude)), np.deg2rad(np.asarray(longitude))
    return 6371 * np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]


def kriging(prior: xr.Dataset, used: pd.DataFrame, held: pd.DataFrame) -> tuple[Any, Any]:
    """Of the innovations, with a drift and a range in elevation, by maximum likelihood."""
    both, count = pd.concat([used, held]), len(used)
    points, height = on_sphere(both.latitude, both.longitude), both.elevation.to_numpy() / 1000
    across, up = cdist(points, points) ** 2, np.subtract.outer(height, height) ** 2
    drift, forecast = np.c_[np.ones(len(both)), height], both.forecast.to_numpy()
    innovation, known = used.t2m.to_numpy() - forecast[:count], drift[:count]

    def covariance(logs: np.ndarray, size: int) -> np.ndarray:
        sill, nugget, length, depth = np.exp(logs)
        distance = np.sqrt(across[:size, :size] / length**2 + up[:size, :size] / depth**2)
        return sill * np.exp(-distance) + nugget * np.eye(size)

    def cost(logs: np.ndarray) -> float:
        root = linalg.cholesky(covariance(logs, count), lower=True)
        white = linalg.solve_triangular(root, np.c_[innovation, known], lower=True)
        left = white[:, 0] - white[:, 1:] @ linalg.lstsq(white[:, 1:], white[:, 0])[0]
        return np.log(np.diag(root)).sum() + left @ left / 2

    start = np.log([innovation.var() / 2, innovation.var() / 4, 150.0, 1.0])
    logs = optimize.minimize(cost, start, method="L-BFGS-B", bounds=np.c_[start - 5, start + 5]).x
    whole = covariance(logs, len(both))
    system = np.block([[whole[:count, :count], known], [known.T, np.zeros((2, 2))]])
    right = np.vstack([whole[:count, count:], drift[count:].T])
    weights = linalg.solve(system, right)
    variance = np.diag(whole)[count:] - np.sum(weights * right, axis=0)
    return forecast[count:] + innovation @ weights[:count], np.sqrt(variance)


def two_lines(prior: xr.Dataset, used: pd.DataFrame, held: pd.DataFrame) -> tuple[Any, Any]:
    analysis = prior.da.calibrate(used).da.assimilate(used, seed=0)
    seen = analysis.da.observe(held, outlier_threshold=None)
    two_lines.rejected = int((analysis.obs_status == 7).sum())
    return seen.obs_prior_mean.values, np.hypot(seen.obs_prior_spread, seen.obs_error).values


def splits(prior: xr.Dataset, table: pd.DataFrame, count: int) -> Iterator[Case]:
    for split in range(count):
        yield prior, table.drop(table.index[split::4]), table[split::4]


def at_stations(data: Path) -> Iterator[Case]:
    """An ensemble of eight that lives on the stations, on ten dates."""
    table = pd.read_csv(data / "matched_uwme/srft_ten_dates.csv").query("elevation > -500")
    for _, rows in table.groupby("date"):
        coords = {
            k: ("station", rows[k].to_numpy()) for k in ("latitude", "longitude", "elevation")
        }
        members = ("station", "member"), rows[MODELS].to_numpy(), {"units": "K"}
        prior = xr.Dataset(
            {"t2m": members}, coords | {"station": rows.station.str.strip().to_numpy(object)}
        )
        own = rows[["station", *coords]].assign(t2m=rows.observation)
        yield from splits(prior, own.assign(forecast=rows[MODELS].mean(axis=1)), 2)


def one_forecast(data: Path) -> Iterator[Case]:
    """A global field with neither members nor orography, and European stations."""
    prior = xr.load_dataset(data / "obs/t2m_grib.nc")
    names = {"heightOfStation": "elevation", "airTemperatureAt2M": "t2m"}
    table = pd.read_csv(data / "obs/obs_3day.csv").rename(columns=names)
    table = table[["latitude", "longitude", *names.values()]].dropna().drop_duplicates()
    cells = cKDTree(on_sphere(prior.latitude, prior.longitude))
    distance, near = cells.query(on_sphere(table.latitude, table.longitude), 4)
    weights = 1 / (distance + 1)
    forecast = np.sum(weights * prior.t2m.values[near], axis=1) / weights.sum(axis=1)
    yield from splits(prior, table.assign(forecast=forecast), 4)


def scored(method: Any, case: Case) -> dict[str, float]:
    """Both methods give a mean and a standard deviation, which are scored as a normal forecast."""
    start, (mean, spread) = time.perf_counter(), method(*case)
    error = case[2].t2m.to_numpy() - mean
    z = error / spread
    crps = spread * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return {
        "RMSE": np.sqrt(np.mean(error**2)),
        "CRPS": crps.mean(),
        "80% covers": np.mean(np.abs(z) < stats.norm.ppf(0.9)),
        "seconds": time.perf_counter() - start,
        "rejected": getattr(method, "rejected", 0),
    }


def main() -> None:
    for source in (at_stations, one_forecast):
        cases = list(source(Path(sys.argv[1])))[: 1 if "--short" in sys.argv else None]
        two_lines(*cases[0])  # compiles
        found = {
            k.__name__: pd.DataFrame(scored(k, one) for one in cases) for k in (two_lines, kriging)
        }
        wins = (found["two_lines"].RMSE < found["kriging"].RMSE).sum()
        print(f"{source.__name__}: the smaller RMSE in {wins} of {len(cases)} cases")
        print(pd.DataFrame({name: one.mean() for name, one in found.items()}).T.round(3))


if __name__ == "__main__":
    main()
