import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xrda
from tests import cases
from xrda.cli.commands import main


@pytest.fixture
def run(prior, obs, tmp_path, monkeypatch, capsys):
    """Runs a command among the files prior.nc, m00.nc ... and obs.csv."""
    monkeypatch.chdir(tmp_path)
    prior.to_netcdf("prior.nc")
    for at in range(20):
        prior.isel(member=at, drop=True).assign(height_above_sea=prior.t[0].variable).to_netcdf(
            f"m{at:02}.nc"
        )
    obs.loc[0, "x"] = -3.0
    obs.to_csv("obs.csv", index=False)

    def command(line):
        words = [
            str(path)
            for word in line.split()
            for path in (sorted(Path().glob(word)) if "*" in word else [word])
        ]
        try:
            status = main(words)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


@pytest.mark.parametrize("source", ["prior.nc", "m*.nc", "m*.nc --lazy"])
def test_assimilate_is_the_accessor(run, prior, obs, source):
    files, *flags = source.split()
    status, out, err = run(
        f"assimilate {files} obs.csv -o out.nc --seed 4 --inflation t=1.2 {' '.join(flags)}"
    )
    assert status == 0 and "24 of 25 used; rejected: 1 outside grid" in out and "Writing" in err
    expected = prior.da.assimilate(obs, seed=4, inflation=1.2)
    np.testing.assert_allclose(xr.load_dataset("out.nc").t, expected.t)
    assert "24 of 25 used" in run("inspect out.nc")[1]


def test_one_file_for_each_member_goes_round_again(run, prior, obs):
    assert run("assimilate m*.nc obs.csv -o a{member}.nc --method letkf --localization 5 -q")[
        ::2
    ] == (0, "")
    member = xr.load_dataset("a7.nc")
    assert set(member) == {"t", "height_above_sea"}
    np.testing.assert_allclose(member.t, prior.da.assimilate(obs, xrda.LETKF(localization=5)).t[7])
    assert "Members: member (20)" in run("inspect a*.nc")[1]


def test_calibrating_renaming_and_verifying(run, prior, obs):
    obs.drop(columns="error").rename(columns={"t": "reading"}).to_csv("raw.csv")
    status, out, _ = run("assimilate prior.nc raw.csv -o out.zarr --calibrate --column reading=t")
    assert status == 0 and "Calibration of t:" in out
    truth = cases.planar(members=1, seed=2).squeeze("member", drop=True)
    truth.to_netcdf("truth.nc")
    status, out, _ = run("verify prior.nc truth.nc -o scores.nc")
    assert f"crps {float(prior.da.verify(truth).t_crps):.4g}" in out and Path("scores.nc").exists()
    assert "Left out: 1 outside grid" in run("verify out.zarr obs.csv")[1]
    assert (
        "--obs-error"
        in run("assimilate prior.nc raw.csv -o x.nc --column reading=t --inflation 1")[2]
    )


def test_variables_not_named_pass_through(run, prior):
    prior.assign(u=2 * prior.t).to_netcdf("two.nc")
    assert run("assimilate two.nc obs.csv -o out.nc --variable t")[0] == 0
    np.testing.assert_array_equal(xr.load_dataset("out.nc").u, 2 * prior.t)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("assimilate prior.nc obs.csv -o ./prior.nc", "overwrite the input"),
        ("assimilate prior.nc obs.csv -o link.nc", "overwrite the input"),
        ("assimilate m*.nc obs.csv -o m{member}.nc", "overwrite the input"),
        ("assimilate prior.nc obs.csv -o nowhere/out.nc", "Create it first"),
        ("assimilate gone.nc obs.csv -o out.nc", "no file at"),
        ("assimilate obs.csv prior.nc -o out.nc", "Cannot read obs.csv"),
        ("assimilate m00.nc obs.csv -o out.nc", "--member-dim"),
        ("assimilate m00.nc m00.nc obs.csv -o out.nc", "given twice"),
        ("assimilate m00.nc shifted.nc obs.csv -o out.nc", "another 'x'"),
        ("assimilate m00.nc celsius.nc obs.csv -o out.nc", "but in 'degC'"),
        ("assimilate prior.nc obs.csv -o o.nc --scheduler tcp://127.0.0.1:1", "Add --lazy"),
        ("assimilate prior.nc obs.csv -o o{member:s}.nc", "cannot spell"),
        ("assimilate prior.nc obs.csv -o out.nc --localization 3", "takes no --localization"),
        ("assimilate prior.nc obs.csv -o out.nc --obs-error much", "needs a number"),
        ("assimilate prior.nc obs.csv", "required"),
    ],
)
def test_errors_are_one_line_and_change_nothing(run, line, message):
    Path("link.nc").symlink_to("prior.nc")
    member = xr.load_dataset("m01.nc")
    member.assign_coords(x=member.x + 1).to_netcdf("shifted.nc")
    member.assign(t=member.t.assign_attrs(units="degC")).to_netcdf("celsius.nc")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = run(f"{line} -q")
    assert status and not out and err.count("\n") == 1 and message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_member_in_the_observations_place_is_pointed_out(run):
    status, _, err = run("assimilate m*.nc --obs-error 1 --method etkf -o out{member:03d}.nc")
    assert not status and "m19.nc is named like the members" in err and Path("out018.nc").exists()
    assert "named like" not in run("verify m*.nc obs.csv")[2]
    assert "will be NetCDF" in run("verify m*.nc obs.csv -o scores.csv")[2]


