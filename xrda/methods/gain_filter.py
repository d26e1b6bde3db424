"""A Kalman update under the covariance that an estimator learns."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import replace

import numpy as np

from xrda.arrays import FloatArray
from xrda.engine.planning import BlendPlan, Brief, learn
from xrda.kalman.ensemble_space import EnsembleSpace
from xrda.kalman.gain import Gain
from xrda.kalman.local_analysis import local_solution
from xrda.kalman.problem import EVERY, Cells, Problem, Solution
from xrda.learning.estimator import Estimator, Fitted, Tuning
from xrda.learning.radii import tuned_radii
from xrda.learning.responses.learned_operator import with_operator
from xrda.learning.sample_estimator import SampleEstimator
from xrda.methods.across_time import blendable, past_shifts
from xrda.methods.base import Feature, Json, Method, Options

_TOLERANCE = 1e-5


def sample_solution(
    problem: Problem, sample: SampleEstimator, rng: np.random.Generator, tolerance: float
) -> Solution:
    """Perturbed observations under the sample covariance, for a problem without model error."""
    departures = problem.departures(rng)
    if min(sample.radii) == np.inf:
        return EnsembleSpace(problem, tolerance).stochastic(departures)
    return Gain(problem, sample.covariance(problem), tolerance).solution(departures)


def taper_like(radii: FloatArray) -> SampleEstimator:
    """A taper on covariances acts like one about half as wide on observation weights."""
    return SampleEstimator(*(2 * radii[:2]))


class GainFilter(Method[Options, Tuning]):
    estimator: Estimator
    tolerance = _TOLERANCE
    deterministic = False

    def start(self, saved: Json) -> Tuning:
        return Tuning(**saved)

    def fit(self, problem: Problem) -> Fitted:
        return problem.once("covariance", None, lambda: self.estimator.fit(problem, Tuning()))[0]

    def brief(self, problem: Problem) -> Brief:
        """The estimator's covariance alone, unless values were seen at earlier times.

        Only the members relate those to the present, so local filters then join in.
        """
        return Brief(
            tolerance=self.tolerance,
            hybrid=None if problem.asynchronous else 0.0,
            informed=True,
            lasting=self.context.verb == "cycle",
            across_time=problem.asynchronous,
            square_root=None if problem.asynchronous else False,
            widens=not self.context.inflated,
        )

    def plan(self, problem: Problem, state: Tuning) -> BlendPlan:
        return learn(problem, self.estimator, state, self.brief(problem))

    def with_earlier_values(
        self, problem: Problem, state: Tuning, predicted: FloatArray
    ) -> Problem:
        if (
            state.is_settled(problem)
            or not blendable(problem)
            or Feature.CALIBRATION in self.context.uses
        ):
            return problem
        return replace(with_operator(problem, problem.operator, predicted), asynchronous=True)

    def pointwise_links(self, members: int) -> str | None:
        """Why variables were linked only by their correlation at one place, and the remedy."""
        if Feature.FIT in self.context.uses:
            return (
                "A fitted covariance alone does so. With method='enif' it is one part of a blend."
            )
        return None

    def alerts(
        self, statistics: Mapping[str, np.ndarray], state: Tuning, members: int
    ) -> Iterator[str]:
        names = list(self.context.fields.values())
        unseen = [
            name
            for name in names
            if np.isnan(statistics.get(f"{name}_desroziers_obs_variance", np.nan)).all()
        ]
        if 0 < len(unseen) < len(names) and (reason := self.pointwise_links(members)):
            yield (
                f"{unseen} are not observed, and may gain little or nothing: this update links "
                "variables only where they correlate at one place, so pressure does not correct "
                f"wind. {reason}"
            )

    def present(
        self, problem: Problem, state: Tuning, rng: np.random.Generator
    ) -> tuple[Solution, Tuning]:
        """The update of the latest time."""
        plan = self.plan(problem, state)
        return plan.solve(rng), plan.tuning

    def solve(
        self, problem: Problem, state: Tuning, rng: np.random.Generator
    ) -> tuple[Solution, Tuning]:
        same_draws = deepcopy(rng) if problem.past else rng
        present, state = self.present(problem, state, rng)
        if problem.past is None:
            return present, state
        # A fitted covariance says nothing of other times, so their anomalies go by the members'.
        # A cycle that has not blended them so far goes on that way until it chooses again.
        blends = problem.retune or state.past is not None or state.radii is None
        radii, state = tuned_radii(problem, state)
        if self.deterministic or problem.asynchronous:
            earlier = local_solution(problem.joint, radii)
        else:
            earlier = sample_solution(problem.joint, taper_like(radii), same_draws, _TOLERANCE)

        shifts = None
        size = len(problem.sites)
        if blends and problem.past.age.all() and blendable(problem.joint):
            shifts, state = past_shifts(problem, state, self.tolerance)

        def increments(_: Cells, anomalies: FloatArray) -> FloatArray:
            smoothed = earlier.increments(EVERY, anomalies)
            if shifts is not None:
                smoothed[size:] += (shifts - smoothed[size:].mean(axis=1))[:, None]
            smoothed[:size] = present.increments(EVERY, problem.forecast)
            return smoothed

        return replace(present, increments=increments), state
