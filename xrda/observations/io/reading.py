"""From sources of any form to one table, in the prior's units."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xrda.errors import InputError, as_one_warning
from xrda.grid.layout import Layout
from xrda.observations.io.cells import Cells
from xrda.observations.io.columns import QUANTITY_NAMES, Vocabulary
from xrda.observations.io.flags import Flags, require_quality
from xrda.observations.io.leftovers import roles_of, unread_sample, warn_of_leftovers
from xrda.observations.io.measuring import error_column, measured
from xrda.observations.io.numbers import as_labels, as_text, plain
from xrda.observations.io.places import Places
from xrda.observations.io.sheet import Column, Sheet, same_name, split_header
from xrda.observations.io.sources import sheets_of
from xrda.observations.io.stations import give_position, joined
from xrda.observations.io.times import Times
from xrda.observations.io.winds import add_winds, component, component_of, variable_for
from xrda.observations.table import Reading, Source, Table


class _SheetReader:
    def __init__(
        self, sheet: Sheet, layout: Layout, reading: Reading, vocabulary: Vocabulary
    ) -> None:
        self._sheet = sheet
        self._layout = layout
        self._reading = reading
        self._cells = Cells(sheet, reading.obs_units)
        self._standard = vocabulary.standard
        self._places = Places(self._cells, layout)
        self._times = Times(sheet, layout, reading.time_format)

    def _shared(self) -> dict[str, Any]:
        columns = self._sheet.columns
        shared = self._places.read()
        time = self._times.read()
        if time is not None and self._layout.clock:
            shared["time"] = time
        if "stamp" in columns:
            shared["stamp"] = pd.util.hash_pandas_object(columns["stamp"].values, index=False)
        if time is not None and not self._layout.clock:
            shared["when"] = time
        for key in [key for key in ("id", "platform") if key in columns][:1]:
            shared[key] = as_text(columns[key].values).str.replace(r'^="(.*)"$', r"\1", regex=True)
        if "source" in columns:
            shared["origin"] = as_labels(columns["source"].values)
        return shared | {"row": np.arange(self._sheet.length)}

    def _listed(self, shared: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The variable that each row of a long table is about, and whether it is eastward or
        northward."""
        column = self._sheet.columns["variable"]
        names = list(self._layout.fields)
        renames = self._reading.columns or {}
        usual = column.attrs.get("standard_names", {})
        known = self._standard | {split_header(k)[0]: k for k in names} | {k: k for k in names}
        codes, texts = pd.factorize(as_text(column.values))
        renamed = [renames.get(text, plain(text)) for text in texts]
        variables = [
            known.get(label)
            or known.get(split_header(label)[0])
            or known.get(usual.get(label, ""), label)
            for label in renamed
        ]
        variable = np.array(variables, dtype=object)[codes]
        turned = np.full(len(codes), np.nan)
        for code, (text, name) in enumerate(zip(texts, renamed, strict=True)):
            spellings = split_header(name)[0], split_header(text)[0], usual.get(text, "")
            if self._layout.vectors and (part := component(*spellings)):
                turned[rows := codes == code] = part[2]
                if variables[code] not in names:
                    chosen = variable_for(*part[:2], self._layout, shared, len(codes))
                    variable[rows] = name if chosen is None else chosen[rows]
        return variable, turned

    def _variables(
        self, key: str, shared: Mapping[str, Any], anonymous: bool, responses: bool
    ) -> tuple[np.ndarray, np.ndarray | float]:
        names = list(self._layout.fields)
        length = self._sheet.length
        name = key[len("value:") :]
        if key == "value" and "variable" in self._sheet.columns:
            return self._listed(shared)
        if key == "value" and len(names) > 1 and not anonymous:
            raise InputError(
                f"{self._sheet.label} has a 'value' column, but the prior has the variables "
                f"{names}. Add a 'variable' column, or use columns={{'value': {names[0]!r}}}."
            )
        name = name or (names[0] if len(names) == 1 and not responses else "")
        part = component_of(self._sheet.columns[key]) if self._layout.vectors else None
        chosen = None
        if part and name not in names:
            chosen = variable_for(*part[:2], self._layout, shared, length)
        variable = np.full(length, name, dtype=object) if chosen is None else chosen
        return variable, float(part[2]) if part else np.nan

    def _find_quantity_column(self) -> None:
        """A long table names each row's quantity, under a heading that differs between archives."""
        sheet = self._sheet
        columns = self._sheet.columns
        listing = columns.get("variable") or next(iter(sheet.matching(QUANTITY_NAMES)), None)
        if listing is None or len(sheet.measured) != 1 or {"value", "variable"} <= columns.keys():
            return
        (key,) = sheet.measured
        renames = self._reading.columns or {}
        labels = [renames.get(text, text) for text in as_text(listing.values).unique()]
        names = (
            [*self._layout.fields, *self._standard] if key == "value" else [key[len("value:") :]]
        )
        known = any(same_name(label, name) for label in labels for name in names)
        if (key == "value" and (known or len(labels) > 1)) or (known and len(labels) > 1):
            columns |= {"variable": listing, "value": columns.pop(key)}
        elif len(labels) > 1:
            columns.pop("variable", None)  # so that it is warned of

    def _keys(self) -> list[str]:
        sheet = self._sheet
        columns = self._sheet.columns
        wide = [key for key in columns if key.startswith("value:")]
        if "value" in columns and (not wide or "variable" in columns):
            unused = wide
            keys = ["value"]
        else:
            unused = ["value"]
            keys = sorted(wide, key=lambda k: sheet.offered.index(columns[k].name))
        if not keys:
            names = list(self._layout.fields)
            raise InputError(
                f"{sheet.label} has no column named like a state variable {names}, and no "
                f"'value' column; it has {sheet.offered}. "
                f"Name the one to use with columns={{'its name': {names[0]!r}}}."
            )
        for key in unused:
            columns.pop(key, None)
        if len(keys) > 1:
            columns.pop("units", None)
        return keys

    def _has_error(self, obs_error: Any, column: Column, name: str) -> bool:
        sheet = self._sheet
        if isinstance(obs_error, Mapping) and name in obs_error:
            return True
        if obs_error is not None and not isinstance(obs_error, Mapping):
            return not getattr(obs_error, "shape", np.shape(obs_error))
        others = obs_error or any(error_column(sheet, *keyed) for keyed in sheet.measured.items())
        return bool(error_column(sheet, f"value:{name}", column)) or not others

    def read(self, anonymous: bool, responses: bool, obs_error: Any) -> tuple[pd.DataFrame, Source]:
        sheet = self._sheet
        layout = self._layout
        parts = []
        stated = set[str]()
        if not anonymous:
            self._find_quantity_column()
            add_winds(self._cells, layout, lambda *wind: self._has_error(obs_error, *wind))
        keys = self._keys()
        shared = self._shared()
        flags = Flags(sheet, self._reading.quality)
        for key in keys:
            column = sheet.columns[key]
            variable, turned = self._variables(key, shared, anonymous, responses)
            extent = self._times.period(column, shared) | self._places.boxes(column)
            part = measured(self._cells, key, variable, extent, layout, self._reading.obs_units)
            part |= shared | extent
            part |= {"turned": turned} if np.isfinite(turned).any() else {}
            part |= {"flagged": bad * 1.0} if (bad := flags.rejected(column)).any() else {}
            stated |= set(pd.unique(variable)) if error_column(sheet, key, column) else set()
            parts.append(pd.DataFrame(part))
        flags.settle()
        frame = pd.concat(parts, ignore_index=True)
        frame = frame.sort_values("row", kind="stable") if len(parts) > 1 else frame
        observed = set(frame["variable"].unique())
        unobserved = [standard for standard, name in self._standard.items() if name not in observed]
        suspects = warn_of_leftovers(
            sheet, "time" in frame, bool(layout.clock), anonymous, unobserved
        )
        placing = ("at:", "level:", "site:", "width:", "footprint", "start")
        known = tuple(key for key in frame if key.startswith(placing))
        return frame, Source(
            label=sheet.label,
            roles=roles_of(sheet),
            keys=known,
            with_errors=frozenset(stated),
            suspects=suspects,
            unread=unread_sample(sheet),
        )


