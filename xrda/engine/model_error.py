"""Updates in which a calibration's model error is much, or all, of the uncertainty."""

from dataclasses import replace

import numpy as np

from xrda.arrays import FloatArray, row_variance, with_variance
from xrda.covariance.operators import Covariance, Sum
from xrda.kalman.gain import Gain
from xrda.kalman.problem import Cells, Problem, Solution
from xrda.kalman.variance import analysis_variance

_DOMINATES = 0.2  # the model error's share of the variance
_WIDEST_STENCIL = 16
_TOLERANCE = 1e-5
TRACE = 1e-3  # of the model error: enough for estimators to fit, too little to count


def smoothed(
    solution: Solution, problem: Problem, covariance: Covariance, stretch: FloatArray | None
) -> Solution:
    """The solution with the spread that the covariances imply, in place of that of a few random
    draws.

    ``covariance`` is that of the members, or the model error itself if they have none.
    """
    wide = problem.operator.nnz > _WIDEST_STENCIL * len(problem.error)
    if problem.model_error is None or wide or not problem.sites.located.any():
        return solution
    if covariance is not problem.model_error:
        covariance = Sum([covariance, problem.model_error])
    added = problem.model_error.variances
    share = added / np.maximum(added + row_variance(problem.anomalies), 1e-300)

    def increments(cells: Cells, forecast: FloatArray) -> FloatArray:
        unsmoothed = solution.increments(cells, forecast)
        after = forecast + unsmoothed - unsmoothed.mean(axis=1, keepdims=True)
        actual = row_variance(after)
        implied = analysis_variance(problem, covariance, stretch)
        wanted = actual + np.nan_to_num(implied - actual) * np.minimum(share / _DOMINATES, 1.0)
        return unsmoothed + (with_variance(after, wanted) - after)

    return replace(solution, increments=increments)


def with_traces(problem: Problem, rng: np.random.Generator) -> Problem:
    """The problem with a trace of model error in the variables that have no spread, for estimators
    to fit.
    """
    assert problem.model_error is not None
    if not (blank := row_variance(problem.anomalies) == 0).any():
        return problem
    draws = problem.model_error.draw(problem.anomalies.shape[1], rng)
    draws -= draws.mean(axis=1, keepdims=True)
    return replace(problem, anomalies=np.where(blank[:, None], TRACE * draws, problem.anomalies))


def without_spread(problem: Problem, rng: np.random.Generator) -> tuple[Problem, Solution]:
    """Optimal interpolation, to which every method comes when the members are all alike."""
    assert problem.model_error is not None
    gain = Gain(problem, problem.model_error, _TOLERANCE)
    if problem.anomalies.shape[1] > 2 or not problem.sites.located.all():
        problem = replace(problem, draws=problem.drawn(rng))
        return problem, smoothed(
            gain.solution(problem.departures(rng)), problem, gain.covariance, None
        )
    # Two members can show no more than the mean and the spread.
    response, statistics = gain.of_the_mean()

    def increments(*_: object) -> FloatArray:
        half = np.sqrt(analysis_variance(problem, gain.covariance) / 2)
        return response.shifts + np.outer(half, [-1.0, 1.0])

    shared = None if problem.memory is None else gain
    return problem, Solution(
        increments=increments,
        statistics=statistics,
        mixing=None,
        left_out=response.left_out,
        gain=shared,
    )
