"""Draws of a normal vector given that it lies in a selection set, from several chains."""

from dataclasses import dataclass

import numpy as np

from xrda.arrays import FloatArray
from xrda.errors import require_count
from xrda.linalg.parallel import thread_map
from xrda.linalg.truncated_normal import advance

_WARM_UP = 50  # draws' worth of sweeps that each chain discards, at least
_FEWEST_DRAWS = 20  # of each chain, to judge its mixing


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
        mean: FloatArray,
        covariance: FloatArray,
        intervals: FloatArray,
        count: int,
        rng: np.random.Generator,
    ) -> tuple[FloatArray, dict[str, float]]:
        """``intervals`` is (entry, interval, end), padded with empty ones."""
        size, precision = len(mean), np.linalg.inv(covariance)
        spread = np.sqrt(np.diag(covariance))
        allowed = intervals - mean[:, None, None]
        closeness = np.abs(covariance / spread) + np.diag(spread)  # each entry leads its block
        blocks = np.argsort(-closeness, axis=1, kind="stable")[:, : self.block].copy()
        roots = np.linalg.cholesky(np.linalg.inv(precision[blocks[..., None], blocks[:, None]]))
        steps = self.sweeps * -(-size // self.block)
        length = max(-(-count // self.chains), _FEWEST_DRAWS)
        starts = np.linalg.cholesky(covariance) @ rng.standard_normal((size, self.chains))

        def run(job: tuple[FloatArray, np.random.Generator]) -> tuple[FloatArray, int]:
            state = job[0].copy()
            own = job[1]
            draws = np.empty((length, size))
            # The gaps open slowly, or whole regions would freeze in whichever mode they began in.
            for opened in np.linspace(0, 1, max(_WARM_UP, length)):
                narrowed = _narrowed(allowed, opened)
                _move_inside(state, narrowed)
                advance(precision, narrowed, blocks, roots, state, steps, own)
            fixed = precision, allowed, blocks, roots, state
            accepted = 0
            for draw in draws:
                accepted += advance(*fixed, steps, own)
                draw[:] = state
            return draws, accepted

        runs = thread_map(run, zip(starts.T, rng.spawn(self.chains), strict=True))
        draws = np.stack([one[0] for one in runs], axis=1)
        statistics = {
            "selection_acceptance": sum(one[1] for one in runs) / (steps * length * self.chains),
            "selection_rhat": _split_rhat(draws),
        }
        return draws.reshape(-1, size)[-count:].T + mean[:, None], statistics


def _narrowed(intervals: FloatArray, opened: float) -> FloatArray:
    """With each gap between two intervals cut to the share ``opened`` of its width."""
    moved = intervals.copy()
    real = intervals[:, 1:, 0] < intervals[:, 1:, 1]
    gaps = np.subtract(
        intervals[:, 1:, 0], intervals[:, :-1, 1], where=real, out=np.zeros(real.shape)
    )
    moved[:, 1:, 0] -= (1 - opened) * gaps / 2
    moved[:, :-1, 1] += (1 - opened) * gaps / 2
    return moved


def _move_inside(state: FloatArray, intervals: FloatArray) -> None:
    nearest = np.clip(state[:, None], intervals[..., 0], intervals[..., 1])
    gaps = np.where(intervals[..., 0] < intervals[..., 1], np.abs(nearest.T - state).T, np.inf)
    state[:] = nearest[np.arange(len(state)), gaps.argmin(axis=1)]


def _split_rhat(draws: FloatArray) -> float:
    """Gelman and Rubin's ratio over half chains, at the entry that mixes worst."""
    half = len(draws) // 2
    parts = np.concatenate([draws[:half], draws[-half:]], axis=1)
    within = parts.var(axis=0, ddof=1).mean(axis=0)
    between = parts.mean(axis=0).var(axis=0, ddof=1)
    return float(np.sqrt(np.max((half - 1) / half + between / np.maximum(within, 1e-300))))
