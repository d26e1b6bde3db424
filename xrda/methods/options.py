"""The options of each method, and of inflation. Importing this loads nothing heavy."""

from dataclasses import dataclass

from xrda.errors import InputError, require_count, require_positive, require_share


def _check_tolerance(tolerance: float) -> None:
    require_positive("tolerance", tolerance)
    if not 1e-14 <= tolerance < 1:
        raise InputError(f"tolerance must be at least 1e-14 and below 1, not {tolerance!r}.")


def _check_radii(method: "EnKF | LETKF") -> None:
    for name in ("localization", "vertical_localization"):
        if getattr(method, name) is not None:
            require_positive(name, getattr(method, name), infinite=True)


@dataclass(frozen=True, kw_only=True)
class EnIF:
    """The ensemble information filter: a sparse precision shrunk towards a parametric fit.

    Parameters
    ----------
    shrinkage
        The parametric target's share, from 0 (the members alone) to 1 (the target alone).
        By default it is chosen by holding members out. Those members also show how much the
        update would understate its error, and the spread is widened by that much.
    factors
        How many sparse factors, each under another ordering of the cells, are averaged.
        By default one where the target alone describes the members, and else several.
    deterministic
        Update the anomalies with half the gain, in place of perturbing the observations.
        That suits frequent small updates; after one large update it leaves too much spread.
    tolerance
        Relative residual at which the iterative solver stops.
    """

    shrinkage: float | None = None
    factors: int | None = None
    deterministic: bool = False
    tolerance: float = 1e-5

    def __post_init__(self) -> None:
        if self.shrinkage is not None:
            require_share("shrinkage", self.shrinkage)
        if self.factors is not None:
            require_count("factors", self.factors)
        _check_tolerance(self.tolerance)


@dataclass(frozen=True, kw_only=True)
class EnKF:
    """The ensemble Kalman filter with perturbed observations.

    It uses the attached covariance if there is one, and else the sample covariance.

    Parameters
    ----------
    localization
        Distance at which a Gaspari-Cohn taper on the sample covariance reaches zero.
    vertical_localization
        The same along the vertical, in its units; for pressure, in its natural logarithm.
    tolerance
        Relative residual at which the iterative solver stops.
    """

    localization: float | None = None
    vertical_localization: float | None = None
    tolerance: float = 1e-5

    def __post_init__(self) -> None:
        _check_radii(self)
        _check_tolerance(self.tolerance)


@dataclass(frozen=True, kw_only=True)
class ETKF:
    """The ensemble transform Kalman filter, with the symmetric square root.

    Parameters
    ----------
    rotate
        Mix the analysis members by a random rotation that keeps their mean and covariance.
    """

    rotate: bool = False


@dataclass(frozen=True, kw_only=True)
class LETKF:
    """The local ensemble transform Kalman filter.

    Parameters
    ----------
    localization
        Distance at which an observation's weight reaches zero. By default it is chosen by
        holding members out.
    vertical_localization
        The same along the vertical, in its units; for pressure, in its natural logarithm.
        By default it is chosen along with ``localization``, and infinite if that is given.
    rotate
        Mix the analysis members by a random rotation that keeps their mean and covariance.
    """

    localization: float | None = None
    vertical_localization: float | None = None
    rotate: bool = False

    def __post_init__(self) -> None:
        _check_radii(self)


@dataclass(frozen=True)
class RTPP:
    """Relaxation to prior perturbations: anomalies return by the share ``alpha`` to the prior's."""

    alpha: float

    def __post_init__(self) -> None:
        require_share("alpha", self.alpha)


@dataclass(frozen=True)
class RTPS:
    """Relaxation to prior spread: the spread returns by the share ``alpha`` to the prior's."""

    alpha: float

    def __post_init__(self) -> None:
        require_share("alpha", self.alpha)


Method = EnIF | EnKF | ETKF | LETKF
METHODS: dict[str, type[Method]] = {"enif": EnIF, "enkf": EnKF, "etkf": ETKF, "letkf": LETKF}
