"""The table of a Matern function, which is summed from Gaussians, against Bessel functions."""

import numpy as np
import pytest

import xrda
from xrda.covariance.correlation_table import look_up, table_of


@pytest.mark.parametrize("smoothness", [0.05, 0.1, 0.5, 1.0, 2.7, 8.0, 20.0])
def test_the_table_is_the_function(smoothness):
    model, distance = xrda.Matern(1.0, smoothness=smoothness), np.geomspace(1e-6, 1e3, 500)
    tabulated = look_up(table_of(model), distance**2)
    np.testing.assert_allclose(tabulated, model.correlation(distance), atol=1e-7)
