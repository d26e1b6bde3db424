"""A model state that is larger than the workers' memory, calibrated and analysed from Zarr to Zarr.

    python -m examples.benchmarks.out_of_core [--short] [--side N ...] [--workers N ...] [--graph]

It needs the `distributed` extra, and 17 GB in the temporary folder. With --graph it only builds the
graph for a billion cells.
"""

import argparse
import re
import tempfile
import time
from graphlib import TopologicalSorter
from pathlib import Path

import cloudpickle
import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client, LocalCluster

import xrda  # noqa: F401
from examples.benchmarks.coupled_volume import DIMS, volume

WORKER_MEMORY, MEMBERS, CHUNK = "2GB", 40, 100
NARROW = 1.3  # the truth's spread over the members'


def blank(side: int, levels: int, chunks: tuple[int, ...]) -> xr.Dataset:
    axis = np.arange(float(side))
    shape, coords = (MEMBERS, levels, side, side), {"height": np.linspace(0, 1e4, levels)}
    fields = {k: (DIMS, dask.array.empty(shape, chunks=chunks, dtype="f4", name=k)) for k in "htuv"}
    return xr.Dataset(fields, coords | {"y": axis, "x": axis})


def write_prior(path: Path, side: int, levels: int) -> tuple[pd.DataFrame, xr.Dataset]:
    """Ten members at a time. Returns the observations and the truth."""
    prior = blank(side, levels, (10, levels, CHUNK, CHUNK))
    encoding = {name: {"compressors": None} for name in prior}
    prior.to_zarr(path, compute=False, zarr_format=2, encoding=encoding)
    for start in range(0, MEMBERS, 10):
        members, obs, truth = volume(side, side**2 // 37, levels, 10, seed=start)
        members.drop_vars(members.coords).to_zarr(path, region={"member": slice(start, start + 10)})
    return obs.assign(
        **{name: NARROW * obs[name] for name in obs if name[0] in "tuv"}
    ), NARROW * truth


def peak_memory() -> float:
    """In GB, on Linux. ``getrusage`` would include the parent process's peak."""
    status = Path("/proc/self/status")
    return (
        int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 1e6
        if status.exists()
        else np.nan
    )


def run(folder: Path, obs: pd.DataFrame, truth: xr.Dataset, workers: int) -> dict[str, float]:
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=workers, memory_limit=WORKER_MEMORY, **options) as cluster,
        Client(cluster) as client,
    ):
        start, prior = time.perf_counter(), xr.open_zarr(folder / "prior.zarr")
        calibrated = prior.da.calibrate(obs)
        found = {"calibrate (s)": time.perf_counter() - start}
        analysis = calibrated.da.assimilate(obs, seed=0)
        analysis.to_zarr(folder / "analysis.zarr", mode="w", zarr_format=2)
        found["assimilate (s)"] = time.perf_counter() - start - found["calibrate (s)"]
        found["a worker's peak (GB)"] = max(client.run(peak_memory).values())
    stored = xr.open_zarr(folder / "analysis.zarr")
    for name in "ht":
        before = prior[name].mean("member") - truth[name]
        after = before + stored[f"{name}_increment"]
        found[f"error of {name}"] = float(np.sqrt((after**2).mean() / (before**2).mean()))
    spread = (stored.t_spread**2).mean() / (after**2).mean()
    return found | {"spread over error, of t": float(np.sqrt(spread))}


def graph(side: int, levels: int, profiles: int) -> None:
    prior, rng = (
        blank(side, levels, (MEMBERS, levels, CHUNK // 2, CHUNK // 2)),
        np.random.default_rng(0),
    )
    places = pd.DataFrame(rng.uniform(0, side - 1, (profiles, 2)), columns=["x", "y"])
    obs = places.merge(prior.height.to_series().reset_index(drop=True), "cross").assign(
        t=0.0, u=0.0, v=0.0
    )
    start = time.perf_counter()
    tasks = dict(prior.da.assimilate(obs, obs_error=1.0, seed=0).__dask_graph__())
    seconds, depth = time.perf_counter() - start, {}
    needs = {key: dask.core.get_dependencies(tasks, key) for key in tasks}
    for key in TopologicalSorter(needs).static_order():
        depth[key] = 1 + max((depth[one] for one in needs[key]), default=0)
    print(
        f"{4 * levels * side**2:,} cells, {3 * len(obs):,} observations: built in {seconds:.0f} s, "
        f"{len(tasks):,} tasks, {len(cloudpickle.dumps(tasks)) / 1e9:.2f} GB, "
        f"longest path {max(depth.values())} tasks"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, nargs="+", default=[250, 791])
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--graph", action="store_true")
    parser.add_argument("--short", action="store_true")
    args, levels = parser.parse_args(), 20
    if args.short:
        args.side, args.workers, levels = [84], [1], 2
        dask.config.set({"xrda.task-size": "8 MB"})
    for side in () if args.graph else args.side:
        with tempfile.TemporaryDirectory() as folder:
            obs, truth = write_prior(Path(folder) / "prior.zarr", side, levels)
            cells = 4 * levels * side**2
            print(
                f"{cells:,} cells, {4e-9 * MEMBERS * cells:.1f} GB, {3 * len(obs):,} observations"
            )
            for workers in args.workers:
                found = pd.Series(run(Path(folder), obs, truth, workers)).round(2).to_dict()
                print(f"{workers} workers of {WORKER_MEMORY}:", found, flush=True)
    if args.graph or args.short:
        graph(*(100, 2, 50) if args.short else (3536, levels, 16_700))


if __name__ == "__main__":
    main()
