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
import pandas as pd
import xarray as xr
from distributed import Client, LocalCluster

import xrda
from examples.benchmarks.synthetic import ERROR, exponential_case

WORKER_MEMORY = "2GB"


def write_prior(path: Path, side: int, members: int, count: int) -> tuple[pd.DataFrame, xr.Dataset]:
    """Members are written a few at a time, in tiles. Returns the observations and the truth."""
    _, obs, truth = exponential_case(side, count, members=2)
    chunks, model = (20, -(-side // 10), -(-side // 10)), xrda.Exponential(60.0, variance=1.0)
    blank = dask.array.empty((members, side, side), chunks=chunks)
    prior = xr.Dataset({"t": (("member", "y", "x"), blank)}, truth.coords)
    prior.to_zarr(path, compute=False, zarr_format=2, encoding={"t": {"compressors": None}})
    for start in range(0, members, chunks[0]):
        drawn = (0 * truth).da.sample(model, members=chunks[0], seed=100 + start)
        drawn.drop_vars(drawn.coords).to_zarr(
            path, region={"member": slice(start, start + chunks[0])}
        )
    return obs, truth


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
    misfit = (stored.obs_analysis_mean - truth.t.values[obs.y, obs.x]).std()
    return found | {"error at the observations": float(misfit), "of": ERROR}


def main() -> None:
    short, rows = "--short" in sys.argv, {}
    side, members, count = (60, 20, 100) if short else (1415, 500, 10_000)
    dask.config.set({"xrda.task-size": "200 kB"} if short else {})
    methods = {"default": "enif", "LETKF": xrda.LETKF(localization=20.0)}
    with tempfile.TemporaryDirectory() as folder:
        obs, truth = write_prior(Path(folder) / "prior.zarr", side, members, count)
        print(f"{side}x{side} cells and {members} members: {8e-9 * members * side**2:.2f} GB")
        for name, method in methods.items():
            for workers in (2,) if short else (1, 2):
                rows[name, workers] = run(Path(folder), obs, truth, method, workers)
                print(
                    f"{name}, {workers} workers of {WORKER_MEMORY}:",
                    pd.Series(rows[name, workers]).round(2).to_dict(),
                    flush=True,
                )
    for name in () if short else methods:
        print(f"{name}: speed-up {rows[name, 1]['in all (s)'] / rows[name, 2]['in all (s)']:.2f}")


if __name__ == "__main__":
    main()
