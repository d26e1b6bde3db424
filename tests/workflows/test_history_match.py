import os
import select
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import xrda
from tests import cases

CELLS = [2, 9, 17]
TABLE = pd.DataFrame({"value": [281.5, 279.0, 281.0], "error": 0.4})


def picked(parameters):
    return xr.DataArray(cases.matrix(parameters)[CELLS], dims=("obs", "member"))


@pytest.mark.parametrize("steps", [1, 4, [9.333, 7, 4, 2]])
@pytest.mark.parametrize("method", ["enif", "enkf", "etkf"])
def test_a_linear_problem_reaches_the_exact_posterior(method, steps):
    prior = cases.planar(4, 5, members=4000, length=5.0)
    operator = np.zeros((3, 20))
    operator[0, :5], operator[1, 9], operator[2, [12, 17]] = 0.2, 1.0, [2.0, -1.0]

    def forward(parameters):
        return xr.DataArray(operator @ cases.matrix(parameters), dims=("obs", "member"))

    result = prior.da.history_match(forward, TABLE, method, steps=steps, seed=0)
    covariance = cases.exponential(cases.grid_points(range(4), range(5)), 5.0)
    shift, posterior, _ = cases.kalman(covariance, operator, 0.16 * np.eye(3), TABLE.value - 280)
    np.testing.assert_allclose(cases.matrix(result).mean(axis=1), 280 + shift, atol=0.12)
    np.testing.assert_allclose(np.cov(cases.matrix(result)), posterior, atol=0.07)
    assert np.all(np.diff(result.misfit) < 0)
    np.testing.assert_allclose(result.obs_analysis_mean, forward(result).mean("member"))
    np.testing.assert_allclose(result.obs_prior_mean, forward(prior).mean("member"))
    np.testing.assert_allclose(result.t_spread, result.t.std("member", ddof=1))


@pytest.mark.parametrize("method", [xrda.EnIF(shrinkage=0.7), "etkf"])
def test_on_a_linear_problem_the_steps_add_up_to_the_single_update(method):
    prior = cases.planar(members=40)
    matrix = sparse.eye_array(180, format="csr")[CELLS]
    single = prior.da.assimilate(TABLE, method, operator=matrix)
    stepped = prior.da.history_match(picked, TABLE, method, steps=5)
    np.testing.assert_allclose(stepped.t_increment, single.t_increment, atol=1e-6)


def test_a_function_that_interpolates_is_learned_exactly():
    prior = cases.planar(members=100)
    obs = cases.scattered(prior, 8)
    matrix = cases.bilinear(prior, obs)
    predicted = xr.DataArray(matrix @ cases.matrix(prior), dims=("obs", "member"))
    learned = prior.da.assimilate(obs, operator=predicted, seed=0)
    assert learned.operator_entries == 4 * 8 and learned.operator_unexplained < 1e-9
    np.testing.assert_allclose(learned.t_increment, prior.da.assimilate(obs).t_increment, atol=1e-3)


def test_what_the_operator_misses_weakens_the_update():
    prior, rng = cases.planar(members=400), np.random.default_rng(1)  # not the prior's draws
    predicted = picked(prior) + rng.standard_normal((3, 400))
    result = prior.da.assimilate(TABLE, operator=predicted, seed=0)
    assert result.operator_unexplained == pytest.approx(0.5, abs=0.07)
    covariance = cases.exponential(cases.grid_points(range(12), range(15)), 8.0)
    innovation = TABLE.value - predicted.mean("member").values
    shift, posterior, _ = cases.kalman(covariance, np.eye(180)[CELLS], 1.16 * np.eye(3), innovation)
    np.testing.assert_allclose(result.t_increment.values.ravel()[CELLS], shift[CELLS], atol=0.15)
    spread = result.t_spread.values.ravel()[CELLS]
    np.testing.assert_allclose(spread**2, np.diag(posterior)[CELLS], rtol=0.2)


def test_positions_guide_the_operator_among_many_cells():
    prior = cases.planar(40, 40, members=20, length=2.0)
    obs = pd.DataFrame({"x": np.arange(2, 38, 3), "y": 20, "t": 282.0, "error": 0.3})
    predicted = prior.t.sel(y=20, x=obs.x.values) + 0.7 * cases.draws(np.eye(20), 12, seed=5)
    free, guided = (
        prior.da.assimilate(obs, xrda.EnIF(guided=guided), operator=predicted).t_increment
        for guided in (False, True)
    )
    assert guided.sel(y=20).mean() > 1.5 * free.sel(y=20).mean()


