"""Conditioning parameters on observations of a forward model's responses."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import BoolArray, FloatArray
from xrda.covariance.shrinkage import FEWEST_TO_VALIDATE
from xrda.errors import InputError, warn
from xrda.grid.layout import Layout
from xrda.kalman.problem import Statistics
from xrda.methods.base import Need, Supply
from xrda.observations.io.reading import read_table
from xrda.observations.ledger import Ledger
from xrda.observations.predicted import Predicted
from xrda.observations.responses import blown_up, lacking
from xrda.observations.table import Status, coded_missing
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
from xrda.workflows.matching import match_report
from xrda.workflows.matching.dry_wells import completed, mostly_lacking
from xrda.workflows.matching.forward_runs import Forward, ForwardRuns
from xrda.workflows.matching.step_plan import StepPlan
from xrda.workflows.progress import tally
from xrda.workflows.resuming import identity, opened, table_digest

_OF_ONE_STEP = r"innovation_|signal_|.*_left_out_rmse$"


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
    varying = {
        k: variable for k, variable in layout.dataset.items() if layout.member_dim in variable.dims
    }
    if names := [name for name, variable in varying.items() if variable.dtype.kind in "iu"]:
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
    iterations = (int(step.get("solver_iterations", 0)) for step in statistics)
    numbers["solver_iterations"][...] = max(iterations, default=0)
    return {key: value for key, value in numbers.items() if not re.match(_OF_ONE_STEP, key)}


@dataclass(frozen=True)
class _Match:
    """The members, and their (observation, member) responses. Those of failed members are NaN."""

    state: xr.Dataset
    responses: FloatArray
    failed: BoolArray  # by now
    ensemble: Ensemble
    predicted: Predicted


class _Matching:
    def __init__(
        self,
        setup: Setup,
        plan: StepPlan,
        threshold: float | None,
        vectorized: bool,
        checkpoint: Checkpoint | None,
        seed: int,
    ) -> None:
        layout = setup.layout
        self._setup = setup
        self._plan = plan
        self._threshold = threshold
        self._checkpoint = checkpoint
        self._seed = seed
        self._first = Gaps.checked(setup.ensemble(layout, load(layout), {}))
        _warn_of_whole_numbers(layout)
        size = layout.dataset.sizes[layout.member_dim]
        self._absent = ~np.isin(np.arange(size), self._first.members)
        self._refines = Supply.FURTHER_STEPS in setup.traits.supplies
        if plan.stops_early and not self._refines:
            raise InputError(
                "steps='auto' needs the default method, since the others must know each step's "
                "weight beforehand. Give the number of steps."
            )
        self._saved = self._resumed()
        learned = self._saved.learned
        self._forward = ForwardRuns(
            setup.request.operator, layout, setup.table, table_digest(setup), vectorized, checkpoint
        )
        self._forward.first_error = learned["error"]
        self._forward.units = learned.get("units", "")
        self._forward.outside = learned.get("outside", "")
        # A match that an earlier release began is repeated by its rule, which led to the saved
        # runs.
        rules = {"sparse": not learned.get("dense"), "uncontrolled": not learned.get("controlled")}
        self._carry = setup.start()
        if Need.MATRIX in setup.traits.needs and any(rules.values()):
            self._carry = Carry(setup.method.start({key: True for key in rules if rules[key]}))
        self._ledger = Ledger(setup.network)
        self._rows = np.arange(len(setup.table))
        self._statistics: list[Statistics] = []
        self._misfits: list[FloatArray] = []  # of each run's members
        self._conflicts = np.empty(0, dtype=int)  # rows of the table
        self._gaps = np.zeros((len(setup.table), size), dtype=bool)

    def _resumed(self) -> Progress:
        """The updates are cheap, and are made again, since each builds on those before."""
        saved = Progress(
            state=xr.Dataset(),
            finished=[],
            window=[],
            learned={"error": "", "dense": True, "controlled": True},
        )
        if not (checkpoint := self._checkpoint):
            return saved
        if self._refines:
            self._plan = self._plan.continuing(checkpoint.run.get("identity", {}).get("steps"))
        same = identity(self._setup, outlier_threshold=self._threshold)
        return checkpoint.resume(same | {"steps": self._plan.weights, "seed": self._seed}) or saved

    def _run(self, number: int, state: xr.Dataset, failed: BoolArray, bar: Any) -> _Match:
        """The responses of one run of the forward model, or as they were saved."""
        setup = self._setup
        saved = self._saved
        layout = self._setup.layout
        is_new = number == len(saved.finished)
        if is_new:
            if self._checkpoint:
                self._checkpoint.require_writable()
            record = {"responses": self._forward(state, failed, bar.update)}
        else:
            record = saved.finished[number]
            # These gave the responses, and another release might not arrive at quite the same.
            if "members:0" in record:
                arrays = (record[f"members:{place}"] for place in range(len(layout.fields)))
                state = with_members(state, dict(zip(layout.fields, arrays, strict=True)))
            elif number == len(saved.finished) - 1:
                state = with_members(state, {str(k): v.values for k, v in saved.state.items()})
            bar.update(len(failed))
        responses = np.where(coded_missing(record["responses"]), np.nan, record["responses"])
        failed = self._with_failures(failed, responses, number)
        if is_new:
            self._save(record, state)
        responses = np.where(failed, np.nan, responses)
        filled = completed(responses, ~failed)
        self._gaps |= np.isfinite(filled) & np.isnan(responses)
        # Scores must mean the same at every step, since the precision is carried along.
        ensemble = setup.ensemble(layout, _blanked(layout, state, failed), {}, self._first.maps)
        predicted = setup.network.predict(
            ensemble, self._rows, setup.noise.error, setup.table.as_censored(self._rows, filled)
        )
        if not number:
            threshold = self._threshold or match_report.CONFLICT
            self._conflicts = predicted.rows[match_report.in_conflict(predicted, threshold)]
        if self._threshold:
            predicted = predicted.without(np.isin(predicted.rows, self._conflicts), Status.OUTLIER)
        return _Match(
            state=state, responses=responses, failed=failed, ensemble=ensemble, predicted=predicted
        )

    def _with_failures(self, failed: BoolArray, responses: FloatArray, number: int) -> BoolArray:
        setup = self._setup
        wanted = setup.network.status == Status.USED
        lost = mostly_lacking if self._saved.learned.get("controlled") else lacking
        failed = failed | lost(responses[wanted])
        failed |= blown_up(responses[wanted], setup.noise.error[wanted])
        # Members; it takes more to learn an operator.
        fewest = FEWEST_TO_VALIDATE if Need.MATRIX in setup.traits.needs else 2
        if np.count_nonzero(~failed) < (fewest if np.any(failed & ~self._absent) else 2):
            self._forward.forget_failures()
            cause = self._forward.first_error or self._forward.outside
            raise InputError(
                f"The forward model failed for {failed.sum()} of {len(failed)} members by run "
                f"{number}: {cause or 'their responses are missing or absurd'}. The update needs "
                f"{fewest}. Mend the model, and call again."
            )
        return failed

    def _save(self, record: dict[str, np.ndarray], state: xr.Dataset) -> None:
        saved = self._saved
        forward = self._forward
        layout = self._setup.layout
        saved.finished.append(record)
        if not self._checkpoint:
            return
        saved.learned["error"], saved.learned["units"] = forward.first_error, forward.units
        saved.learned["outside"] = forward.outside
        record |= {f"members:{k}": state[name].values for k, name in enumerate(layout.fields)}
        bare = {name: (dims, state[name].values) for name, dims in layout.dims.items()}
        self._checkpoint.save(saved, xr.Dataset(bare))
        self._checkpoint.forget_members()

    def _misfit(self, responses: FloatArray, predicted: Predicted) -> FloatArray:
        """The misfit of each member."""
        squares = match_report.squared_residuals(
            self._setup.table, responses, self._setup.noise.error
        )
        return match_report.known_mean(squares[predicted.rows], axis=0)

    def _stepped(self, number: int, run: _Match) -> xr.Dataset:
        setup = self._setup
        rng = stream(self._seed, MATCH, number)
        weight = self._plan.weight(number)
        update = step(setup, run.ensemble, run.predicted, self._carry, rng, weight=weight)
        # The prior at the observations is that of the first run.
        self._ledger.add(update.report._replace(sums=0.0) if number else update.report)
        self._carry = update.carry
        arrays = {name: run.state.variables[name].values.copy() for name in setup.layout.fields}
        if update.increments is not None:
            run.ensemble.add(update.increments, arrays)
            self._statistics.append(update.statistics)
        return with_members(run.state, arrays)

    def _without_harm(self, last: _Match, before: _Match) -> tuple[xr.Dataset, FloatArray]:
        """The members and their responses, with the last step taken back where it did harm."""
        layout = self._setup.layout
        predicted = last.predicted
        members = last.ensemble.members
        residuals = predicted.anomalies - predicted.innovation[:, None]
        harmed = np.zeros(len(last.failed), dtype=bool)
        harmed[members] = self._setup.method.harmed(
            self._carry.method, predicted.rows, members, residuals
        )
        back = xr.Variable(layout.member_dim, harmed)
        arrays = {
            name: last.state.variables[name].where(~back, before.state.variables[name]).values
            for name in layout.fields
        }
        return with_members(last.state, arrays), np.where(harmed, before.responses, last.responses)

    def result(self, progress: bool | None) -> xr.Dataset:
        plan = self._plan
        size = len(self._absent)
        least = len(plan.weights) if plan.stops_early else plan.most
        with tally((least + 1) * size, "run", progress) as bar:
            prior = before = last = self._run(0, self._setup.layout.dataset, self._absent, bar)
            self._misfits.append(self._misfit(prior.responses, prior.predicted))
            while not plan.is_done(match_report.known_mean(np.array(self._misfits), 1).tolist()):
                number = len(self._misfits)
                bar.total = max(bar.total, (number + 1) * size)
                before = last
                last = self._run(number, self._stepped(number - 1, before), before.failed, bar)
                self._misfits.append(self._misfit(last.responses, last.predicted))
        state, responses = self._without_harm(last, before)
        self._misfits[-1] = self._misfit(responses, last.predicted)
        self._ledger.set_analysis(self._rows, responses)
        self._ledger.estimate_left_out(self._setup.noise.error, self._rows)
        return self._assembled(state, prior.responses, responses, last.failed & ~self._absent)

    def _assembled(
        self, state: xr.Dataset, prior: FloatArray, responses: FloatArray, failed: BoolArray
    ) -> xr.Dataset:
        setup = self._setup
        layout = self._setup.layout
        table = self._setup.table
        members = _blanked(layout, state, failed)
        dim = layout.member_dim
        variables = changes(layout, load(layout), members)
        variables |= _of_members(dim, np.array(self._misfits), failed, self._absent)
        variables |= match_report.response_variables(
            table, setup.noise.error, dim, prior, responses
        )
        self._warn(failed, variables["obs_misfit"][1])
        weights = [self._plan.weight(number) for number in range(len(self._misfits) - 1)]
        attrs = setup.request.attributes(
            self._seed, steps=weights, outlier_threshold=self._threshold
        )
        result = finish(
            setup,
            self._ledger,
            self._carry,
            with_members(state, members),
            variables,
            _numbers(self._statistics),
            (),
            attrs,
        )
        result = match_report.with_labels(result, table)
        return match_report.in_units_of_responses(result, table, self._forward.units)

    def _warn(self, failed: BoolArray, misfits: FloatArray) -> None:
        table = self._setup.table
        layout = self._setup.layout
        forward = self._forward
        self._ledger.warn_if_none_used("the prior is returned unchanged")
        if forward.outside:
            warn(forward.outside)
        if failed.any():
            cause = f" The first cause was {forward.first_error}." if forward.first_error else ""
            labels = layout.dataset[layout.member_dim].values[failed].tolist()
            warn(
                f"The forward model failed for members {layout.member_dim}={labels}. They were "
                f"left out from then on, and are NaN in the result.{cause}"
            )
        used = self._ledger.status == Status.USED
        match_report.warn_of_gaps(table, self._gaps & used[:, None] & ~failed)
        match_report.warn_of_conflicts(table, self._conflicts, left_out=bool(self._threshold))
        remedy = "take more steps"
        if self._refines:
            remedy = "take more members" if self._plan.stops_early else "go on with steps='auto'"
        match_report.warn_of_poor_match(table, np.flatnonzero(used), misfits[used], remedy)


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
    plan = StepPlan.of(steps)
    layout = _joint_layout(dataset)
    table = read_table(obs, layout, request.reading, anonymous=True, responses=True)
    # Outliers are judged once, against the prior, and not at each step.
    unscreened = replace(request, operator=forward, outlier_threshold=None)
    setup = Setup(layout, table, unscreened, "history_match")
    require_same_members(layout)
    with opened(folder, seed) as (checkpoint, seed):
        match = _Matching(setup, plan, request.outlier_threshold, vectorized, checkpoint, seed)
        return match.result(progress)
