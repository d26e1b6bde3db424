"""A model's systematic error, learned from the corrections that the analyses keep making.

The error of one forecast is taken to be ``a * duration + b * rise + c * fall``, where the rise and
the fall are the forecast's own changes. So it covers a wrong forcing, and a source or a sink that
is too weak.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from xrda.arrays import FloatArray

_MEMORY = 0.96  # the weight of an analysis, beside that of the next
_SIGNIFICANT = 2.5  # standard errors. At 2 a perfect model suffers, and at 3 a biased one
_FEWEST_ANALYSES = 6
_LARGEST_SHARE = 0.5  # of a rise or a fall
PREDICTORS = 3


def predictors(change: FloatArray, duration: FloatArray | float) -> list[FloatArray]:
    return [np.broadcast_to(duration, change.shape), np.maximum(change, 0), np.minimum(change, 0)]


def _zeros() -> list[list[float]]:
    return np.zeros((PREDICTORS, PREDICTORS)).tolist()


@dataclass(frozen=True)
class Drift:
    """The running sums of one variable's regression. Checkpoints store it under these names."""

    products: Sequence[Sequence[float]] = field(default_factory=_zeros)  # of the predictors
    moments: Sequence[float] = (0.0,) * PREDICTORS  # of the predictors with the corrections
    # Of each analysis's residual moments. An analysis is one sample, however many its observations.
    scatter: Sequence[Sequence[float]] = field(default_factory=_zeros)
    analyses: int = 0

    @property
    def coefficients(self) -> FloatArray:
        """The coefficients of the predictors that stand out from chance, taken one at a time."""
        products, moments, scatter = map(np.array, (self.products, self.moments, self.scatter))
        coefficients = np.zeros(PREDICTORS)
        chosen = list(np.flatnonzero(np.diag(products) > 0))
        while chosen and self.analyses >= _FEWEST_ANALYSES:
            among = np.ix_(chosen, chosen)
            scale = np.diag(products)[chosen] ** -0.5
            inverse = np.linalg.pinv(products[among] * np.outer(scale, scale), 1e-6) * np.outer(
                scale, scale
            )
            estimate = inverse @ moments[chosen]
            squares = estimate**2 / np.maximum(np.diag(inverse @ scatter[among] @ inverse), 1e-300)
            if squares.min() > _SIGNIFICANT**2:
                coefficients[chosen] = estimate * (1 - 1 / squares)
                break
            del chosen[int(squares.argmin())]
        coefficients[1:] = coefficients[1:].clip(-_LARGEST_SHARE, _LARGEST_SHARE)
        return coefficients

    def after(self, seen: FloatArray, correction: FloatArray) -> Self:
        """The drift's regression, with an analysis that made this ``correction`` where the
        predictors were ``seen``.
        """
        products = seen.T @ seen
        residual = seen.T @ correction
        return type(self)(
            products=(_MEMORY * np.array(self.products) + products).tolist(),
            moments=(
                _MEMORY * np.array(self.moments) + residual + products @ self.coefficients
            ).tolist(),
            scatter=(_MEMORY**2 * np.array(self.scatter) + np.outer(residual, residual)).tolist(),
            analyses=self.analyses + 1,
        )
