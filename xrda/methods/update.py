"""One update by any method, with inflation around it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from xrda.arrays import FloatArray
from xrda.methods.enif import enif
from xrda.methods.enkf import enkf
from xrda.methods.ensemble_space import EnsembleSpace, rotated
from xrda.methods.letkf import letkf
from xrda.methods.options import ETKF, RTPP, RTPS, EnIF, EnKF, Method
from xrda.methods.problem import Problem, Update


def _relax(increments: FloatArray, anomalies: FloatArray, relaxation: RTPP | RTPS) -> None:
    change = increments - increments.mean(axis=1, keepdims=True)
    if isinstance(relaxation, RTPP):
        increments -= relaxation.alpha * change
        return
    change += anomalies
    before, after = (np.linalg.norm(one, axis=1, keepdims=True) for one in (anomalies, change))
    increments += change * relaxation.alpha * (before - after) / np.where(after > 0, after, 1.0)


def _inflated(models: Mapping[int, Any], inflation: FloatArray) -> dict[int, Any]:
    """Models that take their variance from the members are inflated along with them."""
    return {
        key: replace(model, variance=model.variance * inflation[key])
        if model.variance and not getattr(model, "local", False)
        else model
        for key, model in models.items()
    }


def update(
    problem: Problem,
    method: Method,
    rng: np.random.Generator,
    *,
    models: Mapping[int, Any] | None = None,
    neighbors: int | None = None,
    inflation: FloatArray | None = None,
    relaxation: RTPP | RTPS | None = None,
) -> Update:
    """``inflation`` multiplies each variable's variance; the increments include its effect."""
    given = problem.anomalies
    if inflation is not None and np.any(inflation != 1):
        problem = replace(
            problem, anomalies=given * np.sqrt(inflation)[problem.sites.variable, None]
        )
        models = models and _inflated(models, inflation)
    if isinstance(method, EnIF):
        result = enif(problem, method, models, neighbors, rng)
    elif isinstance(method, EnKF):
        result = enkf(problem, method, models, rng)
    else:
        result = (
            EnsembleSpace(problem).transform()
            if isinstance(method, ETKF)
            else letkf(problem, method)
        )
    increments = result.increments
    if relaxation and relaxation.alpha:
        _relax(increments, problem.anomalies, relaxation)
    if problem.anomalies is not given:
        increments += problem.anomalies
        increments -= given
    return rotated(result, given, rng) if getattr(method, "rotate", False) else result
