"""The verbs that run a model."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xrda.accessor.argument_types import (
    Forecast,
    Inflation,
    Observations,
    Position,
    Quality,
    Renames,
    Seed,
    States,
    Transforms,
    Units,
)
from xrda.accessor.wrapped import Wrapped
from xrda.methods.options import MethodOptions

if TYPE_CHECKING:
    from xrda.external.program import ExternalProgram


class ModelVerbs(Wrapped):
    def cycle(
        self,
        model: Forecast | ExternalProgram,
        obs: Observations,
        method: str | MethodOptions = "enif",
        *,
        times: Any = None,
        lag: int | Literal["full"] = 0,
        inflation: Inflation | Literal["adaptive"] = None,
        model_error: Any = None,
        vectorized: bool = True,
        keep: Literal["members", "mean", "last"] = "members",
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        obs_error: Any = None,
        operator: Any = "linear",
        transform: Transforms = None,
        seed: Seed = None,
        columns: Renames = None,
        obs_units: Units = None,
        time_format: str | None = None,
        outlier_threshold: float | None = 8.0,
        superob: bool | float = False,
        quality: Quality = "auto",
        position: Position = None,
        static: States = None,
    ) -> xr.Dataset:
        """Alternate forecasts and analyses from this ensemble's scalar ``time`` onwards.

        Parameters
        ----------
        model
            ``model(state, start, end, rng)`` returns the Dataset at ``end``. It may lengthen a
            dimension. A member that comes back with NaN is reported and drawn anew from the rest.
            An `ExternalProgram` serves too.
        times
            When to analyse; by default at each observation time. An observation between two of
            them is compared with the model at its own time, and used at the later.
        lag
            How many earlier analyses each one updates too, or ``"full"`` for all.
        inflation
            As for `assimilate`, or ``"adaptive"`` to learn it from the innovations. The default
            method does so unless one is given, and also learns the model's drift. 1 is none.
        model_error
            Noise added after each forecast: a standard deviation, a covariance model, a dict of
            those by variable, or a matrix over the cells.
        vectorized
            Whether the model takes all members at once. If not, dask runs it for each, and a
            member whose run raises an exception counts as failed.
        keep
            ``"members"`` keeps every analysis. ``"mean"`` keeps ``<var>_mean`` and the spreads
            along time, and the last members. ``"last"`` keeps no field but the last members.
        checkpoint
            A folder to save each cycle in. The same call resumes from it.
        progress
            Show a progress bar; by default on a terminal.
        operator
            As for `assimilate`, but a function or a matrix is for the rows of one time.
        transform
            As for `assimilate`. The model gets the original units; ``model_error`` does not.
        obs, method, obs_error, seed, columns, obs_units, time_format
            As for `assimilate`.
        outlier_threshold, superob, quality, position, static
            As for `assimilate`.

        Returns
        -------
        xarray.Dataset
            What `assimilate` returns, with a time dimension, and ``member_failed``.

        Examples
        --------
        >>> import xrda
        >>> model = xrda.models.Lorenz63()
        >>> start = model.initial_state()
        >>> truth, obs = xrda.models.twin_experiment(model, start, [0.1, 0.2], obs_error=1, seed=0)
        >>> prior = start.da.sample(1.0, members=10, seed=0)
        >>> prior.da.cycle(model, obs, "etkf").time.values.tolist()
        [0.1, 0.2]
        """
        from xrda.observations.table import Reading
        from xrda.pipeline.request import Request
        from xrda.workflows.cycling.cycle import Plan, cycle

        reading = Reading(columns, obs_units, time_format, quality=quality, position=position)
        request = Request(
            method=method,
            obs_error=obs_error,
            operator=operator,
            inflation=inflation,
            outlier_threshold=outlier_threshold,
            superob=superob,
            reading=reading,
            transform=transform,
            static=static,
        )
        plan = Plan(times, lag, model_error, vectorized, keep)
        return cycle(self._under(transform), model, obs, request, plan, seed, checkpoint, progress)

    def history_match(
        self,
        forward: Callable[[xr.Dataset], Any],
        obs: Observations,
        method: str | MethodOptions = "enif",
        *,
        steps: int | Sequence[float] | Literal["auto"] = 4,
        vectorized: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        obs_error: Any = None,
        transform: Transforms = None,
        seed: Seed = None,
        columns: Renames = None,
        obs_units: Units = None,
        quality: Quality = "auto",
        position: Position = None,
        outlier_threshold: float | None = None,
        time_format: str | None = None,
    ) -> xr.Dataset:
        """Condition these parameters on observations of a forward model's responses.

        The model runs once before each step, and once after the last. A member whose run fails
        is reported, left out from then on, and NaN in the result.

        Parameters
        ----------
        forward
            ``forward(parameters)`` returns a DataArray over the members and ``obs``, or such
            dimensions as site and time. It is matched to the table by its labels and interpolated
            in time; without labels it is taken in order. `ExternalProgram` makes one from a
            command.
        obs
            A table of ``value`` and ``error``. Localisation needs positions too. A row with no
            value is a forecast.
        method
            ``"enif"`` is EnIF-MDA. ``"enkf"`` is ES-MDA, and with one step the ensemble smoother;
            `EnKF` with ``localization`` localises it. ``"etkf"`` and ``"letkf"`` also serve.
        steps
            How many updates, or the factor on the observations' variance for each. The
            reciprocals of those must sum to one. ``"auto"`` goes on from four while the misfit
            falls.
        vectorized
            Whether ``forward`` takes all members at once. If not, it returns one member's
            responses, dask runs it for each, and an exception counts as a failed run.
        checkpoint
            A folder to save each member's run in. The same call resumes from it, and one with
            more ``steps`` continues it.
        progress
            Show a progress bar; by default on a terminal.
        outlier_threshold
            Leave out data that lie so many standard deviations from the prior, and beyond all its
            members. By default those beyond 5 are named in a warning, and kept.
        obs_error, transform, seed, columns, obs_units, quality, position, time_format
            As for `assimilate`.

        Returns
        -------
        xarray.Dataset
            The matched parameters, with the diagnostics of `assimilate` and the ``misfit`` of each
            run along ``step``. ``obs_predicted`` has each member's responses, and ``obs_misfit``
            the misfit of each observation.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> def forward(state):
        ...     return state.u.mean("x").expand_dims("obs")
        >>> measured = pd.DataFrame({"value": [0.8], "error": 0.1})
        >>> matched = prior.da.history_match(forward, measured, seed=0)
        >>> bool(matched.misfit[-1] < 3 < matched.misfit[0])
        True
        """
        from xrda.observations.table import Reading
        from xrda.pipeline.request import Request
        from xrda.workflows.matching.history_match import history_match

        return history_match(
            self._under(transform),
            forward,
            obs,
            Request(
                method,
                obs_error,
                outlier_threshold=outlier_threshold,
                reading=Reading(
                    columns, obs_units, time_format, quality=quality, position=position
                ),
                transform=transform,
            ),
            steps=steps,
            vectorized=vectorized,
            seed=seed,
            folder=checkpoint,
            progress=progress,
        )
