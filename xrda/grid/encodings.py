"""What CF says about stored values: their valid range, their packing and their fill values."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import warn

RANGES = ("valid_range", "valid_min", "valid_max")
KEPT_RANGE = "xrda_valid_range"  # what those said, decoded; it limits analyses, and masks nothing
PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def is_packed(encoding: Mapping[Any, Any]) -> bool:
    return np.dtype(encoding.get("dtype", float)).kind != "f" or "scale_factor" in encoding


def _decoded(limits: np.ndarray, variable: xr.Variable, lenient: bool) -> list[float]:
    """Limits of the packed type are packed. Some files give them unpacked, as floats."""
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    scale = float(encoding.get("scale_factor", 1))
    offset = float(encoding.get("add_offset", 0))
    if limits.dtype.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
        limits = limits.astype(stored).view(stored.str.replace("i", "u"))
    slack = abs(scale) / 2 if stored.kind != "f" else 0.0
    if limits.dtype.kind in "iu" or stored.kind == "f":
        limits = limits.astype(float) * scale + offset
    elif scale == 1:
        slack = 0.0
    low, high = np.sort(limits)
    if not lenient:
        return [float(low), float(high)]
    return [low - slack - 2e-7 * abs(low), high + slack + 2e-7 * abs(high)]


def _limits(variable: xr.Variable, lenient: bool = True) -> tuple[float, float]:
    """If ``lenient``, with room for rounding."""
    low = -np.inf
    high = np.inf
    rising = variable.encoding.get("scale_factor", 1) > 0
    for key in (key for key in RANGES if key in variable.attrs):
        attribute = variable.attrs[key]
        try:
            words = attribute.replace(",", " ").split() if isinstance(attribute, str) else None
            limits = np.ravel(attribute) if words is None else np.array(words, dtype=float)
            ends = _decoded(limits[[0, -1]], variable, lenient)
        except (ValueError, TypeError, IndexError):
            if lenient:
                warn(f"The attribute {key}={attribute!r} holds no numbers, so it is not applied.")
            continue
        if key != ("valid_max" if rising else "valid_min"):
            low = max(low, ends[0])
        if key != ("valid_min" if rising else "valid_max"):
            high = min(high, ends[1])
    return low, high


def _is_stale(none_inside: np.ndarray, name: str) -> np.ndarray:
    if none_inside:
        warn(
            f"No value of {name!r} lies within its valid range, as happens after a change of "
            "units. The range is not applied."
        )
    return none_inside


def without_range(variable: xr.Variable) -> xr.Variable:
    variable = variable.copy(deep=False)
    variable.attrs = {key: value for key, value in variable.attrs.items() if key not in RANGES}
    return variable


def within_range(
    variable: xr.Variable, name: Hashable, sample: Hashable = None, fixed: bool = False
) -> xr.Variable:
    """The variable with NaN for values outside the valid range, and without that range.

    A range that would hide everything is judged on the first slice along ``sample``. With
    ``fixed``, only values that are the same all along it are judged.
    """
    if variable.dtype.kind not in "fiu" or not set(RANGES) & set(variable.attrs):
        return variable
    (low, high) = _limits(variable)
    masked = without_range(variable.to_base_variable())
    outside = (masked < low) | (masked > high)
    part = {sample: 0} if sample in variable.dims else {}
    if fixed and part:
        outside = outside & (masked == masked[part]).all(str(sample))
    hidden = outside[part].any() & (outside[part] | masked[part].isnull()).all()
    lazily: dict[str, Any] = {"dask": "parallelized", "output_dtypes": [bool]}
    outside = outside & ~xr.apply_ufunc(_is_stale, hidden, kwargs={"name": name}, **lazily)
    if variable.chunks is None and not outside.any():
        return masked
    values = masked.where(~outside).data
    return xr.Variable(variable.dims, values, masked.attrs, masked.encoding)


def with_ranges_applied(dataset: xr.Dataset, names: Iterable[str], member_dim: str) -> xr.Dataset:
    """The first release left the prior's range on members that it had moved beyond it."""
    ours = "xrda_seed" in dataset.attrs
    changed = {
        name: within_range(dataset.variables[name], name, member_dim, fixed=ours)
        for name in names
        if set(RANGES) & set(dataset.variables[name].attrs)
    }
    for name, variable in changed.items():
        variable.attrs[KEPT_RANGE] = np.array(_limits(dataset.variables[name], lenient=False))
    return dataset.assign(changed) if changed else dataset


def unpacked(variable: xr.Variable) -> xr.Variable:
    """To be written as it is in memory."""
    low, high = _limits(variable)
    plain = without_range(variable)
    ends = {"valid_min": low, "valid_max": high}
    plain.attrs |= {key: plain.dtype.type(end) for key, end in ends.items() if np.isfinite(end)}
    plain.encoding = {key: value for key, value in plain.encoding.items() if key not in PACKING}
    return plain


def _fits_its_packing(variable: xr.Variable) -> bool:
    """Chunks are not read for this, and count as not fitting."""
    encoding = variable.encoding
    if (stored := np.dtype(encoding.get("dtype", float))).kind == "f":
        return True
    if variable.chunks is not None:
        return False
    if str(encoding.get("_Unsigned")).lower() == "true":
        stored = np.dtype(stored.str.replace("i", "u"))
    steps = (variable.values - encoding.get("add_offset", 0.0)) / encoding.get("scale_factor", 1)
    limits = np.iinfo(stored)
    return not np.any((steps < limits.min - 0.5) | (steps > limits.max + 0.5))


def writable(dataset: xr.Dataset, member_dim: str) -> xr.Dataset:
    """The Dataset with encodings that xarray can write, and that hold the values.

    Members joined from several files have the first file's packing, which the others may overflow.
    """
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        scaled = {"scale_factor", "add_offset"} & set(variable.encoding)
        if (
            scaled
            and member_dim in variable.dims
            and variable.dtype.kind == "f"
            and not _fits_its_packing(variable)
        ):
            plain = unpacked(variable)
            variable.attrs = plain.attrs
            variable.encoding = plain.encoding
        fill, missing = (variable.encoding.get(key) for key in ("_FillValue", "missing_value"))
        if missing is not None and (np.size(missing) > 1 or fill not in (None, missing)):
            variable.encoding = {k: v for k, v in variable.encoding.items() if k != "missing_value"}
            variable.encoding.setdefault("_FillValue", np.ravel(missing)[0])
    return dataset
