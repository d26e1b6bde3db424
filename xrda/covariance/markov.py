"""The triangular map of a Gaussian Markov field, fitted to members on any graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray, inverse
from xrda.covariance.operators import Covariance, LocalEntries, selection
from xrda.covariance.precision import KnownPrecision
from xrda.covariance.shrinkage import Shrunk, folds
from xrda.errors import InputError
from xrda.linalg.cholesky import cholesky
from xrda.linalg.elimination import Elimination
from xrda.linalg.parallel import over_slices, thread_map
from xrda.linalg.triangular import solve_columns, solve_rows

_JITTER = 1e-11  # so that cells with equal members, as at a pole, leave a factor


@dataclass(frozen=True)
class Markov:
    """A graph over the cells, in which those within ``order`` edges are neighbours."""

    adjacency: sparse.csr_array
    order: int | None  # None leaves it to be chosen
    whole: bool = False  # whether it speaks of global parameters too
    precision: sparse.csr_array | None = None  # a known one, over nodes of its own
    onto_cells: sparse.csr_array | None = None

    def among(self, cells: IntArray | slice) -> "Markov":
        if isinstance(cells, slice):
            return self
        return replace(self, adjacency=self.adjacency[cells][:, cells])

    def known(self, shrunk: Shrunk) -> KnownPrecision:
        assert self.precision is not None and self.onto_cells is not None
        shrunk = replace(shrunk, shrinkage=np.full_like(shrunk.shrinkage, 0.5))
        return KnownPrecision(cholesky(self.precision).solve, self.onto_cells, shrunk.local_entries)


@dataclass
class TriangularMap(Covariance):
    """The covariance of ``scale * x[rows]``, where ``whitener @ x`` is white noise."""

    whitener: sparse.csr_array
    rows: IntArray
    scale: FloatArray
    stand_in: Callable[[sparse.csr_array], LocalEntries]

    def __post_init__(self) -> None:
        self.size = len(self.rows)

    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        product = np.empty((self.size, block.shape[1]))
        matrix = self.whitener

        def apply(part: slice) -> None:
            work = np.zeros((matrix.shape[0], part.stop - part.start))
            work[self.rows[cells]] = self.scale[cells, None] * block[:, part]
            solve_columns(matrix.indptr, matrix.indices, matrix.data, work)
            solve_rows(matrix.indptr, matrix.indices, matrix.data, work)
            product[:, part] = work[self.rows] * self.scale[:, None]

        over_slices(apply, block.shape[1], 32)
        return product

    def restrict(self, cells: IntArray) -> "TriangularMap":
        select = selection(cells, self.size)
        return replace(
            self,
            rows=self.rows[cells],
            scale=self.scale[cells],
            stand_in=lambda operator: self.stand_in(operator @ select),
        )

    def local_entries(self, operator: sparse.csr_array) -> LocalEntries:
        return self.stand_in(operator)

    def precision(self) -> sparse.csr_array:
        root = self.whitener[:, self.rows] @ sparse.diags_array(1 / self.scale)
        return sparse.csr_array(root.T @ root)


def _whiteners(sample: FloatArray, target: FloatArray, share: float) -> FloatArray:
    """Row ``r`` of each regresses the front's cell ``r`` on those before it."""
    blended = (1 - share) * sample + share * target + _JITTER * np.eye(sample.shape[1])
    try:
        return np.linalg.inv(np.linalg.cholesky(blended))
    except np.linalg.LinAlgError:  # a tabulated correlation is only exact to about 1e-9
        return np.linalg.inv(np.linalg.cholesky(blended + 1e-6 * np.eye(sample.shape[1])))


def _own_rows(width: int, owned: IntArray) -> tuple[IntArray, ...]:
    return np.nonzero(np.arange(width) >= width - owned[:, None])


def fit_map(
    shrunk: Shrunk, pattern: Elimination, share: float
) -> tuple[TriangularMap, dict[str, float]]:
    """The map, and its log-likelihood, AIC and TIC. Shrunk weights count by their leverage."""
    size, members = shrunk.vectors.shape
    if share == 0 and pattern.widths.max() >= members:
        raise InputError(
            f"With fill-in, a cell of this graph has {pattern.widths.max() - 1} parents, which "
            f"{members} members cannot determine. Leave shrinkage out, or use a lower order."
        )

    def fit(front: tuple[IntArray, IntArray]) -> tuple[np.ndarray, ...]:
        rows, owned = front
        cells = pattern.order[rows]
        vectors = shrunk.vectors[cells]
        whiteners = _whiteners(vectors @ vectors.mT, shrunk.target.blocks(cells), share)
        front_index, row = _own_rows(rows.shape[1], owned)
        squares = (whiteners @ vectors) ** 2
        leverage = (1 - share) * (np.cumsum(squares, axis=1) - squares)[front_index, row]
        errors = squares[front_index, row] * (members - 1)
        lower = np.arange(rows.shape[1]) <= row[:, None]
        sums = [
            members * np.log(whiteners[front_index, row, row]).sum() - errors.sum() / 2,
            leverage.sum() + 2 * len(row),
            np.sum((leverage + 1 / members) * errors) + np.sum((errors - 1) ** 2) / (2 * members),
        ]
        return (
            whiteners[front_index, row][lower],
            rows[front_index, row].repeat(row + 1),
            rows[front_index][lower],
            sums,
        )  # type: ignore[return-value]

    values, rows, columns, sums = zip(*thread_map(fit, pattern.fronts(members)), strict=True)
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    whitener = sparse.csr_array(entries, shape=(size, size))
    whitener.sort_indices()
    likelihood, akaike, takeuchi = np.sum(sums, axis=0)
    likelihood -= members * np.log(shrunk.scale * np.sqrt(2 * np.pi)).sum()
    criteria = {
        "log_likelihood": likelihood,
        "aic": 2 * (akaike - likelihood),
        "tic": 2 * (takeuchi - likelihood),
    }
    return TriangularMap(
        whitener=whitener,
        rows=inverse(pattern.order),
        scale=shrunk.scale,
        stand_in=shrunk.local_entries,
    ), criteria


def held_out_likelihood(
    shrunk: Shrunk, cells: IntArray, pattern: Elimination, shares: Sequence[float]
) -> FloatArray:
    """For each share, each held-out member's log-likelihood at ``cells``, less a constant."""
    members = shrunk.vectors.shape[1]

    def score(front: tuple[IntArray, IntArray]) -> FloatArray:
        family = cells[pattern.order[front[0]]]
        vectors = shrunk.vectors[family]
        target = shrunk.target.blocks(family)
        scores = []
        front_index, row = _own_rows(family.shape[1], front[1])
        for learn, held in folds(members):
            centred = vectors - vectors[..., learn].mean(axis=2, keepdims=True)
            centred /= np.maximum(np.linalg.norm(centred[..., learn], axis=2, keepdims=True), 0.1)
            sample = centred[..., learn] @ centred[..., learn].mT
            unseen = centred[..., held]
            fold_scores = np.empty((len(shares), len(held)))
            for share_scores, share in zip(fold_scores, shares, strict=True):
                whiteners = _whiteners(sample, target, share)
                errors = np.sum((whiteners @ unseen)[front_index, row] ** 2, axis=0) * (
                    len(learn) - 1
                )
                share_scores[:] = np.log(whiteners[front_index, row, row]).sum() - errors / 2
            scores.append(fold_scores)
        return np.concatenate(scores, axis=1)

    return np.sum(thread_map(score, pattern.fronts(members)), axis=0)
