"""States that go by regions, with the sizes at which they do made small."""

from functools import cache

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.sizeof import sizeof
from distributed import Client, LocalCluster, wait

import xrda
from examples.benchmarks.coupled_volume import volume
from tests import cases
from xrda.cli.commands import main
from xrda.workflows.regions import plan

SIDE = 48


@pytest.fixture(autouse=True)
def regions(monkeypatch):
    """The regions of each plan that is made."""
    made, start = [], plan.RegionPlan.__init__

    def noted(self, *given):
        start(self, *given)
        made.append(self.regions)

    monkeypatch.setattr(plan.RegionPlan, "__init__", noted)
    monkeypatch.setattr(plan, "_FEWEST_COLUMNS", 300)
    monkeypatch.setattr(plan, "_HELD_WHOLE", 1)
    monkeypatch.setattr(plan, "_room", lambda layout: (2400, 600))
    with dask.config.set({"xrda.task-size": "300 kB"}):
        yield made
    assert made and all(len(regions) > 1 for regions in made)


@cache
def flat(length=12.0, count=250, members=24):
    """A prior, observations at cells, and the truth."""
    drawn, rng = cases.planar(SIDE, SIDE, members + 1, length), np.random.default_rng(0)
    truth = drawn.isel(member=-1, drop=True)
    obs = truth.to_dataframe().sample(count, random_state=rng).reset_index()
    return drawn.isel(member=slice(-1)), obs.assign(t=rng.normal(obs.t, 0.3), error=0.3), truth


def rmse(result, truth, name="t"):
    return float(np.sqrt(((result[name].mean("member") - truth[name]) ** 2).mean()))


def never(*_, **__):
    raise AssertionError("something was computed")


@pytest.mark.parametrize(("length", "count"), [(12.0, 250), (12.0, 1500), (150.0, 25), (6.0, 25)])
def test_it_is_near_the_exact_update_and_has_no_seams(length, count, regions):
    prior, obs, _ = flat(length, count)
    result, read = (
        prior.da.assimilate(obs, seed=0),
        np.eye(SIDE**2)[(obs.y * SIDE + obs.x).astype(int)],
    )
    covariance = cases.exponential(cases.grid_points(range(SIDE), range(SIDE)), length)
    innovation = obs.t.values - read @ cases.matrix(prior).mean(axis=1)
    exact, posterior, _ = cases.kalman(covariance, read, 0.09 * np.eye(count), innovation)
    missed = result.t_increment.values - exact.reshape(SIDE, SIDE)
    variance = np.diag(posterior).mean()
    assert np.mean(missed**2) < 0.2 * variance
    assert float((result.t_spread**2).mean()) == pytest.approx(variance, rel=0.3)
    assert len(regions[0]) >= 4
    for axis in (0, 1):
        steps = np.sqrt(np.mean(np.diff(missed, axis=axis) ** 2, axis=1 - axis))
        edges = {int(one.high[axis]) for one in regions[0] if one.high[axis] < np.inf}
        assert steps[[*edges]].max() < 1.25 * np.delete(steps, [*edges]).max()


def test_an_unobserved_variable_gains_what_it_does_whole(monkeypatch):
    prior, obs, truth = volume(SIDE, 160, 3, 24)
    split = prior.da.assimilate(obs, seed=0)
    monkeypatch.setattr(plan, "_HELD_WHOLE", np.inf)
    whole = prior.da.assimilate(obs, seed=0)
    assert {*split.variables} == {*whole.variables}
    for name in "htuv":
        assert rmse(split, truth, name) < 1.08 * rmse(whole, truth, name) < rmse(prior, truth, name)
    np.testing.assert_allclose(
        split.obs_analysis_mean, split.da.observe(obs).obs_prior_mean, atol=1e-5
    )
    assert float(split.t_left_out_rmse) == pytest.approx(float(whole.t_left_out_rmse), rel=0.2)


