"""The verbs that set members against observations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import xarray as xr

from xrda.accessor.argument_types import (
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
from xrda.accessor.wrapped import Wrapped, past_empty_nodes
from xrda.methods.options import MethodOptions

if TYPE_CHECKING:
    pass


class AnalysisVerbs(Wrapped):
    @past_empty_nodes
    def assimilate(
        self,
        obs: Observations,
        method: str | MethodOptions = "enif",
        *,
        obs_error: Any = None,
        operator: Any = "linear",
        inflation: Inflation = None,
        transform: Transforms = None,
        seed: Seed = None,
        columns: Renames = None,
        obs_units: Units = None,
        time_format: str | None = None,
        time_window: Any = None,
        outlier_threshold: float | None = 8.0,
        superob: bool | float = False,
        quality: Quality = "auto",
        position: Position = None,
        times: Any = None,
        static: States = None,
    ) -> xr.Dataset:
        """Update the members with observations, and return them with diagnostics.

        The default method first does what `calibrate` does, if the innovations contradict the
        spread or no observation error is stated. Any ``inflation``, such as 1, turns that off.

        Parameters
        ----------
        obs
            A DataFrame, a Dataset, a DataTree, the path of a file, or a list of those.
        method
            ``"enif"``, ``"enkf"``, ``"etkf"``, ``"letkf"``, ``"particle"`` or ``"iewpf"``, or an
            object with its options.
        obs_error
            Standard deviation in the observations' units, in place of an error column: a number,
            a share such as ``"10%"`` or a `Relative`, a covariance model, a dict of those by
            variable, one number for each observation, or their covariance matrix.
        operator
            ``"linear"`` or ``"nearest"`` interpolation, a sparse matrix, a function from the
            Dataset to predicted observations, or those themselves as a (member, obs) DataArray.
        inflation
            A factor on the prior variance, a dict of them by variable, `RTPP` or `RTPS`, or a
            pair of a factor and a relaxation.
        transform
            ``"log"``, ``"logit"``, ``"anamorphosis"``, ``"simplex"``, ``"circular"`` or a transform
            object, or a dict of those by variable. The update is made in the transformed space.
            Observations, their errors and the result are in the original units.
        seed
            Fixes the random draws. The one used is recorded as the attribute ``xrda_seed``.
        columns
            Renames columns, as in ``{"observation": "t2m"}``.
        obs_units
            Units of the values, or a dict of units by column, where the source states none.
        time_format
            A ``strptime`` format for times that are ambiguous as written.
        time_window
            How far from an analysis's time an observation may be, such as ``"3h"``.
        outlier_threshold
            Innovations beyond this many robust standard deviations are outliers. None keeps all.
        superob
            Merge observations that share a nearest cell (True) or a box of this width.
        quality
            By default the source's own flags decide which values are good. A dict gives the values
            to accept in a column, as in ``{"qc": [0, 1], "qa_value": slice(0.75, None)}``. None
            accepts all.
        position
            Where a file of one station was measured, as in ``{"latitude": 60, "longitude": 5}``.
        times
            Analyse a prior that has no time once for each of these: ``"each"`` time in the table,
            a list of times, or every period of a frequency such as ``"1D"``.
        static
            Further states on the same grid, such as past dates. Their anomalies lend their
            covariance, with a weight that is learned. The prior may then be a single field.

        Returns
        -------
        xarray.Dataset
            The prior with its members updated. ``<var>_increment`` and ``<var>_spread`` are on the
            grid. Along ``obs``, ``obs_status`` says what became of each observation, and
            ``obs_left_out_mean`` what the others predict for it. A calibrated single field gives a
            single field.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
        >>> analysis = prior.da.assimilate(obs, seed=0)
        >>> analysis.obs_status.values.tolist()  # both were used
        [0, 0]
        >>> bool(analysis.u_increment.sel(x=5) > 0.5)
        True
        """
        from xrda.observations.table import Reading
        from xrda.pipeline.request import Request
        from xrda.pipeline.seeds import resolve_seed
        from xrda.workflows.dispatch import Job
        from xrda.workflows.progress import working

        reading = Reading(columns, obs_units, time_format, time_window, quality, position)
        request = Request(
            method=method,
            obs_error=obs_error,
            operator=operator,
            inflation=inflation,
            outlier_threshold=outlier_threshold,
            superob=superob,
            reading=reading,
            transform=transform,
            times=times,
            static=static,
        )
        with working("Assimilating"):
            return Job(self._under(transform), obs, request).analysis(resolve_seed(seed))

    def cross_validate(
        self,
        obs: Observations,
        method: str | MethodOptions = "enif",
        *,
        folds: int = 5,
        by: str | None = None,
        level: float = 0.8,
        obs_error: Any = None,
        operator: Any = "linear",
        inflation: Inflation = None,
        transform: Transforms = None,
        seed: Seed = None,
        columns: Renames = None,
        obs_units: Units = None,
        time_format: str | None = None,
        time_window: Any = None,
        outlier_threshold: float | None = 8.0,
        superob: bool | float = False,
        quality: Quality = "auto",
        position: Position = None,
        times: Any = None,
        static: States = None,
    ) -> xr.Dataset:
        """Score the prior and the analysis on observations that the analysis has not seen.

        Each fold is held out in turn. An attached calibration is used as it is.

        Parameters
        ----------
        folds
            How many parts the table is split into at random.
        by
            A column, such as a station or a float, whose rows are held out together.
        level
            The probability of the central interval whose coverage is reported.
        obs, method, obs_error, operator, inflation, transform, seed, columns, obs_units
            As for `assimilate`.
        time_format, time_window, outlier_threshold, superob, quality, position, times, static
            As for `assimilate`.

        Returns
        -------
        xarray.Dataset
            The scores of `verify` for the analysis, such as ``<var>_rmse``, and the same for the
            prior, such as ``<var>_prior_rmse``. Spread, CRPS and coverage include the observation
            error. ``obs_fold`` says when each observation was held out.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": range(1, 21), "u": 1.5, "error": 0.5})
        >>> scores = prior.da.cross_validate(obs, seed=0)
        >>> bool(scores.u_rmse < scores.u_prior_rmse)
        True
        """
        from xrda.observations.table import Reading
        from xrda.pipeline.request import Request
        from xrda.pipeline.seeds import resolve_seed
        from xrda.workflows.cross_validate import cross_validate

        reading = Reading(columns, obs_units, time_format, time_window, quality, position)
        request = Request(
            method=method,
            obs_error=obs_error,
            operator=operator,
            inflation=inflation,
            outlier_threshold=outlier_threshold,
            superob=superob,
            reading=reading,
            transform=transform,
            times=times,
            static=static,
        )
        dataset = self._under(transform)
        return cross_validate(dataset, obs, request, folds, by, level, resolve_seed(seed))

    def observe(
        self,
        obs: Observations,
        *,
        obs_error: Any = None,
        operator: Any = "linear",
        columns: Renames = None,
        obs_units: Units = None,
        time_format: str | None = None,
        time_window: Any = None,
        outlier_threshold: float | None = 8.0,
        quality: Quality = "auto",
        position: Position = None,
    ) -> xr.Dataset:
        """Show how observations would be read and what the members predict, without an update.

        The result has ``obs_predicted`` for each member, ``obs_value``, ``obs_status``, and
        ``column_role`` for every column of the source.

        Parameters
        ----------
        obs_error, outlier_threshold
            As for `assimilate`. Errors are not needed, but without them no row is an outlier.
        obs, operator, columns, obs_units, time_format, time_window, quality, position
            As for `assimilate`.

        Returns
        -------
        xarray.Dataset
            Values along ``obs``, and roles along ``column``.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
        >>> seen = prior.da.observe(obs)
        >>> seen.column_role.values.tolist()
        ['x', 'value of u', 'error']
        """
        from xrda.observations.table import Reading
        from xrda.pipeline.request import Request
        from xrda.workflows.observe import observe

        reading = Reading(columns, obs_units, time_format, time_window, quality, position)
        request = Request("enif", obs_error, operator, None, outlier_threshold, False, reading)
        return observe(self._dataset, obs, request)

    @past_empty_nodes
    def calibrate(
        self,
        obs: Observations,
        method: str | MethodOptions = "enif",
        *,
        inflation: Any = None,
        model_error: Any = None,
        model_error_range: Any = None,
        model_bias: Any = None,
        anchor: str | int | None = None,
        obs_error: Any = None,
        operator: Any = "linear",
        transform: Transforms = None,
        columns: Renames = None,
        obs_units: Units = None,
        time_format: str | None = None,
        time_window: Any = None,
        outlier_threshold: float | None = 8.0,
        quality: Quality = "auto",
        position: Position = None,
        times: Any = None,
    ) -> xr.Dataset:
        """Learn from the innovations how far to trust the members and the observations.

        The posterior is attached, and `assimilate` uses its medians, which are the coordinates
        ``<var>_inflation`` and so on, with 95% intervals as ``..._lower`` and ``..._upper``.
        A later call continues from it, so give each observation only once.

        Each of the five parameters takes a number to hold it fixed, a frozen `scipy.stats` prior,
        or a dict of those by variable. Left out, it is learned under a weak prior.

        Parameters
        ----------
        obs, method, operator
            As for `assimilate`. The method decides the covariance that is inflated.
        columns, obs_units, time_format, time_window, outlier_threshold, quality, position, times
            As for `assimilate`.
        transform
            As for `assimilate`, which must then be given the same. Inflation and model error are
            of the transformed members, and the observation error must be known.
        inflation
            The factor on the members' variance.
        model_error, model_error_range
            Standard deviation and range of an exponential error that the members lack.
        model_bias
            Standard deviation of an error that is the same everywhere.
        anchor
            The source that is taken as unbiased: a label in the column ``source``, or the place of
            a table in the list. By default it is the one with the least error.
        obs_error
            Standard deviation of the observation error. If it is left out and the table has an
            error column, a factor on that column is learned: ``<var>_obs_error_factor``.

        Returns
        -------
        xarray.Dataset
            The same data, with the calibration attached. Where elevations are known it includes
            ``<var>_lapse_rate`` and ``<var>_model_error_vertical_range``, and with several sources
            ``<var>_source_bias`` and ``<var>_source_error``. The data may be a single field.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> obs = pd.DataFrame({"x": [3, 7, 12, 18], "u": [1.2, 0.8, 1.5, 1.1]})
        >>> analysis = field.da.calibrate(obs).da.assimilate(obs)
        >>> analysis.u.dims, round(float(analysis.u.mean()))
        (('x',), 1)
        """
        from xrda.observations.table import Reading
        from xrda.pipeline.request import Request
        from xrda.workflows.calibrating.calibrate import calibrate
        from xrda.workflows.progress import working

        reading = Reading(columns, obs_units, time_format, time_window, quality, position)
        request = Request(
            method, obs_error, operator, None, outlier_threshold, False, reading, transform, times
        )
        parameters = {
            "inflation": inflation,
            "model_error": model_error,
            "model_error_range": model_error_range,
            "model_bias": model_bias,
        }
        with working("Calibrating"):
            return calibrate(self._under(transform), obs, request, parameters, anchor)

    def verify(
        self,
        truth: Observations,
        *,
        obs_error: Any = None,
        operator: Any = "linear",
        level: float = 0.8,
        transform: Transforms = None,
        columns: Renames = None,
        obs_units: Units = None,
        time_format: str | None = None,
        time_window: Any = None,
        quality: Quality = "auto",
        position: Position = None,
    ) -> xr.Dataset:
        """Score the members against a field or observations, with equal weight for every value.

        For each variable the result has ``<var>_rmse``, ``_bias``, ``_spread``, ``_crps``,
        ``_coverage``, ``_count`` and ``_rank_histogram``.

        Parameters
        ----------
        truth
            A field on the same grid, or observations as for `assimilate`.
        obs_error
            If given, the members get noise of this size before spread, CRPS, coverage and ranks
            are scored. True takes the size from the error column or the calibration.
        level
            The probability of the central interval whose coverage is reported.
        transform
            As for `assimilate`. Members and truth are scored in the transformed space.
        operator, columns, obs_units, time_format, time_window, quality, position
            As for `assimilate`.

        Returns
        -------
        xarray.Dataset
            The scores. Its attributes count the observations left out, by reason.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
        >>> int(prior.da.verify(obs).u_count)
        2
        """
        from xrda.observations.table import Reading
        from xrda.workflows.verify import verify

        reading = Reading(columns, obs_units, time_format, time_window, quality, position)
        return verify(
            self._under(transform),
            truth,
            obs_error=obs_error,
            operator=operator,
            level=level,
            reading=reading,
            transform=transform,
        )
