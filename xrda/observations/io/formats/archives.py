"""What the large archives mean by their columns, as a table. Add a row to teach a new one."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from xrda.observations.io.flags import ACCEPTED
from xrda.observations.io.sheet import Column, Sheet


@dataclass(frozen=True)
class Convention:
    """A fact about each column whose whole name, in lower case with underscores, fits ``name``.

    What the file itself states about the column always outranks it.
    """

    name: str  # a pattern; its group "of" names the column that a flag belongs to
    beside: str = ""  # a pattern that some other column's name must fit
    cited: str = ""  # a pattern that the column's attribute "conventions" must contain
    alias: str = ""
    units: str | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    idle: str = ""  # why the column is not read


def _codes(**meanings: list[int]) -> dict[str, Any]:
    words = [word for word, codes in meanings.items() for _ in codes]
    codes = [code for listed in meanings.values() for code in listed]
    return {"flag_values": codes, "flag_meanings": " ".join(words)}


_ARGO = {
    "flag_values": list(range(10)),
    "flag_meanings": "no_qc good probably_good probably_bad bad changed not_used not_used "
    "estimated missing",
}
_QARTOD = {"flag_values": [1, 2, 3, 4, 9], "flag_meanings": "pass unknown suspect fail missing"}
_WOCE = _codes(good=[2, 6, 7], bad=[1, 3, 4, 5, 8, 9])
_OF_ARGO, _OF_USGS, _OF_WOCE = "data_mode|platform_number|juld", "agency_cd", "ctdprs"
_DAILY_MEAN = {"cell_methods": "time: mean"}

# The first row that fits a column holds.
CONVENTIONS = (
    # GHRSST
    Convention("quality_level", attrs={ACCEPTED: [4, 5, ""]}),
    Convention("l2p_flags", beside="quality_level", idle="quality_level sums it up"),
    # WOCE and CCHDO
    Convention(r"\w+_flag_w", attrs=_WOCE),
    Convention(r"\w+", cited="(?i)woce", attrs=_WOCE),
    Convention("ctdprs", alias="sea_water_pressure", units="dbar"),
    Convention("depth", beside=_OF_WOCE, idle="it is the sea floor's"),
    # Argo and Copernicus
    Convention(r"profile_\w+_qc", idle="it sums up the flags of a profile"),
    Convention(r"\w+", cited="reference table 2$", attrs=_ARGO),
    Convention(r"\w+_qc", beside=_OF_ARGO, attrs=_ARGO),
    # QARTOD
    Convention(r"\w*(qartod|qc_agg)\w*", attrs=_QARTOD),
    # The World Ocean Database
    Convention(r"(?P<of>\w+)_wod(profile)?flag", attrs={ACCEPTED: [0, ""]}),
    Convention(r"\w+_origflag", idle="the database's own flag replaces it"),
    # GHCN: any letter names a check that failed.
    Convention("q_?flag", beside="element", attrs={ACCEPTED: [""]}),
    Convention("[ms]_?flag", beside="element", idle="it names the method or the source"),
    Convention("obs_time", beside="element", idle="it is the hour at which the day was read"),
    # The USGS
    Convention("dec_lat_va", beside=_OF_USGS, alias="latitude"),
    Convention("dec_long_va", beside=_OF_USGS, alias="longitude"),
    *(
        Convention(rf"\d+_{code}{statistic}", beside=_OF_USGS, units=units, attrs=attrs)
        for code, units in {"00060": "ft3/s", "00065": "ft", "00010": "degC"}.items()
        for statistic, attrs in (("_00003", _DAILY_MEAN), (r"(_\d{5})?", {}))
    ),
    # Dates that are named by their spelling
    Convention(r"(yy)?yy[_/]?mm[_/]?dd([_t]?hh(:?mm(:?ss)?)?)?", alias="date"),
)


def _fits(convention: Convention, column: Column, sheet: Sheet) -> re.Match[str] | None:
    if not (match := re.fullmatch(convention.name, Column(column.name).meaning)):
        return None
    names = (Column(other.name).meaning for other in sheet.every)
    accompanied = not convention.beside or any(re.fullmatch(convention.beside, n) for n in names)
    cited = re.search(convention.cited, str(column.attrs.get("conventions", "")))
    return match if accompanied and cited else None


def _explained(column: Column, convention: Convention) -> Column:
    attrs = dict(convention.attrs)
    if "flag_meanings" in column.attrs and ACCEPTED not in attrs:
        attrs = {}
    return replace(
        column,
        alias=column.alias or convention.alias,
        units=column.units or convention.units,
        attrs=attrs | dict(column.attrs),
    )


def apply_conventions(sheet: Sheet) -> None:
    for place, column in enumerate(sheet.every):
        for convention in CONVENTIONS:
            if not (match := _fits(convention, column, sheet)):
                continue
            explained = _explained(column, convention)
            if (stem := match.groupdict().get("of")) and (owner := sheet.named(stem)):
                explained = replace(
                    explained, attrs={**explained.attrs, "xrda_flag_of": owner.name}
                )
            if convention.idle:
                sheet.roles[column.name] = f"unused: {convention.idle}"
            sheet.every[place] = explained
            break