@pytest.mark.parametrize("chunks", [{"member": 1}, {"x": 10, "y": 31, "member": 9}])
def test_chunks_and_order_change_nothing(chunks, monkeypatch):
    prior, obs, _ = flat()
    prior = (
        (prior - 279)
        .clip(min=0)
        .da.calibrate(obs := obs.assign(t=obs.t - 279), transform="log", model_error=0.2)
    )
    options = {"seed": 0, "transform": "log", "inflation": xrda.RTPS(0.3)}
    expected = prior.da.assimilate(obs, **options)
    turned = prior.transpose("x", "member", "y").isel(y=np.s_[::-1]).chunk(chunks)
    with dask.config.set(scheduler=never):
        lazy = turned.da.assimilate(obs[::-1], **options)
    assert lazy.t.chunks == turned.t.chunks
    monkeypatch.setattr(dask, "compute", never)  # no task computes on its own
    found = lazy.compute().sortby("y").transpose("member", "y", "x", ...).isel(obs=np.s_[::-1])
    for name in ("t", "t_spread", "obs_analysis_mean", "obs_influence", "innovation_chi2"):
        np.testing.assert_allclose(found[name], expected[name], atol=2e-3)
    assert found.t.min() == 0


def test_no_task_grows_with_the_grid():
    class Largest(Callback):
        size = 0

        def _posttask(self, key, result, *_):
            self.size = max(
                self.size,
                sizeof(getattr(result, "values", result))
                if not isinstance(result, dict)
                else sizeof(result),
            )

    sizes = []
    for side in (40, 80):
        values = dask.array.random.default_rng(0).normal(
            size=(12, 4, side, side), chunks=(12, 4, 20, 20)
        )
        axis = np.arange(side * 1.0)
        prior = xr.Dataset(
            {"t": (("member", "z", "y", "x"), values)}, {"z": axis[:4], "y": axis, "x": axis}
        )
        obs = pd.DataFrame({"x": axis, "y": axis, "z": 1.0, "t": 0.5, "error": 1.0})
        with Largest() as largest:
            prior.da.assimilate(obs, seed=0).t.sum().compute()
        sizes.append(largest.size)
    assert sizes[1] < 1.2 * sizes[0] < prior.nbytes / 2


def test_calibration_learns_a_missing_error_without_loading_the_members(monkeypatch):
    prior, obs, truth = flat(12.0, 1500)
    narrow = (280 + 0.3 * (prior - 280)).chunk(x=16)
    monkeypatch.setattr(plan, "_SURVEYED", 500)
    monkeypatch.setattr("xrda.workflows.calibrating.calibrate.load", never)
    calibrated = narrow.da.calibrate(obs)
    total = 0.09 * calibrated.t_inflation + calibrated.t_model_error**2
    assert float(total) == pytest.approx(float(truth.t.var()), rel=0.35)
    result = calibrated.da.assimilate(obs, seed=0).compute()
    assert 0.7 < result.da.verify(truth).t_coverage < 0.9
    monkeypatch.setattr(plan, "_HELD_WHOLE", np.inf)
    assert rmse(result, truth) < 1.08 * rmse(calibrated.compute().da.assimilate(obs, seed=0), truth)


def test_every_row_and_every_gap_is_accounted_for():
    prior, obs, _ = flat()
    land = (prior.x < 14) & (prior.y < 30)
    prior = prior.assign(t=prior.t.where(~land, 0.0).where(prior.member != 3), lsm=1.0 * land)
    prior.t.loc[{"member": 5, "x": 40, "y": 40}] = np.nan
    more = {"x": [99, 30.5, 30], "y": [1, 30.5, 9.5], "t": [280, 300, np.nan], "error": 0.3}
    obs = pd.concat([obs, pd.DataFrame(more), obs[-1:]], ignore_index=True)
    with pytest.warns(xrda.XrdaWarning) as warned:
        result = prior.chunk(x=7).da.assimilate(obs, seed=0).compute()
    said = " ".join(str(one.message) for one in warned)
    assert "member=[3]" in said and "1 cells are missing" in said
    reasons = np.array(cases.reasons(result))
    assert reasons[-4:].tolist() == ["outside_grid", "outlier", "missing_value", "duplicate"]
    dry = (obs.x < 14) & (obs.y < 30) | (obs.x == 40) & (obs.y == 40)
    np.testing.assert_array_equal(reasons[:-4], np.where(dry, "masked_cell", "used")[:-4])
    assert (result.t_increment.isnull() >= land).all() and result.t.where(land).max() == 0
    seen = prior.chunk(y=11).da.observe(obs).compute()
    np.testing.assert_allclose(seen.obs_prior_mean, result.obs_prior_mean)
    assert cases.reasons(seen) == reasons.tolist() and seen.obs_predicted[3].isnull().all()


