"""Algorithm 1 of Stroud, Katzfuss and Wikle (2018), with an inverse-gamma scale."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray
from xrda.cache import Cache
from xrda.covariance.operators import Covariance, Dense, Mapped, cross_product
from xrda.errors import InputError
from xrda.kalman.problem import Problem, Solution, innovation_statistics
from xrda.learning.sample_estimator import SampleEstimator
from xrda.linalg.limits import require_memory
from xrda.methods.base import (
    USUAL,
    Context,
    Feature,
    Json,
    Method,
    Need,
    Supply,
    Traits,
    taper_needs,
)
from xrda.methods.belief import Belief, Point
from xrda.methods.options import AdaptiveEnKF
from xrda.stats.posterior import Grid


@dataclass(frozen=True)
class Errors:
    """Q, R and H at one value of the parameters."""

    model_error: Covariance | None
    noise: Dense
    operator: sparse.csr_array  # over the entries that ``model_error`` covers
    weights: sparse.csr_array | None = None  # over all cells, if H depends on the parameters

    @cached_property
    def added(self) -> FloatArray:
        """``H Q H' + R``."""
        if self.model_error is None:
            return self.noise.matrix
        return self.noise.matrix + Mapped(self.operator, self.model_error).dense()


# Each degree of freedom of the signal takes about 1 / members of a parameter's variance by chance.
# In the cloud model, the sum of those was 1.2 with 1,000 members, whose errors were 2 spreads, and
# 12 with 100 members, whose errors were 9.
_MOST_CHANCE_LOSS = 5.0


class _Forecast:
    """The innovations and their covariance, less the scale, as functions of the parameters."""

    def __init__(
        self,
        problem: Problem,
        options: AdaptiveEnKF,
        errors: Callable[[Point], Errors],
        innovation: Callable[[Point], FloatArray],
    ) -> None:
        self.errors = errors
        self.innovation = innovation
        self._problem = problem
        self.standard = problem.anomalies
        self.covariance = SampleEstimator(options.localization, taper=options.taper).covariance(
            problem
        )
        self._fixed = (
            None if options.operator else Mapped(problem.operator, self.covariance).dense()
        )

    def operator(self, point: Point) -> sparse.csr_array:
        if self._fixed is not None:
            return self._problem.operator
        matrix = self.errors(point).operator.copy()
        matrix.resize(self._problem.operator.shape)
        return matrix

    def total(self, point: Point) -> FloatArray:
        seen = (
            Mapped(self.operator(point), self.covariance).dense()
            if self._fixed is None
            else self._fixed
        )
        return seen + self.errors(point).added

    def evidence(self, points: list[Point]) -> tuple[FloatArray, FloatArray]:
        """``log|S|`` and ``e' S^-1 e`` at each point, from one bordered Cholesky factor."""
        count = self._problem.noise.size
        bordered = np.empty((len(points), count + 1, count + 1))
        bordered[:, -1, -1] = 1e200
        for matrix, point in zip(bordered, points, strict=True):
            matrix[:-1, :-1] = self.total(point)
            matrix[-1, :-1] = matrix[:-1, -1] = self.innovation(point)
        try:
            roots = np.linalg.cholesky(bordered)
        except np.linalg.LinAlgError:
            raise InputError(
                "The innovation covariance is not positive definite for parameters from "
                f"{points[0]} to {points[-1]}. Check the functions, or narrow the priors."
            ) from None
        diagonals = np.einsum("kii->ki", roots)[:, :-1]
        return 2 * np.log(diagonals).sum(axis=1), np.sum(roots[:, -1, :-1] ** 2, axis=1)


def _sharing(points: list[Point]) -> dict[Point, list[int]]:
    """The members that drew each point."""
    members: dict[Point, list[int]] = {}
    for member, point in enumerate(points):
        members.setdefault(point, []).append(member)
    return members


def _updated(
    problem: Problem,
    options: AdaptiveEnKF,
    forecast: _Forecast,
    points: list[Point],
    scales: FloatArray,
    rng: np.random.Generator,
) -> tuple[FloatArray, float]:
    """Each member's increments under its own parameters, and the degrees of freedom for signal."""
    count = problem.noise.size
    size = problem.anomalies.shape[1]
    increments = forecast.standard * np.sqrt(scales) - problem.anomalies
    weights = np.empty((count, size))
    freedom = 0.0
    for point, members in _sharing(points).items():
        errors = forecast.errors(point)
        operator = forecast.operator(point)
        spread = np.sqrt(scales[members])
        model_error = errors.model_error
        present_cells = slice(errors.operator.shape[1])
        if model_error is not None:
            increments[present_cells, members] += spread * model_error.draw(len(members), rng)
        departures = forecast.innovation(point)[:, None] + spread * errors.noise.draw(
            len(members), rng
        )
        departures -= operator @ (problem.anomalies[:, members] + increments[:, members])
        solved = np.linalg.solve(
            forecast.total(point), np.column_stack([departures, errors.noise.matrix])
        )
        weights[:, members] = solved[:, : len(members)]
        freedom += (count - np.trace(solved[:, len(members) :])) * len(members) / size
        if model_error is not None:
            increments[present_cells, members] += cross_product(
                model_error, errors.operator, weights[:, members]
            )
        if options.operator:
            increments[:, members] += cross_product(
                forecast.covariance, operator, weights[:, members]
            )
    if not options.operator:
        increments += cross_product(forecast.covariance, problem.operator, weights)
    return increments, freedom


