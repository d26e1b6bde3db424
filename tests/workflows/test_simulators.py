"""Matching and cycling a program: labels, times, costly runs, reports and the two commands."""

import os
import shutil
import sys
import threading

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xrda
from examples.simulators import valley
from xrda.cli.commands import main
from xrda.external.templates import filled

DATES = pd.date_range("2020-01-01", periods=5, freq="30D")
DAYS = xr.DataArray(30.0 * np.arange(5), {"time": DATES})
SLOPES = xr.DataArray([1.0, -0.5], {"site": ["A", "B"]})
PYTHON = [sys.executable, "-S", "-c"]


def scalars(members=30):
    rng = np.random.default_rng(0)
    drawn = {name: ("member", rng.normal(size=members)) for name in ("level", "rate")}
    return xr.Dataset(drawn, {"member": np.arange(members)})


def heads(state):
    """Linear in time, so that interpolation is exact."""
    return state.level + state.rate * SLOPES * DAYS / 30


def readings(days=(0, 14.5, 61, 120), error=0.05):
    table = pd.DataFrame([(s, day) for day in days for s in "BA"], columns=["site", "day"])
    value = 0.5 + table.site.map({"A": 1.0, "B": -0.5}) * table.day / 30
    time = DATES[0] + pd.to_timedelta(table.pop("day"), "D")
    return table.assign(time=time, value=value, error=error)


def assert_true_values(matched):
    assert float(matched.level.mean()) == pytest.approx(0.5, abs=0.02)
    assert float(matched.rate.mean()) == pytest.approx(1.0, abs=0.02)


@given(st.lists(st.integers(0, 480), min_size=1, max_size=6))
@settings(max_examples=15, deadline=None, derandomize=True)
def test_responses_are_interpolated_to_each_readings_site_and_time(quarters):
    table, prior = readings(np.array(quarters) / 4), scalars(5)
    seen = prior.da.observe(table, operator=heads).obs_predicted
    slope = (table.value.to_numpy() - 0.5)[None]
    np.testing.assert_allclose(
        seen, prior.level.values[:, None] + prior.rate.values[:, None] * slope, atol=1e-7
    )


@pytest.mark.parametrize(
    "form",
    [
        lambda array: array,
        lambda array: array.to_series(),
        lambda array: array.transpose("time", "site").to_pandas(),
        lambda array: array.drop_vars("member").to_dataframe("value").reset_index(),
        lambda array: array.assign_coords(site=["a", "b"]).isel(time=slice(None, None, -1)),
    ],
)
def test_each_form_of_one_members_responses_gives_the_same_match(form):
    assert_true_values(
        scalars(12).da.history_match(
            lambda m: form(heads(m)), readings(), vectorized=False, steps=1
        )
    )


def test_labels_that_cannot_be_paired_are_refused_or_named():
    prior, table = scalars(), readings()
    with pytest.raises(xrda.InputError, match="No response is labelled"):
        prior.da.history_match(heads, table.replace({"A": "C"}))
    with pytest.raises(xrda.InputError, match="further label"):
        prior.da.history_match(heads, table.drop(columns="time"))
    with pytest.raises(xrda.InputError, match="same kind of time"):
        prior.da.history_match(lambda state: heads(state).assign_coords(time=DAYS.values), table)
    with pytest.warns(xrda.XrdaWarning, match="2 observations.* outside the times"):
        late = prior.da.history_match(heads, readings((0, 60, 200)), seed=0)
    assert (late.obs_status != 0).values.tolist() == [False] * 4 + [True] * 2


