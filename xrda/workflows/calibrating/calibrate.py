"""Learning inflation, model error and observation error from the innovations."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError, require_positive, require_variables
from xrda.geometry.terrain import covering_points, inferred_ground
from xrda.grid.attachments import CALIBRATION
from xrda.grid.fields import ESTIMATED_GROUND
from xrda.grid.layout import Layout
from xrda.linalg.parallel import serial_blas
from xrda.methods.base import Context, Feature
from xrda.methods.options import require_prior
from xrda.methods.registry import build
from xrda.observations.ledger import Ledger
from xrda.observations.observation_operators import operator_of
from xrda.observations.table import Status, Table
from xrda.pipeline.request import Request
from xrda.pipeline.setup import Setup
from xrda.pipeline.single import as_members
from xrda.state.ensemble import present_in
from xrda.state.tasks import layout_of
from xrda.state.variable_transforms import resolve_transforms
from xrda.stats.posterior import Normal
from xrda.storage.calibrations import Calibrated, Calibration
from xrda.storage.format1 import spelled
from xrda.storage.results import without_diagnostics
from xrda.transforms.kinds import Simplex
from xrda.workflows.calibrating.innovations import FEWEST_WITH_HEIGHTS, Innovations, collect
from xrda.workflows.calibrating.learning import Learner, warn_if_absurd
from xrda.workflows.calibrating.shared_inflation import leaders_of, pooled_inflation, with_inflation
from xrda.workflows.dates.calendar import over_dates
from xrda.workflows.tiles.plan import goes_by_tiles


def _of(given: Any, name: str) -> Any:
    return given.get(name) if isinstance(given, Mapping) else given


def _error_kinds(table: Table, obs_error: Any) -> dict[str, str | None]:
    """For each variable, the parameter that sizes its errors; None where the user fixes them."""
    stated: dict[str, set[bool]] = defaultdict(set)
    for sheet, variable, _ in table.parts(np.arange(len(table))):
        stated[table.names[variable]].add(table.names[variable] in table.sheets[sheet].with_errors)
    kinds: dict[str, str | None] = {}
    for name, found in stated.items():
        given = _of(obs_error, name)
        if given is None and len(found) > 1:
            raise InputError(
                f"Some sources give errors for {name!r} and some do not. Give each an 'error' "
                "column, or calibrate them one after the other."
            )
        unknown = hasattr(given, "dist") or (given is None and found == {False})
        kinds[name] = "obs_error" if unknown else "obs_error_factor" if given is None else None
    return kinds


def _with_ground(layout: Layout, table: Table, request: Request) -> Layout:
    """With a ground inferred from the stations' elevations, if the grid has none."""
    heights = table.numbers("elevation")
    for name, field in layout.fields.items():
        if field.ground or field.has_levels or not field.horizontal or name not in table.names:
            continue
        rows = np.flatnonzero(np.isfinite(heights) & (table.variable == table.names.index(name)))
        if len(rows) < FEWEST_WITH_HEIGHTS or not operator_of(request.operator).pointwise:
            continue
        status = np.zeros(len(table), dtype=np.int8)
        weights = operator_of("linear").place(table, layout, rows, status)
        assert weights is not None
        grid, members = field.horizontal, layout.dataset.variables[name].values
        members = layout.view(name, members, layout.batches()[0])
        mean = np.where(present_in(members), members, np.nan).mean(axis=-1, dtype=float)
        seen = weights[rows][:, layout.cells[name]] @ mean.ravel()
        usable = (status[rows] == Status.USED) & np.isfinite(seen)
        if len(np.unique(heights[rows := rows[usable]])) < 3:
            continue
        cells = np.nan_to_num(grid.chart.positions(grid.dims))
        flat = cells.reshape(-1, cells.shape[-1])
        stations = layout.sites.seen_by(weights[rows]).horizontal
        mean = mean.reshape(-1, len(flat)).mean(axis=0)
        ground = inferred_ground(stations, heights[rows], seen[usable], flat, mean)
        attrs = {"long_name": "height of the ground, inferred from the stations'", "units": "m"}
        coordinate = grid.dims, ground.reshape(cells.shape[:-1]), attrs
        return Layout(layout.dataset.assign_coords({ESTIMATED_GROUND: coordinate}))
    return layout


def _check_given(given: Mapping[str, Any], layout: Layout) -> None:
    for key, choice in given.items():
        if isinstance(choice, Mapping):
            require_variables(key, choice, layout.fields)
        for one in (_of(choice, name) for name in layout.fields):
            if hasattr(one, "dist"):
                require_prior(key, one)
                if one.support()[0] < 0:
                    raise InputError(
                        f"The prior of {key} must lie on positive values, as a lognorm does."
                    )
            elif (
                one is not None
                and key != "obs_error"
                and not (one == 0 and key in ("model_error", "model_bias"))
            ):
                require_positive(f"{key} (a number, or a scipy.stats prior)", one)


