"""How the default analysis scales, what starting costs, and the speed of reading observations.

python -m examples.benchmarks.engine [--short]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xrda
from examples.benchmarks.synthetic import (
    ERROR,
    Case,
    exponential_case,
    measured,
    patterned_case,
    timed,
)

START = """
import time, numpy, pandas, xarray
values = numpy.random.default_rng(0).normal(size=(50, 55, 55)).cumsum(1)
prior = xarray.Dataset({"t": (("member", "y", "x"), values)})
obs = pandas.DataFrame({"x": numpy.arange(50), "y": 9, "t": 0.0, "error": 1.0})
times = [time.perf_counter()]
import xrda
for _ in range(2):
    prior.da.assimilate(obs)
    times.append(time.perf_counter())
print(2 * times[1] - times[0] - times[2])
"""


def layered_case(side: int, count: int) -> Case:
    """Two correlated variables on ten levels, of which one is observed."""
    axis, rng = np.arange(float(side)), np.random.default_rng(0)
    coords = {"height": np.arange(10.0), "y": axis, "x": axis}
    zero = xr.Dataset(dict.fromkeys("tu", (tuple(coords), np.zeros((10, side, side)))), coords)
    drawn = zero.da.sample(xrda.Exponential(30.0, vertical_range=10.0), members=51, seed=0)
    drawn["u"] = 0.7 * drawn.t + 0.7 * drawn.u
    truth = drawn.isel(member=-1, drop=True)
    obs = truth.t.to_dataframe().sample(count, random_state=rng).reset_index()
    return Case(
        drawn.isel(member=slice(-1)), obs.assign(t=rng.normal(obs.t, ERROR), error=ERROR), truth
    )


def analysed(case: Case) -> dict[str, float]:
    def run() -> xr.Dataset:
        return case.prior.da.assimilate(case.obs, seed=0)

    analysis, seconds, memory = measured(run, 5 if case.prior.nbytes < 5e7 else 2)
    size, scores = case.prior.nbytes / 1e9, analysis.da.verify(case.truth)
    found = {"seconds": seconds, "GB": memory, "times the ensemble": memory / size}
    return found | {"hybrid": float(analysis.enif_hybrid), "80% covers": float(scores.t_coverage)}


def starting() -> None:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-W", "ignore", "-c", START]
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        first, later = (float(subprocess.check_output(command, env=environment)) for _ in range(2))
    print(
        f"A first analysis takes {first:.1f} s longer than a warm one; in later processes "
        f"{later:.2f} s"
    )


def reading(count: int) -> None:
    """A CSV file, with the cheapest update, so that reading and screening are what is timed."""
    prior, rng = exponential_case(100, 1, members=10).prior, np.random.default_rng(0)
    prior = prior.assign_coords(time=np.datetime64("2024-01-01T12", "ns"))
    table = pd.DataFrame(rng.uniform(-2, 101, (count, 2)).round(4), columns=["x", "y"])
    table["t"], table["station"] = rng.standard_normal(count).round(3), np.arange(count) % 9973
    table["time"] = prior.time.values + pd.to_timedelta(rng.integers(-12000, 12000, count), "s")
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "obs.csv", index=False)
        _, seconds = timed(lambda: prior.da.assimilate(path, "etkf", obs_error=1.0))
    print(f"{count:,} rows of CSV read, screened and assimilated: {seconds:.1f} s")


CASES = [
    (exponential_case, 55, 100),
    (exponential_case, 300, 2000),
    (exponential_case, 300, 20_000),
    (exponential_case, 300, 90_000),
    (exponential_case, 949, 2000),
    (exponential_case, 1000, 10_000),
    (layered_case, 100, 2000),
    (patterned_case, 55, 100),
    (patterned_case, 300, 2000),
]


def main() -> None:
    shrink, rows = 10 if "--short" in sys.argv else 1, {}
    analysed(patterned_case(75, 600))  # so that nothing below includes compiling
    for make, side, count in CASES:
        label = make.__name__.removesuffix("_case"), f"{side // shrink} a side", count // shrink**2
        rows[label] = analysed(make(side // shrink, count // shrink**2))
    print(pd.DataFrame(rows).T.round(3).to_string())
    if shrink == 1:
        starting()
    reading(1_000_000 // shrink**3)


if __name__ == "__main__":
    main()
