"""Reading one curve of a well log, from LAS or from a text table."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xrda import InputError
from xrda.observations.io.formats.text import decode, parse_text
from xrda.observations.io.numbers import decimal_mark, to_numbers
from xrda.observations.io.sheet import split_header
from xrda.observations.io.sources import units_row
from xrda.observations.table import coded_missing

_DEPTHS = ("depth", "dept", "md", "z", "tvd")
_METRES = {"": 1.0, "m": 1.0, "f": 0.3048, "ft": 0.3048, "feet": 0.3048} | dict.fromkeys(
    ("meter", "meters", "metre", "metres"), 1.0
)
Curve = tuple[np.ndarray, str]


def _position(names: Sequence[str], wanted: Sequence[str], path: Path) -> int:
    plain = [split_header(name)[0] for name in names]
    for name in wanted:
        if plain.count(name) == 1:
            return plain.index(name)
    raise InputError(
        f"{path.name} needs exactly one column named {' or '.join(wanted)}, and has {list(names)}. "
        "Name the curve with curve=, or rename the column."
    )


def _from_las(text: str, curve: str, path: Path) -> tuple[Curve, Curve]:
    try:
        import lasio
    except ImportError:
        raise InputError(f"Reading {path.name} needs lasio: pip install 'xrda[las]'.") from None
    try:
        # Given a string, lasio might take it for an address to fetch.
        curves = lasio.read(io.StringIO(text)).curves
    except Exception as error:  # it fails in many ways
        raise InputError(f"{path.name} is not a valid LAS file: {error!r}.") from None
    chosen = curves[_position([curve.mnemonic for curve in curves], [curve], path)]
    return (curves[0].data, curves[0].unit), (chosen.data, chosen.unit)


def _from_table(path: Path, curve: str) -> tuple[Curve, Curve]:
    def known(names: Sequence[str]) -> int:
        return sum(split_header(name)[0] in (*_DEPTHS, curve) for name in names)

    frame, delimiter = parse_text(path.read_bytes(), path, known)
    names = list(frame.columns)
    places = {"at:depth": _position(names, _DEPTHS, path), "value": _position(names, [curve], path)}
    below = units_row(frame, list(places.values()))
    columns = {place: frame.iloc[1 if below else 0 :, place] for place in places.values()}
    mark = decimal_mark(list(columns.values())) or ("." if delimiter == "," else None)

    def read(place: int) -> Curve:
        values, units = to_numbers(columns[place], f"column {names[place]!r} of {path.name}", mark)
        return values, units or split_header(names[place])[1] or (below or {}).get(place, "")

    return read(places["at:depth"]), read(places["value"])


def read_well_log(path: str | os.PathLike[str], curve: str = "GR") -> xr.DataArray:
    """One curve along increasing ``depth`` in metres, from a LAS file or a table such as CSV.

    The usual codes for a missing value, such as -999.25 and -9999, become NaN whether or not the
    file declares them.

    Parameters
    ----------
    path
        The file.
    curve
        The name of the curve.

    Returns
    -------
    xarray.DataArray
        The curve along ``depth``.

    Examples
    --------
    >>> import pathlib, tempfile, xrda
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "log.csv")
    ...     _ = path.write_text("\\n".join(["depth,GR", "10,45", "11,80"]))
    ...     xrda.models.read_well_log(path).values.tolist()
    [45.0, 80.0]
    """
    path = Path(path).expanduser()
    name = split_header(curve)[0]
    if not path.is_file():
        raise InputError(f"There is no file at {str(path)!r}. Check the path.")
    text = "\n".join(decode(path.read_bytes()).splitlines())
    sections = any(line.lstrip().upper().startswith("~V") for line in text[:10_000].splitlines())
    (depth, length), (values, units) = (
        _from_las(text, name, path) if sections else _from_table(path, name)
    )
    if length.lower() not in _METRES:
        raise InputError(f"The depths of {path.name} are in {length!r}. Give them in m or ft.")
    depth, values = (np.asarray(curve, dtype=float) for curve in (depth, values))
    known = ~coded_missing(depth)
    values = np.where(coded_missing(values), np.nan, values)
    if (lost := np.flatnonzero(~known & ~np.isnan(values))).size:
        raise InputError(
            f"In {path.name}, row {lost[0]} (from 0) has a value of {curve} but no depth "
            f"({lost.size} such rows in all). Give their depths, or delete them."
        )
    if np.isnan(values).all():
        raise InputError(f"{path.name} has no values of {curve}. Name another with curve=.")
    along = "depth", depth[known] * _METRES[length.lower()], {"units": "m", "positive": "down"}
    attrs = {"units": units} if units else {}
    return xr.DataArray(values[known], {"depth": along}, "depth", curve, attrs).sortby("depth")
