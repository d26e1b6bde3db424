"""Networks of different quality, errors that follow a model, and static states."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import xrda
from tests import cases
from tests.workflows.test_unasked import forecast, stations


def rmse(result, truth):
    mean = result.t.mean("member") if "member" in result.dims else result.t
    return float(np.sqrt(((mean - truth.t) ** 2).mean()))


def networks(seed=0):
    prior, truth = forecast(seed, 30)
    satellite, buoys = stations(truth, 1, 250, 0.6), stations(truth, 2, 40, 0.1)
    return prior, truth, satellite.assign(t=satellite.t + 1.0), buoys


@pytest.mark.parametrize("stated", [True, False])
def test_each_source_gets_its_bias_and_its_error(stated):
    prior, truth, satellite, buoys = networks()
    told = prior.da.assimilate([satellite.assign(t=satellite.t - 1.0), buoys], inflation=1, seed=0)
    obs = pd.concat([satellite.assign(source="satellite", error=0.3), buoys.assign(source="buoy")])
    result = prior.da.assimilate(obs if stated else obs.drop(columns="error"), seed=0)
    assert result.t_source_bias.sel(source="buoy") == 0
    assert float(result.t_source_bias.sel(source="satellite")) == pytest.approx(1.0, abs=0.2)
    assert float(result.t_source_error.sel(source="satellite")) == pytest.approx(0.6, rel=0.25)
    assert rmse(result, truth) < 1.1 * rmse(told, truth)


def test_an_anchor_and_a_stored_calibration_of_listed_tables(tmp_path):
    prior, _, satellite, buoys = networks()
    prior.da.calibrate([satellite, buoys], anchor=0).to_netcdf(tmp_path / "calibrated.nc")
    stored = xr.load_dataset(tmp_path / "calibrated.nc")
    assert stored.t_source_bias.values == pytest.approx([0, -1], abs=0.2)
    bias = stored.da.observe([satellite, buoys]).obs_prior_mean[-40:]
    alone = stored.da.observe(buoys).obs_prior_mean  # a lone table is no longer the second
    np.testing.assert_allclose(bias - alone, float(stored.t_source_bias[1]))
    again = stored.da.calibrate([satellite[:50], buoys[:20]])
    assert again.t_source_bias.values == pytest.approx([0, -1], abs=0.2)
    with pytest.raises(xrda.InputError, match=r"anchor=.*\['0', '1'\]"):
        prior.da.calibrate([satellite, buoys], anchor="ship")


def test_relative_errors_in_every_spelling(prior):
    obs = pd.DataFrame({"x": [1, 2, 3], "y": 1, "t": [280.0, 281.0, 279.0]})
    wanted = 0.01 * obs.t
    for table, error in [
        (obs, "1%"),
        (obs, {"t": xrda.Relative(0.01)}),
        (obs.assign(error="1 %"), None),
    ]:
        np.testing.assert_allclose(prior.da.assimilate(table, obs_error=error).obs_error, wanted)
    remembered = prior.da.calibrate(obs, obs_error=xrda.Relative(0.01, floor=2.805))
    np.testing.assert_allclose(remembered.da.assimilate(obs).obs_error, [2.805, 2.81, 2.805])
    humidity = prior.assign(t=prior.t.assign_attrs(units="%"))
    assert (humidity.da.observe(obs.assign(error="5%")).obs_error == 5).all()
    with pytest.raises(xrda.InputError, match="floor"):
        (prior - 280).da.assimilate(obs.assign(t=0.0), obs_error="10%")


def scalar_match(design, table, model):
    rng = np.random.default_rng(0)
    prior = xr.Dataset({name: ("member", rng.standard_normal(40)) for name in "ab"})

    def forward(state):
        return xr.DataArray(np.c_[state.a, state.b] @ design.T, dims=("member", "obs"))

    result = prior.da.history_match(forward, table, "etkf", steps=1, obs_error=model)
    return np.cov(np.c_[prior.a, prior.b].T), np.cov(np.c_[result.a, result.b].T)


@pytest.mark.parametrize("along", ["time", "space"])
def test_a_match_of_scalars_honours_correlated_errors(along):
    days, site = np.tile(np.arange(0, 60, 5), 2), np.repeat([0, 1], 12)
    design, table = (
        np.c_[np.ones(24), days / 60],
        pd.DataFrame({"value": np.zeros(24), "error": 0.5}),
    )
    if along == "time":
        table = table.assign(time=pd.Timestamp("2024") + pd.to_timedelta(days, "D"), station=site)
        model, distance = (
            xrda.Exponential(range=pd.Timedelta("30D")),
            cdist(*[np.c_[days, 1e9 * site]] * 2),
        )
    else:
        table = table.assign(x=days, y=10 * site)
        model, distance = xrda.Exponential(range=30), cdist(*[np.c_[days, 10 * site]] * 2)
    before, after = scalar_match(design, table, model)
    noise = 0.25 * np.exp(-distance / 10)
    np.testing.assert_allclose(
        after, cases.kalman(before, design, noise, np.zeros(24))[1], rtol=1e-3
    )


def test_a_calibration_remembers_its_error_model(prior, obs):
    model, bare = xrda.Exponential(5.0, variance=0.2), obs.drop(columns="error")
    calibrated = prior.da.calibrate(bare, obs_error=model)
    remembered, repeated, independent = (
        calibrated.da.assimilate(bare, obs_error=error, seed=0).t
        for error in (None, model, 0.2**0.5)
    )
    np.testing.assert_allclose(remembered, repeated)
    assert abs(remembered - independent).max() > 0.01


def test_a_span_of_time_is_refused_as_a_fields_range(prior):
    with pytest.raises(xrda.InputError, match="only as obs_error"):
        prior.da.fit_covariance(xrda.Exponential(range=pd.Timedelta("1D")))


def past_states(seed, count=60):
    """Three times as wide as the members, and about another mean."""
    return (3 * cases.geostrophic(100 + seed, count)[0]).rename(member="time")


def test_static_states_lend_few_members_their_links():
    scores = []
    for seed in range(3):
        prior, obs, truth = cases.geostrophic(seed, 5)
        lent = prior.da.assimilate(obs, static=past_states(seed), seed=0)
        alone = prior.da.assimilate(obs, inflation=1, seed=0)
        assert lent.sizes["member"] == 5 and lent.static_weight > 0.4
        after, before = lent.da.verify(truth), alone.da.verify(truth)
        scores.append(
            [after.v_crps / before.v_crps, after.p_crps / before.p_crps, after.v_coverage]
        )
    wind, pressure, coverage = np.mean(scores, axis=0)
    assert wind < 0.7 and pressure < 1 and 0.7 < coverage < 0.92


def test_ensemble_optimal_interpolation_of_a_single_field():
    prior, obs, truth = cases.geostrophic(0, 60)
    field = prior.mean("member")
    result = field.da.assimilate(obs, static=past_states(0), seed=0)
    assert result.v.dims == result.v_spread.dims == ("y", "x")
    error = np.sqrt(((result.v - truth.v) ** 2).mean())
    assert error < 1.1 * prior.da.assimilate(obs).da.verify(truth).v_rmse
    assert float(np.sqrt((result.v_spread**2).mean()) / error) == pytest.approx(1, abs=0.3)


def test_static_states_through_dask_a_transform_and_a_cycle():
    prior, obs, _ = cases.geostrophic(0, 6)
    static = cases.geostrophic(100, 40)[0].rename(member="time")
    eager = prior.da.assimilate(obs, static=static, seed=0)
    turned = static.transpose("x", "time", "y").isel(y=slice(None, None, -1))
    lazy = prior.chunk(x=10).da.assimilate(obs, static=turned, seed=0).compute()
    xr.testing.assert_allclose(lazy, eager)
    logged = prior.da.assimilate(obs, static=static, transform={"p": "log"}, seed=0)
    start, table = prior.assign_coords(time=0.0), obs.assign(time=1.0)
    cycled = start.da.cycle(lambda state, *_: state, table, static=static, seed=0).isel(time=0)
    for other in (logged, cycled):
        assert (
            abs(other.v_increment - eager.v_increment).mean() < 0.2 * abs(eager.v_increment).mean()
        )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda static: static[["p"]], {}, "lacks 'v'"),
        (lambda static: static.isel(x=slice(5)), {}, "not on the prior's grid"),
        (lambda static: static.isel(time=0), {}, "at least 3"),
        (lambda static: static, {"inflation": 2}, "learns its own weights"),
        (lambda static: static, {"method": "particle"}, "Kalman filters"),
    ],
)
def test_static_states_that_cannot_serve_are_refused(change, options, message):
    prior, obs, _ = cases.geostrophic(0, 6)
    with pytest.raises(xrda.InputError, match=message):
        prior.da.assimilate(obs, static=change(past_states(0, 10)), **options)
