"""The local ensemble transform Kalman filter (Hunt et al., 2007)."""

from dataclasses import replace

import numpy as np

from xrda.arrays import FloatArray, IntArray, groups, row_products
from xrda.covariance.metric import stretch_of
from xrda.covariance.operators import Sum
from xrda.covariance.shrinkage import FEWEST_TO_VALIDATE
from xrda.covariance.taper import Tapered, gaspari_cohn, in_radii
from xrda.errors import InputError
from xrda.geometry.sites import Sites
from xrda.geometry.tree import Boxes, Tree, scratch_stack, within
from xrda.kalman.ensemble_space import EnsembleSpace
from xrda.kalman.gain import Inverse
from xrda.kalman.problem import Problem, Update
from xrda.learning.fitting import fit_matern
from xrda.learning.holdout import Holdout
from xrda.linalg.local_transform import local_transform
from xrda.linalg.parallel import kernel, over_slices
from xrda.linalg.rows import as_rows, unit
from xrda.methods.options import LETKF
from xrda.stats.scores import mean_crps

_SHARPEST = 1e7


@kernel
def _analyse(
    points: FloatArray,
    anomalies: FloatArray,
    observations: Boxes,
    predicted: FloatArray,
    innovations: FloatArray,
    stack: IntArray,
    shifts: FloatArray,
    analysed: FloatArray,
) -> None:
    """Rows of ``predicted`` beyond those in the tree count everywhere."""
    count, size = predicted.shape
    placed = len(observations.points)
    found, weights = np.empty(count, dtype=np.int32), np.empty(count)
    rows, work, solved = np.empty((count, size)), np.empty((2 * size + 6, size)), np.empty(size)
    for cell in range(len(points)):
        near, spread = within(observations, points, cell, found, weights, stack), 0.0
        for everywhere in range(placed, count):
            found[near], weights[near] = everywhere, 0.0
            near += 1
        for member in range(size):
            analysed[cell, member] = anomalies[cell, member]
            spread += anomalies[cell, member] ** 2
        if near == 0 or spread == 0:
            continue
        for row in range(near):
            weights[row] = np.sqrt(gaspari_cohn(weights[row]))
            for member in range(size):
                rows[row, member] = weights[row] * predicted[found[row], member]
        local_transform(rows[:near], anomalies[cell], work, solved, analysed[cell])
        for row in range(near):
            gain = 0.0
            for member in range(size):
                gain += rows[row, member] * solved[member]
            for column in range(innovations.shape[1]):
                shifts[cell, column] += gain * weights[row] * innovations[found[row], column]


