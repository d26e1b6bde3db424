"""How many steps a match takes, and the data's weight in each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xrda.errors import InputError, require_count

_USUAL, _MOST = 4, 16  # steps of "auto"
_WORTHWHILE = 0.85  # a step that leaves more of the misfit than this has gained nothing
_MATCHED = 1.5  # the misfit of a posterior's members is one or two


@dataclass(frozen=True)
class StepPlan:
    """The ``weights`` bring all of the data in. Further steps refine, up to ``most`` in all."""

    weights: list[float]  # the factor on the observations' variance
    most: int
    stops_early: bool = False

    @classmethod
    def of(cls, steps: Any) -> Self:
        if isinstance(steps, str) and steps == "auto":
            return cls(weights=[float(_USUAL)] * _USUAL, most=_MOST, stops_early=True)
        if np.ndim(steps) == 0:
            require_count("steps (or 'auto', or a list of weights)", steps)
            return cls(weights=[float(steps)] * steps, most=steps)
        weights = np.asarray(steps)
        if weights.ndim > 1 or weights.dtype.kind not in "fiu" or not np.all(weights >= 1):
            raise InputError(f"The weights in steps must be numbers of at least 1, not {steps!r}.")
        total = float(np.sum(1 / weights))
        if abs(total - 1) > 1e-3 or not np.isfinite(weights).all():
            raise InputError(
                f"The reciprocals of the weights in steps must sum to 1, and they sum to "
                f"{total:.4g}. Multiply each weight by that sum, or give the number of steps."
            )
        return cls(weights=(weights * total).tolist(), most=len(weights))

    def continuing(self, saved_weights: Sequence[float] | None) -> Self:
        """After a saved match's steps, if this plan is only a larger number of them."""
        if saved_weights and len(set(self.weights)) == 1 and self.most > len(saved_weights):
            return type(self)(list(saved_weights), self.most, self.stops_early)
        return self

    def weight(self, step: int) -> float:
        return self.weights[step] if step < len(self.weights) else 1.0

    def is_done(self, misfits: Sequence[float]) -> bool:
        """Given the misfit of each run so far, from the prior's on."""
        taken = len(misfits) - 1
        if taken >= self.most or not self.stops_early or taken < len(self.weights):
            return taken >= self.most
        # One step may falter, and the next be damped and succeed.
        gaining = min(misfits[-2:]) < _WORTHWHILE * min(misfits[:-2] or [np.inf])
        return not (gaining and misfits[-1] > _MATCHED)
