import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse, stats
from scipy.integrate import solve_ivp

import xrda
from tests import cases
from xrda.models import (
    AutoregressiveField,
    Lorenz63,
    Lorenz96,
    Transect,
    kalman_filter,
    twin_experiment,
)

NOISE = xrda.Exponential(3.0, variance=0.5)
ADAPTIVE = xrda.AdaptiveEnKF(
    parameters={"sd": stats.lognorm(0.5)},
    model_error=lambda sd: sd,
    grid=5,
    scale=stats.invgamma(5, scale=4),
)


def transect(members=30, times=(1.0, 2.0, 3.0, 4.0)):
    model = Transect(size=8)
    _, obs = twin_experiment(
        Transect(size=8, noise=NOISE),
        model.initial_state(),
        times,
        obs_error=0.7,
        where={"x": [1, 4, 6]},
        seed=0,
    )
    return model, model.initial_state().da.sample(1.0, members=members, seed=0), obs


def exact(model, prior, obs, noise=0.0):
    start = cases.matrix(prior, "u")
    values, operator = obs["value"].to_numpy().reshape(-1, 3), np.eye(8)[[1, 4, 6]]
    return kalman_filter(
        start.mean(axis=1),
        np.cov(start),
        values,
        operator=operator,
        obs_covariance=0.49,
        transition=model.matrix(),
        model_covariance=noise,
    )


@pytest.mark.parametrize(
    "method", ["etkf", xrda.ETKF(rotate=True), xrda.LETKF(localization=np.inf)], ids=str
)
def test_square_root_filters_and_smoothers_are_exact(method):
    model, prior, obs = transect()
    result, steps = prior.da.cycle(model, obs, method), exact(model, prior, obs)
    assert result.u.dims == ("time", "member", "x")
    np.testing.assert_allclose(result.u.mean("member"), [step.mean for step in steps], atol=1e-7)
    np.testing.assert_allclose(
        result.u_spread**2, [np.diag(step.covariance) for step in steps], atol=1e-7
    )
    np.testing.assert_allclose(
        result.innovation_log_likelihood, [step.log_likelihood for step in steps], atol=1e-6
    )
    # With no model noise, each smoothed member is a trajectory of the model.
    full = prior.da.cycle(model, obs, method, lag="full")
    np.testing.assert_allclose(full.u[:-1].values @ model.matrix().T, full.u[1:], atol=1e-7)
    lagged = prior.da.cycle(model, obs, method, lag=1).u.mean("member")
    np.testing.assert_allclose(
        lagged[:-1].values @ model.matrix().T, [step.mean for step in steps[1:]], atol=1e-7
    )
    # Observations between analyses count at their own times.
    sparse_times = prior.da.cycle(model, obs, method, times=[2.0, 4.0])
    np.testing.assert_allclose(
        sparse_times.u.mean("member"), [steps[1].mean, steps[3].mean], atol=1e-7
    )


@pytest.mark.parametrize("method", [*cases.METHODS, xrda.EnIF(deterministic=False)], ids=str)
def test_every_method_approaches_the_kalman_filter_and_smoother(method):
    model, prior, obs = transect(members=2000)
    noise = 0.5 * cases.exponential(np.arange(8.0)[:, None], 3)
    steps, forward = exact(model, prior, obs, noise), model.matrix()
    result = prior.da.cycle(model, obs, method, model_error=NOISE, lag=1, seed=0)
    np.testing.assert_allclose(result.u[-1].mean("member"), steps[-1].mean, atol=0.15)
    np.testing.assert_allclose(result.u_spread[-1] ** 2, np.diag(steps[-1].covariance), rtol=0.15)
    before = steps[-2]
    back = (
        before.covariance
        @ forward.T
        @ np.linalg.inv(forward @ before.covariance @ forward.T + noise)
    )
    smoothed = before.mean + back @ (steps[-1].mean - forward @ before.mean)
    np.testing.assert_allclose(result.u[-2].mean("member"), smoothed, atol=0.15)


def test_empty_cycles_changing_networks_and_rows_out_of_time():
    model, prior, obs = transect()
    obs.loc[[0, 4], "value"], obs.loc[9, "time"], obs.loc[10, "time"] = np.nan, -1.0, 9.0
    result = prior.da.cycle(model, obs[obs.time != 3], "etkf", times=[1, 2, 3, 4])
    assert result.obs_status.values.tolist() == [1, 0, 0, 0, 1, 0, 5, 5, 0]
    obs.loc[6:10, "value"] = np.nan
    np.testing.assert_allclose(
        result.u.mean("member"), [s.mean for s in exact(model, prior, obs)], atol=1e-8
    )
    assert np.isnan(result.innovation_chi2).values.tolist() == [False, False, True, False]


