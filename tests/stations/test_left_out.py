"""Left-out values against brute force, and the screen that rests on them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xrda

WEATHER = xrda.Exponential(range=25, variance=16)


def case(count, members=25, seed=0, side=24):
    coords = {"y": np.arange(side * 1.0), "x": np.arange(side * 1.0)}
    flat = xr.Dataset({"t": (("y", "x"), np.zeros((side, side)))}, coords)
    every, rng = (
        flat.da.sample(WEATHER, members=members + 1, seed=seed),
        np.random.default_rng(seed),
    )
    obs = pd.DataFrame(rng.uniform(0, side - 1, (count, 2)), columns=["x", "y"])
    truth = every.t.isel(member=0).interp(x=obs.x.to_xarray(), y=obs.y.to_xarray()).values
    return every.isel(member=slice(1, None)), obs.assign(t=truth + rng.normal(0, 0.5, count))


def brute_force(prior, obs, rows, method, **options):
    found = []
    for row in rows:
        without = prior.da.assimilate(obs.drop(row), method, seed=0, **options)
        seen = without.da.observe(obs.loc[[row]])
        found.append([seen.obs_prior_mean.item(), seen.obs_prior_spread.item()])
    return np.transpose(found)


@pytest.mark.parametrize(
    ("method", "error"),
    [
        ("etkf", 0.5),
        ("enkf", 0.5),
        (xrda.EnKF(localization=15), 0.5),
        (xrda.EnIF(shrinkage=0.5), 0.5),
        (xrda.EnKF(localization=15), xrda.Exponential(range=9, variance=0.25, nugget=0.3)),
    ],
)
def test_exact_for_one_covariance(method, error):
    prior, obs = case(15)
    result = prior.da.assimilate(obs, method, obs_error=error, seed=0)
    mean, spread = brute_force(prior, obs, range(4), method, obs_error=error)
    np.testing.assert_allclose(result.obs_left_out_mean[:4], mean, atol=1e-6)
    if method == "etkf":
        np.testing.assert_allclose(result.obs_left_out_spread[:4], spread, atol=1e-6)
    moved = obs.assign(t=obs.t + np.eye(15)[2])
    moved = prior.da.assimilate(moved, method, obs_error=error, seed=0)
    change = moved.obs_analysis_mean[2] - result.obs_analysis_mean[2]
    assert result.obs_influence[2] == pytest.approx(float(change), abs=1e-6)
    missed = result.obs_value - result.obs_left_out_mean
    assert result.t_left_out_rmse == pytest.approx(float(np.sqrt(np.mean(missed**2))))


@pytest.mark.parametrize(
    ("method", "count"),
    [(xrda.LETKF(localization=12), 60), (xrda.EnIF(hybrid=0.5), 60), (xrda.EnIF(shrinkage=1), 600)],
)
def test_near_for_local_filters_blends_and_many_observations(method, count):
    prior, obs = case(count)
    result = prior.da.assimilate(obs, method, obs_error=0.5, seed=0)
    mean, _ = brute_force(prior, obs, range(6), method, obs_error=0.5)
    missed = result.obs_left_out_mean[:6] - mean
    assert np.sqrt(np.mean(missed**2)) < 0.3 * result.t_left_out_rmse


def test_planted_errors_are_caught_and_good_rows_kept():
    lost = 0
    for seed in range(4):
        prior, obs = case(200, seed=seed)
        clean = prior.da.assimilate(obs, obs_error=0.5, seed=0)
        size = np.hypot(clean.obs_left_out_spread, 0.5).values
        obs.loc[:4, "t"] += 8 * size[:5] * [1, -1, 1, -1, 1]
        status = prior.da.assimilate(obs, obs_error=0.5, seed=0).obs_status
        assert (status[:5] == 7).all()
        lost += int((status[5:] != 0).sum() + (clean.obs_status != 0).sum())
    assert lost < 0.005 * 1600
    assert (prior.da.assimilate(obs, obs_error=0.5, outlier_threshold=None).obs_status == 0).all()


def test_gross_errors_do_not_spoil_a_calibration():
    prior, obs = case(300)
    bad = obs.assign(t=obs.t + 20.0 * (obs.index < 5))
    result = prior.da.calibrate(bad).da.assimilate(bad, seed=0)
    assert (result.obs_status[:5] == 7).all()
    assert result.t_obs_error == pytest.approx(float(prior.da.calibrate(obs).t_obs_error), rel=0.1)


def test_cross_validation_by_single_rows_is_leaving_one_out():
    prior, obs = case(12)
    scores = prior.da.cross_validate(obs, "etkf", folds=12, obs_error=0.5, seed=0)
    result = prior.da.assimilate(obs, "etkf", obs_error=0.5)
    assert scores.t_rmse == pytest.approx(float(result.t_left_out_rmse))
    assert scores.t_prior_rmse == pytest.approx(float(prior.da.verify(obs).t_rmse))
    assert scores.t_count == 12


def test_groups_are_held_out_together():
    prior, obs = case(20)
    obs = obs.assign(float_name=[f"f{at}" for at in range(20)])
    twice = pd.concat([obs, obs.assign(t=obs.t + 0.01)], ignore_index=True)
    options = {"obs_error": 0.5, "seed": 0}
    grouped = prior.da.cross_validate(twice, by="float_name", **options)
    np.testing.assert_array_equal(grouped.obs_fold[:20], grouped.obs_fold[20:])
    assert prior.da.cross_validate(twice, **options).t_rmse < 0.8 * grouped.t_rmse
    with pytest.raises(xrda.InputError, match="by= names 'buoy'"):
        prior.da.cross_validate(twice, by="buoy", **options)
    with pytest.raises(xrda.InputError, match="fewer folds"):
        prior.da.cross_validate(twice, by="float_name", folds=21, **options)


def test_one_seed_gives_each_analysis_in_a_chain_its_own_perturbations():
    prior, obs = case(1, members=2000, side=3)
    result = prior
    for _ in range(8):
        result = result.da.assimilate(obs, "enkf", obs_error=8.0, seed=0)
    again = result.drop_attrs(deep=False).da.assimilate(obs, "enkf", obs_error=8.0, seed=0)
    fresh = result.da.assimilate(obs, "enkf", obs_error=8.0, seed=0)
    assert abs(again.t - fresh.t).max() > 0.1
    assert fresh.attrs["xrda_analyses"] == 9
