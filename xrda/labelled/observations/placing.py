"""Where on the grid, and in which analysis, each observation belongs."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.errors import InputError
from xrda.geometry.interpolation import Stencil, along, exactly
from xrda.labelled.clock import Clock
from xrda.labelled.fields import Field
from xrda.labelled.layout import Batch, Layout
from xrda.labelled.observations.numbers import as_text
from xrda.labelled.observations.table import Status, Table
from xrda.labelled.roles import as_numbers, holds_times


def _label_positions(labels: np.ndarray, values: np.ndarray) -> IntArray:
    """The index of each value among the labels, or -1."""
    if labels.dtype.kind in "mM" or (labels.dtype.kind == "O" and hasattr(labels[0], "calendar")):
        labels = Clock.of(labels).numbers(labels)
    if labels.dtype.kind not in "fiu":
        texts = as_text(pd.Series(labels.tolist(), dtype=object))
        index = {text: at for at, text in enumerate(texts)}
        return pd.Series(values).map(index).fillna(-1).to_numpy(dtype=int)
    stencil = along(labels.astype(float), values.astype(float))
    side = stencil.weights.argmax(axis=1)[:, None]
    hit = stencil.inside & (stencil.weights.max(axis=1) > 1 - 1e-3)
    return np.where(hit, np.take_along_axis(stencil.cells, side, axis=1)[:, 0], -1)


class Placement:
    """Interpolation weights over all cells, and the reasons known before any member is read."""

    def __init__(
        self, table: Table, layout: Layout, window: object, *, on_grid: bool, nearest: bool = False
    ) -> None:
        self._table, self._layout, self._nearest = table, layout, nearest
        self.status = np.zeros(len(table), dtype=np.int8)
        self.reject(np.isnan(table.numbers("value")), Status.MISSING_VALUE)
        self.weights = self._weights() if on_grid else None
        self._assign(window)

    def reject(self, which: BoolArray | IntArray, reason: Status) -> None:
        """Record a reason for the entries that have none yet."""
        self.status[which] = np.where(self.status[which] == Status.USED, reason, self.status[which])

    def _weights(self) -> sparse.csr_array:
        entries, layout = self._table.entries, self._layout
        placed_on = "placed_on" if "placed_on" in entries else "variable"
        known = entries[placed_on].isin(list(layout.fields)).to_numpy()
        if len(known) and not known.any():
            raise InputError(
                f"The observations are of {entries['variable'].unique()[:10].tolist()}, but the "
                f"state variables are {list(layout.fields)}. Match them with columns={{old: new}}."
            )
        self.reject(~known, Status.UNKNOWN_VARIABLE)
        parts: list[tuple[np.ndarray, ...]] = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
        for (sheet, name), rows in entries.groupby(["sheet", placed_on]).indices.items():
            if name in layout.fields:
                stencil = self._stencil(layout.fields[name], sheet, rows)
                self.reject(rows[~stencil.inside], Status.OUTSIDE_GRID)
                at, corner = np.nonzero((stencil.weights > 1e-9) & (self.status[rows, None] == 0))
                cells = stencil.cells[at, corner] + layout.cells[name].start
                parts.append((stencil.weights[at, corner], rows[at], cells))
        weights, rows, cells = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((weights, (rows, cells)), shape=(len(entries), layout.size))

    def _stencil(self, field: Field, sheet_number: int, rows: IntArray) -> Stencil:
        sheet, entries = self._table.sheets[sheet_number], self._table.entries
        columns = {k[3:]: entries[k].to_numpy()[rows] for k in sheet.columns if k.startswith("at:")}
        if "time" in entries:
            columns["time"] = entries["time"].to_numpy()[rows]

        def refuse(wanted: str) -> InputError:
            return InputError(
                f"Observations of {field.name!r} need {wanted}, but {sheet.label} has "
                f"{sheet.offered}. Add the columns, or rename them with columns={{old: new}}."
            )

        axes = [(dim, dim, labels) for dim, labels in field.labels.items()]
        stencil = exactly(np.zeros(len(rows), dtype=int))
        for axis in filter(None, (field.time, field.vertical)):
            axes.append(
                ("time" if axis is field.time else axis.name, axis.dim, axis.variable.values)
            )
        for key, dim, coordinate in axes:
            if key not in columns:
                if len(coordinate) > 1:
                    raise refuse(f"a position along {key!r}")
                continue
            self.reject(rows[pd.isna(columns[key])], Status.BAD_POSITION)
            if dim in field.labels:
                step = exactly(_label_positions(coordinate, columns[key]))
            elif key == "time":
                step = along(Clock.of(coordinate).numbers(coordinate), columns[key])
                self.reject(rows[~step.inside], Status.OUTSIDE_TIME_WINDOW)
            elif field.vertical:
                step = along(
                    field.vertical.scaled(coordinate.astype(float)),
                    field.vertical.scaled(columns[key]),
                )
            stencil = stencil.crossed(step, len(coordinate))
        for name in self._layout.single_pressure_levels:
            if name in columns:
                level = as_numbers(self._layout.dataset.variables[name]).ravel()
                stencil = stencil.crossed(along(level, columns[name]), 1)
        if grid := field.horizontal:
            keys = grid.position_columns(columns)
            if keys is None:
                raise refuse(f"positions as {grid.wanted()}")
            self.reject(rows[_impossible({key: columns[key] for key in keys})], Status.BAD_POSITION)
            live = self.status[rows] == Status.USED
            points = {key: np.where(live, columns[key], np.nan) for key in keys}
            with np.errstate(invalid="ignore"):
                step = grid.locate(points, len(rows), self._nearest)
            stencil = stencil.crossed(step, int(np.prod([field.sizes[dim] for dim in grid.dims])))
        return stencil

    def _assign(self, window: object) -> None:
        """Note, for each batch dimension or the valid time, which analyses an entry may join."""
        layout, entries, schedule = self._layout, self._table.entries, self._layout.schedule
        self._keys: dict[str, FloatArray] = {}
        for dim in layout.batch_dims:
            if f"at:{dim}" in entries:
                at = _label_positions(layout.dataset[dim].values, entries[f"at:{dim}"].to_numpy())
                self._keys[dim] = at.astype(float)
                timelike = holds_times(layout.dataset[dim].variable) or dim == "month"
                self.reject(at < 0, Status.OUTSIDE_TIME_WINDOW if timelike else Status.OUTSIDE_GRID)
        covered = set(self._keys)
        if schedule is None and window is not None and len(entries):
            raise InputError(
                "time_window= does not apply where times are analysed jointly: observations are "
                "interpolated in time. Leave it out."
            )
        if schedule and "time" in entries:
            times = self._table.numbers("time").copy()
            if schedule.times.size == 1:  # a source with no time column is of the prior's time
                timed = entries.groupby("sheet")["time"].transform("count").to_numpy() > 0
                times[~timed] = schedule.times.values.item()
            self._keys[""] = schedule.nearest(times, window)
            self.reject(np.isnan(self._keys[""]), Status.OUTSIDE_TIME_WINDOW)
            covered.update(map(str, schedule.times.dims))
        for dim in layout.batch_dims:
            if dim not in covered and layout.dataset.sizes[dim] > 1 and len(entries):
                column = "time" if schedule and dim in schedule.times.dims else dim
                raise InputError(
                    f"Each {dim!r} of the prior is a separate analysis, but the observations do "
                    f"not say which they belong to. Add a {column!r} column, or select one {dim!r}."
                )
        keys = pd.DataFrame(self._keys)
        self._groups = keys.groupby(list(self._keys)).indices if self._keys else {}

    def rows(self, batch: Batch) -> IntArray:
        """The entries that belong to an analysis and have no reason against them."""
        if not self._keys:
            return np.flatnonzero(self.status == Status.USED)
        schedule = self._layout.schedule
        key = tuple(
            float(batch[dim])
            if dim or not schedule
            else schedule.times.isel(batch, missing_dims="ignore").values.item()
            for dim in self._keys
        )
        rows = self._groups.get(key if len(key) > 1 else key[0], np.empty(0, dtype=int))
        return rows[self.status[rows] == Status.USED]


def _impossible(columns: Mapping[str, FloatArray]) -> BoolArray:
    limits = {"latitude": (-90.0001, 90.0001), "longitude": (-540.0, 720.0)}
    bad = np.zeros(len(next(iter(columns.values()), ())), dtype=bool)
    for key, values in columns.items():
        low, high = limits.get(key, (-np.inf, np.inf))
        bad |= ~((values > low) & (values < high))
    return bad


def off_masked_cells(
    weights: sparse.csr_array, valid: BoolArray
) -> tuple[sparse.csr_array, BoolArray]:
    """Weights over valid cells only, and which rows have a valid cell as their nearest."""
    kept = weights.copy()
    kept.data *= valid[kept.indices]
    kept.eliminate_zeros()
    if not weights.shape[0]:
        return kept, np.empty(0, dtype=bool)
    heaviest = [matrix.max(axis=1).toarray().ravel() for matrix in (kept, weights)]
    total = kept.sum(axis=1)
    kept.data /= np.repeat(total, np.diff(kept.indptr))
    return kept, (heaviest[0] >= heaviest[1] - 1e-9) & (total > 0)
