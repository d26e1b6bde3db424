"""The Kalman update for any covariance operator, solved in observation space."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy import sparse

from xrda.arrays import FloatArray
from xrda.covariance.blend import unit_rows
from xrda.covariance.coupling import split_off_parameters
from xrda.covariance.factor import ApproximateInverse
from xrda.covariance.graph import nearest_graph
from xrda.covariance.metric import even_stretch
from xrda.covariance.operators import (
    Covariance,
    Diagonal,
    LowRank,
    Mapped,
    Sum,
    cross_product,
    embedded,
)
from xrda.errors import InputError
from xrda.geometry.sites import Sites
from xrda.linalg.conjugate_gradients import conjugate_gradients
from xrda.methods.problem import Problem, Update

_DIRECT_UP_TO = 500  # observations
_NEIGHBORS = 30


def solve(
    covariance: Covariance,
    right: FloatArray,
    places: Callable[[], Sites],
    tolerance: float,
    stretch: FloatArray | None = None,
) -> tuple[FloatArray, int]:
    """``covariance^-1 right`` and the iterations taken, which are zero for a direct solve."""
    if isinstance(covariance, Diagonal):
        return right / covariance.variance[:, None], 0
    if covariance.size <= _DIRECT_UP_TO:
        try:
            return scipy.linalg.cho_solve(scipy.linalg.cho_factor(covariance.dense()), right), 0
        except np.linalg.LinAlgError:
            raise InputError(
                "The observations' covariance is singular to machine precision. Observation "
                "errors far below the ensemble's spread cause this: check their units, raise "
                "them, or merge close observations with superob=."
            ) from None
    sites = places()
    placed = Sites(np.nan_to_num(sites.horizontal), sites.axes, sites.variable, sites.component)
    points = placed.points(even_stretch(placed) if stretch is None else stretch)
    graph = nearest_graph(points, sites.component, _NEIGHBORS)
    sketch = covariance.sketch(sparse.eye_array(covariance.size, format="csr"))
    return conjugate_gradients(
        covariance.apply, ApproximateInverse(graph, sketch), right, tolerance=tolerance
    )


def gain_update(
    problem: Problem,
    covariance: Covariance,
    departures: FloatArray,
    tolerance: float,
    stretch: FloatArray | None = None,
) -> Update:
    """Apply the gain to the innovation plus each member's ``departures``."""
    total = Sum([Mapped(problem.operator, covariance), problem.noise])
    right = np.column_stack([problem.innovation, departures])
    solution, iterations = solve(total, right, lambda: problem.obs_sites, tolerance, stretch)
    shared, own = solution[:, :1], solution[:, 1:]
    weights = shared + own - own.mean(axis=1, keepdims=True)
    chi2 = float(problem.innovation @ shared[:, 0]) / len(right)
    statistics = {"innovation_chi2": chi2, "solver_iterations": iterations}
    return Update(cross_product(covariance, problem.operator, weights), statistics)


def with_parameters(
    problem: Problem, spatial: Callable[[FloatArray, Sites, sparse.csr_array], Covariance]
) -> Covariance:
    """The covariance of the whole state, given a way to build that of located anomalies.

    Global parameters come first: they explain part of each field, and ``spatial`` gets the rest.
    """
    located, size = problem.sites.located, len(problem.sites)
    if located.all():
        return spatial(problem.anomalies, problem.sites, problem.operator)
    root, rest = split_off_parameters(problem.anomalies, located, problem.sites.component)
    left = unit_rows(rest)[1] > 1e-7 * unit_rows(problem.anomalies[located])[1]
    cells = np.flatnonzero(located)[left]
    if not cells.size:
        return LowRank(root)
    fields = spatial(rest[left], problem.sites[cells], problem.operator[:, cells])
    return Sum([LowRank(root), embedded(fields, cells, size, 1.0)])
