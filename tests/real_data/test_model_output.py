"""Real model files, with observations as users have them, against calculations made by hand."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import xrda

GEOD = pyproj.Geod(a=6371e3, f=0)


@pytest.fixture
def load(data):
    return lambda name, **options: xr.load_dataset(data / "models" / name, **options)


def around(ds, names, size=0.01):
    """Two members whose mean is the file's own state."""
    step = xr.DataArray([-size, size], dims="member")
    return ds.assign({k: (ds[k].astype(float) + step).assign_attrs(ds[k].attrs) for k in names})


def predicted(prior, **columns):
    obs = pd.DataFrame(columns, range(max(map(np.size, columns.values()))))
    return prior.da.observe(obs).obs_prior_mean.values


def turned(u, v, angle):
    return [u * np.cos(angle) - v * np.sin(angle), u * np.sin(angle) + v * np.cos(angle)]


def heading(lat, lon, j, i):
    """From east to the grid's first axis."""
    ahead = GEOD.inv(lon[j, i], lat[j, i], lon[j, i + 1], lat[j, i + 1])[0]
    behind = GEOD.inv(lon[j, i], lat[j, i], lon[j, i - 1], lat[j, i - 1])[0]
    return np.angle(np.exp(-1j * np.deg2rad(ahead - 90)) - np.exp(-1j * np.deg2rad(behind - 90)))


@pytest.mark.parametrize("step", [0, 3])
def test_wrf(load, step):
    ds = load("wrfout.nc")
    prior, one, (j, i) = around(ds, ["T", "U", "V", "U10", "V10"]), ds.isel(Time=step), (20, 30)
    at = {"lat": float(one.XLAT[j, i]), "lon": float(one.XLONG[j, i])}
    at["time"] = one.Times.item().decode().replace("_", " ")
    pressure, theta = (one.P + one.PB)[:, j, i].values, one["T"][:, j, i].values
    wanted = np.interp(-np.log(8e4), -np.log(pressure), theta)
    np.testing.assert_allclose(predicted(prior, **at, pressure=800.0, T=0.0), wanted, atol=2e-3)
    edges = (one.PH + one.PHB)[:, j, i].values / 9.81
    heights = (edges[1:] + edges[:-1]) / 2
    u = np.interp(1500, heights, one.U[:, j, i : i + 2].mean("west_east_stag"))
    v = np.interp(1500, heights, one.V[:, j : j + 2, i].mean("south_north_stag"))
    angle = heading(one.XLAT.values, one.XLONG.values, j, i)
    winds = {"eastward_wind": 0.0, "northward_wind": 0.0}
    found = predicted(prior, **at, altitude=1500.0, **winds)
    np.testing.assert_allclose(found, turned(u, v, angle), atol=0.05)
    low = turned(float(one.U10[j, i]), float(one.V10[j, i]), angle)
    np.testing.assert_allclose(predicted(prior, **at, height=10.0, **winds), low, atol=0.02)
    assert "Vector: (U, V) along the grid" in repr(prior.da) and "pressure" in repr(prior.da)


def test_roms(load):
    ds = load("Nordic_subset.nc").isel(ocean_time=0)
    prior = around(ds, ["temp", "u", "v"])
    wet = ds.mask_rho.rolling(eta_rho=5, xi_rho=5, center=True).min() > 0.5
    j, i = np.unravel_index(np.nanargmax(ds.h.where(wet)), ds.h.shape)
    h, zeta, hc = float(ds.h[j, i]), float(ds.zeta[j, i]), float(ds.hc)
    depth = -(zeta + h) * ((hc * ds.s_rho + h * ds.Cs_r) / (hc + h)).values
    at = {"lat": float(ds.lat_rho[j, i]), "lon": float(ds.lon_rho[j, i])}
    temp = ds.temp[:, j, i].values
    found = predicted(prior, **at, depth=[0.0, 50.0, h + 20], temp=5.0)
    np.testing.assert_allclose(found, [temp[-1], np.interp(-50, -depth, temp), np.nan], atol=1e-3)
    u, v = float(ds.u[-1, j, i - 1 : i + 1].mean()), float(ds.v[-1, j - 1 : j + 1, i].mean())
    flow = {"eastward_sea_water_velocity": 0.0, "northward_sea_water_velocity": 0.0}
    wanted = turned(u, v, float(ds.angle[j, i]))
    np.testing.assert_allclose(predicted(prior, **at, depth=0.0, **flow), wanted, atol=3e-3)
    j, i = np.argwhere(ds.mask_rho.values < 0.5)[5]
    ashore = {"lat": float(ds.lat_rho[j, i]), "lon": float(ds.lon_rho[j, i])}
    assert np.isnan(predicted(prior, **ashore, depth=0.0, temp=5.0)).all()
    assert "by mask_rho" in repr(prior.da)


