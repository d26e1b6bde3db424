"""Recording choices that detection cannot make."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from xrda.errors import InputError, require_positive, require_variables
from xrda.grid.attachments import CONFIGURATION, attach, attached
from xrda.grid.fields import Field
from xrda.grid.layout import Layout
from xrda.grid.roles import ROLES, member_dimension, role_of
from xrda.storage.results import without_diagnostics

_ALIASES = {"lat": "latitude", "lon": "longitude", "z": "vertical", "t": "time"}


def _names(dataset: xr.Dataset, option: str, choice: Any, dims_only: bool = False) -> list[str]:
    names = [choice] if isinstance(choice, str) else list(choice)
    known = list(dict.fromkeys([*dataset.dims, *(() if dims_only else dataset.variables)]))
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"{option} names {unknown}, but the Dataset has {known}. Choose among those."
        )
    return names


def _roles(dataset: xr.Dataset, coords: Mapping[Any, Any]) -> dict[str, Any]:
    roles = {_ALIASES.get(str(k).lower(), str(k).lower()): name for k, name in coords.items()}
    if unknown := sorted(set(roles) - set(ROLES)):
        raise InputError(f"coords has the roles {unknown}. Its keys must be among {ROLES}.")
    _names(dataset, "coords", roles.values())
    return roles


def _coords(dataset: xr.Dataset, coords: Any) -> dict[str, Any] | list[str]:
    if isinstance(coords, Mapping):
        by_variable = {
            name: choice for name, choice in coords.items() if isinstance(choice, Mapping)
        }
        _names(dataset, "coords", by_variable)
        shared = _roles(
            dataset, {k: choice for k, choice in coords.items() if k not in by_variable}
        )
        return shared | {
            f"variable:{name}": _roles(dataset, roles) for name, roles in by_variable.items()
        }
    names = _names(dataset, "coords", coords)
    by_role = {role_of(name, dataset[name].variable) or "": name for name in names}
    if (
        {"latitude", "longitude"} <= set(by_role)
        and len(by_role) == len(names)
        and "" not in by_role
    ):
        return by_role
    return names


def _bounds(dataset: xr.Dataset, bounds: Any) -> dict[str, list[float | None]]:
    example = "as in {'swe': (0, None)}"
    if not isinstance(bounds, Mapping):
        raise InputError(f"bounds must be False, or give each variable's limits, {example}.")
    require_variables("bounds", bounds, [*map(str, dataset.data_vars)])
    checked = {}
    for name, ends in bounds.items():
        try:
            lower, upper = (
                default if end is None else float(end)
                for end, default in zip(ends, (-math.inf, math.inf), strict=True)
            )
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not lower < upper:
            raise InputError(
                f"The bounds of {name!r} must be a lower and a higher number or None, {example}, "
                f"not {ends!r}."
            )
        checked[name] = [end if math.isfinite(end) else None for end in (lower, upper)]
    return checked


def configure(
    dataset: xr.Dataset,
    *,
    member_dim: str | None = None,
    coords: Mapping[str, Any] | Sequence[str] | None = None,
    periodic: Mapping[str, float | None] | None = None,
    batch_dims: Sequence[str] | None = None,
    mask: str | Mapping[str, str] | None = None,
    variables: str | Sequence[str] | None = None,
    bounds: Any = None,
) -> xr.Dataset:
    settings = attached(dataset, CONFIGURATION) or {}
    if member_dim is not None:
        settings["member_dim"] = member_dimension(dataset, member_dim)
    if coords is not None:
        old = settings.get("coords")
        new = _coords(dataset, coords)
        settings["coords"] = old | new if isinstance(old, dict) and isinstance(new, dict) else new
    if mask is not None:
        named = [*mask, *mask.values()] if isinstance(mask, Mapping) else mask
        if not isinstance(mask, str | Mapping):
            raise InputError("mask must be the name of a variable, or a dict of them by variable.")
        _names(dataset, "mask", named)
        settings["mask"] = mask if isinstance(mask, str) else dict(mask)
    if variables is not None:
        settings["variables"] = _names(dataset, "variables", variables)
    if bounds is not None:
        settings["bounds"] = bounds is not False and (settings.get("bounds") or {}) | _bounds(
            dataset, bounds
        )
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
    roles = settings.get("coords") if isinstance(coords, Mapping) else {}
    placing = any(key.startswith(("vertical", "elevation", "variable:")) for key in roles or ())
    if periodic or placing or mask is not None or variables is not None:
        layout = Layout(without_diagnostics(configured), ensemble=member is not None, read=None)
        _check_periods(layout, settings.get("periodic", {}))
        _check_applied(layout, settings)
    return configured


def _check_applied(layout: Layout, settings: Mapping[str, Any]) -> None:
    """No choice may be accepted and then ignored."""
    fields = layout.fields
    coords = settings.get("coords")
    mask = settings.get("mask", {})
    coords = coords if isinstance(coords, dict) else {}
    by_variable = {
        key.partition(":")[2]: choice for key, choice in coords.items() if isinstance(choice, dict)
    }
    require_variables("variables", settings.get("variables", ()), fields)
    require_variables("mask", () if isinstance(mask, str) else mask, fields)
    require_variables("coords", by_variable, fields)
    shared = {key: coords[key] for key in ("vertical", "elevation") if key in coords}
    shared |= {"mask": mask} if isinstance(mask, str) else {}
    for name, roles in [(None, shared), *by_variable.items()]:
        used = {
            key
            for field in fields.values()
            if name in (None, field.name)
            for key in _read_by(field)
        }
        for role, key in roles.items():
            if key not in used and layout.dataset[key].ndim:
                raise InputError(
                    f"The {role} {key!r} has the dimensions {layout.dataset[key].dims}, which fit "
                    f"{'no state variable' if name is None else f'not {name!r}'}. Name one on "
                    "the variable's own grid."
                )


def _read_by(field: Field) -> list[str]:
    grid = field.horizontal
    charts = [chart for chart in (grid.native, grid.geographic) if chart] if grid else []
    parts = (field.time, field.vertical, field.ground, *field.masks)
    return [*(part.name for part in parts if part), *(k for chart in charts for k in chart.names)]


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
