"""Skill on real ensembles: the untuned default against filters tuned with hindsight.

One member is the truth. It is observed at random cells with noise of a quarter of the RMS spread,
and the others are updated. The score is their CRPS over the grid as a share of the prior's.

    python -m examples.benchmarks.leave_one_out [--data FOLDER] [--only NAME ...] [--short]

Without the folder of real files, only the ensembles from iris-sample-data are run.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr

import xrda

IRIS = Path(iris_sample_data.path)
Trial = tuple[xr.Dataset, pd.DataFrame, xr.Dataset]


def _open(path: Path, name: str, member: str, **index: int | slice) -> xr.Dataset:
    field = xr.open_dataset(path)[name].isel(index).reset_coords(drop=True).load()
    return field.drop_vars(member).rename({member: "member"}).to_dataset(name="value")


CENTRE = dict.fromkeys(("projection_x_coordinate", "projection_y_coordinate"), slice(40, 160))
NO_POLES = {"latitude": slice(1, -1, 2), "longitude": slice(None, None, 2)}
ENSEMBLES: dict[str, Callable[[Path], xr.Dataset]] = {
    "z500": lambda data: _open(data / "ensembles/z500_ens.nc", "z", "number"),
    "mogreps": lambda data: _open(
        data / "ensembles/mogreps_uk_t2m_20170602T15.nc", "air_temperature", "realization", **CENTRE
    ),
    "access": lambda data: _open(
        data / "ensembles/access_ge3_t2m_20220519.nc", "air_temperature", "realization"
    ),
    "glosea4": lambda data: _open(
        data / "ensembles/glosea4.nc", "surface_temperature", "realization", time=3, **NO_POLES
    ),
    "era5": lambda data: _open(
        data / "ensembles/era5-levels-members.nc", "t", "number", time=0, isobaricInhPa=0
    ),
    "ostia": lambda _: _open(
        IRIS / "ostia_monthly.nc", "surface_temperature", "time", time=slice(31)
    ),
    "a1b": lambda _: _open(
        IRIS / "A1B_north_america.nc", "air_temperature", "time", time=slice(None, None, 8)
    ),
}


def trials(ensemble: xr.Dataset, count: int, truths: int = 8) -> Iterator[Trial]:
    """The prior, the observations and the truth, for members spread evenly over the ensemble."""
    for member in np.linspace(0, ensemble.sizes["member"] - 1, truths).round().astype(int):
        rng = np.random.default_rng([member, count])
        truth, prior = ensemble.isel(member=member), ensemble.drop_isel(member=member)
        error = float(np.sqrt(prior["value"].astype(float).var("member", ddof=1).mean())) / 4
        obs = truth.to_dataframe().dropna().sample(count, random_state=rng).reset_index()
        yield (
            prior,
            obs.assign(value=obs["value"] + error * rng.standard_normal(count), error=error),
            truth,
        )


def crps_share(prior: xr.Dataset, obs: pd.DataFrame, truth: xr.Dataset, method: object) -> float:
    analysis = prior.da.assimilate(obs, method, seed=0)
    return float(analysis.da.verify(truth).value_crps / prior.da.verify(truth).value_crps)


def domain_size(ensemble: xr.Dataset) -> float:
    spans = {str(dim): np.ptp(ensemble[dim].values) for dim in ensemble.dims if dim != "member"}
    size = float(np.hypot(*spans.values()))
    return min(111 * size, 12742) if "latitude" in spans else size


def best_radius(cases: list[Trial], kind: type, size: float) -> tuple[float, float]:
    """The best mean score and its radius, from a 64th of the domain to four times it."""
    scores: dict[float, float] = {}

    def score(power: float) -> None:
        method = kind(localization=size * 2**power)
        scores[power] = float(np.mean([crps_share(*case, method) for case in cases]))

    for power in range(-6, 3):
        score(power)
        if len(scores) > 2 and min(scores[power], scores[power - 1]) > 1.05 * min(scores.values()):
            break  # well past the best
    best = min(scores, key=scores.__getitem__)
    for power in (best - 0.5, best + 0.5):
        score(power)
    best = min(scores, key=scores.__getitem__)
    return scores[best], size * 2**best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(ENSEMBLES))
    parser.add_argument("--short", action="store_true")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The innovations contradict")  # as poor radii do
    names = args.only or (
        ["a1b"] if args.short else list(ENSEMBLES) if args.data else ["ostia", "a1b"]
    )
    print("| Ensemble | Observations | Default | Tapered EnKF (radius) | LETKF (radius) | Ratio |")
    print("|---|---|---|---|---|---|")
    ratios = []
    for name in names:
        ensemble = ENSEMBLES[name](args.data)
        for count in (40,) if args.short else (40, 300):
            cases = list(trials(ensemble, count, 2 if args.short else 8))
            ours = np.mean([crps_share(*case, "enif") for case in cases])
            rivals = [
                best_radius(cases, kind, domain_size(ensemble)) for kind in (xrda.EnKF, xrda.LETKF)
            ]
            ratios.append([ours / score for score, _ in rivals])
            cells = " | ".join(f"{score:.3f} ({radius:,.0f})" for score, radius in rivals)
            print(
                f"| {name} | {count} | {ours:.3f} | {cells} | {max(ratios[-1]):.3f} |", flush=True
            )
    taper, letkf = np.mean(ratios, axis=0)
    print(f"\nMean ratio to the better rival {np.max(ratios, axis=1).mean():.3f}, ", end="")
    print(f"to the tapered EnKF {taper:.3f}, to the LETKF {letkf:.3f}")


if __name__ == "__main__":
    main()
