"""One problem, asked in every way, and scored on a wind that nothing observes."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

import xrda
from tests import cases
from xrda.covariance.operators import Dense, Diagonal
from xrda.engine.blend import Blend
from xrda.engine.covariance_part import CovariancePart
from xrda.engine.parameters import Split, with_parameters
from xrda.geometry.sites import Sites
from xrda.kalman.problem import EVERY, Problem
from xrda.learning.blend.trial import Trial
from xrda.learning.estimator import Fitted


def pressure_at(obs):
    cells = {dim: xr.DataArray(obs[dim].values, dims="obs") for dim in "yx"}
    return lambda state: state.p.sel(cells).reset_coords(drop=True)


def anonymous(obs):
    return obs.rename(columns={"p": "value"})


def plain(prior, obs, **options):
    return prior.da.assimilate(obs, seed=0, **options)


def with_scalar(prior):
    return prior.assign(k=("member", np.random.default_rng(7).normal(size=prior.sizes["member"])))


def narrow(prior):
    return prior - (prior - prior.mean("member")) / 2


def one_cycle(prior, obs):
    start, table = prior.assign_coords(time=0.0), obs.assign(time=1.0)
    return start.da.cycle(lambda state, *_: state, table, inflation=1, seed=0).isel(time=0)


WAYS = {
    "fit": lambda prior, obs: plain(prior.da.fit_covariance("exponential"), obs),
    "fit and graph": lambda prior, obs: plain(prior.da.fit_covariance().da.precision_graph(), obs),
    "neighbours": lambda prior, obs: plain(prior.da.precision_graph(neighbors=6), obs),
    "lattice": lambda prior, obs: plain(prior.da.precision_graph("lattice"), obs),
    "shrinkage": lambda prior, obs: plain(prior, obs, method=xrda.EnIF(shrinkage=0.5)),
    "calibrated": lambda prior, obs: plain(prior.da.calibrate(obs), obs),
    "narrow, calibrated": lambda prior, obs: plain(narrow(prior).da.calibrate(obs), obs),
    "slight model error": lambda prior, obs: plain(
        prior.da.calibrate(obs, inflation=1.0, model_error=0.005, model_bias=0), obs
    ),
    "error matrix": lambda prior, obs: plain(
        prior, obs.drop(columns="error"), obs_error=0.05**2 * (np.eye(len(obs)) + 1e-3)
    ),
    "function": lambda prior, obs: plain(prior, anonymous(obs), operator=pressure_at(obs)),
    "history_match": lambda prior, obs: prior.da.history_match(
        pressure_at(obs), anonymous(obs), seed=0
    ),
    "a parameter": lambda prior, obs: plain(with_scalar(prior), obs),
    "an observed parameter": lambda prior, obs: plain(
        with_scalar(prior), [obs, pd.DataFrame({"k": [0.3], "error": 0.5})]
    ),
    "fit, through dask": lambda prior, obs: plain(prior.chunk(x=10).da.fit_covariance(), obs),
    "parameter and fit, in a cycle": lambda prior, obs: one_cycle(
        with_scalar(prior).da.fit_covariance(), obs
    ),
    "fit and transform": lambda prior, obs: plain(
        prior.da.fit_covariance(), obs, transform={"p": xrda.Log(200.0)}
    ),
}


@cache
def crps(way):
    """Of the pressure and the wind, summed over two truths."""
    scores = [
        way(prior, obs)[["p", "v"]].da.verify(truth)
        for prior, obs, truth in map(cases.geostrophic, (0, 1))
    ]
    return np.array([sum(float(score[f"{name}_crps"]) for score in scores) for name in "pv"])


def test_the_plain_call_corrects_the_wind():
    assert crps(plain)[1] < 0.5 * crps(lambda prior, _: prior)[1]


@pytest.mark.parametrize("way", WAYS)
def test_every_way_scores_like_the_plain_call(way):
    np.testing.assert_array_less(crps(WAYS[way]), 1.05 * crps(plain))


def test_the_pooled_covariance_of_a_trial_has_not_seen_its_truths(monkeypatch):
    """Only the first member is rough, so only covariances learned without it are smooth."""
    prior, obs, _ = cases.geostrophic(0, members=10)
    prior.p[0] += 0.5 * (-1.0) ** np.add.outer(range(20), range(20))
    roughness, solved = {}, Trial.solved

    def spied(trial, covariance, held, places):
        signs = (-1.0) ** trial.obs_sites.horizontal.sum(axis=1)
        roughness[0 in held] = signs @ covariance.between(trial.operator) @ signs
        return solved(trial, covariance, held, places)

    monkeypatch.setattr(Trial, "solved", spied)
    prior.da.assimilate(obs, xrda.EnIF(hybrid=1))
    assert roughness[True] < 0.75 * roughness[False]


def test_a_weakly_related_variable_is_damped():
    shares, ratios = [], []
    for seed in range(4):
        prior, obs, truth = cases.geostrophic(seed, members=16)
        noise = cases.planar(20, 20, 17, 30.0, 50 + seed).t.values - 280
        truth["v"], prior["v"] = 0.2 * truth.p + 0.4 * noise[0], 0.2 * prior.p + 0.4 * noise[1:]
        result = plain(prior, obs, method=xrda.EnIF(hybrid=1))
        if result.v_increment.any():
            shares.append(float(result.v_enif_pooled + result.v_enif_local))
            ratios.append(float(result.da.verify(truth).v_rmse / prior.da.verify(truth).v_rmse))
    assert min(shares) < 0.95 and np.mean(ratios) < 0.95


def test_one_field_takes_the_shares_that_it_reports():
    prior, obs, _ = cases.geostrophic(0)
    default, factor, others = (
        plain(prior[["p"]], obs, method=xrda.EnIF(hybrid=share)) for share in (None, 0, 1)
    )
    assert float(default.enif_hybrid) == pytest.approx(0.25)
    assert abs(others.p_increment - factor.p_increment).max() > 0.02
    mixed = 0.75 * factor.p + 0.25 * others.p
    np.testing.assert_allclose(default.p, mixed, atol=1e-8)


def test_the_blend_fades_in_with_the_members():
    for members, share in {5: 0.25, 6: 0.5, 7: 0.75, 8: 1.0}.items():
        missed, gap = 0.0, 0.0
        for seed in range(4):
            prior, obs, _ = cases.geostrophic(seed, members)
            default, factor, others = (
                plain(prior, obs, method=xrda.EnIF(hybrid=hybrid), inflation=1).v_increment
                for hybrid in (None, 0, 1)
            )
            missed += abs(default - ((1 - share) * factor + share * others)).mean()
            gap += abs(others - factor).mean()
        assert missed < 0.15 * gap


def test_strongly_correlated_errors_keep_the_links_and_an_honest_spread():
    scores = []
    for seed in range(4):
        prior, obs, truth = cases.geostrophic(seed)
        distance = cdist(obs[["x", "y"]], obs[["x", "y"]])
        matrix = 0.15**2 * (0.9 * np.exp(-0.3 * distance) + 0.1 * np.eye(len(obs)))
        noise = np.linalg.cholesky(matrix) @ np.random.default_rng(seed + 9).normal(size=len(obs))
        obs = obs.assign(p=pressure_at(obs)(truth).values + noise).drop(columns="error")
        score = plain(prior, obs, obs_error=matrix).da.verify(truth)
        share = score.v_crps / prior.da.verify(truth).v_crps
        scores.append([share, score.p_coverage, score.v_coverage])
    share, *coverage = np.mean(scores, axis=0)
    assert share < 0.65
    assert coverage == pytest.approx([0.8, 0.8], abs=0.08)


def test_a_nonlinear_match_keeps_the_factors_misfit_and_gains_the_wind():
    prior, obs, truth = cases.geostrophic(0)

    def forward(state):
        return np.tanh(pressure_at(obs)(state) - 280)

    table = pd.DataFrame({"value": forward(truth).values, "error": 0.05})
    ours, pure = (
        prior.da.history_match(forward, table, xrda.EnIF(hybrid=share), seed=0)
        for share in (None, 0)
    )
    np.testing.assert_allclose(ours.misfit, pure.misfit)
    assert ours.p_enif_sparse == 1 > ours.v_enif_sparse
    assert ours.da.verify(truth).v_crps < 0.75 * pure.da.verify(truth).v_crps


@given(st.integers(0, 1000), st.integers(1, 3))
def test_the_two_stage_update_of_parameters_is_the_kalman_update(seed, count):
    rng, cells, members = np.random.default_rng(seed), 6, 30
    values = rng.normal(size=(cells + count, members))
    values[:cells] += 3 * rng.normal(size=(cells, count)) @ values[cells:]
    horizontal = np.append(np.arange(cells), [np.nan] * count)[:, None]
    operator = rng.normal(size=(5, cells + count))
    error, innovation = rng.uniform(0.5, 2, 5), rng.normal(size=5)
    problem = Problem(
        anomalies=values - values.mean(axis=1, keepdims=True),
        sites=Sites.of(horizontal),
        operator=sparse.csr_array(operator),
        innovation=innovation,
        noise=Diagonal(error**2),
        error=error,
    )
    split = Split.of(problem)
    fitted = Fitted(Dense(np.cov(split.remainder.anomalies)))
    exact = CovariancePart(Fitted(split.fields.completed(fitted.covariance)), 1e-9).solve(
        problem, None
    )
    ours = with_parameters(split, Blend(CovariancePart(fitted, 1e-9)), None)
    shift, _, chi2 = cases.kalman(
        split.fields.completed(fitted.covariance).dense(), operator, np.diag(error**2), innovation
    )
    np.testing.assert_allclose(
        ours.increments(EVERY, problem.anomalies).mean(axis=1), shift, atol=1e-8
    )
    assert ours.statistics["innovation_chi2"] == pytest.approx(chi2)
    assert ours.statistics == pytest.approx(exact.statistics)
    for computed, wanted in zip(ours.left_out, exact.left_out, strict=True):
        np.testing.assert_allclose(computed, wanted, atol=1e-8)
