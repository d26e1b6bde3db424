"""The space in which a model is isotropic and has a range of one."""

from collections.abc import Iterable

import numpy as np

from xrda.arrays import FloatArray
from xrda.covariance.correlation_models import CovarianceModel
from xrda.errors import InputError
from xrda.geometry.sites import EARTH_RADIUS, Sites

AXIS_RANGES = ("vertical_range", "time_range")  # in the order of Sites.axes


def compass(sites: Sites) -> FloatArray | None:
    """Rows that point east, north and, on the sphere, up; None if the domain has no one east."""
    if sites.surface == "plane":
        return np.eye(sites.horizontal.shape[1])
    if sites.surface == "ring":
        return None
    centre = np.array([(column.min() + column.max()) / 2 for column in sites.horizontal.T])
    if np.linalg.norm(centre) < 0.3 * EARTH_RADIUS:
        return None
    up = centre / np.linalg.norm(centre)
    east = np.cross([0.0, 0.0, 1.0], up)
    east = east / np.linalg.norm(east) if np.linalg.norm(east) > 1e-6 else np.array([0.0, 1.0, 0.0])
    return np.array([east, np.cross(up, east), up])


def _squeeze(model: CovarianceModel, sites: Sites) -> FloatArray:
    """The linear map of horizontal positions that undoes the model's anisotropy."""
    squeeze = np.eye(sites.horizontal.shape[1])
    if model.anisotropy in (None, 1):
        return squeeze
    frame = compass(sites)
    angle = np.deg2rad(model.angle or 0.0)
    if frame is not None and len(frame) > 1:
        across = np.cos(angle) * frame[1] - np.sin(angle) * frame[0]
    elif sites.surface == "sphere" and not model.angle:
        across = np.array([0.0, 0.0, 1.0])  # on the whole globe only the polar axis stands out
    else:
        raise InputError(
            f"{model!r} is anisotropic in a way this grid cannot hold: that needs two horizontal "
            "axes that are not periodic, and on a global grid the angle must be 0. "
            "Leave anisotropy and angle out."
        )
    return squeeze + ((model.anisotropy or 1.0) - 1) * np.outer(across, across)


def into_ranges(model: CovarianceModel, sites: Sites) -> FloatArray:
    """The matrix that takes rows of (horizontal, axes) coordinates into the model's ranges."""
    if model.range is None:
        raise InputError(f"{model!r} has no range. Give one: {type(model).__name__}(range=...).")
    flat = sites.horizontal.shape[1]
    extra = sites.axes.shape[1]
    matrix = np.zeros((flat + extra,) * 2)
    matrix[:flat, :flat] = _squeeze(model, sites) / model.range
    for axis, name in enumerate(AXIS_RANGES[:extra]):
        matrix[flat + axis, flat + axis] = 1 / (getattr(model, name) or np.inf)
    return matrix


def in_ranges(sites: Sites, matrix: FloatArray) -> FloatArray:
    return sites.points() @ matrix


def varying_axes(sites: Sites) -> list[str]:
    """The ranges that these sites need beside the horizontal one."""
    named = zip(AXIS_RANGES, sites.axes.T, strict=False)
    return [name for name, axis in named if np.ptp(axis) > 0]


def stretch_of(models: Iterable[CovarianceModel], axes: int) -> FloatArray:
    """Horizontal distance worth one unit of each further axis, pooled over the models.

    It is rounded, so that noise in the last digits of a fit cannot change who neighbours whom.
    """
    models = list(models)
    stretch = np.zeros(axes)
    for axis, name in enumerate(AXIS_RANGES[:axes]):
        ratios = [model.range / getattr(model, name) for model in models if getattr(model, name)]
        if ratios:
            stretch[axis] = 2 ** (np.rint(2 * np.mean(np.log2(ratios))) / 2)
    return stretch


def even_stretch(sites: Sites) -> FloatArray:
    """The stretch at which a step along each axis is worth about one horizontal cell."""
    steps = [np.unique(axis) for axis in sites.axes.T]
    columns = len(sites) / np.prod([len(step) for step in steps])
    flat = min(sites.horizontal.shape[1], 2)
    cell = (sites.extent or 1.0) / max(columns, 1.0) ** (1 / flat)
    return np.array([cell / np.median(np.diff(step)) if len(step) > 1 else 0.0 for step in steps])
