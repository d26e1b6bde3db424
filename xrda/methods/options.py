"""The options of each method, and of inflation. Importing this loads nothing heavy."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from xrda.errors import InputError, require_count, require_positive, require_share


def _check_tolerance(tolerance: float) -> None:
    require_positive("tolerance", tolerance)
    if not 1e-14 <= tolerance < 1:
        raise InputError(f"tolerance must be at least 1e-14 and below 1, not {tolerance!r}.")


def _check_taper(taper: str, radius: float | None) -> None:
    if taper not in ("gaspari-cohn", "wendland"):
        raise InputError(f"taper must be 'gaspari-cohn' or 'wendland', not {taper!r}.")
    if taper == "wendland" and radius is None:
        raise InputError("taper='wendland' needs a radius. Give localization= too.")


def _check_radii(method: EnKF | LETKF) -> None:
    for name in ("localization", "vertical_localization"):
        if getattr(method, name) is not None:
            require_positive(name, getattr(method, name), infinite=True)


@dataclass(frozen=True, kw_only=True)
class EnIF:
    """The ensemble information filter, blended with localised ensemble covariances.

    The filter itself learns a sparse precision, shrunk towards a parametric fit.

    Parameters
    ----------
    hybrid
        The share of the update that does not come from the sparse precision; 0 is the pure filter.
        By default it is chosen for each variable by holding members out. An attached covariance
        or graph, ``shrinkage`` and ``factors`` shape the sparse precision. On a single field the
        last two select the pure filter, as ``deterministic=False`` does.
    shrinkage
        The parametric target's share, from 0 (the members alone) to 1 (the target alone).
        By default it is chosen by holding members out. Those members also show how much the
        update would understate its error, and the spread is widened by that much.
    factors
        How many sparse factors, each under another ordering of the cells, are averaged.
        By default one where the target alone describes the members, and else several.
    deterministic
        Give the anomalies a square-root update, in place of perturbing the observations.
        By default `cycle` does, since the noise would add up over time, and so do a blend's
        local filters.
    tolerance
        Relative residual at which the iterative solver stops. A blend stops at a hundred times it,
        since its parts differ from one another by far more.
    guided
        Where the operator is learned from predicted observations, prefer cells near each
        observation's position, which the table must then give.

    Examples
    --------
    >>> import pandas as pd, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
    >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
    >>> analysis = prior.da.assimilate(obs, xrda.EnIF(hybrid=0))
    >>> bool(analysis.obs_analysis_mean[0] > analysis.obs_prior_mean[0])
    True
    """

    shrinkage: float | None = None
    factors: int | None = None
    deterministic: bool | None = None
    tolerance: float = 1e-5
    guided: bool = False
    hybrid: float | None = None

    def __post_init__(self) -> None:
        if self.hybrid is not None:
            require_share("hybrid", self.hybrid)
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
        Distance at which a taper on the sample covariance reaches zero.
    taper
        Its shape: ``"gaspari-cohn"`` or ``"wendland"``.
    vertical_localization
        The same along the vertical, in its units; for pressure, in its natural logarithm.
    tolerance
        Relative residual at which the iterative solver stops.

    Examples
    --------
    >>> import pandas as pd, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
    >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
    >>> analysis = prior.da.assimilate(obs, xrda.EnKF(localization=15))
    >>> bool(analysis.obs_analysis_mean[0] > analysis.obs_prior_mean[0])
    True
    """

    localization: float | None = None
    vertical_localization: float | None = None
    tolerance: float = 1e-5
    taper: str = "gaspari-cohn"

    def __post_init__(self) -> None:
        _check_radii(self)
        _check_taper(self.taper, self.localization or self.vertical_localization)
        _check_tolerance(self.tolerance)


@dataclass(frozen=True, kw_only=True)
class ETKF:
    """The ensemble transform Kalman filter, with the symmetric square root.

    Parameters
    ----------
    rotate
        Mix the analysis members by a random rotation that keeps their mean and covariance.

    Examples
    --------
    >>> import pandas as pd, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
    >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
    >>> analysis = prior.da.assimilate(obs, xrda.ETKF(rotate=True))
    >>> bool(analysis.obs_analysis_mean[0] > analysis.obs_prior_mean[0])
    True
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

    Examples
    --------
    >>> import pandas as pd, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
    >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
    >>> analysis = prior.da.assimilate(obs, xrda.LETKF(localization=10))
    >>> bool(analysis.obs_analysis_mean[0] > analysis.obs_prior_mean[0])
    True
    """

    localization: float | None = None
    vertical_localization: float | None = None
    rotate: bool = False

    def __post_init__(self) -> None:
        _check_radii(self)


@dataclass(frozen=True, kw_only=True)
class Particle:
    """The bootstrap particle filter, which resamples systematically at every analysis.

    Parameters
    ----------
    jitter
        Copies get noise with the posterior's covariance, times Scott's bandwidth, times this.
        By default `assimilate` adds none, and `cycle` and `history_match` use 1.

    Examples
    --------
    >>> import pandas as pd, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=500, seed=0)
    >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
    >>> analysis = prior.da.assimilate(obs, xrda.Particle(jitter=0.5), seed=0)
    >>> bool(analysis.obs_analysis_mean[0] > analysis.obs_prior_mean[0])
    True
    """

    jitter: float | None = None

    def __post_init__(self) -> None:
        if self.jitter not in (None, 0):
            require_positive("jitter", self.jitter)


