import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import xrda
from tests import cases
from tests.cases import reasons


def test_every_row_gets_a_reason(globe):
    prior = globe.sel(lat=slice(-45, 60)).where((globe.lon != 90) | (globe.lat != 0))
    prior = prior.assign_coords(time=np.datetime64("2020-01-01", "ns"))
    rows = [
        *[("used", {"lon": lon}) for lon in range(100, 300, 20)],
        ("used", {"lon": 100, "value": 280.5}),
        ("used", {"lon": 100, "id": "other"}),
        ("duplicate", {"lon": 100 - 360}),
        *[
            ("missing_value", {"value": v, "error": np.nan})
            for v in (np.nan, -9999, 9.96921e36, np.inf)
        ],
        *[("bad_position", place) for place in ({"lat": np.nan}, {"lat": 91}, {"lon": -790})],
        ("outside_grid", {"lat": 70}),
        ("masked_cell", {"lon": 91}),
        ("outside_time_window", {"time": "2020-01-02"}),
        ("outlier", {"value": 330}),
        ("unknown_variable", {"variable": "ozone"}),
    ]
    usual = {
        "id": "a",
        "lat": 1,
        "lon": 0,
        "time": "2020-01-01",
        "variable": "t",
        "value": 280,
        "error": 0.5,
    }
    table = pd.DataFrame([usual | row for _, row in rows])
    result = prior.da.assimilate(table, seed=0)
    assert reasons(result) == [reason for reason, _ in rows]
    xr.testing.assert_allclose(result.t, prior.da.assimilate(table[:12], seed=0).t)
    assert reasons(prior.da.assimilate(table, outlier_threshold=None))[-2] == "used"


def test_a_narrow_or_biased_ensemble_rejects_only_gross_errors(prior):
    narrow = 277 + (prior - 280) / 100
    obs = cases.scattered(prior, 200).assign(error=0.02)
    obs.loc[7, "t"] = 300
    assert np.flatnonzero(narrow.da.assimilate(obs, inflation=1).obs_status).tolist() == [7]


def test_independent_observations_at_one_place_all_count(prior):
    four = pd.DataFrame({"x": 3.5, "y": 4, "t": [280, 281, 282, 283], "error": 1.0})
    one = pd.DataFrame({"x": [3.5], "y": 4, "t": 281.5, "error": 0.5})
    xr.testing.assert_allclose(*(prior.da.assimilate(table, "etkf").t for table in (four, one)))


@pytest.mark.parametrize("error", [0, -1, np.nan, np.inf])
def test_bad_errors_name_their_row(prior, obs, error):
    obs.loc[13, "error"] = error
    with pytest.raises(xrda.InputError, match="row 13"):
        prior.da.assimilate(obs)


def test_missing_pieces_are_named(prior, obs):
    for column, message in {
        "error": "obs_error=.*'error' column",
        "t": "columns=",
        "x": "x and y",
    }.items():
        with pytest.raises(xrda.InputError, match=message):
            prior.da.assimilate(obs[:10].drop(columns=column))


def test_tables_of_several_variables(prior, obs, tmp_path):
    prior = prior.assign(u=cases.planar(seed=2).t)
    wide = obs.assign(u=obs.t[::-1].values, u_error=0.9)
    expected = prior.da.assimilate(wide, seed=0)
    assert expected.obs_variable.values.tolist() == ["t", "u"] * 25
    assert expected.obs_row.values.tolist() == np.arange(25).repeat(2).tolist()
    long = wide.melt(["x", "y", "error"], ["t", "u"])
    long.loc[long.variable == "u", "error"] = 0.9
    wide.to_parquet(tmp_path / "wide.parquet")
    wide.to_xarray().to_netcdf(tmp_path / "wide.nc")
    long.to_csv(tmp_path / "long.tsv", sep="\t")
    split = [obs, wide[["x", "y", "u", "u_error"]].to_xarray()]
    for source in (long, wide.set_index(["x", "y"]), split, *tmp_path.iterdir()):
        xr.testing.assert_allclose(prior.da.assimilate(source, seed=0).u, expected.u)
    renamed = wide.drop(columns="u_error").rename(columns={"u": "wind"})
    result = prior.da.assimilate(renamed, seed=0, columns={"wind": "u"}, obs_error={"u": 0.9})
    xr.testing.assert_allclose(result.u, expected.u)


