import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xrda
from tests import cases


def test_the_result_keeps_the_prior_and_adds_diagnostics(prior, obs):
    prior = (
        prior.astype("float32")
        .assign(height=prior.x * 2, run=prior.member + 7)
        .assign_attrs(title="x")
    )
    result = prior.da.assimilate(obs, seed=0)
    assert (result.t.dtype, result.t.attrs, result.title) == ("float32", {"units": "K"}, "x")
    assert list(result.data_vars)[:3] == ["t", "height", "run"]
    xr.testing.assert_equal(result[["height", "run"]], prior[["height", "run"]])
    np.testing.assert_allclose(result.t_spread, result.t.std("member", ddof=1), atol=1e-4)
    np.testing.assert_allclose(result.t_prior_spread, prior.t.std("member", ddof=1), atol=1e-4)
    for stage, ensemble in (("prior", prior), ("analysis", result)):
        seen = cases.bilinear(prior, obs) @ cases.matrix(ensemble)
        np.testing.assert_allclose(result[f"obs_{stage}_mean"], seen.mean(axis=1), atol=1e-4)
        np.testing.assert_allclose(
            result[f"obs_{stage}_spread"], seen.std(axis=1, ddof=1), atol=1e-4
        )
    for ours, theirs in {"value": "t", "error": "error", "x": "x", "y": "y"}.items():
        np.testing.assert_array_equal(result[f"obs_{ours}"], obs[theirs])
    assert (result.xrda_method, result.xrda_seed, result.xrda_format) == ("enif", 0, 1)
    assert json.loads(result.xrda_settings)["operator"] == "linear"


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("store", ["netcdf", "zarr"])
def test_results_and_attachments_survive_storage(prior, obs, tmp_path, store):
    def stored(dataset, name):
        getattr(dataset, f"to_{store}")(tmp_path / name)
        return xr.load_dataset(tmp_path / name, engine="zarr" if store == "zarr" else None)

    ready = (
        prior.da.configure(periodic={"x": 15})
        .da.fit_covariance("matern")
        .da.precision_graph(neighbors=5)
    )
    obs = obs.assign(id=[f"{at:05}" for at in range(len(obs))])
    result = ready.da.assimilate(obs, seed=0)
    xr.testing.assert_identical(stored(ready, "prior").da.assimilate(obs, seed=0), result)
    xr.testing.assert_identical(stored(result, "result"), result)


def test_a_result_is_a_prior(prior, obs):
    first = prior.da.assimilate(obs, seed=0)
    again = first.da.assimilate(obs[:4], "etkf", seed=1)
    xr.testing.assert_identical(again, first[["t"]].da.assimilate(obs[:4], "etkf", seed=1))
    assert again.sizes["obs"] == 4
    assert "enif_shrinkage" not in again
    xr.testing.assert_equal(first.drop_attrs().da.assimilate(obs[:4], "etkf"), again)


def test_a_newer_format_is_refused(prior, obs):
    with pytest.raises(xrda.InputError, match="Upgrade"):
        prior.assign_attrs(xrda_format=99).da.assimilate(obs)
    graph = prior.da.precision_graph()
    with pytest.raises(xrda.InputError, match="Upgrade"):
        graph.assign_coords(xrda_graph=graph.xrda_graph.copy(data=99)).da.assimilate(obs)


def test_the_users_own_variables_are_not_overwritten(prior, obs):
    with pytest.raises(xrda.InputError, match=r"t_spread.*Rename"):
        prior.assign(t_spread=prior.x).da.assimilate(obs)


def test_packing_is_not_inherited(prior, tmp_path):
    packing = {"dtype": "int16", "scale_factor": 2e-4, "add_offset": 280.0, "_FillValue": -32768}
    prior.to_netcdf(tmp_path / "packed.nc", encoding={"t": packing})
    obs = pd.DataFrame({"x": [3], "y": [3], "t": [290.0], "error": [0.01]})
    result = xr.load_dataset(tmp_path / "packed.nc").da.assimilate(obs)
    result.to_netcdf(tmp_path / "result.nc")
    assert result.t.max() > 289
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc").t, result.t)


@pytest.mark.parametrize(
    "nothing", [None, [], pd.DataFrame(), pd.DataFrame({"x": [99], "y": [0], "t": [1]})]
)
def test_no_observations_return_the_prior(prior, nothing, tmp_path):
    with pytest.warns(xrda.XrdaWarning, match="No observations"):
        result = prior.da.assimilate(nothing, obs_error=1.0, inflation=2.0)
    xr.testing.assert_identical(result.t, prior.t)
    result.to_netcdf(tmp_path / "result.nc")


@pytest.mark.parametrize(
    ("prepare", "options", "message"),
    [
        (lambda p: p, {"method": "kalman"}, "Unknown method.*enif"),
        (lambda p: p, {"operator": "cubic"}, "Unknown operator"),
        (lambda p: p, {"seed": -1}, "seed"),
        (lambda p: p, {"superob": -2}, "superob"),
        (lambda p: p, {"outlier_threshold": 0}, "outlier_threshold"),
        (lambda p: p, {"time_window": "1h"}, "time_window"),
        (lambda p: p, {"columns": {"absent": "t"}}, "absent"),
        (lambda p: p, {"obs_units": {"absent": "K"}}, "absent"),
        (lambda p: p, {"obs_error": {"absent": 1}}, "absent"),
        (lambda p: p, {"method": xrda.LETKF(vertical_localization=1)}, "no variable has levels"),
        (lambda p: p, {"method": "letkf", "obs_error": xrda.Exponential(3)}, "independent"),
        (lambda p: p.da.precision_graph(), {"method": "enkf"}, "precision graph"),
        (lambda p: p.da.fit_covariance(), {"method": "etkf"}, "attached covariance"),
        (lambda p: p.da.fit_covariance(), {"method": xrda.EnKF(localization=3)}, "Localization"),
        (lambda p: p.da.fit_covariance("spde"), {}, "SPDE"),
        (lambda p: p.da.precision_graph().drop_attrs(), {}, "lost its"),
        (lambda p: p.isel(member=[0]), {}, "sample"),
        (lambda p: p.isel(member=0), {}, "configure.*sample"),
        (lambda p: p.where(p.member == 0), {}, "sample"),
        (lambda p: p.astype(int), {}, "astype"),
        (lambda p: p.sel(x=slice(5, 2)), {}, "empty"),
        (lambda p: p.t.rename(None), {}, "no name"),
    ],
)
def test_what_cannot_be_honoured_is_refused(prior, obs, prepare, options, message):
    with pytest.raises(xrda.InputError, match=message):
        prepare(prior).da.assimilate(obs, **options)


def test_repr_says_what_was_understood(globe):
    ready = globe.where(globe.lat < 90).assign(
        gain=globe.t.mean(["lat", "lon"]), land=globe.lat > 0
    )
    text = repr(ready.da.fit_covariance().da.precision_graph(neighbors=7).da)
    for words in (
        "number (15)",
        "periodic",
        "km",
        "24 of 312",
        "global parameter",
        "land",
        "exponential",
        "neighbors=7",
    ):
        assert words in text
    assert "configure(member_dim" in repr(globe.isel(number=0).da)


def test_importing_loads_nothing_heavy():
    heavy = {"numba", "pyproj", "pint", "cf_xarray", "scipy.spatial", "matplotlib"}
    code = "import sys, xarray; old = set(sys.modules); import xrda; "
    code += f"print({heavy} & set(sys.modules) - old)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
