"""Inflation that follows the innovations, and acts only where the observations did."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from xrda.arrays import FloatArray, IntArray, row_variance, with_variance

_DRIFT = 0.02  # variance of the change in log inflation that one cycle may call for
_LARGEST_STEP = 0.2
_LARGEST = np.log(20.0)
# Over the squared degrees of freedom, the share of a parameter's lost variance that it gets back.
# It makes 90% intervals of a Lorenz-96 forcing hold, with 10 members and with 16.
_BY_CHANCE = 55.0


@dataclass(frozen=True)
class AdaptiveInflation:
    """Checkpoints store it under these names."""

    log_inflation: float = 0.0
    first_variance: Mapping[str, float] = field(default_factory=dict)  # by the variable's number


def learn_inflation(
    state: AdaptiveInflation, innovation: FloatArray, predicted: FloatArray, error: FloatArray
) -> AdaptiveInflation:
    """One scoring step on the innovations' likelihood, taken as independent, within a prior."""
    variance = row_variance(predicted)
    total = variance + error**2
    gradient = np.sum(variance * (innovation**2 - total) / total**2) / 2
    information = np.sum((variance / total) ** 2) / 2
    step = np.clip(gradient / (information + 1 / _DRIFT), -_LARGEST_STEP, _LARGEST_STEP)
    return replace(state, log_inflation=float(np.clip(state.log_inflation + step, 0.0, _LARGEST)))


def inflate_analysis(
    state: AdaptiveInflation,
    anomalies: FloatArray,
    increments: FloatArray,
    variable: IntArray,
    observed: IntArray | None,
) -> tuple[FloatArray, AdaptiveInflation]:
    """What widens each cell by the share of a typical ``observed`` cell's correction that it got.

    Spurious correlations correct even far cells a little. So no cell is widened beyond its
    variable's first variance, scaled by how far the observed cells have outgrown theirs.
    """
    after = anomalies + increments - increments.mean(axis=1, keepdims=True)
    prior = row_variance(anomalies)
    posterior = np.maximum(row_variance(after), 1e-300)
    first = dict(state.first_variance)
    for key in np.unique(variable):
        first.setdefault(str(key), float(prior[variable == key].max()))
    start = np.array([first.get(str(key), np.inf) for key in range(variable.max() + 1)])[variable]
    removed = np.maximum(prior / posterior - 1, 0.0)
    if observed is None or not observed.size:  # an operator that names no cells
        observed = np.flatnonzero(removed >= np.quantile(removed, 0.9))
    typical = np.median(removed[observed])
    factor = np.exp(state.log_inflation)
    influence = np.minimum(removed / typical, 1.0) if typical > 0 else np.zeros(len(prior))
    influence[observed] = 1.0
    ceiling = start * max(1.0, factor * np.max(posterior[observed] / start[observed]))
    growth = np.clip(ceiling / posterior, 1.0, 1 + (factor - 1) * influence)
    return after * (np.sqrt(growth) - 1)[:, None], replace(state, first_variance=first)


def refunded(anomalies: FloatArray, increments: FloatArray) -> FloatArray:
    """What gives global parameters back the variance that chance correlations took from them.

    A field regains such losses from the model and from inflation, but a parameter never does.
    """
    after = anomalies + increments - increments.mean(axis=1, keepdims=True)
    share = min(_BY_CHANCE / (anomalies.shape[1] - 1) ** 2, 0.9)
    before = row_variance(anomalies)
    now = row_variance(after)
    return with_variance(after, now + share * np.maximum(before - now, 0.0)) - after
