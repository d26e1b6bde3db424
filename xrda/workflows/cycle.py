"""Forecasts and analyses in turn."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from tqdm.auto import tqdm

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.errors import InputError, require_count, warn
from xrda.geometry.sites import Sites
from xrda.labelled import history
from xrda.labelled.checkpoints import Checkpoint, Progress, Record
from xrda.labelled.ensemble import Ensemble
from xrda.labelled.layout import Layout
from xrda.labelled.observations.network import View
from xrda.labelled.observations.operators import is_linear
from xrda.labelled.observations.table import Status
from xrda.labelled.random_fields import state_covariance
from xrda.labelled.results import stacked, without_diagnostics
from xrda.linalg.parallel import serial_blas
from xrda.methods.adaptive_inflation import inflate_analysis, learn_inflation
from xrda.methods.options import EnIF
from xrda.methods.problem import Cache, Memory
from xrda.workflows import forecast
from xrda.workflows.analysis import Analysis, table_for, warn_if_none_used
from xrda.workflows.forecast import Model, holding
from xrda.workflows.options import Options, brief
from xrda.workflows.settings import FORECAST, is_neutral, resolve_seed, stream
from xrda.workflows.timetable import Stop, Timetable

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
        self._model, self._plan, self._seed = model, plan, seed
        self._adaptive = isinstance(options.inflation, str) and options.inflation == "adaptive"
        self.layout = Layout(prior)
        self.timetable = Timetable(
            self.layout, table := table_for(obs, self.layout, options), plan.times
        )
        inflated = self._adaptive or not is_neutral(options.inflation, list(self.layout.fields))
        options = replace(options, inflation=None) if self._adaptive else options
        self.analysis = Analysis(
            self.layout, table, options, per_time=[r for c in self.timetable.cycles for _, r in c]
        )
        self.analysis.memory = Memory(cycling=True, inflated=inflated)
        self._first = self.layout
        self._layouts = {self._shapes(self._arrays(prior)): self.layout}
        self._noise = Cache()
        self.progress = Progress(
            prior, [], [], {"choices": {}, "inflation": {}, "misfits": [], "diverged": []}
        )

    def _arrays(self, state: xr.Dataset) -> dict[str, np.ndarray]:
        return {name: state.variables[name].values for name in self.layout.fields}

    def _shapes(self, arrays: dict[str, np.ndarray]) -> tuple[Any, ...]:
        return tuple(arrays[name].shape for name in self.layout.fields)

    def _layout_of(self, arrays: dict[str, np.ndarray], state: xr.Dataset) -> Layout:
        """That of arrays from now or earlier. Dimensions grow only at their ends."""
        if (shapes := self._shapes(arrays)) not in self._layouts:
            dims = (
                zip(self.layout.dims[name], one.shape, strict=True) for name, one in arrays.items()
            )
            self._layouts[shapes] = Layout(
                state.isel({dim: slice(size) for pairs in dims for dim, size in pairs})
            )
        return self._layouts[shapes]

    def _advance(
        self, state: xr.Dataset, start: float, end: float, rng: np.random.Generator
    ) -> tuple[xr.Dataset, BoolArray]:
        before = self._arrays(state)
        if end > start:
            first, last = self.timetable.native([start, end])
            state, error = forecast.forecast(
                self._model, state, self.layout, first, last, rng, self._plan.vectorized
            )
            state.variables[self.timetable.name].data = np.asarray(last)
            if error is not None:
                self.progress.learned.setdefault("error", repr(error))
        else:
            state = holding(state, {name: values.copy() for name, values in before.items()})
        arrays = self._arrays(state)
        self.layout = self._layout_of(arrays, state)
        failed = forecast.failed_members(self.layout, arrays, before)
        if np.count_nonzero(~failed) < 2:
            raise InputError(
                f"At {self.timetable.native(end)}, {failed.sum()} of {len(failed)} members "
                "have NaN "
                "or infinite values. The model is unstable: shorten its step, or inflate less."
            )
        if failed.any():
            weights = forecast.replacement(failed, rng)
            # Their past is redrawn with them, or a smoother would pair unrelated states.
            for members in (
                arrays,
                *(history.part(one, "members") for one in self.progress.window),
            ):
                forecast.redraw(self.layout, members, failed, weights)
        return state, failed

    def _add_noise(self, arrays: dict[str, np.ndarray], rng: np.random.Generator) -> None:
        layout = self.layout
        self._noise.valid_for(layout)
        every = np.ones(layout.size, dtype=bool)
        covariance = self._noise.get(
            "Q", lambda: state_covariance(self._plan.model_error, layout, every)
        )
        draws = covariance.draw(layout.dataset.sizes[layout.member_dim], rng)
        for name, cells in layout.cells.items():
            target = layout.view(name, arrays[name], {})
            np.add(target, draws[cells].reshape(target.shape), out=target, casting="same_kind")

    def _view(self, state: xr.Dataset, ensemble: Ensemble, rows: IntArray) -> View:
        network = self.analysis.network
        if self.layout is not self._first:
            network.place(self.layout, rows)
        return network.view(ensemble, rows, network.predicted(state, len(rows)))

    def _reach(
        self, stops: list[Stop], start: float, rng: np.random.Generator
    ) -> tuple[xr.Dataset, Ensemble, list[View], BoolArray]:
        """Run to the analysis time, looking at each observation on the way."""
        state, views, failures, begun = self.progress.state, [], [], start
        for time, rows in stops:
            state, failed = self._advance(state, start, time, rng)
            if self._plan.model_error is not None and time == stops[-1][0] > begun:
                self._add_noise(self._arrays(state), rng)
            ensemble, start = Ensemble(self.layout, self._arrays(state), {}), time
            views.append(self._view(state, ensemble, rows))
            failures.append(failed)
        return state, ensemble, views, np.any(failures, axis=0)

    def step(self) -> None:
        progress, analysis, number = self.progress, self.analysis, self.progress.cycles
        stops, rng = self.timetable.cycles[number], stream(self._seed, FORECAST, number)
        start = self.timetable.analyses[number - 1] if number else self.timetable.start
        state, ensemble, views, failed = self._reach(stops, start, rng)
        rows, view = np.sort(np.concatenate([rows for _, rows in stops])), views[-1]
        if len(stops) > 1:
            view = analysis.across_times(
                ensemble, rows, views, relocate=self.layout is not self._first
            )
        record = history.opened(self.layout, self._arrays(state), self._plan.keep)
        members = [history.part(one, "members") for one in (record, *progress.window)]
        earlier = [Ensemble(self._layout_of(one, state), one, {}) for one in members[1:]]
        past = (
            (
                np.concatenate([one.anomalies for one in earlier]),
                reduce(Sites.joined, [one.sites for one in earlier]),
            )
            if earlier
            else None
        )
        analysis.memory.choices = progress.learned["choices"]
        analysis.memory.rechoose = number & (number - 1) == 0 or number % _RECHOOSE_EVERY == 0
        with serial_blas():
            found, used = analysis.run(ensemble, rows, view, rng, past, asynchronous=len(stops) > 1)
        if found:
            self._watch(analysis.misfit(used, found.statistics["innovation_chi2"]))
            if self._adaptive:
                found.statistics["adaptive_inflation"] = self._inflate(
                    ensemble, used, found.increments
                )
            ends = np.cumsum([len(one.anomalies) for one in (ensemble, *earlier)])[:-1]
            for one, arrays, increments in zip(
                (ensemble, *earlier), members, np.split(found.increments, ends), strict=True
            ):
                one.add(increments, arrays)
            record |= {
                f"number:{key}": np.asarray(value) for key, value in found.statistics.items()
            }
        progress.state = holding(
            state, {name: values.copy() for name, values in members[0].items()}
        )
        if (
            len(stops) == 1
            and (again := analysis.network.predicted(progress.state, len(rows))) is not None
        ):
            analysis.at_observations.set_analysis(rows, again)
        progress.window.append(record | {"failed": failed} | analysis.remembered(rows))
        while len(progress.window) > (np.inf if self._plan.lag == "full" else self._plan.lag):
            progress.finished.append(
                history.closed(self.layout, progress.window.pop(0), self._plan.keep)
            )
        progress.learned.update(analysis.learned())

    def _watch(self, misfit: float) -> None:
        learned = self.progress.learned
        learned["misfits"] = misfits = [*learned["misfits"][1 - _WATCHED :], float(misfit)]
        # The median, so that a few rough cycles at the start are not taken for divergence.
        if len(misfits) >= _WATCHED // 2 and sorted(misfits)[len(misfits) // 2] > _DIVERGED:
            learned["diverged"].append(self.progress.cycles)
        elif len(learned["diverged"]) < _WATCHED:  # a short spell that the filter recovered from
            learned["diverged"].clear()
        del learned["diverged"][_WATCHED:]

    def _inflate(self, ensemble: Ensemble, used: View, increments: FloatArray) -> float:
        analysis, state = self.analysis, self.progress.learned["inflation"]
        innovation = analysis.network.table.values[used.rows] - used.mean
        factor = learn_inflation(state, innovation, used.anomalies, analysis.noise.error[used.rows])
        observed = None if used.operator is None else np.unique(used.operator.indices)
        own = increments[: len(ensemble.anomalies)]
        inflate_analysis(state, ensemble.anomalies, own, ensemble.sites.variable, observed)
        return factor

    def identity(self, options: Options) -> dict[str, Any]:
        """What a resumed run must share with the saved one. The model cannot be checked."""
        prior, network = self._first.dataset, self.analysis.network
        given = options.operator, options.obs_error, self._plan.model_error
        arrays = [
            sparse.csr_array(one) for one in given if sparse.issparse(one) or np.ndim(one) == 2
        ]
        settings = (
            vars(options)
            | vars(self._plan)
            | {"method": [type(options.method).__name__, vars(options.method)]}
        )
        return brief(settings) | {
            "seed": self._seed,
            "times": _digest([self.timetable.analyses]),
            "prior": _digest(
                x
                for k in sorted(prior.variables, key=str)
                for x in (prior.variables[k].values, prior.variables[k].attrs.get("settings", ""))
            ),
            "observations": _digest(
                [
                    pd.util.hash_pandas_object(network.table.entries),
                    self.analysis.noise.error * (not self.analysis.learns_errors),
                ]
            ),
            "matrices": _digest(part for one in arrays for part in (one.data, one.indices)),
        }

    def restore(self, progress: Progress) -> None:
        prior, self.progress = self._first.dataset, progress
        arrays = self._arrays(progress.state)
        if self._shapes(arrays) in self._layouts:  # keep the prior's own metadata where it fits
            changed = {k: v for k, v in progress.state.data_vars.items() if k not in arrays}
            time = {
                self.timetable.name: self.timetable.native(
                    self.timetable.analyses[progress.cycles - 1]
                )
            }
            progress.state = holding(prior, arrays | time).assign(
                {k: v.variable for k, v in changed.items()}
            )
        self.layout = self._layout_of(arrays, progress.state)
        self.analysis.restore(progress.learned, (*progress.finished, *progress.window))

    def result(self, attrs: dict[str, Any]) -> xr.Dataset:
        progress, analysis = self.progress, self.analysis
        records: list[Record] = [*progress.finished]
        records += [history.closed(self.layout, one, self._plan.keep) for one in progress.window]
        early = analysis.network.early
        early[self.timetable.outside & (early != Status.MISSING_VALUE)] = Status.OUTSIDE_TIME_WINDOW
        self._report(np.array([record["failed"] for record in records]))
        time = self.timetable.coordinate()
        dataset, gridded = history.as_dataset(self.layout, progress.state, records, time)
        numbers = stacked([history.part(record, "number") for record in records], time.shape)
        return analysis.finish(
            dataset, gridded, numbers, (self.timetable.name,), attrs, spends=False
        )

    def _report(self, failed: BoolArray) -> None:
        learned, dim = self.progress.learned, self.layout.member_dim
        if len(self.analysis.network.table):
            warn_if_none_used(self.analysis.network.status, "the result is a free run")
        if failed.any():
            labels = self.layout.dataset[dim].values[failed.any(axis=0)].tolist()
            cause = f" The first exception was {learned['error']}." if "error" in learned else ""
            warn(
                f"The forecast of members {dim}={labels} failed, {failed.sum()} times in all; they "
                f"were drawn anew from the others. `member_failed` says when.{cause}"
            )
        if learned["diverged"]:
            since = self.timetable.native(self.timetable.analyses[learned["diverged"][0]])
            warn(
                "Filter divergence: by "
                f"{since} "
                f"the squared innovations were over {_DIVERGED:g} times what the spread predicts. "
                "Use inflation='adaptive', model_error=, or more members."
            )


def _digest(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in map(np.asarray, parts):
        digest.update(str(part.tolist()).encode() if part.dtype.kind in "OT" else part.tobytes())
    return digest.hexdigest()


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
            "Predicted observations cannot be known beforehand in a cycle. Give a function."
        )
    checkpoint = None if folder is None else Checkpoint(folder)
    if seed is None and checkpoint and checkpoint.run:
        seed = checkpoint.run["identity"]["seed"]
    prior, seed = without_diagnostics(dataset).compute(), resolve_seed(seed)
    prior = prior.squeeze("time") if prior.sizes.get("time") == 1 else prior
    if isinstance(options.method, EnIF) and options.method.deterministic is None:
        options = replace(options, method=replace(options.method, deterministic=True))
    run = _Cycle(prior, model, obs, options, plan, seed)
    if checkpoint and (saved := checkpoint.resume(run.identity(options))):
        run.restore(saved)
    done, total = run.progress.cycles, len(run.timetable.cycles)
    hidden = None if progress is None else not progress
    for _ in tqdm(range(done, total), initial=done, total=total, unit="cycle", disable=hidden):
        run.step()
        if checkpoint:
            checkpoint.save(run.progress)
    return run.result(options.record(**vars(plan)) | {"xrda_seed": seed})
