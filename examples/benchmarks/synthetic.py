"""An exponential field with known covariance, for which kriging is the exact answer."""

import ctypes
import gc
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import fftconvolve
from scipy.spatial.distance import cdist

import xrda

E_FOLDING, ERROR = 20.0, 0.25
Result = TypeVar("Result")


class Case(NamedTuple):
    prior: xr.Dataset
    obs: pd.DataFrame
    truth: xr.Dataset


def exponential_case(side: int, count: int, members: int = 50) -> Case:
    axis, rng = np.arange(float(side)), np.random.default_rng(0)
    zero = xr.Dataset({"t": (("y", "x"), np.zeros((side, side)))}, {"y": axis, "x": axis})
    model = xrda.Exponential(3 * E_FOLDING, variance=1.0)
    truth = zero.da.sample(model, members=1, seed=1).isel(member=0, drop=True)
    y, x = np.divmod(rng.choice(side**2, count, replace=False), side)
    values = truth.t.values[y, x] + ERROR * rng.standard_normal(count)
    obs = pd.DataFrame({"x": x, "y": y, "t": values, "error": ERROR})
    return Case(zero.da.sample(model, members=members, seed=2), obs, truth)


def patterned_case(side: int, count: int) -> Case:
    """A field that no stationary model describes."""
    prior, obs, truth = exponential_case(side, count)
    phase = xr.DataArray(np.random.default_rng(0).uniform(0, 2 * np.pi, 51), dims="member")
    waves = 2 * np.sin((truth.x + 2 * truth.y) / 5 + phase)
    truth = truth + waves.isel(member=-1)
    obs["t"] += waves.isel(member=-1).transpose("y", "x").values[obs.y, obs.x]
    return Case(prior + waves.isel(member=slice(-1)), obs, truth)


def kriged_increment(case: Case) -> np.ndarray:
    mean, places = case.prior.t.mean("member").values, case.obs[["y", "x"]].to_numpy()
    total = np.exp(-cdist(places, places) / E_FOLDING) + ERROR**2 * np.eye(len(places))
    weights = np.zeros_like(mean)
    weights[*places.T] = np.linalg.solve(total, case.obs.t.to_numpy() - mean[*places.T])
    lags = np.arange(1 - len(mean), len(mean))
    return fftconvolve(weights, np.exp(-np.hypot(lags, lags[:, None]) / E_FOLDING), mode="same")


def relative_error(increment: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(increment - exact) / np.linalg.norm(exact))


def timed(work: Callable[[], Result], repeats: int = 1) -> tuple[Result, float]:
    """The result and the median time."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return result, float(np.median(seconds))


def measured(work: Callable[[], Result], repeats: int = 1) -> tuple[Result, float, float]:
    """The same, and on Linux how far in GB the first run's memory rose above that before it."""

    def gigabytes(key: str) -> float:
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(key)) * 1024 / 1e9

    if sys.platform != "linux":
        return *timed(work, repeats), np.nan
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or freed memory would count as part of the baseline
    Path("/proc/self/clear_refs").write_text("5")
    before, (result, seconds) = gigabytes("VmRSS"), timed(work)
    rise = gigabytes("VmHWM") - before
    return result, timed(work, repeats)[1] if repeats > 1 else seconds, rise
