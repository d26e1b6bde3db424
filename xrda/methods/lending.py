"""An update under the members' covariance plus that of static states, with learned weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy.linalg
from scipy import optimize
from scipy.spatial.distance import cdist

from xrda.arrays import FloatArray, row_variance, with_variance
from xrda.covariance.taper import gaspari_cohn
from xrda.kalman.problem import EVERY, Problem, Solution

State = TypeVar("State")

STATIC_STATISTICS = {"static_weight": "share of the static states in the observed prior variance"}
_OBSERVATIONS = 400  # in the likelihood, which is dense in them
_RADII = (0.25, 0.5, 1.0, 2.0, 4.0)  # of the taper, in extents of those observations
_DOUBT = 1.5  # the prior standard deviation of each factor's logarithm


def _factors(problem: Problem, static: FloatArray) -> FloatArray:
    """The factors on the two covariances under which the innovations are likeliest.

    Both are tapered there, as the update will localise them. Before the data, each gives half of
    the members' variance, or the static one all that the innovations show if there is none.
    """
    places = np.nan_to_num(problem.obs_sites.horizontal)
    distance = np.linalg.norm(places - np.median(places, axis=0), axis=1)
    rows = np.argsort(distance, kind="stable")[:_OBSERVATIONS]
    innovation = problem.innovation[rows]
    noise = problem.misfit.restrict(rows).dense()
    seen = problem.predicted[rows], problem.operator[rows] @ static
    covariances = [anomalies @ anomalies.T / (anomalies.shape[1] - 1) for anomalies in seen]
    of_members, of_static = (np.trace(covariance) for covariance in covariances)
    wanted = of_members / 2 or max(innovation @ innovation - np.trace(noise), np.trace(noise))
    centre = np.array([0.5, wanted / of_static if of_static else 1.0])
    apart = cdist(places[rows], places[rows])
    steps = np.linspace(0, 1, 200)
    tapers = [gaspari_cohn(step) for step in steps]

    def cost(logs: FloatArray, taper: FloatArray) -> float:
        factors = centre * np.exp(logs)
        total = (factors[0] * covariances[0] + factors[1] * covariances[1]) * taper + noise
        root, failed = scipy.linalg.lapack.dpotrf(total, lower=True)
        if failed:
            return 1e30
        white = scipy.linalg.solve_triangular(root, innovation, lower=True)
        return np.log(np.diag(root)).sum() + (white @ white + logs @ logs / _DOUBT**2) / 2

    fits = [
        optimize.minimize(
            cost,
            np.zeros(2),
            (np.interp(apart / (radius * (apart.max() or 1.0)), steps, tapers),),
            method="L-BFGS-B",
            bounds=[(-4 * _DOUBT, 4 * _DOUBT)] * 2,
            options={"ftol": 1e-5, "eps": 1e-5},
        )
        for radius in _RADII
    ]
    return centre * np.exp(min(fits, key=lambda fit: fit.fun).x)


def with_static(
    problem: Problem, static: FloatArray, solve: Callable[[Problem], tuple[Solution, State]]
) -> tuple[Solution, State]:
    """The members and the ``static`` anomalies are updated as one ensemble.

    The members take its mean and its variance, and keep their own patterns where they have any.
    """
    members = problem.anomalies
    size = problem.anomalies.shape[1]
    factors = _factors(problem, static)
    parts = (
        [(members, factors[0]), (static, factors[1])] if members.any() else [(static, factors[1])]
    )
    freedom = sum(part.shape[1] for part, _ in parts) - 1
    joined = np.hstack([part * np.sqrt(f * freedom / (part.shape[1] - 1)) for part, f in parts])
    # What a linearised operator misses of each member is in its error already.
    joint = replace(problem, anomalies=joined, residual=None, memory=None)
    solution, state = solve(joint)
    analysis = joined + solution.increments(EVERY, joined)
    shift = analysis.mean(axis=1, keepdims=True)
    blank = ~members.any(axis=1, keepdims=True)
    patterns = np.where(
        blank,
        analysis.take(np.arange(-size, 0), axis=1, mode="wrap"),
        analysis.take(np.arange(size), axis=1, mode="wrap"),
    )
    patterns -= patterns.mean(axis=1, keepdims=True)
    increments = shift + with_variance(patterns, row_variance(analysis - shift)) - members
    lent = factors[1] * row_variance(problem.operator @ static).sum()
    share = lent / max(row_variance(joint.predicted).sum(), 1e-300)
    statistics = {**solution.statistics, "static_weight": share}
    return replace(Solution.of(increments, statistics), left_out=solution.left_out), state
