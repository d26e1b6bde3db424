import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xrda
from tests import cases
from xrda.models import Lorenz96, twin_experiment

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def grids():
    plane = cases.planar()
    x, y = xr.broadcast(plane.x, plane.y)
    curved = plane.assign_coords(
        lon=(170 + 2 * x + y / 2 + 180) % 360 - 180, lat=40 + y + x / 5
    ).drop_vars(["x", "y"])
    table = cases.scattered(plane)
    placed = table.assign(lon=170 + 2 * table.x + table.y / 2, lat=40 + table.y + table.x / 5).drop(
        columns=["x", "y"]
    )
    deep = xr.concat(
        [plane, plane + cases.planar(seed=1) - 280], pd.Index([0.0, 10.0], name="depth")
    )
    return {
        "plane": (plane, table),
        "line": (plane.isel(y=0, drop=True), table.drop(columns="y")),
        "globe": (cases.globe(), placed),
        "curvilinear": (curved, placed),
        "unstructured": (curved.stack(cell=("y", "x"), create_index=False), placed),
        "levels": (deep, table.assign(depth=2.0)),
    }


@pytest.mark.parametrize("kind", grids())
def test_every_picture_on_every_grid(kind):
    prior, obs = grids()[kind]
    obs.loc[0, "t"] = 350.0
    result = prior.da.assimilate(obs, seed=0)
    figure = result.da.plot()
    figure.canvas.draw()
    for ax in figure.axes[0], figure.axes[2]:
        marked = {line.get_label(): line.get_xdata() for line in ax.lines}
        assert (len(marked["used"]), len(marked["rejected"])) == (24, 1)
        assert ax.get_xlim()[0] <= marked["used"].min() <= marked["used"].max() <= ax.get_xlim()[1]
    assert result.da.plot.increment(robust=True, figsize=(4, 3)).figure.get_figwidth() == 4
    for name in ("correlation", "graph", "influence", "spread"):
        ax = plt.figure().subplots()
        getattr(prior.da.plot, name)(ax=ax)
        assert ax.has_data() and ax.get_xlabel()


def test_maps_show_their_values_and_labels(prior, obs):
    prior.t.attrs["long_name"] = "cost in $ per $"
    result = prior.da.assimilate(obs)
    expected = {"prior": prior.t.mean("member"), "analysis": result.t.mean("member")}
    for name, field in (
        expected | {"increment": result.t_increment, "spread": result.t_spread}
    ).items():
        mesh = getattr(result.isel(x=slice(None, None, -1)).da.plot, name)(
            ax=plt.figure().subplots()
        )
        np.testing.assert_allclose(mesh.get_array().reshape(12, 15), field)
    assert mesh.colorbar.ax.get_ylabel() == r"cost in \$ per \$ [K]"


def test_influence_is_the_shape_of_one_observations_increment(prior):
    obs = pd.DataFrame({"x": [4], "y": 7, "t": 283.0, "error": 1.0})
    result = prior.da.assimilate(obs, "enkf")
    shape = result.t_increment / result.t_prior_spread
    mesh = prior.da.plot.influence(at={"x": 4.2, "y": 7}, method="enkf")
    np.testing.assert_allclose(mesh.get_array().reshape(12, 15), shape / shape[7, 4])


def test_the_fitted_correlation_and_the_graph(prior):
    (line,) = prior.da.fit_covariance(xrda.Exponential(8.0)).da.plot.correlation()
    np.testing.assert_allclose(line.get_ydata(), np.exp(-3 * line.get_xdata() / 8), atol=0.01)
    edges = prior.transpose("x", ...).da.precision_graph("lattice").da.plot.graph().get_segments()
    assert len(edges) == 12 * 14 + 11 * 15 and {np.ptp(edge, axis=0).sum() for edge in edges} == {1}


