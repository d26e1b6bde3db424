"""DataFrames, Datasets and files as sheets."""

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrda.errors import InputError
from xrda.grid.cut_files import require_whole_sources
from xrda.grid.encodings import within_range
from xrda.grid.lookup import attribute
from xrda.grid.units import stated, units_of
from xrda.observations.io.columns import Vocabulary
from xrda.observations.io.formats.containers import contents
from xrda.observations.io.formats.dialects import is_adjusted, translate, with_parameter_modes
from xrda.observations.io.formats.groups import flattened
from xrda.observations.io.formats.points import with_points
from xrda.observations.io.formats.ragged import unravelled
from xrda.observations.io.formats.text import parse_text
from xrda.observations.io.numbers import MISSING_WORDS, as_text
from xrda.observations.io.sheet import Column, Sheet, split_header
from xrda.observations.io.winds import WIND_COLUMNS

_SOURCES = pd.DataFrame | xr.Dataset | xr.DataArray | xr.DataTree


def is_source(value: object) -> bool:
    return isinstance(value, _SOURCES | str | os.PathLike)


def sheets_of(source: Any, label: str, vocabulary: Vocabulary) -> list[Sheet]:
    if not is_source(source):
        raise InputError(
            f"Observations must be a DataFrame, a Dataset, a path or a list of those, not "
            f"{type(source).__name__}."
        )
    path = isinstance(source, str | os.PathLike)
    parts = contents(Path(source).expanduser()) if path else [(label, source)]
    sheets = [sheet for label, part in parts for sheet in _sheets(part, label, vocabulary)]
    for sheet in sheets:
        translate(sheet)
        sheet.columns = vocabulary.resolve(sheet.spare, sheet.label)
    # A workbook or an archive often has notes beside its tables.
    return [sheet for sheet in sheets if sheet.columns] or sheets[:1]


def _sheets(part: Any, label: str, vocabulary: Vocabulary) -> Iterator[Sheet]:
    if isinstance(part, bytes):
        frame, delimiter = parse_text(part, label, vocabulary.count)
        yield _from_frame(frame, label, vocabulary, "." if delimiter == "," else None)
    elif isinstance(part, pd.DataFrame):
        yield _from_frame(part, label, vocabulary, None)
    elif isinstance(part, xr.DataTree):
        for group, dataset in flattened(part):
            yield from _from_dataset(dataset, group + label, vocabulary)
    else:
        if isinstance(part, xr.DataArray):
            part = part.to_dataset(name="value" if part.name is None else part.name)
        yield from _from_dataset(part, label, vocabulary)


def units_row(frame: pd.DataFrame, numeric: Sequence[int]) -> dict[int, str] | None:
    """Units written under the header, recognised by the lack of numbers in ``numeric`` columns."""
    if len(frame) < 2 or not all(isinstance(frame.iat[0, place], str) for place in numeric):
        return None
    cells = as_text(frame.iloc[0].astype(object)).tolist()
    words = [
        cells[place] for place in numeric if cells[place].lower() not in MISSING_WORDS - {"m", "mm"}
    ]
    words = [cell for cell in words if cell != "1"]  # a unit in CF, but no sign of a row of them
    if not words or any(cell.lstrip("+-(\u2212.,")[:1].isdigit() for cell in words):
        return None
    return {place: cell.strip("()[] ") for place, cell in enumerate(cells)}


