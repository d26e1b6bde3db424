"""DataFrames, Datasets and files, reduced to the columns that matter."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrda.errors import InputError
from xrda.grid.cut_files import require_whole_file, require_whole_sources
from xrda.grid.encodings import within_range
from xrda.grid.units import stated, units_of
from xrda.observations.io.columns import Vocabulary, split_header
from xrda.observations.io.numbers import MISSING_WORDS, as_text
from xrda.observations.io.ragged import unravelled
from xrda.observations.io.text import read_text


@dataclass(frozen=True)
class Column:
    name: str
    values: pd.Series
    units: str | None
    attrs: Mapping[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Sheet:
    """Columns of equal length, under the keys of a `Vocabulary`."""

    label: str
    columns: dict[str, Column]
    offered: list[str]  # every name in the source
    length: int
    decimal: str | None = None  # the mark to assume where the numbers do not show it


def is_source(value: object) -> bool:
    return isinstance(value, pd.DataFrame | xr.Dataset | xr.DataArray | str | os.PathLike)


def open_file(path: Path) -> pd.DataFrame | xr.Dataset | None:
    """A Parquet or NetCDF file's contents, going by its first bytes; None for anything else."""
    if not path.is_file():
        raise InputError(f"There is no file at {str(path)!r}. Check the path.")
    require_whole_file(path)
    with path.open("rb") as file:
        start = file.read(4)
    try:
        if start == b"PAR1":
            return pd.read_parquet(path)
        if start in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"):
            return xr.load_dataset(path)
    except ImportError:
        raise InputError(f"Reading {path} needs pyarrow: pip install pyarrow.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}. Is the file complete?") from None
    return None


def sheets_of(source: Any, label: str, vocabulary: Vocabulary) -> list[Sheet]:
    if not is_source(source):
        raise InputError(
            f"Observations must be a DataFrame, a Dataset, a path or a list of those, not "
            f"{type(source).__name__}."
        )
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        label, source = path.name, open_file(path)
        if source is None:
            frame, delimiter = read_text(path, vocabulary.count)
            return [_from_frame(frame, label, vocabulary, "." if delimiter == "," else None)]
    if isinstance(source, pd.DataFrame):
        return [_from_frame(source, label, vocabulary, None)]
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="value" if source.name is None else source.name)
    return list(_from_dataset(source, label, vocabulary))


def units_row(frame: pd.DataFrame, found: Mapping[str, int]) -> dict[int, str] | None:
    """Units written under the header, recognised by a first row without a number."""
    numeric = [at for key, at in found.items() if key.startswith(("value", "error", "at:"))]
    if len(frame) < 2 or not all(isinstance(frame.iat[0, at], str) for at in numeric):
        return None
    cells = {at: as_text(frame.iloc[:1, at]).iloc[0] for at in numeric}
    words = [cell for cell in cells.values() if cell.lower() not in MISSING_WORDS - {"m", "mm"}]
    words = [cell for cell in words if cell != "1"]  # a unit in CF, but no sign of a row of them
    if not words or any(cell.lstrip("+-(\u2212.,")[:1].isdigit() for cell in words):
        return None
    return {at: cell.strip("()[] ") for at, cell in cells.items()}


def _from_frame(
    frame: pd.DataFrame, label: str, vocabulary: Vocabulary, decimal: str | None
) -> Sheet:
    listed = frame.attrs.get("units")
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(named)
    elif isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame:
        frame = frame.reset_index(names="time")
    names = [str(name) for name in frame.columns]
    found = vocabulary.resolve([(name, {}) for name in names], label)
    below = units_row(frame, found)
    frame = frame if below is None else frame.iloc[1:]
    columns = {}
    for key, at in found.items():
        units = listed.get(names[at]) if isinstance(listed, Mapping) else None
        units = units or split_header(names[at])[1] or (below or {}).get(at)
        columns[key] = Column(names[at], frame.iloc[:, at].reset_index(drop=True), stated(units))
    return Sheet(label, columns, names, len(frame), decimal)


def _from_dataset(dataset: xr.Dataset, label: str, vocabulary: Vocabulary) -> Iterator[Sheet]:
    """One sheet for each set of dimensions that values lie on."""
    require_whole_sources(dataset)
    dataset = unravelled(
        xr.decode_cf(dataset, decode_times=vocabulary.has_dates, decode_timedelta=False)
    )
    variables = {str(name): one.to_base_variable() for name, one in dataset.variables.items()}
    names = list(variables)
    found = vocabulary.resolve([(name, variables[name].attrs) for name in names], label)
    chosen = {key: names[at] for key, at in found.items()}
    variables |= {name: within_range(variables[name], name) for name in set(chosen.values())}
    values = {key: name for key, name in chosen.items() if key.startswith("value")}
    if not values:
        yield Sheet(label, {}, names, max(dataset.sizes.values(), default=len(names)))
    for dims in dict.fromkeys(variables[name].dims for name in values.values()):
        sizes = {dim: dataset.sizes[dim] for dim in dims}
        columns = {
            key: Column(
                name,
                pd.Series(variables[name].set_dims(sizes).values.ravel()),
                units_of(variables[name].attrs),
                variables[name].attrs,
            )
            for key, name in chosen.items()
            if (
                variables[name].dims == dims
                if key in values
                else {*variables[name].dims} <= {*dims}
            )
        }
        yield Sheet(label, columns, names, int(np.prod([*sizes.values()])))
