"""Log-conductivity from heads in a steady aquifer: the default beside ES-MDA.

Water flows from a river on the west to one on the east, and a well pumps in the middle. The heads
depend on the conductivity everywhere, and not linearly. The rival gets its best radius.

With --transient the pump starts at time zero, and each well has a series of 30 heads.

    python -m examples.groundwater [--short] [--transient]
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.linalg
import xarray as xr

import xrda

HEAD_ERROR, PUMPING, STORAGE = 0.05, 4.0, 150.0
FIELD = xrda.Exponential(range=500.0, variance=1.0)


def system(log_conductivity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Finite volumes with harmonic means, as bands and inflow. The rivers stand at 10 m and 0 m."""
    k, side = np.exp(log_conductivity), len(log_conductivity)
    east, north = np.zeros((2, side, side))
    east[:, :-1], north[:-1] = 2 / (1 / k[:, 1:] + 1 / k[:, :-1]), 2 / (1 / k[1:] + 1 / k[:-1])
    diagonal = east + north + np.roll(east, 1, axis=1) + np.roll(north, 1, axis=0)
    diagonal[:, [0, -1]] += 2 * k[:, [0, -1]]
    inflow, bands = np.zeros((side, side)), np.zeros((side + 1, side**2))
    inflow[:, 0] = 2 * k[:, 0] * 10
    bands[0], bands[1], bands[side] = diagonal.ravel(), -east.ravel(), -north.ravel()
    return bands, inflow.ravel()


def heads(log_conductivity: np.ndarray, times: int = 0) -> np.ndarray:
    """The steady state with the pump on, or the first ``times`` steps after it starts."""
    (bands, inflow), side = system(log_conductivity), len(log_conductivity)
    pumped = inflow - PUMPING * (np.arange(side**2) == side // 2 * (side + 1))
    series = [scipy.linalg.solveh_banded(bands, inflow if times else pumped, lower=True)]
    if times:
        bands[0] += (storage := STORAGE / side**2)
        root = scipy.linalg.cholesky_banded(bands, lower=True), True
        for _ in range(times - 1):
            series.append(scipy.linalg.cho_solve_banded(root, pumped + storage * series[-1]))
    return np.reshape(series, (-1, side, side))


def experiment(side: int, members: int, seed: int, times: int = 0):
    """The prior, the forward model, the observed heads and the truth."""
    axis, rng = (np.arange(side) + 0.5) * 1000 / side, np.random.default_rng(seed)
    zero = xr.Dataset({"log_k": (("y", "x"), np.zeros((side, side)))}, {"y": axis, "x": axis})
    drawn = zero.da.sample(FIELD, members=members + 1, seed=rng)
    truth, prior = drawn.isel(member=-1, drop=True), drawn.isel(member=slice(-1))
    rows, columns = (np.mgrid[0.5:6, 0.5:6].reshape(2, -1) * side / 6).astype(int)

    def forward(parameters: xr.Dataset) -> xr.DataArray:
        values = [
            heads(field, times)[:, rows, columns].ravel() for field in parameters.log_k.values
        ]
        return xr.DataArray(np.array(values), dims=("member", "obs"))

    measured = heads(truth.log_k.values, times)[:, rows, columns]
    measured += rng.normal(0, HEAD_ERROR, measured.shape)
    places = {
        "x": np.resize(axis[columns], measured.size),
        "y": np.resize(axis[rows], measured.size),
    }
    obs = pd.DataFrame(places | {"value": measured.ravel()})
    return prior, forward, obs.assign(error=HEAD_ERROR), truth


def compare(
    side: int, members: int, trials: int, times: int = 0
) -> tuple[pd.DataFrame, dict[str, xr.Dataset]]:
    methods = {"default": "enif", "ES-MDA": "enkf"}
    methods |= {} if times else {"EnIF-MDA": xrda.EnIF(hybrid=0)}
    for radius in (400, 800, 1200, 1600, 2400):
        methods[f"ES-MDA, {radius} m"] = xrda.EnKF(localization=radius)
    scores = []
    for seed in range(trials):
        prior, forward, obs, truth = experiment(side, members, seed, times)
        results, seconds = {"prior": prior}, {"prior": np.nan}
        for name, method in methods.items():
            start = time.perf_counter()
            results[name] = prior.da.history_match(forward, obs, method, seed=seed)
            seconds[name] = time.perf_counter() - start
        for name, result in results.items():
            score = result.da.verify(truth)
            numbers = {key: float(score[f"log_k_{key}"]) for key in ("crps", "rmse", "coverage")}
            misfit = float(result.misfit[-1]) if "misfit" in result else np.nan
            scores.append({"method": name, **numbers, "misfit": misfit, "seconds": seconds[name]})
    return pd.DataFrame(scores).groupby("method", sort=False).mean(), results | {"truth": truth}


def main() -> None:
    times = 30 * ("--transient" in sys.argv)
    sizes = (12, 30, 1) if "--short" in sys.argv else (40, 100, 8 if times else 20)
    table, results = compare(*sizes, times)
    print(table.round(3).to_string())
    rival = table.filter(like=" m", axis=0).crps.idxmin()
    print(
        f"The default's CRPS is {table.crps['default'] / table.crps[rival]:.3f} of that of {rival}"
    )

    figure, axes = plt.subplots(1, 4, figsize=(14, 3.4), layout="constrained")
    for ax, name in zip(axes, ("truth", "default", rival, "ES-MDA"), strict=True):
        field = results[name].log_k
        mean = field.mean("member") if "member" in field.dims else field
        mean.plot(ax=ax, vmin=-2.5, vmax=2.5, cmap="RdBu_r", add_colorbar=ax is axes[-1])
        ax.set(title=name, aspect="equal")
    figure.savefig("groundwater.png", dpi=110)


if __name__ == "__main__":
    main()
