import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xrda
from tests import cases
from xrda.covariance.operators import Dense
from xrda.models import Diffusion, metropolis_hastings, rejection_abc
from xrda.stats.selection_sampler import Condition, Sampler

GAP = [(-np.inf, -0.3), (0.5, np.inf)]
SMOOTH = xrda.Gaussian(range=2 * 3**0.5, variance=4.0)
MODEL = xrda.SelectionGaussian(SMOOTH, coupling=0.9, intervals=GAP)
LINE = xr.Dataset({"r": ("x", np.full(4, 10.0))}, {"x": np.arange(4.0), "time": 0.0})
CORRELATION = np.exp(-((np.subtract.outer(np.arange(4), np.arange(4)) / 2) ** 2))


@pytest.mark.parametrize("intervals", [GAP, [(-2.0, -1.0), (0.0, 0.2), (1.0, 4.0)]])
def test_the_sampler_matches_rejection_sampling(intervals):
    covariance = 0.85 * CORRELATION + 0.15 * np.eye(4)
    free = 0.1 + cases.draws(covariance, 1_000_000)
    kept = free[:, np.any([(a < free) & (free < b) for a, b in intervals], axis=0).all(axis=0)]
    condition = Condition(np.full(4, 0.1), 0.85**0.5, 0.15**0.5, np.array(intervals))
    _, draws, statistics = Sampler(4, 10, 6).draw(
        Dense(CORRELATION), [condition], 40_000, np.random.default_rng(0)
    )
    np.testing.assert_allclose(np.cov(draws), np.cov(kept), atol=0.05)
    np.testing.assert_allclose(draws.mean(axis=1), kept.mean(axis=1), atol=0.04)
    assert statistics["selection_rhat"] < 1.01


def test_far_tails_are_drawn_exactly():
    intervals = np.array([(-np.inf, -40.0), (40.0, np.inf)])
    condition, rng = Condition(np.zeros(1), 0.6, 0.8, intervals), np.random.default_rng(0)
    _, draws, _ = Sampler(4, 10, 6).draw(Dense(np.eye(1)), [condition], 4000, rng)
    assert stats.kstest(abs(draws[0]), stats.truncnorm(40, np.inf).cdf).pvalue > 0.001
    assert np.mean(draws > 0) == pytest.approx(0.5, abs=0.03)


def reference(observed):
    """The initial field given an observation of cell 1, from its density written out."""

    def log_density(r):
        mean, spread = 0.9 * (r - 10) / 2, np.sqrt(1 - 0.81)
        inside = stats.norm.cdf(-0.3, mean, spread) + stats.norm.sf(0.5, mean, spread)
        prior = stats.multivariate_normal(np.full(4, 10), 4 * CORRELATION).logpdf(r)
        return prior + np.log(inside).sum(axis=1) + stats.norm.logpdf(observed, r[:, 1], 2.0)

    start = 10 + cases.draws(4 * CORRELATION, 1000).T
    return metropolis_hastings(log_density, start, step=0.6, steps=6000, seed=0).values


@pytest.mark.parametrize("structured", [False, True])
def test_the_gauss_linear_posterior(structured, tmp_path):
    obs = pd.DataFrame({"x": [1], "r": 10.5, "error": 2.0})
    LINE.da.sample(MODEL, members=20_000, seed=0).da.assimilate(obs, "enkf", seed=0).to_netcdf(
        tmp_path / "a.nc"
    )
    result = xr.load_dataset(tmp_path / "a.nc").da.select(structured=structured, seed=0)
    exact = reference(10.5)
    assert stats.ks_2samp(result.r.values, exact, method="asymp").statistic.max() < 0.03
    assert not ((result.r_auxiliary > -0.3) & (result.r_auxiliary < 0.5)).any()
    density = result[["r"]].da.marginals().r_density[:, 1]
    assert density.interp(r_value=10.0) < density.interp(r_value=[8.5, 11.7]).min()


def test_the_filter_and_the_smoother_through_a_cycle():
    """The field halves its anomaly, so 10.25 with error 1 says what 10.5 with error 2 did."""
    obs = pd.DataFrame({"x": [1], "time": 1.0, "r": 10.25, "error": 1.0})

    def model(state, start, end, rng):
        return state.assign(r=5 + state.r / 2)

    pair = LINE.da.sample(MODEL, members=20_000, seed=0)
    smoothed = pair.da.cycle(model, obs, "enkf", times=[0, 1], lag="full", seed=0)
    result, exact = smoothed.da.select(seed=0).r, reference(10.5)
    for found in (
        result[0],
        2 * result[1] - 10,
        smoothed.isel(time=0).da.select(structured=True, seed=0).r,
    ):
        np.testing.assert_allclose(found.mean("member"), exact.mean(axis=0), atol=0.1)
        np.testing.assert_allclose(found.std("member"), exact.std(axis=0), rtol=0.04)
    with pytest.raises(xrda.InputError, match="as it was drawn"):
        smoothed.isel(time=1).da.select(structured=True)


