import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import xrda
from tests.cases import exponential, grid_points, taper
from xrda.covariance import stationary as module
from xrda.covariance.correlation_table import correlations, table_of
from xrda.covariance.operators import Diagonal, LowRank, Mapped, Sum
from xrda.covariance.stationary import stationary
from xrda.covariance.taper import Tapered, in_radii
from xrda.geometry.sites import Sites

POINTS = grid_points(range(16), range(18))
SITES, RNG = Sites.of(POINTS), np.random.default_rng(0)
VECTORS = RNG.standard_normal((288, 6)) / 3
MAP = sparse.random_array((40, 288), density=0.01, random_state=0).tocsr()
MODELS = [xrda.Exponential(7), xrda.Gaussian(7), xrda.Spherical(7), xrda.Matern(7, smoothness=1.5)]


def check(covariance, expected, tolerance=1e-6):
    cells = np.random.default_rng(1).permutation(len(expected))[: len(expected) * 3 // 4]
    block = np.random.default_rng(2).standard_normal((len(cells), 3)) / np.sqrt(len(cells))
    np.testing.assert_allclose(
        covariance.columns(cells, block), expected[:, cells] @ block, atol=tolerance
    )
    np.testing.assert_allclose(
        covariance.restrict(cells).dense(), expected[np.ix_(cells, cells)], atol=tolerance
    )
    sample = np.cov(covariance.draw(4000, np.random.default_rng(3)))
    error = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / 4000)
    assert np.all(np.abs(sample - expected) <= 5.5 * error + tolerance)


def test_tapered():
    expected = taper(cdist(POINTS, POINTS), 6.0) * (VECTORS @ VECTORS.T)
    check(Tapered(VECTORS * np.sqrt(VECTORS.shape[1] - 1), in_radii(SITES, 6.0)), expected, 1e-9)


def test_sums_and_maps():
    inner = Sum([LowRank(VECTORS), Diagonal(POINTS[:, 0] + 1)])
    dense = VECTORS @ VECTORS.T + np.diag(POINTS[:, 0] + 1)
    check(Mapped(MAP, inner), MAP @ dense @ MAP.T, 1e-9)


@pytest.mark.parametrize(
    ("kind", "limits", "tolerance"),
    [
        ("Direct", {}, 1e-6),
        ("Circulant", {"DENSE_UP_TO": 10}, 1e-6),
        ("SparseFactor", {"_DIRECT_UP_TO": 0}, 0.02),
    ],
)
def test_each_way_to_apply_a_model(monkeypatch, kind, limits, tolerance):
    for name, value in limits.items():
        monkeypatch.setattr(module, name, value)
    masked = POINTS[np.arange(288) % 17 > 0]
    model = xrda.Exponential(6.0, anisotropy=2.0, angle=30.0)
    covariance = stationary(model, Sites.of(masked))
    assert type(covariance._inner).__name__ == kind
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    check(covariance, exponential(masked @ [[cos, -2 * sin], [sin, 2 * cos]], 6.0), tolerance)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_range_is_where_correlation_is_five_percent(model):
    assert model.correlation(np.array([0.0, 7.0])) == pytest.approx([1, 0.05], abs=3e-4)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_tables_reproduce_the_model(model):
    distance = np.append(0, np.geomspace(1e-6, 1e5, 3000))
    found = correlations(table_of(model), np.zeros((1, 1)), distance[:, None] / 7)[0]
    np.testing.assert_allclose(found, model.correlation(distance), atol=3e-6)


def test_matern_has_its_closed_forms():
    distance = np.linspace(0, 20, 9)
    np.testing.assert_allclose(
        xrda.Matern(7, smoothness=0.5).correlation(distance), np.exp(-3 * distance / 7)
    )
    scaled = 4.749031386 * distance / 7  # the root of (1 + x) exp(-x) = exp(-3)
    np.testing.assert_allclose(
        MODELS[3].correlation(distance), (1 + scaled) * np.exp(-scaled), rtol=1e-7
    )


@pytest.mark.parametrize("given", [{"range": -1}, {"variance": 0}, {"nugget": 2}, {"range": "far"}])
def test_bad_parameters_are_refused(given):
    with pytest.raises(xrda.InputError, match=next(iter(given))):
        xrda.Exponential(**given)
