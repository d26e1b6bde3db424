"""What vertical wells see of a `Basin`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from xrda import InputError
from xrda.errors import require_count

_QUANTITIES = ("top", "thickness", "proportions", "log_ratios", "gamma_ray")


@dataclass(frozen=True)
class Wells:
    """An ``operator`` for `cycle`: each well's ``quantities`` in turn, at the nearest cell.

    Parameters
    ----------
    places
        The x and y of each well.
    quantities
        Among ``"top"`` (the surface's elevation), ``"thickness"`` (of all layers), the newest
        layer's four ``"proportions"``, their three ``"log_ratios"`` to clay, and ``"gamma_ray"``,
        the harmonic mean over the newest ``block`` layers.
    gamma
        The gamma ray of each pure class, in API.
    block
        How many layers a gamma ray averages.

    Examples
    --------
    >>> import xrda
    >>> basin = xrda.models.Basin(shape=(18, 4), spacing=400.0)
    >>> state = basin(basin.initial_state(layers=3), -3000.0, 0.0)
    >>> wells = xrda.models.Wells([(2000.0, 400.0)], ["top"])
    >>> len(wells.observe(state))
    1
    """

    places: Sequence[tuple[float, float]]
    quantities: Sequence[str] = ("top", "log_ratios")
    _: KW_ONLY
    gamma: Sequence[float] = (25.0, 45.0, 80.0, 120.0)
    block: int = 1

    def __post_init__(self) -> None:
        if np.ndim(self.places) != 2 or np.shape(self.places)[1] != 2:
            raise InputError(f"places must be a list of (x, y) pairs, not {self.places!r}.")
        if not self.quantities or set(self.quantities) - set(_QUANTITIES):
            raise InputError(
                f"quantities must be a list from {_QUANTITIES}, not {self.quantities!r}."
            )
        if len(self.gamma) != 4 or min(self.gamma) <= 0:
            raise InputError(f"gamma must be four positive numbers, not {self.gamma!r}.")
        require_count("block", self.block)

    def columns(self, state: xr.Dataset) -> xr.Dataset:
        """The layers at each ``well``, with their ``gamma_ray``.

        Parameters
        ----------
        state
            One of `Basin`.

        Returns
        -------
        xarray.Dataset
            Along ``well`` and ``layer``.

        Examples
        --------
        >>> import xrda
        >>> basin = xrda.models.Basin(shape=(18, 4), spacing=400.0)
        >>> state = basin(basin.initial_state(layers=3), -3000.0, 0.0)
        >>> wells = xrda.models.Wells([(2000.0, 400.0)], ["top"])
        >>> wells.columns(state).sizes["well"]
        1
        """
        indices = {}
        for dim, wanted in zip("xy", np.transpose(self.places), strict=True):
            axis = state[dim].values
            indices[dim] = xr.Variable("well", np.abs(axis - wanted[:, None]).argmin(axis=1))
            half_a_cell = np.ptp(axis) / max(2 * len(axis) - 2, 1)
            if np.any(np.abs(axis[indices[dim].values] - wanted) > half_a_cell):
                raise InputError(
                    f"A well is outside the grid, whose {dim} runs from {axis[0]} to {axis[-1]}."
                )
        seen = state[["elevation", "proportions"]].isel(indices)
        pure = xr.Variable("grain", list(self.gamma))
        gamma = (seen.proportions * pure).sum("grain", skipna=False)
        return seen.assign(gamma_ray=gamma.drop_attrs(deep=False).assign_attrs(units="API"))

    def __call__(self, state: xr.Dataset) -> xr.DataArray:
        """Predict the observations, as `cycle` does.

        Parameters
        ----------
        state
            One of `Basin`.

        Returns
        -------
        xarray.DataArray
            The quantities along ``obs``.
        """
        seen = self.columns(state)
        tops = seen.elevation.variable
        newest = seen.proportions.variable.isel(layer=-1)
        block = seen.gamma_ray.variable.isel(
            layer=slice(max(seen.sizes["layer"] - self.block, 1), None)
        )
        parts = []
        names = []
        for name in self.quantities:
            if name in ("top", "thickness"):
                value = tops.isel(layer=-1) - (tops.isel(layer=0) if name == "thickness" else 0)
            elif name == "gamma_ray":
                value = 1 / (1 / block).mean("layer", skipna=False)
            elif name == "log_ratios":
                value = np.log(newest.isel(grain=slice(-1)) / newest.isel(grain=-1))
            else:
                value = newest
            parts.append(
                value.set_dims([*value.dims, "grain"]) if "grain" not in value.dims else value
            )
            names += [name] * parts[-1].sizes["grain"]
        values = xr.Variable.concat([part.transpose(*parts[0].dims) for part in parts], "grain")
        coords = {dim: ("obs", seen[dim].values.repeat(len(names))) for dim in "xy"}
        coords["quantity"] = "obs", np.tile(names, len(self.places))
        return xr.DataArray(values.stack(obs=("well", "grain")), coords)

    def observe(self, state: xr.Dataset) -> pd.DataFrame:
        """The table of what these wells see of one true state, without noise or errors.

        Parameters
        ----------
        state
            One of `Basin`, without members.

        Returns
        -------
        pandas.DataFrame
            A row for each well and quantity.

        Examples
        --------
        >>> import xrda
        >>> basin = xrda.models.Basin(shape=(18, 4), spacing=400.0)
        >>> state = basin(basin.initial_state(layers=3), -3000.0, 0.0)
        >>> wells = xrda.models.Wells([(2000.0, 400.0)], ["top"])
        >>> len(wells.observe(state))
        1
        """
        table = self(state).to_dataframe("value").reset_index(drop=True)
        return table.assign(time=float(state["time"]), layer=float(state["layer"][-1]))

    def time_to_thickness(self, runs: xr.Dataset, total: ArrayLike) -> xr.DataArray:
        """How much of a logged interval of thickness ``total`` lies below each layer's top.

        Each free run's curve is scaled to end at ``total``, and the one nearest their median taken.

        Parameters
        ----------
        runs
            Members of `Basin`, run to the end without observations.
        total
            The logged thickness, in metres.

        Returns
        -------
        array
            One thickness for each layer.

        Examples
        --------
        >>> import xrda
        >>> basin = xrda.models.Basin(shape=(18, 4), spacing=400.0)
        >>> start = basin.initial_state(layers=3).da.sample({"supply": 5.0}, members=4, seed=0)
        >>> start = start.assign({k: start[k].broadcast_like(start.member) for k in start})
        >>> runs = basin(start, -3000.0, 0.0)
        >>> wells = xrda.models.Wells([(2000.0, 400.0)], ["top"])
        >>> round(float(wells.time_to_thickness(runs, 100.0).max()))
        100
        """
        tops = self.columns(runs).elevation.transpose("well", ..., "layer")
        curves = (tops - tops[..., 0]).values.reshape(len(tops), -1, tops.sizes["layer"])
        curves = curves / curves[..., -1:]
        nearest = (
            np.abs(curves - np.median(curves, axis=1, keepdims=True)).sum(axis=2).argmin(axis=1)
        )
        chosen = curves[np.arange(len(curves)), nearest] * np.reshape(total, (-1, 1))
        return xr.DataArray(chosen, {"layer": tops["layer"].variable}, ("well", "layer"))

    @staticmethod
    def block_means(log: xr.DataArray, depths: ArrayLike) -> np.ndarray:
        """The log's harmonic mean between successive ``depths``; NaN where it has no value."""
        ends = np.asarray(depths)
        depth = log["depth"].values
        means = []
        for top, bottom in np.sort(np.column_stack([ends[:-1], ends[1:]])):
            values = log.values[(depth >= top) & (depth < bottom) & (log.values > 0)]
            means.append(1 / np.mean(1 / values) if values.size else np.nan)
        return np.array(means)

    def calibrated(self, runs: xr.Dataset, log: xr.DataArray) -> Self:
        """The wells with the ``gamma`` under which the free runs' layers have the log's
        distribution.

        Quantiles are matched by least squares, and finer classes never read lower than coarser.

        Parameters
        ----------
        runs
            Members of `Basin`, run to the end without observations.
        log
            Gamma ray along depth, as `read_well_log` gives it.

        Returns
        -------
        Wells
            A copy with the new ``gamma``.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> import xrda
        >>> basin = xrda.models.Basin(shape=(18, 4), spacing=400.0)
        >>> start = basin.initial_state(layers=3).da.sample({"supply": 5.0}, members=4, seed=0)
        >>> start = start.assign({k: start[k].broadcast_like(start.member) for k in start})
        >>> runs = basin(start, -3000.0, 0.0)
        >>> wells = xrda.models.Wells([(2000.0, 400.0)], ["top"])
        >>> log = xr.DataArray(np.linspace(40, 90, 50), {"depth": np.arange(50.0)})
        >>> len(wells.calibrated(runs, log).gamma)
        4
        """
        shares = self.columns(runs).proportions.isel(layer=slice(1, None)).transpose(..., "grain")
        levels = np.linspace(0.025, 0.975, 39)
        mixtures = shares.values.reshape(-1, 4)
        wanted = np.nanquantile(log, levels)
        size = float(np.median(wanted))

        def misfit(rises: np.ndarray) -> np.ndarray:
            # The second part settles what the quantiles leave open: it prefers even rises.
            quantiles = np.quantile(mixtures @ np.cumsum(rises), levels)
            return np.append(quantiles - wanted, 0.1 * np.diff(rises[1:]))

        start = size * np.array([0.7, 0.15, 0.15, 0.15])
        rises = least_squares(misfit, start, bounds=(0.01 * size, np.inf)).x
        return replace(self, gamma=tuple(np.cumsum(rises).tolist()))
