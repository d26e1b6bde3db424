"""Geometries of points, as columns of positions: GeoDataFrames, GeoJSON and WKT."""

import json
import re
from typing import Any

import pandas as pd

from xrda.errors import InputError
from xrda.observations.io.numbers import as_text

_WKT_POINT = r"(?i)^(?:srid=\d+;)?point\s*z?\s*\(\s*([^\s)]+)\s+([^\s)]+)"
_WKT = r"(?i)(srid=\d+;)?(multi)?(point|linestring|polygon)\s*z?\s*\("


def _require_points(kinds: set[str], label: str) -> None:
    if others := sorted(kind for kind in kinds if kind.lower() != "point"):
        raise InputError(
            f"The geometry of {label} has {others}, and only points can be placed. Use its "
            "centroids, with a 'footprint' column for their diameters."
        )


def is_geojson(raw: bytes) -> bool:
    is_object = raw.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{")
    return is_object and bool(re.search(rb'"type"\s*:\s*"Feature(Collection)?"', raw))


def read_geojson(raw: bytes, label: str) -> pd.DataFrame:
    try:
        document = json.loads(raw)
        features = document.get("features", [document])
        shapes = [feature["geometry"] or {} for feature in features]
        table = pd.json_normalize(
            [feature.get("properties") or {} for feature in features], sep="_"
        )
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"Cannot read {label} as GeoJSON: {error}. Is the file complete?"
        ) from None
    if not re.search("CRS84|4326", json.dumps(document.get("crs") or "CRS84")):
        raise InputError(
            f"{label} is not in longitude and latitude. Pass geopandas.read_file(path) in its "
            "place."
        )
    _require_points({shape["type"] for shape in shapes if shape}, label)
    places = pd.DataFrame(
        [shape.get("coordinates") or [None, None] for shape in shapes], dtype=float
    )
    places.columns = pd.Index(["longitude", "latitude", "elevation", "measure"][: places.shape[1]])
    return table.assign(**{name: places[name] for name in places if name not in table})


def _from_wkt(frame: pd.DataFrame, label: str, geographic: bool) -> pd.DataFrame:
    for _, column in frame.items():
        first = column.iloc[:50].dropna() if column.dtype.kind in "OUT" else []
        if not any(isinstance(cell, str) and re.match(_WKT, cell) for cell in first):
            continue
        texts = as_text(column)
        _require_points(set(texts.str.extract(r"([A-Za-z]{5,})\s*[zZ]?\s*\(")[0].dropna()), label)
        places = texts.str.extract(_WKT_POINT).apply(pd.to_numeric, errors="coerce")
        in_degrees = geographic and not (places.abs() > [360, 90]).any(axis=None)
        first_axis, second_axis = ("longitude", "latitude") if in_degrees else ("x", "y")
        return frame.assign(**{first_axis: places[0].to_numpy(), second_axis: places[1].to_numpy()})
    return frame


def with_points(frame: Any, label: str, geographic: bool, placed: bool) -> pd.DataFrame:
    """Text is searched for points only if the table is not ``placed`` by columns of its own."""
    if getattr(frame, "active_geometry_name", None) is None:
        return frame if placed else _from_wkt(frame, label, geographic)
    points = frame.geometry
    _require_points(set(points.geom_type.dropna()), label)
    plain = pd.DataFrame(frame.drop(columns=points.name))
    if points.crs is None:
        return plain.assign(**{axis: getattr(points, axis) for axis in "xy" if axis not in plain})
    points = points.to_crs(4326)
    return plain.assign(longitude=points.x, latitude=points.y)
