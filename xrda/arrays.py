"""The arrays that are passed around. Ensembles are (state, member), with members contiguous."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]


def row_products(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->i", first, second)


def row_variance(anomalies: FloatArray) -> FloatArray:
    """The unbiased variance of rows whose mean is zero."""
    return row_products(anomalies, anomalies) / max(anomalies.shape[1] - 1, 1)


def row_spread(anomalies: FloatArray) -> FloatArray:
    return np.sqrt(row_variance(anomalies))
