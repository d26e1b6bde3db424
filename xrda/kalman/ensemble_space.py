"""Updates with the sample covariance, solved in the space that the members span."""

import numpy as np
import scipy.linalg

from xrda.arrays import FloatArray
from xrda.covariance.operators import Diagonal
from xrda.kalman.gain import Inverse
from xrda.kalman.problem import LeftOut, Problem, Response, Solution, innovation_statistics

_NOISE_TOLERANCE = 1e-8


class EnsembleSpace:
    """The eigenvectors of ``Y' R^-1 Y``, for predicted anomalies ``Y`` over ``sqrt(N - 1)``."""

    def __init__(self, problem: Problem, tolerance: float = _NOISE_TOLERANCE) -> None:
        count, size = problem.predicted.shape
        self._innovation = problem.innovation[:, None]
        self._root = np.sqrt(size - 1)
        # With fewer observations than members, no member-by-member matrix is formed.
        basis = np.linalg.qr(problem.predicted.T)[0] if count < size else np.eye(size)
        seen = problem.predicted @ basis / self._root
        right = np.column_stack([problem.innovation, seen])
        inverse = Inverse(problem.noise, lambda: problem.obs_sites)
        solved, iterations = inverse.solve(right, tolerance)
        strength, rotation = np.linalg.eigh(seen.T @ solved[:, 1:])
        self._strength = np.maximum(strength, 0.0)[:, None]
        self._basis = basis @ rotation
        self._weighted = solved[:, 1:] @ rotation
        pull = self._weighted.T @ problem.innovation
        strength = self._strength[:, 0]
        self.statistics = innovation_statistics(
            count,
            problem.innovation @ solved[:, 0] - pull @ (pull / (1 + strength)),
            inverse.log_determinant + np.log1p(strength).sum(),
            np.sum(strength / (1 + strength)),
            iterations,
        )
        self._inverse = inverse
        self._tolerance = tolerance
        self._anomalies = None if problem.memory is None else problem.anomalies
        self._noise = problem.error**2 if isinstance(problem.noise, Diagonal) else None
        self.left_out = self._left_out(self._solved(self._innovation, solved[:, :1]))

    def _solved(self, innovations: FloatArray, weighted: FloatArray) -> FloatArray:
        """``S^-1 d``, given ``R^-1 d``."""
        return weighted - self._weighted @ (self._root * self._gain(innovations))

    def _left_out(self, solved: FloatArray) -> LeftOut | None:
        if self._noise is None:
            return None
        explained = self._weighted**2 @ (1 / (1 + self._strength[:, 0]))
        diagonal = np.maximum(1 / self._noise - explained, 1e-14 / self._noise)
        return LeftOut.of(solved, diagonal, self._noise)

    def __call__(self, innovations: FloatArray) -> Response:
        assert self._anomalies is not None
        solved = self._solved(innovations, self._inverse.solve(innovations, self._tolerance)[0])
        shifts = self._anomalies @ (self._basis @ self._gain(innovations))
        return Response(shifts, np.sum(innovations * solved, axis=0), self._left_out(solved))

    def _gain(self, departures: FloatArray) -> FloatArray:
        return self._weighted.T @ departures / (1 + self._strength) / self._root

    def _solution(self, weights: FloatArray) -> Solution:
        basis = self._basis
        rest = self.statistics, None, self.left_out, None if self._anomalies is None else self
        if 2 * basis.shape[1] < len(basis):
            return Solution(lambda _, anomalies: (anomalies @ basis) @ weights, *rest)
        return Solution(lambda _, anomalies: anomalies @ (basis @ weights), *rest)

    def stochastic(self, departures: FloatArray) -> Solution:
        return self._solution(self._gain(self._innovation + departures))

    def transform(self) -> Solution:
        """The symmetric square-root update."""
        shrink = (1 / np.sqrt(1 + self._strength) - 1) * self._basis.T
        return self._solution(self._gain(self._innovation) + shrink)


def random_rotation(size: int, rng: np.random.Generator) -> FloatArray:
    """A uniformly random mixing of the members that keeps their mean and covariance."""
    centred = scipy.linalg.helmert(size).T
    turn, triangle = np.linalg.qr(rng.standard_normal((size - 1, size - 1)))
    return centred @ (turn * np.sign(np.diag(triangle))) @ centred.T + 1 / size
