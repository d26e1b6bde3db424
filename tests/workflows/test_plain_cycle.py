"""What a cycle with no options learns as it runs."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xrda
from examples.benchmarks import cycled_flows
from xrda.engine.judging import Verdict
from xrda.learning.blend.choice import Weights
from xrda.methods.drift import Drift, predictors


def flow(name, seed=0, cycles=80):
    return getattr(cycled_flows, name)(np.random.default_rng(seed), cycles)


def cycled(case, *method, **options):
    return case.prior.da.cycle(case.model, case.obs, *method, seed=0, **options)


def test_a_wrong_forcing_is_learned_as_a_drift_and_beats_a_tuned_filter():
    case = flow("wrong_forcing", cycles=120)
    run = cycled(case)
    assert float(run.u_drift[-20:].mean()) == pytest.approx(0.05, abs=0.025)  # 1 for 0.05 of time
    ours, spread = cycled_flows.scores(case)
    rival, _ = cycled_flows.scores(case, xrda.LETKF(localization=10), inflation=1.27)
    assert ours < rival + np.log(0.95) and 0.8 < spread < 1.25


@pytest.mark.parametrize(
    "options", [{"inflation": 1}, {"method": "letkf"}, {"method": xrda.EnIF(hybrid=0)}]
)
def test_an_inflation_or_a_named_method_learns_neither(options):
    run = cycled(flow("wrong_forcing", cycles=8), **options)
    assert not {"adaptive_inflation", "u_drift"} & set(run)


def test_a_parameter_keeps_its_signal_and_an_honest_spread():
    surprises = []
    for seed in range(4):
        case = flow("unknown_forcing", seed, 100)
        run = cycled(case._replace(prior=case.prior.isel(member=slice(10))))
        last = run.forcing.isel(time=-1)
        assert "u_drift" not in run and last.std() < 0.3 * case.prior.forcing.std()
        surprises.append(float((last.mean() - 8) / last.std(ddof=1)))
    assert np.abs(surprises).max() < 3


def test_a_checkpoint_keeps_the_drift(tmp_path):
    case = flow("wrong_forcing", cycles=40)

    def interrupted(state, start, end, rng):
        if end == 36:
            raise KeyboardInterrupt
        return case.model(state, start, end, rng)

    with pytest.raises(KeyboardInterrupt):
        cycled(case._replace(model=interrupted), checkpoint=tmp_path)
    resumed = cycled(case, checkpoint=tmp_path)
    assert resumed.u_drift[-5:].any()
    xr.testing.assert_allclose(resumed, cycled(case))


def test_a_misfit_that_stays_well_above_one_is_named():
    with pytest.warns(xrda.XrdaWarning, match="divergence.*over 2 times"):
        cycled(flow("wrong_forcing", cycles=100), "letkf")


def test_a_spread_that_stays_far_too_wide_is_named():
    with pytest.warns(xrda.XrdaWarning, match="too wide"):
        cycled(flow("emissions", cycles=45), "letkf", model_error={"tracer": 10.0})


@given(st.integers(0, 1000), st.floats(0.2, 2), st.floats(0.1, 0.4))
def test_a_drift_finds_a_forcing_and_a_weak_source_but_no_false_sink(seed, forcing, lost):
    rng, drift, truth = np.random.default_rng(seed), Drift(), np.array([forcing, lost, 0.0])
    for _ in range(80):
        seen = np.column_stack(predictors(rng.normal(0, 3, 50), 1.0))
        drift = drift.after(seen, seen @ (truth - drift.coefficients) + rng.normal(0, 0.1, 50))
    np.testing.assert_allclose(drift.coefficients, truth, atol=0.03)


def test_a_rival_takes_over_only_when_its_lead_lasts():
    weights = Weights([0], [(4.0, 0.0)], 12.0, [[0.0, 0.5, 0.5]], [0.0])
    verdict, unchanged = Verdict().after(np.array([100.0, 0, 0, 0]), weights)
    assert unchanged == weights
    for _ in range(4):
        verdict, changed = verdict.after(np.array([100.0, -1, -1, -1]), weights)
    assert changed.reaches[0][0] == pytest.approx(4 * 2**0.5)
    # It outlasts the members' next choice.
    assert verdict.applied(weights._replace(reaches=[(2.0, 0.0)])).reaches == changed.reaches


def test_innovations_lengthen_a_radius_that_the_members_choose_too_short(monkeypatch):
    def too_short(planner, weights):
        return weights._replace(reaches=[(2.0, 0.0)], shares=[[0.0, 0.0, 1.0]])

    monkeypatch.setattr("xrda.engine.planning._Planner._for_later_members", too_short)
    assert cycled(flow("snow", cycles=60)).enif_localization[-1] > 2
