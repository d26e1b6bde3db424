"""Which values a source's quality flags rule out."""

import re
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from xrda.arrays import BoolArray, FloatArray
from xrda.errors import InputError, warn
from xrda.observations.io.flag_words import is_bad
from xrda.observations.io.numbers import as_labels, to_numbers
from xrda.observations.io.sheet import Column, Sheet, same_name

ACCEPTED = "xrda_accepted"  # the attribute in which an archive's table lists its good codes
_WORD = r"qc|qa|qf|flags?|quality|qartod|cd"
FLAG_NAME = r"(\w+_)?(qc|qa|qf|flags?|quality|qartod)(_\w+)?|preqc|\w+(qc|flag)"
_GENERAL = rf"((obs|data|value|pre)_?)?({_WORD})(_?(flags?|level|code|control))?"


def ancillaries(column: Column, sheet: Sheet) -> list[Column]:
    """The columns that this one's attributes link to."""
    names: list[str] = []
    for key in ("ancillary_variables", "quality_flag", "quality_flags"):
        listed = column.attrs.get(key, ())
        names += (
            re.split(r"[\s,]+", listed) if isinstance(listed, str) else np.ravel(listed).tolist()
        )
    return [other for other in sheet.every if other.name in names]


def _is_flag(column: Column) -> bool:
    said = {"flag_values", "flag_masks", "flag_meanings", ACCEPTED} & {*column.attrs}
    return bool(
        said or column.standard.endswith("_flag") or re.fullmatch(FLAG_NAME, column.meaning)
    )


def _own_flags(column: Column, sheet: Sheet) -> list[Column]:
    stem = re.escape(Column(column.name).meaning)
    pattern = rf"{stem}_?({_WORD})(_\w+)?|({_WORD})_{stem}"
    flags = [linked for linked in ancillaries(column, sheet) if _is_flag(linked)]
    flags += [other for other in sheet.every if stem and re.fullmatch(pattern, other.meaning)]
    flags += [flag for flag in sheet.every if flag.attrs.get("xrda_flag_of") == column.name]
    return list(dict.fromkeys(flags))


def _listed(value: Any) -> list[str]:
    items = value.replace(",", " ").split() if isinstance(value, str) else np.ravel(value).tolist()
    return as_labels(pd.Series(items, dtype=object)).tolist()


def _meanings(column: Column, code: str) -> list[str] | None:
    """What a code stands for; None if the column's attributes do not say."""
    words = str(column.attrs.get("flag_meanings", "")).split()
    values, masks = (_listed(column.attrs.get(k, ())) for k in ("flag_values", "flag_masks"))
    if not words:
        return [code] if re.fullmatch(r"[A-Za-z_ ]{2,}", code) else None
    if len(masks) == len(words) and re.fullmatch(r"-?\d+", code):
        bits = [int(code) & int(mask) for mask in masks]
        wanted = map(int, values if len(values) == len(masks) else masks)
        return [word for word, has, want in zip(words, bits, wanted, strict=True) if has == want]
    known = len(values) == len(words) and code in values
    return [words[values.index(code)]] if known else None


def _within(values: FloatArray, limits: slice) -> BoolArray:
    """Both ends count, even where single precision has moved a value off one."""
    ends = [limits.start, limits.stop]
    if limits.step is not None or not all(end is None or isinstance(end, Real) for end in ends):
        raise InputError(f"A range in quality= is two numbers, as in slice(0.75, None): {limits}.")
    slack = 1e-6 * np.abs(values)
    above = values + slack >= (-np.inf if limits.start is None else limits.start)
    return above & (values - slack <= (np.inf if limits.stop is None else limits.stop))


