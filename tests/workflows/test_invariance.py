"""What must not matter."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xrda
from tests import cases

CHANGES = {
    "transposed": lambda prior, obs: (prior.transpose("x", "member", "y"), obs),
    "flipped": lambda prior, obs: (prior.isel(y=slice(None, None, -1)), obs),
    "rows shuffled": lambda prior, obs: (prior, obs.sample(frac=1, random_state=0)),
    "a row rejected": lambda prior, obs: (prior, pd.concat([obs[:1].assign(x=99), obs])),
    "chunked": lambda prior, obs: (prior.chunk(member=3, x=5), obs),
    "data array": lambda prior, obs: (prior.t, obs),
    "dataset of rows": lambda prior, obs: (prior, obs.to_xarray()),
}
PRIORS = pytest.mark.parametrize("make", [cases.planar, cases.patterned])
EVERY = pytest.mark.parametrize("method", [*cases.METHODS, xrda.EnKF(localization=6000)], ids=str)


@PRIORS
@pytest.mark.parametrize("method", ["enif", "letkf"])
@pytest.mark.parametrize("change", CHANGES)
def test_layout(make, method, change):
    prior = make()
    obs = cases.scattered(prior)
    other, table = CHANGES[change](prior, obs)
    expected = prior.da.assimilate(obs, method, seed=0)
    result = other.da.assimilate(table, method, seed=0)
    assert result.t.dims == getattr(other, "t", other).dims
    assert float(abs(result.t - expected.t).max()) < 1e-7


@PRIORS
@EVERY
@pytest.mark.parametrize("factor", [1e-9, 1e7])
def test_units_of_the_values(make, method, factor):
    prior = make()
    obs = cases.scattered(prior)
    scaled = (prior * factor).da.assimilate(
        obs.assign(t=obs.t * factor, error=obs.error * factor), method, seed=0
    )
    assert float(abs(scaled.t / factor - prior.da.assimilate(obs, method, seed=0).t).max()) < 1e-5


@PRIORS
def test_units_of_the_coordinates(make):
    prior = make()
    obs = cases.scattered(prior)
    metres = prior.assign_coords(x=prior.x * 1000 + 5e5, y=prior.y * 1000)
    result = metres.da.assimilate(obs.assign(x=obs.x * 1000 + 5e5, y=obs.y * 1000), seed=0)
    np.testing.assert_allclose(result.t, prior.da.assimilate(obs, seed=0).t, rtol=0, atol=1e-5)


@EVERY
def test_longitudes(globe, method):
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"lat": rng.uniform(-90, 90, 30), "lon": rng.uniform(0, 360, 30)})
    obs = obs.assign(t=280 + rng.standard_normal(30), error=0.5)
    globe = globe + 3 * np.sin(np.deg2rad(globe.lat) * 3) * xr.DataArray(
        rng.standard_normal(15), dims="number"
    )
    expected = globe.da.assimilate(obs, method, seed=0)
    for longitudes in ((obs.lon + 180) % 360 - 180, obs.lon - 360):
        result = globe.da.assimilate(obs.assign(lon=longitudes), method, seed=0)
        assert float(abs(result.t - expected.t).max()) < 1e-6
    centred = globe.assign_coords(lon=(globe.lon + 180) % 360 - 180).sortby("lon")
    result = centred.da.assimilate(obs, method, seed=0)
    assert float(abs(result.t.assign_coords(lon=result.lon % 360) - expected.t).max()) < 1e-6
    assert float(expected.t.sel(lat=[-90, 90]).std("lon").max()) < 1e-9


def test_threads(monkeypatch):
    prior = cases.patterned(40, 40)
    obs, results = cases.scattered(prior, 600), []
    for threads in "13":
        monkeypatch.setenv("XRDA_NUM_THREADS", threads)
        results.append(prior.da.assimilate(obs, seed=0))
    xr.testing.assert_allclose(*results, rtol=1e-9)


def test_one_central_observation_gives_a_round_increment():
    prior = cases.planar(31, 55, members=300, length=12.0)
    obs = pd.DataFrame({"x": [27.0], "y": [15.0], "t": [283.0], "error": [0.1]})
    increment = prior.da.assimilate(obs, seed=0).t_increment
    distance = np.hypot(increment.y - 15, increment.x - 27)
    shape = increment / increment.sel(x=27, y=15)
    assert float(abs(shape - np.exp(-distance / 4)).max()) < 0.08


def test_seeds(prior, obs):
    drawn = prior.da.assimilate(obs)
    xr.testing.assert_identical(prior.da.assimilate(obs, seed=drawn.xrda_seed), drawn)
    again = prior.da.assimilate(obs)
    assert again.xrda_seed != drawn.xrda_seed
    assert not np.allclose(again.t, drawn.t, rtol=0, atol=1e-3)


@EVERY
def test_inputs_are_left_alone(prior, obs, method):
    before, table = prior.copy(deep=True), obs.copy()
    result = prior.da.assimilate(obs, method, inflation=2.0)
    result.t.values[:] = result.obs_value.values[:] = 0
    result.t.attrs["units"] = "other"
    xr.testing.assert_identical(prior, before)
    pd.testing.assert_frame_equal(obs, table)
