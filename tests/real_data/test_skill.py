import numpy as np
import pytest
import xarray as xr

from examples.benchmarks import calibration, transforms
from examples.benchmarks.leave_one_out import ENSEMBLES, crps_share, trials
from examples.benchmarks.several_variables import storm


# The figures of a prototype of the engine, which the default must not fall behind.
@pytest.mark.parametrize(("name", "bar"), [("z500", 0.189), ("mogreps", 0.504), ("glosea4", 0.594)])
def test_leave_one_member_out(data, name, bar):
    shares = [crps_share(*trial, "enif") for trial in trials(ENSEMBLES[name](data), 300)]
    assert np.mean(shares) < 1.05 * bar


def test_observing_one_level_of_t_informs_the_rest(data):
    every = xr.open_dataset(data / "ensembles/era5-levels-members.nc").isel(time=0)
    shares, z_moved = [], []
    for member in range(10):
        truth, prior = every.isel(number=member), every.drop_isel(number=member)
        error = float(np.sqrt(prior.t.sel(isobaricInhPa=850).var("number", ddof=1).mean())) / 4
        obs = truth.t.sel(isobaricInhPa=850).to_dataframe().sample(300, random_state=member)
        obs["t"] += error * np.random.default_rng(member).standard_normal(300)
        result = prior.da.assimilate(obs, obs_error=error, seed=0)
        for level in (500, 850):
            before, after = (
                one.sel(isobaricInhPa=level).da.verify(truth.sel(isobaricInhPa=level))
                for one in (prior, result)
            )
            shares.append([after.t_crps / before.t_crps, after.z_crps / before.z_crps])
            moved = result.sel(isobaricInhPa=level)
            assert abs(moved.t_increment).max() > 0
            z_moved.append(abs(moved.z_increment).max() > 0)
    (t500, z500), (t850, z850) = np.reshape(shares, (10, 2, 2)).mean(axis=0)
    assert np.mean(z_moved) > 0.5  # nine members do not always show that z is related to t
    assert t850 < 0.97
    assert np.mean([t500, z500, z850]) <= 1


def test_calibration_on_real_stations(data):
    found = calibration.stations(data, split=0)
    assert found.t2m_rmse <= 2.1
    assert 0.75 <= found.t2m_coverage <= 0.87


def test_calibration_against_a_real_analysis(data):
    assert calibration.analysis(data, seed=0).air_temperature_rmse <= 0.29


@pytest.mark.parametrize("name", ["rain", "ice"])
@pytest.mark.filterwarnings("ignore:.*can change nothing")
def test_transforms_keep_real_fields_within_bounds(data, name):
    ensemble, kind, upper = transforms.ensembles(data, 20)[name]
    for transform in (kind, "anamorphosis"):
        found = transforms.scores(ensemble, transform, upper, truths=1)
        assert found["out of bounds"] == 0 and found["CRPS share"] < 1


def test_the_named_chain_from_netcdf_to_netcdf_loses_no_link(data, tmp_path):
    prior, obs, truth = storm(data, "p", 200)[1]
    prior.to_netcdf(tmp_path / "prior.nc")
    chained = xr.open_dataset(tmp_path / "prior.nc").da.fit_covariance("exponential")
    chained.da.precision_graph().da.assimilate(obs, method="enif").to_netcdf(tmp_path / "out.nc")
    ours, plain = xr.load_dataset(tmp_path / "out.nc"), prior.da.assimilate(obs)
    assert ours.da.verify(truth).v_crps < 1.05 * plain.da.verify(truth).v_crps
