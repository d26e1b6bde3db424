"""Hamiltonian moves for a normal field whose density has a further factor at every entry.

The normal part is integrated exactly, so every scale moves at once, and only products with the
covariance are needed (Beskos, Pinski, Sanz-Serna and Stuart, 2011). Each column is one walker.
"""

from typing import NamedTuple

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.operators import Covariance
from xrda.linalg.parallel import lean_kernel


class Factors(NamedTuple):
    """Entry i's log-factor is the cubic ``pieces[kind[i], k]`` of ``offset[i] + scale[i] * x``,
    where ``k`` is the whole part of that. The first and the last piece go on for ever."""

    pieces: FloatArray
    kind: IntArray
    offset: FloatArray
    scale: FloatArray


@lean_kernel
def _evaluate(factors: Factors, state: FloatArray, slopes: FloatArray, totals: FloatArray) -> None:
    last = factors.pieces.shape[1] - 1
    totals[:] = 0.0
    for entry in range(len(state)):
        pieces, offset, scale = (
            factors.pieces[factors.kind[entry]],
            factors.offset[entry],
            factors.scale[entry],
        )
        for walker in range(len(totals)):
            place = offset + scale * state[entry, walker]
            piece = int(min(max(place, 0.0), last))
            part = place - piece
            a, b, c, d = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2], pieces[piece, 3]
            totals[walker] += a + part * (b + part * (c + part * d))
            slopes[entry, walker] = scale * (b + part * (2 * c + part * 3 * d))


@lean_kernel
def _kick_and_turn(
    state: FloatArray,
    speed: FloatArray,
    slopes: FloatArray,
    pushes: FloatArray,
    kick: FloatArray,
    cosine: FloatArray,
    sine: FloatArray,
    work: FloatArray,
) -> None:
    """The kinetic energy gained is added to ``work``."""
    for entry in range(len(state)):
        x, v, slope, push = state[entry], speed[entry], slopes[entry], pushes[entry]
        for walker in range(len(work)):
            change = kick[walker] * push[walker]
            work[walker] += kick[walker] * slope[walker] * (v[walker] + change / 2)
            moving, here = v[walker] + change, x[walker]
            x[walker], v[walker] = (
                cosine[walker] * here + sine[walker] * moving,
                cosine[walker] * moving - sine[walker] * here,
            )


class Walkers:
    """The states of some Hamiltonian chains. ``totals`` are the sums of their log-factors."""

    def __init__(
        self, covariance: Covariance, factors: Factors, count: int, rng: np.random.Generator
    ) -> None:
        self._covariance = covariance
        self._factors = factors
        self._rng = rng
        self.state = np.ascontiguousarray(covariance.draw(count, rng))
        self.totals = self._evaluated(self.state)[1]

    def _evaluated(self, state: FloatArray) -> tuple[FloatArray, FloatArray]:
        slopes = np.empty_like(state)
        totals = np.empty(state.shape[1])
        _evaluate(self._factors, state, slopes, totals)
        return slopes, totals

    def keep(self, which: IntArray) -> None:
        self.state, self.totals = self.state.take(which, axis=1), self.totals[which]

    def reflect(self, powers: FloatArray, shift: FloatArray, pull: FloatArray) -> None:
        """Offer each walker ``shift - state``, where ``shift`` is the covariance times ``pull``."""
        state = shift[:, None] - self.state
        totals = self._evaluated(state)[1]
        odds = powers * (totals - self.totals) + pull @ self.state - pull @ shift / 2
        taken = -self._rng.standard_exponential(len(odds)) < odds
        self.state[:, taken], self.totals[taken] = state[:, taken], totals[taken]

    def move(self, powers: FloatArray, lengths: FloatArray, steps: int) -> FloatArray:
        """One trajectory each, with the factors raised to ``powers``. Returns its acceptance."""
        count = len(powers)
        state = self.state.copy()
        speed = np.ascontiguousarray(self._covariance.draw(count, self._rng))
        work = np.zeros(count)
        lengths = lengths * self._rng.uniform(0.7, 1.3, count)
        turn = (np.cos(lengths), np.sin(lengths))
        still = (np.ones(count), np.zeros(count))
        for step in range(steps + 1):
            slopes, totals = self._evaluated(state)
            pushes = np.ascontiguousarray(self._covariance.apply(slopes))
            kick = powers * lengths / (1 if 0 < step < steps else 2)
            cosine, sine = turn if step < steps else still
            _kick_and_turn(state, speed, slopes, pushes, kick, cosine, sine, work)
        chance = np.exp(
            np.minimum(np.nan_to_num(powers * (totals - self.totals) - work, nan=-np.inf), 0.0)
        )
        taken = self._rng.random(count) < chance
        self.state[:, taken], self.totals[taken] = state[:, taken], totals[taken]
        return chance
