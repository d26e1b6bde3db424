"""Delimited text as people, spreadsheets and data portals save it."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from xrda.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = (",", ";", "\t", "|", " ")
_RULE = r"[-=_*+| ]*|```\w*"  # lines drawn across a table
# A spreadsheet's error in the first column begins like a remark, but its row is data.
_REMARK = r"(?m)^#(?!N/A|(VALUE|DIV/0|NUM|REF|NULL)!|NAME\?).*\n?"
_HEAD = 500  # lines searched for the header


def decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    head = raw[:4096]
    if head.count(0) > len(head) / 4:
        little = head[1::2].count(0) > head[::2].count(0)
        return raw.decode("utf-16-le" if little else "utf-16-be", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Legacy code pages agree on digits, delimiters and the degree sign, so the choice among
        # them can change a station's name but no number.
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _split(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("#").strip(" ")
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]


def _find_header(lines: list[str], recognised: Callable[[Sequence[str]], int]) -> tuple[int, str]:
    """The line and the delimiter that give the most known column names, then the most columns."""
    lines = [line[:100_000] for line in lines]
    last = [line for line in lines if line.strip()][-20:]
    best = (-1, -1)
    header = (0, ",")
    for delimiter in _DELIMITERS:
        if delimiter == " " and best[0] > 0:
            if best[1] > 1:
                break
            best = best[0], 10**6  # spaces must then give more known names
        widest = max(len(_split(line, delimiter)) for line in last)
        for number, line in enumerate(lines):
            cells = _split(line, delimiter)
            words = [cell for cell in cells if re.match(r"[^\d+\-.]", cell)]
            if len(words) > len([cell for cell in cells if cell]) / 2:
                # A title with commas in it does not make a table of a file that has none.
                merit = recognised(cells) * (widest > 1 or len(cells) == 1), min(len(words), widest)
                if merit > best:
                    best = merit
                    header = (number, delimiter)
    return header


def parse_text(
    raw: bytes, path: object, recognised: Callable[[Sequence[str]], int]
) -> tuple[pd.DataFrame, str]:
    """Every cell as stripped text, and the delimiter. Blank rows and remarks are left out."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"GRIB", b"BUFR", b"\x1f\x8b")):
        raise InputError(
            f"{path} is not text, Parquet, NetCDF or .xlsx. Read it with pandas or xarray, and "
            "pass the DataFrame or Dataset."
        )
    text = decode(raw).replace("\r\n", "\n").replace("\r", "\n").replace("\0", "")
    if not text.strip():
        raise InputError(f"{path} is empty. It needs at least a line of column names.")
    lines = text.split("\n", _HEAD)
    number, delimiter = _find_header(lines[:_HEAD], recognised)
    names = _split(lines[number], delimiter)
    second = _split(lines[number + 1], delimiter) if len(lines) > number + 1 else []
    if len(second) == len(names) and all(re.fullmatch(r"\d+[sdn]", cell) for cell in second):
        lines[number + 1] = ""  # the widths of an RDB file
    elif (
        len(second) == len(names) > 1
        and lines[number][:1] == "#"
        and not any(c[:1].isdigit() for c in second)
    ):
        lines[number + 1] = lines[number + 1].lstrip("#")  # units, as NDBC gives them
    body = "\n".join(lines[number + 1 :])
    if "#" in body:
        body = re.sub(_REMARK, "", body)
    spare = max((len(_split(line, delimiter)) for line in lines[number:_HEAD]), default=0) + 1
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            cells = pd.read_csv(
                io.StringIO(body + "\n"),
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(spare),
                index_col=False,
                dtype=str,
                na_filter=False,
                skipinitialspace=True,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise InputError(
            f"{path} is not a regular table below its header on line {number + 1}: "
            f"{str(error).strip()} Mend the quotes or the delimiters there."
        ) from None
    return _tidy(cells.fillna("").apply(lambda column: column.str.strip()), names, path), delimiter


def _tidy(cells: pd.DataFrame, names: list[str], path: object) -> pd.DataFrame:
    filled = (cells != "").to_numpy()
    if (beyond := filled[:, len(names) :].any(axis=1)).any():
        row = cells[beyond].iloc[0]
        raise InputError(
            f"{path} has {len(names)} column names, but this row has more cells: "
            f"{row[row != ''].tolist()}. If a comma is both the delimiter and the decimal mark, "
            "save the file with semicolons or with decimal points."
        )
    cells = cells.iloc[:, : len(names)]
    keep = filled.any(axis=1)
    if len(cells):
        first = cells.iloc[:, 0]
        ruled = first.str.fullmatch(_RULE).to_numpy(dtype=bool)
        header_again = (first == names[0]).to_numpy() & (cells.iloc[:, -1] == names[-1]).to_numpy()
        totals = first.str.fullmatch(r"(?i)(grand )?(total|sum|average)s?:?").to_numpy(dtype=bool)
        keep &= ~(header_again | totals)
        drawn = [column.str.fullmatch(_RULE).to_numpy(bool) for _, column in cells[ruled].items()]
        keep[ruled] &= ~np.all(drawn, axis=0)
    return cells[keep].set_axis(names, axis=1).reset_index(drop=True)
