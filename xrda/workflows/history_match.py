"""Conditioning parameters on observations of a forward model's responses."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import BoolArray, FloatArray
from xrda.covariance.shrinkage import FEWEST_TO_VALIDATE
from xrda.errors import InputError, require_count, warn
from xrda.grid.layout import Layout
from xrda.grid.units import stated
from xrda.kalman.problem import Statistics
from xrda.methods.base import Need
from xrda.observations.io.reading import read_table
from xrda.observations.ledger import Ledger
from xrda.observations.responses import (
    as_array,
    blown_up,
    in_table_order,
    lacking,
    predict,
    unit_factors,
)
from xrda.observations.table import Status, Table, coded_missing
from xrda.pipeline.carry import Carry
from xrda.pipeline.diagnostics import finish
from xrda.pipeline.request import Request
from xrda.pipeline.seeds import MATCH, stream
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import step
from xrda.state.ensemble import Ensemble, load
from xrda.state.gaps import Gaps
from xrda.storage.attached_graphs import require_same_members
from xrda.storage.calibrations import without_unasked
from xrda.storage.checkpoints import Checkpoint, Progress
from xrda.storage.results import (
    MARK,
    Variables,
    changes,
    stacked,
    with_members,
    without_diagnostics,
)
from xrda.workflows.attaching.configure import configure
from xrda.workflows.model_calls import each_member
from xrda.workflows.progress import counted
from xrda.workflows.resuming import identity, opened

Forward = Callable[[xr.Dataset], Any]
_OF_ONE_STEP = r"innovation_|signal_|.*_left_out_rmse$"


def weights_of(steps: Any) -> list[float]:
    """The factor on the observations' variance at each step."""
    if np.ndim(steps) == 0:
        require_count("steps (or a list of weights)", steps)
        return [float(steps)] * steps
    weights = np.asarray(steps)
    if weights.ndim > 1 or weights.dtype.kind not in "fiu" or not np.all(weights >= 1):
        raise InputError(f"The weights in steps must be numbers of at least 1, not {steps!r}.")
    total = float(np.sum(1 / weights))
    if abs(total - 1) > 1e-3 or not np.isfinite(weights).all():
        raise InputError(
            f"The reciprocals of the weights in steps must sum to 1, and they sum to {total:.4g}. "
            "Multiply each weight by that sum, or give the number of steps."
        )
    return (weights * total).tolist()


class _Runs:
    """The forward model's responses, as (observation, member), NaN where a run failed.

    They are in the table's units; ``units`` are those that they came in.
    """

    def __init__(self, forward: Forward, layout: Layout, table: Table, vectorized: bool) -> None:
        self._forward, self._dim, self._table = forward, layout.member_dim, table
        self._vectorized, self.first_error, self.units = vectorized, "", ""

    def __call__(self, state: xr.Dataset, failed: BoolArray) -> FloatArray:
        rows = np.arange(len(self._table))
        if self._vectorized:
            attrs = getattr(output := self._forward(state.copy(deep=True)), "attrs", {})
            self.first_error = self.first_error or attrs.get("failure", "")
            self.units = stated(attrs.get("units")) or ""
            return predict(output, state, self._dim, self._table, rows)
        alive = np.flatnonzero(~failed)
        responses = np.full((len(rows), len(failed)), np.nan)
        members = (state.isel({self._dim: at}).copy(deep=True) for at in alive)
        outputs = each_member([partial(self._forward, member) for member in members])
        for at, output in zip(alive, outputs, strict=True):
            if isinstance(output, Exception):
                self.first_error = self.first_error or repr(output)
                continue
            own = as_array(output)
            own = own if own.ndim else own.expand_dims("obs")
            if own.ndim > 1 or (found := in_table_order(own, self._table, rows)) is None:
                raise InputError(
                    f"forward returned shape {own.shape} for one member, but there are "
                    f"{len(rows)} observations. Give one value for each table entry, in order."
                )
            responses[:, at], self.units = found, stated(own.attrs.get("units")) or ""
        return responses


