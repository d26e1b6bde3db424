"""The local ensemble transform Kalman filter (Hunt et al., 2007)."""

from dataclasses import replace

import numpy as np

from xrda.arrays import FloatArray, IntArray, row_products
from xrda.covariance.operators import Sum
from xrda.covariance.taper import Tapered, gaspari_cohn, in_radii
from xrda.errors import InputError
from xrda.geometry.tree import scratch_stack
from xrda.kalman.ensemble_space import EnsembleSpace
from xrda.kalman.gain import SINGLE_FROM, Inverse
from xrda.kalman.local_means import LEFT_OUT_UP_TO, add_shifts, local_left_out, scaled_rows
from xrda.kalman.problem import EVERY, Cells, LeftOut, Problem, Response, Solution
from xrda.kalman.shared_transforms import Seen, Shares, transform_cells, weighted_rows
from xrda.linalg.local_transform import local_transform
from xrda.linalg.parallel import kernel, over_slices
from xrda.linalg.small_matrices import corner

_SHARPEST = 1e7
_BETWEEN = 0.3  # of the span that an observation reads, from both of its ends
_COPY_GAP, _MOST_COPIES = 0.3, 200  # in vertical radii, at which the tapers add up evenly
_ROUGH = 2e-2  # chi-square is right to about the square of this residual
_WORTH_A_TRANSFORM = 4  # cells; for fewer, two vectors of it for each cost less


@kernel
def _analyse(
    seen: Seen,
    shares: Shares,
    anomalies: FloatArray,
    stack: IntArray,
    shifts: FloatArray,
    changes: FloatArray,
) -> None:
    size = anomalies.shape[1]
    neighbours, distances = np.empty(len(seen.rows), dtype=np.int32), np.empty(len(seen.rows))
    work, solved, rooted = np.empty((size + 6, size)), np.empty(size), np.empty(size)
    for point in range(len(shares.points)):
        rows = weighted_rows(seen, shares.points, point, neighbours, distances, stack)
        if not len(rows):
            continue
        predicted, squared = corner(rows, len(rows), size), len(rows) > size
        products = np.dot(rows.T, rows)
        matrix = corner(products, size, size) if squared else predicted
        for cell in shares.cells[shares.starts[point] : shares.starts[point + 1]]:
            if not anomalies[cell].any():
                continue
            local_transform(matrix, squared, anomalies[cell], work, solved, rooted)
            for member in range(size):
                changes[cell, member] = rooted[member] - anomalies[cell, member]
                for column in range(shifts.shape[1]):
                    shifts[cell, column] += solved[member] * products[size + column, member]


def _seen(
    points: FloatArray, predicted: FloatArray, innovations: FloatArray, error: FloatArray
) -> Seen:
    size = predicted.shape[1]
    rows = scaled_rows(predicted, innovations, error)
    if row_products(rows[:, :size], rows[:, :size]).max() > _SHARPEST**2:
        raise InputError(
            f"Some observation errors are over {_SHARPEST:g} times smaller than the spread, which "
            "is beyond LETKF's precision. Check their units, or raise them."
        )
    return Seen.of(points, rows)


def _changes(
    seen: Seen, points: FloatArray, anomalies: FloatArray, dtype: type
) -> tuple[FloatArray, FloatArray]:
    """Cells at one point share its observations, and where they are many its transform too."""
    shares = Shares.exact(points)
    anomalies = np.ascontiguousarray(anomalies)
    shifts = np.zeros((len(points), seen.rows.shape[1] - anomalies.shape[1]))
    changes: FloatArray = np.zeros(anomalies.shape, dtype)
    if shifts.shape[1] == 1 and len(points) >= _WORTH_A_TRANSFORM * len(shares.points):
        transform_cells(
            seen, shares, anomalies, shifts.ravel(), changes, 1e-7 if dtype is np.float32 else 1e-12
        )
        return shifts, changes

    def analyse(part: slice) -> None:
        _analyse(seen, shares.part(part), anomalies, scratch_stack(), shifts, changes)

    over_slices(analyse, len(shares.points), 200)
    return shifts, changes


