"""Global parameters beside fields, by the two-stage update of Friedland (1969).

The state is ``B z + r``. The coefficients ``z`` are standard normal and carry all that the
parameters explain; the remainder ``r`` is independent of them. A blend updates ``r`` as if ``z``
were zero, with the gain ``K`` and the innovation covariance ``S``. Then ``z`` is updated under
``S``, and reaches the fields through ``B - K H B``. For an exact ``K`` this is the Kalman update.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xrda.arrays import FloatArray, IntArray, row_products
from xrda.engine.blend import Blend
from xrda.engine.model_error import TRACE
from xrda.kalman.problem import EVERY, LeftOut, Problem, Response, Solution, Statistics
from xrda.learning.estimator import Fields


@dataclass(frozen=True)
class Split:
    """A problem, and that of the ``remainder``, whose entries are the ``fields``."""

    problem: Problem
    fields: Fields
    remainder: Problem

    @classmethod
    def of(cls, problem: Problem) -> Self:
        located = problem.sites.located
        if located.all():
            return cls(problem=problem, fields=Fields.of(problem), remainder=problem)
        anomalies = problem.anomalies
        draws = problem.draws
        if draws is not None:
            # A parameter's model error is known by its draws. A trace of a cell's keeps that cell
            # in the remainder, even if the parameters explain all of its spread.
            moved = draws * np.where(located, TRACE, 1.0)[:, None]
            anomalies = anomalies + moved
            draws = draws - moved
        fields = Fields.of(replace(problem, anomalies=anomalies))
        cells = np.asarray(fields.cells)
        remainder = replace(
            problem,
            anomalies=fields.anomalies,
            sites=fields.sites,
            operator=problem.operator[:, cells],
            model_error=problem.model_error and problem.model_error.restrict(cells),
            draws=None if draws is None else draws[cells],
            graph=problem.graph and problem.graph.among(cells),
            past=None,
            places=None,
            memory={} if problem.memory is None else problem.memory,  # so that the gain is kept
        )
        return cls(problem=problem, fields=fields, remainder=remainder)


@dataclass(frozen=True)
class _Coefficients:
    """The update of ``z``. ``response`` is the remainder's to ``H B``, which is ``seen``."""

    root: FloatArray
    cells: IntArray
    seen: FloatArray
    response: Response
    error: FloatArray

    @property
    def _solved(self) -> FloatArray:
        assert self.response.solved is not None
        return self.response.solved

    @cached_property
    def _spectrum(self) -> tuple[FloatArray, FloatArray]:
        """The eigenvalues and eigenvectors of the posterior precision."""
        information = self.seen.T @ self._solved
        values, vectors = np.linalg.eigh((information + information.T) / 2)
        return 1 + np.maximum(values, 0.0), vectors

    def power(self, exponent: float) -> FloatArray:
        """A power of the posterior covariance."""
        values, vectors = self._spectrum
        return vectors * values**-exponent @ vectors.T

    def mean(self, innovations: FloatArray) -> FloatArray:
        return self.power(1) @ (self._solved.T @ innovations)

    def increments(
        self, remainder: FloatArray, before: FloatArray, after: FloatArray
    ) -> FloatArray:
        """The increments of all entries, given the ``remainder``'s and the coefficients."""
        increments = self.root @ (after - before)
        increments[self.cells] += remainder - self.response.shifts @ after
        return increments

    def left_out(self, remainder: LeftOut | None, innovations: FloatArray) -> LeftOut | None:
        """The left-out values, with what each observation tells of the parameters left out too."""
        if remainder is None or self.response.left_out is None:
            return None
        unexplained = self.response.left_out.residual
        total = remainder.variance + self.error**2
        leverage = row_products(unexplained @ self.power(1), unexplained) / total
        kept = np.clip(1 - leverage, 1e-9, 1.0)
        return LeftOut(
            residual=(remainder.residual - unexplained @ self.mean(innovations)) / kept[:, None],
            variance=total / kept - self.error**2,
            influence=1 - kept * (1 - remainder.influence),
        )

    def explained(self, innovations: FloatArray) -> FloatArray:
        """What the parameters take off each column's misfit."""
        return np.sum(self._solved.T @ innovations * self.mean(innovations), axis=0)

    def statistics(self, remainder: Statistics, problem: Problem) -> Statistics:
        explained = float(self.explained(problem.innovation[:, None])[0])
        freedom = np.sum(problem.misfit.apply(self._solved) * (self._solved @ self.power(1)))
        changes = {
            "innovation_chi2": -explained / len(problem.error),
            "innovation_log_likelihood": (explained - np.log(self._spectrum[0]).sum()) / 2,
            "signal_degrees_of_freedom": freedom,
        }
        return {**remainder, **{key: remainder[key] + change for key, change in changes.items()}}

    def gain(self, inner: Callable[[FloatArray], Response]) -> Callable[[FloatArray], Response]:
        def respond(innovations: FloatArray) -> Response:
            response = inner(innovations)
            mean = self.mean(innovations)
            return Response(
                shifts=self.increments(response.shifts, 0 * mean, mean),
                misfits=response.misfits - self.explained(innovations),
                left_out=self.left_out(response.left_out, innovations),
            )

        return respond


def with_parameters(split: Split, blend: Blend, departures: FloatArray | None) -> Solution:
    """The update of all entries, by a ``blend`` and ``departures`` that are the remainder's."""
    problem = split.problem
    fields = split.fields
    solution = blend.solve(split.remainder, departures)
    if fields.parameters is None:
        return solution
    assert solution.gain is not None and fields.coefficients is not None
    seen = problem.operator @ fields.parameters.root
    innovation = problem.innovation[:, None]
    coefficients = _Coefficients(
        root=fields.parameters.root,
        cells=np.asarray(fields.cells),
        seen=seen,
        response=solution.gain(seen),
        error=problem.error,
    )
    after = coefficients.mean(innovation) + coefficients.power(0.5) @ fields.coefficients
    remainder = solution.increments(EVERY, split.remainder.forecast)
    return replace(
        Solution.of(coefficients.increments(remainder, fields.coefficients, after)),
        statistics=coefficients.statistics(solution.statistics, problem),
        left_out=coefficients.left_out(solution.left_out, innovation),
        gain=None if problem.memory is None else coefficients.gain(solution.gain),
    )
