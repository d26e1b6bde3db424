"""A table of observations set against a grid."""

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import xarray as xr
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray, groups, inverse
from xrda.cache import Cache
from xrda.covariance.metric import even_stretch
from xrda.errors import InputError
from xrda.geometry.sites import Sites
from xrda.grid.layout import Layout
from xrda.linalg.labels import distinct_rows
from xrda.linalg.rows import cells_read, compacted, product
from xrda.observations.observation_operators import ObservationOperator
from xrda.observations.placing.assignment import Assignment
from xrda.observations.placing.lapse import offsets, rises, standard_rates
from xrda.observations.placing.moving_levels import LevelShift, level_shifts
from xrda.observations.predicted import Predicted
from xrda.observations.screening import Neighbours, duplicates, missing_codes, table_status
from xrda.observations.table import Status, Table
from xrda.state.ensemble import Ensemble
from xrda.storage.calibrations import Calibration


class Network:
    """A table of observations set against a grid, which never changes.

    ``status`` holds the reasons that are known before any member is read.

    A ``calibration`` gives lapse rates and the sources' biases, which are taken off the values.
    """

    def __init__(
        self,
        table: Table,
        layout: Layout,
        operator: ObservationOperator,
        calibration: Calibration | None = None,
    ) -> None:
        self.table = table
        self.operator = operator
        self._given = table_status(table)
        self.lapse_rates = standard_rates(layout) | (calibration.lapse_rates if calibration else {})
        self._bias = _biases(table, calibration)
        # Unless the operator is pointwise, equal rows of the table may observe different things.
        self.repeated = duplicates(table, (self._given == Status.USED) & operator.pointwise)
        self._readable = Cache[tuple[BoolArray, sparse.csr_array, sparse.csr_array]]()
        self._shares: FloatArray | None = None
        self._places: Sites | None = None
        ids = table.entries.get("id", table.entries.get("platform"))
        self._stations = (
            np.full(len(table), -1) if ids is None else ids.replace("", None).factorize()[0]
        )
        self._place(layout, np.arange(len(table)))

    def assigned(self, window: object) -> tuple[Self, Assignment]:
        """The network without the entries that belong to none of the layout's analyses."""
        assignment = Assignment(self.table, self.layout, window)
        network = copy(self)
        network.status = np.where(self.status == Status.USED, assignment.status, self.status)
        network._shares = assignment.shares if self.operator.pointwise else None
        return network, assignment

    def _place(self, layout: Layout, rows: IntArray) -> None:
        self.layout, self.status, table = layout, self._given.copy(), self.table
        self._weights = self.operator.place(table, layout, rows, self.status)
        # Sorted so that the random draws do not depend on the order of the table.
        keys = [np.nan_to_num(table.numbers("error")[rows]), table.values[rows]]
        self.rise: FloatArray = np.zeros(len(table))
        self._shifts: list[LevelShift] = []
        if self._weights is not None and self.operator.pointwise:
            self._shifts = level_shifts(table, layout, rows, self._weights, self.operator)
        if self._weights is not None:
            cells = cells_read(self._weights)
            cells = np.append(0, cells[cells > 0])  # an empty row stands at the first
            weights = compacted(self._weights, cells)
            places = layout.atlas.sites(cells).seen_by(weights[rows])
            if self.operator.pointwise:
                self._places = (
                    places[np.searchsorted(rows, np.arange(len(table))) % len(rows)]
                    if len(rows)
                    else None
                )
            points = np.nan_to_num(places.points())
            # Rounded, because one place spelled in two ways differs in its last digits.
            keys += [*np.rint(points.T / (np.abs(points).max(initial=0.0) or 1.0) * 2**22)]
            self._signature = weights @ np.sin(cells * 12.9898 + 1.0)
            if self.operator.pointwise and "elevation" in table.entries:
                self.rise = rises(table, layout, weights, cells)
        self._offset = self._offsets()
        self._rank = np.zeros(len(table), dtype=np.int32)
        self._rank[rows] = inverse(np.lexsort((*keys, table.variable[rows])))

    def _offsets(self) -> FloatArray | None:
        lapse = offsets(self.table, self.rise, self.lapse_rates) if self.rise.any() else None
        return self._bias if lapse is None else lapse + (0.0 if self._bias is None else self._bias)

    def calibrated(self, calibration: Calibration) -> Self:
        network = copy(self)
        network.lapse_rates = self.lapse_rates | calibration.lapse_rates
        network._bias = _biases(self.table, calibration)
        network._offset = network._offsets()
        return network

    def moved(self, layout: Layout, rows: IntArray) -> Self:
        """The network with these entries placed on the grid as it is at another time."""
        if layout is self.layout:
            return self
        (network := copy(self))._place(layout, rows)
        return network

    def usable(self, offered: IntArray) -> IntArray:
        """Where among the ``offered`` entries those are that may be used, in their fixed order."""
        places = np.flatnonzero((self.status[offered] == Status.USED) & ~self.repeated[offered])
        return places[np.argsort(self._rank[offered[places]])]

    def neighbours(self, rows: IntArray) -> Neighbours | None:
        """The neighbours of some entries of one variable. None if they have no places."""
        if self._places is None or not (places := self._places[rows]).located.all():
            return None
        stations = self._stations[rows]
        by_place = distinct_rows(places.horizontal)[0] + stations.max() + 1
        points = places.points(even_stretch(places))
        return Neighbours(points=points, instrument=np.where(stations < 0, by_place, stations))

    @property
    def weights(self) -> sparse.csr_array:
        assert self._weights is not None
        return self._weights

    def part(self, rows: IntArray, table: Table, placed: bool = True) -> Self:
        """The network of some entries, which make up ``table``.

        It has no layout until `on` gives it one.
        """
        part = copy(self)
        vars(part).pop("layout", None)
        for key in (
            "_given",
            "repeated",
            "status",
            "rise",
            "_shares",
            "_offset",
            "_bias",
            "_rank",
            "_places",
            "_stations",
        ):
            setattr(part, key, None if (values := getattr(self, key)) is None else values[rows])
        part.table = table
        part._signature = self._signature[rows]
        part._readable = Cache()
        part._weights = self.weights[rows] if placed else None
        part._shifts = [shift.part(rows) for shift in self._shifts if placed]
        return part

    def on(self, layout: Layout, cells: IntArray | None = None) -> Self:
        """A `part` with its layout, which may hold only some ``cells`` of the whole."""
        network = copy(self)
        network.layout = layout
        network._readable = Cache()
        network._weights = self._weights if cells is None else compacted(self.weights, cells)
        network._shifts = [shift if cells is None else shift.on(cells) for shift in self._shifts]
        return network

    @property
    def candidates(self) -> BoolArray:
        """Entries with a good value of a known variable."""
        unfit = [Status.MISSING_VALUE, Status.UNKNOWN_VARIABLE, Status.FLAGGED]
        return ~np.isin(self.status, unfit)

    def evaluate(self, dataset: xr.Dataset, rows: IntArray | None = None) -> FloatArray | None:
        """What an operator that is not linear gives for some entries; by default for all."""
        rows = np.arange(len(self.table)) if rows is None else rows
        return self.operator.evaluate(dataset, self.layout.member_dim, self.table, rows)

    def predict(
        self,
        ensemble: Ensemble,
        offered: IntArray,
        error: FloatArray,
        evaluated: FloatArray | None,
        judged: bool = True,
    ) -> Predicted:
        """What the members predict at the observations.

        ``error`` is for the whole table, and ``evaluated`` for the ``offered`` entries.

        With ``judged``, values that the prediction shows to be codes are left out.
        """
        ensemble = ensemble.physical
        if ensemble.layout is not self.layout:
            moved = self.moved(ensemble.layout, offered)
            predicted = moved.predict(ensemble, offered, error, evaluated, judged)
            return replace(predicted, placed=moved.status[offered])
        predicted = self._predicted(ensemble, offered, error, evaluated)
        if self._offset is not None:
            offset = self._offset[predicted.rows]
            predicted = replace(predicted, values=predicted.values - offset, offset=offset)
        if judged:
            predicted = predicted.without(
                missing_codes(self.table, predicted), Status.MISSING_VALUE
            )
        return self._unwrapped(predicted, ensemble) if self.layout.angles else predicted

    def _unwrapped(self, predicted: Predicted, ensemble: Ensemble) -> Predicted:
        """Each predicted angle within half a turn of the observed one."""
        mean = predicted.mean.copy()
        for key, entries in groups(self.table.variable[predicted.rows]).items():
            if period := self.layout.angles.get(self.table.names[key]):
                if self.operator.pointwise and predicted.weights is not None:
                    arrows = predicted.weights[entries] @ np.exp(
                        2j * np.pi * ensemble.mean / period
                    )
                    mean[entries] = np.angle(arrows) * period / (2 * np.pi)
                mean[entries] += period * np.rint(
                    (predicted.values[entries] - mean[entries]) / period
                )
        return replace(predicted, mean=mean)

    def _predicted(
        self, ensemble: Ensemble, offered: IntArray, error: FloatArray, evaluated: FloatArray | None
    ) -> Predicted:
        places = self.usable(offered)
        rows = offered[places]
        size = len(ensemble.members)
        weights = None
        operator = None
        signature = len(rows) if self._weights is None else self._signature[rows].tobytes()
        key: object = signature, self._shares is None or self._shares[rows].tobytes(), ensemble.key
        if self._weights is not None:
            usable, weights, operator = self._readable.get(key, lambda: self._read(ensemble, rows))
            rows = rows[usable]
            places = places[usable]
        known = offered, rows, self.table.values[rows], error[rows]
        if self.operator.linear and weights is not None:
            for shift in self._shifts:
                added = shift.operator(rows, ensemble.mean, ensemble.valid)
                operator = operator + added[:, np.flatnonzero(ensemble.active)]
                key = key, added.data.tobytes()
            anomalies = product(operator, ensemble.anomalies)
            return Predicted(*known, weights @ ensemble.mean, anomalies, weights, operator, key)
        values = (
            np.empty((0, size)) if evaluated is None else evaluated[places][:, ensemble.members]
        )
        mean = values.sum(axis=1) / max(size, 1)
        predicted = Predicted(*known, mean, values - mean[:, None], weights, None, key)
        if size < 2:
            return predicted.only(np.zeros(len(rows), dtype=bool))
        return predicted.without(~np.isfinite(mean), Status.FAILED_PREDICTION)

    def _read(
        self, ensemble: Ensemble, rows: IntArray
    ) -> tuple[BoolArray, sparse.csr_array, sparse.csr_array]:
        assert self._weights is not None
        weights = self._weights[rows]
        if self._shares is not None:
            weights = weights.multiply(self._shares[rows, None]).tocsr()
        weights, usable = self.operator.readable(weights, ensemble, self.table.wide[rows])
        return usable, weights, weights[:, np.flatnonzero(ensemble.active)]


