"""Files of observations, known by what they hold and never by their names."""

import bz2
import gzip
import io
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd
import xarray as xr

from xrda.errors import InputError
from xrda.grid.cut_files import require_whole_file
from xrda.observations.io.formats.bufr import is_bufr, read_bufr
from xrda.observations.io.formats.dart import is_obs_sequence, read_obs_sequence
from xrda.observations.io.formats.points import is_geojson, read_geojson

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MOST_UNPACKED = 4 * 2**30  # bytes

Content: TypeAlias = pd.DataFrame | xr.Dataset | xr.DataTree | bytes


def _start(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"There is no file at {str(path)!r}. Check the path.")
    require_whole_file(path)
    with path.open("rb") as file:
        return file.read(6)


def _netcdf(path: Path) -> xr.Dataset | xr.DataTree:
    steps = "mask_and_scale decode_times decode_timedelta concat_characters decode_coords"
    raw: dict[str, Any] = dict.fromkeys(steps.split(), False)
    groups = xr.open_groups(path, **raw)
    try:
        loaded = {name: group.load().copy() for name, group in groups.items()}
    finally:
        for group in groups.values():
            group.close()
    for variable in (stored for group in loaded.values() for stored in group.variables.values()):
        if variable.dtype.kind in "OUT":  # ERDDAP marks text that the library has decoded already
            variable.attrs.pop("_Encoding", None)
    decoded = {name: xr.decode_cf(group) for name, group in loaded.items()}
    return decoded["/"] if len(decoded) == 1 else xr.DataTree.from_dict(decoded)


def open_file(path: Path) -> pd.DataFrame | xr.Dataset | xr.DataTree | None:
    """A Parquet or NetCDF file's contents; None for anything else."""
    start = _start(path)
    try:
        if start.startswith(b"PAR1"):
            return pd.read_parquet(path)
        if start.startswith(_NETCDF):
            return _netcdf(path)
    except ImportError:
        raise InputError(f"Reading {path} needs pyarrow: pip install pyarrow.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}. Is the file complete?") from None
    return None


def _workbook(path: Path) -> Iterator[tuple[str, Content]]:
    """Each worksheet as text, so that titles and totals are found as in any other table."""
    try:
        pages = pd.read_excel(
            io.BytesIO(path.read_bytes()), None, header=None, dtype=object, na_filter=False
        )
    except ImportError:
        raise InputError(f"Reading {path} needs openpyxl: pip install 'xrda[excel]'.") from None
    for name, page in pages.items():
        if page.size:
            label = path.name if len(pages) == 1 else f"sheet {name!r} of {path.name}"
            yield label, page.to_csv(sep="\t", header=False, index=False).encode()


def _unpacked(packed: IO[bytes], label: str) -> Iterator[tuple[str, Content]]:
    with packed, tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder) / "unpacked").open("wb") as file:
            while block := packed.read(2**24):
                if file.tell() > _MOST_UNPACKED:
                    raise InputError(f"{label} unpacks to over 4 GiB. Split it, or use Parquet.")
                file.write(block)
        yield label, _content_by_format(path, label)


def _content_by_format(path: Path, label: str) -> Content:
    if (opened := open_file(path)) is not None:
        return opened
    raw = path.read_bytes()
    if is_bufr(raw):
        return read_bufr(path, label)
    if is_geojson(raw):
        return read_geojson(raw, label)
    return read_obs_sequence(raw, label) if is_obs_sequence(raw) else raw


def contents(path: Path) -> Iterator[tuple[str, Content]]:
    """What a file holds, with a label for each part. Text is left as bytes."""
    start = _start(path)
    opener = next((reader for mark, reader in _COMPRESSED.items() if start.startswith(mark)), None)
    try:
        if opener:
            yield from _unpacked(opener(path), path.name)
        elif start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(path) as archive:
                names = [k for k in archive.namelist() if not k.startswith("__MACOSX")]
                if "xl/workbook.xml" in names:
                    yield from _workbook(path)
                    return
                for name in (name for name in names if not name.endswith("/")):
                    yield from _unpacked(archive.open(name), f"{name} in {path.name}")
        else:
            yield path.name, _content_by_format(path, path.name)
    except (EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"Cannot unpack {path}: {error}. Is the file complete?") from None