def test_operators_are_for_one_time():
    model, prior, obs = transect()
    expected = prior.da.cycle(model, obs, "etkf")
    for operator in (
        sparse.csr_array(np.eye(8)[[1, 4, 6]]),
        lambda state: state.u.isel(x=[1, 4, 6]),
    ):
        result = prior.da.cycle(model, obs.drop(columns="x"), "etkf", operator=operator)
        np.testing.assert_allclose(result.u, expected.u, atol=1e-9)
        np.testing.assert_allclose(result.obs_analysis_mean, expected.obs_analysis_mean, atol=1e-9)


@pytest.mark.parametrize(
    "start", [np.datetime64("2020-02-28", "ns"), cftime.DatetimeNoLeap(2020, 2, 28)]
)
def test_dates(prior, obs, start, tmp_path):
    calls = []
    obs["time"] = np.where(np.arange(25) < 10, "2020-02-28 00:00", "2020-03-01 06:00")
    result = prior.assign_coords(time=start).da.cycle(
        lambda state, a, b, rng: calls.append(b - a) or state, obs, checkpoint=tmp_path / "run"
    )
    assert [pd.Timedelta(one) for one in calls] == [
        pd.Timedelta(hours=54 if isinstance(start, np.datetime64) else 30)
    ]
    result.to_netcdf(tmp_path / "result.nc")
    assert result.time.values[0] == start
    assert result.isel(time=-1).da.assimilate(obs).obs_status.values.tolist() == [5] * 10 + [0] * 15


def test_what_is_kept():
    model, prior, obs = transect()
    every, mean = (
        prior.da.cycle(model, obs, lag=1, keep=keep, seed=0) for keep in ("members", "mean")
    )
    np.testing.assert_allclose(mean.u_mean, every.u.mean("member"))
    xr.testing.assert_equal(mean.u_spread, every.u_spread)
    last = prior.da.cycle(model, obs, keep="last", seed=0)
    np.testing.assert_array_equal(last.u, every.u[-1])
    assert not [name for name, one in last.items() if {"time", "x"} <= set(one.dims)]


def test_members_run_one_by_one_and_may_fail():
    model, prior, obs = transect()
    xr.testing.assert_allclose(
        *(prior.da.cycle(model, obs, "etkf", vectorized=one).u for one in (True, False))
    )

    def fragile(state, start, end, rng):
        if state.member == 3 and end == 2:
            raise RuntimeError("no convergence")
        return model(state, start, end, rng).where(state.member != 7 or end != 3)

    with pytest.warns(xrda.XrdaWarning, match=r"member=\[3, 7\].*no convergence"):
        result = prior.da.cycle(fragile, obs, vectorized=False, lag=1)
    assert np.argwhere(result.member_failed.values).tolist() == [[1, 3], [2, 7]]
    assert np.isfinite(result.u).all()
    with pytest.raises(xrda.InputError, match="30 of 30"):
        prior.da.cycle(lambda state, *_: state * np.nan, obs)


def grow(state, start, end, rng):
    top = state.u.isel(layer=[-1]).assign_coords(layer=[int(end)])
    return xr.concat([state.u, top + 0.3 * rng.standard_normal(top.shape)], "layer").to_dataset()


@pytest.mark.parametrize("method", cases.METHODS)
def test_a_state_that_grows(method):
    _, prior, obs = transect()
    prior = prior.expand_dims(layer=[0])
    result = prior.da.cycle(
        grow, obs.assign(layer=obs.time), method, lag=1, inflation="adaptive", seed=0
    )
    assert result.obs_status.sum() == 0
    assert (result.u.notnull() == (result.layer <= result.time)).all()
    assert abs(result.u_increment.sel(time=4, layer=3)).max() > 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"inflation": "adaptive", "lag": 2, "model_error": 0.3},
        {"method": "letkf", "keep": "mean"},
        {"method": ADAPTIVE, "lag": 1},
        {"method": "enkf", "fit": True},
        {"method": "etkf", "grows": True},
    ],
)
def test_a_broken_run_resumes_to_the_same_result(options, tmp_path):
    (model, prior, obs), options, calls = transect(times=np.arange(1.0, 8)), dict(options), []
    prior = (
        prior.da.fit_covariance(xrda.Exponential(range=3.0, nugget=0.1), variance="constant")
        if options.pop("fit", 0)
        else prior
    )
    if options.pop("grows", 0):
        model, prior, obs = grow, prior.expand_dims(layer=[0]), obs.assign(layer=obs.time)

    def breaking(state, start, end, rng):
        calls.append(end)
        if calls.count(end) == 1 and end in (2, 6):
            raise KeyboardInterrupt
        return model(state, start, end, rng)

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            prior.da.cycle(breaking, obs, checkpoint=tmp_path, **options)
    result = prior.da.cycle(breaking, obs, checkpoint=tmp_path, **options)
    assert calls == [1, 2, 2, 3, 4, 5, 6, 6, 7]
    xr.testing.assert_identical(
        result, prior.da.cycle(model, obs, seed=result.xrda_seed, **options)
    )
    xr.testing.assert_identical(
        result, prior.da.cycle(breaking, obs, checkpoint=tmp_path, **options)
    )


