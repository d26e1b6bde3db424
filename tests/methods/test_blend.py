"""The default's blend: its parts against dense algebra, and its skill across variables."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import xrda
from examples.benchmarks.coupled_volume import column_letkf, volume
from examples.benchmarks.several_variables import scores
from tests.cases import geostrophic, grid_points, planar, scattered, taper
from xrda.covariance.operators import Diagonal
from xrda.geometry.layers import Layers
from xrda.geometry.sites import Sites
from xrda.kalman.problem import Problem
from xrda.kalman.shared_transforms import Reach
from xrda.learning.blend.pooling import Pooling
from xrda.learning.blend.trial import Trial
from xrda.linalg.labels import distinct_rows
from xrda.linalg.rows import as_rows


def two_layers(members=10):
    points = np.tile(grid_points(range(5), range(6)), (2, 1))
    label = np.arange(2, dtype=np.int32).repeat(30)
    values = np.random.default_rng(0).standard_normal((2, 5, 6, members)).cumsum(2)
    values[1] += np.roll(values[0], 1, axis=1)
    values = values.reshape(60, members)
    return values - values.mean(axis=1, keepdims=True), Sites(
        points, np.empty((60, 0)), label, label
    )


def test_the_pooled_covariance_is_the_tapered_mean_product_at_each_lag():
    anomalies, sites = two_layers()
    pooling = Pooling.of(as_rows(anomalies), sites, Layers.of(sites), np.zeros(2, int), 6.0, True)
    (found,) = pooling.covariances([np.empty(0, int)], slice(None))
    standard = anomalies / pooling.scale[:, None]
    lags = sites.horizontal[:, None] - sites.horizontal
    kinds = 2 * sites.variable[:, None] + sites.variable
    key = np.unique(np.dstack([lags, kinds]).reshape(-1, 3), axis=0, return_inverse=True)[1].ravel()
    sums = np.bincount(key, (standard @ standard.T).ravel() / 9 / 30)[key].reshape(60, 60)
    wanted = sums * taper(np.linalg.norm(lags, axis=2), 6.0)
    # Each layer is scaled to a variance of at most one, and a nugget makes up the rest.
    excess = np.sqrt(np.maximum(np.diag(wanted), 1.0))
    wanted *= np.outer(pooling.scale / excess, pooling.scale / excess)
    off = ~np.eye(60, dtype=bool)
    np.testing.assert_allclose(found.dense()[off], wanted[off], atol=1e-9)
    assert np.linalg.eigvalsh(found.dense()).min() > 0


def test_the_trial_equals_filters_that_never_saw_the_truth():
    anomalies, sites = two_layers()
    operator, error = sparse.eye_array(60, format="csr")[::4], np.linspace(0.5, 1.0, 15)
    problem = Problem(anomalies, sites, operator, np.zeros(15), Diagonal(error**2), error)
    layers, group = Layers.of(sites), np.zeros(2, int)
    trial = Trial.of(problem, layers, group, 100)
    played = trial.local(Reach(layers.levels, group, 4.0, 0.0))
    for target, member in ((0, 0), (7, 3), (31, 9)):
        distance = np.linalg.norm(
            trial.obs_sites.horizontal - trial.sites.horizontal[target], axis=1
        )
        both = np.vstack([trial.anomalies[target], trial.predicted])
        others = np.delete(both, member, axis=1)
        truth, covariance = both[:, member] - others.mean(axis=1), np.cov(others)
        noise = np.diag(trial.error**2 / np.maximum(taper(distance, 4.0), 1e-14))
        gain = np.linalg.solve(covariance[1:, 1:] + noise, covariance[1:, 0])
        miss = truth[0] - gain @ (truth[1:] + trial.noise[:, member])
        assert played.errors[target, member] == pytest.approx(miss)
        left = covariance[0, 0] - gain @ covariance[1:, 0]
        assert played.variance[target, member] == pytest.approx(left)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.tuples(*[st.sampled_from([0.0, -0.0, 1.0, 1 + 1e-15, -3.5])] * 2), min_size=1))
def test_equal_rows_and_no_others_share_a_label(rows):
    labels, first = distinct_rows(matrix := np.array(rows))
    np.testing.assert_array_equal(matrix[first[labels]], matrix)
    assert len(first) == len(set(rows))


@pytest.mark.parametrize(("levels", "vertical"), [(2, None), (6, None), (6, 7000.0)])
def test_cells_that_share_a_transform_get_the_letkf_of_each(levels, vertical):
    prior, obs, _ = volume(8, 5, levels, 9)
    prior = prior[["t", "u"]].astype(float)
    result = prior.da.assimilate(
        obs.drop(columns=["v", "v_error"]),
        xrda.LETKF(localization=6.0, vertical_localization=vertical),
    )
    at = {dim: xr.DataArray(obs[dim].values, dims="obs") for dim in ("height", "y", "x")}
    seen = np.hstack([prior[name].sel(at) for name in "tu"]).T
    values, error = (obs[[f"t{end}", f"u{end}"]].values.T.ravel() for end in ("", "_error"))
    for y, x in ((0, 0), (3, 5)):
        own = prior.u.isel(height=1, y=y, x=x)
        up = (obs.height - float(own.height)) / (vertical or np.inf)
        distance = np.sqrt(((obs.y - y) ** 2 + (obs.x - x) ** 2) / 36 + up**2).values
        centred = seen - seen.mean(axis=1, keepdims=True)
        weighted = centred.T * np.tile(taper(distance, 1.0), 2) / error**2
        strengths, vectors = np.linalg.eigh(weighted @ centred + 8 * np.eye(9))
        shift = vectors @ (vectors.T @ weighted @ (values - seen.mean(axis=1)) / strengths)
        root = vectors * np.sqrt(8 / strengths) @ vectors.T
        wanted = own.values.mean() + (own.values - own.values.mean()) @ (root + shift[:, None])
        np.testing.assert_allclose(result.u.isel(height=1, y=y, x=x), wanted, atol=1e-8)


def test_pressure_corrects_the_wind_with_an_honest_spread():
    cases = [geostrophic(seed) for seed in range(4)]
    ours, pure = scores(cases, "enif"), scores(cases, xrda.EnIF(hybrid=0))
    best = pd.concat(
        [scores(cases, xrda.LETKF(localization=r)).crps for r in (3.0, 4.5, 6.0, 9.0)], axis=1
    )
    assert pure.crps["v"] > 0.9
    assert (ours.crps < best.min(axis=1)).all()
    assert ours.covers.between(0.72, 0.88).all()


def test_profiles_improve_every_variable_more_than_a_column_filter():
    prior, obs, truth = volume(24, 20, 6, 24)
    ours, theirs = (
        one.da.verify(truth) for one in (prior.da.assimilate(obs), column_letkf(prior, obs))
    )
    assert all(ours[f"{name}_rmse"] < theirs[f"{name}_rmse"] for name in truth)


@pytest.mark.parametrize("seed", range(3))
def test_an_unrelated_variable_stays_as_it_was(seed):
    prior, obs, _ = geostrophic(seed)
    prior["q"] = prior.p.copy(data=planar(20, 20, 24, 10.0, 100 + seed).t.values)
    result = prior.da.assimilate(obs)
    np.testing.assert_array_equal(result.q, prior.q)
    assert abs(result.v_increment).max() > 0


def test_the_result_reports_shares_that_follow_hybrid():
    prior, obs, _ = geostrophic(0)
    for share in (0, 0.3, 1):
        result = prior.da.assimilate(obs, xrda.EnIF(hybrid=share), seed=0)
        assert float(result.enif_hybrid) == pytest.approx(share)
        parts = [float(result[f"p_enif_{part}"]) for part in ("sparse", "pooled", "local")]
        assert parts[0] == pytest.approx(1 - share)
        assert sum(parts) == pytest.approx(1)


@pytest.mark.parametrize(
    ("prepare", "method"),
    [
        (lambda prior: prior.da.fit_covariance(), "enkf"),
        (lambda prior: prior.isel(member=slice(4)), "enif"),
    ],
)
def test_an_update_that_cannot_follow_gradients_says_so(prepare, method):
    prior, obs, _ = geostrophic(0)
    with pytest.warns(xrda.XrdaWarning, match=r"\['v'\] are not observed"):
        prepare(prior).da.assimilate(obs.iloc[:5], method)


def test_a_share_that_cannot_be_had_is_refused():
    with pytest.raises(xrda.InputError, match="fewer than 5 members"):
        planar(members=4).da.assimilate(scattered(planar()), xrda.EnIF(hybrid=0.5))
