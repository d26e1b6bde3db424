import networkx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.spatial import Delaunay

import xrda
from tests import cases
from xrda.linalg import elimination
from xrda.models import HeatEquation

ML = xrda.EnIF(shrinkage=0)


def series(weights, size=60, members=300):
    values = np.random.default_rng(0).standard_normal((size + 50, members))
    for at in range(len(weights), len(values)):
        values[at] += sum(w * values[at - lag] for lag, w in enumerate(weights, 1))
    return xr.Dataset({"t": (("x", "member"), values[50:])}, {"x": np.arange(size * 1.0)})


def edges(fitted):
    return {(a, b) for a, b in zip(*fitted.graph.nonzero(), strict=True) if a < b}


def test_a_complete_graph_gives_the_ensemble_kalman_filter():
    prior = cases.planar(4, 5, members=60)
    obs = cases.scattered(prior, 6)
    dense = prior.da.precision_graph(np.ones((20, 20))).da.assimilate(obs, ML, seed=3)
    np.testing.assert_allclose(dense.t, prior.da.assimilate(obs, "enkf", seed=3).t, atol=1e-7)


@given(st.integers(2, 25), st.floats(0, 0.4), st.integers(0, 1000))
def test_the_fit_is_the_maximum_likelihood_on_the_filled_graph(size, density, seed):
    """That precision reproduces the sample covariance wherever it is not zero."""
    prior = series([0.6], size, 80)
    adjacency = np.random.default_rng(seed).random((size, size)) < density
    fitted = prior.da.precision_graph(adjacency).da.sparse_precision(shrinkage=0)
    precision = fitted.precision.toarray()
    assert precision[adjacency].all()
    kept = precision != 0
    np.testing.assert_allclose(np.linalg.inv(precision)[kept], np.cov(prior.t)[kept], atol=1e-7)
    assert networkx.is_chordal(networkx.from_numpy_array(kept & ~np.eye(size, dtype=bool)))


def test_the_information_criteria():
    prior = series([0.6], 30, 2000)
    fitted = prior.da.precision_graph("lattice").da.sparse_precision(shrinkage=0)
    assert fitted.precision.nnz == 30 + 2 * 29  # a chain has no fill-in
    normal = stats.multivariate_normal(
        prior.t.mean("member"), np.linalg.inv(fitted.precision.toarray())
    )
    likelihood, count = normal.logpdf(prior.t.values.T).sum(), 30 + 30 + 29
    assert fitted.statistics["aic"] == pytest.approx(2 * count - 2 * likelihood, abs=1e-3)
    assert fitted.statistics["tic"] / 2 + likelihood == pytest.approx(count, rel=0.05)
    heavy = (
        prior.assign(t=prior.t**3).da.precision_graph("lattice").da.sparse_precision(shrinkage=0)
    )
    assert heavy.statistics["tic"] > heavy.statistics["aic"] + count


@pytest.mark.parametrize("weights", [[0.7], [0.3, 0.5], [0.2, 0.0, -0.6]])
def test_held_out_likelihood_finds_the_order(weights):
    prior = series(weights).da.precision_graph("lattice", order="auto")
    result = prior.da.assimilate(pd.DataFrame({"x": [5], "t": 1.0}), obs_error=1.0)
    assert result.enif_order == len(weights)
    assert np.isfinite([result.enif_aic, result.enif_tic]).all()


@pytest.mark.parametrize("order", [1, 2])
def test_a_periodic_masked_lattice_in_three_dimensions(order):
    values = np.random.default_rng(0).standard_normal((8, 3, 4, 6))
    values[:, :, 1, 2] = np.nan
    coords = {"depth": [0.0, 5, 20], "y": np.arange(4.0), "x": np.arange(6.0)}
    prior = xr.Dataset({"t": (("member", *coords), values)}, coords).isel(x=[3, 0, 5, 1, 2, 4])
    ring = prior.da.configure(periodic={"x": 6.0})
    fitted = ring.da.precision_graph("lattice", order=order).da.sparse_precision()
    expected = networkx.grid_graph([range(6), range(4), (0, 5, 20)], periodic=[True, False, False])
    expected.remove_nodes_from([(depth, 1, 2) for depth in (0, 5, 20)])
    cells = list(fitted.labels[["depth", "y", "x"]].itertuples(index=False, name=None))
    wanted = networkx.to_numpy_array(networkx.power(expected, order), cells)
    np.testing.assert_array_equal(fitted.graph.toarray(), wanted)