def test_a_failed_write_leaves_the_old_file(run, monkeypatch):
    Path("out.nc").write_text("old")
    before = set(Path().iterdir())

    def full(self, path):
        Path(path).write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", full)
    assert run("assimilate prior.nc obs.csv -o out.nc")[0] == 1
    assert Path("out.nc").read_text() == "old" and set(Path().iterdir()) == before


def test_the_module_runs():
    assert xrda.__version__ in subprocess.check_output(
        [sys.executable, "-m", "xrda", "--version"], text=True
    )


@pytest.mark.parametrize("lazy", ["", "--lazy"])
def test_what_passes_through_does_not_take_the_first_files_packing(run, prior, lazy):
    for at in range(6):
        member = prior.isel(member=at).assign(sp=1e5 + 900.0 * at + prior.t[at].drop_attrs())
        packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 100280 + 900.0 * at}
        member.to_netcdf(f"p{at}.nc", encoding={"sp": packing | {"_FillValue": -32767}})
    assert not run(f"assimilate p*[0-9].nc obs.csv --variable t --method etkf {lazy} -o out.nc")[0]
    np.testing.assert_allclose(xr.load_dataset("out.nc").sp[5], member.sp, atol=0.01, rtol=0)


def test_members_joined_in_python_are_written_whole(prior, obs, tmp_path):
    prior["kind"] = (1000 * (prior.t - 280)).assign_attrs(standard_name="status_flag")
    prior.kind.encoding = {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -32767}
    prior.da.assimilate(obs, "etkf").to_netcdf(tmp_path / "out.nc")
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc").kind, prior.kind)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("lazy", ["", "--lazy"])
def test_zarr_goes_to_zarr_of_its_own_version(run, prior, version, lazy):
    prior.chunk(member=5).to_zarr("prior.zarr", zarr_format=version)
    assert not run(f"assimilate prior.zarr obs.csv --method etkf {lazy} -o out.zarr")[0]
    assert Path("out.zarr/.zgroup").exists() == (version == 2)
    expected = prior.da.assimilate("obs.csv", "etkf")
    np.testing.assert_allclose(xr.open_zarr("out.zarr").t, expected.t)


def test_a_fill_value_and_another_missing_value(run, prior):
    prior.t[:, 0, 0], prior.t.attrs["missing_value"] = -999.0, -999.0
    prior.to_netcdf("both.nc", encoding={"t": {"_FillValue": 1e20}})
    assert not run("assimilate both.nc obs.csv --method etkf -o out.nc")[0]
    assert xr.load_dataset("out.nc").t.isnull().sum() == prior.sizes["member"]


def test_a_cut_member_is_refused(run, prior):
    prior.isel(member=7).to_netcdf("m07.nc", format="NETCDF3_64BIT")
    Path("m07.nc").write_bytes(Path("m07.nc").read_bytes()[:-200])
    status, _, err = run("assimilate m*.nc obs.csv -o out.nc")
    assert status == 1 and "m07.nc is cut short" in err


def test_a_wildcard_that_would_shuffle_the_members_is_pointed_out(prior, obs, tmp_path, capsys):
    for at in range(11):
        prior.isel(member=at, drop=True).to_netcdf(tmp_path / f"rst_{at}.nc")
    obs.to_csv(table := tmp_path / "obs.csv")
    names = [str(tmp_path / f"rst_{at}.nc") for at in range(11)]
    for given, warned in ((names, False), (sorted(names), True)):
        assert main(["assimilate", *given, str(table), "-o", str(tmp_path / "to_{member}.nc")]) == 0
        assert ("rst_10.nc becomes member 2" in capsys.readouterr().err) == warned


def test_the_plain_command_learns_the_error_and_inspect_names_a_mistake(run, prior, obs):
    obs.drop(columns="error").to_csv("bare.csv")
    assert "obs_error" in run("assimilate prior.nc bare.csv -o out.nc")[1]
    obs.assign(t=-obs.t).to_csv("negative.csv")
    assert "opposite sign" in run("inspect prior.nc negative.csv")[2]


def test_shares_static_states_and_an_anchor(run, prior, obs):
    cases.planar(seed=5).rename(member="time").to_netcdf("past.nc")
    assert run("assimilate prior.nc obs.csv -o a.nc --obs-error 0.2% --static past.nc")[0] == 0
    lent = xr.load_dataset("a.nc")
    np.testing.assert_allclose(lent.obs_error, 0.002 * lent.obs_value)
    assert 0 < lent.static_weight < 1
    obs.assign(source=np.where(obs.index % 2, "ship", "buoy")).to_csv("two.csv")
    assert run("assimilate prior.nc two.csv -o b.nc --calibrate --anchor ship")[0] == 0
    biases = xr.load_dataset("b.nc").t_source_bias
    assert biases.sel(source="ship") == 0 != biases.sel(source="buoy")
