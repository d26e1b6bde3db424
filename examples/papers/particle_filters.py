"""The particle filters of Skauvold's thesis: bootstrap, and implicit equal weights.

    python -m examples.papers.particle_filters [--short]

The thesis only summarises its paper on the equal-weights filter, so those set-ups are ours.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xrda
from xrda.models import Lorenz63, Lorenz96, twin_experiment

KALMAN_VARIANCE = (-0.04 + np.sqrt(0.04**2 + 4 * 0.04 * 0.12)) / 2
FILTERS = {
    "one stage": xrda.IEWPF(stages=1),
    "beta 0.05": xrda.IEWPF(beta=0.05),
    "beta 0.3": xrda.IEWPF(beta=0.3),
    "beta 0.5": xrda.IEWPF(beta=0.5),
    "beta from ranks": xrda.IEWPF(),
}


def lorenz63(cycles: int, seed: int, method: object = "particle") -> float:
    """The mean RMSE of 800 particles, with all observed every 25 steps at a variance of 2."""
    model, times = Lorenz63(), 0.25 * np.arange(1, cycles + 1)
    start = model.initial_state()
    truth, obs = twin_experiment(model, start, times, obs_error=2**0.5, seed=seed)
    members = start.da.sample(2**0.5, members=800, seed=seed)
    result = members.da.cycle(model, obs, method, keep="mean", outlier_threshold=None, seed=seed)
    squares = sum((result[f"{name}_mean"] - truth[name]) ** 2 for name in "xyz") / 3
    return float(np.sqrt(squares)[cycles // 20 :].mean())


def scores(result: xr.Dataset, truth: xr.Dataset, skip: int) -> dict[str, float]:
    late = {"time": slice(skip, None)}
    found = result.isel(late).da.verify(truth.isel(late))
    beta = float(result.iewpf_beta[skip:].mean()) if "iewpf_beta" in result else np.nan
    numbers = {
        "variance": found.u_spread**2,
        "MSE": found.u_rmse**2,
        "80% covers": found.u_coverage,
    }
    return {key: float(value) for key, value in numbers.items()} | {"beta": beta}


def random_walk(
    method: xrda.IEWPF, steps: int = 120, seed: int = 0
) -> tuple[xr.Dataset, xr.Dataset]:
    """100 variables with Q = 0.04 and R = 0.12, and 25 particles."""

    def noisy(state, start, end, rng):
        return state + 0.2 * rng.standard_normal(100)

    zero = xr.Dataset({"u": ("x", np.zeros(100))}, {"x": np.arange(100.0), "time": 0.0})
    start = zero.da.sample(1.0, members=1, seed=seed + 1).isel(member=0, drop=True)
    truth, obs = twin_experiment(
        noisy, start, 1.0 + np.arange(steps), obs_error=0.12**0.5, seed=seed
    )
    members = zero.da.sample(1.0, members=25, seed=seed)
    return members.da.cycle(lambda state, *_: state, obs, method, model_error=0.2, seed=seed), truth


def lorenz96(method: object, size: int, steps: int) -> tuple[xr.Dataset, xr.Dataset]:
    """Every second variable observed with R = 0.16, a tridiagonal Q, and 25 particles."""
    model, error = Lorenz96(size=size), 0.1 * np.eye(size) + 0.025 * np.eye(size, k=1)
    error += np.triu(error, 1).T
    root, start = np.linalg.cholesky(error), model.initial_state()

    def noisy(state, begin, end, rng):
        return model(state, begin, end) + root @ rng.standard_normal(size)

    times, half = 0.05 * np.arange(1, steps + 1), {"x": slice(None, None, 2)}
    truth, obs = twin_experiment(noisy, start, times, obs_error=0.4, where=half, seed=0)
    members = start.da.sample(1.0, members=25, seed=0)
    return members.da.cycle(model, obs, method, model_error=error, seed=0), truth


def main() -> None:
    short = "--short" in sys.argv
    errors = [lorenz63(60 if short else 2000, seed) for seed in range(1 if short else 5)]
    print(f"Lorenz-63, 800 particles: RMSE {np.median(errors):.3f}, of {np.round(errors, 3)}")

    figure, axes = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
    runs = {name: random_walk(method, 30 if short else 120) for name, method in FILTERS.items()}
    print(f"\nA random walk, whose Kalman variance is {KALMAN_VARIANCE:.4f}")
    print(pd.DataFrame({name: scores(*run, 20) for name, run in runs.items()}).T.round(3))
    for name, (result, truth) in runs.items():
        (result.u_spread**2).mean("x").plot(ax=axes[0], label=name, ylim=(0, 0.12))
        ranks = result.isel(time=slice(20, None)).da.verify(truth.isel(time=slice(20, None)))
        ranks.u_rank_histogram.plot.step(ax=axes[1], where="mid")
    axes[0].axhline(KALMAN_VARIANCE, color="k", linestyle=":", label="Kalman")
    axes[0].set(title="Analysis variance", ylabel="")
    axes[1].set(title="Rank of the truth", ylabel="count")
    axes[0].legend(ncols=2)
    figure.savefig("particle_filters.png", dpi=100)

    steps, chosen = 10 if short else 300, ("one stage", "beta from ranks")
    found = {name: scores(*lorenz96(FILTERS[name], 1000, steps), steps // 3) for name in chosen}
    print(f"\nLorenz-96 with 1,000 variables\n{pd.DataFrame(found).T.round(3)}")


if __name__ == "__main__":
    main()