def test_ranks(prior, obs):
    bars = prior.da.plot.rank_histogram(truth=obs)
    np.testing.assert_allclose(bars.datavalues, prior.da.verify(obs).t_rank_histogram)
    with pytest.raises(xrda.InputError, match="need a truth"):
        prior.da.plot.rank_histogram()
    with pytest.raises(xrda.InputError, match="whole result"):
        prior.da.plot.increment()


@pytest.mark.parametrize("keep", ["members", "mean"])
def test_a_cycles_series_and_posteriors(keep):
    model = Lorenz96(size=12)
    start = model.initial_state()
    obs = twin_experiment(model, start, 0.05 * np.arange(1, 7), obs_error=1.0, seed=0).obs
    prior = start.assign(forcing=8.0).da.sample({"u": 0.5, "forcing": 1.0}, members=20, seed=0)
    method = xrda.AdaptiveEnKF(
        parameters={"sd": stats.lognorm(1.0)}, model_error=lambda sd: {"u": sd}, grid=15
    )
    result = prior.da.cycle(model, obs, method, keep=keep, seed=0)
    (line,) = result.da.plot.series("forcing")
    np.testing.assert_allclose(
        line.get_ydata(), result.forcing_mean if keep == "mean" else result.forcing.mean("member")
    )
    np.testing.assert_allclose(result.da.plot.series("sd")[0].get_ydata(), result.sd_mean)
    (density,) = result.da.plot.posterior("sd")
    assert density.get_ydata() @ np.gradient(density.get_xdata()) == pytest.approx(1)
    assert result.da.plot.posterior("forcing") and len(result.da.plot().axes) == 6
    with pytest.raises(xrda.InputError, match="Select along"):
        result.da.plot.series("u")


def circles(artist):
    return sum(len(line.get_xdata()) for line in artist.axes.lines if line.get_label() == "used")


def test_a_map_has_the_observations_of_its_own_time(prior, obs):
    days = pd.date_range("2024-01-01", periods=3)
    both = prior.expand_dims(time=days, step=pd.to_timedelta([0], "h"))
    result = both.da.assimilate(obs.assign(time=days[[0] * 5 + [2] * 20]), "etkf")
    assert circles(result.da.plot.increment(figsize=(3, 3))) == 20
    assert circles(result.isel(time=0).da.plot.increment(figsize=(3, 3))) == 5
    assert circles(result.isel(time=1).da.plot.increment(figsize=(3, 3))) == 0


@pytest.mark.parametrize("keep", ["members", "last"])
def test_a_cycles_map_has_the_observations_of_its_last_analysis(prior, obs, keep):
    obs = obs.assign(time=[1.0] * 10 + [1.5] * 8 + [2.0] * 7)
    start = prior.assign_coords(time=0.0)
    result = start.da.cycle(lambda state, *_: state, obs, "etkf", times=[1, 2], keep=keep)
    assert circles(result.da.plot.analysis()) == 15
    assert result.da.plot().axes


def test_a_summary_of_times_and_steps(prior, obs):
    steps = pd.to_timedelta(np.arange(7), "D")
    both = prior.expand_dims(time=pd.date_range("2024-01-01", periods=2), step=steps)
    both = both.assign_coords(valid_time=both.time + both.step)
    figure = both.da.assimilate(obs.assign(time="2024-01-08"), "etkf").da.plot()
    before, after = (
        ax.collections[0]
        for ax in figure.axes
        if "Prior" in ax.get_title() or "Analysis" in ax.get_title()
    )
    assert before.get_clim() == after.get_clim() and circles(after) == 25


def test_influence_finds_a_longitude_on_any_branch():
    prior = cases.globe()
    west, east = (
        prior.da.plot.influence(at={"lat": 20, "lon": lon}, method="enkf", figsize=(3, 3))
        for lon in (-120, 240)
    )
    np.testing.assert_array_equal(west.get_array(), east.get_array())
    with pytest.raises(xrda.InputError, match="x=400"):
        cases.planar().da.plot.influence(at={"x": 400, "y": 1})
