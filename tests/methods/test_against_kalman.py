"""Every update against the dense Kalman formula, by the direct and by the iterative solver."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

import xrda
from tests import cases
from tests.cases import bilinear, exponential, grid_points, kalman, matrix, taper

POINTS = grid_points(range(12), range(15))
TRUE = xrda.Exponential(8.0, variance=1.0)
SOLVERS = pytest.mark.parametrize("count", [25, 700], ids=["direct", "iterative"])


def compare(result, prior, obs, covariance, noise=None, tolerance=2e-4):
    operator = bilinear(prior, obs)
    innovation = obs.t.values - operator @ matrix(prior).mean(axis=1)
    noise = np.diag(obs.error**2) if noise is None else noise
    increment, posterior, chi2 = kalman(covariance, operator, noise, innovation)
    found = (result.t - prior.t).mean("member").values.ravel()
    np.testing.assert_allclose(found, increment, atol=tolerance)
    np.testing.assert_allclose(result.t_increment.values.ravel(), found, atol=1e-10)
    assert float(result.innovation_chi2) == pytest.approx(chi2, rel=tolerance)
    return posterior


@SOLVERS
def test_enkf_with_the_true_covariance(prior, count):
    obs = cases.scattered(prior, count)
    result = prior.da.fit_covariance(TRUE).da.assimilate(obs, "enkf")
    compare(result, prior, obs, exponential(POINTS, 8.0))
    assert (result.solver_iterations > 0) == (count > 500)


@SOLVERS
@pytest.mark.parametrize("deterministic", [False, True])
def test_enif_with_the_true_covariance(prior, count, deterministic):
    obs, method = cases.scattered(prior, count), xrda.EnIF(shrinkage=1, deterministic=deterministic)
    complete = prior.da.fit_covariance(TRUE).da.precision_graph(neighbors=179)
    compare(complete.da.assimilate(obs, method), prior, obs, exponential(POINTS, 8.0))


def test_enif_without_shrinkage_on_a_complete_graph_is_the_enkf():
    prior = cases.planar(5, 6, members=60)
    obs = cases.scattered(prior)
    enif = prior.da.precision_graph(neighbors=29).da.assimilate(obs, xrda.EnIF(shrinkage=0), seed=3)
    np.testing.assert_allclose(
        enif.t, prior.da.assimilate(obs, "enkf", seed=3).t, atol=1e-8, rtol=0
    )


@SOLVERS
def test_deterministic_enif_gives_the_posterior_covariance(count):
    prior = cases.planar(5, 6, members=60)
    obs, method = cases.scattered(prior, count), xrda.EnIF(shrinkage=0, deterministic=True)
    result = prior.da.precision_graph(neighbors=29).da.assimilate(obs, method)
    posterior = compare(result, prior, obs, np.cov(matrix(prior)))
    # The iterative solver takes its square root from the preconditioner, which is approximate.
    tolerance = 1e-8 if count < 500 else 0.15 * posterior.max()
    np.testing.assert_allclose(np.cov(matrix(result)), posterior, atol=tolerance)


@SOLVERS
def test_semi_parametric(prior, count):
    obs, spread = cases.scattered(prior, count), matrix(prior).std(axis=1, ddof=1)
    fitted = prior.da.fit_covariance("exponential")
    covariance = exponential(POINTS, float(fitted.t_covariance_range)) * np.outer(spread, spread)
    compare(fitted.da.assimilate(obs, "enkf"), prior, obs, covariance)


@SOLVERS
def test_tapered(prior, count):
    obs = cases.scattered(prior, count)
    covariance = np.cov(matrix(prior)) * taper(cdist(POINTS, POINTS), 7)
    compare(prior.da.assimilate(obs, xrda.EnKF(localization=7)), prior, obs, covariance)


@given(st.integers(2, 40), st.integers(1, 60), st.booleans())
def test_sample_covariance(members, count, rotate):
    prior = cases.planar(members=members)
    obs, covariance = cases.scattered(prior, count), np.cov(matrix(prior))
    compare(prior.da.assimilate(obs, "enkf"), prior, obs, covariance, tolerance=1e-8)
    for method in (xrda.ETKF(rotate=rotate), xrda.LETKF(localization=np.inf, rotate=rotate)):
        result = prior.da.assimilate(obs, method)
        posterior = compare(result, prior, obs, covariance, tolerance=1e-6)
        np.testing.assert_allclose(np.cov(matrix(result)), posterior, atol=1e-6)


def test_letkf_is_a_kalman_update_with_tapered_precision_at_each_cell(prior, obs):
    result = prior.da.assimilate(obs, xrda.LETKF(localization=6))
    operator, weights = bilinear(prior, obs), taper(cdist(POINTS, obs[["y", "x"]]), 6)
    innovation = obs.t.values - operator @ matrix(prior).mean(axis=1)
    for cell in range(0, 180, 7):
        near = weights[cell] > 1e-12
        noise = np.diag(obs.error[near] ** 2 / weights[cell, near])
        increment, posterior, _ = kalman(
            np.cov(matrix(prior)), operator[near], noise, innovation[near]
        )
        assert result.t_increment.values.flat[cell] == pytest.approx(increment[cell], abs=1e-7)
        assert result.t_spread.values.flat[cell] ** 2 == pytest.approx(
            posterior[cell, cell], abs=1e-7
        )


@pytest.mark.parametrize("method", ["enif", "enkf", xrda.EnKF(localization=200)])
def test_stochastic_members_have_the_posterior_covariance(method):
    prior = cases.planar(4, 5, members=4000)
    obs = cases.scattered(prior, 8)
    _, posterior, _ = kalman(
        np.cov(matrix(prior)), bilinear(prior, obs), np.diag(obs.error**2), obs.t.values
    )
    result = prior.da.assimilate(obs, method, seed=0)
    np.testing.assert_allclose(np.cov(matrix(result)), posterior, atol=0.02)


@SOLVERS
@pytest.mark.parametrize("method", ["enkf", "etkf", "fitted"])
@pytest.mark.parametrize("form", ["model", "matrix"])
def test_correlated_errors(prior, count, method, form):
    obs = cases.scattered(prior, count)
    noise = 0.3 * (0.6 * exponential(obs[["x", "y"]], 5.0) + 0.4 * np.eye(count))
    given = xrda.Exponential(5.0, variance=0.3, nugget=0.4) if form == "model" else noise
    if method == "fitted":
        result = prior.da.fit_covariance(TRUE).da.assimilate(obs, "enkf", obs_error=given)
        compare(result, prior, obs, exponential(POINTS, 8.0), noise)
    else:
        compare(
            prior.da.assimilate(obs, method, obs_error=given),
            prior,
            obs,
            np.cov(matrix(prior)),
            noise,
        )


def test_on_the_sphere(globe):
    points = cases.sphere_points(*grid_points(globe.lat, globe.lon).T)
    cells = np.array([0, 30, 47, 150, 167, 300])
    obs = pd.DataFrame(grid_points(globe.lat, globe.lon)[cells], columns=["lat", "lon"]).assign(
        t=281.0
    )
    fitted = globe.da.fit_covariance(xrda.Exponential(9000, variance=2.0))
    innovation = 281 - matrix(globe, member="number").mean(axis=1)[cells]
    expected, _, _ = kalman(
        2 * exponential(points, 9000), np.eye(len(points))[cells], np.eye(6) / 4, innovation
    )
    result = fitted.da.assimilate(obs, "enkf", obs_error=0.5)
    np.testing.assert_allclose(result.t_increment.values.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("errors", ["independent", "matrix"])
def test_spde(prior, obs, backend, errors):
    """Equation 8 for independent errors; otherwise the same precision as an operator."""
    fitted = prior.da.fit_covariance("spde")
    kappa = cases.REACH / float(fitted.t_covariance_range)
    variance = float(fitted.t_covariance_variance)
    covariance = variance * np.linalg.inv(cases.spde_precision(12, 15, kappa))
    given = np.diag(obs.error**2) if errors == "matrix" else None
    compare(
        fitted.da.assimilate(obs, "enkf", obs_error=given), prior, obs, covariance, tolerance=1e-3
    )


def test_default_comes_close_to_kriging():
    prior = cases.planar(40, 40, members=50, length=20.0)
    obs = cases.scattered(prior, 100)
    covariance = exponential(grid_points(range(40), range(40)), 20.0)
    operator = bilinear(prior, obs)
    obs["t"] = 280 + operator @ cases.draws(covariance, 1, seed=9)[:, 0] + obs.error * (obs.t - 280)
    innovation = obs.t.values - operator @ matrix(prior).mean(axis=1)
    increment, posterior, _ = kalman(covariance, operator, np.diag(obs.error**2), innovation)
    result = prior.da.assimilate(obs, seed=0)
    assert np.linalg.norm(result.t_increment.values.ravel() - increment) < 0.1 * np.linalg.norm(
        increment
    )
    assert float((result.t_spread**2).mean()) == pytest.approx(np.diag(posterior).mean(), rel=0.05)


def test_a_solve_that_stalls_is_made_directly():
    """Scattered sums have no neighbours to precondition by, and these are nearly exact."""
    prior, rng = cases.planar(25, 25, members=5), np.random.default_rng(0)
    operator = sparse.random_array((600, 625), density=0.03, format="csr", random_state=rng)
    points = cases.grid_points(range(25), range(25))
    covariance = np.exp(-3 * (np.linalg.norm(points[:, None] - points, axis=2) / 12) ** 2)
    mean = cases.matrix(prior).mean(axis=1)
    departure = operator @ covariance @ rng.standard_normal(625) / 10
    obs = pd.DataFrame({"value": operator @ mean + departure, "error": 1e-3})
    fitted = prior.da.fit_covariance(xrda.Gaussian(12.0, variance=1.0))
    result = fitted.da.assimilate(obs, "enkf", operator=operator, seed=0)
    cross = covariance @ operator.T
    exact = cross @ np.linalg.solve(operator @ cross + 1e-6 * np.eye(600), departure)
    assert result.solver_iterations == 0
    np.testing.assert_allclose(result.t_increment.values.ravel(), exact, atol=1e-3)
