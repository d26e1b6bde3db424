"""Observation errors that are described by a model: how they are stored, and where they lie."""

import re
from dataclasses import asdict, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from xrda.covariance.correlation_models import MODELS, CovarianceModel, in_time
from xrda.covariance.relative import Relative
from xrda.errors import InputError
from xrda.geometry.sites import Sites, on_sphere
from xrda.observations.io.numbers import to_numbers
from xrda.observations.table import Table

_DAY = timedelta(days=1)
_SITE_KEYS = r"id|platform|origin|(at|level|site):.*"
_SITE_LABELS = (
    "well",
    "name",
    "key",
    "x",
    "y",
    "z",
    "latitude",
    "longitude",
    "lat",
    "lon",
    "depth",
)


def parsed(obs_error: Any) -> Any:
    """Text such as "10%" as a `Relative`, and anything else as it is."""
    if not isinstance(obs_error, str):
        return obs_error
    if not (match := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", obs_error)):
        raise InputError(f"obs_error must be a number or a share such as '10%', not {obs_error!r}.")
    return Relative(float(match[1]) / 100)


def to_json(obs_error: Any) -> dict[str, Any] | None:
    """What a calibration keeps of a model beside its size. None for anything but xrda's own."""
    if isinstance(model := parsed(obs_error), Relative):
        return {"kind": "relative", "options": asdict(model)}
    for kind in (kind for kind in MODELS if type(model) is MODELS[kind]):
        options = asdict(in_days(model)) | {"variance": None}
        return {"kind": kind, "options": options, "in_time": in_time(model)}
    return None


def from_json(stored: dict[str, Any]) -> CovarianceModel | Relative:
    if stored["kind"] == "relative":
        return Relative(**stored["options"])
    model = MODELS[stored["kind"]](**stored["options"])
    return replace(model, range=model.range * _DAY) if stored["in_time"] else model  # type: ignore[operator,arg-type]


def in_days(model: CovarianceModel) -> CovarianceModel:
    """The model with a range that is a span of time as a number."""
    return replace(model, range=pd.Timedelta(model.range) / _DAY) if in_time(model) else model


def along_time(table: Table) -> Sites:
    """Each entry at its time in days, with a component for each site."""
    days = table.numbers("time" if "time" in table.entries else "when")
    if not np.isfinite(days).any():
        raise InputError(
            "obs_error is correlated in time, but the observations have no dates. Add a 'time' "
            "column, or name it with columns={old: new}."
        )
    keys = [table.entries[key] for key in table.entries if re.fullmatch(_SITE_KEYS, key)]
    keys += [table.labels[key] for key in _SITE_LABELS if key in table.labels]
    codes = [table.entries["sheet"], *(pd.factorize(key)[0] for key in keys)]
    site = np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()
    return replace(Sites.of(days[:, None]), component=site.astype(np.int32))


def in_space(table: Table) -> Sites | None:
    """The table's own positions, for a state that has none."""

    def numbers(name: str) -> np.ndarray:
        return to_numbers(table.labels[name], f"column {name!r} of the observations")[0]

    for north, east in (("latitude", "longitude"), ("lat", "lon")):
        if north in table.labels and east in table.labels:
            return Sites.of(on_sphere(numbers(north), numbers(east)), "sphere")
    axes = [numbers(name) for name in "xy" if name in table.labels]
    return Sites.of(np.column_stack(axes)) if axes else None
