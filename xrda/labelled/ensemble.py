"""The members of one analysis as a (cell, member) matrix."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.errors import InputError, warn
from xrda.geometry.sites import Sites
from xrda.labelled.layout import Batch, Layout


def present_in(values: np.ndarray) -> BoolArray:
    """Where there is no NaN, and no fill value left undecoded: NetCDF's 9.97e36, or CMIP's 1e20."""
    if not values.size or (values.max() < 1e19 and values.min() > -1e19):
        return np.ones(values.shape, dtype=bool)
    size = np.abs(values)
    return (size < 1e30) & (np.abs(size - 1e20) > 1e13)


def load(layout: Layout) -> dict[str, np.ndarray]:
    return {name: layout.dataset.variables[name].values for name in layout.fields}


class Ensemble:
    """Cells are ``valid`` if every member in use has a value, and ``active`` if those differ.

    A member that is missing throughout a variable is not in use.
    """

    def __init__(
        self,
        layout: Layout,
        arrays: Mapping[str, np.ndarray],
        batch: Batch,
        all_active: bool = False,
    ) -> None:
        self.layout, self.batch = layout, batch
        size = layout.dataset.sizes[layout.member_dim]
        values, in_use = np.empty((layout.size, size)), np.ones(size, dtype=bool)
        present = np.empty(values.shape, dtype=bool)
        for name, cells in layout.cells.items():
            part = layout.view(name, arrays[name], batch)
            values[cells].reshape(part.shape)[...] = part
            present[cells] = present_in(values[cells])
            if (has_values := present[cells].any(axis=0)).any():
                in_use &= has_values
        self.members: IntArray = np.flatnonzero(in_use & present.any())
        if len(self.members) < size:
            values, present = values.take(self.members, axis=1), present[:, self.members]
        self.valid: BoolArray = np.logical_and(present.all(axis=1), len(self.members) > 1)
        self.patchy = int(np.count_nonzero(present.any(axis=1) & ~present.all(axis=1)))
        for name, field in layout.fields.items():
            if field.horizontal:
                self.valid[layout.cells[name]] &= layout.sites.located[layout.cells[name]]
        values[~self.valid] = 0.0
        self.active: BoolArray = (
            self.valid if all_active else np.any(values != values[:, :1], axis=1)
        )
        self.mean: FloatArray = values.sum(axis=1) / max(len(self.members), 1)
        self.anomalies: FloatArray = values if self.active.all() else values[self.active]
        self.anomalies -= self.mean[self.active, None]

    @cached_property
    def key(self) -> tuple[Any, ...]:
        """Equal for ensembles of one layout with the same cells valid and active."""
        return self.layout, np.packbits(self.valid).tobytes(), np.packbits(self.active).tobytes()

    def add(self, increments: FloatArray, arrays: Mapping[str, np.ndarray]) -> None:
        """Add increments of the active cells to arrays shaped like the variables."""
        for name, cells in self.layout.cells.items():
            target, change = (
                self.layout.view(name, arrays[name], self.batch),
                increments[self.rows(name)],
            )
            if change.size < target.size:
                whole = np.zeros((cells.stop - cells.start, target.shape[-1]))
                whole[np.ix_(self.active[cells], self.members)], change = change, whole
            np.add(target, change.reshape(target.shape), out=target, casting="same_kind")

    @cached_property
    def sites(self) -> Sites:
        """Those of the active cells."""
        return self.layout.sites if self.active.all() else self.layout.sites[self.active]

    def rows(self, name: str) -> slice:
        """The rows of ``anomalies`` that belong to a variable."""
        cells = self.layout.cells[name]
        start = int(np.count_nonzero(self.active[: cells.start]))
        return slice(start, start + int(np.count_nonzero(self.active[cells])))


class Gaps:
    """Collects what was missing from each analysis, to warn of it once."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._patchy, self._short = layout, 0, 0
        self._left_out = np.zeros(layout.dataset.sizes[layout.member_dim], dtype=bool)
        self._usable = False

    def note(self, ensemble: Ensemble) -> None:
        self._patchy += ensemble.patchy
        self._usable |= len(ensemble.members) > 1
        self._short += len(ensemble.members) < 2
        if len(ensemble.members):
            self._left_out |= ~np.isin(np.arange(len(self._left_out)), ensemble.members)

    def report(self) -> None:
        if not self._usable:
            raise InputError(
                "Fewer than two members hold values. To make members around a single field, "
                "use ds.da.sample(covariance, members=...)."
            )
        dim, total = self._layout.member_dim, len(self._layout.batches())
        if self._left_out.any():
            labels = self._layout.dataset[dim].values[self._left_out].tolist()
            where = " from the analyses in which they are" if total > 1 else ", being"
            warn(
                f"Members {dim}={labels} were left out{where} all NaN; they are returned as given."
            )
        if self._short:
            warn(f"{self._short} of {total} analyses have under two members, and were skipped.")
        if self._patchy:
            warn(
                f"{self._patchy} cells are missing in some members but not all. "
                "They are treated as masked, and returned as given."
            )
