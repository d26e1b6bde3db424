"""The adaptive filter's posterior of its parameters, and of an inverse-gamma scale."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special
from scipy.optimize import brentq

from xrda.arrays import FloatArray
from xrda.errors import InputError
from xrda.kalman.problem import Statistics
from xrda.linalg.limits import require_memory
from xrda.methods.base import Json
from xrda.methods.options import AdaptiveEnKF
from xrda.stats.posterior import TAILS, Grid, Normal, laplace

Point = tuple[float, ...]
# ``log|S|`` and ``e' S^-1 e`` of the innovations, at each of some points.
Evidence = Callable[[list[Point]], tuple[FloatArray, FloatArray]]


def _scale_prior(options: AdaptiveEnKF) -> tuple[float, float]:
    """The scale prior's shape and rate; with no scale, zero and one."""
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
    rates = rates[weights > 1e-9]
    weights = weights[weights > 1e-9]
    mean = float(weights @ rates) / (shape - 1)
    square = float(weights @ rates**2) / ((shape - 1) * (shape - 2)) if shape > 2 else np.inf

    def below(log_value: float, tail: float) -> float:
        return weights @ special.gammaincc(shape, rates / np.exp(log_value)) - tail

    ends = [
        np.exp(brentq(below, np.log(mean) - 30, np.log(mean) + 30, (tail,), 1e-8)) for tail in TAILS
    ]
    numbers = mean, np.sqrt(max(square - mean**2, 0.0)), *ends
    return dict(zip(("scale_mean", "scale_sd", "scale_lower", "scale_upper"), numbers, strict=True))


@dataclass(frozen=True)
class Belief:
    """Results store it under these names."""

    kind: list[object]  # the parameters, the grid's axes, and whether there is a scale
    shape: float
    rates: list[float]  # at each point of the grid
    log_weights: list[float] | None = None
    normal: Json | None = None  # a `Normal`, where there is no grid
    member_scales: list[float] | None = None

    @classmethod
    def of(cls, options: AdaptiveEnKF, grid: Grid | None, saved: Json) -> Self:
        nodes = int(np.prod(grid.shape, dtype=float)) if grid else 1
        require_memory(200.0 * nodes, f"A grid of {nodes:,} points", "Use grid=None.")
        axes = grid and [axis.tolist() for axis in grid.axes.values()]
        shape, rate = _scale_prior(options)
        kind: list[object] = [list(options.parameters), axes, bool(shape)]
        if saved.get("kind", kind) != kind:
            raise InputError(
                "The attached posterior is of other parameters, or on another grid, than this "
                "AdaptiveEnKF. To start afresh, use ds.drop_vars('xrda_posterior')."
            )
        if saved:
            return cls(**saved)
        log_prior = grid.log_prior(options.parameters) if grid else np.zeros(1)
        log_weights = (log_prior - special.logsumexp(log_prior)).tolist()
        return cls(
            kind=kind, shape=shape, rates=[rate] * nodes, log_weights=log_weights if grid else None
        )

    @property
    def weights(self) -> FloatArray:
        return np.exp(self.log_weights or [0.0])

    def scales(self, size: int) -> FloatArray:
        """The scale that each member was drawn at; for new members, the expected one."""
        if len(self.member_scales or ()) == size:
            return np.array(self.member_scales)
        return np.full(size, self.weights @ self.rates / (self.shape - 1) if self.shape else 1.0)

    def updated(
        self,
        options: AdaptiveEnKF,
        grid: Grid | None,
        evidence: Evidence | None,
        count: int,
        size: int,
        rng: np.random.Generator,
    ) -> tuple[Self, list[Point], FloatArray, Statistics]:
        """Steps 3 and 4, for ``count`` observations and ``size`` members.

        Also returns each member's parameters and scale, and summaries. With no ``evidence`` the
        members keep their scales.
        """
        shape = self.shape
        rates = np.array(self.rates)

        def weigh(points: list[Point]) -> tuple[FloatArray, FloatArray]:
            """The log-likelihood and the misfit at each point."""
            if evidence is None:
                return np.zeros(len(points)), np.zeros(len(points))
            step = max(2_000_000 // (count + 1) ** 2, 1)
            parts = [
                evidence(points[start : start + step]) for start in range(0, len(points), step)
            ]
            log_determinant, misfit = np.concatenate(parts, axis=1)
            return _log_likelihood(count, log_determinant, misfit, shape, rates), misfit

        summary: dict[str, float | FloatArray]
        if grid:
            likelihood, misfit = weigh(grid.points)
            marginal = special.logsumexp(joint := np.array(self.log_weights) + likelihood)
            after = replace(self, log_weights=(joint - marginal).tolist())
            nodes = rng.choice(len(joint), size, p=after.weights)
            points = [grid.points[node] for node in nodes]
            summary = {**grid.summary(after.weights)}
            summary["posterior"] = after.weights.reshape(grid.shape)
        else:
            before = Normal(**self.normal) if self.normal else None
            priors = dict.fromkeys(options.parameters) if before else options.parameters
            normal = laplace(lambda values: -weigh([tuple(values.values())])[0][0], priors, before)[
                0
            ]
            (marginal,), misfit = weigh([tuple(normal.values(normal.mean).values())])
            after = replace(self, normal=asdict(normal))
            nodes = np.zeros(size, dtype=int)
            points = [*map(tuple, normal.draw(size, rng).tolist())]
            summary = {**normal.summary()}
        scales = after.scales(size)
        if shape:
            shape = shape + count / 2
            rates = rates + misfit / 2
            scales = rates[nodes] / rng.gamma(shape, size=size) if count else scales
            after = replace(after, shape=shape, rates=rates.tolist(), member_scales=scales.tolist())
            summary |= _scale_summary(shape, rates, after.weights)
        if count:
            chi2 = after.weights @ misfit / count / scales.mean()
            summary |= {"innovation_chi2": chi2, "innovation_log_likelihood": marginal}
        return after, points, scales, summary
