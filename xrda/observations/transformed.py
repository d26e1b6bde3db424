"""What observations in the original units say about a transformed ensemble."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from xrda.arrays import groups
from xrda.observations.predicted import Predicted
from xrda.observations.table import Table
from xrda.state.ensemble import Ensemble
from xrda.transforms.maps import Sorted
from xrda.transforms.matched_moments import gaussian_stand_ins


def in_scores(predicted: Predicted, ensemble: Ensemble, table: Table, at_points: bool) -> Predicted:
    """The prediction from the scores, with a linear operator on them.

    ``at_points``, an observation of a variable that is transformed cell by cell is one of its
    score. Any other stays in its units, and the operator is linearised.
    """
    assert predicted.weights is not None
    layout = ensemble.layout
    count = len(predicted.rows)
    active = np.flatnonzero(ensemble.active)
    mean = predicted.mean.copy()
    anomalies = predicted.anomalies.copy()
    factor = np.ones(count)
    direct = np.zeros(count, dtype=bool)
    plain, total = predicted.weights[:, active], abs(predicted.weights).sum(axis=1)
    for key, at in groups(table.variable[predicted.rows]).items() if at_points else ():
        fitted = ensemble.maps.get(table.names[key])
        # A sum, a mean over an area or a turned vector is no value of the variable itself.
        at = at[~table.wide[predicted.rows[at]] & (np.abs(total[at] - 1) < 1e-6)]
        direct[at] = fitted is None or fitted.groups is None or isinstance(fitted, Sorted)
        if fitted is not None and fitted.groups is None:
            values, anomalies[at] = predicted.values[at], plain[at] @ ensemble.anomalies
            prior = predicted.weights[at] @ ensemble.mean, anomalies[at].std(axis=1, ddof=1)
            innovation, size = gaussian_stand_ins(fitted, values, predicted.error[at], *prior)
            mean[at], factor[at] = values - innovation, size / predicted.error[at]
    operator = plain
    if not direct.all():
        slopes = [
            ensemble.maps[name].slopes(ensemble.values(name))
            if name in ensemble.maps
            else sparse.eye_array(cells.stop - cells.start)
            for name, cells in layout.cells.items()
        ]
        linearised = (predicted.weights @ sparse.block_diag(slopes, "csr"))[:, active]
        keep, rest = (sparse.diags_array(1.0 * one, format="csr") for one in (direct, ~direct))
        operator = keep @ plain + rest @ linearised
    return replace(
        predicted,
        mean=mean,
        anomalies=anomalies,
        operator=operator,
        error_factor=factor,
        linearised=not direct.all(),
    )
