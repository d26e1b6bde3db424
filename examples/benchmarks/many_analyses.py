"""The cost of many dates beside that of one, and of many columns beside a NumPy filter.

python -m examples.benchmarks.many_analyses [--short]
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from examples.benchmarks.synthetic import exponential_case, patterned_case, timed


def dates(side: int, count: int) -> None:
    for make in (exponential_case, patterned_case):
        prior, obs = make(side, 300)[:2]
        name, rng = next(iter(prior)), np.random.default_rng(0)
        seen = prior.da.observe(obs).obs_predicted.values
        days = pd.date_range("2001-01-01", periods=count)
        table = pd.concat(
            obs.assign(time=day, **{name: seen[at % len(seen)] + rng.normal(0, obs.error)})
            for at, day in enumerate(days)
        )
        for label, rows in (
            ("one network", table),
            ("a tenth missing", table.sample(frac=0.9, random_state=0)),
        ):
            one = timed(lambda: prior.da.assimilate(rows[rows.time == days[0]], seed=0), 2)[1]  # noqa: B023
            every = timed(lambda: prior.da.assimilate(rows, times="each", seed=0), 2)[1]  # noqa: B023
            print(f"{make.__name__}, {label}: one date {one:.2f} s, {count} dates {every:.2f} s")


def drained(store: Any, rate: Any) -> Any:
    return store * np.exp(-np.exp(rate)) + 1


def columns(count: int, steps: int, members: int = 30) -> None:
    """A leaking store in each basin, whose rate is unknown."""
    rng = np.random.default_rng(0)
    store, rate = rng.normal([[[5.0]], [[-1.5]]], [[[1.0]], [[0.4]]], (2, count, members + 1))
    truth, values = store[:, 0], []
    for _ in range(steps):
        truth = drained(truth, rate[:, 0])
        values.append(truth + rng.normal(0, 0.3, count))
    store, rate, dims = store[:, 1:].copy(), rate[:, 1:].copy(), ("basin", "member")
    prior = xr.Dataset(
        {"store": (dims, store), "rate": (dims, rate)}, {"basin": np.arange(count), "time": 0}
    )
    obs = xr.Dataset(
        {"store": (("time", "basin"), values)}, {"time": np.arange(steps) + 1, "basin": prior.basin}
    )

    def by_numpy() -> np.ndarray:
        state, kept = np.stack([store, rate]), []
        for value in values:
            state[0] = drained(*state)
            anomalies = state - state.mean(axis=2, keepdims=True)
            covariance = np.mean(anomalies * anomalies[0], axis=2) * members / (members - 1)
            gain = covariance / (covariance[0] + 0.09)
            departures = value[:, None] + rng.normal(0, 0.3, store.shape) - state[0]
            state = state + gain[..., None] * departures
            kept.append(state.copy())
        return np.stack(kept)[-1, 1]

    def model(state: xr.Dataset, *_: Any) -> xr.Dataset:
        return state.assign(store=(dims, drained(state.store.values, state.rate.values)))

    def by_xrda() -> np.ndarray:
        apart = prior.da.configure(batch_dims=["basin"])
        return apart.da.cycle(model, obs, obs_error=0.3, seed=0).rate.values[-1]

    for run in (by_numpy, by_xrda):
        found, seconds = timed(run, 2)
        spread = found.std(axis=1).mean()
        print(f"{count:,} columns {run.__name__}: {seconds:.2f} s, rate's spread {spread:.4f}")


if __name__ == "__main__":
    short = "--short" in sys.argv
    dates(*(20, 3) if short else (100, 100))
    columns(*(50, 3) if short else (10_000, 50))