def test_a_row_without_a_value_is_a_forecast_and_the_result_keeps_the_labels(tmp_path):
    table = readings().assign(well_group=list("nsnsnsns"))
    truth = table.value[7]
    table.loc[7, ["value", "error"]] = np.nan
    matched = scalars().da.history_match(heads, table, seed=0)
    assert float(matched.obs_predicted[:, 7].mean()) == pytest.approx(truth, abs=0.05)
    np.testing.assert_array_equal(matched.obs_time, table.time)
    by_group = matched.obs_misfit.groupby("obs_well_group").mean()
    assert by_group.obs_well_group.values.tolist() == ["n", "s"] and (by_group < 2).all()
    assert float(matched.obs_misfit.mean()) == pytest.approx(float(matched.misfit[-1]))
    matched.to_netcdf(tmp_path / "matched.nc")
    figure = xr.load_dataset(tmp_path / "matched.nc").da.plot.responses("site")
    assert sorted(ax.get_title()[0] for ax in figure.axes) == ["A", "B"]
    assert len(figure.axes[0].lines) > 60
    assert len(matched.da.plot.responses().axes) == 2


def test_data_in_conflict_are_named_and_can_be_left_out():
    table = readings()
    table.loc[0, "value"] = 40.0
    with pytest.warns(xrda.XrdaWarning) as caught:
        scalars().da.history_match(heads, table, seed=0)
    conflict, poor = (str(warning.message) for warning in caught)
    assert "B (1)" in conflict and "kept" in conflict and "worst at B" in poor
    with pytest.warns(xrda.XrdaWarning, match="left out"):
        matched = scalars().da.history_match(heads, table, outlier_threshold=5, seed=0)
    assert matched.obs_status.values.tolist() == [7] + [0] * 7
    assert_true_values(matched)


def test_a_dry_well_costs_the_datum_and_not_the_member():
    def dry(state):
        return heads(state).where((state.member != 3) | (SLOPES.site != "B") | (DAYS < 100), -1e30)

    table = readings((0, 30, 60, 120))
    with pytest.warns(xrda.XrdaWarning, match=r"1 members lacked.*B \(1\)"):
        matched = scalars().da.history_match(dry, table, seed=0)
    assert not matched.member_failed.any() and int(matched.obs_predicted.isnull().sum()) == 1
    assert float(matched.rate[3]) == pytest.approx(1.0, abs=0.1)


def resistances(seed):
    """Sums of exp(-log K) along a column, which are far from linear."""
    zero = xr.DataArray(np.zeros(120), {"x": np.arange(120.0)}, name="log_k")
    drawn = zero.da.sample(xrda.Exponential(range=30), members=41, seed=seed)

    def forward(state):
        sums = np.exp(-state.log_k).cumsum("x")[:, 11::12] / 120
        return xr.DataArray(sums.values, dims=("member", "obs"))

    values = np.random.default_rng(seed).normal(forward(drawn)[-1], 0.01)
    return drawn.isel(member=slice(-1)), forward, pd.DataFrame({"value": values, "error": 0.01})


@pytest.mark.parametrize("seed", range(3))
def test_more_steps_do_not_undo_a_match(seed):
    prior, forward, table = resistances(seed)
    matched = prior.da.history_match(forward, table, steps=12, seed=0)
    assert matched.misfit[-1] < min(3, 1.5 * matched.misfit.min())
    np.testing.assert_allclose(matched.obs_predicted, forward(matched))


@pytest.mark.filterwarnings("ignore:The match ends")
def test_a_finished_match_is_continued_without_repeating_a_run(tmp_path):
    (prior, forward, table), calls = resistances(0), []

    def counted(state):
        calls.append(None)
        return forward(state)

    short = prior.da.history_match(counted, table, checkpoint=tmp_path, seed=0)
    longer = prior.da.history_match(counted, table, checkpoint=tmp_path, steps="auto")
    assert len(calls) == longer.sizes["step"] > 5
    assert longer.misfit[-1] < min(3, short.misfit[-1] / 2)
    xr.testing.assert_allclose(longer, prior.da.history_match(forward, table, steps="auto", seed=0))
    xr.testing.assert_identical(short, prior.da.history_match(counted, table, checkpoint=tmp_path))
    assert len(calls) == longer.sizes["step"]


