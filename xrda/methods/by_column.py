"""The Kalman update of many small, independent states at once, by their sample covariances."""

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.kalman.problem import LeftOut, Problem, Solution, innovation_statistics
from xrda.linalg.parallel import kernel, lean_kernel, over_slices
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
        of_cell, target = anomalies[cell], out[cell]
        for row in range(starts[columns[cell]], starts[columns[cell] + 1]):
            total, vector, weight = 0.0, basis[row], weights[row]
            for member in range(len(of_cell)):
                total += of_cell[member] * vector[member]
            for member in range(len(of_cell)):
                target[member] += total * weight[member]


@kernel
def _solve(
    seen: FloatArray,
    innovation: FloatArray,
    noise: FloatArray,
    order: IntArray,
    starts: IntArray,
    basis: FloatArray,
    weights: FloatArray,
    diagnostics: FloatArray,
) -> None:
    """Solve in the eigenvectors of each column's ``Y Y'``, with all rows over their errors.

    ``diagnostics`` gets each observation's ``S^-1 d``, the diagonal of ``S^-1``, and an eigenvalue.
    """
    size = seen.shape[1]
    root, values, vectors = np.sqrt(size - 1), np.empty(1), np.ones((1, 1))
    for column in range(len(starts) - 1):
        rows = order[starts[column] : starts[column + 1]]
        if len(rows) > 1:
            in_column = seen[rows]
            values, turned = np.linalg.eigh(np.dot(in_column, in_column.T))
            vectors = np.ascontiguousarray(turned)
        elif len(rows):
            vectors[0, 0], values[0] = 1.0, np.dot(seen[rows[0]], seen[rows[0]])
        for k in range(len(rows)):
            total, pull = 1 + max(values[k], 0.0) / (size - 1), 0.0
            vector, weight = basis[starts[column] + k], weights[starts[column] + k]
            for place, row in enumerate(rows):
                pull += vectors[place, k] * innovation[row] / total
                for member in range(size):
                    vector[member] += vectors[place, k] / root * seen[row, member]
                for member in range(noise.shape[1]):
                    weight[member] += vectors[place, k] * noise[row, member] / (total * root)
            shrink = 0.0 if noise.shape[1] else -1 / (total + np.sqrt(total))
            for member in range(size):
                weight[member] += shrink * vector[member] + pull / root
            for place, row in enumerate(rows):
                diagnostics[0, row] += vectors[place, k] * pull
                diagnostics[1, row] += vectors[place, k] ** 2 / total
            diagnostics[2, rows[k]] = total - 1


class ColumnFilter(Method[object, None]):
    """`EnKF` perturbs the observations, and the others take the symmetric square root."""

    traits = Traits(USUAL & ~(Feature.CORRELATED_ERRORS | Feature.CALIBRATION), Need.OBS_POSITIONS)

    def __init__(self, options: object, context: Context) -> None:
        super().__init__(options, context)
        assert context.columns is not None
        self._columns = context.columns
        self._count = int(np.prod(context.column_shape))

    def solve(
        self, problem: Problem, state: None, rng: np.random.Generator
    ) -> tuple[Solution, None]:
        problem = problem.joint
        error = problem.error
        obs_column = self._columns[problem.obs_sites.component]
        order = np.argsort(obs_column, kind="stable")
        counts = np.bincount(obs_column, minlength=self._count)
        starts = np.append(0, np.cumsum(counts))
        seen = problem.predicted / error[:, None]
        innovation = problem.innovation / error
        perturbed = isinstance(self.options, EnKF)
        noise = problem.departures(rng) / error[:, None] if perturbed else np.empty((0, 0))
        basis, weights = np.zeros((2, *seen.shape))
        solved, diagonal, strength = diagnostics = np.zeros((3, len(obs_column)))
        _solve(seen, innovation, noise, order, starts, basis, weights, diagnostics)
        columns = self._columns[problem.sites.component]

        def increments(_: object, anomalies: FloatArray) -> FloatArray:
            out = np.zeros_like(anomalies)

            def combine(chunk: slice) -> None:
                _combine(anomalies[chunk], columns[chunk], starts, basis, weights, out[chunk])

            over_slices(combine, len(out), 20_000)
            return out

        left_out = LeftOut.of((solved / error)[:, None], diagonal / error**2, error**2)
        parts = (
            np.ones(len(obs_column)),
            innovation * solved,
            np.log((1 + strength) * problem.error**2),
            strength / (1 + strength),
        )
        sums = np.array([np.bincount(obs_column, part, self._count) for part in parts])
        sums[:, counts == 0] = np.nan
        statistics = innovation_statistics(*sums.reshape(-1, *self.context.column_shape))
        return Solution(increments, statistics, left_out=left_out), state
