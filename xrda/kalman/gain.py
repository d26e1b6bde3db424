"""The Kalman update for any covariance operator, solved in observation space."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from xrda.arrays import FloatArray, row_products
from xrda.covariance.factor import ApproximateInverse
from xrda.covariance.metric import even_stretch
from xrda.covariance.operators import (
    Covariance,
    Dense,
    Diagonal,
    Mapped,
    Sum,
    cross_product,
)
from xrda.covariance.stationary import blurred
from xrda.errors import InputError
from xrda.geometry.graph import Graph, nearest_graph
from xrda.geometry.sites import Sites
from xrda.kalman.known_stations import KnownStations
from xrda.kalman.problem import (
    LeftOut,
    Problem,
    Response,
    Solution,
    Statistics,
    innovation_statistics,
)
from xrda.linalg.conjugate_gradients import Product, conjugate_gradients
from xrda.linalg.lanes import WIDTH
from xrda.linalg.rows import Rows, as_rows, cells_read

DIRECT_UP_TO = 500  # observations
_DIRECT_IF_STALLED = 6000
_FEWEST_ITERATIONS = 40
_NEIGHBORS = 30
_PROBES = 8
_SCATTERED = 0.1  # of the domain
_FINE_SHARE = 0.05  # of a cell's variance, which its neighbours do not share
SINGLE_FROM = 2_000_000  # increments; from here on they are stored in single precision


class Inverse:
    """The inverse of a covariance of observations: direct if they are few, else iterative.

    ``approximate`` and ``log_determinant`` are exact after a direct solve, which also takes over
    where iterating stalls, and else the preconditioner's.
    """

    approximate: Callable[[FloatArray], FloatArray]

    def __init__(
        self, covariance: Covariance, places: Callable[[], Sites], stretch: FloatArray | None = None
    ) -> None:
        self._covariance = covariance
        self._exact = True
        if isinstance(covariance, Diagonal):
            variance = covariance.variance
            self.approximate = lambda right: right / variance[:, None]
            self.log_determinant = float(np.log(variance).sum())
        elif covariance.size <= DIRECT_UP_TO:
            self._factorise()
        else:
            local_entries = covariance.local_entries(
                sparse.eye_array(covariance.size, format="csr")
            )
            self._factor = ApproximateInverse(observation_graph(places(), stretch), local_entries)
            self.approximate = self._factor
            self._exact = False
            self.log_determinant = float(np.log(self._factor.variance).sum())

    def _factorise(self) -> None:
        root, failed = scipy.linalg.lapack.dpotrf(self._covariance.dense(), lower=True)
        if failed:
            raise InputError(
                "The observations' covariance is singular to machine precision. Observation "
                "errors far below the ensemble's spread cause this: check their units, raise "
                "them, or merge close observations with superob=."
            )
        self._root = root
        self._exact = True
        self.approximate = lambda right: scipy.linalg.cho_solve((root, True), right)
        self.log_determinant = float(np.log(np.diag(root) ** 2).sum())

    def solve(
        self, right: FloatArray, tolerance: float, precondition: Product | None = None
    ) -> tuple[FloatArray, int]:
        """The solution, and the iterations taken."""
        if self._exact:
            return self.approximate(right), 0
        system = (self._covariance.apply, precondition or self.approximate)
        size = len(right)
        if size > _DIRECT_IF_STALLED:
            return conjugate_gradients(*system, right, tolerance=tolerance)
        # Iterating is given up once it has cost about twice as much as the direct solve.
        limit = max(2 * size // max(right.shape[1], WIDTH), _FEWEST_ITERATIONS)
        try:
            return conjugate_gradients(*system, right, tolerance=tolerance, limit=limit)
        except InputError:
            self._factorise()
            return self.approximate(right), 0

    def reduced(self, problem: Problem) -> FloatArray:
        """``(I + R^1/2 S^-1/2)^-1 Y``: with the gain applied to this, not to ``Y``, the anomalies
        get the posterior covariance without any noise (Andrews, 1968)."""
        if not self._exact:
            return self._factor.damped(problem.error, problem.predicted)
        both = self._root + np.linalg.cholesky(problem.noise.dense())
        return self._root @ scipy.linalg.solve_triangular(both, problem.predicted, lower=True)

    @cached_property
    def _matrix(self) -> FloatArray:
        lower = scipy.linalg.lapack.dpotri(self._root, lower=True)[0]
        return lower + np.tril(lower, -1).T

    def diagonal(self) -> FloatArray:
        if isinstance(self._covariance, Diagonal):
            return 1 / self._covariance.variance
        return np.diag(self._matrix) if self._exact else self._factor.diagonal()

    def left_out(self, problem: Problem, solved: FloatArray) -> LeftOut:
        """Exact after a direct solve. ``solved`` is of some columns of innovations."""
        diagonal = self.diagonal()
        if not self._exact or isinstance(problem.misfit, Diagonal):
            return LeftOut.of(solved, diagonal, problem.error**2)
        noise = problem.misfit.dense()
        kept = noise @ self._matrix
        influence = 1 - np.diag(kept)
        variance = np.diag(noise) - row_products(kept, noise) + influence**2 / diagonal
        residual = noise @ solved + solved * (influence / diagonal)[:, None]
        return LeftOut(residual, np.maximum(variance, 0.0), influence)

    def statistics(self, problem: Problem, solved: FloatArray, iterations: int) -> dict[str, float]:
        """The statistics of the innovation, given its ``solved`` form."""
        count = problem.noise.size
        noise = problem.misfit
        if self._exact and count <= DIRECT_UP_TO:
            unexplained = np.sum(self._matrix * noise.dense())
        else:
            draws = noise.draw(_PROBES, np.random.default_rng(0))
            if isinstance(noise, Diagonal):  # signs alone estimate a trace with less scatter
                draws = np.sign(draws) * problem.error[:, None]
            # One product with the true matrix removes the preconditioner's first-order error.
            guess = self.approximate(draws)
            unexplained = np.sum(guess * (2 * draws - self._covariance.apply(guess))) / _PROBES
        misfit = float(problem.innovation @ solved)
        return innovation_statistics(
            count, misfit, self.log_determinant, count - unexplained, iterations
        )


def observation_graph(sites: Sites, stretch: FloatArray | None, parents: int = _NEIGHBORS) -> Graph:
    placed = replace(sites, horizontal=np.nan_to_num(sites.horizontal))
    points = placed.points(even_stretch(placed) if stretch is None else stretch)
    return nearest_graph(points, sites.component, parents)


def _scattered(problem: Problem) -> bool:
    """Whether most rows read cells that lie far apart."""
    operator = problem.operator[:: problem.noise.size // 500 + 1]
    if operator.nnz <= operator.shape[0] or not (read := cells_read(operator)).size:
        return False
    points = np.nan_to_num(problem.sites.horizontal[read])
    widths = blurred(points, operator[:, read])[1]
    return bool(np.median(widths) > (_SCATTERED * Sites.of(points).extent) ** 2)


def _without_neighbors(problem: Problem) -> Product | None:
    """A preconditioner for observations that have no one place, and so no neighbours.

    Global parameters and broad patterns add only a low rank, which the solver then finds.
    """
    if problem.noise.size <= DIRECT_UP_TO:
        return None
    if problem.obs_sites.located.mean() < 0.5:
        variance = problem.misfit.variances
    elif _scattered(problem):
        cell_variance = problem.operator.power(2) @ as_rows(problem.anomalies).squares
        variance = (
            problem.misfit.variances + _FINE_SHARE * cell_variance / problem.anomalies.shape[1]
        )
    else:
        return None
    return lambda right: right / variance[:, None]


def _at_observations(problem: Problem, covariance: Covariance) -> Covariance:
    """``H C H'``. For many dates of one prior, each station's part is worked out once."""
    if problem.memory is None or not 0 < problem.operator.shape[0] <= DIRECT_UP_TO:
        return Mapped(problem.operator, covariance)
    stations = problem.once("stations", None, KnownStations)
    return Dense(stations.among(covariance, problem.operator))


class Gain:
    """``C H' S^-1`` for one problem, whose model error is added to the ``covariance``."""

    def __init__(
        self,
        problem: Problem,
        covariance: Covariance,
        tolerance: float,
        stretch: FloatArray | None = None,
        places: Sites | None = None,
    ) -> None:
        if problem.model_error not in (None, covariance):
            covariance = Sum([covariance, problem.model_error])
        self._problem = problem
        self.covariance = covariance
        self._tolerance = tolerance
        total = Sum([_at_observations(problem, covariance), problem.misfit])
        self._inverse = Inverse(total, lambda: places or problem.obs_sites, stretch)

    def _solve(self, right: FloatArray) -> tuple[FloatArray, int]:
        return self._inverse.solve(right, self._tolerance, _without_neighbors(self._problem))

    def weights(self, departures: FloatArray | None) -> tuple[FloatArray, Statistics, LeftOut]:
        """``S^-1`` of the innovation plus each member's ``departures``.

        With none, the anomalies get a square-root update.
        """
        problem = self._problem
        inverse = self._inverse
        by_member = -inverse.reduced(problem) if departures is None else departures
        solution, iterations = self._solve(np.column_stack([problem.innovation, by_member]))
        shared = solution[:, :1]
        by_member = solution[:, 1:]
        statistics = inverse.statistics(problem, shared[:, 0], iterations)
        weights = shared + by_member - by_member.mean(axis=1, keepdims=True)
        return weights, statistics, inverse.left_out(problem, shared)

    def _response(self, innovations: FloatArray, solved: FloatArray) -> Response:
        shifts = cross_product(self.covariance, self._problem.operator, solved)
        left_out = self._inverse.left_out(self._problem, solved)
        return Response(
            shifts=shifts,
            misfits=np.sum(innovations * solved, axis=0),
            left_out=left_out,
            solved=solved,
        )

    def __call__(self, innovations: FloatArray) -> Response:
        return self._response(innovations, self._solve(innovations)[0])

    def weights_of_the_mean(self) -> tuple[FloatArray, Statistics, LeftOut]:
        """As `weights`, for the innovation alone."""
        problem = self._problem
        inverse = self._inverse
        solved, iterations = self._solve(problem.innovation[:, None])
        statistics = inverse.statistics(problem, solved[:, 0], iterations)
        return solved, statistics, inverse.left_out(problem, solved)

    def of_the_mean(self) -> tuple[Response, Statistics]:
        """The gain's response for the problem's own innovation, with no update of the anomalies."""
        solved, iterations = self._solve(innovation := self._problem.innovation[:, None])
        statistics = self._inverse.statistics(self._problem, solved[:, 0], iterations)
        return self._response(innovation, solved), statistics

    def solution(self, departures: FloatArray | None) -> Solution:
        problem = self._problem
        covariance = self.covariance
        operator = self._problem.operator
        weights, statistics, left_out = self.weights(departures)
        rest = statistics, None, left_out, None if problem.memory is None else self
        if isinstance(problem.anomalies, Rows):
            observed = cells_read(operator)
            by_rows = covariance.by_rows(observed, operator[:, observed].T @ weights)
            return Solution(lambda cells, anomalies: by_rows(np.asarray(cells), anomalies), *rest)
        single = covariance.size * weights.shape[1] > SINGLE_FROM and self._tolerance >= 1e-6
        return Solution(lambda *_: cross_product(covariance, operator, weights, single), *rest)
