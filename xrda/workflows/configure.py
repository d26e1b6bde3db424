"""Recording choices that detection cannot make."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from xrda.errors import InputError, require_positive
from xrda.grid.attachments import CONFIGURATION, attach, attached
from xrda.grid.layout import Layout
from xrda.grid.roles import ROLES, member_dimension, role_of

_ALIASES = {"lat": "latitude", "lon": "longitude", "z": "vertical", "t": "time"}


def _names(dataset: xr.Dataset, option: str, given: Any, dims_only: bool = False) -> list[str]:
    names = [given] if isinstance(given, str) else list(given)
    known = list(dict.fromkeys([*dataset.dims, *(() if dims_only else dataset.variables)]))
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"{option} names {unknown}, but the Dataset has {known}. Choose among those."
        )
    return names


def _coords(dataset: xr.Dataset, coords: Any) -> dict[str, str] | list[str]:
    if isinstance(coords, Mapping):
        roles = {_ALIASES.get(str(k).lower(), str(k).lower()): name for k, name in coords.items()}
        if unknown := sorted(set(roles) - set(ROLES)):
            raise InputError(f"coords has the roles {unknown}. Its keys must be among {ROLES}.")
        _names(dataset, "coords", roles.values())
        return roles
    names = _names(dataset, "coords", coords)
    found = {role_of(name, dataset[name].variable) or "": name for name in names}
    if {"latitude", "longitude"} <= set(found) and len(found) == len(names) and "" not in found:
        return found
    return names


def configure(
    dataset: xr.Dataset,
    *,
    member_dim: str | None,
    coords: Mapping[str, str] | Sequence[str] | None,
    periodic: Mapping[str, float | None] | None,
    batch_dims: Sequence[str] | None,
) -> xr.Dataset:
    settings = attached(dataset, CONFIGURATION) or {}
    if member_dim is not None:
        settings["member_dim"] = member_dimension(dataset, member_dim)
    if coords is not None:
        settings["coords"] = _coords(dataset, coords)
    if batch_dims is not None:
        settings["batch_dims"] = _names(dataset, "batch_dims", batch_dims, dims_only=True)
    if periodic is not None:
        if not isinstance(periodic, Mapping):
            raise InputError(f"periodic must give periods, as in {{'x': 40.0}}, not {periodic!r}.")
        settings["periodic"] = {
            name: periodic[name] or None for name in _names(dataset, "periodic", periodic)
        }
        for name, period in periodic.items():
            if period is not None and period is not False:
                require_positive(f"The period of {name!r}", period)
    member = member_dimension(dataset, settings.get("member_dim"))
    if member in settings.get("batch_dims", ()):
        raise InputError(f"{member!r} cannot be both the member dimension and in batch_dims.")
    configured = attach(dataset, CONFIGURATION, settings)
    if periodic:
        _check_periods(Layout(configured, ensemble=member is not None), settings["periodic"])
    return configured


def _check_periods(layout: Layout, periods: Mapping[str, float | None]) -> None:
    charts = [field.horizontal.chart for field in layout.fields.values() if field.horizontal]
    for name, period in periods.items():
        chart = next((chart for chart in charts if name in chart.names[chart.spherical :]), None)
        if chart is None:
            raise InputError(
                f"{name!r} is not a planar axis or a longitude, so it cannot be periodic."
            )
        span = float(layout.dataset[name].max() - layout.dataset[name].min())
        if period and (period != 360 if chart.spherical else period < span):
            needed = "360" if chart.spherical else f"at least its span, {span:g}"
            raise InputError(f"The period of {name!r} is {period:g}, but must be {needed}.")
