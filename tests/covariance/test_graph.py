import numpy as np
import pytest

from tests import cases
from xrda.geometry.graph import Ordering, nearest_graph
from xrda.linalg.triangular import ancestors


@pytest.mark.parametrize("kind", ["square", "stretched and masked", "scattered"])
@pytest.mark.parametrize("turn", [0, 1])
def test_parents_of_a_large_field_are_the_nearest_earlier_cells(kind, turn):
    rng, points = np.random.default_rng(0), cases.grid_points(range(90), range(100))
    if kind == "stretched and masked":
        points = points[np.hypot(*(points - 40).T) > 25] * [1.0, 2.5]
    elif kind == "scattered":
        points += rng.uniform(-0.5, 0.5, points.shape)
    graph = nearest_graph(points, np.zeros(len(points), dtype=int), 12, turn=turn)
    ordered, parents = points[graph.order], graph.parents
    for row in (*range(40), *rng.integers(40, 1500, 150), *rng.integers(40, len(points), 300)):
        distance = np.linalg.norm(ordered[:row] - ordered[row], axis=1)
        found = parents[row, : min(row, 12)]
        assert len(set(found)) == len(found) and found.min(initial=0) >= 0
        np.testing.assert_allclose(distance[found], np.sort(distance)[:12], atol=1e-4)


def test_a_region_has_few_ancestors_outside_it():
    """Blocks of a large analysis are cheap only if so."""
    points = cases.grid_points(range(200), range(200))
    field = Ordering(points)
    region = np.flatnonzero(np.all(abs(points[field.order] - 150) < 20, axis=1))
    assert len(ancestors(field.parents(np.arange(len(points)), 12), region)) < 4 * len(region)