@pytest.mark.parametrize("method", ["enif", "enkf", xrda.EnKF(localization=12.0), "letkf"])
def test_fields_and_parameters_together(method):
    prior = cases.planar(members=150).assign(
        gain=("member", np.random.default_rng(7).normal(0, 0.5, 150))
    )
    truth = prior.isel(member=[0]).assign(gain=("member", [0.8]))
    places = cases.scattered(prior, 30)

    def forward(parameters):
        field = parameters.t.interp(x=("obs", places.x.values), y=("obs", places.y.values))
        return field + 4 * np.exp(parameters.gain)

    obs = places[["x", "y"]].assign(value=forward(truth).values[0], error=0.2)
    result = prior.da.history_match(forward, obs, method, seed=0)
    assert result.gain.mean() == pytest.approx(0.8, abs=0.15)
    assert result.misfit[-1] < result.misfit[0] / 50


@pytest.mark.parametrize("steps", [0, 2.5, [2, 3], [0.5, -1], [], ["a"], [1, np.inf]])
def test_bad_weights(prior, steps):
    with pytest.raises(xrda.InputError, match="steps"):
        prior.da.history_match(picked, TABLE, steps=steps)


def test_failed_members_are_reported_and_left_out(prior):
    def one(member):
        if member.member in (3, 7):
            raise RuntimeError("diverged")
        return member.t.values.ravel()[CELLS]

    with pytest.warns(xrda.XrdaWarning, match=r"member=\[3, 7\].*diverged"):
        result = prior.da.history_match(one, TABLE, vectorized=False, seed=1)
    assert np.flatnonzero(result.member_failed).tolist() == [3, 7]
    expected = prior.drop_sel(member=[3, 7]).da.history_match(picked, TABLE, seed=1)
    xr.testing.assert_allclose(result.t.dropna("member"), expected.t)
    xr.testing.assert_allclose(result.misfit, expected.misfit)
    with pytest.raises(xrda.InputError, match="failed for 20 of 20"):
        prior.da.history_match(lambda parameters: picked(parameters) * np.nan, TABLE)


def linear_match(operator, error, members, field=None, **options):
    """The responses' variance over the exact, and their mean's error in exact spreads.

    The prior is white, or a ``field`` with its covariance.
    """
    rng, size = np.random.default_rng(0), operator.shape[1]
    if field is None:
        names = {"name": [f"p{at}" for at in range(size)]}
        prior = xr.Dataset({"t": (("member", "name"), rng.standard_normal((members, size)))}, names)
        prior, covariance = prior - prior.mean("member"), np.eye(size)
    else:
        prior, covariance = field
    seen = operator @ covariance @ operator.T
    total = seen + error**2 * np.eye(len(seen))
    values = np.linalg.cholesky(total) @ rng.standard_normal(len(seen))

    def forward(parameters):
        return xr.DataArray(operator @ cases.matrix(parameters), dims=("obs", "member"))

    table = pd.DataFrame({"value": values, "error": error})
    responses = forward(prior.da.history_match(forward, table, seed=0, **options)).values
    variance = np.diag(seen - seen @ np.linalg.solve(total, seen))
    miss = responses.mean(axis=1) - seen @ np.linalg.solve(total, values)
    return np.mean(responses.var(axis=1, ddof=1) / variance), np.sqrt(np.mean(miss**2 / variance))


@pytest.mark.parametrize(("count", "size", "error"), [(10, 40, 0.1), (200, 6, 0.01)])
def test_responses_that_read_every_parameter(count, size, error):
    operator = np.cos(np.outer(np.linspace(0, 3, count), np.arange(size))) / np.sqrt(size)
    ratio, miss = linear_match(operator, error, 100)
    assert 0.8 < ratio < 1.25 and miss < 0.3


