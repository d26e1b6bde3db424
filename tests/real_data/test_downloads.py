"""Real observation files as they were downloaded, against counts and values made by hand."""

import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xrda


def world(name, mean, attrs=None, **coords):
    grid = xr.Dataset(
        coords={"lat": np.linspace(-90, 90, 19), "lon": np.arange(0.0, 360, 10), **coords}
    )
    zero = xr.DataArray(np.zeros(list(grid.sizes.values())), grid.coords, list(grid.sizes))
    step = xr.DataArray([-3.0, 0.0, 3.0], dims="member")
    return (step + zero + mean).assign_attrs(attrs or {}).to_dataset(name=name)


def counts(result):
    names = np.array(result.obs_status.flag_meanings.split())
    return pd.Series(names[result.obs_status.values]).value_counts().to_dict()


def roles(result):
    return result.column_role.to_series().to_dict()


def used(result, key="obs_value"):
    return result[key].values[result.obs_status.values == 0]


def test_argo(data):
    path = data / "obs/2900313_prof.nc"
    with netCDF4.Dataset(path) as file:
        assert set(file["DATA_MODE"][:].tolist()) == {b"D"}
        temp, pressure = (file[f"{k}_ADJUSTED"][:] for k in ("TEMP", "PRES"))
        flags = [file[f"{k}_ADJUSTED_QC"][:].filled(b" ") for k in ("TEMP", "PRES")]
    good = ~temp.mask & np.isin(flags, [b"1", b"2"]).all(axis=0)
    attrs = {"standard_name": "sea_water_temperature", "units": "K"}
    prior = world("t", 285, attrs, depth=("depth", [0.0, 3000.0], {"units": "m"}))
    with pytest.warns(xrda.XrdaWarning, match="times="):
        assert counts(prior.da.assimilate(path, "etkf", obs_error=5))["used"] == good.sum()
    result = prior.da.observe(path)
    np.testing.assert_allclose(used(result), temp[good] + 273.15, atol=1e-4)
    np.testing.assert_allclose(used(result, "obs_depth"), 0.991 * pressure[good], rtol=4e-3)
    assert set(result.obs_id.values) == {"2900313"} and roles(result)["TEMP_QC"] == "quality flag"
    surface = world("sst", 25).da.observe(path, columns={"TEMP": "sst"})
    np.testing.assert_allclose(used(surface), temp[good & (pressure <= 10.05)])


def test_swath(data):
    path = data / "obs/SS_AMSR2-L2B_v08_r38622-v02.0-fv01.0.nc"
    with netCDF4.Dataset(path) as file:
        sst, level, late, error = (
            file[k][0]
            for k in (
                "sea_surface_temperature",
                "quality_level",
                "sst_dtime",
                "sses_standard_deviation",
            )
        )
    start = xr.load_dataset(path).time.values[0]
    attrs = {"standard_name": "sea_surface_temperature", "units": "degC"}
    with pytest.warns(xrda.XrdaWarning, match="sses_bias"):
        result = world("sst", 15, attrs, time=start).da.observe(path, outlier_threshold=None)
    good = ~sst.mask & (level >= 4).filled(False)
    assert counts(result) == {
        "missing_value": sst.mask.sum(),
        "flagged": (~sst.mask & ~good).sum(),
        "used": good.sum(),
    }
    np.testing.assert_allclose(used(result), sst[good] - 273.15, atol=1e-4)
    np.testing.assert_allclose(used(result, "obs_error"), error[good], atol=1e-6)
    np.testing.assert_allclose(
        (used(result, "obs_time") - start) / np.timedelta64(1, "s"), late[good], atol=0.01
    )


def test_ioos_buoy(data):
    path = data / "obs/org_cormp_cap2.nc"
    with netCDF4.Dataset(path) as file:
        values, flags = file["air_temperature"][:], file["air_temperature_qc_agg"][:]
        times = pd.to_datetime(file["time"][:], unit="s")
    prior = world("t", 15, {"standard_name": "air_temperature"}, time=times[3000].to_numpy())
    result = prior.da.observe(path, time_window="10000D")
    good = ~np.ma.getmaskarray(values) & np.isin(flags, [1, 2])
    np.testing.assert_allclose(used(result), values[good])
    near = abs(times - times[3000]) <= pd.Timedelta("3h")
    assert counts(prior.da.observe(path))["used"] == (good & near).sum()


def test_copernicus_platform(data):
    path, noon = data / "obs/AR_TS_MO_Draugen_202307.nc", np.datetime64("2023-07-10T12", "ns")
    source = xr.load_dataset(path)
    near = abs(source.TIME - noon) <= np.timedelta64(3 * 3600 + 1, "s")
    wanted = source.VAVH.where(near & source.VAVH_QC.isin([1, 2])).values
    attrs = {"standard_name": "sea_surface_wave_significant_height"}
    result = world("hs", 2, attrs, time=noon).da.observe(path)
    np.testing.assert_allclose(used(result), wanted[np.isfinite(wanted)])
    assert len(used(result)) > 30 and np.allclose(result.obs_latitude, source.LATITUDE[0])


