"""Forecasts and analyses in turn."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.errors import InputError, require_count, warn
from xrda.geometry.sites import Sites
from xrda.grid.attachments import graph_of
from xrda.grid.layout import Layout
from xrda.kalman.problem import Memory
from xrda.linalg.parallel import serial_blas
from xrda.linalg.rows import cells_read
from xrda.methods.adaptive_inflation import inflate_analysis, learn_inflation
from xrda.methods.options import IEWPF, EnIF
from xrda.methods.update import Past
from xrda.observations.network import Predicted
from xrda.observations.observation_operators import is_linear
from xrda.observations.table import Status
from xrda.pipeline.alerts import warn_if_none_used
from xrda.pipeline.request import Options
from xrda.pipeline.settings import FORECAST, is_neutral, stream
from xrda.pipeline.step import Analysis, table_for
from xrda.state.ensemble import Ensemble
from xrda.state.variable_transforms import resolve_transforms
from xrda.storage import history
from xrda.storage.checkpoints import Progress, Record, digest
from xrda.storage.results import stacked, without_diagnostics
from xrda.workflows.cycling.forecaster import Forecaster
from xrda.workflows.cycling.timetable import Stop, Timetable
from xrda.workflows.model_calls import Model, holding, with_variables
from xrda.workflows.resuming import counted, identity, open_checkpoint

_DIVERGED, _WATCHED = 5.0, 20  # times the expected squared innovation, over this many analyses
_RECHOOSE_EVERY = 32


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
        self, prior: xr.Dataset, model: Model, obs: Any, options: Options, plan: Plan, seed: int
    ) -> None:
        continues = "member_failed" in prior
        prior = without_diagnostics(prior).compute()
        prior = prior.squeeze("time") if prior.sizes.get("time") == 1 else prior
        layout, self._plan, self._seed = Layout(prior), plan, seed
        table = table_for(obs, layout, options)
        self.timetable = Timetable(layout, table, plan.times, continues)
        self._forecaster = Forecaster(
            model,
            layout,
            self.timetable,
            plan.vectorized,
            resolve_transforms(options.transform, layout),
        )
        self._adaptive = isinstance(options.inflation, str) and options.inflation == "adaptive"
        inflated = self._adaptive or not is_neutral(options.inflation, list(layout.fields))
        options = replace(options, inflation=None) if self._adaptive else options
        per_time = [rows for stops in self.timetable.cycles for _, rows in stops]
        self.analysis = Analysis(layout, table, options, per_time)
        self.analysis.memory = Memory(cycling=True, inflated=inflated)
        if self.analysis.calibration:
            self.analysis.calibration.check(
                self.analysis.ensemble(layout, self._forecaster.arrays(prior), {})
            )
        learned: dict[str, Any] = {"choices": {}, "inflation": {}, "misfits": [], "diverged": []}
        self.progress = Progress(prior, [], [], learned)

    def _reach(
        self, stops: list[Stop], past: list[dict[str, np.ndarray]], rng: np.random.Generator
    ) -> tuple[xr.Dataset, Ensemble, IntArray, Predicted, BoolArray]:
        """Run to the analysis time, looking at each observation on the way."""
        forecaster, network, number = self._forecaster, self.analysis.network, self.progress.cycles
        begun = start = self.timetable.analyses[number - 1] if number else self.timetable.start
        state, views, failures = self.progress.state, [], []

        def place(rows: IntArray) -> None:
            if forecaster.layout is not forecaster.first:
                network.place(forecaster.layout, rows)

        for time, rows in stops:
            state, failed = forecaster.advance(state, start, time, past, rng)
            if self._plan.model_error is not None and time == stops[-1][0] > begun:
                forecaster.add_noise(state, self._plan.model_error, rng)
            ensemble = self.analysis.ensemble(forecaster.layout, forecaster.arrays(state), {})
            start = time
            place(rows)
            views.append(network.view(ensemble, rows, network.predicted(state, len(rows))))
            failures.append(failed)
        rows = np.sort(np.concatenate([rows for _, rows in stops]))
        view = views[-1]
        if len(stops) > 1:
            place(rows)
            # The values seen on the way replace these, so a function need not be run for them.
            blank = np.zeros((len(rows), len(ensemble.members)))
            view = network.view(ensemble, rows, blank).as_seen_in(views)
        return state, ensemble, rows, view, np.any(failures, axis=0)

    def step(self) -> None:
        progress, analysis, forecaster = self.progress, self.analysis, self._forecaster
        number, keep = progress.cycles, self._plan.keep
        stops = self.timetable.cycles[number]
        rng = stream(self._seed, FORECAST, number)
        past = [history.part(one, "members") for one in progress.window]
        state, ensemble, rows, view, failed = self._reach(stops, past, rng)
        earlier = [analysis.ensemble(forecaster.layout_of(one, state), one, {}) for one in past]
        analysis.memory.choices = progress.learned["choices"]
        analysis.memory.rechoose = number & (number - 1) == 0 or number % _RECHOOSE_EVERY == 0
        with serial_blas():
            found, used = analysis.run(ensemble, rows, view, rng, _joined(earlier), len(stops) > 1)
        record = history.opened(forecaster.layout, forecaster.arrays(state), keep)
        members = history.part(record, "members")
        analysed = found is not None
        if not analysed and self.timetable.analyses[number] > self.timetable.start:
            found = analysis.idle(ensemble, rng)
        if found and analysed:
            _watch(progress, analysis.misfit(used, found.statistics["innovation_chi2"]))
            if self._adaptive:
                factor = self._inflate(ensemble, used, found.increments)
                found.statistics["adaptive_inflation"] = factor
        if found:
            increments = found.increments
            for one, arrays in zip((ensemble, *earlier), (members, *past), strict=True):
                own, increments = np.split(increments, [len(one.anomalies)])
                if len(own):
                    one.add(own, arrays)
            record |= {f"number:{key}": np.asarray(one) for key, one in found.statistics.items()}
        progress.state = holding(state, {name: one.copy() for name, one in members.items()})
        again = analysis.network.predicted(progress.state, len(rows)) if len(stops) == 1 else None
        if again is not None:
            analysis.at_observations.set_analysis(rows, again)
        progress.window.append(record | {"failed": failed} | analysis.remembered(rows))
        while len(progress.window) > (np.inf if self._plan.lag == "full" else self._plan.lag):
            progress.finished.append(
                history.closed(forecaster.layout, progress.window.pop(0), keep)
            )
        progress.learned.update(analysis.learned(), error=forecaster.first_error)

    def _inflate(self, ensemble: Ensemble, used: Predicted, increments: FloatArray) -> float:
        analysis, state = self.analysis, self.progress.learned["inflation"]
        innovation = analysis.network.table.values[used.rows] - used.mean
        factor = learn_inflation(state, innovation, used.anomalies, analysis.error(used))
        observed = None if used.operator is None else cells_read(used.operator)
        own = increments[: len(ensemble.anomalies)]
        inflate_analysis(state, ensemble.anomalies, own, ensemble.sites.variable, observed)
        return factor

    def identity(self, options: Options) -> dict[str, Any]:
        """What a resumed run must share with the saved one. The model cannot be checked."""
        more = {"seed": self._seed, "times": digest([self.timetable.analyses])}
        return (
            identity(self._forecaster.first.dataset, self.analysis, options, **vars(self._plan))
            | more
        )

    def _grown(self, state: xr.Dataset) -> set[Hashable]:
        sizes = self._forecaster.first.dataset.sizes
        return {dim for dim, size in state.sizes.items() if size > sizes.get(dim, size)}

    def changes(self) -> xr.Dataset:
        """What may differ from the prior, without metadata that NetCDF might refuse."""
        state = self.progress.state
        grown = self._grown(self.progress.state)
        fixed = [name for name in state.xindexes if not grown & set(state[name].dims)]
        state = state.drop_vars([*fixed, self.timetable.name])
        bare = {name: (one.dims, one.values) for name, one in state.variables.items()}
        return xr.Dataset(bare).set_coords(list(state.coords))

    def restore(self, progress: Progress) -> None:
        forecaster, prior, saved = self._forecaster, self._forecaster.first.dataset, progress.state
        for name in set(saved.variables) & set(prior.variables):
            saved.variables[name].attrs = prior.variables[name].attrs
        time = self.timetable.native(self.timetable.analyses[progress.cycles - 1])
        state = holding(prior, {self.timetable.name: time})
        progress.state = with_variables(
            state, saved.drop_encoding().variables, saved.coords, self._grown(saved)
        )
        forecaster.layout = forecaster.layout_of(forecaster.arrays(progress.state), progress.state)
        forecaster.first_error, self.progress = progress.learned["error"], progress
        self.analysis.restore(progress.learned, (*progress.finished, *progress.window))

    def result(self, attrs: dict[str, Any]) -> xr.Dataset:
        progress, analysis = self.progress, self.analysis
        records: list[Record] = [*progress.finished]
        records += [
            history.closed(self._forecaster.layout, one, self._plan.keep) for one in progress.window
        ]
        early = analysis.network.early
        early[self.timetable.outside & (early != Status.MISSING_VALUE)] = Status.OUTSIDE_TIME_WINDOW
        self._report(np.array([record["failed"] for record in records]))
        time = self.timetable.coordinate()
        dataset, gridded = history.as_dataset(
            self._forecaster.layout, progress.state, records, time
        )
        numbers = stacked([history.part(record, "number") for record in records], time.shape)
        return analysis.finish(
            dataset, gridded, numbers, (self.timetable.name,), attrs, spends=False
        )

    def _report(self, failed: BoolArray) -> None:
        learned, dim = self.progress.learned, self._forecaster.layout.member_dim
        if len(self.analysis.network.table):
            warn_if_none_used(self.analysis.network.status, "the result is a free run")
        if failed.any():
            labels = self._forecaster.layout.dataset[dim].values[failed.any(axis=0)].tolist()
            cause = f" The first exception was {learned['error']}." if learned["error"] else ""
            warn(
                f"The forecast of members {dim}={labels} failed, {failed.sum()} times in all; they "
                f"were drawn anew from the others. `member_failed` says when.{cause}"
            )
        if learned["diverged"]:
            since = self.timetable.native(self.timetable.analyses[learned["diverged"][0]])
            warn(
                f"Filter divergence: by {since} the squared innovations were over {_DIVERGED:g} "
                "times what the spread predicts. Use inflation='adaptive', model_error=, or more "
                "members."
            )


def _joined(earlier: list[Ensemble]) -> Past | None:
    if not earlier:
        return None
    anomalies = np.concatenate([one.anomalies for one in earlier])
    return anomalies, reduce(Sites.joined, [one.sites for one in earlier])


def _watch(progress: Progress, misfit: float) -> None:
    """Note the cycles at which the filter had diverged, unless it soon recovered."""
    learned = progress.learned
    learned["misfits"] = misfits = [*learned["misfits"][1 - _WATCHED :], float(misfit)]
    # The median, so that a few rough cycles at the start are not taken for divergence.
    if len(misfits) >= _WATCHED // 2 and sorted(misfits)[len(misfits) // 2] > _DIVERGED:
        learned["diverged"] = [*learned["diverged"], progress.cycles][:_WATCHED]
    elif len(learned["diverged"]) < _WATCHED:
        learned["diverged"] = []


def cycle(
    dataset: xr.Dataset,
    model: Model,
    obs: Any,
    options: Options,
    plan: Plan,
    seed: Any,
    folder: Any,
    progress: bool | None,
) -> xr.Dataset:
    if not callable(model):
        raise InputError("model must be a function: model(state, start, end, rng) -> state.")
    if not (is_linear(options.operator) or callable(options.operator)):
        raise InputError(
            "Predicted observations cannot be known beforehand in a cycle. Give a function, or a "
            "scipy.sparse matrix."
        )
    if graph_of(dataset).get("kind") == "precision":
        raise InputError(
            "A known precision holds for these members only, not for their forecasts. Give it as "
            "the graph, to be refitted at each cycle: precision_graph(matrix)."
        )
    checkpoint, seed = open_checkpoint(folder, seed)
    if isinstance(options.method, EnIF) and options.method.deterministic is None:
        options = replace(options, method=replace(options.method, deterministic=True))
    if isinstance(method := options.method, IEWPF):
        if plan.lag or (plan.model_error is not None and method.model_error is not None):
            raise InputError("IEWPF takes no lag, and only one model_error. Leave the other out.")
        if plan.model_error is not None:  # the filter draws it, as part of its proposal
            options = replace(options, method=replace(method, model_error=plan.model_error))
            plan = replace(plan, model_error=None)
    options = options.repeated()
    run = _Cycle(dataset, model, obs, options, plan, seed)
    if checkpoint and (saved := checkpoint.resume(run.identity(options))):
        run.restore(saved)
    for _ in counted(run.progress.cycles, len(run.timetable.cycles), "cycle", progress):
        run.step()
        if checkpoint:
            checkpoint.save(run.progress, run.changes())
    return run.result(options.record(**vars(plan)) | {"xrda_seed": seed})
