import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import LineCollection, PathCollection
from scipy.spatial.distance import pdist

import xrda
from tests import cases
from xrda.plot import coasts

plt.switch_backend("agg")
EUROPE = pd.DataFrame({"lat": [45, 50, 55], "lon": [-12, 2, 20], "t": 281.0, "error": 0.5})


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")
    coasts.coastlines.cache_clear()


def drawn(artist, kind):
    return [one for one in artist.axes.collections if isinstance(one, kind)]


def test_stations_have_the_colour_of_their_innovation(prior, obs):
    result = prior.da.assimilate(obs, "etkf")
    mesh = result.da.plot.increment()
    (dots,) = drawn(mesh, PathCollection)
    innovation = (result.obs_value - result.obs_prior_mean).values
    by_place = np.argsort(dots.get_offsets()[:, 0])
    np.testing.assert_allclose(dots.get_array()[by_place], innovation[np.argsort(obs.x)])
    assert dots.norm is mesh.norm


def test_a_dense_networks_stations_do_not_overlap(prior):
    y, x = np.mgrid[0:11:60j, 0:14:80j].reshape(2, -1)
    dense = pd.DataFrame({"x": x, "y": y, "t": 280.0, "error": 5.0})
    mesh = prior.da.assimilate(dense, "etkf").da.plot.increment(figsize=(5, 4))
    (dots,) = drawn(mesh, PathCollection)
    points = mesh.axes.transData.transform(dots.get_offsets()) * 72 / mesh.figure.dpi
    assert np.sqrt(dots.get_sizes().max()) < pdist(points).min()


@pytest.mark.parametrize("shift", [0, 180])
def test_a_regional_network_is_not_cut_by_the_edge_of_a_global_map(shift):
    globe = cases.globe()
    globe = globe.assign_coords(lon=globe.lon - shift)
    result = globe.da.assimilate(EUROPE.assign(lon=EUROPE.lon + shift), "etkf")
    mesh = result.da.plot.increment()
    across = drawn(mesh, PathCollection)[0].get_offsets()[:, 0]
    assert np.ptp(across) == pytest.approx(32)
    edges, values = mesh.get_coordinates()[0, :, 0], mesh.get_array()
    longitudes = ((edges[1:] + edges[:-1]) / 2 + shift) % 360 - shift
    np.testing.assert_allclose(values, result.t_increment.sel(lon=longitudes))


def test_coasts_are_drawn_on_the_maps_branch_and_missed_in_silence(monkeypatch, prior):
    def offline(scale):
        raise OSError("no network")

    monkeypatch.setattr(coasts, "find_spec", lambda name: True)
    monkeypatch.setattr(coasts, "_read", offline)
    assert not drawn(cases.globe().da.plot.spread(figsize=(4, 3)), LineCollection)
    coasts.coastlines.cache_clear()
    monkeypatch.setattr(coasts, "_read", lambda scale: [np.array([[-60.0, 0.0], [-50.0, 5.0]])])
    (lines,) = drawn(cases.globe().da.plot.spread(figsize=(4, 3)), LineCollection)
    assert 300 in [line[0, 0] for line in lines.get_segments()]
    assert not drawn(prior.da.plot.spread(figsize=(4, 3)), LineCollection)


@pytest.fixture
def deep():
    layers = [cases.planar(seed=at) for at in range(3)]
    prior = xr.concat(layers, pd.Index([5.0, 20.0, 60.0], name="depth"))
    obs = pd.DataFrame({"x": [4], "y": 7, "depth": 20.0, "t": 283.0, "error": 0.3})
    return prior.da.assimilate(obs, "etkf")


@pytest.mark.parametrize("at", [{"x": 3}, {"y": 9}, None])
def test_a_section_is_the_increment_along_a_grid_line(deep, at):
    mesh = deep.transpose("x", ...).da.plot.section(at=at)
    expected = deep.t_increment.sel(at or {"y": 7})
    np.testing.assert_allclose(mesh.get_array().reshape(expected.shape), expected)
    assert mesh.axes.yaxis_inverted()


def test_a_profile_is_the_increment_in_one_column(deep):
    line = deep.da.plot.profile(at={"x": 3.2, "y": 9})
    np.testing.assert_allclose(line.get_xdata(), deep.t_increment.sel(x=3, y=9))
    np.testing.assert_allclose(line.get_ydata(), deep.depth)
    with pytest.raises(xrda.InputError, match="has no levels"):
        deep.isel(depth=0, drop=True).da.plot.profile()


def test_a_section_follows_the_terrain(deep):
    prior = deep[["t"]].drop_vars("depth").rename(depth="layer")
    real = xr.DataArray([0.1, 0.4, 0.9], dims="layer") * (50 + prior.x + 0 * prior.y)
    prior = prior.assign_coords(down=real.assign_attrs(standard_name="depth", units="m"))
    obs = pd.DataFrame({"x": [4], "y": 7, "depth": 20.0, "t": 283.0, "error": 0.3})
    result = prior.da.configure(coords={"vertical": "down"}).da.assimilate(obs, "etkf")
    mesh = result.da.plot.section(at={"y": 2})
    np.testing.assert_allclose(mesh.get_coordinates()[..., 1], real.sel(y=2))


def test_a_series_shows_the_observations_of_its_own_place(prior):
    days = pd.date_range("2024-01-01", periods=3)
    obs = pd.DataFrame({"time": days.repeat(2), "x": [4, 9] * 3, "y": 7, "error": 0.5})
    obs["t"] = 280 + np.arange(6) / 10
    result = prior.da.assimilate(obs, "etkf", times="each")
    (line,) = result.sel(x=9, y=7).da.plot.series("t")
    np.testing.assert_allclose(line.axes.lines[-1].get_ydata(), obs.t[1::2])
