"""Several variables, levels, times and global parameters."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xrda
from tests import cases
from tests.cases import draws, exponential, grid_points, kalman

POINTS = grid_points(range(12), range(15))
SPACE = exponential(POINTS, 8.0)


def agreement(found, expected):
    return np.linalg.norm(np.ravel(found) - expected) / np.linalg.norm(expected)


def observe(size, cells, mean):
    innovation = 2 * draws(SPACE, 1, seed=4)[cells % 180, 0]
    table = pd.DataFrame(POINTS[cells % 180], columns=["y", "x"]).assign(
        t=mean[cells] + innovation, error=0.3
    )
    return table, (np.eye(size)[cells], 0.09 * np.eye(len(cells)), innovation)


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.filterwarnings("ignore:.*are not observed")
def test_an_unobserved_variable_follows_its_correlation(prior, fitted):
    covariance = np.kron([[1, -70, 0], [-70, 1e4, 0], [0, 0, 1]], SPACE)
    values = draws(covariance, 60)
    dims, coords = ("y", "x", "member"), {"y": prior.y, "x": prior.x}
    parts = values.reshape(3, 12, 15, 60)
    joint = xr.Dataset(
        {name: (dims, part) for name, part in zip("tpu", parts, strict=True)}, coords
    )
    obs, rest = observe(540, np.arange(0, 180, 7), values.mean(axis=1))
    expected = kalman(covariance, *rest)[0].reshape(3, -1)
    result = (
        joint.da.fit_covariance().da.assimilate(obs, "enkf") if fitted else joint.da.assimilate(obs)
    )
    assert agreement(result.t_increment, expected[0]) < 0.12
    assert agreement(result.p_increment, expected[1]) < 0.2
    assert float(result.u_increment.std()) < 0.1 * float(result.t_increment.std())


@pytest.mark.parametrize("method", ["enif", "fitted", "letkf"])
def test_levels_have_their_own_range(prior, method):
    heights = np.array([0.0, 200, 500, 900, 3000])
    covariance = exponential(grid_points(heights / 250, range(12), range(15)), 8.0)
    values = draws(covariance, 60)
    coords = {"height": heights, "y": prior.y, "x": prior.x}
    volume = xr.Dataset(
        {"t": (("height", "y", "x", "member"), values.reshape(5, 12, 15, 60))}, coords
    )
    obs, rest = observe(900, np.arange(180, 360, 7), values.mean(axis=1))
    if method == "fitted":
        volume = volume.da.fit_covariance()
        assert float(volume.t_covariance_vertical_range) == pytest.approx(2000, rel=0.1)
    result = volume.da.assimilate(obs.assign(height=200), method.replace("fitted", "enkf"))
    assert agreement(result.t_increment, kalman(covariance, *rest)[0]) < (
        0.4 if method == "letkf" else 0.15
    )


@pytest.mark.parametrize("kind", [xrda.EnKF, xrda.LETKF])
def test_vertical_localization(prior, obs, kind):
    volume = xr.concat([prior, prior, prior], pd.Index([0.0, 100.0, 300.0], name="depth"))
    result = volume.da.assimilate(
        obs.assign(depth=0), kind(localization=9, vertical_localization=250)
    )
    size = abs(result.t_increment).mean(["x", "y"]).values
    assert size[0] > size[1] > size[2] == 0


@pytest.mark.parametrize("method", [*cases.METHODS, xrda.EnKF(localization=12)], ids=str)
def test_global_parameters_are_learned(method):
    noise, rng = cases.planar(members=80, length=3.0), np.random.default_rng(3)
    slope, idle = (xr.DataArray(rng.standard_normal(80), dims="member") for _ in range(2))
    prior = noise.assign(t=noise.t + slope * (noise.x - 7) / 3, slope=slope, idle=idle)
    obs = cases.scattered(prior, 30)
    obs["t"] = 280 + 1.5 * (obs.x - 7) / 3
    result = prior.da.assimilate(obs, method, seed=0)
    assert float(result.slope.mean()) == pytest.approx(1.5, abs=0.25)
    assert result.slope_spread < 0.3
    assert result.idle_spread > 0.75 * result.idle_prior_spread


@pytest.mark.parametrize("method", ["enif", "enkf", "etkf"])
def test_a_state_with_no_positions(method):
    values = draws(np.array([[1, 0.8], [0.8, 1]]), 30)
    prior = xr.Dataset({"a": ("member", values[0]), "b": ("member", values[1])})
    result = prior.da.assimilate(pd.DataFrame({"a": [2.0]}), method, obs_error=0.5)
    expected = kalman(np.cov(values), np.eye(2)[:1], 0.25, np.array([2 - values[0].mean()]))[0]
    assert [result.a_increment, result.b_increment] == pytest.approx(expected)


def test_a_parameter_can_be_observed_beside_a_field(prior, obs):
    prior = prior.assign(gain=("member", np.linspace(-1, 1, 20)))
    for method in cases.METHODS:
        result = prior.da.assimilate([obs, pd.DataFrame({"gain": [0.7], "error": [0.01]})], method)
        assert float(result.gain.mean()) == pytest.approx(0.7, abs=0.01)


@pytest.fixture
def series():
    times = pd.date_range("2020-01-01", periods=3, freq="6h", name="time")
    return xr.concat([cases.planar(seed=seed) for seed in range(3)], times)


def test_times_are_separate_analyses(series, obs):
    obs["time"] = series.time.values[np.arange(25) % 2] + pd.Timedelta("40min")
    result = series.da.fit_covariance().da.assimilate(obs, "enkf")
    for at in range(2):
        alone = series.isel(time=at).da.fit_covariance().da.assimilate(obs[at::2], "enkf")
        xr.testing.assert_allclose(result.t_increment.isel(time=at), alone.t_increment, atol=1e-3)
        np.testing.assert_allclose(
            result.obs_analysis_mean[at::2], alone.obs_analysis_mean, atol=1e-3
        )
    assert result.t_covariance_range.notnull().all()
    xr.testing.assert_equal(result.t[2].variable, series.t[2].variable)
    assert np.isnan(result.innovation_chi2).values.tolist() == [False, False, True]


def test_several_times_need_a_time_column(series, obs):
    with pytest.raises(xrda.InputError, match="'time' column"):
        series.da.assimilate(obs)


def test_times_can_be_joint(series, obs):
    smooth = series.copy(data={"t": series.t.values[:1] + 0.3 * (series.t.values - 280)})
    obs["time"] = series.time.values[0] + pd.Timedelta("3h")
    result = smooth.da.configure(batch_dims=()).da.assimilate(obs)
    halfway = cases.bilinear(series, obs) @ smooth.t[:2].mean(["time", "member"]).values.ravel()
    np.testing.assert_allclose(result.obs_prior_mean, halfway)
    assert xr.corr(result.t_increment[0], result.t_increment[2]) > 0.9


def test_a_static_variable_cannot_join_separate_analyses(series, obs):
    with pytest.raises(xrda.InputError, match=r"batch_dims=\(\)"):
        series.assign(gain=series.member * 1.0).da.assimilate(obs)


def test_dimensions_without_a_metric(prior, obs):
    species = xr.concat([prior, 560 - prior], pd.Index(["no2", "o3"], name="species"))
    result = species.da.assimilate(obs.assign(species="o3"))
    assert xr.corr(*result.t_increment) < -0.95
    with pytest.raises(xrda.InputError, match="species"):
        species.da.assimilate(obs)
