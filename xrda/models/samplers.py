"""Two plain samplers, as reference posteriors for problems of a few dimensions."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from xrda.errors import InputError, warn

Seed = int | np.random.Generator | None
# A mean is then known to a tenth of the spread, and each chain has forgotten its start.
_FEWEST_EFFECTIVE, _FEWEST_OF_A_CHAIN = 100, 3


class Draws(NamedTuple):
    """A sampler's result. ``values`` has one draw to a row."""

    values: np.ndarray
    acceptance: float


class ChainDraws(Draws):
    """Draws of Markov chains, with the number of independent draws that they are worth, for the
    worst coordinate.
    """

    effective_sample_size: float


def _effective_sample_size(chains: np.ndarray) -> float:
    """The effective sample size of (step, chain, coordinate), from autocorrelations summed while
    pairs of them are positive.

    Chains that stay apart count as correlated (Vehtari and others, 2021).
    """
    length, count = chains.shape[:2]
    if length < 4:
        return float(count)
    spectrum = np.fft.rfft(chains - chains.mean(axis=0), 2 * length, axis=0)
    lagged = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=1), axis=0)[:length] / length
    variance = np.maximum(chains.var(axis=(0, 1)), 1e-300)
    correlation = 1 - (lagged[0] - lagged) / variance
    pairs = correlation[: length - 1 : 2] + correlation[1::2]
    steps_per_draw = 2 * np.sum(pairs * np.cumprod(pairs > 0, axis=0), axis=0) - 1
    return float(length * count / max(steps_per_draw.max(), 1.0))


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
) -> ChainDraws:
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
        The draws as ``values``, with their ``acceptance``. Its attribute ``effective_sample_size``
        is how many independent draws they are worth. A warning says if that is too few.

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
    draws = ChainDraws(np.concatenate(kept), accepted)
    draws.effective_sample_size = size = _effective_sample_size(np.array(kept))
    if size < max(_FEWEST_EFFECTIVE, _FEWEST_OF_A_CHAIN * len(points)):
        remedy = (
            "Raise step" if accepted > 0.5 else "Lower step" if accepted < 0.15 else "Raise steps"
        )
        warn(
            f"The {len(points)} chains are worth only {size:.0f} independent draws, so they may "
            f"not have left their start. {accepted:.0%} of the moves were accepted. {remedy}."
        )
    return draws
