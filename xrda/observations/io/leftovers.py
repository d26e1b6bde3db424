"""The role of every column, and a word on unused ones that may bear on the answer."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from xrda.errors import warn
from xrda.grid.roles import role_by_attributes
from xrda.observations.io.columns import QUANTITY_NAMES
from xrda.observations.io.flags import FLAG_NAME
from xrda.observations.io.sheet import Column, Sheet
from xrda.observations.io.times import holds_dates, is_named_as_time

_KEYS = {
    "value": "value of {}",
    "error": "error of {}",
    "at": "{}",
    "level": "level, as {}",
    "site": "{}",
    "part": "time",
    "stamp": "time, which the prior lacks",
    "platform": "id",
}
_LEVEL = r"z|p?lev(el)?s?|model_level\w*|dep(th|h)\w*|\w+_depth|sigma"
_LEVEL += r"|height|alt(itude)?|geopotential_height"
_LEVEL += r"|(elev(ation)?|alt(itude)?|height)_(m|masl|km|ft|feet)"
_PRESSURE = r"(air_|sea_water_)?pres(sure)?(_level)?|isobaric\w*"
_PERIOD = r"(\w+_)?(period|duration|interval|statistic)|(start|end|begin)(_\w+)?|\w+_(start|end)"
_ABOUT = {"qc", "qa", "qf", "flag", "flags", "quality", "qual", "code", "unit", "units", "uom"}
_SAMPLED_ROWS = 2000
_LOADED_VALUES = 5_000_000  # of unread columns; a swath has dozens, each as large as its values
_STANDARD_LEVELS = (925, 850, 700, 600, 500)
_REMEDIES = {
    "time": "name it with columns={{{0!r}: 'time'}}",
    "level": "select the rows that belong to the prior, or name it with columns={{{0!r}: ...}} "
    "as the prior's level, or as 'elevation' if it is the station's",
    "flag": "list the values to accept with quality={{{0!r}: [...]}}",
    "unit": "state the units with obs_units=",
    "period": "give the period as the columns 'start' and 'end'",
    "bias": "subtract it from the values",
    "list of quantities": "select the rows of one, or name it with columns={{{0!r}: 'variable'}}",
    "variable of the prior": "name the variable with columns={{{0!r}: ...}}",
}


def _numbers(column: Column) -> np.ndarray:
    values = pd.to_numeric(column.values.drop_duplicates(), errors="coerce").to_numpy(dtype=float)
    return values[np.isfinite(values) & (values > -999)]


def _is_a_level(column: Column, sheet: Sheet) -> bool:
    """A station's own pressure, or an instrument's height, is none."""
    names = column.meaning, column.standard
    if any(re.fullmatch(_PRESSURE, name) for name in names):
        values = _numbers(column)
        values = values / (100 if np.any(values > 11000) else 1)
        return bool(
            len(values)
            and (np.quantile(values, 0.1) < 500 or np.isin(values, _STANDARD_LEVELS).all())
        )
    measurement = re.search("snow|water|wave|cloud|ice|mixed|layer|bottom|floor", " ".join(names))
    stated = role_by_attributes(column.attrs) == "vertical"
    second = "altitude" in names and "elevation" in sheet.columns
    if measurement or second or not (stated or re.fullmatch(_LEVEL, column.meaning)):
        return False
    values = np.abs(_numbers(column))
    return bool(np.any(values > 10) or (len(values) > 1 and "lev" in column.meaning))


def _is_of_another_quantity(column: Column, sheet: Sheet) -> bool:
    """Whether the name of a flag or a unit fits an unused column, and none of the values."""
    subject = set(column.words) - _ABOUT
    if not subject or any(subject & set(value.words) for value in sheet.measured.values()):
        return False
    quantities = [other for other in sheet.spare if not _ABOUT & set(other.words)]
    return any(subject <= set(other.words) or set(other.words) <= subject for other in quantities)


def _is_nearly_a_variable(column: Column, standard_names: Collection[str]) -> bool:
    """Whether it differs from one only by a qualifier, as a current does from a barotropic one."""
    name = column.standard or column.meaning
    return name.count("_") > 1 and any(
        standard.endswith(f"_{name}") or name.endswith(f"_{standard}")
        for standard in standard_names
    )


def _resemblance(column: Column, sheet: Sheet, dated: bool) -> str | None:
    name = column.meaning
    if re.fullmatch(FLAG_NAME, name) or column.standard.endswith("_flag"):
        idle = _is_of_another_quantity(column, sheet) or len(column.values.unique()) < 2
        return None if idle else "flag"
    if re.fullmatch(f"{QUANTITY_NAMES}|variable", name) and len(sheet.measured) == 1:
        return "list of quantities" if len(column.values.unique()) > 1 else None
    if name == "sses_bias":
        return "bias" if np.any(_numbers(column)) else None
    if re.fullmatch(r"(\w+_)?(units?|uom)", name):
        owned = sheet.named(re.sub(r"_?(units?|uom)$", "", name) or "?")
        return None if owned or _is_of_another_quantity(column, sheet) else "unit"
    if re.fullmatch(_PERIOD, name) and not re.search("wave|forecast", name + column.standard):
        return "period"
    if not dated and (holds_dates(column) or column.kind == "m" or is_named_as_time(column)):
        return "time"
    return "level" if _is_a_level(column, sheet) else None


def roles_of(sheet: Sheet) -> dict[str, str]:
    roles = dict.fromkeys(sheet.offered, "unused")
    for key, column in reversed(sheet.columns.items()):
        kind, _, name = key.partition(":")
        text = _KEYS.get(kind, kind).format(name.replace("_", " ") if kind == "level" else name)
        if roles[column.name] == "unused" or key != "elevation":
            roles[column.name] = text.removesuffix(" of ")
    return roles | {k: role for k, role in sheet.roles.items() if roles.get(k) == "unused"}


def unread_sample(sheet: Sheet) -> pd.DataFrame:
    """Evenly spaced rows of the columns that were neither read nor set aside, by row number."""
    rows = np.arange(0, sheet.length, sheet.length // _SAMPLED_ROWS + 1)
    spare = [column for column in sheet.spare if not column.renamed]
    return pd.DataFrame(
        {
            column.name: column.values.to_numpy()[rows]
            for column in spare[: _LOADED_VALUES // max(sheet.length, 1)]
        },
        index=rows,
    )


def warn_of_leftovers(
    sheet: Sheet, dated: bool, has_clock: bool, by_function: bool, unobserved: Collection[str]
) -> dict[str, str]:
    """Warn of suspect columns, and return what each looks like.

    Renaming one sets it aside in silence.

    With ``by_function``, the operator answers for levels and periods. ``unobserved`` has the
    standard names of the variables that the sheet gives no values for.
    """
    suspects = {}
    idle = ["time", "period"] * (not has_clock) + [
        "level",
        "period",
        "list of quantities",
    ] * by_function
    for column in (spare for spare in sheet.spare if not spare.renamed):
        kind = _resemblance(column, sheet, dated)
        if not (kind or by_function) and _is_nearly_a_variable(column, unobserved):
            kind = "variable of the prior"
        if kind and kind not in idle:
            suspects[column.name] = kind
    for column in (
        other for other in sheet.apart if not other.renamed and other.name not in sheet.roles
    ):
        if has_clock and not dated and (column.kind == "M" or column.standard == "time"):
            suspects[column.name] = "time"
    for name, kind in suspects.items():
        apart = any(other.name == name for other in sheet.apart)
        remedy = "put it on the values' dimensions" if apart else _REMEDIES[kind].format(name)
        warn(
            f"The column {name!r} of {sheet.label} looks like a {kind}, and is not used. If it "
            f"matters, {remedy}. If not, set it aside with columns={{{name!r}: 'unused'}}."
        )
    return suspects
