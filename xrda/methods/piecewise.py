"""An update that is solved once among the observations, and then applied a few cells at a time."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.covariance.operators import Covariance
from xrda.covariance.taper import Tapered, in_radii
from xrda.geometry.sites import Sites
from xrda.kalman.ensemble_space import EnsembleSpace
from xrda.kalman.gain import gain_weights
from xrda.kalman.local_analysis import local_update, radii_of, tapered_statistics
from xrda.kalman.problem import Problem, Update
from xrda.learning.nearest_estimator import learn, widen
from xrda.learning.sample_estimator import tapers
from xrda.linalg.rows import cells_read
from xrda.methods.options import ETKF, LETKF, EnIF, EnKF, Method
from xrda.methods.update import Settings, inflated, update

# The increments at some cells, given those cells and a problem that holds only them.
Gain = Callable[[IntArray, Problem], FloatArray]


def works_piecewise(method: Method, fitted: bool) -> bool:
    return isinstance(method, EnIF | ETKF | LETKF) or (isinstance(method, EnKF) and not fitted)


@dataclass(frozen=True)
class Piecewise:
    gain: Gain
    statistics: dict[str, float]
    sites: Sites
    settings: Settings
    rng: np.random.Generator

    def __call__(self, cells: IntArray, anomalies: FloatArray) -> FloatArray:
        """The increments, with inflation, of the distinct ``cells`` that have these anomalies."""
        settings = replace(self.settings, prepared=lambda one, _: Update(self.gain(cells, one)))
        piece = Problem.unobserved(anomalies, self.sites[cells])
        return update(piece, settings, deepcopy(self.rng)).increments


def _by_factor(
    covariance: Covariance,
    observed: IntArray,
    pull: FloatArray,
    widening: float,
    cells: IntArray,
    piece: Problem,
) -> FloatArray:
    both = np.union1d(cells, observed)
    changes = covariance.restrict(both).columns(np.searchsorted(both, observed), pull)
    increments = changes[np.searchsorted(both, cells)]
    widen(increments, piece.anomalies, widening)
    return increments


def _tapered(method: EnKF, anomalies: FloatArray, sites: Sites) -> Tapered:
    radii = method.localization or np.inf, method.vertical_localization or np.inf
    return Tapered(anomalies / np.sqrt(anomalies.shape[1] - 1), in_radii(sites, *radii))


def _gain(
    problem: Problem, settings: Settings, rng: np.random.Generator
) -> tuple[Gain, dict[str, float]]:
    method = settings.method
    observed = cells_read(problem.operator)
    if isinstance(method, LETKF):
        radii = radii_of(problem, method)
        statistics = tapered_statistics(problem, radii)
        return lambda _, one: local_update(problem, radii, one.anomalies, one.sites), statistics
    if isinstance(method, ETKF):
        space = EnsembleSpace(problem)
        return lambda _, one: space.transform(one.anomalies).increments, space.statistics

    if isinstance(method, EnIF):
        covariance, stretch, learned = learn(problem, method, settings.models, settings.graph)
        departures = None if method.deterministic else problem.departures(rng)
        weights, statistics = gain_weights(
            problem, covariance, departures, method.tolerance, stretch
        )
        pull, widening = problem.operator[:, observed].T @ weights, learned["enif_widening"]
        return partial(_by_factor, covariance, observed, pull, widening), statistics | learned
    assert isinstance(method, EnKF)
    departures = problem.departures(rng)
    if not tapers(method):
        space = EnsembleSpace(problem, method.tolerance)
        return (
            lambda _, one: space.stochastic(departures, one.anomalies).increments,
            space.statistics,
        )

    anomalies, sites = problem.anomalies[observed], problem.sites[observed]
    seen = replace(
        problem, anomalies=anomalies, sites=sites, operator=problem.operator[:, observed]
    )
    sources = _tapered(method, anomalies, sites)
    weights, statistics = gain_weights(seen, sources, departures, method.tolerance)
    pull = seen.operator.T @ weights

    def by_taper(_: IntArray, piece: Problem) -> FloatArray:
        return _tapered(method, piece.anomalies, piece.sites).against(sources, pull)

    return by_taper, statistics


def piecewise(problem: Problem, settings: Settings, rng: np.random.Generator) -> Piecewise:
    """For a problem whose anomalies are `Rows`, all with positions, and without model error."""
    gain, statistics = _gain(*inflated(problem, settings), rng)
    return Piecewise(gain, statistics, problem.sites, settings, rng)