def test_with_nothing_to_use_the_prior_comes_back():
    prior, obs, _ = flat()
    with pytest.warns(xrda.XrdaWarning, match="No observations could be used"):
        result = prior.da.assimilate(obs.assign(x=-5.0), inflation=2.0)
    xr.testing.assert_equal(result.t, prior.t)


def test_an_extreme_that_no_sample_holds_is_neither_clipped_nor_let_past_a_bound():
    prior, obs, _ = flat()
    prior = prior.copy(deep=True)
    prior.t[0, 0, 1] = 300.0
    far = obs[(obs.x > 20) & (obs.y > 20)]
    assert prior.da.assimilate(far, transform="anamorphosis", seed=0).t[0, 0, 1] > 290
    with pytest.raises(xrda.InputError, match="outside the bounds"):
        prior.da.assimilate(far, transform=xrda.Logit(270, 290))


@pytest.mark.parametrize("calibrated", [False, True])
def test_a_global_parameter_is_learned(calibrated):
    prior, obs, _ = flat()
    offset = xr.DataArray(np.random.default_rng(1).normal(0, 2, 24), dims="member")
    prior = prior.assign(t=(prior.t + offset).where(prior.x != 30), offset=offset).chunk(x=20)
    obs = obs.assign(t=obs.t + 2.5, x=obs.x.clip(upper=46) + 0.3)
    prior = (
        prior.da.calibrate(obs, inflation=1, model_error=0.1, model_bias=0) if calibrated else prior
    )
    result = prior.da.assimilate(obs, seed=0).compute()
    assert float(result.offset.mean()) == pytest.approx(2.5, abs=0.6) and result.offset_spread < 0.6


def test_terrain_following_levels_that_move_from_date_to_date():
    prior, obs, truth = volume(SIDE, 160, 3, 24)
    floor = xr.DataArray([1.0, 1.5], {"time": [0, 1]}) * (100 + prior.x + 0 * prior.y)
    depth = (floor * xr.DataArray([0.1, 0.4, 0.9], dims="layer")).assign_attrs(
        standard_name="depth", units="m"
    )
    state = prior[["t", "h"]].drop_vars("height").rename(height="layer").expand_dims(time=[0, 1])
    state = state.assign_coords(down=depth).da.configure(coords={"vertical": "down"})
    share = obs.height.map({0.0: 0.1, 5000.0: 0.4, 10000.0: 0.9})
    table = obs[["x", "y", "t", "t_error"]].assign(time=1, depth=1.5 * share * (100 + obs.x))
    result = state.chunk(x=25).da.assimilate(table, seed=0).compute()
    assert not result.obs_status.any() and not result.t_increment[0].any()
    at = {key: xr.DataArray(obs[key].values, dims="obs") for key in ("x", "y", "height")}
    np.testing.assert_allclose(result.obs_prior_mean, prior.t.mean("member").sel(at), atol=1e-5)
    later = result.isel(time=1).rename(layer="height").assign_coords(height=prior.height)
    assert rmse(later, truth) < 0.7 * rmse(prior, truth)


def test_each_date_of_one_prior():
    prior, obs, _ = flat()
    days = pd.concat([obs.assign(time="2024-01-01"), obs[:100].assign(time="2024-01-02")])
    with dask.config.set(scheduler=never):
        lazy = prior.chunk(x=20).da.assimilate(days, times="each", seed=0)
    np.testing.assert_allclose(lazy.t.compute()[1], prior.da.assimilate(obs[:100], seed=0).t)


