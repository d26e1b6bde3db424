"""A field that is linear in position must be read exactly, whatever the grid."""

import cftime
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import xrda
from tests import cases
from tests.cases import reasons

pytestmark = pytest.mark.filterwarnings("ignore:No observations")


def around(field, member="member"):
    """Members whose mean is exactly the field."""
    noise = np.random.default_rng(0).standard_normal((6, *field.shape))
    noise = xr.DataArray(noise - noise.mean(axis=0), dims=(member, *field.dims))
    return (field + noise).drop_attrs(deep=False).to_dataset(name="t")


def seen(prior, method="enif", **columns):
    options = {key: columns.pop(key) for key in ("operator", "time_window") if key in columns}
    obs = pd.DataFrame(columns).assign(t=0.0)
    return prior.da.assimilate(obs, method, obs_error=1e3, outlier_threshold=None, **options)


@pytest.mark.parametrize(
    "name", ["member", "realization", "number", "ens", "member_id", "Ensemble_Member"]
)
def test_member_names(prior, obs, name):
    renamed = prior.assign_coords(member=list("abcdefghijklmnopqrst")).rename(member=name)
    np.testing.assert_array_equal(
        renamed.da.assimilate(obs, seed=0).t, prior.da.assimilate(obs, seed=0).t
    )


def test_members_by_standard_name_or_by_choice(prior, obs):
    expected = prior.da.assimilate(obs, seed=0).t
    runs = prior.rename(member="run").assign_coords(
        number=((), 3, {"standard_name": "realization"})
    )
    with pytest.raises(xrda.InputError, match="No ensemble dimension"):
        runs.da.assimilate(obs)
    runs.run.attrs["standard_name"] = "realization"
    np.testing.assert_array_equal(runs.da.assimilate(obs, seed=0).t, expected)
    years = prior.rename(member="time").assign_coords(
        time=pd.date_range("2000", periods=20, freq="YS")
    )
    result = years.da.configure(member_dim="time").da.assimilate(
        obs.assign(time="2050-01-01"), seed=0
    )
    np.testing.assert_array_equal(result.t, expected)
    with pytest.raises(xrda.InputError, match="could be the member"):
        prior.expand_dims(ens=2).da.assimilate(obs)


@pytest.mark.parametrize(
    ("longitudes", "inside", "outside"),
    [
        ([-20, -10, 0, 10, 25], [355, -15, 20], [180, 30, 335]),
        ([0, 10, 25, 340, 350], [355, -15, 20], [180, 30, 335]),
        ([160, 170, -180, -170, -155], [175, -175, 200], [0, 150, -150]),
    ],
)
def test_regional_grids_across_a_meridian_are_not_periodic(longitudes, inside, outside):
    def unwrap(values):
        return (np.array(values) - inside[0] + 180) % 360

    field = xr.DataArray(
        np.tile(unwrap(longitudes), (3, 1)),
        {"lat": [50, 45, 30], "lon": longitudes},
        ("lat", "lon"),
    )
    result = seen(around(field), lat=40, lon=inside + outside)
    assert reasons(result) == ["used"] * 3 + ["outside_grid"] * 3
    np.testing.assert_allclose(result.obs_prior_mean[:3], unwrap(inside))


def test_global_grids_wrap_and_reach_the_poles(globe):
    centres = globe.isel(lat=slice(1, -1))
    result = seen(centres, lat=[0, 90], lon=[-7.5, 15])
    mean = centres.t.mean("number")
    np.testing.assert_allclose(
        result.obs_prior_mean, [mean.sel(lat=0, lon=[345, 0]).mean(), mean.sel(lat=75, lon=15)]
    )
    assert reasons(seen(centres.da.configure(periodic={"lon": None}), lat=[0], lon=[-7.5])) == [
        "outside_grid"
    ]


def test_a_periodic_axis(prior):
    ring = prior.isel(y=0, drop=True).da.configure(periodic={"x": 15.0})
    result = ring.da.assimilate(
        pd.DataFrame({"x": [-0.5], "t": [283]}), xrda.EnKF(localization=3), obs_error=1
    )
    assert float(result.obs_prior_mean[0]) == pytest.approx(float(ring.t.sel(x=[0, 14]).mean()))
    assert result.x[result.t_increment != 0].values.tolist() == [0, 1, 2, 3, 11, 12, 13, 14]
    with pytest.raises(xrda.InputError, match="at least its span"):
        prior.da.configure(periodic={"x": 10})


