"""Forecasts and analyses in turn."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import BoolArray
from xrda.errors import InputError, require_count, warn
from xrda.geometry.sites import Sites
from xrda.grid.attachments import graph_of
from xrda.grid.layout import Layout
from xrda.kalman.problem import Past
from xrda.linalg.limits import require_memory
from xrda.linalg.rows import cells_read
from xrda.methods.adaptive_inflation import inflate_analysis, learn_inflation, refunded
from xrda.methods.base import Supply
from xrda.observations.ledger import Ledger
from xrda.observations.observation_operators import operator_of
from xrda.observations.predicted import Predicted
from xrda.observations.responses import blown_up, lacking
from xrda.observations.table import Status
from xrda.pipeline.bounding.constraints import constrain, sums_of
from xrda.pipeline.carry import DIVERGED, TOO_WIDE, Carry
from xrda.pipeline.diagnostics import finish, misfit
from xrda.pipeline.request import Request
from xrda.pipeline.seeds import FORECAST, stream
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import StepResult, idle_step, step
from xrda.state.ensemble import Ensemble
from xrda.storage import history
from xrda.storage.calibrations import without_unasked
from xrda.storage.checkpoints import Checkpoint, Progress, Record, digest
from xrda.storage.format1 import options_of
from xrda.storage.results import stacked, without_diagnostics
from xrda.workflows.cycling.corrections import Correction, constants, corrected
from xrda.workflows.cycling.forecaster import Forecaster
from xrda.workflows.cycling.timetable import Stop, Timetable
from xrda.workflows.cycling.totals import Totals
from xrda.workflows.model_calls import Model, holding, with_variables
from xrda.workflows.progress import counted
from xrda.workflows.resuming import identity, opened

_RETUNE_EVERY = 32


@dataclass(frozen=True)
class Plan:
    times: Any
    lag: Any
    model_error: Any
    vectorized: bool
    keep: str

    def __post_init__(self) -> None:
        if self.lag != "full":
            require_count("lag (or 'full')", self.lag, least=0)
        if self.keep not in ("members", "mean", "last"):
            raise InputError(f"keep must be 'members', 'mean' or 'last', not {self.keep!r}.")
        if self.lag and self.keep == "last":
            raise InputError("A smoother changes earlier times only, which keep='last' discards.")


class _Cycle:
    def __init__(
        self, prior: xr.Dataset, model: Model, obs: Any, request: Request, plan: Plan
    ) -> None:
        continues = "member_failed" in prior
        prior = without_unasked(without_diagnostics(prior)).compute()
        prior = prior.squeeze("time") if prior.sizes.get("time") == 1 else prior
        layout = Layout(prior, columns=request.serves_columns)
        if layout.batch_dims and layout.schedule and not layout.schedule.times.ndim:
            raise InputError(
                f"cycle takes {list(layout.batch_dims)} as independent columns only if each is "
                "small and has the same levels, with 'enif', 'enkf', 'etkf' or 'letkf' as they "
                "are, independent errors, no matrix, and no fit or calibration. Otherwise run one "
                "at a time, with sel."
            )
        table = request.table(obs, layout)
        self.timetable = Timetable(layout, table, plan.times, continues)
        prior = layout.dataset
        _require_room(layout, len(self.timetable.cycles), plan)
        per_time = [rows for stops in self.timetable.cycles for _, rows in stops]
        more = {"per_time": per_time, "lag": bool(plan.lag), "model_error": plan.model_error}
        self.setup = setup = Setup(layout, table, request, "cycle", **more)
        drawn = Supply.FORECAST_NOISE in setup.traits.supplies
        self.plan = replace(plan, model_error=None) if drawn else plan
        self._forecaster = Forecaster(
            model, layout, self.timetable, plan.vectorized, setup.transforms
        )
        if setup.calibration:
            setup.calibration.check(setup.ensemble(layout, self._forecaster.arrays(prior), {}))
        # Of the latest forecast.
        self._correction: Correction | None = None
        self._constants: list[str] = []
        self._ledger = Ledger(setup.network)
        self._carry = setup.start()
        self.progress = Progress(state=prior, finished=[], window=[], learned={})
        self._totals = Totals(setup, self.timetable)

    def _reach(
        self, stops: list[Stop], past: list[dict[str, np.ndarray]], rng: np.random.Generator
    ) -> tuple[xr.Dataset, Ensemble, Predicted, BoolArray]:
        """Run to the analysis time, predicting each observation on the way."""
        forecaster = self._forecaster
        setup = self.setup
        number = self.progress.cycles
        begun = start = self.timetable.analyses[number - 1] if number else self.timetable.start
        state = self.progress.state
        seen = []
        failures = []
        self._correction = None
        self._constants = []
        network = setup.network
        error = setup.noise.error
        for time, rows in stops:
            state, failed = forecaster.advance(state, start, time, past, rng)
            if setup.learns_model_error and time == stops[-1][0] > begun:
                self._correct(state, time - begun)
            if self.plan.model_error is not None and time == stops[-1][0] > begun:
                forecaster.add_noise(state, self.plan.model_error, rng)
            if (evaluated := network.evaluate(state, rows)) is not None:
                wanted = network.status[rows] == Status.USED
                lost = lacking(evaluated[wanted]) | blown_up(evaluated[wanted], error[rows[wanted]])
                if 0 < lost.sum() <= len(lost) - 2:
                    forecaster.redraw(state, lost, past, rng)
                    failed = failed | lost
                    evaluated = network.evaluate(state, rows)
            ensemble = setup.ensemble(forecaster.layout, forecaster.arrays(state), {})
            start = time
            now = network.predict(ensemble, rows, error, evaluated)
            seen.append(self._totals.add(ensemble, time, now))
            failures.append(failed)
        predicted = seen[-1]
        if len(stops) > 1:
            rows = np.sort(np.concatenate([rows for _, rows in stops]))
            # The values seen on the way replace these, so a function need not be run for them.
            blank = np.zeros((len(rows), len(ensemble.members)))
            predicted = network.predict(ensemble, rows, error, blank, False).as_seen_in(seen)
        return state, ensemble, self._totals.scaled(predicted), np.any(failures, axis=0)

    def _correct(self, forecast: xr.Dataset, duration: float) -> None:
        """Beside a model's parameters no drift is learned, since it would swallow their signal."""
        setup = self.setup
        layout = self._forecaster.layout
        before, after = (
            self._forecaster.arrays(state) for state in (self.progress.state, forecast)
        )
        self._constants = constants(layout, before, after)
        if not (self._constants or layout.column_dims) and setup.network.operator.pointwise:
            names = setup.gridded.intersection(setup.table.names) - {
                *setup.transforms,
                *layout.angles,
            }
            ensemble = setup.ensemble(layout, after, {})
            names -= {setup.names[k] for k in sums_of(setup, ensemble).variables(ensemble.sites)}
            self._correction = corrected(
                layout, sorted(names), self._carry.drifts, before, after, duration
            )
            ensemble.clip(after)

    def advance(self, seed: int) -> None:
        progress = self.progress
        setup = self.setup
        forecaster = self._forecaster
        number = progress.cycles
        keep = self.plan.keep
        rng = stream(seed, FORECAST, number)
        past = [history.part(earlier_record, "members") for earlier_record in progress.window]
        state, ensemble, predicted, failed = self._reach(self.timetable.cycles[number], past, rng)
        earlier = [
            setup.ensemble(forecaster.layout_of(old_members, state), old_members, {})
            for old_members in past
        ]
        retune = number & (number - 1) == 0 or number % _RETUNE_EVERY == 0
        running = self._totals.running(ensemble)
        others = _joined(earlier, running)
        result = step(setup, ensemble, predicted, self._carry, rng, past=others, retune=retune)
        if result.increments is not None:
            result = self._watched(ensemble, result)
        elif self.timetable.analyses[number] > self.timetable.start:
            result = idle_step(setup, ensemble, result, rng)
        self._carry = replace(result.carry, operator=None)
        rows = predicted.offered

        record = history.opened(forecaster.layout, forecaster.arrays(state), keep)
        members = history.part(record, "members")
        increments = result.increments
        for updated, arrays in zip((ensemble, *earlier), (members, *past), strict=True):
            if increments is not None and len(increments) and len(updated.anomalies):
                its_increments, increments = np.split(increments, [len(updated.anomalies)])
                updated.add(its_increments, arrays)
            else:
                updated.clip(arrays)
        if running and increments is not None and len(increments):
            self._totals.move(increments)
        record |= {f"number:{key}": np.asarray(number) for key, number in result.statistics.items()}
        progress.state = holding(state, {name: values.copy() for name, values in members.items()})
        self._ledger.add(result.report)
        if not predicted.asynchronous:
            self._ledger.set_analysis(rows, setup.network.evaluate(progress.state, rows))
        record |= {"failed": failed} | self._ledger.record(rows) | self._totals.record()
        progress.window.append(record)
        while len(progress.window) > (np.inf if self.plan.lag == "full" else self.plan.lag):
            progress.finished.append(
                history.closed(forecaster.layout, progress.window.pop(0), keep)
            )

    def _watched(self, ensemble: Ensemble, result: StepResult) -> StepResult:
        """The result with what the innovations say of divergence, and with adaptive inflation."""
        used = result.used
        increments = result.increments
        watch = result.carry.watch.after(self.progress.cycles, misfit(self.setup, result))
        inflation = result.carry.inflation
        statistics = dict(result.statistics)
        if self.setup.adapts and increments is not None:
            error = used.error * used.error_factor
            present = increments[: len(ensemble.anomalies)]
            inflation = learn_inflation(inflation, used.innovation, used.anomalies, error)
            observed = None if used.operator is None else cells_read(used.operator)
            wider, inflation = inflate_analysis(
                inflation, ensemble.anomalies, present, ensemble.sites.variable, observed
            )
            present += wider
            for name in self._constants if not ensemble.layout.column_dims else ():
                if name not in self.setup.gridded:
                    rows = ensemble.rows(name)
                    present[rows] += refunded(ensemble.anomalies[rows], present[rows])
            constrain(ensemble, present, sums_of(self.setup, ensemble))
            statistics["adaptive_inflation"] = float(np.exp(inflation.log_inflation))
        carry = replace(result.carry, watch=watch, inflation=inflation)
        if correction := self._correction:
            carry = replace(
                carry, drifts=correction.learned(carry.drifts, self.setup.table, ensemble, result)
            )
            statistics |= {f"{name}_drift": mean for name, mean in correction.means.items()}
        return result._replace(carry=carry, statistics=statistics)

    def identity(self, seed: int) -> dict[str, object]:
        more = {"seed": seed, "times": digest([self.timetable.analyses])}
        return identity(self.setup, **options_of(self.plan)) | more

    def _grown(self, state: xr.Dataset) -> set[Hashable]:
        sizes = self._forecaster.first.dataset.sizes
        return {dim for dim, size in state.sizes.items() if size > sizes.get(dim, size)}

    def save(self, checkpoint: Checkpoint) -> None:
        """Save only what may differ from the prior."""
        state = self.progress.state
        learned = self._carry.stored(self.setup.has_posterior)
        learned["error"] = self._forecaster.first_error
        grown = self._grown(self.progress.state)
        fixed = [name for name in state.xindexes if not grown & set(state[name].dims)]
        state = state.drop_vars([*fixed, self.timetable.name])
        checkpoint.save(replace(self.progress, learned=learned), state)

    def restore(self, progress: Progress) -> None:
        forecaster = self._forecaster
        prior = self._forecaster.first.dataset
        saved = progress.state
        saved = saved.drop_encoding()
        for name in set(saved.variables) & set(prior.variables):
            restored = saved.variables[name]
            first = prior.variables[name]
            if name in forecaster.first.fields or restored.shape == first.shape:
                restored.attrs = first.attrs
                restored.encoding = first.encoding
            restored.attrs = restored.attrs or first.attrs  # the first release saved none
        time = self.timetable.native(self.timetable.analyses[progress.cycles - 1])
        state = holding(prior, {self.timetable.name: time})
        progress.state = with_variables(state, saved.variables, saved.coords, self._grown(saved))
        forecaster.layout = forecaster.layout_of(forecaster.arrays(progress.state), progress.state)
        forecaster.first_error = progress.learned["error"]
        self.progress = progress
        self._carry = Carry.restored(self.setup.method, progress.learned)
        for record in (*progress.finished, *progress.window):
            self._ledger.restore(record, self.setup.noise.error)
            for name, error in self._ledger.left_out_errors(record["obs:rows"]).items():
                if name in forecaster.first.fields:
                    record.setdefault(f"number:{name}_left_out_rmse", np.asarray(error))
            self._totals.restore(record)

    def result(self, seed: int) -> xr.Dataset:
        progress = self.progress
        setup = self.setup
        records: list[Record] = [*progress.finished]
        records += [
            history.closed(self._forecaster.layout, record, self.plan.keep)
            for record in progress.window
        ]
        self._ledger.outside_run(self.timetable.outside)
        self._report(np.array([record["failed"] for record in records]))
        time = self.timetable.coordinate()
        dataset, gridded = history.as_dataset(
            self._forecaster.layout, progress.state, records, time
        )
        numbers = stacked([history.part(record, "number") for record in records], time.shape)
        attrs = setup.request.attributes(seed, **vars(self.plan))
        return finish(
            setup,
            self._ledger,
            self._carry,
            dataset,
            gridded,
            numbers,
            (self.timetable.name,),
            attrs,
        )

    def _report(self, failed: BoolArray) -> None:
        error = self._forecaster.first_error
        dim = self._forecaster.layout.member_dim
        if len(self.setup.table):
            self._ledger.warn_if_none_used("the result is a free run")
        if failed.any():
            labels = self._forecaster.layout.dataset[dim].values[failed.any(axis=0)].tolist()
            cause = f" The first exception was {error}." if error else ""
            warn(
                f"The forecast of members {dim}={labels} failed, {failed.sum()} times in all; they "
                f"were drawn anew from the others. `member_failed` says when.{cause}"
            )
        if diverged := self._carry.watch.diverged:
            since = self.timetable.native(self.timetable.analyses[diverged[0]])
            remedy = (
                "Check the observation errors, or use"
                if self.setup.adapts
                else "Use inflation='adaptive',"
            )
            warn(
                f"Filter divergence: by {since} the squared innovations stayed over {DIVERGED:g} "
                f"times what the spread predicts. {remedy} model_error=, or more members."
            )
        if too_wide := self._carry.watch.too_wide:
            since = self.timetable.native(self.timetable.analyses[too_wide[0]])
            warn(
                f"The spread is too wide: by {since} the squared innovations stayed under "
                f"{TOO_WIDE:g} times what it predicts. Use less inflation or model_error=, or "
                "check that the observation errors are not overstated."
            )


