"""The posterior of a few parameters, updated one likelihood at a time: normal, or on a grid."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from scipy import special
from scipy.optimize import minimize

from xrda.arrays import FloatArray
from xrda.errors import InputError

TAILS = np.array([0.025, 0.975])
_QUARTILES = np.array([0.25, 0.75])
_STEP = 1e-2  # of the Hessian's differences, in prior standard deviations
_GRID_REACH = 3.3  # prior standard deviations that a grid spans each way
_REACH = 6.0  # prior standard deviations within which the mode is sought


def _unbounded(value: Any, low: float, high: float) -> Any:
    if np.isfinite(low) and np.isfinite(high):
        return special.logit((value - low) / (high - low))
    if np.isfinite(high):
        return -np.log(high - value)
    return np.log(value - low) if np.isfinite(low) else value


def _bounded(point: Any, low: float, high: float) -> tuple[Any, Any]:
    """The value at an unbounded ``point``, and the logarithm of its derivative."""
    if np.isfinite(low) and np.isfinite(high):
        slope = special.log_expit(point) + special.log_expit(-point) + np.log(high - low)
        return low + (high - low) * special.expit(point), slope
    if np.isfinite(high):
        return high - np.exp(-point), -point
    return (low + np.exp(point), point) if np.isfinite(low) else (point, 0.0)


@dataclass(frozen=True)
class LogNormal:
    """The little of ``scipy.stats.lognorm`` that `laplace` needs, without its slow import."""

    width: float  # the standard deviation of the logarithm
    scale: float = 1.0

    def support(self) -> tuple[float, float]:
        return 0.0, np.inf

    def median(self) -> float:
        return self.scale

    def ppf(self, share: FloatArray) -> FloatArray:
        return self.scale * np.exp(self.width * special.ndtri(share))


def _is_log_normal(prior: Any) -> bool:
    return isinstance(prior, LogNormal) or (prior is not None and prior.dist.name == "lognorm")


@dataclass(frozen=True)
class Normal:
    """A normal distribution of the parameters, each mapped from its support to the whole line.

    Its fields are plain lists, so that it is its own stored form.
    """

    names: list[str]
    supports: list[list[float]]
    mean: list[float]
    covariance: list[list[float]]

    def values(self, point: Any) -> dict[str, Any]:
        parts = zip(self.names, point, self.supports, strict=True)
        return {name: _bounded(coordinate, *support)[0] for name, coordinate, support in parts}

    def marginal(self, *names: str) -> Self:
        indices = [self.names.index(name) for name in names]
        return type(self)(
            names=list(names),
            supports=[self.supports[index] for index in indices],
            mean=[self.mean[index] for index in indices],
            covariance=[[self.covariance[row][column] for column in indices] for row in indices],
        )

    def beside(self, other: "Normal") -> Self:
        """The distribution with further parameters, which are independent of these."""
        covariance = [[*row, *[0.0] * len(other.names)] for row in self.covariance]
        covariance += [[*[0.0] * len(self.names), *row] for row in other.covariance]
        return type(self)(
            names=[*self.names, *other.names],
            supports=[*self.supports, *other.supports],
            mean=[*self.mean, *other.mean],
            covariance=covariance,
        )

    def joined(self, name: str, mean: float, variance: float) -> Self:
        """The distribution with one more parameter, unbounded and independent of the rest."""
        return self.beside(
            Normal(
                names=[name],
                supports=[[-np.inf, np.inf]],
                mean=[float(mean)],
                covariance=[[float(variance)]],
            )
        )

    def draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        if not self.names:
            return np.empty((count, 0))
        points = rng.multivariate_normal(self.mean, self.covariance, count, method="eigh")
        return np.column_stack(list(self.values(points.T).values()))

    def summary(self) -> dict[str, float]:
        nodes, weights = special.roots_hermitenorm(31)
        weights = weights / weights.sum()
        numbers = dict[str, float]()
        scores = np.append(nodes, special.ndtri(TAILS))
        for place, name in enumerate(self.names):
            points = self.mean[place] + np.sqrt(self.covariance[place][place]) * scores
            values = _bounded(points, *self.supports[place])[0]
            numbers |= summarised(name, values[:-2], weights, values[-2:])
        return numbers


def summarised(
    name: str, values: FloatArray, weights: FloatArray, ends: FloatArray
) -> dict[str, float]:
    mean = weights @ values
    numbers = mean, np.sqrt(weights @ (values - mean) ** 2), *ends
    return {
        f"{name}_{key}": float(x)
        for key, x in zip(("mean", "sd", "lower", "upper"), numbers, strict=True)
    }


def laplace(
    cost: Callable[[dict[str, float]], float],
    priors: Mapping[str, Any],
    before: Normal | None,
    corners: bool = True,
) -> tuple[Normal, float]:
    """The normal approximation at the mode, for a negative log-likelihood ``cost``, and the log of
    the marginal likelihood, up to a constant for each prior that is not log-normal.

    A prior of None continues from ``before``. Where there is no ``before`` to start from, the
    search starts from the prior's centre, and from the best of the ``corners`` around it.
    """
    names = list(priors)
    kept = [place for place, name in enumerate(names) if priors[name] is None]
    supports = []
    centre = np.empty(len(names))
    width = np.empty(len(names))
    for position, (name, prior) in enumerate(priors.items()):
        if prior is None and before is not None:
            old = before.names.index(name)
            supports.append(before.supports[old])
            centre[position] = before.mean[old]
            width[position] = np.sqrt(before.covariance[old][old])
        else:
            supports.append([float(end) for end in prior.support()])
            low, high = _unbounded(prior.ppf(_QUARTILES), *supports[-1])
            centre[position], width[position] = (low + high) / 2, (high - low) / 1.349
    shape = Normal(names=names, supports=supports, mean=[], covariance=[])
    precision = np.zeros((0, 0))
    if not names:
        return shape, -cost({})
    if before is not None and kept:
        old_places = [before.names.index(names[place]) for place in kept]
        covariance = np.array(before.covariance)[np.ix_(old_places, old_places)]
        precision = np.linalg.inv(covariance / np.outer(width[kept], width[kept]))

    normal = [place for place, prior in enumerate(priors.values()) if _is_log_normal(prior)]

    def objective(standard: FloatArray) -> float:
        point = centre + width * standard
        total = standard[kept] @ precision @ standard[kept] / 2
        for place, prior in enumerate(priors.values()):
            if place in normal:  # already so in these coordinates, which spares SciPy's slow call
                total += standard[place] ** 2 / 2
            elif prior is not None:
                value, slope = _bounded(point[place], *supports[place])
                total -= prior.logpdf(value) + slope
        total += cost({name: float(value) for name, value in shape.values(point).items()})
        return float(total) if np.isfinite(total) else 1e30

    fresh = len(kept) < len(names)
    starts = [np.zeros(len(names))]
    if fresh and corners:
        around = [np.array(corner) for corner in product((-1.0, 1.0), repeat=len(names))][:64]
        starts.append(min(around, key=objective))
    reach = _REACH if fresh else 10 * _REACH
    options = {"ftol": 1e-8 if corners else 1e-6, "eps": 1e-5}
    runs = [
        minimize(
            objective,
            start,
            method="L-BFGS-B",
            bounds=[(-reach, reach)] * len(names),
            options=options,
        )
        for start in starts
    ]
    mode = min(runs, key=lambda run: run.fun).x
    values, basis = np.linalg.eigh(_hessian(objective, mode))
    # Where the surface is flat or curves the wrong way, the data leave the prior's width.
    values = np.maximum(values, 0.5)
    covariance = (basis / values) @ basis.T * np.outer(width, width)
    narrowing = np.log(values).sum() - np.linalg.slogdet(precision)[1]
    posterior = Normal(
        names=names,
        supports=supports,
        mean=(centre + width * mode).tolist(),
        covariance=covariance.tolist(),
    )
    return posterior, float(-objective(mode) - narrowing / 2)


def _hessian(objective: Callable[[FloatArray], float], point: FloatArray) -> FloatArray:
    steps = _STEP * np.eye(len(point))
    middle = objective(point)

    def curvature(step: FloatArray) -> float:
        return (objective(point + step) + objective(point - step) - 2 * middle) / _STEP**2

    matrix = np.diag([curvature(step) for step in steps])
    for a, b in zip(*np.tril_indices(len(point), -1), strict=True):
        both = curvature(steps[a] + steps[b])
        matrix[a, b] = matrix[b, a] = (both - matrix[a, a] - matrix[b, b]) / 2
    return matrix


@dataclass(frozen=True)
class Grid:
    """Fixed points, each standing for the interval around it."""

    axes: Mapping[str, FloatArray]

    @classmethod
    def of(cls, priors: Mapping[str, Any], grid: int | Mapping[str, Sequence[float]]) -> Self:
        axes = {}
        for name, prior in priors.items():
            if isinstance(grid, Mapping):
                axes[name] = np.asarray(grid[name], dtype=float)
            else:
                # Evenly over a bounded support; else evenly in normal scores, which for a
                # log-normal prior is evenly in the logarithm.
                middles = (np.arange(grid) + 0.5) / grid
                (low, high) = prior.support()
                scores = special.ndtr(_GRID_REACH * (2 * middles - 1))
                axes[name] = (
                    low + (high - low) * middles if high - low < np.inf else prior.ppf(scores)
                )
            axis = axes[name]
            if (
                axis.ndim != 1
                or len(axis) < 2
                or np.any(np.diff(axis) <= 0)
                or not np.isfinite(prior.logpdf(axis)).all()
            ):
                raise InputError(
                    f"The grid of {name!r} must be two or more increasing values at which its "
                    "prior has a finite, positive density."
                )
        return cls(axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes.values())

    @cached_property
    def points(self) -> list[tuple[float, ...]]:
        return list(product(*(axis.tolist() for axis in self.axes.values())))

    def log_prior(self, priors: Mapping[str, Any]) -> FloatArray:
        parts = [
            priors[name].logpdf(axis) + np.log(np.gradient(axis))
            for name, axis in self.axes.items()
        ]
        return np.array([sum(terms) for terms in product(*parts)], dtype=float)

    def _marginals(self, weights: FloatArray) -> Iterator[tuple[str, FloatArray, FloatArray]]:
        for place, (name, axis) in enumerate(self.axes.items()):
            joint = np.moveaxis(weights.reshape(self.shape), place, 0)
            yield name, axis, joint.reshape(len(axis), -1).sum(axis=1)

    def at_edge(self, weights: FloatArray) -> list[str]:
        return [
            name
            for name, _, marginal in self._marginals(weights)
            if max(marginal[0], marginal[-1]) > 0.9
        ]

    def summary(self, weights: FloatArray) -> dict[str, float]:
        numbers: dict[str, float] = {}
        for name, axis, marginal in self._marginals(weights):
            edges = np.concatenate([axis[:1], (axis[1:] + axis[:-1]) / 2, axis[-1:]])
            low, high = np.interp(TAILS, np.concatenate([[0.0], np.cumsum(marginal)]), edges)
            ends = np.array([min(low, marginal @ axis), max(high, marginal @ axis)])
            numbers |= summarised(name, axis, marginal, ends)
        return numbers
