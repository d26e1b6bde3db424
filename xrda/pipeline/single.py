"""One field with no ensemble, as members for the verbs that need them, and back."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import special

from xrda.arrays import groups, with_variance
from xrda.covariance.stationary import blurred
from xrda.errors import InputError
from xrda.grid.attachments import CALIBRATION, CONFIGURATION, attach, attached
from xrda.grid.layout import Layout
from xrda.grid.roles import member_dimension
from xrda.observations.predicted import Predicted
from xrda.observations.table import Table
from xrda.storage.calibrations import Calibration
from xrda.storage.results import without_diagnostics

STAND_IN = "xrda_member"


def _own_dimension(dataset: xr.Dataset) -> str | None:
    chosen = (attached(dataset, CONFIGURATION) or {}).get("member_dim")
    return member_dimension(dataset, chosen if chosen in dataset.dims else None)


def is_single(dataset: xr.Dataset) -> bool:
    dim = _own_dimension(dataset)
    return dim is None or dataset.sizes[dim] == 1


def normal_scores(count: int) -> np.ndarray:
    """Evenly spaced quantiles, with a variance of one."""
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    return scores / scores.std(ddof=1)


def as_members(dataset: xr.Dataset, count: int = 2) -> xr.Dataset:
    """An ensemble as it is. A field as ``count`` normal quantiles, by its ``<var>_spread``."""
    if not is_single(dataset):
        return dataset
    if dim := _own_dimension(dataset):
        dataset = dataset.isel({dim: 0})
    fields = Layout(without_diagnostics(dataset), ensemble=False).fields
    ground = {field.ground.name for field in fields.values() if field.ground}
    members = {}
    scores = xr.Variable(STAND_IN, normal_scores(count))
    for name in [name for name in fields if name not in ground] or fields:
        single = dataset.variables[name]
        values = single.set_dims({STAND_IN: count, **single.sizes})
        if "obs_status" in dataset and f"{name}_spread" in dataset:
            values = values + (scores * dataset.variables[f"{name}_spread"]).astype(single.dtype)
        members[name] = xr.Variable(values.dims, values.data, single.attrs, single.encoding)
    settings = (attached(dataset, CONFIGURATION) or {}) | {"member_dim": STAND_IN}
    return attach(dataset.assign(members), CONFIGURATION, settings)


def interpolated(seen: Predicted, layout: Layout, table: Table) -> Predicted:
    """The predictions, with a single analysis's spread between its cells, whose small-scale errors
    partly cancel.
    """
    calibration = Calibration.of(layout.dataset)
    if layout.member_dim != STAND_IN or not calibration or seen.weights is None:
        return seen
    variance = seen.spread**2
    width = np.sqrt(2 * blurred(np.nan_to_num(layout.sites.horizontal), seen.weights)[1])
    for key, entries in groups(table.variable[seen.rows]).items():
        if (calibrated := calibration.variables.get(table.names[key])) and not calibrated.transform:
            values = calibrated.values
            lost = -np.expm1(-3 * width[entries] / values["model_error_range"])
            variance[entries] -= np.minimum(
                lost * values["model_error"] ** 2, 0.7 * variance[entries]
            )
    return replace(seen, anomalies=with_variance(seen.anomalies, variance))


def calibrated_variables(field: xr.Dataset) -> list[str]:
    """The variables of a single field that can be updated. None means that it is no such field."""
    if not (attached(field, CALIBRATION) and is_single(field)):
        return []
    calibration = Calibration.of(field)
    if not calibration or calibration.applied or not calibration.with_model_error:
        raise InputError(
            "A single field is updated by the model error of its calibration, and this one has "
            "none, or has been applied already. Use ds.da.calibrate(obs).da.assimilate(obs)."
        )
    return calibration.with_model_error


def as_field(result: xr.Dataset, field: xr.Dataset, updated: Collection[str]) -> xr.Dataset:
    """The analysis of ``as_members(field)``, with the members' mean in their place."""
    dim = _own_dimension(field)
    for name, variable in list(result.data_vars.variables.items()):
        if STAND_IN in variable.dims:
            mean = (
                variable.mean(STAND_IN, skipna=False)
                if name in updated
                else variable.isel({STAND_IN: 0})
            )
            mean = mean.set_dims([dim, *mean.dims]) if dim and dim in field[name].dims else mean
            idle = ["prior_spread"] if name in updated else ["prior_spread", "spread"]
            result = result.drop_vars([f"{name}_{key}" for key in idle], errors="ignore")
            result[name] = xr.Variable(mean.dims, mean.data, variable.attrs, variable.encoding)
    kept = [
        k for k, coordinate in field.coords.items() if k == CONFIGURATION or dim in coordinate.dims
    ]
    result = result.drop_vars([CONFIGURATION, *kept], errors="ignore")
    return result.assign_coords({name: field.variables[name] for name in kept})
