"""Observation errors, from a column, a number, a covariance model or a matrix."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray, groups
from xrda.covariance.correlation_models import CovarianceModel, in_time
from xrda.covariance.operators import Covariance, Dense, Diagonal, Sum, embedded
from xrda.covariance.relative import Relative
from xrda.covariance.stationary import at_observations
from xrda.errors import InputError, require_positive, require_variables, warn
from xrda.geometry.sites import Sites
from xrda.grid.layout import Layout
from xrda.linalg.limits import require_memory
from xrda.linalg.rows import as_dense
from xrda.observations import error_models
from xrda.observations.table import Table
from xrda.storage.calibrations import Calibrated, Calibration


class Noise:
    """Standard deviations in the prior's units, and how the errors are correlated.

    ``obs_error`` is in the observations' own units, and takes the place of an error column.
    """

    def __init__(
        self,
        table: Table,
        layout: Layout,
        obs_error: Any,
        needed: BoolArray,
        calibration: Calibration | None = None,
        rise: FloatArray | None = None,
    ) -> None:
        """A ``calibration`` scales an error column, or stands in where there is none."""
        self.error = table.numbers("error").copy()
        self._table = table
        self._layout = layout
        # Each model, with the entries' own positions for it if the state's do not serve.
        self._models: dict[str, tuple[CovarianceModel, Sites | None]] = {}
        self._matrix: FloatArray | None = None
        for sheet, variable, rows in table.parts(np.arange(len(table))) if calibration else ():
            name = table.names[variable]
            if calibration and (calibrated := calibration.variables.get(name)):
                self._calibrate(rows, calibrated, name in table.sheets[sheet].with_errors, rise)
                replaced = (
                    name in obs_error if isinstance(obs_error, Mapping) else obs_error is not None
                )
                if calibrated.error_model and not replaced:
                    self._set(name, rows, error_models.from_json(calibrated.error_model))
        variables = {table.names[key]: rows for key, rows in groups(table.variable).items()}
        if isinstance(obs_error, Mapping):
            require_variables("obs_error", obs_error.keys() - variables.keys(), layout.fields)
            for name in sorted(obs_error.keys() & variables.keys()):
                self._set(name, variables[name], obs_error[name])
        elif sparse.issparse(obs_error) or np.ndim(obs_error) > 0:
            self._set_each(obs_error)
        elif obs_error is not None:
            for name, rows in variables.items():
                self._set(name, rows, obs_error)
        self._check(needed)

    def _calibrate(
        self, rows: IntArray, calibrated: Calibrated, stated: bool, rise: FloatArray | None
    ) -> None:
        origin, labels = self._table.origins
        if stated and not calibrated.replaces_column:
            factors = calibrated.by_source("obs_error_factor", labels, 1.0)
            self.error[rows] *= factors[origin[rows]]
            return
        sizes = calibrated.by_source("obs_error", labels, np.nan)[origin[rows]]
        scatter = calibrated.values.get("lapse_rate_scatter", 0.0)
        self.error[rows] = sizes if rise is None else np.hypot(sizes, scatter * rise[rows])

    def _positions(self, model: CovarianceModel) -> Sites | None:
        clock = self._layout.clock
        if in_time(model):
            if clock and clock.kind == "number":
                raise InputError(
                    "obs_error has a span of time as its range, but the prior's times are plain "
                    "numbers. Make them dates or durations, or give a covariance matrix."
                )
            return error_models.along_time(self._table)
        if any(field.horizontal for field in self._layout.fields.values()):
            return None
        if (sites := error_models.in_space(self._table)) is None:
            warn(
                "obs_error is correlated in space, but neither the state nor the observations have "
                "positions, so the errors are taken as independent. Add the columns x and y, or "
                "latitude and longitude, or give a covariance matrix."
            )
        return sites

    def _set(self, name: str, rows: IntArray, choice: Any) -> None:
        choice = error_models.parsed(choice)
        if isinstance(choice, Relative):
            sizes = choice.share * np.abs(self._table.values[rows])
            self.error[rows] = np.maximum(sizes, choice.floor * self._table.scale[rows])
            return
        if isinstance(choice, CovarianceModel):
            self._models[name] = choice, self._positions(choice)
            if choice.variance is None:  # the column gives the sizes, the model the correlation
                return
            choice = np.sqrt(choice.variance)
        if hasattr(choice, "dtype") and np.ndim(choice) == 0:
            choice = np.asarray(choice).item()
        require_positive("obs_error", choice)
        self.error[rows] = choice * self._table.scale[rows]

    def _set_each(self, errors: Any) -> None:
        count = len(self._table)
        scale = self._table.scale
        shape = errors.shape if sparse.issparse(errors) else np.shape(errors)
        if shape not in ((count,), (count, count)):
            raise InputError(
                f"obs_error has shape {shape}. For {count} observations it must be ({count},) for "
                f"standard deviations or ({count}, {count}) for a covariance matrix; for one "
                "number per variable, use a dict."
            )
        if len(shape) == 1:
            self.error = np.asarray(errors, dtype=float) * scale
            return
        require_memory(
            4.0 * count**2,
            f"A dense error covariance of {count:,} observations",
            "Give a model instead, such as obs_error=xrda.Exponential(range=..., variance=...).",
        )
        matrix = as_dense(errors)
        self._matrix = matrix * scale * scale[:, None]
        self.error = np.sqrt(np.maximum(np.diag(self._matrix), 0.0))

    def _check(self, needed: BoolArray) -> None:
        bad = np.flatnonzero(needed & ~((self.error > 0) & (self.error < 1e30)))
        if bad.size:
            name = self._table.entries["variable"].iloc[bad[0]]
            sheet = self._table.sheets[self._table.entries["sheet"].iloc[bad[0]]]
            if np.isnan(self.error[bad[0]]) and name not in sheet.with_errors:
                raise InputError(
                    f"No observation error is given for {name!r} in {sheet.label}. Pass obs_error= "
                    "(a standard deviation), add an 'error' column, or learn it with "
                    "ds.da.calibrate(obs)."
                )
            raise InputError(
                f"The observation error in {self._table.describe(bad[0])} is "
                f"{self.error[bad[0]]:g}, but must be a positive standard deviation ({bad.size} "
                "such rows in all). Correct or drop them, or give every row one error with "
                "obs_error=. A relative error needs a floor where values are zero."
            )
        if self._matrix is not None and needed.any():
            error = self.error[needed]
            part = self._matrix[np.ix_(needed, needed)] / np.outer(error, error)
            if not np.allclose(part, part.T, atol=1e-6) or scipy.linalg.lapack.dpotrf(part)[1]:
                raise InputError(
                    "The obs_error matrix must be a covariance: symmetric and positive definite."
                )

    def scaled(self, calibration: Calibration) -> "Noise":
        """The errors with the factors that a calibration learned for the stated errors."""
        noise = copy(self)
        (origin, labels) = self._table.origins
        noise.error = self.error.copy()
        for variable, rows in groups(self._table.variable).items():
            if calibrated := calibration.variables.get(self._table.names[variable]):
                factors = calibrated.by_source("obs_error_factor", labels, 1.0)
                noise.error[rows] *= factors[origin[rows]]
        return noise

    def part(self, rows: IntArray, table: Table) -> "Noise":
        """The errors of some entries, which make up ``table``."""
        part = copy(self)
        part.error = self.error[rows]
        part._table = table
        part._matrix = None if self._matrix is None else self._matrix[np.ix_(rows, rows)]
        part._models = {
            name: (model, sites and sites[rows])
            for name, (model, sites) in self._models.items()
            if name in table.names
        }
        vars(part).pop("_layout", None)
        return part

    @property
    def correlated(self) -> bool:
        return bool(self._models) or self._matrix is not None

    @property
    def correlated_in_time(self) -> bool:
        return any(in_time(model) for model, _ in self._models.values())

    def covariance(
        self, rows: IntArray, error: FloatArray, places: Callable[[], Sites]
    ) -> Covariance:
        """The error covariance of the entries ``rows``, which have these standard deviations and
        ``places``.
        """
        if self._matrix is not None:
            return Dense(self._matrix[np.ix_(rows, rows)])
        variance = error**2
        terms: list[Covariance] = [Diagonal(variance)]
        for name, (model, sites) in self._models.items():
            entries = np.flatnonzero(self._table.variable[rows] == self._table.names.index(name))
            if entries.size:
                where = places()[entries] if sites is None else sites[rows[entries]]
                shared = at_observations(error_models.in_days(model), where, variance[entries])
                terms.append(embedded(shared, entries, len(rows), 1.0))
                variance[entries] = 0.0
        return Sum(terms) if len(terms) > 1 else terms[0]
