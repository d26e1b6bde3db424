"""The accessor's view in a notebook."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
import xarray as xr

from xrda.storage.results import MARK
from xrda.storage.summaries import misfits, status_counts
from xrda.workflows.describe import understood

_CHOICES = ("enif_", "letkf_", "iewpf_", "operator_", "adaptive_inflation", "innovation_chi2")
_CELL = 'style="text-align:left;vertical-align:top;white-space:pre-wrap;padding:0.1em 0.8em"'


def _table(title: str, rows: Iterable[Sequence[object]]) -> str:
    """Every cell is text, whatever it holds."""
    body = "".join(
        "<tr>" + "".join(f"<td {_CELL}>{escape(str(cell))}</td>" for cell in row) + "</tr>"
        for row in rows
    )
    heading = f"<summary><b>{escape(title)}</b></summary>"
    return f"<details open>{heading}<table>{body}</table></details>" if body else ""


def _sections(lines: list[str]) -> list[tuple[str, str]]:
    rows: list[list[str]] = []
    for line in lines:
        if line.startswith(" "):
            rows[-1].append(line[2:])
        else:
            heading, _, rest = line.partition(":")
            rows.append([heading, *([rest.strip()] if rest else [])])
    return [(heading, "\n".join(details)) for heading, *details in rows]


def _findings(result: xr.Dataset) -> list[str]:
    if result["obs_status"].chunks is not None:
        return [_table("Result", [["It has not been computed yet."]])]
    counts = [(key.replace("_", " "), f"{n:,}") for key, n in status_counts(result).items()]
    fits = [
        (name or "responses", *(f"{stage}: {size:.3g}" for stage, size in by_stage.items()))
        for name, by_stage in misfits(result).items()
    ]
    chosen = [
        (
            name,
            f"{np.mean(values):.3g}" + " on average" * (values.size > 1),
            variable.attrs.get("long_name", ""),
        )
        for name, variable in result.data_vars.items()
        if MARK in variable.attrs and any(key in str(name) for key in _CHOICES)
        if (values := variable.values[np.isfinite(variable.values)]).size
    ]
    return [
        _table("Observations", counts),
        _table("RMS difference from the observations", fits),
        _table(f"What the method found ({result.attrs.get('xrda_method', 'unknown')})", chosen),
    ]


def as_html(dataset: xr.Dataset) -> str:
    whole = all(f"obs_{key}" in dataset.variables for key in ("status", "value", "variable"))
    whole = whole and "flag_meanings" in dataset["obs_status"].attrs
    parts = [_table("What xrda understood", _sections(understood(dataset)))]
    return f"<div>{''.join([*(_findings(dataset) if whole else ()), *parts])}</div>"