@pytest.mark.parametrize(
    "form", ["curvilinear", "unstructured", "radians", "data variables", "configured"]
)
def test_irregular_grids(form):
    row, column = np.mgrid[:12, :14] * 0.2
    latitude, longitude = 50 + row + 0.3 * column, 178.5 + column - 0.2 * row
    dims = ("j", "i")
    grid = xr.DataArray(
        latitude + longitude,
        {"lat": (dims, latitude), "lon": (dims, (longitude + 180) % 360 - 180)},
        dims,
    )
    if form in ("unstructured", "radians"):
        grid = grid.stack(cell=dims, create_index=False)
    if form == "radians":
        grid = grid.assign_coords(
            {k: np.deg2rad(grid[k]).assign_attrs(units="radian") for k in ("lat", "lon")}
        )
    prior = around(grid).reset_coords() if form == "data variables" else around(grid)
    if form == "configured":
        prior = prior.rename(lat="p", lon="q").da.configure(
            coords={"latitude": "p", "longitude": "q"}
        )
    result = seen(prior, latitude=[51.1, 51.9, 50.0], longitude=[179.9, -179.6, 180.5])
    assert reasons(result) == ["used", "used", "outside_grid"]
    np.testing.assert_allclose(result.obs_prior_mean[:2], [231.0, 232.3], atol=1e-3)
    nearest = np.linalg.norm(
        cases.sphere_points(latitude, longitude) - cases.sphere_points(51.1, 179.9), axis=1
    ).argmin()
    result = seen(prior, latitude=[51.1], longitude=[179.9], operator="nearest")
    assert float(result.obs_prior_mean[0]) == pytest.approx((latitude + longitude).flat[nearest])


@pytest.mark.parametrize("units", ["m", "km"])
def test_projected_grids_take_latitude_and_longitude(units):
    crs, scale = pyproj.CRS("EPSG:3035"), {"m": 1, "km": 1e-3}[units]
    axes = {"y": np.linspace(3.0e6, 3.4e6, 5), "x": np.linspace(4.1e6, 4.6e6, 6)}
    field = xr.DataArray(
        axes["x"] + 2 * axes["y"][:, None],
        {k: (k, v * scale, {"units": units}) for k, v in axes.items()},
        ("y", "x"),
    )
    prior = around(field / 1e5).assign(crs=((), 0, crs.to_cf()))
    prior.t.attrs["grid_mapping"] = "crs"
    result = seen(prior, lat=[52, -52], lon=[10, -170])  # the projection's origin, and its antipode
    assert reasons(result) == ["used", "outside_grid"]
    assert float(result.obs_prior_mean[0]) == pytest.approx(43.21 + 2 * 32.1)
    with pytest.raises(xrda.InputError, match="x and y"):
        seen(prior.t, lat=[52], lon=[10])


@pytest.mark.parametrize(
    ("name", "units", "levels", "level", "expected"),
    [
        ("height", "m", [10, 100, 1000], 550, 1.5),
        ("depth", "m", [0, 5, 50], 1, 0.2),
        ("plev", "hPa", [1000, 900, 400], 600, 1.5),  # linear in the logarithm
    ],
)
def test_vertical_coordinates(name, units, levels, level, expected):
    coords = {name: (name, levels, {"units": units}), "x": [0, 1, 2]}
    prior = around(xr.DataArray(np.tile([[0], [1], [2]], 3), coords, (name, "x")))
    result = seen(prior, x=0.5, **{name: [level, 5000, np.nan]})
    assert reasons(result) == ["used", "outside_grid", "bad_position"]
    assert float(result.obs_prior_mean[0]) == pytest.approx(expected)
    with pytest.raises(xrda.InputError, match=name):
        seen(prior, x=[0.5])


