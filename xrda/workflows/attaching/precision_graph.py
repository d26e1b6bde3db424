"""Choosing the graph of the information filter."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xrda.errors import InputError, refuse_clashes, require_count
from xrda.grid.attachments import GRAPH, attach
from xrda.grid.fields import Field
from xrda.grid.layout import Layout
from xrda.linalg.cholesky import cholesky
from xrda.linalg.limits import require_memory
from xrda.pipeline.adjacency import symmetric
from xrda.storage import attached_graphs
from xrda.storage.results import without_diagnostics

_RULES = ("nearest", "lattice", "mesh")


def precision_graph(
    dataset: xr.Dataset, kind: Any, *, neighbors: int | None, order: Any, precision: Any
) -> xr.Dataset:
    rule = kind if isinstance(kind, str) else None
    if rule not in (*_RULES, None):
        raise InputError(
            f"Unknown kind of graph {kind!r}. Use one of {_RULES}, an adjacency matrix, a "
            "networkx graph, or the corners of a mesh's faces."
        )
    nearest = rule == "nearest" and precision is None
    clashes = {
        "precision= with a graph or an order": precision is not None
        and (rule != "nearest" or order is not None),
        "neighbors= with any graph but 'nearest'": neighbors is not None and not nearest,
        "order= with the 'nearest' graph": order is not None and nearest,
    }
    refuse_clashes(clashes)
    if order is not None and not (isinstance(order, str) and order == "auto"):
        require_count("order (or 'auto')", order)

    dataset = attached_graphs.without_graph(dataset)
    layout = Layout(without_diagnostics(dataset))
    settings = {"kind": rule, "order": order or 1}
    if nearest:
        _check_neighbors(neighbors, layout.size)
        return attach(dataset, GRAPH, {"kind": rule, "neighbors": neighbors})
    if precision is not None:
        return _with_precision(dataset, layout, precision)
    if rule and not _located(layout):
        raise InputError(f"A {rule} needs positions, and no variable has any. Give an adjacency.")
    if rule:
        return attach(dataset, GRAPH, settings)

    adjacency = _adjacency(kind, layout)
    whole = adjacency.shape[0] == layout.size
    settings |= {"kind": "adjacency", "whole": whole, "edges": attached_graphs.packed(adjacency)}
    return attach(_with_nodes(dataset, layout, whole), GRAPH, settings)


def _check_neighbors(neighbors: int | None, size: int) -> None:
    if neighbors is not None:
        require_count("neighbors", neighbors)
        parents = min(neighbors, size)
        what = f"A graph of {size:,} cells with {parents:,} neighbours each"
        require_memory(3.0 * size * parents + 32.0 * parents**2, what, "Use fewer neighbors.")


def _located(layout: Layout) -> list[Field]:
    return [field for field in layout.fields.values() if field.horizontal]


def _plane(layout: Layout) -> dict[str, int]:
    """The horizontal dimensions that all fields share, as the first of them stores them."""
    fields = _located(layout)
    if len({field.horizontal for field in fields}) != 1 or not fields[0].horizontal:
        return {}
    return {dim: size for dim, size in fields[0].sizes.items() if dim in fields[0].horizontal.dims}


def _with_nodes(dataset: xr.Dataset, layout: Layout, whole: bool) -> xr.Dataset:
    stored = np.argsort(layout.stored_order).astype(np.int32)
    plane = _plane(layout)
    for field in layout.fields.values() if whole else _located(layout):
        if whole:
            nodes = xr.Variable(field.dims, stored[layout.cells[field.name]].reshape(field.shape))
        else:
            numbers = np.arange(np.prod([*plane.values()]), dtype=np.int32)
            nodes = xr.Variable(list(plane), numbers.reshape([*plane.values()]))
        dataset = attached_graphs.with_part(dataset, field.name, "node", nodes)
    return dataset


def _with_precision(dataset: xr.Dataset, layout: Layout, supplied: Any) -> xr.Dataset:
    if np.shape(supplied) != (layout.size,) * 2:
        raise InputError(
            f"precision has shape {np.shape(supplied)}, and must be square over the {layout.size} "
            "cells of one analysis. If it spans the times too, first call "
            "ds.da.configure(batch_dims=())."
        )
    matrix = sparse.csr_array(supplied, dtype=float, copy=True)
    matrix.eliminate_zeros()
    try:
        if not np.isfinite(matrix.data).all() or abs(matrix - matrix.T).max() > 1e-6 * matrix.max():
            raise np.linalg.LinAlgError
        cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(
            "precision must be finite, symmetric and positive definite. If only its pattern is "
            "known, give it as the graph: precision_graph(matrix)."
        ) from None
    for name in layout.fields:
        dataset = attached_graphs.with_part(
            dataset, name, "spread", attached_graphs.spread_of_members(layout, name)
        )
    settings = {
        "kind": "precision",
        "order": 1,
        "whole": True,
        "edges": attached_graphs.packed(matrix),
    }
    return attach(_with_nodes(dataset, layout, True), GRAPH, settings)


def _adjacency(supplied: Any, layout: Layout) -> sparse.csr_array:
    """The user's graph, over all cells of one analysis, or over the horizontal ones."""
    plane = _plane(layout)
    places = int(np.prod([*plane.values()])) if plane else 0
    sizes = {layout.size, places} - {0}
    if hasattr(supplied, "nodes") and hasattr(supplied, "edges"):
        if len(supplied.nodes) in sizes:
            number = _node_numbers(list(supplied.nodes), layout, plane)
            edges = [(number[first], number[second]) for first, second in supplied.edges()]
            return symmetric(np.array(edges, dtype=int).reshape(-1, 2), len(number))
    elif np.ndim(supplied) == 2 and np.shape(supplied)[0] == np.shape(supplied)[1]:
        if np.shape(supplied)[0] in sizes:
            matrix = sparse.csr_array(
                supplied if sparse.issparse(supplied) else np.asarray(supplied)
            )
            return symmetric(np.column_stack(matrix.nonzero()), matrix.shape[0])
    elif np.ndim(supplied) == 2 and not sparse.issparse(supplied) and places:
        return _from_faces(supplied, plane, places)
    raise InputError(
        f"The graph must have a node for each of the {layout.size} cells of one analysis"
        + f", or each of the {places} horizontal ones" * (0 < places < layout.size)
        + ": a square adjacency matrix, a networkx graph, or the corners of a mesh's faces."
    )


