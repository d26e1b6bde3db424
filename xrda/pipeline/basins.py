"""Seas that land keeps apart, as separate fields unless the members show that they are one."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from xrda.arrays import FloatArray, IntArray, groups
from xrda.grid.fields import Field
from xrda.kalman.problem import Problem
from xrda.linalg.rows import as_rows
from xrda.state.ensemble import Ensemble

_MOST, _SMALLEST = 6, 9  # basins, and cells in one; any other goes with the nearest
_PAIRS, _FEWEST_PAIRS = 200, 10
_SIGNIFICANT = 2.6  # standard deviations; chance reaches it once in a hundred
_SHARED = 4.5  # the same for Mantel's statistic, whose tail is longer


def _related(first: FloatArray, second: FloatArray) -> bool:
    """Whether pairs of cells correlate more than they would with the members shuffled."""
    first, second = (
        shore / np.linalg.norm(shore, axis=1, keepdims=True) for shore in (first, second)
    )
    products = first.T @ second
    chance = np.linalg.norm(products) / np.sqrt(len(products) - 1)
    return bool(abs(np.trace(products)) > _SIGNIFICANT * chance)


def _share_patterns(first: FloatArray, second: FloatArray) -> bool:
    """Whether members that are alike in one sea are alike in the other, by Mantel's test."""
    pairs = np.triu_indices(first.shape[1], 1)
    if len(pairs[0]) < _FEWEST_PAIRS:
        return False
    likeness = np.ravel(np.corrcoef([(basin.T @ basin)[pairs] for basin in (first, second)]))[1]
    return bool(likeness * np.sqrt(len(pairs[0])) > _SHARED)


def _basins(ensemble: Ensemble, field: Field) -> IntArray | None:
    """A number for each active cell of the field; None if they all belong together."""
    if not field.horizontal or len(field.horizontal.dims) != 2:
        return None
    layout = ensemble.layout
    shape = field.shape[-2:]
    cells = layout.cells[field.name]
    numbers = layout.numbers_in(field.name) % (shape[0] * shape[1])
    place = [index - index.min() for index in np.unravel_index(numbers, shape)]
    shape = tuple(int(index.max()) + 1 for index in place)
    column = np.ravel_multi_index(tuple(place), shape)
    wet = np.zeros(shape, dtype=bool)
    wet.flat[column[ensemble.valid[cells]]] = True
    if layout.partial:  # a region holds only some of the cells around it
        held = np.zeros(shape, dtype=bool)
        held.flat[column] = True
        wet = wet[
            tuple(
                ndimage.distance_transform_edt(~held, return_distances=False, return_indices=True)
            )
        ]
    labels, count = ndimage.label(wet, np.ones((3, 3)))
    if count < 2:
        return None
    column = column[ensemble.active[cells]]
    columns, first = np.unique(column, return_index=True)
    rows = ensemble.rows(field.name).start + first
    parts = sorted(groups(labels.ravel()[columns]).values(), key=len, reverse=True)[:_MOST]
    if len(parts := [part for part in parts if len(part) >= _SMALLEST]) < 2:
        return None
    points = ensemble.sites.horizontal[rows]
    anomalies = as_rows(ensemble.anomalies)
    trees = [cKDTree(points[part]) for part in parts]
    number = np.arange(len(parts))
    shore = ndimage.binary_dilation(~wet, np.ones((3, 3)), border_value=1).ravel()[columns]
    for basin, other in combinations(range(len(parts)), 2):
        coast = parts[other][shore[parts[other]]]
        gap, facing = trees[basin].query(points[coast])
        near = np.flatnonzero(gap <= min(2 * gap.min(), np.sort(gap)[:_PAIRS][-1]) * (1 + 1e-6))
        shores = anomalies[rows[coast[near]]], anomalies[rows[parts[basin][facing[near]]]]
        seas = (anomalies[rows[k[:: len(k) // 2000 + 1]]] for k in (parts[basin], parts[other]))
        if _related(*shores) or _share_patterns(*seas):
            number[number == number[other]] = number[basin]
    if not np.ptp(number):
        return None
    basin_of = np.full(len(columns), -1)
    large = np.concatenate(parts)
    basin_of[large] = np.unique(number, return_inverse=True)[1].repeat(
        [len(part) for part in parts]
    )
    if len(small := np.flatnonzero(basin_of < 0)):
        basin_of[small] = basin_of[large[cKDTree(points[large]).query(points[small])[1]]]
    return basin_of[np.searchsorted(columns, column)]


def with_basins(problem: Problem, ensemble: Ensemble) -> Problem:
    if ensemble.valid.all():
        return problem
    basin = np.zeros(len(problem.sites), dtype=np.int32)
    for name, field in ensemble.layout.fields.items():
        if (labels := _basins(ensemble, field)) is not None:
            basin[ensemble.rows(name)] = labels
    if not basin.any():
        return problem
    component = np.unique(problem.sites.component * _MOST + basin, return_inverse=True)[1]
    sites = replace(problem.sites, component=component.astype(np.int32))
    return replace(problem, sites=sites, cells_key=(problem.cells_key, basin.tobytes()))
