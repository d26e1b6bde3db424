"""What the plain call does when the observations disagree with the prior."""

import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xrda
from tests import cases

SIDE = 20


def forecast(seed, members=20, name="t", contrast=5.0, centre=15.0):
    """Members and a truth that share a pattern of weather, and differ from it by about one."""
    weather = cases.planar(SIDE, SIDE, 1, 15.0, 1000 + seed).t[0].drop_vars("member") - 280
    every = centre + contrast * weather + cases.planar(SIDE, SIDE, members + 1, 10.0, seed).t - 280
    every = every.transpose("member", ...).drop_attrs().to_dataset(name=name)
    return every.isel(member=slice(members)), every.isel(member=-1, drop=True)


def stations(truth, seed, count=100, error=0.3):
    rng = np.random.default_rng(seed)
    obs = truth.to_dataframe().sample(count, random_state=rng).reset_index()
    return obs.assign(**{name: rng.normal(obs[name], error) for name in truth}, error=error)


def narrow(prior, factor=0.4):
    mean = prior.mean("member")
    return (mean + factor * (prior - mean)).transpose("member", ...)


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, " ".join(str(warning.message) for warning in caught)


def winds():
    parts = zip(forecast(0, name="u", centre=3), forecast(1, name="v", centre=-2), strict=True)
    prior, truth = (xr.merge(pair) for pair in parts)
    return prior, stations(truth, 0)


def turned(obs, degrees):
    arrows = (obs.u + 1j * obs.v) * np.exp(1j * np.deg2rad(degrees))
    return obs.assign(u=np.real(arrows), v=np.imag(arrows))


