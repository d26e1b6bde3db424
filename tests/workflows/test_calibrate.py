from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xrda
from tests import cases
from tests.cases import bilinear, exponential, grid_points, kalman, matrix

POINTS = grid_points(range(12), range(15))
FIXED = {"inflation": 2.0, "model_error": 0.7, "model_error_range": 5.0, "model_bias": 0.4}
MODEL = xrda.Exponential(6.0, variance=1.0)


def world(side, count, seed=0):
    """Truth with four times the members' variance, a broad model error, and noise of 0.5."""
    zero = xr.Dataset(
        {"t": (("y", "x"), np.zeros((side, side)))}, {"y": range(side), "x": range(side)}
    )
    smooth = xrda.Matern(8.0, variance=1.0, smoothness=2.5)  # unlike the model error in shape
    parts = replace(smooth, variance=4.0), xrda.Exponential(40.0, variance=4.0)
    truth = sum(
        zero.da.sample(one, members=1, seed=10 * seed + k + 1).t[0] for k, one in enumerate(parts)
    )
    obs = truth.to_dataframe()[["t"]].sample(count, random_state=seed)
    obs["t"] += 0.5 * np.random.default_rng(seed).standard_normal(count)
    prior = zero.da.sample(smooth, members=30, seed=0, centered=True).da.fit_covariance(smooth)
    return prior, obs, truth


@pytest.mark.parametrize("count", [600, 1200], ids=["exact", "sparse"])
def test_known_errors_are_recovered_and_cure_the_coverage(count):
    prior, obs, truth = world(60, count)
    calibrated = prior.da.calibrate(obs, "enkf")
    for name, value in {"inflation": 4.0, "model_error": 2.0, "obs_error": 0.5}.items():
        assert calibrated[f"t_{name}_lower"] < value < calibrated[f"t_{name}_upper"]
    assert calibrated.t_inflation_lower > 1.5  # far from the prior, whose median is 1
    assert float(
        calibrated.da.assimilate(obs, "enkf").da.verify(truth).t_coverage
    ) == pytest.approx(0.8, abs=0.06)
    with pytest.warns(xrda.XrdaWarning, match="contradict.*calibrate"):
        assert prior.da.assimilate(obs, "enkf", obs_error=0.5).da.verify(truth).t_coverage < 0.65


@pytest.mark.filterwarnings("error:The innovations contradict")
@pytest.mark.parametrize("method", cases.METHODS)
def test_a_reliable_ensemble_is_not_warned_about(prior, method):
    obs = prior.isel(member=0).to_dataframe()[["t"]][::2].assign(error=0.1)
    assert prior.isel(member=slice(1, None)).da.assimilate(obs, method).obs_status.sum() == 0


def test_the_posterior_matches_quadrature_and_accumulates(prior):
    obs, fixed = cases.scattered(prior, 60), {"inflation": 1.0, "model_error": 0, "model_bias": 0}
    obs["t"] = 280 + 3 * (obs.t - 280)
    scales, logs = np.geomspace(0.5, 10, 400), np.zeros(400)
    calibrated, belief = prior, stats.lognorm(0.8, scale=2.0)
    for at, part in enumerate((obs[:30], obs[30:])):
        options = fixed | {"obs_error": belief} if at == 0 else {}
        calibrated = calibrated.da.calibrate(part.drop(columns="error"), "etkf", **options)
        seen = bilinear(prior, part) @ matrix(prior)
        logs += [
            stats.multivariate_normal(seen.mean(axis=1), np.cov(seen) + s**2 * np.eye(30)).logpdf(
                part.t
            )
            for s in scales
        ]
        weights = np.exp(logs - logs.max()) * belief.pdf(scales) * scales
        expected = np.interp([0.025, 0.5, 0.975], np.cumsum(weights) / weights.sum(), scales)
        found = [calibrated[f"t_obs_error{end}"].item() for end in ("_lower", "", "_upper")]
        assert found == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("fitted", [False, True])
def test_assimilate_uses_the_calibration_once(prior, obs, fitted):
    prior = prior.da.fit_covariance(MODEL) if fitted else prior
    calibrated = prior.da.calibrate(obs, "enkf", obs_error=0.3, **FIXED)
    result = calibrated.da.assimilate(obs.drop(columns="error"), "enkf")
    operator = bilinear(prior, obs)
    covariance = (
        2 * (exponential(POINTS, 6) if fitted else np.cov(matrix(prior)))
        + 0.49 * exponential(POINTS, 5)
        + 0.16
    )
    expected = kalman(
        covariance,
        operator,
        0.09 * np.eye(25),
        obs.t.values - operator @ matrix(prior).mean(axis=1),
    )
    np.testing.assert_allclose(result.t_increment.values.ravel(), expected[0], atol=1e-5)
    again, plain = (
        one.da.assimilate(obs, "enkf", obs_error=0.3, seed=0).t
        for one in (result, result.drop_vars("xrda_calibration"))
    )
    np.testing.assert_allclose(again, plain)


