"""Twin experiments: a run of the model plays the truth, and is observed with noise."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike


class Twin(NamedTuple):
    truth: xr.Dataset
    obs: pd.DataFrame


def twin_experiment(
    model: Callable[[xr.Dataset, Any, Any, np.random.Generator], xr.Dataset],
    start: xr.Dataset,
    times: ArrayLike,
    *,
    obs_error: float,
    where: Mapping[str, Any] | None = None,
    seed: int | np.random.Generator | None = None,
) -> Twin:
    """The truth along ``time``, and a long table of observations of it.

    Parameters
    ----------
    model
        As for `cycle`; it is called with a single state.
    start
        The true state at its scalar ``time``.
    times
        When the truth is kept and observed.
    obs_error
        The standard deviation of the independent noise.
    where
        Indexers, as for ``isel``, of the cells observed. By default all, of every variable.
    seed
        Fixes the noise.

    Returns
    -------
    tuple
        The truth as a Dataset, and the observations as a DataFrame.

    Examples
    --------
    >>> import xrda
    >>> model = xrda.models.Lorenz63()
    >>> start = model.initial_state()
    >>> truth, obs = xrda.models.twin_experiment(model, start, [0.1, 0.2], obs_error=1, seed=0)
    >>> len(obs)
    6
    """
    rng = np.random.default_rng(seed)
    state = start
    states = []
    moments = np.ravel(times)
    for before, after in zip([start["time"].values[()], *moments], moments, strict=False):
        state = model(state.copy(deep=True), before, after, rng).assign_coords(time=after)
        states.append(state)
    truth = xr.concat(
        states, "time", data_vars="all", coords="minimal", compat="override", join="outer"
    )
    tables = []
    for name, field in truth.isel(where).data_vars.items():
        scalars = [
            key
            for key, coordinate in field.coords.items()
            if str(key).startswith("xrda_") and not coordinate.ndim
        ]
        table = field.drop_vars(scalars).to_dataframe("value").reset_index().dropna(subset="value")
        tables.append(table.assign(variable=name))
    obs = pd.concat(tables).sort_values("time", kind="stable", ignore_index=True)
    noisy = obs["value"] + obs_error * rng.standard_normal(len(obs))
    return Twin(truth, obs.assign(value=noisy, error=float(obs_error)))
