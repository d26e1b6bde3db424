"""The dates that ``times=`` asks for, and the prior repeated along them."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrda.errors import InputError, warn
from xrda.grid.attachments import CONFIGURATION, attach, attached
from xrda.grid.clock import Clock
from xrda.grid.layout import Layout
from xrda.grid.roles import role_of
from xrda.linalg.limits import require_memory
from xrda.observations.io.dates import to_times
from xrda.observations.table import Table
from xrda.pipeline.request import Request
from xrda.state.tasks import bytes_of, layout_of

_SECOND = 1 / 86400


def _timeless(dataset: xr.Dataset) -> tuple[xr.Dataset, str]:
    """The Dataset without the scalar times that it was left with, and the name for its dates."""
    layout = layout_of(dataset)
    if layout.batch_dims or any(field.time for field in layout.fields.values()):
        raise InputError(
            "times= is for a prior with no times of its own, and this one has times or other "
            "separate analyses. Leave it out, select one, or use past times as the members with "
            "ds.da.configure(member_dim='time')."
        )
    scalars = [k for k, coordinate in dataset.coords.items() if not coordinate.ndim]
    dataset = dataset.drop_vars([k for k in scalars if role_of(k, dataset[k].variable) == "time"])
    free = (
        k
        for k in ("time", "valid_time", "analysis_time")
        if k not in (*dataset.variables, *dataset.dims)
    )
    return dataset, next(free)


def _dated(dataset: xr.Dataset, name: str, times: Any) -> xr.Dataset:
    dataset = dataset.assign_coords({name: times})
    settings = attached(dataset, CONFIGURATION) or {}
    if isinstance(coords := settings.get("coords", {}), dict) and (name != "time" or coords):
        settings["coords"] = coords | {"time": name}
    if "batch_dims" in settings or name != "time":
        settings["batch_dims"] = [name]
    return attach(dataset, CONFIGURATION, settings) if settings else dataset


def _read(
    dataset: xr.Dataset, name: str, obs: Any, request: Request, keep: tuple[str, ...]
) -> tuple[Table, Clock]:
    """Read the table with dates if the table has them, and else with numbers, such as years."""
    samples = [np.datetime64(0, "s"), 0.0]
    reading = request.reading
    if not isinstance(request.times, str):
        first_time = np.ravel(request.times)[:1]
        samples = [
            first_time[0]
            if first_time.dtype.kind in "fium" or hasattr(first_time[0], "calendar")
            else samples[0]
        ]
    elif request.times != "each":
        samples = samples[:1]
    years = replace(reading, columns={"year": "time", **(reading.columns or {})})
    tries = [(sample, reading) for sample in samples] + [(samples[-1], years)]
    errors = []
    for sample, options in tries:
        layout = layout_of(_dated(dataset, name, sample))
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                table = replace(request, reading=options).table(obs, layout, keep)
        except InputError as error:
            errors += [error] * (options is reading)
            continue
        if np.isfinite(table.numbers("time")).any() and layout.clock:
            for warning in caught:
                warn(str(warning.message))
            return table, layout.clock
    if errors:
        raise errors[0]
    raise InputError(
        "times= was given, but the observations have no time. Add a 'time' column, or name it "
        "with columns={old: new}."
    )


def _periods(made: np.ndarray, frequency: str) -> np.ndarray:
    """The edges of the periods that hold these dates."""
    try:
        step = pd.tseries.frequencies.to_offset(frequency)
        index = pd.Series(0, pd.DatetimeIndex(made)).resample(step, closed="left", label="left")
    except ValueError:
        raise InputError(
            f"times must be 'each', a list of times, or a frequency such as '1D', not "
            f"{frequency!r}."
        ) from None
    starts = index.size().index
    return starts.append(pd.DatetimeIndex([starts[-1] + step])).to_numpy()


def _as_instants(table: Table) -> Table:
    """A prior with no time stands for any period, so a period's value is simply of its end."""
    periods = ["start", "sum"]
    sheets = [
        replace(sheet, keys=tuple(key for key in sheet.keys if key not in periods))
        for sheet in table.sheets
    ]
    entries = table.entries.drop(columns=periods, errors="ignore")
    return replace(table, entries=entries, sheets=sheets)


def _require_within_one(table: Table, edges: np.ndarray, frequency: str) -> None:
    first = np.searchsorted(edges, table.numbers("start") + _SECOND)
    last = np.searchsorted(edges, table.numbers("time") - _SECOND)
    if len(rows := np.flatnonzero(np.isfinite(table.numbers("start")) & (last > first))):
        raise InputError(
            f"The period in {table.describe(rows[0])} runs over more than one {frequency!r}. Use "
            "times='each' for an analysis of each period, or a longer frequency."
        )


def over_dates(
    dataset: xr.Dataset, obs: Any, request: Request, keep: tuple[str, ...] = ()
) -> tuple[Layout, Table]:
    """The state is repeated as a view, which takes no memory."""
    if not (isinstance(times := request.times, str) or np.size(times)):
        raise InputError("times is empty. Give some, or 'each'.")
    dataset, name = _timeless(dataset)
    table, clock = _read(dataset, name, obs, request, keep)
    is_frequency = isinstance(times, str) and times != "each"
    table = table if is_frequency else _as_instants(table)
    made = table.numbers("time")
    attrs = {"standard_name": "time"}
    more = {}
    if is_frequency:  # a period that ends at midnight belongs to the day before
        made = np.where(np.isfinite(table.numbers("start")), table.numbers("start"), made)
    values = clock.times(np.unique(made[np.isfinite(made)]))
    if not isinstance(times, str):
        numbers = to_times(pd.Series(np.ravel(times)), clock, "times=")
        if not (np.isfinite(numbers).all() and len(np.unique(numbers)) == len(numbers)):
            raise InputError("times= has missing or repeated values. Give each time once.")
        values = clock.times(numbers)
    elif times != "each":
        if request.reading.time_window is not None:
            raise InputError("A frequency gives each analysis its period. Leave time_window out.")
        edges = _periods(values, times)
        attrs["bounds"] = f"{name}_bounds"
        _require_within_one(table, clock.numbers(edges), times)
        values = edges[:-1]
        more = {attrs["bounds"]: ((name, f"{name}_ends"), np.column_stack([values, edges[1:]]))}
    layout = layout_of(dataset)
    if not layout.chunked:
        what = f"A result for {len(values):,} dates"
        require_memory(bytes_of(layout) / 8 * len(values), what, "Analyse fewer in one call.")
    repeated = {}
    for key in layout.fields:
        variable = dataset.variables[key]
        data = variable.set_dims({name: len(values), **variable.sizes}).data
        kept = {
            k: setting
            for k, setting in variable.encoding.items()
            if not re.search("chunk|shape|shard", k)
        }
        repeated[key] = xr.Variable((name, *variable.dims), data, variable.attrs, kept)
    dataset = _dated(dataset.assign(repeated), name, (name, values, attrs)).assign_coords(more)
    if more and dataset[name].dtype.kind == "M":  # CF wants bounds in their coordinate's units
        dataset[name].encoding["units"] = "seconds since 1970-01-01"
    return layout_of(dataset), table
