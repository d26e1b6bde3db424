"""A covariance as an operator, and the ways to combine operators."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from xrda.arrays import FloatArray, IntArray
from xrda.linalg.regression import gram, pairs
from xrda.linalg.rows import as_rows, cells_read

# Packed covariances within families (see linalg.regression), cheap and possibly approximate.
LocalEntries = Callable[[IntArray], FloatArray]
# The rows of a product at some cells, given those cells and their anomalies.
ByRows = Callable[[IntArray, FloatArray], FloatArray]


class Covariance(ABC):
    """A symmetric positive semi-definite matrix ``C`` that is never formed unless it is small."""

    size: int

    @abstractmethod
    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        """``C[:, cells] @ block`` as a new array. Here and below, ``cells`` are distinct."""

    @abstractmethod
    def restrict(self, cells: IntArray) -> "Covariance":
        """``C[cells][:, cells]``, prepared for repeated use."""

    @abstractmethod
    def local_entries(self, operator: sparse.csr_array) -> LocalEntries:
        """Local entries of ``H C H'``, good enough to precondition with."""

    @cached_property
    def variances(self) -> FloatArray:
        """The diagonal, by `local_entries`."""
        entries = self.local_entries(sparse.eye_array(self.size, format="csr"))
        return entries(np.arange(self.size, dtype=np.int32)[:, None])[0]

    def add_columns(self, cells: IntArray, block: FloatArray, out: FloatArray) -> None:
        """Add `columns` to ``out``."""
        out += self.columns(cells, block)

    def by_rows(self, cells: IntArray, block: FloatArray) -> ByRows:
        """`columns`, to be worked out a few rows at a time once the members are out of reach."""

        def rows(wanted: IntArray, _: FloatArray) -> FloatArray:
            both = np.union1d(wanted, cells)
            product = self.restrict(both).columns(np.searchsorted(both, cells), block)
            return product[np.searchsorted(both, wanted)]

        return rows

    def draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        """``count`` independent draws, as columns."""
        return Dense(self.dense()).draw(count, rng)

    def apply(self, block: FloatArray) -> FloatArray:
        return self.columns(np.arange(self.size), block)

    def dense(self) -> FloatArray:
        return self.apply(np.eye(self.size))

    def between(self, operator: sparse.csr_array) -> FloatArray:
        """``H C H'``, for an ``H`` of few rows."""
        return operator @ self.apply(operator.T.toarray(order="C"))


def pair_products(values: FloatArray, families: IntArray) -> FloatArray:
    """Packed outer products of one value per cell, zero for absent parents."""
    rows, columns = pairs(families.shape[1])
    gathered = np.where(families >= 0, values[families], 0.0).T
    return gathered[rows] * gathered[columns]


def _matrix_entries(matrix: FloatArray | sparse.csr_array) -> LocalEntries:
    def entries(families: IntArray) -> FloatArray:
        rows, columns = pairs(families.shape[1])
        first = families.T[rows]
        second = families.T[columns]
        values = matrix[first.ravel(), second.ravel()].reshape(first.shape)
        return np.ascontiguousarray(values * ((first >= 0) & (second >= 0)))

    return entries


class Diagonal(Covariance):
    def __init__(self, variance: FloatArray) -> None:
        self.variance = variance
        self.size = len(variance)

    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        product = np.zeros((self.size, block.shape[1]))
        product[cells] = self.variance[cells, None] * block
        return product

    def restrict(self, cells: IntArray) -> "Diagonal":
        return Diagonal(self.variance[cells])

    def local_entries(self, operator: sparse.csr_array) -> LocalEntries:
        variance = operator.power(2) @ self.variance

        def entries(families: IntArray) -> FloatArray:
            rows, columns = pairs(families.shape[1])
            packed = np.zeros((len(rows), len(families)))
            packed[rows == columns] = np.where(families >= 0, variance[families], 0.0).T
            return packed

        return entries

    def draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        return np.sqrt(self.variance)[:, None] * rng.standard_normal((self.size, count))

    def dense(self) -> FloatArray:
        return np.diag(self.variance)


class Dense(Covariance):
    def __init__(self, matrix: FloatArray) -> None:
        self.matrix = matrix
        self.size = len(matrix)

    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        padded = np.zeros((self.size, block.shape[1]))
        padded[cells] = block
        return self.matrix @ padded

    def apply(self, block: FloatArray) -> FloatArray:
        return self.matrix @ block

    def restrict(self, cells: IntArray) -> "Dense":
        return Dense(self.matrix[np.ix_(cells, cells)])

    def local_entries(self, operator: sparse.csr_array) -> LocalEntries:
        return _matrix_entries(operator @ (operator @ self.matrix).T)

    @cached_property
    def root(self) -> FloatArray:
        try:
            return scipy.linalg.cholesky(self.matrix, lower=True)
        except np.linalg.LinAlgError:  # singular, as very smooth fields are
            values, vectors = scipy.linalg.eigh(self.matrix)
            return vectors * np.sqrt(np.maximum(values, 0.0))

    def draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        return self.root @ rng.standard_normal((self.size, count))

    def dense(self) -> FloatArray:
        return self.matrix.copy()


