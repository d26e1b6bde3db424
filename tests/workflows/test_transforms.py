import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, special

import xrda
from tests import cases

SCALES = {
    "log": (np.exp, 0, np.inf),
    "logit": (special.expit, 0, 1),
    xrda.Logit(0.1, 0.7): (lambda z: 0.1 + 0.6 * special.expit(z), 0.1, 0.7),
    "anamorphosis": (np.exp, 0, np.inf),
}


def field(inverse, **options):
    scores = cases.planar(**options) - 280
    return scores.assign(t=inverse(scores.t))


def proportions(members=30):
    parts = [cases.planar(6, 7, members, seed=seed).t - 280 for seed in range(3)]
    shares = np.exp(xr.concat(parts, pd.Index(["sand", "silt", "clay"], name="grain")))
    return (shares / shares.sum("grain")).to_dataset(name="p")


@pytest.mark.parametrize(
    ("transform", "value", "error"),
    [
        ("log", 6.0, 0.5),
        ("log", 0.0, 0.2),
        ("log", -0.3, 0.3),
        ("logit", 1.0, 0.1),
        ("anamorphosis", 3.0, 0.4),
    ],
)
@pytest.mark.parametrize("method", ["enif", "etkf"])
def test_an_observation_gives_the_exact_posterior_moments(method, transform, value, error):
    inverse, forward = (special.expit, special.logit) if transform == "logit" else (np.exp, np.log)
    prior = field(inverse, rows=2, columns=3, members=20_000)
    obs = pd.DataFrame({"x": [1], "y": 0, "t": value, "error": error})
    result = prior.da.assimilate(obs, method, transform={"t": transform}, seed=0)
    weights = np.exp(-(((prior.t[:, 0, 1] - value) / error) ** 2) / 2)
    exact, found = forward(prior.t).weighted(weights), forward(result.t)
    np.testing.assert_allclose(found.mean("member"), exact.mean("member"), atol=0.1)
    np.testing.assert_allclose(found.std("member"), exact.std("member"), rtol=0.1)
    assert (result.obs_value, result.obs_error) == (value, error)
    np.testing.assert_allclose(result.obs_analysis_mean, result.t[:, 0, 1].mean())
    np.testing.assert_allclose(result.t_increment, (result.t - prior.t).mean("member"), atol=1e-9)
    np.testing.assert_allclose(result.t_prior_spread, prior.t.std("member", ddof=1))


@given(
    st.sampled_from(list(SCALES)),
    st.sampled_from(cases.METHODS),
    st.floats(-5, 8),
    st.floats(1, 400),
)
def test_bounds_hold_after_inflation_in_single_precision(transform, method, value, inflation):
    inverse, lower, upper = SCALES[transform]
    prior = field(inverse, rows=5, columns=6).astype("float32")
    obs = pd.DataFrame({"x": [1.5, 4], "y": 2, "t": value, "error": 0.01})
    result = prior.da.assimilate(obs, method, transform=transform, inflation=inflation, seed=0)
    assert result.t.dtype == np.float32
    assert lower <= float(result.t.min()) <= float(result.t.max()) <= min(upper, 1e19)


@pytest.mark.parametrize("transform", ["log", "logit", "anamorphosis"])
def test_exact_zeros_can_stay_zero_or_become_wet(transform):
    prior = field(lambda z: (0.4 * z).clip(0, 1), members=60)
    prior.t[:, 0], prior.t[:, 1, 0] = 0.0, np.nan
    obs = pd.DataFrame({"x": [2, 12], "y": 6, "t": [0.0, 0.6], "error": 0.02})
    result = prior.da.assimilate(obs, transform=transform, seed=0)
    assert result.t[:, 6, 2].mean() < 0.02 and (result.t[:, 6, 3] == 0).any()
    assert result.t[:, 6, 12].mean() == pytest.approx(0.6, abs=0.03)
    xr.testing.assert_equal(result.t[:, 0], prior.t[:, 0])
    assert result.t.min() == 0 and result.t.isnull().sum() == 60


@pytest.mark.parametrize("method", [*cases.METHODS, xrda.EnKF(localization=6.0)])
def test_proportions_stay_proportions_and_follow_an_observation(method):
    prior = proportions(200)
    obs = pd.DataFrame({"x": [3], "y": 2, "grain": "silt", "p": 0.6, "error": 0.05})
    result = prior.da.assimilate(obs, method, transform="simplex", inflation=1.2, seed=0)
    np.testing.assert_allclose(result.p.sum("grain"), 1)
    assert result.p.min() > 0
    assert result.p.sel(x=3, y=2, grain="silt").mean() == pytest.approx(0.6, abs=0.05)


def test_the_log_ratio_update_is_the_kalman_update_of_the_ratios():
    prior, obs = proportions(), pd.DataFrame({"value": [1.0], "error": 0.3})
    ratios = np.log(prior.p / prior.p.sel(grain="clay")).to_dataset(name="p")

    def seen(logs):
        return (logs.p[0, :, 2, 3] - logs.p[2, :, 2, 3]).expand_dims("obs")

    result = prior.da.assimilate(
        obs, "etkf", operator=lambda ds: seen(np.log(ds)), transform="simplex"
    )
    expected = np.exp(ratios.da.assimilate(obs, "etkf", operator=seen).p)
    np.testing.assert_allclose(result.p, expected / expected.sum("grain"), atol=1e-10)


