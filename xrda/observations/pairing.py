"""Which of a model's responses goes with each row of the table, by their labels and times."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrda.arrays import FloatArray, IntArray, groups
from xrda.errors import InputError
from xrda.grid.clock import Clock
from xrda.grid.roles import role_by_name
from xrda.observations.io.dates import to_times
from xrda.observations.io.numbers import as_labels
from xrda.observations.io.sheet import split_header
from xrda.observations.table import Table

_OVERHANG = 0.1  # of the outermost interval; a reading so far beyond it takes the nearest response
_SAME_ORDER = 0.95  # the correlation of positions that only a rounding to cells has moved


@dataclass(frozen=True)
class Pairing:
    """Each row lies a ``share`` of the way between two responses. It is NaN if it has none."""

    earlier: IntArray
    later: IntArray
    share: FloatArray
    unknown: str = ""  # says which row has a label that no response has
    outside: str = ""  # says which rows lie beyond the responses' times

    def applied(self, responses: FloatArray) -> FloatArray:
        earlier = responses[self.earlier].T
        later = responses[self.later].T
        with np.errstate(invalid="ignore"):  # a run that blew up
            return np.where(self.share == 0, earlier, earlier + self.share * (later - earlier)).T


class _Label(NamedTuple):
    """One label, as the table's rows and the responses have it."""

    of_rows: Any
    of_responses: Any


def _as_text(column: np.ndarray, values: np.ndarray) -> _Label:
    """Simulators change the case of names, so it counts only where it tells names apart."""
    label = _Label(as_labels(pd.Series(column)), as_labels(pd.Series(values)))
    folded = _Label(*(side.str.casefold() for side in label))
    distinct = all(new.nunique() == old.nunique() for new, old in zip(folded, label, strict=True))
    return folded if distinct else label


def _is_time(key: str, values: np.ndarray) -> bool:
    if values.dtype.kind == "O":
        return hasattr(values.flat[0], "calendar")
    return values.dtype.kind in "Mm" or (values.dtype.kind in "fiu" and role_by_name(key) == "time")


def _row_times(key: str, clock: Clock, table: Table, rows: IntArray) -> FloatArray | None:
    """The rows' times on the responses' clock, or None if they have none."""
    dates = table.numbers("when")[rows]
    if clock.kind == "date" and np.isfinite(dates).any():
        return dates
    if key not in table.labels:
        return None
    try:
        return to_times(table.labels[key].iloc[rows], clock, f"the column {key!r}")
    except InputError as error:
        message = str(error).replace("The prior's times", "The responses' times")
        raise InputError(
            message.replace(", or drop that column if the prior has one time only", "")
        ) from None


def _in_same_order(column: np.ndarray, values: np.ndarray) -> bool:
    """Whether numbers that differ, as a cell's position does from a well's, run alike."""
    if len(column) != len(values) or column.dtype.kind not in "fiuM":
        return False
    rows = column.astype(float)
    responses = values.astype(float)
    if not (np.ptp(rows) and np.ptp(responses)):
        return not np.ptp(responses)
    rising = np.all(np.diff(responses[np.lexsort((responses, rows))]) >= 0)
    return bool(rising or np.corrcoef(rows, responses)[0, 1] > _SAME_ORDER)


def _shared_labels(
    responses: xr.DataArray, table: Table, rows: IntArray
) -> tuple[dict[str, _Label], list[str]]:
    """The labels that both have, apart from times; and the positions on which they disagree."""
    labels = {}
    disagreeing = []
    for name, coordinate in responses.coords.items():
        key = split_header(str(name))[0]
        values = coordinate.values
        if coordinate.dims != ("obs",) or _is_time(key, values):
            continue
        is_text = values.dtype.kind in "OSUT"
        columns = [table.labels[key]] if key in table.labels else []
        if is_text and not columns:
            columns = [table.entries.get("id"), table.labels.get("(index)")]
        for column in (column.to_numpy()[rows] for column in columns if column is not None):
            label = _as_text(column, values)
            present = label.of_rows.isin(label.of_responses)
            is_name = (is_text or values.dtype.kind in "iu") and not role_by_name(key)
            if present.all() or (is_name and (present.any() or (is_text and key in table.labels))):
                labels[str(name)] = label
                break
            if key in table.labels and not _in_same_order(column, values):
                disagreeing.append(str(name))
    return labels, disagreeing


def _shared_time(responses: xr.DataArray, table: Table, rows: IntArray) -> _Label | None:
    for name, coordinate in responses.coords.items():
        key = split_header(str(name))[0]
        values = coordinate.values
        if coordinate.dims != ("obs",) or not _is_time(key, values):
            continue
        clock = Clock.of(values)
        try:
            times = _row_times(key, clock, table, rows)
        except InputError:
            # Days since the start beside dates, say, serve only if the order is plainly the same.
            dates = np.fmax(table.numbers("when"), table.numbers("time"))[rows]
            if _in_same_order(dates, clock.numbers(values)):
                continue
            raise
        if times is not None:
            return _Label(times.round(8), clock.numbers(values).round(8))
    return None


