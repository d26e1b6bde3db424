"""Direct sparse factorisation: CHOLMOD where scikit-sparse is installed, and else SciPy."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from xrda.arrays import FloatArray


class Cholesky(NamedTuple):
    solve: Callable[[FloatArray], FloatArray]
    log_determinant: float


@cache
def _cholmod() -> Any:
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    # From 0.5 on it has another interface, which that name gives away.
    return None if hasattr(cholmod, "cho_factor") else cholmod


def cholesky(matrix: sparse.sparray) -> Cholesky:
    """Factor a symmetric matrix. Raises LinAlgError unless it is positive definite."""
    if (cholmod := _cholmod()) is not None:
        try:
            factor = cholmod.cholesky(sparse.csc_matrix(matrix))
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        solve = factor.solve_A
        pivots = factor.D()
    else:
        try:
            # With no pivoting and a symmetric ordering, LU is Cholesky with the diagonal in U.
            options = {"SymmetricMode": True}
            lu = splu(sparse.csc_matrix(matrix), "MMD_AT_PLUS_A", 0.0, options=options)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        solve = lu.solve
        pivots = lu.U.diagonal()
    if not np.all(pivots > 0):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return Cholesky(lambda right: np.ascontiguousarray(solve(right)), float(np.log(pivots).sum()))
