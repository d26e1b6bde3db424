"""How whole fields vary together, and with global parameters."""

from dataclasses import replace

import numpy as np

from xrda.arrays import BoolArray, FloatArray, IntArray, groups
from xrda.covariance.shrinkage import unit_rows
from xrda.geometry.graph import Ordering
from xrda.geometry.sites import Sites
from xrda.linalg.rows import Rows

_POOLED_CELLS = 2000
_WEAKEST_LINK = 0.02
_MOST_LAYERS = 12
_LINKS = 2


def in_layers(sites: Sites) -> Sites:
    """Where several fields have few levels, make each level a component of its own.

    One variable may follow another at a different level, as a height follows the temperature
    below it, which a product of a vertical and a cross-correlation cannot express.
    """
    if np.ptp(sites.component) == 0 or not sites.axes.shape[1]:
        return sites
    layer = sites.component.astype(np.int64)
    for axis in sites.axes.T:
        levels, level = np.unique(axis, return_inverse=True)
        layer = np.unique(layer * len(levels) + level, return_inverse=True)[1]
    if layer.max() >= _MOST_LAYERS:
        return sites
    return replace(sites, component=layer.astype(np.int32), axes=np.zeros_like(sites.axes))


def pooled_correlation(vectors: Rows, points: FloatArray, component: IntArray) -> FloatArray:
    """The correlation between components at one place, pooled over places.

    Each entry is shrunk by its own sampling error, so that unrelated fields stay unrelated.
    """
    members = groups(component)
    size = vectors.shape[1]
    matrix = np.eye(int(component.max()) + 1)
    if len(members) == 1 or size < 3:
        return matrix
    fields = {
        label: Ordering(points[cells], vectors.first[cells]) for label, cells in members.items()
    }
    for small, large in _pairs({label: len(cells) for label, cells in members.items()}):
        first = members[small][fields[small].order[:_POOLED_CELLS]]
        second = members[large][fields[large].order[fields[large].nearest(points[first])]]
        shares = np.mean(vectors[first] * vectors[second], axis=0)  # one for each member
        pooled = shares.sum()
        noise = size * shares.var(ddof=1)
        if pooled**2 > 4 * noise:
            matrix[small, large] = matrix[large, small] = pooled - noise * (1 - pooled**2) / pooled
    values, basis = np.linalg.eigh(matrix)
    if values[0] < 1e-4:
        matrix = (basis * np.maximum(values, 1e-4)) @ basis.T
        matrix /= np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    return matrix


def _pairs(sizes: dict[int, int]) -> list[tuple[int, int]]:
    labels = sorted(sizes, key=sizes.__getitem__)
    return [(small, large) for place, small in enumerate(labels) for large in labels[place + 1 :]]


def strongest_links(correlation: FloatArray) -> dict[int, list[int]]:
    """For each component, the few earlier ones that it is most correlated with."""
    links = {}
    for label, row in enumerate(np.abs(correlation)):
        strongest = np.argsort(-row[:label], kind="stable")[:_LINKS]
        links[label] = [int(other) for other in strongest if row[other] > _WEAKEST_LINK]
    return links


def split_off_parameters(
    anomalies: FloatArray, located: BoolArray, component: IntArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Regress the fields on the global parameters, with shrinkage.

    Returns a root of the covariance that the parameters carry, over all entries, each member's
    coefficients on its columns, and what is left of the located entries' anomalies.
    """
    size = anomalies.shape[1]
    parameters = anomalies[~located]
    fields = anomalies[located]
    standard = unit_rows(parameters)[0]
    _, strength, modes = np.linalg.svd(standard, full_matrices=False)
    modes = modes[strength > 1e-8 * strength[0]]
    loadings = anomalies @ modes.T
    total = np.sum(fields**2, axis=1, keepdims=True)
    explained = np.minimum(loadings[located] ** 2 / np.where(total > 0, total, 1.0), 1 - 1e-12)
    # A cell keeps its slope if it stands three standard errors out, or if its whole field does.
    with np.errstate(divide="ignore"):
        kept = 1 - 9 * (1 - explained) / (max(size - 2, 1e-9) * explained)
        for cells in groups(component[located]).values():
            pooled = 1 - 1 / ((size - 1) * explained[cells].mean(axis=0))
            kept[cells] = np.maximum(kept[cells], pooled)
    loadings[located] *= np.clip(kept, 0.0, 1.0)
    scale = np.sqrt(size - 1)
    return loadings / scale, modes * scale, fields - loadings[located] @ modes
