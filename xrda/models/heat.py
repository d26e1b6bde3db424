"""The stochastic heat equation on a triangular mesh, by linear finite elements."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from xrda import InputError


@dataclass(frozen=True, eq=False)
class HeatEquation:
    """``du = diffusivity * Laplacian(u) dt + noise * dW`` with closed edges, in Euler steps.

    It is a model for `cycle`, of ``u`` along ``node``. ``points`` has the x and y of each node,
    and ``triangles`` the three nodes of each element. Masses are lumped.

    Parameters
    ----------
    points, triangles
        The mesh.
    diffusivity, noise
        The equation's two constants.
    step
        The time step.

    Examples
    --------
    >>> import numpy as np, xrda
    >>> model = xrda.models.HeatEquation([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    >>> later = model(model.initial_state(), 0, 0.02, np.random.default_rng(0))
    >>> "u" in later
    True
    """

    points: ArrayLike
    triangles: ArrayLike
    _: KW_ONLY
    diffusivity: float = 1.0
    noise: float = 1.0
    step: float = 0.01

    @cached_property
    def _elements(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The lumped masses, and the matrix that makes one step."""
        points = np.asarray(self.points, dtype=float)
        triangles = np.asarray(self.triangles)
        sides = np.roll(points[triangles], 1, axis=1) - np.roll(points[triangles], -1, axis=1)
        area = np.abs(np.linalg.det(sides[:, :2])) / 2
        mass = np.bincount(triangles.ravel(), area.repeat(3) / 3, len(points))
        if not (area.all() and mass.all()):
            raise InputError("Every triangle needs an area, and every point a triangle.")
        local = sides @ sides.mT / (4 * area[:, None, None])
        ends = triangles.repeat(3, axis=1).ravel(), np.tile(triangles, 3).ravel()
        stiffness = sparse.csr_array((local.ravel(), ends))
        rates = sparse.diags_array(self.diffusivity / mass) @ stiffness
        if self.step > (longest := 2 / abs(rates).sum(axis=1).max()):
            raise InputError(
                f"Euler steps on this mesh may be unstable. Use step={longest:.2g} or less."
            )
        return mass, sparse.csr_array(sparse.eye_array(len(mass)) - self.step * rates)

    def initial_state(self) -> xr.Dataset:
        """A state to start from, at time zero.

        Returns
        -------
        xarray.Dataset
            One state, without members.

        Examples
        --------
        >>> import numpy as np, xrda
        >>> "u" in xrda.models.HeatEquation([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]).initial_state()
        True
        """
        x, y = np.asarray(self.points, dtype=float).T
        return xr.Dataset({"u": ("node", 0 * x)}, {"x": ("node", x), "y": ("node", y), "time": 0.0})

    def precision(self, steps: int, initial_variance: float = 1.0) -> sparse.csr_array:
        """The precision of ``u`` at the start and after each step, time by time (Lunde, equation
        58).

        The nodes start independent, with ``initial_variance``.

        Parameters
        ----------
        steps
            How many to take.
        initial_variance
            That of each node at the start.

        Returns
        -------
        scipy.sparse array
            Over all nodes and times.

        Examples
        --------
        >>> import xrda
        >>> model = xrda.models.HeatEquation([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
        >>> model.precision(2, 1.0).shape
        (9, 9)
        """
        mass, forward = self._elements
        forecasts = sparse.kron(sparse.eye_array(steps + 1, k=-1), forward)
        residuals = sparse.eye_array((steps + 1) * len(mass)) - forecasts
        later = np.tile(mass / (self.noise**2 * self.step), steps)
        weights = np.concatenate([np.full(len(mass), 1 / initial_variance), later])
        return sparse.csr_array(residuals.T @ sparse.diags_array(weights) @ residuals)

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
        steps = (end - start) / self.step
        if abs(steps - round(steps)) > 1e-6:
            raise InputError(f"Steps of {self.step} cannot go from {start} to {end}.")
        (mass, forward) = self._elements
        u = state["u"].transpose("node", ...)
        values = u.values.reshape(len(mass), -1)
        size = self.noise * np.sqrt(self.step / mass)
        for _ in range(round(steps)):
            values = forward @ values + size[:, None] * rng.standard_normal(values.shape)
        return state.assign(u=u.copy(data=values.reshape(u.shape)).transpose(*state["u"].dims))
