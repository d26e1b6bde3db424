import numpy as np
import pytest
from scipy.stats import multivariate_normal

import xrda
from xrda.models import bhattacharyya, frobenius, kalman_filter, kullback_leibler


def test_the_filter_is_conditioning_of_the_joint_distribution():
    rng = np.random.default_rng(0)
    forward = rng.standard_normal((3, 3)) / 2
    reads = rng.standard_normal((2, 3))
    values = rng.standard_normal(4)
    # Both states as linear maps of the start and two model errors, each of variance one.
    first = np.hstack([forward, 0.5 * np.eye(3), np.zeros((3, 3))])
    second = forward @ first + np.hstack([np.zeros((3, 6)), 0.5 * np.eye(3)])
    seen = np.vstack([reads @ first, reads @ second])[:3]
    total = seen @ seen.T + 0.3 * np.eye(3)
    values[3] = np.nan
    steps = kalman_filter(
        np.zeros(3),
        1,
        values.reshape(2, 2),
        operator=reads,
        obs_covariance=0.3,
        transition=forward,
        model_covariance=0.25,
    )
    gain = second @ seen.T @ np.linalg.inv(total)
    np.testing.assert_allclose(steps[1].mean, gain @ values[:3])
    np.testing.assert_allclose(steps[1].covariance, (second - gain @ seen) @ second.T)
    assert sum(step.log_likelihood for step in steps) == pytest.approx(
        multivariate_normal(cov=total).logpdf(values[:3])
    )


def test_distances_follow_their_formulas():
    estimate, truth = (np.cov(one) for one in np.random.default_rng(0).standard_normal((2, 4, 9)))
    log_e, log_t, log_mean = (
        np.linalg.slogdet(one)[1] for one in (estimate, truth, (estimate + truth) / 2)
    )
    trace = np.trace(np.linalg.solve(estimate, truth))
    assert kullback_leibler(estimate, truth) == pytest.approx((trace - 4 + log_e - log_t) / 2)
    assert bhattacharyya(estimate, truth) == pytest.approx(log_mean / 2 - log_e / 4 - log_t / 4)
    assert frobenius(truth + 0.5, truth) == pytest.approx(2)
    assert kullback_leibler(np.ones((4, 4)), truth) == np.inf
    with pytest.raises(xrda.InputError, match="shape"):
        frobenius(estimate[1:], truth)
