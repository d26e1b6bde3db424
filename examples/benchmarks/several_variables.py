"""Skill with several variables: the untuned default against the LETKF at its best radii.

    python -m examples.benchmarks.several_variables [--data FOLDER] [--only WORD ...] [--short]

Without the folder of real files, the storm is left out.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xrda
from examples.benchmarks.coupled_volume import volume
from examples.benchmarks.synthetic import Case
from examples.benchmarks.turbulence import NETWORKS, balanced_ensemble, balanced_trial

TRUTHS = 5
Radii = tuple[float, float]  # horizontal and vertical
_balanced = cache(balanced_ensemble)


def balanced(network: str) -> list[Case]:
    return [balanced_trial(_balanced(), network, member) for member in range(3, 32, 6)]


def storm(data: Path, names: str, count: int) -> list[Case]:
    """Times of a winter storm as members. Errors are a quarter of the spread."""
    every, cases = xr.open_dataset(data / "ensembles/storm.nc").load(), []
    for member in np.linspace(2, 28, TRUTHS).astype(int):
        rng = np.random.default_rng([member, count])
        truth, prior = every.isel(member=member), every.drop_isel(member=member)
        obs = truth[[*names]].to_dataframe().dropna().sample(count, random_state=rng).reset_index()
        for name in names:
            obs[f"{name}_error"] = error = float(np.sqrt(prior[name].var("member").mean())) / 4
            obs[name] += error * rng.standard_normal(count)
        cases.append(Case(prior, obs, truth))
    return cases


def scores(cases: list[Case], method: object) -> pd.DataFrame:
    """By variable: the CRPS as a share of the prior's, and how often 80% intervals cover."""
    rows = []
    for prior, obs, truth in cases:
        before = prior.da.verify(truth)
        after = prior.da.assimilate(obs, method, seed=0).da.verify(truth)
        for name in truth:
            share = after[f"{name}_crps"] / before[f"{name}_crps"]
            rows.append((name, float(share), float(after[f"{name}_coverage"])))
    return pd.DataFrame(rows, columns=["name", "crps", "covers"]).groupby("name").mean()


def letkf_in_hindsight(cases: list[Case], start: float) -> dict[Radii, pd.Series]:
    """The CRPS at each pair of radii met on a walk downhill, and on either side of the best."""
    found: dict[Radii, pd.Series] = {}
    prior = cases[0].prior
    top = float(np.ptp(prior.height.values)) if "height" in prior else 0.0

    def score(power: float, vertical: float) -> float:
        if (radii := (start * 2**power, vertical)) not in found:
            limit = vertical if vertical < np.inf else None
            found[radii] = scores(
                cases, xrda.LETKF(localization=radii[0], vertical_localization=limit)
            ).crps
        return float(found[radii].mean())

    power, vertical = 0.0, np.inf
    for lower in (4 * top, 2 * top, top, top / 2, top / 4, 0.0):
        while (
            best := min((power, power - 0.5, power + 0.5), key=lambda p: score(p, vertical))
        ) != power:
            power = best
        if not lower or score(power, lower) > 1.003 * score(power, vertical):
            break
        vertical = lower
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--short", action="store_true")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The innovations contradict")  # as poor radii do
    sets: dict[str, tuple[Callable[[], list[Case]], float]] = {
        f"balanced, {network}": (partial(balanced, network), 3500.0) for network in NETWORKS
    }
    sets["volume"] = lambda: [volume(seed=seed) for seed in range(1, 1 + TRUTHS)], 11.0
    for names in ("p", "uv", "ptuv") if args.data else ():
        for count in (40, 200):
            sets[f"storm, {count} of {names}"] = partial(storm, args.data, names, count), 2000.0
    if args.short:
        sets = {"volume": (lambda: [volume(12, 6, 4, 12)], 8.0)}
    print(
        "| Case | Default | LETKF (radii) | Ratio | Worst variable | 80% covers |\n"
        + "|---" * 6
        + "|"
    )
    ratios = []
    for label, (make, start) in sets.items():
        if not any(word in label for word in args.only):
            continue
        ours, rivals = scores(cases := make(), "enif"), letkf_in_hindsight(cases, start)
        best = min(rivals, key=lambda radii: rivals[radii].mean())
        ratios.append((ours.crps / rivals[best]).mean())
        worst = (ours.crps / pd.DataFrame(rivals).min(axis=1)).max()  # each at its own best
        covers = f"{ours.covers.min():.0%} to {ours.covers.max():.0%}"
        radii = ", ".join(f"{one:,.0f}" for one in best if one < np.inf)
        print(
            f"| {label} | {ours.crps.mean():.3f} | {rivals[best].mean():.3f} ({radii}) | "
            f"{ratios[-1]:.3f} | {worst:.3f} | {covers} |",
            flush=True,
        )
    print(f"\nMean ratio {np.mean(ratios):.3f}")


if __name__ == "__main__":
    main()
