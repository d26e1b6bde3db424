"""The ensemble information filter, on sparse factors shrunk towards a parametric target."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy import sparse

from xrda.arrays import FloatArray
from xrda.covariance.blend import (
    FEWEST_TO_VALIDATE,
    Blend,
    Target,
    cross_validated_shrinkage,
    unit_rows,
)
from xrda.covariance.coupling import in_layers, pooled_correlation, strongest_links
from xrda.covariance.factor import SparseFactor, fit_rows
from xrda.covariance.fitting import fit_matern
from xrda.covariance.graph import Graph, groups, inverse, nearest_graph, spanning, turned
from xrda.covariance.metric import stretch_of
from xrda.covariance.models import CovarianceModel
from xrda.covariance.operators import Covariance, Sum
from xrda.geometry.sites import Sites
from xrda.linalg.parallel import thread_map
from xrda.linalg.regression import gram
from xrda.linalg.triangular import ancestry
from xrda.methods.gain import gain_update, with_parameters
from xrda.methods.options import EnIF
from xrda.methods.problem import Problem, Update
from xrda.methods.rehearsal import Rehearsal, Round
from xrda.methods.scores import mean_crps

NEIGHBORS = 12
# Averaged factors do best with fewer parents each: every regression is then less noisy.
_AVERAGED_NEIGHBORS = 8
_AVERAGED_FACTORS = 6
_TARGET_SUFFICES = 0.9  # the shrinkage from which averaging and rehearsing gain nothing
_VALIDATED_ROWS = 600
_ODDS = (1 / 27, 1 / 9, 1 / 3, 1.0, 3.0)  # multiples of the odds of the shrinkage to rehearse
_RELAXATIONS = (0.0, 0.05, 0.1, 0.2, 0.3)


@dataclass(frozen=True)
class _Learned:
    covariance: Covariance
    stretch: FloatArray
    relaxation: float
    shrinkage: float
    factors: int


def enif(
    problem: Problem,
    options: EnIF,
    models: Mapping[int, CovarianceModel] | None,
    neighbors: int | None,
    rng: np.random.Generator,
) -> Update:
    """``models`` are the targets, by variable; without them a Matern model is fitted to each."""
    learned: list[_Learned] = []

    def spatial(anomalies: FloatArray, sites: Sites, operator: sparse.csr_array) -> Covariance:
        learned.append(
            _learn(anomalies, sites, operator, problem.error, options, models, neighbors)
        )
        return learned[0].covariance

    covariance = with_parameters(problem, spatial)
    if options.deterministic:
        departures = -problem.predicted / 2
    else:
        departures = problem.perturbations(rng) - problem.predicted
    if not learned:
        return gain_update(problem, covariance, departures, options.tolerance)
    (chosen,) = learned
    # Half the gain already errs on the side of too much spread.
    relaxation = 0.0 if options.deterministic else chosen.relaxation
    departures *= 1 - relaxation
    update = gain_update(problem, covariance, departures, options.tolerance, chosen.stretch)
    update.statistics.update(
        enif_shrinkage=chosen.shrinkage, enif_factors=chosen.factors, enif_relaxation=relaxation
    )
    return update


def _learn(
    anomalies: FloatArray,
    sites: Sites,
    operator: sparse.csr_array,
    error: FloatArray,
    options: EnIF,
    models: Mapping[int, CovarianceModel] | None,
    neighbors: int | None,
) -> _Learned:
    vectors, scale = unit_rows(anomalies)
    variables = groups(sites.variable)
    whole = dict.fromkeys(variables, slice(None)) if len(variables) == 1 else variables
    if models is None:
        models = {key: fit_matern(vectors[cells], sites[cells]) for key, cells in whole.items()}
        sites = in_layers(sites)
    stretch = stretch_of(models.values(), sites.axes.shape[1])
    cross = pooled_correlation(vectors, sites.points(stretch), sites.component)
    for key, cells in whole.items():
        if variance := models[key].variance:
            vectors[cells] *= scale[cells, None] / np.sqrt(variance)
            scale[cells] = np.sqrt(variance)
    target, links = Target.of(sites, models, cross), strongest_links(cross)

    def graph(turn: int, count: int) -> Graph:
        points = turned(sites, stretch, turn)
        return nearest_graph(points, sites.component, count, ties=vectors[:, 0], links=links)

    first = graph(0, neighbors or NEIGHBORS)
    shrinkage = np.full(max(variables) + 1, options.shrinkage or 0.0, dtype=float)
    if options.shrinkage is None:
        for key, rows in groups(np.where(first.repeated, -1, sites.variable[first.order])).items():
            if key >= 0:
                families = first.families(rows[spanning(len(rows), _VALIDATED_ROWS)])
                shrinkage[key] = cross_validated_shrinkage(vectors, target, families)
    blend, relaxation = Blend(vectors, scale, target, shrinkage), 0.0
    suffices = shrinkage[list(variables)].min() >= _TARGET_SUFFICES
    on_a_line = sites.points(stretch).shape[1] == 1  # which no rotation reorders
    factors = options.factors or (1 if suffices or on_a_line else _AVERAGED_FACTORS)
    graphs = [first]
    if factors > 1:
        graphs = [graph(turn, neighbors or _AVERAGED_NEIGHBORS) for turn in range(factors)]
    if options.shrinkage is None and not suffices and anomalies.shape[1] >= FEWEST_TO_VALIDATE:
        plan = Rehearsal.plan(anomalies, sites, stretch, operator, error)
        if plan is not None:
            blend, relaxation = _rehearse(plan, anomalies, blend, graphs[:2])
    covariance = Sum([blend.factor(one, 1 / factors) for one in graphs])
    mean_shrinkage = float(blend.shrinkage[list(variables)].mean())
    return _Learned(covariance, stretch, relaxation, mean_shrinkage, factors)


def _rehearse(
    plan: Rehearsal, anomalies: FloatArray, blend: Blend, graphs: list[Graph]
) -> tuple[Blend, float]:
    """The shrinkage and the relaxation that score best at this density of observations."""
    odds = np.array(_ODDS)[:, None] * blend.shrinkage
    blends = [replace(blend, shrinkage=row) for row in odds / (odds + 1 - blend.shrinkage)]
    stages = [_Stage(plan, blends, graph) for graph in graphs]
    count = len(plan.observed)

    def play(fold: Round) -> FloatArray:
        scores = np.empty((len(blends), len(_RELAXATIONS)))
        right = np.column_stack([fold.observed, fold.perturbations - fold.anomalies[:count]])
        parts = zip(*(stage.columns(anomalies, fold) for stage in stages), strict=True)
        for row, terms in zip(scores, parts, strict=True):
            columns = np.mean(terms, axis=0)
            total = columns[:count] + np.diag(plan.error**2 + 1e-12 * np.diag(columns))
            solved = scipy.linalg.cho_solve(scipy.linalg.cho_factor(total), right)
            means, shifts = np.split(columns[count:] @ solved, [fold.truths.shape[1]], axis=1)
            for at, relaxation in enumerate(_RELAXATIONS):
                members = fold.anomalies[count:] + (1 - relaxation) * shifts
                row[at] = mean_crps(members, fold.truths[count:] - means) @ plan.weights
        return scores * fold.truths.shape[1]

    scores = np.sum(thread_map(play, plan.rounds(anomalies)), axis=0)
    best, relaxed = np.unravel_index(np.argmin(scores), scores.shape)
    return blends[best], _RELAXATIONS[relaxed]


class _Stage:
    """The part of one graph that bears on a rehearsal: its cells' ancestors."""

    def __init__(self, plan: Rehearsal, blends: list[Blend], graph: Graph) -> None:
        cells, self._back = np.unique(plan.cells, return_inverse=True)
        rows = inverse(graph.order)[cells]
        kept, renumber = ancestry(graph.parents, rows)
        self._cells, self._rows, self._count = graph.order[kept], renumber[rows], len(plan.observed)
        parents = renumber[graph.parents[kept]]
        self._graph = Graph(np.arange(len(kept), dtype=np.int32), parents, graph.repeated[kept])
        self._target = blends[0].target(graph.families(kept))
        self._shares = [blend.weights(graph, kept) for blend in blends]
        self._sketch = blends[0].sketch

    def columns(self, anomalies: FloatArray, fold: Round) -> list[FloatArray]:
        """For each blend, the covariance of the rehearsal's cells with its observed cells."""
        members = anomalies[np.ix_(self._cells, fold.learn)]
        vectors, scale = unit_rows(members - members.mean(axis=1, keepdims=True))
        sample = gram(vectors, self._graph.families(slice(None)))
        difference, found = self._target - sample, []
        for share in self._shares:

            def entries(rows: slice, share: FloatArray = share) -> FloatArray:
                return sample[:, rows] + share[rows] * difference[:, rows]

            fitted = fit_rows(self._graph, entries)
            factor = SparseFactor(
                self._graph.parents, *fitted, self._rows, scale[self._rows], self._sketch
            )
            found.append(factor.columns(self._back[: self._count], np.eye(self._count))[self._back])
        return found
