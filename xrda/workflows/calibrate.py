"""Learning inflation, model error and observation error from the innovations."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from xrda.arrays import FloatArray, IntArray, groups
from xrda.covariance.metric import stretch_of, varying_axes
from xrda.errors import InputError, require_positive, require_variables
from xrda.grid.attachments import CALIBRATION
from xrda.grid.layout import Layout
from xrda.learning.evidence import Evidence
from xrda.learning.fitting import fit_matern
from xrda.linalg.parallel import serial_blas
from xrda.linalg.rows import unit
from xrda.methods.base import Context, Feature
from xrda.methods.options import require_prior
from xrda.methods.registry import build
from xrda.observations.ledger import Ledger, Report
from xrda.observations.observation_operators import operator_of
from xrda.observations.table import Table
from xrda.pipeline.assembly import observed, scored, unobserved
from xrda.pipeline.fitter import Fits
from xrda.pipeline.request import Request
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import screened
from xrda.state.ensemble import load
from xrda.state.gaps import Gaps
from xrda.state.variable_transforms import resolve_transforms
from xrda.stats.posterior import Normal, laplace
from xrda.storage.attached_graphs import require_same_members
from xrda.storage.calibrations import Calibrated, Calibration, signature
from xrda.storage.format1 import spelled
from xrda.storage.results import without_diagnostics
from xrda.transforms.kinds import Simplex

_SHARE = 0.3  # of the RMS innovation: the prior median of each kind of error


@dataclass
class _Collected:
    """One variable's innovations, from every batch."""

    evidence: list[tuple[Evidence, float]] = field(default_factory=list)  # with the error assumed
    innovations: list[FloatArray] = field(default_factory=list)
    signatures: list[list[float]] = field(default_factory=list)
    stretch: FloatArray | None = None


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


def _collect(
    setup: Setup, ledger: Ledger, kinds: Mapping[str, str | None], before: Calibration | None
) -> dict[str, _Collected]:
    layout, table, latest = setup.layout, setup.table, Fits()
    require_same_members(layout)
    collected: dict[str, _Collected] = defaultdict(_Collected)
    arrays = load(layout)
    gaps = Gaps(layout)

    def by_variable(rows: IntArray) -> dict[str, IntArray]:
        found = {table.names[key]: at for key, at in groups(table.variable[rows]).items()}
        return {name: at for name, at in found.items() if name in layout.fields}

    for batch in layout.batches():
        ensemble, predicted = setup.sound(setup.ensemble(layout, arrays, batch))
        gaps.note(ensemble)
        if before:
            before.check(ensemble)
        error = predicted.error.copy()
        for name, at in by_variable(predicted.rows).items():
            if kinds[name] == "obs_error":  # a first guess, for screening and the method's choices
                size = np.quantile(np.abs(predicted.innovation[at]), 0.7)
                error[at] = _SHARE * (size or predicted.spread[at].max() or 1.0)
        used, outlying = screened(setup, replace(predicted, error=error))
        ledger.add(Report.bare(predicted, outlying))
        if not (len(used.rows) and len(ensemble.anomalies)):
            continue
        problem, fits = unobserved(setup, ensemble, latest)
        problem, latest = (
            observed(problem, setup, ensemble, scored(setup, ensemble, used)),
            latest | fits,
        )
        covariance = setup.method.fit(problem).covariance
        for name, at in by_variable(used.rows).items():
            if not ensemble.anomalies[rows := ensemble.rows(name)].size:
                continue
            mine, sites = collected[name], ensemble.sites[rows]
            if mine.stretch is None:
                deep = layout.fields[name].horizontal and varying_axes(sites)
                models = [fit_matern(unit(ensemble.anomalies[rows])[0], sites)] if deep else []
                mine.stretch = stretch_of(models, sites.axes.shape[1])
            assumed = used.error[at[0]] if kinds[name] == "obs_error" else 1.0
            mine.evidence.append((Evidence(problem, covariance, at, mine.stretch), assumed))
            mine.innovations.append(problem.innovation[at])
            mine.signatures.append(signature(ensemble, name))
    gaps.report()
    return collected


def _posterior(
    mine: _Collected,
    given: Mapping[str, Any],
    kind: str | None,
    located: bool,
    old: Calibrated | None,
) -> tuple[dict[str, float], Normal]:
    """The values held fixed, and the posterior of the rest."""
    size = _SHARE * (
        np.sqrt(np.mean(np.concatenate(mine.innovations) ** 2)) or mine.signatures[0][0]
    )
    weak: dict[str, Any] = {
        "inflation": stats.lognorm(1.0),
        "model_error": stats.lognorm(1.2, scale=size) if located else 0.0,
        "model_error_range": stats.lognorm(1.2, scale=(mine.signatures[0][1] or 1.0) / 5)
        if located
        else 1.0,
        "model_bias": stats.lognorm(1.2, scale=size),
    }
    if kind is not None:
        weak[kind] = stats.lognorm(1.2, scale=size) if kind == "obs_error" else stats.lognorm(0.7)
    before = Normal(**old.posterior) if old else None
    fixed = {}
    priors = dict[str, Any]()
    for key, default in weak.items():
        choice = given.get(key)
        if choice is None and before and key in before.names:
            priors[key] = None
            continue
        choice = (old.fixed if old else {}).get(key, default) if choice is None else choice
        if isinstance(choice, Real):
            fixed[key] = float(choice)
        else:
            priors[key] = choice

    def cost(free: dict[str, float]) -> float:
        values = fixed | free
        scale = values[kind] if kind else 1.0
        return sum(
            one.cost(values | {"obs_scale": scale / assumed}) for one, assumed in mine.evidence
        )

    return fixed, laplace(cost, priors, before)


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
    layout = Layout(without_diagnostics(dataset).drop_vars(CALIBRATION, errors="ignore"))
    _check_given({**given, "obs_error": obs_error}, layout)
    table = request.table(obs, layout)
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
    ledger = Ledger((setup := Setup(layout, table, request)).network)
    variables = dict(before.variables if before else {})
    with serial_blas():
        collected = _collect(setup, ledger, kinds, before)
        for name, mine in collected.items():
            known, kind = layout.fields[name], kinds[name]
            choices = {key: _of(one, name) for key, one in given.items()}
            choices["obs_error"] = _of(obs_error, name)
            fixed, normal = _posterior(
                mine, choices, kind, bool(known.horizontal), variables.get(name)
            )
            if isinstance(choices["obs_error"], Real):  # remembered, in the prior's units
                fixed["obs_error"] = float(
                    setup.noise.error[table.variable == table.names.index(name)][0]
                )
            replaces = choices["obs_error"] is not None and (
                kind is not None or "obs_error" in fixed
            )
            stretch = [] if mine.stretch is None else mine.stretch.tolist()
            variables[name] = Calibrated(
                fixed,
                asdict(normal),
                stretch,
                None if name in transforms else known.units,
                mine.signatures,
                replaces,
                spelled(transforms.get(name, "")),
            )
    ledger.warn_if_none_used("nothing was learned")
    if not collected and len(table) and not set(table.names) & set(layout.fields):
        raise InputError(
            f"calibrate works by variable. Name one of {list(layout.fields)} in a "
            "'variable' column."
        )
    return Calibration(variables).attach_to(dataset) if variables else dataset.copy()
