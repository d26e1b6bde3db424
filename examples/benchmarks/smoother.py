"""How near the smoothers come to the exact Kalman smoother, on linear models.

python -m examples.benchmarks.smoother [--short]
"""

import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage
from scipy.spatial.distance import cdist

import xrda

ERROR = 0.3


@dataclass(frozen=True)
class Drift:
    """A field that drifts along x, diffuses and decays, and gains correlated noise."""

    shape: tuple[int, ...]
    stations: int
    steps: int
    members: int = 30

    @cached_property
    def points(self) -> np.ndarray:
        return np.indices(self.shape).reshape(len(self.shape), -1).T * 1.0

    @cached_property
    def covariance(self) -> np.ndarray:
        return np.exp(-cdist(self.points, self.points) / 4)

    @cached_property
    def matrix(self) -> np.ndarray:
        cells = np.eye(len(self.points)).reshape(-1, *self.shape)
        moved = ndimage.shift(cells, [*[0] * len(self.shape), 1.5], order=1, mode="nearest")
        return (
            0.92
            * ndimage.gaussian_filter(moved, [0, *[0.5] * len(self.shape)])
            .reshape(len(cells), -1)
            .T
        )

    def noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return (
            rng.standard_normal((count, len(self.points))) @ np.linalg.cholesky(self.covariance).T
        )

    def __call__(self, state: xr.Dataset, start: float, end: float, rng: Any) -> xr.Dataset:
        values = state.u.values.reshape(self.members, -1) @ self.matrix.T
        values += 0.45 * self.noise(self.members, rng)
        return state.assign(u=state.u.copy(data=values.reshape(state.u.shape)))

    def experiment(self, seed: int) -> tuple[xr.Dataset, pd.DataFrame, np.ndarray, np.ndarray]:
        """The prior, the observations, and the exact filter's and smoother's means."""
        rng, dims = np.random.default_rng(seed), ("y", "x")[-len(self.shape) :]
        truth, *members = self.noise(self.members + 1, rng)
        mean, spread, kept, tables = 0 * truth, self.covariance, [], []
        for time in range(1, self.steps + 1):
            truth = self.matrix @ truth + 0.45 * self.noise(1, rng)[0]
            at = rng.choice(len(truth), self.stations, replace=False)
            values = truth[at] + rng.normal(0, ERROR, len(at))
            tables.append(pd.DataFrame(self.points[at], columns=dims).assign(time=time, u=values))
            ahead, wider = (
                self.matrix @ mean,
                self.matrix @ spread @ self.matrix.T + 0.45**2 * self.covariance,
            )
            back = np.linalg.solve(wider, self.matrix @ spread).T
            gain = np.linalg.solve(wider[np.ix_(at, at)] + ERROR**2 * np.eye(len(at)), wider[at]).T
            mean, spread = ahead + gain @ (values - ahead[at]), wider - gain @ wider[at]
            kept.append((mean, ahead, back))
        smoothed = [mean]
        for (filtered, *_), (_, ahead, back) in zip(kept[-2::-1], kept[:0:-1], strict=True):
            smoothed.insert(0, filtered + back @ (smoothed[0] - ahead))
        coords = {dim: np.arange(size * 1.0) for dim, size in zip(dims, self.shape, strict=True)}
        field = ("member", *dims), np.reshape(members, (-1, *self.shape))
        obs = pd.concat(tables).assign(error=ERROR)
        return (
            xr.Dataset({"u": field}, coords | {"time": 0}),
            obs,
            np.array([k[0] for k in kept]),
            np.array(smoothed),
        )


def distance(model: Drift, method: Any, seed: int, between: bool = False) -> float:
    """The RMS distance from the exact smoother; or with observations ``between`` the analyses,
    from the exact filter."""
    prior, obs, filtered, smoothed = model.experiment(seed)
    if method == "fitted":
        prior, method = prior.da.fit_covariance("exponential"), "enkf"
    options = {"times": np.arange(2, model.steps + 1, 2)} if between else {"lag": "full"}
    means = prior.da.cycle(model, obs, method, seed=seed, **options).u.mean("member").values
    exact = filtered[1::2] if between else smoothed
    return float(np.sqrt(np.mean((means.reshape(exact.shape) - exact) ** 2)))


def main() -> None:
    short = "--short" in sys.argv
    models = [Drift((30,), 5, 2)] if short else [Drift((80,), 12, 6), Drift((24, 24), 50, 6)]
    methods = {"default": "enif", "pure filter": xrda.EnIF(hybrid=0), "fitted": "fitted"}
    methods |= {f"LETKF {k}": xrda.LETKF(localization=k) for k in (6, 9, 12, 16, 22)}
    for model in models:
        found = {
            label: {
                name: np.mean(
                    [distance(model, one, seed, between) for seed in range(1 if short else 3)]
                )
                for name, one in methods.items()
            }
            for label, between in (("smoother", False), ("between analyses", True))
        }
        print(model.shape, pd.DataFrame(found).T.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
