"""From a command's options to the accessor's arguments."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import xarray as xr

from xrda.cli import files
from xrda.errors import InputError


def _coords(argument: Any) -> dict[str, Any] | None:
    if isinstance(argument, str):
        raise InputError(f"--coord needs a role, as in --coord vertical={argument}.")
    coords: dict[str, Any] = {}
    for key, name in (argument or {}).items():
        variable, _, role = key.rpartition(":")
        (coords.setdefault(variable, {}) if variable else coords)[role] = name
    return coords or None


def _bounds(argument: Any) -> Any:
    if isinstance(argument, str):
        return argument.lower() != "none"
    return {
        name: [end.strip() or None for end in ends.split(",")] for name, ends in argument.items()
    }


def opened(options: Namespace) -> xr.Dataset:
    lazy = getattr(options, "lazy", False)
    dataset = files.open_ensemble(options.ensemble, options.member_dim, lazy)
    dataset = files.with_grid(dataset, options.grid) if options.grid else dataset
    chosen = {
        "member_dim": options.member_dim,
        "coords": _coords(options.coord),
        "mask": options.mask,
        "variables": options.variable,
    }
    if options.bounds:
        return dataset.da.configure(**chosen, bounds=_bounds(options.bounds))
    return dataset.da.configure(**chosen) if any(chosen.values()) else dataset


def _accepted(text: str) -> str | slice:
    if ends := re.fullmatch(r"(-?\d*\.?\d+)?:(-?\d*\.?\d+)?", text):
        return slice(*(None if end is None else float(end) for end in ends.groups()))
    return text


def _quality(argument: Any) -> Any:
    if isinstance(argument, dict):
        return {column: list(map(_accepted, text.split(","))) for column, text in argument.items()}
    return "auto" if argument is None else None if argument.lower() == "none" else argument


def reading_options(options: Namespace) -> dict[str, Any]:
    keys = "obs_error", "obs_units", "time_window", "time_format", "transform", "position"
    more = {"columns": options.column, "quality": _quality(options.quality)}
    return {key: getattr(options, key) for key in keys if key in options} | more


def times_of(argument: str | None) -> Any:
    if argument is None or re.fullmatch(r"\d*[A-Za-z]+(-[A-Z]+)?", argument):
        return argument
    parts = [part.strip() for part in argument.split(",")]
    numbers = all(re.fullmatch(r"-?\d{1,5}(\.\d*)?", part) for part in parts)
    return [*map(float, parts)] if numbers else parts


def sources(options: Namespace, obs: Any) -> Any:
    return [obs, options.stations] if options.stations else obs


def input_paths(options: Namespace) -> list[Path]:
    return [
        path for path in (*options.ensemble, options.obs, options.grid, options.stations) if path
    ]
