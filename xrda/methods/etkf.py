"""The ensemble transform Kalman filter, global and local (Hunt et al., 2007)."""

from dataclasses import replace

import numpy as np

from xrda.arrays import FloatArray
from xrda.kalman.ensemble_space import EnsembleSpace, random_rotation
from xrda.kalman.local_analysis import local_solution
from xrda.kalman.problem import INNOVATION_STATISTICS, Problem, Solution
from xrda.learning.estimator import Fitted, Tuning
from xrda.learning.radii import tuned_radii
from xrda.methods.base import USUAL, Context, Feature, Json, Method, Traits, taper_needs
from xrda.methods.gain_filter import taper_like
from xrda.methods.options import ETKF, LETKF

_RADII = (
    ("letkf_localization", "distance at which an observation's weight reaches zero"),
    ("letkf_vertical_localization", "vertical distance at which that weight reaches zero"),
)


def _rotated(solution: Solution, problem: Problem, rng: np.random.Generator) -> Solution:
    return replace(solution, mixing=random_rotation(problem.anomalies.shape[1], rng))


class TransformFilter(Method[ETKF, None]):
    traits = Traits(USUAL | Feature.STREAMING)

    def solve(
        self, problem: Problem, state: None, rng: np.random.Generator
    ) -> tuple[Solution, None]:
        solution = EnsembleSpace(problem.joint).transform()
        return _rotated(solution, problem, rng) if self.options.rotate else solution, state


class LocalFilter(Method[LETKF, Tuning]):
    def __init__(self, options: LETKF, context: Context) -> None:
        super().__init__(options, context)
        self.traits = Traits(
            USUAL & ~Feature.CORRELATED_ERRORS | Feature.STREAMING,
            taper_needs(np.inf, options.vertical_localization),
            statistics=INNOVATION_STATISTICS | dict(_RADII[: 1 + context.axes]),
        )

    def start(self, saved: Json) -> Tuning:
        return Tuning(**saved)

    def _radii(self, problem: Problem, state: Tuning) -> tuple[FloatArray, Tuning]:
        horizontal = self.options.localization
        vertical = self.options.vertical_localization
        if horizontal is not None:
            return np.array([horizontal, vertical or np.inf]), state
        return tuned_radii(problem, state, vertical, self.context.verb == "history_match")

    def fit(self, problem: Problem) -> Fitted:
        return Fitted(taper_like(self._radii(problem, Tuning())[0]).covariance(problem))

    def solve(
        self, problem: Problem, state: Tuning, rng: np.random.Generator
    ) -> tuple[Solution, Tuning]:
        radii, state = self._radii(problem, state)
        solution = local_solution(problem.joint, radii)
        return _rotated(solution, problem, rng) if self.options.rotate else solution, state
