"""The forms that an observation operator can take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.errors import InputError
from xrda.grid.layout import Layout
from xrda.observations.placing.masking import off_masked_cells, on_nearest_cells
from xrda.observations.placing.placement import Placement, in_columns
from xrda.observations.responses import predict
from xrda.observations.table import Table
from xrda.state.ensemble import Ensemble


class ObservationOperator(Protocol):
    """H. It is ``linear`` if its weights give the predicted values, and ``pointwise`` if each entry
    reads the variable that it names, at its own place."""

    linear: bool
    pointwise: bool

    @property
    def repeatable(self) -> bool:
        """Whether `evaluate` can be run on other members."""
        return False

    def place(
        self, table: Table, layout: Layout, rows: IntArray, status: IntArray
    ) -> sparse.csr_array | None:
        """Weights over all cells, which must be right for ``rows``. Reasons go into ``status``."""

    def readable(
        self, weights: sparse.csr_array, ensemble: Ensemble, wide: BoolArray
    ) -> tuple[sparse.csr_array, BoolArray]:
        """The usable rows' weights where some cells are masked, and which rows those are."""
        return weights, np.ones(weights.shape[0], dtype=bool)

    def evaluate(
        self, dataset: xr.Dataset, member_dim: str, table: Table, rows: IntArray
    ) -> FloatArray | None:
        """The (entry, member) values of an operator that is not linear."""
        return None


@dataclass
class Interpolation(ObservationOperator):
    nearest: bool
    linear = pointwise = True

    def place(
        self, table: Table, layout: Layout, rows: IntArray, status: IntArray
    ) -> sparse.csr_array:
        return Placement(table, layout, status, rows, self.nearest, anywhere=False).weights

    def readable(
        self, weights: sparse.csr_array, ensemble: Ensemble, wide: BoolArray
    ) -> tuple[sparse.csr_array, BoolArray]:
        weights, usable = off_masked_cells(weights, ensemble.valid, ensemble.layout.sites, wide)
        weights = weights[np.flatnonzero(usable)]
        if self.nearest and weights.shape[0]:
            weights = on_nearest_cells(weights, ensemble.layout.sites, wide[usable])
        return weights, usable


@dataclass
class Matrix(ObservationOperator):
    matrix: sparse.csr_array
    linear = True
    pointwise = False

    def place(
        self, table: Table, layout: Layout, rows: IntArray, status: IntArray
    ) -> sparse.csr_array:
        return in_state_order(self.matrix, layout, len(table))

    def readable(
        self, weights: sparse.csr_array, ensemble: Ensemble, wide: BoolArray
    ) -> tuple[sparse.csr_array, BoolArray]:
        usable = (abs(weights) @ ~ensemble.valid == 0) & (len(ensemble.members) > 1)
        return weights[np.flatnonzero(usable)], usable


@dataclass
class Function(ObservationOperator):
    """A function of the Dataset, or its values. Set ``placed`` if localisation needs positions."""

    given: Callable[[xr.Dataset], xr.DataArray] | xr.DataArray
    placed: bool
    linear = pointwise = False

    @property
    def repeatable(self) -> bool:
        return callable(self.given)

    def place(
        self, table: Table, layout: Layout, rows: IntArray, status: IntArray
    ) -> sparse.csr_array | None:
        if layout.column_dims:
            return in_columns(table, layout, status)
        return Placement(table, layout, status, rows, False, True).weights if self.placed else None

    def evaluate(
        self, dataset: xr.Dataset, member_dim: str, table: Table, rows: IntArray
    ) -> FloatArray | None:
        return predict(self.given, dataset, member_dim, table, rows) if len(rows) else None


def operator_of(choice: Any, placed: bool = False) -> ObservationOperator:
    """The operator from the user's ``operator=``."""
    if not isinstance(choice, str):
        return Matrix(choice) if sparse.issparse(choice) else Function(choice, placed)
    if choice not in ("linear", "nearest"):
        raise InputError(
            f"Unknown operator {choice!r}. Use 'linear', 'nearest', a sparse matrix, a function "
            "of the Dataset, or a DataArray of predicted observations."
        )
    return Interpolation(choice == "nearest")


def in_state_order(matrix: Any, layout: Layout, count: int) -> sparse.csr_array:
    """Reorder columns that run over the Dataset's variables, each flattened as it is stored."""
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    if matrix.shape != (count, layout.size) or not np.isfinite(matrix.data).all():
        sizes = {name: dict(field.sizes) for name, field in layout.fields.items()}
        raise InputError(
            f"The operator has shape {matrix.shape}. It must be finite, with a row for each of the "
            f"{count} observations and a column for each of the {layout.size} cells of {sizes}."
        )
    matrix.eliminate_zeros()
    entries = matrix.data, layout.stored_order[matrix.indices], matrix.indptr
    return sparse.csr_array(entries, shape=matrix.shape)


def repeated(matrix: Any, per_time: Sequence[IntArray], count: int) -> sparse.csr_array:
    """A matrix for all ``count`` entries, from one for those of each time, or for all already."""
    matrix = sparse.csr_array(matrix)
    position = np.zeros(count, dtype=int)
    if matrix.shape[0] == count:
        return matrix
    for rows in (rows for rows in per_time if len(rows)):
        if len(rows) != matrix.shape[0]:
            raise InputError(
                f"The operator has {matrix.shape[0]} rows, but one time has {len(rows)} "
                f"observations. For a changing network give it a row for each of all {count}."
            )
        position[rows] = np.arange(len(rows))
    return matrix[position]
