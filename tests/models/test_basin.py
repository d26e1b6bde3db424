import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xrda
from examples.papers import stratigraphy_log
from examples.papers.basins import TRANSFORM, draw_prior
from xrda.models import Basin, Wells, read_well_log

SMALL = Basin(shape=(12, 3), spacing=300.0)
WELL = Wells([(1500.0, 300.0)])


def members(count, seed=0, layers=5):
    mean = SMALL.initial_state(layers)
    return draw_prior(mean, count, seed, relief=20, reach=1000, sea=10, supply=30)


@given(st.integers(0, 1000))
def test_each_class_is_conserved(seed):
    start = members(1, seed).isel(member=0)
    end = SMALL(start, -5000.0, 0.0)
    thickness = end.elevation.diff("layer")
    sunk = 5000 * SMALL.subsidence * start.x / start.x[-1]
    eroded = (start.elevation[0] - sunk - end.elevation[0]).sum()
    supplied = np.trapezoid(start.supply, start.knot) / 1000 * 2 * 3
    expected = (supplied + eroded) * start.proportions[0, :, 0, 0]
    np.testing.assert_allclose(
        (thickness * end.proportions).sum(("layer", "x", "y")), expected, rtol=1e-9
    )
    assert thickness.min() >= 0 and end.sizes["layer"] == 6
    np.testing.assert_allclose(end.proportions.sum("grain"), 1)


def test_with_one_diffusivity_a_cosine_decays_at_its_rate():
    basin = Basin(
        shape=(40, 2), land=(100.0,) * 4, marine=(100.0,) * 4, subsidence=0.0, substeps=20
    )
    state, wave = basin.initial_state(10), np.cos(np.pi * (np.arange(40) + 0.5) / 40)
    state.supply[:], state.elevation[:] = 0.0, 10 * wave[:, None]
    top = basin(state, -10_000.0, 0.0).elevation[-1, :, 0]
    np.testing.assert_allclose(top, 10 * wave * np.exp(-100 * (np.pi / 4000) ** 2 * 1e4), atol=0.02)


def test_sand_stays_near_the_shore_and_a_high_sea_holds_it_back():
    basin = Basin(shape=(36, 2), spacing=200.0)
    state = basin.initial_state(10, relief=(10.0, -60.0))

    def reach(sea):
        end = basin(state.assign(sea_level=0 * state.sea_level + sea), -10_000.0, 0.0)
        volume = (end.elevation.diff("layer") * end.proportions).sum(("layer", "y"))
        return ((volume * end.x).sum("x") / volume.sum("x")).values

    assert np.all(np.diff(reach(0.0)) > 0) and reach(60.0)[0] < reach(0.0)[0]


def test_the_wells_quantities():
    end = SMALL(members(3), -5000.0, 0.0)
    wells = Wells(
        [(0, 0), (1450, 320)],
        ["top", "thickness", "proportions", "log_ratios", "gamma_ray"],
        block=2,
    )
    column = end.isel(member=1).sel(x=1500, y=300)
    tops, shares = column.elevation.values, column.proportions.values
    gamma = 2 / np.sum(1 / (shares[-2:] @ wells.gamma))
    expected = [
        tops[-1],
        tops[-1] - tops[0],
        *shares[-1],
        *np.log(shares[-1, :3] / shares[-1, 3]),
        gamma,
    ]
    np.testing.assert_allclose(wells(end)[1, 10:], expected)
    np.testing.assert_allclose(wells.observe(end.isel(member=1)).value[10:], expected)
    with pytest.raises(xrda.InputError, match="outside the grid"):
        Wells([(9000, 0)])(end)


def test_calibration_and_the_time_to_thickness_map():
    runs, true = SMALL(members(60), -5000.0, 0.0), Wells(WELL.places, gamma=(40, 60, 80, 100))
    log = true.columns(runs).gamma_ray.isel(layer=slice(1, None))
    found = WELL.calibrated(runs, log).columns(runs).gamma_ray.isel(layer=slice(1, None))
    assert abs(found - log).max() < 0.2 * log.std()
    curve = WELL.time_to_thickness(runs, 100.0)[0]
    assert (curve[0], curve[-1]) == (0, 100) and curve.diff("layer").min() >= 0
    log = xr.DataArray([10.0, 40, np.nan, 30], {"depth": [0.0, 1, 2, 3]})
    np.testing.assert_allclose(Wells.block_means(log, [4, 3, 2, 0]), [30, np.nan, 16])


