from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize

import xrda
from tests import cases
from tests.cases import draws, exponential, grid_points, matrix


def dense_fit(anomalies, covariance_of, start):
    """An independent maximum of equation 12, over logarithms of the parameters."""

    def cost(logs):
        covariance = covariance_of(*np.exp(logs))
        misfit = np.sum(anomalies * np.linalg.solve(covariance, anomalies))
        return (anomalies.shape[1] - 1) * np.linalg.slogdet(covariance)[1] + misfit

    return np.exp(minimize(cost, np.log(start), method="Nelder-Mead", tol=1e-4).x)


def centred(prior):
    return matrix(prior - prior.mean("member"))


def on_grid(values, rows, columns):
    coords = {"y": np.arange(rows * 1.0), "x": np.arange(columns * 1.0)}
    return xr.Dataset({"t": (("y", "x", "member"), values.reshape(rows, columns, -1))}, coords)


@pytest.mark.parametrize(
    ("shape", "tolerance"), [((12, 15), 1e-3), ((30, 36), 0.02)], ids=["exact", "sparse"]
)
def test_the_fit_is_the_dense_maximum_likelihood(shape, tolerance):
    prior, points = cases.planar(*shape), grid_points(*map(range, shape))
    fitted = prior.da.fit_covariance("exponential", variance="constant")
    expected = dense_fit(centred(prior), lambda r, v: v * exponential(points, r), [8, 1])
    assert [fitted.t_covariance_range, fitted.t_covariance_variance] == pytest.approx(
        expected, rel=tolerance
    )


def test_local_variance_fits_the_correlation_alone(prior):
    prior = prior * np.exp(prior.x / 3)
    standard = centred(prior) / centred(prior).std(axis=1, ddof=1, keepdims=True)
    (expected,) = dense_fit(
        standard, lambda r: exponential(grid_points(range(12), range(15)), r), [8]
    )
    assert float(prior.da.fit_covariance("exponential").t_covariance_range) == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.parametrize("shape", [(9, 10), (30, 36)], ids=["exact", "sparse"])
def test_standard_errors_match_the_scatter_of_fits(shape):
    values = draws(exponential(grid_points(*map(range, shape)), 6.0), 100 * 8)
    parts = (on_grid(part, *shape) for part in np.split(values, 100, axis=1))
    fitted = [part.da.fit_covariance(variance="constant") for part in parts]
    for name in ("t_covariance_range", "t_covariance_variance"):
        scatter = np.std([one[name] for one in fitted], ddof=1)
        assert np.mean([one[f"{name}_error"] for one in fitted]) == pytest.approx(scatter, rel=0.2)


@pytest.mark.parametrize("shape", [(20, 20), (50, 60)], ids=["exact", "sparse"])
@pytest.mark.parametrize(
    ("truth", "options"),
    [
        (xrda.Matern(9, variance=4, smoothness=1.5), {}),
        (xrda.Gaussian(6, variance=1, nugget=0.1), {"nugget": True}),
        (xrda.Spherical(7, variance=1), {}),
        (xrda.Exponential(12, variance=1, anisotropy=3, angle=120), {"anisotropic": True}),
    ],
    ids=str,
)
def test_parameters_are_recovered(shape, truth, options):
    prior = on_grid(np.zeros(shape), *shape).squeeze().da.sample(truth, members=30, seed=0)
    fitted = prior.da.fit_covariance(type(truth), variance="constant", **options)
    for name, value in vars(truth).items():
        if value is not None:
            assert float(fitted[f"t_covariance_{name}"]) == pytest.approx(value, rel=0.1)


@pytest.mark.parametrize(
    "truth", [xrda.Exponential(8), xrda.Matern(8, smoothness=1.5), xrda.Gaussian(6, nugget=0.1)]
)
def test_auto_finds_the_model(prior, obs, truth):
    fitted = (
        prior.mean("member")
        .da.sample(truth, members=60, seed=0)
        .da.fit_covariance("auto", variance="constant")
    )
    chosen = fitted.t_covariance_model.flag_meanings.split()[int(fitted.t_covariance_model)]
    assert chosen == type(truth).__name__.lower()
    assert ("t_covariance_nugget" in fitted.coords) == bool(truth.nugget)
    assert fitted.da.assimilate(obs, "enkf").t_covariance_range == fitted.t_covariance_range


@dataclass(frozen=True)
class Powered(xrda.CovarianceModel):
    power: float | None = None

    def correlation(self, distance):
        return np.exp(-3 * (distance / self.range) ** self.power)


def test_a_users_model(prior, obs, tmp_path):
    fixed = prior.da.fit_covariance(Powered(power=1.0))
    fixed.to_netcdf(tmp_path / "fit.nc")
    expected = prior.da.fit_covariance("exponential").da.assimilate(obs, "enkf", seed=0)
    result = xr.load_dataset(tmp_path / "fit.nc").da.assimilate(obs, "enkf", seed=0)
    np.testing.assert_allclose(result.t, expected.t, atol=1e-6, rtol=0)
    assert float(prior.da.fit_covariance(Powered).t_covariance_power) == pytest.approx(1, abs=0.1)


