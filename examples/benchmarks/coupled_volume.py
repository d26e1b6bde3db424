"""Four coupled variables on levels, observed by profiles, and a column LETKF in plain NumPy."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from examples.benchmarks.synthetic import Case

DIMS = ("member", "height", "y", "x")


def volume(
    side: int = 48, profiles: int = 75, levels: int = 20, members: int = 40, seed: int = 1
) -> Case:
    """Correlations vary in length and direction."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((side, side)) * 1.0
    wavy = [y + 8 * np.sin(x / 17), x + 8 * np.sin(y / 23)]

    def pattern() -> np.ndarray:
        parts = (
            s**1.5 * ndimage.gaussian_filter(rng.standard_normal((side, side)), s) for s in (2, 5)
        )
        return ndimage.map_coordinates(sum(parts), wavy, order=3, mode="mirror")

    z, modes = np.linspace(0, 1, levels), np.arange(5)[:, None]
    patterns = np.array([[pattern() for _ in modes] for _ in range(members + 1)])
    h = np.einsum("ekyx,kz->ezyx", patterns, np.cos(np.pi * modes * z) / (1 + modes)).astype("f4")
    fields = {
        "h": h,
        "t": np.gradient(h, axis=1),
        "u": -np.gradient(h, axis=2),
        "v": np.gradient(h, axis=3),
    }
    noisy = {
        k: (DIMS, v + v.std() / 20 * rng.standard_normal(v.shape, "f4")) for k, v in fields.items()
    }
    every = xr.Dataset(noisy, {"height": z * 1e4, "y": y[:, 0], "x": x[0]})
    truth, prior = every.isel(member=0), every.isel(member=slice(1, None))
    at = (
        xr.DataArray(i, dims="site")
        for i in np.divmod(rng.choice(side**2, profiles, replace=False), side)
    )
    obs = (
        truth[["t", "u", "v"]]
        .isel(dict(zip("yx", at, strict=True)))
        .to_dataframe()
        .reset_index()
        .drop(columns="site")
    )
    for name in "tuv":
        obs[f"{name}_error"] = error = float(prior[name].std()) / 4
        obs[name] += error * rng.standard_normal(len(obs))
    return Case(prior, obs, truth)


def column_letkf(prior: xr.Dataset, obs: pd.DataFrame, width: float = 2.0) -> xr.Dataset:
    """One transform for each column, with Gaussian weights on the observations."""
    state = prior.to_dataarray().transpose("y", "x", "variable", "height", "member").astype(float)
    mean, size = state.mean("member"), prior.sizes["member"]
    at = {dim: xr.DataArray(obs[dim].values, dims="obs") for dim in DIMS[1:]}
    scaled = [
        (prior[k].sel(at).transpose("obs", "member").values - obs[[k]].values)
        / obs[[f"{k}_error"]].values
        for k in "tuv"
    ]
    misfits, places = np.concatenate(scaled), pd.concat([obs[["y", "x"]]] * 3).values
    innovation, predicted = -misfits.mean(1), misfits - misfits.mean(1, keepdims=True)
    anomalies = (state - mean).values
    for column in np.ndindex(anomalies.shape[:2]):
        weight = np.exp(-((places - column) ** 2).sum(1) / (2 * width**2))
        near = weight > 1e-3
        weighted = predicted[near].T * weight[near]
        values, vectors = np.linalg.eigh(weighted @ predicted[near] + (size - 1) * np.eye(size))
        shift = vectors @ (vectors.T @ (weighted @ innovation[near]) / values)
        anomalies[column] = anomalies[column] @ (
            (vectors * np.sqrt((size - 1) / values)) @ vectors.T + shift[:, None]
        )
    return (mean + state.copy(data=anomalies)).to_dataset("variable")
