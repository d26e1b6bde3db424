"""The chaotic systems of Lorenz (1963) and Lorenz (1996)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr


def _runge_kutta(
    tendency: Callable[[np.ndarray], np.ndarray], values: np.ndarray, span: float, longest: float
) -> np.ndarray:
    """Fourth order, in equal steps of at most ``longest``."""
    count = max(int(np.ceil(span / longest - 1e-6)), 1)
    step = span / count
    with np.errstate(over="ignore", invalid="ignore"):  # a member that blows up is reported later
        for _ in range(count):
            first = tendency(values)
            second = tendency(values + step / 2 * first)
            third = tendency(values + step / 2 * second)
            fourth = tendency(values + step * third)
            values = values + step / 6 * (first + 2 * (second + third) + fourth)
    return values


@dataclass(frozen=True, kw_only=True)
class Lorenz63:
    """A model for `cycle`, of the variables ``x``, ``y`` and ``z``.

    Parameters
    ----------
    sigma, rho, beta
        The constants of Lorenz (1963).
    step
        The longest time step.

    Examples
    --------
    >>> import numpy as np, xrda
    >>> model = xrda.models.Lorenz63()
    >>> later = model(model.initial_state(), 0, 1, np.random.default_rng(0))
    >>> "z" in later
    True
    """

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    step: float = 0.01

    def initial_state(self) -> xr.Dataset:
        """A point near the attractor, at time zero.

        Returns
        -------
        xarray.Dataset
            One state, without members.

        Examples
        --------
        >>> import numpy as np, xrda
        >>> "z" in xrda.models.Lorenz63().initial_state()
        True
        """
        return xr.Dataset({"x": 1.509, "y": -1.531, "z": 25.46}, {"time": 0.0})

    def __call__(
        self, state: xr.Dataset, start: float, end: float, rng: object = None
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

        def tendency(values: np.ndarray) -> np.ndarray:
            x, y, z = values
            return np.array([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])

        values = np.array([state.variables[name].values for name in "xyz"])
        state = state.copy()
        values = _runge_kutta(tendency, values, end - start, self.step)
        for name, component in zip("xyz", values, strict=True):
            state.variables[name].data = np.asarray(component)
        return state


@dataclass(frozen=True, kw_only=True)
class Lorenz96:
    """A model for `cycle`, of ``u`` on the ring ``x``.

    A variable ``forcing`` in the state takes the place of the constant, so it can be estimated.

    Parameters
    ----------
    size
        The number of cells.
    forcing
        The constant forcing.
    step
        The longest time step.

    Examples
    --------
    >>> import numpy as np, xrda
    >>> model = xrda.models.Lorenz96()
    >>> later = model(model.initial_state(), 0, 1, np.random.default_rng(0))
    >>> "u" in later
    True
    """

    size: int = 40
    forcing: float = 8.0
    step: float = 0.05

    def initial_state(self) -> xr.Dataset:
        """A point on the attractor, at time zero, with ``x`` configured as periodic.

        Returns
        -------
        xarray.Dataset
            One state, without members.

        Examples
        --------
        >>> import numpy as np, xrda
        >>> "u" in xrda.models.Lorenz96().initial_state()
        True
        """
        ring = np.arange(float(self.size))
        state = xr.Dataset({"u": ("x", self.forcing + np.sin(ring**2))}, {"x": ring, "time": 0.0})
        return self(state, 0.0, 20.0).da.configure(periodic={"x": float(self.size)})

    def __call__(
        self, state: xr.Dataset, start: float, end: float, rng: object = None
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
        state = state.copy()
        wind = state.variables["u"]
        axis = wind.dims.index("x")
        forcing = np.asarray(self.forcing)
        if "forcing" in state.variables:
            forcing = state.variables["forcing"].set_dims(wind.dims).values.swapaxes(0, axis)

        def tendency(u: np.ndarray) -> np.ndarray:
            wrapped = np.concatenate([u[-2:], u, u[:1]])
            return (wrapped[3:] - wrapped[:-3]) * wrapped[1:-2] - u + forcing

        values = _runge_kutta(tendency, wind.values.swapaxes(0, axis), end - start, self.step)
        wind.data = values.swapaxes(0, axis)
        return state