def test_strongly_coupled_chains_mix_and_say_when_they_do_not():
    smooth = xrda.SelectionGaussian(xrda.Gaussian(range=3 * 3**0.5), coupling=0.9, intervals=GAP)
    pair = cases.planar(20, 20).mean("member").da.sample(smooth, members=2000, seed=0)
    assert pair.da.select(members=80, seed=0).selection_rhat < 1.2
    large = cases.planar(80, 80).mean("member").da.sample(smooth, members=20, seed=0)
    with pytest.warns(xrda.XrdaWarning, match="not mixed"):
        large.da.select(structured=True, sweeps=1, block=1, seed=0)


def test_few_members_need_the_structured_route():
    field = cases.planar(6, 7).mean("member")
    field.t[0, 0] = np.nan
    pair = field.da.sample(MODEL, members=30, seed=0)
    with pytest.raises(xrda.InputError, match="structured=True"):
        pair.da.select()
    with pytest.raises(xrda.InputError, match="slice afterwards"):
        pair.isel(x=slice(3)).da.select(structured=True)
    result = pair.da.select(structured=True, members=50, seed=0)
    assert result.t.count() == 50 * 41
    with pytest.raises(xrda.InputError, match="nothing to select"):
        result.da.select()


@pytest.mark.parametrize(
    "options", [{"coupling": 1.0}, {"intervals": [(0, 2), (1, 3)]}, {"intervals": (0, 1)}]
)
def test_bad_models(options):
    with pytest.raises(xrda.InputError, match=next(iter(options))):
        xrda.SelectionGaussian(SMOOTH, **{"coupling": 0.5, "intervals": GAP} | options)


def test_marginals_of_a_known_mixture():
    rng = np.random.default_rng(0)
    mixture = rng.normal(np.where(rng.random(50_000) < 0.7, -3.0, 3.0))
    values = np.stack([mixture, rng.normal(2, 0.5, 50_000), np.full(50_000, 1.0), np.nan * mixture])
    found = xr.DataArray(values, dims=("x", "member"), name="r").da.marginals(points=201)
    np.testing.assert_allclose(found.r_mode, [-3, 2, 1, np.nan], atol=0.15)
    np.testing.assert_allclose(found.r_hdi_upper[1:3], [2 + 0.5 * 1.2816, 1], atol=0.04)
    exact = 0.7 * stats.norm.pdf(found.r_value, -3) + 0.3 * stats.norm.pdf(found.r_value, 3)
    np.testing.assert_allclose(found.r_density[:, 0], exact, atol=0.02)
    assert found.r_in_hdi[:, 0].sel(r_value=[-3, 0, 3], method="nearest").values.tolist() == [
        1,
        0,
        1,
    ]


def test_diffusion_damps_a_cosine_at_its_rate_and_conserves_heat():
    model = Diffusion(source=0.5)
    state = model.initial_state()
    wave = np.cos(np.pi * (np.arange(21) + 0.5) / 21)
    state.temperature[:], state.log_diffusivity[:] = wave, np.log(0.05)
    after = model(state, 0, 4).temperature
    expected = 2 + wave * np.exp(-0.05 * (np.pi / 2.1) ** 2 * 4)
    np.testing.assert_allclose(after[7], expected, atol=2e-3)
    stiff = Diffusion()(state, 0, 6).temperature  # which takes implicit steps
    np.testing.assert_allclose(stiff[7], wave * np.exp(-0.05 * (np.pi / 2.1) ** 2 * 6), atol=0.01)
    members = state.da.sample(1.0, members=3, seed=0)
    np.testing.assert_allclose((model(members, 0, 4) - members).temperature.mean(("y", "x")), 2)


def test_the_reference_samplers_find_a_conjugate_posterior():
    abc = rejection_abc(
        lambda count, rng: rng.standard_normal((count, 1)),
        lambda draws, rng: rng.normal(draws),
        [1.0],
        tolerance=0.05,
        proposals=400_000,
        seed=0,
    )
    chains = metropolis_hastings(
        lambda x: -(x[:, 0] ** 2 + (x[:, 0] - 1) ** 2) / 2, np.zeros((100, 1)), step=1.5, seed=0
    )
    for draws in (abc, chains):
        assert (draws.values.mean(), draws.values.var()) == pytest.approx((0.5, 0.5), abs=0.03)
    assert abc.acceptance == pytest.approx(0.1 * stats.norm.pdf(1, 0, 2**0.5), rel=0.05)


def test_chains_say_how_much_they_are_worth():
    def log_density(points):
        return -((points[:, 0] - 1) ** 2)

    start = np.zeros((100, 1))
    with pytest.warns(xrda.XrdaWarning, match="Raise step\\b"):
        stuck = metropolis_hastings(log_density, start, step=0.02, seed=0)
    assert stuck.values.mean() < 0.5 and stuck.effective_sample_size < 300
    draws = metropolis_hastings(log_density, start, step=1.5, seed=0)
    values, _ = draws
    # The chains' means scatter as much as so many independent draws' would.
    implied = 100 * values.var() / values.reshape(-1, 100).mean(axis=0).var()
    assert draws.effective_sample_size == pytest.approx(implied, rel=0.35)
