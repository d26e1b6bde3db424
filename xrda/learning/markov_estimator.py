"""The information filter's covariance on a Markov graph, or from a known precision."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from xrda.arrays import FloatArray, IntArray
from xrda.cache import Cache
from xrda.covariance.correlation_models import Exponential
from xrda.covariance.markov import fit_map, held_out_likelihood
from xrda.covariance.operators import Covariance
from xrda.covariance.shrinkage import FEWEST_TO_VALIDATE, Shrunk, unit_rows
from xrda.geometry.sites import Sites
from xrda.kalman.problem import Problem
from xrda.learning.estimator import Fields, Finished, Fitted, Tuning
from xrda.learning.targets import TARGET_SUFFICES, with_target
from xrda.linalg.elimination import Elimination, eliminate, within_hops
from xrda.linalg.rows import as_rows

_SHRINKAGES = (0.001, 0.02, 0.1, 0.3, 0.6, 0.85, 1.0)
_PATCH = 600  # cells on which the order and the shrinkage are chosen
_HIGHEST_ORDER = 12
MARKOV_STATISTICS = {
    "enif_log_likelihood": "log-likelihood of the members under the fitted precision",
    "enif_aic": "Akaike's information criterion of the fitted precision",
    "enif_tic": "Takeuchi's information criterion of the fitted precision",
    "enif_order": "Markov order of the graph",
    "enif_shrinkage": "share of the parametric target in the sparse factor",
}


def _patch(adjacency: sparse.csr_array) -> IntArray:
    """Connected cells from the middle outwards, from as many islands as it takes."""
    size = adjacency.shape[0]
    taken = np.zeros(size, dtype=bool)
    cells = list[int]()
    for start in np.roll(np.arange(size), -(size // 2 + int(np.sqrt(size)) // 2)):
        if len(cells) >= _PATCH:
            break
        if not taken[start]:
            island = breadth_first_order(adjacency, start, return_predecessors=False)
            taken[island] = True
            cells += island[: _PATCH - len(cells)].tolist()
    return np.sort(cells)


def _choose(
    shrunk: Shrunk,
    cells: IntArray,
    adjacency: sparse.csr_array,
    order: int | None,
    shrinkage: float | None,
) -> tuple[int, float]:
    """A higher order is taken only if held-out members gain by two standard errors."""
    members = shrunk.vectors.shape[1]
    if members < FEWEST_TO_VALIDATE or not (order is None or shrinkage is None):
        return order or 1, 1.0 if shrinkage is None else shrinkage
    patch = _patch(adjacency)
    shares = _SHRINKAGES if shrinkage is None else (shrinkage,)
    links = adjacency[patch][:, patch]

    def scored(hops: int) -> tuple[int, float, FloatArray]:
        pattern = eliminate(within_hops(links, hops))
        scores = held_out_likelihood(shrunk, cells[patch], pattern, shares)
        best = int(scores.sum(axis=1).argmax())
        return hops, shares[best], scores[best]

    best = scored(order or 1)
    for hops in range(2, 2 if order else _HIGHEST_ORDER + 1):
        if hops > best[0] + 2:
            break
        trial = scored(hops)
        gain = trial[2] - best[2]
        if gain.mean() > 2 * gain.std(ddof=1) / np.sqrt(len(gain)) + 1e-6:
            best = trial
    return best[:2]


@dataclass(frozen=True, kw_only=True)
class _MarkovDraft(Finished):
    shrunk: Shrunk
    pattern: Elimination
    share: float

    def covariances(self, unseen: Sequence[IntArray], cells: IntArray) -> list[Covariance]:
        return [self._without(held).restrict(cells) for held in unseen]

    def _without(self, held: IntArray) -> Covariance:
        vectors = np.delete(self.shrunk.vectors[:], held, axis=1)
        vectors = unit_rows(vectors - vectors.mean(axis=1, keepdims=True))[0]
        share = max(self.share, _SHRINKAGES[0])  # fewer members may not determine every parent
        return fit_map(replace(self.shrunk, vectors=as_rows(vectors)), self.pattern, share)[0]


@dataclass(frozen=True)
class MarkovEstimator:
    """Works on the problem's ``graph``. A known precision has no ``statistics``."""

    shrinkage: float | None
    statistics: Mapping[str, str]
    _pattern: Cache[Elimination] = field(default_factory=Cache)

    def fit(self, problem: Problem, tuning: Tuning) -> tuple[Fitted, Tuning]:
        return self.draft(problem, tuning).alone()

    def draft(self, problem: Problem, tuning: Tuning) -> Finished:
        graph = problem.graph
        assert graph is not None
        fields = Fields(problem.anomalies, problem.sites) if graph.whole else Fields.of(problem)
        sites = fields.sites
        models = problem.models
        if not len(sites):
            return Finished(Fitted(fields.completed(None)), tuning)
        if not sites.located.all():  # with no distances, the target is independence
            sites = Sites.of(np.arange(len(sites) * 1.0)[:, None])
            models = {0: Exponential(0.01)}
        shrunk, _, tuning, retune = with_target(
            fields.anomalies, sites, models, tuning, problem.retune
        )
        if graph.precision is not None:
            return Finished(Fitted(graph.known(shrunk)), tuning)

        # Sorted by place, since the elimination breaks its ties by position in the list.
        sites = shrunk.target.sites
        cells = np.lexsort((*sites.horizontal.T.astype(np.float32), *sites.axes.T, sites.component))
        adjacency = graph.among(fields.cells).adjacency[cells][:, cells]
        adjacency.sort_indices()
        chosen = None if retune else tuning.markov
        order, share = chosen or _choose(shrunk, cells, adjacency, graph.order, self.shrinkage)

        def pattern() -> Elimination:
            elimination = eliminate(within_hops(adjacency, order))
            return replace(elimination, order=cells[elimination.order])

        shrunk = replace(shrunk, shrinkage=np.full_like(shrunk.shrinkage, share))
        kept = self._pattern.get((problem.cells_key, len(sites), order), pattern)
        covariance, criteria = fit_map(shrunk, kept, share)
        numbers = criteria | {"order": order, "shrinkage": share}
        statistics = {f"enif_{key}": value for key, value in numbers.items()}
        fitted = Fitted(fields.completed(covariance), statistics=statistics)
        return _MarkovDraft(
            fitted=fitted,
            tuning=replace(tuning, markov=(order, share)),
            target_suffices=share >= TARGET_SUFFICES,
            shrunk=shrunk,
            pattern=kept,
            share=share,
        )
