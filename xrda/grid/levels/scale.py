"""The levels of all variables on the one scale that vertical distances are taken on."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xrda.errors import InputError
from xrda.grid.fields import Field
from xrda.grid.levels.vertical import NUMBER
from xrda.grid.positions.staggering import restaggered

_SCALE_HEIGHT = 7500.0  # m, to set pressure levels beside heights


def _nearest_the_surface(levels: xr.Variable, dim: str, pressure: bool) -> xr.Variable:
    typical = levels.mean([other for other in levels.dims if other != dim]).values
    return levels.isel({dim: int(np.argmax(typical) if pressure else np.argmin(abs(typical)))})


def on_one_scale(fields: Sequence[Field]) -> dict[str, xr.Variable]:
    """A field without levels lies at the surface, which follows the terrain if the levels do."""
    axes = {field.name: field.vertical for field in fields if field.vertical}
    if not axes:
        return {}
    shaped = [name for name, axis in axes.items() if axis.positions.ndim > 1]
    if shaped:  # beside real levels, one at 2 m or in the soil is the surface
        deep = {
            field.name for field in fields if field.has_levels and axes[field.name].kind != NUMBER
        }
        axes = {name: axis for name, axis in axes.items() if name in deep or name in shaped}
    levels = {name: axis.positions for name, axis in axes.items()}
    kinds = {axis.kind for axis in axes.values()}
    if len(kinds) > 1:
        for name, axis in axes.items():
            if axis.kind == "pressure":
                levels[name] = _SCALE_HEIGHT * (levels[name].max() - levels[name])
            elif axis.kind == "depth":
                levels[name] = -levels[name]
    if not all(np.isfinite(variable.values).all() for variable in levels.values()):
        raise InputError("A vertical coordinate has missing values. Fill them, or drop the levels.")
    pressure = kinds == {"pressure"}
    if not shaped:
        every = np.concatenate([variable.values for variable in levels.values()])
        flat = xr.Variable((), every.max() if pressure else every[np.argmin(np.abs(every))])
        return {field.name: levels.get(field.name, flat) for field in fields}
    grounds = [_nearest_the_surface(levels[name], axes[name].dim, pressure) for name in shaped]
    for field in (field for field in fields if field.name not in levels):
        fitting = (ground for ground in grounds if {*ground.dims} <= {*field.sizes})
        moved = next(fitting, None)
        moved = restaggered(grounds[0], field.sizes) if moved is None else moved
        levels[field.name] = grounds[0].mean() if moved is None else moved
    return levels
