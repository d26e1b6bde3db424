"""Local covariances that shrink the members' own towards a parametric target."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray, groups, inverse, row_products
from xrda.covariance.correlation_models import CovarianceModel
from xrda.covariance.correlation_table import family_correlations, look_up, table_of
from xrda.covariance.factor import SparseFactor, fit_rows
from xrda.covariance.metric import in_ranges, into_ranges
from xrda.covariance.operators import LocalEntries, pair_products
from xrda.covariance.stationary import blurred
from xrda.geometry.graph import Graph, renumbered
from xrda.geometry.sites import Sites
from xrda.linalg.parallel import kernel, lean_kernel, thread_map
from xrda.linalg.regression import gram, pairs, regress, residual_square
from xrda.linalg.rows import Matrix, Rows, as_rows, cells_read, product

FOLDS = 5
FEWEST_TO_VALIDATE = 5  # members
_SHRINKAGES = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96, 1.0)


def unit_rows(anomalies: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Rows of length one, whose inner products are correlations, and their standard deviations."""
    length = np.sqrt(row_products(anomalies, anomalies))
    vectors = anomalies / np.where(length > 0, length, 1.0)[:, None]
    return vectors, length / np.sqrt(anomalies.shape[1] - 1)


def folds(size: int) -> list[tuple[IntArray, IntArray]]:
    """Members to learn from and members to hold out. A few hundred held out are plenty."""
    members = np.arange(size)
    fold = members % FOLDS
    return [(members[fold != number], members[fold == number][:100]) for number in range(FOLDS)]


@dataclass(frozen=True)
class Target:
    """Each variable's correlation model, times the correlation between components."""

    sites: Sites
    shapes: Mapping[int, tuple[FloatArray, FloatArray]]  # the map into ranges, and the table
    cross: FloatArray
    blur: Mapping[int, FloatArray] = field(default_factory=dict)  # by variable; see `blurred`

    @classmethod
    def of(cls, sites: Sites, models: Mapping[int, CovarianceModel], cross: FloatArray) -> Self:
        shapes = {key: (into_ranges(m, sites), table_of(m)) for key, m in models.items()}
        return cls(sites, shapes, cross)

    def seen_by(self, operator: sparse.csr_array) -> Self:
        blur = {}
        if np.diff(operator.indptr).max(initial=0) > 1:
            read = cells_read(operator)
            for key, (matrix, _) in self.shapes.items():
                blur[key] = blurred(in_ranges(self.sites[read], matrix), operator[:, read])[1]
        return replace(self, sites=self.sites.seen_by(operator), blur=blur)

    def __call__(self, families: IntArray) -> FloatArray:
        """Packed correlations. A family is measured by the model of its own cell's variable."""
        owners = groups(self.sites.variable[families[:, -1]])
        if len(owners) == 1:
            packed = self._spatial(next(iter(owners)), families)
        else:
            packed = np.empty((len(pairs(families.shape[1])[0]), len(families)))
            for variable, rows in owners.items():
                packed[:, rows] = self._spatial(variable, families[rows])
        if len(self.cross) > 1:
            _couple(packed, self.cross, np.ascontiguousarray(self.sites.component[families].T))
        return packed

    def blocks(self, families: IntArray) -> FloatArray:
        """The same as whole matrices, for wide families with no absent parents."""
        blocks = np.empty((*families.shape, families.shape[1]))
        for variable, rows in groups(self.sites.variable[families[:, -1]]).items():
            table = self.shapes[variable][1]
            axes = np.moveaxis(self._points[variable][families[rows]], 2, 0)
            blocks[rows] = look_up(table, sum((x[:, None] - x[..., None]) ** 2 for x in axes))  # type: ignore[arg-type]
        component = self.sites.component[families]
        return blocks * self.cross[component[:, None], component[..., None]]

    @cached_property
    def _points(self) -> dict[int, FloatArray]:
        """Every site, in the ranges of each variable."""
        return {key: in_ranges(self.sites, matrix) for key, (matrix, _) in self.shapes.items()}

    def _spatial(self, variable: int, families: IntArray) -> FloatArray:
        table = self.shapes[variable][1]
        points = self._points[variable]
        return family_correlations(table, points, families, self.blur.get(variable))


