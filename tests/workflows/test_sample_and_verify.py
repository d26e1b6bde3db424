import numpy as np
import pandas as pd
import pytest
import scores
import xarray as xr

import xrda
from tests import cases


def test_samples_have_the_covariance_on_the_sphere(globe):
    field = globe.isel(number=0).astype("float32").where(globe.lon != 30)
    ensemble = field.da.sample(xrda.Exponential(5000, variance=4, nugget=0.2), members=3000, seed=0)
    assert (ensemble.t.dims, ensemble.t.dtype) == (("member", "lat", "lon"), "float32")
    assert (ensemble.t.isnull() == field.t.isnull()).all()
    known = field.t.notnull().values.ravel()
    points = cases.sphere_points(*cases.grid_points(globe.lat, globe.lon).T)[known].round(6)
    correlation = cases.exponential(points, 5000)
    expected = 4 * np.where(correlation == 1, 1, 0.8 * correlation)
    np.testing.assert_allclose(np.cov(cases.matrix(ensemble)[known]), expected, atol=0.45)


def test_optimal_interpolation_of_a_single_field(prior, obs):
    field, model = prior.mean("member"), xrda.Exponential(8, variance=2)
    ensemble = field.da.sample(model, members=5, seed=0, centered=True)
    result = ensemble.da.fit_covariance(model).da.assimilate(obs, "enkf")
    operator, background = cases.bilinear(prior, obs), field.t.values.ravel()
    covariance = 2 * cases.exponential(cases.grid_points(range(12), range(15)), 8)
    increment = cases.kalman(
        covariance, operator, np.diag(obs.error**2), obs.t.values - operator @ background
    )[0]
    np.testing.assert_allclose(
        result.t.mean("member").values.ravel(), background + increment, rtol=1e-8
    )


def test_sample_refuses_what_it_cannot_know(prior, globe):
    with pytest.raises(xrda.InputError, match="one field"):
        prior.da.sample(xrda.Exponential(3), members=4)
    with pytest.raises(xrda.InputError, match="no range"):
        prior.mean("member").da.sample(xrda.Exponential(), members=4)
    with pytest.raises(xrda.InputError, match="vertical_range"):
        globe.mean("number").expand_dims(depth=[0.0, 5.0]).da.sample(xrda.Exponential(3), members=4)


def test_scores_match_an_independent_library(prior):
    truth = prior.isel(member=0, drop=True).where(prior.x > 1)
    ensemble = prior.isel(member=slice(1, None))
    found = ensemble.da.verify(truth.transpose().isel(y=slice(None, None, -1)))
    mean = ensemble.t.mean("member")
    assert found.t_crps == pytest.approx(
        scores.probability.crps_for_ensemble(ensemble.t, truth.t, "member", method="ecdf")
    )
    assert found.t_rmse == pytest.approx(scores.continuous.rmse(mean, truth.t))
    assert found.t_bias == pytest.approx(scores.continuous.additive_bias(mean, truth.t))
    assert found.t_spread**2 == pytest.approx(
        ensemble.t.var("member", ddof=1).where(prior.x > 1).mean()
    )
    ranks = (ensemble.t < truth.t).sum("member").values[:, 2:].ravel()
    np.testing.assert_allclose(found.t_rank_histogram, np.bincount(ranks, minlength=20), atol=1e-9)


@pytest.mark.parametrize("members", [4, 12, 50])
def test_a_reliable_ensemble_of_any_size_covers_its_level(members):
    values = (
        np.random.default_rng(0).standard_normal((members + 1, 20_000)).clip(0)
    )  # half are ties
    every = xr.Dataset({"rain": (("member", "x"), values)})
    found = every.isel(member=slice(1, None)).da.verify(every.isel(member=0), level=0.7)
    assert float(found.rain_coverage) == pytest.approx(0.7, abs=0.01)


def test_verify_against_observations(prior, obs):
    found = prior.da.verify(pd.concat([obs, obs[:1].assign(x=99)]))
    seen = xr.DataArray(cases.bilinear(prior, obs) @ cases.matrix(prior), dims=("obs", "member"))
    expected = scores.probability.crps_for_ensemble(
        seen, xr.DataArray(obs.t.values, dims="obs"), "member", method="ecdf"
    )
    assert float(found.t_crps) == pytest.approx(float(expected))
    assert (found.t_count, found.obs_outside_grid) == (25, 1)
    widened = prior.da.verify(obs, obs_error=3.0)
    assert float(widened.t_spread) == pytest.approx(np.hypot(3, found.t_spread.item()), rel=0.1)


def test_a_truth_on_another_grid_is_interpolated_to(prior):
    shifted = prior.mean("member").interp(x=prior.x.values + 0.5)
    found = prior.da.verify(shifted)
    assert (float(found.t_rmse), found.t_count) == (pytest.approx(0, abs=1e-9), 12 * 14)


def test_a_gridded_truth_is_screened_like_a_table(prior):
    prior = prior.assign_coords(time=np.datetime64("2020-01-01", "ns"))
    truth = prior.mean("member")
    assert prior.da.verify(truth.where(truth.x > 0, -9999)).t_count == 12 * 14
    with pytest.warns(xrda.XrdaWarning, match="outside_time_window"):
        prior.da.verify(truth.assign_coords(time=np.datetime64("2020-06-01", "ns")))
