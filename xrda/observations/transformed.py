"""What observations in the original units say about a transformed ensemble, and censored ones."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray, groups, row_variance
from xrda.observations.predicted import Predicted
from xrda.observations.table import Table
from xrda.state.ensemble import Ensemble
from xrda.transforms.maps import Sorted, Unchanged
from xrda.transforms.matched_moments import gaussian_stand_ins

# The prior's variance at some table entries, from the members' own: with inflation and model error.
PriorVariance = Callable[[IntArray, FloatArray], FloatArray]


def with_inequalities(
    predicted: Predicted, table: Table, variance_of: PriorVariance, left: BoolArray | bool = True
) -> Predicted:
    """The predictions with each censored entry among those ``left`` as the normal one that teaches
    as much.
    """
    sides = table.censored[predicted.rows] * left
    if not len(censored := np.flatnonzero(sides)):
        return predicted
    values = predicted.values[censored]
    error = predicted.error[censored]
    mean = predicted.mean.copy()
    variance = variance_of(predicted.rows[censored], row_variance(predicted.anomalies[censored]))
    innovation, size = gaussian_stand_ins(
        Unchanged(), values, error, mean[censored], np.sqrt(variance), sides[censored]
    )
    factor = predicted.error_factor * np.ones(len(mean))
    mean[censored], factor[censored] = values - innovation, size / error
    return replace(predicted, mean=mean, error_factor=factor)


def _linearised(
    weights: sparse.csr_array, ensemble: Ensemble, increments: FloatArray | None
) -> sparse.csr_array:
    """The operator on the active cells' scores, about the members after any ``increments``."""
    slopes = []
    for name, cells in ensemble.layout.cells.items():
        if name not in ensemble.maps:
            slopes.append(sparse.eye_array(cells.stop - cells.start))
            continue
        scores = ensemble.values(name)
        if increments is not None:
            scores[ensemble.active[cells]] += increments[ensemble.rows(name)]
        slopes.append(ensemble.maps[name].slopes(scores))
    return (weights @ sparse.block_diag(slopes, "csr"))[:, np.flatnonzero(ensemble.active)]


def in_scores(
    predicted: Predicted,
    ensemble: Ensemble,
    table: Table,
    at_points: bool,
    variance_of: PriorVariance,
    about: FloatArray | None = None,
) -> Predicted:
    """The prediction from the scores, with a linear operator on them.

    ``at_points``, an observation of a variable that is transformed cell by cell is one of its
    score. Any other stays in its units, and the operator is linearised: about the prior, or
    ``about`` the members after these increments.
    """
    assert predicted.weights is not None
    count = len(predicted.rows)
    weights = predicted.weights
    mean = predicted.mean.copy()
    anomalies = predicted.anomalies.copy()
    factor = np.ones(count)
    direct, scored = np.zeros((2, count), dtype=bool)
    operator = weights[:, np.flatnonzero(ensemble.active)]
    total = abs(weights).sum(axis=1)
    for key, rows in groups(table.variable[predicted.rows]).items() if at_points else ():
        fitted = ensemble.maps.get(table.names[key])
        # A sum, a mean over an area or a turned vector is no value of the variable itself.
        rows = rows[~table.wide[predicted.rows[rows]] & (np.abs(total[rows] - 1) < 1e-6)]
        direct[rows] = fitted is None or fitted.groups is None or isinstance(fitted, Sorted)
        if fitted is None or fitted.groups is not None or not len(rows):
            continue
        values = predicted.values[rows]
        error = predicted.error[rows]
        entries = predicted.rows[rows]
        anomalies[rows], score = operator[rows] @ ensemble.anomalies, weights[rows] @ ensemble.mean
        spread = np.sqrt(variance_of(entries, row_variance(anomalies[rows])))
        if not spread.any() and operator[rows].nnz:  # a single field, with its error still to learn
            spread[:] = np.quantile(np.abs(fitted.forward(values) - score).clip(max=10), 0.7)
        innovation, size = gaussian_stand_ins(
            fitted, values, error, score, spread, table.censored[entries]
        )
        mean[rows], factor[rows], scored[rows] = values - innovation, size / error, True
    if not direct.all():
        linearised = _linearised(weights, ensemble, about)
        keep, rest = (sparse.diags_array(1.0 * rows, format="csr") for rows in (direct, ~direct))
        operator = keep @ operator + rest @ linearised
        if about is not None:
            tangent = (weights @ ensemble.restored(about) - linearised @ about)[~direct]
            mean[~direct] = tangent.mean(axis=1)
            anomalies[~direct] = tangent - mean[~direct, None]
    predicted = replace(
        predicted,
        mean=mean,
        anomalies=anomalies,
        operator=operator,
        error_factor=factor,
        linearised=~direct if not direct.all() else None,
    )
    return with_inequalities(predicted, table, variance_of, ~scored)
