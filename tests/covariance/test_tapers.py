"""Wendland's taper, against dense algebra."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import xrda
from tests import cases


def test_wendlands_taper_gives_the_kalman_mean():
    prior = cases.planar()
    obs, members = cases.scattered(prior), cases.matrix(prior)
    points = cases.grid_points(prior.y, prior.x)
    distance = cdist(points, points) / 6
    covariance = np.cov(members) * np.maximum(1 - distance, 0) ** 4 * (4 * distance + 1)
    operator = cases.bilinear(prior, obs)
    total = operator @ covariance @ operator.T + np.diag(obs.error**2)
    expected = covariance @ operator.T @ np.linalg.solve(total, obs.t - operator @ members.mean(1))
    method = xrda.EnKF(localization=6, taper="wendland")
    for state in (prior, prior.chunk(x=5)):
        result = state.da.assimilate(obs, method, seed=0)
        np.testing.assert_allclose(result.t_increment.values.ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("options", [{"taper": "wendland"}, {"taper": "box", "localization": 1}])
def test_a_taper_is_never_ignored(options):
    with pytest.raises(xrda.InputError, match="taper"):
        xrda.EnKF(**options)