def _require_room(layout: Layout, cycles: int, plan: Plan) -> None:
    """The result is stacked from the kept analyses, so it is held twice at the end."""
    members = sum(layout.dataset.variables[name].nbytes for name in layout.fields) / 8
    field = members / layout.dataset.sizes[layout.member_dim]
    whole = cycles if plan.keep == "members" or plan.lag == "full" else min(plan.lag, cycles)
    require_memory(
        whole * members + 4 * cycles * field * (plan.keep != "last"),
        f"Keeping {cycles:,} analyses with keep={plan.keep!r} and lag={plan.lag!r}",
        "Use keep='mean' or keep='last' with a short lag, or run fewer times in one call.",
    )


def _joined(earlier: list[Ensemble], running: Past | None) -> Past | None:
    parts = [
        Past(past.anomalies, past.sites, np.full(len(past.sites), len(earlier) - place))
        for place, past in enumerate(earlier)
    ]
    if not (parts := parts + ([running] if running else [])):
        return None
    anomalies, sites, ages = zip(*parts, strict=True)
    return Past(np.concatenate(anomalies), reduce(Sites.joined, sites), np.concatenate(ages))


def cycle(
    dataset: xr.Dataset,
    model: Any,
    obs: Any,
    request: Request,
    plan: Plan,
    seed: Any,
    folder: Any,
    progress: bool | None,
) -> xr.Dataset:
    if not callable(model):
        raise InputError("model must be a function: model(state, start, end, rng) -> state.")
    if not (operator_of(request.operator).linear or callable(request.operator)):
        raise InputError(
            "Predicted observations cannot be known beforehand in a cycle. Give a function, or a "
            "scipy.sparse matrix."
        )
    if graph_of(dataset).get("kind") == "precision":
        raise InputError(
            "A known precision holds for these members only, not for their forecasts. Give it as "
            "the graph, to be refitted at each cycle: precision_graph(matrix)."
        )
    run = _Cycle(dataset, model, obs, request, plan)
    with opened(folder, seed) as (checkpoint, seed):
        if checkpoint and (saved := checkpoint.resume(run.identity(seed))):
            run.restore(saved)
        if checkpoint and run.progress.cycles < len(run.timetable.cycles):
            checkpoint.require_writable()
        for _ in counted(run.progress.cycles, len(run.timetable.cycles), "cycle", progress):
            run.advance(seed)
            if checkpoint:
                run.save(checkpoint)
    return run.result(seed)
