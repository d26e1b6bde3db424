"""Further states, such as past dates, whose anomalies lend the members their covariance."""

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray
from xrda.errors import InputError
from xrda.grid.layout import Layout
from xrda.grid.units import conversion, units_of
from xrda.state.ensemble import Ensemble, present_in

_FEWEST_STATES = 3


class StaticStates:
    """Further states that lend their covariance.

    ``values`` has a (cell, state) matrix for each of the layout's variables that they hold.
    """

    def __init__(self, static: object, layout: Layout) -> None:
        if isinstance(static, xr.DataArray) and static.name is not None:
            static = static.to_dataset()
        if not isinstance(static, xr.Dataset) or not (names := set(layout.fields) & set(static)):
            raise InputError(
                f"static must be a Dataset with the prior's variables, {list(layout.fields)}."
            )
        self.values = {name: _matrix(static[name], layout, name) for name in sorted(names)}
        counts = {matrix.shape[1] for matrix in self.values.values()}
        if len(counts) > 1 or min(counts) < _FEWEST_STATES:
            raise InputError(
                f"static must have the same number of states of each variable, and at least "
                f"{_FEWEST_STATES}, along a dimension such as time. It has {sorted(counts)}."
            )
        self.count = counts.pop()

    def anomalies(self, ensemble: Ensemble) -> FloatArray:
        """The states' anomalies at the ensemble's active cells, and under its transforms."""
        anomalies = np.zeros((len(ensemble.anomalies), self.count))
        for name, cells in ensemble.layout.cells.items():
            if not (active := ensemble.active[cells]).any():
                continue
            if name not in self.values:
                raise InputError(
                    f"static lacks {name!r}. Add it, or leave it out of the update with "
                    "ds.da.configure(variables=[...])."
                )
            values = self.values[name]
            if name in ensemble.maps:
                values = ensemble.maps[name].forward(values)
            values = np.ma.masked_invalid(values[active])
            anomalies[ensemble.rows(name)] = (values - values.mean(axis=1, keepdims=True)).filled(0)
        return anomalies


def _matrix(states: xr.DataArray, layout: Layout, name: str) -> FloatArray:
    field = layout.fields[name]
    prior = layout.dataset[name]
    if name in layout.angles:
        raise InputError(
            f"static cannot lend the covariance of the angle {name!r}. Use components."
        )
    try:
        labels = {dim: prior.indexes[dim] for dim in field.dims if dim in prior.indexes}
        states = states.sel(labels).transpose(*field.dims, ...)
    except (KeyError, ValueError):
        states = states.isel(dict.fromkeys(states.dims, slice(0)))
    if states.shape[: len(field.dims)] != field.shape:
        raise InputError(
            f"{name!r} in static is not on the prior's grid, {dict(field.sizes)}. Put it there "
            "with static.interp_like(prior)."
        )
    values = states.values.astype(float).reshape(field.size, -1)
    factor, offset = conversion(units_of(states.attrs), field.units, f"{name!r} in static")
    return np.where(present_in(values), values * factor + offset, np.nan)
