"""What earlier releases stored still opens, and means the same."""

import shutil

import numpy as np
import pytest
import xarray as xr

from tests import cases
from tests.promises import stored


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


def test_a_match_saved_without_members_arrives_at_those_that_gave_its_responses(tmp_path):
    def never(parameters):
        raise AssertionError("every run was saved")

    folder = shutil.copytree(stored.FOLDER / "learned_match", tmp_path / "match")
    result = stored.learned_match(sample("prior.nc"), folder, never)
    saved = np.load(folder / "record-0000003.npz")["responses"]
    np.testing.assert_allclose(stored.row_means(result).T, saved, rtol=1e-9)
