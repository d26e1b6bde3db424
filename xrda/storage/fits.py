"""A covariance fit as coordinates of a Dataset.

The recipe is an attachment. Its results are the coordinates ``<variable>_covariance_<name>``, over
the batch dimensions, with a checksum of the members that they were fitted to.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xrda.covariance.correlation_models import MODELS, CovarianceModel, defined_models
from xrda.errors import InputError
from xrda.geometry.sites import Sites
from xrda.grid.attachments import COVARIANCE, attach, attached, marked
from xrda.grid.layout import Batch, Layout
from xrda.grid.units import stated
from xrda.linalg.rows import Rows

EVERY_VARIABLE = ""
_MARK = "xrda_fit"


@dataclass(frozen=True)
class Recipe:
    model: str  # a name in MODELS, "auto", "spde", or a user's class as "module.Class"
    given: Mapping[str, float] = field(default_factory=dict)
    variance: str = "local"
    anisotropic: bool = False
    nugget: bool = False
    basis: str | None = None  # "variance", or "given" as a coordinate


def model_name(kind: type[CovarianceModel]) -> str:
    known = {value: key for key, value in MODELS.items()}
    return known.get(kind, f"{kind.__module__}.{kind.__qualname__}")


def _has_travelled(kind: type[CovarianceModel], name: str) -> bool:
    """Whether a class is the one so named, after it has been sent to a worker.

    On its way to a worker, a class loses the names of the functions or classes around it.
    """
    return name.startswith(f"{kind.__module__}.") and name.endswith(f".{kind.__qualname__}")


def model_class(name: str) -> type[CovarianceModel]:
    """The covariance model of this name.

    Only classes already defined are found: a file never causes an import.
    """
    matches = [kind for kind in defined_models() if model_name(kind) == name] or [
        kind for kind in defined_models() if _has_travelled(kind, name)
    ]
    if not matches:
        raise InputError(
            f"The attached covariance uses the model {name!r}, which is not defined here. "
            "Define or import that class first, or call fit_covariance again."
        )
    # Each time that a class reaches a worker, an empty shell of it is left behind there.
    whole = [kind for kind in matches if any(key[0] != "_" for key in vars(kind))]
    return (whole or matches)[-1]


def checksum(anomalies: Rows, sites: Sites) -> float:
    """A number that changes with the members or their places, but not with their order."""
    variance = anomalies.squares
    points = sites.points()
    moments = [variance @ (axis - axis.mean()) ** 2 for axis in points.T]
    parts = [
        *anomalies.shape,
        variance.sum(),
        np.sum(anomalies.weighted_sum(variance) ** 2),
        *moments,
    ]
    return float(
        np.log(np.array(parts) + 1e-9 * variance.sum()) @ np.sqrt(np.arange(len(parts)) + 2)
    )


def recipes_of(dataset: xr.Dataset) -> dict[str, Recipe] | None:
    settings = attached(dataset, COVARIANCE)
    return settings and {name: Recipe(**recipe) for name, recipe in settings.items()}


def parts_of(dataset: xr.Dataset, name: str) -> dict[str, xr.Variable]:
    prefix = f"{name}_covariance_"
    variables = {str(key): variable for key, variable in dataset.variables.items()}
    return {
        k.removeprefix(prefix): variable
        for k, variable in variables.items()
        if k.startswith(prefix)
    }


def stored_numbers(dataset: xr.Dataset, name: str, batch: Batch) -> dict[str, float]:
    """Numbers that are still lazy count as unknown, since reading each would repeat the fit."""
    loaded = [
        (k, variable) for k, variable in parts_of(dataset, name).items() if variable.chunks is None
    ]
    numbers = {
        k: variable.isel(batch, missing_dims="ignore") for k, variable in loaded if k != "basis"
    }
    return {
        k: float(number)
        for k, number in numbers.items()
        if not number.ndim and np.isfinite(number.values)
    }


def stored_basis(dataset: xr.Dataset, name: str) -> xr.Variable:
    if "basis" not in (parts := parts_of(dataset, name)):
        raise InputError(
            f"The coordinate '{name}_covariance_basis' of the attached SPDE is gone. "
            "Call fit_covariance('spde', basis=...) again."
        )
    return parts["basis"]


def without_fit(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.drop_vars([COVARIANCE, *marked(dataset, _MARK)], errors="ignore")


def with_basis(dataset: xr.Dataset, name: str, basis: xr.Variable) -> xr.Dataset:
    attrs = {"long_name": f"basis function of the SPDE for {name}", _MARK: 1}
    return dataset.assign_coords(
        {f"{name}_covariance_basis": (basis.dims, basis.values.copy(), attrs)}
    )


def _attributes(layout: Layout, name: str, key: str) -> dict[str, Any]:
    words = key.removesuffix("_error").replace("_", " ")
    if key.endswith("_error"):
        words += ", standard error"
    attrs: dict[str, Any] = {"long_name": f"covariance fit of {name}: {words}", _MARK: 1}
    grid = layout.fields[name].horizontal
    if key in ("range", "range_error") and grid:
        planar = stated(grid.chart.variables[0].attrs.get("units"))
        attrs |= {"units": "km"} if grid.chart.spherical else {"units": planar} if planar else {}
    if key == "model":
        attrs |= {
            "flag_values": np.arange(len(MODELS), dtype=float),
            "flag_meanings": " ".join(MODELS),
        }
    return attrs


def with_fit(
    dataset: xr.Dataset,
    layout: Layout,
    recipes: Mapping[str, Recipe],
    arrays: Mapping[tuple[str, str], Any],
) -> xr.Dataset:
    """Store ``arrays[variable, parameter]``, which run over the batch dimensions."""
    dataset = attach(
        dataset, COVARIANCE, {name: asdict(recipe) for name, recipe in recipes.items()}
    )
    coords = {
        f"{name}_covariance_{key}": (layout.batch_dims, values, _attributes(layout, name, key))
        for (name, key), values in arrays.items()
    }
    numbers = {name for name, _ in arrays}
    old = [f"{name}_covariance_{key}" for name in numbers for key in parts_of(dataset, name)]
    outdated = [key for key in old if _MARK in dataset[key].attrs and not key.endswith("_basis")]
    return dataset.drop_vars(outdated).assign_coords(coords)
