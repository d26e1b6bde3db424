"""Where on the grid each observation belongs."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.covariance.operators import selection
from xrda.errors import InputError, warn
from xrda.geometry.interpolation import Stencil, along, exactly
from xrda.grid.clock import Clock, bounds_of
from xrda.grid.fields import Field
from xrda.grid.layout import Layout
from xrda.grid.levels.vertical import lone_layer
from xrda.grid.units import conversion, same_kind, stated
from xrda.observations.io.numbers import as_labels, as_text
from xrda.observations.io.places import level_remedy
from xrda.observations.placing.footprints import under_footprints
from xrda.observations.placing.periods import period_weights, runs
from xrda.observations.table import Status, Table, reject

_PREFERRED = ("pressure", "depth", "height", "altitude")
_NOTICEABLE_TURN = np.deg2rad(2)


def label_positions(labels: np.ndarray, values: np.ndarray) -> IntArray:
    """The index of each value among the labels, or -1."""
    if labels.dtype.kind in "mM" or (labels.dtype.kind == "O" and hasattr(labels[0], "calendar")):
        labels = Clock.of(labels).numbers(labels)
    if labels.dtype.kind not in "fiu":
        texts = as_text(pd.Series(labels.tolist(), dtype=object))
        # A reader takes the leading zeros from a number, so those may be lacking.
        index = {
            text: place for names in (as_labels(texts), texts) for place, text in enumerate(names)
        }
        return pd.Series(values).map(index).fillna(-1).to_numpy(dtype=int)
    stencil = along(labels.astype(float), values.astype(float))
    side = stencil.weights.argmax(axis=1)[:, None]
    hit = stencil.inside & (stencil.weights.max(axis=1) > 1 - 1e-3)
    return np.where(hit, np.take_along_axis(stencil.cells, side, axis=1)[:, 0], -1)


def in_columns(table: Table, layout: Layout, status: IntArray) -> sparse.csr_array:
    """Each entry on the first cell of the independent column that it names."""
    positions = []
    for dim in layout.column_dims:
        if f"at:{dim}" not in table.entries and len(table):
            raise InputError(
                f"Each {dim!r} of the prior is a separate analysis, but the observations do not "
                f"say which they belong to. Add a {dim!r} column."
            )
        labels = table.entries.get(f"at:{dim}", pd.Series()).to_numpy()
        positions.append(label_positions(layout.dataset[dim].values, labels))
        reject(status, positions[-1] < 0, Status.OUTSIDE_GRID)
    length = next(iter(layout.fields.values())).size // int(np.prod(layout.column_shape))
    return selection(
        np.ravel_multi_index(positions, layout.column_shape, "clip") * length, layout.size
    )


def _rows_of(stencil: Stencil, rows: IntArray) -> Stencil:
    return Stencil(*(part[rows] for part in stencil))  # type: ignore[arg-type]


def _replaced(stencil: Stencil, rows: IntArray, new: Stencil) -> Stencil:
    width = max(stencil.cells.shape[1], new.cells.shape[1])
    padded: list[np.ndarray] = [
        np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in (*stencil[:2], *new[:2])
    ]
    padded[0][rows], padded[1][rows], stencil.inside[rows] = padded[2], padded[3], new.inside
    return Stencil(padded[0], padded[1], stencil.inside)


class _OnField:
    """Some ``rows`` of one sheet, set against one field. Reasons go into ``status``."""

    def __init__(self, placement: "Placement", field: Field, sheet: int, rows: IntArray) -> None:
        table = placement.table
        self._layout = placement.layout
        self._placement = placement
        self._field = field
        self._rows = rows
        self._sheet = table.sheets[sheet]
        self._columns = {key: table.entries[key].to_numpy()[rows] for key in self._sheet.keys}
        self._first = exactly(np.zeros(len(rows), dtype=int))
        self._points: dict[str, FloatArray] = {}
        self.centre = self._horizontal()

    def _reject(self, which: BoolArray | IntArray, reason: Status) -> None:
        reject(self._placement.status, self._rows[which], reason)

    def _refuse(self, wanted: str, remedy: str = "") -> InputError:
        return InputError(
            f"Observations of {self._field.name!r} need {wanted}, but {self._sheet.label} has "
            f"{list(self._sheet.roles)}. "
            + (remedy or "Add the columns, or rename them with columns={old: new}.")
        )

    def _by_label(self, dim: str) -> tuple[IntArray, bool] | None:
        """The index that a label along ``dim`` gives, and whether that label is text."""
        for key in (key for key in self._columns if key.startswith("site:")):
            labels = self._layout.dataset.variables[key.removeprefix("site:")]
            if labels.dims == (dim,):
                known = as_labels(pd.Series(labels.values)).drop_duplicates(keep=False)
                place = pd.Index(known).get_indexer(self._columns[key])
                return np.append(known.index, -1)[place], labels.dtype.kind not in "fiu"
        return None

    def _horizontal(self) -> Stencil:
        if not (grid := self._field.horizontal):
            return self._first
        positions = {k[3:]: column for k, column in self._columns.items() if k.startswith("at:")}
        named = self._by_label(grid.dims[0]) if len(grid.dims) == 1 else None
        if (keys := grid.position_columns(positions)) is None or (named and not keys):
            if named is None:
                raise self._refuse(
                    f"positions as {grid.wanted()}",
                    "Add the columns, or rename them with columns={old: new}. For a file of one "
                    "station, give position={'latitude': ..., 'longitude': ...}.",
                )
            return exactly(named[0])
        unnamed = named[0] < 0 if named and named[1] else self._first.inside
        self._reject(
            _impossible({k: positions[k] for k in keys}, len(unnamed)) & unnamed,
            Status.BAD_POSITION,
        )
        live = (self._placement.status[self._rows] == Status.USED) & unnamed
        self._points = {key: np.where(live, positions[key], np.nan) for key in keys}
        with np.errstate(invalid="ignore"):
            stencil = grid.locate(self._points, len(live), self._placement.nearest)
        if named and len(by_name := np.flatnonzero(~unnamed)):
            return _replaced(stencil, by_name, exactly(named[0][by_name]))
        return stencil

    def turn(self) -> FloatArray:
        assert self._field.horizontal is not None
        with np.errstate(invalid="ignore"):
            angle = self._field.horizontal.turn(self._points, self.centre)
        return np.where(self.centre.inside, np.nan_to_num(angle), 0.0)

    def _labels(self) -> Stencil:
        """The stencil along the dimensions without a metric. What selection left must fit too."""
        stencil = self._first
        layout = self._layout
        columns = self._columns
        for dim, labels in self._field.labels.items():
            step = self._first
            if (wanted := columns.get(f"at:{dim}")) is not None:
                self._reject(pd.isna(wanted), Status.BAD_POSITION)
                step = exactly(label_positions(labels, wanted))
            elif named := self._by_label(dim):
                step = exactly(named[0])
            elif len(labels) > 1 and not self._placement.anywhere:
                raise self._refuse(f"a position along {dim!r}")
            stencil = stencil.crossed(step, len(labels))
        for name in (name for name in layout.single_values if f"at:{name}" in columns):
            only = np.ravel(layout.dataset.variables[name].values)
            stencil = stencil.crossed(exactly(label_positions(only, columns[f"at:{name}"])), 1)
        return stencil._replace(inside=stencil.inside & self._in_lone_layer())

    def _in_lone_layer(self) -> BoolArray:
        field = self._field
        name = self._layout.single_depth
        depth = self._columns.get("level:depth")
        if depth is None or field.vertical or not (name or field.is_sea_surface):
            return self._first.inside
        level = np.zeros(1)
        if name and not field.is_sea_surface:
            units = stated(self._layout.dataset[name].attrs.get("units")) or "m"
            scale = conversion(units, "m", name)[0] if same_kind(units, "m") else 1.0
            level += abs(self._layout.dataset[name].item()) * scale
        low, high = lone_layer("depth", level)
        return ~((depth < low) | (depth > high))

    def _in_time(self, owner: IntArray) -> tuple[IntArray, Stencil]:
        """A stencil with a row for each time that a sample reads, and the sample that it is for."""
        axis = self._field.time
        table = self._placement.table
        samples: IntArray = np.arange(len(owner))
        if axis is None or "time" not in table.entries:
            if axis and axis.variable.size > 1:
                raise self._refuse("a position along 'time'")
            return samples, _rows_of(self._first, owner)
        times = Clock.of(axis.variable.values).numbers(axis.variable.values)
        observed = table.numbers("time")[self._rows]
        self._reject(np.isnan(observed), Status.BAD_POSITION)
        step = along(times, observed)
        lasting = np.isfinite(self._columns.get("start", np.nan * observed))
        if not lasting.any():
            self._reject(~step.inside, Status.OUTSIDE_TIME_WINDOW)
            return samples, _rows_of(step, owner)
        bounds = bounds_of(self._layout.dataset, axis.variable)
        weights = period_weights(times, bounds, table, self._rows)
        entry, corner = np.nonzero((step.inside & ~lasting)[:, None] & (step.weights > 0))
        points = step.weights[entry, corner], (entry, step.cells[entry, corner])
        weights += sparse.csr_array(points, weights.shape)
        counts = np.diff(weights.indptr)
        self._reject(counts == 0, Status.OUTSIDE_TIME_WINDOW)
        samples, offset = runs(counts[owner])
        entry = weights.indptr[owner[samples]] + offset
        return samples, exactly(weights.indices[entry].astype(int))._replace(
            weights=weights.data[entry, None]
        )

    def _on_levels(self, owner: IntArray, columns: Stencil) -> Stencil:
        """Each row goes by the first kind of level that it has."""
        field = self._field
        axis = self._field.vertical
        if axis is None:
            return columns
        kinds = [
            k for k in _PREFERRED if k in axis.measures and (field.has_levels or k != "altitude")
        ]
        keys = {None: f"at:{axis.name}"} | {kind: f"level:{kind}" for kind in kinds}
        by_kind = {kind: self._columns[key] for kind, key in keys.items() if key in self._columns}
        if not by_kind and field.has_levels:
            raise self._refuse(f"a position along {axis.name!r}", level_remedy(axis))
        pending = np.ones(len(self._rows), dtype=bool)
        stencil = None
        for kind, levels in by_kind.items():
            of_kind = pending & np.isfinite(levels)
            pending &= ~of_kind
            if of_kind.all():
                return axis.locate(kind, field.ordered_sizes, columns, levels[owner])
            samples = np.flatnonzero(of_kind[owner])
            part = axis.locate(
                kind, field.ordered_sizes, _rows_of(columns, samples), levels[owner[samples]]
            )
            stencil = _replaced(
                stencil or columns._replace(inside=columns.inside.copy()), samples, part
            )
        self._reject(pending & field.has_levels, Status.BAD_POSITION)
        return stencil or columns

    def weights(self) -> tuple[FloatArray, IntArray, IntArray]:
        """The interpolation weights, with their rows, counted among these, and their cells in the
        state.
        """
        field = self._field
        grid = self._field.horizontal
        count = len(self._rows)
        owner: IntArray = np.arange(count)
        stencil = self.centre
        size = 1
        if grid:
            size = int(np.prod([field.sizes[dim] for dim in grid.dims]))
            areas = {
                k: v for k, v in self._columns.items() if k.startswith(("footprint", "width:"))
            }
            if areas and size > 1:
                owner, stencil = under_footprints(grid, field.sizes, stencil, self._points | areas)
        labels = self._labels()
        (samples, times) = self._in_time(owner)
        owner = owner[samples]
        stencil = _rows_of(stencil, samples)
        outer = _rows_of(labels, owner).crossed(
            times, field.time.variable.size if field.time else 1
        )
        columns = outer.crossed(stencil, size)
        stencil = self._on_levels(owner, columns)
        share = columns.weights.sum(axis=1)
        whole, left = (
            np.bincount(owner, amount, count) for amount in (share, share * stencil.inside)
        )
        self._reject((left < whole / 2) | (left == 0), Status.OUTSIDE_GRID)
        total = stencil.weights.sum(axis=1)
        scale = (
            share / np.where(total > 0, total, 1.0) * (whole / np.where(left > 0, left, 1))[owner]
        )
        sample, corner = np.nonzero((stencil.weights > 1e-9) & stencil.inside[:, None])
        cells = stencil.cells[sample, corner] + self._layout.cells[field.name].start
        return stencil.weights[sample, corner] * scale[sample], owner[sample], cells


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
        self.table = table
        self.layout = layout
        self.status = status
        self.nearest = nearest
        self.anywhere = anywhere
        self._whole = len(rows) == len(table)
        largest = max(layout.fields.values(), key=lambda field: field.size)
        fields = [layout.fields.get(name, largest if anywhere else None) for name in table.names]
        if fields and not any(fields):
            raise InputError(
                f"The observations are of {table.names[:10]}, but the state variables are "
                f"{list(layout.fields)}. Match them with columns={{old: new}}."
            )
        parts: list[tuple[np.ndarray, ...]] = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
        for sheet, variable, of_part in table.parts(rows):
            if (field := fields[variable]) is None:
                reject(status, of_part, Status.UNKNOWN_VARIABLE)
            else:
                parts += self._parts(field, sheet, of_part)
        weights, entries, cells = map(np.concatenate, zip(*parts, strict=True))
        kept = (status[entries] == Status.USED) & (np.abs(weights) > 1e-12)
        self.weights = sparse.csr_array(
            (weights[kept], (entries[kept], cells[kept])), shape=(len(table), layout.size)
        )

    def _parts(self, field: Field, sheet: int, rows: IntArray) -> Iterator[tuple[np.ndarray, ...]]:
        """An eastward or northward component reads both of those along the grid's axes."""
        placed = _OnField(self, field, sheet, rows)
        weights, entry, cells = placed.weights()
        pairs = (pair for pair in self.layout.vectors if field.name in (pair.first, pair.second))
        vector = next((pair for pair in pairs if not self.anywhere), None)
        if vector and vector.assumed and self._whole and field.name == vector.first:
            turned = self.table.numbers("turned")[rows] == 1
            if turned.any() and np.any(np.abs(placed.turn()[turned]) > _NOTICEABLE_TURN):
                warn(
                    f"The grid is rotated, and {vector.first!r} and {vector.second!r} do not say "
                    "whether they follow its axes. They are taken as eastward and northward. Give "
                    "them standard names: x_wind or eastward_wind, sea_water_x_velocity and so on."
                )
        if vector is None or not vector.along_grid:
            yield weights, rows[entry], cells
            return
        angle = placed.turn()
        turned = self.table.numbers("turned")[rows]
        if self._whole and np.any(np.isnan(turned) & (np.abs(angle) > _NOTICEABLE_TURN)):
            way = "east" if field.name == vector.first else "north"
            warn(
                f"{field.name!r} is along the grid, which is rotated by up to "
                f"{np.rad2deg(np.abs(angle).max()):.0f} degrees, and so are the observations of "
                f"that name taken to be. If they are {way}ward, say so with "
                f"columns={{{field.name!r}: '{way}ward_{vector.quantities[0]}'}}."
            )
        angle = np.where(turned == 1, angle, 0.0)
        yield weights * np.cos(angle)[entry], rows[entry], cells
        if len(both := np.flatnonzero(np.abs(np.sin(angle)) > 1e-9)):
            other, sign = (vector.second, -1) if field.name == vector.first else (vector.first, 1)
            weights, entry, cells = _OnField(
                self, self.layout.fields[other], sheet, rows[both]
            ).weights()
            yield sign * weights * np.sin(angle[both])[entry], rows[both][entry], cells


def _impossible(columns: Mapping[str, FloatArray], count: int) -> BoolArray:
    limits = {"latitude": (-90.0001, 90.0001), "longitude": (-540.0, 720.0)}
    bad = np.zeros(count, dtype=bool)
    for key, values in columns.items():
        low, high = limits.get(key, (-np.inf, np.inf))
        bad |= ~((values > low) & (values < high))
    return bad