def test_levels_convert_their_units_and_a_single_level_is_respected():
    coords = {"plev": ("plev", [85000, 50000], {"units": "Pa"}), "x": [0, 1, 2]}
    prior = around(xr.DataArray(np.tile([[0], [1]], 3), coords, ("plev", "x")))
    assert float(seen(prior, x=1, **{"pressure (hPa)": [500]}).obs_prior_mean[0]) == pytest.approx(
        1
    )
    assert reasons(seen(prior.isel(plev=1), x=1, plev=[50000, 85000])) == ["used", "outside_grid"]


@pytest.mark.parametrize("method", cases.METHODS)
def test_staggered_and_surface_variables_move_together(prior, obs, method):
    wind = prior.t.interp(x=prior.x.values[:-1] + 0.5).rename(x="x_u")
    deep = xr.concat(
        [prior.t, (prior.t + cases.planar(seed=1).t) / 2], pd.Index([0.0, 50.0], name="depth")
    )
    result = prior.assign(u=wind, deep=deep).da.assimilate(obs, method)
    between = result.t_increment.interp(x=result.x_u)
    assert xr.corr(result.u_increment, between) > 0.9
    assert xr.corr(result.deep_increment.sel(depth=0), result.t_increment) > 0.95
    result = prior.assign(u=wind).da.assimilate(
        pd.DataFrame({"x": [2.5], "y": [3], "u": [280]}), obs_error=1
    )
    assert float(result.obs_prior_mean[0]) == pytest.approx(float(wind.sel(x_u=2.5, y=3).mean()))


def test_unnamed_dimensions_are_a_plane(prior, obs):
    bare = prior.drop_vars(["x", "y"]).rename(x="i", y="j")
    result = bare.da.assimilate(obs.rename(columns={"x": "i", "y": "j"}), seed=0)
    np.testing.assert_allclose(result.t, prior.da.assimilate(obs, seed=0).t)


def test_interpolation_never_reads_masked_cells():
    field = xr.DataArray([[1.0, 3.0], [5.0, np.nan]], {"y": [0, 1], "x": [0, 1]}, ("y", "x"))
    result = seen(around(field), x=[0.25, 0.9], y=[0.25, 0.9])
    assert reasons(result) == ["used", "masked_cell"]
    assert float(result.obs_prior_mean[0]) == pytest.approx((9 * 1 + 3 * 3 + 3 * 5) / 15)
    assert (result.t.isnull() == field.isnull()).all()


@pytest.mark.parametrize("method", cases.METHODS)
def test_gaps_and_cells_without_spread(prior, obs, method):
    prior.t[:, :, 3] = 281.1
    prior.t[4] = np.nan
    prior.t[7, 5, 9] = np.nan
    prior.t[:, 0, 0] = 9.96921e36
    with (
        pytest.warns(xrda.XrdaWarning, match="1 cells are missing"),
        pytest.warns(xrda.XrdaWarning, match=r"member=\[4\]"),
    ):
        result = prior.da.assimilate(obs, method, seed=0, inflation=1.5)
    assert (result.t.isnull() == prior.t.isnull()).all()
    for place in ({"x": 3}, {"y": 5, "x": 9}, {"y": 0, "x": 0}):
        xr.testing.assert_identical(result.t.sel(place), prior.t.sel(place))
    with pytest.warns(xrda.XrdaWarning, match="1 cells are missing"):
        expected = prior.drop_sel(member=4).da.assimilate(obs, method, seed=0, inflation=1.5)
    xr.testing.assert_allclose(result.t.drop_sel(member=4), expected.t)


@pytest.mark.parametrize("method", [*cases.METHODS, "fitted"])
@pytest.mark.parametrize("members", [[0, 1], [0, 1, 2], [0, 0, 1, 1, 1, 1], [3, 3, 3]])
@pytest.mark.filterwarnings("ignore:.*can change nothing")
def test_few_or_identical_members(prior, obs, method, members):
    few = prior.isel(member=members).drop_vars("member")
    few = few.da.fit_covariance() if method == "fitted" else few
    result = few.da.assimilate(obs, method.replace("fitted", "enkf"))
    before, after = (
        float(((result[f"obs_{k}_mean"] - result.obs_value) ** 2).sum())
        for k in ("prior", "analysis")
    )
    assert np.isfinite(result.t).all()
    assert after < before if len(set(members)) > 1 else result.t.equals(few.t)