class LowRank(Covariance):
    """``root @ root.T``."""

    def __init__(self, root: FloatArray) -> None:
        self.root = root
        self.size = len(root)

    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        return self.root @ (self.root[cells].T @ block)

    def apply(self, block: FloatArray) -> FloatArray:
        return self.root @ (self.root.T @ block)

    def restrict(self, cells: IntArray) -> "LowRank":
        return LowRank(self.root[cells])

    def local_entries(self, operator: sparse.csr_array) -> LocalEntries:
        seen = as_rows(operator @ self.root)
        return lambda families: gram(seen, families)

    def draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        return self.root @ rng.standard_normal((self.root.shape[1], count))


class Mapped(Covariance):
    """``M C M'`` for a sparse ``M``: a scaling, an embedding or an observation operator."""

    def __init__(self, matrix: sparse.csr_array, inner: Covariance) -> None:
        read = cells_read(matrix)
        self._original = matrix, inner
        if read.size < inner.size:
            matrix = matrix[:, read]
            inner = inner.restrict(read) if read.size else ZERO
        self._matrix = matrix
        self._inner = inner
        self.size = matrix.shape[0]

    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        return self._matrix @ cross_product(self._inner, self._matrix[cells], block)

    def apply(self, block: FloatArray) -> FloatArray:
        return self._matrix @ self._inner.apply(self._matrix.T @ block)

    def dense(self) -> FloatArray:
        return self._inner.between(self._matrix)

    def restrict(self, cells: IntArray) -> "Mapped":
        return Mapped(self._matrix[cells], self._inner)

    def local_entries(self, operator: sparse.csr_array) -> LocalEntries:
        matrix, inner = self._original
        return inner.local_entries(operator @ matrix)

    def draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        return self._matrix @ self._inner.draw(count, rng)


class Sum(Covariance):
    def __init__(self, terms: Sequence[Covariance]) -> None:
        self.terms = terms
        self.size = terms[0].size

    def _total(self, part: Callable[[Covariance], FloatArray]) -> FloatArray:
        total = part(self.terms[0])
        for term in self.terms[1:]:
            total += part(term)
        return total

    def columns(self, cells: IntArray, block: FloatArray) -> FloatArray:
        product = self.terms[0].columns(cells, block)
        for term in self.terms[1:]:
            term.add_columns(cells, block, product)
        return product

    def add_columns(self, cells: IntArray, block: FloatArray, out: FloatArray) -> None:
        for term in self.terms:
            term.add_columns(cells, block, out)

    def apply(self, block: FloatArray) -> FloatArray:
        return self._total(lambda term: term.apply(block))

    def restrict(self, cells: IntArray) -> "Sum":
        return Sum([term.restrict(cells) for term in self.terms])

    def local_entries(self, operator: sparse.csr_array) -> LocalEntries:
        first, *rest = (term.local_entries(operator) for term in self.terms)
        return lambda families: sum(
            (local_entries(families) for local_entries in rest), first(families)
        )

    def draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        return self._total(lambda term: term.draw(count, rng))

    def dense(self) -> FloatArray:
        return self._total(lambda term: term.dense())

    def between(self, operator: sparse.csr_array) -> FloatArray:
        return self._total(lambda term: term.between(operator))


ZERO = Diagonal(np.zeros(0))


def cross_product(
    covariance: Covariance, operator: sparse.csr_array, block: FloatArray, single: bool = False
) -> FloatArray:
    """``C H' block``, touching only the columns of ``C`` that ``H`` reads.

    With ``single``, the result is rounded to single precision as it is made.
    """
    read = cells_read(operator)
    if not read.size:
        return np.zeros((covariance.size, block.shape[1]))
    part = operator if read.size == covariance.size else operator[:, read]
    if not single:
        return covariance.columns(read, part.T @ block)
    product = np.zeros((covariance.size, block.shape[1]), dtype=np.float32)
    covariance.add_columns(read, part.T @ block, product)
    return product


def selection(cells: IntArray, size: int) -> sparse.csr_array:
    """The matrix that picks ``cells`` out of ``size``."""
    entries = np.ones(len(cells)), cells, np.arange(len(cells) + 1)
    return sparse.csr_array(entries, shape=(len(cells), size))


def embedded(inner: Covariance, cells: IntArray, size: int, scale: FloatArray | float) -> Mapped:
    """``inner`` scaled by standard deviations and placed on ``cells`` of a longer vector."""
    entries = np.broadcast_to(scale, inner.size), (cells, np.arange(inner.size))
    return Mapped(sparse.csr_array(entries, shape=(size, inner.size)), inner)
