"""How far each station is above the model's ground, and what that does to its value."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray
from xrda.grid.layout import Layout
from xrda.grid.roles import role_of
from xrda.grid.units import conversion, is_difference, same_kind
from xrda.observations.table import Table

_STANDARD = -0.0065  # K per m


def standard_rates(layout: Layout) -> dict[str, float]:
    """The change for each metre upwards, of the temperatures near the ground."""
    if any(role_of(k, layout.dataset.variables[k]) == "vertical" for k in layout.single_values):
        return {}
    return {
        name: _STANDARD * conversion("K", field.units, name)[0]
        for name, field in layout.fields.items()
        if field.is_screen_temperature
        and same_kind(field.units or "K", "K")
        and not is_difference(field.attrs)
    }


def rises(table: Table, layout: Layout, weights: sparse.csr_array, cells: IntArray) -> FloatArray:
    """Each station's height above the grid's ground, in metres; zero where the station's elevation
    or the ground is not known.

    The ``weights`` are over these sorted ``cells``.
    """
    ground = np.full(len(cells), np.nan)
    for name, part, within in layout.atlas.split(cells):
        if name in table.names and (heights := layout.ground_of(name)) is not None:
            ground[part] = heights[within]
    known = np.isfinite(ground) & (ground > -500)
    size = abs(weights) @ known
    under = abs(weights) @ np.where(known, ground, 0.0) / np.where(size > 0, size, np.nan)
    return np.nan_to_num(table.numbers("elevation") - under) * weights.sum(axis=1)


def offsets(table: Table, rise: FloatArray, rates: Mapping[str, float]) -> FloatArray:
    return rise * np.array([rates.get(name, 0.0) for name in table.names])[table.variable]
