"""Speed on a model state: four coupled variables on twenty levels, observed by profiles.

    python -m examples.benchmarks.three_dimensions [--short]

NEDAS is run if it is installed. Errors are the RMSE of the mean as a share of the prior's.
"""

import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
import xarray as xr

import xrda
from examples.benchmarks.coupled_volume import DIMS, column_letkf, volume
from examples.benchmarks.synthetic import Case, measured

RADIUS = 7.3  # the Gaspari-Cohn taper most like the Gaussian of `column_letkf`


def nedas(prior: xr.Dataset, obs: pd.DataFrame) -> xr.Dataset:
    """Its compiled transform, once for each column, which is the quickest way to drive it."""
    from NEDAS.assim_tools.assimilators.ETKF.core import ensemble_transform_weights
    from NEDAS.assim_tools.localization.distance_based import gaspari_cohn_func

    state = prior.to_dataarray().transpose("y", "x", "variable", "height", "member").astype(float)
    at = {dim: xr.DataArray(obs[dim].values, dims="obs") for dim in DIMS[1:]}
    predicted = np.hstack([prior[k].sel(at).transpose("member", "obs") for k in "tuv"], dtype=float)
    values, errors = (
        np.hstack([obs[k + end] for k in "tuv"], dtype=float) for end in ("", "_error")
    )
    places, members = np.tile(obs[["y", "x"]].values, (3, 1)), state.values.copy()
    for column in np.ndindex(members.shape[:2]):
        distance = np.hypot(*(places - column).T)
        if len(near := np.flatnonzero(distance < RADIUS)):
            seen = values[near], errors[near], np.ascontiguousarray(predicted[:, near])
            taper = np.sqrt(gaspari_cohn_func(distance[near], RADIUS).clip(0.0))
            members[column] @= ensemble_transform_weights(
                *seen, taper, np.eye(len(predicted)), True
            )
    return state.copy(data=members).to_dataset("variable")


def ours(method: object, prior: xr.Dataset, obs: pd.DataFrame) -> xr.Dataset:
    return prior.da.assimilate(obs, method, seed=0)


def row(case: Case, run: Callable[..., xr.Dataset]) -> dict[str, float]:
    prior, obs, truth = case
    result, seconds, memory = measured(partial(run, prior, obs), 5 if prior.nbytes < 1e8 else 1)
    before, after = (
        ((one[[*"htuv"]].mean("member") - truth) ** 2).mean() for one in (prior, result)
    )
    errors = {name: float(np.sqrt(after[name] / before[name])) for name in "htuv"}
    return {"seconds": seconds, "memory, in ensembles": memory * 1e9 / prior.nbytes} | errors


def more_variables(case: Case) -> Case:
    """Each of the four ten times over, with noise of its own."""
    prior, rng = case.prior.copy(), np.random.default_rng(0)
    for name, one in case.prior.items():
        for copy in range(9):
            prior[f"{name}{copy}"] = one + float(one.std()) / 5 * rng.standard_normal(
                one.shape, "f4"
            )
    return case._replace(prior=prior)


def main() -> None:
    short, default = "--short" in sys.argv, partial(ours, "enif")
    case = volume(12, 6, 4, 12) if short else volume()
    runs = {"NumPy LETKF": column_letkf, "default": default}
    runs["LETKF"] = partial(ours, xrda.LETKF(localization=RADIUS))
    runs |= {"NEDAS": nedas} if find_spec("NEDAS") else {}
    for run in runs.values():  # so that nothing below includes compiling
        run(case.prior, case.obs)
    rows = {name: row(case, run) for name, run in runs.items()}
    larger = {
        "ten times the levels": partial(volume, levels=200),
        "ten times the variables": partial(more_variables, case),
        "ten times the observations": partial(volume, profiles=750),
        "300 a side, 3,000 profiles": partial(volume, 300, 3000),
    }
    rows |= {} if short else {name: row(make(), default) for name, make in larger.items()}
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
