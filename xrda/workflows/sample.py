"""Random fields around a field."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrda.covariance.graph import groups
from xrda.covariance.metric import varying_axes
from xrda.covariance.models import CovarianceModel
from xrda.covariance.stationary import stationary
from xrda.errors import InputError, require_count
from xrda.geometry.sites import Sites
from xrda.labelled.attachments import CONFIGURATION, attached
from xrda.labelled.ensemble import FILL_FROM
from xrda.labelled.fields import Field
from xrda.labelled.layout import Layout
from xrda.labelled.results import with_values, without_diagnostics
from xrda.labelled.roles import member_dimension
from xrda.linalg.memory import require_memory
from xrda.linalg.parallel import serial_blas
from xrda.workflows.settings import SAMPLE, stream


def _complete(model: Any, field: Field, sites: Sites) -> CovarianceModel:
    if not isinstance(model, CovarianceModel):
        raise InputError(
            f"covariance must be a model such as xrda.Exponential(range=100, variance=1), "
            f"or a dict of them by variable, not {model!r}."
        )
    for name in varying_axes(sites):
        if getattr(model, name) is None:
            plain = (
                sites.surface != "sphere" and field.vertical and field.vertical.kind != "pressure"
            )
            if name == "time_range" or not plain:
                raise InputError(
                    f"{field.name!r} needs a {name}: {type(model).__name__}({name}=...)."
                )
            model = replace(model, vertical_range=model.range)
    return model


def _draws(
    model: Any, field: Field, sites: Sites, count: int, rng: np.random.Generator
) -> np.ndarray:
    """(cell, draw) noise. Fields along a dimension without a metric are independent."""
    model, noise = _complete(model, field, sites), np.zeros((len(sites), count))
    if not field.horizontal:
        noise = rng.standard_normal(noise.shape)
    known = np.flatnonzero(sites.located)
    for cells in (known[at] for at in groups(sites.component[known]).values()):
        noise[cells] = stationary(model, sites[cells]).draw(count, rng)
    noise *= np.sqrt(model.variance or 1.0)
    return noise


def sample(
    dataset: xr.Dataset, covariance: Any, members: int, seed: int, centered: bool
) -> xr.Dataset:
    require_count("members", members, least=1 + centered)
    dataset = without_diagnostics(dataset)
    member_dim = (attached(dataset, CONFIGURATION) or {}).get("member_dim", "member")
    present = member_dimension(dataset, member_dim if member_dim in dataset.dims else None)
    if present is not None:
        if dataset.sizes[present] > 1:
            raise InputError(
                f"sample starts from one field, and this has {dataset.sizes[present]} members. "
                f"Use ds.mean({present!r}) or ds.isel({present}=0) first."
            )
        dataset, member_dim = dataset.isel({present: 0}), present
    layout = Layout(dataset := dataset.drop_vars(member_dim, errors="ignore"), ensemble=False)
    models = (
        covariance if isinstance(covariance, Mapping) else dict.fromkeys(layout.fields, covariance)
    )
    if unknown := sorted(set(models) - set(layout.fields)):
        raise InputError(f"covariance names {unknown}, but the fields are {list(layout.fields)}.")
    variables = {}
    for number, (name, field) in enumerate(layout.fields.items()):
        if name not in models:
            continue
        source = dataset.variables[name]
        require_memory(3.0 * members * source.size, f"{members} members of {name!r}", "Draw fewer.")
        batch = [dim for dim in layout.batch_dims if dim in source.dims]
        shape = [source.sizes[dim] for dim in batch]
        with serial_blas():
            count, rng = int(np.prod(shape)) * members, stream(seed, SAMPLE, number)
            noise = _draws(models[name], field, layout.sites[layout.cells[name]], count, rng)
        noise = noise.reshape(*field.shape, *shape, members)
        if centered:
            noise -= noise.mean(axis=-1, keepdims=True)
        dims = (member_dim, *source.dims)
        values = xr.Variable((*field.dims, *batch, member_dim), noise).transpose(*dims).values
        values += np.where(np.abs(source.values) < FILL_FROM, source.values, np.nan)
        variables[name] = with_values(source, values.astype(source.dtype, order="C"), dims)
    labels = member_dim, np.arange(members), {"standard_name": "realization"}
    return (
        dataset.assign(variables).assign_coords({member_dim: labels}).assign_attrs(xrda_seed=seed)
    )
