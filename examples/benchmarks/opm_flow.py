"""Permeability from well pressures and water cuts in OPM Flow, against iterative_ensemble_smoother.

    python -m examples.benchmarks.opm_flow [truths]

Each method gets 40 members and four steps. It needs flow, resfo and iterative_ensemble_smoother.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xrda
from examples.simulators import waterflood

MEMBERS, STEPS = 40, 4


def by_peer(
    kind: str,
    prior: xr.Dataset,
    responses: np.ndarray,
    simulator: xrda.ExternalProgram,
    obs: pd.DataFrame,
) -> tuple[xr.Dataset, float]:
    """The matched members and their misfit. ``responses`` are the prior's, as (member, obs)."""
    import iterative_ensemble_smoother as peer

    error, values = obs.error.to_numpy(), obs.value.to_numpy()
    smoother = getattr(peer, kind)(error**2, values, alpha=STEPS, seed=0)
    field, wanted = prior.permeability, pd.MultiIndex.from_frame(obs[["site", "quantity", "time"]])
    logs = np.log(field.values).reshape(MEMBERS, -1).T
    for _ in range(STEPS):
        smoother.prepare_assimilation(Y=responses.T.copy())
        logs = smoother.assimilate_batch(X=logs)
        members = prior.assign(permeability=field.copy(data=np.exp(logs.T).reshape(field.shape)))
        responses = simulator(members).set_index(obs=wanted.names).sel(obs=wanted.to_list()).values
    return members, float(np.mean(((responses - values) / error) ** 2))


def compare(seed: int, folder: Path) -> pd.DataFrame:
    simulator, drawn = waterflood.program(folder), waterflood.parameters(MEMBERS + 1, seed)
    truth, prior = drawn.isel(member=[-1]), drawn.isel(member=slice(-1))
    obs = waterflood.readings(simulator, truth, seed)
    matched = prior.da.history_match(simulator, obs, steps=STEPS, transform="log", seed=seed)
    results = {"prior": (prior, matched.misfit[0]), "default": (matched, matched.misfit[-1])}
    for kind in ("ESMDA", "AdaptiveESMDA"):
        results[kind] = by_peer(kind, prior, matched.obs_prior_predicted.values, simulator, obs)
    rows = {}
    for name, (members, misfit) in results.items():
        scores = members.da.verify(truth.isel(member=0, drop=True), transform="log", level=0.9)
        rows[name] = {
            "CRPS of log k": float(scores.permeability_crps),
            "90% cover": float(scores.permeability_coverage),
            "misfit": float(misfit),
        }
    return pd.DataFrame(rows).T


def main() -> None:
    warnings.simplefilter("ignore", xrda.XrdaWarning)  # the table gives the misfits
    tables = []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 3):
        with tempfile.TemporaryDirectory() as folder:
            tables.append(compare(seed, Path(folder)))
        print(f"Truth {seed}", tables[-1].round(3), sep="\n", flush=True)
    print(pd.concat(tables).groupby(level=0, sort=False).agg(["mean", "sem"]).round(3))


if __name__ == "__main__":
    main()
