"""Variables that say where a state is alive."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import BoolArray
from xrda.errors import InputError
from xrda.grid.lookup import Deferred, Lookup
from xrda.grid.positions.staggering import counterparts, restaggered

# These are an ocean model's own, and hold for every variable on their grid.
OCEAN_MASKS = r"(wetdry_)?mask_(rho|u|v|psi)|tmask(util)?|wet_(nodes|cells)|mask[CWS]|wet(_[uvc])?"
# These may be an atmosphere's, which is alive on both sides of them.
_ANY_MASK = r"(?i).*mask.*|lsm|land|sea"
# Numbers of wet levels, and what each counts beyond the layers.
_COUNTS = {"nlevels": 1, "nlevels_nod2D": 1, "maxLevelCell": 0, "KMT": 0, "mbathy": 0}


@dataclass(frozen=True)
class Mask:
    name: str
    values: Deferred
    certain: bool = True  # otherwise it holds only if the members are one constant under it
    levels: xr.Variable | None = None  # their numbers, if the values count the wet ones

    def alive(self) -> xr.Variable:
        values = self.values()
        return values > self.levels if self.levels is not None else abs(values) > 0.99

    def dead(self, sizes: Mapping[str, int], constant: np.ndarray) -> BoolArray:
        """The cells that the mask rules out.

        ``constant`` is each cell's value where its members agree, and else NaN.
        """
        alive: BoolArray = self.alive().set_dims(sizes).values.ravel()
        side = False if self.certain else constant_side(alive, constant)
        return np.zeros_like(alive) if side is None else alive == side


def constant_side(mask: BoolArray, constant: np.ndarray) -> bool | None:
    """The value of a ``mask`` under which the members are one constant, if there is one."""
    for value in (False, True):
        side = mask == value
        if side.any() and not side.all() and np.all(constant[side] == constant[side][0]):
            return value
    return None


@dataclass(frozen=True)
class _OnFaces:
    """A mask of cells, carried to their faces. A face is wet only between two wet cells."""

    centres: Deferred
    sizes: Mapping[str, int]

    def __call__(self) -> xr.Variable:
        faces = restaggered(self.centres(), self.sizes)
        return xr.Variable((), 1.0) if faces is None else faces


def _from_centres(dims: tuple[str, ...], lookup: Lookup) -> Iterator[Mask]:
    """The mask of the cells' faces, for a staggered variable whose own mask the file lacks."""
    variables = lookup.dataset.variables
    if "mask_rho" not in variables or not counterparts(lookup.dims("mask_rho"), dims):
        return
    masks = (str(key) for key in variables if re.fullmatch(OCEAN_MASKS, str(key)))
    if not any(set(lookup.dims(key)) == set(dims) for key in masks):
        sizes = {dim: lookup.dataset.sizes[dim] for dim in dims}
        yield Mask("mask_rho", _OnFaces(lookup.term("mask_rho"), sizes))


def masks_of(
    name: str, dims: tuple[str, ...], level_dim: str | None, lookup: Lookup, chosen: Any
) -> Iterator[Mask]:
    """The masks that hold for a field.

    ``dims`` are the field's horizontal ones, and ``chosen`` is what was configured.
    """
    dataset = lookup.dataset
    field_dims = set(lookup.dims(name))
    if configured := chosen.get(name) if isinstance(chosen, Mapping) else chosen:
        if set(lookup.dims(configured)) <= field_dims:
            yield Mask(configured, lookup.term(configured))
            return
        if isinstance(chosen, Mapping):
            raise InputError(
                f"The mask {configured!r} has dimensions that {name!r} lacks. Name one on its own "
                "grid."
            )
    yield from _from_centres(dims, lookup)
    for key, variable in dataset.variables.items() if dims else ():
        if key == name or variable.dtype.kind not in "fiub" or not {*dims} <= {*variable.dims}:
            continue
        key = str(key)
        if not set(lookup.dims(key)) <= field_dims:
            continue
        if key in _COUNTS and level_dim:
            count = dataset.sizes[level_dim]
            whole = dataset.sizes.get("nz", count) if _COUNTS[key] else count
            # A selection of levels no longer says which each one is.
            if whole - count in (0, 1) and (lookup.unread([key]) or variable.max() <= count + 1):
                spare = _COUNTS[key] * (level_dim != "nz")
                yield Mask(
                    name=key,
                    values=lookup.term(key),
                    certain=True,
                    levels=xr.Variable(level_dim, np.arange(count) + spare),
                )
        elif re.fullmatch(OCEAN_MASKS, key):
            yield Mask(key, lookup.term(key))
        elif re.fullmatch(_ANY_MASK, key) or "binary_mask" in str(
            variable.attrs.get("standard_name")
        ):
            yield Mask(key, lookup.term(key), certain=False)
