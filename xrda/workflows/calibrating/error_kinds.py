"""Which observation errors a calibration learns, scales or leaves alone."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from xrda.errors import InputError
from xrda.grid.layout import Layout
from xrda.observations.table import Table
from xrda.pipeline.request import Request
from xrda.state.variable_transforms import resolve_transforms
from xrda.transforms.kinds import Simplex
from xrda.workflows.calibrating.estimates import option_of


def _error_kinds(table: Table, obs_error: Any) -> dict[str, str | None]:
    """For each variable, the parameter that sizes its errors; None where the user fixes them."""
    stated: dict[str, set[bool]] = defaultdict(set)
    for sheet, variable, _ in table.parts(np.arange(len(table))):
        stated[table.names[variable]].add(table.names[variable] in table.sheets[sheet].with_errors)
    kinds: dict[str, str | None] = {}
    for name, has_errors in stated.items():
        choice = option_of(obs_error, name)
        if choice is None and len(has_errors) > 1:
            raise InputError(
                f"Some sources give errors for {name!r} and some do not. Give each an 'error' "
                "column, or calibrate them one after the other."
            )
        unknown = hasattr(choice, "dist") or (choice is None and has_errors == {False})
        kinds[name] = "obs_error" if unknown else "obs_error_factor" if choice is None else None
    return kinds


def learning_request(
    layout: Layout, table: Table, request: Request
) -> tuple[Request, dict[str, str | None]]:
    """The request with stand-ins for the errors that are to be learned, and each variable's kind of
    error.
    """
    kinds = _error_kinds(table, request.obs_error)
    kinds |= dict.fromkeys(
        kinds.keys() - layout.fields.keys()
    )  # responses keep their stated errors
    transforms = resolve_transforms(request.transform, layout)
    for name in kinds.keys() & transforms.keys():
        if kinds[name] == "obs_error" or isinstance(transforms[name], Simplex):
            raise InputError(
                f"Under a transform of {name!r}, calibrate needs its observation error, and cannot "
                "take proportions. Give obs_error= or an 'error' column, or leave transform out."
            )
        kinds[name] = None
    if "obs_error" not in kinds.values():
        return request, kinds
    errors = {
        name: 1.0 if kind == "obs_error" else option_of(request.obs_error, name)
        for name, kind in kinds.items()
    }
    errors = {name: error for name, error in errors.items() if error is not None}
    return replace(request, obs_error=errors), kinds


def lacking_errors(layout: Layout, table: Table, request: Request) -> list[str]:
    """The variables for which no source states an error, and for which one can be learned."""
    stated = {name for sheet in table.sheets for name in sheet.with_errors}
    stated |= resolve_transforms(request.transform, layout).keys()
    return [
        name
        for name in table.names
        if name in layout.fields
        and name not in stated
        and option_of(request.obs_error, name) is None
    ]
