"""The members' running sums for observations of a period, which a cycle keeps for the user."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.errors import warn
from xrda.kalman.problem import Past
from xrda.methods.base import Feature
from xrda.observations.predicted import Predicted
from xrda.observations.table import Status
from xrda.pipeline.setup import Setup
from xrda.state.ensemble import Ensemble
from xrda.workflows.cycling.timetable import Timetable


class Totals:
    """A sum adds the state after each run of the model. A mean is by the trapezoid rule, unless
    the variable says that it is itself a mean since the time before.

    An operator of the user's own answers for periods itself.
    """

    def __init__(self, setup: Setup, timetable: Timetable) -> None:
        self._setup = setup
        self._stops = timetable.stops
        table = setup.table
        applicable = slice(None if setup.network.operator.pointwise else 0)
        self._rows, self._start, self._end = (values[applicable] for values in timetable.periods)
        self._summed = table.numbers("sum")[self._rows] == 1
        fields = [setup.layout.fields.get(name) for name in table.names]
        means = [bool(k and "time: mean" in str(k.attrs.get("cell_methods"))) for k in fields]
        self._trailing = np.array(means, dtype=bool)[table.variable[self._rows]]
        first, last = (np.searchsorted(self._stops, edge) for edge in (self._start, self._end))
        self._size = np.ones(len(table))  # of the weights, all told
        self._size[self._rows] = np.where(self._summed, last - first, 1.0)
        self._open: IntArray = np.empty(0, dtype=int)
        self._sums: FloatArray = np.empty((0, setup.layout.dataset.sizes[setup.layout.member_dim]))
        if np.any((last - first == 1) & ~self._summed & ~self._trailing):
            warn(
                "The model is seen only at the two ends of some periods, so their means are "
                "rough. Have it stop in between with times=."
            )

    def _weights(self, time: float, periods: IntArray) -> FloatArray:
        stop = np.searchsorted(self._stops, time)
        early, late = self._stops.take([stop - 1, stop + 1], mode="clip")
        before = (time - early) * (self._start[periods] < time)
        after = (late - time) * (time < self._end[periods])
        mean = np.where(self._trailing[periods], before, (before + after) / 2)
        return np.where(
            self._summed[periods], before > 0, mean / (self._end - self._start)[periods]
        )

    def add(self, ensemble: Ensemble, time: float, predicted: Predicted) -> Predicted:
        """Count this state. Returns ``predicted``, with the totals of the periods that end now."""
        if not len(periods := np.flatnonzero((self._start <= time) & (time <= self._end))):
            return predicted
        rows = self._rows[periods]
        setup = self._setup
        now = setup.network.predict(ensemble, rows, setup.noise.error, None, judged=False)
        sums = np.full((len(rows), self._sums.shape[1]), np.nan)
        sums[np.searchsorted(rows, now.rows)] = now.mean[:, None] + now.anomalies
        sums *= self._weights(time, periods)[:, None]
        sums[np.searchsorted(rows, self._open)] += self._sums
        going_on = self._end[periods] > time
        self._open = rows[going_on]
        self._sums = sums[going_on]
        ending = np.isin(predicted.rows, rows)
        values = predicted.mean[:, None] + predicted.anomalies
        values[ending] = sums[np.searchsorted(rows, predicted.rows[ending])]
        mean = values.mean(axis=1)
        seen = replace(
            predicted, mean=mean, anomalies=values - mean[:, None], asynchronous=bool(ending.any())
        )
        return seen.without(np.isnan(mean), Status.MASKED_CELL)

    def scaled(self, predicted: Predicted) -> Predicted:
        """The predictions with an operator on the present state that has the size of the totals."""
        size = self._size[predicted.rows, None]
        if predicted.weights is None or predicted.operator is None or np.all(size == 1):
            return predicted
        weights, operator = (
            k.multiply(size).tocsr() for k in (predicted.weights, predicted.operator)
        )
        return replace(
            predicted, weights=weights, operator=operator, key=(predicted.key, size.tobytes())
        )

    def running(self, ensemble: Ensemble) -> Past | None:
        """The sums so far, which an analysis within a period updates along with the state."""
        setup = self._setup
        if not len(self._open) or Feature.LAG not in setup.traits.accepts:
            return None
        now = setup.network.predict(ensemble, self._open, setup.noise.error, None, judged=False)
        slots = np.searchsorted(self._open, now.rows)
        now = now.only(known := np.isfinite(self._sums[slots].sum(axis=1)))
        self._moving = slots[known]
        anomalies = self._sums[self._moving] - self._sums[self._moving].mean(axis=1, keepdims=True)
        places = now.places(ensemble.layout.sites)
        ages = np.zeros(len(anomalies), np.int32)
        return Past(anomalies, places, ages) if len(anomalies) else None

    def move(self, increments: FloatArray) -> None:
        self._sums[self._moving] += increments

    def record(self) -> dict[str, np.ndarray]:
        if not len(self._open):
            return {}
        return {"obs:open": self._open, "obs:totals": self._sums.copy()}

    def restore(self, record: Mapping[str, np.ndarray]) -> None:
        self._open = record.get("obs:open", self._open[:0])
        self._sums = record.get("obs:totals", self._sums[:0]).copy()