def test_a_fit_on_a_bound_warns(prior):
    alternating = prior.assign(t=prior.t.isel(x=0, y=0) * (-1) ** (prior.x + prior.y))
    with pytest.warns(xrda.XrdaWarning, match="t_covariance_range.*bound"):
        alternating.da.fit_covariance()


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds * 3,
        lambda ds: ds.isel(x=slice(0, 9)),
        lambda ds: ds.isel(member=slice(0, 8)),
        lambda ds: ds.assign_coords(x=ds.x * 2),
        lambda ds: ds.rolling(x=3, min_periods=1).mean(),
        lambda ds: ds.assign(u=ds.t**2),
    ],
)
@pytest.mark.filterwarnings("ignore:.*are not observed")
def test_a_fit_is_never_stale(prior, obs, change):
    options = {"method": "enkf", "seed": 0, "outlier_threshold": None}
    after = change(prior.da.fit_covariance(variance="constant")).da.assimilate(obs, **options)
    fresh = change(prior).da.fit_covariance(variance="constant").da.assimilate(obs, **options)
    np.testing.assert_allclose(after.t, fresh.t, rtol=1e-3)
    assert float(after.t_covariance_range) == pytest.approx(
        float(fresh.t_covariance_range), rel=2e-3
    )


def test_a_current_fit_is_not_repeated(prior, obs, monkeypatch):
    fitted = prior.da.fit_covariance()
    monkeypatch.setattr("xrda.pipeline.fitter.fit_model", None)
    result = (fitted.transpose("x", "y", "member") + 0.5).da.assimilate(obs, "enkf")
    assert result.t_covariance_range == fitted.t_covariance_range


def test_stationary_spde_is_the_dense_maximum_likelihood(prior, backend):
    fitted = prior.da.fit_covariance("spde")
    expected = dense_fit(
        centred(prior),
        lambda r, v: v * np.linalg.inv(cases.spde_precision(12, 15, cases.REACH / r)),
        [5, 1],
    )
    assert [fitted.t_covariance_range, fitted.t_covariance_variance] == pytest.approx(
        expected, rel=5e-3
    )


def test_non_stationary_spde(obs):
    basis = grid_points(range(20), range(24))[:, 1] / 23
    precision = cases.spde_precision(20, 24, cases.REACH / 9, 1 + 1.5 * basis)
    prior = 280 + on_grid(draws(2 * np.linalg.inv(precision), 60), 20, 24)
    fitted = prior.da.fit_covariance("spde", basis=prior.x)
    found = [fitted[f"t_covariance_{name}"] for name in ("range", "variance", "modulation")]
    assert found == pytest.approx([9, 2, 1.5], rel=0.15)
    inner = prior.isel(x=slice(5, None), y=slice(4, -4))  # closed edges raise the variance too
    own, plain = (inner.da.fit_covariance("spde", basis=basis) for basis in ("variance", None))
    assert own.t_covariance_modulation < -3 * own.t_covariance_modulation_error
    assert own.t_covariance_log_likelihood > plain.t_covariance_log_likelihood
    operator = np.eye(480)[[100]]
    kappa = cases.REACH / float(found[0]), 1 + float(found[2]) * basis
    covariance = float(found[1]) * np.linalg.inv(cases.spde_precision(20, 24, *kappa))
    expected = cases.kalman(covariance, operator, 1.0, 282 - operator @ matrix(prior).mean(axis=1))
    result = fitted.da.assimilate(obs[:1].assign(x=4, y=4, t=282, error=1), "enkf")
    np.testing.assert_allclose(result.t_increment.values.ravel(), expected[0], atol=1e-5)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("cubic", {}, "Unknown covariance model"),
        ("matern", {"variance": "pooled"}, "'local' or 'constant'"),
        ("matern", {"basis": "variance"}, "basis"),
        ("spde", {"nugget": True}, "SPDE"),
        (xrda.Exponential(variance=1), {"variance": "local"}, "fixes the variance"),
        (xrda.Exponential(vertical_range=1), {}, "no such axis"),
        ({"u": "matern"}, {}, "one for each"),
    ],
)
def test_bad_requests(prior, model, options, message):
    with pytest.raises(xrda.InputError, match=message):
        prior.da.fit_covariance(model, **options)


def test_a_refit_leaves_no_parameter_of_the_old_model(prior, obs):
    rough = prior.mean("member").da.sample(xrda.Gaussian(6, nugget=0.1), members=20, seed=0)
    fitted = rough.da.fit_covariance("auto", variance="constant")
    assert "t_covariance_nugget" in fitted.coords
    result = fitted.copy(data={"t": prior.t.values}).da.assimilate(obs, "enkf")
    assert "t_covariance_nugget" not in result.coords
