"""A history match in which each step starts again from the prior, under a better operator.

It is a Gauss-Newton step of randomised maximum likelihood (Chen and Oliver, 2013), with the data's
weight raised as multiple data assimilation would raise it. So the last step, whose operator has
been learned from every run, assimilates all of the data, and further steps can follow it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg
from scipy import sparse

from xrda.arrays import BoolArray, FloatArray, IntArray, row_variance
from xrda.covariance.operators import Covariance
from xrda.kalman.problem import Identity, Problem, Solution
from xrda.learning.responses.learned_operator import covariance_of
from xrda.learning.responses.sensitivities import Sensitivities, sensitivities
from xrda.methods.matching.step_control import Foreseen, damping, mean_squares, relevance

_MOST_RESPONSES = 6000  # the algebra is dense in them
_MOST_NUMBERS = 1e8  # in the runs that are learned from
_BETTER = 0.9  # times the share of variance that the sparse operator misses
_EXACT = 1e-7
_MOST_SHARED = 0.7  # of the operator's error, among responses; more slows an aquifer's match
_FIXED_AGEING = 0.2  # the weight of a run beside that of one a step later, without step control


def _among(labels: IntArray, wanted: IntArray) -> IntArray:
    order = np.argsort(labels)
    return order[np.searchsorted(labels[order], wanted)]


def is_affordable(problem: Problem) -> bool:
    count, size = problem.predicted.shape
    return count <= _MOST_RESPONSES and 2 * size * len(problem.sites) <= _MOST_NUMBERS


def _missed_shares(problem: Problem) -> FloatArray:
    """The share that is missed of each response's variance, by the sparse operator."""
    assert problem.unexplained is not None
    return problem.unexplained.variances / np.maximum(row_variance(problem.predicted), 1e-300)


def beats_sparse(problem: Problem, covariance: Covariance) -> bool:
    """Whether the dense operator predicts held-out members better than the problem's own."""
    shares = _missed_shares(problem)
    if not (is_affordable(problem) and (inexact := shares >= _EXACT).any()):
        return False
    responses = problem.predicted[inexact]
    missed = sensitivities(
        [problem.anomalies], [responses], covariance, problem.sites.variable, np.ones(1)
    ).missed
    return bool(
        np.mean(missed.var(axis=1) / np.maximum(row_variance(responses), 1e-300))
        <= _BETTER * shares[inexact].mean()
    )


