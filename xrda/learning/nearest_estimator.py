"""The ensemble information filter, on sparse factors shrunk towards a parametric target."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xrda.arrays import FloatArray, IntArray, groups
from xrda.covariance.correlation_models import CovarianceModel, Exponential, Matern
from xrda.covariance.coupling import in_layers, pooled_correlation, strongest_links
from xrda.covariance.metric import stretch_of
from xrda.covariance.operators import Covariance, Sum
from xrda.covariance.shrinkage import (
    FEWEST_TO_VALIDATE,
    Shrunk,
    Target,
    cross_validated_shrinkage,
)
from xrda.geometry.graph import Graph, nearest_graph, spanning
from xrda.geometry.sites import Sites
from xrda.kalman.gain import gain_update, with_parameters
from xrda.kalman.problem import Cache, Memory, Problem, Update
from xrda.learning.factor_scores import WIDENINGS, rehearse, widening_of
from xrda.learning.fitting import fit_matern
from xrda.learning.holdout import Holdout
from xrda.learning.markov_estimator import Markov, markov_covariance
from xrda.linalg.parallel import over_slices, thread_map
from xrda.linalg.rows import Rows, as_rows, unit
from xrda.methods.options import EnIF

Graphs = Callable[[int, int], list[Graph]]  # given how many orderings, and how many neighbours

NEIGHBORS = 12
# Averaged factors mostly do best with few parents each; broad patterns can call for more.
_FEW, _MANY = 8, 13
_AVERAGED_FACTORS = 6
_TARGET_SUFFICES = 0.9  # the shrinkage from which averaging and rehearsing gain nothing
_LITTLE_SHRINKAGE = 0.05
_VALIDATED_ROWS = 600
_ODDS = (1 / 27, 1 / 9, 1 / 3, 1.0, 3.0)  # multiples of the odds of the shrinkage to rehearse


@dataclass(frozen=True)
class _Choice:
    shrunk: Shrunk
    neighbors: int
    factors: int
    widening: float = 0.0


class Learned(NamedTuple):
    covariance: Covariance
    stretch: FloatArray | None
    statistics: dict[str, float]


def learn(
    problem: Problem,
    options: EnIF,
    models: Mapping[int, CovarianceModel] | None,
    given: Markov | int | None,
) -> Learned:
    """``models`` are the targets, by variable; without them a Matern model is fitted to each.

    The graph is ``given`` whole, or by its number of nearest neighbours.
    """
    if isinstance(given, Markov):
        return _learn_on(given, problem, options, models)
    neighbors = given
    statistics: dict[str, float] = {}
    stretches: list[FloatArray] = []
    memory = problem.memory

    def spatial(matrix: FloatArray, sites: Sites, cells: IntArray | slice) -> Covariance:
        anomalies = as_rows(matrix)
        shrunk, stretch, fresh = _target_blend(anomalies, sites, models, memory, neighbors is None)
        graphs = _graphs(
            shrunk.vectors,
            shrunk.target.sites,
            stretch,
            strongest_links(shrunk.target.cross),
            memory,
        )
        if fresh or "enif" not in memory.choices:
            choice = _validated(shrunk, graphs, options, neighbors)
            if options.shrinkage is None and not _suffices(choice.shrunk):
                operator = problem.operator[:, cells]
                plan = Holdout.plan(
                    anomalies, sites, stretch, operator, problem.error, memory.thorough
                )
                if plan is not None and anomalies.shape[1] >= FEWEST_TO_VALIDATE:
                    choice = _rehearsed(choice, plan, anomalies, graphs, neighbors is None)
            noisy = options.factors is None and choice.factors > 1 and _little_shrunk(choice.shrunk)
            numbers = [choice.neighbors, choice.factors * (2 if noisy else 1), choice.widening]
            memory.choices["enif"] = [choice.shrunk.shrinkage.tolist(), *numbers]
        shrinkage, count, factors, widening = memory.choices["enif"]
        shrunk = replace(shrunk, shrinkage=np.array(shrinkage))
        stretches.append(stretch)
        statistics.update(
            enif_shrinkage=float(np.nanmean(shrinkage)),
            enif_neighbors=count,
            enif_factors=factors,
            enif_widening=0.0 if memory.inflated else widening,
        )
        terms = [shrunk.factor(graph, 1 / factors) for graph in graphs(factors, count)]
        if not memory.cycling:
            memory.grid.get("graphs", Cache).valid_for(None)
        return Sum(terms) if factors > 1 else terms[0]

    return Learned(with_parameters(problem, spatial), next(iter(stretches), None), statistics)


def _learn_on(
    graph: Markov, problem: Problem, options: EnIF, models: Mapping[int, CovarianceModel] | None
) -> Learned:
    statistics: dict[str, float] = {}

    def spatial(anomalies: FloatArray, sites: Sites, cells: IntArray | slice) -> Covariance:
        targets = models
        if not sites.located.all():  # with no distances, the target is independence
            sites = Sites.of(np.arange(len(sites) * 1.0)[:, None])
            targets = {0: Exponential(0.01)}
        shrunk, _, fresh = _target_blend(as_rows(anomalies), sites, targets, problem.memory, False)
        if graph.precision is not None:
            return graph.known(shrunk)
        fitted, found = markov_covariance(
            shrunk, graph.among(cells), options.shrinkage, problem.memory, fresh
        )
        statistics.update(found)
        return fitted

    if graph.whole:
        return Learned(spatial(problem.anomalies, problem.sites, slice(None)), None, statistics)
    return Learned(with_parameters(problem, spatial), None, statistics)


def enif(problem: Problem, options: EnIF, learned: Learned, rng: np.random.Generator) -> Update:
    departures = None
    if not options.deterministic:
        departures = problem.departures(rng)
    update = gain_update(
        problem, learned.covariance, departures, options.tolerance, learned.stretch
    )
    update.statistics.update(learned.statistics)
    widen(update.increments, problem.forecast, learned.statistics.get("enif_widening", 0.0))
    return update


def widen(increments: FloatArray, anomalies: FloatArray, widening: float) -> None:
    def some(rows: slice) -> None:
        after = anomalies[rows] + increments[rows] - increments[rows].mean(axis=1, keepdims=True)
        increments[rows] += widening * widening_of(anomalies[rows], after)

    over_slices(some, len(anomalies) if widening else 0, 4096)


def _target_blend(
    anomalies: Rows,
    sites: Sites,
    models: Mapping[int, CovarianceModel] | None,
    memory: Memory,
    default_graph: bool,
) -> tuple[Shrunk, FloatArray, bool]:
    """A shrunk whose shrinkage is still NaN, the stretch of the axes, and whether to choose anew."""
    vectors, scale = unit(anomalies)
    variables = groups(sites.variable)
    whole = dict.fromkeys(variables, slice(None)) if len(variables) == 1 else variables
    fresh = memory.rechoose or memory.choices.get("variables") != list(variables)
    memory.choices["variables"] = list(variables)
    if models is None:
        fitted = memory.choices.setdefault("targets", {})
        for key, cells in whole.items() if fresh else ():
            graph = None
            if default_graph and not (sites.axes.shape[1] or np.ptp(sites.component)):
                (graph,) = _graphs(vectors, sites, np.empty(0), {}, memory)(1, NEIGHBORS)
            model = fit_matern(vectors.among(cells), sites[cells], fitted.get(str(key)), graph)
            fitted[str(key)] = asdict(model)
        models = {key: Matern(**fitted[str(key)]) for key in variables}
        sites = in_layers(sites)
    stretch = stretch_of(models.values(), sites.axes.shape[1])
    cross = pooled_correlation(vectors, sites.points(stretch), sites.component)
    for key, cells in whole.items():
        if variance := models[key].variance:
            factors = np.ones(len(scale))
            factors[cells] = scale[cells] / np.sqrt(variance)
            scale[cells] = np.sqrt(variance)
            vectors = vectors.times(factors)
    shrinkage = np.full(max(variables) + 1, np.nan)
    return Shrunk(vectors, scale, Target.of(sites, models, cross), shrinkage), stretch, fresh


def _graphs(
    vectors: Rows, sites: Sites, stretch: FloatArray, links: dict[int, list[int]], memory: Memory
) -> Graphs:
    graphs = memory.grid.get("graphs", Cache)
    graphs.valid_for((len(sites), stretch.tolist(), {k: one for k, one in links.items() if one}))
    # A graph that outlives these members must not depend on them.
    ties = np.arange(len(sites) * 1.0) if memory.cycling else vectors.first

    def build(neighbors: int, turn: int) -> Graph:
        points = sites.points(stretch)
        return nearest_graph(points, sites.component, neighbors, ties=ties, links=links, turn=turn)

    def cached(neighbors: int, turn: int) -> Graph:
        return graphs.get((turn, neighbors), partial(build, neighbors, turn))

    return lambda turns, neighbors: thread_map(partial(cached, neighbors), range(turns))


def _little_shrunk(shrunk: Shrunk) -> bool:
    """Such factors differ most from one ordering to the next, so more of them pay."""
    return bool(np.nanmin(shrunk.shrinkage) < _LITTLE_SHRINKAGE)


def _suffices(shrunk: Shrunk) -> bool:
    return bool(np.nanmin(shrunk.shrinkage) >= _TARGET_SUFFICES)


def _validated(shrunk: Shrunk, graphs: Graphs, options: EnIF, neighbors: int | None) -> _Choice:
    """What can be chosen from the members alone, without the observations' places."""
    sites = shrunk.target.sites
    (first,) = graphs(1, neighbors or NEIGHBORS)
    shrinkage = shrunk.shrinkage.copy()
    for key, rows in groups(sites.variable[first.order]).items():
        rows = rows[~first.repeated[rows]]
        if options.shrinkage is None:
            families = first.families(rows[spanning(len(rows), _VALIDATED_ROWS)])
            shrinkage[key] = cross_validated_shrinkage(shrunk.vectors, shrunk.target, families)
        else:
            shrinkage[key] = options.shrinkage
    shrunk = replace(shrunk, shrinkage=shrinkage)
    on_a_line = sites.horizontal.shape[1] + sites.axes.shape[1] == 1  # which no rotation reorders
    factors = options.factors or (1 if _suffices(shrunk) or on_a_line else _AVERAGED_FACTORS)
    return _Choice(shrunk, neighbors or (NEIGHBORS if factors == 1 else _FEW), factors)


def _rehearsed(
    choice: _Choice,
    plan: Holdout,
    anomalies: Rows,
    graphs: Graphs,
    choose_neighbors: bool,
) -> _Choice:
    """The shrinkage, neighbours and widening that score best at this density of observations."""

    def scores(candidates: list[Shrunk], neighbors: int) -> FloatArray:
        return rehearse(plan, anomalies, candidates, graphs(min(choice.factors, 2), neighbors))

    odds = np.array(_ODDS)[:, None] * choice.shrunk.shrinkage
    shares = odds / (odds + 1 - choice.shrunk.shrinkage)
    candidates = [replace(choice.shrunk, shrinkage=share) for share in shares]
    found = scores(candidates, choice.neighbors)
    best = int(found.min(axis=1).argmin())
    row, neighbors = found[best], choice.neighbors
    if choose_neighbors and neighbors == _FEW:
        (wider,) = scores([candidates[best]], _MANY)
        row, neighbors = (wider, _MANY) if wider.min() < row.min() else (row, neighbors)
    return _Choice(candidates[best], neighbors, choice.factors, WIDENINGS[int(row.argmin())])