def test_responses_that_read_many_cells_are_matched_through_all_the_steps():
    points = cases.grid_points(range(12), range(12))
    zero = xr.Dataset({"t": (("y", "x"), np.zeros((12, 12)))})
    prior = zero.da.sample(xrda.Exponential(8.0), members=100, seed=0, centered=True)
    covariance = np.exp(-3 * np.linalg.norm(points[:, None] - points, axis=2) / 8)
    quarters = (points // 6 @ [1, 2] == np.arange(4)[:, None]) / 36
    ratio, miss = linear_match(quarters, 0.05, 100, (prior, covariance))
    assert 0.8 < ratio < 1.25 and miss < 0.4


def test_an_anamorphosis_of_a_normal_prior_changes_nothing():
    ratio, miss = linear_match(np.eye(1, 2), 0.1, 2000, transform="anamorphosis")
    assert 0.8 < ratio < 1.25 and miss < 0.3


def test_a_code_for_a_missing_response_is_a_failure(prior):
    with pytest.warns(xrda.XrdaWarning, match=r"member=\[3\]"):
        prior.da.history_match(lambda one: picked(one).where(np.arange(20) != 3, -9999), TABLE)


def test_a_run_that_leaves_too_few_members_is_named_and_not_saved(prior, tmp_path):
    with pytest.raises(xrda.InputError, match="failed for 16 of 20"):
        prior.da.history_match(
            lambda one: picked(one).where(np.arange(20) < 4), TABLE, checkpoint=tmp_path
        )
    assert not prior.da.history_match(picked, TABLE, checkpoint=tmp_path).member_failed.any()


def test_whole_numbers_are_said_not_to_be_updated(prior):
    with pytest.warns(xrda.XrdaWarning, match=r"\['wells'\] hold whole numbers"):
        prior.assign(wells=("member", np.arange(20))).da.history_match(picked, TABLE, steps=1)


def test_a_checkpoint_repeats_no_run(prior, tmp_path, capsys):
    calls = []

    def forward(parameters):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return picked(parameters) ** 2 / 280

    with pytest.raises(KeyboardInterrupt):
        prior.da.history_match(forward, TABLE, checkpoint=tmp_path)
    resumed = prior.da.history_match(forward, TABLE, checkpoint=tmp_path, progress=True)
    assert len(calls) == 5 + 1 and "100/100" in capsys.readouterr().err
    xr.testing.assert_identical(
        resumed, prior.da.history_match(forward, TABLE, seed=resumed.xrda_seed)
    )
    with pytest.raises(xrda.InputError, match="other settings: steps"):
        prior.da.history_match(forward, TABLE, steps=2, checkpoint=tmp_path)


def test_a_checkpoint_is_not_resumed_without_its_transform(prior, tmp_path):
    prior.da.history_match(picked, TABLE, "enkf", steps=1, transform="log", checkpoint=tmp_path)
    with pytest.raises(xrda.InputError, match="other settings: transform"):
        prior.da.history_match(picked, TABLE, "enkf", steps=1, checkpoint=tmp_path)


def test_a_run_resumes_from_the_members_that_gave_its_responses(prior, tmp_path, monkeypatch):
    """Another release, or another computer, need not repeat the updates to the last digit."""
    first = prior.da.history_match(picked, TABLE, steps=2, checkpoint=tmp_path)
    monkeypatch.setattr("xrda.learning.nearest_estimator.TARGET_SUFFICES", 2.0)
    assert not prior.da.history_match(picked, TABLE, steps=2, seed=first.xrda_seed).t.equals(
        first.t
    )
    again = prior.da.history_match(picked, TABLE, steps=2, checkpoint=tmp_path)
    xr.testing.assert_identical(again.t, first.t)


SCRIPT = """
import pathlib, sys
values = pathlib.Path("field.txt").read_text().split()
if pathlib.Path.cwd().name.endswith("0002"):
    sys.exit("no convergence")
assert sys.argv[1] == "a; echo $HOME"
pathlib.Path("responses.txt").write_text(" ".join(values[at] for at in (2, 9, 17)))
"""


def test_an_external_program_runs_in_a_folder_for_each_member(tmp_path):
    prior = cases.planar(members=8)
    program = xrda.ExternalProgram(
        [sys.executable, "-S", "-c", SCRIPT, "a; echo $HOME"],
        tmp_path / "my runs",
        write=lambda member, folder: np.savetxt(folder / "field.txt", member.t),
    )
    with pytest.warns(xrda.XrdaWarning, match=r"(?s)member=\[2\].*exit status 1"):
        result = prior.da.history_match(program, TABLE, "enkf", steps=2, seed=0)
    expected = prior.drop_sel(member=2).da.history_match(picked, TABLE, "enkf", steps=2, seed=0)
    xr.testing.assert_allclose(result.t.dropna("member"), expected.t)
    assert "no convergence" in (tmp_path / "my runs/run-000/member-0002/output.txt").read_text()
    with pytest.raises(xrda.InputError, match="No shell"):
        xrda.ExternalProgram("simulator --quiet", tmp_path)
    with pytest.raises(xrda.InputError, match="every member"):
        xrda.ExternalProgram([sys.executable, "-S", "-c", ""], tmp_path)(prior)
    xr.testing.assert_equal(
        xr.load_dataset(tmp_path / "run-000/member-0001/parameters.nc"), prior.isel(member=1)
    )


@pytest.mark.skipif(sys.platform == "win32", reason="process groups are POSIX")
def test_a_timeout_also_stops_what_the_program_started(tmp_path):
    """The simulator, started by a wrapper, holds a pipe open for as long as it lives."""
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    wrapper = ["sh", "-c", '(echo started; sleep 60) > "$0" & wait', pipe]
    program = xrda.ExternalProgram(wrapper, tmp_path / "runs", timeout=2)
    with pytest.raises(xrda.InputError, match="timed out"):
        program(cases.planar(members=2))
    with os.fdopen(reader, "rb", buffering=0) as stream:
        assert b"started" in stream.read()
        assert select.select([stream], [], [], 20)[0] and stream.read() == b""


def test_responses_may_have_fortran_exponents(tmp_path):
    script = "open('responses.txt', 'w').write('0.25D+01 -1.5d-1\\n3')"
    program = xrda.ExternalProgram([sys.executable, "-S", "-c", script], tmp_path)
    np.testing.assert_array_equal(program(cases.planar(members=2)), [[2.5, -0.15, 3]] * 2)
