"""Results and attachments as ordinary xarray, and the manual's table of what combines with what."""

import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from scipy import sparse

import xrda
from tests import cases
from xrda.linalg import parallel
from xrda.storage.durable import draft_folder
from xrda.workflows.regions import plan

START, DAY = pd.Timestamp("2020-01-01"), pd.Timedelta("1D")
ONLY_INFLATION = {"model_error": 0, "model_bias": 0, "model_error_range": 3.0}


def line(names="u", cells=8):
    rng = np.random.default_rng(0)
    fields = {name: (("member", "x"), rng.normal(size=(30, cells))) for name in names}
    return xr.Dataset(fields, {"x": np.arange(float(cells))})


def reading(name="u", **more):
    return pd.DataFrame({"x": [3.0], name: 2.0, "error": 1.0} | more)


def kalman(members, value=2.0, inflation=1.0):
    mean, variance = float(members.sel(x=3).mean()), inflation * float(members.sel(x=3).var(ddof=1))
    return mean + variance / (variance + 1) * (value - mean)


def analysed(prior, name="u"):
    return float(prior.da.assimilate(reading(name), "etkf")[name].sel(x=3).mean())


def calibrated(prior, inflation, name="u"):
    return prior.da.calibrate(reading(name), "etkf", inflation=inflation, **ONLY_INFLATION)


@pytest.mark.parametrize("times", ["each", "1D"])
@pytest.mark.parametrize("statistic", ["mean", "sum"])
def test_each_days_period_has_its_own_analysis(times, statistic):
    prior, values, starts = line(), [4.0, -4.0, 3.0, -3.0], pd.date_range(START, periods=4)
    table = reading(x=[3.0] * 4, u=values, start=starts, end=starts + DAY, statistic=statistic)
    result = prior.da.assimilate(table, "etkf", times=times)
    np.testing.assert_allclose(
        result.u.sel(x=3).mean("member"), [kalman(prior.u, v) for v in values]
    )
    with pytest.raises(xrda.InputError, match="more than one '6h'"):
        prior.da.assimilate(table, "etkf", times="6h")


def test_the_coordinates_of_a_calibration_are_its_truth():
    prior = line("uv")
    first, nine = calibrated(prior[["u"]], 4), kalman(prior.u, inflation=9)
    assert analysed(first.assign_coords(u_inflation=9.0)) == pytest.approx(nine)
    assert analysed(first.drop_vars("u_inflation")) == pytest.approx(kalman(prior.u))
    days = [calibrated(prior[["u"]].assign_coords(time=k), f) for k, f in enumerate([4, 9])]
    joined = xr.concat(days, "time", coords="different", compat="equals")
    assert analysed(joined.isel(time=1)) == pytest.approx(nine)
    with pytest.raises(xrda.InputError, match="varies along"):
        joined.da.assimilate(reading(time=0), "etkf")
    merged = xr.merge([first, calibrated(prior[["v"]], 9, "v")], compat="override")
    assert analysed(merged, "v") == pytest.approx(kalman(prior.v, inflation=9))
    with pytest.warns(xrda.XrdaWarning, match="rename the coordinates"):
        analysed(first.rename(u="w"), "w")
    renamed = first.rename({k: f"w{k[1:]}" for k in first.variables if k.startswith("u")})
    assert analysed(renamed, "w") == pytest.approx(kalman(prior.u, inflation=4))


def test_lazy_members_alone_warn_and_leave_an_unused_calibration_unspent():
    prior = line()
    lazy = calibrated(prior, 9).chunk().da.assimilate(reading(x=[100.0]), "etkf")
    with pytest.warns(xrda.XrdaWarning, match="No observations"):
        members = lazy[["u"]].compute()
    assert analysed(members) == pytest.approx(kalman(prior.u, inflation=9))


def test_a_graph_keeps_the_options_that_it_was_called_with():
    prior, inflation, error = line(), {"u": 9.0}, np.ones(1)
    lazy = prior.chunk().da.assimilate(reading(), "etkf", inflation=inflation, obs_error=error)
    inflation["u"], error[0] = 1.0, 50.0
    assert float(lazy.u.sel(x=3).mean()) == pytest.approx(kalman(prior.u, inflation=9))


def test_many_dates_are_the_same_through_dask(prior, tmp_path):
    prior = prior.assign(v=prior.t + cases.planar(seed=1).t)
    busy = cases.scattered(prior, 19)
    table = pd.concat([busy[:6].assign(time=START), busy.assign(time=START + DAY)])
    encoding = {"t": {"chunks": (20, 4, 15), "shards": (20, 12, 15)}}
    prior.transpose("member", "y", "x").to_zarr(
        tmp_path / "prior", encoding=encoding, consolidated=False
    )
    stored = xr.open_zarr(tmp_path / "prior", consolidated=False)
    whole, lazy = (state.da.assimilate(table, times="each", seed=0) for state in (prior, stored))
    lazy.to_zarr(tmp_path / "result", consolidated=False)
    xr.testing.assert_allclose(lazy.v_increment, whole.v_increment, atol=1e-4)


