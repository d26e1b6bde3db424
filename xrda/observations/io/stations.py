"""Values whose positions come from a table of stations, or from the user."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from xrda.arrays import IntArray
from xrda.errors import InputError
from xrda.observations.io.columns import Vocabulary
from xrda.observations.io.numbers import as_labels
from xrda.observations.io.sheet import Column, Sheet, split_header
from xrda.observations.io.winds import WIND_COLUMNS


def _places(sheet: Sheet) -> list[str]:
    return [key for key in sheet.columns if key.startswith("at:")]


def _taken(column: Column, rows: IntArray) -> pd.Series:
    return column.values.reindex(rows).reset_index(drop=True)


def _keys(values: Sheet, stations: Sheet) -> tuple[Column, Column] | None:
    """The pair of columns that name the stations; of several, that which finds most rows."""
    ids = [sheet.columns.get("id") or sheet.columns.get("platform") for sheet in (values, stations)]
    if ids[0] and ids[1]:
        return ids[0], ids[1]
    pairs = [
        (ours, theirs)
        for ours in values.spare
        for theirs in stations.spare
        if ours.meaning == theirs.meaning and not ours.meaning.startswith("unnamed") and ours.name
    ]

    def merit(pair: tuple[Column, Column]) -> tuple[bool, float]:
        ours, theirs = (as_labels(column.values) for column in pair)
        return theirs.is_unique, ours.isin(theirs).mean()

    return max(pairs, key=merit, default=None)


def _join(values: Sheet, stations: Sheet, vocabulary: Vocabulary) -> bool:
    if {*_places(stations)} <= {*_places(values)} or not (keys := _keys(values, stations)):
        return False
    ours, theirs = (as_labels(column.values) for column in keys)
    places = {key: stations.columns[key].values for key in _places(stations)}
    distinct = pd.DataFrame(places | {"": theirs}).drop_duplicates()[""]
    if not distinct.is_unique:
        raise InputError(
            f"{stations.label} gives {distinct[distinct.duplicated()].iloc[0]!r} more than one "
            "position. Keep one row for each station."
        )
    rows = np.append(distinct.index, -1)[pd.Index(distinct).get_indexer(ours)]
    present = {column.meaning for column in values.every} | {keys[1].meaning}
    named = {stations.columns[key].name for key in stations.columns if key in values.columns}
    values.every += [
        replace(column, load=partial(_taken, column, rows), bounds=None)
        for column in stations.every
        if column.meaning not in present
        and column.name not in named
        and not _of_the_record(column, stations)
    ]
    values.columns = {}
    values.columns = {"id": keys[0]} | vocabulary.resolve(values.spare, values.label)
    return True


def _of_the_record(column: Column, stations: Sheet) -> bool:
    """A list of stations dates their records, not any observation."""
    timed = ("start", "end", "time", "stamp", "part:")
    return any(keyed is column for k, keyed in stations.columns.items() if k.startswith(timed))


def joined(sheets: list[Sheet], vocabulary: Vocabulary) -> list[Sheet]:
    """The sheets of values, with the positions from those that hold nothing else."""
    lists = [s for s in sheets if _places(s) and not (s.measured or s.matching(WIND_COLUMNS))]
    rest = [sheet for sheet in sheets if all(sheet is not listing for listing in lists)]
    used = []
    for listing in lists:
        joins = [_join(sheet, listing, vocabulary) for sheet in rest]
        used += [listing] * any(joins)
    return [sheet for sheet in sheets if all(sheet is not listing for listing in used)]


def give_position(sheets: list[Sheet], position: Mapping[str, Any], vocabulary: Vocabulary) -> None:
    """Give the user's ``position`` to the sheets that have none of their own."""
    if not (
        isinstance(position, Mapping) and position and all(map(np.isscalar, position.values()))
    ):
        raise InputError(
            "position must give one value for each coordinate, as in "
            f"{{'latitude': 60.4, 'longitude': 5.3}}, not {position!r}."
        )
    bare = [Column(str(name), units=split_header(str(name))[1]) for name in position]
    keys = vocabulary.resolve(bare, "position=")
    keys = {
        key: column
        for key, column in keys.items()
        if key.startswith(("at:", "level:", "site:", "elevation"))
    }
    if unknown := [column.name for column in bare if column not in keys.values()]:
        raise InputError(f"position= names {unknown}, which the prior has no coordinate for.")
    if not (lacking := [sheet for sheet in sheets if not keys.keys() & sheet.columns.keys()]):
        raise InputError(
            f"position= gives {list(position)}, but the observations have such columns of their "
            "own. Leave it out, or give only what they lack."
        )
    for sheet in lacking:
        filled = {
            column: column.holding(np.full(sheet.length, value))
            for column, value in zip(bare, position.values(), strict=True)
        }
        sheet.every += filled.values()
        sheet.columns |= {key: filled[column] for key, column in keys.items()}
