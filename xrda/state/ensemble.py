"""The members of one analysis as a (cell, member) matrix."""

from collections.abc import Collection, Iterator, Mapping
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.errors import InputError
from xrda.geometry.sites import Sites
from xrda.grid.bounds import Bounds
from xrda.grid.layout import Batch, Layout
from xrda.linalg.parallel import thread_map
from xrda.state.variable_transforms import Transforms, fitted_map
from xrda.transforms.kinds import Transform
from xrda.transforms.maps import Map, require_within

_PIECE = 100_000  # numbers


def present_in(values: np.ndarray) -> BoolArray:
    """Where there is no NaN, and no fill value left undecoded: NetCDF's 9.97e36, or CMIP's 1e20."""
    if not values.size or (values.max() < 1e19 and values.min() > -1e19):
        return np.ones(values.shape, dtype=bool)
    size = np.abs(values)
    with np.errstate(invalid="ignore"):  # R writes its NA as a signalling NaN
        return (size < 1e30) & (np.abs(size - 1e20) > 1e13)


def load(layout: Layout) -> dict[str, np.ndarray]:
    return {name: layout.dataset.variables[name].values for name in layout.fields}


class Ensemble:
    """Cells are ``valid`` if every member in use has a value, and ``active`` if those differ.

    A member that has ``failed``, or is missing throughout a variable, is not in use. Angles are
    unwrapped about each cell's mean. With ``transforms``, the mean and
    the anomalies are those of the scores, under any ``maps`` that were fitted before.

    ``all_active`` makes every valid cell active. Given names, it does so for those of these
    variables that have no spread.
    """

    active: BoolArray
    anomalies: FloatArray
    bounds: Mapping[str, Bounds] = {}  # those that updated members keep
    watched: Mapping[str, Bounds] = {}  # those whose breach is only reported

    def __init__(
        self,
        layout: Layout,
        arrays: Mapping[str, np.ndarray],
        batch: Batch,
        all_active: bool | Collection[str] = False,
        transforms: Transforms | None = None,
        maps: Mapping[str, Map] | None = None,
        failed: BoolArray | None = None,
    ) -> None:
        self.layout = (layout := layout.at(batch))
        self.batch = batch
        self._arrays = arrays
        self._all_active = all_active
        self._given_maps = maps
        self.transforms = transforms or {}
        self.maps = dict(maps or {})
        size = layout.dataset.sizes[layout.member_dim]
        values = np.empty((layout.size, size))
        self.failed = np.zeros(size, dtype=bool) if failed is None else failed
        special = self.transforms or layout.has_masks or layout.angles or self.failed.any()
        if special or not self._read_complete(values, all_active is True):
            self._read(values, all_active is True)
        if not isinstance(all_active, bool):
            self._wake([layout.cells[name] for name in all_active if name in layout.cells])

    def _wake(self, variables: list[slice]) -> None:
        before = self.active
        self.active = self.active.copy()
        for cells in (cells for cells in variables if not before[cells].any()):
            self.active[cells] = self.valid[cells]
        if np.any(self.active != before):
            anomalies = np.zeros((self.active.sum(), len(self.members)))
            anomalies[before[self.active]], self.anomalies = self.anomalies, anomalies

    def at(self, batch: Batch) -> "Ensemble":
        """These members as those of another batch, which repeats them."""
        other = copy(self)
        other.batch = batch
        return other

    def without(self, failed: BoolArray) -> "Ensemble":
        return self._again(self.transforms, failed | self.failed)

    def under(self, transforms: Transforms) -> "Ensemble":
        return self._again(transforms, self.failed)

    def _again(self, transforms: Transforms, failed: BoolArray) -> "Ensemble":
        other = Ensemble(
            self.layout,
            self._arrays,
            self.batch,
            self._all_active,
            transforms,
            self._given_maps,
            failed,
        )
        other.bounds = self.bounds
        other.watched = self.watched
        return other

    def given(self, name: str) -> FloatArray:
        """The members in use at a variable's valid cells, as they were given."""
        view = self.layout.view(name, self._arrays[name], self.batch)
        valid = self.valid[self.layout.cells[name]]
        return view.reshape(len(valid), -1)[np.ix_(valid, self.members)].astype(float)

    def clip(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Keep this analysis's part of ``arrays`` within the bounds, to the last digit."""
        for name, bounds in self.bounds.items():
            target = self.layout.view(name, arrays[name], self.batch)
            valid = self.valid[self.layout.cells[name]].reshape(*target.shape[:-1], 1)
            in_use = np.isin(np.arange(target.shape[-1]), self.members)
            np.clip(target, *bounds.rounded(target.dtype), out=target, where=valid & in_use)

    def _read_complete(self, values: FloatArray, all_active: bool) -> bool:
        """The usual case, in which nothing is missing, in pieces that stay in the cache."""
        layout = self.layout
        size = values.shape[1]
        gridded = [layout.cells[name] for name, field in layout.fields.items() if field.horizontal]
        if size < 2 or not all(layout.sites.located[cells].all() for cells in gridded):
            return False
        mean = np.empty(layout.size)
        varies = np.empty(layout.size, dtype=bool)

        def read(piece: tuple[slice, np.ndarray]) -> bool:
            block = values[piece[0]]
            block.reshape(piece[1].shape)[...] = piece[1]
            if not (block.max() < 1e19 and block.min() > -1e19):
                return False
            varies[piece[0]] = differ = block[:, 0] != block[:, -1]
            if not differ.all():
                varies[piece[0]] = np.any(block != block[:, :1], axis=1)
            mean[piece[0]] = np.einsum("ij->i", block) / size
            block -= mean[piece[0], None]
            return True

        pieces = [
            piece for name in layout.fields for piece in self._pieces(name, self._arrays[name])
        ]
        if not all(thread_map(read, pieces) if values.size > _PIECE else map(read, pieces)):
            return False
        self.members: IntArray = np.arange(size)
        self.valid: BoolArray = np.ones(layout.size, dtype=bool)
        self.active = self.valid if all_active else varies
        self.mean: FloatArray = mean
        self.anomalies = values if self.active.all() else values[self.active]
        self.patchy = 0
        return True

    def _pieces(self, name: str, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of a variable's cells, each with its view of an array shaped like the variable."""

        def split(start: int, part: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
            if part.size <= _PIECE or part.ndim == 1:
                yield slice(start, start + part.size // part.shape[-1]), part
            else:
                cells = part[0].size // part.shape[-1]
                step = _PIECE // part[0].size
                for offset in range(0, len(part), step or 1):
                    yield from split(
                        start + offset * cells,
                        part[offset : offset + step] if step else part[offset],
                    )

        return split(self.layout.cells[name].start, self.layout.view(name, values, self.batch))

    def _read(self, values: FloatArray, all_active: bool) -> None:
        layout = self.layout
        arrays = self._arrays
        batch = self.batch
        size = values.shape[1]
        in_use = ~self.failed
        present = np.empty(values.shape, dtype=bool)
        for name, cells in layout.cells.items():
            part = layout.view(name, arrays[name], batch)
            values[cells].reshape(part.shape)[...] = part
            present[cells] = present_in(values[cells])
            if not layout.partial and (has_values := present[cells].any(axis=0)).any():
                in_use &= has_values
        self.members = np.flatnonzero(in_use & present.any())
        if len(self.members) < size:
            values = values.take(self.members, axis=1)
            present = present[:, self.members]
        self.valid = np.logical_and(present.all(axis=1), len(self.members) > 1)
        self.patchy = int(np.count_nonzero(present.any(axis=1) & ~present.all(axis=1)))
        for name, field in layout.fields.items():
            if field.horizontal:
                self.valid[layout.cells[name]] &= layout.sites.located[layout.cells[name]]
        if layout.has_masks and len(self.members):
            same = np.all(values == values[:, :1], axis=1)
            self.valid &= ~layout.dead(np.where(same, values[:, 0], np.nan))
        for name, period in layout.angles.items():
            angles = np.nan_to_num(values[layout.cells[name]], copy=False, posinf=0, neginf=0)
            mean = np.angle(np.exp(2j * np.pi / period * angles).sum(axis=1, keepdims=True))
            angles += period * np.rint(np.mod(mean / (2 * np.pi), 1) - angles / period)
        for name, transform in self.transforms.items():
            self._transform(name, transform, values[layout.cells[name]])
        values[~self.valid] = 0.0
        self.active = self.valid if all_active else np.any(values != values[:, :1], axis=1)
        self.mean = values.sum(axis=1) / max(len(self.members), 1)
        self.anomalies = values if self.active.all() else values[self.active]
        self.anomalies -= self.mean[self.active, None]

    def _transform(self, name: str, transform: Transform, values: FloatArray) -> None:
        valid = self.valid[self.layout.cells[name]]
        if not valid.any():
            return
        values[~valid] = np.nan
        fitted = self.maps.get(name) or fitted_map(transform, self.layout.fields[name], values)
        self.maps[name] = fitted
        if self.layout.partial:  # the map was fitted to a sample
            require_within(fitted, transform, name, values)
        if fitted.groups is not None and np.ptp(1 * valid[fitted.groups], axis=1).any():
            raise InputError(
                f"{name!r} is missing at some places along the dimension of {transform!r} but not "
                "at all. Fill those values, or mask the others too."
            )
        values[...] = fitted.forward(values)

    @cached_property
    def _untransformed(self) -> "Ensemble":
        return Ensemble(self.layout, self._arrays, self.batch, failed=self.failed)

    @property
    def physical(self) -> "Ensemble":
        """The same members in their original units."""
        return self._untransformed if self.maps else self

    def values(self, name: str) -> FloatArray:
        """A variable's members at all its cells, NaN where those are not valid."""
        cells = self.layout.cells[name]
        mean = np.where(self.valid[cells], self.mean[cells], np.nan)
        values = mean[:, None].repeat(len(self.members), axis=1)
        values[self.active[cells]] += self.anomalies[self.rows(name)]
        return values

    def _restored(self, name: str, increments: FloatArray) -> FloatArray:
        """A variable's updated members in their original units. The unmoved are as they were."""
        active = self.active[self.layout.cells[name]]
        change = increments[self.rows(name)]
        scores = self.values(name)
        moved = np.zeros(len(active), dtype=bool)
        scores[active] += change
        if (fitted := self.maps.get(name)) is None:
            return scores
        moved[active] = change.any(axis=1)
        if fitted.groups is not None:
            moved[fitted.groups] = moved[fitted.groups].any(axis=1, keepdims=True)
        prior = self.layout.view(name, self._arrays[name], self.batch)
        old = prior.reshape(len(active), -1)[:, self.members]
        return np.where(moved[:, None], fitted.cast(fitted.inverse(scores), prior.dtype), old)

    def restored(self, increments: FloatArray) -> FloatArray:
        """The updated members at every cell, in their original units; zero where not valid."""
        values = np.concatenate([self._restored(name, increments) for name in self.layout.fields])
        values[~self.valid] = 0.0
        return values

    @cached_property
    def key(self) -> tuple[Any, ...]:
        """Equal for ensembles of one layout with the same cells valid and active."""
        return self.layout, np.packbits(self.valid).tobytes(), np.packbits(self.active).tobytes()

    def copy_to(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Set this analysis's part of ``arrays`` to the members as given."""
        for name, values in arrays.items():
            prior = self.layout.view(name, self._arrays[name], self.batch)
            self.layout.view(name, values, self.batch)[...] = prior

    def updated(self, increments: FloatArray, arrays: Mapping[str, np.ndarray]) -> None:
        """Set this analysis's part of ``arrays`` to the members plus the increments."""
        layout = self.layout
        whole = increments.size >= layout.size * layout.dataset.sizes[layout.member_dim]
        if self.maps or layout.angles or not whole:
            self.copy_to(arrays)
            self.add(increments, arrays)
            return

        def write(pair: tuple[tuple[slice, np.ndarray], ...]) -> None:
            (cells, prior), (_, target) = pair
            np.add(prior, increments[cells].reshape(target.shape), out=target, casting="same_kind")

        for name, values in arrays.items():
            thread_map(
                write,
                zip(
                    self._pieces(name, self._arrays[name]), self._pieces(name, values), strict=True
                ),
            )
        self.clip(arrays)

    def add(self, increments: FloatArray, arrays: Mapping[str, np.ndarray]) -> None:
        """Add increments of the active cells to arrays shaped like the variables."""
        for name, cells in self.layout.cells.items():
            target = self.layout.view(name, arrays[name], self.batch)
            change = increments[self.rows(name)]
            if name in self.maps:
                whole = target.reshape(cells.stop - cells.start, -1).copy()
                whole[:, self.members] = self._restored(name, increments)
                target[...] = whole.reshape(target.shape)
                continue
            if change.size < target.size:
                whole = np.zeros((cells.stop - cells.start, target.shape[-1]))
                whole[np.flatnonzero(self.active[cells])[:, None], self.members] = change
                change = whole
            change = change.reshape(target.shape)
            period = self.layout.angles.get(name)
            # Angles keep to the convention that they came in: from zero, or either side of it.
            low = -period / 2 if period and np.any((target < 0) & (target >= -period / 2)) else 0.0
            np.add(target, change, out=target, casting="same_kind")
            if period:
                target[...] = np.where(change != 0, np.mod(target - low, period) + low, target)
        self.clip(arrays)

    @cached_property
    def sites(self) -> Sites:
        """The positions of the active cells."""
        return self.layout.sites if self.active.all() else self.layout.sites[self.active]

    def rows(self, name: str) -> slice:
        """The rows of ``anomalies`` that belong to a variable."""
        cells = self.layout.cells[name]
        start = int(np.count_nonzero(self.active[: cells.start]))
        return slice(start, start + int(np.count_nonzero(self.active[cells])))