def test_single_precision_with_a_large_mean(prior, obs):
    single = (prior + 54720).astype("float32")
    result, exact = (
        one.da.assimilate(obs.assign(t=obs.t + 54720), seed=0)
        for one in (single, single.astype(float))
    )
    np.testing.assert_array_equal(result.t, exact.t.astype("float32"))


def test_calendars_and_time_windows(prior):
    days = [cftime.Datetime360Day(2000, 2, 29), cftime.Datetime360Day(2000, 2, 30)]
    series = xr.concat([prior, prior + 5], xr.DataArray(days, dims="time", name="time"))
    result = seen(series, x=1, y=1, time=["2000-02-30 01:00", "2000-02-29", "2000-03-05", None])
    assert reasons(result) == ["used", "used", "outside_time_window", "outside_time_window"]
    assert float(result.obs_prior_mean[0] - result.obs_prior_mean[1]) == pytest.approx(5)
    assert result.obs_time.values[0] == "2000-02-30 01:00:00"


def test_the_valid_time_counts(prior):
    start = (), np.datetime64("2020-01-01", "ns"), {"standard_name": "forecast_reference_time"}
    forecast = prior.assign_coords(time=start, step=np.timedelta64(2, "D").astype("m8[ns]"))
    times = ["2020-01-01", "2020-01-03 02:00", "2020-01-03 05:00+03:00", "2020-01-03 05:00"]
    for one in (forecast, forecast.assign_coords(valid_time=forecast.time + forecast.step)):
        assert seen(one, x=range(4), y=1, time=times).obs_status.values.tolist() == [5, 0, 0, 5]
        assert seen(
            one, x=range(4), y=1, time=times, time_window="6h"
        ).obs_status.values.tolist() == [5, 0, 0, 0]


@pytest.mark.parametrize(
    ("units", "sign"), [("degrees", 1), ("degs", 1), ("degrees_west", -1), ("°W", -1)]
)
def test_units_of_positions(globe, units, sign):
    result = seen(globe, **{"lat (degrees)": [30.0], f"lon ({units})": 45.0})
    assert result.obs_prior_mean.item() == pytest.approx(
        globe.t.sel(lat=30, lon=sign * 45 % 360).mean().item()
    )


def test_a_table_in_the_grids_own_radians(globe):
    radians = globe.assign_coords(
        {k: np.deg2rad(globe[k]).assign_attrs(units="rad") for k in ("lat", "lon")}
    )
    result = seen(radians.rename(lat="clat", lon="clon"), clat=[np.pi / 6], clon=np.pi / 4)
    assert result.obs_prior_mean.item() == pytest.approx(globe.t.sel(lat=30, lon=45).mean().item())
    with pytest.raises(xrda.InputError, match="radians or in degrees"):
        seen(radians, lat=[0.5], lon=0.7)


def test_a_time_dimension_without_an_index(prior):
    times = pd.to_datetime(["2020-01-01", "2020-06-01"])
    series = xr.concat([prior, prior + 5], "Time").assign_coords(XTIME=("Time", times))
    assert np.diff(seen(series, x=1, y=1, time=times).obs_prior_mean) == pytest.approx([5])
    with pytest.warns(xrda.XrdaWarning, match="times='each'"):
        assert reasons(seen(prior.expand_dims("time"), x=1, y=1, time=times)) == ["used"] * 2


def test_what_a_scalar_selection_left_out_stays_out(globe):
    assert reasons(seen(globe.sel(lat=30, lon=45), latitude=[30, 35], lon=45)) == [
        "used",
        "outside_grid",
    ]
    ozone = globe.assign_coords(species="o3")
    assert reasons(seen(ozone, lat=0, lon=0, species=["no2", "o3"])) == ["outside_grid", "used"]


def test_undecoded_times_and_fill_values(prior):
    prior = prior.where(prior.x > 2, 1e20).assign_coords(
        time=((), 24, {"units": "hours since 2000-01-01"})
    )
    result = prior.da.assimilate(prior.isel(member=0), obs_error=1)
    assert cases.counts(result) == {"used": 144, "missing_value": 36}
    assert result.t_increment.isnull().sum() == 36
    with pytest.raises(xrda.InputError, match="counts time in"):
        prior.da.assimilate(
            prior.isel(member=0).assign_coords(time=((), 24, {"units": "days"})), obs_error=1
        )
