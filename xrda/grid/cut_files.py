"""Refusing a NetCDF-3 file that was cut short, whose missing end the library reads as zeros."""

import math
import os
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

import xarray as xr

from xrda.errors import InputError

_ITEM_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))  # by the type's number


def _promised_size(file: BinaryIO, version: int) -> int:
    """Where the header says that the last value ends."""

    def number(width: int = 8 if version == 5 else 4) -> int:
        if len(raw := file.read(width)) < width:
            raise EOFError
        return int.from_bytes(raw, signed=True)

    def skip(size: int) -> None:
        file.seek(size + -size % 4, os.SEEK_CUR)

    def entries() -> range:
        number(4)  # what kind of list it is
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(_ITEM_SIZES[number(4)] * number())

    records, lengths = number(), []  # -1 records in a file that was written as a stream
    for _ in entries():
        skip(number())
        lengths.append(number())
    skip_attributes()
    ends = [0]
    slabs = []
    for _ in entries():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _ITEM_SIZES[number(4)] * math.prod(filter(None, shape))
        number()
        start = number(4 if version == 1 else 8)
        if 0 in shape:
            slabs.append((start, size))
        else:
            ends.append(start + size)
    stride = sum(size + -size % 4 * (len(slabs) > 1) for _, size in slabs)
    return max(
        ends + [start + size + (records - 1) * stride for start, size in slabs if records > 0]
    )


def require_whole_file(path: Path) -> None:
    try:
        with path.open("rb") as file:
            if (start := file.read(4)) not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
                return
            missing = _promised_size(file, start[3]) - path.stat().st_size
    except (EOFError, LookupError):
        raise InputError(f"The header of {path} is cut short or damaged. Copy it again.") from None
    except OSError:  # a folder, an address, or a file that has gone since it was read
        return
    if missing > 0:
        raise InputError(
            f"{path} is cut short: its last {missing:,} bytes are missing, and would be read as "
            "zeros. Copy or write it again."
        )


def _require_whole_store(path: Path) -> None:
    """A result in a Zarr folder. Chunks that a killed job never wrote would read as land."""
    if path.is_dir() and (
        lost := _unwritten(path, max(k.stat().st_mtime_ns for k in (path, *path.iterdir())))
    ):
        raise InputError(
            f"The result in {path} is incomplete: parts of {lost!r} were never written, as after a "
            "job that was killed. Write it again."
        )


@lru_cache(maxsize=64)
def _unwritten(path: Path, changed: int) -> str | None:
    import zarr

    try:
        arrays = dict(zarr.open_group(path, mode="r").arrays())
        # Zarr also leaves out chunks that are all NaN, so a gap alone proves nothing.
        gaps = {k for k, array in arrays.items() if array.nchunks_initialized < array.nchunks}
        result = xr.open_zarr(path, consolidated=False) if gaps else xr.Dataset()
    except (OSError, ValueError):  # it is no store, or a group within one was opened
        return None
    if "obs_prior_mean" in gaps and "obs_status" in result:
        unknown = (result["obs_status"] == 0) & result["obs_prior_mean"].isnull()
        if unknown.any().compute(scheduler="synchronous"):
            return "obs_prior_mean"
    for name in (k for k in map(str, result.data_vars) if f"{k}_spread" in result):
        members = result[name]
        spread = result[f"{name}_spread"]
        if {name, f"{name}_spread"} & gaps and len(dims := {*members.dims} - {*spread.dims}) == 1:
            present = members.notnull()
            grid = spread.dims
            whole = (present | ~present.any(grid)).all(dims) & present.any(dims)
            holes = (
                spread.notnull() & ~whole
                if spread.notnull().any().compute(scheduler="synchronous")
                else present
            )
            if holes.any().compute(scheduler="synchronous"):
                return name
    return None


def require_whole_sources(dataset: xr.Dataset) -> None:
    """The same for the files that xarray says the variables came from."""
    for source in {variable.encoding.get("source") for variable in dataset.variables.values()}:
        if isinstance(source, str):
            require_whole_file(Path(source))
    if "xrda_seed" in dataset.attrs and isinstance(source := dataset.encoding.get("source"), str):
        _require_whole_store(Path(source))
