"""Conversion between units as CF files and people spell them.

CF follows UDUNITS, whose Python binding has no wheels for ARM Linux. So pint does the algebra, with
UDUNITS's meanings, and the tests compare the two over all of its names.
"""

import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from xrda.errors import InputError

_UNSTATED = {"", "none", "nan", "unknown", "-", "~", "n/a"}
_DEGREES = r"(°|º|˚|deg(ree)?s?)[ _.]*"
# pint would read "deg C" as a product, "C" as coulombs, "kt" as kilotonnes, "mb" as millibarns.
_SPELLINGS = {
    rf"({_DEGREES})?(c|celsius|centigrade)|℃": "degC",
    rf"({_DEGREES})?(f|fahrenheit)|℉": "degF",
    rf"({_DEGREES})?(k|kelvins?)": "K",
    rf"{_DEGREES}(n|e|t|north|east|true)?": "degree",
    r"kts?|kn|knots?": "knot",
    r"mb|mbar|millibars?|hpa": "hPa",
    r"kph|km/?h": "km/h",
    r"gpm|m ?a\.?s\.?l\.?|masl|m amsl": "m",
    r"psu|pss(-?78)?|practical_salinity_units?": "psu",
    r"cfs": "ft**3/s",
    r"cms|cumecs?": "m**3/s",
    r"mm_?hg": "mmHg",
    r"%": "percent",
    r"dbars?|decibars?": "dbar",
    r"its-?90|ipts-?68": "degC",
    r"\(?0 ?- ?1\)?|fraction": "1",
}

# Archives that write in capitals mean these, and never megametres or siemens.
_IN_CAPITALS = (
    r"in(ch(es)?)?|feet|foot|ft|met(er|re)s?|[ckm]?m|s|sec|[mu]?mol|[kmu]?g|m?l|mph|pp[mb]|percent"
)

# Names that pint lacks, or reads otherwise than UDUNITS.
_DEFINITIONS = """
barrel = 0.158987304 m**3 = bbl
calorie = 4.1868 J = cal = IT_calorie
year = 365.242198781 day = yr
month = year / 12
eon = 1e9 year
therm = 105480400 J = thm
EC_therm = 105506000 J
boiler_horsepower = 9809.5 W
cycles_per_second = 2 * pi / s = cps
printers_point = 3.514598e-4 m
pica = 12 printers_point = _ = printers_pica
big_point = inch / 72
langley = 41840 J / m**2 = Ly
light_year = 9.46073e15 m = ly
thermochemical_calorie = 4.184 J = cal_th
ton_TNT = 4.184e9 J = tTNT
nmile = 1852 m
US_survey_foot = 1200 / 3937 m = _ = US_survey_feet
US_survey_yard = 3 US_survey_foot
US_survey_mile = 5280 US_survey_foot = _ = US_statute_mile
Julian_year = 365.25 day
Gregorian_year = 365.2425 day
dobson = 4.462e-4 mol / m**2 = DU
potential_vorticity_unit = 1e-6 m**2 / s * K / kg = PVU
ppmv = 1e-6
ppb = 1e-9 = _ = ppbv
ppt = 1e-12 = _ = pptv
ppq = 1e-15 = _ = ppqv
psu = 1e-3
"""
_SALINITIES = {"psu", "1", "1e-3", "0.001", "ppt", "g/kg", "g kg**-1"}
_NUMBER = r"(?:(10(?:\^|\*\*)?(?=[-+])|10(?:\^|\*\*))([-+]?\d+)|(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)[ *]*"


def stated(units: object) -> str | None:
    text = str(units).strip()
    return None if text.lower() in _UNSTATED else text


def units_of(attrs: Mapping[Any, Any]) -> str | None:
    """A variable's units. Practical salinity's "1" is the scale on which the ocean has 35."""
    units = stated(attrs.get("units"))
    return (
        "psu" if units == "1" and "practical_salinity" in str(attrs.get("standard_name")) else units
    )


def is_difference(attrs: Mapping[Any, Any]) -> bool:
    """Whether a temperature is a difference, which converts without the offset of its scale."""
    if "temperature:" in (metadata := str(attrs.get("units_metadata"))):
        return "difference" in metadata
    return bool(re.search("_anomaly$|^difference_|^change_", str(attrs.get("standard_name"))))


def _spelled_for_pint(units: str) -> str:
    for pattern, spelling in _SPELLINGS.items():
        if re.fullmatch(pattern, units.lower()):
            return spelling
    words = re.findall("[a-z]+", units.lower())
    if units.isupper() and all(re.fullmatch(_IN_CAPITALS, word) for word in words):
        units = units if units == "S" else units.lower()
    units = re.sub(rf"(?i)\b{_DEGREES}([CFK])\b", lambda match: _spelled_for_pint(match[0]), units)
    units = re.sub(r"(?<=[A-Za-z\d])[.·](?=[A-Za-z]{2}|[A-DF-Za-df-z])", " ", units)
    return re.sub(r"(?<=[A-Za-z])(?<![\d.][eE])(-?\d+)", r"**\1", units)  # "m s-1"


@cache
def _registry() -> Any:
    import pint

    # pint keeps what it has worked out, so the definitions must come before any is used.
    registry: Any = pint.UnitRegistry(None, on_redefinition="ignore")
    registry.load_definitions(Path(pint.__file__).with_name("default_en.txt"))
    registry.load_definitions(_DEFINITIONS.splitlines())
    return registry


def _split(units: str) -> tuple[float, str]:
    """A leading factor, as in "1e-3 kg" or "10^-6", and the rest."""
    text = _spelled_for_pint(units)
    if not (number := re.match(_NUMBER, text, re.IGNORECASE)):
        return 1.0, text
    factor = 10.0 ** int(number[2]) if number[1] else float(number[3] + (number[4] or ""))
    return factor, re.sub(r"^/", "1/", text[number.end() :])


@cache
def conversion(
    source: str | None, target: str | None, what: str, difference: bool = False
) -> tuple[float, float]:
    """The factor and offset that take ``source`` to ``target``, if both are stated."""
    if source is None or target is None:
        return 1.0, 0.0
    both = {_spelled_for_pint(source), _spelled_for_pint(target)}
    # Salinity is about 35 under each of its spellings, though "ppt" is otherwise per trillion.
    salinity = both <= _SALINITIES and ("psu" in both or ("ppt" in both and "1" not in both))
    if len(both) == 1 or salinity:
        return 1.0, 0.0
    try:
        (times, unit) = _split(source)
        (per, goal) = _split(target)
        quantity = _registry().Quantity
        zero, unity = (quantity(value * times, unit).to(goal).magnitude / per for value in (0, 1))
    except Exception as error:  # pint's parser raises many kinds
        raise InputError(
            f"Cannot convert {what} from {source!r} to the prior's {target!r}: {error}. Convert "
            "the values yourself, or correct the units with obs_units={column: units}."
        ) from None
    return float(f"{unity - zero:.13g}"), 0.0 if difference else float(zero)


def same_kind(first: str, second: str) -> bool:
    """Whether one converts to the other."""
    try:
        return bool(conversion(first, second, ""))
    except InputError:
        return False


def same_units(first: str | None, second: str | None) -> bool:
    """Whether they are spellings of one unit, or either is not stated."""
    try:
        return conversion(first, second, "") == (1.0, 0.0)
    except InputError:
        return False
