"""Conversion between units as CF files and people spell them."""

import re
from functools import cache
from typing import Any

from xrda.errors import InputError

_UNSTATED = {"", "none", "nan", "unknown", "-", "~", "n/a"}
_DEGREES = r"(°|º|˚|deg(ree)?s?)[ _.]*"
# pint would read "deg C" as a product, "C" as coulombs, "kt" as kilotonnes, "mb" as millibarns.
_SPELLINGS = {
    rf"({_DEGREES})?(c|celsius|centigrade)|℃": "degC",
    rf"({_DEGREES})?(f|fahrenheit)|℉": "degF",
    rf"({_DEGREES})?(k|kelvins?)": "K",
    rf"{_DEGREES}(n|e|north|east|true)?": "degree",
    r"kts?|kn|knots?": "knot",
    r"mb|mbar|millibars?|hpa": "hPa",
    r"kph|km/?h": "km/h",
    r"gpm|m ?a\.?s\.?l\.?|masl|m amsl": "m",
    r"psu|pss-?78": "1e-3",
    r"%": "percent",
    r"\(?0 ?- ?1\)?|fraction": "1",
}


def stated(units: object) -> str | None:
    text = str(units).strip()
    return None if text.lower() in _UNSTATED else text


def _spelled_for_pint(units: str) -> str:
    for pattern, spelling in _SPELLINGS.items():
        if re.fullmatch(pattern, units.lower()):
            return spelling
    units = re.sub(r"(?<=[A-Za-z])\.(?=[A-Za-z])", " ", units)
    return re.sub(r"(?<=[A-Za-z])(?<!\de)(-?\d+)", r"**\1", units)  # "m s-1"


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def conversion(source: str | None, target: str | None, what: str) -> tuple[float, float]:
    """The factor and offset that take ``source`` to ``target``, if both are stated."""
    if source is None or target is None or _spelled_for_pint(source) == _spelled_for_pint(target):
        return 1.0, 0.0
    registry = _registry()

    def split(units: str) -> tuple[float, Any]:
        text = _spelled_for_pint(units)
        number = re.match(r"\d[\d.]*(e[-+]?\d+)?(\s+|$)", text)
        return (float(number[0]), text[number.end() :]) if number else (1.0, text)

    try:
        (times, unit), (per, goal) = split(source), split(target)
        zero, one = (registry.Quantity(at * times, unit).to(goal).magnitude / per for at in (0, 1))
    except Exception as error:  # pint's parser raises many kinds
        raise InputError(
            f"Cannot convert {what} from {source!r} to the prior's {target!r}: {error}. Convert "
            "the values yourself, or correct the units with obs_units={column: units}."
        ) from None
    return float(f"{one - zero:.13g}"), float(zero)


def same_units(first: str | None, second: str | None) -> bool:
    """Whether they are spellings of one unit, or either is not stated."""
    try:
        return conversion(first, second, "") == (1.0, 0.0)
    except InputError:
        return False
