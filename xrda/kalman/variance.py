"""The analysis variance of each cell, free of the noise that few members have."""

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from xrda.arrays import FloatArray, IntArray, groups
from xrda.covariance.metric import even_stretch
from xrda.covariance.operators import Covariance, Diagonal, selection
from xrda.kalman.problem import Problem
from xrda.linalg.parallel import over_slices
from xrda.linalg.regression import pairs, regress

_NEAREST = 20  # observations
_ALL_UP_TO = 40
_OUT_OF_REACH = 1e-3  # the share of variance that the nearest observation explains


def _explained_by(packed: FloatArray) -> FloatArray:
    return packed[1] ** 2 / np.maximum(packed[0] * packed[2], 1e-300)


def analysis_variance(
    problem: Problem, covariance: Covariance, stretch: FloatArray | None = None
) -> FloatArray:
    """The analysis variance, by kriging from each cell's nearest observations, taken to have
    independent errors.

    It is NaN for global parameters.
    """
    sites = problem.sites
    seen = problem.obs_sites
    count = len(problem.error)
    stretch = even_stretch(sites[sites.located]) if stretch is None else stretch
    both = sparse.vstack([problem.operator, selection(np.arange(len(sites)), len(sites))], "csr")
    entries = covariance.local_entries(both)
    noise = problem.error**2 if isinstance(problem.misfit, Diagonal) else problem.misfit.variances
    noise = np.concatenate([noise, np.zeros(len(sites))])
    variance = entries(np.arange(count, len(noise), dtype=np.int32)[:, None])[0]

    def krige(cells: IntArray, observed: IntArray, tree: cKDTree) -> None:
        points = sites[cells].points(stretch)
        closest = np.column_stack([observed[tree.query(points, eps=0.1)[1]], count + cells])
        near = _explained_by(entries(closest.astype(np.int32))) > _OUT_OF_REACH
        if near.any():
            parents = len(observed) if len(observed) <= _ALL_UP_TO else _NEAREST
            nearest = observed[tree.query(points[near], range(1, parents + 1))[1]]
            families = np.column_stack([nearest, count + cells[near]]).astype(np.int32)
            packed = entries(families)
            packed[np.equal(*pairs(parents + 1))] += noise[families.T]
            variance[cells[near]] = regress(packed, parents + 1)[1]

    for component, seeing in groups(np.where(seen.located, seen.component, -1)).items():
        if component >= 0:
            cells = np.flatnonzero(sites.component == component)
            tree = cKDTree(seen[seeing].points(stretch))
            over_slices(lambda chunk: krige(cells[chunk], seeing, tree), len(cells), 1000)  # noqa: B023
    return np.where(sites.located, variance, np.nan)
