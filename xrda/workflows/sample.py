"""Random fields around a field."""

from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError, require_count
from xrda.labelled.attachments import CONFIGURATION, attached
from xrda.labelled.ensemble import present_in
from xrda.labelled.layout import Layout
from xrda.labelled.random_fields import by_variable, field_covariance
from xrda.labelled.results import with_values, without_diagnostics
from xrda.labelled.roles import member_dimension
from xrda.linalg.memory import require_memory
from xrda.linalg.parallel import serial_blas
from xrda.workflows.settings import SAMPLE, stream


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
    models = by_variable(covariance, layout, "covariance")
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
            sites = layout.sites[layout.cells[name]]
            noise = field_covariance(models[name], field, sites).draw(count, rng)
        noise = noise.reshape(*field.shape, *shape, members)
        if centered:
            noise -= noise.mean(axis=-1, keepdims=True)
        dims = (member_dim, *source.dims)
        values = xr.Variable((*field.dims, *batch, member_dim), noise).transpose(*dims).values
        values += np.where(present_in(source.values), source.values, np.nan)
        variables[name] = with_values(source, values.astype(source.dtype, order="C"), dims)
    labels = member_dim, np.arange(members), {"standard_name": "realization"}
    return (
        dataset.assign(variables).assign_coords({member_dim: labels}).assign_attrs(xrda_seed=seed)
    )