def _node_numbers(nodes: Sequence[Any], layout: Layout, plane: dict[str, int]) -> dict[Any, int]:
    """Nodes are the labels of a single dimension, the cells' numbers, or tuples of indices."""
    first = max(layout.fields.values(), key=lambda field: field.size)
    sizes = dict(first.sizes) if len(nodes) == first.size else plane
    namings: list[Any] = [range(len(nodes)), np.ndindex(*sizes.values())]
    if len(sizes) == 1:
        namings.insert(0, layout.dataset[next(iter(sizes))].values.tolist())
    for naming in namings:
        number = {name: place for place, name in enumerate(naming)}
        if number.keys() == set(nodes):
            return number
    raise InputError(
        f"The graph's nodes, such as {nodes[0]!r}, name no cells. Number them from 0 in the order "
        f"stored, or use tuples of indices along {list(sizes)}."
    )


def _from_faces(supplied: Any, plane: dict[str, int], places: int) -> sparse.csr_array:
    """Cells are the corners; or the faces themselves, if the table runs along the grid."""
    on_faces = len(plane) == 1 and set(plane) & set(getattr(supplied, "dims", ()))
    if on_faces:
        supplied = supplied.transpose(*plane, ...)
    corners = np.nan_to_num(np.asarray(supplied, dtype=float), nan=-1).astype(int)
    if not on_faces and corners.shape[0] < corners.shape[1] and corners.shape[0] in (3, 4):
        corners = corners.T
    corners -= int(getattr(supplied, "attrs", {}).get("start_index", 0))
    if on_faces:
        face, slot = np.nonzero(corners >= 0)
        touches = sparse.csr_array((np.ones(len(face)), (face, corners[face, slot]))).sign()
        return symmetric(np.column_stack((touches @ touches.T >= 2).nonzero()), places)
    if corners.max() >= places:
        raise InputError(
            f"The faces name corner {corners.max()}, but the {places} cells are numbered from 0. "
            "If the mesh counts from 1, subtract 1 or set the attribute start_index."
        )
    edges = np.concatenate([corners[:, pair] for pair in combinations(range(corners.shape[1]), 2)])
    return symmetric(edges[(edges >= 0).all(axis=1)], places)
