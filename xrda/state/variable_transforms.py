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


def with_angles(dataset: xr.Dataset, choice: Any) -> xr.Dataset:
    """Being an angle is a fact about a variable, so it is recorded with the configuration."""
    choice = choice if isinstance(choice, Mapping) else dict.fromkeys(dataset.data_vars, choice)
    if not (names := {str(name) for name, transform in choice.items() if _is_circular(transform)}):
        return dataset
    settings = attached(dataset, CONFIGURATION) or {}
    angles = sorted(names | {*settings.get("circular", ())})
    return attach(dataset, CONFIGURATION, settings | {"circular": angles})


def resolve_transforms(choice: Any, layout: Layout) -> dict[str, Transform]:
    """One transform stands for every variable."""
    if choice is None:
        return {}
    choice = choice if isinstance(choice, Mapping) else dict.fromkeys(layout.fields, choice)
    require_variables("transform", choice, layout.fields)
    transforms = {}
    for name, transform in choice.items():
        if _is_circular(transform):
            continue
        if name in layout.angles:
            raise InputError(f"{name!r} is an angle, and takes no other transform. Leave it out.")
        transform = (
            TRANSFORMS[transform.lower()]() if str(transform).lower() in TRANSFORMS else transform
        )
        if not isinstance(transform, Transform):
            raise InputError(
                f"Unknown transform {transform!r}. Use one of {[*TRANSFORMS, 'circular']}, or an "
                "object such as xrda.Logit(0, 100)."
            )
        dims = layout.fields[name].dims
        if isinstance(transform, Simplex | Ordered) and transform.dim not in (*dims, None):
            raise InputError(
                f"{transform!r} needs a dimension within one analysis of {name!r}; those are "
                f"{dims}."
            )
        transforms[name] = transform
    return dict(sorted(transforms.items()))


def _groups(field: Field, dim: str) -> IntArray:
    numbers = np.arange(field.size).reshape(field.shape)
    return np.moveaxis(numbers, field.dims.index(dim), -1).reshape(-1, field.sizes[dim])


def fitted_map(transform: Transform, field: Field, values: FloatArray) -> Map:
    """Fit a transform to a field's members.

    ``values`` are the field's (cell, member) matrix, NaN where masked.
    """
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