KILLED = """
import os, pathlib, sys
from tests.workflows.test_cycle import transect
replace, left = pathlib.Path.replace, [int(sys.argv[2])]
def dying(self, target):
    left[0] -= 1
    return replace(self, target) if left[0] else os._exit(9)
pathlib.Path.replace = dying
model, prior, obs = transect()
prior.da.cycle(model, obs, "enkf", seed=0, checkpoint=sys.argv[1])
"""


@pytest.mark.parametrize("writes", [3, 4, 5])
def test_a_kill_between_any_two_writes(writes, tmp_path):
    command = [sys.executable, "-c", KILLED, tmp_path, str(writes)]
    assert subprocess.run(command, cwd=Path(__file__).parents[2], check=False).returncode == 9
    model, prior, obs = transect()
    resumed = prior.da.cycle(model, obs, "enkf", seed=0, checkpoint=tmp_path)
    xr.testing.assert_identical(resumed, prior.da.cycle(model, obs, "enkf", seed=0))


def test_other_settings_cannot_resume(tmp_path):
    model, prior, obs = transect()
    same = {"obs": obs, "method": "etkf", "seed": 0, "checkpoint": tmp_path}
    prior.da.cycle(model, **same)
    for key, value in {
        "seed": 1,
        "method": "enkf",
        "inflation": 1.1,
        "lag": 1,
        "obs": obs.assign(value=1.0),
    }.items():
        with pytest.raises(xrda.InputError, match=f"other settings: {key}"):
            prior.da.cycle(model, **same | {key: value})
    with pytest.raises(xrda.InputError, match="other settings: prior"):
        (prior + 1).da.cycle(model, **same)
    with pytest.raises(xrda.InputError, match="holds other files"):
        prior.da.cycle(model, **same | {"checkpoint": tmp_path.parent})


def test_adaptive_inflation_tracks_lorenz_96_and_its_absence_is_reported():
    model = Lorenz96()
    truth, obs = twin_experiment(
        model, model.initial_state(), 0.05 * np.arange(1, 301), obs_error=1, seed=0
    )
    prior = model.initial_state().da.sample(0.5, members=20, seed=0)
    result = prior.da.cycle(model, obs, inflation="adaptive", seed=0)
    assert np.sqrt(((result.u.mean("member") - truth.u)[100:] ** 2).mean("x")).mean() < 0.24
    with pytest.warns(xrda.XrdaWarning, match="divergence"):
        prior.isel(member=slice(8)).da.cycle(model, obs, "etkf")


@pytest.mark.filterwarnings("ignore:Filter divergence")  # the truth is new at every step
@pytest.mark.parametrize("method", cases.METHODS)
def test_adaptive_inflation_does_not_blow_up_where_nothing_is_observed(method):
    prior = cases.planar(1, 60, length=4.0).isel(y=0, drop=True).assign_coords(time=0)
    obs = pd.DataFrame(cases.grid_points(range(1, 101), range(6)), columns=["time", "x"])
    obs = obs.assign(t=280 + np.random.default_rng(0).standard_normal(600), error=0.3)
    result = prior.da.cycle(lambda state, *_: state, obs, method, inflation="adaptive", seed=0)
    assert result.adaptive_inflation[-1] > 3
    assert result.t_spread.sel(x=slice(30, None)).max() < 2 * prior.t.std("member").max()


