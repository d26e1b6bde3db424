import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from unittest import mock

import dask
import dask.array
import distributed
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xrda
from tests import cases
from xrda.linalg.parallel import thread_count
from xrda.state.tasks import waiting_for
from xrda.workflows.lazy import task_graph

METHODS = [*cases.METHODS, xrda.EnKF(localization=6.0), xrda.ETKF(rotate=True)]


@contextmanager
def computing_nothing():
    def refuse(*args, **kwargs):
        raise AssertionError("Something was computed.")

    with dask.config.set(scheduler=refuse):
        yield


@contextmanager
def tasks_of(size, streamed):
    """Fails unless the analyses took that path."""
    with (
        dask.config.set({"xrda.task-size": size}),
        mock.patch.object(task_graph, "StreamedEnsemble", wraps=task_graph.StreamedEnsemble) as spy,
    ):
        yield
    assert spy.called == streamed


@pytest.fixture(params=["whole", "streamed"])
def size(request):
    """Each analysis in one task, or too large for that."""
    streamed = request.param == "streamed"
    with tasks_of("6 kB" if streamed else "1 GB", streamed):
        yield


def same(lazy, eager, tolerance=1e-5):
    assert set(lazy.variables) == set(eager.variables)
    xr.testing.assert_allclose(lazy.compute(), eager, atol=tolerance, rtol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("chunks", [{"member": 3}, {"y": 5, "x": 7}])
def test_chunked_in_is_lazy_out_and_equal(size, method, chunks):
    prior = cases.patterned()
    prior.t[:, 3, 4], prior.t[:, 5, 6] = np.nan, 280.0
    obs, options = cases.scattered(prior, 40), {"seed": 0, "inflation": (1.2, xrda.RTPS(0.3))}
    obs.loc[3, "t"], obs.loc[4, "x"] = 400.0, -5.0
    with computing_nothing():
        lazy = prior.chunk(chunks).da.assimilate(obs, method, **options)
    assert lazy.t.chunks == prior.chunk(chunks).t.chunks and lazy.obs_status.chunks
    same(lazy, prior.da.assimilate(obs, method, **options))


@pytest.mark.filterwarnings("ignore:.*are not observed")
@settings(max_examples=15)
@given(st.data())
def test_any_layout_streamed_equals_the_analysis_in_memory(data):
    times, count = data.draw(st.integers(1, 3)), data.draw(st.integers(1, 2))
    fields = [cases.planar(7, 8, members=9, seed=seed).t for seed in range(5)]
    along = pd.Index(np.arange(times * 1.0), name="time")
    prior = xr.Dataset()
    for at, name in enumerate(["t", "u"][:count]):
        field = xr.concat([(fields[time] + fields[3 + at]) / 2 for time in range(times)], along)
        prior[name] = field.transpose(*data.draw(st.permutations(field.dims)))
    prior = prior.astype(data.draw(st.sampled_from(["float32", "float64"])))
    chunks = {dim: data.draw(st.integers(1 + 2 * (dim != "time"), 9)) for dim in prior.dims}
    choices = {
        "time": [slice(None), times - 1, [times - 1]],
        "member": [slice(None), slice(1, None), [7, 0, 2, 3, 5, 6]],
        "x": [slice(None), slice(None, None, -1), [0, 1, 3, 4, 6, 7]],
    }
    selection = {dim: data.draw(st.sampled_from(some)) for dim, some in choices.items()}
    method = data.draw(st.sampled_from(METHODS))
    obs = cases.scattered(prior, 9).assign(time=np.arange(9) % times)
    with tasks_of("1 kB", streamed=True):
        with computing_nothing():
            lazy = prior.chunk(chunks).isel(selection).da.assimilate(obs, method, seed=0)
        same(lazy, prior.isel(selection).da.assimilate(obs, method, seed=0), 1e-4)
    assert lazy.t.dtype == prior.t.dtype


@pytest.mark.parametrize("setting", ["pool", "scheduler"])
def test_no_task_waits_for_the_pool_that_it_runs_on(prior, obs, setting):
    class OneThread(ThreadPoolExecutor):
        def submit(self, *args, **kwargs):
            assert not threading.current_thread().name.startswith("only"), "this would hang"
            return super().submit(*args, **kwargs)

    north, east = xr.broadcast(prior.y, prior.x)
    grid = prior.assign_coords(lat=north, lon=east).drop_vars(["x", "y"])
    obs, chunked = obs.rename(columns={"x": "lon", "y": "lat"}), grid.chunk(x=8)
    with OneThread(1, "only") as pool, tasks_of("6 kB", True), dask.config.set({setting: pool}):
        lazy = chunked.da.fit_covariance().da.assimilate(obs, seed=0)
        scores = chunked.da.verify(chunked.isel(member=0, drop=True)).compute()
        same(lazy, grid.da.fit_covariance().da.assimilate(obs, seed=0))
    same(scores, grid.da.verify(grid.isel(member=0, drop=True)))


def test_chunks_are_not_read_before_the_task_that_they_wait_for():
    order = []
    source = dask.array.ones((4, 6), chunks=2).map_blocks(
        lambda block: order.append("read") or block, meta=np.empty((0, 0))
    )
    earlier = dask.delayed(lambda: order.append("solve"))()
    assert waiting_for(earlier, source[1:3, ::2]).sum().compute(scheduler="sync") == 6
    assert order[0] == "solve" and "read" in order


@pytest.mark.parametrize("method", ["enif", "letkf"])
@pytest.mark.filterwarnings("ignore:Members")
def test_times_levels_variables_and_a_missing_member(size, method):
    fields = [cases.planar(5, 6, members=12, seed=seed).t for seed in range(5)]
    levels = xr.concat(
        [fields[0], (fields[0] + fields[1]) / 2], pd.Index([0.0, 10.0], name="height")
    )
    first = xr.Dataset({"t": levels, "u": fields[0] + fields[2]})
    prior = xr.concat([first, first + fields[3] - 280], pd.Index([0.0, 1.0], name="time"))
    prior.u[0, 2] = np.nan
    obs = cases.scattered(prior, 10).assign(height=4.0, time=np.arange(10) % 2)
    with computing_nothing():
        lazy = prior.chunk(member=5, height=1).da.assimilate(obs, method, seed=0)
    same(lazy, prior.da.assimilate(obs, method, seed=0))


def test_one_file_for_each_member(size, prior, obs, tmp_path):
    for member in prior.member.values:
        prior.sel(member=[member]).to_netcdf(tmp_path / f"member{member:02}.nc")
    with xr.open_mfdataset(sorted(tmp_path.glob("member*.nc"))) as files:
        with computing_nothing():
            lazy = files.da.assimilate(obs, seed=0)
        lazy.to_netcdf(tmp_path / "out.nc")
    same(xr.load_dataset(tmp_path / "out.nc"), prior.da.assimilate(obs, seed=0))


@pytest.fixture(params=["1 GB", "12 kB"])
def limit(request):
    with dask.config.set({"xrda.task-size": request.param}):
        yield


@pytest.mark.parametrize(
    "attach",
    [
        lambda ds: ds.da.fit_covariance("exponential", variance="constant"),
        lambda ds: ds.da.precision_graph(neighbors=5).da.fit_covariance(xrda.Exponential(7.0)),
        lambda ds: ds.da.precision_graph("lattice", order="auto"),
        lambda ds: ds.da.precision_graph(precision=cases.spde_precision(12, 15, 0.5)),
    ],
)
def test_attachments_and_scores_are_lazy(limit, prior, obs, attach):
    truth = cases.planar(members=1, seed=3).squeeze("member", drop=True)
    with computing_nothing():
        attached = attach(prior.chunk(member=7, x=8))
        lazy = attached.da.assimilate(obs, seed=0)
        scores = [lazy.da.verify(one) for one in (truth.chunk(), obs)]
        repr(attached.da)
    eager = attach(prior).da.assimilate(obs, seed=0)
    same(attached, attach(prior))
    same(lazy, eager)
    for found, against in zip(scores, (truth, obs), strict=True):
        same(found, eager.da.verify(against))


def test_mistakes_show_when_the_graph_is_built(prior, obs):
    with computing_nothing(), pytest.raises(xrda.InputError, match="No observation error"):
        prior.chunk().da.assimilate(obs[:10].drop(columns="error"))
    huge = xr.Dataset({"t": (("member", "y", "x"), dask.array.ones((10**6, 300, 300)))})
    with computing_nothing(), pytest.raises(xrda.InputError, match="cannot be split"):
        huge.da.assimilate(obs, transform="log")


def test_zarr_to_zarr_on_a_cluster_that_loses_a_worker(tmp_path):

    def dying_once(block, marker, after):
        """Ends its worker on the given read, counted across processes."""
        with marker.open("a") as file:
            file.write(".")
            file.flush()
            count = file.tell()
        if count >= after:
            try:
                marker.with_suffix(".dead").touch(exist_ok=False)
            except FileExistsError:
                return block
            os._exit(1)
        return block

    prior = cases.planar(30, 32, members=12)
    obs = cases.scattered(prior, 30)
    prior.chunk(y=10).to_zarr(tmp_path / "prior.zarr", zarr_format=2)
    expected = prior.da.assimilate(obs, seed=0)
    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        dask.config.set({"xrda.task-size": "40 kB"}),
        distributed.LocalCluster(processes=True, **cluster) as workers,
        distributed.Client(workers) as client,
    ):
        assert client.submit(thread_count).result() == 1
        for name, after in (("calm", np.inf), ("killed", 5)):
            stored = xr.open_zarr(tmp_path / "prior.zarr")
            stored.t.data = stored.t.data.map_blocks(
                dying_once, tmp_path / name, after, meta=np.empty((0, 0, 0))
            )
            stored.da.assimilate(obs, seed=0).to_zarr(tmp_path / f"{name}.zarr", zarr_format=2)
            assert (tmp_path / f"{name}.dead").exists() == (name == "killed")
            found = xr.load_dataset(tmp_path / f"{name}.zarr", engine="zarr")
            xr.testing.assert_allclose(
                found.drop_vars("obs_variable"), expected.drop_vars("obs_variable"), atol=1e-5
            )