def _biases(table: Table, calibration: Calibration | None) -> FloatArray | None:
    """The bias of each entry's source, if any were learned."""
    if not (
        calibration and any(calibrated.sources for calibrated in calibration.variables.values())
    ):
        return None
    biases = np.zeros(len(table))
    (origin, labels) = table.origins
    for variable, rows in groups(table.variable).items():
        if calibrated := calibration.variables.get(table.names[variable]):
            biases[rows] = calibrated.by_source("source_bias", labels, 0.0)[origin[rows]]
    return biases


def _alike(first: FloatArray, second: FloatArray | None, rows: IntArray) -> bool:
    return second is None or np.allclose(first[rows], second[rows], 1e-5, 0, equal_nan=True)


def evaluate_apart(
    network: Network, assignment: Assignment, dataset: xr.Dataset
) -> FloatArray | None:
    """As `Network.evaluate`, but refused if a function reads across separate analyses.

    It is run again with the members of every other analysis in reverse order.
    """
    layout = network.layout
    evaluated = network.evaluate(dataset)
    batches = layout.batches()
    dim = layout.member_dim
    if evaluated is None or len(batches) == 1 or not network.operator.repeatable:
        return evaluated
    odd = xr.Variable(layout.batch_dims, np.indices(layout.batch_shape).sum(axis=0) % 2)
    for side in (0, 1):
        rows = np.concatenate([assignment.rows(k) for k in batches if sum(k.values()) % 2 == side])
        state = {name: dataset.variables[name] for name in layout.fields}
        mixed = {
            k: variable.where(odd == side, variable[{dim: np.s_[::-1]}]).data
            for k, variable in state.items()
        }
        probe = dataset.assign({k: state[k].copy(data=values) for k, values in mixed.items()})
        same = not len(rows) or _alike(evaluated, network.evaluate(probe), rows)
        if not same and _alike(evaluated, network.evaluate(dataset), rows):  # unless it is random
            raise InputError(
                f"The operator reads across {list(layout.batch_dims)}, along which analyses are "
                "separate, so that only part of what it reads would be updated. Analyse them "
                "jointly with ds.da.configure(batch_dims=())."
            )
    return evaluated