def _labels(sheet: Sheet, wanted: Any) -> Iterator[tuple[str, pd.Series]]:
    for column in sheet.every:
        if wanted is True or any(same_name(column.name, name) for name in wanted):
            yield column.meaning, column.values
            yield Column(column.name).meaning, column.values


@as_one_warning()
def read_table(
    obs: Any,
    layout: Layout,
    reading: Reading,
    *,
    anonymous: bool = False,
    responses: bool = False,
    obs_error: Any = None,
    keep: tuple[str, ...] = (),
) -> Table:
    """Read any sources of observations into one table.

    With ``anonymous``, values need not be of any state variable; ``responses`` are of none.

    The columns in ``keep`` become the table's ``labels``, as all do with ``anonymous``.
    """
    if not isinstance(reading.columns or {}, Mapping):
        raise InputError("columns must map the table's names to the prior's, as in {'obs': 't2m'}.")
    vocabulary = Vocabulary(layout, reading.columns or {})
    offered_sources = [] if obs is None else list(obs) if isinstance(obs, list | tuple) else [obs]
    sheets = []
    origin = dict[int, int]()
    for number, source in enumerate(offered_sources):
        label = (
            f"observation source {number}" if len(offered_sources) > 1 else "the observation table"
        )
        sheets += (of_source := sheets_of(source, label, vocabulary))
        origin |= dict.fromkeys(map(id, of_source), number)
    require_quality(reading.quality, offered := sorted({k for s in sheets for k in s.offered}))
    sheets = [sheet for sheet in joined(sheets, vocabulary) if sheet.length]
    if reading.position is not None and sheets:
        give_position(sheets, reading.position, vocabulary)
    frames = []
    sources = []
    labels = []
    for place, sheet in enumerate(sheets):
        reader = _SheetReader(sheet, layout, reading, vocabulary)
        entries, source = reader.read(anonymous, responses, obs_error)
        frames.append(entries.assign(source=origin[id(sheet)], sheet=place))
        sources.append(replace(source, place=origin[id(sheet)]))
        own_labels = dict(_labels(sheet, anonymous or keep))
        labels.append(pd.DataFrame(own_labels, pd.RangeIndex(sheet.length)).iloc[entries["row"]])
    if not frames:
        kinds = {"variable": object, "value": float, "error": float, "scale": float}
        kinds |= dict.fromkeys(("row", "source", "sheet"), int)
        return Table(pd.DataFrame({key: np.empty(0, kind) for key, kind in kinds.items()}), [])
    table = Table(
        pd.concat(frames, ignore_index=True), sources, pd.concat(labels, ignore_index=True)
    )
    _check_options_apply(table, sheets, offered, reading)
    return table


def _check_options_apply(
    table: Table, sheets: list[Sheet], offered: list[str], reading: Reading
) -> None:
    used = [k for source in table.sheets for k, role in source.roles.items() if role != "unused"]
    for sheet in sheets:
        if "variable" in sheet.columns:
            used += as_text(sheet.columns["variable"].values).unique().tolist()
    units = reading.obs_units if isinstance(reading.obs_units, Mapping) else {}
    known = [*used, *table.names, *(reading.columns or {}).values()]
    # Renaming a column to something unknown is the way to set it aside.
    for option, names, among in (
        ("columns", reading.columns or {}, [*used, *offered]),
        ("obs_units", units, known),
    ):
        for name in names:
            if not any(same_name(name, other) for other in among):
                raise InputError(
                    f"{option}= names {name!r}, which is not a column in use. "
                    f"The observations have the columns {offered}."
                )
    for option in ("time_format", "time_window"):
        timed = "time" in table.entries or (option == "time_format" and "when" in table.entries)
        if getattr(reading, option) is not None and not timed:
            raise InputError(
                f"{option}= was given, but the prior or the observations have no time. "
                "Leave it out, or name the time column with columns={'its name': 'time'}."
            )
