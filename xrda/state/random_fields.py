"""Covariances that the user states for the cells of a Dataset."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, groups
from xrda.covariance.correlation_models import CovarianceModel, require_distance
from xrda.covariance.metric import varying_axes
from xrda.covariance.operators import Covariance, Dense, Diagonal, Sum, embedded
from xrda.covariance.stationary import stationary
from xrda.errors import InputError, require_variables
from xrda.geometry.sites import Sites
from xrda.grid.fields import Field
from xrda.grid.layout import Layout
from xrda.linalg.limits import require_memory
from xrda.linalg.rows import as_dense


def completed(model: CovarianceModel, field: Field, sites: Sites) -> CovarianceModel:
    """Heights over a plane share its range unless told otherwise; no other axis can."""
    for name in varying_axes(sites):
        if getattr(model, name) is None:
            if name == "vertical_range" and not field.has_levels:  # it only follows the ground
                model = replace(model, vertical_range=1e300)
                continue
            plain = (
                sites.surface != "sphere" and field.vertical and field.vertical.kind != "pressure"
            )
            if name == "time_range" or not plain:
                raise InputError(
                    f"{field.name!r} needs a {name}: {type(model).__name__}({name}=...)."
                )
            model = replace(model, vertical_range=model.range)
    return model


def field_covariance(
    choice: Any, field: Field, sites: Sites, observed: int | None = None
) -> Covariance:
    """A field's covariance, from a standard deviation or a model.

    Fields along a dimension without a metric, and global parameters, are independent.
    """
    if isinstance(choice, Real) and not isinstance(choice, bool) and 0 <= float(choice) < np.inf:
        return Diagonal(np.full(len(sites), float(choice) ** 2))
    require_distance(choice)
    if not isinstance(choice, CovarianceModel):
        raise InputError(
            f"The covariance of {field.name!r} must be a model such as "
            f"xrda.Exponential(range=100, variance=1) or a standard deviation, not {choice!r}."
        )
    known = np.flatnonzero(sites.located)
    variance = choice.variance or 1.0
    if not known.size:
        return Diagonal(np.full(len(sites), variance))
    model = completed(choice, field, sites)
    parts = [known[places] for places in groups(sites.component[known]).values()]
    scale = np.sqrt(variance)
    return Sum(
        [
            embedded(stationary(model, sites[part], observed), part, len(sites), scale)
            for part in parts
        ]
    )


def by_variable(choice: Any, layout: Layout, option: str) -> Mapping[str, Any]:
    """One value stands for every variable that has positions, or for all if none has."""
    if not isinstance(choice, Mapping):
        located = [name for name, field in layout.fields.items() if field.horizontal]
        return dict.fromkeys(located or layout.fields, choice)
    require_variables(option, choice, layout.fields)
    return choice


def state_covariance(
    choice: Any, layout: Layout, cells: BoolArray, observed: int | None = None
) -> Covariance:
    """The covariance of some ``cells``, from what `field_covariance` takes, a dict of that, or a
    matrix.
    """
    if sparse.issparse(choice) or np.ndim(choice) == 2:
        matrix = as_dense(choice)
        if matrix.shape != (layout.size,) * 2:
            raise InputError(
                f"model_error has shape {matrix.shape}, but there are {layout.size} cells."
            )
        stored = np.argsort(layout.stored_order)[cells]
        return Dense(matrix[np.ix_(stored, stored)])
    size = int(cells.sum())
    row = np.cumsum(cells) - 1
    terms: list[Covariance] = []
    for name, of_variable in by_variable(choice, layout, "model_error").items():
        wanted = np.flatnonzero(cells[layout.cells[name]]) + layout.cells[name].start
        if wanted.size:
            part = field_covariance(
                of_variable, layout.fields[name], layout.sites[wanted], observed
            )
            terms.append(part if wanted.size == size else embedded(part, row[wanted], size, 1.0))
    return Sum(terms or [Diagonal(np.zeros(size))])


def covariance_root(choice: Any, layout: Layout, cells: BoolArray) -> FloatArray | sparse.csr_array:
    """A square matrix whose product with its transpose is the `state_covariance`."""
    covariance = state_covariance(choice, layout, cells)
    size = int(cells.sum())
    parts = choice.values() if isinstance(choice, Mapping) else [choice]
    if all(isinstance(part, Real) for part in parts):
        return sparse.diags_array(np.sqrt(covariance.apply(np.ones((size, 1)))[:, 0]), format="csr")
    what = f"The square root of a correlated model error on {size:,} cells"
    require_memory(10.0 * size**2, what, "Give a standard deviation.")
    return Dense(covariance.dense()).root