def test_station_layouts(prior):
    times = pd.date_range("2020", periods=2, name="time")
    series = xr.concat([prior, prior + 1], times)
    values = [[280.0, 281.0, np.nan], [282.0, 279.0, 280.5]]
    places = {"x": ("station", [1.0, 5.0, 9.0]), "y": ("station", [2.0, 3.0, 4.0])}
    square = xr.Dataset({"t": (("time", "station"), values)}, places | {"time": times})
    expected = series.da.assimilate(square, obs_error=1, seed=0)
    assert expected.obs_status.values.tolist() == [0, 0, 1, 0, 0, 0]
    samples = {
        "t": ("n", [280.0, 282, 281, 279, 280.5]),
        "time": ("n", times.values[[0, 1, 0, 1, 1]]),
    }
    for link in (
        ("station", [2, 2, 1], {"sample_dimension": "n"}),
        ("n", [0, 0, 1, 1, 2], {"instance_dimension": "station"}),
    ):
        ragged = xr.Dataset(samples | places | {"link": link})
        xr.testing.assert_allclose(series.da.assimilate(ragged, obs_error=1, seed=0).t, expected.t)


def test_gridded_observations_with_gaps(prior):
    image = cases.planar(seed=3).t[0, ::2, ::3].drop_vars("member").where(lambda t: t < 281)
    result = prior.da.assimilate(image, obs_error=0.5, seed=0)
    np.testing.assert_array_equal(result.obs_status, image.isnull().values.ravel())
    table = image.to_dataframe().dropna()
    xr.testing.assert_allclose(result.t, prior.da.assimilate(table, obs_error=0.5, seed=0).t)


@pytest.mark.parametrize(
    ("ours", "theirs", "factor", "offset"),
    [
        *[
            ("K", spelling, 1, -273.15)
            for spelling in ("degC", "deg C", "celsius", "°C", "C", "degrees_Celsius")
        ],
        ("K", "degF", 1.8, -459.67),
        ("Pa", "mb", 0.01, 0),
        ("m s-1", "kt", 3600 / 1852, 0),
        ("m**2 s**-2", "J/kg", 1, 0),
        ("kg m-2 s-1", "g/m2/s", 1000, 0),
        ("1", "%", 100, 0),
        ("1e-3", "psu", 1, 0),
    ],
)
def test_units_are_converted(prior, obs, ours, theirs, factor, offset):
    prior.t.attrs["units"] = ours
    other = obs.assign(t=obs.t * factor + offset, error=obs.error * factor)
    labelled = other.to_xarray()
    labelled.t.attrs["units"] = theirs
    ways = [
        (labelled, None),
        (other, theirs),
        (other, {"t": theirs}),
        (other.assign(units=theirs), None),
    ]
    for source, units in [*ways, (other.rename(columns={"t": f"T ({theirs})"}), None)]:
        result = prior.da.assimilate(source, "etkf", obs_units=units)
        np.testing.assert_allclose(result.obs_value, obs.t)
        np.testing.assert_allclose(result.obs_error, obs.error)


def test_units_that_do_not_convert_are_refused(prior, obs):
    with pytest.raises(xrda.InputError, match=r"'m/s'.*'K'"):
        prior.da.assimilate(obs, obs_units="m/s")


@pytest.mark.filterwarnings("ignore:No observations")
@pytest.mark.parametrize(
    "wrong", [lambda t: t - 273.15, lambda t: t / 100, lambda t: t * 1.8 - 459.67]
)
def test_a_units_mistake_is_reported(prior, obs, wrong):
    with pytest.warns(xrda.XrdaWarning, match="units mistake"):
        result = prior.da.assimilate(obs.assign(t=wrong(obs.t)))
    assert set(reasons(result)) == {"outlier"}


