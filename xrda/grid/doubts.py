"""Warnings where a Dataset was understood in a way that its owner may not expect."""

from xrda.errors import as_one_warning, warn
from xrda.grid.fields import Field
from xrda.grid.layout import Layout, is_shared
from xrda.grid.lookup import attribute

_FIELD_FROM = 12  # cells


def _placeless(field: Field, layout: Layout) -> None:
    indexes = layout.dataset.indexes
    nameless = [k for k in field.labels if k not in indexes or indexes[k].dtype.kind in "iuf"]
    nameless = [dim for dim in nameless if dim not in layout.column_dims]
    members = layout.dataset.variables[field.name]
    long = any(field.sizes[dim] >= _FIELD_FROM for dim in nameless)
    if long and (members.chunks is not None or not is_shared(members, layout.member_dim)):
        warn(
            f"{field.name!r} has no position along {nameless}, so it is taken for global "
            "parameters, which every observation may move. Name its coordinates with "
            f"ds.da.configure(coords={{{field.name!r}: {{'latitude': ..., 'longitude': ...}}}}), "
            f"or confirm this with coords={{{field.name!r}: {{}}}}."
        )


def _misplaced(field: Field, layout: Layout, chosen: str) -> None:
    """POP has its velocities' positions on the same dimensions as its tracers'."""
    dataset = layout.dataset
    listed = str(attribute(dataset.variables[field.name], "coordinates")).split()
    for other in layout.coordinates.found.get("latitude", []):
        alike = dataset[other].dims == dataset[chosen].dims
        initial = other[0].lower() == field.name[0].lower() != chosen[0].lower()
        if alike and (initial or (other in listed and chosen not in listed)):
            warn(
                f"{field.name!r} is placed by the configured {chosen!r}, but {other!r} looks like "
                f"its own. Name its coordinates with ds.da.configure(coords={{{field.name!r}: "
                f"{{'latitude': {other!r}, 'longitude': ...}}}})."
            )


@as_one_warning()
def warn_of_doubts(layout: Layout) -> None:
    chosen = layout.coordinates.chosen
    fields = layout.fields.values()
    axes = [field.vertical for field in fields if field.vertical]
    for doubt in dict.fromkeys(doubt for axis in axes for doubt in axis.doubts):
        warn(doubt)
    for field in (candidate for candidate in fields if f"variable:{candidate.name}" not in chosen):
        if not field.horizontal and any(other.horizontal for other in fields):
            _placeless(field, layout)
        elif field.horizontal and chosen.get("latitude") in field.horizontal.chart.names:
            _misplaced(field, layout, chosen["latitude"])