def _keys(labels: list[_Label], rows: int, responses: int) -> _Label:
    """A number for each combination of labels."""
    joined = [np.concatenate([np.asarray(side) for side in label]) for label in labels]
    codes = np.zeros(rows + responses, dtype=int)
    for values in joined:
        further = pd.factorize(values, use_na_sentinel=False)[0]
        codes = pd.factorize(codes * len(codes) + further)[0]
    return _Label(codes[:rows], codes[rows:])


def _in_turn(keys: _Label) -> IntArray:
    """The response for each row, or -1. Rows with equal keys take theirs in turn."""
    of_rows, of_responses = (
        pd.MultiIndex.from_arrays([side, pd.Series(side).groupby(side).cumcount()]) for side in keys
    )
    return of_responses.get_indexer(of_rows)


def _interpolating(series: _Label, time: _Label) -> Pairing:
    """Linear in time, among the responses of each row's series."""
    earlier, later = np.zeros((2, len(series.of_rows)), dtype=int)
    share = np.full(len(earlier), np.nan)
    responses_of = groups(series.of_responses)
    for key, rows in groups(series.of_rows).items():
        if (responses := responses_of.get(key)) is None:
            continue
        responses = responses[np.argsort(time.of_responses[responses])]
        known = time.of_responses[responses]
        wanted = time.of_rows[rows]
        place = np.interp(wanted, known, np.arange(len(known)))
        gaps = np.diff(known) if len(known) > 1 else np.zeros(1)
        inside = (wanted >= known[0] - _OVERHANG * gaps[0]) & (
            wanted <= known[-1] + _OVERHANG * gaps[-1]
        )
        below = np.floor(np.nan_to_num(place)).astype(int)
        earlier[rows], later[rows] = responses[below], responses.take(below + 1, mode="clip")
        share[rows] = np.where(inside, place - below, np.nan)
    return Pairing(earlier=earlier, later=later, share=share)


def paired(responses: xr.DataArray, table: Table, rows: IntArray) -> Pairing | None:
    """The pairing of responses along ``obs``. None if they share no label with the table."""
    if not responses.coords:
        return None
    labels, disagreeing = _shared_labels(responses, table, rows)
    time = _shared_time(responses, table, rows)
    sizes = (len(rows), len(responses))
    series = _keys([*labels.values()], *sizes)
    every = _keys([series, time], *sizes) if time else series
    repeats = len(np.unique(every.of_responses)) < len(responses)
    if disagreeing and repeats:
        raise InputError(
            f"The responses' {disagreeing} do not agree with the table's. Correct them, or drop "
            "them from the responses to match in order."
        )
    if not (labels or time):
        return None

    def unknown(lacking: np.ndarray) -> str:
        if not lacking.any():
            return ""
        row = int(lacking.argmax())
        named = {
            name: str(table.labels[name].iloc[rows[row]])
            if name in table.labels
            else label.of_rows.iloc[row]
            for name, label in labels.items()
        }
        return (
            f"No response is labelled {named}, as {table.describe(rows[row])} is. Correct the "
            "labels, or drop them from the responses to match in order."
        )

    order = _in_turn(every) if repeats else pd.Index(every.of_responses).get_indexer(every.of_rows)
    if (
        repeats
        and (order >= 0).all()
        and np.isin(every.of_responses, every.of_rows).sum() > len(rows)
    ):
        raise InputError(
            f"Several responses have the same {[*labels, *['time'] * bool(time)]}, and the table "
            "has rows for only some of them. Give both a further label, such as the time."
        )
    if time and (order < 0).any() and not repeats:
        pairing = _interpolating(series, time)
        has_series = np.isin(*series)
        beyond = np.flatnonzero(has_series & np.isnan(pairing.share))
        outside = (
            f"{len(beyond)} observations, the first in {table.describe(rows[beyond[0]])}, lie "
            "outside the times of the responses, and are not used. Run the model for longer."
            if len(beyond)
            else ""
        )
        return Pairing(
            earlier=pairing.earlier,
            later=pairing.later,
            share=pairing.share,
            unknown=unknown(~has_series),
            outside=outside,
        )
    if time and (order < 0).any():
        order = _in_turn(series)
        if (order < 0).any() or not _in_same_order(time.of_rows, time.of_responses[order]):
            raise InputError(
                "Some of the table's times are not among the responses', and several responses "
                "share a time, so they cannot be interpolated. Label them by site too."
            )
    share = np.where(order < 0, np.nan, 0.0)
    return Pairing(earlier=order, later=order, share=share, unknown=unknown(order < 0))
