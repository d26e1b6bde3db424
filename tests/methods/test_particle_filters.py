import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import xrda
from examples.papers import particle_filters
from tests import cases
from xrda.methods.particles.iewpf import shrinkage
from xrda.methods.particles.particle import systematic


def test_a_bimodal_posterior():
    prior = xr.Dataset({"a": ("member", np.random.default_rng(0).normal(0.3, 1.0, 50_000))})
    obs = pd.DataFrame({"value": [1.5], "error": 0.4})
    result = prior.da.assimilate(obs, "particle", operator=(prior.a**2).expand_dims("obs"), seed=0)
    grid = np.linspace(-4, 4, 8001)
    prior_density, likelihood = stats.norm.pdf(grid, 0.3), stats.norm.pdf(1.5, grid**2, 0.4)
    mass = np.cumsum(prior_density * likelihood) / 1000
    assert stats.kstest(result.a, lambda x: np.interp(x, grid, mass / mass[-1])).statistic < 0.015
    assert result.innovation_log_likelihood == pytest.approx(np.log(mass[-1]), abs=0.02)
    share = mass[-1] ** 2 / (np.sum(prior_density * likelihood**2) / 1000)
    assert result.effective_sample_size == pytest.approx(50_000 * share, rel=0.03)


@given(
    st.lists(st.floats(0, 1), min_size=2, max_size=40).filter(lambda w: sum(w) > 0.01),
    st.integers(0, 99),
)
def test_systematic_resampling_is_within_one_of_the_weights(weights, seed):
    weights = np.array(weights) / sum(weights)
    ancestors = systematic(weights, np.random.default_rng(seed))
    assert np.all(
        abs(np.bincount(ancestors, minlength=len(weights)) - len(weights) * weights) < 1 + 1e-9
    )


def test_collapse_warns_and_jitter_parts_the_copies(prior, obs):
    obs = obs.assign(error=1e-3)  # weights that would underflow outside logarithms
    for jitter, distinct in ((None, 1), (0.5, 20)):
        with pytest.warns(xrda.XrdaWarning, match="collapsed"):
            result = prior.da.assimilate(obs, xrda.Particle(jitter=jitter), seed=0)
        assert len(np.unique(result.t[:, 0, 0].round(9))) == distinct


def test_lorenz63():
    assert particle_filters.lorenz63(400, 0) < 0.35


@pytest.mark.parametrize(
    ("size", "length", "offset", "alpha"),
    [
        (2, 2, 1, 0.483536),
        (40, 40, 5, 0.651490),
        (40, 50, 0, 1.0),
        (100, 90, 10, 0.705646),
        (100, 110, 10, 0.613231),
        (1000, 1000, 50, 0.726894),
        (1000, 1000, 3000, 0.018788),
        (1e6, 1e6, 5000, 0.903388),
    ],
)
def test_the_equal_weights_equation(size, length, offset, alpha):
    assert shrinkage(size, length, offset) == pytest.approx(alpha, abs=1e-6)


def test_equal_forecasts_give_the_optimal_proposal():
    prior = (0 * cases.planar(3, 4, members=4000) + 280).assign_attrs()
    obs, model = cases.scattered(prior, 3), xrda.Exponential(6.0, variance=0.5)
    result = prior.da.assimilate(obs, xrda.IEWPF(model_error=model, stages=1), seed=0)
    error = 0.5 * cases.exponential(cases.grid_points(range(3), range(4)), 6.0)
    shift, posterior, _ = cases.kalman(
        error, cases.bilinear(prior, obs), np.diag(obs.error**2), obs.t - 280
    )
    np.testing.assert_allclose(result.t_increment.values.ravel(), shift, atol=0.04)
    np.testing.assert_allclose(np.cov(cases.matrix(result)), posterior, atol=0.04)


def test_one_stage_is_too_narrow_and_the_second_repairs_it():
    found = {
        name: particle_filters.scores(
            *particle_filters.random_walk(particle_filters.FILTERS[name]), 20
        )
        for name in ("one stage", "beta 0.3", "beta from ranks")
    }
    assert found["one stage"]["variance"] == pytest.approx(0.032, abs=0.003)
    assert found["beta 0.3"]["variance"] == pytest.approx(particle_filters.KALMAN_VARIANCE, rel=0.1)
    assert found["beta from ranks"]["80% covers"] == pytest.approx(0.8, abs=0.04)


def test_the_equal_weights_filter_needs_a_model_error(prior, obs):
    with pytest.raises(xrda.InputError, match="needs the model error"):
        prior.da.assimilate(obs, "iewpf")
