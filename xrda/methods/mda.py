"""Multiple data assimilation under a covariance that is learned once (Lunde, appendix F).

Each step adds ``H' R^-1 H`` to the precision. In observation space that is the same as keeping
the earlier steps' observations in the system, with departures of zero.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from xrda.covariance.operators import Covariance, Sum, embedded
from xrda.kalman.gain import gain_update
from xrda.kalman.problem import Memory, Problem, Update
from xrda.learning.learned_operator import Learner
from xrda.learning.nearest_estimator import Learned, learn, widen
from xrda.learning.sample_estimator import prior_covariance
from xrda.methods.options import EnIF, EnKF
from xrda.methods.update import Settings


class Steps:
    def __init__(self) -> None:
        self.learner = Learner()
        self._learned: Learned | None = None
        self._earlier: list[tuple[sparse.csr_array, Covariance]] = []

    def __call__(
        self, problem: Problem, rng: np.random.Generator, settings: Settings, weight: float
    ) -> Update:
        method = settings.method
        assert isinstance(method, EnIF | EnKF)
        if self._learned is None or self._learned.covariance.size != len(problem.sites):
            self._earlier = []
            if isinstance(method, EnIF):
                self._learned = learn(problem, method, settings.models, settings.graph)
            else:
                self._learned = Learned(
                    prior_covariance(problem, method, settings.models), None, {}
                )
        covariance, stretch, statistics = self._learned
        self._earlier.append((problem.operator, problem.misfit))
        operators, noises = zip(*self._earlier, strict=True)
        ends = np.cumsum([noise.size for noise in noises])
        parts = [
            embedded(noise, np.arange(end - noise.size, end), ends[-1], 1.0)
            for noise, end in zip(noises, ends, strict=True)
        ]
        before = ends[-1] - len(problem.error), 0
        stacked = Problem(
            problem.anomalies,
            problem.sites,
            sparse.vstack(operators, "csr"),
            np.pad(problem.innovation, before),
            Sum(parts),
            np.pad(problem.error, before),
            Memory(),
        )
        departures = np.pad(problem.departures(rng), (before, (0, 0)))
        update = gain_update(stacked, covariance, departures, method.tolerance, stretch)
        widen(update.increments, problem.anomalies, statistics.get("enif_widening", 0.0) / weight)
        iterations = {"solver_iterations": update.statistics["solver_iterations"]}
        return replace(update, statistics=statistics | iterations)
