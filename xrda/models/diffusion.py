"""Heat diffusing through a field of unknown diffusivity (Conjard and Omre, 2020, section 3.1)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.linalg import cho_solve_banded, cholesky_banded

from xrda import InputError
from xrda.linalg.parallel import kernel, over_slices

_MOST_STEPS = 200  # explicit ones; a member that needs more gets implicit steps


@kernel
def _diffuse(values: np.ndarray, rates: np.ndarray, source: np.ndarray, span: float) -> None:
    """Explicit steps, as short as each member's largest rate calls for."""
    members, rows, columns = values.shape
    change = np.empty((rows, columns))
    for member in range(members):
        u, rate = values[member], rates[member]
        needed = 8 * rate.max() * span
        steps = int(needed) + 1 if needed < _MOST_STEPS else 0
        for _ in range(steps):
            for y in range(rows):
                for x in range(columns):
                    total = 2 * source[y, x]
                    for j, i in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
                        if 0 <= j < rows and 0 <= i < columns:
                            total += (rate[y, x] + rate[j, i]) * (u[j, i] - u[y, x])
                    change[y, x] = total * span / (2 * steps)
            u += change


def _diffuse_stiff(u: np.ndarray, rate: np.ndarray, source: np.ndarray, span: float) -> None:
    side = len(u)
    step = span / _MOST_STEPS * 10
    east, north = np.zeros((2, side, side))
    east[:, :-1] = step * (rate[:, 1:] + rate[:, :-1]) / 2
    north[:-1] = step * (rate[1:] + rate[:-1]) / 2
    bands = np.zeros((side + 1, side**2))
    bands[0] = (1 + east + north + np.roll(east, 1, axis=1) + np.roll(north, 1, axis=0)).ravel()
    bands[1], bands[side] = -east.ravel(), -north.ravel()
    factor = cholesky_banded(bands, lower=True), True
    for _ in range(_MOST_STEPS // 10):
        u.flat[:] = cho_solve_banded(factor, (u + step * source).ravel(), check_finite=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class Diffusion:
    """``d temperature / dt = div(exp(log_diffusivity) grad temperature) + source``.

    It is a model for `cycle`, on a square grid of ``y`` and ``x`` with closed edges. The
    diffusivity between two cells is their mean. ``source`` is a number or a (y, x) array.

    Parameters
    ----------
    size
        The cells along each side.
    spacing
        Their width.
    source
        The heating.

    Examples
    --------
    >>> import numpy as np, xrda
    >>> model = xrda.models.Diffusion()
    >>> later = model(model.initial_state(), 0, 1, np.random.default_rng(0))
    >>> "temperature" in later
    True
    """

    size: int = 21
    spacing: float = 0.1
    source: float | np.ndarray = 0.0

    def initial_state(self) -> xr.Dataset:
        """A state to start from, at time zero.

        Returns
        -------
        xarray.Dataset
            One state, without members.

        Examples
        --------
        >>> import numpy as np, xrda
        >>> "temperature" in xrda.models.Diffusion().initial_state()
        True
        """
        axis = self.spacing * np.arange(self.size)
        shape = (self.size, self.size)
        fields = {"temperature": 20.0, "log_diffusivity": -8.5}
        variables = {name: (("y", "x"), np.full(shape, value)) for name, value in fields.items()}
        return xr.Dataset(variables, {"y": axis, "x": axis, "time": 0.0})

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
        pair = xr.broadcast(state["temperature"], state["log_diffusivity"])
        field, logs = (variable.transpose(..., "y", "x") for variable in pair)
        shape = self.size, self.size
        if field.shape[-2:] != shape:
            raise InputError(f"The state has {field.shape[-2:]} cells, and the model {shape}.")
        values = np.array(field.values, dtype=float, order="C").reshape(-1, *shape)
        rates = np.exp(np.minimum(logs.values, 15), dtype=float, order="C").reshape(values.shape)
        rates /= self.spacing**2
        source = np.zeros(shape) + self.source
        span = float(end - start)
        over_slices(
            lambda chunk: _diffuse(values[chunk], rates[chunk], source, span), len(values), 256
        )
        for member in np.flatnonzero(8 * rates.max(axis=(1, 2)) * span >= _MOST_STEPS):
            _diffuse_stiff(values[member], rates[member], source, span)
        return state.assign(temperature=field.copy(data=values.reshape(field.shape)))
