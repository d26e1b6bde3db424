"""One update by any method, with inflation and model error around it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray
from xrda.engine.model_error import with_traces, without_spread
from xrda.errors import InputError, require_positive, require_variables
from xrda.kalman.problem import EVERY, Cells, Problem, Solution
from xrda.linalg.rows import Rows
from xrda.methods.base import Method, Options, State
from xrda.methods.options import RTPP, RTPS


@dataclass(frozen=True)
class Inflation:
    factors: FloatArray  # on each variable's variance
    relaxation: RTPP | RTPS | None
    after: FloatArray | None = None  # on each variable's analysis spread

    @classmethod
    def of(cls, inflation: object, names: list[str]) -> Self:
        parts = inflation if isinstance(inflation, list | tuple) else [inflation]
        relaxations = [part for part in parts if isinstance(part, RTPP | RTPS)]
        factors = [part for part in parts if part is not None and not isinstance(part, RTPP | RTPS)]
        if len(relaxations) > 1 or len(factors) > 1:
            raise InputError(
                "inflation can combine one factor with one relaxation: (1.1, xrda.RTPS(0.5))."
            )
        by_name = factors[0] if factors else 1.0
        by_name = by_name if isinstance(by_name, Mapping) else dict.fromkeys(names, by_name)
        require_variables("inflation", by_name, names)
        for factor in by_name.values():
            if isinstance(factor, str) and factor == "adaptive":
                raise InputError(
                    "inflation='adaptive' learns over time, in cycle. For one analysis use "
                    "calibrate."
                )
            require_positive("inflation", factor)
        by_variable = np.array([by_name.get(name, 1.0) for name in names], dtype=float)
        return cls(
            by_variable, next((relaxation for relaxation in relaxations if relaxation.alpha), None)
        )

    @property
    def neutral(self) -> bool:
        return bool(np.all(self.factors == 1)) and not self.relaxation


def relax(increments: FloatArray, anomalies: FloatArray, relaxation: RTPP | RTPS) -> None:
    change = increments - increments.mean(axis=1, keepdims=True)
    if isinstance(relaxation, RTPP):
        increments -= relaxation.alpha * change
        return
    change += anomalies
    before, after = (
        np.linalg.norm(values, axis=1, keepdims=True) for values in (anomalies, change)
    )
    increments += change * relaxation.alpha * (before - after) / np.where(after > 0, after, 1.0)


def _inflated(problem: Problem, factors: FloatArray, scale: FloatArray) -> Problem:
    """The problem with inflated members, and inflation of whatever does not follow them."""
    anomalies = problem.anomalies
    graph = problem.graph
    if graph and graph.onto_cells is not None:
        graph = replace(graph, onto_cells=sparse.diags_array(scale) @ graph.onto_cells)
    wider: Any = (
        anomalies.times(scale) if isinstance(anomalies, Rows) else anomalies * scale[:, None]
    )
    models = problem.models and {
        key: replace(model, variance=model.variance * factors[key])
        if model.variance and not getattr(model, "local", False)
        else model
        for key, model in problem.models.items()
    }
    return replace(problem, anomalies=wider, models=models, graph=graph)


def update(
    method: Method[Options, State],
    problem: Problem,
    inflation: Inflation,
    state: State,
    rng: np.random.Generator,
) -> tuple[Solution, State]:
    """The increments are to the members as given, and go on with those of the problem's past."""
    scale = None
    if np.any(inflation.factors != 1):
        scale = np.sqrt(inflation.factors)[problem.sites.variable]
        problem = _inflated(problem, inflation.factors, scale)
    if problem.model_error is not None and not (problem.past or problem.anomalies.any()):
        problem, solution = without_spread(problem, rng)
    else:
        if problem.model_error is not None:
            problem = with_traces(problem, rng)
            problem = replace(problem, draws=problem.drawn(rng))
        solution, state = method.solve(problem, state, rng)
    held = (
        None if isinstance(problem.anomalies, Rows) else problem
    )  # a streamed block needs none of it

    def increments(cells: Cells, prior: FloatArray) -> FloatArray:
        if held:
            forecast = held.forecast
            update = solution.increments(EVERY, held.joint.anomalies)
        else:
            forecast = prior if scale is None else prior * scale[cells, None]
            update = solution.increments(cells, forecast)
        present = update[: len(prior)]
        if inflation.relaxation:
            relax(present, forecast, inflation.relaxation)
        if held and inflation.after is not None:
            anomalies = forecast + present - present.mean(axis=1, keepdims=True)
            present += (inflation.after - 1)[held.sites.variable, None] * anomalies
        if forecast is not prior:
            present += forecast
            present -= prior
        if solution.mixing is None:
            return update
        before = np.concatenate([prior, held.past.anomalies]) if held and held.past else prior
        return (before + update) @ solution.mixing - before

    return replace(solution, increments=increments, mixing=None), state
