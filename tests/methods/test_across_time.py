"""The smoother, observations between analyses, and responses that read many cells."""

import numpy as np
import pytest

import xrda
from examples.benchmarks import wide_responses
from examples.benchmarks.smoother import Drift, distance


@pytest.mark.parametrize("between", [False, True])
def test_nearer_the_exact_answer_than_the_best_local_filter(between):
    model = Drift((16, 16), 25, 4)
    rivals = [distance(model, xrda.LETKF(localization=k), 0, between) for k in (5, 7, 10, 14)]
    assert distance(model, "enif", 0, between) < min(rivals)
    assert distance(model, "fitted", 0, between) < min(rivals)


def test_a_lag_leaves_the_filter_as_it_was():
    prior, obs, *_ = (model := Drift((10, 10), 10, 3)).experiment(0)
    plain, lagged = (prior.da.cycle(model, obs, lag=lag, seed=0).u[-1] for lag in (0, 2))
    np.testing.assert_allclose(lagged, plain, atol=1e-9)


def test_rays_are_matched_nearly_as_by_the_exact_posterior():
    misfit, ratio = wide_responses.rays(0).values()
    assert misfit < 2.5
    assert ratio < 1.08


def test_a_scattered_matrix_with_small_errors_converges(capsys):
    wide_responses.scattered(60, 6100)
    assert float(capsys.readouterr().out.split()[-1]) < 0.01
