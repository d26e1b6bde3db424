"""Which fields have anything to do with one another."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from xrda.arrays import FloatArray, IntArray, groups
from xrda.covariance.shrinkage import FEWEST_TO_VALIDATE
from xrda.geometry.layers import Layers
from xrda.geometry.sites import Sites
from xrda.kalman.problem import Problem
from xrda.linalg.rows import Rows, as_rows, unit

_PATCHES = 48
_SIDES = (3, 6, 12)  # nodes
_CELLS = 16  # of one field in one patch
_SAMPLED_CELLS = 2000  # of a field, against a global parameter
_MEMBERS = 100
_MOST_FIELDS = 64
_RIDGE = 0.03
_STANDARD_ERRORS = 4.5
_SHARE_OF_CEILING = 0.25  # a geostrophic wind has 0.35 to 0.5 with its pressure, from five members


def related_groups(
    anomalies: Rows, sites: Sites, layers: Layers, operator: sparse.csr_array
) -> IntArray:
    """A label for each component, which it shares with all that it depends on.

    Two fields are related if members that are alike in one, over a small patch, are alike in the
    other too. That holds whatever the sign of the link, and whether it is to a value or a gradient.
    This is the HSIC test of Gretton et al. (2005), summed over patches.
    """
    count = int(sites.component.max()) + 1
    field = np.arange(count)
    if count > _MOST_FIELDS:
        field[layers.component] = layers.variable
    if not np.ptp(field[layers.component]):
        return np.zeros(count, dtype=np.int64)
    label = field[sites.component]
    likeness = _likeness(anomalies, sites, layers, label)
    size = min(anomalies.shape[1], _MEMBERS)
    flat = likeness.reshape(len(likeness), -1)
    overlaps = (likeness @ likeness.swapaxes(1, 2)).reshape(len(likeness), -1)
    noise = np.sqrt(2 * np.maximum(overlaps @ overlaps.T, 0.0) / (size * (size - 3)))
    scores = flat @ flat.T / np.maximum(noise, 1e-300)
    # With few members not even a field and its copy would reach the usual level.
    ceiling = np.sqrt(np.outer(np.diag(scores), np.diag(scores)))
    linked = scores > np.minimum(_STANDARD_ERRORS, _SHARE_OF_CEILING * ceiling)
    rows, cells = operator.tocoo().coords  # an observation of two fields links them too
    reads = sparse.csr_array(
        (np.ones(len(rows)), (rows, label[cells])), (operator.shape[0], len(flat))
    )
    labels = connected_components(linked | ((reads.T @ reads).toarray() > 0), directed=False)[1]
    return labels[np.minimum(field, len(labels) - 1)].astype(np.int64)


def related_variables(problem: Problem) -> IntArray:
    """A label for each variable, which it shares with the fields and parameters it depends on."""
    sites = problem.sites
    anomalies = as_rows(problem.anomalies)
    count = int(sites.variable.max()) + 1
    linked = np.eye(count, dtype=bool)
    cells = np.flatnonzero(sites.located & (anomalies.squares > 0))
    if anomalies.shape[1] < FEWEST_TO_VALIDATE:  # too few to tell, so none is set apart
        return np.zeros(count, dtype=np.int64)
    if len(cells) and sites[cells].extent:
        layers = Layers.of(sites[cells])
        operator = problem.operator[:, cells]
        group = related_groups(anomalies.among(cells), sites[cells], layers, operator)
        label = group[layers.component]
        first, second = np.nonzero(label[:, None] == label)
        linked[layers.variable[first], layers.variable[second]] = True
    else:
        cells = cells[:0]
    gridded = np.unique(sites.variable[cells])
    vectors = unit(anomalies)[0]
    products = {}
    for variable, rows in groups(sites.variable).items():
        sample = vectors[rows[:: len(rows) // _SAMPLED_CELLS + 1]]
        products[variable] = sample.T @ sample
    for parameter in set(products) - set(gridded.tolist()):
        for other in products:
            linked[parameter, other] |= _aligned(products[parameter], products[other])
    return connected_components(linked, directed=False)[1]


def _aligned(first: FloatArray, second: FloatArray) -> bool:
    """Whether two matrices of products between members agree by more than chance."""
    freedom = len(first) - 1
    centring = np.eye(len(first)) - 1 / len(first)
    first, second = (matrix - np.trace(matrix) / freedom * centring for matrix in (first, second))
    chance = np.linalg.norm(first) * np.linalg.norm(second) * np.sqrt(2) / freedom
    return bool(np.vdot(first, second) > _STANDARD_ERRORS * chance)


def _likeness(anomalies: Rows, sites: Sites, layers: Layers, label: IntArray) -> FloatArray:
    """(field, patch, pair of members), centred so that unrelated fields have a product of zero."""
    rng = np.random.default_rng(0)
    size = min(anomalies.shape[1], _MEMBERS)
    places = layers.chart.places(sites.horizontal)
    shape = layers.chart.shape
    nodes = np.floor(places + 0.25).astype(np.int64) % shape
    nodes = nodes[:, 0] * shape[1] + nodes[:, 1]
    centres = rng.permutation(np.flatnonzero(np.bincount(nodes)))[:_PATCHES]
    patch = np.full(shape, -1)
    for number, centre in sorted(
        enumerate(centres), key=lambda numbered: -(numbered[0] % len(_SIDES))
    ):
        side = _SIDES[number % len(_SIDES)]
        (row, column) = divmod(centre, shape[1])
        stride = side // 3
        patch[row : row + side : stride, column : column + side : stride] = number
    cells = np.flatnonzero(patch.ravel()[nodes] >= 0)
    # Chosen by a hash of where they are, so that the order of storage does not matter.
    draw = np.sin(12.9898 * nodes[cells] + 78.233 * layers.layer[cells]) * 43758.5453 % 1
    cells = cells[np.lexsort((anomalies.first[cells], draw))]
    parts = groups(label[cells] * _PATCHES + patch.ravel()[nodes[cells]])
    chosen = np.full(((int(label.max()) + 1) * _PATCHES, _CELLS), -1)
    for key, of_field in parts.items():
        chosen[key, : len(of_field)] = cells[of_field[:_CELLS]]
    values = np.zeros((*chosen.shape, size))
    values[chosen >= 0] = unit(anomalies)[0][chosen[chosen >= 0]][:, :size]
    # Whitening lets a gradient count as much as the value.
    products = values @ values.swapaxes(1, 2)
    ridge = _RIDGE * np.maximum(np.trace(products, axis1=1, axis2=2), 1.0)[:, None, None]
    alike = values.swapaxes(1, 2) @ np.linalg.solve(products + ridge * np.eye(_CELLS), values)
    off = 1 - np.eye(size)
    sums = (alike * off).sum(axis=1, keepdims=True)
    alike -= (sums + sums.swapaxes(1, 2) - sums.sum(axis=2, keepdims=True) / (size - 1)) / (
        size - 2
    )
    return (alike * off).reshape(-1, _PATCHES, size * size)
