"""The Laplacian on the cells of any grid, by linear finite elements."""

import numpy as np
from scipy import sparse
from scipy.spatial import ConvexHull, Delaunay, QhullError

from xrda.arrays import FloatArray, IntArray
from xrda.errors import InputError

_WIDEST = 4.0  # circumradii, in medians, beyond which a triangle spans a gap in the grid
_EVEN, _MOSTLY = 1.1, 0.7  # a grid is regular if most triangles are within this of their neighbours
_UNEVEN = 1.3  # one over a single masked cell of a square grid has 1.41 or more


def _chain(points: FloatArray, closed: bool) -> tuple[IntArray, FloatArray]:
    order = np.argsort(np.arctan2(points[:, 1], points[:, 0]) if closed else points[:, 0])
    edges = np.column_stack([order, np.roll(order, -1)])[: None if closed else -1]
    return edges, 1 / np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)


def _triangle_edges(points: FloatArray, triangles: IntArray) -> tuple[IntArray, FloatArray]:
    """Each side of each triangle, weighted by half the cotangent of the opposite angle."""
    corners = points[triangles]
    first, second = (np.roll(corners, shift, axis=1) - corners for shift in (1, 2))
    dots = np.sum(first * second, axis=2)
    squares = np.sum(first**2, axis=2)
    doubled = np.sqrt(
        np.maximum(squares[:, 0] * np.sum(second[:, 0] ** 2, axis=1) - dots[:, 0] ** 2, 0)
    )
    with np.errstate(divide="ignore"):
        radius = np.sqrt(squares.prod(axis=1)) / doubled
    keep = radius < _WIDEST * np.median(radius)
    # On a regular grid the triangles at a point are alike, so a wider one crosses masked cells.
    least = np.full(len(points), np.inf)
    np.minimum.at(least, triangles, radius[:, None])
    usual = radius <= _UNEVEN * least[triangles].max(axis=1)
    if np.mean(radius <= _EVEN * least[triangles].min(axis=1)) > _MOSTLY:
        keep &= usual
    edges = np.stack([np.roll(triangles[keep], shift, axis=1) for shift in (1, 2)], axis=2)
    return edges.reshape(-1, 2), (dots[keep] / (2 * doubled[keep, None])).ravel()


def _weighted_edges(points: FloatArray, surface: str) -> tuple[IntArray, FloatArray, int]:
    """Edges with their weights in the Laplacian, and the dimension."""
    try:
        if points.shape[1] == 1 + (surface == "ring"):
            return *_chain(points, surface == "ring"), 1
        if surface == "sphere":
            return *_triangle_edges(points, ConvexHull(points).simplices), 2
        if surface == "plane" and points.shape[1] == 2:
            return *_triangle_edges(points, Delaunay(points - points.mean(axis=0)).simplices), 2
    except QhullError:
        pass
    raise InputError(
        "The SPDE model and the mesh graph need cells on a line, a ring, a plane that is not "
        "periodic, or the sphere. Use fit_covariance('matern') or the default graph for this grid."
    )


def mesh_edges(points: FloatArray, surface: str) -> IntArray:
    """The sides of the Delaunay triangles. A repeated point is joined to the first at its place."""
    known = np.flatnonzero(np.isfinite(points[:, 0]))
    distinct, first, place = np.unique(
        points[known], axis=0, return_index=True, return_inverse=True
    )
    repeats = np.column_stack([first[place.ravel()], np.arange(len(known))])
    return known[np.concatenate([first[_weighted_edges(distinct, surface)[0]], repeats])]


def laplacian(points: FloatArray, surface: str) -> tuple[FloatArray, sparse.csr_array, int]:
    """Lumped masses, the stiffness matrix and the dimension, for distinct points.

    A mass is the size of the point's Voronoi cell, so on a regular grid this is the five-point
    stencil however its squares were cut.
    """
    edges, weights, dimension = _weighted_edges(points, surface)
    links = sparse.coo_array((weights, tuple(edges.T)), shape=(len(points),) * 2).tocsr()
    links = (links + links.T).tocoo()
    keep = links.data > 1e-9 * np.median(np.abs(links.data))
    rows = links.row[keep]
    columns = links.col[keep]
    weights = links.data[keep]
    squares = np.sum((points[rows] - points[columns]) ** 2, axis=1)
    mass = np.bincount(rows, weights * squares, len(points)) / (2 * dimension)
    mass[mass == 0] = np.median(mass[mass > 0])
    links = sparse.csr_array((weights, (rows, columns)), shape=links.shape)
    return mass, sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links), dimension