@pytest.mark.parametrize("as_tree", [False, True])
def test_ioda(data, as_tree):
    path = data / "obs/sfc_tv_obs_2018041500.nc4"
    with netCDF4.Dataset(path) as file:
        values, errors, flags = (
            file[f"{k}/virtual_temperature"][:] for k in ("ObsValue", "ObsError", "PreQC")
        )
    prior = world("virtual_temperature", 285, time=np.datetime64("2018-04-15", "ns"))
    with xr.open_datatree(path) as tree:
        result = prior.da.observe(tree if as_tree else path, outlier_threshold=None)
    np.testing.assert_allclose(used(result), values[flags <= 3])
    np.testing.assert_allclose(used(result, "obs_error"), errors[flags <= 3])
    assert counts(result).get("flagged", 0) == (flags > 3).sum()


def test_dart(data):
    path = data / "obs/obs_seq.final.ascii.small"
    levels = {"plev": ("plev", [1000.0, 100.0], {"units": "hPa"})}
    levels["time"] = np.datetime64("1601-01-01") + np.timedelta64(153005 * 86400 + 75603, "s")
    prior = xr.merge(
        world(name, mean, {"standard_name": standard}, **levels)
        for name, mean, standard in [
            ("t", 230, "air_temperature"),
            ("u", 10, "eastward_wind"),
            ("v", 0, "northward_wind"),
        ]
    )
    result = prior.da.observe(path, outlier_threshold=None)
    rejected = sum(
        record.split()[1 + 84].startswith(("6", "7"))
        for record in path.read_text().split(" OBS ")[1:]
    )
    assert result.sizes["obs"] == 10 and counts(result)["used"] == 10 - rejected
    first = result.isel(obs=0)
    assert (first.obs_variable, first.obs_error, first.obs_plev) == ("t", 1.0, 239.5)
    assert first.obs_latitude == pytest.approx(np.rad2deg(0.6983062337229312))
    assert first.obs_time == levels["time"] and result.obs_value[1] == pytest.approx(18.4)


@pytest.mark.parametrize(
    ("name", "time"),
    [("ndbc_latest.txt", "2018-07-30T21"), ("ndbc_realtime_drift.txt", "2018-07-20T12")],
)
def test_ndbc(data, name, time):
    source = pd.read_csv(data / "obs" / name, sep=r"\s+", skiprows=[1], na_values="MM")
    clock = source.hhmm if "hhmm" in source else 100 * source.hh + source.mm
    days = pd.to_datetime({"year": 2018, "month": source.MM, "day": source.DD})
    times = days + pd.to_timedelta(clock // 100 * 60 + clock % 100, "min")
    near = abs(times - pd.Timestamp(time)) <= pd.Timedelta("3h")
    prior = world("sst", 295, {"units": "K"}, time=np.datetime64(time, "ns"))
    result = prior.da.observe(data / "obs" / name, columns={"WTMP": "sst"})
    np.testing.assert_allclose(used(result), source.WTMP[near].dropna() + 273.15)
    winds = xr.merge(world(k, 0, time=np.datetime64(time, "ns")) for k in ("u10", "v10"))
    east = winds.da.observe(data / "obs" / name).obs_value.values[::2]
    known = source.WDIR.notna()
    np.testing.assert_allclose(
        east[known], (-source.WSPD * np.sin(np.deg2rad(source.WDIR)))[known], atol=1e-9
    )


def test_vlinder_with_its_stations_in_another_file(data):
    files = [data / f"obs/vlinder_{part}.csv" for part in ("values", "stations")]
    source = pd.read_csv(files[0]).merge(pd.read_csv(files[1]), on="Vlinder", how="left")
    times = pd.to_datetime(source.Datum + " " + source["Tijd (UTC)"])
    near = source[abs(times - pd.Timestamp("2022-09-02 12:00")) <= pd.Timedelta("3h")]
    prior = world("t", 20, time=np.datetime64("2022-09-02T12", "ns"))
    result = prior.da.observe(files, columns={"Temperatuur": "t"})
    near = near.dropna(subset=["Temperatuur", "lat"])
    np.testing.assert_allclose(used(result), near.Temperatuur)
    np.testing.assert_allclose(used(result, "obs_latitude"), near.lat)
    assert len(near) > 100 and list(used(result, "obs_id")) == list(near.Vlinder)


def test_catchments(data):
    source = xr.load_dataset(path := data / "obs/catchments.nc")
    day = source.isel(time=400)
    prior = (day.Qmmd.fillna(1) + xr.DataArray([-0.1, 0.1], dims="member")).to_dataset(name="q")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = prior.da.observe(path, columns={"Qmmd": "q"})
    np.testing.assert_allclose(used(result), day.Qmmd.dropna("basin"))
    np.testing.assert_allclose(used(result, "obs_prior_mean"), used(result))
