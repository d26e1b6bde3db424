import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import cases
from xrda.covariance.waves import exponential_draws
from xrda.geometry.region_boxes import regions_of


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 999), st.integers(0, 300), st.integers(20, 200))
def test_regions_share_out_every_column_and_observation(seed, count, most):
    rng = np.random.default_rng(seed)
    columns, seen = rng.integers(0, 25, (400, 2)) * 1.0, rng.normal(12, 3, (count, 2))
    found = list(regions_of(columns, seen, np.ones(count, int), most, most))
    inside = [np.all((columns >= one.low) & (columns < one.high), axis=1) for one, _ in found]
    assert (np.sum(inside, axis=0) == 1).all() and np.sum(inside, axis=1).max() <= most
    assert sorted(np.concatenate([rows for _, rows in found])) == [*range(count)]
    assert (sum(one.weight(columns) for one, _ in found) >= 0.25).all()


def test_waves_have_the_exponential_correlation_and_are_the_same_in_any_part():
    points = np.random.default_rng(0).random((30, 3))
    draws = np.hstack(
        [exponential_draws(points, 100, np.random.default_rng(k)) for k in range(100)]
    )
    np.testing.assert_allclose(draws @ draws.T / 10_000, cases.exponential(points, 1.0), atol=0.05)
    part = exponential_draws(points[5:9], 100, np.random.default_rng(0))
    np.testing.assert_allclose(part, draws[5:9, :100], atol=1e-5)
