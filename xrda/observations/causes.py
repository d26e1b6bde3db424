"""The likeliest reason why innovations are larger than they should be."""

import numpy as np
import pandas as pd

from xrda.arrays import FloatArray, groups
from xrda.observations.predicted import Predicted
from xrda.observations.table import Table

_CONSISTENT = 2.5  # mean square, in units of what is expected
_FACTORS = {
    "knots against m/s": 0.5144,
    "km/h against m/s": 1 / 3.6,
    "feet against metres": 0.3048,
    "inches against millimetres": 25.4,
    "tenths": 0.1,
    "centimetres against millimetres": 10.0,
    "per cent against a fraction": 0.01,
}


def _explained(innovation: FloatArray, by: FloatArray) -> bool:
    """Whether the innovations, or their sizes, follow a column."""
    known = np.isfinite(by)
    if known.sum() < 8 or not np.ptp(by[known]):
        return False
    ranks = pd.DataFrame([by[known], innovation[known], np.abs(innovation[known])]).T.rank()
    return bool(ranks.corr()[0][1:].abs().max() > max(0.6, 3.5 / np.sqrt(known.sum())))


def _units(used: Predicted, expected: FloatArray, table: Table) -> str | None:
    for key, at in groups(table.variable[used.rows]).items():
        values, mean = used.values[at], used.mean[at]
        misfit = np.mean(((values - mean) / expected[at]) ** 2)
        for name, factor in _FACTORS.items() if misfit > _CONSISTENT else ():
            for ratio, words in ((factor, name), (1 / factor, f"the reverse of {name}")):
                left = np.mean(((values * ratio - mean) / expected[at]) ** 2)
                if left < min(misfit, np.mean((mean / expected[at]) ** 2)) / 10:
                    return (
                        f"The values of {table.names[key]!r} would fit if multiplied by "
                        f"{ratio:.4g}, as with {words}. Check their units, and state them with "
                        "obs_units=."
                    )
    return None


def likelier_cause(table: Table, used: Predicted) -> str:
    """A sentence, or nothing if a narrow ensemble is as likely as anything."""
    expected = np.hypot(used.spread, used.error * used.error_factor)
    scaled, rows = used.innovation / expected, used.rows
    if sentence := _units(used, expected, table):
        return sentence
    for source in table.sheets:
        for name, kind in source.suspects.items():
            return f"The likely cause is the unused column {name!r}, which looks like a {kind}."
    order, few = np.argsort(-np.abs(scaled)), max(len(rows) // 20, 1)
    if len(rows) > 4 and np.mean(scaled[order[few:]] ** 2) < min(1.5, np.mean(scaled**2) / 3):
        return (
            f"A few gross errors explain this, the largest in {table.describe(rows[order[0]])}. "
            "Correct or drop them, or lower outlier_threshold=."
        )
    for key in table.entries:
        if key in ("time", "when") and _explained(scaled, table.numbers(key)[rows]):
            remedy = "times='each'" if key == "when" else "a shorter time_window="
            return f"They follow the observations' time. Check its zone, or use {remedy}."
        if key.startswith(("level:", "elevation")) and _explained(scaled, table.numbers(key)[rows]):
            return (
                f"They follow the observations' {key.removeprefix('level:')}. Check the units and "
                "the sign of that level, and that the prior has its ground or its levels."
            )
    return ""
