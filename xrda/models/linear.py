"""Linear models with Gaussian noise, for which the Kalman filter is exact."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xrda import CovarianceModel, InputError


def _noise(
    state: xr.Dataset, name: str, model: CovarianceModel, member_dim: str, rng: np.random.Generator
) -> xr.Variable:
    single = state[[name]].isel({member_dim: 0}, drop=True, missing_dims="ignore")
    size = state.sizes.get(member_dim)
    draws = xr.zeros_like(single).da.sample(model, members=size or 1, seed=rng)[name].variable
    return xr.Variable((member_dim, *draws.dims[1:]), draws.values) if size else draws[0]


@dataclass(frozen=True)
class AutoregressiveField:
    """``u = phi u + noise`` for each unit of time, so that ``covariance`` is the stationary one.

    It is a model for `cycle` of the variable ``u``, on any grid, and takes steps of any length.

    Parameters
    ----------
    covariance
        That of the field in the long run.
    phi
        The correlation over one unit of time.
    member_dim
        The name of the members' dimension.

    Examples
    --------
    >>> import numpy as np, xrda
    >>> model = xrda.models.AutoregressiveField(xrda.Exponential(range=5))
    >>> later = model(xrda.models.Transect().initial_state(), 0, 1, np.random.default_rng(0))
    >>> "u" in later
    True
    """

    covariance: CovarianceModel
    phi: float = 0.9
    member_dim: str = "member"

    def __call__(
        self, state: xr.Dataset, start: float, end: float, rng: np.random.Generator
    ) -> xr.Dataset:
        """Run the model, as `cycle` does.

        Parameters
        ----------
        state
            A Dataset, with or without members.
        start, end
            The times to go from and to.
        rng
            The source of any noise.

        Returns
        -------
        xarray.Dataset
            The state at ``end``.
        """
        memory = self.phi ** (end - start)
        noise = _noise(state, "u", self.covariance, self.member_dim, rng)
        return state.assign(u=memory * state.variables["u"] + np.sqrt(1 - memory**2) * noise)


@dataclass(frozen=True, kw_only=True)
class Transect:
    """``u[x] = gamma[0] u[x] + gamma[1] u[x + 1] + gamma[2] u[x - 1]`` for each unit of time.

    It is the model of Xu and Wikle (2007), for `cycle`. A variable ``gamma`` in the state, along
    ``weight``, takes the place of the constants. With a ``noise`` model it adds draws of that.

    Parameters
    ----------
    size
        The number of cells.
    gamma
        The three weights.
    noise
        The covariance of the noise added at each step.

    Examples
    --------
    >>> import numpy as np, xrda
    >>> model = xrda.models.Transect()
    >>> later = model(model.initial_state(), 0, 1, np.random.default_rng(0))
    >>> "u" in later
    True
    """

    size: int = 20
    gamma: tuple[float, float, float] = (0.3, 0.6, 0.1)
    noise: CovarianceModel | None = None

    def initial_state(self) -> xr.Dataset:
        """A state to start from, at time zero.

        Returns
        -------
        xarray.Dataset
            One state, without members.

        Examples
        --------
        >>> import numpy as np, xrda
        >>> "u" in xrda.models.Transect().initial_state()
        True
        """
        return xr.Dataset(
            {"u": ("x", np.zeros(self.size))}, {"x": np.arange(1.0, self.size + 1), "time": 0.0}
        )

    def matrix(self) -> np.ndarray:
        """The model as a matrix.

        Returns
        -------
        numpy.ndarray
            One step, without the noise.

        Examples
        --------
        >>> import xrda
        >>> xrda.models.Transect(size=3).matrix()[1].tolist()
        [0.1, 0.3, 0.6]
        """
        diagonals = [np.eye(self.size, k=k) for k in (0, 1, -1)]
        return np.tensordot(self.gamma, diagonals, axes=1)

    def __call__(
        self, state: xr.Dataset, start: float, end: float, rng: np.random.Generator
    ) -> xr.Dataset:
        """Run the model, as `cycle` does.

        Parameters
        ----------
        state
            A Dataset, with or without members.
        start, end
            The times to go from and to.
        rng
            The source of any noise.

        Returns
        -------
        xarray.Dataset
            The state at ``end``.
        """
        if abs(end - start - round(end - start)) > 1e-9:
            raise InputError(f"Transect takes whole steps, and cannot go from {start} to {end}.")
        gamma = state.variables.get("gamma", xr.Variable("weight", list(self.gamma)))
        centre, ahead, behind = (gamma.isel(weight=place) for place in range(3))
        u = state.variables["u"]
        for _ in range(round(end - start)):
            u = (
                u * centre
                + u.shift(x=-1, fill_value=0) * ahead
                + u.shift(x=1, fill_value=0) * behind
            )
            u = u if self.noise is None else u + _noise(state, "u", self.noise, "member", rng)
        return state.assign(u=u)
