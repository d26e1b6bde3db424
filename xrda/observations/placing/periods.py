"""The weights of a prior's times in a mean or a sum over a period."""

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray
from xrda.grid.layout import Layout
from xrda.observations.table import Table

_SLACK = 0.01  # of a period: calendars differ by a day in a year


def runs(counts: IntArray) -> tuple[IntArray, IntArray]:
    """For runs of these lengths one after another, each item's run and its place within it."""
    owner = np.arange(len(counts)).repeat(counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def _implied(times: FloatArray, summed: bool) -> FloatArray:
    """An amount has fallen since the time before, and a state holds until halfway to the next."""
    outer = np.concatenate([[2 * times[0] - times[1]], times, [2 * times[-1] - times[-2]]])
    edges = outer[:-1] if summed else (outer[1:] + outer[:-1]) / 2
    return np.column_stack([edges[:-1], edges[1:]])


def _overlaps(
    bounds: FloatArray, start: FloatArray, end: FloatArray, summed: bool
) -> sparse.csr_array:
    low, high = bounds.T
    first = np.searchsorted(np.maximum.accumulate(high), start, "right")
    row, offset = runs(np.maximum(np.searchsorted(low, end, "left") - first, 0))
    times_read = first[row] + offset
    length = end - start
    overlap = (
        np.minimum(high[times_read], end[row]) - np.maximum(low[times_read], start[row])
    ).clip(0)
    total = np.bincount(row, overlap, len(start))
    # Bounds that overlap, as those of a running total do, cannot be added up.
    kept = (overlap > 1e-7 * length[row]) & (np.abs(total / length - 1) <= _SLACK)[row]
    weights = overlap[kept] / ((high - low)[times_read] if summed else total[row])[kept]
    return sparse.csr_array((weights, (row[kept], times_read[kept])), (len(start), len(bounds)))


def period_weights(
    times: FloatArray, bounds: FloatArray | None, table: Table, rows: IntArray
) -> sparse.csr_array:
    """(row, time). A row is empty unless the times cover its period."""
    start, end, total = (table.numbers(key)[rows] for key in ("start", "time", "sum"))
    order = np.unique(times, return_index=True)[1]
    order = order[np.isfinite(times[order])]
    weights = sparse.csr_array((len(rows), len(times)))
    if bounds is None and len(order) == 1:  # nothing says what it stands for
        held = np.flatnonzero((start <= times[order]) & (times[order] <= end))
        return sparse.csr_array(
            (np.ones(len(held)), (held, order.repeat(len(held)))), weights.shape
        )
    for summed in (False, True):
        if len(periods := np.flatnonzero(np.isfinite(start) & ((total == 1) == summed))):
            intervals = _implied(times[order], summed) if bounds is None else np.sort(bounds[order])
            part = _overlaps(intervals, start[periods], end[periods], summed).tocoo()
            weights += sparse.csr_array(
                (part.data, (periods[part.row], order[part.col])), weights.shape
            )
    return weights


def over_schedule(table: Table, layout: Layout) -> sparse.csr_array | None:
    """The weights of the separate analyses' times, if there are such times and any periods."""
    if layout.schedule is None or "start" not in table.entries:
        return None
    times = layout.schedule.times.values.ravel()
    return period_weights(times, layout.schedule.bounds, table, np.arange(len(table)))


def covering(layout: Layout, table: Table) -> Layout:
    """The layout with all times in one analysis, if an observation is of several."""
    weights = over_schedule(table, layout)
    if weights is None or np.diff(weights.indptr).max(initial=0) < 2:
        return layout
    return layout.jointly()
