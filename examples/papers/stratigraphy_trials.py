"""Paper I of Skauvold's thesis, the synthetic study: Tables I.3 and I.4.

    python -m examples.papers.stratigraphy_trials [--short | --fine]

The thesis's simulator is proprietary and this is `xrda.models.Basin`, so the numbers are not its.
Cells are 400 m wide; --fine takes the thesis's 100 m, and many times as long.
The default runs both in `history_match` and in `cycle`.
"""

import sys
import warnings
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xrda
from examples.papers.basins import TRANSFORM, band, draw_prior, section
from xrda.models import Basin, Wells

ERRORS = {"top": 2**0.5, "log_ratios": 0.5**0.5}
WELL = Wells([(4900.0, 500.0)])
BLIND = Wells([(x, 900.0) for x in range(900, 7000, 1000)])


def trial(basin: Basin, layers: int, members: int, seed: int) -> tuple[xr.Dataset, dict]:
    """The truth, and each method's members. The data are the true values, without noise."""
    share = 200 / (basin.source_cells * basin.spacing)  # the thesis's source is 200 m wide
    mean = basin.initial_state(layers)
    mean.supply[:] *= share
    sizes = {"relief": 40, "reach": 2880, "sea": 10, "supply": 20 * share}
    drawn = draw_prior(mean, members + 1, seed, **sizes)
    truth, prior, times = drawn.isel(member=-1), drawn.isel(member=slice(-1)), drawn.knot.values

    def run(state: xr.Dataset, look) -> tuple[xr.Dataset, list]:
        seen = []
        for start, end in pairwise(times):
            state = basin(state, start, end)
            seen.append(look(state))
        return state, seen

    truth, tables = run(truth, WELL.observe)
    obs = pd.concat(tables, ignore_index=True)
    obs["error"] = obs.quantity.map(ERRORS)
    runs = []

    def forward(parameters: xr.Dataset) -> xr.DataArray:
        state, seen = run(parameters, WELL)
        runs[:] = [runs[0] if runs else (state, xr.concat(seen, "obs")), state]
        return xr.concat(seen, "obs")

    shared, timeless = {"transform": TRANSFORM, "seed": seed}, obs[["value", "error"]]
    prior.da.history_match(forward, timeless, "enkf", steps=4, **shared)
    (free, predicted), matched = runs
    prior.da.history_match(forward, timeless, steps=4, **shared)
    shared["outlier_threshold"] = None
    filters = {"operator": WELL, "keep": "last", **shared}
    return truth, {
        "prior": free,
        "EnKF": prior.da.cycle(basin, obs, "enkf", **filters),
        "EnS": free.da.assimilate(timeless, "enkf", operator=predicted, **shared),
        "MDA": matched,
        "default": runs[1],
        "default, cycled": prior.da.cycle(basin, obs, **filters),
        "EnKF, local in time": prior.da.cycle(
            basin, obs, xrda.EnKF(vertical_localization=15 * basin.step), **filters
        ),
    }


def scored(state: xr.Dataset) -> dict[str, xr.DataArray]:
    """Elevations and log-ratios of the deposited layers at each blind well, and the curves."""
    seen = BLIND.columns(state).isel(layer=slice(1, None)).reset_coords(drop=True)
    ratios = np.log(seen.proportions[..., :3, :] / seen.proportions.isel(grain=3, drop=True))
    wells = {
        (name, f"well {at + 1}"): one.isel(well=at)
        for name, one in (("z", seen.elevation), ("s", ratios))
        for at in range(len(BLIND.places))
    }
    return wells | {
        (name, ""): state[name].reset_coords(drop=True) for name in ("sea_level", "supply")
    }


def scores(truth: xr.Dataset, results: dict) -> list[dict]:
    rows, true = [], scored(truth)
    for method, result in results.items():
        for (name, well), members in scored(result).items():
            found = members.rename("v").da.verify(true[name, well])
            numbers = {"MSE": found.v_rmse**2, "CRPS": found.v_crps, "80% covers": found.v_coverage}
            labels = {"method": method, "variable": name, "well": well}
            rows += [labels | {"score": key, "value": float(one)} for key, one in numbers.items()]
    return rows


def draw(truth: xr.Dataset, results: dict) -> None:
    figure, axes = plt.subplots(3, 4, figsize=(17, 10), layout="constrained", sharey="row")
    for ax, name in zip(axes[0], ("truth", "prior", "EnKF", "default"), strict=True):
        section(results.get(name, truth), ax, name, row=truth.sizes["y"] // 3)
        ax.axvline(WELL.places[0][0] / 1000, color="r")
    for row, curve in zip(axes[1:], ("supply", "sea_level"), strict=True):
        for ax, name in zip(row, ("EnKF", "EnS", "MDA", "default"), strict=True):
            band(results["prior"][curve], ax, "prior")
            band(results[name][curve], ax, name)
            ax.plot(truth.knot, truth[curve], "k", label="truth")
            ax.legend()
    figure.savefig("stratigraphy_trials.png", dpi=80)


def main() -> None:
    warnings.filterwarnings("ignore", "The innovations contradict")
    short, rows = "--short" in sys.argv, []
    coarser = 1 if "--fine" in sys.argv else 4
    basin = Basin(
        shape=(72 // coarser, 16 // coarser),
        spacing=100.0 * coarser,
        source_cells=max(2 // coarser, 1),
    )
    for seed in range(1 if short else 30):
        truth, results = trial(basin, *((3, 20) if short else (20, 100)), seed)
        rows += scores(truth, results)
        if seed == 0:
            draw(truth, results)
        print(f"Trial {seed + 1} done", file=sys.stderr)
    table, index = pd.DataFrame(rows), ["variable", "score"]
    by_well = table[(table.method == "EnKF") & (table.well != "")]
    print(
        f"Table I.3\n{by_well.pivot_table('value', index, 'well', sort=False).round(2).to_string()}"
    )
    print(
        "\nTable "
        f"I.4\n{table.pivot_table('value', index, 'method', sort=False).round(2).to_string()}"
    )


if __name__ == "__main__":
    main()
