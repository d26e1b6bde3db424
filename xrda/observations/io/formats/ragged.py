"""The ragged arrays of CF chapter 9, with each station's variables repeated for its samples."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xrda.arrays import BoolArray, IntArray
from xrda.errors import InputError


class _Link(NamedTuple):
    parent: Hashable
    child: Hashable
    owners: IntArray  # each child's parent; -1 for space that is not yet in use


def _link(name: Hashable, variable: xr.Variable, dataset: xr.Dataset) -> _Link | None:
    child, parent = (variable.attrs.get(f"{key}_dimension") for key in ("sample", "instance"))
    if child not in dataset.dims and parent not in dataset.dims:
        return None
    numbers = np.ravel(variable.fillna(-1).values).astype(int)
    its_dim = variable.dims[0] if variable.ndim else None  # a lone station may have no dimension
    if parent in dataset.dims and its_dim and numbers.max(initial=-1) < dataset.sizes[parent]:
        return _Link(parent, its_dim, np.maximum(numbers, -1))
    index = np.arange(len(numbers)).repeat(np.maximum(numbers, 0) * (child in dataset.dims))
    if child not in dataset.dims or len(index) > dataset.sizes[child]:
        raise InputError(
            f"{name!r} names more samples or stations than the Dataset has. A ragged array cannot "
            "be sliced with isel or sel: pass it whole."
        )
    spare = dataset.sizes[child] - len(index)
    return _Link(its_dim, child, np.pad(index, (0, spare), constant_values=-1))


def _moved_to(dataset: xr.Dataset, link: _Link, longest: _Link) -> xr.Dataset:
    """The samples of ``link`` on those of the ``longest``, with gaps at stations they lack."""
    present = np.isin(longest.owners, link.owners[link.owners >= 0])
    if not np.array_equal(longest.owners[present], link.owners[link.owners >= 0]):
        raise InputError(
            f"The stations have other counts of samples along {link.child!r} than along "
            f"{longest.child!r}, so the two cannot be matched. Drop the variables of one."
        )
    names = [name for name, variable in dataset.variables.items() if link.child in variable.dims]
    if not present.any():
        return dataset.drop_vars(names)
    index = xr.Variable([longest.child], np.maximum(np.cumsum(present) - 1, 0))
    return _blanked(dataset.isel({link.child: index}), names, longest.child, present)


def _blanked(
    dataset: xr.Dataset, names: list[Hashable], dim: Hashable, present: BoolArray
) -> xr.Dataset:
    for name in () if present.all() else names:
        old = dataset.variables[name]
        values = old.where(xr.Variable([dim], present)).data
        dataset[name] = xr.Variable(old.dims, values, old.attrs, old.encoding)
    return dataset


def unravelled(dataset: xr.Dataset) -> xr.Dataset:
    links = {
        k: link
        for k, variable in dataset.variables.items()
        if (link := _link(k, variable, dataset))
    }
    dataset = dataset.drop_vars(list(links))
    children = {link.child for link in links.values()}
    # The World Ocean Database has a dimension of samples for each variable.
    for name, link in list(links.items()):
        siblings = [other for other in links.values() if other.parent == link.parent]
        longest = max(siblings, key=lambda other: len(other.owners))
        if link.child != longest.child:
            dataset = _moved_to(dataset, links.pop(name), longest)
    # Stations go to their profiles before profiles go to their levels.
    for parent, child, index in sorted(links.values(), key=lambda link: link.parent in children):
        if parent not in dataset.dims:  # nothing is stored along it
            continue
        of_parent = [
            name for name, variable in dataset.variables.items() if parent in variable.dims
        ]
        dataset = dataset.isel({parent: xr.Variable([child], np.maximum(index, 0))})
        dataset = _blanked(dataset, of_parent, child, index >= 0)
    return dataset