def test_ordered_values_stay_in_order():
    prior = proportions().cumsum("grain").rename(p="top").assign_coords(grain=[0, 1, 2])
    obs = pd.DataFrame({"x": [3], "y": 2, "grain": 0, "top": 1.5, "error": 0.05})
    free, kept = (
        prior.da.assimilate(obs, "etkf", transform=t).top for t in (None, xrda.Ordered("grain"))
    )
    assert free.diff("grain").min() < 0 <= kept.diff("grain").min()
    np.testing.assert_allclose(kept, np.sort(free, axis=0), atol=1e-12)


@pytest.mark.parametrize("method", ["enif", "etkf"])
def test_a_matrix_reads_the_original_units(method):
    prior = field(lambda z: np.exp(0.3 * z), members=200)
    mean = sparse.csr_array(np.full((1, 180), 1 / 180))
    obs = pd.DataFrame({"value": [1.2], "error": 0.01})
    result = prior.da.assimilate(obs, method, operator=mean, transform="log", seed=0)
    assert result.t.mean() == pytest.approx(1.2, abs=0.03)


def test_sample_fit_and_verify_work_on_the_scores():
    prior = field(np.exp, members=40)
    logs, truth = np.log(prior), field(np.exp, members=1, seed=3).squeeze("member", drop=True)
    fits = prior.da.fit_covariance(transform="log"), logs.da.fit_covariance()
    assert fits[0].t_covariance_range == pytest.approx(float(fits[1].t_covariance_range))
    xr.testing.assert_allclose(
        prior.da.verify(truth, transform="log"), logs.da.verify(np.log(truth))
    )
    table = truth.to_dataframe().reset_index()
    assert prior.da.verify(table, transform="log").t_crps == pytest.approx(
        float(logs.da.verify(np.log(truth)).t_crps)
    )
    drawn = truth.da.sample(xrda.Exponential(5), members=4, seed=0, transform="log")
    expected = np.log(truth).da.sample(xrda.Exponential(5), members=4, seed=0)
    np.testing.assert_allclose(np.log(drawn.t), expected.t, atol=1e-12)


def test_a_calibration_belongs_to_its_transform():
    prior = field(lambda z: np.exp(0.3 * z), members=40)
    truth = field(lambda z: np.exp(0.9 * z), seed=4)
    obs = truth.isel(member=0, drop=True).to_dataframe().reset_index().assign(error=0.02)
    calibrated = prior.da.calibrate(obs, transform="log", model_error=0, model_bias=0)
    assert calibrated.t_inflation == pytest.approx(9, rel=0.3)
    assert calibrated.da.assimilate(obs, transform="log").t.min() > 0
    with pytest.raises(xrda.InputError, match="same transform"):
        calibrated.da.assimilate(obs)
    with pytest.raises(xrda.InputError, match="needs its observation error"):
        prior.da.calibrate(obs.drop(columns="error"), transform="log")


@pytest.mark.parametrize("method", ["enif", "letkf"])
def test_bounds_hold_through_a_smoother_with_noise_and_failures(method):
    prior = field(special.expit, rows=5, columns=6).assign_coords(time=0.0)
    obs = pd.DataFrame({"x": 2, "y": 2, "time": [1, 2, 3], "t": 0.99, "error": 0.01})

    def model(state, start, end, rng):
        assert 0 <= state.t.min() <= state.t.max() <= 1
        return state.where((state.member != 2) | (end != 2))

    options = {"model_error": 2.0, "inflation": "adaptive", "lag": 1, "times": [1, 3], "seed": 0}
    with pytest.warns(xrda.XrdaWarning, match="drawn anew"):
        result = prior.da.cycle(model, obs, method, transform="logit", **options)
    assert 0 <= result.t.min() <= result.t.max() <= 1 and result.t[-1, :, 2, 2].mean() > 0.9


def test_history_matching_in_logarithms():
    prior, obs = field(np.exp, members=50), pd.DataFrame({"value": [-3.0], "error": 0.1})
    result = prior.da.history_match(
        lambda ds: np.log(ds.t[:, 2, [3]]), obs, transform="log", seed=0
    )
    expected = np.log(prior).da.history_match(lambda ds: ds.t[:, 2, [3]], obs, seed=0)
    np.testing.assert_allclose(np.log(result.t), expected.t, atol=1e-6)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        ("logit", "outside the bounds"),
        ("sqrt", "Unknown transform"),
        ({"u": "log"}, "transform names"),
        ("simplex", "none of its dimensions"),
        (xrda.Simplex("x"), "does not sum to one"),
        (xrda.Ordered("member"), "within one analysis"),
    ],
)
def test_refusals(prior, obs, transform, message):
    with pytest.raises(xrda.InputError, match=message):
        prior.da.assimilate(obs, transform=transform)
