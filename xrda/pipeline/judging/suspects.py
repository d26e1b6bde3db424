"""Which observations to leave out, and which to trust less."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from xrda.arrays import BoolArray, FloatArray, IntArray, groups
from xrda.covariance.metric import even_stretch
from xrda.kalman.problem import LeftOut
from xrda.methods.base import Supply
from xrda.observations.heavy_tails import error_factors
from xrda.observations.predicted import Predicted
from xrda.observations.screening import backed, gross_errors, screen
from xrda.pipeline.setup import Setup
from xrda.state.ensemble import Ensemble

_HUBER = 3.0  # standard deviations, beyond which a residual counts only linearly


def screened(setup: Setup, predicted: Predicted) -> tuple[Predicted, BoolArray]:
    """The entries to use, and which of those predicted are outliers."""
    if Supply.OBS_ERROR in setup.traits.supplies:  # judge the innovations by one another alone
        size = np.median(np.abs(predicted.innovation)) if predicted.innovation.any() else 1.0
        predicted = replace(predicted, error=np.full(len(predicted.rows), size))
    threshold = setup.request.outlier_threshold
    outlying = screen(setup.table, predicted, threshold, setup.network.neighbours)
    return predicted.only(~outlying), outlying


def beyond_doubt(setup: Setup, used: Predicted, rows: IntArray) -> BoolArray:
    """Which of these entries of one variable their neighbours back, or are only limits."""
    trusted = setup.table.censored[used.rows[rows]] != 0
    if neighbours := setup.network.neighbours(used.rows[rows]):
        trusted |= backed(used.innovation[rows], neighbours)
    return trusted


def _by_variable(setup: Setup, used: Predicted, left: Any) -> Iterator[IntArray]:
    """The entries that their ``left``-out values can judge."""
    if setup.request.outlier_threshold and isinstance(left, LeftOut) and setup.screens_by_others:
        yield from groups(setup.table.variable[used.rows]).values()


def contradicted(setup: Setup, ensemble: Ensemble, used: Predicted, left: Any) -> BoolArray:
    """Which entries their left-out values show to be gross errors."""
    gross = np.zeros(len(used.rows), dtype=bool)
    threshold = setup.request.outlier_threshold or 0.0
    for rows in _by_variable(setup, used, left):
        residual = left.residual[rows, 0]
        expected = np.sqrt(left.variance + (used.error * used.error_factor) ** 2)[rows]
        if np.all(np.abs(residual) <= threshold / 2 * expected):
            continue
        places = setup.places.get(used.key, lambda: used.places(ensemble.layout.sites))[rows]
        places = replace(places, horizontal=np.nan_to_num(places.horizontal))
        gross[rows] = gross_errors(
            residual, expected, places.points(even_stretch(places)), threshold
        )
        if gross[rows].any():
            gross[rows] &= ~beyond_doubt(setup, used, rows)
    return gross


def _error_was_learned(setup: Setup, entry: int) -> bool:
    """Whether a calibration learned this entry's error.

    Such an error holds all that the grid cannot show, whose extremes are real weather.
    """
    name = setup.table.names[setup.table.variable[entry]]
    calibrated = setup.calibration.variables.get(name) if setup.calibration else None
    return calibrated is not None and "obs_error" in calibrated.posterior["names"]


def tail_factors(setup: Setup, used: Predicted, left: Any) -> FloatArray:
    """The factor on each stated error that heavy tails call for, in the default method."""
    factors = np.ones(len(used.rows))
    for rows in _by_variable(setup, used, left) if setup.keeps_constraints else ():
        if _error_was_learned(setup, used.rows[rows[0]]):
            continue
        rows = rows[setup.table.censored[used.rows[rows]] == 0]
        factors[rows] = error_factors(left.residual[rows, 0], left.variance[rows], used.error[rows])
        if np.any(factors[rows] > 1):
            factors[rows[beyond_doubt(setup, used, rows)]] = 1.0
    return factors


def predicts_better(trial: LeftOut | None, usual: LeftOut | None, error: FloatArray) -> bool:
    """Whether left-out observations favour a ``trial``. Real extremes, unlike errors, do not."""
    if not (trial and usual):
        return False
    expected = np.sqrt(usual.variance + error**2)
    costs = [special.huber(_HUBER, left.residual[:, 0] / expected).sum() for left in (trial, usual)]
    return bool(costs[0] < costs[1])