def local_analysis(
    points: FloatArray,
    anomalies: FloatArray,
    obs_points: FloatArray,
    predicted: FloatArray,
    innovations: FloatArray,
    error: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The shift of the mean for each column of ``innovations``, and the analysis anomalies."""
    seen = _seen(obs_points, predicted, innovations, error)
    shifts, changes = _changes(seen, points, anomalies, float)
    return shifts, anomalies + changes


def _tapered(problem: Problem, radii: FloatArray) -> Inverse:
    """The filter has no one covariance, so the innovations are judged by the tapered one."""
    sites = problem.obs_sites
    sites = replace(sites, horizontal=np.nan_to_num(sites.horizontal))
    return Inverse(
        Sum([Tapered(problem.predicted, in_radii(sites, *radii)), problem.noise]), lambda: sites
    )


def _along_columns(
    problem: Problem, places: FloatArray, radii: FloatArray
) -> tuple[Cells, FloatArray, FloatArray]:
    """Rows, places and errors, with an observation of many levels repeated along its column.

    The copies' tapers add up to one, so that it counts in full at every level that it reads.
    """
    reads = problem.operator.tocoo().coords
    sites = problem.sites
    count = len(places)
    if not sites.axes.shape[1] or len(radii) < 2 or radii[1] == np.inf:
        return EVERY, places, problem.error
    height = sites.axes[reads[1], 0] / radii[1]
    low = np.full(count, np.inf)
    high = np.full(count, -np.inf)
    np.minimum.at(low, reads[0], height)
    np.maximum.at(high, reads[0], height)
    # Interpolation between two levels reads none in between.
    inside = np.minimum(height - low[reads[0]], high[reads[0]] - height)
    is_deep = np.bincount(reads[0], inside > _BETWEEN * (high - low)[reads[0]], count) > 0
    if not is_deep.any():
        return EVERY, places, problem.error
    column = sites.horizontal.shape[1]
    counts = np.ones(count, dtype=int)
    total = np.ones(count)
    heights = list(places[:, column, None])
    for row in np.flatnonzero(is_deep):
        counts[row] = min(np.ceil((high[row] - low[row]) / _COPY_GAP) + 1, _MOST_COPIES)
        heights[row] = np.linspace(low[row], high[row], counts[row])
        total[row] = sum(map(gaspari_cohn, np.abs(heights[row] - heights[row][counts[row] // 2])))
    rows = np.repeat(np.arange(count), counts)
    copies = places[rows]
    copies[:, column] = np.concatenate(heights)
    return rows, copies, (problem.error * np.sqrt(total))[rows]


def local_solution(problem: Problem, radii: FloatArray) -> Solution:
    """Global parameters see every observation, and observations of them count everywhere."""
    if not problem.obs_sites.located.any():
        return EnsembleSpace(problem).transform()
    sites = problem.sites
    located = problem.sites.located
    places = in_radii(problem.obs_sites, *radii).points()
    copied, copies, error = _along_columns(problem, places, radii)
    seen = _seen(copies, problem.predicted[copied], problem.innovation[copied, None], error)
    dtype = np.float32 if len(sites) * problem.predicted.shape[1] > SINGLE_FROM else float

    def of_fields(cells: Cells, anomalies: FloatArray) -> FloatArray:
        points = in_radii(sites[cells], *radii).points()
        shifts, increments = _changes(seen, points, anomalies, dtype)
        increments += shifts
        return increments

    def with_parameters(_: Cells, anomalies: FloatArray) -> FloatArray:
        increments = np.empty_like(anomalies)
        increments[located] = of_fields(np.flatnonzero(located), anomalies[located])
        parameters = EnsembleSpace(problem).transform()
        increments[~located] = parameters.increments(EVERY, anomalies[~located])
        return increments

    def left_out(innovations: FloatArray) -> LeftOut | None:
        if len(places) > LEFT_OUT_UP_TO or not problem.obs_sites.located.all():
            return None
        return local_left_out(places, problem.predicted, innovations, problem.error)

    def gain(innovations: FloatArray) -> Response:
        every = _seen(copies, problem.predicted[copied], innovations[copied], error)
        shifts = np.zeros((len(sites), innovations.shape[1]))
        points = in_radii(sites, *radii)
        add_shifts(every, Shares.exact(points.points()), problem.anomalies, shifts)
        misfits = np.sum(innovations * inverse.solve(innovations, _ROUGH)[0], axis=0)
        return Response(shifts, misfits, left_out(innovations))

    inverse = _tapered(problem, radii)
    innovation = problem.innovation[:, None]
    statistics = inverse.statistics(problem, inverse.solve(innovation, _ROUGH)[0][:, 0], 0)
    statistics["letkf_localization"] = radii[0]
    statistics |= {"letkf_vertical_localization": radii[1]} if sites.axes.shape[1] else {}
    return Solution(
        of_fields if located.all() else with_parameters,
        statistics,
        left_out=left_out(innovation),
        gain=gain if problem.memory is not None and located.all() else None,
    )
