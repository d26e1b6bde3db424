"""Levels that follow the terrain, vectors, land and restart files."""

import dask
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xrda
from xrda.cli.commands import main

X = np.arange(6.0)
STEP = xr.DataArray(np.linspace(-1, 1, 8), dims="member")
S = xr.DataArray([-0.9, -0.6, -0.3, -0.1], dims="k")
FLAT = xr.DataArray(np.ones((6, 6)), {"y": X, "x": X})
SLOPE = FLAT * (100 + 20 * FLAT.x)


def seen(prior, **columns):
    rows = max(map(np.size, columns.values()))
    return prior.da.observe(pd.DataFrame({"x": 2.0, "y": 3.0} | columns, range(rows)))


def parametric(standard, terms, levels):
    """A field that equals its own level."""
    attrs = {"standard_name": standard, "formula_terms": " ".join(f"{k}: {k}_" for k in terms)}
    ds = xr.Dataset({f"{k}_": one for k, one in terms.items()} | {"t": levels + STEP})
    return ds.assign_coords(k=("k", np.arange(4.0), attrs))


CURVE = (1 - 0.4) * np.sinh(3 * S) / np.sinh(3) + 0.4 * (
    np.tanh(3 * (S + 0.5)) / (2 * np.tanh(1.5)) - 0.5
)
OCEAN = {"eta": 0 * FLAT, "depth": SLOPE}
FORMULAS = [
    (
        "atmosphere_ln_pressure_coordinate",
        {"p0": 1e5, "lev": -S},
        1e5 * np.exp(S) * FLAT,
        "pressure",
    ),
    (
        "atmosphere_sigma_coordinate",
        {"sigma": -S, "ps": 500 * SLOPE, "ptop": 2e3},
        2e3 - S * (500 * SLOPE - 2e3),
        "pressure",
    ),
    (
        "atmosphere_hybrid_sigma_pressure_coordinate",
        {"ap": 1e3 - 1e3 * S, "b": -S, "ps": 500 * SLOPE},
        1e3 - S * (1e3 + 500 * SLOPE),
        "pressure",
    ),
    (
        "atmosphere_hybrid_height_coordinate",
        {"a": 1e3 * (1 + S), "b": -S, "orog": SLOPE},
        1e3 * (1 + S) - S * SLOPE,
        "altitude",
    ),
    (
        "atmosphere_sleve_coordinate",
        {"a": 1 + S, "b1": -S, "b2": S**2, "ztop": 1e3, "zsurf1": SLOPE, "zsurf2": FLAT},
        1e3 * (1 + S) - S * SLOPE + S**2,
        "altitude",
    ),
    ("ocean_sigma_coordinate", {"sigma": S} | OCEAN, -S * SLOPE, "depth"),
    (
        "ocean_s_coordinate",
        {"s": S, "a": 3.0, "b": 0.4, "depth_c": 20.0} | OCEAN,
        -20 * S - (SLOPE - 20) * CURVE,
        "depth",
    ),
    (
        "ocean_s_coordinate_g1",
        {"s": S, "C": CURVE, "depth_c": 20.0} | OCEAN,
        -20 * S - (SLOPE - 20) * CURVE,
        "depth",
    ),
    (
        "ocean_s_coordinate_g2",
        {"s": S, "C": CURVE, "depth_c": 20.0} | OCEAN,
        -SLOPE * (20 * S + SLOPE * CURVE) / (20 + SLOPE),
        "depth",
    ),
    (
        "ocean_sigma_z_coordinate",
        {"sigma": S.where(S > -0.5), "zlev": 100 * S, "depth_c": 60.0} | OCEAN,
        -S * xr.where(S > -0.5, 60, 100) * FLAT,
        "depth",
    ),
]


@pytest.mark.parametrize(
    ("standard", "terms", "levels", "kind"), FORMULAS, ids=[k[0] for k in FORMULAS]
)
def test_each_parametric_coordinate(standard, terms, levels, kind):
    wanted = levels.sel(x=2, y=3).values
    found = seen(parametric(standard, terms, levels), **{kind: wanted}, t=0.0)
    np.testing.assert_allclose(found.obs_prior_mean, wanted)


def ocean():
    return parametric(*FORMULAS[5][:3])


@given(st.floats(0, 5), st.floats(20, 90))
def test_each_column_is_read_at_its_own_levels(x, depth):
    assert seen(ocean(), x=x, depth=depth, t=0.0).obs_prior_mean == pytest.approx(depth)


def test_the_outer_layers_reach_the_surface_and_the_floor_and_no_further():
    found = seen(ocean(), depth=[0.0, 139.0, 141.0], t=0.0)
    np.testing.assert_allclose(found.obs_prior_mean, [14, 126, np.nan])
    assert found.obs_status.values.tolist() == [0, 0, 3]


