"""Small ensembles, and dense references that share no code with the package."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

METHODS = ["enif", "enkf", "etkf", "letkf"]
REACH = 4.003296  # where x K1(x), the Matern correlation of smoothness one, is exp(-3)


def exponential(points, length, others=None):
    return np.exp(-3 * cdist(points, points if others is None else others) / length)


def taper(distance, radius):
    z = np.maximum(2 * distance / radius, 1e-12)
    inner = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    outer = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.where(z <= 1, inner, np.where(z < 2, outer, 0.0))


def draws(covariance, count, seed=0):
    root = np.linalg.cholesky(covariance + 1e-10 * np.eye(len(covariance)))
    return root @ np.random.default_rng(seed).standard_normal((len(covariance), count))


def grid_points(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes)).astype(float)


def sphere_points(latitude, longitude):
    north, east = np.deg2rad(np.ravel(latitude)), np.deg2rad(np.ravel(longitude))
    return 6371 * np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


@cache
def _planar(rows, columns, members, length, seed):
    covariance = exponential(grid_points(range(rows), range(columns)), length)
    return draws(covariance, members, seed).T.reshape(members, rows, columns)


def planar(rows=12, columns=15, members=20, length=8.0, seed=0):
    """An exponential field of variance one about 280 K."""
    values = 280 + _planar(rows, columns, members, length, seed)
    return xr.Dataset(
        {"t": (("member", "y", "x"), values, {"units": "K"})},
        {"member": np.arange(members), "y": np.arange(rows * 1.0), "x": np.arange(columns * 1.0)},
    )


def patterned(rows=14, columns=18, members=16):
    """A field that no stationary model describes: broad patterns over weak noise."""
    prior = planar(rows, columns, members, 4.0)
    weights = np.random.default_rng(5).standard_normal((3, members))
    waves = [np.sin(prior.x / 2), np.cos(prior.y / 1.5), np.sin((prior.x + prior.y) / 3)]
    broad = sum(
        xr.DataArray(w, dims="member") * wave for w, wave in zip(weights, waves, strict=True)
    )
    return prior.assign(t=prior.t.copy(data=(280 + 0.2 * (prior.t - 280) + broad).values))


def globe(members=15, step=15.0):
    """A global grid with a row at each pole."""
    latitude, longitude = np.arange(-90, 90.1, step), np.arange(0, 360, step)
    points = sphere_points(*grid_points(latitude, longitude).T).round(6)
    distinct, back = np.unique(points, axis=0, return_inverse=True)
    values = draws(exponential(distinct, 9000), members)[back.ravel()]
    return xr.Dataset(
        {
            "t": (
                ("lat", "lon", "number"),
                280 + values.reshape(len(latitude), len(longitude), -1),
                {"units": "K"},
            )
        },
        {"lat": latitude, "lon": longitude},
    )


def scattered(prior, count=25, seed=1):
    """Observations between the cells of a planar prior."""
    rng = np.random.default_rng(seed)
    places = {
        name: rng.uniform(float(prior[name].min()), float(prior[name].max()), count)
        for name in "xy"
    }
    return pd.DataFrame(
        places | {"t": 280 + rng.standard_normal(count), "error": rng.uniform(0.3, 0.6, count)}
    )


def bilinear(prior, obs):
    """The dense operator, by xarray's interpolation of every unit vector."""
    size = prior.sizes["y"] * prior.sizes["x"]
    units = np.eye(size).reshape(size, prior.sizes["y"], -1)
    basis = xr.DataArray(units, {"y": prior.y, "x": prior.x}, ("cell", "y", "x"))
    return basis.interp(x=("obs", obs.x.values), y=("obs", obs.y.values)).values.T


def matrix(dataset, name="t", member="member"):
    return dataset[name].transpose(..., member).values.reshape(-1, dataset.sizes[member])


def kalman(covariance, operator, noise, innovation):
    """The increment of the mean, the posterior covariance, and chi-square per observation."""
    total = operator @ covariance @ operator.T + noise
    gain = np.linalg.solve(total, operator @ covariance).T
    chi2 = innovation @ np.linalg.solve(total, innovation) / len(innovation)
    return gain @ innovation, covariance - gain @ operator @ covariance, chi2


def reasons(result):
    """The name of each observation's status."""
    return np.array(result.obs_status.flag_meanings.split())[result.obs_status.values].tolist()


def counts(result):
    return pd.Series(reasons(result)).value_counts().to_dict()


def spde_precision(rows, columns, kappa, modulation=1.0):
    """Finite volumes on a unit grid with closed edges, scaled to a variance of one inside."""

    def line(size):
        steps = np.diff(np.eye(size), axis=0)
        return np.diag(np.r_[0.5, np.ones(size - 2), 0.5]), steps.T @ steps

    (mass_y, stiff_y), (mass_x, stiff_x) = line(rows), line(columns)
    mass = np.kron(mass_y, mass_x)
    operator = (
        (kappa * modulation) ** 2 * mass + np.kron(stiff_y, mass_x) + np.kron(mass_y, stiff_x)
    )
    return operator @ np.linalg.solve(mass, operator) / (4 * np.pi * kappa**2)


def geostrophic(seed, members=24):
    """Pressure, and a wind that follows its gradient and so does not correlate with it."""
    every = planar(20, 20, members + 1, 30.0, seed).t.rolling(x=3, y=3, min_periods=1).mean()
    every = xr.Dataset({"p": every, "v": every.differentiate("x")})
    truth, rng = every.isel(member=0), np.random.default_rng(seed)
    obs = truth.p.to_dataframe().sample(120, random_state=rng).reset_index().drop(columns="member")
    obs = obs.assign(p=obs.p + 0.05 * rng.standard_normal(120), error=0.05)
    return every.isel(member=slice(1, None)), obs, truth
