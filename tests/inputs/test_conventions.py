"""What CF says of variables, ranges, projections, calendars and ragged arrays."""

import os

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import xrda
from tests import cases


def seen(prior, obs, **options):
    return prior.da.assimilate(obs, "etkf", obs_error=1.0, **options)


@pytest.mark.parametrize(
    "attrs", [{"flag_values": [0, 1]}, {"flag_masks": [1]}, {"standard_name": "status_flag"}]
)
def test_flags_pass_through(prior, obs, attrs):
    prior["kind"] = (1.0 * (prior.t > 280)).drop_attrs().assign_attrs(attrs)
    result = seen(prior, obs)
    assert result.kind.equals(prior.kind) and "kind_spread" not in result


@pytest.mark.parametrize("name", ["long_wave", "lat_flux", "lon_wind"])
@pytest.mark.parametrize("attrs", [{}, {"units": "W m-2"}])
def test_a_name_that_starts_like_a_position_is_state(prior, obs, name, attrs):
    result = seen(prior.assign({name: (2 * prior.t).drop_attrs().assign_attrs(attrs)}), obs)
    np.testing.assert_allclose(result[name], 2 * result.t)


def test_a_pair_of_positions_is_not_state(prior):
    north, east = (one.broadcast_like(prior.t).drop_attrs() for one in (prior.y, prior.x))
    grid = prior.assign(lat_rho=north, lon_rho=east).drop_vars(["x", "y"])
    assert "Passed through: lat_rho, lon_rho" in repr(grid.da)


PACKED = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 200.0, "_FillValue": -32767}


@pytest.mark.parametrize("chunks", [None, {"x": 4}])
@pytest.mark.parametrize(
    ("attrs", "encoding", "land"),
    [
        ({"valid_min": 200.0}, {}, -99.0),
        ({"valid_max": 350}, {}, 400.0),
        ({"valid_range": np.array([5000, 10000], "i2")}, PACKED, 240.0),
        ({"valid_range": np.array([250, 300], "f4")}, PACKED, 240.0),
        ({"valid_max": np.int16(-5000)}, PACKED | {"scale_factor": -0.01}, 240.0),
    ],
)
def test_a_valid_range_masks_the_prior(prior, obs, tmp_path, attrs, encoding, land, chunks):
    prior.t[:, :, :4] = land
    prior.t.attrs |= attrs
    prior.to_netcdf(tmp_path / "prior.nc", encoding={"t": encoding})
    with xr.open_dataset(tmp_path / "prior.nc", chunks=chunks) as stored:
        masked = stored.where(stored.x > 3).drop_attrs()
        xr.testing.assert_allclose(seen(stored, obs).t, seen(masked, obs).t)
        assert set(attrs) <= set(stored.t.attrs)


