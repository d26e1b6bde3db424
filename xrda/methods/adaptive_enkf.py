"""Algorithm 1 of Stroud, Katzfuss and Wikle (2018), with an inverse-gamma scale."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.optimize import brentq

from xrda.arrays import FloatArray
from xrda.covariance.operators import Covariance, Dense, Mapped, cross_product
from xrda.errors import InputError
from xrda.kalman.problem import Problem, Update, innovation_statistics
from xrda.learning.sample_estimator import prior_covariance
from xrda.linalg.memory import require_memory
from xrda.methods.options import AdaptiveEnKF, EnKF
from xrda.stats.posterior import TAILS, Grid, Normal, laplace

Point = tuple[float, ...]


@dataclass(frozen=True)
class Errors:
    """Q, R and H at one value of the parameters."""

    model_error: Covariance | None
    noise: Dense
    operator: sparse.csr_array  # over the entries that ``model_error`` covers

    @cached_property
    def added(self) -> FloatArray:
        """``H Q H' + R``."""
        if self.model_error is None:
            return self.noise.matrix
        return self.noise.matrix + Mapped(self.operator, self.model_error).dense()


class _Forecast:
    """The innovations and their covariance, less the scale, as functions of the parameters."""

    def __init__(
        self,
        problem: Problem,
        options: AdaptiveEnKF,
        errors: Callable[[Point], Errors],
        innovation: Callable[[Point], FloatArray],
    ) -> None:
        self.errors, self.innovation, self._problem = errors, innovation, problem
        self.covariance = prior_covariance(problem, EnKF(localization=options.localization), None)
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


def _scale_prior(options: AdaptiveEnKF) -> tuple[float, float]:
    """Its shape and rate; with no scale, zero and one."""
    if options.scale is None:
        return 0.0, 1.0
    shape = float(options.scale.args[0] if options.scale.args else options.scale.kwds["a"])
    return shape, float(options.scale.mean()) * (shape - 1)


def _log_likelihood(count: int, log_determinant: Any, misfit: Any, shape: float, rate: Any) -> Any:
    """Normal, or Student's t once the scale is integrated out."""
    normal = -(log_determinant + count * np.log(2 * np.pi)) / 2
    if not shape:
        return normal - misfit / 2
    after = shape + count / 2
    gammas = special.gammaln(after) - special.gammaln(shape)
    return normal + gammas + shape * np.log(rate) - after * np.log(rate + misfit / 2)


def _scale_summary(shape: float, rates: FloatArray, weights: FloatArray) -> dict[str, float]:
    rates, weights = rates[weights > 1e-9], weights[weights > 1e-9]
    mean = float(weights @ rates) / (shape - 1)
    square = float(weights @ rates**2) / ((shape - 1) * (shape - 2)) if shape > 2 else np.inf

    def below(log_value: float, tail: float) -> float:
        return weights @ special.gammaincc(shape, rates / np.exp(log_value)) - tail

    ends = [
        np.exp(brentq(below, np.log(mean) - 30, np.log(mean) + 30, (tail,), 1e-8)) for tail in TAILS
    ]
    numbers = mean, np.sqrt(max(square - mean**2, 0.0)), *ends
    return dict(zip(("scale_mean", "scale_sd", "scale_lower", "scale_upper"), numbers, strict=True))