def _local_analysis(
    points: FloatArray,
    anomalies: FloatArray,
    obs_points: FloatArray,
    predicted: FloatArray,
    innovations: FloatArray,
    error: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The shift of the mean for each column of ``innovations``, and the analysis anomalies."""
    placed = np.isfinite(obs_points[:, 0])
    tree = Tree(obs_points[placed])
    order = np.concatenate([np.flatnonzero(placed)[tree.index], np.flatnonzero(~placed)])
    scale = error[order, None] * np.sqrt(anomalies.shape[1] - 1)
    data = tree.boxes(obs_points[placed]), predicted[order] / scale, innovations[order] / scale
    if row_products(data[1], data[1]).max() > _SHARPEST**2:
        raise InputError(
            f"Some observation errors are over {_SHARPEST:g} times smaller than the spread, which "
            "is beyond LETKF's precision. Check their units, or raise them."
        )
    points, anomalies = np.ascontiguousarray(points), np.ascontiguousarray(anomalies)
    shifts = np.zeros((len(points), innovations.shape[1]))
    analysed = np.empty_like(anomalies)

    def analyse(part: slice) -> None:
        _analyse(
            points[part], anomalies[part], *data, scratch_stack(), shifts[part], analysed[part]
        )

    over_slices(analyse, len(points), 200)
    return shifts, analysed


def _points(sites: Sites, radii: FloatArray) -> FloatArray:
    return in_radii(sites, *radii).points()


def choose_radii(problem: Problem, vertical: float | None) -> FloatArray:
    """The horizontal radius that scores best in a rehearsal, then one for each further axis."""
    every = as_rows(problem.anomalies)
    cells = np.flatnonzero(problem.sites.located & (every.squares > 0))
    anomalies, sites = every.among(cells), problem.sites[cells]
    vectors = unit(anomalies)[0]
    models = [fit_matern(vectors.among(at), sites[at]) for at in groups(sites.variable).values()]
    stretch = stretch_of(models, sites.axes.shape[1])

    def radii(radius: float) -> FloatArray:
        with np.errstate(divide="ignore"):
            others = radius / stretch
        return np.array([radius, *([vertical] if vertical else others[:1]), *others[1:]])

    fitted = float(np.exp(np.mean([np.log(model.range or 1.0) for model in models])))
    operator, thorough = problem.operator[:, cells], problem.memory.thorough
    plan = Holdout.plan(anomalies, sites, stretch, operator, problem.error, thorough)
    if plan is None or anomalies.shape[1] < FEWEST_TO_VALIDATE:
        return radii(fitted)
    rounds = list(plan.rounds(anomalies))
    count = len(plan.observed)

    def score(radius: float) -> float:
        total = 0.0
        points = _points(sites[plan.cells], radii(radius))
        for fold in rounds:
            state, seen = (
                (points[at], fold.anomalies[at]) for at in (np.s_[count:], np.s_[:count])
            )
            shifts, members = _local_analysis(*state, *seen, fold.observed, plan.error)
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


def radii_of(problem: Problem, options: LETKF) -> FloatArray:
    """The radii given; or those chosen, which a cycle keeps until it chooses again."""
    if options.localization is not None:
        return np.array([options.localization, options.vertical_localization or np.inf])
    memory = problem.memory
    if memory.rechoose or "radii" not in memory.choices:
        if not problem.obs_sites.located.any():
            return np.full(2, np.inf)
        memory.choices["radii"] = choose_radii(problem, options.vertical_localization).tolist()
    return np.array(memory.choices["radii"])


def tapered_statistics(problem: Problem, radii: FloatArray) -> dict[str, float]:
    """The filter has no one covariance, so the innovations are judged by the tapered one."""
    sites = problem.obs_sites
    sites = replace(sites, horizontal=np.nan_to_num(sites.horizontal))
    vectors = problem.predicted / np.sqrt(problem.anomalies.shape[1] - 1)
    inverse = Inverse(
        Sum([Tapered(vectors, in_radii(sites, *radii)), problem.noise]), lambda: sites
    )
    solved, _ = inverse.solve(problem.innovation[:, None], 1e-4)
    statistics = inverse.statistics(problem, solved[:, 0], 0) | {"letkf_localization": radii[0]}
    return statistics | ({"letkf_vertical_localization": radii[1]} if sites.axes.shape[1] else {})


def local_update(
    problem: Problem, radii: FloatArray, anomalies: FloatArray, sites: Sites
) -> FloatArray:
    """The increments that the problem's observations give to any located cells."""
    seen = _points(problem.obs_sites, radii), problem.predicted, problem.innovation[:, None]
    shifts, increments = _local_analysis(_points(sites, radii), anomalies, *seen, problem.error)
    increments -= anomalies
    increments += shifts
    return increments


def letkf(problem: Problem, radii: FloatArray) -> Update:
    """Global parameters see every observation, and observations of them count everywhere."""
    located = problem.sites.located
    if not problem.obs_sites.located.any():
        return EnsembleSpace(problem).transform()
    cells = slice(None) if located.all() else np.flatnonzero(located)
    increments = local_update(problem, radii, problem.anomalies[cells], problem.sites[cells])
    if not located.all():
        fields = increments
        increments = np.empty_like(problem.anomalies)
        parameters = EnsembleSpace(problem).transform(problem.anomalies[~located])
        increments[located], increments[~located] = fields, parameters.increments
    return Update(increments, tapered_statistics(problem, radii))
