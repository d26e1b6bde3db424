"""Weights that keep to the cells that have values."""

import numpy as np
from scipy import sparse

from xrda.arrays import BoolArray
from xrda.geometry.sites import Sites


def _by_variable(weights: sparse.csr_array, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of one row's weights on one variable starts, and its row."""
    rows = np.arange(weights.shape[0]).repeat(np.diff(weights.indptr))
    variable = sites.variable[weights.indices]
    starts = np.flatnonzero(np.diff(rows, prepend=-1) | np.diff(variable, prepend=-1))
    return starts, rows[starts]


def off_masked_cells(
    weights: sparse.csr_array, valid: BoolArray, sites: Sites, wide: BoolArray
) -> tuple[sparse.csr_array, BoolArray]:
    """Weights over valid cells only, and the rows whose nearest cell is valid.

    For ``wide`` rows, half of the weight must be on valid cells instead.
    """
    usable = np.diff(weights.indptr) > 0
    alive = valid[weights.indices]
    if alive.all():
        return weights, usable
    kept = weights.copy()
    (starts, rows) = _by_variable(weights, sites)
    size = np.abs(weights.data)
    whole, left = (np.add.reduceat(amount, starts) for amount in (size, size * alive))
    nearest, best = (np.maximum.reduceat(amount, starts) for amount in (size, size * alive))
    fine = np.where(wide[rows], left >= whole * (0.5 - 1e-9), best >= nearest - 1e-9) & (left > 0)
    usable[rows[~fine]] = False
    scale = whole / np.where(left > 0, left, 1.0)
    kept.data *= alive * scale.repeat(np.diff(starts, append=len(size)))
    kept.eliminate_zeros()
    return kept, usable


def on_nearest_cells(weights: sparse.csr_array, sites: Sites, wide: BoolArray) -> sparse.csr_array:
    """Each variable's weight moved to its heaviest cell, except in ``wide`` rows."""
    starts, rows = _by_variable(weights, sites)
    runs = np.abs(weights.data), weights.indices, np.append(starts, weights.nnz)
    cells = sites.heaviest(sparse.csr_array(runs, (len(starts), weights.shape[1])))
    total = np.round(np.add.reduceat(weights.data, starts), 7) * ~wide[rows]
    nearest = sparse.csr_array((total, (rows, cells)), weights.shape)
    return nearest + sparse.diags_array(1.0 * wide) @ weights if wide.any() else nearest
