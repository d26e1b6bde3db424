"""The local ensemble transform Kalman filter (Hunt et al., 2007)."""

from dataclasses import replace

import numpy as np

from xrda.arrays import FloatArray, IntArray, row_products
from xrda.covariance.operators import Sum
from xrda.covariance.taper import Tapered, gaspari_cohn, in_radii
from xrda.errors import InputError
from xrda.geometry.tree import Boxes, Tree, scratch_stack, within
from xrda.kalman.ensemble_space import EnsembleSpace
from xrda.kalman.gain import Inverse
from xrda.kalman.problem import EVERY, Cells, Problem, Solution
from xrda.linalg.local_transform import local_transform
from xrda.linalg.parallel import kernel, over_slices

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


def local_analysis(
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


def _tapered_statistics(problem: Problem, radii: FloatArray) -> dict[str, float]:
    """The filter has no one covariance, so the innovations are judged by the tapered one."""
    sites = problem.obs_sites
    sites = replace(sites, horizontal=np.nan_to_num(sites.horizontal))
    inverse = Inverse(
        Sum([Tapered(problem.predicted, in_radii(sites, *radii)), problem.noise]), lambda: sites
    )
    solved, _ = inverse.solve(problem.innovation[:, None], 1e-4)
    statistics = inverse.statistics(problem, solved[:, 0], 0) | {"letkf_localization": radii[0]}
    return statistics | ({"letkf_vertical_localization": radii[1]} if sites.axes.shape[1] else {})


def local_solution(problem: Problem, radii: FloatArray) -> Solution:
    """Global parameters see every observation, and observations of them count everywhere."""
    if not problem.obs_sites.located.any():
        return EnsembleSpace(problem).transform()
    sites, located = problem.sites, problem.sites.located
    places = in_radii(problem.obs_sites, *radii).points()
    seen = places, problem.predicted, problem.innovation[:, None], problem.error

    def of_fields(cells: Cells, anomalies: FloatArray) -> FloatArray:
        points = in_radii(sites[cells], *radii).points()
        shifts, increments = local_analysis(points, anomalies, *seen)
        increments -= anomalies
        increments += shifts
        return increments

    def with_parameters(_: Cells, anomalies: FloatArray) -> FloatArray:
        increments = np.empty_like(anomalies)
        increments[located] = of_fields(np.flatnonzero(located), anomalies[located])
        parameters = EnsembleSpace(problem).transform()
        increments[~located] = parameters.increments(EVERY, anomalies[~located])
        return increments

    statistics = _tapered_statistics(problem, radii)
    return Solution(of_fields if located.all() else with_parameters, statistics)
