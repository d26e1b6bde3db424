"""What the accessor understood, in words."""

import xarray as xr

from xrda.errors import InputError
from xrda.grid.attachments import GRAPH, POSTERIOR, SELECTION, attached
from xrda.grid.fields import Field
from xrda.grid.layout import Layout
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
    lines += [f"{field.vertical.kind}: {field.vertical.name}"] if field.vertical else []
    lines += [f"time: {field.time.name}"] if field.time else []
    lines += [f"one field for each {dim}" for dim in field.labels if field.horizontal]
    if variable.chunks is None:
        outer = [dim for dim in (layout.member_dim, *layout.batch_dims) if dim in variable.dims]
        lines.append(f"mask: {int(variable.isnull().all(outer).sum()):,} of {field.size:,} cells")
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
    for name, one in calibration.variables.items() if calibration else ():
        lines.append(f"  calibration of {name}: {one.describe()}")
    if calibration and calibration.applied:
        lines.append("    its inflation and model error are in these members already")
    if posterior := attached(dataset, POSTERIOR):
        lines.append(f"  posterior of AdaptiveEnKF: {', '.join(posterior['kind'][0]) or 'scale'}")
    for name in attached(dataset, SELECTION) or ():
        lines.append(f"  selection of {name}, which select() has yet to apply")
    return ["Attached:", *lines] if lines else ["Attached: nothing"]


def describe(dataset: xr.Dataset) -> str:
    try:
        dataset = without_diagnostics(dataset)
        layout = Layout(dataset)
        lines = [f"Members: {layout.member_dim} ({dataset.sizes[layout.member_dim]})", "State:"]
        for name, field in layout.fields.items():
            lines += _field(field, dataset.variables[name], layout)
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
    return "\n".join(["<xrda accessor>", *lines])