def test_meps(load):
    ds = load("meps.nc").isel(time=0)
    mean, (j, i) = ds.mean("ensemble_member").squeeze(), (3, 2)
    at = {"lat": float(ds.latitude[j, i]), "lon": float(ds.longitude[j, i])}
    pressure = (mean.ap + mean.b * mean.surface_air_pressure[j, i]).values
    u, v = (np.interp(np.log(5e4), np.log(pressure), mean[f"{k}_wind_ml"][:, j, i]) for k in "xy")
    angle = heading(ds.latitude.values, ds.longitude.values, j, i)
    found = predicted(ds, **at, pressure=500.0, wind_speed=5.0, wind_direction=90.0)
    np.testing.assert_allclose(found, turned(u, v, angle), atol=0.02)
    ground = float(mean.surface_geopotential[j, i]) / 9.80665
    found = predicted(ds, **at, altitude=ground + 200, air_temperature_2m=280.0)
    np.testing.assert_allclose(found, mean.air_temperature_2m[j, i] - 1.3, atol=0.01)


def test_cam_over_tibet(load):
    ds = load("vinth2p.nc", decode_times=False).isel(time=0)
    column = ds.sel(lat=33, lon=88, method="nearest")
    pressure = column.hyam * 1e5 + column.hybm * column.PS
    wanted = np.interp(np.log(4e4), np.log(pressure), column["T"])
    at = {"lat": float(column.lat), "lon": float(column.lon)}
    found = predicted(around(ds, ["T"]), **at, pressure=[400.0, 850.0], T=240.0)
    np.testing.assert_allclose(found, [wanted, np.nan], atol=1e-3)


def test_fvcom(load):
    ds = load("fvcom.nc").isel(time=0)
    prior, face = around(ds, ["temp", "u", "v"]), 400
    nodes = ds.nv[:, face].values - 1
    depth = -(ds.siglay * (ds.h + ds.zeta)).isel(node=nodes)
    target = float(depth[10].min())
    columns = [np.interp(target, depth[:, k], ds.temp[:, node]) for k, node in enumerate(nodes)]
    at = {"lat": float(ds.lat[nodes].mean()), "lon": float(ds.lon[nodes].mean()), "depth": target}
    np.testing.assert_allclose(predicted(prior, **at, temp=9.0), np.mean(columns), atol=2e-3)
    at |= {"lat": float(ds.latc[face]), "lon": float(ds.lonc[face])}
    wanted = np.interp(target, depth.mean("node"), ds.u[:, face])
    found = predicted(prior, **at, eastward_sea_water_velocity=0.0)
    np.testing.assert_allclose(found, wanted, atol=2e-3)


def test_fesom_with_its_mesh_in_another_file(load):
    mesh = load("fesom.mesh.diag.nc")
    files = [load(f"{name}.fesom.1948.nc").isel(time=0) for name in ("temp", "u")]
    ds = xr.merge([*files, mesh], compat="override", join="override")
    prior = around(ds, ["temp", "u"])
    node = int(np.flatnonzero((mesh.nlevels_nod2D > 15) & (mesh.nlevels_nod2D < 25))[0])
    at = {"lat": float(mesh.lat[node]), "lon": float(mesh.lon[node])}
    wanted = np.interp(33.0, ds.nz1, ds.temp[:, node])
    found = predicted(prior, **at, depth=[33.0, 5000.0], temp=5.0)
    np.testing.assert_allclose(found, [wanted, np.nan], atol=1e-6)
    assert np.isnan(predicted(prior, lat=45.0, lon=90.0, depth=10.0, temp=5.0)).all()  # in Asia
    nodes = mesh.face_nodes[:, 3000].values.astype(int) - 1
    north, east = np.deg2rad([mesh.lat[nodes], mesh.lon[nodes]])
    ring = np.mean(np.cos(north) * np.exp(1j * east))
    lat, lon = np.rad2deg([np.arctan2(np.sin(north).mean(), abs(ring)), np.angle(ring)])
    found = predicted(prior, lat=lat, lon=lon, depth=float(ds.nz1[0]), u=0.0)
    np.testing.assert_allclose(found, ds.u[0, 3000], atol=1e-6)


@pytest.mark.parametrize(
    ("place", "dim"), [("Cell", "nCells"), ("Edge", "nEdges"), ("Vertex", "nVertices")]
)
def test_mpas(load, place, dim):
    mesh = load("mpas_mesh.nc")
    prior = around(mesh.assign(q=(dim, np.sin(mesh[f"lat{place}"].values))), ["q"])
    lat, lon = np.random.default_rng(0).uniform([[-85], [0]], [[85], [360]], (2, 200))
    found = predicted(prior, lat=lat, lon=lon, q=0.0)
    np.testing.assert_allclose(found, np.sin(np.deg2rad(lat)), atol=0.02)  # cells of 1,900 km