def test_a_globe_closes_and_a_region_across_the_meridian_does_not(globe):
    obs = pd.DataFrame({"lat": [0.0], "lon": 0.0, "t": 282.0, "error": 0.3})
    increment = globe.da.precision_graph("lattice").da.assimilate(obs).t_increment.sel(lat=0)
    assert increment.sel(lon=345) > 0.3 * increment.sel(lon=0) > 0
    region = globe.sel(lat=[0, 15], lon=[0, 15, 330, 345]).transpose("lat", "lon", ...)
    found = edges(region.da.precision_graph("lattice").da.sparse_precision())
    assert {(0, 1), (0, 3), (2, 3)} <= found and (1, 2) not in found


def test_every_way_to_give_a_graph_agrees(prior, obs):
    graph = networkx.grid_2d_graph(12, 15)
    numbered = networkx.convert_node_labels_to_integers(graph)
    expected = prior.da.precision_graph("lattice").da.assimilate(obs, seed=0)
    for kind in (graph, numbered, sparse.tril(networkx.to_scipy_sparse_array(graph))):
        xr.testing.assert_allclose(
            prior.da.precision_graph(kind).da.assimilate(obs, seed=0).t.variable,
            expected.t.variable,
        )
    turned = prior.transpose("x", "member", "y").isel(y=slice(None, None, -1))
    other = turned.da.precision_graph("lattice").da.assimilate(obs, seed=0)
    assert abs(other.t - expected.t).max() < 1e-6


def test_stored_edges_survive_files_and_slices(prior, obs, tmp_path):
    attached = prior.da.precision_graph(networkx.grid_2d_graph(12, 15))
    attached.to_netcdf(tmp_path / "prior.nc")
    part = {"x": slice(2, 12), "y": slice(None, None, -1)}
    cut = xr.load_dataset(tmp_path / "prior.nc").isel(part).t.transpose("x", "y", ...)
    expected = prior.isel(part).da.precision_graph("lattice").da.assimilate(obs, seed=0)
    assert abs(cut.da.assimilate(obs, seed=0).t - expected.t).max() < 1e-6
    with pytest.raises(xrda.InputError, match="does not cover 'u'"):
        attached.rename(t="u").da.assimilate(obs.rename(columns={"t": "u"}))


def test_meshes_by_corners_by_faces_and_by_triangulation():
    rng = np.random.default_rng(0)
    points = np.mgrid[:5, :5].reshape(2, -1).T + rng.uniform(-0.2, 0.2, (25, 2))
    mesh = Delaunay(points)

    def on(places):
        coords = {"x": ("cell", places[:, 0]), "y": ("cell", places[:, 1])}
        return xr.Dataset({"t": (("cell", "member"), rng.normal(size=(len(places), 9)))}, coords)

    sides = {tuple(sorted(np.delete(face, at))) for face in mesh.simplices for at in range(3)}
    from_one = xr.DataArray(mesh.simplices + 1, attrs={"start_index": 1})
    assert edges(on(points).da.precision_graph(from_one).da.sparse_precision()) == sides
    found = edges(on(points).da.precision_graph("mesh").da.sparse_precision())
    assert found <= sides and len(found) >= 56  # slivers along the edge are left out
    faces = on(points[mesh.simplices].mean(axis=1))
    corners = xr.DataArray(mesh.simplices.T, dims=("corner", "cell"))
    touching = {(a, b) for a, row in enumerate(mesh.neighbors) for b in row if a < b}
    assert edges(faces.da.precision_graph(corners).da.sparse_precision()) == touching


@pytest.mark.parametrize("count", [25, 600])
def test_a_known_precision_gives_the_kalman_update(prior, backend, count):
    obs, precision = cases.scattered(prior, count), cases.spde_precision(12, 15, 0.5)
    attached, covariance = prior.da.precision_graph(precision=precision), np.linalg.inv(precision)
    operator = cases.bilinear(prior, obs)
    innovation = obs.t - operator @ cases.matrix(prior).mean(axis=1)
    result = attached.da.assimilate(obs, xrda.EnIF(tolerance=1e-9), inflation=1.5)
    exact, *_ = cases.kalman(1.5 * covariance, operator, np.diag(obs.error**2), innovation)
    np.testing.assert_allclose(result.t_increment.values.ravel(), exact, atol=1e-6)
    np.testing.assert_allclose(
        attached.da.sparse_precision().precision.toarray(), precision, atol=1e-9
    )
    assert "enif_aic" in result.da.assimilate(obs)  # the pattern is refitted
    with pytest.raises(xrda.InputError, match="have changed since"):
        (attached * 2).da.assimilate(obs)


def test_a_slice_of_a_known_precision_is_its_marginal(prior):
    obs, precision = pd.DataFrame({"x": [3], "y": 4, "t": 281.0}), cases.spde_precision(12, 15, 0.5)
    attached = prior.da.precision_graph(precision=precision)
    whole, part = (
        one.da.assimilate(obs, obs_error=0.4) for one in (attached, attached.isel(x=slice(5)))
    )
    assert abs(whole.t_increment - part.t_increment).max() < 1e-9


