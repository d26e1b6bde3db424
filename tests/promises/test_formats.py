"""What earlier releases stored still opens, and means the same."""

import shutil
from dataclasses import make_dataclass

import numpy as np
import pytest
import xarray as xr

import xrda
from tests import cases
from tests.promises import stored
from xrda.observations import table


def sample(name):
    return xr.load_dataset(stored.FOLDER / name)


def test_a_result_with_its_attachments():
    result = sample("result.nc")
    for words in ("x has period 5", "covariance: exponential", "neighbors=4", "calibration of t"):
        assert words in repr(result.da)
    assert cases.reasons(result) == ["used"] * 3
    again = result.da.assimilate(stored.OBS, seed=0)
    np.testing.assert_allclose(again.obs_prior_mean, result.obs_analysis_mean)
    np.testing.assert_allclose(again.obs_error, 0.5 * float(result.t_obs_error_factor))
    assert again.enif_neighbors == 4


def test_the_adaptive_filters_posterior_goes_on():
    before = sample("posterior.nc")
    after = before.da.assimilate(stored.OBS, stored.adaptive(), seed=0)
    fresh = before.drop_vars("xrda_posterior").da.assimilate(stored.OBS, stored.adaptive(), seed=0)
    assert after.sd_mean < min(before.sd_mean, fresh.sd_mean)


def test_a_known_precision():
    np.testing.assert_array_equal(
        sample("precision.nc").da.sparse_precision().precision.toarray(), stored.CHAIN
    )


def test_a_selection_model():
    assert (
        sample("selection.nc").da.select(structured=True, members=200, seed=0).t_auxiliary.min()
        >= 0.5
    )


@pytest.mark.parametrize(("name", "limit"), [("cycle", {"stop": 2}), ("match", {"runs": 2})])
def test_checkpoints_resume(name, limit, tmp_path):
    """The limit would stop a run that had to start again."""
    run, prior = getattr(stored, name), sample("prior.nc")
    resumed = run(prior, shutil.copytree(stored.FOLDER / name, tmp_path / name), **limit)
    xr.testing.assert_allclose(resumed, run(prior, None))


@pytest.mark.parametrize("name", stored.CYCLES)
def test_each_methods_cycle_resumes_to_the_releases_result(name, tmp_path):
    """The third analysis rests on what the first two chose and learned."""
    folder = shutil.copytree(stored.FOLDER / name, tmp_path / name)
    resumed = stored.CYCLES[name](sample("prior.nc"), folder=folder, stop=2)
    expected = sample(f"{name}.nc")
    if name == "cycle_enif":  # the smoother has a better rule for the time before the last
        resumed, expected = (one.isel(time=[0, -1]) for one in (resumed, expected))
    if name == "cycle_blend":  # it chooses again, and now gives the factor its share of the spread
        np.testing.assert_allclose(resumed.t_increment, expected.t_increment, atol=0.02)
        resumed, expected = (run.drop_dims("obs").isel(time=[0]) for run in (resumed, expected))
    resumed = resumed[list(expected)].drop_vars("obs", errors="ignore")  # the release had no index
    xr.testing.assert_allclose(resumed, expected, atol=1e-6)


@pytest.mark.parametrize("name", stored.LONGER_CYCLES)
def test_a_default_cycle_goes_on_with_its_stored_choices(name, tmp_path):
    folder = shutil.copytree(stored.FOLDER / name, tmp_path / name)
    resumed = stored.LONGER_CYCLES[name](sample("prior.nc"), folder=folder, stop=3)
    expected = sample(f"{name}.nc")
    xr.testing.assert_allclose(resumed.enif_hybrid, expected.enif_hybrid)
    # The last analysis now learns an inflation, and a parameter reaches the fields by every part.
    tolerance = 0.03 if name == "cycle_parameter" else 1e-6
    for variable in ("t_increment", "v_increment"):
        np.testing.assert_allclose(resumed[variable], expected[variable], atol=tolerance)
    resumed, expected = (run.drop_dims("obs").head(time=2) for run in (resumed, expected))
    xr.testing.assert_allclose(resumed[list(expected)], expected, atol=1e-6)


