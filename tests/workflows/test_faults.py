"""Limits, full disks, rival runs and interruptions lose nothing."""

import os
import select
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xrda
from tests import cases
from xrda.cli.commands import main
from xrda.linalg import limits

posix = pytest.mark.skipif(os.name != "posix", reason="signals and limits of POSIX")


def python(code, **environment):
    paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
    start = "import os, sys, time, xrda; from tests import cases\n"
    return subprocess.Popen(
        [sys.executable, "-c", start + code], env=os.environ | paths | environment
    )


def cycled(prior, obs, model, folder, **options):
    timed = pd.concat([obs.assign(time=time) for time in (1.0, 2.0)])
    return prior.assign_coords(time=0.0).da.cycle(
        model, timed, "etkf", seed=0, checkpoint=folder, **options
    )


def still(state, start, end, rng):
    return state


def never(*arguments):
    raise AssertionError("the model was started")


def test_a_second_run_on_one_checkpoint_is_refused(prior, obs, tmp_path):
    def model(state, start, end, rng):
        with pytest.raises(xrda.InputError, match="Another run is using"):
            cycled(prior, obs, never, tmp_path)
        return state

    xr.testing.assert_identical(
        cycled(prior, obs, model, tmp_path), cycled(prior, obs, never, tmp_path)
    )


@posix
def test_a_killed_run_leaves_no_lock(prior, obs, tmp_path):
    code = "from xrda.storage.checkpoints import Checkpoint\n"
    code += f"with Checkpoint({str(tmp_path)!r}): os.kill(os.getpid(), 9)"
    assert python(code).wait() == -9
    assert cycled(prior, obs, still, tmp_path).sizes["time"] == 2


def test_a_resumed_cycle_keeps_names_and_metadata(prior, obs, tmp_path):
    prior = prior.rename(t="Vp/Vs").assign_coords(crs=((), 0, {"grid_mapping_name": "none"}))
    prior["Vp/Vs"].encoding["grid_mapping"] = "crs"
    attrs = {"units": "kg", "scale": np.float32(2), "levels": np.arange(3, dtype="i2"), "on": True}

    def model(state, start, end, rng):
        return state.assign({"a/b": state["Vp/Vs"].mean("x").assign_attrs(attrs)})

    obs = obs.rename(columns={"t": "Vp/Vs"})
    unbroken, resumed = (cycled(prior, obs, one, tmp_path) for one in (model, never))
    xr.testing.assert_identical(resumed, unbroken)
    assert resumed["a/b"].attrs["levels"].dtype == "i2"
    assert resumed["Vp/Vs"].encoding == {"grid_mapping": "crs"}


def test_an_unwritable_folder_is_found_before_the_work(prior, obs, tmp_path):
    (tmp_path / "file").touch()
    folder = tmp_path / "file" / "saved"
    with pytest.raises(xrda.InputError, match="Cannot write in the folder"):
        cycled(prior, obs, never, folder)
    with pytest.raises(xrda.InputError, match="Cannot write in the folder"):
        prior.da.history_match(never, obs, checkpoint=folder)
    with pytest.raises(xrda.InputError, match="Cannot make the folder"):
        xrda.ExternalProgram(["true"], folder)(prior)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_files_and_folders_are_synced_before_they_count(prior, obs, tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append(Path(f"/proc/self/fd/{fd}").resolve())
    )
    cycled(prior, obs, still, tmp_path / "run")
    assert [one.name for one in synced[-4:]] == ["partial.nc", "run", "partial.npz", "run"]
    monkeypatch.chdir(tmp_path)
    prior.to_netcdf("prior.nc"), obs.to_csv("obs.csv")
    assert not main(["assimilate", "prior.nc", "obs.csv", "--method", "etkf", "-o", "out.nc"])
    assert synced[-2].name == "out.nc" and synced[-2].parent != tmp_path == synced[-1]


@pytest.mark.skipif(sys.platform != "linux", reason="control groups")
@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": 10**8, "job/step/memory.max": "max", "job/cpu.max": "500 1000"},
        ),
        (
            "4:memory:/job\n2:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": 10**8,
                "cpu,cpuacct/cpu.cfs_quota_us": -1,
                "cpu,cpuacct/cpu.cfs_period_us": 1000,
                "cpu,cpuacct/job/cpu.cfs_quota_us": 1000,
                "cpu,cpuacct/job/cpu.cfs_period_us": 1000,
            },
        ),
    ],
)
def test_a_control_groups_limits_hold(prior, obs, tmp_path, monkeypatch, own, files):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_group_limits", limits._group_limits.__wrapped__)
    assert (limits.usable_memory(), limits.usable_cores()) == (10**8, 1)
    start, times = prior.assign_coords(time=0.0), np.arange(1.0, 2000)
    with pytest.raises(xrda.InputError, match=r"0\.1 GB of memory.*keep='mean'"):
        start.da.cycle(never, None, times=times)
    with pytest.raises(AssertionError, match="model was started"):
        start.da.cycle(never, None, times=times, keep="mean")


@posix
def test_the_processs_own_limit_holds(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda kind: (10**8, -1))
    with pytest.raises(xrda.InputError, match=r"0\.1 GB of memory"):
        cases.planar().mean("member").da.sample(1.0, members=10**5)


@posix
def test_a_full_or_damaged_kernel_cache_costs_a_compilation(tmp_path):
    code = "from xrda.covariance.taper import gaspari_cohn as taper; assert taper(0.0) == 1\n"
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
    assert python(full + code, **cache).wait() == 0
    assert python(code, **cache).wait() == 0
    (index,) = tmp_path.rglob("*.nbi")
    os.truncate(index, 10)
    assert python(code, **cache).wait() == 0
    assert python(code + "assert taper.stats.cache_hits", **cache).wait() == 0


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_stops_external_programs(tmp_path, name):
    """Each program, started by a wrapper, holds a pipe open for as long as it lives."""
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    wrapper = ["sh", "-c", '(echo started; sleep 100) > "$0" & wait', str(pipe)]
    run = python(
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"xrda.ExternalProgram({wrapper}, {str(tmp_path)!r})(cases.planar(members=50))"
    )
    with os.fdopen(reader, "rb", buffering=0) as stream:
        assert select.select([stream], [], [], 60)[0] and b"started" in stream.read()
        run.send_signal(getattr(signal, name))
        assert run.wait(60) == -getattr(signal, name)
        while select.select([stream], [], [], 20)[0] and stream.read():
            pass
        assert stream.read() == b""


@posix
def test_sigterm_leaves_no_draft(prior, obs, tmp_path):
    prior.to_netcdf(tmp_path / "prior.nc"), obs.to_csv(tmp_path / "obs.csv")
    run = python(
        f"os.chdir({str(tmp_path)!r}); import xarray; from xrda.cli.commands import main\n"
        "def write(self, path): path.touch(); os.kill(os.getpid(), 15); time.sleep(60)\n"
        "xarray.Dataset.to_netcdf = write\n"
        "main('assimilate prior.nc obs.csv --method etkf -o out.nc -q'.split())"
    )
    assert run.wait(100) == -15
    assert {path.name for path in tmp_path.iterdir()} == {"prior.nc", "obs.csv"}
