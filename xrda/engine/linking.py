"""Carrying a correction of model error to the variables that the members relate to it.

A calibration's model error belongs to the observed variables alone. But a pressure that is wrong
in a way that no member foresaw still has a wind to go with it. So the part of the innovations that
model error explains is analysed once more, by the members alone, for the other variables.
"""

from dataclasses import replace

import numpy as np

from xrda.arrays import FloatArray
from xrda.covariance.operators import Mapped
from xrda.engine.planning import BlendPlan, learn
from xrda.kalman.gain import Gain
from xrda.kalman.problem import EVERY, Cells, Solution
from xrda.learning.estimator import Estimator, Tuning


def with_links(solution: Solution, plan: BlendPlan, estimator: Estimator) -> Solution:
    """The ``solution`` of the ``plan``, with further shifts for cells that have no model error."""
    problem = plan.problem
    leader = plan.blend.leader
    model_error = problem.model_error
    if model_error is None or plan.weights is None or not problem.sites.located.all():
        return solution
    if not (lacking := model_error.variances == 0).any():
        return solution
    gain = Gain(problem, leader.fitted.covariance, 1e-3, leader.fitted.stretch, leader.places)
    explained = Mapped(problem.operator, model_error).apply(gain.weights_of_the_mean()[0])
    by_members = replace(
        problem, innovation=explained[:, 0], model_error=None, draws=None, retune=True, memory=None
    )
    second = learn(by_members, estimator, Tuning(), replace(plan.brief, square_root=True))
    moved = second.solve(np.random.default_rng(0)).increments(EVERY, problem.anomalies)
    shifts = moved.mean(axis=1, keepdims=True) * lacking[:, None]

    def increments(cells: Cells, anomalies: FloatArray) -> FloatArray:
        return solution.increments(cells, anomalies) + shifts[cells]

    return replace(solution, increments=increments, gain=None)
