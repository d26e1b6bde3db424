"""Covariances across time, learned as those between variables are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.operators import Covariance, Diagonal
from xrda.kalman.problem import Problem, Solution
from xrda.learning.blend.choice import SPARSE, Blend
from xrda.learning.estimator import Fields, Fitted, Tuning
from xrda.learning.nearest_estimator import NearestEstimator
from xrda.methods.base import Context
from xrda.methods.hybrid import FEWEST_MEMBERS, MANY_MEMBERS, Mixer, Part


def blendable(problem: Problem) -> bool:
    """With many members, their own covariance serves."""
    sites = problem.sites
    plain = isinstance(problem.noise, Diagonal) and sites.located.all() and sites.extent > 0
    return bool(plain) and FEWEST_MEMBERS <= problem.anomalies.shape[1] <= MANY_MEMBERS


def _as_variables(problem: Problem) -> Problem:
    """The joint problem, with each earlier time's variables as further ones."""
    assert problem.past is not None
    joint, sites = problem.joint, problem.joint.sites
    age = np.concatenate([np.zeros(len(problem.sites), np.int32), problem.past.age])
    variable, component = (
        np.unique(age * (one.max() + 1) + one, return_inverse=True)[1].astype(np.int32)
        for one in (sites.variable, sites.component)
    )
    sites = replace(sites, variable=variable, component=component)
    return replace(joint, sites=sites, models=None, graph=None, places=None, cells_key=object())


def past_shifts(
    problem: Problem, state: Tuning, tolerance: float, context: Context
) -> tuple[FloatArray, Tuning]:
    """Of the mean at the problem's earlier times."""
    joint, own = _as_variables(problem), Tuning(**(state.past or {}))
    mixer, estimator = Mixer(joint, tolerance, context), NearestEstimator(factors=2)
    blend, draft, sparse = mixer.kept(own), None, None
    if blend is None:
        if mixer.affords_factor:
            draft = estimator.draft(replace(joint, retune=True), Fields.of(joint), Tuning())
        blend = mixer.chosen(draft.covariances if draft else None, 1.0)
    if np.array(blend.shares)[:, SPARSE].any():
        fitted, own = draft.fitted(False) if draft else estimator.fit(joint, own)
        sparse = Part.of(joint, fitted.covariance, tolerance, fitted.stretch)
    shifts = mixer.shifts(blend, sparse)[len(problem.sites) :]
    return shifts, replace(state, past=vars(replace(own, blend=blend)))


def blended_with(
    problem: Problem, fitted: Fitted, state: Tuning, tolerance: float, context: Context
) -> tuple[Solution, Blend]:
    """For values seen at earlier times, which only the members relate to the present.

    The ``fitted`` covariance takes them as seen now, and local filters as they were.
    """

    def unseen(folds: Sequence[IntArray], cells: IntArray) -> list[Covariance]:
        return [fitted.covariance.restrict(cells)] * len(folds)

    mixer = Mixer(problem.sampled(), tolerance, context)
    blend = mixer.kept(state) or mixer.chosen(unseen, 1.0)
    return mixer.solution(
        blend, Part.of(problem, fitted.covariance, tolerance, fitted.stretch)
    ), blend
