"""Bounds, sums, storms, heavy tails and censored values."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import xrda
from tests import cases
from xrda.grid.bounds import bounds_of

SIDE = 16


def normal(seed, members=21, length=8.0, side=SIDE):
    field = cases.planar(side, side, members, length, seed).t.transpose("member", ...) - 280
    return field.drop_attrs()


def split(every):
    return every.isel(member=slice(-1)), every.isel(member=-1, drop=True)


def gauges(truth, name, count=60, error=0.3, seed=0):
    rng = np.random.default_rng(seed)
    table = truth[name].to_dataframe().sample(count, random_state=rng).reset_index()
    return table[["x", "y"]].assign(**{name: rng.normal(table[name], error)}, error=error)


def snowpack(seed):
    """Two layers that are often bare, their total, and a variable that nothing observes."""
    low, high = (10 * (normal(seed + k, length=4.0 + 8 * k) + 0.7).clip(0) for k in (0, 1))
    every = xr.Dataset({"low": low, "high": high, "swe": low + high, "t": normal(seed + 2)})
    for name in ("low", "high", "swe"):
        every[name].attrs["standard_name"] = "surface_snow_amount"
    return split(every)


@pytest.mark.filterwarnings("ignore::xrda.XrdaWarning")
@given(seed=st.integers(0, 1000), route=st.sampled_from(["memory", "dask", "split", "cycle"]))
@settings(max_examples=8, deadline=None, derandomize=True)
def test_bounds_and_sums_hold_on_every_route(seed, route):
    prior, truth = snowpack(seed)
    obs = gauges(truth, "swe", error=1.0)
    if route == "cycle":
        dated = pd.concat([obs.assign(time=time) for time in range(1, 9)])
        result = prior.assign_coords(time=0).da.cycle(lambda s, *_: 0.9 * s, dated, seed=0)
    else:
        with dask.config.set({"xrda.task-size": "60 kB" if route == "split" else "1 GB"}):
            given = prior if route == "memory" else prior.chunk(x=8)
            result = given.da.assimilate(obs, seed=0).compute()
    assert min(result[name].min() for name in ("low", "high", "swe")) == 0
    assert abs(result.low + result.high - result.swe).max() < 1e-4
    assert result.t.min() < 0 and abs(result.swe_increment).max() > 1


def test_fractions_still_sum_to_one():
    shares = np.exp(xr.concat([normal(k, length=3.0 + 5 * k) for k in range(3)], "kind"))
    shares = shares / shares.sum("kind")
    prior, truth = split(shares.assign_coords(kind=["a", "b", "c"]).to_dataset("kind"))
    result = prior.da.assimilate(gauges(truth, "a", error=0.03), seed=0)
    np.testing.assert_allclose(result.a + result.b + result.c, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"standard_name": "sea_ice_area_fraction", "units": "%"}, {0, 100}),
        ({"standard_name": "lwe_thickness_of_precipitation_amount"}, {0}),
        ({"standard_name": "mole_concentration_of_nitrate_in_sea_water"}, {0}),
        ({"standard_name": "tendency_of_surface_snow_amount"}, set()),
        ({"standard_name": "ocean_heat_content"}, set()),
        ({"standard_name": "air_temperature"}, set()),
    ],
)
def test_standard_names_imply_bounds(attrs, expected):
    candidates = bounds_of(xr.Dataset({"v": ((), 1.0, attrs)}), ["v"], None).get("v", [])
    assert {end for bounds in candidates for end in bounds[:2] if np.isfinite(end)} == expected


def ice(seed=0):
    every = (0.5 + 0.6 * normal(seed)).clip(0, 1).astype("f4").to_dataset(name="ice")
    prior, truth = split(every)
    return prior, gauges(truth, "ice", error=0.05)


def test_a_valid_range_is_kept_recorded_and_remembered(tmp_path):
    prior, obs = ice()
    prior.ice.attrs["valid_range"] = np.array([0, 1], "f4")
    prior.da.assimilate(obs, seed=0).to_netcdf(tmp_path / "first.nc")
    first = xr.load_dataset(tmp_path / "first.nc")
    assert first.ice_bounding > 0 or first.ice_out_of_bounds > 0.01
    for result in (first, first.da.assimilate(obs.assign(x=obs.x // 2), inflation=2, seed=0)):
        assert (result.ice.min(), result.ice.max()) == (0, 1)
        assert result.obs_analysis_mean.max() <= 1 + 1e-6
    assert prior.da.configure(bounds=False).da.assimilate(obs, seed=0).ice.max() > 1


def test_named_methods_keep_stated_bounds_and_warn_of_detected_ones():
    prior, obs = ice()
    stated = prior.da.configure(bounds={"ice": (0.1, None)}).da.assimilate(obs, "letkf")
    assert 0.1 <= float(stated.ice.min()) < 0.1001 and stated.ice.max() > 1
    prior.ice.attrs["standard_name"] = "sea_ice_area_fraction"
    with pytest.warns(xrda.XrdaWarning, match="leave the bounds"):
        assert prior.da.assimilate(obs, "letkf").ice.min() < 0
    anomalies = (prior - 0.5).assign(ice=lambda state: state.ice.assign_attrs(prior.ice.attrs))
    assert anomalies.da.assimilate(obs.assign(ice=obs.ice - 0.5)).ice.min() < -0.4


@pytest.mark.parametrize("bounds", [True, {"ice": 0}, {"ice": (1, 0)}, {"snow": (0, 1)}])
def test_bad_bounds(bounds):
    with pytest.raises(xrda.InputError, match="bounds"):
        ice()[0].da.configure(bounds=bounds)


def test_held_out_members_find_the_transform_of_a_skewed_field():
    prior, truth = split(np.exp(1.3 * normal(0, 31, 12.0, 24)).to_dataset(name="c"))
    obs = gauges(truth, "c", 150, error=0.05)
    chosen = prior.da.configure(bounds={"c": (0, None)}).da.assimilate(obs, inflation=1, seed=0)
    results = chosen, prior.da.assimilate(obs, transform="log"), prior.da.assimilate(obs).clip(0)
    ours, by_log, clipped = (float(result[["c"]].da.verify(truth).c_crps) for result in results)
    assert chosen.c_bounding > 0 and ours < 1.05 * by_log < clipped


def test_a_match_keeps_bounds_in_what_the_model_gets():
    prior, _ = ice()

    def forward(state):
        assert state.ice.min() >= 0 and state.ice.max() <= 1
        return state.ice.isel(y=4, x=[2, 9]).drop_vars(["x", "y"])

    table = pd.DataFrame({"value": [0.99, 0.01], "error": 0.05})
    matched = prior.da.configure(bounds={"ice": (0, 1)}).da.history_match(forward, table, seed=0)
    assert matched.misfit[-1] < 2


def storm():
    prior, truth = split((2 * normal(0, 31, side=24).clip(0) ** 1.5).to_dataset(name="rain"))
    cell = 60 * np.exp(-((truth.x - 12) ** 2 + (truth.y - 12) ** 2) / 10)
    obs = gauges(truth + cell, "rain", 150, error=1.0)
    return prior, obs, obs.rain > 20


@pytest.mark.parametrize("transform", [None, "anamorphosis"])
def test_gauges_that_agree_on_a_storm_are_believed_and_a_lone_one_is_not(transform):
    prior, obs, core = storm()
    lone = ((obs.x - 12) ** 2 + (obs.y - 12) ** 2).idxmax()
    obs.loc[lone, "rain"] = 55.0
    result = prior.da.assimilate(obs, transform=transform, seed=0)
    assert core.sum() > 5 and np.flatnonzero(result.obs_status).tolist() == [lone]
    assert result.obs_analysis_mean[core.values].mean() > 0.7 * obs.rain[core].mean()


def test_outliers_side_by_side_are_named():
    prior, truth = split(normal(0, side=24).to_dataset(name="t"))
    obs = gauges(truth, "t", 200)
    near = (((obs.x - 12) ** 2 + (obs.y - 12) ** 2).nsmallest(5)).index
    obs.loc[near, "t"] = [40, -40, 40, -40, 400]
    with pytest.warns(xrda.XrdaWarning, match="side by side"):
        prior.da.assimilate(obs, seed=0)


def test_heavy_tails_are_weighed_down_and_normal_errors_are_not():
    ratios = []
    for seed in range(3):
        prior, truth = split(normal(seed, 41, 30.0, 24).to_dataset(name="t"))
        obs = gauges(truth, "t", 400, error=1e-9).assign(error=0.4)
        rng = np.random.default_rng(seed)
        assert "t_downweighted" not in prior.da.assimilate(obs.assign(t=rng.normal(obs.t, 0.4)))
        obs["t"] += 0.4 * rng.standard_t(2.5, len(obs))
        ours, plain = (
            prior.da.assimilate(obs, method, inflation=1, seed=0).da.verify(truth).t_rmse
            for method in ("enif", xrda.EnIF(tolerance=2e-5))
        )
        ratios.append(ours / plain)
    assert np.mean(ratios) < 0.97


@pytest.mark.parametrize("verb", ["assimilate", "cycle", "history_match"])
@pytest.mark.parametrize("sign", "<>")
def test_a_censored_value_gives_the_truncated_posterior(verb, sign):
    scores = stats.norm.ppf((np.arange(400) + 0.5) / 400)
    prior = xr.Dataset({"c": ("member", scores)})
    table = pd.DataFrame({"c": [f"{sign}0.3"], "error": 0.02})
    if verb == "history_match":
        result = prior.da.history_match(lambda state: state.c.expand_dims("obs"), table, seed=0)
    elif verb == "cycle":
        result = prior.assign_coords(time=0).da.cycle(lambda s, *_: s, table.assign(time=1), "etkf")
    else:
        result = prior.da.assimilate(table, "etkf")
    exact = stats.truncnorm(*((-np.inf, 0.3) if sign == "<" else (0.3, np.inf)))
    # A match moves each member no further than it must, so it is only near the posterior.
    tolerance = 0.45 if verb == "history_match" else 0.01
    assert float(result.c.mean()) == pytest.approx(exact.mean(), abs=tolerance)
    assert float(result.c.std()) == pytest.approx(exact.std(), abs=tolerance)
    assert result.obs_censored.values.tolist() == [sign]


SPELLINGS = [
    lambda below, text: {"c": np.where(below, "< 1.0", text)},
    lambda below, text: {"c": np.where(below, "ND", text), "detection_limit": 1.0},
    lambda below, text: {"c": np.where(below, "1", text), "remark_cd": np.where(below, "<", "E")},
    lambda below, text: {"c": np.where(below, "1", text), "censored": np.where(below, "<", "")},
]


@pytest.mark.parametrize("transform", [None, "log"])
def test_each_spelling_of_a_non_detect_keeps_clean_sites_clean(transform):
    prior, truth = split(np.exp(normal(3, 41)).to_dataset(name="c"))
    prior.c.attrs["standard_name"] = "mole_concentration_of_nitrate_in_sea_water"
    obs = gauges(0.7 * truth, "c", 80, error=1e-6).assign(error=0.1)
    below, text = obs.c.to_numpy() < 1, obs.c.round(3).astype(str)
    results = [
        prior.da.assimilate(obs.assign(**spell(below, text)), transform=transform, seed=0)
        for spell in SPELLINGS
    ]
    for result in results:
        xr.testing.assert_allclose(result.c, results[0].c)
    clean = results[0].obs_analysis_mean[below].mean()
    assert float(clean) == pytest.approx(obs.c[below].mean(), abs=0.15)
    scores = results[0].da.verify(obs.assign(**SPELLINGS[0](below, text)))
    assert scores.c_count == np.sum(~below)
    with pytest.warns(xrda.XrdaWarning, match="no limit"):
        prior.da.observe(obs.assign(c=np.where(below, "ND", text)))


@pytest.mark.parametrize("transform", ["log", "anamorphosis"])
def test_a_single_field_follows_its_stations_under_a_transform(transform):
    field = np.exp(normal(0)[0] + 1).drop_vars("member")
    obs = gauges((field * np.exp(0.6 * normal(1)[0])).to_dataset(name="v"), "v", 80, error=0.05)
    field = field.to_dataset(name="v")
    result = field.da.calibrate(obs, transform=transform).da.assimilate(obs, transform=transform)
    before, after = (abs(result.obs_value - result[f"obs_{k}_mean"]) for k in ("prior", "analysis"))
    assert after.mean() < 0.3 * before.mean()


def test_a_matrix_under_a_transform_is_linearised_until_it_holds():
    prior, truth = split(np.exp(0.8 * normal(0, 61, 4.0, 12)).to_dataset(name="s"))
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((50, 144), density=0.06, rng=rng).tocsr()
    obs = pd.DataFrame({"value": rng.normal(matrix @ truth.s.values.ravel(), 0.1), "error": 0.1})
    result = prior.da.assimilate(obs, operator=matrix, transform="log", inflation=1, seed=0)
    residual = matrix @ result.s.mean("member").values.ravel() - obs.value
    assert np.sqrt(np.mean(residual**2)) < 2 * 0.1


def test_a_falling_profile_stays_upright():
    level = xr.DataArray(np.arange(6.0), {"level": np.arange(6.0)})
    prior = (normal(0, side=6).isel(y=0, drop=True).rename(x="level") / 10 - level).rename("t")
    obs = pd.DataFrame({"level": [2.0], "t": -2.1, "error": 0.1})
    result = prior.da.assimilate(obs, "etkf", transform=xrda.Ordered("level"))
    assert result.t.diff("level").max() <= 0 and abs(result.t_increment).max() < 0.5


def test_a_column_mean_counts_at_every_level_whatever_the_vertical_radius():
    levels = xr.concat([normal(k, side=6) for k in range(8)], "depth")
    prior = levels.assign_coords(depth=10.0 * np.arange(8)).transpose("member", ...).rename("t")
    matrix = sparse.csr_array(np.tile(np.eye(36)[[14]], 8) / 8)
    obs = pd.DataFrame({"x": [2], "y": 2, "value": 1.0, "error": 0.2})
    narrow, unlimited = (
        prior.da.assimilate(
            obs, xrda.LETKF(localization=4.0, vertical_localization=depth), operator=matrix
        ).t_increment[:, 2, 2]
        for depth in (15.0, 1e9)
    )
    np.testing.assert_allclose(narrow[1:-1], unlimited[1:-1], rtol=0.05)
    np.testing.assert_allclose(narrow, unlimited, rtol=0.25)


@pytest.mark.parametrize("width", [1, 3])
def test_the_spde_does_not_cross_land(width):
    prior = normal(0).where(lambda field: (field.x < 8) | (field.x >= 8 + width)).rename("s")
    obs = pd.DataFrame({"x": [6, 7], "y": [5, 9], "s": 2.0, "error": 0.1})
    result = prior.da.fit_covariance("spde").da.assimilate(obs, "enkf", seed=0)
    assert abs(result.s_increment[:, 8 + width :]).max() < 1e-6 < 1 < result.s_increment.max()