@pytest.mark.parametrize("name", ["learned_match", "match_with_members", "dense_match"])
def test_a_finished_match_repeats_no_run(name, tmp_path):
    def never(parameters):
        raise AssertionError("every run was saved")

    folder = shutil.copytree(stored.FOLDER / name, tmp_path / "match")
    result = stored.learned_match(sample("prior.nc"), folder, never)
    saved = np.load(folder / "record-0000003.npz")["responses"]
    np.testing.assert_allclose(result.obs_analysis_mean, saved.mean(axis=1))
    if name != "learned_match":
        np.testing.assert_allclose(stored.row_means(result).T, saved, rtol=1e-9)


def test_an_interrupted_match_repeats_no_run(tmp_path):
    folder = shutil.copytree(stored.FOLDER / "coupled_match", tmp_path / "match")
    resumed = stored.coupled_match(sample("prior.nc"), folder, runs=2)
    xr.testing.assert_allclose(resumed, stored.coupled_match(sample("prior.nc"), None))
    np.testing.assert_allclose(resumed.misfit[:-1], sample("coupled_match.nc").misfit[:-1])


def test_a_fit_and_a_calibration_of_two_variables_serve_an_analysis():
    fit, calibration = sample("coupled_fit.nc"), sample("coupled_calibration.nc")
    result = fit.da.assimilate(stored.OBS, xrda.EnIF(hybrid=0), seed=0)
    assert result.t_covariance_range == fit.t_covariance_range and result.enif_neighbors == 4
    result = calibration.da.assimilate(stored.OBS, seed=0)
    np.testing.assert_allclose(result.obs_error, 0.5 * float(calibration.t_obs_error_factor))
    assert result.t_inflation == calibration.t_inflation


def test_a_calibration_knows_its_transform():
    calibrated = sample("calibrated.nc")
    result = calibrated.da.assimilate(stored.OBS, transform=xrda.Logit(270, 290), seed=0)
    assert cases.reasons(result) == ["used"] * 3
    with pytest.raises(xrda.InputError, match=r"calibrated with Logit\(lower=270, upper=290\)"):
        calibrated.da.assimilate(stored.OBS, transform=xrda.Logit(270, 291))


def test_a_single_fields_calibration_serves_the_next_forecast():
    result = sample("one_field.nc")
    field = stored.hilly(sample("prior.nc"))
    again = field.assign_coords(xrda_calibration=result.xrda_calibration)
    assert "lapse_rate" in repr(again.da) and 0.006 < result.t_lapse_rate < 0.01
    seen = again.da.observe(stored.STATIONS)
    np.testing.assert_allclose(seen.obs_prior_mean, result.obs_prior_mean)
    assert result.da.verify(stored.STATIONS).t_rmse < field.da.verify(stored.STATIONS).t_rmse


def test_many_dates_with_a_mask_and_chosen_variables():
    result = sample("dates.nc")
    again = result.da.assimilate(stored.TIMED, "etkf")
    np.testing.assert_allclose(again.obs_prior_mean, result.obs_analysis_mean)
    assert "other_increment" not in again and again.t_increment.sel(x=4).isnull().all()


def test_a_new_option_at_its_default_blocks_no_checkpoint(tmp_path, monkeypatch):
    later = make_dataclass("ETKF", [("extra", float, 1.0)], bases=(xrda.ETKF,), frozen=True)
    extra = [("quality", str, "auto")]
    monkeypatch.setattr(
        table, "Reading", make_dataclass("Reading", extra, bases=(table.Reading,), frozen=True)
    )
    folder = shutil.copytree(stored.FOLDER / "cycle", tmp_path / "cycle")
    with pytest.raises(xrda.InputError, match=r"other settings: method[.]"):
        stored.cycle(sample("prior.nc"), folder, 2, later(extra=2.0))
    assert stored.cycle(sample("prior.nc"), folder, 2, later()).sizes["time"] == 3
