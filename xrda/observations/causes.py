"""The plain mistake, if there is one, that explains why observations disagree with the prior.

Each explanation gives the innovations as they would be without that mistake. It fits if little of
the misfit is then left. An ensemble that is only too narrow leaves every one of them wanting.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import cKDTree

from xrda.arrays import FloatArray, IntArray, groups
from xrda.observations.table import Table

_CONSISTENT = 2.5  # mean square, in units of what is expected
_FEWEST = 8  # observations that an explanation must rest on
_LEFT = 1 / 4  # of the misfit, after a correction that has nothing to fit
_LEFT_BY_UNITS = 1 / 10  # since so many factors are tried
_LEFT_BY_A_COLUMN = 1 / 3  # of the innovations' variance
_STANDARD_ERRORS = 4.0
_MOST_LABELS = 12
_FACTORS = {
    "knots against m/s": 0.5144,
    "km/h against m/s": 1 / 3.6,
    "feet against metres": 0.3048,
    "inches against millimetres": 25.4,
    "tenths": 0.1,
    "centimetres against millimetres": 10.0,
    "per cent against a fraction": 0.01,
}


@dataclass(frozen=True)
class Comparison:
    """Some entries of a table, which are its ``rows``, beside the prior."""

    table: Table
    rows: IntArray
    mean: FloatArray
    expected: FloatArray  # the size of an innovation
    vectors: Sequence[tuple[str, str]] = ()  # the names of each pair of components
    # The prior's mean at other entries, NaN where it has none. None if the prior is out of reach.
    predict: Callable[[Table], FloatArray] | None = None
    time_step: float | None = None  # between the prior's times
    in_days: bool = True  # whether times count in days

    @cached_property
    def entries(self) -> pd.DataFrame:
        return self.table.entries.iloc[self.rows].reset_index(drop=True)

    @cached_property
    def values(self) -> FloatArray:
        return self.table.values[self.rows]

    @cached_property
    def innovation(self) -> FloatArray:
        return self.values - self.mean

    def parts(self) -> Iterator[tuple[IntArray, str]]:
        """Where each sheet's values of each variable are, and their name in words."""
        for (sheet, name), part in self.entries.groupby(["sheet", "variable"]).indices.items():
            yield part, f"{name or 'the responses'!r} in {self.table.sheets[sheet].label}"

    def contradicts(self, part: IntArray) -> bool:
        limit = max(_CONSISTENT, special.chdtri(len(part), 1e-4) / len(part))
        return bool(np.mean((self.innovation[part] / self.expected[part]) ** 2) > limit)


class Explanation(NamedTuple):
    sentence: str
    part: IntArray  # of the comparison
    innovation: FloatArray  # there, once the mistake is undone
    most_left: float = _LEFT  # of the misfit


def _ratio(part: Any, whole: Any) -> float:
    return float(part) / max(float(whole), 1e-300)


def _values(comparison: Comparison) -> Iterator[Explanation]:
    for part, what in comparison.parts():
        values = comparison.values[part]
        mean = comparison.mean[part]
        yield Explanation(
            f"The values of {what} would fit with the opposite sign. Check which way they count.",
            part,
            -values - mean,
        )
        # Shrinking the values to nothing explains nothing, so the rest must be small beside the
        # prior.
        scale = min(1.0, _ratio(np.sum(mean**2), np.sum((values - mean) ** 2)))
        for name, factor in _FACTORS.items():
            for ratio, words in ((factor, name), (1 / factor, f"the reverse of {name}")):
                sentence = (
                    f"The values of {what} would fit if multiplied by {ratio:.4g}, as with "
                    f"{words}. "
                    "Check their units, and state them with obs_units=."
                )
                yield Explanation(
                    sentence=sentence,
                    part=part,
                    innovation=values * ratio - mean,
                    most_left=_LEFT_BY_UNITS * scale,
                )


def _pairs(comparison: Comparison) -> Iterator[tuple[IntArray, IntArray, str]]:
    """Where the two components are of the vectors that one row gives, for each sheet."""
    entries = comparison.entries[["sheet", "row", "variable"]].reset_index()
    for names in comparison.vectors:
        first, second = (entries[entries["variable"] == name] for name in names)
        for sheet, both in first.merge(second, on=["sheet", "row"]).groupby("sheet"):
            what = f"({', '.join(names)}) in {comparison.table.sheets[sheet].label}"
            yield both["index_x"].to_numpy(), both["index_y"].to_numpy(), what


