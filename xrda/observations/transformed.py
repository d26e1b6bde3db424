"""What observations in the original units say about a transformed ensemble."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, groups
from xrda.observations.network import Predicted
from xrda.observations.table import Table
from xrda.state.ensemble import Ensemble
from xrda.transforms.maps import Sorted
from xrda.transforms.matched_moments import gaussian_stand_ins


def in_scores(
    view: Predicted, ensemble: Ensemble, table: Table, error: FloatArray, at_points: bool
) -> Predicted:
    """The view of the scores, with a linear operator on them.

    ``at_points``, an observation of a variable that is transformed cell by cell is one of its
    score. Any other stays in its units, and the operator is linearised.
    """
    assert view.weights is not None
    layout = ensemble.layout
    count = len(view.rows)
    active = np.flatnonzero(ensemble.active)
    mean = view.mean.copy()
    anomalies = view.anomalies.copy()
    factor = np.ones(count)
    direct = np.zeros(count, dtype=bool)
    plain = view.weights[:, active]
    for key, at in groups(table.variable[view.rows]).items() if at_points else ():
        fitted = ensemble.maps.get(table.names[key])
        direct[at] = fitted is None or fitted.groups is None or isinstance(fitted, Sorted)
        if fitted is not None and fitted.groups is None:
            values, anomalies[at] = table.values[view.rows[at]], plain[at] @ ensemble.anomalies
            prior = view.weights[at] @ ensemble.mean, anomalies[at].std(axis=1, ddof=1)
            innovation, size = gaussian_stand_ins(fitted, values, error[at], *prior)
            mean[at], factor[at] = values - innovation, size / error[at]
    operator = plain
    if not direct.all():
        slopes = [
            ensemble.maps[name].slopes(ensemble.values(name))
            if name in ensemble.maps
            else sparse.eye_array(field.size)
            for name, field in layout.fields.items()
        ]
        linearised = (view.weights @ sparse.block_diag(slopes, "csr"))[:, active]
        keep, rest = (sparse.diags_array(1.0 * one, format="csr") for one in (direct, ~direct))
        operator = keep @ plain + rest @ linearised
    return replace(
        view,
        mean=mean,
        anomalies=anomalies,
        operator=operator,
        error_factor=factor,
        linearised=not direct.all(),
    )
