"""An ensemble and a view of it, as a problem for the array core."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from xrda.arrays import IntArray
from xrda.covariance.operators import Diagonal, Mapped, embedded
from xrda.errors import require_positive
from xrda.geometry.sites import Sites
from xrda.kalman.problem import Memory, Problem
from xrda.learning.learned_operator import with_operator
from xrda.observations.network import Predicted
from xrda.observations.noise import Noise
from xrda.observations.table import Table
from xrda.state.ensemble import Ensemble


def check_superob(superob: Any) -> None:
    if not isinstance(superob, bool):
        require_positive("superob (True, or the width of a box)", superob)


def problem_of(
    ensemble: Ensemble,
    view: Predicted,
    table: Table,
    noise: Noise,
    memory: Memory,
    *,
    by_values: bool = False,
    learned: bool = False,
    superob: bool | float = False,
    weight: float = 1.0,
) -> Problem:
    """With ``by_values``, or no linear operator, the predicted values join the state as further
    entries, which the operator then picks; or the operator is left to be ``learned``.

    ``weight`` multiplies the observations' variance.
    """
    every = ensemble.layout.sites
    count = len(view.rows)
    error = noise.error[view.rows]
    memory.grid.valid_for(ensemble.key)
    factor = np.sqrt(weight) * view.error_factor
    memory.network.valid_for((view.key, ensemble.key, by_values, (error * factor).tobytes()))

    def places() -> Sites:
        return memory.network.get("places", lambda: view.places(every))

    anomalies, sites, operator = ensemble.anomalies, ensemble.sites, view.operator
    if learned:
        operator = sparse.csr_array((count, len(sites)))
    elif by_values or operator is None:
        operator = sparse.eye_array(count, len(sites) + count, k=len(sites), format="csr")
        anomalies = np.concatenate([anomalies, view.anomalies])
        sites = sites.joined(places())
    innovation = table.values[view.rows] - view.mean
    covariance = noise.covariance(view.rows, places)
    problem = Problem(anomalies, sites, operator, innovation, covariance, error, memory)
    if np.any(factor != 1):
        scaled = embedded(covariance, np.arange(count), count, factor)
        plain = Diagonal((error * factor) ** 2) if isinstance(covariance, Diagonal) else scaled
        problem = replace(problem, noise=plain, error=error * factor)
    if view.linearised and not by_values:
        return with_operator(problem, operator, view.anomalies)
    if superob is False:
        return problem
    nearest = every.heaviest(view.weights)
    cells = every[nearest]
    where = cells.horizontal if superob is True else np.floor(places().horizontal / superob + 1e-9)
    keys = [cells.component, cells.axes, np.where(cells.located[:, None], where, nearest[:, None])]
    return _merged(
        problem, np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    )


def _merged(problem: Problem, box: IntArray) -> Problem:
    """Replace the observations in each box by their precision-weighted mean."""
    precision = problem.error**-2.0
    total = np.bincount(box, precision)
    average = sparse.csr_array((precision / total[box], (box, np.arange(len(box)))))
    independent = isinstance(problem.noise, Diagonal)
    return replace(
        problem,
        operator=average @ problem.operator,
        innovation=average @ problem.innovation,
        noise=Diagonal(1 / total) if independent else Mapped(average, problem.noise),
        error=total**-0.5,
    )
