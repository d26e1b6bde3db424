"""Draws of a normal field, given that a noisy multiple of it lies in a selection set.

The noise is integrated out, which leaves a smooth factor at every entry. Hamiltonian moves sample
the field. Each chain also has warmer copies, whose factors are weaker, and swaps states with them
(parallel tempering), so that whole regions change mode. The whole field is also offered its mirror
image.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import LinearOperator, cg

from xrda.arrays import FloatArray
from xrda.covariance.operators import Covariance
from xrda.errors import require_count
from xrda.linalg.parallel import thread_map
from xrda.linalg.truncated_normal import draws_inside, log_masses
from xrda.stats.hamiltonian import Factors, Walkers

_FEWEST_DRAWS = 20  # of each chain, to judge its mixing
_WARM_UP = 30  # draws' worth of moves
_ACCEPTANCE = 0.75
_EFFORTS, _MIXED = (2, 6, 18), 1.15  # the chains go on with more moves while R-hat is higher
_TEMPERED_ENTRIES, _MOST_COPIES = 8000, 12
_SIDE_BY_SIDE = 4000  # entries; with fewer, further chains come at no cost
_PIECES, _MARGIN = 2000, 12.0  # the latter in standard deviations of the noise


class Condition(NamedTuple):
    """``centre + slope * field + noise`` lies in the ``intervals``, for a run of entries."""

    centre: FloatArray
    slope: float
    noise: float  # its standard deviation
    intervals: FloatArray  # (interval, end)


def _factors(conditions: Sequence[Condition]) -> Factors:
    parts = []
    for kind, (centre, slope, noise, intervals) in enumerate(conditions):
        ends = np.append(
            intervals[np.isfinite(intervals)], [] if np.isfinite(intervals).any() else 0
        )
        nodes, step = np.linspace(
            ends.min() - _MARGIN * noise, ends.max() + _MARGIN * noise, _PIECES + 1, retstep=True
        )
        pieces = CubicSpline(np.arange(_PIECES + 1), log_masses(nodes, intervals, noise)).c[::-1].T
        # Far from the intervals the logarithm is a parabola, and deep within one it is flat.
        for end, open_ended in ((0, intervals[0, 0] == -np.inf), (-1, intervals[-1, 1] == np.inf)):
            pieces[end, 1 if open_ended else 3 :] = 0.0
        every = np.ones(len(centre))
        parts.append(
            ([pieces], kind * every.astype(int), (centre - nodes[0]) / step, slope / step * every)
        )
    return Factors(
        *(
            np.ascontiguousarray(np.concatenate(pieces_of_field))
            for pieces_of_field in zip(*parts, strict=True)
        )
    )


def _mirror(
    covariance: Covariance, conditions: Sequence[Condition]
) -> tuple[FloatArray, FloatArray] | None:
    """The field that, less a state, mirrors it in the widest gap; and the pull that gives it."""
    parts = []
    for centre, slope, _, intervals in conditions:
        if len(intervals) < 2 or not slope:
            return None
        widest = np.argmax(intervals[1:, 0] - intervals[:-1, 1])
        parts.append((intervals[widest, 1] + intervals[widest + 1, 0] - 2 * centre) / slope)
    ridge = 0.1 * (conditions[0].noise / conditions[0].slope) ** 2
    shape = (covariance.size,) * 2
    system = LinearOperator(
        shape, lambda x: covariance.apply(x[:, None])[:, 0] + ridge * x, dtype=float
    )
    pull = cg(system, np.concatenate(parts), rtol=1e-3, maxiter=200)[0]
    return covariance.apply(pull[:, None])[:, 0], pull


class _Chains:
    """The walkers are ordered (chain, copy), with the coldest copy first."""

    def __init__(
        self,
        covariance: Covariance,
        conditions: Sequence[Condition],
        chains: int,
        steps: int,
        rng: np.random.Generator,
    ) -> None:
        copies = int(np.clip(_TEMPERED_ENTRIES // covariance.size, 1, _MOST_COPIES))
        self._shape = (chains, copies)
        self._steps = steps
        self._rng = rng
        self._walkers = Walkers(covariance, _factors(conditions), chains * copies, rng)
        self._mirror = _mirror(covariance, conditions)
        self._lengths = np.full(copies, 0.5 / steps)
        self._turn = 0
        self._powers = np.linspace(1, 0, copies, endpoint=False)

    def _move(self, powers: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The acceptance of each copy's move, and that of a swap with the next."""
        chains = self._shape[0]
        walkers = self._walkers
        accepted = walkers.move(
            np.tile(powers, chains), np.tile(self._lengths, chains), self._steps
        )
        if self._mirror and self._rng.random() < 0.5:
            walkers.reflect(np.tile(powers, chains), *self._mirror)
        odds = -np.diff(powers) * np.diff(walkers.totals.reshape(self._shape), axis=1)
        chance = np.exp(np.minimum(odds, 0.0))
        order = np.arange(len(accepted)).reshape(self._shape)
        # Alternating the pairs carries a state along the ladder faster than chance would.
        self._turn = 1 - self._turn
        chain, copy = np.nonzero(self._rng.random(chance.shape) < chance)
        chain = chain[copy % 2 == self._turn]
        copy = copy[copy % 2 == self._turn]
        order[chain, copy], order[chain, copy + 1] = order[chain, copy + 1], order[chain, copy]
        walkers.keep(order.ravel())
        return accepted.reshape(self._shape).mean(axis=0), chance.mean(axis=0)

    def warm_up(self, moves: int) -> None:
        """The factors come in slowly, or regions would freeze in whichever mode they began in."""
        gaps = -np.diff(self._powers)
        for move in range(moves):
            rate = 0.5 / (1 + 8 * move / moves)
            accepted, swapped = self._move(self._powers * min(1.5 * (move + 1) / moves, 1.0) ** 2)
            self._lengths *= np.exp(rate * (accepted - _ACCEPTANCE))
            self._lengths = np.minimum(self._lengths, np.pi / 2 / self._steps)
            if len(gaps) and 1.5 * move > moves:
                gaps *= np.exp(rate * (swapped - 0.35))
                gaps /= max(gaps.sum(), 1.0)
                self._powers[1:] = np.maximum(1 - np.cumsum(gaps), 0.0)

    def draws(self, length: int, moves: int) -> tuple[FloatArray, float]:
        """(draw, chain, entry), and the coldest copies' acceptance."""
        states = []
        accepted = 0.0
        for _ in range(length):
            accepted += sum(self._move(self._powers)[0][0] for _ in range(moves))
            states.append(self._walkers.state[:, :: self._shape[1]].T.copy())
        return np.array(states), accepted / (length * moves)


