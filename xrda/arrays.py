"""The arrays that are passed around. Ensembles are (state, member), with members contiguous."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]


def row_products(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->i", first, second)


def row_variance(anomalies: FloatArray) -> FloatArray:
    """The unbiased variance of rows whose mean is zero."""
    return row_products(anomalies, anomalies) / max(anomalies.shape[1] - 1, 1)


def row_spread(anomalies: FloatArray) -> FloatArray:
    return np.sqrt(row_variance(anomalies))


def with_variance(anomalies: FloatArray, variance: FloatArray) -> FloatArray:
    """Each row scaled to this variance, unless it has none."""
    now = row_variance(anomalies)
    return anomalies * np.sqrt(variance / np.where(now > 0, now, 1.0))[:, None]


def inverse(order: IntArray) -> IntArray:
    ranks = np.empty(len(order), dtype=np.int32)
    ranks[order] = np.arange(len(order))
    return ranks


def groups(labels: IntArray) -> dict[int, IntArray]:
    """The positions that hold each label."""
    if len(labels) and labels.min() == labels.max():
        return {int(labels[0]): np.arange(len(labels))}
    order = np.argsort(labels, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return {int(labels[part[0]]): part for part in parts if part.size}
