"""The covariance among stations, kept for dates that each observe some of them."""

import weakref

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.operators import Covariance, Mapped

_MOST_STATIONS = 1500  # beyond these, the matrix would take more memory than it is worth


def _rows_in(stations: sparse.csr_array, operator: sparse.csr_array) -> IntArray:
    """For each row of the operator, the station with the same weights, or -1."""
    angles = np.arange(operator.shape[1]) * 12.9898 + 1.0
    probe = np.sin(angles) + 1j * np.cos(angles * 1.618)
    numbers = {fingerprint: row for row, fingerprint in enumerate((stations @ probe).tolist())}
    return np.array([numbers.get(fingerprint, -1) for fingerprint in (operator @ probe).tolist()])


class KnownStations:
    """``H C H'`` for every row of ``H`` that each covariance has been asked about."""

    def __init__(self) -> None:
        # By identity, because a covariance need not be hashable.
        self._known: dict[int, tuple[weakref.ref[Covariance], sparse.csr_array, FloatArray]] = {}

    def _recall(
        self, covariance: Covariance, operator: sparse.csr_array
    ) -> tuple[sparse.csr_array, FloatArray]:
        """The stations and matrix kept for this covariance. Those of dead ones are forgotten."""
        for identity, (owner, stations, matrix) in list(self._known.items()):
            if owner() is covariance:
                return stations, matrix
            if owner() is None:
                self._known.pop(identity, None)
        return operator[:0], np.empty((0, 0))

    def among(self, covariance: Covariance, operator: sparse.csr_array) -> FloatArray:
        stations, matrix = self._recall(covariance, operator)
        rows = _rows_in(stations, operator)
        if len(new := np.flatnonzero(rows < 0)):
            rows[new] = stations.shape[0] + np.arange(len(new))
            stations = sparse.vstack([stations, operator[new]], format="csr")
            if stations.shape[0] > _MOST_STATIONS:
                stations = operator
                rows = np.arange(len(rows))
            matrix = Mapped(stations, covariance).dense()
            self._known[id(covariance)] = weakref.ref(covariance), stations, matrix
        return matrix[np.ix_(rows, rows)]