def test_further_steps_count_no_datum_twice(tmp_path):
    prior, table = scalars(), readings()
    once = prior.da.history_match(heads, table, steps="auto", checkpoint=tmp_path, seed=0)
    assert once.sizes["step"] == 5
    more = prior.da.history_match(heads, table, steps=8, checkpoint=tmp_path)
    np.testing.assert_allclose(more.rate_spread, once.rate_spread, rtol=0.05)
    with pytest.raises(xrda.InputError, match="default method"):
        prior.da.history_match(heads, table, "enkf", steps="auto")


def test_no_finished_or_failed_member_is_run_again_after_an_interrupt(tmp_path):
    launched = []

    def forward(member):
        launched.append(int(member.member))
        if len(launched) == 9:
            raise KeyboardInterrupt
        return heads(member) if launched[-1] != launched[0] else 1 / 0

    options = {"vectorized": False, "steps": 1, "checkpoint": tmp_path, "seed": 0}
    with dask.config.set(scheduler="synchronous"):
        with pytest.raises(KeyboardInterrupt):
            scalars(10).da.history_match(forward, readings(), **options)
        with pytest.warns(xrda.XrdaWarning, match="ZeroDivision"):
            assert_true_values(scalars(10).da.history_match(forward, readings(), **options))
    assert len(launched) == 9 + 2 + 9 and launched.count(launched[0]) == 1
    assert not list(tmp_path.glob("member-*"))


SIMULATOR = """
import pathlib
level, rate = map(float, pathlib.Path("in/model.txt").read_text().split()[:2])
months = {"2020-01-01": 0, "2020-04-30": 4}
rows = [f"{day},{level + rate * t},{level - rate * t / 2}" for day, t in months.items()]
pathlib.Path("heads.csv").write_text("\\n".join(["time,A,B", *rows]))
"""


@pytest.fixture
def template(tmp_path):
    (tmp_path / "model/in").mkdir(parents=True)
    (tmp_path / "model/in/model.txt").write_text("$level ${rate} $HOME costs 5$")
    (tmp_path / "model/grid.bin").write_bytes(b"\0$level")
    return tmp_path / "model"


def test_a_template_is_filled_and_a_failed_run_is_tried_again(template, tmp_path):
    flaky = "import os; assert not os.getcwd().endswith('0001')\n" + SIMULATOR
    program = xrda.ExternalProgram(
        [*PYTHON, flaky], tmp_path / "runs", template=template, read="heads.csv", retries=1
    )
    prior = scalars(8)
    assert_true_values(prior.da.history_match(program, readings(), steps=1, seed=0))
    folder, member = tmp_path / "runs/run-000/member-0001-try-2", prior.isel(member=1)
    expected = f"{float(member.level)} {float(member.rate)} $HOME costs 5$"
    assert (folder / "in/model.txt").read_text() == expected
    assert (folder / "grid.bin").read_bytes() == b"\0$level"
    assert set(program(prior.isel(member=[0, 2])).coords) == {"member", "site", "time"}


def test_values_stay_text_and_inactive_cells_stay_readable():
    values = {"name": "$rate; `ls`", "rate": 2.5, "k": np.array([[1.0, np.nan], [3.0, 2.0]])}
    assert filled(b"$name|$k|$rates", values) == b"$rate; `ls`|1.0 2.0\n3.0 2.0|$rates"


def test_the_units_of_what_is_read_are_kept(tmp_path):
    def read(folder):
        member = xr.load_dataset(folder / "parameters.nc")
        return (100 * heads(member)).assign_attrs(units="cm")

    program = xrda.ExternalProgram([*PYTHON, ""], tmp_path, read=read)
    assert_true_values(scalars(8).da.history_match(program, readings(), steps=1, obs_units="m"))


