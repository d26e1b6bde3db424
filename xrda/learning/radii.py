"""Localisation radii, chosen on held-out members."""

from dataclasses import replace

import numpy as np

from xrda.arrays import FloatArray, groups
from xrda.covariance.metric import stretch_of
from xrda.covariance.shrinkage import FEWEST_TO_VALIDATE
from xrda.covariance.taper import in_radii
from xrda.kalman.local_analysis import local_analysis
from xrda.kalman.problem import Problem
from xrda.learning.estimator import Tuning
from xrda.learning.fitting import fit_matern
from xrda.learning.holdout import Holdout
from xrda.linalg.rows import as_rows, unit
from xrda.stats.scores import mean_crps


def _choose(problem: Problem, vertical: float | None, thorough: bool) -> FloatArray:
    """The horizontal radius that scores best, then one for each further axis."""
    every = as_rows(problem.anomalies)
    cells = np.flatnonzero(problem.sites.located & (every.squares > 0))
    anomalies = every.among(cells)
    sites = problem.sites[cells]
    vectors = unit(anomalies)[0]
    models = [
        fit_matern(vectors.among(of_variable), sites[of_variable])
        for of_variable in groups(sites.variable).values()
    ]
    stretch = stretch_of(models, sites.axes.shape[1])

    def radii(radius: float) -> FloatArray:
        with np.errstate(divide="ignore"):
            others = radius / stretch
        return np.array([radius, *([vertical] if vertical else others[:1]), *others[1:]])

    fitted = float(np.exp(np.mean([np.log(model.range or 1.0) for model in models])))
    operator = problem.operator[:, cells]
    plan = Holdout.plan(anomalies, sites, stretch, operator, problem.error, thorough)
    if plan is None or anomalies.shape[1] < FEWEST_TO_VALIDATE:
        return radii(fitted)
    rounds = list(plan.rounds(anomalies))
    count = len(plan.observed)

    def score(radius: float) -> float:
        total = 0.0
        points = in_radii(sites[plan.cells], *radii(radius)).points()
        for fold in rounds:
            state, seen = (
                (points[part], fold.anomalies[part]) for part in (np.s_[count:], np.s_[:count])
            )
            shifts, members = local_analysis(*state, *seen, fold.observed, plan.error)
            total += float(mean_crps(members, fold.truths[count:] - shifts) @ plan.weights)
        return total

    # Walk downhill by factors of two from a radius that takes in a few observations.
    longest = 4 * (sites.extent or 1.0)
    radius = longest / 2 ** np.ceil(np.log2(longest / min(fitted, longest / np.sqrt(count))))
    scores = {radius: score(radius)}
    for factor in (2.0, 0.5, 2**0.5, 0.5**0.5):
        trial = min(scores, key=scores.__getitem__) * factor
        while trial not in scores and longest / len(sites) / 8 < trial <= longest:
            best, scores[trial] = min(scores.values()), score(trial)
            if scores[trial] < best and factor in (2.0, 0.5):
                trial *= factor
    return radii(min(scores, key=scores.__getitem__))


def tuned_radii(
    problem: Problem, tuning: Tuning, vertical: float | None = None, thorough: bool = False
) -> tuple[FloatArray, Tuning]:
    """A cycle keeps the radii until it tunes again."""
    if problem.retune or tuning.radii is None:
        if not problem.obs_sites.located.any():
            return np.full(2, np.inf), tuning
        tuning = replace(tuning, radii=_choose(problem.sampled(), vertical, thorough).tolist())
    return np.array(tuning.radii), tuning
