"""One analysis of an ensemble larger than the workers' memory, from Zarr to Zarr.

    python -m examples.benchmarks.out_of_core [--short]

It needs the `distributed` extra, and 17 GB in the temporary folder.
"""

import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client, LocalCluster
from scipy import fft

import xrda
from examples.benchmarks.synthetic import E_FOLDING, ERROR

WORKER_MEMORY = "2GB"


def write_prior(path: Path, side: int, members: int, count: int) -> tuple[pd.DataFrame, xr.Dataset]:
    """Periodic exponential fields, a fifth at a time. Returns observations and the truth."""
    rng, axis, share = np.random.default_rng(0), np.arange(float(side)), members // 5
    lags = np.minimum(axis, side - axis)
    root = np.sqrt(np.abs(fft.rfft2(np.exp(-np.hypot(lags, lags[:, None]) / E_FOLDING))))

    def field() -> np.ndarray:
        noise = rng.standard_normal((side, side), dtype=np.float32)
        return fft.irfft2(fft.rfft2(noise, workers=-1) * root, noise.shape, workers=-1)

    truth = xr.Dataset({"t": (("y", "x"), field())}, {"y": axis, "x": axis})
    blank = dask.array.empty((members, side, side), chunks=(share, side // 8, side // 8))
    prior = xr.Dataset({"t": (("member", "y", "x"), blank)}, truth.coords)
    prior.to_zarr(path, compute=False, zarr_format=2, encoding={"t": {"compressors": None}})
    for start in range(0, members, share):
        drawn = xr.Dataset({"t": (prior.t.dims, np.array([field() for _ in range(share)]))})
        drawn.to_zarr(path, region={"member": slice(start, start + share)})
    obs = truth.to_dataframe().sample(count, random_state=rng).reset_index()
    return obs.assign(t=rng.normal(obs.t, ERROR), error=ERROR), truth


def run(folder: Path, obs: pd.DataFrame, truth: xr.Dataset, method: object, workers: int) -> dict:
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=workers, memory_limit=WORKER_MEMORY, **options) as cluster,
        Client(cluster),
    ):
        start, prior = time.perf_counter(), xr.open_zarr(folder / "prior.zarr")
        analysis = prior.da.assimilate(obs, method, seed=0)
        found = {
            "tasks": len(analysis.__dask_graph__()),
            "building (s)": time.perf_counter() - start,
        }
        analysis.to_zarr(folder / "analysis.zarr", mode="w", zarr_format=2)
        found["in all (s)"] = time.perf_counter() - start
    stored = xr.open_zarr(folder / "analysis.zarr", chunks=None)
    misfit = (stored.obs_analysis_mean - truth.t.values[obs.y.astype(int), obs.x.astype(int)]).std()
    return found | {"error at the observations": float(misfit)}


def main() -> None:
    short, rows = "--short" in sys.argv, {}
    side, members, count = (64, 20, 100) if short else (1440, 485, 500)
    dask.config.set({"xrda.task-size": "400 kB"} if short else {})
    methods = {"default": "enif", "LETKF": xrda.LETKF(localization=20.0)}
    with tempfile.TemporaryDirectory() as folder:
        obs, truth = write_prior(Path(folder) / "prior.zarr", side, members, count)
        print(f"{side}x{side} cells and {members} members: {8e-9 * members * side**2:.2f} GB")
        for name, method in methods.items():
            for workers in (1, 2) if name == "default" and not short else (2,):
                rows[name, workers] = run(Path(folder), obs, truth, method, workers)
                print(
                    f"{name}, {workers} workers of {WORKER_MEMORY}:",
                    pd.Series(rows[name, workers]).round(2).to_dict(),
                    flush=True,
                )
    if not short:
        one, two = (rows["default", workers]["in all (s)"] for workers in (1, 2))
        print(f"The default's speed-up from one worker to two: {one / two:.2f}")


if __name__ == "__main__":
    main()