def _from_frame(
    frame: pd.DataFrame, label: str, vocabulary: Vocabulary, decimal: str | None
) -> Sheet:
    listed = frame.attrs.get("units")
    names = [vocabulary.renamed(Column(str(name))) for name in frame.columns]
    placed = vocabulary.names_a_position(names)
    frame = with_points(frame, label, vocabulary.geographic, placed)
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(named)
    elif isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame:
        frame = frame.reset_index(names="time")
    elif not frame.index.names[0] and frame.index.inferred_type == "string":
        frame = frame.reset_index(names="(index)")  # labels, for those of a model's responses
    bare = [vocabulary.renamed(Column(str(name))) for name in frame.columns]
    keyed = vocabulary.resolve(bare, label)
    numeric = [k for k in keyed if k.startswith(("value", "error", "at:"))]
    below = units_row(frame, [bare.index(keyed[key]) for key in numeric])
    frame = (frame if below is None else frame.iloc[1:]).reset_index(drop=True)
    columns = []
    for place, column in enumerate(bare):
        units = listed.get(column.name) if isinstance(listed, Mapping) else None
        units = units or split_header(column.name)[1] or (below or {}).get(place)
        columns.append(column.holding(frame.iloc[:, place], units=stated(units)))
    return Sheet(label=label, every=columns, length=len(frame), decimal=decimal)


def _spread(variable: xr.Variable, name: str, sizes: Mapping[Hashable, int]) -> pd.Series:
    return pd.Series(within_range(variable, name).set_dims(sizes).values.ravel())


def _along(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> xr.Variable | None:
    """The variable on the values' dimensions.

    One of its own stands for the only one that is as long.
    """
    if {*variable.dims} <= {*sizes}:
        return variable
    if variable.size == 1:
        return variable.squeeze()
    alike = [dim for dim, size in sizes.items() if (size,) == variable.shape]
    if len(alike) != 1:
        return None
    return xr.Variable(alike, variable.data, variable.attrs, variable.encoding)


def _from_dataset(dataset: xr.Dataset, label: str, vocabulary: Vocabulary) -> Iterator[Sheet]:
    """One sheet for each set of dimensions that values lie on."""
    require_whole_sources(dataset)
    dataset = unravelled(
        xr.decode_cf(dataset, decode_times=vocabulary.has_dates, decode_timedelta=False)
    )
    dataset = with_parameter_modes(dataset)
    notes = " ".join(text for text in dataset.attrs.values() if isinstance(text, str))
    variables = {
        str(name): variable.to_base_variable() for name, variable in dataset.variables.items()
    }
    bare = {
        name: vocabulary.renamed(
            Column(
                name, units=units_of(variable.attrs), attrs=variable.attrs, kind=variable.dtype.kind
            )
        )
        for name, variable in variables.items()
    }
    plain = [
        candidate
        for candidate in bare.values()
        if candidate.renamed or not is_adjusted(candidate.name, bare)
    ]
    values = [value.name for value in vocabulary.resolve(plain, label, only="value").values()]
    sought = values or [wind.name for wind in Sheet(label, plain, 0).matching(WIND_COLUMNS)]
    sought = sought or sorted(variables, key=lambda name: variables[name].size)[-1:]
    for dims in dict.fromkeys(variables[name].dims for name in sought):
        sizes = {dim: dataset.sizes[dim] for dim in dims}
        sheet = Sheet(label, [], int(np.prod([*sizes.values()])), notes=notes)
        for name, column in bare.items():
            # A coordinate that the values have outranks one that merely fits their length.
            rival = (
                column.standard
                and not {*variables[name].dims} <= {*dims}
                and any(
                    other.standard == column.standard and {*variables[key].dims} <= {*dims}
                    for key, other in bare.items()
                )
            )
            if name in values and variables[name].dims != dims:
                continue
            if rival or (moved := _along(variables[name], sizes)) is None:
                sheet.apart.append(column)
                continue
            column = replace(column, load=partial(_spread, moved, name, sizes))
            edges = attribute(moved, "bounds", None) or attribute(moved, "climatology", None)
            if edges in variables and variables[edges].shape == (*moved.shape, 2):
                ends = [
                    xr.Variable(moved.dims, variables[edges].values[..., side]) for side in (0, 1)
                ]
                low, high = (
                    replace(column, name=edges, load=partial(_spread, end, edges, sizes))
                    for end in ends
                )
                column = replace(column, bounds=(low, high))
            sheet.every.append(column)
        yield sheet