@dataclass(frozen=True)
class Sampler:
    chains: int
    sweeps: int
    block: int

    def __post_init__(self) -> None:
        require_count("chains", self.chains, least=2)
        require_count("sweeps", self.sweeps)
        require_count("block", self.block)

    def draw(
        self,
        covariance: Covariance,
        conditions: Sequence[Condition],
        count: int,
        rng: np.random.Generator,
    ) -> tuple[FloatArray, FloatArray, dict[str, float]]:
        """The field and what was conditioned on, as (entry, draw), and how the chains did."""
        room = _SIDE_BY_SIDE // (covariance.size * _MOST_COPIES)
        chains = max(self.chains, min(room, count // (10 * _FEWEST_DRAWS)))
        length = max(-(-count // chains), _FEWEST_DRAWS)
        steps = self.block

        def started(job: tuple[int, np.random.Generator]) -> _Chains:
            some = _Chains(covariance, conditions, job[0], steps, job[1])
            some.warm_up(2 * _WARM_UP * self.sweeps)
            return some

        halves = thread_map(
            started, zip((chains // 2, chains - chains // 2), rng.spawn(2), strict=True)
        )
        for effort in _EFFORTS[: None if 2 * covariance.size <= _TEMPERED_ENTRIES else 1]:
            runs = thread_map(methodcaller("draws", length, effort * self.sweeps), halves)
            draws = np.concatenate([run[0] for run in runs], axis=1)
            if (rhat := _split_rhat(draws)) < _MIXED:
                break
        accepted = float(np.mean([run[1] for run in runs]))
        statistics = {"selection_acceptance": accepted, "selection_rhat": rhat}
        field = draws.reshape(-1, covariance.size)[-count:].T
        parts = np.split(field, np.cumsum([len(condition.centre) for condition in conditions])[:-1])
        inside = [
            draws_inside(
                (condition.centre[:, None] + condition.slope * part).ravel(),
                condition.intervals,
                condition.noise,
                rng,
            )
            for condition, part in zip(conditions, parts, strict=True)
        ]
        return field, np.concatenate(inside).reshape(field.shape), statistics


def _split_rhat(draws: FloatArray) -> float:
    """Gelman and Rubin's ratio over half chains, at the entry that mixes worst."""
    half = len(draws) // 2
    parts = np.concatenate([draws[:half], draws[-half:]], axis=1)
    within = parts.var(axis=0, ddof=1).mean(axis=0)
    between = parts.mean(axis=0).var(axis=0, ddof=1)
    return float(np.sqrt(np.max((half - 1) / half + between / np.maximum(within, 1e-300))))
