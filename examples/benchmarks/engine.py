"""Accuracy, time and memory of the default analysis, and the speed of reading observations.

python -m examples.benchmarks.engine [--short]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from examples.benchmarks import synthetic
from examples.benchmarks.synthetic import exponential_case, timed

IMPORT = "import time, xarray; t = time.perf_counter(); import xrda; print(time.perf_counter() - t)"


def accuracy(side: int, count: int) -> None:
    case = exponential_case(side, count)
    case.prior.da.assimilate(case.obs)
    analysis, seconds = timed(lambda: case.prior.da.assimilate(case.obs, seed=0), 3)
    error = synthetic.relative_error(analysis.t_increment.values, synthetic.kriged_increment(case))
    coverage = float(analysis.da.verify(case.truth).t_coverage)
    print(f"{side}x{side}, {count:,} observations: {seconds:.2f} s, ", end="")
    print(f"error against kriging {error:.3f}, 80% intervals cover {coverage:.1%}")


def scale(side: int, count: int) -> None:
    case = exponential_case(side, count)
    _, seconds = timed(lambda: case.prior.da.assimilate(case.obs, seed=0))
    peak = synthetic.peak_gigabytes()
    _, fitting = timed(lambda: case.prior.da.fit_covariance("exponential"))
    print(f"{side}x{side}, {count:,} observations: {seconds:.1f} s, ", end="")
    print(f"process peak {peak:.2f} GB; fit_covariance {fitting:.1f} s")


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


def main() -> None:
    shrink = 10 if "--short" in sys.argv else 1
    print(f"import xrda: {float(subprocess.check_output([sys.executable, '-c', IMPORT])):.2f} s")
    accuracy(300 // shrink, 2000 // shrink)
    scale(1000 // shrink, 10_000 // shrink)
    for count in (100_000, 1_000_000):
        reading(count // shrink**2)


if __name__ == "__main__":
    main()
