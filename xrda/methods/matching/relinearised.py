"""A history match in which each step starts again from the prior, under a better operator.

It is a Gauss-Newton step of randomised maximum likelihood (Chen and Oliver, 2013), with the data's
weight raised as multiple data assimilation would raise it. So the last step, whose operator has
been learned from every run, assimilates all of the data.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg
from scipy import sparse

from xrda.arrays import FloatArray, IntArray, row_variance
from xrda.covariance.operators import Covariance
from xrda.kalman.problem import Identity, Problem, Solution
from xrda.learning.responses.learned_operator import covariance_of
from xrda.learning.responses.sensitivities import Sensitivities, sensitivities

_MOST_RESPONSES = 6000  # the algebra is dense in them
_MOST_NUMBERS = 1e8  # in the runs that are learned from
_BETTER = 0.9  # times the share of variance that the sparse operator misses
_EXACT = 1e-7


def _among(labels: IntArray, wanted: IntArray) -> IntArray:
    order = np.argsort(labels)
    return order[np.searchsorted(labels[order], wanted)]


@dataclass(frozen=True)
class Runs:
    covariance: Covariance
    first: Identity
    noise: FloatArray  # on each member's observations, with the errors' own size
    sparse: sparse.csr_array  # the rows of the responses that the sparse operator gives exactly
    states: tuple[FloatArray, ...] = ()
    responses: tuple[FloatArray, ...] = ()  # less the observed values
    taken: float = 0.0  # the share of the data assimilated

    @classmethod
    def begun(
        cls, problem: Problem, covariance: Covariance, rng: np.random.Generator
    ) -> Self | None:
        """None where the problem's sparse operator predicts held-out members as well."""
        count, size = problem.predicted.shape
        if count > _MOST_RESPONSES or 2 * size * len(problem.sites) > _MOST_NUMBERS:
            return None
        assert problem.unexplained is not None and problem.identity is not None
        variance = np.maximum(row_variance(problem.predicted), 1e-300)
        shares = problem.unexplained.variances / variance
        if (exact := shares < _EXACT).all():
            return None
        given = [problem.anomalies], [problem.predicted[~exact]], covariance, problem.sites.variable
        missed = sensitivities(*given).missed.var(axis=1) / variance[~exact]
        if missed.mean() > _BETTER * shares[~exact].mean():
            return None
        rows = sparse.diags_array(1.0 * exact, format="csr") @ problem.operator
        noise = problem.perturbations(rng) / np.sqrt(problem.weight)
        return cls(covariance, problem.identity, noise, rows)

    def serves(self, problem: Problem) -> bool:
        assert problem.identity is not None
        known = np.isin(problem.identity.rows, self.first.rows).all()
        return bool(known) and self.covariance.size == len(problem.sites)

    def _operator(self, problem: Problem, rows: IntArray) -> Sensitivities:
        """With the exact rows as further columns of the basis."""
        kept = max(int(_MOST_NUMBERS // self.states[-1].size), 2)
        steps = sorted({0, *range(max(len(self.states) - kept + 1, 0), len(self.states))})
        seen = [np.nan_to_num(self.responses[at][rows]) for at in steps]
        states = [self.states[at] for at in steps]
        weights, basis, missed = sensitivities(
            states, seen, self.covariance, problem.sites.variable
        )
        operator = self.sparse[rows]
        residual = problem.predicted - operator @ problem.anomalies
        exact = np.flatnonzero(
            (abs(operator).sum(axis=1) > 0) & (residual.var(axis=1) <= missed.var(axis=1))
        )
        weights[exact], missed[exact] = 0.0, residual[exact]
        weights = np.hstack([weights, np.arange(len(rows))[:, None] == exact])
        return Sensitivities(weights, np.hstack([basis, operator[exact].T.toarray()]), missed)

    def step(self, problem: Problem) -> tuple[Solution, Self]:
        now = problem.identity
        assert now is not None
        rows, members = _among(self.first.rows, now.rows), _among(self.first.members, now.members)
        state, misfit = (
            problem.anomalies + now.mean[:, None],
            problem.predicted - problem.innovation[:, None],
        )
        responses = np.full((len(self.first.rows), len(members)), np.nan)
        responses[rows], taken = misfit, self.taken + 1 / problem.weight
        after = replace(
            self, states=(*self.states, state), responses=(*self.responses, responses), taken=taken
        )
        weights, basis, missed = after._operator(problem, rows)
        if len(weights) < basis.shape[1]:
            weights, basis = np.eye(len(weights)), basis @ weights.T
        cross, prior = self.covariance.apply(basis), after.states[0][:, members]
        total = weights @ (basis.T @ cross) @ weights.T + covariance_of(missed).dense()
        total += problem.noise.dense() / (problem.weight * taken)
        noise = self.noise[np.ix_(rows, members)] / np.sqrt(taken)
        departures = noise - misfit + weights @ (basis.T @ (state - prior))
        solved = scipy.linalg.cho_solve(scipy.linalg.cho_factor(total), departures)
        statistics = {
            "operator_entries": len(rows) * len(state),
            "operator_unexplained": np.mean(
                missed.var(axis=1) / np.maximum(misfit.var(axis=1), 1e-300)
            ),
        }
        return Solution.of(prior + cross @ (weights.T @ solved) - state, statistics), after
