"""Settings that travel with a Dataset.

Each is a scalar coordinate whose value is the format version and whose ``settings`` attribute is
JSON. Coordinates, unlike a Dataset's attributes, survive arithmetic and picking one variable.
"""

import json
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError

FORMAT = 1
CONFIGURATION, GRAPH, COVARIANCE = "xrda_configuration", "xrda_graph", "xrda_covariance"
CALIBRATION, POSTERIOR, SELECTION = "xrda_calibration", "xrda_posterior", "xrda_selection"
_MADE_BY = {
    CONFIGURATION: "configure",
    GRAPH: "precision_graph",
    COVARIANCE: "fit_covariance",
    CALIBRATION: "calibrate",
    POSTERIOR: "assimilate",
    SELECTION: "sample",
}


def to_json(settings: Any) -> str:
    return json.dumps(settings, sort_keys=True, default=lambda value: value.item())


def require_readable(version: Any, what: str) -> None:
    if np.max(version) > FORMAT:
        raise InputError(
            f"{what} has format version {np.max(version)}, and this release of xrda reads up to "
            f"{FORMAT}. Upgrade xrda."
        )


def attach(dataset: xr.Dataset, name: str, settings: dict[str, Any]) -> xr.Dataset:
    attrs = {"long_name": f"format version of {_MADE_BY[name]}", "settings": to_json(settings)}
    return dataset.assign_coords({name: ((), np.int32(FORMAT), attrs)})


def graph_of(dataset: xr.Dataset) -> dict[str, Any]:
    return attached(dataset, GRAPH) or {"kind": "nearest"}


def attached(dataset: xr.Dataset, name: str) -> dict[str, Any] | None:
    if name not in dataset.variables:
        return None
    variable = dataset.variables[name]
    require_readable(variable.values, f"The coordinate {name!r}")
    try:
        return dict(json.loads(variable.attrs["settings"]))
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"The coordinate {name!r} has lost its 'settings' attribute. Remove it with "
            f"ds.drop_vars({name!r}) and call ds.da.{_MADE_BY[name]}(...) again."
        ) from None


def marked(dataset: xr.Dataset, mark: str) -> list[Any]:
    """The variables that have the attribute ``mark``, and so are ours to replace."""
    return [name for name, variable in dataset.variables.items() if mark in variable.attrs]
