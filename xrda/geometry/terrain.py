"""The height of the ground, from scattered points at which it is known."""

import numpy as np
from scipy.spatial import cKDTree

from xrda.arrays import FloatArray

_NEIGHBORS = 32
_LOWEST = -500.0  # m; below it lie the codes for a missing height


def smoothed(points: FloatArray, values: FloatArray, wanted: FloatArray) -> FloatArray:
    """The mean of the nearest (point, k) values, with weights that fade out at the farthest.

    It is NaN far from all points.
    """
    places, index = np.unique(np.round(points, 6), axis=0, return_inverse=True)
    counts = np.bincount(index := index.ravel())
    values = np.column_stack([np.bincount(index, column) / counts for column in values.T])
    tree = cKDTree(places)
    averages = np.full((len(wanted), values.shape[1]), np.nan)
    reach = float(np.linalg.norm(np.ptp(places, axis=0))) / 4 or np.inf
    near = np.isfinite(tree.query(wanted, distance_upper_bound=reach, eps=0.1)[0])
    distance, nearest = tree.query(wanted[near], range(1, min(_NEIGHBORS, len(places)) + 1))
    weights = (1 - distance / np.maximum(distance[:, -1:], 1e-30)) + 1e-9
    averages[near] = np.einsum(
        "ik,ikj->ij", weights / weights.sum(axis=1, keepdims=True), values[nearest]
    )
    return averages


def smoothed_ground(points: FloatArray, heights: FloatArray, wanted: FloatArray) -> FloatArray:
    return np.nan_to_num(smoothed(points, heights[:, None], wanted)[:, 0], nan=heights.mean())


def inferred_ground(
    stations: FloatArray,
    heights: FloatArray,
    seen: FloatArray,
    cells: FloatArray,
    field: FloatArray,
) -> FloatArray:
    """The stations' heights, smoothed, with the detail that a model's ``field`` betrays.

    A field that falls with height shows its model's mountains. ``seen`` is it at the stations.
    """
    both = np.column_stack([heights, seen])
    above, detail = (both - smoothed(stations, both, stations)).T
    slope = above @ detail / (detail @ detail or 1.0)
    ground, around = smoothed(stations, both, cells).T
    ground += slope * np.nan_to_num(field - around).clip(detail.min(), detail.max())
    return np.nan_to_num(ground.clip(heights.min(), heights.max()), nan=heights.mean())


def filled(points: FloatArray, heights: FloatArray) -> FloatArray | None:
    """The ground's heights, with the neighbours' where it is missing; None if the ground is flat or
    unknown.
    """
    known = heights > _LOWEST
    if not known.any() or not np.ptp(heights[known]):
        return None
    heights = heights.copy()
    if not known.all():
        heights[~known] = smoothed_ground(points[known], heights[known], points[~known])
    return heights


def relief(points: FloatArray, heights: FloatArray) -> FloatArray:
    """How far each point stands above its surroundings, which is what a model's ground lacks."""
    return heights - smoothed_ground(points, heights, points)


def covering_points(points: FloatArray, count: int = 100) -> FloatArray:
    """Some of the points, each as far as can be from those before."""
    points = np.unique(points, axis=0)
    chosen = [0]
    distance = np.full(len(points), np.inf)
    for _ in range(min(count, len(points)) - 1):
        distance = np.minimum(distance, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
        chosen.append(int(distance.argmax()))
    return points[chosen]
