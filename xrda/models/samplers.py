"""Two plain samplers, as reference posteriors for problems of a few dimensions."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from xrda import InputError

Seed = int | np.random.Generator | None


class Draws(NamedTuple):
    """``values`` has one draw to a row."""

    values: np.ndarray
    acceptance: float


def rejection_abc(
    prior: Callable[[int, np.random.Generator], ArrayLike],
    simulate: Callable[[np.ndarray, np.random.Generator], ArrayLike],
    observed: ArrayLike,
    *,
    tolerance: float,
    proposals: int = 100_000,
    seed: Seed = None,
) -> Draws:
    """Keep the prior's draws whose simulated data lie within ``tolerance`` of the ``observed``.

    ``prior(count, rng)`` and ``simulate(draws, rng)`` each return one row for each draw. The
    distance is Euclidean.

    Parameters
    ----------
    prior, simulate
        The two functions.
    observed
        The data.
    tolerance, proposals
        How near a draw must come, and how many are tried.
    seed
        Fixes the draws.

    Returns
    -------
    tuple
        The draws kept as ``values``, with their ``acceptance``.

    Examples
    --------
    >>> import xrda
    >>> kept = xrda.models.rejection_abc(
    ...     lambda count, rng: rng.standard_normal((count, 1)),
    ...     lambda draws, rng: rng.normal(draws),
    ...     [1.0],
    ...     tolerance=0.1,
    ...     seed=0,
    ... )
    >>> round(float(kept.values.mean()), 1)
    0.5
    """
    rng = np.random.default_rng(seed)
    draws = np.asarray(prior(proposals, rng), dtype=float)
    data = np.reshape(simulate(draws, rng), (proposals, -1))
    distance = np.linalg.norm(data - np.ravel(observed), axis=1)
    if not np.any(kept := distance <= tolerance):
        raise InputError(
            f"The nearest of {proposals:,} simulations is {np.nanmin(distance):.3g} away. "
            "Raise tolerance or proposals."
        )
    return Draws(draws[kept], float(kept.mean()))


def metropolis_hastings(
    log_density: Callable[[np.ndarray], ArrayLike],
    start: ArrayLike,
    *,
    step: ArrayLike,
    steps: int = 1000,
    seed: Seed = None,
) -> Draws:
    """A Gaussian random walk from each row of ``start``. The first half of each is discarded.

    ``log_density`` takes the chains' points as rows, and ``step`` is the proposal's size.

    Parameters
    ----------
    log_density
        The target, up to a constant.
    start
        A row for each chain.
    step, steps
        The size of a proposal, and how many each chain makes.
    seed
        Fixes the draws.

    Returns
    -------
    tuple
        The draws as ``values``, with their ``acceptance``.

    Examples
    --------
    >>> import numpy as np, xrda
    >>> draws = xrda.models.metropolis_hastings(
    ...     lambda x: -(x[:, 0] ** 2) / 2, np.zeros((50, 1)), step=2.0, seed=0
    ... )
    >>> round(float(draws.values.std()), 1)
    1.0
    """
    rng = np.random.default_rng(seed)
    points = np.array(start, dtype=float, ndmin=2)
    density = np.array(log_density(points), dtype=float)
    kept = []
    accepted = 0.0
    if density.shape != points.shape[:1] or not np.isfinite(density).all() or steps < 1:
        raise InputError(
            "log_density must give one finite number for each row of start, and steps must be "
            "at least 1."
        )
    for number in range(steps):
        trial = points + np.asarray(step) * rng.standard_normal(points.shape)
        proposed = np.asarray(log_density(trial))
        moves = proposed - density >= -rng.standard_exponential(len(points))
        points[moves], density[moves] = trial[moves], proposed[moves]
        accepted += moves.mean() / steps
        kept += [points.copy()] if number >= steps // 2 else []
    return Draws(np.concatenate(kept), accepted)
