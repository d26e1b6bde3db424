"""Parametric correlation models."""

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, fields
from datetime import timedelta
from functools import lru_cache
from numbers import Real

import numpy as np

from xrda.arrays import FloatArray
from xrda.errors import InputError, require_positive, require_share


@dataclass(frozen=True)
class CovarianceModel(ABC):
    """A stationary covariance. Subclass it and write `correlation` to add a model.

    `fit_covariance` holds the parameters that are given, and fits those left as None.

    Parameters
    ----------
    range
        Distance at which the correlation falls to about 0.05: km on the sphere, the coordinates'
        own units on a plane. With anisotropy, the range in the direction ``angle``. As
        ``obs_error`` it may be a ``Timedelta``: the errors of each site are then correlated in
        time.
    variance
        Variance at a point, nugget included.
    nugget
        Share of the variance, from 0 to 1, that is uncorrelated between cells.
    anisotropy
        The range in the direction ``angle`` divided by the range across it.
    angle
        Degrees anticlockwise from the x axis, or from east.
    vertical_range
        Range along the vertical coordinate, in its units; for pressure, in its natural logarithm.
    time_range
        Range along time when times are analysed jointly; in days if they are dates.

    Examples
    --------
    >>> class Cauchy(CovarianceModel):
    ...     def correlation(self, distance):
    ...         return 1 / (1 + 19 * (distance / self.range) ** 2)
    >>> Cauchy(range=10.0).correlation(10.0)
    0.05
    """

    range: float | None = None
    _: KW_ONLY
    variance: float | None = None
    nugget: float | None = None
    anisotropy: float | None = None
    angle: float | None = None
    vertical_range: float | None = None
    time_range: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None:
                continue
            if field.name == "range" and in_time(self):
                if not value > type(value)(0):
                    raise InputError(f"range must be a positive span of time, not {value!r}.")
            elif field.name == "nugget":
                require_share("nugget", value)
            elif field.name != "angle":
                require_positive(field.name, value)
            elif not (isinstance(value, Real) and math.isfinite(value)):
                raise InputError(f"angle must be a number of degrees, not {value!r}.")

    def __repr__(self) -> str:
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        arguments = ", ".join(
            f"{name}={value:.6g}" if isinstance(value, Real) else f"{name}={value!r}"
            for name, value in values
            if value is not None
        )
        return f"{type(self).__name__}({arguments})"

    @abstractmethod
    def correlation(self, distance: FloatArray) -> FloatArray:
        """Correlation at each ``distance``: 1 at zero, and without the nugget.

        Parameters
        ----------
        distance
            An array, in the units of ``range``.

        Returns
        -------
        numpy.ndarray
            Of the same shape.

        Examples
        --------
        >>> import numpy as np, xrda
        >>> xrda.Exponential(range=3).correlation(np.array([1.0])).round(3).tolist()
        [0.368]
        """

    def _in_ranges(self, distance: FloatArray) -> FloatArray:
        if self.range is None:
            raise InputError(f"{self!r} has no range. Give one: {type(self).__name__}(range=...).")
        return np.asarray(distance, dtype=float) / self.range


def in_time(model: CovarianceModel) -> bool:
    """Whether the model's range is a span of time."""
    return isinstance(model.range, timedelta | np.timedelta64)


def require_distance(model: object) -> None:
    if isinstance(model, CovarianceModel) and in_time(model):
        raise InputError(
            f"The range of {model!r} is a span of time, which serves only as obs_error. Give a "
            "distance, and time_range= in days for times that are analysed jointly."
        )


class Exponential(CovarianceModel):
    """Correlation ``exp(-3 d / range)``: rough fields.

    Parameters
    ----------
    range
        The distance at which the correlation is about 0.05.
    variance, nugget, anisotropy, angle, vertical_range, time_range
        As for `CovarianceModel`.

    Examples
    --------
    >>> import numpy as np, xrda
    >>> model = xrda.Exponential(range=10)
    >>> model.correlation(np.array([0.0, 10.0])).round(2).tolist()
    [1.0, 0.05]
    """

    def correlation(self, distance: FloatArray) -> FloatArray:
        return np.exp(-3 * self._in_ranges(distance))


