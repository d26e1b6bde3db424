"""Short, seeded versions of the paper's experiments."""

import numpy as np
import pytest
from scipy import special, stats

from examples.papers import adaptive_enkf as paper


def test_evidence_accumulates_to_the_exact_posterior():
    result, _ = paper.accumulation(60)
    logs = stats.norm(0, np.sqrt(2 + result.alpha.values[:, None])).logpdf(result.obs_value.values)
    np.testing.assert_allclose(result.posterior[-1], special.softmax(logs.sum(axis=1)), atol=1e-10)


def test_the_enkf_likelihood_holds_where_the_discrete_one_breaks():
    modes = paper.likelihoods(100).idxmax()
    assert abs(modes["EnKF"] - modes["exact"]) < 0.15 < 0.4 < modes["discrete"] - modes["exact"]


def test_grid_and_normal_follow_the_exact_posterior_and_augmentation_does_not():
    results = {name: one.isel(time=-1) for name, one in paper.transect(30, points=15).items()}
    exact = results["exact"]
    for name in ("beta", "tau"):
        mean, sd = exact[f"{name}_mean"].item(), exact[f"{name}_sd"].item()
        for method in ("EnKF-Grid", "EnKF-Normal"):
            assert results[method][f"{name}_mean"].item() == pytest.approx(mean, abs=0.7 * sd)
            assert results[method][f"{name}_sd"].item() == pytest.approx(sd, rel=0.25)
    # Its mean wanders at random, while spurious correlations collapse its spread.
    assert results["augmentation"].tau_sd < exact.tau_sd / 2


def test_six_parameters_together():
    result = paper.cloud(15, points=6).isel(time=-1)
    assert result.scale_lower < paper.CLOUD["scale"] < result.scale_upper
    assert result.scale_sd < 0.01


def test_correlated_errors_in_lorenz_96():
    result = paper.lorenz(25, points=8).isel(time=-1)
    for name, truth in {"scale": 1, "length": 1, "smoothness": 0.5}.items():
        assert abs(result[f"{name}_mean"] - truth) < 3 * result[f"{name}_sd"]