def test_a_result_keeps_no_range_that_hides_its_values(prior, obs, tmp_path):
    prior["t"] = prior.t.clip(max=280.5).assign_attrs(valid_range=[0.0, 280.5])
    with pytest.warns(xrda.XrdaWarning, match="leave the bounds"):
        result = seen(prior, obs.assign(t=282.0))
    result.to_netcdf(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert file["t"][:].max() > 280.5 and not np.ma.count_masked(file["t"][:])
    result.t.attrs |= prior.t.attrs  # as the first release left it
    assert seen(result, obs).t.notnull().all()


def test_a_range_that_fits_no_value_or_some_members_is_named(prior, obs):
    prior.t.attrs["valid_range"] = [0.0, 100.0]
    with pytest.warns(xrda.XrdaWarning, match="No value of 't' lies within"):
        assert seen(prior, obs).t.notnull().all()
    prior.t.attrs["valid_range"] = [0.0, 282.5]
    with pytest.warns(xrda.XrdaWarning, match="delete valid_range"):
        seen(prior, obs)


def test_a_valid_range_masks_observations_and_truths(prior, obs):
    points = xr.Dataset({key: ("n", obs[key].to_numpy()[:3].copy()) for key in "xyt"})
    points.t[0], points.t.attrs["valid_min"] = 0.0, 100.0
    assert cases.reasons(seen(prior, points)) == ["missing_value", "used", "used"]
    truth = prior.t.mean("member").where(prior.x > 0, -5.0).assign_attrs(valid_min=0.0)
    assert prior.da.verify(truth).t_rmse < 1e-9


@pytest.mark.parametrize("kind", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("records", [0, 1, 2])
def test_a_cut_file_is_refused_and_a_whole_one_is_not(tmp_path, obs, kind, records):
    with netCDF4.Dataset(path := tmp_path / "prior.nc", "w", format=f"NETCDF3_{kind}") as file:
        file.title = "odd"
        for dim, size in (("member", None if records else 5), ("y", 3), ("x", 3)):
            file.createDimension(dim, size)
        if records == 2:
            file.createVariable("code", "i2", ("member",))[:] = np.arange(5)
        values = file.createVariable("t", "f4", ("member", "y", "x"))
        values.units, values[:] = "K", cases.planar(3, 3, members=5).t.values
    seen(xr.load_dataset(path), obs.assign(x=1.0, y=1.0))
    os.truncate(path, path.stat().st_size - 4)
    with pytest.raises(xrda.InputError, match="last 4 bytes are missing"):
        seen(xr.load_dataset(path), obs)
    with pytest.raises(xrda.InputError, match="cut short"):
        seen(cases.planar(), path)


def place(mapping, centre, step, units, latitude, longitude):
    """Where the point lands, read off fields whose means are the coordinates."""
    axes = {k: one + step * np.arange(-3, 4) for k, one in zip("xy", centre, strict=True)}
    signs = xr.DataArray([-1.0, 1.0], dims="member")
    grid = xr.Dataset(coords={k: (k, one, {"units": units}) for k, one in axes.items()})
    east, north = (one.drop_attrs() + signs for one in xr.broadcast(grid.x, grid.y))
    grid = grid.assign(e=east.variable, n=north.variable, crs=((), 0, mapping))
    table = pd.DataFrame({"lat": [latitude], "lon": longitude, "e": centre[0], "n": centre[1]})
    return seen(grid, table).obs_prior_mean.values


MERCATOR = {
    "grid_mapping_name": "transverse_mercator",
    "scale_factor_at_central_meridian": 1.0,
    "longitude_of_central_meridian": 0.0,
    "latitude_of_projection_origin": 0.0,
}


@pytest.mark.parametrize(
    ("units", "size", "false"),
    [("m", 1, 4e5), ("km", 1e3, 400), ("ft", 0.3048, 4e5 / 0.3048), ("km", 1e3, 4e5)],
)
@pytest.mark.parametrize("flattening", [{}, {"inverse_flattening": 0.0}])
def test_a_false_origin_and_a_sphere(units, size, false, flattening):
    mapping = MERCATOR | {"false_easting": false, "semi_major_axis": 6371e3} | flattening
    expected = np.array([4e5, 6371e3 * np.pi / 4]) / size
    found = place(mapping, expected, 2e4 / size, units, 45.0, 0.0)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_grads_and_the_meridian_of_paris():
    """The origin of Lambert zone II is at 52 grads north, on that meridian."""
    mapping = {"crs_wkt": pyproj.CRS("EPSG:27572").to_wkt()}
    found = place(mapping, (6e5, 22e5), 1e3, "m", 46.8, 2.33722917)
    np.testing.assert_allclose(found, (6e5, 22e5), atol=0.01)


@pytest.mark.parametrize(("units", "size"), [("rad", 1.0), ("microradian", 1e-6)])
def test_a_satellites_scanning_angles(units, size):
    height, radius, east = 35786023.0, 6378137.0, np.deg2rad(20)
    mapping = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": height,
        "semi_major_axis": radius,
        "semi_minor_axis": 6356752.31414,
        "longitude_of_projection_origin": -75.0,
        "sweep_angle_axis": "x",
    }
    angle = np.arctan2(radius * np.sin(east), height + radius * (1 - np.cos(east))) / size
    found = place(mapping, (angle, 0.0), 0.01 / size, units, 0.0, -55.0)
    np.testing.assert_allclose(found, (angle, 0.0), atol=1e-9 / size)


def test_dates_follow_the_priors_calendar(prior, obs):
    prior = prior.assign_coords(time=cftime.Datetime360Day(2001, 2, 30, 12))
    parts = obs[:4].assign(year=2001, month=2, day=[30, 30, 28, np.nan], hour=[12, 13.5, 12, 12])
    expected = ["used"] * 2 + ["outside_time_window"] * 2
    assert cases.reasons(seen(prior, parts)) == expected
    spelled = obs[:2].assign(time=["30/02/2001 12", "28/02/2001 12"])
    assert cases.reasons(seen(prior, spelled, time_format="%d/%m/%Y %H")) == expected[1:3]


SAMPLES = {"t": ("obs", [279.0, 280, 281, 282])}
STATIONS = {"x": ("station", [1.0, 4]), "y": ("station", [2.0, 3])}
COUNTS = {"sample_dimension": "obs"}
INDEX = {"instance_dimension": "station"}


@pytest.mark.parametrize(
    ("links", "east"),
    [
        ({"count": ("station", [1, 3], COUNTS)}, [1, 4, 4, 4]),
        ({"count": ("station", [1, 2], COUNTS)}, [1, 4, 4, np.nan]),
        ({"index": ("obs", [1, 0, np.nan, 1], INDEX)}, [4, 1, np.nan, 4]),
        ({"count": ("cast", [2, 1, 1], COUNTS), "index": ("cast", [1, 0, 1], INDEX)}, [4, 4, 1, 4]),
        ({"index": ("cast", [1, 0, 1], INDEX), "count": ("cast", [2, 0, 2], COUNTS)}, [4, 4, 4, 4]),
        ({"count": ("cast", [3, 1], COUNTS), "x": ((), 5.0), "y": ((), 5.0)}, [5, 5, 5, 5]),
        (
            {
                "count": ("cast", [2, 1, 1], COUNTS),
                "casts": ("station", [2, 1], {"sample_dimension": "cast"}),
            },
            [1, 1, 1, 4],
        ),
    ],
)
def test_each_ragged_layout(prior, links, east):
    result = seen(prior, xr.Dataset(SAMPLES | STATIONS | links))
    np.testing.assert_array_equal(result.obs_x, east)
    assert cases.reasons(result) == ["bad_position" if np.isnan(x) else "used" for x in east]


def test_a_sliced_ragged_array_is_refused(prior):
    whole = xr.Dataset(SAMPLES | STATIONS | {"count": ("station", [1, 3], COUNTS)})
    with pytest.raises(xrda.InputError, match="pass it whole"):
        seen(prior, whole.isel(obs=slice(3)))


def test_a_level_counted_downwards_on_a_grid_that_counts_upwards(prior):
    levels = xr.DataArray([-100.0, -50, 0, 50], dims="z", attrs={"positive": "up"})
    column = (prior - prior.mean("member") + levels.variable).assign_coords(z=levels)
    point = {"t": ("n", [-30.0]), "x": 2.0, "y": 2.0, "z": ((), 30.0, {"positive": "down"})}
    assert seen(column, xr.Dataset(point)).obs_prior_mean.item() == pytest.approx(-30)
