"""The arrays that are passed around. Ensembles are (state, member), with members contiguous."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]


def row_variance(anomalies: FloatArray) -> FloatArray:
    """The unbiased variance of rows whose mean is zero."""
    return np.einsum("ij,ij->i", anomalies, anomalies) / max(anomalies.shape[1] - 1, 1)
