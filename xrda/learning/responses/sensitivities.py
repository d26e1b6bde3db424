"""A dense linear operator, for responses that read many cells, by regression on all runs so far.

Each response's sensitivity has a normal prior: partly white, and partly shaped like the prior
covariance. The mixture and the noise are those of the greatest marginal likelihood.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrda.arrays import FloatArray, IntArray, groups, row_spread
from xrda.covariance.operators import Covariance

_SMOOTH_SHARES = (0.0, 0.5, 0.9, 0.99)
_NOISES = 10.0 ** np.arange(-6, 1, 0.5)  # as shares of the signal


class Sensitivities(NamedTuple):
    """The operator is ``weights @ basis.T``."""

    weights: FloatArray  # (response, run)
    basis: FloatArray  # (cell, run)
    missed: FloatArray  # what each of the latest runs has beyond the fit without it


def _ridge(products: FloatArray, responses: FloatArray) -> tuple[float, FloatArray, FloatArray]:
    """The cost, each response's weights on the runs, and its left-out residuals."""
    values, vectors = np.linalg.eigh(products)
    turned = responses @ vectors
    inverses = 1 / (np.maximum(values, 0.0) + _NOISES[:, None])
    costs = len(values) * np.log(turned**2 @ inverses.T + 1e-300) - np.log(inverses).sum(axis=1)
    best_inverse = inverses[costs.argmin(axis=1)]
    weights = (turned * best_inverse) @ vectors.T
    return float(costs.min(axis=1).sum()), weights, weights / (best_inverse @ vectors.T**2)


def _balanced(basis: FloatArray, runs: FloatArray, variable: IntArray) -> FloatArray:
    """Scaled so that each variable has the same say, however many cells it has."""
    parts = groups(variable).values()
    for cells in parts:
        basis[cells] *= runs.shape[1] / len(parts) / max(np.vdot(basis[cells], runs[cells]), 1e-300)
    return basis


def sensitivities(
    states: Sequence[FloatArray],
    responses: Sequence[FloatArray],
    covariance: Covariance,
    variable: IntArray,
    relevance: FloatArray,
) -> Sensitivities:
    """Learn a dense operator from the runs of every step.

    ``states``, ``responses`` and their ``relevance`` are by step, from the prior's on.
    """
    ages = np.repeat(np.arange(len(states))[::-1], [state.shape[1] for state in states])
    weight = relevance[::-1][ages]
    level = weight / np.linalg.norm(weight)
    runs, seen = (np.hstack(steps) for steps in (states, responses))
    runs, seen = ((values - (values @ level**2)[:, None]) * weight for values in (runs, seen))
    variance = row_spread(states[0] - states[0].mean(axis=1, keepdims=True))[:, None] ** 2
    white = runs / variance
    smooth = np.zeros_like(runs)
    for cells in groups(variable).values():
        block = covariance if len(cells) == len(runs) else covariance.restrict(cells)
        smooth[cells] = block.apply(white[cells]) / variance[cells]
    bases = [_balanced(basis, runs, variable) for basis in (white, smooth)]
    products = [runs.T @ basis for basis in bases]
    intercept = len(level) * np.outer(level, level)
    fits = {
        share: _ridge((1 - share) * products[0] + share * products[1] + intercept, seen)
        for share in _SMOOTH_SHARES
    }
    share = min(fits, key=lambda key: fits[key][0])
    _, weights, missed = fits[share]
    return Sensitivities(weights, (1 - share) * bases[0] + share * bases[1], missed[:, ages == 0])
