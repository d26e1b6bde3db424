"""The blend's part in a history match.

A mean of gains cannot carry a precision from step to step, and under a nonlinear model it leaves
a larger misfit than the factor does. So the steps are the factor's, and at the last one the blend
analyses the prior once, with all of the data, under the latest operator. A variable takes that
analysis if the misfit will not suffer: if held-out runs show the model to be linear, or the
responses hardly read that variable.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xrda.arrays import BoolArray, FloatArray, IntArray, groups, row_variance
from xrda.covariance.operators import Covariance, Diagonal, embedded
from xrda.kalman.problem import EVERY, Problem, Solution
from xrda.learning.blend.choice import SPARSE
from xrda.learning.estimator import Tuning
from xrda.methods.enif import blend_statistics
from xrda.methods.gain_filter import GainFilter

_LINEAR = 1e-3  # the share of the responses' variance that a linear model's operator may miss
_NOTICED = 0.5  # a rise in the misfit, whose value for a good match is one or two


@dataclass(frozen=True)
class Prior:
    """The members before the first step, and whether held-out runs of them were linear."""

    values: FloatArray
    members: IntArray
    linear: bool

    @classmethod
    def of(cls, problem: Problem) -> Self:
        assert problem.identity is not None and problem.unexplained is not None
        variance = np.maximum(row_variance(problem.predicted), 1e-300)
        return cls(
            values=problem.anomalies + problem.identity.mean[:, None],
            members=problem.identity.members,
            linear=bool(np.mean(problem.unexplained.variances / variance) < _LINEAR),
        )


def _with_all_data(problem: Problem, prior: FloatArray, latest_mean: FloatArray) -> Problem:
    """The analysis of the ``prior``, linearised at the members of a step's ``problem``."""
    mean = prior.mean(axis=1)
    scale = problem.weight**-0.5
    count = len(problem.error)
    noise: Covariance = Diagonal((scale * problem.error) ** 2)
    if not problem.has_independent_errors:
        noise = embedded(problem.noise, np.arange(count), count, scale)
    return replace(
        problem,
        anomalies=prior - mean[:, None],
        innovation=problem.innovation + problem.operator @ (latest_mean - mean),
        noise=noise,
        error=scale * problem.error,
        weight=1.0,
    )


def _unnoticed(problem: Problem, difference: FloatArray) -> BoolArray:
    """By variable, whether this ``difference`` moves the responses by less than their errors."""
    unnoticed = np.zeros(problem.sites.variable.max() + 1, dtype=bool)
    for variable, cells in groups(problem.sites.variable).items():
        effect = problem.operator[:, cells] @ difference[cells] / problem.error[:, None]
        unnoticed[variable] = np.mean(effect**2) < _NOTICED
    return unnoticed


def with_blend(
    stepped: Solution,
    problem: Problem,
    prior: Prior,
    method: GainFilter[Any],
    rng: np.random.Generator,
) -> Solution:
    """The last step's ``stepped`` solution, with the blend's for the variables that take it."""
    latest = problem.identity
    sites = problem.sites
    assert latest is not None
    if not (prior.linear or np.ptp(sites.variable)) or len(prior.values) != len(sites):
        return stepped
    values = prior.values[:, np.isin(prior.members, latest.members)]
    whole = _with_all_data(problem, values, latest.mean)
    plan = method.plan(whole, Tuning())
    if plan.weights is None:
        return stepped
    analysis = values + plan.solve(rng).increments(EVERY, whole.anomalies)
    increments = stepped.increments(EVERY, problem.anomalies)
    difference = analysis - (latest.mean[:, None] + problem.anomalies + increments)
    takes_blend = _unnoticed(whole, difference) | prior.linear
    increments += difference * takes_blend[sites.variable, None]
    shares = np.array(plan.weights.shares)
    shares[~takes_blend[: len(shares)]] = np.eye(shares.shape[1])[SPARSE]
    weights = plan.weights._replace(shares=shares.tolist())
    reported = blend_statistics(weights, method.context.fields)
    return Solution.of(increments, {**stepped.statistics, **reported})
