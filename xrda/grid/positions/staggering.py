"""Carrying values between the staggered grids of WRF and ROMS, which are known by their names."""

import re
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import xarray as xr

_ENDING = r"_(stag|rho|u|v|psi|w)$"
_SHIFTED = r".*_stag|xi_(u|psi)|eta_(v|psi)|s_w"


def _stem(dim: Hashable) -> str:
    return re.sub(_ENDING, "", str(dim))


def counterparts(dims: Collection[Hashable], wanted: Collection[str]) -> dict[Hashable, str] | None:
    """Each of ``dims`` under its name among the ``wanted``; None if one has none."""
    stems = {_stem(dim): dim for dim in wanted}
    renamed = {dim: dim if dim in wanted else stems.get(_stem(dim)) for dim in dims}
    return None if None in renamed.values() else {k: str(new) for k, new in renamed.items()}


def restaggered(variable: xr.Variable, sizes: Mapping[str, int]) -> xr.Variable | None:
    """Interpolated to the dimensions of ``sizes``, and extrapolated by half a cell at the ends."""
    if (names := counterparts(variable.dims, sizes)) is None:
        return None
    values = variable.values
    for axis, (old, new) in enumerate(names.items()):
        have = values.shape[axis]
        want = sizes[new]
        was, will = (bool(re.fullmatch(_SHIFTED, str(dim))) for dim in (old, new))
        if abs(have - want) > 1 or (was == will and have != want):
            return None
        if was != will:
            # Of grids cut to one size, the shifted one lies half a cell further on.
            start = {1: -0.5, -1: 0.5}.get(want - have, 0.5 if will else -0.5)
            place = np.arange(want) + start
            left = np.clip(np.floor(place).astype(int), 0, max(have - 2, 0))
            low, high = (values.take(index, axis, mode="clip") for index in (left, left + 1))
            share = (place - left).reshape(-1, *[1] * (values.ndim - axis - 1))
            values = low + share * (high - low)
    return xr.Variable(tuple(names.values()), values, variable.attrs)
