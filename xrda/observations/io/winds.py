"""Observed winds and currents, as the components of one of the prior's vectors."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from xrda.arrays import FloatArray
from xrda.errors import InputError, warn
from xrda.grid.layout import Layout
from xrda.grid.units import conversion
from xrda.grid.vectors import Vector
from xrda.observations.io.cells import Cells
from xrda.observations.io.sheet import Column, Sheet

_WATER = "sea_water_velocity"
_COMPONENTS = {
    (0, True): r"(?:surface_)?eastward_(\w+)|(wind)_?eastward",
    (1, True): r"(?:surface_)?northward_(\w+)|(wind)_?northward",
    (0, False): r"(?:x|grid_eastward)_(wind)|(sea_water)_x_velocity",
    (1, False): r"(?:y|grid_northward)_(wind)|(sea_water)_y_velocity",
}
# The speed, where it comes from, and where it goes to.
_POLAR = {
    "wind": (
        r"wind_?speed|wspd",
        r"wind_from_direction|wind_?dir(ection)?|wdir",
        "wind_to_direction",
    ),
    _WATER: (
        r"sea_water_speed|current_speed",
        "sea_water_velocity_from_direction",
        r"sea_water_velocity_to_direction|direction_of_sea_water_velocity|current_dir(ection)?",
    ),
}
WIND_COLUMNS = "|".join([*_COMPONENTS.values(), *(patterns[0] for patterns in _POLAR.values())])
_DOWNSTREAM = {
    r"oceanographic(al)? (convention|sense)|\b(blow|flow|go|head)(s|es|ing)? to(wards?)?\b"
    r"|direction to(wards?)?\b|\btowards? which": True,
    r"meteorological (convention|sense)|\b(blow|flow|com)(s|es|ing)? from\b|\bfrom which": False,
}
_ANEMOMETER = 5.0, 15.0  # m


def component(*names: str) -> tuple[str, int, bool] | None:
    """The quantity, which of the pair it is, and whether it is relative to the earth."""
    for name in names:
        for (which, earth), pattern in _COMPONENTS.items():
            if match := re.fullmatch(pattern, name):
                quantity = match[1] or match[2]
                return _WATER if quantity == "sea_water" else quantity, which, earth
    return None


def component_of(column: Column) -> tuple[str, int, bool] | None:
    return component(column.meaning, column.standard, Column(column.name).meaning)


def variable_for(
    quantity: str, which: int, layout: Layout, shared: Mapping[str, Any], count: int
) -> np.ndarray | None:
    """For each row, the variable on levels if the row has one, and else that at the surface."""
    vectors = [pair for pair in layout.vectors if quantity in pair.quantities]
    deep = [pair for pair in vectors if layout.fields[pair.first].has_levels]
    flat = [pair for pair in vectors if pair not in deep]
    flat = [pair for pair in flat if re.search(r"10(?!\d)|as$", pair.first)] or flat
    if len(deep) > 1 or len(flat) > 1:
        raise InputError(
            f"The observed {quantity} could be any of {[pair.first for pair in vectors]}. Name the "
            "variables with columns={old: new}."
        )
    if not vectors:
        return None

    def name(vector: Vector) -> str:
        return (vector.first, vector.second)[which]

    aloft = np.full(count, not flat)
    if deep and flat and (axis := layout.fields[deep[0].first].vertical):
        for key in (f"at:{axis.name}", *(f"level:{kind}" for kind in axis.measures)):
            aloft |= np.isfinite(shared.get(key, np.nan))
        height = shared.get("level:height", np.nan)
        aloft &= ~np.logical_and(height >= _ANEMOMETER[0], height <= _ANEMOMETER[1])
    return np.where(aloft, name((deep or flat)[0]), name((flat or deep)[0])).astype(object)


def _points_downstream(direction: Column, sheet: Sheet, quantity: str) -> bool:
    """Whether a direction is where the flow goes. What the file states outranks a column's name."""
    _, whence, whither = _POLAR[quantity]
    by_name = bool(re.fullmatch(whither, direction.meaning))
    if direction.renamed:
        return by_name
    if re.fullmatch(f"{whence}|{whither}", direction.standard):
        return bool(re.fullmatch(whither, direction.standard))
    described = " ".join([direction.name, *map(str, direction.attrs.values())])
    # A sentence of the whole file counts only if it speaks of directions.
    sentences = [text for text in re.split(r"[.;]\s", sheet.notes) if "direction" in text.lower()]
    for text in (described, " ".join(sentences)):
        senses = {sense for words, sense in _DOWNSTREAM.items() if re.search(words, text.lower())}
        if len(senses) == 1:
            return senses.pop()
        if senses:
            raise InputError(
                f"{sheet.label} speaks of both conventions for {direction.name!r}. Say which holds "
                f"with columns={{{direction.name!r}: '{quantity}_from_direction'}}, or "
                f"'{quantity}_to_direction'."
            )
    return by_name


def _from_polar(cells: Cells, quantity: str) -> list[Column]:
    sheet = cells.sheet
    (speeds, whence, whither) = _POLAR[quantity]
    speed = sheet.matching(speeds)
    if not speed or not (direction := sheet.matching(whence) or sheet.matching(whither)):
        return []
    size, units = cells.of(speed[0], "value")
    angle, turns = cells.of(direction[0])
    angle = angle * conversion(turns, "degree", sheet.where(direction[0]))[0]
    # A calm has no direction, and 990 or 999 stands for one that is variable or missing.
    angle = np.where(size == 0, 0.0, np.where(np.abs(angle) <= 360, angle, np.nan))
    size = np.where((size >= 0) & ~np.isin(size, (99, 99.9, 999, 999.9, 9999)), size, np.nan)
    size = size if _points_downstream(direction[0], sheet, quantity) else -size
    parts: list[FloatArray] = [size * f(np.deg2rad(angle)) for f in (np.sin, np.cos)]
    sheet.roles |= {speed[0].name: f"speed of the {quantity}", direction[0].name: "its direction"}
    attrs = {**speed[0].attrs, "xrda_from": [speed[0].name, direction[0].name]}
    return [
        speed[0].holding(values, units=units, alias=name, attrs=attrs | {"standard_name": name})
        for name, values in zip(
            (f"eastward_{quantity}", f"northward_{quantity}"), parts, strict=True
        )
    ]


def add_winds(cells: Cells, layout: Layout, has_error: Callable[[Column, str], bool]) -> None:
    """Take the columns that are not named like the prior's variables, as ``value:<their name>``.

    Beside other values they are taken only if they have errors, which the call may not expect.
    """
    sheet = cells.sheet
    for quantity in dict.fromkeys(kind for vector in layout.vectors for kind in vector.quantities):
        names = [k for v in layout.vectors if quantity in v.quantities for k in (v.first, v.second)]
        if "variable" in sheet.columns or any(f"value:{name}" in sheet.columns for name in names):
            continue
        components = [
            column
            for column in sheet.matching("|".join(_COMPONENTS.values()))
            if (part := component_of(column)) and part[0] == quantity
        ] or (_from_polar(cells, quantity) if quantity in _POLAR else [])
        if not components:
            continue
        if sheet.measured and not any(has_error(components[0], name) for name in names):
            sheet.roles |= dict.fromkeys(
                components[0].attrs.get("xrda_from", ()), "unused: no error"
            )
            sheet.roles |= {column.name: "unused: no error" for column in components}
            warn(
                f"The {quantity} in {sheet.label} is not used, since it has no observation error. "
                f"Name {names} in obs_error={{...}} to use it."
            )
            continue
        sheet.columns |= {f"value:{column.meaning}": column for column in components}
