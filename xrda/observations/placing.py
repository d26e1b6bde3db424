"""Where on the grid, and in which analysis, each observation belongs."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.errors import InputError
from xrda.geometry.interpolation import Stencil, along, exactly
from xrda.grid.clock import Clock
from xrda.grid.fields import Field
from xrda.grid.layout import Batch, Layout
from xrda.grid.roles import holds_times
from xrda.observations.io.numbers import as_text
from xrda.observations.table import Status, Table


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


def reject(status: IntArray, which: BoolArray | IntArray, reason: Status) -> None:
    """Record a reason for the entries that have none yet."""
    status[which] = np.where(status[which] == Status.USED, reason, status[which])


class Placement:
    """Interpolation weights over all cells for some ``rows``; reasons go into ``status``.

    With ``anywhere``, a quantity that is no state variable is placed on the largest one's grid.
    """

    def __init__(
        self,
        table: Table,
        layout: Layout,
        status: IntArray,
        rows: IntArray,
        nearest: bool,
        anywhere: bool,
    ) -> None:
        self._table, self._layout, self.status, self._nearest = table, layout, status, nearest
        self._anywhere = anywhere
        largest = max(layout.fields.values(), key=lambda field: field.size)
        fields = [layout.fields.get(name, largest if anywhere else None) for name in table.names]
        if fields and not any(fields):
            raise InputError(
                f"The observations are of {table.names[:10]}, but the state variables are "
                f"{list(layout.fields)}. Match them with columns={{old: new}}."
            )
        parts: list[tuple[np.ndarray, ...]] = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
        for sheet, variable, mine in table.parts(rows):
            if (field := fields[variable]) is None:
                self.reject(mine, Status.UNKNOWN_VARIABLE)
                continue
            stencil = self._stencil(field, sheet, mine)
            self.reject(mine[~stencil.inside], Status.OUTSIDE_GRID)
            at, corner = np.nonzero((stencil.weights > 1e-9) & (status[mine, None] == Status.USED))
            cells = stencil.cells[at, corner] + layout.cells[field.name].start
            parts.append((stencil.weights[at, corner], mine[at], cells))
        weights, entries, cells = map(np.concatenate, zip(*parts, strict=True))
        self.weights = sparse.csr_array(
            (weights, (entries, cells)), shape=(len(table), layout.size)
        )

    def reject(self, which: IntArray, reason: Status) -> None:
        reject(self.status, which, reason)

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
                if len(coordinate) > 1 and not (self._anywhere and dim in field.labels):
                    raise refuse(f"a position along {key!r}")
                stencil = stencil.crossed(exactly(np.zeros(len(rows), dtype=int)), len(coordinate))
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
        for name in (name for name in self._layout.single_values if name in columns):
            only = np.ravel(self._layout.dataset.variables[name].values)
            stencil = stencil.crossed(exactly(_label_positions(only, columns[name])), 1)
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


class Assignment:
    """Which analyses each entry may join, by its time and its labels along batch dimensions."""

    def __init__(self, table: Table, layout: Layout, status: IntArray, window: object) -> None:
        entries, schedule = table.entries, layout.schedule
        self._schedule, self._count = schedule, len(table)
        self._keys: dict[str, FloatArray] = {}
        for dim in layout.batch_dims:
            if f"at:{dim}" in entries:
                at = _label_positions(layout.dataset[dim].values, entries[f"at:{dim}"].to_numpy())
                self._keys[dim] = at.astype(float)
                timelike = holds_times(layout.dataset[dim].variable) or dim == "month"
                reject(
                    status, at < 0, Status.OUTSIDE_TIME_WINDOW if timelike else Status.OUTSIDE_GRID
                )
        covered = set(self._keys)
        if schedule is None and window is not None and len(entries):
            raise InputError(
                "time_window= does not apply where times are analysed jointly: observations are "
                "interpolated in time. Leave it out."
            )
        if schedule and "time" in entries:
            times = table.numbers("time").copy()
            if schedule.times.size == 1:  # a source with no time column is of the prior's time
                timed = entries.groupby("sheet")["time"].transform("count").to_numpy() > 0
                times[~timed] = schedule.times.values.item()
            self._keys[""] = schedule.nearest(times, window)
            reject(status, np.isnan(self._keys[""]), Status.OUTSIDE_TIME_WINDOW)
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
        if not self._keys:
            return np.arange(self._count)
        schedule = self._schedule
        key = tuple(
            float(batch[dim])
            if dim or not schedule
            else schedule.times.isel(batch, missing_dims="ignore").values.item()
            for dim in self._keys
        )
        return self._groups.get(key if len(key) > 1 else key[0], np.empty(0, dtype=int))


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
