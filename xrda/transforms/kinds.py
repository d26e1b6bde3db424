"""The changes of variable that users can ask for. Importing this loads nothing heavy."""

import math
from dataclasses import dataclass
from numbers import Real

from xrda.errors import InputError


def _check_bounds(owner: object, lower: object, upper: object, finite: bool = False) -> None:
    numbers = isinstance(lower, Real) and isinstance(upper, Real)
    if not (numbers and lower < upper and not (finite and upper - lower == math.inf)):  # type: ignore[operator]
        raise InputError(
            f"The bounds of {owner!r} must be {'finite ' * finite}numbers, the lower one first."
        )


@dataclass(frozen=True)
class Log:
    """The logarithm of the distance above ``lower``.

    If some members lie on the bound, an offset is added first, so that they can stay on it.

    Parameters
    ----------
    lower
        The bound.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
    >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
    >>> analysis = np.exp(prior).da.assimilate(obs[:1].assign(u=0.1), transform=xrda.Log())
    >>> bool(analysis.u.min() > 0)
    True
    """

    lower: float = 0.0

    def __post_init__(self) -> None:
        _check_bounds(self, self.lower, 1e300, finite=True)


@dataclass(frozen=True)
class Logit:
    """The log-odds of the place between two bounds, with an offset as for `Log`.

    Parameters
    ----------
    lower, upper
        The bounds.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
    >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
    >>> analysis = np.tanh(prior).da.assimilate(obs[:1].assign(u=0.1), transform=xrda.Logit(-1, 1))
    >>> bool(abs(analysis.u).max() < 1)
    True
    """

    lower: float = 0.0
    upper: float = 1.0

    def __post_init__(self) -> None:
        _check_bounds(self, self.lower, self.upper, finite=True)


@dataclass(frozen=True)
class Anamorphosis:
    """Normal scores, from the distribution of the variable over all its cells and members.

    A value that many share, such as zero rain, has a whole interval of scores. Results may
    go beyond the prior's extremes, but not beyond one that many share, nor across zero.

    Parameters
    ----------
    lower, upper
        The limits of the results, in place of those.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
    >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
    >>> analysis = prior.clip(0).da.assimilate(obs[:1].assign(u=0.1), transform=xrda.Anamorphosis())
    >>> bool(analysis.u.min() == 0)
    True
    """

    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        lower = -math.inf if self.lower is None else self.lower
        _check_bounds(self, lower, math.inf if self.upper is None else self.upper)


@dataclass(frozen=True)
class Simplex:
    """Centred log-ratios of proportions that sum to one along ``dim``.

    By default that is the one dimension along which they do.

    Parameters
    ----------
    dim
        The dimension of the parts.

    Examples
    --------
    >>> import xarray as xr, xrda
    >>> soil = xr.Dataset({"share": ("kind", [0.2, 0.3, 0.5])}, {"kind": ["a", "b", "c"]})
    >>> members = soil.da.sample(0.3, members=5, transform=xrda.Simplex("kind"))
    >>> members.share.sum("kind").values.round(6).tolist()
    [1.0, 1.0, 1.0, 1.0, 1.0]
    """

    dim: str | None = None


@dataclass(frozen=True)
class Ordered:
    """Values that are in order along ``dim``: they are updated as they are, then sorted.

    They rise, unless the prior's profiles fall.

    Parameters
    ----------
    dim
        The dimension along which the values are in order.

    Examples
    --------
    >>> import xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> members = field.da.sample(1.0, members=5, transform=xrda.Ordered("x"))
    >>> bool(members.u.diff("x").min() >= 0)
    True
    """

    dim: str


Transform = Log | Logit | Anamorphosis | Simplex | Ordered
TRANSFORMS = {"log": Log, "logit": Logit, "anamorphosis": Anamorphosis, "simplex": Simplex}
