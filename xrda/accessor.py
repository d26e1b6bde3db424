"""The ``.da`` accessor. Each method hands over to a workflow, which is imported on first use."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from xrda.covariance.correlation_models import CovarianceModel
from xrda.errors import InputError
from xrda.methods.options import RTPP, RTPS, MethodOptions
from xrda.stats.selection_gaussian import SelectionGaussian
from xrda.transforms.kinds import Transform

if TYPE_CHECKING:
    from xrda.external.program import ExternalProgram
    from xrda.plot.plots import Plots
    from xrda.workflows.attaching.sparse_precision import SparsePrecision

Source: TypeAlias = pd.DataFrame | xr.Dataset | xr.DataArray | xr.DataTree | str | os.PathLike[str]
Observations: TypeAlias = Source | Sequence[Source] | None
Factor = float | Mapping[str, float]
Inflation = Factor | RTPP | RTPS | tuple[Factor, RTPP | RTPS] | None
Seed = int | np.random.Generator | None
Model = str | CovarianceModel | type[CovarianceModel]
Transforms = str | Transform | Mapping[str, str | Transform] | None
Quality = Literal["auto"] | Mapping[str, Any] | None
Position = Mapping[str, Any] | None
Renames = Mapping[str, str] | None
Units = str | Mapping[str, str] | None
States = xr.Dataset | xr.DataArray | None
Forecast = Callable[[xr.Dataset, Any, Any, np.random.Generator], xr.Dataset]
Prior = CovarianceModel | SelectionGaussian | float
Verb = TypeVar("Verb", bound=Callable[..., xr.Dataset])


def _past_empty_nodes(verb: Verb) -> Verb:
    """Mapped over a DataTree, a verb meets nodes with no variables, such as the root."""

    @wraps(verb)
    def guarded(self: DataAssimilation, *arguments: Any, **options: Any) -> Any:
        in_a_tree = isinstance(self._data, xr.Dataset) and type(self._data) is not xr.Dataset
        if in_a_tree and not self._dataset.data_vars:
            return self._dataset.copy()
        return verb(self, *arguments, **options)

    return cast(Verb, guarded)


@xr.register_dataset_accessor("da")
@xr.register_dataarray_accessor("da")
class DataAssimilation:
    """Ensemble data assimilation. No method changes its input; each returns a new Dataset.

    Parameters
    ----------
    data
        The Dataset or DataArray. xarray passes it in when you write ``ds.da``.

    Examples
    --------
    >>> import xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
    >>> print(repr(prior.da).splitlines()[1])
    Members: member (30)
    """

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    @property
    def _dataset(self) -> xr.Dataset:
        if isinstance(self._data, xr.Dataset):
            return self._data
        if self._data.name is None:
            raise InputError("The DataArray has no name. Give it one: array.rename('t2m').")
        return self._data.to_dataset()

    def _under(self, transform: Transforms) -> xr.Dataset:
        from xrda.state.variable_transforms import with_angles

        return with_angles(self._dataset, transform)

    @property
    def _named(self) -> xr.Dataset:
        unnamed = isinstance(self._data, xr.DataArray) and self._data.name is None
        return self._data.to_dataset(name="<unnamed>") if unnamed else self._dataset

    def __repr__(self) -> str:
        from xrda.workflows.describe import describe

        return describe(self._named)

    def _repr_html_(self) -> str:
        from xrda.workflows.notebook import as_html

        return as_html(self._named)

    @property
    def plot(self) -> Plots:
        """Pictures, such as ``ds.da.plot.increment()``. ``ds.da.plot()`` is a summary.

        Returns
        -------
        Plots
            The pictures, as methods.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
        >>> figure = prior.da.assimilate(obs).da.plot()
        """
        if find_spec("matplotlib") is None:
            raise InputError("Plots need matplotlib: pip install 'xrda[plot]'.")
        from xrda.pipeline.single import as_members
        from xrda.plot.plots import Plots

        return Plots(as_members(self._dataset) if "obs_status" in self._dataset else self._dataset)

    @_past_empty_nodes
    def configure(
        self,
        *,
        member_dim: str | None = None,
        coords: Mapping[str, str | Mapping[str, str]] | Sequence[str] | None = None,
        periodic: Mapping[str, float | None] | None = None,
        batch_dims: Sequence[str] | None = None,
        mask: str | Mapping[str, str] | None = None,
        variables: str | Sequence[str] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | Literal[False] | None = None,
    ) -> xr.Dataset:
        """Record choices that detection gets wrong or cannot make. Later calls add to earlier.

        Parameters
        ----------
        member_dim
            The dimension of the members. It may be ``"time"``, to use past states as members.
        coords
            Coordinates by role (``latitude``, ``longitude``, ``x``, ``y``, ``vertical``,
            ``elevation``, ``time``), or a list of those that together are a Cartesian position.
            Under a variable's name, a dict of roles for it alone. The vertical may have any shape.
        periodic
            The period of planar axes, as in ``{"x": 40.0}``. For a longitude, 360 or None
            overrules the detection of global grids.
        batch_dims
            Dimensions along which analyses are separate. By default the time-like ones.
        mask
            The name of a variable that is true where the state is alive, or a dict of such names
            by variable.
        variables
            The variables to update. The others pass through, and still serve for levels.
        bounds
            Limits that every member of a result keeps, as in ``{"swe": (0, None)}``. False turns
            off those that ``valid_range`` and CF standard names imply.

        Returns
        -------
        xarray.Dataset
            The same data, with the choices attached. Later verbs use them.

        Examples
        --------
        >>> import xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> runs = prior.rename(member="run").da.configure(member_dim="run", periodic={"x": 20})
        >>> "xrda_configuration" in runs.coords
        True
        """
        from xrda.workflows.attaching.configure import configure

        return configure(
            self._dataset,
            member_dim=member_dim,
            coords=coords,
            periodic=periodic,
            batch_dims=batch_dims,
            mask=mask,
            variables=variables,
            bounds=bounds,
        )

    @_past_empty_nodes
    def fit_covariance(
        self,
        model: Model | Mapping[str, Model] = "exponential",
        *,
        variance: Literal["local", "constant"] | None = None,
        anisotropic: bool = False,
        nugget: bool = False,
        basis: Literal["variance"] | xr.DataArray | None = None,
        transform: Transforms = None,
    ) -> xr.Dataset:
        """Fit a covariance model to the members by maximum likelihood, and attach it.

        Results are the coordinates ``<var>_covariance_range``, ``<var>_covariance_variance`` and
        so on, with standard errors as ``..._error``. If the members change, `assimilate` refits.

        Parameters
        ----------
        model
            ``"exponential"``, ``"gaussian"``, ``"spherical"``, ``"matern"``, ``"auto"`` (the best
            of these), ``"spde"``, or a model object, whose given parameters are held fixed.
            A dict gives one for each variable.
        variance
            ``"local"`` takes each cell's variance from the members, and is the default.
            ``"constant"`` fits one; it is the default for ``"spde"`` and where the model gives it.
        anisotropic
            Also fit the ratio and the direction of the longest range.
        nugget
            Also fit a share of uncorrelated variance.
        basis
            Makes ``"spde"`` non-stationary: its range varies with this field, or with the smoothed
            ensemble variance if ``"variance"``.
        transform
            As for `assimilate`. The fit is of the transformed members.

        Returns
        -------
        xarray.Dataset
            The same data, with the fit attached.

        Examples
        --------
        >>> import xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> fitted = prior.da.fit_covariance("exponential")
        >>> bool(5 < fitted.u_covariance_range < 20)
        True
        """
        from xrda.workflows.attaching.fit_covariance import fit_covariance

        return fit_covariance(
            self._under(transform),
            model,
            variance=variance,
            anisotropic=anisotropic,
            nugget=nugget,
            basis=basis,
            transform=transform,
        )

    @_past_empty_nodes
    def precision_graph(
        self,
        kind: Any = "nearest",
        *,
        neighbors: int | None = None,
        order: int | Literal["auto"] | None = None,
        precision: Any = None,
    ) -> xr.Dataset:
        """Attach the graph on which ``method="enif"`` estimates its sparse precision.

        Matrices run over the state variables in the Dataset's order, each flattened as it is
        stored, without the member and batch dimensions.

        Parameters
        ----------
        kind
            ``"nearest"``: in a coarse-to-fine order, each cell depends on its nearest earlier ones.
            ``"lattice"``: the next cells along each dimension. ``"mesh"``: the sides of Delaunay
            triangles. Or your own: an adjacency matrix, a networkx graph, or the corners of a
            mesh's faces. One over the horizontal cells alone is repeated over levels and times.
        neighbors
            How many parents ``"nearest"`` gives. By default from 8 to 13, chosen from the data.
        order
            For the other graphs, cells within this many edges are neighbours; 1 by default.
            ``"auto"`` leaves each analysis to choose it by held-out likelihood.
        precision
            The members' precision matrix, if it is known. Nothing is then estimated.

        Returns
        -------
        xarray.Dataset
            The same data, with the graph attached.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
        >>> analysis = prior.da.precision_graph("lattice").da.assimilate(obs)
        >>> int(analysis.enif_order)
        1
        """
        from xrda.workflows.attaching.precision_graph import precision_graph

        return precision_graph(
            self._dataset, kind, neighbors=neighbors, order=order, precision=precision
        )

    def sparse_precision(self, *, shrinkage: float | None = None) -> SparsePrecision:
        """Fit the precision on the attached graph, and return it as SciPy matrices.

        The result has ``precision``, ``graph``, ``labels`` (a DataFrame with a row for each cell
        that has spread) and ``statistics`` (a dict, with the order, AIC and TIC of a Markov graph).

        Parameters
        ----------
        shrinkage
            As for `EnIF`. With 0 the fit is by maximum likelihood.

        Returns
        -------
        tuple
            ``precision``, ``graph``, ``labels`` and ``statistics``, which are also its attributes.

        Examples
        --------
        >>> import xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> prior.da.precision_graph("lattice").da.sparse_precision().precision.shape
        (20, 20)
        """
        from xrda.workflows.attaching.sparse_precision import sparse_precision

        return sparse_precision(self._dataset, shrinkage)

    @_past_empty_nodes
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

    @_past_empty_nodes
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

    def sample(
        self,
        covariance: Prior | Mapping[str, Prior],
        *,
        members: int,
        seed: Seed = None,
        centered: bool = False,
        transform: Transforms = None,
    ) -> xr.Dataset:
        """Make an ensemble of Gaussian random fields around this field, along ``member``.

        Parameters
        ----------
        covariance
            A model, whose variance is 1 unless given, or the standard deviation of independent
            noise. A dict gives one for each variable that is to have members. With a
            `SelectionGaussian` the result is the Gaussian pair, which `select` then conditions.
        members
            How many to draw.
        seed
            Fixes the draws. The one used is recorded as the attribute ``xrda_seed``.
        centered
            Make the ensemble mean exactly this field, at the price of the members' independence.
        transform
            As for `assimilate`. The covariance is of the transformed field.

        Returns
        -------
        xarray.Dataset
            The members.

        Examples
        --------
        >>> import xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> dict(prior.sizes)
        {'member': 30, 'x': 20}
        """
        from xrda.pipeline.seeds import resolve_seed
        from xrda.workflows.sample import sample

        return sample(
            self._under(transform), covariance, members, resolve_seed(seed), centered, transform
        )

    def select(
        self,
        *,
        members: int | None = None,
        structured: bool = False,
        chains: int = 4,
        sweeps: int = 10,
        block: int = 6,
        seed: Seed = None,
    ) -> xr.Dataset:
        """Condition members drawn from a `SelectionGaussian` on their selection set.

        It comes last: on what `sample` gave for the prior, or after any updates for the posterior.
        The result has ``selection_acceptance`` and ``selection_rhat``.

        Parameters
        ----------
        members
            How many to draw; by default as many as there are.
        structured
            Says that the variable is still the field that was drawn: a parameter, or the first
            time of a smoother. The auxiliary field then follows from it by formula, and far fewer
            members suffice. Otherwise they must be about ten times as many as the cells.
        chains, sweeps, block
            Independent chains; pairs of moves between two draws, at least; steps that a move
            proposes at once. More of any helps the chains to mix, and costs as much more.
        seed
            Fixes the draws. The one used is recorded as the attribute ``xrda_seed``.

        Returns
        -------
        xarray.Dataset
            Members of the selection-Gaussian field.

        Examples
        --------
        >>> import numpy as np, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> gap = [(-np.inf, -0.5), (0.5, np.inf)]
        >>> model = xrda.SelectionGaussian(xrda.Gaussian(range=3), coupling=0.7, intervals=gap)
        >>> pair = field.da.sample(model, members=40, seed=0)
        >>> selected = pair.da.select(structured=True, seed=0)
        >>> bool(abs(selected.u_auxiliary).min() >= 0.5)
        True
        """
        from xrda.pipeline.seeds import resolve_seed
        from xrda.stats.selection_sampler import Sampler
        from xrda.workflows.select import select

        sampler = Sampler(chains, sweeps, block)
        return select(self._dataset, members, structured, sampler, resolve_seed(seed))

    def marginals(self, *, level: float = 0.8, points: int = 101) -> xr.Dataset:
        """Describe each cell's members by a kernel density.

        For each variable the result has ``<var>_mode`` (the MMAP map), ``<var>_hdi_lower`` and
        ``_hdi_upper``, and along ``<var>_value``, ``<var>_density`` and ``<var>_in_hdi``, which
        shows any gaps in the region.

        Parameters
        ----------
        level
            The probability of the highest-density region.
        points
            How many values the densities are given at.

        Returns
        -------
        xarray.Dataset
            The densities and their summaries, without the member dimension.

        Examples
        --------
        >>> import xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> prior.da.marginals().u_mode.dims
        ('x',)
        """
        from xrda.workflows.marginals import marginals

        return marginals(self._dataset, level, points)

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
