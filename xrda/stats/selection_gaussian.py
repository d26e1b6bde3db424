"""The selection-Gaussian field as a prior."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from numbers import Real

from xrda.covariance.correlation_models import CovarianceModel
from xrda.errors import InputError


@dataclass(frozen=True)
class SelectionGaussian:
    """A Gaussian field, given that an auxiliary field lies in ``intervals`` at every cell.

    `sample` draws the two Gaussian fields, any filter or smoother updates them, and `select`
    then applies the condition (Conjard and Omre, 2020).

    Parameters
    ----------
    covariance
        That of the Gaussian field.
    coupling
        The correlation of the two fields at one cell, between -1 and 1 (the paper's gamma).
    intervals
        Pairs of ends, which may be infinite. The auxiliary field has a variance of one.
    auxiliary_mean
        The mean of the auxiliary field.

    Examples
    --------
    >>> import numpy as np, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> gap = [(-np.inf, -0.5), (0.5, np.inf)]
    >>> model = xrda.SelectionGaussian(xrda.Gaussian(range=3), coupling=0.7, intervals=gap)
    >>> pair = field.da.sample(model, members=40, seed=0)
    >>> selected = pair.da.select(structured=True, seed=0)
    >>> bool(abs(selected.u_auxiliary).min() >= 0.5)
    True
    """

    covariance: CovarianceModel
    _: KW_ONLY
    coupling: float
    intervals: Sequence[tuple[float, float]]
    auxiliary_mean: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.covariance, CovarianceModel):
            raise InputError("covariance must be a model, such as xrda.Gaussian(range=5).")
        if not (isinstance(self.coupling, Real) and -1 < float(self.coupling) < 1):
            raise InputError(f"coupling must lie strictly between -1 and 1, not {self.coupling!r}.")
        if not (isinstance(self.auxiliary_mean, Real) and math.isfinite(self.auxiliary_mean)):
            raise InputError(f"auxiliary_mean must be a number, not {self.auxiliary_mean!r}.")
        try:
            pairs = sorted((float(low), float(high)) for low, high in self.intervals)
        except (TypeError, ValueError):
            pairs = []
        apart = all(first[1] <= second[0] for first, second in pairwise(pairs))
        if not (pairs and apart and all(low < high for low, high in pairs)):
            raise InputError(
                "intervals must be increasing pairs that do not overlap, such as "
                f"[(-np.inf, -0.3), (0.5, np.inf)], not {self.intervals!r}."
            )
        object.__setattr__(self, "intervals", tuple(pairs))