def _in_own_units(result: xr.Dataset, table: Table, units: str) -> xr.Dataset:
    """With what is said of the observations in the responses' units."""
    with warnings.catch_warnings(action="ignore"):  # it was said when they were compared
        factor, offset = unit_factors(units, table, np.arange(len(table)))
    stages = product(("prior", "analysis", "left_out"), ("mean", "spread"))
    for key in ("value", "error", *map("_".join, stages)):
        one = result.variables[f"obs_{key}"]
        one.data = (one.data - offset * key.endswith(("value", "mean"))) / factor
        one.attrs |= {"units": units} if np.any((factor != 1) | (offset != 0)) else {}
    return result


def _blanked(layout: Layout, state: xr.Dataset, failed: BoolArray) -> dict[str, np.ndarray]:
    arrays = {name: state.variables[name].values.copy() for name in layout.fields}
    for name, values in arrays.items():
        np.moveaxis(values, layout.dims[name].index(layout.member_dim), 0)[failed] = np.nan
    return arrays


def _joint_layout(dataset: xr.Dataset) -> Layout:
    """One forward run reads all times, so they are never separate analyses."""
    layout = Layout(without_unasked(without_diagnostics(dataset)).compute())
    return Layout(configure(layout.dataset, batch_dims=())) if layout.batch_dims else layout


def _warn_of_whole_numbers(layout: Layout) -> None:
    own = {k: one for k, one in layout.dataset.items() if layout.member_dim in one.dims}
    if names := [name for name, one in own.items() if one.dtype.kind in "iu"]:
        warn(
            f"{names} hold whole numbers, and so are not updated. Convert parameters with "
            "astype(float), and make labels coordinates with set_coords."
        )


def _of_members(dim: str, misfits: FloatArray, failed: BoolArray, absent: BoolArray) -> Variables:
    misfit = {"long_name": "mean squared residual of the responses, in observation errors", MARK: 1}
    failure = {"long_name": "whether the member's forward run failed", MARK: 1}
    return {
        "misfit": ("step", misfits[:, ~(failed | absent)].mean(axis=1), misfit),
        "member_misfit": (("step", dim), misfits, misfit),
        "member_failed": (dim, failed, failure),
    }


def _numbers(statistics: list[Statistics]) -> dict[str, np.ndarray]:
    """What was learned at the first step or only at the last, and the most iterations of any."""
    numbers = stacked([{**statistics[-1], **statistics[0]} if statistics else {}], ())
    iterations = (int(one.get("solver_iterations", 0)) for one in statistics)
    numbers["solver_iterations"][...] = max(iterations, default=0)
    return {key: one for key, one in numbers.items() if not re.match(_OF_ONE_STEP, key)}


def history_match(
    dataset: xr.Dataset,
    forward: Forward,
    obs: Any,
    request: Request,
    *,
    steps: Any,
    vectorized: bool,
    seed: Any,
    folder: Any,
    progress: bool | None,
) -> xr.Dataset:
    if not callable(forward):
        raise InputError("forward must be a function: forward(parameters) -> responses.")
    weights, layout = weights_of(steps), _joint_layout(dataset)
    table = read_table(obs, layout, request.reading, anonymous=True, responses=True)
    setup = Setup(layout, table, replace(request, operator=forward), "history_match")
    require_same_members(layout)
    first = Gaps.checked(setup.ensemble(layout, load(layout), {}))
    _warn_of_whole_numbers(layout)
    with opened(folder, seed) as (checkpoint, seed):
        return _matched(setup, first, weights, vectorized, checkpoint, seed, progress)