@pytest.mark.parametrize("workers", [1, 3])
def test_so_many_workers_run_at_once(workers, tmp_path, monkeypatch):
    together, threads = threading.Barrier(workers, timeout=60), set()

    def execute(*_):
        threads.add(threading.get_ident())
        together.wait()

    monkeypatch.setattr("xrda.external.program.execute", execute)
    program = xrda.ExternalProgram(["none"], tmp_path, read=lambda _: [1.0], workers=workers)
    assert program(scalars(6)).notnull().all() and len(threads) == workers


def test_runs_go_to_a_clusters_workers(template, tmp_path):
    distributed = pytest.importorskip("distributed")
    program = xrda.ExternalProgram(
        [*PYTHON, SIMULATOR], tmp_path / "runs", template=template, read="heads.csv", workers=2
    )
    with distributed.Client(
        processes=False, host="127.0.0.1", protocol="tcp://", dashboard_address=None, n_workers=1
    ) as client:
        with distributed.get_task_stream(client) as stream:
            matched = scalars(8).da.history_match(program, readings(), steps=1, seed=0)
        assert len(stream.data) >= 16
    assert_true_values(matched)


def test_the_match_command(template, tmp_path, capsys):
    scalars(8).to_netcdf(tmp_path / "prior.nc")
    readings().to_csv(tmp_path / "heads.csv", index=False)
    options = {"-o": tmp_path / "out.nc", "--runs": tmp_path / "runs", "--template": template}
    options |= {"--read": "heads.csv", "--steps": 1}
    words = ["match", tmp_path / "prior.nc", tmp_path / "heads.csv", *np.ravel([*options.items()])]
    assert main([*map(str, words), "--", *PYTHON, SIMULATOR]) == 0
    assert "Misfit of each run" in capsys.readouterr().out
    assert_true_values(xr.load_dataset(tmp_path / "out.nc"))
    assert main([*map(str, words)]) == 1 and "two dashes" in capsys.readouterr().err


DECAY = """
import shutil, sys, netCDF4
with netCDF4.Dataset(shutil.copy("restart.nc", "forecast.nc"), "r+") as file:
    file["level"][...] = file["level"][...] * 0.5 ** (float(sys.argv[1]) / 86400)
"""


def test_the_cycle_command_equals_the_same_model_as_a_function(tmp_path):
    prior = scalars(4).assign_coords(time=DATES[0])
    table = pd.DataFrame({"time": [DATES[0] + pd.Timedelta(days=2)], "level": 0.2, "error": 0.2})
    prior.to_netcdf(tmp_path / "prior.nc")
    table.to_csv(tmp_path / "obs.csv", index=False)
    words = ["cycle", tmp_path / "prior.nc", tmp_path / "obs.csv", "-o", tmp_path / "out.nc"]
    words += ["--runs", tmp_path / "runs", "--method", "etkf", "--seed", "0"]
    assert main([*map(str, words), "--", sys.executable, "-c", DECAY, "$duration"]) == 0
    expected = prior.da.cycle(lambda s, *_: s.assign(level=s.level / 4), table, "etkf", seed=0)
    result = xr.load_dataset(tmp_path / "out.nc")
    xr.testing.assert_allclose(result[["level", "rate"]], expected[["level", "rate"]])


@pytest.mark.skipif(
    not (shutil.which("mf6") or os.environ.get("XRDA_REQUIRE_MODFLOW")), reason="needs MODFLOW 6"
)
def test_modflow_is_matched(tmp_path):
    valley.write_template(tmp_path / "model")
    mf6 = xrda.ExternalProgram(
        ["mf6"], tmp_path / "runs", template=tmp_path / "model", read="heads.csv"
    )
    table = valley.readings(mf6, valley.parameters(2, seed=3), seed=4)
    matched = valley.parameters(25, seed=5).da.history_match(mf6, table, transform="log", seed=0)
    assert matched.misfit[-1] < 3 < matched.misfit[0] / 10
