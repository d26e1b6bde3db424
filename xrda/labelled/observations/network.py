"""The observations of one analysis, as a problem for the array core."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.covariance.operators import Diagonal, Mapped
from xrda.errors import InputError, require_positive, warn
from xrda.geometry.sites import Sites
from xrda.labelled.ensemble import Ensemble
from xrda.labelled.layout import Layout
from xrda.labelled.observations.noise import Noise
from xrda.labelled.observations.placing import Placement, off_masked_cells
from xrda.labelled.observations.screening import duplicates, outliers, units_mistake
from xrda.labelled.observations.table import Reading, Status, read_table
from xrda.methods.problem import Problem


def is_interpolation(operator: Any) -> bool:
    if isinstance(operator, str) and operator not in ("linear", "nearest"):
        raise InputError(
            f"Unknown operator {operator!r}. Use 'linear', 'nearest', a sparse matrix, a function "
            "of the Dataset, or a DataArray of predicted observations."
        )
    return isinstance(operator, str)


def is_linear(operator: Any) -> bool:
    return is_interpolation(operator) or sparse.issparse(operator)


def predict(operator: Any, dataset: xr.Dataset, member_dim: str, count: int) -> FloatArray:
    """(observation, member) values from a function of the Dataset, or computed elsewhere."""
    values = operator(dataset.copy(deep=True)) if callable(operator) else operator
    size = dataset.sizes[member_dim]
    if not isinstance(values, xr.DataArray) or values.ndim != 2 or member_dim not in values.dims:
        raise InputError(
            f"Predicted observations must be a DataArray over ({member_dim!r}, 'obs'), not "
            f"{getattr(values, 'dims', type(values).__name__)}. For a linear operator given as a "
            "matrix, use scipy.sparse.csr_array(matrix)."
        )
    values = values.transpose(..., member_dim)
    if values.shape != (count, size):
        raise InputError(
            f"There are {count} observations and {size} members, but the predicted observations "
            f"have the sizes {dict(values.sizes)}. Give one for each table entry, in order."
        )
    if member_dim in values.indexes and member_dim in dataset.indexes:
        if set(values.indexes[member_dim]) != set(dataset.indexes[member_dim]):
            raise InputError(
                f"The predicted observations have other {member_dim!r} labels than the prior."
            )
        if not values.indexes[member_dim].equals(dataset.indexes[member_dim]):
            values = values.sel({member_dim: dataset.indexes[member_dim]})
    return np.asarray(values, dtype=float)


def _in_state_order(matrix: Any, layout: Layout, count: int) -> sparse.csr_array:
    """Reorder columns that run over the Dataset's variables, each flattened as it is stored."""
    columns = []
    for name in (str(name) for name in layout.dataset.data_vars if name in layout.fields):
        field, cells = layout.fields[name], layout.cells[name]
        numbers = np.arange(cells.start, cells.stop).reshape(field.shape)
        columns.append(numbers.transpose([field.dims.index(dim) for dim in field.sizes]).ravel())
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    if matrix.shape != (count, layout.size) or not np.isfinite(matrix.data).all():
        sizes = {name: dict(field.sizes) for name, field in layout.fields.items()}
        raise InputError(
            f"The operator has shape {matrix.shape}. It must be finite, with a row for each of the "
            f"{count} observations and a column for each of the {layout.size} cells of {sizes}."
        )
    matrix.eliminate_zeros()
    entries = matrix.data, np.concatenate(columns)[matrix.indices], matrix.indptr
    return sparse.csr_array(entries, shape=matrix.shape)


@dataclass(frozen=True)
class View:
    """What some table entries see of one ensemble."""

    rows: IntArray
    mean: FloatArray
    anomalies: FloatArray
    weights: sparse.csr_array | None  # over all cells; for predicted values, only their places

    def __getitem__(self, index: IntArray | BoolArray) -> "View":
        weights = None if self.weights is None else self.weights[np.arange(len(self.rows))[index]]
        return View(self.rows[index], self.mean[index], self.anomalies[index], weights)

    @property
    def spread(self) -> FloatArray:
        return np.sqrt(np.sum(self.anomalies**2, axis=1) / max(self.anomalies.shape[1] - 1, 1))


