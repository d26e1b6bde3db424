"""Skauvold and Eidsvik (2019), Parametric spatial covariance models in the ensemble Kalman filter.

Tables 1, 2 and 3 and Figure 1, beside the paper's numbers and the exact Kalman values.

    python -m examples.papers.parametric_covariance [--short]
"""

import sys
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

import xrda
from xrda.models import bhattacharyya, frobenius, kalman_filter, kullback_leibler

SIDE, RANGE, TAPER, NOISE, PHI = 25, 10.0, 10.0, 0.5, 0.9
AXIS = np.arange(1.0, SIDE + 1)
CELLS = pd.MultiIndex.from_product([AXIS, AXIS], names=["y", "x"]).to_frame(index=False)
DISTANCE = cdist(CELLS, CELLS)
SIGMA = np.exp(-3 * DISTANCE / RANGE)
ROOT = np.linalg.cholesky(SIGMA)
PROBES = {"far": {"x": 2, "y": 13}, "near": {"x": 18, "y": 13}}
# The paper does not list its 15 sites. These leave (2, 13) far from data, and observe (18, 13),
# as its scores there imply.
SITES = pd.DataFrame(
    {
        "x": [18, 17, 20, 11, 13, 23, 22, 15, 9, 8, 24, 16, 12, 20, 14],
        "y": [13, 11, 12, 4, 22, 5, 21, 7, 23, 2, 15, 19, 12, 8, 16],
    }
)
PAPER_1 = {
    100: [[96000, 558, 63.3], [113, 26.2, 88.1], [0.01, 0.002, 4.54], [11.5, 2.78, 31.1]],
    1000: [[370, 40.3, 20.2], [52.1, 16, 87], [0.001, 0.0004, 1.8], [5.6, 1.36, 13.6]],
}
PAPER_2 = {
    100: [[0.372, 32.3, 0.241], [0.263, 76.7, 0.209], [0.245, 79.2, 0.197], [0.246, 79.1, 0.198]],
    1000: [[0.252, 72.7, 0.216], [0.262, 79.7, 0.205], [0.247, 80.0, 0.198], [0.247, 80.0, 0.198]],
}
PAPER_3 = {
    "far": [[1.93, 65, 0.62], [1.94, 79, 0.55], [1.89, 80, 0.54], [1.89, 80, 0.54]],
    "near": [[0.23, 74, 0.20], [0.23, 78, 0.19], [0.27, 78, 0.21], [0.23, 78, 0.19]],
}
# How each approach prepares the prior, and its method.
APPROACHES: dict[str, tuple[Callable[[xr.Dataset], xr.Dataset], xrda.EnKF]] = {
    "emp": (lambda prior: prior, xrda.EnKF()),
    "emp, loc": (lambda prior: prior, xrda.EnKF(localization=TAPER)),
    "par": (lambda prior: prior.da.fit_covariance(variance="constant"), xrda.EnKF()),
    "semi-par": (lambda prior: prior.da.fit_covariance(variance="local"), xrda.EnKF()),
}
SCORES = ["MSPE", "CovPr(80)", "CRPS"]


def fields(count: int, rng: np.random.Generator) -> xr.Dataset:
    values = (ROOT @ rng.standard_normal((SIDE**2, count))).reshape(SIDE, SIDE, count)
    return xr.Dataset({"u": (("y", "x", "member"), values)}, {"y": AXIS, "x": AXIS})


def scores(analysis: xr.Dataset, truth: xr.Dataset) -> list[float]:
    """The paper's MSPE is that of each member, about twice that of the mean."""
    found = analysis[["u"]].da.verify(truth)
    return [
        float(((analysis.u - truth.u) ** 2).mean()),
        100 * float(found.u_coverage),
        float(found.u_crps),
    ]


def exact_scores(variance: np.ndarray) -> list[float]:
    return [2 * np.mean(variance), 80.0, np.mean(np.sqrt(variance / np.pi))]


def gaspari_cohn(z: np.ndarray) -> np.ndarray:
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.select([z <= 1, z < 2], [inner, outer], 0.0)


def table_1(members: int, replicates: int, seed: int = 0) -> pd.DataFrame:
    rng, rows = np.random.default_rng([1, members + 10_000 * seed]), []
    for _ in range(replicates):
        prior = fields(members, rng)
        sample = np.cov(prior.u.values.reshape(-1, members))
        par, semi = (APPROACHES[name][0](prior) for name in ("par", "semi-par"))
        spread = np.sqrt(np.diag(sample))
        estimates = [
            sample,
            sample * gaspari_cohn(2 * DISTANCE / TAPER),
            float(par.u_covariance_variance)
            * np.exp(-3 * DISTANCE / float(par.u_covariance_range)),
            np.outer(spread, spread) * np.exp(-3 * DISTANCE / float(semi.u_covariance_range)),
        ]
        rows.append(
            [
                [f(one, SIGMA) for f in (kullback_leibler, bhattacharyya, frobenius)]
                for one in estimates
            ]
        )
    return pd.DataFrame(
        np.mean(rows, axis=0), list(APPROACHES), ["KL", "Bhattacharyya", "Frobenius"]
    )