@dataclass(frozen=True)
class Runs:
    """The runs so far. Arrays are over the first step's responses, and are NaN for any lost."""

    covariance: Covariance
    first: Identity
    error: FloatArray  # of each observation
    noise: FloatArray  # on each member's observations, with the errors' own size
    sparse: sparse.csr_array  # the rows of the responses that the sparse operator gives exactly
    first_share: float  # of the data, in the first step
    foreseen: Foreseen | None  # None in a match that a release without step control began
    states: tuple[FloatArray, ...] = ()
    responses: tuple[FloatArray, ...] = ()  # less the observed values
    taken: float = 0.0  # the share of the data assimilated

    @classmethod
    def begun(
        cls, problem: Problem, covariance: Covariance, rng: np.random.Generator, controlled: bool
    ) -> Self:
        assert problem.identity is not None
        exact = _missed_shares(problem) < _EXACT
        scale = np.sqrt(problem.weight)
        return cls(
            covariance=covariance,
            first=problem.identity,
            error=problem.error / scale,
            noise=problem.perturbations(rng) / scale,
            sparse=sparse.diags_array(1.0 * exact, format="csr") @ problem.operator,
            first_share=1 / problem.weight,
            foreseen=Foreseen.nothing(problem.predicted.shape) if controlled else None,
        )

    def serves(self, problem: Problem) -> bool:
        assert problem.identity is not None
        known = np.isin(problem.identity.rows, self.first.rows).all()
        return bool(known) and self.covariance.size == len(problem.sites)

    def _block(self, rows: IntArray, members: IntArray) -> tuple[IntArray, IntArray]:
        """Where these table rows and members stand among the first step's."""
        return _among(self.first.rows, rows), _among(self.first.members, members)

    def _padded(self, values: FloatArray, rows: IntArray, members: IntArray) -> FloatArray:
        padded = np.full(self.noise.shape, np.nan)
        padded[np.ix_(rows, members)] = values / self.error[rows, None]
        return padded

    def harmed(self, rows: IntArray, members: IntArray, residuals: FloatArray) -> BoolArray:
        """Which ``members`` the last step harmed, given their responses less the observed ones."""
        if self.foreseen is None:
            return np.zeros(len(members), dtype=bool)
        known = np.isin(rows, self.first.rows)
        rows, members = self._block(rows[known], members)
        return self.foreseen.harmed(self._padded(residuals[known], rows, members))[members]

    def recorded(self, problem: Problem) -> Self:
        """The record with the runs of this step, whose share of the data then counts as taken."""
        now = problem.identity
        assert now is not None
        responses = np.full((len(self.first.rows), len(now.members)), np.nan)
        responses[_among(self.first.rows, now.rows)] = (
            problem.predicted - problem.innovation[:, None]
        )
        return replace(
            self,
            states=(*self.states, problem.anomalies + now.mean[:, None]),
            responses=(*self.responses, responses),
            taken=min(self.taken + 1 / problem.weight, 1.0),
        )

    def _misfits(self, step: int) -> FloatArray:
        return mean_squares(self.responses[step] / self.error[:, None])

    def _operator(self, problem: Problem, rows: IntArray) -> Sensitivities:
        """The learned operator, with the exact rows as further columns of the basis."""
        kept = max(int(_MOST_NUMBERS // self.states[-1].size), 2)
        steps = sorted({0, *range(max(len(self.states) - kept + 1, 0), len(self.states))})
        if self.foreseen:
            say = relevance(np.array([np.median(self._misfits(step)) for step in steps]))
        else:
            say = _FIXED_AGEING ** np.arange(len(steps))[::-1]
        weights, basis, missed = sensitivities(
            [self.states[step] for step in steps],
            [np.nan_to_num(self.responses[step][rows]) for step in steps],
            self.covariance,
            problem.sites.variable,
            say,
        )
        operator = self.sparse[rows]
        residual = problem.predicted - operator @ problem.anomalies
        exact = np.flatnonzero(
            (abs(operator).sum(axis=1) > 0) & (residual.var(axis=1) <= missed.var(axis=1))
        )
        weights[exact], missed[exact] = 0.0, residual[exact]
        weights = np.hstack([weights, np.arange(len(rows))[:, None] == exact])
        return Sensitivities(weights, np.hstack([basis, operator[exact].T.toarray()]), missed)

    @property
    def _data_weight(self) -> float:
        """The share taken, and less while the members are far from the data."""
        if self.foreseen is None or np.isclose(self.taken, 1):
            return self.taken
        remaining = (1 - self.taken) / (1 - self.first_share)
        return self.taken * damping(self._misfits(0).mean(), remaining)

    def step(self, problem: Problem) -> tuple[Solution, Self]:
        """The update of the members that were `recorded` last."""
        assert problem.identity is not None
        rows, members = self._block(problem.identity.rows, problem.identity.members)
        state = self.states[-1]
        misfit = self.responses[-1][rows]
        prior = self.states[0][:, members]
        weights, basis, missed = self._operator(problem, rows)
        if len(weights) < basis.shape[1]:
            weights, basis = np.eye(len(weights)), basis @ weights.T
        cross = self.covariance.apply(basis)
        unexplained = (
            covariance_of(missed, _MOST_SHARED) if self.foreseen else covariance_of(missed)
        )
        total = weights @ (basis.T @ cross) @ weights.T + unexplained.dense()
        total += problem.noise.dense() / (problem.weight * self._data_weight)
        noise = self.noise[np.ix_(rows, members)] / np.sqrt(self._data_weight)
        departures = noise - misfit + weights @ (basis.T @ (state - prior))
        solved = scipy.linalg.cho_solve(scipy.linalg.cho_factor(total), departures)
        increments = prior + cross @ (weights.T @ solved) - state
        foreseen = None
        if self.foreseen:
            before = self._padded(misfit, rows, members)
            lengths = self.foreseen.next_lengths(before)
            increments *= lengths[members]
            foreseen = Foreseen(
                target=self._padded(noise, rows, members),
                before=before,
                after=self._padded(misfit + weights @ (basis.T @ increments), rows, members),
                lengths=lengths,
            )
        statistics = {
            "operator_entries": len(rows) * len(state),
            "operator_unexplained": np.mean(
                missed.var(axis=1) / np.maximum(misfit.var(axis=1), 1e-300)
            ),
        }
        return Solution.of(increments, statistics), replace(self, foreseen=foreseen)
