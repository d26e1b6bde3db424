"""Observation errors, from a column, a number, a covariance model or a matrix."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray, groups
from xrda.covariance.correlation_models import CovarianceModel
from xrda.covariance.operators import Covariance, Dense, Diagonal, Sum, embedded
from xrda.covariance.stationary import at_observations
from xrda.errors import InputError, require_positive, require_variables
from xrda.geometry.sites import Sites
from xrda.grid.layout import Layout
from xrda.linalg.limits import require_memory
from xrda.linalg.rows import as_dense
from xrda.observations.table import Table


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
        calibrated: Mapping[str, tuple[float, float | None, float]] | None = None,
        rise: FloatArray | None = None,
    ) -> None:
        """``calibrated`` values scale an error column, or stand in where there is none."""
        self.error = table.numbers("error").copy()
        self._table = table
        self._models: dict[str, CovarianceModel] = {}
        self._matrix: FloatArray | None = None
        for sheet, variable, rows in table.parts(np.arange(len(table))) if calibrated else ():
            size, factor, scatter = (calibrated or {}).get(table.names[variable], (np.nan, 1.0, 0))
            size = size if rise is None else np.hypot(size, scatter * rise[rows])
            stated = factor is not None and table.names[variable] in table.sheets[sheet].with_errors
            self.error[rows] = self.error[rows] * (factor or 1.0) if stated else size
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

    def _set(self, name: str, rows: IntArray, given: Any) -> None:
        if isinstance(given, CovarianceModel):
            self._models[name] = given
            if given.variance is None:  # the column gives the sizes, the model the correlation
                return
            given = np.sqrt(given.variance)
        if hasattr(given, "dtype") and np.ndim(given) == 0:
            given = np.asarray(given).item()
        require_positive("obs_error", given)
        self.error[rows] = given * self._table.scale[rows]

    def _set_each(self, given: Any) -> None:
        count = len(self._table)
        scale = self._table.scale
        shape = given.shape if sparse.issparse(given) else np.shape(given)
        if shape not in ((count,), (count, count)):
            raise InputError(
                f"obs_error has shape {shape}. For {count} observations it must be ({count},) for "
                f"standard deviations or ({count}, {count}) for a covariance matrix; for one "
                "number per variable, use a dict."
            )
        if len(shape) == 1:
            self.error = np.asarray(given, dtype=float) * scale
            return
        require_memory(
            4.0 * count**2,
            f"A dense error covariance of {count:,} observations",
            "Give a model instead, such as obs_error=xrda.Exponential(range=..., variance=...).",
        )
        matrix = as_dense(given)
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
                "obs_error=."
            )
        if self._matrix is not None and needed.any():
            error = self.error[needed]
            part = self._matrix[np.ix_(needed, needed)] / np.outer(error, error)
            if not np.allclose(part, part.T, atol=1e-6) or scipy.linalg.lapack.dpotrf(part)[1]:
                raise InputError(
                    "The obs_error matrix must be a covariance: symmetric and positive definite."
                )

    def part(self, rows: IntArray, table: Table) -> "Noise":
        """Of some entries, which make up ``table``. The errors must be independent."""
        part = copy(self)
        part.error, part._table = self.error[rows], table
        return part

    @property
    def correlated(self) -> bool:
        return bool(self._models) or self._matrix is not None

    def covariance(
        self, rows: IntArray, error: FloatArray, places: Callable[[], Sites]
    ) -> Covariance:
        """That of the entries ``rows``, which have these standard deviations and ``places``."""
        if self._matrix is not None:
            return Dense(self._matrix[np.ix_(rows, rows)])
        variance = error**2
        terms: list[Covariance] = [Diagonal(variance)]
        for name, model in self._models.items():
            mine = np.flatnonzero(self._table.variable[rows] == self._table.names.index(name))
            if mine.size:
                shared = at_observations(model, places()[mine], variance[mine])
                terms.append(embedded(shared, mine, len(rows), 1.0))
                variance[mine] = 0.0
        return Sum(terms) if len(terms) > 1 else terms[0]
