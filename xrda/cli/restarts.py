"""A member's output as a copy of its input, in which only the updated values differ."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xrda.errors import InputError
from xrda.grid.encodings import RANGES


def applies(inputs: Sequence[Path], outputs: Sequence[Path]) -> bool:
    return all(path.is_file() for path in inputs) and all(
        path.suffix != ".zarr" for path in outputs
    )


def _packed(values: np.ndarray, stored: Any, where: str) -> np.ndarray:
    """The values as the file holds them, and refused if they would read back as something else."""
    attrs = {key: stored.getncattr(key) for key in stored.ncattrs()}
    kind = stored.dtype
    if str(attrs.get("_Unsigned")).lower() == "true":
        kind = np.dtype(kind.str.replace("i", "u"))
    scale = float(attrs.get("scale_factor", 1))
    offset = float(attrs.get("add_offset", 0))
    numbers = (values.astype(float) - offset) / scale
    numbers = numbers if kind.kind == "f" else np.rint(numbers)
    limits: Any = np.finfo(kind) if kind.kind == "f" else np.iinfo(kind)
    unfit = ~((numbers >= limits.min) & (numbers <= limits.max))
    packed = np.where(unfit, 0, numbers).astype(kind)
    for key in ("_FillValue", "missing_value"):
        unfit |= np.isin(packed.view(stored.dtype), attrs.get(key, ()))
    for key in RANGES if not isinstance(attrs.get("valid_range"), str) else ():
        if len(ends := np.ravel(attrs.get(key, ()))):
            compared = values if ends.dtype.kind == "f" != kind.kind else packed
            ends = ends.astype(stored.dtype).view(kind) if ends.dtype.kind == "i" else ends
            unfit |= (compared < ends[0]) & (key != "valid_max")
            unfit |= (compared > ends[-1]) & (key != "valid_min")
    if unfit.any():
        raise InputError(
            f"The analysis of {where} reaches {values[unfit][0]:.6g}, which its packing or valid "
            "range cannot hold. Bound it with --transform, or write one file without {member}."
        )
    return packed.view(stored.dtype)


def _write(source: Path, pairs: Mapping[str, tuple[xr.Variable, ...]], target: Path) -> None:
    shutil.copyfile(source, target)
    with netCDF4.Dataset(target, "r+") as file:
        for name, (before, after) in pairs.items():
            stored = file.variables[name]
            stored.set_auto_maskandscale(False)
            old, new = (variable.set_dims(stored.dimensions).values for variable in (before, after))
            if (moved := (old != new) & np.isfinite(new)).any():
                raw = np.array(stored[...])
                raw[moved] = _packed(new[moved], stored, f"{name!r} in {source}")
                stored[...] = raw


def updates(
    sources: Sequence[Path], prior: xr.Dataset, result: xr.Dataset, dim: str, names: Sequence[str]
) -> list[Callable[[Path], None]]:
    """For each member, what writes its file."""

    def pair(name: str, member: int) -> tuple[xr.Variable, ...]:
        return tuple(dataset.variables[name].isel({dim: member}) for dataset in (prior, result))

    return [
        partial(_write, source, {name: pair(name, member) for name in names})
        for member, source in enumerate(sources)
    ]
