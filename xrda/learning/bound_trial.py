"""Whether to keep a variable's bounds by clipping or by a transform, judged on held-out members."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from xrda.arrays import FloatArray, IntArray
from xrda.kalman.local_analysis import local_analysis
from xrda.stats.scores import mean_crps
from xrda.transforms.maps import Map
from xrda.transforms.matched_moments import gaussian_stand_ins

_OBSERVATIONS, _TARGETS, _TRUTHS, _MEMBERS = 200, 300, 8, 40
_NEIGHBOURS = 12  # observations within the local filter's radius
_WORTHWHILE = 0.98  # of clipping's CRPS, which a transform must beat


def _analysis(
    fitted: Map | None,
    members: tuple[FloatArray, FloatArray],
    points: tuple[FloatArray, FloatArray],
    observed: FloatArray,
    error: FloatArray,
) -> FloatArray:
    """The analysis at the targets.

    ``members`` and ``points`` are of those, and then of the observations.
    """
    at_targets, seen = members if fitted is None else map(fitted.forward, members)
    mean = at_targets.mean(axis=1, keepdims=True)
    predicted = seen.mean(axis=1)
    innovation = observed - predicted
    spread = np.where(np.ptp(seen, axis=1) > 0, seen.std(axis=1, ddof=1), 0.0)
    if fitted:
        innovation, error = gaussian_stand_ins(fitted, observed, error, predicted, spread)
    shifts, anomalies = local_analysis(
        points[0],
        at_targets - mean,
        points[1],
        seen - predicted[:, None],
        innovation[:, None],
        np.maximum(error, 1e-4 * spread),
    )
    scores = mean + shifts + anomalies
    return scores if fitted is None else fitted.inverse(scores)


def best_map(
    maps: Sequence[Map],
    limits: tuple[float, float],
    values: FloatArray,
    points: FloatArray,
    observed_cells: IntArray,
    error: FloatArray,
) -> int | None:
    """The place of the best of ``maps``, or None for clipping. ``values`` are (cell, member).

    A local filter plays on a patch of the network. No observed value is read.
    """
    order = np.lexsort((error, *points[observed_cells].T))  # so that no order of storage counts
    observed_cells = observed_cells[order]
    error = error[order]
    places = points[observed_cells]
    away = np.linalg.norm(places - np.median(places, axis=0), axis=1).astype(np.float32)
    patch = np.argsort(away, kind="stable")[:_OBSERVATIONS]
    observed_cells = observed_cells[patch]
    error = error[patch]
    places = places[patch]
    tree = cKDTree(places)
    distinct = np.unique(places, axis=0)
    nearest = cKDTree(distinct).query(distinct, [min(_NEIGHBOURS + 1, len(distinct))])[0]
    radius = 1.5 * float(np.median(nearest)) or float(np.ptp(points, axis=0).max()) / 3 or 1.0
    covered = np.flatnonzero(tree.query(points, distance_upper_bound=radius / 3)[0] < np.inf)
    covered = covered[np.lexsort(points[covered].T)]
    # The draws are part of the rule, so they do not follow the user's seed.
    rng = np.random.default_rng(0)
    targets = rng.permutation(covered)[:_TARGETS]
    at_targets = values[targets, :_MEMBERS]
    seen = values[observed_cells, :_MEMBERS]
    in_radii = (points[targets] / radius, places / radius)
    totals = np.zeros(len(maps) + 1)
    for truth in np.unique(np.linspace(0, seen.shape[1] - 1, _TRUTHS).round().astype(int)):
        members = np.delete(at_targets, truth, axis=1), np.delete(seen, truth, axis=1)
        observed = rng.normal(seen[:, truth], error)
        for place, fitted in enumerate([None, *maps]):
            analysis = _analysis(fitted, members, in_radii, observed, error).clip(*limits)
            totals[place] += np.sum(mean_crps(analysis, at_targets[:, [truth]]))
    totals[0] *= _WORTHWHILE
    return int(totals.argmin()) - 1 if totals.argmin() else None
