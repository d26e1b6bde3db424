"""How far each member of a match may step, judged by what its earlier steps did."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xrda.arrays import BoolArray, FloatArray

# These were chosen on twelve aquifers and six columns, with four steps and with eight.
_HARM = 1.5  # times the misfit that the operator foresaw
_SHORTER, _LONGER = 0.7, 2.0  # the factors on a member's step after harm, and after none
_FIRST_MISFIT = 300.0  # the first step weighs the data as if the prior's misfit were at most this
_FADING, _LEAST_RELEVANCE = 0.7, 0.25


def mean_squares(scaled: FloatArray) -> FloatArray:
    """The mean square of each member's column. Responses that are NaN do not count."""
    return np.nansum(scaled**2, axis=0) / np.maximum(np.isfinite(scaled).sum(axis=0), 1)


def damping(prior_misfit: float, remaining: float) -> float:
    """The factor on the data's weight, with this share of the later steps ``remaining``."""
    return float(min(1.0, _FIRST_MISFIT / max(prior_misfit, 1e-300)) ** remaining)


def relevance(misfits: FloatArray) -> FloatArray:
    """The weight of each step's runs in learning the operator, given their typical misfits.

    Runs fade as the members leave them behind. Once a match has settled they fade no more, since
    the latest ones no longer vary in what the responses read.
    """
    ages = np.arange(len(misfits))[::-1]
    by_progress = np.minimum(1.0, misfits[-1] / np.maximum(misfits, 1e-300)) ** _FADING
    return np.maximum(by_progress, _LEAST_RELEVANCE**ages)


@dataclass(frozen=True)
class Foreseen:
    """What a step was to do. Residuals are in observation errors, by response and member."""

    target: FloatArray  # each member's perturbation of the data
    before: FloatArray  # the residuals before the step
    after: FloatArray  # those that the operator predicted
    lengths: FloatArray  # the share of its step that each member took

    def harmed(self, residuals: FloatArray) -> BoolArray:
        """The members whose runs came out worse than before, and far worse than foreseen."""
        actual, before, foreseen = (
            mean_squares(np.where(np.isnan(residuals), np.nan, scaled - self.target))
            for scaled in (residuals, self.before, self.after)
        )
        return (actual > before) & (actual > _HARM * foreseen)

    def next_lengths(self, residuals: FloatArray) -> FloatArray:
        longer = np.minimum(_LONGER * self.lengths, 1.0)
        return np.where(self.harmed(residuals), _SHORTER * self.lengths, longer)

    @classmethod
    def nothing(cls, shape: tuple[int, ...]) -> Self:
        """Before the first step."""
        unknown = np.full(shape, 1e100)
        return cls(target=np.zeros(shape), before=unknown, after=unknown, lengths=np.ones(shape[1]))
