"""The user's functions of an `AdaptiveEnKF`, evaluated for one analysis."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.correlation_models import CovarianceModel
from xrda.covariance.operators import Dense
from xrda.covariance.stationary import at_observations
from xrda.errors import InputError, require_positive
from xrda.kalman.problem import Cache, Problem, Update
from xrda.linalg.memory import require_memory
from xrda.linalg.rows import as_dense
from xrda.methods.adaptive_enkf import Belief, Errors, Point, adaptive_enkf, sharing
from xrda.methods.options import AdaptiveEnKF
from xrda.observations.network import Predicted
from xrda.observations.observation_operators import in_state_order
from xrda.observations.table import Table
from xrda.state.ensemble import Ensemble
from xrda.state.random_fields import state_covariance


def _call(function: Callable[..., Any], values: Mapping[str, float]) -> Any:
    """Give a function those of the parameters that it names."""
    wanted = inspect.signature(function).parameters
    if any(one.kind is one.VAR_KEYWORD for one in wanted.values()):
        return function(**values)
    if unknown := [k for k, one in wanted.items() if k not in values and one.default is one.empty]:
        raise InputError(
            f"A function of AdaptiveEnKF takes {unknown}, but its parameters are {list(values)}."
        )
    return function(**{name: value for name, value in values.items() if name in wanted})


def _named(method: AdaptiveEnKF, point: Point) -> dict[str, float]:
    return dict(zip(method.parameters, point, strict=True))


def idle_step(
    method: AdaptiveEnKF, belief: Belief, ensemble: Ensemble, rng: np.random.Generator
) -> Update:
    """With no observations, each member only gets model error under its own parameters."""
    points, scales, summary = belief.update(None, 0, len(ensemble.members), rng)
    increments = np.zeros_like(ensemble.anomalies)
    for point, members in sharing(points).items():
        if method.model_error:
            given = _call(method.model_error, _named(method, point))
            covariance = state_covariance(given, ensemble.layout, ensemble.active)
            draws = covariance.draw(len(members), rng)
            increments[:, members] = np.sqrt(scales[members]) * draws
    return Update(increments, summary)


def typical_operator(method: AdaptiveEnKF) -> sparse.csr_array:
    """H at the priors' medians, which serves for screening and diagnostics."""
    assert method.operator is not None
    medians = {name: float(prior.ppf(0.5)) for name, prior in method.parameters.items()}
    return sparse.csr_array(_call(method.operator, medians))


def _noise_matrix(
    given: Any, problem: Problem, at: IntArray, count: int, scale: FloatArray
) -> FloatArray:
    if isinstance(given, CovarianceModel):
        variance = np.full(len(at), given.variance or 1.0)
        matrix = at_observations(given, problem.obs_sites, variance).dense()
    elif sparse.issparse(given) or np.ndim(given) == 2:
        matrix = as_dense(given)
        if matrix.shape != (count, count):
            raise InputError(
                f"obs_error gave shape {matrix.shape}, but the analysis has {count} rows."
            )
        matrix = matrix[np.ix_(at, at)]
    else:
        require_positive("What obs_error gives", given)
        matrix = given**2 * np.eye(len(at))
    return matrix * scale * scale[:, None]


class AdaptiveStep:
    """``offered`` are all the rows of this analysis, in order, and ``view`` is of those used."""

    def __init__(
        self,
        method: AdaptiveEnKF,
        belief: Belief,
        ensemble: Ensemble,
        table: Table,
        offered: IntArray,
        view: Predicted,
    ) -> None:
        self._method, self._belief, self._ensemble = method, belief, ensemble
        self._at = np.searchsorted(offered, view.rows)
        self._count = len(offered)
        self._values = table.values[view.rows]
        self._scale = table.numbers("scale")[view.rows]
        kept = len(belief.grid.points) if belief.grid else len(ensemble.members)
        require_memory(
            4.0 * (kept + 4) * len(view.rows) ** 2,
            f"AdaptiveEnKF with {len(view.rows):,} observations",
            "Use ds.da.calibrate(obs), which needs no dense matrix.",
        )

    def _weights(self, point: Point) -> sparse.csr_array:
        assert self._method.operator is not None
        matrix = _call(self._method.operator, _named(self._method, point))
        return in_state_order(matrix, self._ensemble.layout, self._count)[self._at]

    def _errors(self, problem: Problem, point: Point, weights: sparse.csr_array | None) -> Errors:
        method, ensemble = self._method, self._ensemble
        values = _named(method, point)
        model_error = None
        if method.model_error:
            given = _call(method.model_error, values)
            model_error = state_covariance(given, ensemble.layout, ensemble.active, len(self._at))
        if method.obs_error:
            noise = _noise_matrix(
                _call(method.obs_error, values), problem, self._at, self._count, self._scale
            )
        else:
            noise = problem.noise.dense()
        if weights is None:
            return Errors(model_error, Dense(noise), problem.operator[:, : len(ensemble.sites)])
        return Errors(model_error, Dense(noise), weights[:, np.flatnonzero(ensemble.active)])

    def __call__(self, problem: Problem, rng: np.random.Generator) -> Update:
        # A grid's points come back at every cycle; a normal posterior's never do.
        known = problem.memory.network.get("errors", Cache) if self._belief.grid else Cache()
        known.valid_for((self._at.tobytes(), self._count, self._scale.tobytes()))

        def weights(point: Point) -> sparse.csr_array | None:
            if not self._method.operator:
                return None
            return known.get(("H", point), lambda: self._weights(point))

        def errors(point: Point) -> Errors:
            return known.get(point, lambda: self._errors(problem, point, weights(point)))

        @cache
        def innovation(point: Point) -> FloatArray:
            if (matrix := weights(point)) is None:
                return problem.innovation
            return self._values - matrix @ self._ensemble.mean

        return adaptive_enkf(problem, self._method, self._belief, errors, innovation, rng)