@dataclass(frozen=True, kw_only=True, eq=False)
class IEWPF:
    """The implicit equal-weights particle filter. The members are forecasts without model error.

    Parameters
    ----------
    model_error
        Q, as for `cycle`, which may give it instead.
    stages
        1 is the filter of Zhu et al. (2016), whose spread is too small. 2 adds a second draw.
    beta
        That draw's variance, as a share of the optimal proposal's. By default it follows the
        ranks of the observations among the forecasts, from cycle to cycle.

    Examples
    --------
    >>> import pandas as pd, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
    >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
    >>> analysis = prior.da.assimilate(obs, xrda.IEWPF(model_error=0.5), seed=0)
    >>> bool(analysis.obs_analysis_mean[0] > analysis.obs_prior_mean[0])
    True
    """

    model_error: Any = None
    stages: int = 2
    beta: float | None = None

    def __post_init__(self) -> None:
        if self.stages not in (1, 2) or (self.stages == 1 and self.beta is not None):
            raise InputError("stages must be 1 or 2, and only the second stage has a beta.")
        if self.beta not in (None, 0):
            require_positive("beta", self.beta)


@dataclass(frozen=True, kw_only=True)
class AdaptiveEnKF:
    """The Bayesian adaptive EnKF of Stroud, Katzfuss and Wikle (2018).

    Each analysis updates the posterior of some parameters by the innovations' likelihood, and each
    member is then updated under its own draw of them. The algebra is dense in the observations.

    Parameters
    ----------
    parameters
        A frozen `scipy.stats` prior for each parameter. Each function below gets those it names.
    model_error
        Gives Q: a standard deviation, a covariance model, a dict of those by variable, or a matrix
        over the cells.
    obs_error
        Gives R: a standard deviation, a covariance model, or a matrix over this analysis's rows.
    operator
        Gives H, as a matrix over this analysis's rows and the cells.
    grid
        Points for each parameter, or their values by name (EnKF-Grid). With None the posterior is
        normal, after a logarithm or logit for bounded parameters (EnKF-Normal).
    scale
        An inverse-gamma prior for a factor on every covariance, the members' included.
    localization
        Distance at which a taper on the sample covariance reaches zero.
    taper
        Its shape: ``"gaspari-cohn"`` or ``"wendland"``.

    Examples
    --------
    >>> from scipy import stats
    >>> import pandas as pd, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
    >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
    >>> method = xrda.AdaptiveEnKF(
    ...     parameters={"sd": stats.lognorm(1.0)}, model_error=lambda sd: sd, grid=15
    ... )
    >>> prior.da.assimilate(obs, method, seed=0).posterior.dims
    ('sd',)
    """

    parameters: Mapping[str, Any] = field(default_factory=dict)
    model_error: Callable[..., Any] | None = None
    obs_error: Callable[..., Any] | None = None
    operator: Callable[..., Any] | None = None
    grid: int | Mapping[str, Sequence[float]] | None = None
    scale: Any = None
    localization: float | None = None
    taper: str = "gaspari-cohn"

    def __post_init__(self) -> None:
        _check_taper(self.taper, self.localization)
        functions = [
            function
            for function in (self.model_error, self.obs_error, self.operator)
            if function is not None
        ]
        if not all(map(callable, functions)) or (self.parameters and not functions):
            raise InputError(
                "AdaptiveEnKF needs model_error, obs_error or operator as a function of the "
                "parameters, such as model_error=lambda sd: sd."
            )
        for name, prior in self.parameters.items():
            require_prior(name, prior)
        if isinstance(self.grid, Mapping):
            if set(self.grid) != set(self.parameters):
                raise InputError(f"grid must give values for each of {list(self.parameters)}.")
        elif self.grid is not None:
            require_count("grid", self.grid, least=2)
        inverse_gamma = getattr(getattr(self.scale, "dist", None), "name", "") == "invgamma"
        if self.scale is not None and not (
            inverse_gamma and self.scale.support()[0] == 0 and self.scale.mean() < math.inf
        ):
            raise InputError("scale must be scipy.stats.invgamma(a, scale=b), with a above 1.")
        if self.localization is not None:
            require_positive("localization", self.localization, infinite=True)


def require_prior(name: str, prior: Any) -> None:
    if not all(hasattr(prior, method) for method in ("logpdf", "ppf", "dist")):
        raise InputError(
            f"The prior of {name} must be a frozen, continuous scipy.stats distribution such as "
            f"scipy.stats.lognorm(1.0), not {prior!r}."
        )


@dataclass(frozen=True)
class RTPP:
    """Relaxation to prior perturbations: anomalies return by the share ``alpha`` to the prior's.

    Parameters
    ----------
    alpha
        From 0, which changes nothing, to 1.

    Examples
    --------
    >>> import pandas as pd, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
    >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
    >>> analysis = prior.da.assimilate(obs, inflation=xrda.RTPP(0.5))
    >>> bool(analysis.obs_analysis_mean[0] > analysis.obs_prior_mean[0])
    True
    """

    alpha: float

    def __post_init__(self) -> None:
        require_share("alpha", self.alpha)


@dataclass(frozen=True)
class RTPS:
    """Relaxation to prior spread: the spread returns by the share ``alpha`` to the prior's.

    Parameters
    ----------
    alpha
        From 0, which changes nothing, to 1.

    Examples
    --------
    >>> import pandas as pd, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
    >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
    >>> analysis = prior.da.assimilate(obs, inflation=xrda.RTPS(0.5))
    >>> bool(analysis.obs_analysis_mean[0] > analysis.obs_prior_mean[0])
    True
    """

    alpha: float

    def __post_init__(self) -> None:
        require_share("alpha", self.alpha)


MethodOptions = EnIF | EnKF | ETKF | LETKF | Particle | IEWPF | AdaptiveEnKF
