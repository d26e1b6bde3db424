"""Responses that read many cells: travel times, time series at wells, and a scattered matrix.

python -m examples.benchmarks.wide_responses [--short]
"""

import sys
from importlib.util import find_spec

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.spatial.distance import cdist

import xrda
from examples import groundwater
from examples.benchmarks.synthetic import exponential_case, timed


def rays(seed: int, side: int = 40, count: int = 64, members: int = 100) -> dict[str, float]:
    """The means along straight lines across an exponential field, with an error of 0.03."""
    rng, axis = np.random.default_rng(seed), np.arange(side)
    zero = xr.Dataset(
        {"s": (("y", "x"), np.zeros((side, side)))}, {"y": axis * 1.0, "x": axis * 1.0}
    )
    drawn = zero.da.sample(xrda.Exponential(range=24.0), members=members + 1, seed=rng)
    truth, prior = drawn.isel(member=-1, drop=True), drawn.isel(member=slice(-1))
    operator = np.zeros((count, side, side))
    for at, ray in enumerate(operator):
        across = np.rint(np.linspace(*rng.uniform(0, side - 1, 2), side)).astype(int)
        (ray if at % 2 else ray.T)[across, axis] = 1 / side
    operator = operator.reshape(count, -1)
    values = operator @ truth.s.values.ravel() + rng.normal(0, 0.03, count)

    def forward(state: xr.Dataset) -> xr.DataArray:
        return xr.DataArray(
            state.s.values.reshape(members, -1) @ operator.T, dims=("member", "obs")
        )

    matched = prior.da.history_match(
        forward, pd.DataFrame({"value": values, "error": 0.03}), seed=seed
    )
    points = np.indices((side, side)).reshape(2, -1).T
    cross = operator @ np.exp(-cdist(points, points) / 8)
    departures = values + rng.normal(0, 0.03, (members, count)) - forward(prior).values
    change = departures @ np.linalg.solve(cross @ operator.T + 0.03**2 * np.eye(count), cross)
    ours, exact = (
        one.da.verify(truth).s_crps for one in (matched, prior + change.reshape(prior.s.shape))
    )
    return {
        "misfit": float(matched.misfit[-1]),
        "CRPS over the exact posterior's": float(ours / exact),
    }


def beside_the_peer(side: int, members: int) -> None:
    """The time of four updates, for 1,080 responses. That of the runs is taken off."""
    prior, forward, obs, truth = groundwater.experiment(side, members, 0, times=30)
    run = timed(lambda: forward(prior), 2)[1]

    def peer() -> xr.Dataset:
        from iterative_ensemble_smoother import ESMDA

        state = prior.copy(deep=True)
        smoother = ESMDA(obs.error.to_numpy() ** 2, obs.value.to_numpy(), alpha=4, seed=0)
        for _ in range(4):
            smoother.prepare_assimilation(Y=forward(state).values.T)
            updated = smoother.assimilate_batch(X=state.log_k.values.reshape(members, -1).T)
            state.log_k[:] = updated.T.reshape(state.log_k.shape)
        forward(state)
        return state

    ways = {"default": lambda: prior.da.history_match(forward, obs, seed=0)}
    ways |= (
        {"iterative_ensemble_smoother, ES-MDA": peer}
        if find_spec("iterative_ensemble_smoother")
        else {}
    )
    for name, way in ways.items():
        result, seconds = timed(way, 3)
        crps = float(result.da.verify(truth).log_k_crps)
        print(f"{name}: {seconds - 5 * run:.1f} s, CRPS {crps:.3f}")


def scattered(side: int, count: int, error: float = 0.01) -> None:
    """Each row reads three cells anywhere on the grid."""
    (prior, _, truth), rng = exponential_case(side, 1), np.random.default_rng(0)
    entries = (
        rng.random(3 * count),
        (np.arange(count).repeat(3), rng.integers(0, side**2, 3 * count)),
    )
    operator = sparse.csr_array(entries, (count, side**2))
    obs = pd.DataFrame(
        {"value": operator @ truth.t.values.ravel() + rng.normal(0, error, count), "error": error}
    )
    result, seconds = timed(lambda: prior.da.assimilate(obs, operator=operator, seed=0))
    misfit = float(np.sqrt(np.mean((result.obs_value - result.obs_analysis_mean) ** 2)))
    effort = f"{seconds:.0f} s, {int(result.solver_iterations)} iterations"
    print(f"{count:,} rows on {side**2:,} cells: {effort}, misfit {misfit:.2g}")


if __name__ == "__main__":
    if short := "--short" in sys.argv:
        print(rays(0, 12, 8, 30))
    else:
        print(pd.DataFrame(map(rays, range(6))).agg(["mean", "max"]).round(3))
    beside_the_peer(*(12, 30) if short else (40, 100))
    for side, count in [(30, 600)] if short else [(100, 20_000), (150, 20_000), (300, 20_000)]:
        scattered(side, count)
