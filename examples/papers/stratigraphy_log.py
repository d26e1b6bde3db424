"""Paper I of Skauvold's thesis, the real case: 50 layers conditioned on a gamma-ray log.

    python -m examples.papers.stratigraphy_log [LOG.csv | LOG.las] [--short]

The whole log is taken to span five million years. Without a path, a run of the model makes one.
The simulator and the basin are ours, so the numbers are not the thesis's.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from examples.papers.basins import TRANSFORM, band, draw_prior, section
from xrda.models import Basin, Wells, read_well_log

BLOCK, GAMMA_ERROR, THICKNESS_ERRORS = 5, 3.0, (3000.0, 30.0)
BASIN = Basin(
    shape=(30, 6),
    spacing=15_000.0,
    step=100_000.0,
    land=(4e3, 7e3, 12e3, 20e3),
    marine=(1e2, 4e2, 2e3, 6e3),
    wave_base=100.0,
    subsidence=2e-4,
    active=1.0,
)


def prior_of(layers: int, members: int) -> xr.Dataset:
    mean = BASIN.initial_state(layers, relief=(100.0, -2500.0))
    mean.supply[:] = 3.0
    return draw_prior(mean, members, 0, relief=200, reach=150_000, sea=100, supply=1.0)


def synthetic_log(wells: Wells, run: xr.Dataset) -> xr.DataArray:
    column = wells.columns(run).isel(well=0)
    tops = column.elevation.values
    heights = np.linspace(tops[0], tops[-1], 5000)[1:]
    values = column.gamma_ray.values[np.searchsorted(tops, heights)]
    return xr.DataArray(values, {"depth": tops[-1] - heights}).sortby("depth")


def block_gamma(wells: Wells, state: xr.Dataset) -> xr.DataArray:
    gamma = wells.columns(state).gamma_ray.isel(well=0, layer=slice(1, None))
    return 1 / (1 / gamma).coarsen(layer=BLOCK).mean()


def condition(path: Path | None, layers: int = 50, members: int = 100):
    """The wells, the observed block means and thicknesses, and the members of each run."""
    drawn = prior_of(layers, members + 1)
    wells = Wells([(150_000.0, 30_000.0)], ["thickness", "gamma_ray"], block=BLOCK)
    prior, runs = drawn.isel(member=slice(-1)), BASIN(drawn, float(drawn.time), 0.0)
    free = runs.isel(member=slice(-1))
    log = (
        read_well_log(path).dropna("depth") if path else synthetic_log(wells, runs.isel(member=-1))
    )
    wells, bottom = wells.calibrated(free, log), float(log.depth[-1])
    thickness = wells.time_to_thickness(free, bottom - float(log.depth[0]))[0, ::BLOCK]
    means = wells.block_means(log, bottom - thickness)
    values = np.column_stack([thickness[1:], means]).ravel()
    obs = pd.DataFrame({"time": thickness.layer.values[1:].repeat(2), "value": values})
    results = {"prior": free}
    for error in THICKNESS_ERRORS:
        table = obs.assign(error=np.tile([error, GAMMA_ERROR], len(means)))
        options = {"operator": wells, "transform": TRANSFORM, "keep": "last", "seed": 0}
        results[f"thickness error {error:g} m"] = prior.da.cycle(BASIN, table, "enkf", **options)
    return wells, means, thickness, results


def misfits(
    wells: Wells, means: np.ndarray, thickness: xr.DataArray, results: dict
) -> pd.DataFrame:
    rows = {}
    for name, result in results.items():
        residual = block_gamma(wells, result) - xr.Variable("layer", means)
        tops = wells.columns(result).elevation
        rows[name] = {
            "gamma RMS of the mean": float(np.sqrt((residual.mean("member") ** 2).mean())),
            "of the members": float(np.sqrt((residual**2).mean())),
            "thickness": float((tops.isel(layer=-1) - tops.isel(layer=0)).mean()),
            "logged": float(thickness[-1]),
        }
    return pd.DataFrame(rows).T


def draw(wells: Wells, means: np.ndarray, thickness: xr.DataArray, results: dict) -> None:
    figure, axes = plt.subplots(3, 3, figsize=(15, 11), layout="constrained")
    for (top, middle), (name, result) in zip(axes[:2].T, results.items(), strict=True):
        section(result, top, name, row=2)
        top.axvline(wells.places[0][0] / 1000, color="r")
        column = wells.columns(result).isel(well=0)
        band(column.gamma_ray.isel(layer=slice(1, None)), middle, "layers, 90%", 0.9)
        middle.stairs(means, thickness.layer, baseline=None, color="k", label="logged block means")
        middle.legend()
        middle.sharey(axes[1, 0])
        piled = (column.elevation - column.elevation.isel(layer=0)).rename("thickness")
        for ax, curve in zip(axes[2], (piled, result.supply, result.sea_level), strict=True):
            band(curve, ax, name, 0.9)
    axes[2, 0].plot(thickness.layer, thickness, "k.", label="observed")
    axes[2, 0].legend()
    figure.savefig("stratigraphy_log.png", dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("log", nargs="?", type=Path)
    parser.add_argument("--short", action="store_true")
    options = parser.parse_args()
    found = condition(options.log, *((10, 20) if options.short else ()))
    print(f"Gamma ray of the pure classes: {np.round(found[0].gamma)} API")
    print(misfits(*found).round(1).to_string())
    draw(*found)


if __name__ == "__main__":
    main()
