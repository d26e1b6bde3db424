import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import xrda
from xrda.linalg import cholesky as adapter
from xrda.linalg.conjugate_gradients import conjugate_gradients
from xrda.linalg.local_transform import local_transform
from xrda.linalg.regression import gram, regress, residual_square

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(1, 9))
def test_regressions_are_least_squares(seed, width):
    rng = np.random.default_rng(seed)
    vectors = rng.standard_normal((30, 20))
    families = np.array([rng.permutation(30)[:width] for _ in range(5)], dtype=np.int32)
    weights, variance = regress(gram(vectors, families), width)
    for at, family in enumerate(families):
        expected = np.linalg.lstsq(vectors[family[:-1]].T, vectors[family[-1]])[0]
        left = vectors[family[-1]] - expected @ vectors[family[:-1]]
        np.testing.assert_allclose(weights[:, at], expected, atol=1e-10)
        assert variance[at] == pytest.approx(left @ left)
    np.testing.assert_allclose(residual_square(gram(vectors, families), weights), variance)


def test_absent_and_repeated_parents_get_no_weight():
    vectors = np.random.default_rng(0).standard_normal((2, 9))
    weights, _ = regress(gram(vectors, np.array([[0, -1, 0, 1]], dtype=np.int32)), 4)
    slope = vectors[0] @ vectors[1] / (vectors[0] @ vectors[0])
    np.testing.assert_allclose(weights[:, 0], [slope, 0, 0])


@given(seeds, st.integers(1, 60), st.integers(2, 30), st.sampled_from([1e-3, 1.0, 300.0]))
def test_local_transform_matches_an_eigendecomposition(seed, count, size, scale):
    rng = np.random.default_rng(seed)
    rows, anomalies = scale * rng.standard_normal((count, size)), rng.standard_normal(size)
    solved, rooted = np.empty((2, size))
    local_transform(rows, False, anomalies, np.empty((2 * size + 6, size)), solved, rooted)
    values, basis = np.linalg.eigh(np.eye(size) + rows.T @ rows)
    np.testing.assert_allclose(solved, basis @ (basis.T @ anomalies / values), atol=1e-7)
    np.testing.assert_allclose(rooted, basis @ (basis.T @ anomalies / np.sqrt(values)), atol=1e-7)


def test_conjugate_gradients_solve_each_column_or_say_so():
    rng = np.random.default_rng(0)
    root, right = rng.standard_normal((40, 60)), rng.standard_normal((40, 3)) * [1e-9, 0, 1e9]
    matrix = root @ root.T
    solution, _ = conjugate_gradients(matrix.__matmul__, np.copy, right, tolerance=1e-12)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right), rtol=1e-7)
    with pytest.raises(xrda.InputError, match="did not converge"):
        conjugate_gradients(matrix.__matmul__, np.copy, right, tolerance=1e-12, limit=3)


@given(seeds, st.sampled_from([2, 9, 150]))
def test_conjugate_gradients_take_columns_that_depend_on_one_another(seed, count):
    rng = np.random.default_rng(seed)
    root, right = rng.standard_normal((70, 90)), rng.standard_normal((70, count))
    right = np.column_stack([right - right.mean(axis=1, keepdims=True), right[:, [0, 0]]])
    matrix = root @ root.T
    solution, _ = conjugate_gradients(matrix.__matmul__, np.copy, right, tolerance=1e-11)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right), atol=1e-8)


def test_columns_share_what_they_find():
    """Alone, a column would need an iteration for each of the 16 large eigenvalues."""
    rng = np.random.default_rng(0)
    broad = rng.standard_normal((300, 16)) * np.geomspace(0.3, 30, 16)
    matrix, right = np.eye(300) + broad @ broad.T, rng.standard_normal((300, 16))
    solution, iterations = conjugate_gradients(matrix.__matmul__, np.copy, right, tolerance=1e-6)
    np.testing.assert_allclose(matrix @ solution, right, atol=1e-4)
    assert iterations <= 4


def test_conjugate_gradients_take_a_few_huge_directions_in_every_column():
    rng = np.random.default_rng(0)
    broad = 100 * rng.standard_normal((1500, 6))
    fading = rng.standard_normal((1500, 200)) * np.geomspace(1, 1e-4, 200)
    matrix = np.diag(rng.uniform(0.5, 1, 1500)) + broad @ broad.T + fading @ fading.T
    right = broad @ rng.standard_normal((6, 100)) + 0.1 * rng.standard_normal((1500, 100))
    right[:750] = 0.0  # as the earlier steps of a history match have
    right -= right.mean(axis=1, keepdims=True)
    solution, _ = conjugate_gradients(matrix.__matmul__, np.copy, right, tolerance=1e-6, limit=30)
    assert np.linalg.norm(matrix @ solution - right) < 2e-6 * np.linalg.norm(right)


def test_sparse_cholesky(backend):
    links = sparse.random_array((50, 50), density=0.1, random_state=0)
    matrix = links @ links.T + sparse.eye_array(50)
    factor, right = adapter.cholesky(matrix), np.arange(100.0).reshape(50, 2)
    np.testing.assert_allclose(matrix @ factor.solve(right), right, atol=1e-10)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])
    with pytest.raises(np.linalg.LinAlgError):
        adapter.cholesky(matrix - 1.5 * sparse.eye_array(50))