class Network:
    """A table of observations set against a prior's grid."""

    def __init__(
        self,
        obs: Any,
        layout: Layout,
        reading: Reading,
        operator: Any = "linear",
        *,
        needs_positions: bool = False,
    ) -> None:
        self.layout, self.linear = layout, is_linear(operator)
        self._interpolates = is_interpolation(operator)
        self._nearest = self._interpolates and operator == "nearest"
        self.table = read_table(obs, layout, reading, anonymous=not self._interpolates)
        on_grid = self._interpolates or (needs_positions and not self.linear)
        if on_grid and not self._interpolates:
            self._place_like_largest_variable()
        self._placement = Placement(
            self.table, layout, reading.time_window, on_grid=on_grid, nearest=self._nearest
        )
        self._weights, self._predicted = self._placement.weights, None
        if sparse.issparse(operator):
            self._weights = _in_state_order(operator, layout, len(self.table))
        elif not self.linear and len(self.table):
            self._predicted = predict(operator, layout.dataset, layout.member_dim, len(self.table))
        # An entry that several analyses could use counts as used if any of them does.
        self._later = np.full(len(self.table), Status.MASKED_CELL, dtype=np.int8)

    def _place_like_largest_variable(self) -> None:
        """Predicted quantities need not be state variables, but are placed on one's grid."""
        largest = max(self.layout.fields, key=lambda name: self.layout.fields[name].size)
        variable = self.table.entries["variable"]
        self.table.entries["placed_on"] = variable.where(
            variable.isin(list(self.layout.fields)), largest
        )

    @property
    def status(self) -> IntArray:
        early = self._placement.status
        return np.where(early == Status.USED, self._later, early)

    @property
    def candidates(self) -> BoolArray:
        """Entries with a value of a known variable."""
        return ~np.isin(self._placement.status, [Status.MISSING_VALUE, Status.UNKNOWN_VARIABLE])

    def drop_duplicates(self) -> None:
        if self._interpolates:  # otherwise equal rows of the table may observe different things
            repeated = duplicates(self.table, self._placement.status == Status.USED)
            self._placement.reject(repeated, Status.DUPLICATE)

    def view(self, ensemble: Ensemble) -> View:
        """The entries of this analysis that read no masked cell."""
        rows = self._placement.rows(ensemble.batch)
        weights = None if self._weights is None else self._weights[rows]
        if self._predicted is not None:
            predicted = self._predicted[rows][:, ensemble.members]
            mean = predicted.sum(axis=1) / max(len(ensemble.members), 1)
            usable = np.isfinite(mean) & (len(ensemble.members) > 1)
            return View(rows, mean, predicted - mean[:, None], weights)[usable]
        if weights is None:
            return View(rows, np.empty(0), np.empty((0, len(ensemble.members))), None)
        if self._interpolates:
            weights, usable = off_masked_cells(weights, ensemble.valid)
        else:
            usable = (abs(weights) @ ~ensemble.valid == 0) & (len(ensemble.members) > 1)
        rows, weights = rows[usable], weights[np.flatnonzero(usable)]
        if self._nearest and len(rows):
            entries = (
                np.ones(len(rows)),
                self.layout.sites.heaviest(weights),
                np.arange(len(rows) + 1),
            )
            weights = sparse.csr_array(entries, shape=weights.shape)
        anomalies = weights[:, np.flatnonzero(ensemble.active)] @ ensemble.anomalies
        return View(rows, weights @ ensemble.mean, anomalies, weights)

    def screen(self, view: View, error: FloatArray, threshold: float | None) -> BoolArray:
        """Record which entries of a view are used, and which are outliers."""
        entries = self.table.entries.iloc[view.rows]
        values, expected = entries["value"].to_numpy(), np.hypot(view.spread, error[view.rows])
        rejected = np.zeros(len(view.rows), dtype=bool)
        for (sheet, name), at in entries.groupby(["sheet", "variable"]).indices.items():
            if mistake := units_mistake(values[at], view.mean[at], expected[at]):
                rejected[at] = threshold is not None
                warn(
                    f"The values of {name!r} in {self.table.sheets[sheet].label} are off by "
                    f"{np.median(values[at] - view.mean[at]):.5g}, which looks like a units "
                    f"mistake: {mistake}. State their units with obs_units=."
                    + " They were left out as outliers; outlier_threshold=None keeps them."
                    * (threshold is not None)
                )
        for at in entries.groupby("variable").indices.values() if threshold is not None else ():
            at = at[~rejected[at]]
            rejected[at] = outliers(values[at] - view.mean[at], expected[at], threshold or np.inf)
        self.record(view.rows, rejected)
        return ~rejected

    def record(self, rows: IntArray, outlying: BoolArray) -> None:
        again = self._later[rows] == Status.USED
        self._later[rows] = np.where(outlying & ~again, Status.OUTLIER, Status.USED)

    def in_fixed_order(self, view: View, error: FloatArray) -> IntArray:
        """An order that does not depend on the table's, so that neither do the random draws."""
        values = self.table.numbers("value")[view.rows]
        variables = self.table.entries["variable"].iloc[view.rows].factorize(sort=True)[0]
        keys = [error[view.rows], values]
        if view.weights is not None:
            places = self.layout.sites.seen_by(view.weights)
            points = np.nan_to_num(places.points(np.ones(places.axes.shape[1])))
            # Rounded, because one place spelled in two ways differs in its last digits.
            keys += [
                np.rint(axis / (np.abs(points).max(initial=0.0) or 1.0) * 2**22)
                for axis in points.T
            ]
        return np.lexsort((*keys, variables))

    def problem(self, ensemble: Ensemble, view: View, noise: Noise, superob: Any) -> Problem:
        """Predicted values join the state as further entries, which the operator then picks."""
        places = None if view.weights is None else self.layout.sites.seen_by(view.weights)
        anomalies, sites = ensemble.anomalies, ensemble.sites
        if self.linear:
            assert view.weights is not None
            operator = view.weights[:, np.flatnonzero(ensemble.active)]
        else:
            count = len(view.rows)
            operator = sparse.eye_array(count, len(sites) + count, k=len(sites), format="csr")
            anomalies = np.concatenate([anomalies, view.anomalies])
            sites = sites.joined(places or self.layout.sites[np.zeros(count, dtype=int)])
        innovation = self.table.numbers("value")[view.rows] - view.mean
        covariance = noise.covariance(view.rows, places)
        problem = Problem(
            anomalies, sites, operator, innovation, covariance, noise.error[view.rows]
        )
        if superob is False:
            return problem
        assert view.weights is not None and places is not None
        return _merged(problem, self._boxes(view, places, superob))

    def _boxes(self, view: View, places: Sites, superob: Any) -> IntArray:
        assert view.weights is not None
        nearest = self.layout.sites.heaviest(view.weights)
        variables = self.table.entries["variable"].iloc[view.rows].factorize(sort=True)[0]
        cells = self.layout.sites[nearest]
        where = (
            cells.horizontal if superob is True else np.floor(places.horizontal / superob + 1e-9)
        )
        where = np.where(cells.located[:, None], where, nearest[:, None])
        keys = np.column_stack([variables, cells.component, cells.axes, where])
        return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def check_superob(superob: Any) -> None:
    if not isinstance(superob, bool):
        require_positive("superob (True, or the width of a box)", superob)


def _merged(problem: Problem, box: IntArray) -> Problem:
    """Replace the observations in each box by their precision-weighted mean."""
    precision = problem.error**-2.0
    total = np.bincount(box, precision)
    average = sparse.csr_array((precision / total[box], (box, np.arange(len(box)))))
    independent = isinstance(problem.noise, Diagonal)
    return replace(
        problem,
        operator=average @ problem.operator,
        innovation=average @ problem.innovation,
        noise=Diagonal(1 / total) if independent else Mapped(average, problem.noise),
        error=total**-0.5,
    )