@pytest.mark.parametrize("column", [{"qc": 4}, {"footprint": 2.0}, {"elevation": 90.0}])
def test_a_checkpoint_notices_any_column_that_is_read(column, tmp_path):
    prior = line().assign_coords(time=START)
    table = reading(time=START + DAY, qc=0, footprint=1.0, elevation=10.0)

    def run(table):
        options = {"quality": {"qc": [0]}, "checkpoint": tmp_path, "seed": 0}
        return prior.da.cycle(lambda state, *_: state, table, "etkf", **options)

    first = run(table)
    xr.testing.assert_equal(run(table.astype({"time": "M8[s]", "x": int})).u, first.u)
    with pytest.raises(xrda.InputError, match="other settings: observations"):
        run(table.assign(**column))


def test_cross_validation_leaves_out_what_an_analysis_rejects():
    table = reading(x=np.arange(40.0), u=np.random.default_rng(1).normal(size=40))
    table.loc[7, "u"] = 100.0
    scores = line(cells=40).da.cross_validate(table, "etkf", seed=0)
    assert np.flatnonzero(scores.obs_fold < 0).tolist() == [7] and scores.u_prior_rmse < 1.5


def test_results_with_different_counts_are_joined_and_appended(tmp_path):
    prior = line()
    results = [
        prior.expand_dims(time=[day]).da.assimilate(
            reading(x=np.arange(day + 1.0), time=day), "etkf"
        )
        for day in range(2)
    ]
    joined = xr.concat(
        results, "time", data_vars="all", coords="different", compat="equals", join="outer"
    )
    assert joined.obs_value.count("obs").values.tolist() == [1, 2]
    for day, result in enumerate(results):
        rows = result[[name for name in result if "obs" in result[name].dims]].drop_vars("obs")
        for group, part, dim in (("grid", result.drop_dims("obs"), "time"), ("obs", rows, "obs")):
            part.to_zarr(
                tmp_path, group=group, zarr_format=2, mode="a", append_dim=dim if day else None
            )
    assert xr.open_zarr(tmp_path, group="obs").obs_time.values.tolist() == [0, 1, 1]
    xr.testing.assert_equal(xr.open_zarr(tmp_path, group="grid").u, joined.u)


def test_a_trees_empty_root_passes_through():
    tree = xr.DataTree.from_dict({"north": line(), "south": line() + 1})
    result = tree.map_over_datasets(lambda node: node.da.assimilate(reading(), "etkf"))
    assert float(result["north"].u.sel(x=3).mean()) == pytest.approx(kalman(line().u))


def test_a_cluster_takes_persisted_members_and_a_users_own_model(tmp_path):
    class Cauchy(xrda.CovarianceModel):
        def correlation(self, distance):
            return (1 + 3.5 * distance / self.range) ** -2

    prior = cases.planar(members=12)
    obs, options = cases.scattered(prior, 9), {"host": "127.0.0.1", "dashboard_address": None}
    with (
        Client(n_workers=1, threads_per_worker=1, **options),
        dask.config.set({"xrda.task-size": "8 kB"}),
    ):
        held = prior.chunk(x=5).persist()
        lazy = held.da.fit_covariance(Cauchy).da.assimilate(obs, "enkf", seed=0).compute()
    expected = prior.da.fit_covariance(Cauchy).da.assimilate(obs, "enkf", seed=0)
    xr.testing.assert_allclose(lazy.t, expected.t, atol=1e-4)


@pytest.mark.parametrize("lost", ["t/0.1.0", "obs_prior_mean/0", None])
def test_a_result_that_was_cut_short_is_not_taken_for_land(prior, lost, tmp_path):
    prior = prior.where(prior.y < 8).transpose("member", "y", "x").chunk(y=4)
    obs = cases.scattered(prior, 9)
    prior.da.assimilate(obs, seed=0).to_zarr(tmp_path, zarr_format=2)
    if lost is None:
        assert xr.open_zarr(tmp_path).da.verify(obs).t_count > 0
        return
    (tmp_path / lost).unlink()
    for verb in ("verify", "assimilate"):
        with pytest.raises(xrda.InputError, match="incomplete"):
            getattr(xr.open_zarr(tmp_path).da, verb)(obs)


