"""Cycling on turbulence: the untuned default against the LETKF, tuned and not.

    python -m examples.benchmarks.cycled_turbulence [both | lower] [--short]

Twenty members, and 400 columns every six hours, observed on both levels or on the lower alone.
"""

import sys
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

import xrda
from examples.benchmarks.turbulence import CELLS, DIMS, KM, SIDE, advance, nature

STARTS, MEMBERS, COLUMNS = (0, 30, 60), 20, 400
RADII = {"both": (2500.0, 3200.0), "lower": (1800.0, 2500.0)}
INFLATIONS = ("adaptive", xrda.RTPS(0.4), xrda.RTPS(0.7))


def cycled(
    run: np.ndarray, network: str, method: object, inflation: object, start: int, cycles: int
) -> dict[str, float]:
    """The analysis RMSE in K and the spread over the last three fifths, and a cycle's cost."""
    rng, rows, forecasting = np.random.default_rng(start + 1), [], []
    truth = run[start + 1 : start + cycles + 1]
    for step in range(cycles):
        y, x = np.divmod(rng.choice(CELLS**2, COLUMNS, replace=False), CELLS)
        for level in (0, 1) if network == "both" else (0,):
            values = truth[step, level, y, x] + rng.standard_normal(COLUMNS)
            place = {"time": step + 1, "height": level * 10.0, "y": KM[y], "x": KM[x]}
            rows.append(pd.DataFrame(place | {"theta": values, "error": 1.0}))
    first = run[np.linspace(len(run) // 4, len(run) - 1, MEMBERS).astype(int)]
    coords = {"height": [0.0, 10.0], "y": KM, "x": KM, "time": 0}
    prior = xr.Dataset({"theta": (DIMS, first)}, coords)
    prior = prior.da.configure(periodic=dict.fromkeys("xy", SIDE / 1e3))

    def model(state: xr.Dataset, *_: object) -> xr.Dataset:
        began, later = time.perf_counter(), advance(state.theta.transpose(*DIMS).values)
        forecasting.append(time.perf_counter() - began)
        return state.assign(theta=(DIMS, later))

    began, obs = time.perf_counter(), pd.concat(rows, ignore_index=True)
    result = prior.da.cycle(model, obs, method, inflation=inflation, seed=0)
    seconds = (time.perf_counter() - began - sum(forecasting)) / cycles
    scored = cycles - cycles * 2 // 5
    members = result.theta.transpose("member", "time", *DIMS[1:]).values[:, -scored:]
    squares = (members.mean(axis=0) - truth[-scored:]) ** 2, members.var(axis=0, ddof=1)
    error, spread = (float(np.sqrt(one.mean(axis=(2, 3))).mean()) for one in squares)
    return {"RMSE": error, "spread": spread, "seconds": seconds}


def main() -> None:
    warnings.simplefilter("ignore", xrda.XrdaWarning)  # poorly tuned filters diverge
    short = "--short" in sys.argv
    run, starts, cycles = (nature(20), [0], 2) if short else (nature(), STARTS, 100)
    for network in [word for word in sys.argv if word in RADII] or [*RADII][short:]:
        filters = {"default": ("enif", "adaptive"), "untuned LETKF": ("letkf", "adaptive")}
        for radius, inflation in product(RADII[network], () if short else INFLATIONS):
            filters[f"LETKF, {radius:.0f} km, {inflation}"] = (
                xrda.LETKF(localization=radius),
                inflation,
            )
        for name, settings in filters.items():
            runs = pd.DataFrame(cycled(run, network, *settings, start, cycles) for start in starts)
            each = runs.RMSE.round(3).tolist()
            print(network, name, runs.mean().round(3).to_dict(), each, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
