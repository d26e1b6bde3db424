"""Preconditioned conjugate gradients for many right-hand sides at once."""

from collections.abc import Callable

import numpy as np

from xrda.arrays import FloatArray
from xrda.errors import InputError

Product = Callable[[FloatArray], FloatArray]


def _dots(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->j", first, second)


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def conjugate_gradients(
    apply: Product,
    precondition: Product,
    right: FloatArray,
    *,
    tolerance: float,
    limit: int = 2000,
) -> tuple[FloatArray, int]:
    """Solve ``apply(solution) = right``. Returns the solution and the iterations taken.

    Each column is an independent solve. Residuals are measured in the preconditioner's norm,
    which makes the stopping rule independent of units.
    """
    solution = np.zeros_like(right)
    residual = right.copy()
    direction = precondition(residual)
    size = _dots(residual, direction)
    start = size.copy()
    for iteration in range(limit):
        if np.all(size <= tolerance**2 * start):
            return solution, iteration
        if not np.isfinite(size).all():
            break
        image = apply(direction)
        step = _ratio(size, _dots(direction, image))
        solution += step * direction
        residual -= step * image
        smoothed = precondition(residual)
        previous, size = size, _dots(residual, smoothed)
        direction = smoothed + _ratio(size, previous) * direction
    raise InputError(
        f"The solver did not converge: after {iteration + 1} iterations the relative residual is "
        f"{np.sqrt(_ratio(size, start).max()):.1e}, above the tolerance {tolerance:.1e}. "
        "Observation errors far below the ensemble's spread cause this: check their units, "
        "raise them, or merge close observations with superob=."
    )