def _call(function: Callable[..., Any], values: Mapping[str, float]) -> Any:
    """Give a function those of the parameters that it names."""
    wanted = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in wanted.values()):
        return function(**values)
    if unknown := [
        k
        for k, parameter in wanted.items()
        if k not in values and parameter.default is parameter.empty
    ]:
        raise InputError(
            f"A function of AdaptiveEnKF takes {unknown}, but its parameters are {list(values)}."
        )
    return function(**{name: value for name, value in values.items() if name in wanted})


class AdaptiveFilter(Method[AdaptiveEnKF, Belief]):
    def __init__(self, options: AdaptiveEnKF, context: Context) -> None:
        super().__init__(options, context)
        self._grid = None if options.grid is None else Grid.of(options.parameters, options.grid)
        self._errors = Cache[dict[Point, Errors]]()
        self._updates_parameters = False
        # The posterior is text in an attribute, which cannot be lazy.
        refuses = Feature.NONLINEAR | Feature.CALIBRATION | Feature.TRANSFORM | Feature.SUPEROB
        refuses = refuses | Feature.LAZY
        supplies = Supply.POSTERIOR
        supplies |= Supply.MODEL_ERROR if options.model_error else Supply(0)
        if options.obs_error:
            refuses = refuses | Feature.OBS_ERROR
            supplies = supplies | Supply.OBS_ERROR
        if options.operator:
            refuses |= Feature.OPERATOR
            medians = {name: float(prior.ppf(0.5)) for name, prior in options.parameters.items()}
            self.typical_operator = sparse.csr_array(_call(options.operator, medians))
        needs = Need.MATRIX | taper_needs(options.localization, None)
        self.traits = Traits(USUAL & ~refuses, needs, supplies)

    def start(self, saved: Json) -> Belief:
        return Belief.of(self.options, self._grid, saved)

    def _at(self, function: Callable[..., object], point: Point) -> object:
        return _call(function, dict(zip(self.options.parameters, point, strict=True)))

    def _errors_at(self, problem: Problem, point: Point) -> Errors:
        options = self.options
        inputs = problem.inputs
        model_error = None
        assert inputs is not None
        if options.model_error:
            supplied = self._at(options.model_error, point)
            model_error = inputs.model_error(supplied, problem.noise.size)
        if options.obs_error:
            noise = Dense(inputs.noise(self._at(options.obs_error, point), problem.obs_sites))
        else:
            noise = Dense(problem.noise.dense())
        if not options.operator:
            return Errors(model_error, noise, problem.operator)
        weights, operator = inputs.weights(self._at(options.operator, point))
        return Errors(model_error=model_error, noise=noise, operator=operator, weights=weights)

    def idle(
        self, problem: Problem, state: Belief, rng: np.random.Generator
    ) -> tuple[Solution, Belief]:
        increments = np.zeros_like(problem.anomalies)
        size = problem.anomalies.shape[1]
        state, points, scales, summary = state.updated(self.options, self._grid, None, 0, size, rng)
        for point, members in _sharing(points).items():
            if self.options.model_error and problem.inputs:
                covariance = problem.inputs.model_error(self._at(self.options.model_error, point))
                draws = covariance.draw(len(members), rng)
                increments[:, members] = np.sqrt(scales[members]) * draws
        return Solution.of(increments, summary), state

    def solve(
        self, problem: Problem, state: Belief, rng: np.random.Generator
    ) -> tuple[Solution, Belief]:
        options = self.options
        grid = self._grid
        inputs = problem.inputs
        joint = problem.joint
        assert inputs is not None
        count = problem.noise.size
        size = problem.anomalies.shape[1]
        self._updates_parameters |= 0 < int(problem.sites.located.sum()) < len(problem.sites)
        require_memory(
            4.0 * ((len(grid.points) if grid else size) + 4) * count**2,
            f"AdaptiveEnKF with {count:,} observations",
            "Use ds.da.calibrate(obs), which needs no dense matrix.",
        )
        # A grid's points come back at every cycle; a normal posterior's never do.
        known = self._errors.get((problem.network_key, inputs.key), dict) if grid else {}

        def errors(point: Point) -> Errors:
            if point not in known:
                known[point] = self._errors_at(problem, point)
            return known[point]

        @cache
        def innovation(point: Point) -> FloatArray:
            weights = errors(point).weights
            return problem.innovation if weights is None else inputs.innovation(weights)

        standard = replace(joint, anomalies=joint.anomalies / np.sqrt(state.scales(size)))
        forecast = _Forecast(standard, options, errors, innovation)
        state, points, scales, summary = state.updated(
            options, grid, forecast.evidence, count, size, rng
        )
        increments, freedom = _updated(joint, options, forecast, points, scales, rng)
        statistics = {**innovation_statistics(count, 0.0, 0.0, freedom), **summary}
        return Solution.of(increments, statistics), state

    def posterior_axes(self) -> Mapping[str, FloatArray]:
        return self._grid.axes if self._grid else {}

    def alerts(
        self, statistics: Mapping[str, np.ndarray], state: Belief, members: int
    ) -> Iterator[str]:
        grid = self._grid if "posterior" in statistics else None
        if grid and (edges := grid.at_edge(state.weights)):
            yield f"The posterior of {edges} lies on the edge of its grid. Widen or refine grid=."
        loss = np.nansum(statistics.get("signal_degrees_of_freedom", 0.0)) / members
        if self._updates_parameters and loss > _MOST_CHANCE_LOSS:
            yield (
                f"With {members} members, chance correlations have narrowed the global parameters "
                "in the state, whose spread may be several times too small. Use about "
                f"{members * loss:.0f} members, or the default method."
            )