def test_the_models_follow_their_equations():
    def lorenz_96(_, u):
        return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 9

    def lorenz_63(_, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    ring = Lorenz96(step=0.005).initial_state().assign(forcing=9.0)
    expected = solve_ivp(lorenz_96, (0, 0.3), ring.u.values, rtol=1e-9).y[:, -1]
    np.testing.assert_allclose(Lorenz96(step=0.005)(ring, 0, 0.3).u, expected, atol=1e-3)
    point = Lorenz63().initial_state()
    expected = solve_ivp(lorenz_63, (0, 0.3), point.to_dataarray().values, rtol=1e-9).y[:, -1]
    np.testing.assert_allclose(Lorenz63()(point, 0, 0.3).to_dataarray(), expected, atol=1e-3)
    field = Transect().initial_state().da.sample(NOISE, members=3000, seed=0)
    later = AutoregressiveField(NOISE, 0.8)(field, 0, 2, np.random.default_rng(0))
    assert [later.u.var().item(), xr.corr(field.u, later.u).item()] == pytest.approx(
        [0.5, 0.64], abs=0.015
    )


def test_lorenz_63_is_tracked():
    model = Lorenz63()
    truth, obs = twin_experiment(
        model, model.initial_state(), 0.1 * np.arange(1, 61), obs_error=1, seed=0
    )
    result = (
        model.initial_state()
        .da.sample(1.0, members=20, seed=0)
        .da.cycle(model, obs, inflation=1.05)
    )
    assert result.da.verify(truth).z_rmse < 0.7


@pytest.mark.parametrize("vectorized", [True, False])
def test_all_that_the_model_returns_is_carried_and_the_prior_is_left_alone(vectorized, tmp_path):
    _, prior, obs = transect()
    prior = prior.assign(total=0 * prior.x).assign_coords(time=0, step=0).assign_attrs(flag=True)
    before = prior.copy(deep=True)

    def in_place(state, start, end, rng):
        state["total"] += len(range(start, end))
        state["time"] += 1
        return state.assign(energy=(state.u**2).sum("x")).assign_coords(step=state.step + 1)

    for _ in range(2):
        result = prior.da.cycle(in_place, obs, "etkf", vectorized=vectorized, checkpoint=tmp_path)
        xr.testing.assert_identical(prior, before)
        assert (result.total.values.tolist(), result.step) == ([4] * 8, 4)
        np.testing.assert_allclose(result.energy, (result.u[-2] ** 2).sum("x"))


def test_a_run_continued_from_its_last_analysis_uses_no_observation_twice():
    model, prior, obs = transect()
    second = (
        prior.da.cycle(model, obs[obs.time <= 2], "etkf").isel(time=-1).da.cycle(model, obs, "etkf")
    )
    np.testing.assert_allclose(second.u, prior.da.cycle(model, obs, "etkf").u[2:])


def test_learned_model_error_acts_without_observations_and_without_spread():
    _, prior, obs = transect(members=500)
    method = xrda.AdaptiveEnKF(
        parameters={"q": stats.uniform(1.99, 0.02), "r": stats.uniform(0.69, 0.02)},
        model_error=lambda q: q,
        obs_error=lambda r: r,
        grid=3,
    )
    result = (0 * prior).da.cycle(
        lambda state, *_: state, obs[obs.time == 3], method, times=[1, 2, 3], seed=0
    )
    assert (result.u_spread[:2] ** 2).mean("x").values == pytest.approx([4, 8], rel=0.1)
    assert result.u_spread[2, 1].item() == pytest.approx(0.7, rel=0.15)
    assert result.q_mean.values == pytest.approx(2, abs=0.01)
    fixed = {"inflation": 1, "model_error": 2, "model_error_range": 1, "model_bias": 0}
    calibrated = prior.da.calibrate(obs[:3].assign(time=0), **fixed)
    free = calibrated.da.cycle(lambda state, *_: state, None, times=[1, 2], seed=0)
    assert (free.u_spread**2).mean("x").values == pytest.approx([5, 9], rel=0.1)


def test_another_parameter_grid_cannot_resume(tmp_path):
    model, prior, obs = transect()
    first, second = (replace(ADAPTIVE, grid={"sd": np.linspace(0.1, top, 12)}) for top in (2, 3))
    prior.da.cycle(model, obs, first, checkpoint=tmp_path)
    with pytest.raises(xrda.InputError, match="other settings: method"):
        prior.da.cycle(model, obs, second, checkpoint=tmp_path)


def test_the_progress_bar(capsys):
    model, prior, obs = transect()
    prior.da.cycle(model, obs, "etkf")
    assert not capsys.readouterr().err
    prior.da.cycle(model, obs, "etkf", progress=True)
    assert "4/4" in capsys.readouterr().err
