import numpy as np
import pytest
import xarray as xr

import xrda
from tests.cases import METHODS


def anomalies(dataset):
    return dataset.t - dataset.t.mean("member")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "neutral", [1, 1.0, {"t": 1.0}, xrda.RTPP(0), xrda.RTPS(0), (1, xrda.RTPS(0))]
)
def test_neutral_settings_change_no_bit(prior, obs, method, neutral):
    plain = prior.da.assimilate(obs, method, seed=0)
    xr.testing.assert_equal(prior.da.assimilate(obs, method, seed=0, inflation=neutral), plain)


@pytest.mark.parametrize("method", METHODS)
def test_inflation_multiplies_variance(prior, obs, method):
    wider = prior.assign(t=prior.t + anomalies(prior))
    expected = wider.da.assimilate(obs, method, seed=0)
    result = prior.da.assimilate(obs, method, seed=0, inflation=4)
    xr.testing.assert_allclose(result.t, expected.t, rtol=0, atol=1e-5)
    xr.testing.assert_allclose(result.t_prior_spread, prior.t.std("member", ddof=1))


def test_inflation_reaches_a_constant_variance(prior, obs):
    def increment(variance, inflation):
        fitted = prior.da.fit_covariance(xrda.Exponential(8, variance=variance))
        return fitted.da.assimilate(obs, "enkf", inflation=inflation).t_increment.variable

    xr.testing.assert_allclose(increment(1.0, 3.0), increment(3.0, None))


def test_inflation_by_variable(prior, obs):
    both = prior.assign(u=prior.t * 2)
    plain, result = (both.da.assimilate(obs, "etkf", inflation=one) for one in (None, {"u": 9.0}))
    xr.testing.assert_allclose(result.t, plain.t)
    xr.testing.assert_allclose(result.u_spread, 3 * plain.u_spread)


@pytest.mark.parametrize("method", METHODS)
def test_relaxations(prior, obs, method):
    plain, perturbations, spread = (
        prior.da.assimilate(obs, method, seed=0, inflation=one)
        for one in (None, xrda.RTPP(0.3), xrda.RTPS(0.3))
    )
    xr.testing.assert_allclose(
        anomalies(perturbations), 0.3 * anomalies(prior) + 0.7 * anomalies(plain)
    )
    xr.testing.assert_allclose(spread.t_spread, 0.3 * plain.t_prior_spread + 0.7 * plain.t_spread)
    for one in (perturbations, spread):
        np.testing.assert_allclose(one.t_increment, plain.t_increment, atol=1e-10)


@pytest.mark.parametrize("bad", [0, -1.0, "much", {"q": 2}, (1.1, 1.2), np.nan])
def test_bad_inflation_is_refused(prior, obs, bad):
    with pytest.raises(xrda.InputError, match="inflation"):
        prior.da.assimilate(obs, inflation=bad)
