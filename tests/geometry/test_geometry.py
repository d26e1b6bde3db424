import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial.distance import cdist

from tests.cases import grid_points
from xrda.geometry.graph import nearest_graph
from xrda.geometry.interpolation import along, on_quadrilaterals, on_triangles
from xrda.geometry.mesh import laplacian

seeds = st.integers(0, 10**6)


def read(stencil, values):
    return np.where(stencil.inside, np.sum(stencil.weights * values[stencil.cells], axis=1), np.nan)


@given(seeds, st.integers(2, 150), st.integers(1, 4))
def test_parents_are_the_nearest_earlier_cells(seed, size, axes):
    points = np.random.default_rng(seed).random((size, axes))
    graph = nearest_graph(points, np.zeros(size, int), 5)
    assert sorted(graph.order) == list(range(size))
    distance = cdist(points[graph.order], points[graph.order])
    for row, parents in enumerate(graph.parents):
        found = distance[row, parents[parents >= 0]]
        assert parents.max() < row
        np.testing.assert_allclose(found, np.sort(distance[row, :row])[:5], atol=1e-6)


@given(seeds)
def test_the_graph_does_not_depend_on_storage_order(seed):
    points = grid_points(range(9), range(14))
    shuffle = np.random.default_rng(seed).permutation(len(points))
    one, other = (nearest_graph(p, np.zeros(len(p), int), 6) for p in (points, points[shuffle]))
    np.testing.assert_array_equal(one.order, shuffle[other.order])
    np.testing.assert_array_equal(one.parents, other.parents)


def test_the_order_is_coarse_to_fine():
    points = grid_points(range(60), range(60))
    order = nearest_graph(points, np.zeros(3600, int), 1).order
    for count in (16, 64, 256):
        assert cdist(points, points[order[:count]]).min(axis=1).max() < 1.6 * 60 / np.sqrt(count)


@given(seeds)
def test_axis_interpolation_matches_numpy(seed):
    rng = np.random.default_rng(seed)
    coordinate, values, points = rng.uniform(0, 10, 8), rng.random(8), rng.uniform(-20, 30, 50)
    found = read(along(coordinate, points, period=10.0), values)
    np.testing.assert_allclose(found, np.interp(points, coordinate, values, period=10), atol=1e-9)


@given(seeds)
def test_scattered_interpolation_matches_delaunay(seed):
    rng = np.random.default_rng(seed)
    cells = grid_points(range(10), range(10)) + rng.uniform(-0.3, 0.3, (100, 2))
    values, points = rng.random(100), rng.uniform(1, 8, (60, 2))
    expected = LinearNDInterpolator(cells, values)(points)
    np.testing.assert_allclose(read(on_triangles(cells, points), values), expected, atol=1e-9)
    assert not on_triangles(cells, np.array([[-0.6, 4.0], [50.0, 50.0]])).inside.any()


def test_curvilinear_interpolation_inverts_the_bilinear_map():
    def place(row, column):
        return np.stack([column + 0.8 * row + 0.03 * row * column, row - 0.02 * row * column], -1)

    rng, index = np.random.default_rng(0), grid_points(range(8), range(9))
    rows, columns = rng.uniform(-1, 8, 300), rng.uniform(-1, 9, 300)
    stencil = on_quadrilaterals(place(*index.T).reshape(8, 9, 2), place(rows, columns))
    inside = (rows > 0) & (rows < 7) & (columns > 0) & (columns < 8)
    np.testing.assert_array_equal(stencil.inside, inside)
    np.testing.assert_allclose(read(stencil, index[:, 0])[inside], rows[inside], atol=1e-6)


def test_the_laplacian_of_a_regular_grid_is_the_five_point_stencil():
    mass, stiffness, _ = laplacian(2 * grid_points(range(5), range(5)), "plane")
    expected = np.zeros((5, 5))
    expected[2, 1:4] = expected[1:4, 2] = [-1, 4, -1]
    np.testing.assert_allclose(stiffness.toarray()[12].reshape(5, 5), expected, atol=1e-12)
    assert (mass[12], mass[0], mass.sum()) == pytest.approx((4, 1, 64))
