"""Observations as one long table, and what can become of each."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from xrda.arrays import BoolArray, FloatArray, IntArray, groups
from xrda.state.ensemble import present_in

MISSING_CODES = (-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -32767, -32768)


class Status(IntEnum):
    """What became of an observation. The numbers are part of the stored format."""

    USED = 0
    MISSING_VALUE = 1
    BAD_POSITION = 2
    OUTSIDE_GRID = 3
    MASKED_CELL = 4
    OUTSIDE_TIME_WINDOW = 5
    DUPLICATE = 6
    OUTLIER = 7
    UNKNOWN_VARIABLE = 8
    FLAGGED = 9
    FAILED_PREDICTION = 10


@dataclass(frozen=True)
class Reading:
    """The options of every verb that reads observations."""

    columns: Mapping[str, str] | None = None
    obs_units: Mapping[str, str] | str | None = None
    time_format: str | None = None
    time_window: Any = None
    quality: Any = "auto"
    position: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Source:
    """What is kept of a sheet once it has been read."""

    label: str
    roles: Mapping[str, str]  # of every column, in words
    keys: tuple[str, ...]  # the columns of the entries that it has
    with_errors: frozenset[str]  # the variables that it gives errors for
    suspects: Mapping[str, str]  # unused columns, and what each looks like
    place: int = 0  # in the list of sources
    # Some rows of the columns that nothing reads, which may yet explain a misfit.
    unread: pd.DataFrame = field(default_factory=pd.DataFrame, compare=False)


@dataclass(frozen=True)
class Table:
    """One entry for each input row and variable.

    ``entries`` has the columns source, row, sheet, variable, value, error and scale (the factor
    from the source's units to the prior's). Where a source gives them, it also has:

    - ``at:<coordinate>``, ``level:<kind>`` in Pa or m, ``site:<label>``, and elevation;
    - time, or with no clock in the prior, stamp and when; start and sum for a period up to it;
    - footprint, or ``width:<coordinate>``;
    - turned, which is 1 for eastward and northward components and 0 for those along the grid;
    - censored, which is -1 for a value below its limit and 1 for one above;
    - flagged, and nines for a value that may be a code;
    - origin, the label in a column named source;
    - id or platform, and units for a quantity that the prior lacks.

    ``labels`` has some of the sources' own columns, for each entry.
    """

    entries: pd.DataFrame
    sheets: list[Source]
    labels: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __len__(self) -> int:
        return len(self.entries)

    def numbers(self, key: str) -> FloatArray:
        """NaN where there is no such column."""
        if key not in self.entries:
            return np.full(len(self), np.nan)
        return self.entries[key].to_numpy(dtype=float)

    @cached_property
    def wide(self) -> BoolArray:
        """Which entries are of an area or a period."""
        keys = [k for k in self.entries if k in ("start", "footprint") or k.startswith("width:")]
        return self.entries[keys].notna().any(axis=1).to_numpy(dtype=bool)

    @cached_property
    def values(self) -> FloatArray:
        return self.numbers("value")

    @cached_property
    def censored(self) -> FloatArray:
        """-1 where the truth lies below the value, 1 where above, and otherwise 0."""
        return np.nan_to_num(self.numbers("censored"))

    def as_censored(self, rows: IntArray | slice, predicted: FloatArray) -> FloatArray:
        """Predicted values, by row first. Those on the right side of a limit count as on it."""
        side = self.censored[rows]
        limit = self.values[rows]
        return np.where(side * (predicted.T - limit) > 0, limit, predicted.T).T

    @cached_property
    def scale(self) -> FloatArray:
        return self.numbers("scale")

    @cached_property
    def _factorised(self) -> tuple[IntArray, list[str], IntArray]:
        codes, names = self.entries["variable"].factorize(sort=True)
        return codes, list(names), self.entries["sheet"].to_numpy()

    @property
    def variable(self) -> IntArray:
        """Each entry's index in `names`."""
        return self._factorised[0]

    @property
    def names(self) -> list[str]:
        return self._factorised[1]

    @cached_property
    def origins(self) -> tuple[IntArray, list[str]]:
        """Each entry's network or instrument, and their labels.

        A label is that in the column named source, or else the table's place in the list. That of a
        lone table is empty.
        """
        codes, places = pd.factorize(self.entries["source"], sort=True)
        labels = [str(place) if self.listed else "" for place in places]
        if "origin" not in self.entries:
            return codes, labels
        stated = self.entries["origin"].fillna("").to_numpy(dtype=object)
        every = np.where(stated == "", np.array(labels, dtype=object)[codes], stated)
        codes, distinct = pd.factorize(every, sort=True)
        return codes, list(distinct)

    @property
    def listed(self) -> bool:
        """Whether it was read from several tables."""
        return len({sheet.place for sheet in self.sheets}) > 1

    def parts(self, rows: IntArray) -> Iterator[tuple[int, int, IntArray]]:
        """The ``rows`` of each sheet and variable."""
        keys = self._factorised[2][rows] * len(self.names) + self.variable[rows]
        for key, places in groups(keys).items():
            yield *divmod(key, len(self.names)), rows[places]

    def part(self, rows: IntArray) -> "Table":
        """Some rows of the table, without the columns that only placing and the result need."""
        spent = ("at:", "site:", "id", "platform")
        kept = [key for key in self.entries if not key.startswith(spent)]
        entries = self.entries.iloc[rows][kept].reset_index(drop=True)
        return Table(entries, self.sheets)

    def describe(self, entry: int) -> str:
        fields = self.entries.iloc[entry]
        return f"row {fields['row']} (from 0) of {self.sheets[fields['sheet']].label}"


def coded_missing(values: FloatArray) -> BoolArray:
    huge = ~present_in(values)
    single = np.where(huge, 0, values).astype(np.float32)
    return huge | np.isin(single, np.array(MISSING_CODES, np.float32))


def reject(status: IntArray, which: BoolArray | IntArray, reason: Status) -> None:
    """Record a reason for the entries that have none yet."""
    status[which] = np.where(status[which] == Status.USED, reason, status[which])
