"""Real files, as xarray opens them. They are read from the folder that XRDA_DATA names."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from matplotlib.path import Path
from scipy.interpolate import LinearNDInterpolator

import xrda
from tests import cases
from tests.cases import counts, reasons

UWME = {"columns": {"observation": "t2m"}, "obs_error": 1.0}
ENSEMBLES = {
    "ensembles/access_ge3_t2m_20220519.nc": ("air_temperature", "realization"),
    "ensembles/era5-levels-members.nc": ("t", "number"),
    "ensembles/glosea4.nc": ("surface_temperature", "realization"),
    "ensembles/mogreps_uk_rainrate.nc": ("rainfall_rate", "realization"),
    "ensembles/mogreps_uk_t2m_20170602T15.nc": ("air_temperature", "realization"),
    "ensembles/mogreps_uk_wetbulb_3d.nc": ("wet_bulb_temperature", "realization"),
    "ensembles/z500_ens.nc": ("z", "number"),
    "matched_uwme/srftGrid.nc": ("t2m", "member"),
}
FIELDS = {
    "ensembles/mogreps_uk_t2m_20170602T15_truth.nc": ("air_temperature", xrda.Exponential(5e4)),
    "grids/eraint_uvz.nc": ("u", xrda.Exponential(2000, variance=100, vertical_range=2)),
    "grids/fice.nc": ("fice", xrda.Exponential(2000, variance=0.01)),
    "grids/orca2_votemper.nc": ("votemper", xrda.Exponential(2000)),
    "grids/rotated_pole.nc": ("air_pressure_at_sea_level", xrda.Exponential(2000, variance=1e4)),
    "grids/triangular_grid_ICON.nc": ("S", xrda.Exponential(2000, vertical_range=200)),
    "obs/t2m_grib.nc": ("t2m", xrda.Exponential(1000)),
}


def geographic(dataset, name, x, y):
    crs = pyproj.CRS.from_cf(dataset[dataset[name].grid_mapping].attrs)
    return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(x, y)


def stations(dataset, name, member, count=60):
    """The first member at random cells with spread, placed by latitude and longitude."""
    field = dataset[name].astype(float)
    parts = {
        name: field.isel({member: 0}, drop=True),
        "mean": field.mean(member),
        "sd": field.std(member),
    }
    cells = np.random.default_rng(0).choice(
        np.flatnonzero(parts["sd"].values > 0), count, replace=False
    )
    index = dict(zip(parts["sd"].dims, np.unravel_index(cells, parts["sd"].shape), strict=True))
    picked = xr.Dataset(parts).isel({dim: xr.Variable("row", at) for dim, at in index.items()})
    table = picked.to_dataframe().assign(error=lambda t: t["sd"] / 4)
    for x, y in (
        ("projection_x_coordinate", "projection_y_coordinate"),
        ("grid_longitude", "grid_latitude"),
    ):
        if x in table:
            table["lon"], table["lat"] = geographic(dataset, name, table.pop(x), table.pop(y))
    if "clon" in table:
        table["lon"], table["lat"] = np.rad2deg(table.pop("clon")), np.rad2deg(table.pop("clat"))
    return table


def check(dataset, name, member, method, tmp_path):
    table = stations(dataset, name, member)
    prior = dataset.isel({member: slice(1, None)}) if dataset.sizes[member] > 3 else dataset
    result = prior.da.assimilate(table, method, seed=0, outlier_threshold=None)
    assert counts(result) == {"used": len(table)}
    size = dataset.sizes[member]
    mean = table["mean"] if prior is dataset else (size * table["mean"] - table[name]) / (size - 1)
    assert np.abs((result.obs_prior_mean.values - mean) / table["sd"]).max() < 0.02
    before, after = (
        abs(result[f"obs_{k}_mean"] - result.obs_value).sum() for k in ("prior", "analysis")
    )
    assert after < 0.6 * before
    assert (result[name].dims, result[name].dtype) == (prior[name].dims, prior[name].dtype)
    assert (result[name].isnull() == prior[name].isnull()).all()
    result.to_netcdf(tmp_path / "result.nc")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "result.nc")[name], result[name])
    return prior, result


@pytest.mark.parametrize("file", ENSEMBLES)
def test_ensembles(data, file, tmp_path):
    name, member = ENSEMBLES[file]
    prior, result = check(xr.open_dataset(data / file), name, member, "enif", tmp_path)
    flat = (prior[name].max(member) == prior[name].min(member)).variable
    assert result[name].where(flat).equals(prior[name].where(flat))
    if "latitude" in prior.dims and prior.latitude.max() == 90:
        pole = result[name].sel(latitude=90) - prior[name].sel(latitude=90)
        assert (pole.max("longitude") - pole.min("longitude")).max() < 1e-3


@pytest.mark.filterwarnings("ignore:variable .* has non-conforming|saving variable")
@pytest.mark.parametrize("file", FIELDS)
def test_members_made_around_single_fields(data, file, tmp_path):
    (name, model), field = FIELDS[file], xr.open_dataset(data / file)
    if "wet_c" in field:
        field["S"] = field.S.where(field.wet_c > 0)
    check(field.da.sample({name: model}, members=12, seed=0), name, "member", "enif", tmp_path)


@pytest.mark.filterwarnings("ignore:.*can change nothing")
def test_times_as_members(data, tmp_path):
    ice = xr.open_dataset(data / "grids/fice.nc").da.configure(member_dim="time")
    check(ice, "fice", "time", "enif", tmp_path)


def test_a_lagged_ensemble(data):
    prior = xr.open_dataset(data / "ensembles/forecast_monthly_ukmo.nc")
    obs = pd.DataFrame(
        {"lat": [42.0], "lon": 14.0, "time": "2016-03-01", "t2m": 285.0, "error": 0.3}
    )
    with (
        pytest.warns(xrda.XrdaWarning, match="left out"),
        pytest.warns(xrda.XrdaWarning, match="under two"),
    ):
        result = prior.da.assimilate(obs, seed=0)
    observed = (prior.valid_time == np.datetime64("2016-03-01")) & prior.t2m.notnull().any(
        ["number", "latitude", "longitude"]
    )
    assert observed.sum() > 1
    assert (result.innovation_chi2.notnull() == observed).all()
    assert (result.t2m.isnull() == prior.t2m.isnull()).all()
    assert result.t2m.where(~observed).equals(prior.t2m.where(~observed))


def test_rotated_pole_by_spherical_trigonometry(data):
    field = xr.open_dataset(data / "grids/rotated_pole.nc")
    pole = field.rotated_latitude_longitude.attrs
    # The rotated origin lies opposite the rotated pole, 90 degrees from it.
    obs = pd.DataFrame(
        {
            "lat": [90 - pole["grid_north_pole_latitude"]],
            "lon": pole["grid_north_pole_longitude"] - 180,
        }
    )
    prior = field.da.sample(xrda.Exponential(900), members=4, seed=0, centered=True)
    expected = field.air_pressure_at_sea_level.interp(grid_latitude=0, grid_longitude=360).item()
    result = prior.da.assimilate(obs.assign(value=expected), obs_error=1)
    assert result.obs_prior_mean.item() == pytest.approx(expected, abs=0.02)


def test_the_tripolar_fold_is_updated_consistently(data):
    field = xr.open_dataset(data / "grids/orca2_votemper.nc")
    prior = field.da.sample(xrda.Exponential(2000), members=10, seed=0)
    obs = pd.DataFrame({"lat": [88, 85, 0, 48], "lon": [0, 100, 79.5, 100], "value": [0, 0, 28, 0]})
    result = prior.da.assimilate(obs, obs_error=0.2)
    assert reasons(result) == ["used", "used", "used", "masked_cell"]
    cells = result.votemper_increment.to_dataframe().dropna()
    places = cells.groupby(["nav_lat", "nav_lon"]).votemper_increment
    assert (places.size() > 1).sum() > 30
    assert (places.max() - places.min()).max() < 1e-4


def test_uwme_stations_go_straight_in(data):
    prior = xr.open_dataset(data / "matched_uwme/srftGrid.nc")
    path = data / "matched_uwme/srft_2004012700.csv"
    result, table = prior.da.assimilate(path, inflation=1, seed=0, **UWME), pd.read_csv(path)
    cells = np.stack([prior.longitude, prior.latitude], axis=-1)
    rim = np.concatenate([cells[0], cells[:, -1], cells[-1, ::-1], cells[::-1, 0]])
    inside = Path(rim).contains_points(table[["longitude", "latitude"]])
    assert reasons(result) == np.where(inside, "used", "outside_grid").tolist()
    mean = LinearNDInterpolator(cells.reshape(-1, 2), prior.t2m.mean("member").values.ravel())
    difference = (result.obs_prior_mean - mean(table[["longitude", "latitude"]]))[inside]
    assert abs(difference).mean() < 0.05
    np.testing.assert_allclose(result.obs_value, table.observation)


def world(name, units, time=None):
    prior = cases.globe().rename(t=name)
    prior[name].attrs["units"] = units
    return prior if time is None else prior.assign_coords(time=np.datetime64(time, "ns"))


def test_met_office_stations(data):
    path = data / "obs/metoffice_t2m_obs_20250803T12.csv"
    result = world("t", "K", "2025-08-03T12").da.assimilate(
        path, columns={"ob_value": "t"}, inflation=1, obs_error=1, outlier_threshold=None
    )
    table = pd.read_csv(path, dtype={"wmo_id": str})
    unplaced = table.latitude.isna() | table.longitude.isna()
    expected = np.select(
        [table.ob_value.isna(), unplaced], ["missing_value", "bad_position"], "used"
    )
    assert reasons(result) == expected.tolist()
    assert result.obs_id.values[0] == "01001"
    np.testing.assert_allclose(result.obs_value, table.ob_value)


def test_a_time_by_station_file_with_undeclared_fill_values(data):
    path = data / "obs/metoffice_spot_wind_truths.nc"
    truths, calm = xr.open_dataset(path), world("wind_speed", "knots")
    calm["wind_speed"] = calm.wind_speed.copy(data=5 * (calm.wind_speed.values - 278))
    result = calm.expand_dims(time=truths.time.values[:2]).da.assimilate(
        path, inflation=1, obs_error=1, outlier_threshold=None
    )
    speed = truths.wind_speed.values
    late = np.arange(3)[:, None] == 2
    expected = np.select([speed > 1e30, late], ["missing_value", "outside_time_window"], "used")
    assert reasons(result) == expected.ravel().tolist()
    np.testing.assert_allclose(
        result.obs_value,
        np.where(speed > 1e30, np.nan, speed * 1.0).ravel() * 3600 / 1852,
        rtol=1e-6,
    )


def test_surface_reports_in_celsius(data):
    path = data / "obs/95031812_sao.cdf"
    prior = world("t2m", "K", "1995-03-18T12")
    result = prior.da.assimilate(path, columns={"T": "t2m"}, obs_error=1, outlier_threshold=None)
    table = xr.open_dataset(path)[["id", "time", "lat", "lon", "T"]].to_dataframe()
    unplaced = table.lat.isna() | ~(table.lon.abs() <= 360)
    tests = [table["T"].isna(), unplaced, table.duplicated()]
    assert (
        reasons(result)
        == np.select(tests, ["missing_value", "bad_position", "duplicate"], "used").tolist()
    )
    np.testing.assert_allclose(result.obs_value, table["T"].astype(float) + 273.15)


def test_optimal_interpolation_on_a_reduced_gaussian_grid(data):
    forecast = xr.open_dataset(data / "obs/t2m_grib.nc")
    model = xrda.Exponential(600, variance=3, nugget=0.1)
    prior = forecast.da.sample(model, members=10, seed=0, centered=True).da.fit_covariance(model)
    path, columns = data / "obs/obs_3day.csv", {"airTemperatureAt2M": "t2m"}
    table = pd.read_csv(path)
    result = prior.da.assimilate(
        path, "enkf", columns=columns, obs_error=1.5, outlier_threshold=None
    )
    missing = table.airTemperatureAt2M.isna()
    repeated = table.duplicated(
        ["latitude", "longitude", "airTemperatureAt2M", "data_datetime", "WMO_station_id"]
    )
    assert (
        reasons(result)
        == np.select([missing, repeated], ["missing_value", "duplicate"], "used").tolist()
    )
    held = table.WMO_station_id % 4 == 0
    result = prior.da.assimilate(table[~held], "enkf", columns=columns, obs_error=1.5)
    before, after = (
        one.da.verify(table[held], columns=columns).t2m_rmse for one in (prior, result)
    )
    assert after < 0.95 * before
