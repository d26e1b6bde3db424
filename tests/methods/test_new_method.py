"""A method that the package has never seen serves every verb."""

from copy import deepcopy
from dataclasses import dataclass

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xrda
from tests import cases
from xrda.grid.layout import Layout
from xrda.kalman.problem import Solution
from xrda.linalg.rows import Rows
from xrda.methods.base import USUAL, Feature, Method, Traits
from xrda.methods.registry import METHODS
from xrda.pipeline.request import Request
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import step
from xrda.state.ensemble import load


@dataclass(frozen=True)
class DEnKF:
    """Sakov and Oke's (2008) filter: the anomalies get a share of the Kalman gain."""

    share: float = 0.5


@dataclass(frozen=True)
class Count:
    analyses: int = 0


class HalfGain(Method):
    traits = Traits(
        USUAL & ~Feature.TRANSFORM | Feature.STREAMING,
        statistics={
            "innovation_chi2": "chi-square",
            "analyses": "analyses so far",
            "streamed": "whether the members stayed in their chunks",
        },
    )

    def start(self, saved):
        return Count(**saved)

    def solve(self, problem, state, rng):
        seen, innovation = problem.predicted, problem.innovation
        root = seen / (seen.shape[1] - 1)
        total = seen @ root.T + problem.noise.dense()
        weights = root.T @ np.linalg.solve(total, innovation[:, None] - self.options.share * seen)
        statistics = {
            "innovation_chi2": innovation @ np.linalg.solve(total, innovation) / len(innovation),
            "analyses": state.analyses + 1,
            "streamed": float(isinstance(problem.anomalies, Rows)),
        }
        solution = Solution(lambda cells, anomalies: anomalies @ weights, statistics)
        return solution, Count(state.analyses + 1)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(METHODS, DEnKF, HalfGain)


def test_in_memory_it_gives_the_kalman_mean(prior, obs):
    result = prior.da.assimilate(obs, "denkf")
    members, operator = cases.matrix(prior), cases.bilinear(prior, obs)
    innovation = obs.t.values - operator @ members.mean(axis=1)
    shift, *_ = cases.kalman(np.cov(members), operator, np.diag(obs.error**2), innovation)
    np.testing.assert_allclose(result.t_increment.values.ravel(), shift, atol=1e-9)
    assert result.xrda_method == "denkf" and result.analyses.long_name == "analyses so far"
    with pytest.raises(xrda.InputError, match="DEnKF cannot use a transform"):
        prior.da.assimilate(obs, DEnKF(), transform="log")


@pytest.mark.parametrize(("size", "streamed"), [("1 GB", 0), ("8 kB", 1)])
def test_on_dask(prior, obs, size, streamed):
    with dask.config.set({"xrda.task-size": size}):
        lazy = prior.chunk(x=5).da.assimilate(obs, DEnKF(), inflation=1.1).compute()
    xr.testing.assert_allclose(lazy.t, prior.da.assimilate(obs, DEnKF(), inflation=1.1).t)
    assert lazy.streamed == streamed


def test_in_a_cycle_its_state_is_carried_through_a_checkpoint(prior, obs, tmp_path):
    timed = pd.concat([obs.assign(time=time) for time in (1.0, 2.0, 3.0)])

    def run(stop, folder):
        def model(state, start, end, rng):
            if end == stop:
                raise KeyboardInterrupt
            return state

        start = prior.assign_coords(time=0.0)
        return start.da.cycle(model, timed, DEnKF(), lag=2, seed=0, checkpoint=folder)

    with pytest.raises(KeyboardInterrupt):
        run(3, tmp_path)
    resumed = run(1, tmp_path)
    xr.testing.assert_allclose(resumed, run(None, None))
    assert resumed.analyses.values.tolist() == [1, 2, 3]
    xr.testing.assert_allclose(resumed.t[0].drop_vars("time"), resumed.t[2].drop_vars("time"))


def test_in_a_history_match(prior):
    table = pd.DataFrame({"value": [281.0, 279.0], "error": 0.3})
    result = prior.da.history_match(lambda one: one.t[:, [2, 9], 3], table, DEnKF(), steps=1)
    direct = prior.da.assimilate(table.assign(x=3.0, y=[2.0, 9.0]), DEnKF())
    xr.testing.assert_allclose(result.t, direct.t)


def test_a_step_changes_none_of_its_arguments(prior, obs):
    layout, request = Layout(prior.da.fit_covariance()), Request("enif", inflation=1.2)
    setup = Setup(layout, request.table(obs, layout), request)
    ensemble, carry = setup.ensemble(layout, load(layout), {}), setup.start()
    predicted = setup.predict(ensemble)
    arrays = ensemble.anomalies, predicted.anomalies, predicted.error, setup.network.status
    for one in arrays:
        one.flags.writeable = False
    before = deepcopy(carry)
    first, again = (step(setup, ensemble, predicted, carry, np.random.default_rng(0)) for _ in "ab")
    assert carry == before != first.carry
    np.testing.assert_array_equal(first.increments, again.increments)