def test_cubed_sphere(load):
    ds = load("test-c12.native.nc4").isel(time=0)
    column = ds.isel(nf=4, Ydim=3, Xdim=11)
    at = {"lat": float(column.lats), "lon": float(column.lons)}
    wanted = np.interp(-np.log(333), -np.log(ds.lev), column["T"])
    found = predicted(around(ds, ["T"]), **at, pressure=333.0, T=250.0)
    np.testing.assert_allclose(found, wanted, atol=1e-3)
    prior = around(ds.assign(q=np.sin(np.deg2rad(ds.lats)).drop_attrs()), ["q"])
    lat, lon = np.random.default_rng(0).uniform([[-89], [0]], [[89], [360]], (2, 500))
    found = predicted(prior, lat=lat, lon=lon, q=0.0)
    np.testing.assert_allclose(found, np.sin(np.deg2rad(lat)), atol=0.01)


def test_wind_direction(load):
    ds = load("wind_direction.nc")
    angles = (ds.wind_from_direction - ds.wind_from_direction[0, 20, 20]) % 360  # about north
    ds["wind_from_direction"] = angles.assign_attrs(ds.wind_from_direction.attrs)
    crs = pyproj.CRS.from_cf(ds.lambert_azimuthal_equal_area.attrs)
    back = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    lon, lat = back.transform(
        ds.projection_x_coordinate[20].item(), ds.projection_y_coordinate[20].item()
    )
    obs = pd.DataFrame({"lat": [lat], "lon": lon, "wind_from_direction": 355.0, "error": 2.0})
    result = ds.da.assimilate(obs, "etkf")
    before, after = (
        (one.wind_from_direction.values[:, 20, 20] + 180) % 360 - 180 for one in (ds, result)
    )
    assert result.obs_prior_mean.item() - 360 == pytest.approx(before.mean(), abs=1e-3)
    gain = before.var(ddof=1) / (before.var(ddof=1) + 4)
    assert after.mean().item() == pytest.approx(
        before.mean() + gain * (-5 - before.mean()), abs=1e-3
    )
    assert result.wind_from_direction.min() >= 0 and result.wind_from_direction.max() <= 360


def test_basins_by_name(load):
    ds = load("q_sim.nc").isel(time=slice(100, 103))
    named = {"basin_name": [ds.basin_name.item(), "elsewhere"], "time": ds.time.values[1]}
    found = predicted(around(ds, ["q_sim"]), **named, q_sim=1.0)
    np.testing.assert_allclose(found, [ds.q_sim[1, 0], np.nan])


@pytest.mark.parametrize("chunked", [False, True])
def test_an_update_on_real_levels_draws_towards_a_profile(load, chunked):
    ds = load("Nordic_subset.nc").isel(ocean_time=0)
    model = xrda.Exponential(range=60, vertical_range=100, variance=0.25)
    flat = xrda.Exponential(range=60, variance=1e-3)
    prior = ds.da.sample({"temp": model, "zeta": flat}, members=16, seed=0)
    j, i = np.unravel_index(np.argmax(ds.h.values[2:-2, 2:-2]), (17, 27))
    obs = pd.DataFrame({"depth": [5.0, 30.0, 80.0], "temp": 0.0, "error": 0.1})
    obs = obs.assign(lat=float(ds.lat_rho[j + 2, i + 2]), lon=float(ds.lon_rho[j + 2, i + 2]))
    obs["temp"] = prior.da.observe(obs).obs_prior_mean.values + 0.5
    result = (prior.chunk(s_rho=10) if chunked else prior).da.assimilate(obs, seed=0)
    assert bool(result.temp.chunks) == chunked
    np.testing.assert_allclose(result.obs_analysis_mean, obs.temp, atol=0.15)
    land = ds.mask_rho < 0.5
    xr.testing.assert_equal(result.temp.where(land), prior.temp.where(land))


@pytest.mark.parametrize(
    ("file", "name", "place"),
    [
        ("Nordic_subset.nc", "temp", {"lat": 67.2, "lon": 13.6, "depth": 20.0}),
        ("vinth2p.nc", "T", {"lat": 10.0, "lon": 160.0, "pressure": 500.0}),
    ],
)
def test_whole_files_joined_along_members(load, file, name, place):
    ds = load(file, decode_times=file != "vinth2p.nc")
    time = ds[name].dims[0]
    files = [ds.assign({name: ds[name].copy(data=ds[name].values + step)}) for step in (-1, 0, 1)]
    joined = xr.concat(files, "member", data_vars="all")
    obs = pd.DataFrame({**place, "time": ds[time].values[:1], name: float(ds[name].mean())})
    result = joined.da.assimilate(obs, "etkf", obs_error=30.0)
    expected = predicted(around(ds.isel({time: 0}), [name]), **place, **{name: 0.0})
    assert result.obs_status.item() == 0
    np.testing.assert_allclose(result.obs_prior_mean, expected, rtol=1e-5)
