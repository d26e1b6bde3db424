"""A folder of input files in which ``$name`` stands for a member's value."""

import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError

_MARKER = re.compile(rb"\$(?:\{([^{}\s]+)\}|([A-Za-z_]\w*))")
_PER_LINE = 8  # values; Fortran readers limit the length of a line


def spelled(values: Any) -> str:
    """A number, a label or a date, or a field's values in their stored order, row by row."""
    values = np.asarray(values)
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, "s")
    if values.dtype.kind == "f" and values.ndim and np.isfinite(values).any():
        # A simulator ignores its inactive cells, but cannot read NaN.
        values = np.where(np.isfinite(values), values, values[np.isfinite(values)].mean())
    rows = values.reshape(-1, values.shape[-1] if values.ndim else 1)
    return "\n".join(
        " ".join(map(str, row[start : start + _PER_LINE]))
        for row in rows.tolist()
        for start in range(0, len(row), _PER_LINE)
    )


def filled(text: bytes, values: Mapping[Any, Any]) -> bytes:
    """Fill in the markers in one pass, so that no value is read as a marker.

    Other uses of ``$`` are left alone.
    """

    def replacement(marker: re.Match[bytes]) -> bytes:
        name = (marker[1] or marker[2]).decode(errors="replace")
        return spelled(values[name]).encode() if name in values else marker[0]

    return _MARKER.sub(replacement, text)


class Template:
    """Files without a marker, and binary ones, are copied as they are."""

    def __init__(self, folder: Path, runs: Path, names: set[str]) -> None:
        if not folder.is_dir():
            raise InputError(f"There is no folder at {str(folder)!r}. Check template=.")
        if runs.resolve().is_relative_to(folder.resolve()):
            raise InputError(
                f"The runs' folder {runs} lies in the template. Give it another place."
            )
        self.folder = folder
        self.used = set[str]()
        self._texts: dict[Path, bytes] = {}
        for path in filter(Path.is_file, sorted(folder.rglob("*"))):
            text = path.read_bytes()
            markers = _MARKER.findall(text) if b"\0" not in text else []
            if marked := {b"".join(parts).decode(errors="replace") for parts in markers} & names:
                self._texts[path.relative_to(folder)] = text
                self.used |= marked

    def write(self, values: Mapping[Any, Any], target: Path) -> None:
        shutil.copytree(self.folder, target, dirs_exist_ok=True, copy_function=_copy)
        for path, text in self._texts.items():
            (target / path).write_bytes(filled(text, values))


def _copy(source: str, target: str) -> None:
    """A script stays executable, and a read-only original gives a copy that can be written."""
    shutil.copyfile(source, target)
    Path(target).chmod(Path(source).stat().st_mode | 0o200)


def forecast_values(start: Any, end: Any, rng: np.random.Generator) -> dict[str, Any]:
    """The further markers of a cycle. Between dates the duration is in seconds."""
    duration = end - start
    if np.asarray(start).dtype.kind in "MmO":
        seconds = np.timedelta64(duration) / np.timedelta64(1, "s")
        duration = int(seconds) if seconds % 1 == 0 else seconds
    return {"start": start, "end": end, "duration": duration, "seed": int(rng.integers(2**31))}


def member_values(member: xr.Dataset) -> dict[str, Any]:
    return {str(name): variable.values for name, variable in member.variables.items()}
