"""Preconditioned block conjugate gradients."""

from collections.abc import Callable

import numpy as np

from xrda.arrays import FloatArray
from xrda.errors import InputError
from xrda.linalg.parallel import over_slices

Product = Callable[[FloatArray], FloatArray]

_WIDEST = 128  # columns solved together; the cost of sharing grows with their square
_ROWS = 4096
_ROUNDING = 1e-15
_ONE_PASS = 1e-6  # the least eigenvalue at which one pass of orthogonalisation is enough


def _inner(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.sum(
        over_slices(lambda chunk: first[chunk].T @ second[chunk], len(first), _ROWS), axis=0
    )


def _combined(block: FloatArray, mixing: FloatArray) -> FloatArray:
    out = np.empty(block.shape)
    over_slices(lambda chunk: np.matmul(block[chunk], mixing, out=out[chunk]), len(block), _ROWS)
    return out


def _add(target: FloatArray, block: FloatArray, mixing: FloatArray) -> None:
    over_slices(
        lambda chunk: np.add(target[chunk], block[chunk] @ mixing, target[chunk]), len(block), _ROWS
    )


def _spectrum(products: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Some vectors' lengths, and the eigenvalues and vectors of their cosines."""
    lengths = np.sqrt(np.maximum(np.diag(products), 0.0))
    lengths[lengths == 0] = 1.0
    return lengths[:, None], *np.linalg.eigh(products / lengths / lengths[:, None])


def _orthonormal(
    block: FloatArray, precondition: Product
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A basis for ``block``, that basis preconditioned, and the block's coordinates in it.

    Where columns nearly depend on one another, as centred members do, rounding errors fill the
    basis up, and it takes further passes. Dropping such columns instead would stall the solver.
    """
    coordinates = np.eye(block.shape[1])
    for _ in range(3):
        smoothed = precondition(block)
        lengths, values, vectors = _spectrum(_inner(block, smoothed))
        roots = np.sqrt(np.maximum(values, _ROUNDING))
        mixing = vectors / roots / lengths
        block = _combined(block, mixing)
        smoothed = _combined(smoothed, mixing)
        coordinates = (vectors * roots * lengths).T @ coordinates
        if values[0] > _ONE_PASS:
            break
    return block, smoothed, coordinates


def _pseudo_inverse(products: FloatArray) -> FloatArray:
    lengths, values, vectors = _spectrum(products)
    root = vectors[:, values > _ROUNDING] / np.sqrt(values[values > _ROUNDING]) / lengths
    return root @ root.T


def _solve_together(
    apply: Product, precondition: Product, right: FloatArray, tolerance: float, limit: int
) -> tuple[FloatArray, int]:
    """The residuals are ``basis @ left``, and the basis is kept orthonormal."""
    solution = np.zeros(right.shape)
    right = np.ascontiguousarray(right)
    basis, directions, left = _orthonormal(right, precondition)
    start = np.linalg.norm(left, axis=0)
    for iteration in range(limit):
        if (worst := np.max(np.linalg.norm(left, axis=0) / start)) <= tolerance:
            return solution, iteration
        images = apply(directions)
        if not np.isfinite(products := _inner(directions, images)).all():
            break
        steps = _pseudo_inverse(products)
        _add(solution, directions, steps @ left)
        _add(basis, images, -steps)
        basis, smoothed, change = _orthonormal(basis, precondition)
        _add(smoothed, directions, change.T)
        directions = smoothed
        left = change @ left
    raise InputError(
        f"The solver did not converge: after {iteration + 1} iterations the relative residual is "
        f"{worst:.1e}, above the tolerance {tolerance:.1e}. "
        "Observation errors far below the ensemble's spread cause this: check their units, "
        "raise them, or merge close observations with superob=."
    )


def conjugate_gradients(
    apply: Product,
    precondition: Product,
    right: FloatArray,
    *,
    tolerance: float,
    limit: int = 2000,
) -> tuple[FloatArray, int]:
    """Solve ``apply(solution) = right``. Returns the solution and the iterations taken.

    Columns share their search directions, so what the preconditioner misses is
    found only once. Residuals are measured in the preconditioner's norm, which makes the stopping
    rule independent of units.
    """
    if not (live := right.any(axis=0)).any():
        return np.zeros(right.shape), 0
    widest = min(_WIDEST, max(len(right) // 4, 1))
    blocks = np.array_split(right[:, live], -(-live.sum() // widest), axis=1)
    solutions, iterations = zip(
        *(_solve_together(apply, precondition, block, tolerance, limit) for block in blocks),
        strict=True,
    )
    solution = np.zeros(right.shape)
    solution[:, live] = np.hstack(solutions)
    return solution, max(iterations)