def _matched(
    setup: Setup,
    first: Ensemble,
    weights: list[float],
    vectorized: bool,
    checkpoint: Checkpoint | None,
    seed: int,
    progress: bool | None,
) -> xr.Dataset:
    layout, table, network = setup.layout, setup.table, setup.network
    ledger, rows = Ledger(network), np.arange(len(table))
    # The updates are cheap, and are made again on resuming, since each builds on those before.
    saved = Progress(xr.Dataset(), [], [], {"error": "", "dense": True})
    if checkpoint:
        same = identity(setup)
        saved = checkpoint.resume(same | {"steps": weights, "seed": seed}) or saved
        if len(saved.finished) <= len(weights):
            checkpoint.require_writable()
    # A match that the first release began is repeated by its rule, which led to the saved runs.
    carry = setup.start()
    if Need.MATRIX in setup.traits.needs and not saved.learned.get("dense"):
        carry = Carry(setup.method.start({"sparse": True}))
    runs = _Runs(setup.request.operator, layout, table, vectorized)
    runs.first_error, runs.units = saved.learned["error"], saved.learned.get("units", "")

    state = layout.dataset
    # Members; it takes more to learn an operator.
    fewest = FEWEST_TO_VALIDATE if Need.MATRIX in setup.traits.needs else 2
    absent = ~np.isin(np.arange(state.sizes[layout.member_dim]), first.members)
    failed, misfits, statistics = absent.copy(), [], []
    for run in counted(0, len(weights) + 1, "run", progress):
        if new := run == len(saved.finished):
            saved.finished.append({"responses": runs(state, failed)})
            saved.learned["error"], saved.learned["units"] = runs.first_error, runs.units
        elif run == len(saved.finished) - 1:
            # These gave the responses, and another release might not arrive at quite the same.
            state = with_members(state, {str(k): one.values for k, one in saved.state.items()})
        responses = saved.finished[run]["responses"]
        responses = np.where(coded_missing(responses), np.nan, responses)
        wanted = network.status == Status.USED
        failed |= lacking(responses[wanted]) | blown_up(
            responses[wanted], setup.noise.error[wanted]
        )
        if np.count_nonzero(~failed) < (fewest if np.any(failed & ~absent) else 2):
            raise InputError(
                f"The forward model failed for {failed.sum()} of {len(failed)} members by run "
                f"{run}: {runs.first_error or 'their responses are missing or absurd'}. The "
                f"update needs {fewest}. Mend the model, and call again."
            )
        if checkpoint and new:
            bare = {name: (dims, state[name].values) for name, dims in layout.dims.items()}
            checkpoint.save(saved, xr.Dataset(bare))
        responses = np.where(failed, np.nan, responses)
        # Scores must mean the same at every step, since the precision is carried along.
        ensemble = setup.ensemble(layout, _blanked(layout, state, failed), {}, first.maps)
        predicted = network.predict(ensemble, rows, setup.noise.error, responses)
        scaled = (predicted.values - responses[predicted.rows].T) / predicted.error
        misfits.append(np.sum(scaled**2, axis=1) / (len(predicted.rows) or np.nan))
        if run == len(weights):
            ledger.set_analysis(rows, responses)
            ledger.estimate_left_out(setup.noise.error, rows)
            continue

        rng = stream(seed, MATCH, run)
        update = step(setup, ensemble, predicted, carry, rng, weight=weights[run])
        # The prior at the observations is that of the first run.
        ledger.add(update.report._replace(sums=0.0) if run else update.report)
        carry = update.carry
        arrays = {name: state.variables[name].values.copy() for name in layout.fields}
        if update.increments is not None:
            ensemble.add(update.increments, arrays)
            statistics.append(update.statistics)
        state = with_members(state, arrays)

    ledger.warn_if_none_used("the prior is returned unchanged")
    dim, failed = layout.member_dim, failed & ~absent
    if failed.any():
        cause = f" The first cause was {runs.first_error}." if runs.first_error else ""
        warn(
            f"The forward model failed for members {dim}={state[dim].values[failed].tolist()}. "
            f"They were left out from then on, and are NaN in the result.{cause}"
        )
    members = _blanked(layout, state, failed)
    variables = changes(layout, load(layout), members)
    variables |= _of_members(dim, np.array(misfits), failed, absent)
    described = variables, _numbers(statistics), (), setup.request.attributes(seed, steps=weights)
    result = finish(setup, ledger, carry, with_members(state, members), *described)
    return _in_own_units(result, table, runs.units)
