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
    given: Any, field: Field, sites: Sites, observed: int | None = None
) -> Covariance:
    """From a standard deviation or a model. Fields along a dimension without a metric, and global
    parameters, are independent."""
    if isinstance(given, Real) and not isinstance(given, bool) and 0 <= float(given) < np.inf:
        return Diagonal(np.full(len(sites), float(given) ** 2))
    require_distance(given)
    if not isinstance(given, CovarianceModel):
        raise InputError(
            f"The covariance of {field.name!r} must be a model such as "
            f"xrda.Exponential(range=100, variance=1) or a standard deviation, not {given!r}."
        )
    known = np.flatnonzero(sites.located)
    variance = given.variance or 1.0
    if not known.size:
        return Diagonal(np.full(len(sites), variance))
    model = completed(given, field, sites)
    parts = [known[at] for at in groups(sites.component[known]).values()]
    scale = np.sqrt(variance)
    return Sum(
        [embedded(stationary(model, sites[at], observed), at, len(sites), scale) for at in parts]
    )


def by_variable(given: Any, layout: Layout, option: str) -> Mapping[str, Any]:
    """One value stands for every variable that has positions, or for all if none has."""
    if not isinstance(given, Mapping):
        located = [name for name, field in layout.fields.items() if field.horizontal]
        return dict.fromkeys(located or layout.fields, given)
    require_variables(option, given, layout.fields)
    return given


def state_covariance(
    given: Any, layout: Layout, cells: BoolArray, observed: int | None = None
) -> Covariance:
    """That of some ``cells``, from what `field_covariance` takes, a dict of that, or a matrix."""
    if sparse.issparse(given) or np.ndim(given) == 2:
        matrix = as_dense(given)
        if matrix.shape != (layout.size,) * 2:
            raise InputError(
                f"model_error has shape {matrix.shape}, but there are {layout.size} cells."
            )
        stored = np.argsort(layout.stored_order)[cells]
        return Dense(matrix[np.ix_(stored, stored)])
    size, row = int(cells.sum()), np.cumsum(cells) - 1
    terms: list[Covariance] = []
    for name, one in by_variable(given, layout, "model_error").items():
        mine = np.flatnonzero(cells[layout.cells[name]]) + layout.cells[name].start
        if mine.size:
            part = field_covariance(one, layout.fields[name], layout.sites[mine], observed)
            terms.append(part if mine.size == size else embedded(part, row[mine], size, 1.0))
    return Sum(terms or [Diagonal(np.zeros(size))])


def covariance_root(given: Any, layout: Layout, cells: BoolArray) -> FloatArray | sparse.csr_array:
    """A square matrix whose product with its transpose is the `state_covariance`."""
    covariance = state_covariance(given, layout, cells)
    size = int(cells.sum())
    parts = given.values() if isinstance(given, Mapping) else [given]
    if all(isinstance(one, Real) for one in parts):
        return sparse.diags_array(np.sqrt(covariance.apply(np.ones((size, 1)))[:, 0]), format="csr")
    what = f"The square root of a correlated model error on {size:,} cells"
    require_memory(10.0 * size**2, what, "Give a standard deviation.")
    return Dense(covariance.dense()).root
