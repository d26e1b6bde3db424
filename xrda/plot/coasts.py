"""Coastlines, where cartopy is installed and has them or can fetch them."""

import threading
import warnings
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

_PATIENCE = 8.0  # seconds; the first use downloads them, and may find no network
_REGIONAL = 60.0  # degrees


def _read(scale: str) -> list[np.ndarray]:
    from cartopy.io import shapereader

    shapes = shapereader.Reader(shapereader.natural_earth(scale, "physical", "coastline"))
    parts = (line for shape in shapes.geometries() for line in getattr(shape, "geoms", [shape]))
    return [np.array(line.coords) for line in parts]


@cache
def coastlines(scale: str) -> list[np.ndarray]:
    """Each as (longitude, latitude) rows; none if they cannot be had."""
    lines: list[np.ndarray] = []

    def fetch() -> None:
        with suppress(Exception):  # a map without coasts is better than none
            lines.extend(_read(scale))

    if find_spec("cartopy"):
        with warnings.catch_warnings(action="ignore"):
            (worker := threading.Thread(target=fetch, daemon=True)).start()
            worker.join(_PATIENCE)
    return lines


def draw_coasts(ax: Any) -> None:
    """Draw coastlines on axes of longitude and latitude."""
    west, east = sorted(ax.get_xlim())
    lines = coastlines("50m" if east - west < _REGIONAL else "110m")
    turns = 360.0 * np.arange(np.floor((west + 180) / 360), np.ceil((east + 180) / 360))
    if lines := [line + np.array([turn, 0.0]) for turn in turns for line in lines]:
        ax.add_collection(LineCollection(lines, colors="0.2", linewidths=0.5), autolim=False)