def test_superobs(prior):
    near = pd.DataFrame({"x": [3.1, 2.9, 9], "y": 4, "t": [281, 283, 279], "error": [1, 2, 1]})
    merged = prior.da.assimilate(near, "etkf", superob=True)
    operator = np.array([[0.8, 0.2, 0], [0, 0, 1]]) @ cases.bilinear(prior, near)
    innovation = [281.4, 279] - operator @ cases.matrix(prior).mean(axis=1)
    expected = cases.kalman(np.cov(cases.matrix(prior)), operator, np.diag([0.8, 1]), innovation)
    np.testing.assert_allclose(merged.t_increment.values.ravel(), expected[0], atol=1e-10)
    assert float(merged.innovation_chi2) == pytest.approx(expected[2])
    xr.testing.assert_allclose(prior.da.assimilate(near, "etkf", superob=5.0).t, merged.t)


@pytest.mark.parametrize("method", [*cases.METHODS, xrda.EnKF(localization=7)], ids=str)
def test_a_matrix_operator(prior, obs, method):
    operator = sparse.csr_array(cases.bilinear(prior, obs))
    table = obs[["t", "error"]].rename(columns={"t": "value"})
    result = prior.da.assimilate(table, method, operator=operator, seed=0)
    xr.testing.assert_allclose(result.t, prior.da.assimilate(obs, method, seed=0).t)
    with pytest.raises(xrda.InputError, match="180 cells"):
        prior.da.assimilate(table, method, operator=operator[:, 1:])


@pytest.mark.parametrize(
    "method", ["enkf", "etkf", xrda.LETKF(localization=7), xrda.EnKF(localization=7)], ids=str
)
def test_functions_and_predicted_observations(prior, obs, method):
    obs = obs.round({"x": 0, "y": 0})

    def read(state):
        return state.t.sel(
            x=xr.DataArray(obs.x.values, dims="obs"), y=xr.DataArray(obs.y.values, dims="obs")
        )

    expected = prior.da.assimilate(obs, method, seed=0, inflation=1.3)
    for operator in (read, read(prior).isel(member=slice(None, None, -1))):
        result = prior.da.assimilate(obs, method, operator=operator, seed=0, inflation=1.3)
        for name in ("t_increment", "obs_analysis_mean", "obs_prior_spread"):
            np.testing.assert_allclose(result[name], expected[name], atol=1e-7)


def test_a_nonlinear_function_needs_no_positions(prior):
    def warmest(state):
        return state.t.max(["x", "y"]).expand_dims("obs")

    result = prior.da.assimilate(
        pd.DataFrame({"value": [283.0], "error": 0.1}), "etkf", operator=warmest
    )
    slope = xr.cov(prior.t, warmest(prior)[0], "member") / (warmest(prior).var(ddof=1) + 0.01)
    np.testing.assert_allclose(result.t_increment, slope * (283 - warmest(prior).mean()), atol=1e-9)
    assert float(result.obs_analysis_mean[0]) == pytest.approx(float(warmest(result).mean()))


def test_a_dense_request_that_cannot_fit_is_refused_at_once(prior):
    obs = cases.scattered(prior, 400_000)
    with pytest.raises(xrda.InputError, match=r"5,120.0 GB.*Exponential"):
        prior.da.assimilate(obs, obs_error=sparse.eye_array(400_000))


def test_an_error_matrix_must_be_a_covariance(prior, obs):
    with pytest.raises(xrda.InputError, match="positive definite"):
        prior.da.assimilate(obs, obs_error=2 - np.eye(25))


def test_a_series_of_errors_must_share_the_tables_index(prior, obs):
    with pytest.raises(xrda.InputError, match="another index"):
        prior.da.assimilate(obs.sort_values("t"), obs_error=obs.error)


def test_errors_beyond_the_precision_of_letkf_are_refused(prior, obs):
    with pytest.raises(xrda.InputError, match="precision"):
        prior.da.assimilate(obs, "letkf", obs_error=1e-10)
