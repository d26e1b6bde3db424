"""An ensemble and its predicted observations, as a problem for the array core."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.operators import Diagonal, Mapped, embedded
from xrda.geometry.sites import Sites
from xrda.kalman.problem import Problem
from xrda.learning.responses.learned_operator import with_operator
from xrda.observations.predicted import Predicted
from xrda.observations.transformed import in_scores, with_inequalities
from xrda.pipeline.fitter import Fits, fitted_models
from xrda.pipeline.inputs import Inputs
from xrda.pipeline.setup import Setup
from xrda.state.ensemble import Ensemble


def unobserved(setup: Setup, ensemble: Ensemble, before: Fits) -> tuple[Problem, Fits]:
    """The members, with the models and the graph that are attached for them."""
    models = None
    fitted = Fits()
    if setup.recipes:
        models, fitted = fitted_models(setup.layout.dataset, setup.recipes, ensemble, before)
    problem = Problem.unobserved(ensemble.anomalies, ensemble.sites)
    return replace(
        problem, models=models, graph=setup.graph(ensemble), cells_key=ensemble.key
    ), fitted


def _prior_variance(setup: Setup, entries: IntArray, of_members: FloatArray) -> FloatArray:
    table = setup.table
    calibration = setup.calibration
    factors = dict(zip(setup.names, setup.inflation.factors, strict=True))
    added = {}
    if calibration and not calibration.applied:
        added = {
            name: part.values["model_error"] ** 2 + part.values["model_bias"] ** 2
            for name, part in calibration.variables.items()
        }
    by_name = np.array([(factors.get(name, 1.0), added.get(name, 0.0)) for name in table.names])
    factor, extra = by_name[table.variable[entries]].T
    return factor * of_members + extra


def scored(
    setup: Setup,
    ensemble: Ensemble,
    used: Predicted,
    at_points: bool = True,
    about: FloatArray | None = None,
) -> Predicted:
    """The entries as normal observations of what the update acts on.

    See `in_scores` for the options.
    """
    variance_of = partial(_prior_variance, setup)
    if ensemble.maps and used.operator is not None:
        at_points = at_points and setup.network.operator.pointwise
        return in_scores(used, ensemble, setup.table, at_points, variance_of, about)
    if setup.verb == "history_match":  # there each member's response is censored instead
        return used
    return with_inequalities(used, setup.table, variance_of)


def observed(
    problem: Problem, setup: Setup, ensemble: Ensemble, used: Predicted, by_values: bool = False
) -> Problem:
    """The problem with its observations.

    With ``by_values`` the predicted values join the state, and the operator picks them out.

    Otherwise the operator of a function is left empty, to be learned.
    """
    every = ensemble.layout.sites
    count = len(used.rows)
    factor = np.sqrt(problem.weight) * used.error_factor
    error = used.error * factor
    key = used.key, problem.cells_key, by_values, error.tobytes()

    def places() -> Sites:
        return setup.places.get(used.key, lambda: used.places(every))

    anomalies = problem.anomalies
    sites = problem.sites
    operator = used.operator
    if by_values:
        operator = sparse.eye_array(count, len(sites) + count, k=len(sites), format="csr")
        anomalies, sites = np.concatenate([anomalies, used.anomalies]), sites.joined(places())
    elif operator is None:
        operator = sparse.csr_array((count, len(sites)))
    noise = setup.noise.covariance(used.rows, used.error, places)
    if np.any(factor != 1):
        independent = isinstance(noise, Diagonal)
        noise = (
            Diagonal(error**2) if independent else embedded(noise, np.arange(count), count, factor)
        )
    problem = replace(
        problem,
        anomalies=anomalies,
        sites=sites,
        operator=operator,
        innovation=used.innovation,
        noise=noise,
        error=error,
        inputs=Inputs(ensemble=ensemble, table=setup.table, offered=used.offered, rows=used.rows),
        network_key=key,
    )
    if used.linearised is not None and not by_values:
        return with_operator(problem, operator, used.anomalies)
    if (superob := setup.request.superob) is not False:
        assert used.weights is not None
        cells = every[nearest := every.heaviest(abs(used.weights))]
        box = (
            cells.horizontal if superob is True else np.floor(places().horizontal / superob + 1e-9)
        )
        keys = [
            cells.component,
            cells.axes,
            # Only like goes with like: not a total with a point, nor one component with another.
            np.where(setup.table.wide[used.rows], used.rows, -1),
            setup.table.variable[used.rows],
            np.where(cells.located[:, None], box, nearest[:, None]),
        ]
        boxes = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
        problem = _merged(problem, boxes)
    final = problem.operator
    return replace(problem, places=lambda: setup.obs_sites.get(key, lambda: sites.seen_by(final)))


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
        boxes=box,
    )
