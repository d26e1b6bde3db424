"""BUFR reports from stations, ships, aircraft and soundings, read through pdbufr."""

from pathlib import Path

import pandas as pd
import xarray as xr

from xrda.errors import InputError

# By the key of ecCodes: the column's name, and its units.
_PLACES = {
    "latitude": ("latitude", "degrees_north"),
    "longitude": ("longitude", "degrees_east"),
    "data_datetime": ("time", None),
    "WMO_station_id": ("station_id", None),
    "heightOfStationGroundAboveMeanSeaLevel": ("elevation", "m"),
    "heightOfStation": ("elevation", "m"),
    "pressure": ("pressure", "Pa"),
}
# By the key of ecCodes: the standard name, and the units.
_QUANTITIES = {
    "airTemperature": ("air_temperature", "K"),
    "airTemperatureAt2M": ("air_temperature", "K"),
    "dewpointTemperature": ("dew_point_temperature", "K"),
    "dewpointTemperatureAt2M": ("dew_point_temperature", "K"),
    "relativeHumidity": ("relative_humidity", "%"),
    "specificHumidity": ("specific_humidity", "kg kg-1"),
    "windSpeed": ("wind_speed", "m s-1"),
    "windSpeedAt10M": ("wind_speed", "m s-1"),
    "windDirection": ("wind_from_direction", "degree"),
    "windDirectionAt10M": ("wind_from_direction", "degree"),
    "nonCoordinatePressure": ("surface_air_pressure", "Pa"),
    "pressureReducedToMeanSeaLevel": ("air_pressure_at_mean_sea_level", "Pa"),
    "oceanographicWaterTemperature": ("sea_water_temperature", "K"),
    "totalSnowDepth": ("surface_snow_thickness", "m"),
}
_REMEDY = "Read it with pdbufr.read_bufr(path, columns=[...]), and pass the DataFrame."


def is_bufr(raw: bytes) -> bool:
    """A message may follow the heading of a bulletin. Its eighth byte is the edition."""
    start = raw[:128].find(b"BUFR")
    return start >= 0 and raw[start + 7 : start + 8] in (b"\x02", b"\x03", b"\x04")


def read_bufr(path: Path, label: str) -> xr.Dataset:
    try:
        import pdbufr
    except ImportError:
        raise InputError(f"Reading {label} needs pdbufr: pip install 'xrda[bufr]'.") from None
    names = {key: name for key, (name, _) in (_PLACES | _QUANTITIES).items()}
    parts = []
    for key in _QUANTITIES:
        try:
            part = pdbufr.read_bufr(path, [*_PLACES, key], required_columns=["latitude", key])
        except Exception as error:  # ecCodes has a class for each of its errors
            raise InputError(f"Cannot read {label} as BUFR: {error}. {_REMEDY}") from None
        if key in part and part[key].notna().any():
            part = part.dropna(subset=key).dropna(axis=1, how="all").rename(columns=names)
            parts.append(part.loc[:, ~part.columns.duplicated()])
    if not parts:
        raise InputError(f"{label} has none of the quantities {list(_QUANTITIES)}. {_REMEDY}")
    table = pd.concat(parts)
    places = [name for name in dict.fromkeys(names[key] for key in _PLACES) if name in table]
    table = table.groupby(places, dropna=False, sort=False).first().reset_index().infer_objects()
    dataset = xr.Dataset({name: ("obs", column.to_numpy()) for name, column in table.items()})
    for key, (name, units) in (_PLACES | _QUANTITIES).items():
        if name in dataset and units:
            dataset[name].attrs = {"units": units} | (
                {"standard_name": name} if key in _QUANTITIES else {}
            )
    return dataset
