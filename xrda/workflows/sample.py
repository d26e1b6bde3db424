"""Random fields around a field."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray
from xrda.errors import InputError, require_count
from xrda.grid.attachments import CONFIGURATION, SELECTION, attach, attached
from xrda.grid.encodings import writable
from xrda.grid.fields import Field
from xrda.grid.layout import Layout
from xrda.grid.roles import member_dimension
from xrda.linalg.limits import require_memory
from xrda.linalg.parallel import serial_blas
from xrda.pipeline.seeds import SAMPLE, stream
from xrda.state.ensemble import present_in
from xrda.state.random_fields import by_variable, field_covariance
from xrda.state.variable_transforms import fitted_map, resolve_transforms
from xrda.stats.selection_gaussian import SelectionGaussian
from xrda.storage.fits import model_name
from xrda.storage.results import with_values, without_diagnostics
from xrda.transforms.kinds import Transform


def _stored(selection: SelectionGaussian, cells: int) -> dict[str, Any]:
    settings = asdict(selection)
    fixed = {key: value for key, value in settings.pop("covariance").items() if value is not None}
    return settings | {
        "model": model_name(type(selection.covariance)),
        "given": fixed,
        "cells": cells,
    }


def _through(
    transform: Transform, field: Field, centre: xr.Variable, noise: FloatArray, batch: list[str]
) -> FloatArray:
    """The field's scores plus ``noise``, restored. That is (*field.dims, *batch, member)."""
    cells = centre.transpose(*field.dims, *batch).values.astype(float).reshape(field.size, -1)
    fitted = fitted_map(transform, field, cells)
    scores = fitted.forward(cells)[..., None] + noise.reshape(*cells.shape, -1)
    values = fitted.cast(fitted.inverse(scores.reshape(field.size, -1)), centre.dtype)
    members = xr.Variable((*field.dims, *batch, ""), values.reshape(noise.shape))
    return members.transpose("", *map(str, centre.dims)).values


def sample(
    dataset: xr.Dataset, covariance: Any, members: int, seed: int, centered: bool, transform: Any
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
        dataset = dataset.isel({present: 0})
        member_dim = present
    named = covariance if isinstance(covariance, Mapping) else ()
    layout = Layout(dataset.drop_vars(member_dim, errors="ignore"), ensemble=False, only=named)
    dataset = layout.dataset
    models = by_variable(covariance, layout, "covariance")
    ground = {field.ground.name for field in layout.fields.values() if field.ground and not named}
    models = {name: model for name, model in models.items() if name not in ground} or models
    transforms = resolve_transforms(transform, layout)
    variables = {}
    selections = {}
    if idle := sorted(transforms.keys() - models.keys()):
        raise InputError(f"transform names {idle}, which covariance does not. Leave it out.")
    for number, (name, field) in enumerate(layout.fields.items()):
        if name not in models:
            continue
        source = dataset.variables[name]
        require_memory(3.0 * members * source.size, f"{members} members of {name!r}", "Draw fewer.")
        model = models[name]
        if selection := model if isinstance(model, SelectionGaussian) else None:
            if name in transforms or f"{name}_auxiliary" in dataset:
                raise InputError(
                    f"A selection-Gaussian {name!r} takes no transform, and needs the name "
                    f"'{name}_auxiliary' to be free. Leave out the one, or rename the other."
                )
            model = selection.covariance
            selections[name] = _stored(selection, field.size)
        batch = [dim for dim in layout.batch_dims if dim in source.dims]
        shape = [source.sizes[dim] for dim in batch]
        with serial_blas():
            count = int(np.prod(shape)) * members
            rng = stream(seed, SAMPLE, number)
            sites = layout.sites[layout.cells[name]]
            noise = field_covariance(model, field, sites).draw(count, rng)
        noise = noise.reshape(*field.shape, *shape, members)
        if centered:
            noise -= noise.mean(axis=-1, keepdims=True)
        dims = (member_dim, *source.dims)
        values = xr.Variable((*field.dims, *batch, member_dim), noise).transpose(*dims).values
        if selection:
            white = rng.standard_normal(values.shape) * np.sqrt(1 - selection.coupling**2)
            auxiliary = selection.coupling / np.sqrt(model.variance or 1.0) * values + white
            auxiliary = np.where(
                present_in(source.values), auxiliary + selection.auxiliary_mean, np.nan
            )
            meaning = {"long_name": f"auxiliary field of {name}"}
            variables[f"{name}_auxiliary"] = xr.Variable(
                dims, auxiliary.astype(source.dtype), meaning
            )
            dataset = dataset.assign_coords(
                {f"{name}_selection_mean": (source.dims, source.values)}
            )
        centre = np.where(present_in(source.values), source.values, np.nan)
        if name in transforms:
            values = _through(
                transforms[name], field, xr.Variable(source.dims, centre), noise, batch
            )
        else:
            values += centre
        variables[name] = with_values(source, values.astype(source.dtype, order="C"), dims)
    dataset = attach(dataset, SELECTION, selections) if selections else dataset
    labels = member_dim, np.arange(members), {"standard_name": "realization"}
    return (
        writable(dataset.assign(variables), member_dim)
        .assign_coords({member_dim: labels})
        .assign_attrs(xrda_seed=seed)
    )
