"""Responses that only some members lack, as where a well runs dry."""

import numpy as np

from xrda.arrays import BoolArray, FloatArray

_RIDGE = 0.05  # of a member's squared length; enough to keep the stand-in within the members' range


def common_rows(responses: FloatArray) -> BoolArray:
    """The (row, member) responses that most of the members which ran at all have."""
    present = np.isfinite(responses)
    return present.sum(axis=1) >= max(present.any(axis=0).sum() / 2, 1)


def mostly_lacking(responses: FloatArray) -> BoolArray:
    """The members that lack over half of the common responses, and so count as failed."""
    present = np.isfinite(responses[common_rows(responses)])
    if not len(present):
        return np.full(responses.shape[1], bool(len(responses)))
    return present.mean(axis=0) < 0.5


def completed(responses: FloatArray, alive: BoolArray) -> FloatArray:
    """The responses, with each gap in a common response filled from that member's other responses.

    The stand-in adds nothing to what those say, so the member is moved by the data that it has.
    """
    block = np.ix_(common_rows(responses[:, alive]), alive)
    values = responses[block]
    present = np.isfinite(values)
    if present.all():
        return responses
    mean, spread = (of(values, axis=1, keepdims=True) for of in (np.nanmean, np.nanstd))
    scores = np.where(present, values - mean, 0.0) / np.where(spread > 0, spread, 1.0)
    for member in np.flatnonzero(~present.all(axis=0)):
        seen = present[:, member]
        others = np.delete(scores, member, axis=1)
        products = others[seen].T @ others[seen] + _RIDGE * seen.sum() * np.eye(len(others.T))
        weights = np.linalg.solve(products, others[seen].T @ scores[seen, member])
        values[~seen, member] = mean[~seen, 0] + spread[~seen, 0] * (others[~seen] @ weights)
    filled = responses.copy()
    filled[block] = values
    return filled
