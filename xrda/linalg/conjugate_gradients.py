"""Preconditioned block conjugate gradients."""

from collections.abc import Callable

import numpy as np

from xrda.arrays import FloatArray
from xrda.errors import InputError

Product = Callable[[FloatArray], FloatArray]

_WIDEST = 128  # columns solved together; the cost of sharing grows with their square
_DEPENDENT = 1e-12


def _dots(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->j", first, second)


def _whitener(products: FloatArray) -> FloatArray:
    """Combinations of some vectors that are orthonormal, given their inner ``products``.

    There are fewer where the vectors depend on one another, as centred members do.
    """
    lengths = np.sqrt(np.maximum(np.diag(products), 0.0))
    scale = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    values, basis = np.linalg.eigh(products * scale * scale[:, None])
    kept = values > _DEPENDENT
    return scale[:, None] * basis[:, kept] / np.sqrt(values[kept])


def _solve_together(
    apply: Product, precondition: Product, right: FloatArray, tolerance: float, limit: int
) -> tuple[FloatArray, int]:
    solution = np.zeros(right.shape)
    residual = np.array(right, order="C")
    directions = precondition(residual)
    size = start = _dots(residual, directions)
    for iteration in range(limit):
        if np.all(size <= tolerance**2 * start):
            return solution, iteration
        images = apply(directions)
        if not np.isfinite(products := directions.T @ images).all():
            break
        white = _whitener(products)
        steps = white @ (white.T @ (directions.T @ residual))
        solution += directions @ steps
        residual -= images @ steps
        smoothed = precondition(residual)
        size = _dots(residual, smoothed)
        directions = smoothed - directions @ (white @ (white.T @ (images.T @ smoothed)))
    left = np.sqrt(np.max(size / np.where(start > 0, start, 1.0)))
    raise InputError(
        f"The solver did not converge: after {iteration + 1} iterations the relative residual is "
        f"{left:.1e}, above the tolerance {tolerance:.1e}. "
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
    blocks = np.array_split(right, -(-right.shape[1] // _WIDEST), axis=1)
    solutions, iterations = zip(
        *(_solve_together(apply, precondition, block, tolerance, limit) for block in blocks),
        strict=True,
    )
    return np.hstack(solutions), max(iterations)