def test_decibars_become_metres():
    levels = ("depth", [0.0, 1e4], {"units": "m"})
    grid = xr.Dataset(coords={"depth": levels, "lat": [29.0, 31.0], "lon": [0.0, 1.0]})
    prior = (
        (grid.depth + 0 * grid.lat * grid.lon + STEP).to_dataset(name="t").drop_attrs(deep=False)
    )
    obs = pd.DataFrame({"lat": [30.0], "lon": 0.5, "pres (dbar)": 1e4, "t": 0.0})
    assert prior.da.observe(obs).obs_prior_mean == pytest.approx(
        9712.653, abs=1e-3
    )  # UNESCO's check


def test_a_level_number_is_no_height_and_the_remedy_works():
    prior = (S * FLAT + STEP).to_dataset(name="t").rename(k="bottom_top")
    with pytest.raises(xrda.InputError, match=r"coords=\{'vertical'"):
        seen(prior, height=2.0, t=0.0)
    with pytest.raises(xrda.InputError, match="level numbers"):
        seen(prior, **{"level (m)": 2.0}, t=0.0)
    heights = ((1 + S) * SLOPE).rename(k="bottom_top").assign_attrs(standard_name="height")
    prior = prior.assign_coords(h=heights).da.configure(coords={"vertical": "h"})
    assert seen(prior, height=70.0, t=0.0).obs_prior_mean == pytest.approx(-0.5)


def test_altitude_needs_the_ground():
    height = xr.DataArray([10.0, 500.0], {"height": [10.0, 500.0]})
    prior = (height * FLAT + STEP).to_dataset(name="t")
    with pytest.raises(xrda.InputError, match="'elevation'"):
        seen(prior, altitude=240.0, t=0.0)
    prior = prior.assign(floor=SLOPE).da.configure(coords={"elevation": "floor"})
    found = seen(prior, altitude=[240.0, 100.0], t=0.0)
    np.testing.assert_allclose(found.obs_prior_mean, [100, np.nan])


def test_a_bare_number_against_pascals_gets_a_word():
    prior = (S * FLAT + STEP).to_dataset(name="t")
    prior = prior.assign_coords(k=("k", [9e4, 5e4, 500, 100], {"units": "Pa"}))
    with pytest.warns(xrda.XrdaWarning, match="obs_units"):
        seen(prior, k=500.0, t=0.0)
    assert seen(prior, pressure=500.0, t=0.0).obs_prior_mean == pytest.approx(-0.6)
    assert seen(prior, **{"pressure (hPa)": 500.0}, t=0.0).obs_prior_mean == pytest.approx(-0.6)


@pytest.mark.parametrize(
    "choice",
    [
        {"coords": {"vertical": "stray"}},
        {"mask": "stray"},
        {"variables": ["stray"]},
        {"coords": {"t": {"x": "stray"}}},
    ],
)
def test_a_choice_that_fits_nothing_is_refused(choice):
    with pytest.raises(xrda.InputError, match="stray"):
        ocean().assign(stray=(("a", "b"), np.ones((2, 2)))).da.configure(**choice)


def test_levels_that_move_are_read_again_in_a_cycle():
    def model(state, start, end, rng):
        return state.assign(eta_=state.eta_ + 140)

    obs = pd.DataFrame({"x": [2.0], "y": 3.0, "depth": 84.0, "t": 42.0, "time": 1.0, "error": 1.0})
    result = ocean().assign_coords(time=0.0).da.cycle(model, obs, "etkf")
    assert result.obs_prior_mean == pytest.approx(42)  # the water is twice as deep


def test_chunked_levels_and_masks_stay_lazy():
    prior = ocean().assign(eta_=0 * FLAT + STEP / 10, mask_rho=FLAT * (FLAT.x < 4))
    obs = pd.DataFrame({"x": [2.0, 5.0], "y": 3.0, "depth": 50.0, "t": 50.5, "error": 0.5})

    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set({"scheduler": refuse, "xrda.task-size": "2 kB"}):
        lazy, watched = (
            prior.chunk(x=3).da.assimilate(obs, seed=0),
            prior.chunk(x=3).da.observe(obs),
        )
    wanted = prior.da.assimilate(obs, seed=0)
    with dask.config.set({"xrda.task-size": "2 kB"}):
        xr.testing.assert_allclose(lazy.t.compute(), wanted.t, atol=1e-5)
    assert watched.obs_status.values.tolist() == wanted.obs_status.values.tolist() == [0, 4]


def winds(degrees):
    z = (X + 1j * X[:, None] - 2 - 3j) / 100 * np.exp(1j * np.deg2rad(degrees))
    other = STEP.copy(data=np.roll(STEP, 2))
    parts = {"x_wind": 3 * FLAT + STEP, "y_wind": 4 * FLAT + other}
    ds = xr.Dataset(
        {k: v.assign_attrs(standard_name=s) for k, (s, v) in zip("uv", parts.items(), strict=True)}
    )
    return ds.drop_vars(["x", "y"]).assign_coords(
        lat=(("y", "x"), z.imag), lon=(("y", "x"), z.real)
    )


