"""DART's observation sequences, in their text form."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError

_VERTICALS = {-1: "elevation", 1: "model_level", 2: "pressure", 3: "altitude"}
_UNITS = {"elevation": "m", "pressure": "Pa", "altitude": "m", "depth": "m"}
_OCEAN = r"(ARGO|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|CTD|XCTD|STD|MBT|XBT|DBT|APB|ADCP)_.*"
_AIR = r"(RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AMDAR)_"
_STANDARD_NAMES = {
    r".*_U_(WIND_COMPONENT|10_METER_WIND)": "eastward_wind",
    r".*_V_(WIND_COMPONENT|10_METER_WIND)": "northward_wind",
    r".*_U_CURRENT_COMPONENT": "eastward_sea_water_velocity",
    r".*_V_CURRENT_COMPONENT": "northward_sea_water_velocity",
    _AIR + "TEMPERATURE": "air_temperature",
    _AIR + "SPECIFIC_HUMIDITY": "specific_humidity",
}
_MISSING = -888888.0
_DAYS_BEFORE_1970 = 134774  # from 1601


def is_obs_sequence(raw: bytes) -> bool:
    return raw[:100].split()[:1] == [b"obs_sequence"] or raw[4:16] == b"obs_sequence"


def _flags(name: str, codes: np.ndarray) -> dict[str, Any]:
    """DART's own codes 6 and 7 reject the value. Its others are about that run's model."""
    known = np.unique(codes)
    bad = np.isin(known, (6, 7)) if name.startswith("DART") else known > 3
    return {"flag_values": known, "flag_meanings": " ".join(np.where(bad, "bad", "good"))}


def _record(lines: list[str], copy: int, copies: int, checks: int, types: dict[int, str]) -> Any:
    definition = lines.index("obdef")
    kind = lines.index("kind")
    place = [float(word) for word in " ".join(lines[definition + 2 : kind]).split()]
    seconds, days = map(int, lines[-2].split())
    name = types.get(int(lines[kind + 1]), f"identity {lines[kind + 1]}")
    row = {"variable": name, "value": float(lines[copy]), "error": float(lines[-1]) ** 0.5}
    row["time"] = (days - _DAYS_BEFORE_1970) * 86400 + seconds
    if lines[definition + 1] == "loc3d":
        row["longitude"], row["latitude"] = np.rad2deg(place[:2])
        if vertical := _VERTICALS.get(int(place[3])):
            deep = vertical == "altitude" and re.fullmatch(_OCEAN, name)
            row["depth" if deep else vertical] = place[2]
    else:
        row |= dict(zip("xyz", place, strict=False))
    return row, [float(line) for line in lines[copies : copies + checks]]


def _read(text: str) -> xr.Dataset:
    head, *records = re.split(r"(?m)^\s*OBS +\d+\s*$", re.sub(r"(?<=\d)D(?=[-+]\d)", "E", text))
    lines = [line.strip() for line in head.strip().splitlines()]
    count = int(lines[2])
    types = {int(line.split()[0]): line.split()[1] for line in lines[3 : 3 + count]}
    copies, checks = map(int, re.findall(r"\d+", lines[3 + count]))
    if len(records) != (stated := int(re.findall(r"\d+", lines[4 + count])[0])):
        raise ValueError(f"it has {len(records)} of its {stated} observations")
    names = lines[5 + count : 5 + count + copies + checks]
    copy = [place for place, name in enumerate(names[:copies]) if "observation" in name.lower()][0]  # noqa: RUF015
    parsed = [
        _record([line.strip() for line in record.strip().splitlines()], copy, copies, checks, types)
        for record in records
    ]
    dataset = xr.Dataset()
    for key in dict.fromkeys(key for row, _ in parsed for key in row):
        values = np.array([row.get(key, np.nan) for row, _ in parsed])
        values = np.where(values == _MISSING, np.nan, values) if key != "variable" else values
        dataset[key] = "obs", values, {"units": _UNITS[key]} if key in _UNITS else {}
    if not parsed:
        return dataset
    for name, codes in zip(
        names[copies:], np.array([quality for _, quality in parsed]).T, strict=True
    ):
        dataset[name] = "obs", codes, _flags(name, codes)
    dataset["value"].attrs["ancillary_variables"] = names[copies:]
    dataset["time"].attrs["units"] = "seconds since 1970-01-01"
    dataset["variable"].attrs["standard_names"] = {
        name: standard
        for name in types.values()
        for pattern, standard in _STANDARD_NAMES.items()
        if re.fullmatch(pattern, name)
    }
    return dataset


def read_obs_sequence(raw: bytes, label: str) -> xr.Dataset:
    try:
        return _read(raw.decode("ascii"))
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"Cannot read {label} as a DART observation sequence: {error}. It must be whole, have "
            "a copy named 'observation', and be text, which DART's obs_sequence_tool can write."
        ) from None
