"""Every combination of options either moves the members towards the observations, or is refused."""

from itertools import product

import numpy as np
import pytest
import xarray as xr
from scipy import sparse, stats

import xrda
from tests import cases

METHODS = {
    **{name: name for name in (*cases.METHODS, "particle")},
    "tapered": xrda.EnKF(localization=6.0),
    "iewpf": xrda.IEWPF(model_error=0.7),
    "adaptive": xrda.AdaptiveEnKF(
        parameters={"sd": stats.lognorm(1.0)}, model_error=lambda sd: sd, grid=8
    ),
}


def allowed(method, attachment, transform, correlated, operator):
    """The manual's limits."""
    own_errors = method in ("iewpf", "adaptive")
    return not (
        (attachment == "fit" and method not in ("enif", "enkf"))
        or (attachment == "graph" and method != "enif")
        or (attachment == "calibration" and own_errors)
        or (own_errors and (transform or operator == "function"))
        or (attachment == "calibration" and method == "particle" and transform)
        or (correlated and method == "letkf")
    )


@pytest.mark.parametrize("attachment", ["none", "fit", "graph", "calibration"])
@pytest.mark.parametrize("method", METHODS)
def test_each_works_or_is_refused(method, attachment):
    prior = np.exp(0.3 * (cases.planar(4, 5, members=60, length=6.0) - 280))
    obs = cases.scattered(prior, 3).assign(t=1.4, error=0.3)
    matrix = cases.bilinear(prior, obs)
    operators = {
        "interpolation": "linear",
        "matrix": sparse.csr_array(matrix),
        "function": lambda ds: xr.DataArray(matrix @ cases.matrix(ds), dims=("obs", "member")),
    }
    for transform in (None, "log"):
        attached = {
            "none": lambda: prior,
            "fit": lambda kind=transform: prior.da.fit_covariance(transform=kind),
            "graph": lambda: prior.da.precision_graph("lattice"),
            "calibration": lambda kind=transform: prior.da.calibrate(
                obs, "enkf", transform=kind, model_bias=0, model_error=0.05, model_error_range=3.0
            ),
        }[attachment]()
        for correlated, operator in product((False, True), operators):
            options = {"transform": transform, "operator": operators[operator], "seed": 0}
            options["obs_error"] = xrda.Exponential(2.0, variance=0.09) if correlated else None
            if not allowed(method, attachment, transform, correlated, operator):
                for one in (attached, attached.chunk(member=25)):
                    with pytest.raises(xrda.InputError, match=r"[Uu]se |[Ll]eave|[Gg]ive|remove"):
                        one.da.assimilate(obs, METHODS[method], **options)
                continue
            eager = attached.da.assimilate(obs, METHODS[method], **options)
            seen = matrix @ cases.matrix(eager).mean(axis=1)
            assert np.all(abs(seen - 1.4) < abs(eager.obs_prior_mean - 1.4)), (
                transform,
                correlated,
                operator,
            )
            lazy = attached.chunk(member=25).da.assimilate(obs, METHODS[method], **options)
            xr.testing.assert_allclose(lazy.compute(), eager)
