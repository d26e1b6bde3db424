"""Numbers from columns of any type, however they were spelled."""

import re
import unicodedata

import numpy as np
import pandas as pd

from xrda.arrays import FloatArray
from xrda.errors import InputError

MISSING_WORDS = {
    *("", "-", "--", "---", "?", ".", "m", "mm", "na", "n/a", "n.a.", "nan", "nat", "nd", "null"),
    *("none", "missing", "<na>", "\N{EM DASH}", "#n/a", "#value!", "#div/0!", "#num!", "#ref!"),
    *("#name?", "#null!"),
}
_NUMBER = re.compile(r"([-+]?)\s*([\d.,][\d.,' ]*(?:[eEdD][-+]?\d+)?)(-?)\s*(.*)")
_ANGLE = re.compile(
    r"([-+]?)(\d+)\s*[°:]\s*([\d.]+)\s*['\u2032:]?\s*(?:([\d.]+)\s*[\"'\u2032]*)?\s*([NSEW]?)"
)
_GROUPED = r"[1-9]\d{0,2}(%s\d{3})+"


def plain(text: object) -> str:
    """Text without full-width forms, odd spaces and dashes, or a spreadsheet's guard."""
    text = unicodedata.normalize("NFKC", str(text)).strip()
    text = re.sub("[\u2212\u2013]", "-", text).replace("\ufeff", "")
    return re.sub(r'^="(.*)"$|^\'(?=[-+\d])', r"\1", text)


def as_text(column: pd.Series) -> pd.Series:
    if column.dtype == object:
        column = column.map(lambda v: v.decode(errors="replace") if isinstance(v, bytes) else v)
    # pandas 2 spells a missing value "nan" or "None".
    return column.astype(str).where(column.notna(), "").str.strip()


def as_labels(column: pd.Series) -> pd.Series:
    """Text in which 7, 7.0 and "007" are alike, since readers and spreadsheets confuse them."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    texts = as_text(pd.Series(distinct)).str.replace(r"^0*(\d+?)(\.0+)?$", r"\1", regex=True)
    return texts.take(codes).reset_index(drop=True)


def decimal_mark(columns: list[pd.Series]) -> str | None:
    """The decimal mark that a table's numbers show, if they show exactly one."""
    marks = set()
    for column in columns:
        if not pd.api.types.is_numeric_dtype(column):
            marks |= _marks_shown(as_text(column.iloc[:2000]).map(plain).tolist())
    return marks.pop() if len(marks) == 1 else None


def _marks_shown(texts: list[str]) -> set[str]:
    marks = set()
    for match in filter(None, map(_NUMBER.fullmatch, texts)):
        digits = match[2].strip()
        last = max(".,", key=digits.rfind)
        if last in digits and not re.fullmatch(_GROUPED % re.escape(last), digits):
            marks.add(last)
    return marks


def _parse(text: str, mark: str | None, angle: bool) -> tuple[float, str]:
    """A number and what follows it. Raises ValueError, with the remedy."""
    if text.lower() in MISSING_WORDS or text.lower().lstrip("+-") in ("inf", "infinity"):
        return np.nan, ""
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    if angle and (parts := _ANGLE.fullmatch(text)):
        degrees = int(parts[2]) + float(parts[3]) / 60 + float(parts[4] or 0) / 3600
        return -degrees if parts[1] == "-" or parts[5] in ("S", "W") else degrees, ""
    if re.fullmatch(r"[-+]0\d{3},\w", text):
        raise ValueError("looks like a value and its flag. Split the column at the comma")
    match = _NUMBER.fullmatch(text)
    if match is None:
        raise ValueError("is not a number. Correct it, or leave the cell empty")
    digits = re.sub(r"[' ](?=\d{3})", "", match[2].strip())
    rest = match[4]
    if mark is None and "," in digits:
        raise ValueError(
            "could have a decimal comma or a thousands separator. Save it with a decimal point "
            "and no separator"
        )
    other = "." if mark == "," else ","
    whole = digits.split(mark or ".")[0]
    if other in digits and not re.fullmatch(_GROUPED % re.escape(other), whole):
        raise ValueError(f"does not fit the decimal mark {mark!r} of the others. Use one mark")
    try:
        value = float(re.sub("[dD]", "e", digits.replace(other, "").replace(",", ".")))
    except ValueError:
        raise ValueError("is not a number. Correct it, or leave the cell empty") from None
    if angle and re.fullmatch(r"[°o]?\s*[NSEW]?", rest):
        value = -value if rest.endswith(("S", "W")) else value
        rest = ""
    return -value if "-" in (match[1], match[3]) else value, rest


def to_numbers(
    column: pd.Series, where: str, mark: str | None = None, angle: bool = False
) -> tuple[FloatArray, str | None]:
    """The column as floats, and the units written in its cells, if any."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True), None
    text = as_text(column)
    # A column's own marks outrank the table's, since some files mix conventions by column.
    mark = decimal_mark([text]) or mark
    if mark != ",":
        try:
            return text.replace("", "nan").to_numpy(dtype=object).astype(float), None
        except ValueError:
            pass
    codes, distinct = pd.factorize(text)
    values = np.empty(len(distinct))
    suffixes = dict[str, str]()
    for code, cell in enumerate(distinct):
        try:
            values[code], suffix = _parse(plain(cell), mark, angle)
        except ValueError as error:
            row = int(np.argmax(codes == code))
            raise InputError(f"In {where}, {cell!r} in row {row} (from 0) {error}.") from None
        if np.isfinite(values[code]):
            suffixes.setdefault(suffix, cell)
    if len(suffixes) > 1:
        raise InputError(
            f"In {where}, cells such as {list(suffixes.values())[:3]} end in different text. "
            "Leave only the numbers, and state units in the header, as in 't2m (degC)'."
        )
    return values[codes], next(iter(suffixes), "") or None