class Flags:
    """Judges a sheet's quality flags. ``quality`` is as the user gave it."""

    def __init__(self, sheet: Sheet, quality: Any) -> None:
        self._sheet = sheet
        self._quality = quality
        self._given = {}
        for name, accepted in quality.items() if isinstance(quality, Mapping) else ():
            if column := sheet.named(str(name)):
                several = isinstance(accepted, Iterable) and not isinstance(accepted, str | bytes)
                self._given[column] = list(accepted) if several else [accepted]
        self._verdicts: dict[Column, BoolArray] = {}
        self._owners = {flag: owner for owner in sheet.every for flag in _own_flags(owner, sheet)}

    def _judge(self, column: Column) -> BoolArray:
        numbers, distinct = pd.factorize(column.values, use_na_sentinel=False)
        codes = as_labels(pd.Series(distinct)).tolist()
        meanings = [_meanings(column, code) for code in codes]
        if (listed := self._given.get(column, column.attrs.get(ACCEPTED))) is not None:
            ranges = [choice for choice in listed if isinstance(choice, slice)]
            singles = [choice for choice in listed if not isinstance(choice, slice)]
            accepted = set(as_labels(pd.Series(singles, dtype=object)))
            kept = np.array(
                [
                    code in accepted or bool(words and {*words} <= accepted)
                    for code, words in zip(codes, meanings, strict=True)
                ]
            )
            for limits in ranges:
                kept |= _within(
                    to_numbers(pd.Series(distinct), self._sheet.where(column))[0], limits
                )
            return ~kept[numbers]
        verdicts = [[None] if words is None else [*map(is_bad, words)] for words in meanings]
        unclear = [
            code
            for code, verdict in zip(codes, verdicts, strict=True)
            if code and None in verdict and not any(verdict)
        ]
        if unclear and (unclear != ["0"] or "flag_meanings" in column.attrs or len(codes) > 2):
            warn(
                f"The {self._sheet.where(column)} looks like a quality flag, but what its codes "
                f"{sorted(unclear)[:8]} say is not known, so their rows are used. List the codes "
                f"to accept with quality={{{column.name!r}: [...]}}, or pass quality=None."
            )
        return np.array([any(verdict) for verdict in verdicts])[numbers]

    def _of(self, value: Column) -> Iterator[Column]:
        sheet = self._sheet
        placing = ("at:", "level:", "time", "stamp")
        about = [
            value,
            *(placer for key, placer in sheet.columns.items() if key.startswith(placing)),
        ]
        about += [sheet.named(name) or value for name in value.attrs.get("xrda_from", ())]
        for column in dict.fromkeys(about):
            flags = _own_flags(column, sheet)
            whole = [
                flag
                for flag in flags
                if re.search("aggregate|qc_agg", flag.standard + flag.meaning)
            ]
            for candidate in flags:
                if whole and candidate not in whole and candidate not in self._given:
                    sheet.roles[candidate.name] = f"unused: {whole[0].name} sums it up"
                else:
                    yield candidate
        for candidate in sheet.every:
            general = re.fullmatch(f"{_GENERAL}|(position|time)_qc|q_?flag", candidate.meaning)
            if (general or candidate in self._given) and candidate not in self._owners:
                yield candidate

    def rejected(self, value: Column) -> BoolArray:
        bad = np.zeros(self._sheet.length, dtype=bool)
        in_use = {keyed.name for keyed in self._sheet.columns.values()}
        for column in self._of(value) if self._quality is not None else ():
            set_aside = column.renamed and not _is_flag(Column(column.alias))
            if column in self._given or not (column.name in in_use or set_aside):
                if column not in self._verdicts:
                    self._verdicts[column] = self._judge(column)
                bad |= self._verdicts[column]
                self._sheet.roles[column.name] = "quality flag"
        return bad

    def settle(self) -> None:
        """Give a role to the flags that were rightly left alone."""
        for column in self._sheet.spare:
            if self._quality is None and _is_flag(column):
                self._sheet.roles[column.name] = "unused: quality=None"
            elif column in self._owners:
                self._sheet.roles[column.name] = f"unused: the flag of {self._owners[column].name}"


def require_quality(quality: Any, offered: list[str]) -> None:
    if not (quality is None or isinstance(quality, Mapping) or str(quality) == "auto"):
        raise InputError(
            "quality must be 'auto', None, or a dict from a column to the values accepted, as in "
            f"{{'qc': [0, 1], 'qa_value': slice(0.75, None)}}, not {quality!r}."
        )
    for name in quality if isinstance(quality, Mapping) else ():
        if offered and not any(same_name(name, column) for column in offered):
            raise InputError(f"quality= names {name!r}, but the observations have {offered}.")
