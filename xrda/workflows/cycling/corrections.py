"""Correcting each forecast for the drift that earlier analyses showed."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xrda.arrays import FloatArray, groups
from xrda.grid.layout import Layout
from xrda.methods.drift import PREDICTORS, Drift, predictors
from xrda.observations.table import Table
from xrda.pipeline.step import StepResult
from xrda.state.ensemble import Ensemble, present_in

Arrays = Mapping[str, np.ndarray]


def constants(layout: Layout, before: Arrays, after: Arrays) -> list[str]:
    """The uncertain variables that a forecast left as they were: the model's parameters."""
    axes = {name: dims.index(layout.member_dim) for name, dims in layout.dims.items()}
    return [
        name
        for name, values in after.items()
        if np.array_equal(values, before[name], equal_nan=True)
        and np.any(np.ptp(values, axes[name]) > 0)
    ]


@dataclass(frozen=True)
class Correction:
    """What was added to one forecast. ``predictors`` are the members' mean at every cell."""

    predictors: FloatArray
    means: Mapping[str, float]  # by variable

    def learned(
        self, drifts: Mapping[str, Drift], table: Table, ensemble: Ensemble, result: StepResult
    ) -> dict[str, Drift]:
        """The ``drifts``, with what the analysis of this forecast adds."""
        used = result.used
        drifts = dict(drifts)
        if used.operator is None or used.weights is None or result.increments is None:
            return drifts
        shift = used.operator @ result.increments[: len(ensemble.anomalies)].mean(axis=1)
        seen = used.weights @ self.predictors
        for variable, rows in groups(table.variable[used.rows]).items():
            if (name := table.names[variable]) in self.means:
                drifts[name] = drifts.get(name, Drift()).after(seen[rows], shift[rows])
        return drifts


def corrected(
    layout: Layout,
    names: list[str],
    drifts: Mapping[str, Drift],
    before: Arrays,
    after: Arrays,
    duration: float,
) -> Correction:
    """Add their drift to the forecasts ``after`` of the variables ``names``, in place."""
    at_cells = np.zeros((layout.size, PREDICTORS))
    means = {}
    for name in (name for name in names if after[name].shape == before[name].shape):
        start, forecast = (layout.view(name, arrays[name], {}) for arrays in (before, after))
        # Cells on which the members agree, such as bare ground or land, are left alone.
        known = present_in(start) & present_in(forecast)
        alive = known & (np.fmax.reduce(forecast, -1) > np.fmin.reduce(forecast, -1))[..., None]
        change = np.subtract(forecast, start, where=alive, out=np.zeros(forecast.shape))
        terms = predictors(change, duration * alive)
        at_cells[layout.cells[name]] = np.column_stack(
            [term.mean(axis=-1).ravel() for term in terms]
        )
        coefficients = drifts.get(name, Drift()).coefficients
        if coefficients.any():
            forecast += sum(c * term for c, term in zip(coefficients, terms, strict=True))
        means[name] = float(np.mean(at_cells[layout.cells[name]] @ coefficients))
    return Correction(predictors=at_cells, means=means)