def table_2(
    members: int, replicates: int, noises: tuple[float, ...] = (NOISE,)
) -> list[pd.DataFrame]:
    """One table for each level of noise."""
    rng, rows = np.random.default_rng([2, members]), []
    for _ in range(replicates):
        prior, truth = fields(members, rng), fields(1, rng).squeeze("member")
        ready = [(prepare(prior), method) for prepare, method in APPROACHES.values()]
        for noise in noises:
            obs = CELLS.assign(
                u=truth.u.values.ravel() + noise * rng.standard_normal(SIDE**2), error=noise
            )
            rows.append(
                [scores(one.da.assimilate(obs, method, seed=rng), truth) for one, method in ready]
            )
    tables = []
    for noise, means in zip(
        noises, np.reshape(rows, (replicates, len(noises), 4, 3)).mean(axis=0), strict=True
    ):
        (exact,) = kalman_filter(
            np.zeros(SIDE**2), SIGMA, [np.zeros(SIDE**2)], obs_covariance=noise**2
        )
        tables.append(
            pd.DataFrame(
                [*means, exact_scores(np.diag(exact.covariance))], [*APPROACHES, "Kalman"], SCORES
            )
        )
    return tables


def filtered(name: str, seed: list[int], steps: int) -> tuple[xr.Dataset, xr.Dataset]:
    """The last analysis and its truth. One seed gives every approach the same truth and noise."""
    rng, (prepare, method) = np.random.default_rng(seed), APPROACHES[name]
    state, truth = fields(100, rng), fields(1, rng).squeeze("member")
    for _ in range(steps):
        truth = PHI * truth + np.sqrt(1 - PHI**2) * fields(1, rng).squeeze("member")
        state["u"] = PHI * state.u + np.sqrt(1 - PHI**2) * fields(100, rng).u
        values = truth.u.values[SITES.y - 1, SITES.x - 1] + NOISE * rng.standard_normal(len(SITES))
        # After the first step the fit is attached, and `assimilate` refits it from where it was.
        state = state if "xrda_covariance" in state.coords else prepare(state)
        state = state.da.assimilate(SITES.assign(u=values), method, obs_error=NOISE, seed=rng)
    return state, truth


def table_3(replicates: int, steps: int = 10) -> dict[str, pd.DataFrame]:
    rows = []
    for replicate in range(replicates):
        for name in APPROACHES:
            state, truth = filtered(name, [3, replicate], steps)
            at = [{dim: [value] for dim, value in probe.items()} for probe in PROBES.values()]
            rows.append(
                [*(scores(state.sel(cell), truth.sel(cell)) for cell in at), scores(state, truth)]
            )
    means = np.reshape(rows, (replicates, 4, 3, 3)).mean(axis=0)
    exact = kalman_filter(
        np.zeros(SIDE**2),
        SIGMA,
        np.zeros((steps, len(SITES))),
        operator=np.eye(SIDE**2)[(SITES.y - 1) * SIDE + SITES.x - 1],
        obs_covariance=NOISE**2,
        transition=PHI,
        model_covariance=(1 - PHI**2) * SIGMA,
    )
    variance = np.diag(exact[-1].covariance).reshape(SIDE, SIDE)
    optimal = {key: variance[p["y"] - 1, p["x"] - 1] for key, p in PROBES.items()} | {
        "all cells": variance
    }
    return {
        key: pd.DataFrame(
            [*means[:, at], exact_scores(optimal[key])], [*APPROACHES, "Kalman"], SCORES
        )
        for at, key in enumerate(optimal)
    }


def show(title: str, ours: pd.DataFrame, paper: list[list[float]] | None) -> None:
    tables = {"ours": ours} | (
        {"paper": pd.DataFrame(paper, list(APPROACHES), ours.columns)} if paper else {}
    )
    text = pd.concat(tables, axis=1).to_string(float_format="{:.3g}".format, na_rep="")
    print(f"\n{title}\n{text}", flush=True)


def main() -> None:
    short = "--short" in sys.argv
    for members in (100,) if short else (100, 1000):
        show(f"Table 1, B = {members}", table_1(members, 1 if short else 20), PAPER_1[members])
        show(f"Table 2, B = {members}", table_2(members, 1 if short else 40)[0], PAPER_2[members])
    for key, table in (table_3(1, steps=2) if short else table_3(100)).items():
        show(f"Table 3, {key}", table, PAPER_3.get(key))
    noises = (0.1, 1.0) if short else (0.1, 0.25, 0.5, 1.0, 2.0, 4.0)
    tables = table_2(100, 1 if short else 20, noises)
    coverage = pd.DataFrame([table["CovPr(80)"] for table in tables], noises)
    show("Figure 1: coverage against the noise's standard deviation", coverage, None)
    coverage.plot(
        logx=True, marker="o", xlabel="noise standard deviation", ylabel="80% intervals cover (%)"
    )
    plt.savefig("parametric_coverage.png", dpi=90)


if __name__ == "__main__":
    main()