@lean_kernel
def _couple(packed: FloatArray, cross: FloatArray, component: IntArray) -> None:
    for a in range(len(component)):
        for b in range(a):
            entry = packed[a * (a + 1) // 2 + b]
            for family in range(len(entry)):
                entry[family] *= cross[
                    np.uint32(component[a, family]), np.uint32(component[b, family])
                ]


@kernel
def mix(target: FloatArray, sample: FloatArray, share: FloatArray) -> FloatArray:
    """``share * target + (1 - share) * sample``, with a share for each family."""
    mixed = np.empty(target.shape)
    for pair in range(len(target)):
        for family in range(len(share)):
            mixed[pair, family] = sample[pair, family] + share[family] * (
                target[pair, family] - sample[pair, family]
            )
    return mixed


@dataclass(frozen=True)
class Shrunk:
    """``scale (shrinkage * target + (1 - shrinkage) * sample) scale``, family by family."""

    vectors: Rows  # their inner products are the sample part
    scale: FloatArray
    target: Target
    shrinkage: FloatArray  # by variable

    def weights(self, graph: Graph, rows: IntArray | slice) -> FloatArray:
        """The target's share in each row. Only the members can tell cells at one place apart."""
        share = self.shrinkage[self.target.sites.variable[graph.order[rows]]]
        return np.where(graph.repeated[rows], 0.0, share)

    def _entries(self, vectors: Rows, families: IntArray, share: FloatArray) -> FloatArray:
        packed = self.target(families)
        return mix(packed, gram(vectors, families), share) if np.any(share < 1) else packed

    def _batches(self, graph: Graph) -> list[IntArray]:
        """Rows whose families can be read at once: the coarsest, then the rest region by region."""
        batch = self.vectors.batch
        fine = batch + np.argsort(graph.order[batch:], kind="stable")
        return [np.arange(batch), *np.array_split(fine, 3 * len(fine) // (2 * batch) + 1)]

    def factor(self, graph: Graph, weight: float = 1.0) -> SparseFactor:
        """``weight`` times the covariance that these local entries imply on ``graph``."""

        def entries(vectors: Rows, rows: IntArray | slice) -> FloatArray:
            return self._entries(vectors, graph.families(rows), self.weights(graph, rows))

        rows = inverse(graph.order)
        if np.nanmin(self.shrinkage) == 1 and not graph.repeated.any():  # no member is read
            fitted = fit_rows(graph, partial(entries, self.vectors))
        elif self.vectors.batch >= len(rows):
            # In the cells' own order, successive families share members that are in the cache.
            fitted = fit_rows(graph, partial(entries, self.vectors.holding(graph.order)), rows)
        else:
            fitted = np.empty(graph.parents.shape), np.empty(len(rows))
            for batch in self._batches(graph):
                held = self.vectors.holding(graph.families(batch))
                fit_rows(graph, partial(entries, held), batch, fitted)
        # The factor keeps this for its local entries, so it is a copy without the cached arrays.
        scale = self.scale if weight == 1 else self.scale * np.sqrt(weight)
        weighted = Shrunk(
            vectors=replace(self.vectors),
            scale=scale,
            target=replace(self.target),
            shrinkage=self.shrinkage,
        )
        return SparseFactor(graph.parents, *fitted, rows, weighted.scale, weighted.local_entries)

    def local_entries(self, operator: sparse.csr_array) -> LocalEntries:
        scaled = operator @ sparse.diags_array(self.scale)
        scale = abs(scaled).sum(axis=1)
        sites = (target := self.target.seen_by(scaled)).sites
        vectors = product(scaled, self.vectors) / np.where(scale > 0, scale, 1.0)[:, None]
        seen = Shrunk(
            vectors=as_rows(vectors), scale=scale, target=target, shrinkage=self.shrinkage
        )

        def entries(families: IntArray) -> FloatArray:
            share = self.shrinkage[sites.variable[families[:, -1]]]
            return seen._entries(seen.vectors, families, share) * pair_products(scale, families)

        return entries


def cross_validated_shrinkage(every: Matrix, target: Target, families: IntArray) -> float:
    """The target's share under which held-out members are best predicted from their parents."""
    if every.shape[1] < FEWEST_TO_VALIDATE or families.shape[1] == 1:
        return 1.0
    parametric = target(families)
    width = families.shape[1]
    cells, families = renumbered(families)
    vectors = every[cells]
    # Each row's errors count relative to the target's, so that every scale has its say.
    yardstick = residual_square(gram(vectors, families), regress(parametric.copy(), width)[0])

    def errors_of(fold: tuple[IntArray, IntArray]) -> FloatArray:
        centred = vectors - vectors[:, fold[0]].mean(axis=1, keepdims=True)
        centred /= np.maximum(np.linalg.norm(centred[:, fold[0]], axis=1, keepdims=True), 0.1)
        sample, unseen = (gram(centred.take(part, axis=1), families) for part in fold)
        candidates = (
            mix(parametric, sample, np.full(len(families), share)) for share in _SHRINKAGES
        )
        return np.array(
            [residual_square(unseen, regress(candidate, width)[0]) for candidate in candidates]
        )

    errors = np.sum(thread_map(errors_of, folds(vectors.shape[1])), axis=0)
    scores = np.log(np.maximum(errors, 0.0) + 1e-6 * np.abs(yardstick) + 1e-14).sum(axis=1)
    return _SHRINKAGES[int(np.argmin(scores))]