@given(st.floats(-180, 180))
def test_winds_are_turned_to_east_and_north(degrees):
    wind = (3 + 4j) * np.exp(1j * np.deg2rad(degrees))
    whence = np.rad2deg(np.arctan2(-wind.real, -wind.imag)) % 360
    long = {"variable": ["eastward_wind", "northward_wind"], "value": [wind.real, wind.imag]}
    for columns in ({"wind_speed": [5.0], "wind_direction": whence}, long):
        found = winds(degrees).da.observe(pd.DataFrame(columns).assign(lat=0.0, lon=0.0))
        np.testing.assert_allclose(found.obs_value, [wind.real, wind.imag], atol=1e-9)
        np.testing.assert_allclose(found.obs_prior_mean, found.obs_value, atol=1e-4)


def test_a_column_named_like_a_turned_component_gets_a_word_whose_remedy_works():
    obs = pd.DataFrame({"lat": [0.0], "lon": 0.0, "u": 1.0})
    with pytest.warns(xrda.XrdaWarning, match="rotated by up to 90"):
        assert winds(90).da.observe(obs).obs_prior_mean == pytest.approx(3)
    found = winds(90).da.observe(obs, columns={"u": "eastward_wind"})
    assert found.obs_prior_mean == pytest.approx(-4)


def test_an_angle_is_updated_as_its_unwrapped_value_would_be():
    plain = (20 * STEP + 3 * (FLAT.x - 2.5) * FLAT).to_dataset(name="t")
    obs = pd.DataFrame({"x": [2.5], "y": 3.0, "t": -8.0, "error": 5.0})
    wanted = plain.da.assimilate(obs, "etkf").t % 360
    found = (plain % 360).da.assimilate(obs.assign(t=352.0), "etkf", transform="circular")
    np.testing.assert_allclose(found.t, wanted)


@pytest.mark.parametrize("together", [False, True])
def test_an_increment_crosses_land_only_if_the_sides_vary_together(together):
    field = xr.Dataset(
        {"t": (("y", "x"), np.zeros((20, 21)))}, {"x": np.arange(21.0), "y": np.arange(20.0)}
    )
    one, other = (field.da.sample(xrda.Exponential(25), members=30, seed=seed) for seed in (0, 1))
    prior = one.where(together | (one.x < 10), other).where(one.x != 10)
    obs = pd.DataFrame({"x": [9.0], "y": 10.0, "t": 2.0, "error": 0.2})
    step = abs(prior.da.assimilate(obs, seed=0).t_increment)
    beyond = float(step.sel(x=slice(11, None)).max() / step.max())
    assert beyond > 0.4 if together else beyond < 0.02


def test_a_field_is_not_taken_for_parameters_in_silence():
    prior = xr.Dataset({"t": FLAT + STEP, "u": xr.DataArray(np.ones(30), dims="edge") + STEP})
    obs = pd.DataFrame({"x": [2.0], "y": 3.0, "t": 1.5, "error": 1.0})
    with pytest.warns(xrda.XrdaWarning, match="'u' has no position"):
        prior.da.assimilate(obs, "etkf")
    assert prior.da.configure(coords={"u": {}}).da.assimilate(obs, "etkf").u_increment.all()
    xr.testing.assert_identical(
        prior.da.configure(variables="t").da.assimilate(obs, "etkf").u.variable, prior.u.variable
    )


@pytest.fixture
def restarts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, step in enumerate(STEP.values):
        with netCDF4.Dataset(f"m{number}.nc", "w", format="NETCDF3_64BIT_OFFSET") as file:
            file.physics = number
            file.createDimension("node", 36)
            file.createVariable("t", "i2", ("node",)).scale_factor = 1e-4
            file.createVariable("flag", "S1", ())[...] = "T"
            file["t"][:], file.createVariable("q", "f4", ("node",))[:] = step, step
    places = FLAT.stack(node=("y", "x"))
    xr.Dataset({"lat": ("node", places.y.values), "lon": ("node", places.x.values)}).to_netcdf(
        "grid.nc"
    )

    def run(value):
        pd.DataFrame({"lat": [2.0], "lon": 3.0, "t": value, "error": 0.01}).to_csv("o.csv")
        options = "--grid grid.nc --variable t --method etkf -q -o a{member}.nc"
        return main(["assimilate", *(f"m{k}.nc" for k in range(8)), "o.csv", *options.split()])

    return run


def test_a_restart_differs_from_its_input_in_the_updated_bytes_alone(restarts, tmp_path):
    assert restarts(0.5) == 0
    before, after = (np.fromfile(tmp_path / name, np.uint8) for name in ("m3.nc", "a3.nc"))
    assert len(before) == len(after) and 36 <= np.count_nonzero(before != after) <= 72
    np.testing.assert_allclose(xr.load_dataset("a3.nc").t, 0.5, atol=0.02)


def test_values_that_do_not_fit_a_restart_are_refused(restarts, tmp_path, capsys):
    assert restarts(4.0) == 1
    assert "packing" in capsys.readouterr().err and not list(tmp_path.glob("a*"))


def test_inspect_shows_roles_statuses_and_predictions(restarts, capsys):
    restarts(0.5)
    assert main(["inspect", "m0.nc", "m1.nc", "m7.nc", "o.csv", "--grid", "grid.nc"]) == 0
    text = capsys.readouterr().out
    assert "'lat': latitude" in text and "1 of 1 used" in text and "predicted -0.238" in text