def test_a_killed_runs_draft_is_removed_and_a_live_one_is_not(tmp_path):
    script = "import os, pathlib, sys; from xrda.storage.durable import draft_folder as d\n"
    script += "with d(pathlib.Path(sys.argv[1])): os._exit(0)"
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    (dead,) = tmp_path.iterdir()
    with draft_folder(tmp_path) as live, draft_folder(tmp_path):
        assert live.exists() and not dead.exists()


def test_the_kernels_cache_is_keyed_on_all_of_them(tmp_path):
    package = shutil.copytree(Path(xrda.__file__).parent / "linalg", tmp_path / "linalg")
    before = parallel.kernels_stamp(tmp_path)
    with (package / "small_matrices.py").open("a") as file:
        file.write("# changed\n")
    assert parallel.kernels_stamp.__wrapped__(tmp_path) != before


def drawn():
    every = cases.planar(24, 24, members=13, length=6.0).transpose("member", ...)
    return every.assign(hidden=every.t + cases.planar(24, 24, 13, 6.0, seed=1).t - 280).isel(
        member=slice(12)
    )


def observed(prior, **more):
    return cases.scattered(prior, 19).assign(t=281.0, error=0.5, **more)


FEATURES = {
    "a fit": lambda p, o: (p.da.fit_covariance(), o, {}),
    "a lattice graph": lambda p, o: (p.da.precision_graph("lattice"), o, {}),
    "a calibration": lambda p, o: (p.da.calibrate(o), o, {}),
    "a transform": lambda p, o: (p, o, {"transform": "log"}),
    "bounds": lambda p, o: (p.da.configure(bounds={"t": (278.5, None)}), o, {}),
    "censored values": lambda p, o: (p, o.assign(censored=">"), {}),
    "sources": lambda p, o: (p.da.calibrate(o := o.assign(source=o.index % 2)), o, {}),
    "angles": lambda p, o: (p, o, {"transform": {"t": "circular"}}),
    "correlated errors": lambda p, o: (p, o, {"obs_error": xrda.Exponential(3.0)}),
    "`EnIF(hybrid=0.5)`": lambda p, o: (p, o, {"method": xrda.EnIF(hybrid=0.5)}),
    "`superob`": lambda p, o: (p, o, {"superob": True}),
    "`static`": lambda p, o: (p, o, {"static": drawn().rename(member="date")}),
    "a matrix operator": lambda p, o: (p, o, {"operator": sparse.eye_array(19, 1152, k=40)}),
    "a named method": lambda p, o: (p, o, {"method": "letkf"}),
}


def table_in_the_manual():
    text = (Path(__file__).parents[2] / "docs/dask.md").read_text("utf-8")
    lines = re.findall(r"^\|(.*)\|$", text.partition("## What combines with what")[2], re.M)
    header, _, *rows = ([cell.strip() for cell in row.split("|")] for row in lines)
    return {
        (row[0], way): cell for row in rows for way, cell in zip(header[1:], row[1:], strict=True)
    }


def test_the_manuals_table_has_every_feature():
    assert {feature for feature, _ in table_in_the_manual()} == set(FEATURES)


@pytest.mark.parametrize(("cell", "promised"), table_in_the_manual().items(), ids=str)
def test_each_cell_of_the_manuals_table(cell, promised, monkeypatch):
    (feature, way), regions, start = cell, [], plan.RegionPlan.__init__
    first = drawn()
    prior, obs, options = FEATURES[feature](first, observed(first))
    monkeypatch.setattr(plan, "_FEWEST_COLUMNS", 100)
    monkeypatch.setattr(
        plan.RegionPlan, "__init__", lambda *a: start(*a) or regions.extend(a[0].regions)
    )

    def forward(state):
        return state.t.interp(x=("obs", obs.x.values), y=("obs", obs.y.values))

    ways = {
        "One task": lambda: prior.chunk(x=12).da.assimilate(obs, seed=0, **options),
        "Regions": lambda: prior.chunk(x=12).da.assimilate(obs, seed=0, **options),
        "`times=`": lambda: prior.da.assimilate(
            obs.assign(time=1), times="each", seed=0, **options
        ),
        "`cycle`": lambda: prior.assign_coords(time=0).da.cycle(
            lambda state, *_: state, obs.assign(time=1), seed=0, **options
        ),
        "`history_match`": lambda: prior.da.history_match(forward, obs, steps=1, seed=0, **options),
    }
    size = "60 kB" if way == "Regions" else "1 GB"
    with dask.config.set({"xrda.task-size": size}), warnings.catch_warnings(action="ignore"):
        if promised == "refused":
            with pytest.raises((xrda.InputError, TypeError)):
                ways[way]()
            return
        result = ways[way]().compute()
    assert (len(regions) > 1) == (way == "Regions" and promised == "yes")
    assert result.t_increment.mean() > 0.1 and result.hidden_increment.mean() > 0.02
