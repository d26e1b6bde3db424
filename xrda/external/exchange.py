"""The files through which a program gets a member and gives its results."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_DATE = r"\d{4}-\d\d-\d\d.*"


def write_parameters(member: xr.Dataset, folder: Path) -> None:
    member.to_netcdf(folder / "parameters.nc")


def read_responses(folder: Path) -> np.ndarray:
    return _numbers(folder / "responses.txt")


def _numbers(path: Path) -> np.ndarray:
    text = path.read_text("utf-8-sig")
    return np.array(re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", text).split(), dtype=float)


def _table(path: Path) -> pd.DataFrame:
    """A CSV file's responses, with a column named value.

    A file without one has times, and then a column for each site.
    """
    table = pd.read_csv(path, skipinitialspace=True)
    for name, column in table.items():
        if column.dtype.kind not in "fiub" and column.astype(str).str.fullmatch(_DATE).all():
            table[name] = pd.to_datetime(column, format="ISO8601", utc=True).dt.tz_localize(None)
    if "value" in table:
        return table
    return table.rename(columns={table.columns[0]: "time"}).melt("time", var_name="site")


def read_files(names: Sequence[str], folder: Path) -> Any:
    """CSV tables, one NetCDF file, or plain numbers."""
    paths = [folder / name for name in names]
    if all(path.suffix.lower() == ".csv" for path in paths):
        return pd.concat(map(_table, paths), ignore_index=True)
    if len(paths) == 1 and paths[0].suffix.lower() in (".nc", ".nc4", ".cdf"):
        return xr.load_dataset(paths[0])
    return np.concatenate([_numbers(path) for path in paths])
