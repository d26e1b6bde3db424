"""One update by any method, with inflation around it."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray
from xrda.covariance.operators import Covariance
from xrda.geometry.sites import Sites
from xrda.kalman.ensemble_space import EnsembleSpace, rotated
from xrda.kalman.local_analysis import letkf, radii_of
from xrda.kalman.problem import Problem, Update
from xrda.learning.markov_estimator import Markov
from xrda.learning.nearest_estimator import enif, learn
from xrda.learning.sample_estimator import enkf, prior_covariance
from xrda.linalg.rows import Rows
from xrda.methods.options import ETKF, LETKF, RTPP, RTPS, EnIF, EnKF, Method, Particle
from xrda.methods.particle import particle

Past = tuple[FloatArray, Sites]  # the anomalies of earlier times, for a smoother


def _relax(increments: FloatArray, anomalies: FloatArray, relaxation: RTPP | RTPS) -> None:
    change = increments - increments.mean(axis=1, keepdims=True)
    if isinstance(relaxation, RTPP):
        increments -= relaxation.alpha * change
        return
    change += anomalies
    before, after = (np.linalg.norm(one, axis=1, keepdims=True) for one in (anomalies, change))
    increments += change * relaxation.alpha * (before - after) / np.where(after > 0, after, 1.0)


def _wider(models: Mapping[int, Any], inflation: FloatArray) -> dict[int, Any]:
    """Models that take their variance from the members are inflated along with them."""
    return {
        key: replace(model, variance=model.variance * inflation[key])
        if model.variance and not getattr(model, "local", False)
        else model
        for key, model in models.items()
    }


@dataclass(frozen=True)
class Settings:
    """What an update needs beside the problem."""

    method: Method
    models: Mapping[int, Any] | None = None  # attached, by variable
    graph: Markov | int | None = None  # or the number of nearest neighbours
    inflation: FloatArray | None = None  # the factor on each variable's variance
    relaxation: RTPP | RTPS | None = None
    # An update that depends on the user's functions or on earlier steps, which the caller prepares.
    prepared: Callable[[Problem, np.random.Generator], Update] | None = None


def covariance_of(problem: Problem, settings: Settings) -> Covariance:
    """The prior covariance that the method works with; for LETKF, the tapered one."""
    method = settings.method
    if isinstance(method, EnIF):
        return learn(problem, method, settings.models, settings.graph).covariance
    if isinstance(method, LETKF):
        method = _taper_of(radii_of(problem, method))
    return prior_covariance(
        problem, method if isinstance(method, EnKF) else EnKF(), settings.models
    )


def _taper_of(radii: FloatArray) -> EnKF:
    """A taper on covariances acts like one about half as wide on observation weights."""
    return EnKF(
        localization=2 * radii[0], vertical_localization=2 * radii[1] if len(radii) > 1 else None
    )


def inflated(problem: Problem, settings: Settings) -> tuple[Problem, Settings]:
    """With the inflation applied to the members, and to whatever does not follow them."""
    inflation, anomalies, graph = settings.inflation, problem.anomalies, settings.graph
    if inflation is None or np.all(inflation == 1):
        return problem, settings
    scale = np.sqrt(inflation)[problem.sites.variable]
    if isinstance(graph, Markov) and graph.onto_cells is not None:
        graph = replace(graph, onto_cells=sparse.diags_array(scale) @ graph.onto_cells)
    wider: Any = (
        anomalies.times(scale) if isinstance(anomalies, Rows) else anomalies * scale[:, None]
    )
    models = settings.models and _wider(settings.models, inflation)
    return replace(problem, anomalies=wider), replace(settings, models=models, graph=graph)


def _solve(
    problem: Problem, past: Past | None, settings: Settings, rng: np.random.Generator
) -> Update:
    method, models = settings.method, settings.models

    def joint() -> Problem:
        return problem.sampled() if past is None else problem.carrying(*past)

    if settings.prepared:
        return settings.prepared(joint(), rng)
    if isinstance(method, Particle):
        return particle(joint(), method.jitter or 0.0, len(problem.sites), rng)
    if isinstance(method, ETKF):
        return EnsembleSpace(joint()).transform()
    if isinstance(method, LETKF):
        return letkf(joint(), radii_of(problem.sampled(), method))
    if isinstance(method, EnKF) and not models and problem.model_error is None:
        return enkf(joint(), method, None, rng)
    same_draws = deepcopy(rng) if past else rng
    if isinstance(method, EnIF):
        result = enif(problem, method, learn(problem, method, models, settings.graph), rng)
    else:
        assert isinstance(method, EnKF)
        result = enkf(problem, method, models, rng)
    if past is None:
        return result
    # A fitted covariance says nothing of other times, so those go by the localised sample one.
    radii = radii_of(problem.sampled(), LETKF())
    if getattr(method, "deterministic", False):
        behind = letkf(joint(), radii)
    else:
        behind = enkf(joint(), _taper_of(radii), None, same_draws)
    behind.increments[: len(problem.sites)] = result.increments
    return Update(behind.increments, result.statistics)


def update(
    problem: Problem, settings: Settings, rng: np.random.Generator, past: Past | None = None
) -> Update:
    """The increments include inflation and model error, and go on with those of ``past``."""
    given = problem.anomalies
    (problem, settings) = inflated(problem, settings)
    if problem.model_error is not None:
        draws = problem.model_error.draw(given.shape[1], rng)
        problem = replace(problem, draws=draws - draws.mean(axis=1, keepdims=True))
    result = _solve(problem, past, settings, rng)
    increments = result.increments[: len(given)]
    if settings.relaxation and settings.relaxation.alpha:
        _relax(increments, problem.forecast, settings.relaxation)
    if problem.forecast is not given:
        increments += problem.forecast
        increments -= given
    if getattr(settings.method, "rotate", False):
        return rotated(result, given if past is None else np.concatenate([given, past[0]]), rng)
    return result