def test_the_heat_equations_precision_is_that_of_its_runs():
    points = np.mgrid[:3, :3].reshape(2, -1).T * 1.0
    model = HeatEquation(points, Delaunay(points).simplices, step=0.05)
    rng = np.random.default_rng(0)
    states = [model.initial_state().da.sample(1.0, members=40_000, seed=rng)]
    states += [model(states[0], 0, 0.05, rng)]
    states += [model(states[1], 0.05, 0.1, rng)]
    runs = np.concatenate([cases.matrix(state, "u") for state in states])
    np.testing.assert_allclose(np.cov(runs), np.linalg.inv(model.precision(2).toarray()), atol=0.04)
    # A quadratic's Laplacian is constant, which finite elements on a regular mesh get exactly.
    bowl = model.initial_state().assign(u=("node", np.sum(points**2, axis=1)))
    quiet = HeatEquation(points, Delaunay(points).simplices, step=0.05, noise=0.0)
    change = quiet(bowl, 0, 0.05, rng).u - bowl.u
    area = np.sum(Delaunay(points).simplices == 4) / 6
    assert float(change[4]) == pytest.approx(0.05 * 4 / area)


def test_a_space_time_lattice_smooths_a_trajectory():
    along = [cases.exponential(np.arange(size)[:, None], 6.0) for size in (5, 8)]
    covariance, coords = np.kron(*along), {"time": np.arange(5.0), "x": np.arange(8.0)}
    values = cases.draws(covariance, 20_000).reshape(5, 8, -1)
    prior = xr.Dataset({"t": ((*coords, "member"), values)}, coords).da.configure(batch_dims=())
    obs = pd.DataFrame({"time": [4.0], "x": 3.0, "t": 2.0, "error": 0.5})
    result = prior.da.precision_graph("lattice", order=2).da.assimilate(obs)
    exact = covariance[35] / 1.25 * (2 - values[4, 3].mean())
    np.testing.assert_allclose(result.t_increment.values.ravel(), exact, atol=0.06)


@pytest.mark.filterwarnings("ignore:.*are not observed")
def test_other_fields_and_parameters_are_updated_through_the_graph():
    prior = cases.planar(6, 7, members=100)
    prior = prior.assign(
        u=2 * prior.t + 0.3 * cases.planar(6, 7, 100, seed=1).t, p=prior.t[:, 2, 3].variable
    )
    obs = pd.DataFrame({"x": [3], "y": 2, "t": 282.0, "error": 0.1})
    for kind in ("lattice", np.ones((85, 85))):
        result = prior.da.precision_graph(kind).da.assimilate(obs)
        assert result.u_increment[2, 3] > 3 and result.p_increment > 1.5


def test_the_default_graph_comes_out_as_matrices(prior, obs):
    fitted = prior.da.sparse_precision(shrinkage=0.5)
    operator = cases.bilinear(prior, obs)
    innovation = obs.t - operator @ cases.matrix(prior).mean(axis=1)
    covariance = np.linalg.inv(fitted.precision.toarray())
    exact, *_ = cases.kalman(covariance, operator, np.diag(obs.error**2), innovation)
    result = prior.da.assimilate(obs, xrda.EnIF(shrinkage=0.5, factors=1))
    np.testing.assert_allclose(result.t_increment.values.ravel(), exact, atol=1e-5)
    assert fitted.labels.iloc[16].tolist() == ["t", 1, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 2}, "order= with"),
        ({"kind": "lattice", "neighbors": 3}, "neighbors= with"),
        ({"kind": "lattice", "order": 0}, "at least 1"),
        ({"kind": np.eye(7)}, "180 cells"),
        ({"kind": networkx.path_graph(range(1, 181))}, "name no cells"),
        ({"kind": np.array([[1, 2, 180]] * 5)}, "start_index"),
        ({"precision": -np.eye(180)}, "positive definite"),
        ({"precision": np.eye(5)}, "square over the 180"),
    ],
)
def test_refusals(prior, options, message):
    with pytest.raises(xrda.InputError, match=message):
        prior.da.precision_graph(**options)


def test_what_cannot_be_fitted_is_refused(prior, obs, monkeypatch):
    with pytest.raises(xrda.InputError, match="cannot determine"):
        prior.da.precision_graph("lattice", order=3).da.assimilate(obs, ML)
    monkeypatch.setattr(elimination, "_MOST_ENTRIES", 1000)
    with pytest.raises(xrda.InputError, match="no fill-in"):
        prior.da.precision_graph("lattice").da.assimilate(obs)
