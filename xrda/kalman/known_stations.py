"""The covariance among stations, kept for dates that each observe some of them."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import sparse

from xrda.arrays import FloatArray
from xrda.covariance.operators import Covariance, Mapped

_MOST_STATIONS = 1500  # beyond these, the matrix would take more memory than it is worth


def _fingerprints(operator: sparse.csr_array) -> pd.Index:
    """Equal for rows with the same weights."""
    angles = np.arange(operator.shape[1]) * 12.9898 + 1.0
    return pd.Index(operator @ np.sin(angles) + 1j * (operator @ np.cos(angles * 1.618)))


class KnownStations:
    """``H C H'`` for every row of ``H`` that each covariance has been asked about."""

    def __init__(self) -> None:
        self._known: WeakKeyDictionary[Covariance, tuple[sparse.csr_array, FloatArray]]
        self._known = WeakKeyDictionary()

    def among(self, covariance: Covariance, operator: sparse.csr_array) -> FloatArray:
        stations, matrix = self._known.get(covariance, (operator[:0], np.empty((0, 0))))
        wanted = _fingerprints(operator)
        new = ~wanted.isin(_fingerprints(stations)) & ~wanted.duplicated()
        if new.any():
            stations = sparse.vstack([stations, operator[np.flatnonzero(new)]], format="csr")
            if stations.shape[0] > _MOST_STATIONS:
                stations = operator[np.flatnonzero(~wanted.duplicated())]
            matrix = Mapped(stations, covariance).dense()
            self._known[covariance] = stations, matrix
        rows = _fingerprints(stations).get_indexer(wanted)
        return matrix[np.ix_(rows, rows)]