DEPTH = np.random.default_rng(0).uniform(0, 200, 100)
MISTAKES = {
    "reversed": lambda obs: turned(obs, 180),
    r"turned (5[6-9]|6[0-4]) degrees clockwise": lambda obs: turned(obs, 60),
    "components exchanged": lambda obs: obs.assign(u=obs.v, v=obs.u),
    "'v' .* opposite sign": lambda obs: obs.assign(v=-obs.v),
    "x and y exchanged|y and x exchanged": lambda obs: obs.assign(x=obs.y, y=obs.x),
    "km/h": lambda obs: obs.assign(u=3.6 * obs.u, v=3.6 * obs.v),
    "'tiefe'": lambda obs: obs.assign(u=obs.u - 0.05 * DEPTH, tiefe=DEPTH),
    "'art'": lambda obs: obs.assign(
        u=obs.u + 6 * (DEPTH > 130), art=np.where(DEPTH > 130, "a", "b")
    ),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named_by_every_verb_and_not_calibrated_away(words):
    prior, obs = winds()
    wrong = MISTAKES[words](obs)
    with pytest.warns(xrda.XrdaWarning, match=words):
        result = prior.da.assimilate(wrong, seed=0)
    assert "xrda_calibration" not in result.coords
    with pytest.warns(xrda.XrdaWarning, match=words):
        lazy = prior.chunk(x=10).da.assimilate(wrong, seed=0).compute()
    np.testing.assert_allclose(lazy.u, result.u)
    with pytest.warns(xrda.XrdaWarning, match=words):
        prior.da.observe(wrong)
    with pytest.raises(xrda.InputError, match=words):
        prior.da.assimilate(wrong.drop(columns="error"))
    assert pd.Series([said(lambda: prior.da.calibrate(wrong))[1]]).str.contains(
        words.replace("(", "(?:")
    )[0]


def test_a_shift_in_time_is_named():
    times = pd.date_range("2024-05-01", periods=6, freq="3h", name="time")
    priors, truths = zip(*(forecast(seed) for seed in range(6)), strict=True)
    obs = pd.concat(stations(truths[k], k, 30).assign(time=times[k - 2]) for k in (2, 3, 4, 5))
    with pytest.warns(xrda.XrdaWarning, match="6 hours later"):
        xr.concat(priors, times).da.observe(obs)


def test_narrow_ensembles_with_idle_columns_are_not_taken_for_mistakes():
    accused = 0
    for seed in range(50):
        rng = np.random.default_rng(seed)
        prior, truth = forecast(
            seed, 10, contrast=rng.choice([0.3, 2, 5]), centre=rng.choice([0, 15])
        )
        obs = stations(truth, seed, count := int(rng.choice([20, 50, 150])))
        idle = obs.assign(
            number=np.arange(count),
            battery=rng.normal(12, 1, count),
            county=np.where(obs.x < 10, "west", "east"),
            northing=1000 * obs.y,
            dew_point=obs.t - rng.gamma(2, 0.5, count),
        )
        accused += bool(said(lambda: (narrow(prior, 0.25) + 0.5).da.observe(idle))[1])  # noqa: B023
    assert accused <= 1


def test_a_column_that_is_set_aside_is_not_accused():
    prior, obs = winds()
    assert not said(lambda: prior.da.observe(MISTAKES["'art'"](obs), columns={"art": "unused"}))[1]


@pytest.mark.parametrize("stated", [True, False])
def test_the_plain_call_is_calibrate_then_assimilate(stated):
    prior, obs, _ = cases.geostrophic(0)
    prior, obs = narrow(prior), obs if stated else obs.drop(columns="error")
    result, words = said(lambda: prior.da.assimilate(obs, seed=0))
    assert not words and result.v_inflation > 3
    xr.testing.assert_equal(result, prior.da.calibrate(obs).da.assimilate(obs, seed=0))


@pytest.mark.parametrize(
    "options", [{"inflation": 1}, {"method": "letkf"}, {"method": xrda.EnIF(hybrid=0)}]
)
def test_an_inflation_or_a_named_method_turns_it_off(options):
    prior, truth = forecast(0)
    with pytest.warns(xrda.XrdaWarning, match="contradict"):
        result = narrow(prior, 0.2).da.assimilate(stations(truth, 0), **options)
    assert "xrda_calibration" not in result.coords


@pytest.mark.parametrize("seed", range(5))
def test_a_prior_that_agrees_is_left_as_it_is(seed):
    prior, truth = forecast(seed)
    plain, told = (
        prior.da.assimilate(stations(truth, seed), inflation=k, seed=0) for k in (None, 1)
    )
    xr.testing.assert_equal(plain, told)


@pytest.mark.parametrize("task_size", ["1 GB", "20 kB"])
def test_through_dask(task_size):
    prior, obs, _ = cases.geostrophic(0)
    eager = narrow(prior).da.assimilate(obs, seed=0)
    with dask.config.set({"xrda.task-size": task_size}):
        lazy = narrow(prior).chunk(x=10).da.assimilate(obs, seed=0)
        with pytest.warns(xrda.XrdaWarning, match="was calibrated .*inflation"):
            lazy = lazy.compute()
    for name in ("p", "v", "obs_error"):
        np.testing.assert_allclose(lazy[name], eager[name], atol=1e-6)


def test_dates_pool_their_evidence_and_folds_calibrate_on_their_own_rows():
    prior, _ = forecast(0, 30, contrast=0)
    days = pd.date_range("2024-05-01", periods=8)
    truths = [forecast(10 + k, contrast=0)[1] for k in range(8)]
    obs = pd.concat(stations(truths[k], k, 12).assign(time=days[k]) for k in range(8))
    result = narrow(prior).da.assimilate(obs, times="each", seed=0)
    assert result.t_inflation * 0.16 + result.t_model_error**2 == pytest.approx(1, abs=0.4)
    obs = stations(truths[0], 0, 150)
    ours, told = (narrow(prior, 0.2).da.cross_validate(obs, inflation=k, seed=0) for k in (None, 1))
    assert ours.t_crps < 0.9 * told.t_crps


def test_a_function_as_operator_calibrates_like_interpolation():
    prior, obs, _ = cases.geostrophic(0)
    cells = {dim: xr.DataArray(obs[dim].values, dims="obs") for dim in "yx"}
    responses = pd.DataFrame({"value": obs.p, "error": 0.05})
    by_function = narrow(prior).da.assimilate(
        responses, operator=lambda state: state.p.sel(cells).reset_coords(drop=True), seed=0
    )
    by_place = narrow(prior).da.calibrate(obs, obs_error=0.05)
    assert float(by_function.v_inflation) == pytest.approx(float(by_place.v_inflation), rel=0.05)


def test_an_unasked_calibration_leaves_a_parameter_its_signal():
    prior, truth = forecast(0, 30, contrast=0)
    offset = xr.DataArray(np.random.default_rng(1).normal(0, 3, 30), dims="member")
    prior = narrow(prior, 0.5).assign(offset=offset)
    result = prior.assign(t=prior.t + offset).da.assimilate(stations(truth + 5, 0), seed=0)
    assert result.t_model_bias == 0 and float(result.offset.mean()) == pytest.approx(5, abs=1)


def test_a_correction_of_model_error_reaches_the_wind(monkeypatch):
    """The truth has a broad, balanced wave that no member has."""

    def wind_error():
        errors = []
        for seed in range(3):
            prior, obs, truth = cases.geostrophic(seed)
            wave = 3 * np.sin(truth.x / 3 + truth.y / 5)
            truth = truth.assign(p=truth.p + wave, v=truth.v + wave.differentiate("x"))
            obs = obs.assign(p=obs.p + 3 * np.sin(obs.x / 3 + obs.y / 5))
            calibrated = prior.da.calibrate(
                obs, inflation=1.0, model_error=2.0, model_error_range=20.0
            )
            errors.append(float(calibrated.da.assimilate(obs, seed=0).da.verify(truth).v_rmse))
        return np.mean(errors)

    linked = wind_error()
    monkeypatch.setattr("xrda.methods.enif.with_links", lambda solution, *_: solution)
    assert linked < 0.5 * wind_error()


def test_merged_observations_are_calibrated_row_by_row():
    prior, obs, _ = cases.geostrophic(0)
    merged, single = (narrow(prior).da.assimilate(obs, superob=width) for width in (3.0, False))
    assert float(merged.p_inflation) == pytest.approx(float(single.p_inflation))


def test_an_unasked_calibration_stands_in_no_later_calls_way():
    prior, truth = forecast(0, centre=280)
    first, later = narrow(prior).da.assimilate(stations(truth, 0)), stations(truth, 1, 10)
    assert first.da.assimilate(later).t_inflation == first.t_inflation
    for options in ({"transform": "log"}, {"method": "etkf"}, {"static": prior}):
        again = first.da.assimilate(later, **options)
        assert "t_inflation" not in again.coords and (again.obs_error == 0.3).all()
    start = first.assign_coords(time=0.0)
    assert "adaptive_inflation" in start.da.cycle(lambda state, *_: state, later.assign(time=1.0))


@pytest.mark.parametrize("change", ["values", "units", "coordinates"])
def test_a_result_that_calibrated_itself_can_be_rescaled_and_analysed_again(change):
    prior, truth = forecast(3)
    prior, obs = narrow(prior), stations(truth, 3)
    prior.t.attrs["units"] = "m"
    first = prior.da.assimilate(obs, seed=0)
    assert "t_inflation" in first
    if change == "coordinates":
        first, obs = first.assign_coords(x=1000 * first.x), obs.assign(x=1000 * obs.x)
    else:
        units = "mm" if change == "units" else "m"
        first = first.assign(t=(1000 * first.t).assign_attrs(units=units))
        obs = obs.assign(t=1000 * obs.t, error=300.0)
    second, _ = said(lambda: first.da.assimilate(obs, seed=0))
    assert (second.obs_status == 0).mean() > 0.95
