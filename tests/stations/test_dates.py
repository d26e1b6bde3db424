"""One prior for many dates, and many independent columns."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xrda
from tests.stations.test_left_out import case
from xrda.learning.nearest_estimator import NearestEstimator

DAYS = pd.date_range("2001-01-30", periods=4)


def daily(obs, days=DAYS):
    rng = np.random.default_rng(1)
    parts = [obs.assign(time=day, t=obs.t * rng.normal(), error=0.5) for day in days]
    parts[2] = parts[2][3:]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(
    "method",
    ["etkf", xrda.LETKF(localization=12), xrda.EnIF(shrinkage=0.5), xrda.EnKF(localization=12)],
)
def test_each_date_equals_its_own_analysis(method):
    prior, obs = case(30)
    table = daily(obs)
    result = prior.da.assimilate(table, method, times="each", inflation=1.2, seed=0)
    np.testing.assert_array_equal(result.time, DAYS)
    for day, rows in table.groupby("time"):
        own, alone = result.sel(time=day), prior.da.assimilate(rows, method, inflation=1.2)
        np.testing.assert_allclose(own.t.mean("member"), alone.t.mean("member"), atol=1e-6)
        np.testing.assert_allclose(own.t_increment, alone.t_increment, atol=1e-6)
        for key in ("innovation_chi2", "innovation_log_likelihood", "t_left_out_rmse"):
            assert own[key] == pytest.approx(float(alone[key]), rel=1e-5)
        np.testing.assert_allclose(own.obs_analysis_mean[rows.index], alone.obs_analysis_mean, 1e-5)


def test_a_blend_is_shared_and_learned_once(monkeypatch):
    prior, obs = case(30)
    table, drafts, draft = daily(obs), [], NearestEstimator.draft
    alone = prior.da.assimilate(table[-30:], xrda.EnIF(hybrid=0.5))
    monkeypatch.setattr(NearestEstimator, "draft", lambda *a: drafts.append(1) or draft(*a))
    result = prior.da.assimilate(table, xrda.EnIF(hybrid=0.5), times="each")
    np.testing.assert_allclose(result.t_increment[-1], alone.t_increment, atol=1e-6)
    assert len(drafts) == 1


def test_frequencies_lists_and_years(tmp_path):
    prior, obs = case(10)
    table = daily(obs)
    monthly = prior.da.assimilate(table, "etkf", times="MS")
    assert monthly.time.dt.month.values.tolist() == [1, 2]
    with pytest.warns(xrda.XrdaWarning, match="times='each'"):
        pooled = prior.da.assimilate(table[table.time.dt.month == 1], "etkf")
    np.testing.assert_allclose(monthly.t[0], pooled.t, atol=1e-8)
    monthly.to_netcdf(tmp_path / "monthly.nc")
    assert monthly.da.verify(table).t_count == len(table)
    listed = prior.da.assimilate(table, "etkf", times=["2001-01-31"])
    assert (listed.obs_status == 0).sum() == 10
    years = daily(obs, [850, 851, 1200, 1999]).rename(columns={"time": "year"})
    past = prior.rename(member="time").da.configure(member_dim="time")
    result = past.da.assimilate(years, "etkf", times="each")
    assert result.valid_time.values.tolist() == [850, 851, 1200, 1999]
    np.testing.assert_allclose(result.t_increment[1], listed.t_increment[0], atol=1e-8)
    with pytest.raises(xrda.InputError, match="no times of its own"):
        monthly.da.assimilate(table, times="each")
    with pytest.raises(xrda.InputError, match="have no time"):
        prior.da.assimilate(obs, obs_error=1, times="each")


def test_a_function_serves_every_date():
    prior, _ = case(1)
    table = pd.DataFrame({"time": DAYS.repeat(2), "value": np.arange(8.0), "error": 1.0})

    def proxies(state):
        return state.t.isel(x=[3, 9]).mean("y").rename(x="obs").drop_vars("obs")

    result = prior.da.assimilate(table, "etkf", operator=proxies, times="each")
    alone = prior.da.assimilate(table[4:6], "etkf", operator=proxies)
    np.testing.assert_allclose(result.t[2], alone.t, atol=1e-8)


def catchments(labels):
    rng, count = np.random.default_rng(0), len(labels)
    store, rate = rng.normal(5, 1, (count, 20)), rng.uniform(0.5, 0.9, (20, count))
    coords = {"basin": labels, "lat": ("basin", rng.uniform(40, 50, count)), "time": 0}
    coords["lon"] = "basin", rng.uniform(0, 9, count)
    members = {"store": (("basin", "member"), store), "rate": (("member", "basin"), rate)}
    table = pd.DataFrame({"basin": np.tile(labels, 4), "time": np.repeat([1, 2, 2, 3], count)})
    table = table.assign(store=rng.normal(4, 0.3, len(table)), error=0.4).drop([0, count + 1])
    return xr.Dataset(members, coords), table


def drain(state, start, end, rng):
    return state.assign(store=state.store * state.rate + 1)


@pytest.mark.parametrize("labels", [["a", "b", "c"], [30, 10, 20]])
@pytest.mark.parametrize("options", [{}, {"lag": 1}, {"operator": "function"}])
def test_columns_cycle_as_each_would_alone(labels, options):
    prior, table = catchments(labels)
    together = dict(options)
    if "operator" in options:
        table = table.drop_duplicates(["basin", "time"])
        together, options = {"operator": lambda state: state.store.rename(basin="obs")}, {}
        table = table[table.time == 3]
    columns = prior.da.configure(batch_dims=["basin"])
    result = columns.da.cycle(drain, table, times=[1, 2, 3], **together)
    for label, rows in table.groupby("basin"):
        own = prior.sel(basin=label, drop=True)
        alone = own.da.cycle(drain, rows.drop(columns="basin"), "etkf", times=[1, 2, 3], **options)
        for key in ("store", "rate", "innovation_chi2"):
            np.testing.assert_allclose(result[key].sel(basin=label), alone[key], atol=1e-8)


@pytest.mark.parametrize("method", ["enif", "enkf", xrda.ETKF(rotate=True)])
def test_columns_are_analysed_apart(method):
    prior, table = catchments(["a", "b", "c"])
    prior, table = prior.assign_coords(time=2), table[(table.time == 2) & (table.basin != "c")]
    result = prior.da.configure(batch_dims=["basin"]).da.assimilate(table, method, seed=0)
    rows = table[table.basin == "a"]
    alone = prior.sel(basin="a", drop=True).da.assimilate(rows.drop(columns="basin"), "etkf")
    assert result.rate_increment.sel(basin="a") == pytest.approx(float(alone.rate_increment))
    mine = (table.basin == "a").to_numpy()
    np.testing.assert_allclose(result.obs_left_out_mean[mine], alone.obs_left_out_mean)
    np.testing.assert_allclose(result.rate.sel(basin="c"), prior.rate.sel(basin="c"))
    assert result.innovation_chi2.dims == ("basin",)


@pytest.mark.filterwarnings("error:Variable .* has datetime type")
def test_periods_are_written_with_their_bounds(prior, obs, tmp_path):
    times = pd.date_range("2024-01-01", periods=len(obs), freq="3h")
    result = prior.da.assimilate(obs.assign(time=times), "etkf", times="1D")
    result.to_netcdf(tmp_path / "days.nc")
    np.testing.assert_array_equal(
        xr.load_dataset(tmp_path / "days.nc").time_bounds, result.time_bounds
    )