@pytest.mark.parametrize("method", cases.METHODS)
def test_members_get_draws_of_the_model_error(method):
    prior = cases.planar(members=300)
    obs = cases.scattered(prior, 1).assign(error=1e3)
    result = prior.da.calibrate(obs, method, **FIXED).da.assimilate(obs, method, seed=0)
    assert float((result.t_spread**2 - 2 * result.t_prior_spread**2).mean()) == pytest.approx(
        0.65, rel=0.12
    )


def test_an_error_column_is_scaled_and_each_variable_has_its_own_values(prior):
    obs = cases.scattered(prior, 200)
    both = prior.assign(u=prior.t.copy(data=100 * prior.t.values))
    calibrated = both.da.calibrate(obs.assign(u=100 * obs.t, u_error=100 * obs.error), "etkf")
    assert (
        calibrated.t_obs_error_factor_lower
        < np.sqrt(np.mean(obs.error**-2.0))
        < calibrated.t_obs_error_factor_upper
    )
    assert calibrated.u_model_error.item() == pytest.approx(
        100 * calibrated.t_model_error.item(), rel=0.01
    )
    np.testing.assert_allclose(
        calibrated.da.assimilate(obs).obs_error, obs.error * calibrated.t_obs_error_factor.item()
    )


def test_a_calibration_is_stored_and_never_stale(prior, obs, tmp_path):
    calibrated = prior.da.calibrate(obs)
    calibrated.to_netcdf(tmp_path / "calibrated.nc")
    stored = xr.load_dataset(tmp_path / "calibrated.nc")
    xr.testing.assert_identical(
        stored.da.assimilate(obs, seed=0), calibrated.da.assimilate(obs, seed=0)
    )
    assert "calibration of t" in repr(stored.da)
    assert stored.isel(x=slice(9)).da.assimilate(obs).t_inflation == stored.t_inflation
    for changed in (stored * 2, stored.assign_coords(x=stored.x * 10)):
        with pytest.raises(xrda.InputError, match="rescaled"):
            changed.da.assimilate(obs)


@pytest.mark.parametrize(
    "bad", [{"inflation": 0}, {"model_error": stats.norm()}, {"model_bias": {"q": 1}}]
)
def test_bad_priors(prior, obs, bad):
    with pytest.raises(xrda.InputError, match=next(iter(bad))):
        prior.da.calibrate(obs, **bad)


@pytest.mark.parametrize("count", [25, 700])
@pytest.mark.parametrize("method", ["enkf", "etkf", xrda.EnKF(localization=7), "spde"], ids=str)
def test_diagnostics_match_dense_algebra(prior, count, method):
    obs, covariance = cases.scattered(prior, count), np.cov(matrix(prior))
    if method == "spde":
        prior = prior.da.fit_covariance("spde")
        precision = cases.spde_precision(12, 15, cases.REACH / prior.t_covariance_range.item())
        covariance, method = prior.t_covariance_variance.item() * np.linalg.inv(precision), "enkf"
    elif not isinstance(method, str):
        covariance = covariance * cases.taper(cases.cdist(POINTS, POINTS), 7)
    result, operator = prior.da.assimilate(obs, method), bilinear(prior, obs)
    seen = operator @ covariance @ operator.T
    innovation = (result.obs_value - result.obs_prior_mean).values
    total = seen + np.diag(obs.error**2)
    likelihood = stats.multivariate_normal(cov=total).logpdf(innovation)
    gain = seen @ np.linalg.inv(total)
    assert result.innovation_log_likelihood.item() == pytest.approx(likelihood, rel=0.01)
    assert result.signal_degrees_of_freedom.item() == pytest.approx(np.trace(gain), rel=0.1)
    assert result.t_desroziers_prior_variance.item() == pytest.approx(
        innovation @ gain @ innovation / count, rel=1e-3
    )
    assert result.t_desroziers_obs_variance.item() == pytest.approx(
        innovation @ (innovation - gain @ innovation) / count, rel=1e-3
    )


