"""Cycling on turbulence: the untuned default against the LETKF, tuned and not.

    python -m examples.benchmarks.cycled_turbulence [both | lower] [--short]

Twenty members, and 400 columns every six hours, observed on both levels or on the lower alone.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import xrda
from examples.benchmarks.tuning import descend
from examples.benchmarks.turbulence import CELLS, DIMS, KM, SIDE, advance, nature

STARTS, MEMBERS, COLUMNS = (0, 30, 60), 20, 400
RADII = (900.0, 1250.0, 1800.0, 2500.0, 3200.0, 4500.0)
VERTICAL = (5.0, 14.0, 20.0, 40.0, None)  # the levels are 10 apart
INFLATIONS = (xrda.RTPS(0.2), xrda.RTPS(0.4), "adaptive", xrda.RTPS(0.7), xrda.RTPS(0.9))
FIRST_TRIED = {"both": (3200.0, 14.0, "adaptive"), "lower": (1800.0, 40.0, "adaptive")}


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


def tuned(run: np.ndarray, network: str) -> tuple[object, object]:
    """The LETKF and the inflation that do best on the first run."""

    def cost(radius: float, vertical: float | None, inflation: object) -> float:
        method = xrda.LETKF(localization=radius, vertical_localization=vertical)
        try:
            return cycled(run, network, method, inflation, STARTS[0], 100)["RMSE"]
        except xrda.InputError:  # it blew up
            return np.inf

    axes = RADII, VERTICAL, INFLATIONS
    (radius, vertical, inflation), inside = descend(cost, axes, FIRST_TRIED[network])
    print(
        network, "tuned to", radius, vertical, inflation, "" if inside else "at an edge", flush=True
    )
    return xrda.LETKF(localization=radius, vertical_localization=vertical), inflation


def main() -> None:
    warnings.simplefilter("ignore", xrda.XrdaWarning)  # poorly tuned filters diverge
    short = "--short" in sys.argv
    run, starts, cycles = (nature(20), [0], 2) if short else (nature(), STARTS, 100)
    for network in [word for word in sys.argv if word in FIRST_TRIED] or [*FIRST_TRIED][short:]:
        filters = {"default": ("enif", None), "untuned LETKF": ("letkf", "adaptive")}
        filters |= {} if short else {"tuned LETKF": tuned(run, network)}
        for name, settings in filters.items():
            runs = pd.DataFrame(cycled(run, network, *settings, start, cycles) for start in starts)
            each = runs.RMSE.round(3).tolist()
            print(network, name, runs.mean().round(3).to_dict(), each, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
