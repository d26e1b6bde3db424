"""What a match's result and warnings say of the fit, by observation and by label."""

import re
import warnings
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.errors import warn
from xrda.grid.clock import Clock
from xrda.observations.io.numbers import as_text
from xrda.observations.predicted import Predicted
from xrda.observations.responses import unit_factors
from xrda.observations.table import Table
from xrda.storage.results import MARK, Variables

CONFLICT = 5.0  # standard deviations of the innovation, which chance all but never reaches
POOR_MISFIT = 10.0  # the members then miss the data by three errors
_NAMED = 5  # groups in a warning
_NOT_LABELS = r"\(index\)|(obs_)?(values?|errors?)|units?"


def in_conflict(predicted: Predicted, threshold: float) -> BoolArray:
    """The observations that lie so many standard deviations off, and beyond every member."""
    innovation = predicted.innovation
    anomalies = predicted.anomalies
    beyond = (innovation > anomalies.max(axis=1)) | (innovation < anomalies.min(axis=1))
    return beyond & (np.abs(innovation) > threshold * np.hypot(predicted.spread, predicted.error))


def _group_names(table: Table) -> np.ndarray:
    """Each entry's site, or another label in words, or else its row."""
    names = [table.entries.get("id"), table.entries.get("platform")]
    dated = np.isfinite(table.numbers("when")).any()
    names += [
        column
        for key, column in table.labels.items()
        if column.dtype.kind in "OUT"
        and not re.fullmatch(_NOT_LABELS, str(key))
        and not (dated and re.search("time|date", str(key)))
    ]
    column = next((column for column in names if column is not None), None)
    if column is None:
        return np.array([f"row {row}" for row in table.entries["row"]])
    return as_text(column).to_numpy()


def _largest(sizes: pd.Series, spelled: str) -> str:
    sizes = sizes.sort_values(ascending=False, kind="stable")
    listed = [f"{name} ({size:{spelled}})" for name, size in sizes[:_NAMED].items()]
    return ", ".join(listed) + (f", and {len(sizes) - _NAMED} more" if len(sizes) > _NAMED else "")


def warn_of_conflicts(table: Table, rows: IntArray, left_out: bool) -> None:
    if len(rows):
        counts = pd.Series(_group_names(table)[rows]).value_counts()
        fate = (
            "They were left out as outliers."
            if left_out
            else f"They were kept; outlier_threshold={CONFLICT:g} leaves them out."
        )
        warn(
            f"{len(rows)} observations conflict with the prior, since no member comes near them: "
            f"{_largest(counts, 'd')}. Check them and their units, or widen the prior. {fate}"
        )


def warn_of_poor_match(table: Table, rows: IntArray, misfits: FloatArray, remedy: str) -> None:
    """Warn of a large misfit, and name the worst sites.

    ``misfits`` are those of the ``rows`` that were used.
    """
    if len(rows) and (misfit := np.nanmean(misfits)) > POOR_MISFIT:
        by_group = pd.Series(misfits).groupby(_group_names(table)[rows]).mean()
        warn(
            f"The match ends at a misfit of {misfit:,.0f}, where 1 to 2 is good. It is worst at "
            f"{_largest(by_group[by_group >= min(POOR_MISFIT, by_group.max())], ',.0f')}. Check "
            f"those data and their errors, widen the prior, or {remedy}."
        )


def warn_of_gaps(table: Table, gaps: BoolArray) -> None:
    """Warn of the responses that only some members lack. ``gaps`` are (row, member)."""
    if gaps.any():
        counts = pd.Series(gaps.sum(axis=1)).groupby(_group_names(table)).sum()
        warn(
            f"{gaps.any(axis=0).sum()} members lacked some responses in a run: "
            f"{_largest(counts[counts > 0], 'd')}. They were kept, and matched to the other data."
        )


def squared_residuals(table: Table, responses: FloatArray, error: FloatArray) -> FloatArray:
    """The squared residuals as (row, member), in observation errors."""
    responses = table.as_censored(slice(None), responses)
    return ((table.values[:, None] - responses) / np.where(error > 0, error, np.nan)[:, None]) ** 2


def known_mean(values: FloatArray, axis: int) -> FloatArray:
    """NaN where no value is known."""
    return np.ma.masked_invalid(values).mean(axis=axis).filled(np.nan)


def response_variables(
    table: Table, error: FloatArray, dim: str, prior: FloatArray, matched: FloatArray
) -> Variables:
    variables: Variables = {}
    for prefix, responses, whose in (("obs_prior", prior, "prior"), ("obs", matched, "matched")):
        attrs = {"long_name": f"response of each {whose} member", MARK: 1}
        variables[f"{prefix}_predicted"] = (dim, "obs"), responses.T.copy(), attrs
        meaning = f"mean squared residual of the {whose} members, in observation errors"
        misfit = known_mean(squared_residuals(table, responses, error), axis=1)
        variables[f"{prefix}_misfit"] = "obs", misfit, {"long_name": meaning, MARK: 1}
    return variables


def with_labels(result: xr.Dataset, table: Table) -> xr.Dataset:
    """The result with the table's own columns as coordinates along ``obs``, to group and to plot
    by.
    """
    labels = {}
    if np.isfinite(dates := table.numbers("when")).any():
        labels["time"] = Clock("date").labels(dates)
    for key, column in table.labels.items():
        if re.fullmatch(r"[a-z]\w*", str(key), re.ASCII) and not re.fullmatch(
            _NOT_LABELS, str(key)
        ):
            plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiumM"
            labels.setdefault(
                str(key), (column if plain else as_text(column).astype(object)).values
            )
    coords = {
        f"obs_{key}": ("obs", values.copy(), {"long_name": f"{key} of the observation", MARK: 1})
        for key, values in labels.items()
        if f"obs_{key}" not in result.variables
    }
    return result.assign_coords(coords)


def in_units_of_responses(result: xr.Dataset, table: Table, units: str) -> xr.Dataset:
    """The result, with what is said of the observations in the responses' units."""
    with warnings.catch_warnings(action="ignore"):  # it was said when they were compared
        factor, offset = unit_factors(units, table, np.arange(len(table)))
    stages = product(("prior", "analysis", "left_out"), ("mean", "spread"))
    for key in ("value", "error", "predicted", "prior_predicted", *map("_".join, stages)):
        variable = result.variables[f"obs_{key}"]
        variable.data = (variable.data - offset * (not key.endswith(("error", "spread")))) / factor
        variable.attrs |= {"units": units} if np.any((factor != 1) | (offset != 0)) else {}
    return result
