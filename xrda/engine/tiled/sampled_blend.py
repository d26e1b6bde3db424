"""A blend that is chosen and learned on some columns, and then serves any others."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from xrda.arrays import FloatArray, IntArray, groups
from xrda.covariance.operators import Diagonal
from xrda.engine.candidates import Candidates
from xrda.geometry.layers import Layers, heights
from xrda.geometry.sites import Sites
from xrda.kalman.problem import Problem
from xrda.learning.blend.choice import LOCAL, Weights
from xrda.learning.blend.pooling import PooledModel

FEWEST_PLACES = 30
TOLERANCE = 1e-5


def places_of(seen: Sites) -> tuple[FloatArray, IntArray]:
    """The distinct horizontal positions, and which of them each observation has."""
    places, place = np.unique(seen.horizontal.astype(np.float32), axis=0, return_inverse=True)
    return places, place.ravel()


def moved_into(seen: Sites, sample: Sites, inside: np.ndarray) -> tuple[IntArray, Sites]:
    """The observations ``inside`` a sample's area, and enough others moved there for a trial."""
    places, place = places_of(seen)
    columns, outside = places_of(sample[sample.component == sample.component[0]])[0], ~inside
    others = np.unique(place[outside])
    order = np.argsort(cKDTree(columns).query(places[others])[0], kind="stable")
    others = others[order[: max(FEWEST_PLACES - len(np.unique(place[inside])), 0)]]
    targets = np.full(places.shape, np.nan)
    targets[others] = columns[np.random.default_rng(0).integers(len(columns), size=len(others))]
    rows = np.flatnonzero(inside | np.isfinite(targets[place, 0]))
    horizontal = np.where(inside[:, None], seen.horizontal, targets[place])
    return rows, replace(seen, horizontal=horizontal)[rows]


def _nearest_cells(sample: Sites, layers: Layers, seen: Sites) -> IntArray:
    """Of each observation's own field; -1 if the sample lacks that."""

    def points(sites: Sites) -> FloatArray:
        across = sites.horizontal / layers.chart.steps.min()
        # No two cells may be equally near, or the order of storage would decide.
        return np.column_stack([across, heights(layers.levels, sites)])

    found, cells = np.full(len(seen), -1), groups(sample.component)
    for component, at in groups(seen.component).items():
        if (own := cells.get(component)) is not None:
            wanted = points(seen[at])
            wanted += 1e-4 * np.sqrt(np.arange(2, wanted.shape[1] + 2))
            found[at] = own[cKDTree(points(sample[own])).query(wanted)[1]]
    return found


@dataclass(frozen=True)
class SampledBlend:
    weights: Weights
    layers: Layers
    pooled: PooledModel

    @classmethod
    def learn(
        cls, anomalies: FloatArray, sample: Sites, seen: Sites, error: FloatArray, every: Sites
    ) -> Self | None:
        """For observations ``seen`` with this ``error``, each taken to read its nearest cell.

        ``every`` has a site of the last variable and the last component, which the sample may
        lack. None if it has none of the observed fields.
        """
        layers = Layers.of(sample)
        cells = _nearest_cells(sample, layers, seen)
        cells, error = cells[cells >= 0], error[cells >= 0]
        if not len(cells):
            return None
        reads = np.ones(len(cells)), cells, np.arange(len(cells) + 1)
        operator = sparse.csr_array(reads, (len(cells), len(sample)))
        problem = Problem(anomalies, sample, operator, 0 * error, Diagonal(error**2), error)
        candidates = Candidates(problem, TOLERANCE)
        weights = candidates.chosen(None)
        pooled = candidates.pooling(np.array(weights.group), weights.window).model()
        return cls(_completed(weights, every), replace(layers, layer=layers.layer[:0]), pooled)

    @property
    def radius(self) -> float:
        return max(radius for radius, _ in self.weights.reaches)


def _completed(weights: Weights, every: Sites) -> Weights:
    """A field that the sample lacks is related to no other, and takes the first local filter."""
    variables = int(every.variable.max()) + 1 - len(weights.shares)
    components = int(every.component.max()) + 1 - len(weights.group)
    return weights._replace(
        group=[*weights.group, *range(max(weights.group) + 1, max(weights.group) + 1 + components)],
        shares=[*weights.shares, *[np.eye(len(weights.shares[0]))[LOCAL].tolist()] * variables],
        widening=[*weights.widening, *[0.0] * variables],
    )
