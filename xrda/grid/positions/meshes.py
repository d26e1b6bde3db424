"""The faces of an unstructured mesh, as UGRID, FVCOM and MPAS store them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray, IntArray
from xrda.errors import InputError
from xrda.geometry.faces import in_faces
from xrda.geometry.interpolation import Stencil, nearest_cells, on_triangles
from xrda.grid.lookup import Lookup


@dataclass(frozen=True, eq=False)
class Topology:
    """The names of the variables that list the nodes of each face and edge."""

    lookup: Lookup
    node_dim: str
    lists: dict[str, str]  # by the dimension of the faces, then by that of any edges
    start: int
    counts: str = ""  # the variable that holds how many corners each face has

    @property
    def dims(self) -> tuple[str, ...]:
        return self.node_dim, *self.lists

    def corners(self, dim: str) -> IntArray:
        """The corners' numbers from 0, padded with -1."""
        listed = self.lookup.mean(self.lists[dim]).transpose(dim, ...)
        start = int(listed.attrs.get("start_index", self.start))
        corners = np.nan_to_num(listed.values - start, nan=-1.0).astype(int)
        corners[listed.values == listed.attrs.get("_FillValue")] = -1
        if self.counts and dim == next(iter(self.lists)):
            corners[
                np.arange(corners.shape[1]) >= self.lookup.mean(self.counts).values[:, None]
            ] = -1
        if corners.max() >= self.lookup.dataset.sizes[self.node_dim]:
            raise InputError(
                f"{self.lists[dim]!r} names nodes that the Dataset lacks, as happens when a mesh "
                f"is sliced. Pass the whole mesh, or drop {self.lists[dim]!r}."
            )
        return np.maximum(corners, -1)

    @cached_property
    def faces(self) -> IntArray:
        return self.corners(next(iter(self.lists)))


def topologies(lookup: Lookup) -> Iterator[Topology]:
    variables = lookup.dataset.variables

    def listed_along(name: str, stated: object = None) -> str:
        dims = lookup.dims(name)
        return str(stated) if stated in dims else max(dims, key=lookup.dataset.sizes.__getitem__)

    for variable in variables.values():
        attrs = variable.attrs
        node = str(attrs.get("node_coordinates", "")).partition(" ")[0]
        if attrs.get("face_node_connectivity") in variables and node in variables:
            named = {kind: attrs.get(f"{kind}_node_connectivity") for kind in ("face", "edge")}
            lists = {
                listed_along(str(name), attrs.get(f"{kind}_dimension")): str(name)
                for kind, name in named.items()
                if name in variables
            }
            yield Topology(lookup=lookup, node_dim=lookup.dims(node)[0], lists=lists, start=0)
    if "nv" in variables and {"node", "nele"} <= {*lookup.dataset.dims}:
        yield Topology(lookup=lookup, node_dim="node", lists={"nele": "nv"}, start=1)
    if {"verticesOnCell", "nEdgesOnCell"} <= {*variables} and "nVertices" in lookup.dataset.dims:
        edges = {"nEdges": "verticesOnEdge"} if "verticesOnEdge" in variables else {}
        yield Topology(
            lookup=lookup,
            node_dim="nVertices",
            lists={"nCells": "verticesOnCell"} | edges,
            start=1,
            counts="nEdgesOnCell",
        )


@dataclass(frozen=True, eq=False)
class Mesh:
    """The cells along ``dim`` of a mesh, whose nodes have the coordinates ``nodes``."""

    topology: Topology
    dim: str
    nodes: tuple[xr.Variable, ...]

    @property
    def location(self) -> str:
        return ("nodes", "faces", "edges")[self.topology.dims.index(self.dim)]

    def locate(self, nodes: FloatArray, cells: FloatArray, points: FloatArray) -> Stencil:
        faces = self.topology.faces
        on_nodes, face = in_faces(nodes, faces, points)
        if self.location == "nodes":
            return on_nodes
        inside = on_nodes.inside
        among = on_triangles(cells, np.where(inside[:, None], points, np.nan))
        # Near a coast no triangle of centres holds the point, or the one that does spans land.
        theirs = self.topology.corners(self.dim)[among.cells]
        face_corners = faces[face][:, None, None]
        touching = ((theirs[..., None] == face_corners) & (face_corners >= 0)).any(axis=(2, 3))
        alone = inside & ~(among.inside & (touching | (among.weights == 0)).all(axis=1))
        lone = face if self.location == "faces" else nearest_cells(cells, points, alone).cells[:, 0]
        among.cells[alone], among.weights[alone] = lone[alone, None], (1.0, 0.0, 0.0)
        return among._replace(inside=inside)