class Belief:
    """The posterior so far. ``state`` is plain JSON, and is updated in place."""

    def __init__(self, options: AdaptiveEnKF, state: dict[str, Any]) -> None:
        self._options, self.state = options, state
        self.grid = None if options.grid is None else Grid.of(options.parameters, options.grid)
        nodes = int(np.prod(self.grid.shape, dtype=float)) if self.grid else 1
        require_memory(200.0 * nodes, f"A grid of {nodes:,} points", "Use grid=None.")
        axes = self.grid and [axis.tolist() for axis in self.grid.axes.values()]
        shape, rate = _scale_prior(options)
        kind = [list(options.parameters), axes, bool(shape)]
        if state.setdefault("kind", kind) != kind:
            raise InputError(
                "The attached posterior is of other parameters, or on another grid, than this "
                "AdaptiveEnKF. To start afresh, use ds.drop_vars('xrda_posterior')."
            )
        state.setdefault("shape", shape)
        state.setdefault("rates", [rate] * nodes)
        if self.grid and "log_weights" not in state:
            log_prior = self.grid.log_prior(options.parameters)
            state["log_weights"] = (log_prior - special.logsumexp(log_prior)).tolist()

    def member_scales(self, size: int) -> FloatArray:
        """The scale that each member was drawn at; for new members, the expected one."""
        state = self.state
        if len(state.get("member_scales", ())) == size:
            return np.array(state["member_scales"])
        weights = np.exp(state.get("log_weights", [0.0]))
        return np.full(
            size, weights @ state["rates"] / (state["shape"] - 1) if state["shape"] else 1.0
        )

    def update(
        self, forecast: _Forecast | None, count: int, size: int, rng: np.random.Generator
    ) -> tuple[list[Point], FloatArray, dict[str, Any]]:
        """Steps 3 and 4. Returns each member's parameters and scale, and summaries.

        With no ``forecast`` there is no evidence, and the members keep their scales.
        """
        state = self.state
        shape = self.state["shape"]
        rates = np.array(self.state["rates"])

        def weigh(points: list[Point]) -> tuple[FloatArray, FloatArray]:
            """The log-likelihood and the misfit at each point."""
            if forecast is None:
                return np.zeros(len(points)), np.zeros(len(points))
            step = max(2_000_000 // (count + 1) ** 2, 1)
            parts = [
                forecast.evidence(points[at : at + step]) for at in range(0, len(points), step)
            ]
            log_determinant, misfit = np.concatenate(parts, axis=1)
            return _log_likelihood(count, log_determinant, misfit, shape, rates), misfit

        if self.grid:
            likelihood, misfit = weigh(self.grid.points)
            evidence = special.logsumexp(state["log_weights"] + likelihood)
            state["log_weights"] = (state["log_weights"] + likelihood - evidence).tolist()
            weights = np.exp(state["log_weights"])
            nodes = rng.choice(len(weights), size, p=weights)
            points = [self.grid.points[node] for node in nodes]
            summary = self.grid.summary(weights) | {"posterior": weights.reshape(self.grid.shape)}
        else:
            before = Normal(**state["normal"]) if "normal" in state else None
            priors = dict.fromkeys(self._options.parameters) if before else self._options.parameters
            normal = laplace(lambda values: -weigh([tuple(values.values())])[0][0], priors, before)
            (evidence,), misfit = weigh([tuple(normal.values(normal.mean).values())])
            state["normal"] = asdict(normal)
            weights = np.ones(1)
            nodes = np.zeros(size, dtype=int)
            points = [*map(tuple, normal.draw(size, rng).tolist())]
            summary = {**normal.summary()}
        scales = self.member_scales(size)
        if shape:
            shape, rates = shape + count / 2, rates + misfit / 2
            scales = rates[nodes] / rng.gamma(shape, size=size) if count else scales
            state.update(shape=shape, rates=rates.tolist(), member_scales=scales.tolist())
            summary |= _scale_summary(shape, rates, weights)
        if count:
            chi2 = weights @ misfit / count / scales.mean()
            summary |= {"innovation_chi2": chi2, "innovation_log_likelihood": evidence}
        return points, scales, summary


def sharing(points: list[Point]) -> dict[Point, list[int]]:
    """The members that drew each point."""
    members: dict[Point, list[int]] = {}
    for member, point in enumerate(points):
        members.setdefault(point, []).append(member)
    return members


def adaptive_enkf(
    problem: Problem,
    options: AdaptiveEnKF,
    belief: Belief,
    errors: Callable[[Point], Errors],
    innovation: Callable[[Point], FloatArray],
    rng: np.random.Generator,
) -> Update:
    count, size = problem.noise.size, problem.anomalies.shape[1]
    standard = problem.anomalies / np.sqrt(belief.member_scales(size))
    forecast = _Forecast(replace(problem, anomalies=standard), options, errors, innovation)
    points, scales, summary = belief.update(forecast, count, size, rng)
    increments = standard * np.sqrt(scales) - problem.anomalies
    weights, freedom = np.empty((count, size)), 0.0
    for point, members in sharing(points).items():
        found = errors(point)
        operator = forecast.operator(point)
        spread = np.sqrt(scales[members])
        model_error = found.model_error
        own = slice(found.operator.shape[1])
        if model_error is not None:
            increments[own, members] += spread * model_error.draw(len(members), rng)
        departures = innovation(point)[:, None] + spread * found.noise.draw(len(members), rng)
        departures -= operator @ (problem.anomalies[:, members] + increments[:, members])
        solved = np.linalg.solve(
            forecast.total(point), np.column_stack([departures, found.noise.matrix])
        )
        weights[:, members] = solved[:, : len(members)]
        freedom += (count - np.trace(solved[:, len(members) :])) * len(members) / size
        if model_error is not None:
            increments[own, members] += cross_product(
                model_error, found.operator, weights[:, members]
            )
        if options.operator:
            increments[:, members] += cross_product(
                forecast.covariance, operator, weights[:, members]
            )
    if not options.operator:
        increments += cross_product(forecast.covariance, problem.operator, weights)
    return Update(increments, innovation_statistics(count, 0.0, 0.0, freedom) | summary)
