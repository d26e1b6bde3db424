"""Checks of observations against each other and against the prior."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import cKDTree

from xrda.arrays import BoolArray, FloatArray, IntArray, groups
from xrda.errors import warn
from xrda.observations.predicted import Predicted
from xrda.observations.table import Status, Table, reject

_LEFT_OUT = " They were left out as outliers; outlier_threshold=None keeps them."
FEWEST_TO_SCREEN = 5
CLEARLY_FINE = 10.0  # standard deviations within which no mistake of units is suspected
_QUANTILE, _NORMAL_QUANTILE = 0.85, 1.44  # of the absolute value of a standard normal
_CELSIUS = 273.15
_FEWEST_TO_COMPARE, _NEIGHBORS = 10, 12
# Three of six neighbours must agree. With one report in twenty wrong, chance gives that to 0.2%.
_ASKED, _BACKERS = 6, 3
_UNUSUAL, _LEAST_RATIO = 3.0, 0.2  # a backer's innovation: in usual ones, and beside the suspect's
# An error of the threshold's size lies this share of it lower about once in a thousand times.
_MARGIN = 3 / 8
# What the prior's values would be if the observations were in these units by mistake.
_MISTAKES = {
    "degC against the prior's K": (1.0, _CELSIUS),
    "K against the prior's degC": (1.0, -_CELSIUS),
    "degF against the prior's K": (1 / 1.8, _CELSIUS - 32 / 1.8),
    "degF against the prior's degC": (1 / 1.8, -32 / 1.8),
    "a height against the prior's geopotential": (9.80665, 0.0),
    **{f"units {10.0**power:g} times the prior's": (10.0**power, 0.0) for power in (-3, -2, 2, 3)},
}


def table_status(table: Table) -> IntArray:
    """The reasons against entries that the table itself gives."""
    status = np.zeros(len(table), dtype=np.int8)
    reject(status, np.isnan(table.values), Status.MISSING_VALUE)
    reject(status, table.numbers("flagged") == 1, Status.FLAGGED)
    return status


def missing_codes(table: Table, predicted: Predicted) -> BoolArray:
    """Values such as 9999.9 that are nowhere near the prior. 999.9 hPa is a real pressure."""
    coded = np.zeros(len(predicted.rows), dtype=bool)
    if "nines" not in table.entries:
        return coded
    suspect = table.numbers("nines")[predicted.rows] == 1
    size = np.abs(predicted.innovation)
    for entries in groups(table.variable[predicted.rows]).values() if suspect.any() else ():
        others = entries[~suspect[entries]]
        entries = entries[suspect[entries]]
        usual = np.median(size[others]) / 0.6745 if len(others) else 0.0
        limit = CLEARLY_FINE * np.maximum(
            np.hypot(predicted.spread, predicted.error)[entries], usual
        )
        coded[entries] = size[entries] > limit
    return coded


def duplicates(table: Table, among: BoolArray) -> BoolArray:
    """Entries that repeat an earlier one in variable, place, time, station, value and error."""
    same = [
        key
        for key in table.entries
        if key not in ("row", "source", "origin", "sheet", "scale", "flagged")
    ]
    entries = table.entries.loc[among, same]
    if "at:longitude" in entries:
        entries = entries.assign(**{"at:longitude": entries["at:longitude"].mod(360).round(9)})
    repeated = np.zeros(len(table), dtype=bool)
    repeated[among] = pd.DataFrame.duplicated(entries).to_numpy()
    return repeated


def _typical(values: FloatArray) -> float:
    return float(np.quantile(np.abs(values), _QUANTILE, method="lower")) / _NORMAL_QUANTILE


def outliers(innovation: FloatArray, expected: FloatArray, threshold: float) -> BoolArray:
    """Innovations far beyond both their ``expected`` size and what the others show.

    The second measure is what keeps good data when the ensemble is too narrow, or biased.
    """
    if len(innovation) < FEWEST_TO_SCREEN:
        return np.zeros(len(innovation), dtype=bool)
    departure = innovation - np.median(innovation)
    widening = max(1.0, _typical(departure / expected))
    floor = max(_typical(departure), float(np.sqrt(np.mean(expected**2))))
    limit = threshold * np.maximum(widening * expected, floor)
    return np.minimum(np.abs(departure), np.abs(innovation)) > limit


class Neighbours(NamedTuple):
    """Where some observations of one variable are, and which were made by one instrument."""

    points: FloatArray
    instrument: IntArray


def backed(innovation: FloatArray, neighbours: Neighbours) -> BoolArray:
    """Large innovations that other instruments nearby share, as under a storm that was missed."""
    departure = innovation - np.median(innovation)
    large = np.flatnonzero(np.abs(departure) > _UNUSUAL * np.median(np.abs(departure)) / 0.6745)
    agreed = np.zeros(len(innovation), dtype=bool)
    (points, instrument) = neighbours
    if len(large) <= _BACKERS:
        return agreed
    near = cKDTree(points).query(points[large], min(4 * _ASKED, len(points)))[1]
    is_other = instrument[near] != instrument[large, None]
    asked = is_other & (np.cumsum(is_other, axis=1) <= _ASKED)
    ratio = departure[near] / departure[large, None]
    agreeing = asked & np.isin(near, large) & (ratio > _LEAST_RATIO)
    agreed[large] = agreeing.sum(axis=1) >= _BACKERS
    # The rim of a storm has few neighbours inside it.
    agreed[large] |= np.any(agreeing & agreed[near] & (ratio > 1), axis=1)
    return agreed


def clustered(rejected: BoolArray, neighbours: Neighbours) -> int:
    """How many of the ``rejected`` have most of their nearest other instruments rejected too."""
    rows = np.flatnonzero(rejected)
    (points, instrument) = neighbours
    if len(rows) <= _BACKERS:
        return 0
    near = cKDTree(points).query(points[rows], min(_ASKED, len(points)))[1]
    shared = rejected[near] & (instrument[near] != instrument[rows, None])
    return int(np.count_nonzero(shared.sum(axis=1) >= _BACKERS))


def gross_errors(
    residual: FloatArray, expected: FloatArray, points: FloatArray, threshold: float
) -> BoolArray:
    """Observations that the others contradict, given what leaving each one out showed.

    A gross error spoils its neighbours' residuals too, so only the worst among neighbours counts.
    """
    gross = np.zeros(len(residual), dtype=bool)
    if len(residual) < _FEWEST_TO_COMPARE:
        return gross
    size = np.abs(residual) / expected
    usual, widening = (np.quantile(np.abs(k), 0.7) / special.ndtri(0.85) for k in (residual, size))
    # Where the expected sizes are far out, they cannot bear a tighter limit.
    limit = threshold * (max(widening, 1.0) - _MARGIN * np.clip(2.5 - widening, 0.0, 1.0))
    limit *= max(1.0, -special.ndtri(0.005 / len(size)) / 5)  # chance reaches further among many
    suspects = np.flatnonzero((size > limit) & (np.abs(residual) > threshold / 3 * usual))
    if len(suspects):
        near = cKDTree(points).query(points[suspects], min(_NEIGHBORS, len(size)))[1]
        gross[suspects] = size[suspects] >= size[near].max(axis=1)
    return gross


def units_mistake(values: FloatArray, predicted: FloatArray, expected: FloatArray) -> str | None:
    """The mix-up that would explain nearly all of a large misfit, if there is one."""
    misfit = np.median(np.abs(values - predicted))
    if misfit < CLEARLY_FINE * np.median(expected):
        return None
    left = {
        name: np.median(np.abs(values * factor + offset - predicted))
        for name, (factor, offset) in _MISTAKES.items()
    }
    best = min(left, key=left.__getitem__)
    # Shrinking the values to nothing explains nothing, so the rest must be small beside the prior.
    yardstick = misfit if _MISTAKES[best][1] else min(misfit, np.median(np.abs(predicted)))
    return best if left[best] < yardstick / 8 else None


def screen(
    table: Table,
    predicted: Predicted,
    threshold: float | None,
    neighbours_of: Callable[[IntArray], Neighbours | None],
) -> BoolArray:
    """Which entries are outliers. A likely mistake of units gets a warning."""
    rejected = np.zeros(len(predicted.rows), dtype=bool)
    if table.censored.any():
        predicted = replace(predicted, mean=table.as_censored(predicted.rows, predicted.mean))
    innovation = predicted.innovation
    expected = np.hypot(predicted.spread, predicted.error)
    if not np.any(np.abs(innovation) > min(threshold or np.inf, CLEARLY_FINE) * expected):
        return rejected
    for sheet, variable, rows in table.parts(predicted.rows):
        entries: IntArray = np.flatnonzero(np.isin(predicted.rows, rows))
        if mistake := units_mistake(
            predicted.values[entries], predicted.mean[entries], expected[entries]
        ):
            rejected[entries] = threshold is not None
            warn(
                f"The values of {table.names[variable]!r} in {table.sheets[sheet].label} are off "
                f"by {np.median(innovation[entries]):.5g}, which looks like a units mistake: "
                f"{mistake}. "
                f"State their units with obs_units=.{_LEFT_OUT if threshold is not None else ''}"
            )
    for entries in groups(table.variable[predicted.rows]).values() if threshold else ():
        entries = entries[~rejected[entries]]
        rejected[entries] = outliers(innovation[entries], expected[entries], threshold or np.inf)
        if rejected[entries].any() and (neighbours := neighbours_of(predicted.rows[entries])):
            rejected[entries] &= ~backed(innovation[entries], neighbours)
    return rejected
