"""The user's ``transform=``, set against the variables of a Dataset."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray, IntArray
from xrda.errors import InputError, require_variables
from xrda.grid.attachments import CONFIGURATION, attach, attached
from xrda.grid.fields import Field
from xrda.grid.layout import Layout
from xrda.transforms.kinds import TRANSFORMS, Ordered, Simplex, Transform
from xrda.transforms.maps import Map, fit_map, sums_to_one

Transforms = Mapping[str, Transform]


def _is_circular(transform: Any) -> bool:
    return isinstance(transform, str) and transform.lower() == "circular"


def with_angles(dataset: xr.Dataset, given: Any) -> xr.Dataset:
    """Being an angle is a fact about a variable, so it is recorded with the configuration."""
    given = given if isinstance(given, Mapping) else dict.fromkeys(dataset.data_vars, given)
    if not (names := {str(name) for name, one in given.items() if _is_circular(one)}):
        return dataset
    settings = attached(dataset, CONFIGURATION) or {}
    angles = sorted(names | {*settings.get("circular", ())})
    return attach(dataset, CONFIGURATION, settings | {"circular": angles})


def resolve_transforms(given: Any, layout: Layout) -> dict[str, Transform]:
    """One transform stands for every variable."""
    if given is None:
        return {}
    given = given if isinstance(given, Mapping) else dict.fromkeys(layout.fields, given)
    require_variables("transform", given, layout.fields)
    found = {}
    for name, one in given.items():
        if _is_circular(one):
            continue
        if name in layout.angles:
            raise InputError(f"{name!r} is an angle, and takes no other transform. Leave it out.")
        one = TRANSFORMS[one.lower()]() if str(one).lower() in TRANSFORMS else one
        if not isinstance(one, Transform):
            raise InputError(
                f"Unknown transform {one!r}. Use one of {[*TRANSFORMS, 'circular']}, or an "
                "object such as xrda.Logit(0, 100)."
            )
        dims = layout.fields[name].dims
        if isinstance(one, Simplex | Ordered) and one.dim not in (*dims, None):
            raise InputError(
                f"{one!r} needs a dimension within one analysis of {name!r}; those are {dims}."
            )
        found[name] = one
    return dict(sorted(found.items()))


def _groups(field: Field, dim: str) -> IntArray:
    numbers = np.arange(field.size).reshape(field.shape)
    return np.moveaxis(numbers, field.dims.index(dim), -1).reshape(-1, field.sizes[dim])


def fitted_map(transform: Transform, field: Field, values: FloatArray) -> Map:
    """``values`` are the field's (cell, member) matrix, NaN where masked."""
    if isinstance(transform, Simplex) and transform.dim is None:
        dims = [dim for dim in field.dims if sums_to_one(values, _groups(field, dim))]
        if len(dims) != 1:
            raise InputError(
                f"{field.name!r} sums to one along {dims or 'none of its dimensions'}. Divide it "
                "by its sum, and name the dimension with xrda.Simplex(dim)."
            )
        transform = replace(transform, dim=dims[0])
    dim = getattr(transform, "dim", None)
    return fit_map(transform, field.name, values, _groups(field, dim) if dim else np.empty(0, int))
