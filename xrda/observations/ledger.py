"""What became of each observation, and what the result says about it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from xrda.arrays import BoolArray, FloatArray, IntArray, groups, row_spread
from xrda.errors import warn
from xrda.kalman.problem import LeftOut
from xrda.observations.network import Network
from xrda.observations.predicted import Predicted
from xrda.observations.screening import clustered
from xrda.observations.table import Status, reject
from xrda.storage.results import MARK, Variables

_MEANINGS = {
    "value": "observed value, in the units of its variable",
    "error": "standard deviation of the observation error",
    "prior_mean": "prior mean at the observation",
    "prior_spread": "prior standard deviation at the observation",
    "analysis_mean": "analysis mean at the observation",
    "analysis_spread": "analysis standard deviation at the observation",
    "left_out_mean": "analysis mean at the observation, had it been left out",
    "left_out_spread": "analysis standard deviation at the observation, had it been left out",
    "influence": "weight of the observation in the analysis at its own place",
}
_SUMS = len(_MEANINGS) - 1
_EXACTNESS = (
    "exact for one covariance, a linear operator and a direct solve; else approximate, as for a "
    "blend, local filters, particles and transforms"
)


def left_out_of(sums: FloatArray, values: FloatArray, error: FloatArray, weight: Any = None) -> Any:
    """The left-out mean and spread, and the influence, that an analysis implies.

    ``sums`` are the mean and the spread before and after. Without the observations' ``weight``,
    that follows from the spread.
    """
    _, before, mean, after = sums
    if weight is None:
        weight = np.minimum((after / error) ** 2, before**2 / (before**2 + error**2))
    left = np.maximum(1 - weight, 1e-12)
    return np.array([values - (values - mean) / left, after / np.sqrt(left), weight])


class Report(NamedTuple):
    """What one analysis did with the entries that it could predict."""

    rows: IntArray
    outlying: BoolArray
    sums: (
        FloatArray | float
    )  # a count of one, then the rows of `_MEANINGS` from the prior's mean on
    dropped: tuple[tuple[Status, IntArray], ...] = ()
    placed: tuple[IntArray, IntArray] | None = None  # entries and statuses on another grid

    @classmethod
    def bare(cls, predicted: Predicted, outlying: BoolArray | None = None) -> Self:
        """A report of the statuses alone."""
        outlying = np.zeros(len(predicted.rows), dtype=bool) if outlying is None else outlying
        placed = None if predicted.placed is None else (predicted.offered, predicted.placed)
        return cls(
            rows=predicted.rows,
            outlying=outlying,
            sums=0.0,
            dropped=predicted.dropped,
            placed=placed,
        )

    @classmethod
    def joined(cls, parts: Sequence["Report"], placed: tuple[IntArray, IntArray] | None) -> Self:
        """One report from several on different entries of one analysis."""
        none = np.empty(0, dtype=int), np.empty(0, dtype=bool), np.empty((_SUMS, 0))
        rows, outlying, sums = (
            np.concatenate([none[field], *(report[field] for report in parts)], axis=-1)
            for field in range(3)
        )
        return cls(
            rows=rows,
            outlying=outlying,
            sums=sums,
            dropped=tuple(k for report in parts for k in report.dropped),
            placed=placed,
        )

    @classmethod
    def of(
        cls,
        predicted: Predicted,
        outlying: BoolArray,
        increments: FloatArray,
        left_out: LeftOut | FloatArray | None = None,
    ) -> Self:
        """The report on one analysis.

        ``left_out`` is of the entries used, and may be just their influence.
        """
        shift = np.einsum("ij->i", increments, dtype=float) / max(increments.shape[1], 1)
        moved = predicted.anomalies + increments
        after = row_spread(np.subtract(moved, shift[:, None], out=moved))
        before = predicted.mean
        used = ~outlying
        # An outlier was left out already.
        sums = np.array([before, predicted.spread, *[before + shift, after] * 2, 0 * shift])
        values = predicted.values[used]
        error = predicted.error[used]
        if isinstance(left_out, LeftOut):
            mean = values - left_out.residual[:, 0]
            sums[4:, used] = mean, np.sqrt(left_out.variance), left_out.influence
        elif np.all(error > 0):
            sums[4:, used] = left_out_of(sums[:4, used], values, error, left_out)
        sums[:5:2] += 0.0 if predicted.offset is None else predicted.offset
        return cls.bare(predicted, outlying)._replace(sums=np.vstack([np.ones(len(shift)), sums]))


class Ledger:
    """The only owner of the statuses. An entry counts as used if any analysis used it."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._early = network.status.copy()
        self._later = np.full(len(network.table), Status.MASKED_CELL, dtype=np.int8)
        self._sums = np.zeros((_SUMS, len(network.table)))

    def add(self, report: Report) -> None:
        if report.placed:
            rows, status = report.placed
            self._early[rows] = np.where(self._later[rows] == Status.USED, Status.USED, status)
        for reason, rows in report.dropped:
            self._later[rows] = np.where(self._later[rows] == Status.USED, Status.USED, reason)
        outlying = report.outlying & (self._later[report.rows] != Status.USED)
        self._later[report.rows] = np.where(outlying, Status.OUTLIER, Status.USED)
        self._sums[:, report.rows] += report.sums

    def outside_run(self, which: BoolArray) -> None:
        ruled_out = np.isin(self._early, [Status.MISSING_VALUE, Status.FLAGGED])
        self._early[which & ~ruled_out] = Status.OUTSIDE_TIME_WINDOW

    @property
    def status(self) -> IntArray:
        status = self._early.copy()
        reject(status, self._network.repeated, Status.DUPLICATE)
        return np.where(status == Status.USED, self._later, status)

    @property
    def measured(self) -> BoolArray:
        """The entries that were used, and whose values are more than a limit."""
        return (self.status == Status.USED) & (self._network.table.censored == 0)

    def means(self, key: str) -> FloatArray:
        """One of the result's numbers for each entry, such as "prior_mean"; NaN if it has none."""
        count = self._sums[0]
        return self._sums[list(_MEANINGS).index(key) - 1] / np.where(count > 0, count, np.nan)

    def record(self, rows: IntArray) -> dict[str, np.ndarray]:
        """Some entries, for a checkpoint."""
        status = np.array([self._early[rows], self._later[rows]])
        return {"obs:rows": rows, "obs:status": status, "obs:sums": self._sums[:, rows]}

    def restore(self, record: Mapping[str, np.ndarray], error: FloatArray) -> None:
        rows = record["obs:rows"]
        self._early[rows], self._later[rows] = record["obs:status"]
        self._sums[: len(record["obs:sums"]), rows] = record["obs:sums"]
        if len(record["obs:sums"]) < _SUMS:  # the first release saved no left-out values
            self.estimate_left_out(error, rows)

    def warn_if_none_used(self, outcome: str) -> None:
        if not np.any(self.status == Status.USED):
            counts = Counter(Status(code).name.lower() for code in self.status.tolist())
            reasons = ", ".join(f"{n} {name}" for name, n in counts.items()) or "none were given"
            hint = " Widen time_window= to admit other times." * ("outside_time_window" in counts)
            warn(f"No observations could be used ({reasons}), so {outcome}.{hint}")

    def warn_if_outliers_cluster(self) -> None:
        table = self._network.table
        status = self.status
        judged = np.flatnonzero(np.isin(status, [Status.USED, Status.OUTLIER]))
        for variable, part in groups(table.variable[judged]).items():
            rejected = status[rows := judged[part]] == Status.OUTLIER
            neighbours = self._network.neighbours(rows) if 0 < rejected.mean() < 0.5 else None
            if neighbours and (count := clustered(rejected, neighbours)):
                warn(
                    f"{count} outliers of {table.names[variable]!r} lie side by side. If they show "
                    "something that the prior missed, keep them with outlier_threshold=None."
                )

    def warn_if_pooled(self) -> None:
        when = self._network.table.numbers("when")[self.status == Status.USED]
        when = when[np.isfinite(when)]
        if self._network.operator.pointwise and len(when) and np.ptp(when) >= 1:
            warn(
                "The prior has no time, and observations from several dates were pooled in one "
                "analysis. For one analysis for each, pass times='each', or select one date."
            )

    def warn_if_inert(self, error: FloatArray) -> None:
        count, mean, spread = self._sums[:3]
        table = self._network.table
        used = self.measured & (count > 0)
        stuck = used & (spread == 0) & (np.abs(table.values * count - mean) > 2 * error * count)
        if len(rows := np.flatnonzero(stuck)):
            warn(
                f"{len(rows)} observations, the first in {table.describe(rows[0])}, disagree with "
                "the prior but can change nothing, since the members have no spread there. Give "
                "them some. If the variable has none anywhere, ds.da.calibrate(obs) learns it."
            )

    def set_analysis(self, rows: IntArray, predicted: FloatArray | None) -> None:
        """Replace the linear estimate at the observations by a second run of the operator."""
        if predicted is None:
            return
        known = np.ma.masked_invalid(predicted)
        moments = [known.mean(axis=1).filled(np.nan), known.std(axis=1, ddof=1).filled(np.nan)]
        self._sums[3:5, rows] = self._sums[0, rows] * np.array(moments)

    def estimate_left_out(self, error: FloatArray, rows: IntArray) -> None:
        """Estimate the left-out values from the analysis alone."""
        rows = rows[self._sums[0, rows] == 1]
        sums = self._sums[1:5, rows]
        values = self._network.table.values[rows]
        unused = np.array([*sums[2:], np.zeros(len(rows))])
        estimates = left_out_of(sums, values, error[rows])
        self._sums[5:, rows] = np.where(self._later[rows] == Status.USED, estimates, unused)

    def left_out_errors(self, rows: IntArray) -> dict[str, float]:
        """Each variable's RMS, over those of these entries that one analysis used."""
        table = self._network.table
        rows = rows[self._later[rows] == Status.USED]
        squares = (table.values[rows] - self._sums[5, rows]) ** 2
        parts = groups(table.variable[rows]).items()
        return {table.names[key]: float(np.sqrt(squares[entries].mean())) for key, entries in parts}

    def _origins(self) -> dict[str, np.ndarray]:
        entries = self._network.table.entries
        clock = self._network.layout.clock
        origins = {
            "variable": entries["variable"].to_numpy(dtype=object),
            "row": entries["row"].to_numpy(),
        }
        if entries["source"].any():
            origins["source"] = entries["source"].to_numpy()
        for key in entries:
            if key.startswith(("at:", "level:", "site:")) or key in ("id", "platform", "elevation"):
                column = entries[key]
                name = key.rpartition(":")[2].replace("platform", "id")
                numeric = column.dtype.kind == "f"
                values = column.to_numpy() if numeric else column.fillna("").to_numpy(dtype=object)
                origins.setdefault(name, values)
        if "censored" in entries:
            signs = np.array(["<", "", ">"], dtype=object)
            origins["censored"] = signs[self._network.table.censored.astype(int) + 1]
        if clock and "start" in entries:
            origins["start"] = clock.labels(entries["start"].to_numpy())
        if clock and "time" in entries:
            origins["time"] = clock.labels(entries["time"].to_numpy())
        # An empty array of text has no type that NetCDF could store.
        return origins if len(entries) else {key: np.empty(0) for key in origins}

    def variables(self, error: FloatArray) -> tuple[Variables, Variables]:
        """Data variables, and coordinates."""
        table = self._network.table
        fields = self._network.layout.fields
        means = self._sums[1:] / np.where(self._sums[0] > 0, self._sums[0], np.nan)
        units = {fields[name].units if name in fields else None for name in table.names}
        shared = {"units": units.pop()} if len(units) == 1 and None not in units else {}
        variables: Variables = {
            f"obs_{key}": ("obs", values.copy(), {"long_name": text, MARK: 1} | shared)
            for (key, text), values in zip(
                _MEANINGS.items(), [table.values, error, *means], strict=True
            )
        }
        variables["obs_influence"][2]["units"] = "1"
        for key in ("obs_left_out_mean", "obs_left_out_spread", "obs_influence"):
            variables[key][2]["comment"] = _EXACTNESS
        flags = {
            "long_name": "what became of the observation",
            "flag_values": np.array(list(Status), dtype=np.int8),
            "flag_meanings": " ".join(status.name.lower() for status in Status),
        }
        variables["obs_status"] = "obs", self.status.astype(np.int8), flags | {MARK: 1}
        coords: Variables = {
            f"obs_{key}": (
                "obs",
                values.copy(),
                {"long_name": f"{key} of the observation", MARK: 1},
            )
            for key, values in self._origins().items()
        }
        # With an index, results that have different numbers of observations can be joined.
        coords["obs"] = "obs", np.arange(len(table)), {"long_name": "place in the table", MARK: 1}
        return variables, coords
