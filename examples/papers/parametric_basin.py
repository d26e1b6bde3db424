"""Section 5 of Skauvold and Eidsvik (2019): three covariances for the thickness of a growing basin.

    python -m examples.papers.parametric_basin [--short]

The basin has 132 x 75 cells of 500 m, 15 layers, 50 members and two wells. The simulator is ours,
so the numbers are not the paper's.
"""

import sys
import warnings
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from examples.papers.basins import band, draw_prior, section
from xrda.models import Basin, Wells

ERROR, WELLS = 5.0, Wells([(14_000.0, 10_000.0), (26_000.0, 28_000.0)], ["thickness"])
COVARIANCES = {
    "semi-parametric": lambda prior: prior.da.fit_covariance("exponential"),
    "SPDE": lambda prior: prior.da.fit_covariance("spde", basis="variance"),
    "sample": lambda prior: prior,
}


def thickness_of(stack: xr.Dataset) -> xr.Dataset:
    piled = stack.elevation.isel(layer=-1, drop=True) - stack.elevation.isel(layer=0, drop=True)
    return piled.assign_attrs(units="m").to_dataset(name="thickness")


class Piling:
    """The filter's state is the thickness alone. The layers are kept here, and stretched to it."""

    def __init__(self, basin: Basin, stack: xr.Dataset) -> None:
        self.basin, self.stack = basin, stack

    def stretched(self, state: xr.Dataset) -> xr.Dataset:
        base = self.stack.elevation.isel(layer=0, drop=True)
        ratio = state.thickness.variable.clip(0) / thickness_of(self.stack).thickness.variable
        return self.stack.assign(elevation=(self.stack.elevation - base) * ratio + base)

    def __call__(self, state: xr.Dataset, start: float, end: float, rng: object) -> xr.Dataset:
        self.stack = self.basin(self.stretched(state), start, end)
        return thickness_of(self.stack)


def experiment(coarseness: int, layers: int, members: int, seed: int = 0):
    """The true layers, the true thickness in time, each filter's run, and members with no data."""
    basin = Basin(
        shape=(132 // coarseness, 75 // coarseness),
        spacing=500.0 * coarseness,
        step=100_000.0,
        substeps=2,
        land=(200.0, 350.0, 600.0, 1000.0),
        marine=(5.0, 20.0, 100.0, 300.0),
        wave_base=30.0,
        subsidence=5e-5,
    )
    mean = basin.initial_state(layers, relief=(30.0, -400.0))
    mean.supply[:] = 4.0 / coarseness
    drawn = draw_prior(
        mean, members + 1, seed, relief=40, reach=10_000, sea=30, supply=1.2 / coarseness
    )
    times, rng = drawn.knot.values, np.random.default_rng(seed)
    drawn = basin(drawn, *times[:2])
    truths, stack = [drawn.isel(member=-1)], drawn.isel(member=slice(-1))
    for start, end in pairwise(times[1:]):
        truths.append(basin(truths[-1], start, end))
    obs = pd.concat([WELLS.observe(one) for one in truths])
    obs = obs[["x", "y", "time"]].assign(thickness=rng.normal(obs.value, ERROR), error=ERROR)
    results = {
        name: attach(thickness_of(stack)).da.cycle(Piling(basin, stack), obs, "enkf", seed=seed)
        for name, attach in COVARIANCES.items()
    }
    for start, end in pairwise(times[1:]):
        stack = basin(stack, start, end)
    return (
        truths[-1],
        xr.concat([thickness_of(one) for one in truths], "time"),
        results,
        thickness_of(stack),
    )


def main() -> None:
    warnings.filterwarnings("ignore", "The fit of")  # the thin first layers have no one range
    stack, truth, results, _ = experiment(*((8, 3, 10) if "--short" in sys.argv else (1, 15, 50)))
    figure, axes = plt.subplots(3, 4, figsize=(18, 9), layout="constrained")
    last, rows, far = truth.thickness[-1], {}, {"x": 20_000, "y": 2000}
    widest = max(float(result.thickness_spread[-1].max()) for result in results.values())
    for (spread, rank, series), (name, result) in zip(axes.T[1:], results.items(), strict=True):
        result.thickness_spread[-1].plot(ax=spread, x="x", vmin=0, vmax=widest)
        ranks = 1 + (result.thickness[-1] < last).sum("member")
        ranks.rename("rank").drop_attrs(deep=False).plot(
            ax=rank, x="x", vmin=1, vmax=result.sizes["member"] + 1, cmap="RdBu_r"
        )
        for ax, what in ((spread, "spread"), (rank, "rank of the truth")):
            ax.plot(*np.transpose(WELLS.places), "k^")
            ax.set_title(f"{name}: {what}")
        band(result.thickness.sel(far, method="nearest"), series, "80%")
        series.plot(truth.time, truth.thickness.sel(far, method="nearest"), "k")
        series.set_title("far from both wells")
        found = result.isel(time=-1).da.verify(last)
        rows[name] = {
            k: float(found[f"thickness_{k}"]) for k in ("rmse", "spread", "crps", "coverage")
        }
    last.plot(ax=axes[0, 0], x="x")
    axes[0, 0].set_title("true thickness")
    section(stack, axes[1, 0], "true layers", row=stack.sizes["y"] // 2)
    axes[2, 0].remove()
    figure.savefig("parametric_basin.png", dpi=80)
    print(f"Thickness after the last step, in m\n{pd.DataFrame(rows).T.round(2)}")


if __name__ == "__main__":
    main()
