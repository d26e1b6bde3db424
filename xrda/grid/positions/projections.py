"""From latitude and longitude to the coordinates of a CF grid mapping."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray
from xrda.errors import InputError
from xrda.grid.units import conversion, same_kind, stated

_FALSE_ORIGIN = ("false_easting", "false_northing")
_FARTHEST = 2e7  # m, of any grid from its projection's origin


def _metres_in(axis: xr.Variable, mapping: Mapping[str, Any]) -> float | None:
    """One unit of a projected coordinate, if it has any. A satellite's are scanning angles."""
    if (units := stated(axis.attrs.get("units"))) is None:
        return None
    if "perspective_point_height" in mapping and same_kind(units, "rad"):
        return float(mapping["perspective_point_height"]) * conversion(units, "rad", "positions")[0]
    return conversion(units, "m", "positions")[0]


def _as_pyproj_reads_it(mapping: Mapping[str, Any], axes: Sequence[xr.Variable]) -> dict[str, Any]:
    """The grid mapping in pyproj's terms.

    It takes the false origin in metres, and a sphere only by its radius.
    """
    mapping = dict(mapping)
    for key, axis in zip(_FALSE_ORIGIN, axes, strict=False):
        if mapping.get(key) and (unit := _metres_in(axis, mapping)):
            # CF has it in the coordinate's units, but some files on kilometres give metres.
            plausible = abs(float(axis.mean()) - float(mapping[key])) * unit < _FARTHEST
            mapping[key] = float(mapping[key]) * (unit if plausible else 1.0)
    flattened = mapping.get("semi_minor_axis") or mapping.get("inverse_flattening")
    if "semi_major_axis" in mapping and not flattened:
        mapping.pop("inverse_flattening", None)
        mapping["earth_radius"] = mapping.pop("semi_major_axis")
    return mapping


def projected(
    mapping: Mapping[str, Any],
    names: Sequence[str],
    axes: Sequence[xr.Variable],
    latitude: FloatArray,
    longitude: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Positions along ``axes``, which are (x, y), or (latitude, longitude) about a rotated pole.

    The degrees given count from Greenwich, and are taken to be on the mapping's own datum.
    """
    import pyproj

    try:
        crs = pyproj.CRS.from_cf(_as_pyproj_reads_it(mapping, axes))
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(
            f"The grid mapping cannot be read ({error}). Correct its attributes, or give "
            f"positions as {' and '.join(names)}."
        ) from None
    crs = crs.source_crs if crs.is_bound and crs.source_crs else crs
    rotated = crs.is_geographic
    base = (crs.source_crs if rotated else crs.geodetic_crs) or crs
    if meridian := base.prime_meridian:
        longitude = longitude - np.rad2deg(
            meridian.longitude * float(meridian.unit_conversion_factor)
        )
    per_degree = np.deg2rad(1.0) / base.axis_info[0].unit_conversion_factor
    east = (np.mod(longitude + 180, 360) - 180) * per_degree
    north = latitude * per_degree
    transformer = pyproj.Transformer.from_crs(base, crs, always_xy=True)
    eastings_northings = transformer.transform(east.tolist(), north.tolist())
    x, y = np.nan_to_num(eastings_northings, nan=1e30, posinf=1e30)
    if rotated:
        return y, x
    crs_unit = crs.axis_info[0].unit_conversion_factor
    across = _metres_in(axes[0], mapping) or crs_unit
    return x * crs_unit / across, y * crs_unit / (_metres_in(axes[1], mapping) or across)