@pytest.mark.parametrize("grid", [None, 60])
def test_the_inverse_gamma_scale_is_conjugate(grid):
    prior = cases.planar(3, 4, members=4000)
    obs = cases.scattered(prior, 6)
    method = xrda.AdaptiveEnKF(scale=stats.invgamma(4, scale=6), grid=grid)  # members drawn at 2
    result, operator = prior.da.assimilate(obs, method, seed=0), bilinear(prior, obs)
    innovation = obs.t.values - operator @ matrix(prior).mean(axis=1)
    increment, posterior, chi2 = kalman(
        np.cov(matrix(prior)) / 2, operator, np.diag(obs.error**2), innovation
    )
    expected = stats.invgamma(4 + 3, scale=6 + 3 * chi2)
    found = [result[f"scale_{key}"].item() for key in ("mean", "sd", "lower", "upper")]
    assert found == pytest.approx(
        [expected.mean(), expected.std(), *expected.interval(0.95)], rel=1e-5
    )
    np.testing.assert_allclose(result.t_increment.values.ravel(), increment, atol=0.04)
    np.testing.assert_allclose(np.cov(matrix(result)), expected.mean() * posterior, atol=0.05)


@pytest.mark.parametrize("grid", [None, 60])
def test_a_parameter_of_the_operator(grid):
    prior = 10 + (cases.planar(1, 30, members=40).isel(y=0, drop=True) - 280) / 10
    method = xrda.AdaptiveEnKF(
        parameters={"gain": stats.uniform(1.3, 0.4)},
        operator=lambda gain: gain * np.eye(30),
        grid=grid,
    )
    obs = pd.DataFrame({"value": np.full(30, 15.5), "error": 0.5})
    first = prior.da.assimilate(obs, method, seed=0)
    assert first.gain_lower < 1.55 < first.gain_upper < first.gain_lower + 0.08
    assert first.da.assimilate(obs, method, seed=1).gain_sd < first.gain_sd


def test_a_fixed_error_replaces_the_column_later_too(prior, obs):
    result = prior.da.calibrate(obs, "etkf", obs_error=0.2).da.assimilate(obs, "etkf")
    np.testing.assert_allclose(result.obs_error, 0.2)


def test_a_grid_follows_a_skewed_prior_and_warns_at_its_edge(prior):
    obs = cases.scattered(prior, 100).assign(error=0.1)
    options = {"parameters": {"sd": stats.lognorm(1.0)}, "model_error": lambda sd: sd}
    coarse, normal = (
        prior.da.assimilate(obs, xrda.AdaptiveEnKF(**options, grid=g)) for g in (15, None)
    )
    assert coarse.sd_mean.item() == pytest.approx(normal.sd_mean.item(), rel=0.25)
    with pytest.warns(xrda.XrdaWarning, match="edge of its grid"):
        prior.da.assimilate(obs, xrda.AdaptiveEnKF(**options, grid={"sd": [0.1, 0.2, 0.3]}))


def narrow(prior):
    return prior - (prior - prior.mean("member")) / 2


def test_related_variables_share_an_inflation_and_unrelated_ones_get_none():
    prior, obs, truth = cases.geostrophic(0)
    prior["q"] = prior.p.copy(data=cases.planar(20, 20, 24, 10.0, 100).t.values)
    prior["level"] = prior.p.mean(["y", "x"])
    prior["idle"] = "member", np.random.default_rng(1).standard_normal(24)
    calibrated = narrow(prior).da.calibrate(obs)
    assert calibrated.v_inflation == calibrated.level_inflation == calibrated.p_inflation > 2
    assert not {"q_inflation", "idle_inflation"} & set(calibrated.coords)
    ours, told = (
        analysis.da.verify(truth).v_crps
        for analysis in (
            calibrated.da.assimilate(obs, seed=0),
            narrow(prior).da.assimilate(obs, inflation=4.0, seed=0),
        )
    )
    assert ours < 1.15 * told


def test_two_observed_variables_learn_one_inflation_unless_one_is_named():
    prior, obs, truth = cases.geostrophic(1)
    winds = truth.v.to_dataframe()[["v"]].sample(60, random_state=0).reset_index()
    both = [obs, winds.assign(error=0.02)]
    calibrated = narrow(prior).da.calibrate(both)
    assert calibrated.v_inflation == calibrated.p_inflation
    assert calibrated.v_inflation_lower < 4 < calibrated.v_inflation_upper
    named = narrow(prior).da.calibrate(both, inflation={"v": 1.5})
    assert named.v_inflation == 1.5 and named.p_inflation > 2