def _vectors(comparison: Comparison) -> Iterator[Explanation]:
    for first, second, what in _pairs(comparison):
        seen = comparison.values[first] + 1j * comparison.values[second]
        predicted = comparison.mean[first] + 1j * comparison.mean[second]
        angle = np.angle(np.vdot(seen, predicted), deg=True)
        corrections = {
            "are reversed, as when a direction 'to' is taken for one 'from'. Change the sign of "
            "both components": -seen,
            "have their components exchanged, as when a direction from north is taken for one from "
            "east. Exchange the two": 1j * seen.conj(),
            "have their components exchanged and reversed, as when a direction 'from' is taken for "
            "an angle from east. Exchange the two, and change their signs": -1j * seen.conj(),
        }
        if abs(angle) < 165:
            way = "anticlockwise" if angle > 0 else "clockwise"
            words = (
                f"would fit if turned {abs(angle):.0f} degrees {way}. Check whether they are "
                "along a grid, or from magnetic north, and turn them"
            )
            corrections[words] = seen * np.exp(1j * np.deg2rad(angle))
        for words, corrected in corrections.items():
            left = corrected - predicted
            yield Explanation(
                f"The vectors {what} {words}.",
                np.append(first, second),
                np.append(left.real, left.imag),
            )


def _moves(comparison: Comparison) -> Iterator[tuple[str, dict[str, pd.Series]]]:
    """Other places and times that the rows may be of."""
    entries = comparison.entries
    for first, second in combinations(_positions(entries), 2):
        words = f"{first[3:]} and {second[3:]} exchanged. Swap the two columns"
        yield words, {first: entries[second], second: entries[first]}
    for key in {"at:latitude", "at:longitude"} & set(entries):
        yield f"the opposite sign of {key[3:]}. North and east are positive", {key: -entries[key]}
    if (step := comparison.time_step) and "time" in entries:
        # Time zones lie within 14 hours.
        most = int(np.clip(14 / 24 / step, 1, 14)) if comparison.in_days else 2
        for shift in step * np.array([*range(-most, 0), *range(1, most + 1)]):
            size = f"{abs(shift) * 24:g} hours" if comparison.in_days else f"{abs(shift):g}"
            words = (
                f"their times shifted {size} {'later' if shift > 0 else 'earlier'}. Check the time "
                "zone, and whether a time marks the start or the end of a period"
            )
            yield words, {key: entries[key] + shift for key in ("time", "start") if key in entries}


def _positions(entries: pd.DataFrame) -> list[str]:
    keys = [key for key in entries if key.startswith("at:") and entries[key].dtype.kind == "f"]
    return [key for key in keys if entries[key].notna().any()]


def _places(comparison: Comparison) -> Iterator[Explanation]:
    if comparison.predict is None:
        return
    for words, columns in _moves(comparison):
        mean = comparison.predict(
            Table(comparison.entries.assign(**columns), comparison.table.sheets)
        )
        for sheet, rows in groups(comparison.entries["sheet"].to_numpy()).items():
            if len(part := rows[np.isfinite(mean[rows])]) >= len(rows) / 3:
                sentence = (
                    f"The rows of {comparison.table.sheets[sheet].label} would fit with {words}."
                )
                yield Explanation(sentence, part, comparison.values[part] - mean[part])