class Gaussian(CovarianceModel):
    """Correlation ``exp(-3 (d / range)**2)``: infinitely smooth fields.

    Parameters
    ----------
    range
        The distance at which the correlation is about 0.05.
    variance, nugget, anisotropy, angle, vertical_range, time_range
        As for `CovarianceModel`.

    Examples
    --------
    >>> import numpy as np, xrda
    >>> model = xrda.Gaussian(range=10)
    >>> model.correlation(np.array([0.0, 10.0])).round(2).tolist()
    [1.0, 0.05]
    """

    def correlation(self, distance: FloatArray) -> FloatArray:
        return np.exp(-3 * self._in_ranges(distance) ** 2)


class Spherical(CovarianceModel):
    """Correlation ``1 - 1.5 h + 0.5 h**3`` for ``h = 0.8114 d / range`` below 1, then zero.

    As in every model here it is about 0.05 at ``range``; it reaches zero at 1.232 ``range``.

    Parameters
    ----------
    range
        The distance at which the correlation is about 0.05.
    variance, nugget, anisotropy, angle, vertical_range, time_range
        As for `CovarianceModel`.

    Examples
    --------
    >>> import numpy as np, xrda
    >>> model = xrda.Spherical(range=10)
    >>> model.correlation(np.array([0.0, 10.0])).round(2).tolist()
    [1.0, 0.05]
    """

    def correlation(self, distance: FloatArray) -> FloatArray:
        reach = np.minimum(0.8114 * self._in_ranges(distance), 1.0)
        return 1 - 1.5 * reach + 0.5 * reach**3


@dataclass(frozen=True, repr=False)
class Matern(CovarianceModel):
    """The Matern family, scaled so that the correlation is ``exp(-3)`` at ``range``.

    A ``smoothness`` of 0.5 is `Exponential`, and large values approach `Gaussian`.

    Parameters
    ----------
    range
        The distance at which the correlation is about 0.05.
    variance, nugget, anisotropy, angle, vertical_range, time_range
        As for `CovarianceModel`.
    smoothness
        Larger for smoother fields.

    Examples
    --------
    >>> import numpy as np, xrda
    >>> model = xrda.Matern(range=10, smoothness=1.5)
    >>> model.correlation(np.array([0.0, 10.0])).round(2).tolist()
    [1.0, 0.05]
    """

    _: KW_ONLY
    smoothness: float | None = None

    def correlation(self, distance: FloatArray) -> FloatArray:
        if self.smoothness is None or self.smoothness > 30:
            raise InputError(
                f"{self!r} needs a smoothness of at most 30: Matern(smoothness=...). "
                "For smoother fields use Gaussian."
            )
        return _matern(self.smoothness, matern_reach(self.smoothness) * self._in_ranges(distance))


def _matern(smoothness: float, argument: FloatArray) -> FloatArray:
    from scipy.special import gamma, kv

    # Below this the Bessel function overflows, and the correlation is 1 to rounding.
    argument = np.maximum(argument, 10 ** (-250 / max(smoothness, 1.0)))
    value = 2 * (argument / 2) ** smoothness * kv(smoothness, argument) / gamma(smoothness)
    return np.minimum(value, 1.0)


@lru_cache(maxsize=256)
def matern_reach(smoothness: float) -> float:
    """The argument of the Matern function at which it falls to ``exp(-3)``."""
    from scipy.optimize import brentq

    return float(
        brentq(
            lambda argument: _matern(smoothness, argument) - math.exp(-3), 1e-12, 50.0, xtol=1e-14
        )
    )


MODELS: dict[str, type[CovarianceModel]] = {
    "exponential": Exponential,
    "gaussian": Gaussian,
    "spherical": Spherical,
    "matern": Matern,
}


def defined_models(parent: type[CovarianceModel] = CovarianceModel) -> list[type[CovarianceModel]]:
    """Every subclass that exists by now, the user's own among them."""
    return [kind for child in parent.__subclasses__() for kind in (child, *defined_models(child))]
