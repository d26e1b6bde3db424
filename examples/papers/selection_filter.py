"""Conjard and Omre (2020), the selection ensemble Kalman filter and smoother: both test cases.

    python -m examples.papers.selection_filter [--short] [--through]

The paper's figures, and so its geometry, are not in its text. Ours is below, in cells of 21 x 21.
Its correlation length, 0.15, has no unit. We read it as a share of the side, since only then does
the second case's prior have the two modes that the paper describes. With --through the channel
crosses the whole domain.
"""

import sys
import warnings
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import find_peaks

import xrda
from xrda.models import Diffusion

SIZE, ERROR = 21, 0.1**0.5
LENGTH = 0.3  # m, in the correlation exp(-(d / LENGTH)^2)


def smooth(variance: float) -> xrda.Gaussian:
    return xrda.Gaussian(range=3**0.5 * LENGTH, variance=variance)


@dataclass(frozen=True)
class Case:
    name: str  # of the variable sought
    model: Diffusion
    mean: xr.Dataset
    priors: dict
    truth: xr.Dataset
    sites: list[tuple[int, int]]  # as (row, column); the first lies inside the anomaly
    seconds: int

    def observations(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        state = self.truth
        (rows, columns) = np.array(self.sites).T
        tables = []
        for time in range(self.seconds + 1):
            values = state.temperature.values[rows, columns] + rng.normal(0, ERROR, len(rows))
            places = {"y": state.y.values[rows], "x": state.x.values[columns], "time": time}
            tables.append(pd.DataFrame(places | {"temperature": values, "error": ERROR}))
            state = self.model(state, 0, 1)
        return pd.concat(tables)

    def filtered(self, members: xr.Dataset, seed: int) -> xr.Dataset:
        """Only the smoother's first time is wanted, so it rides along as the variable `initial`."""
        if self.name == "initial":
            members = members.assign(temperature=members.initial)
        options = {"keep": "last", "outlier_threshold": None, "seed": seed}
        return members.da.cycle(self.model, self.observations(seed), "enkf", **options)


def channel(seconds: int = 100, length: int = 13) -> Case:
    """A channel five cells wide runs north from a heat source on the southern edge."""
    source = np.zeros((SIZE, SIZE))
    source[0, 10] = 15.0
    model = Diffusion(source=source)
    mean, truth = model.initial_state(), model.initial_state()
    truth.log_diffusivity[:] = -12.0
    truth.log_diffusivity[:length, 8:13] = -5.0
    intervals = [(-np.inf, -0.3), (0.5, np.inf)]
    field = xrda.SelectionGaussian(smooth(1.6), coupling=0.9, intervals=intervals)
    priors = {"log_diffusivity": field, "temperature": smooth(2.0)}
    sites = [(4, 10), (10, 10), (16, 10), (5, 4), (5, 16)]
    return Case("log_diffusivity", model, mean, priors, truth, sites, seconds)


def hot_square(seconds: int = 50) -> Case:
    """A square of five cells by five starts at 45 degrees. The diffusivity is a prior draw."""
    model = Diffusion()
    mean = model.initial_state().rename(temperature="initial")
    mean.initial[:] = 28.75
    drawn = model.initial_state().da.sample({"log_diffusivity": smooth(2.0)}, members=1, seed=0)
    truth = drawn.isel(member=0, drop=True)
    truth.temperature[12:17, 12:17] = 45.0
    intervals = [(-np.inf, -0.2), (0.5, np.inf)]
    field = xrda.SelectionGaussian(smooth(10.0), coupling=0.8, intervals=intervals)
    priors = {"initial": field, "log_diffusivity": smooth(2.0)}
    sites = [(14, 14), (10, 10), (5, 5), (5, 15), (15, 5)]
    return Case(
        "initial", model, mean, priors, truth.assign(initial=truth.temperature), sites, seconds
    )


def valley(members: xr.DataArray) -> float:
    """The least density between the two tallest modes of all values, over the lesser mode's."""
    pooled = xr.DataArray(members.values.ravel(), dims="member", name="all")
    density = pooled.da.marginals(points=60).all_density.values
    peaks = find_peaks(density, prominence=0.005 * density.max())[0]
    if len(peaks) < 2:
        return 1.0
    first, second = sorted(peaks[np.argsort(density[peaks])[-2:]])
    return density[first:second].min() / min(density[first], density[second])


def two_modes(members: xr.DataArray) -> int:
    """The cells whose own marginal has two modes, each standing out by a tenth of the taller."""
    density = members.da.marginals(points=60)[f"{members.name}_density"].values.reshape(60, -1)
    return sum(len(find_peaks(one, prominence=0.1 * one.max())[0]) > 1 for one in density.T)


def run(case: Case, sizes: list[int], plain_size: int, sweeps: int, seed: int):
    """Scores for each way and size, and the last members of each way."""
    rows, results = [], {}

    def record(way: str, size: int, members: xr.Dataset) -> None:
        results[way] = field = members[case.name]
        error = field.da.marginals()[f"{case.name}_mode"] - case.truth[case.name]
        numbers = {"rmse": float(np.sqrt((error**2).mean())), "valley": valley(field)}
        numbers |= {
            "bimodal cells": two_modes(field),
            "rhat": float(members.get("selection_rhat", np.nan)),
        }
        rows.append({"way": way, "members": size, "seed": seed, **numbers})

    sampler = {"sweeps": sweeps, "seed": seed}
    pair = case.mean.da.sample(case.priors, members=plain_size, seed=seed)
    selected = pair.da.select(structured=True, **sampler).drop_vars(f"{case.name}_auxiliary")
    record("plain", plain_size, case.filtered(selected, seed))
    for size in sizes:
        pair = case.filtered(case.mean.da.sample(case.priors, members=size, seed=seed), seed)
        sampler["members"] = min(plain_size, 400)
        if size > SIZE**2 + 1:
            record("paper", size, pair.da.select(**sampler))
        record("structured", size, pair.da.select(structured=True, **sampler))
    return rows, results


def draw(case: Case, table: pd.DataFrame, results: dict, axes) -> None:
    truth = case.truth[case.name].reset_coords(drop=True)
    scale = {"vmin": float(truth.min()), "vmax": float(truth.max()), "add_colorbar": False}
    truth.plot(ax=axes[0], **scale)
    axes[0].plot(*(0.1 * np.array(case.sites).T[::-1]), "r.")
    axes[0].set_title(f"true {case.name}")
    for ax, way in zip(axes[1:3], ("plain", "structured"), strict=True):
        results[way].da.marginals()[f"{case.name}_mode"].plot(ax=ax, **scale)
        ax.set_title(f"MMAP, {way}")
        axes[3].hist(results[way].values.ravel(), 60, density=True, histtype="step", label=way)
    axes[3].set_title("all cells of all members")
    axes[3].legend()
    curves = table.pivot_table("rmse", "members", "way")
    for way in ("paper", "structured"):
        curves[way].dropna().plot(ax=axes[4], logx=True, marker="o", ylabel="RMSE of the MMAP")
    axes[4].axhline(curves.plain.mean(), color="k", linestyle=":", label="plain")
    axes[4].legend()


def main() -> None:
    # The sampler's R-hat is reported in the table.
    warnings.filterwarnings("ignore", "The chains have not mixed|Filter divergence")
    short, length = "--short" in sys.argv, SIZE if "--through" in sys.argv else 13
    cases = (channel(3), hot_square(3)) if short else (channel(length=length), hot_square())
    settings = ([450], 40, 1) if short else ([100, 250, 500, 2000, 10_000], 2000, 10)
    figure, axes = plt.subplots(2, 5, figsize=(18, 7), layout="constrained")
    for case, row in zip(cases, axes, strict=True):
        runs = [run(case, *settings, seed) for seed in range(1 if short else 3)]
        table = pd.DataFrame([line for lines, _ in runs for line in lines])
        summary = table.pivot_table("rmse", ["way", "members"], "seed").add_prefix("seed ")
        summary = summary.join(table.drop(columns="seed").groupby(["way", "members"]).mean())
        summary["gain"] = 1 - summary.rmse / summary.rmse["plain"].item()
        print(f"\n{case.name}: RMSE of the MMAP. A valley of 1 means one mode.")
        print(summary.round(2).to_string(), flush=True)
        draw(case, table, runs[0][1], row)
    figure.savefig("selection_filter.png", dpi=90)


if __name__ == "__main__":
    main()