def observed(prior):
    states = [SMALL(prior.isel(member=0), -5000.0, end) for end in np.arange(-4000.0, 1, 1000)]
    return pd.concat([WELL.observe(state) for state in states]).assign(error=0.5), states[-1]


@pytest.mark.parametrize("method", ["enkf", "enif", xrda.EnKF(vertical_localization=4000.0)])
def test_a_growing_state_stays_a_stratigraphy(method):
    (obs, truth), prior = observed(members(1, seed=9)), members(50)
    result = prior.da.cycle(SMALL, obs, method, operator=WELL, transform=TRANSFORM, seed=0)
    assert result.elevation.diff("layer").min() >= 0 and result.proportions.min() >= 0
    assert abs(result.proportions.sum("grain", skipna=False) - 1).max() < 1e-12
    assert result.elevation[0, :, 2:].isnull().all() and not result.obs_status.any()
    assert abs(result.elevation_increment[2, 0]).max() > 0.01  # the basement is still updated
    after, before = (
        abs(WELL(one)[:, 0] - WELL(truth)[0]).mean()
        for one in (result.isel(time=-1), SMALL(prior, -5000.0, 0.0))
    )
    assert after < before / 4


def test_localisation_in_time_spares_old_layers_and_distant_knots():
    (obs, _), method = observed(members(1, seed=9)), xrda.EnKF(vertical_localization=1500.0)
    last = (
        members(30)
        .da.cycle(SMALL, obs, method, operator=WELL, seed=0, transform=TRANSFORM)
        .isel(time=-1)
    )
    for change in (
        abs(last.proportions_increment).max(("grain", "x", "y")),
        abs(last.supply_increment),
    ):
        assert change[:4].max() < 1e-9 < change[4:].min()


@pytest.mark.parametrize(
    "text",
    [
        "depth,GR\n3.048,50.5\n1.524,-9999\n",
        "\ufeffWell 7\nDEPT (ft);rho;gr\n5;2,1;\n10;2,2;50,5\n",
        "z\tgr\nft\tAPI\n5\t-999.25\n10\t50.5\n",
        "~V\nVERS. 2.0 :\nWRAP. NO :\n~W\nNULL. -1 :\n~C\nDEPT.F :\nGR.GAPI :\n~A\n10 50.5\n5 -1\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_logs_as_people_save_them(text, encoding, tmp_path):
    (path := tmp_path / "log.txt").write_text(
        text.lstrip("\ufeff" * (encoding != "utf-8")), encoding
    )
    log = read_well_log(path)
    np.testing.assert_allclose([log.depth, log], [[1.524, 3.048], [np.nan, 50.5]])
    with pytest.raises(xrda.InputError, match="named sonic"):
        read_well_log(path, "sonic")


def test_a_value_without_a_depth_is_named(tmp_path):
    (path := tmp_path / "log.csv").write_text("z,gr\n1,50\n#REF!,60\n")
    with pytest.raises(xrda.InputError, match=r"row 1 .* no depth"):
        read_well_log(path)


def test_undeclared_nulls_are_masked(data):
    log = read_well_log(data / "wells/F03-02.las")
    raw = np.loadtxt(data / "wells/F03-02.las", comments=("#", "~"), skiprows=42, usecols=10)
    assert log.isnull().sum() >= np.sum(raw == -9999) > 0 and 0 <= log.min() < log.max() < 500


def test_the_real_log_is_fitted_better_than_by_the_prior(data):
    found = stratigraphy_log.condition(data / "wells/Tunalik1grlog.csv", members=50)
    misfit = stratigraphy_log.misfits(*found)["of the members"]
    assert misfit.iloc[1:].max() < 0.7 * misfit["prior"]