def _fitted(column: pd.Series, target: FloatArray) -> FloatArray:
    """The ``target`` as a column predicts it: by the mean of each label, or along a line."""
    codes, labels = pd.factorize(column.astype(str), use_na_sentinel=False)
    if len(labels) <= min(_MOST_LABELS, len(column) // _FEWEST):
        return (np.bincount(codes, target) / np.bincount(codes))[codes]
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    known = np.abs(numbers) < 1e30
    if known.sum() < _FEWEST or not np.ptp(numbers[known]):
        return np.full(len(target), target.mean())
    numbers = np.where(known, numbers - numbers[known].mean(), 0.0)
    return target.mean() + numbers * (numbers @ target) / (numbers @ numbers)


def _tells_neighbours_apart(
    entries: pd.DataFrame, innovation: FloatArray, fitted: FloatArray
) -> bool:
    """Whether a column explains more than a broad pattern, which any forecast's error has."""
    points = entries[_positions(entries)].fillna(0.0).to_numpy(dtype=float)
    if not points.shape[1]:
        return True
    points = points / (points.std(axis=0) + 1e-300)
    nearest = cKDTree(points).query(points, 2)[1]
    neighbour = np.where(nearest[:, 0] == np.arange(len(points)), nearest[:, 1], nearest[:, 0])
    seen = innovation - innovation[neighbour]
    explained = fitted - fitted[neighbour]
    chance = np.linalg.norm(seen) * np.linalg.norm(explained) / np.sqrt(len(seen))
    return bool(seen @ explained > min(_STANDARD_ERRORS, 0.8 * np.sqrt(len(seen))) * chance)


def _columns_of(
    comparison: Comparison, part: IntArray
) -> Iterator[tuple[str, IntArray, pd.Series]]:
    """What to say if a column explains the misfit, where it is known, and its values there."""
    entries = comparison.entries.iloc[part]
    source = comparison.table.sheets[entries["sheet"].iloc[0]]
    sampled = entries["row"].isin(source.unread.index).to_numpy()
    for name, column in source.unread.items():
        sentence = (
            f"They follow the column {name!r} of {source.label}, which was not read. If it is a "
            "level, a time or a source, name it so with columns=. If it marks rows of another "
            "kind, "
            f"select the right ones. If it means nothing, use columns={{{name!r}: 'unused'}}."
        )
        yield sentence, part[sampled], column.loc[entries["row"][sampled]]
    for key in entries:
        if key in ("time", "when"):
            remedy = "times='each'" if key == "when" else "a shorter time_window="
            yield (
                f"They follow the observations' time. Check its zone, or use {remedy}.",
                part,
                entries[key],
            )
        elif key.startswith("level:"):
            sentence = (
                f"They follow the observations' {key.removeprefix('level:')}. Check the units and "
                "the sign of that level, and that the prior has its ground or its levels."
            )
            yield sentence, part, entries[key]


def _columns(comparison: Comparison) -> Iterator[Explanation]:
    for whole, _ in comparison.parts():
        for sentence, part, column in _columns_of(comparison, whole):
            if len(part) < 2 * _FEWEST:
                continue
            innovation = comparison.innovation[part]
            values = comparison.values[part]
            fitted = _fitted(column, innovation)
            left = _ratio(np.var(innovation - fitted), np.var(innovation))
            # Another quantity that was measured alongside follows the values more closely.
            left_of_values = _ratio(np.var(values - _fitted(column, values)), np.var(values))
            telling = left < min(_LEFT_BY_A_COLUMN, left_of_values + 0.05)
            if telling and _tells_neighbours_apart(
                comparison.entries.iloc[part], innovation, fitted
            ):
                yield Explanation(
                    sentence=sentence,
                    part=part,
                    innovation=innovation - fitted + fitted.mean(),
                    most_left=1.0,
                )


def _gross_errors(comparison: Comparison) -> str:
    squares = (comparison.innovation / comparison.expected) ** 2
    order = np.argsort(-squares)
    few = max(len(squares) // 20, 1)
    if len(squares) <= 4 or np.mean(squares[order[few:]]) >= min(1.5, np.mean(squares) / 3):
        return ""
    worst = comparison.table.describe(comparison.rows[order[0]])
    return (
        f"A few gross errors explain this, the largest in {worst}. Correct or drop them, or lower "
        "outlier_threshold=."
    )


def mistake(comparison: Comparison) -> str:
    """A sentence that names it with its remedy, or nothing if a poor ensemble is as likely."""
    if not any(comparison.contradicts(part) for part, _ in comparison.parts()):
        return ""
    best = ""
    most_saved = 0.0
    for explain in (_values, _vectors, _places, _columns):
        for sentence, part, innovation, most_left in explain(comparison):
            if len(part) < _FEWEST or not comparison.contradicts(part):
                continue
            before, after = (
                np.sum((residual / comparison.expected[part]) ** 2)
                for residual in (comparison.innovation[part], innovation)
            )
            if after < most_left * before and before - after > most_saved:
                best = sentence
                most_saved = before - after
    return best or _gross_errors(comparison)