@pytest.mark.parametrize("kind", ["globe", "unstructured", "staggered"])
def test_other_grids_gain_what_they_do_whole(kind, monkeypatch):
    prior, obs, truth = flat()
    if kind == "globe":
        axes = {"lat": np.arange(-90, 91.0, 3), "lon": np.arange(0, 360.0, 4)}
        drawn = xr.DataArray(np.zeros((61, 90)), axes, name="t").da.sample(
            xrda.Exponential(3000), members=25, seed=0
        )
        prior, truth = drawn.isel(member=slice(-1)), drawn.isel(member=-1)
        obs = truth.to_dataframe().sample(400, random_state=0).reset_index().assign(error=0.2)
    elif kind == "unstructured":
        order = np.random.default_rng(0).permutation(SIDE**2)
        prior, truth = (
            k.stack(cell=("y", "x"), create_index=False).isel(cell=order) for k in (prior, truth)
        )
    else:
        prior, truth = (
            k.assign(u=k.t.diff("x").rename(x="x_u").assign_coords(x_u=k.x.values[1:] - 0.5))
            for k in (prior, truth)
        )
    split = prior.da.assimilate(obs, seed=0)
    monkeypatch.setattr(plan, "_HELD_WHOLE", np.inf)
    whole = prior.da.assimilate(obs, seed=0)
    for name in prior:
        assert rmse(split, truth, name) < 1.12 * rmse(whole, truth, name)


def test_a_worker_that_is_killed_midway_changes_nothing(tmp_path):
    prior, obs, _ = flat()
    lazy = prior.chunk(x=12).da.assimilate(obs, seed=0)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        held = client.persist(lazy)
        first = client.futures_of(held.t)
        wait(first, return_when="FIRST_COMPLETED")
        done = next(one for one in first if one.done())
        client.restart_workers(client.who_has([done])[done.key][:1])
        found = held.compute()
    xr.testing.assert_allclose(found, prior.da.assimilate(obs, seed=0))


@pytest.mark.parametrize("cluster", [False, True])
def test_one_file_for_each_member_in_and_out(cluster, tmp_path, capsys):
    prior, obs, _ = flat()
    names = [str(tmp_path / f"in_{at:02}.nc") for at in range(24)]
    for at, name in enumerate(names):
        prior.isel(member=at, drop=True).to_netcdf(name)
    obs.to_csv(tmp_path / "obs.csv")
    command = [
        "assimilate",
        *names,
        str(tmp_path / "obs.csv"),
        "--lazy",
        "--calibrate",
        "--seed",
        "0",
    ]
    command += ["-o", str(tmp_path / "out_{member}.nc")]
    if cluster:
        with LocalCluster(
            n_workers=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
        ) as one:
            assert main([*command, "--scheduler", one.scheduler_address]) == 0
    else:
        assert main(command) == 0
    said = capsys.readouterr()
    assert "100%" in said.err and "250 used" in said.out
    expected = prior.da.calibrate(obs).da.assimilate(obs, seed=0).t[7]
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out_7.nc").t, expected, atol=1e-3)
    assert len([*tmp_path.iterdir()]) == 49


def test_a_narrow_prior_is_calibrated_unasked_and_lazily():
    prior, obs, truth = flat(12.0, 600)
    narrow = (280 + 0.3 * (prior - 280)).chunk(x=16)
    with dask.config.set(scheduler=never):
        lazy = narrow.da.assimilate(obs, seed=0)
    with pytest.warns(xrda.XrdaWarning, match="was calibrated"):
        result = lazy.compute()
    assert 0.7 < result.da.verify(truth).t_coverage < 0.9
    asked = narrow.da.calibrate(obs).da.assimilate(obs, seed=0).compute()
    assert rmse(result, truth) == pytest.approx(rmse(asked, truth), rel=0.03)
    np.testing.assert_allclose(result.obs_error, asked.obs_error, rtol=0.05)
