"""Which cells of an ensemble are neighbours, by the attached graph."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from xrda.arrays import IntArray, groups
from xrda.covariance.markov import Markov
from xrda.covariance.metric import even_stretch
from xrda.errors import InputError
from xrda.geometry.graph import Ordering
from xrda.geometry.mesh import mesh_edges
from xrda.grid.fields import Field
from xrda.grid.layout import Layout
from xrda.state.ensemble import Ensemble
from xrda.storage import attached_graphs


def symmetric(edges: IntArray, size: int) -> sparse.csr_array:
    edges = edges[edges[:, 0] != edges[:, 1]]
    both = np.concatenate([edges, edges[:, ::-1]])
    return sparse.csr_array((np.ones(len(both), dtype=bool), tuple(both.T)), shape=(size, size))


def _chain(order: IntArray, closed: bool = False) -> IntArray:
    return np.column_stack([order, np.roll(order, -1)])[: None if closed else -1]


def _along(numbers: IntArray, axis: int, edges: IntArray) -> IntArray:
    """The ``edges`` between indices of one axis, repeated along all the others."""
    return np.column_stack([numbers.take(ends, axis).ravel() for ends in edges.T])


def _lattice(field: Field) -> IntArray:
    """Edges between the horizontal cells, along each of their dimensions."""
    assert field.horizontal is not None
    chart = field.horizontal.chart
    if len(chart.dims) != 2 and not chart.rectilinear:
        raise InputError(
            f"The cells of {field.name!r} are unstructured or in tiles, so they form no lattice. "
            "Use precision_graph('mesh'), or 'nearest'."
        )
    points = chart.positions(chart.dims)
    numbers = np.arange(points[..., 0].size).reshape(points.shape[:-1])
    parts = []
    for axis, dim in enumerate(chart.dims):
        order = np.arange(field.sizes[dim])
        if chart.rectilinear:
            name, values = next(
                (name, coordinate.values.astype(float))
                for name, coordinate in zip(chart.names, chart.variables, strict=True)
                if dim in coordinate.dims
            )
            longitude = chart.spherical and name == chart.names[1]
            period = 360.0 if longitude else chart.periods.get(name)
            order = np.argsort(np.mod(values, period) if period else values, kind="stable")
            closed = chart.closed if longitude else bool(period)
            if period and not closed:  # a region begins after its widest gap
                ring = np.mod(values, period)[order]
                order = np.roll(order, -1 - np.diff(ring, append=ring[0] + period).argmax())
        else:
            first, second, last = (points.take(index, axis, mode="wrap") for index in (0, 1, -1))
            step, seam = (np.nanmedian(np.linalg.norm(first - x, axis=-1)) for x in (second, last))
            closed = bool(seam < 1.5 * step)
        parts.append(_along(numbers, axis, _chain(order, closed)))
    return np.concatenate(parts)


def _horizontal(layout: Layout, field: Field, settings: Mapping[str, Any]) -> IntArray:
    assert field.horizontal is not None
    grid = field.horizontal
    if settings["kind"] == "lattice":
        return _lattice(field)
    if "edges" in settings:
        nodes = attached_graphs.nodes_of(layout, field.name, grid.dims)
        return np.column_stack(
            attached_graphs.unpacked(settings["edges"])[nodes][:, nodes].nonzero()
        )
    points = grid.chart.positions(grid.dims)
    return mesh_edges(points.reshape(-1, points.shape[-1]), grid.surface)


def _edges(layout: Layout, settings: Mapping[str, Any]) -> Iterator[IntArray]:
    """Within each field: the horizontal graph, and the next level and time."""
    for name, field in layout.fields.items():
        if not field.horizontal:
            continue
        outer = field.shape[: -len(field.horizontal.dims)]
        numbers = np.arange(layout.cells[name].start, layout.cells[name].stop).reshape(*outer, -1)
        yield _along(numbers, -1, _horizontal(layout, field, settings))
        for axis in (candidate for candidate in (field.time, field.vertical) if candidate):
            coordinate = layout.dataset[axis.name]
            order = np.argsort(
                coordinate.values if coordinate.ndim == 1 else np.zeros(coordinate.sizes[axis.dim]),
                kind="stable",
            )
            yield _along(numbers, field.dims.index(axis.dim), _chain(order))


def _between_fields(ensemble: Ensemble) -> Iterator[IntArray]:
    """Each cell and the nearest one of every field that is at least as large."""
    located = np.flatnonzero(ensemble.sites.located)
    sites = ensemble.sites[located]
    fields = sorted(groups(sites.component).values(), key=len)
    points = sites.points(even_stretch(sites)) if len(fields) > 1 else np.empty(0)
    for small, large in combinations(fields, 2):
        places = Ordering(points[large])
        yield located[np.column_stack([small, large[places.order[places.nearest(points[small])]]])]


def markov_of(ensemble: Ensemble, settings: Mapping[str, Any]) -> Markov:
    """The attached graph over the active cells."""
    layout = ensemble.layout
    active = np.flatnonzero(ensemble.active)
    order = None if settings["order"] == "auto" else settings["order"]
    none = np.empty((0, 2), int)
    if not settings.get("whole"):
        within = symmetric(np.concatenate([none, *_edges(layout, settings)]), layout.size)
        between = symmetric(np.concatenate([none, *_between_fields(ensemble)]), len(active))
        return Markov(within[active][:, active] + between, order)
    matrix = attached_graphs.unpacked(settings["edges"])
    fields = layout.fields.values()
    nodes = np.concatenate(
        [attached_graphs.nodes_of(layout, field.name, field.dims) for field in fields]
    )[active]
    adjacency = matrix[nodes][:, nodes].astype(bool)
    if settings["kind"] != "precision":
        return Markov(adjacency, order, whole=True)
    return Markov(
        adjacency=adjacency,
        order=1,
        whole=True,
        precision=matrix,
        onto_cells=sparse.eye_array(matrix.shape[0], format="csr")[nodes],
    )
