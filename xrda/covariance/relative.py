"""An observation error that grows with the value."""

from dataclasses import KW_ONLY, dataclass

from xrda.errors import require_positive


@dataclass(frozen=True)
class Relative:
    """An observation error that is a share of the observed value, for ``obs_error=``.

    The text ``"10%"`` says the same as ``Relative(0.1)``, there or in an error column.

    Parameters
    ----------
    share
        The standard deviation, as a share of the value's size.
    floor
        The least standard deviation, in the observations' units. Values of zero need one.

    Examples
    --------
    >>> import pandas as pd, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> obs = pd.DataFrame({"x": [5, 15], "u": [30.0, 1.0]})
    >>> field.da.observe(obs, obs_error=xrda.Relative(0.1, floor=0.2)).obs_error.values.tolist()
    [3.0, 0.2]
    """

    share: float
    _: KW_ONLY
    floor: float = 0.0

    def __post_init__(self) -> None:
        require_positive("share", self.share)
        if self.floor != 0:
            require_positive("floor", self.floor)
