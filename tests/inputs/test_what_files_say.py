"""Flags, times, labels, periods and footprints, and a word for what is not understood."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xrda

NOON = np.datetime64("2020-06-01T12", "ns")
DRAWS = np.random.default_rng(0).normal(size=(5, 30))
DRAWS -= DRAWS.mean(axis=1, keepdims=True)
STEP = xr.DataArray(DRAWS[0], dims="member")
AT = {"lat": 42.0, "lon": 3.0}
GRID = xr.DataArray(np.zeros((3, 3)), {"lat": [41.0, 42, 43], "lon": [2.0, 3, 4]})
PRIOR = (GRID + STEP).to_dataset(name="t").assign_coords(time=NOON)


def table(**columns):
    return pd.DataFrame(AT | {"t": [0.1, 0.2]} | columns)


def status(obs, prior=PRIOR, **options):
    return prior.da.observe(obs, **options).obs_status.values.tolist()


@pytest.mark.parametrize(
    ("codes", "attrs"),
    [
        ([1, 4], {"flag_values": [1, 4], "flag_meanings": "PASS FAIL"}),
        ([0, 6], {"flag_masks": [1, 2, 4], "flag_meanings": "adjusted bad_sensor no_spike"}),
        ([b"2", b"3"], {"conventions": "Argo reference table 2", "standard_name": "status_flag"}),
        (["good", "suspect"], {"standard_name": "quality_flag"}),
    ],
)
def test_flags_are_read_by_their_meanings(codes, attrs):
    obs = xr.Dataset(
        {"t": ("n", [0.1, 0.2], {"ancillary_variables": "f"}), "f": ("n", codes, attrs), **AT}
    )
    assert status(obs) == [0, 9] and status(obs, quality=None) == [0, 0]
    assert status(obs, quality={"f": codes[1]}) == [9, 0]


def test_codes_that_cannot_be_interpreted_are_named_and_the_remedy_works():
    obs = table(t_qc=[1, 7], error=[1.0, np.nan])
    with pytest.warns(xrda.XrdaWarning, match=r"quality=\{'t_qc'"):
        assert status(obs) == [0, 0]
    assert PRIOR.da.assimilate(obs, "etkf", quality={"t_qc": [1]}).obs_status.values.tolist() == [
        0,
        9,
    ]
    with pytest.raises(xrda.InputError, match="quality= names"):
        status(obs, quality={"flag": [1]})


def test_adjusted_values_count_where_the_mode_says_so():
    obs = table(
        t_adjusted=[0.3, np.nan], t_qc=[4, 1], t_adjusted_qc=[1, np.nan], data_mode=["D", "R"]
    )
    found = PRIOR.da.observe(obs)
    assert found.obs_value.values.tolist() == [0.3, 0.2] and not found.obs_status.any()


def test_nines_are_missing_unless_the_prior_is_near_them():
    obs = table(t=[0.1, 999.9, 9999.9])
    assert status(obs) == [0, 1, 1] and status(
        obs.assign(t=[1001, 999.9, 9999.9]), PRIOR + 1000
    ) == [0, 0, 1]


@pytest.mark.parametrize(
    "columns",
    [
        {"gemessen": ["2020-06-01 12:00", "2020-06-01 00:00"]},
        {"Datum": "01.06.2020", "Uhrzeit": ["12:00", "00:00"]},
        {"YY": 20, "MM": 6, "DD": 1, "hh": [14, 15], "mm": [59, 1]},
        {"year": 2020, "month": 6, "day": 1, "time": ["12:00", "00:00"]},
        {"time": "2020-06-01 05:00", "timezone": ["America/Los_Angeles", "Europe/Paris"]},
        {"time": "2020-06-01 17:30", "utc_offset": ["+05:30", "-5"]},
        {"time": NOON, "dtime (s)": [0, 18000]},
    ],
)
def test_times_however_they_are_given(columns):
    assert status(table(**columns)) == [0, 5]


@pytest.mark.parametrize(
    ("columns", "kind"),
    [
        ({"sent": "2020-06-01", "read": "2020-06-02"}, "time"),
        ({"depth": [5.0, 500.0]}, "level"),
        ({"pressure": 850.0}, "level"),
        ({"sensor_flag": ["A", "B"]}, "flag"),
        ({"uom": "degF"}, "unit"),
        ({"averaging_period": 24}, "period"),
    ],
)
def test_an_unused_column_that_may_matter_is_named(columns, kind):
    with pytest.warns(xrda.XrdaWarning, match=f"looks like a {kind}"):
        status(table(**columns))
    assert status(table(**columns), columns=dict.fromkeys(columns, "unused")) == [0, 0]


def test_a_station_table_raises_no_warning_and_every_column_has_a_role():
    obs = table(name="a", pressure=[1013.0, 980.0], elevation=[3.0, 250.0], time=NOON, height=2.0)
    roles = PRIOR.da.observe(obs).column_role.to_series().to_dict()
    assert roles == {
        "lat": "latitude",
        "lon": "longitude",
        "t": "value of t",
        "time": "time",
        "elevation": "elevation",
    } | dict.fromkeys(["name", "pressure", "height"], "unused")


def test_a_surface_or_a_selected_depth_takes_only_its_own_rows():
    obs = table(depth=[2.0, 50.0])
    assert status(obs.rename(columns={"t": "sst"}), PRIOR.rename(t="sst")) == [0, 3]
    assert status(obs, PRIOR.assign_coords(depth=50.0)) == [3, 0]


def test_a_station_above_the_ground_is_colder():
    prior = PRIOR.rename(t="t2m").assign(orog=GRID + 500)
    obs = table(t=[-3.25, 0.0], elevation=[1000.0, -9999.0], error=0.5).rename(columns={"t": "t2m"})
    result = prior.da.assimilate(obs, "etkf")
    np.testing.assert_allclose(result.obs_prior_mean, [-3.25, 0], atol=1e-12)
    assert abs(result.t2m_increment).max() < 1e-12 and prior.da.verify(obs).t2m_rmse < 1e-12


def buckets():
    ends = NOON + np.arange(1, 5) * np.timedelta64(6, "h")
    amounts = xr.DataArray(DRAWS[1:] + np.arange(4)[:, None], {"time": ends}, ["time", "member"])
    prior = (amounts + GRID).to_dataset(name="t")
    prior.time.attrs["bounds"] = "edges"
    return prior.assign(edges=(("time", "nv"), np.c_[ends - np.timedelta64(6, "h"), ends]))


def period(first, last, statistic, value=8.0):
    start, end = (NOON + np.timedelta64(hours, "h") for hours in (first, last))
    return table(t=[value], start=start, end=end, statistic=statistic, error=0.5)


def exact(weights, value=8.0):
    covariance = np.cov(DRAWS[1:])
    gain = covariance @ weights / (weights @ covariance @ weights + 0.25)
    return np.arange(4) + gain * (value - weights @ np.arange(4))


@pytest.mark.parametrize(
    ("hours", "statistic", "weights"),
    [
        ((0, 24), "sum", [1, 1, 1, 1]),
        ((3, 15), "sum", [0.5, 1, 0.5, 0]),
        ((6, 24), "mean", [0, 1 / 3, 1 / 3, 1 / 3]),
    ],
)
def test_a_period_updates_all_its_times_as_kalman_would(hours, statistic, weights):
    weights = np.array(weights)
    value = weights @ np.arange(4) + 1
    result = buckets().da.assimilate(period(*hours, statistic, value), "etkf")
    np.testing.assert_allclose(result.t.sel(AT).mean("member"), exact(weights, value))


def test_periods_within_one_time_or_beyond_all():
    found = buckets().da.observe(pd.concat([period(12, 15, "sum"), period(12, 30, "sum")]))
    np.testing.assert_allclose(found.obs_prior_mean, [1, np.nan])
    assert found.obs_status.values.tolist() == [0, 5]


def test_a_total_against_a_rate():
    prior = buckets().rename(t="pr")
    prior["pr"] = (prior.pr / 21600).assign_attrs(units="kg m-2 s-1")
    found = prior.da.observe(period(0, 24, "sum", 6.0).rename(columns={"t": "pr (mm)"}))
    assert found.obs_prior_mean.item() == pytest.approx(found.obs_value.item())


def cycled(obs, method="etkf", stop=None, **options):
    amounts = buckets().drop_vars("edges")

    def model(state, start, end, rng):
        if end == stop:
            raise KeyboardInterrupt
        return state.assign(t=amounts.t.sel(time=end, drop=True))

    start = amounts.isel(time=0).assign_coords(time=NOON)
    return start.da.cycle(model, obs, method, times=amounts.time.values, seed=0, **options)


def test_a_cycle_keeps_the_total_itself():
    result = cycled(period(0, 24, "sum"), lag=3)
    assert result.obs_prior_mean == pytest.approx(6)
    np.testing.assert_allclose(result.t.sel(AT).mean("member"), exact(np.ones(4)))


def test_a_running_total_follows_the_analyses_within_it_and_survives_a_checkpoint(tmp_path):
    first = table(t=[1.0], time=NOON + np.timedelta64(6, "h"), error=0.5)
    obs = [first, period(0, 24, "sum")]
    result = cycled(obs)
    assert result.obs_prior_mean[1] == pytest.approx(6 + result.obs_analysis_mean[0])
    with pytest.raises(KeyboardInterrupt):
        cycled(obs, stop=NOON + np.timedelta64(18, "h"), checkpoint=tmp_path)
    xr.testing.assert_allclose(cycled(obs, checkpoint=tmp_path), result)


def test_a_function_across_separate_times_is_refused():
    obs = pd.DataFrame({"value": [8.0], "error": 0.5, "time": buckets().time.values[-1]})

    def total(ds):
        return ds.t.sel(AT).sum("time").expand_dims("obs")

    with pytest.raises(xrda.InputError, match="batch_dims"):
        buckets().da.assimilate(obs, "etkf", operator=total)
    result = buckets().da.configure(batch_dims=()).da.assimilate(obs, "etkf", operator=total)
    np.testing.assert_allclose(result.t.sel(AT).mean("member"), exact(np.ones(4)))


@given(st.floats(6, 30), st.floats(-4, 4))
def test_a_footprint_gives_the_mean_over_its_disc(diameter, centre):
    axis = np.arange(-20.0, 21)
    grid = xr.Dataset(coords={"x": axis, "y": axis})
    prior = ((grid.x - centre) ** 2 + grid.y**2 + STEP).to_dataset(name="t")
    found = prior.da.observe(
        pd.DataFrame({"x": [centre], "y": 0.0, "t": 0.0, "footprint": diameter})
    )
    assert found.obs_prior_mean == pytest.approx(diameter**2 / 8, abs=0.4, rel=0.01)


def test_coarse_pixels_are_means_of_the_valid_cells_under_them():
    values = np.random.default_rng(0).normal(size=(8, 8))
    values[0, 0] = np.nan
    fine = xr.DataArray(values, {"y": np.arange(8.0), "x": np.arange(8.0)})
    coarse = (
        fine.coarsen(x=4, y=4).mean().assign_attrs(cell_methods="area: mean").to_dataset(name="t")
    )
    for axis in "xy":
        coarse[f"{axis}_bnds"] = coarse[axis] + xr.DataArray([-2, 2], dims="nv")
        coarse[axis].attrs["bounds"] = f"{axis}_bnds"
    found = (fine + STEP).to_dataset(name="t").da.observe(coarse)
    np.testing.assert_allclose(found.obs_prior_mean, found.obs_value)


PARAMETERS = xr.Dataset({"a": STEP, "b": ("member", DRAWS[1])})


def wells(p):
    return xr.concat([p.a, p.b], pd.Index(["W1", "W2"], name="well")).assign_attrs(units="m")


@pytest.mark.parametrize("vectorized", [True, False])
def test_responses_are_matched_by_label_and_converted(vectorized):
    obs = pd.DataFrame({"well": ["W2", "W1"], "value (cm)": [100.0, -50.0], "error": 1.0})
    result = PARAMETERS.da.history_match(wells, obs, "etkf", steps=1, vectorized=vectorized)
    np.testing.assert_allclose([result.a.mean(), result.b.mean()], [-0.5, 1], atol=1e-3)
    np.testing.assert_allclose(result.obs_value, [1, -0.5])
    with pytest.raises(xrda.InputError, match="W3"):
        PARAMETERS.da.history_match(wells, obs.assign(well=["W3", "W1"]), vectorized=vectorized)


@pytest.mark.parametrize("bad", [np.nan, 1e12])
def test_a_member_without_a_sound_prediction_is_left_out(bad):
    responses, obs = wells(PARAMETERS), pd.DataFrame({"value": [1.0, 0.5], "error": 1.0})
    responses[0, 3] = bad
    with pytest.warns(xrda.XrdaWarning, match=r"member=\[3\]"):
        result = PARAMETERS.da.assimilate(obs.assign(variable="h"), "etkf", operator=responses)
    wanted = PARAMETERS.drop_isel(member=3).da.assimilate(obs, "etkf", operator=wells)
    np.testing.assert_allclose(result.a.drop_isel(member=3), wanted.a)
    assert result.a[3] == PARAMETERS.a[3]


def test_observations_that_can_change_nothing_get_a_word():
    with pytest.warns(xrda.XrdaWarning, match="no spread"):
        (0 * PRIOR).da.assimilate(table(error=0.01), "etkf")


@pytest.mark.parametrize(
    ("cause", "words"), [("units", "knots"), ("gross", "gross errors"), ("time", "time")]
)
def test_the_likelier_cause_comes_before_calibration(cause, words):
    noise = np.random.default_rng(0).normal(size=40)
    late = np.linspace(-3, 3, 40)
    values = {
        "units": (6 + noise / 2) / 0.5144,
        "gross": 6 + noise / 2 + 30 * (late == 3),
        "time": 6 + noise / 2 + 2 * late,
    }
    obs = table(t=values[cause], error=0.5, time=NOON + pd.to_timedelta(late, "h"))
    with pytest.warns(xrda.XrdaWarning, match=f"contradict.*{words}.*calibrate"):
        (PRIOR / 3 + 6).da.assimilate(obs, "etkf", outlier_threshold=None)


def zipped(path, raw):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.csv", raw)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, None])
def test_compressed_tables(tmp_path, pack):
    raw, path = b"station lat lon t\na 42 3 1.5\n", tmp_path / "a"
    path.write_bytes(pack(raw)) if pack else zipped(path, raw)
    assert PRIOR.da.observe(path).obs_value == 1.5
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(xrda.InputError, match="complete"):
        PRIOR.da.observe(path)


def test_usgs_with_its_site_file(tmp_path):
    (tmp_path / "q").write_text(
        "# remark\nagency_cd\tsite_no\tdatetime\ttz_cd\t12_00060\t12_00060_cd\n"
        "5s\t15s\t20d\t6s\t14n\t10s\n"
        "USGS\t0123\t2020-06-01 07:00\tCDT\t100\tP\nUSGS\t0999\t2020-06-01 07:00\tCDT\t5\tA\n"
    )
    (tmp_path / "s").write_text(
        "agency_cd\tsite_no\tdec_lat_va\tdec_long_va\n5s\t15s\t16s\t16s\nUSGS\t0123\t42\t3\n"
    )
    prior = PRIOR.assign(t=PRIOR.t.assign_attrs(units="m3 s-1"))
    found = prior.da.observe([tmp_path / "q", tmp_path / "s"], columns={"12_00060": "t"})
    assert found.obs_status.values.tolist() == [0, 2] and found.obs_time[0] == NOON
    assert found.obs_value[0] == pytest.approx(2.8316847) and found.obs_id[0] == "0123"


def test_a_workbook_and_a_geodataframe(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    obs = table(time=NOON, lat=[42.0, 42.5])
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Notes": ["from the field"]}).to_excel(book, sheet_name="about")
        obs.to_excel(book, sheet_name="data", startrow=2, index=False)
    points = geopandas.points_from_xy(obs.lon, obs.lat, crs=4326)
    frame = geopandas.GeoDataFrame(obs[["t", "time"]], geometry=points).to_crs(3857)
    for source in (tmp_path / "a.xlsx", frame):
        found = PRIOR.da.observe(source)
        np.testing.assert_allclose(found.obs_latitude, obs.lat)
        assert found.obs_value.values.tolist() == [0.1, 0.2] and (found.obs_time == NOON).all()
