"""The Dataset or DataArray that every verb works on."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

import xarray as xr

from xrda.accessor.argument_types import Transforms
from xrda.errors import InputError

if TYPE_CHECKING:
    pass

Verb = TypeVar("Verb", bound=Callable[..., xr.Dataset])


class Wrapped:
    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    @property
    def _dataset(self) -> xr.Dataset:
        if isinstance(self._data, xr.Dataset):
            return self._data
        if self._data.name is None:
            raise InputError("The DataArray has no name. Give it one: array.rename('t2m').")
        return self._data.to_dataset()

    def _under(self, transform: Transforms) -> xr.Dataset:
        from xrda.state.variable_transforms import with_angles

        return with_angles(self._dataset, transform)

    @property
    def _named(self) -> xr.Dataset:
        unnamed = isinstance(self._data, xr.DataArray) and self._data.name is None
        return self._data.to_dataset(name="<unnamed>") if unnamed else self._dataset


def past_empty_nodes(verb: Verb) -> Verb:
    """Mapped over a DataTree, a verb meets nodes with no variables, such as the root."""

    @wraps(verb)
    def guarded(self: Wrapped, *arguments: Any, **options: Any) -> Any:
        in_a_tree = isinstance(self._data, xr.Dataset) and type(self._data) is not xr.Dataset
        if in_a_tree and not self._dataset.data_vars:
            return self._dataset.copy()
        return verb(self, *arguments, **options)

    return cast(Verb, guarded)
