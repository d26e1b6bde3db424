"""The default covariance: sparse factors in which each cell depends on its nearest ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xrda.arrays import FloatArray, IntArray, groups
from xrda.cache import Cache
from xrda.covariance.coupling import strongest_links
from xrda.covariance.operators import Covariance, Sum
from xrda.covariance.shrinkage import (
    FEWEST_TO_VALIDATE,
    Shrunk,
    cross_validated_shrinkage,
)
from xrda.geometry.graph import Graph, nearest_graph, spanning
from xrda.geometry.sites import Sites
from xrda.kalman.problem import Problem
from xrda.learning.estimator import Fields, Fitted, Tuning
from xrda.learning.factor_scores import WIDENINGS, FactorStage, factor_scores
from xrda.learning.holdout import Holdout
from xrda.learning.targets import TARGET_SUFFICES, with_target
from xrda.linalg.parallel import thread_map
from xrda.linalg.rows import Rows, as_rows

Graphs = Callable[[int, int], list[Graph]]  # given how many orderings, and how many neighbours

NEIGHBORS = 12
# Averaged factors mostly do best with few parents each; broad patterns can call for more.
_FEW, _MANY = 8, 13
_AVERAGED_FACTORS = 6
_FACTORS_IN_A_BLEND = 3
_LITTLE_SHRINKAGE = 0.05
_VALIDATED_ROWS = 600
_ODDS = (1 / 27, 1 / 9, 1 / 3, 1.0, 3.0)  # multiples of the odds of the shrinkage to try


FACTOR_STATISTICS = {
    "enif_shrinkage": "share of the parametric target in the sparse factor",
    "enif_neighbors": "parents of each cell in its own field",
    "enif_factors": "number of sparse factors averaged",
    "enif_widening": "relative widening of the spread where the update removed all variance",
}


class FactorChoice(NamedTuple):
    shrinkage: Sequence[float]  # by variable
    neighbors: int
    factors: int
    widening: float = 0.0


@dataclass(frozen=True)
class Draft:
    """The factors, before any is computed."""

    estimator: "NearestEstimator"
    problem: Problem
    fields: Fields
    shrunk: Shrunk
    graphs: Graphs
    stretch: FloatArray
    choice: FactorChoice
    fresh: bool  # whether the choice was made for these members
    tuning: Tuning

    @property
    def target_suffices(self) -> bool:
        return _suffices(self.choice.shrinkage)

    def alone(self) -> tuple[Fitted, Tuning]:
        return self.estimator.finished(self)

    def beside_others(self) -> tuple[Fitted, Tuning]:
        factors = self.estimator.factors or min(self.choice.factors, _FACTORS_IN_A_BLEND)
        return replace(self, choice=self.choice._replace(factors=factors)).fitted(widens=False)

    def fitted(self, widens: bool) -> tuple[Fitted, Tuning]:
        shrinkage, neighbors, count, widening = self.choice
        shrunk = replace(self.shrunk, shrinkage=np.array(shrinkage))
        terms = [shrunk.factor(graph, 1 / count) for graph in self.graphs(count, neighbors)]
        numbers = float(np.nanmean(shrinkage)), neighbors, count, widening * widens
        covariance = self.fields.completed(Sum(terms) if count > 1 else terms[0])
        statistics = dict(zip(FACTOR_STATISTICS, numbers, strict=True))
        fitted = Fitted(
            covariance=covariance,
            stretch=self.stretch,
            widening=widening * widens,
            statistics=statistics,
        )
        return fitted, replace(self.tuning, enif=self.choice)

    def covariances(self, unseen: Sequence[IntArray], cells: IntArray) -> list[Covariance]:
        """The covariance of ``cells``, learned without each of these sets of members."""
        anomalies = as_rows(self.fields.anomalies)
        shrunk = replace(self.shrunk, shrinkage=np.array(self.choice.shrinkage))
        graphs = self.graphs(min(self.choice.factors, 2), self.choice.neighbors)
        stages = [
            FactorStage(anomalies, cells, [shrunk], 1 / len(graphs), graph) for graph in graphs
        ]

        def without(held: IntArray) -> Covariance:
            learn = np.delete(np.arange(anomalies.shape[1]), held)
            return Sum([stage.factors(learn)[0] for stage in stages])

        return thread_map(without, unseen)


@dataclass(frozen=True)
class NearestEstimator:
    """Options that are None are chosen on held-out members."""

    shrinkage: float | None = None
    factors: int | None = None
    neighbors: int | None = None
    cycling: bool = False  # whether the graphs are kept for later members
    thorough: bool = False  # see `Holdout`
    widens: bool = True  # False where the cycle's inflation makes up for lost spread
    _graphs: Cache[dict[tuple[int, int], Graph]] = field(default_factory=Cache)

    statistics = FACTOR_STATISTICS

    def fit(self, problem: Problem, tuning: Tuning) -> tuple[Fitted, Tuning]:
        if not len((fields := Fields.of(problem)).sites):
            return Fitted(fields.completed(None)), tuning
        return self.finished(self.draft(problem, tuning, fields))

    def draft(self, problem: Problem, tuning: Tuning, fields: Fields | None = None) -> Draft:
        """All that needs no trial analysis."""
        fields = fields or Fields.of(problem)
        kept = self._graphs if self.cycling else Cache()
        graphs_on = partial(self._graphs_on, kept, problem.cells_key)

        def first(vectors: Rows) -> Graph:
            return graphs_on(vectors, fields.sites, np.empty(0), {})(1, NEIGHBORS)[0]

        anomalies, known = as_rows(fields.anomalies), None if self.neighbors else first
        shrunk, stretch, tuning, retune = with_target(
            anomalies, fields.sites, problem.models, tuning, problem.retune, known
        )
        links = strongest_links(shrunk.target.cross)
        graphs = graphs_on(shrunk.vectors, shrunk.target.sites, stretch, links)
        fresh = retune or tuning.enif is None
        choice = self._validated(shrunk, graphs) if fresh else FactorChoice(*tuning.enif or ())
        return Draft(
            estimator=self,
            problem=problem,
            fields=fields,
            shrunk=shrunk,
            graphs=graphs,
            stretch=stretch,
            choice=choice,
            fresh=fresh,
            tuning=tuning,
        )

    def finished(self, draft: Draft) -> tuple[Fitted, Tuning]:
        """The filter on its own, with its choices tried on this network."""
        fields = draft.fields
        choice = draft.choice
        anomalies = as_rows(draft.fields.anomalies)
        problem = draft.problem
        if draft.fresh:
            # Held-out members show nothing of an error that all of them lack.
            if self.shrinkage is None and not (draft.target_suffices or problem.model_error):
                plan = Holdout.plan(
                    anomalies,
                    fields.sites,
                    draft.stretch,
                    problem.operator[:, fields.cells],
                    problem.error,
                    self.thorough,
                )
                if plan is not None and anomalies.shape[1] >= FEWEST_TO_VALIDATE:
                    choice = self._tried(choice, draft.shrunk, plan, anomalies, draft.graphs)
            # Factors that are little shrunk differ most between orderings, so more of them pay.
            noisy = choice.factors > 1 and np.nanmin(choice.shrinkage) < _LITTLE_SHRINKAGE
            if noisy and self.factors is None:
                choice = choice._replace(factors=2 * choice.factors)
        return replace(draft, choice=choice).fitted(self.widens)

    def _graphs_on(
        self,
        kept: Cache[dict[tuple[int, int], Graph]],
        cells_key: object,
        vectors: Rows,
        sites: Sites,
        stretch: FloatArray,
        links: dict[int, list[int]],
    ) -> Graphs:
        linked = {label: others for label, others in links.items() if others}
        built = kept.get((cells_key, len(sites), stretch.tolist(), linked), dict)
        # A graph that outlives these members must not depend on them.
        ties = np.arange(len(sites) * 1.0) if self.cycling else vectors.first

        def graph(neighbors: int, turn: int) -> Graph:
            if (turn, neighbors) not in built:
                points = sites.points(stretch)
                component = sites.component
                built[turn, neighbors] = nearest_graph(
                    points, component, neighbors, ties=ties, links=links, turn=turn
                )
            return built[turn, neighbors]

        return lambda turns, neighbors: thread_map(partial(graph, neighbors), range(turns))

    def _validated(self, shrunk: Shrunk, graphs: Graphs) -> FactorChoice:
        """What can be chosen from the members alone, without the observations' places."""
        sites = shrunk.target.sites
        (first,) = graphs(1, self.neighbors or NEIGHBORS)
        shrinkage = shrunk.shrinkage.tolist()
        for key, rows in groups(sites.variable[first.order]).items():
            rows = rows[~first.repeated[rows]]
            if self.shrinkage is None:
                families = first.families(rows[spanning(len(rows), _VALIDATED_ROWS)])
                shrinkage[key] = cross_validated_shrinkage(shrunk.vectors, shrunk.target, families)
            else:
                shrinkage[key] = float(self.shrinkage)
        on_a_line = sites.horizontal.shape[1] + sites.axes.shape[1] == 1  # no rotation reorders it
        factors = self.factors or (1 if _suffices(shrinkage) or on_a_line else _AVERAGED_FACTORS)
        neighbors = self.neighbors or (NEIGHBORS if factors == 1 else _FEW)
        return FactorChoice(shrinkage, neighbors, factors)

    def _tried(
        self, choice: FactorChoice, shrunk: Shrunk, plan: Holdout, anomalies: Rows, graphs: Graphs
    ) -> FactorChoice:
        """The shrinkage, neighbours and widening that score best for this network's density."""

        def scores(shares: FloatArray, neighbors: int) -> FloatArray:
            candidates = [replace(shrunk, shrinkage=share) for share in shares]
            some = graphs(min(choice.factors, 2), neighbors)
            return factor_scores(plan, anomalies, candidates, some)

        odds = np.outer(_ODDS, choice.shrinkage)
        shares = odds / (odds + 1 - np.array(choice.shrinkage))
        by_shrinkage = scores(shares, choice.neighbors)
        best = int(by_shrinkage.min(axis=1).argmin())
        row = by_shrinkage[best]
        neighbors = choice.neighbors
        if self.neighbors is None and neighbors == _FEW:
            (wider,) = scores(shares[[best]], _MANY)
            row, neighbors = (wider, _MANY) if wider.min() < row.min() else (row, neighbors)
        widening = WIDENINGS[int(row.argmin())]
        return FactorChoice(
            shrinkage=shares[best].tolist(),
            neighbors=neighbors,
            factors=choice.factors,
            widening=widening,
        )


def _suffices(shrinkage: Sequence[float]) -> bool:
    return bool(np.nanmin(shrinkage) >= TARGET_SUFFICES)
