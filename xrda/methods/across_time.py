"""Covariances across time, learned as those between variables are."""

from dataclasses import replace

import numpy as np

from xrda.arrays import FloatArray
from xrda.engine.planning import MANY_MEMBERS, Brief, learn, obstacle
from xrda.kalman.problem import Problem
from xrda.learning.estimator import Tuning
from xrda.learning.nearest_estimator import NearestEstimator


def blendable(problem: Problem) -> bool:
    """Whether a blend can link times, and is needed: with many members, their covariance serves."""
    return not obstacle(problem) and problem.anomalies.shape[1] <= MANY_MEMBERS[1]


def _as_variables(problem: Problem) -> Problem:
    """The joint problem, with each earlier time's variables as further ones."""
    assert problem.past is not None
    joint = problem.joint
    sites = problem.joint.sites
    age = np.concatenate([np.zeros(len(problem.sites), np.int32), problem.past.age])
    variable, component = (
        np.unique(age * (labels.max() + 1) + labels, return_inverse=True)[1].astype(np.int32)
        for labels in (sites.variable, sites.component)
    )
    return replace(
        joint,
        sites=replace(sites, variable=variable, component=component),
        models=None,
        graph=None,
        places=None,
        cells_key=object(),
        memory={},  # so that the gain is kept
    )


def past_shifts(problem: Problem, state: Tuning, tolerance: float) -> tuple[FloatArray, Tuning]:
    """The shifts of the mean at the problem's earlier times."""
    joint = _as_variables(problem)
    brief = Brief(tolerance, lasting=True, across_time=True, square_root=True)
    plan = learn(joint, NearestEstimator(factors=2), Tuning(**(state.past or {})), brief)
    gain = plan.solve(np.random.default_rng(0)).gain  # a square-root update draws nothing
    assert gain is not None
    shifts = gain(joint.innovation[:, None]).shifts[len(problem.sites) :, 0]
    return shifts, replace(state, past=vars(plan.tuning))
