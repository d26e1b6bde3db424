"""The variables that describe a grid, as they are for one analysis."""

import re
from collections.abc import Callable, Collection, Mapping
from copy import copy
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError
from xrda.grid.roles import role_of

Reader = Callable[[xr.Variable], xr.Variable]
Deferred = Callable[[], xr.Variable]


def attribute(variable: xr.Variable, key: str, default: Any = "") -> Any:
    """Decoding moves some attributes to the encoding."""
    return variable.attrs.get(key, variable.encoding.get(key, default))


class Lookup:
    """Reads the variables that describe a grid, and notes whether they differ between analyses.

    ``read`` loads a chunked variable. With None, deferred ones are never read.
    """

    def __init__(
        self, dataset: xr.Dataset, member_dim: str, batch: Mapping[str, int], read: Reader | None
    ) -> None:
        self.dataset = dataset
        self._member_dim = member_dim
        self._batch = batch
        self._read = read
        self.outer = (member_dim, *batch)
        self.used: set[str] = set()
        self.moves = False
        self._held: dict[str, xr.Variable] = {}

    def dims(self, name: str) -> tuple[str, ...]:
        """A variable's dimensions within one analysis."""
        return tuple(str(dim) for dim in self.dataset[name].dims if dim not in self.outer)

    def use(self, name: str) -> None:
        if name in self.dataset.variables and name not in self.dataset.xindexes:
            self.used.add(name)

    def _varies(self, variable: xr.Variable) -> bool:
        return any(variable.sizes.get(dim, 1) > 1 for dim in self._batch)

    def _of_batch(self, variable: xr.Variable) -> xr.Variable:
        return variable.isel(
            {dim: index for dim, index in self._batch.items() if dim in variable.dims}
        )

    def coordinate(self, name: str) -> xr.Variable:
        """A coordinate, less the dimensions along which a model merely repeats it."""
        if name not in self.dataset.variables and name not in self.dataset.dims:
            raise InputError(
                f"The configured coordinate {name!r} is not in the Dataset. "
                "Name another with ds.da.configure(coords=...)."
            )
        variable = self.dataset[name].variable.to_base_variable()
        for dim in variable.dims:
            spare = dim in self.outer or (variable.ndim > 2 and self.is_axis(str(dim)))
            if spare and variable.ndim > 1 and variable.broadcast_equals(variable.isel({dim: 0})):
                variable = variable.isel({dim: 0})
        return variable

    def is_axis(self, dim: str) -> bool:
        return role_of(dim, self.dataset[dim].variable) in ("time", "vertical")

    def position(self, name: str) -> xr.Variable:
        """A horizontal coordinate. That of a nest that moves is this analysis's own."""
        variable = self.coordinate(name)
        self.use(name)
        if set(variable.dims) - set(self.outer):
            self.moves |= self._varies(variable)
            variable = self._of_batch(variable)
        # MPAS states no units, and means radians.
        if re.fullmatch("(lat|lon)(Cell|Edge|Vertex)", name) and not variable.attrs.get("units"):
            variable = variable.copy(deep=False)
            small = np.nanmax(np.abs(variable.values)) <= 2 * np.pi + 1e-6
            variable.attrs = variable.attrs | {"units": "radians" if small else "degrees"}
        return variable

    def unread(self, names: Collection[str]) -> bool:
        return self._read is None and any(self.dataset[name].chunks is not None for name in names)

    def term(self, name: str) -> "Term":
        """The members' mean of a variable, read when it is first needed."""
        self.use(name)
        self.moves |= self._varies(self.dataset[name].variable)
        return Term(self, name)

    def shifted(self, name: str) -> tuple["Lookup", float]:
        """One in which a variable's mean is larger by a small step, and that step."""
        mean = self.mean(name)
        step = 1e-6 * max(float(np.nanmax(np.abs(mean.values), initial=0.0)), 1.0)
        other = copy(self)
        other._held = self._held | {name: mean.copy(data=mean.values + step)}
        return other, step

    def mean(self, name: str) -> xr.Variable:
        if name not in self._held:
            variable = self._of_batch(self.dataset[name].variable.to_base_variable())
            attrs = variable.attrs
            variable = variable.where(abs(variable * 1.0) < 1e19)
            if self._member_dim in variable.dims:
                count = variable.notnull().sum(self._member_dim)
                variable = variable.sum(self._member_dim, dtype=float) / count.where(count > 0)
            if variable.chunks is not None:
                variable = (self._read or xr.Variable.compute)(variable)
            self._held[name] = xr.Variable(variable.dims, variable.values.astype(float), attrs)
        return self._held[name]


class Term:
    def __init__(self, lookup: Lookup, name: str) -> None:
        self._lookup = lookup
        self.name = name

    def __call__(self) -> xr.Variable:
        return self._lookup.mean(self.name)
