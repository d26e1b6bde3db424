"""Values that say only that the truth lies below or above a limit."""

import re

import numpy as np
import pandas as pd

from xrda.arrays import FloatArray
from xrda.errors import InputError, warn
from xrda.observations.io.cells import Cells
from xrda.observations.io.numbers import as_text, plain
from xrda.observations.io.sheet import Column, Sheet

BELOW = -1.0
ABOVE = 1.0
_SIGN = r"^\s*(<=?|>=?|\u2264|\u2265)\s*"
_UNDETECTED = (
    r"<?\s*(nd|n\.d\.?|n/d|bdl|bld|bql|lod|loq|mdl|dl|rl|non[- ]?detect(ed)?|not detected"
    r"|undetected|below (detection|reporting|quantification)( limit)?"
    r"|present below quantification limit)"
)
_MARKS = {
    BELOW: rf"<=?|\u2264|lt|left|below|less than|{_UNDETECTED}",
    ABOVE: r">=?|\u2265|gt|right|above|greater than|present above quantification limit",
}
_TRUE, _FALSE = r"true|yes|y|1(\.0)?", r"|=|false|no|n|0(\.0)?|none|nan"
# Whole names, alone or after the name of the values.
_CENSORED = r"(is_)?censored|censor(ing)?(_code)?"
_REMARKS = (
    r"remark(s|_cd|_code)?|(result_)?(qualifier|sign|operator)|result_?detection_?condition_?text"
)
_LIMITS = (
    r"(method_)?(detection|reporting|quanti(fic|t)ation)_?(limit|level)|lod|loq|mdl"
    r"|detectionquantitationlimitmeasure[/_]measurevalue"
)


def _companion(sheet: Sheet, value: Column, names: str) -> Column | None:
    """The column so named for these values, or else for the whole table."""
    stems = f"({re.escape(Column(value.name).meaning)}|{re.escape(value.meaning)})_"
    for prefix in (stems, ""):
        for column in sheet.every:
            if re.fullmatch(f"{prefix}({names})", column.meaning):
                return column
    return None


def _marked(sheet: Sheet, value: Column) -> FloatArray:
    """What a column of its own says of each value."""
    sides = np.zeros(sheet.length)
    explicit = _companion(sheet, value, _CENSORED)
    if not (column := explicit or _companion(sheet, value, _REMARKS)):
        return sides
    words = as_text(column.values).str.lower()
    for side, pattern in _MARKS.items():
        sides[words.str.fullmatch(pattern).to_numpy(dtype=bool)] = side
    if column.meaning.endswith("qualifier"):  # a laboratory's mark for undetected
        sides[words.isin(["u", "uj"]).to_numpy()] = BELOW
    unknown = (sides == 0) & ~words.str.fullmatch(_FALSE).to_numpy(dtype=bool)
    if explicit and unknown.any():
        hint = " It does not say on which side." * bool(re.fullmatch(_TRUE, words[unknown].iloc[0]))
        raise InputError(
            f"The {sheet.where(column)} has {words[unknown].iloc[0]!r}.{hint} Write '<' where the "
            "truth lies below the value, '>' where above, and leave the rest empty."
        )
    if explicit or sides.any():
        sheet.roles[column.name] = "censoring"
    return sides


def split_off_censoring(cells: Cells, value: Column) -> tuple[Column, FloatArray]:
    """The column without its signs and words, and on which side of each value the truth lies."""
    sides = _marked(cells.sheet, value)
    if value.values.dtype.kind in "fiub":
        return value, sides
    codes, distinct = pd.factorize(as_text(value.values))
    texts = pd.Series([plain(text) for text in distinct], dtype=object)
    undetected = texts.str.lower().str.fullmatch(_UNDETECTED).to_numpy(dtype=bool)
    signs = texts.str.extract(_SIGN)[0].where(~undetected & (texts.str.lower() != "<na>"))
    if not (undetected.any() or signs.notna().any()):
        return value, sides
    sides[(undetected | signs.str.contains("<|\u2264", na=False).to_numpy(bool))[codes]] = BELOW
    sides[signs.str.contains(">|\u2265", na=False).to_numpy(dtype=bool)[codes]] = ABOVE
    bare = texts.where(signs.isna(), texts.str.replace(_SIGN, "", regex=True)).where(
        ~undetected, ""
    )
    return value.holding(bare.to_numpy()[codes]), sides


def with_limits(cells: Cells, value: Column, values: FloatArray, sides: FloatArray) -> FloatArray:
    """The values with the limit from its column, where a censored row has no number of its own."""
    sheet = cells.sheet
    lacking = (sides != 0) & np.isnan(values)
    if lacking.any() and (column := _companion(sheet, value, _LIMITS)):
        limits, units = cells.of(column)
        if units and value.units and units != value.units:
            raise InputError(
                f"The {sheet.where(column)} is in {units!r}, and the values are in "
                f"{value.units!r}. Give both in the same units."
            )
        sheet.roles[column.name] = f"detection limit of {value.name}"
        values = np.where(lacking, limits, values)
    if count := np.count_nonzero(lacking & np.isnan(values)):
        warn(
            f"{count} values in the {sheet.where(value)} are non-detects such as ND, but no limit "
            "was found, so they are left out and the analysis comes out too high. Write them as "
            "'<0.5', or add a column named detection_limit."
        )
    return values
