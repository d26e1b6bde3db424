"""Where on the grid each observation belongs."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.errors import InputError
from xrda.geometry.interpolation import Stencil, along, exactly
from xrda.grid.clock import Clock
from xrda.grid.fields import Field
from xrda.grid.layout import Layout
from xrda.observations.io.numbers import as_text
from xrda.observations.table import Status, Table, reject


def label_positions(labels: np.ndarray, values: np.ndarray) -> IntArray:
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

        first = exactly(np.zeros(len(rows), dtype=int))

        def along_axis(key: str, dim: str) -> np.ndarray | None:
            if key in columns:
                self.reject(rows[pd.isna(columns[key])], Status.BAD_POSITION)
            elif field.sizes[dim] > 1 and not (self._anywhere and dim in field.labels):
                raise refuse(f"a position along {key!r}")
            return columns.get(key)

        outer = first
        for dim, labels in field.labels.items():
            given = along_axis(dim, dim)
            step = first if given is None else exactly(label_positions(labels, given))
            outer = outer.crossed(step, len(labels))
        if field.time:
            times, given = field.time.variable.values, along_axis("time", field.time.dim)
            step = first if given is None else along(Clock.of(times).numbers(times), given)
            self.reject(rows[~step.inside], Status.OUTSIDE_TIME_WINDOW)
            outer = outer.crossed(step, len(times))
        levels = along_axis(field.vertical.name, field.vertical.dim) if field.vertical else None
        for name in (name for name in self._layout.single_values if name in columns):
            only = np.ravel(self._layout.dataset.variables[name].values)
            outer = outer.crossed(exactly(label_positions(only, columns[name])), 1)

        inner, size = first, 1
        if grid := field.horizontal:
            keys = grid.position_columns(columns)
            if keys is None:
                raise refuse(f"positions as {grid.wanted()}")
            self.reject(rows[_impossible({key: columns[key] for key in keys})], Status.BAD_POSITION)
            live = self.status[rows] == Status.USED
            points = {key: np.where(live, columns[key], np.nan) for key in keys}
            with np.errstate(invalid="ignore"):
                inner = grid.locate(points, len(rows), self._nearest)
            size = int(np.prod([field.sizes[dim] for dim in grid.dims]))
        if field.vertical and levels is not None:
            inner = field.vertical.locate(inner, size, levels)
            size *= field.sizes[field.vertical.dim]
        return outer.crossed(inner, size)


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
