"""Elevation, a single field, and what a calibration adds to the members."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import xrda
from xrda.cli.commands import main

AXIS = np.arange(30.0)
FLAT = xr.Dataset({"rain": (("y", "x"), np.zeros((30, 30)))}, {"y": AXIS, "x": AXIS})
KNOWN = {"model_error": 2.0, "model_error_range": 12.0, "model_bias": 0, "obs_error": 0.5}


def draw(length, size, seed):
    model = xrda.Exponential(range=length, variance=size**2)
    return FLAT.da.sample(model, members=1, seed=seed).rain.squeeze(drop=True)


def mountains(count=300):
    """A field that rises by 0.01 for each metre, and stations up to 300 m off its ground."""
    ground, rng = 1500 + draw(15, 400, 0), np.random.default_rng(0)
    field = FLAT.assign(rain=0.01 * ground)
    cells = xr.Dataset({"rain": field.rain + draw(20, 1, 1), "elevation": ground})
    obs = cells.to_dataframe().sample(count, random_state=0).reset_index()
    rise = rng.uniform(-300, 300, count)
    rain = obs.rain + 0.01 * rise + rng.normal(0, 0.3, count)
    return field, ground, obs.assign(elevation=obs.elevation + rise, rain=rain)


@pytest.mark.parametrize("orography", [True, False])
def test_the_lapse_rate_of_any_variable_is_learned_and_applied(orography):
    field, ground, obs = mountains()
    field = field.assign(orog=ground.assign_attrs(units="m")) if orography else field
    result = field.da.calibrate(obs[:240]).da.assimilate(obs[:240])
    assert result.rain_lapse_rate == pytest.approx(-0.01, rel=0.1)
    assert result.rain_model_error_vertical_range > 0
    scores = result.da.verify(obs[240:], obs_error=True)
    assert scores.rain_rmse < (0.7 if orography else 1.0)  # the rise alone is worth 1.7
    seen = result.da.observe(obs[240:])
    assert np.sqrt(np.mean((seen.obs_predicted - seen.obs_value) ** 2)) == pytest.approx(
        float(scores.rain_rmse)
    )


def test_an_ensemble_on_the_stations_learns_from_their_heights():
    field, _, obs = mountains()
    forecast = field.rain.sel(x=obs.x.to_xarray(), y=obs.y.to_xarray()).values
    members = forecast + np.random.default_rng(0).normal(0, 0.1, (8, len(obs)))
    coords = {k: ("station", obs[k]) for k in ("x", "y", "elevation")}
    prior = xr.Dataset({"rain": (("member", "station"), members)}, coords)
    errors = [
        one.da.calibrate(obs[:240]).da.assimilate(obs[:240], seed=0).rain.mean("member")[240:]
        - obs.rain[240:]
        for one in (prior, prior.drop_vars("elevation"))
    ]
    assert errors[0].std() < 0.9 * errors[1].std()


def kriged(obs):
    cells = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)
    cross = 4 * np.exp(-cdist(cells, obs[["x", "y"]]) / 4)
    among = 4 * np.exp(-cdist(*[obs[["x", "y"]]] * 2) / 4) + 0.25 * np.eye(len(obs))
    gain = np.linalg.solve(among, cross.T).T
    return (gain @ obs.rain).reshape(30, 30), np.sqrt(4 - np.sum(gain * cross, 1)).reshape(30, 30)


def gauges(count=80):
    return (
        FLAT.assign(rain=draw(12, 2, 3)).to_dataframe().sample(count, random_state=0).reset_index()
    )


@pytest.mark.parametrize("members", [None, 1, 6])
def test_a_field_or_members_without_spread_are_kriged(members):
    prior, obs = FLAT if members is None else FLAT.expand_dims(member=members), gauges()
    result = prior.da.calibrate(obs, **KNOWN).da.assimilate(obs, seed=0)
    mean, spread = kriged(obs)
    assert result.rain.dims == prior.rain.dims
    np.testing.assert_allclose(
        result.rain.mean("member") if members else result.rain, mean, atol=1e-5
    )
    np.testing.assert_allclose(result.rain_spread, spread, rtol=0.01)


def test_a_single_field_is_scored_drawn_stored_and_not_used_twice(tmp_path, capsys):
    obs, truth = gauges(200), draw(12, 2, 3).to_dataset()
    with pytest.raises(xrda.InputError, match="calibrate"):
        FLAT.da.assimilate(obs, obs_error=0.5)
    FLAT.to_netcdf(tmp_path / "field.nc"), obs.to_csv(tmp_path / "obs.csv", index=False)
    paths = [str(tmp_path / name) for name in ("field.nc", "obs.csv", "out.nc")]
    assert main(["assimilate", *paths[:2], "--calibrate", "-o", paths[2]]) == 0
    assert "left out" in capsys.readouterr().out
    assert main(["verify", paths[2], paths[1]]) == 0
    result = xr.load_dataset(paths[2])
    assert 0.7 < result.da.verify(truth).rain_coverage < 0.92
    assert "left out" in result.da.plot().get_suptitle()
    with pytest.raises(xrda.InputError, match="applied already"):
        result.da.assimilate(obs)
    scores = FLAT.da.calibrate(obs).da.cross_validate(obs, seed=0)
    assert scores.rain_rmse == pytest.approx(float(result.rain_left_out_rmse), rel=0.15)


def test_few_members_leave_no_speckle_in_the_spread():
    prior, obs = FLAT.da.sample(xrda.Exponential(10, variance=0.01), members=6, seed=0), gauges()
    result = prior.da.calibrate(obs, inflation=1.0, **KNOWN).da.assimilate(obs, seed=0)
    np.testing.assert_allclose(result.rain_spread, kriged(obs)[1], rtol=0.03)
    heights, edges, _ = result.da.plot.innovations()
    middles = (edges[1:] + edges[:-1]) / 2
    assert np.sqrt(np.average(middles**2, weights=heights[0])) == pytest.approx(1, abs=0.3)


def test_a_variable_without_spread_is_calibrated_beside_one_with():
    prior, obs = FLAT.da.sample(xrda.Exponential(10), members=10, seed=0), gauges()
    prior = prior.rename(rain="wind").assign(rain=FLAT.rain.expand_dims(member=10))
    result = prior.da.calibrate(obs, **KNOWN).da.assimilate(obs, xrda.EnIF(hybrid=0), seed=0)
    np.testing.assert_allclose(result.rain_increment, kriged(obs)[0], atol=0.01)


def test_a_bias_stays_where_it_was_learned():
    coords = {"lat": np.arange(-85.0, 90, 5), "lon": np.arange(0.0, 360, 5)}
    globe = xr.Dataset({"t": (("lat", "lon"), np.zeros((35, 72)))}, coords)
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"lat": rng.uniform(35, 65, 200), "lon": rng.uniform(0, 40, 200)})
    obs["t"] = rng.normal(1.5, 0.5, 200)
    result = globe.da.calibrate(obs).da.assimilate(obs)
    assert abs(result.t.sel(lat=slice(None, 0))).max() < 0.03
    assert result.t.sel(lat=50, lon=20) == pytest.approx(1.5, abs=0.3)
    assert result.t_spread.sel(lat=-50).min() > result.t_model_bias * 0.99


def test_an_absurd_calibration_is_named():
    prior, obs = FLAT.da.sample(xrda.Exponential(10), members=10, seed=0), gauges()
    with pytest.warns(xrda.XrdaWarning, match="implausible"):
        prior.da.calibrate(obs.assign(rain=obs.rain + 50))


def test_one_calibration_serves_many_dates():
    days = [
        gauges().assign(time=day, rain=lambda k, n=n: k.rain * (-1) ** n)
        for n, day in enumerate(pd.date_range("2020-01-01", periods=3))
    ]
    table = pd.concat(days, ignore_index=True)
    calibrated = FLAT.da.calibrate(table, times="each")
    assert calibrated.rain_model_error == pytest.approx(2, rel=0.4)
    result = calibrated.da.assimilate(table, times="each")
    np.testing.assert_allclose(result.rain[1], calibrated.da.assimilate(days[1]).rain, atol=1e-6)


def test_an_elevation_with_its_unit_in_its_name_is_read_or_named(prior, obs):
    seen = prior.da.observe(obs.assign(elevation_m=500.0))
    assert seen.column_role.sel(column="elevation_m") == "elevation"
    with pytest.warns(xrda.XrdaWarning, match="'elev_ft'.*not used"):
        prior.da.observe(obs.assign(elev_ft=500.0))


def test_a_calibration_that_was_applied_does_not_hide_a_narrow_forecast(prior, obs):
    far = obs.assign(t=280 + 5 * (obs.t - 280))
    used = prior.da.calibrate(far, obs_error=0.3).da.assimilate(far, seed=0)
    later = prior.assign_coords(xrda_calibration=used.xrda_calibration.variable)
    with pytest.warns(xrda.XrdaWarning, match="contradict the spread"):
        later.da.assimilate(far)
