"""What the accessor understood, in words."""

import numpy as np
import xarray as xr

from xrda.errors import InputError
from xrda.grid.attachments import CALIBRATION, GRAPH, POSTERIOR, SELECTION, attached
from xrda.grid.fields import Field
from xrda.grid.layout import Layout
from xrda.pipeline.single import as_members, is_single
from xrda.state.ensemble import present_in
from xrda.state.tasks import layout_of
from xrda.storage import fits
from xrda.storage.calibrations import Calibration
from xrda.storage.results import without_diagnostics


def _field(field: Field, variable: xr.Variable, layout: Layout) -> list[str]:
    sizes = ", ".join(f"{dim}: {size}" for dim, size in field.sizes.items())
    lines = [
        f"  {field.name} ({sizes}) {variable.dtype}" + (f" [{field.units}]" if field.units else "")
    ]
    lines.append(
        field.horizontal.describe() if field.horizontal else "global parameter, no position"
    )
    lines += [field.vertical.describe()] if field.vertical else []
    lines += [f"ground: {field.ground.name}"] if field.ground and not field.has_levels else []
    lines += ["an angle"] * (field.name in layout.angles)
    lines += [f"time: {field.time.name}"] if field.time else []
    lines += [f"one field for each {dim}" for dim in field.labels if field.horizontal]
    names = "".join(f", by {mask.name}" for mask in field.masks if mask.certain)
    if layout.chunked:
        lines += [f"mask: missing values{names}"] * bool(names)
    else:
        members = layout.view(field.name, variable.values, layout.batches()[0])
        members = members.reshape(field.size, -1)
        constant = np.where(np.all(members == members[:, :1], axis=1), members[:, 0], np.nan)
        masks = {mask.name: mask.dead(field.ordered_sizes, constant) for mask in field.masks}
        dead = np.any([~present_in(members).any(axis=1), *masks.values()], axis=0)
        names = "".join(f", by {name}" for name, cells in masks.items() if cells.any())
        lines.append(f"mask: {dead.sum():,} of {field.size:,} cells{names}")
    return [lines[0], *(f"    {line}" for line in lines[1:])]


def _attachments(dataset: xr.Dataset, layout: Layout) -> list[str]:
    lines = []
    for name, recipe in (fits.recipes_of(dataset) or {}).items():
        lines.append(
            f"  covariance: {recipe.model}, {recipe.variance} variance"
            + f" for {name}" * bool(name)
        )
    for name in layout.fields if lines else ():
        if "range" in (numbers := fits.stored_numbers(dataset, name, {})):
            lines.append(
                f"    {name}: range {numbers['range']:.4g}, variance {numbers['variance']:.4g}"
            )
    if graph := attached(dataset, GRAPH):
        options = (f", {key}={graph[key]}" for key in ("neighbors", "order") if graph.get(key))
        lines.append(f"  precision graph: {graph['kind']}{''.join(options)}")
    calibration = Calibration.of(dataset)
    for name, calibrated in calibration.variables.items() if calibration else ():
        lines.append(f"  calibration of {name}: {calibrated.describe()}")
    for name, leader in calibration.leaders.items() if calibration else ():
        lines.append(f"  {name} takes the inflation of {leader}")
    if calibration and calibration.applied:
        lines.append(
            "    its inflation and model error were applied; calibrate again to apply them anew"
        )
    if posterior := attached(dataset, POSTERIOR):
        lines.append(f"  posterior of AdaptiveEnKF: {', '.join(posterior['kind'][0]) or 'scale'}")
    for name in attached(dataset, SELECTION) or ():
        lines.append(f"  selection of {name}, which select() has yet to apply")
    return ["Attached:", *lines] if lines else ["Attached: nothing"]


def understood(dataset: xr.Dataset) -> list[str]:
    """Headings, each followed by indented details."""
    try:
        dataset = without_diagnostics(dataset)
        single = is_single(dataset) and CALIBRATION in dataset.coords
        layout = layout_of(dataset := as_members(dataset) if single else dataset)
        members = f"{layout.member_dim} ({dataset.sizes[layout.member_dim]})"
        lines = [f"Members: {'none, a single field' if single else members}", "State:"]
        for name, field in layout.fields.items():
            lines += _field(field, dataset.variables[name], layout)
        lines += [f"Vector: {vector.describe()}" for vector in layout.vectors]
        if layout.batch_dims:
            sizes = (f"{dim} ({dataset.sizes[dim]})" for dim in layout.batch_dims)
            lines.append(f"Separate analyses: {', '.join(sizes)}")
        if layout.schedule:
            lines.append(f"Valid time: {layout.schedule.name}")
        if others := [str(name) for name in dataset.data_vars if name not in layout.fields]:
            lines.append(f"Passed through: {', '.join(others)}")
        lines += _attachments(dataset, layout)
    except InputError as error:
        lines = [f"Not ready to assimilate: {error}"]
    return lines


def describe(dataset: xr.Dataset) -> str:
    return "\n".join(["<xrda accessor>", *understood(dataset)])