def _calibrated(
    setup: Setup,
    name: str,
    innovations: Innovations,
    kind: str | None,
    choices: Mapping[str, Any],
    old: Calibrated | None,
) -> Calibrated:
    """What one variable's innovations say. ``kind`` is the parameter that sizes its errors."""
    field, table = setup.layout.fields[name], setup.table
    learner = Learner(innovations, kind, old, setup.network.lapse_rates.get(name, 0.0))
    fixed, normal, absent = learner.posterior(
        choices, bool(field.horizontal), setup.request.outlier_threshold
    )
    area = np.concatenate([*innovations.places, *([old.area] if old and old.area else [])])
    if isinstance(choices["obs_error"], Real):  # remembered, in the prior's units
        fixed["obs_error"] = float(setup.noise.error[table.variable == table.names.index(name)][0])
    return Calibrated(
        fixed=fixed,
        posterior=asdict(normal),
        stretch=[] if innovations.stretch is None else innovations.stretch.tolist(),
        units=None if name in setup.transforms else field.units,
        signatures=innovations.signatures,
        replaces_column=choices["obs_error"] is not None
        and (kind is not None or "obs_error" in fixed),
        transform=spelled(setup.transforms.get(name, "")),
        area=covering_points(area).tolist() if len(area) else None,
        on_sites=innovations.on_sites and "lapse_rate" in normal.names,
        absent=absent,
    )


def calibrate(
    dataset: xr.Dataset, obs: Any, request: Request, given: Mapping[str, Any]
) -> xr.Dataset:
    accepts = build(request.method, Context()).traits.accepts
    if Feature.CALIBRATION not in accepts or not operator_of(request.operator).linear:
        raise InputError(
            "calibrate needs a linear operator, and a method other than AdaptiveEnKF and IEWPF, "
            "which have their own errors."
        )
    before = Calibration.of(dataset)
    obs_error = request.obs_error
    members = as_members(without_diagnostics(dataset).drop_vars(CALIBRATION, errors="ignore"))
    if request.times is None:
        table = request.table(obs, layout := Layout(members))
    else:
        tiled = goes_by_tiles(layout_of(members), None, request)
        layout, table = over_dates(members if tiled else members.compute(), obs, request)
        layout = Layout(layout.dataset) if tiled else layout
    _check_given({**given, "obs_error": obs_error}, layout)
    layout = _with_ground(layout, table, request)
    kinds = _error_kinds(table, obs_error)
    transforms = resolve_transforms(request.transform, layout)
    for name in kinds.keys() & transforms.keys():
        if kinds[name] == "obs_error" or isinstance(transforms[name], Simplex):
            raise InputError(
                f"Under a transform of {name!r}, calibrate needs its observation error, and cannot "
                "take proportions. Give obs_error= or an 'error' column, or leave transform out."
            )
        kinds[name] = None
    if "obs_error" in kinds.values():
        stand_ins = {
            name: 1.0 if kind == "obs_error" else _of(obs_error, name)
            for name, kind in kinds.items()
        }
        request = replace(
            request, obs_error={k: one for k, one in stand_ins.items() if one is not None}
        )
    ledger = Ledger((setup := Setup(layout, table, request, learning=True)).network)
    variables = dict(before.variables if before else {})

    def learned(name: str, **fixed: float) -> Calibrated:
        choices = {key: _of(choice, name) for key, choice in given.items()}
        choices |= {"obs_error": _of(obs_error, name), **fixed}
        old = before.variables.get(name) if before else None
        return _calibrated(setup, name, collected[name], kinds[name], choices, old)

    with serial_blas():
        collected, related = collect(setup, ledger, kinds, before)
        variables |= {name: learned(name) for name in collected}
        if isinstance(given.get("inflation"), Mapping):  # those named are the user's business
            learning = [[k for k in group if k not in given["inflation"]] for group in related]
        else:
            learning = related
        for group in learning:
            posteriors = {k: Normal(**variables[k].posterior) for k in group if k in collected}
            posteriors = {
                k: normal for k, normal in posteriors.items() if "inflation" in normal.names
            }
            if len(posteriors) > 1:
                inflation = pooled_inflation(posteriors.values())
                for name in posteriors:
                    refitted = learned(name, **inflation.values(inflation.mean))
                    variables[name] = with_inflation(refitted, inflation)
    for name, innovations in collected.items():
        warn_if_absurd(name, innovations, variables[name])
    ledger.warn_if_pooled()
    ledger.warn_if_none_used("nothing was learned")
    if not collected and len(table) and not set(table.names) & set(layout.fields):
        raise InputError(
            f"calibrate works by variable. Name one of {list(layout.fields)} in a "
            "'variable' column."
        )
    if ESTIMATED_GROUND in layout.dataset.coords and collected:
        ground = layout.dataset.variables[ESTIMATED_GROUND]
        dataset = dataset.assign_coords({ESTIMATED_GROUND: ground})
    if not variables:
        return dataset.copy()
    leaders = {**(before.leaders if before else {}), **leaders_of(related, variables)}
    leaders = {name: leader for name, leader in leaders.items() if name not in variables}
    return Calibration(variables, leaders=leaders).attach_to(dataset)
