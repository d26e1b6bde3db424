"""The Kalman update of many small, independent states at once, by their sample covariances."""

import numpy as np

from xrda.arrays import FloatArray, IntArray, groups
from xrda.kalman.problem import LeftOut, Problem, Solution, innovation_statistics
from xrda.linalg.parallel import lean_kernel, over_slices
from xrda.methods.base import USUAL, Context, Feature, Method, Need, Traits
from xrda.methods.options import ETKF, LETKF, EnIF, EnKF

SERVED = (EnIF(), EnKF(), ETKF(), LETKF())  # in so small a state they have nothing to learn


@lean_kernel
def _combine(
    anomalies: FloatArray,
    columns: IntArray,
    starts: IntArray,
    basis: FloatArray,
    weights: FloatArray,
    out: FloatArray,
) -> None:
    for cell in range(len(anomalies)):
        own, target = anomalies[cell], out[cell]
        for row in range(starts[columns[cell]], starts[columns[cell] + 1]):
            total, vector, weight = 0.0, basis[row], weights[row]
            for member in range(len(own)):
                total += own[member] * vector[member]
            for member in range(len(own)):
                target[member] += total * weight[member]


def _diagonalised(seen: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The eigenvalues and eigenvectors of each column's ``Y Y'``."""
    if seen.shape[1] == 1:
        return np.einsum("ckm,ckm->ck", seen, seen), np.ones((len(seen), 1, 1))
    values, vectors = np.linalg.eigh(seen @ seen.transpose(0, 2, 1))
    return np.maximum(values, 0.0), vectors


def _turned(vectors: FloatArray, rows: FloatArray) -> FloatArray:
    return rows if rows.shape[1] == 1 else vectors.transpose(0, 2, 1) @ rows


class ColumnFilter(Method[object, None]):
    """`EnKF` perturbs the observations, and the others take the symmetric square root."""

    traits = Traits(USUAL & ~(Feature.CORRELATED_ERRORS | Feature.CALIBRATION), Need.OBS_POSITIONS)

    def __init__(self, options: object, context: Context) -> None:
        super().__init__(options, context)
        assert context.columns is not None
        self._columns, self._count = context.columns, int(np.prod(context.column_shape))

    def solve(
        self, problem: Problem, state: None, rng: np.random.Generator
    ) -> tuple[Solution, None]:
        problem = problem.joint
        error, root = problem.error[:, None], np.sqrt(problem.anomalies.shape[1] - 1)
        own = self._columns[problem.obs_sites.component]
        order, counts = np.argsort(own, kind="stable"), np.bincount(own, minlength=self._count)
        starts = np.append(0, np.cumsum(counts))
        seen, innovation = problem.predicted / (error * root), problem.innovation[:, None] / error
        noise = problem.departures(rng) / error if isinstance(self.options, EnKF) else None
        basis, weights = np.empty_like(seen), np.empty_like(seen)
        solved, diagonal, strength = np.empty((len(own), 1)), *np.empty((2, len(own)))
        for count, some in groups(counts).items():
            if not count:
                continue
            rows = order[places := starts[some, None] + np.arange(count)]
            strength[rows], vectors = _diagonalised(seen[rows])
            total = 1 + strength[rows][..., None]
            pull, turned = _turned(vectors, innovation[rows]) / total, _turned(vectors, seen[rows])
            if noise is None:
                change = turned * (-1 / (total + np.sqrt(total)))
            else:
                change = _turned(vectors, noise[rows]) / (total * root)
            basis[places], weights[places] = turned, change + pull / root
            solved[rows] = np.einsum("cik,ckj->cij", vectors, pull)
            diagonal[rows] = np.einsum("cik,ck->ci", vectors**2, 1 / total[..., 0])
        columns = self._columns[problem.sites.component]

        def increments(_: object, anomalies: FloatArray) -> FloatArray:
            out = np.zeros_like(anomalies)

            def combine(at: slice) -> None:
                _combine(anomalies[at], columns[at], starts, basis, weights, out[at])

            over_slices(combine, len(out), 20_000)
            return out

        left_out = LeftOut.of(solved / error, diagonal / problem.error**2, problem.error**2)
        parts = (
            np.ones(len(own)),
            (innovation * solved)[:, 0],
            np.log((1 + strength) * problem.error**2),
            strength / (1 + strength),
        )
        sums = np.array([np.bincount(own, one, self._count) for one in parts])
        sums[:, counts == 0] = np.nan
        statistics = innovation_statistics(*sums.reshape(-1, *self.context.column_shape))
        return Solution(increments, statistics, left_out=left_out), state
