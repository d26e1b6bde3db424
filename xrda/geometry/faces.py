"""Which face of a mesh holds a point."""

import numpy as np
from scipy.spatial import cKDTree

from xrda.arrays import FloatArray, IntArray
from xrda.geometry.interpolation import Stencil, cross, seen_from
from xrda.linalg.parallel import over_slices

_SLACK = 1e-3  # of a face


def centres(nodes: FloatArray, faces: IntArray) -> FloatArray:
    """The centre of each face. ``faces`` lists each one's corners, padded with -1."""
    present = (faces >= 0)[..., None]
    return np.where(present, nodes[faces], 0.0).sum(axis=1) / np.maximum(present.sum(axis=1), 1)


def in_faces(nodes: FloatArray, faces: IntArray, points: FloatArray) -> tuple[Stencil, IntArray]:
    """Linear weights on the corners of each point's face, and that face."""
    fans = [faces[:, [0, corner, corner + 1]] for corner in range(1, faces.shape[1] - 1)]
    triangles = np.concatenate(fans)
    owners = np.tile(np.arange(len(faces)), len(fans))
    whole = (triangles >= 0).all(axis=1) & np.isfinite(nodes[triangles]).all(axis=(1, 2))
    triangles = triangles[whole]
    owners = owners[whole]
    middles = nodes[triangles].mean(axis=1)
    radius = np.linalg.norm(nodes[triangles] - middles[:, None], axis=2).max()
    tree = cKDTree(middles, balanced_tree=False)
    count = len(points)
    stencil = Stencil(np.zeros((count, 3), int), np.zeros((count, 3)), np.zeros(count, bool))
    face = np.full(count, -1)
    known = np.flatnonzero(np.isfinite(points).all(axis=1))

    def locate(part: slice) -> None:
        pending = known[part]
        for ranks in ([1, 2, 3], [*range(4, 13)], [*range(13, 49)]):
            distance, near = tree.query(points[pending], ranks)
            # No triangle that is farther than the largest one is wide can hold the point.
            close = distance[:, 0] <= 1.1 * radius
            pending = pending[close]
            near = np.minimum(near[close], len(triangles) - 1)
            if not len(pending):
                return
            corners = nodes[triangles[near]].reshape(len(pending), -1, nodes.shape[1])
            with np.errstate(all="ignore"):
                flat = seen_from(points[pending], corners).reshape(len(pending), -1, 3)
                weights = cross(np.roll(flat, -1, axis=2), np.roll(flat, -2, axis=2))
                weights /= weights.sum(axis=2, keepdims=True)
            lowest = np.nan_to_num(weights.min(axis=2), nan=-1.0)
            best = np.arange(len(pending)), lowest.argmax(axis=1)
            hit = lowest[best] >= -_SLACK
            chosen = np.maximum(weights[best][hit], 0.0)
            located = pending[hit]
            stencil.cells[located], face[located] = (
                triangles[near[best][hit]],
                owners[near[best][hit]],
            )
            stencil.weights[located] = chosen / chosen.sum(axis=1)[:, None]
            stencil.inside[located] = True
            pending = pending[~hit]

    over_slices(locate, len(known), 10_000)
    return stencil, face
