"""Stroud, Katzfuss and Wikle (2018), A Bayesian adaptive ensemble Kalman filter.

Sections 3.2.1, 3.2.2, 4.1.1, 4.1.2 and 4.2. The cloud data of 4.1.2 are not available, so its
six-parameter model is run on data simulated from it. Writes adaptive_enkf.png.

    python -m examples.papers.adaptive_enkf [--short]
"""

import sys
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

import xrda
from xrda.models import Lorenz96, Transect, kalman_filter, twin_experiment


def positive_normal(mean: float, variance: float):
    return stats.truncnorm(-mean / variance**0.5, np.inf, mean, variance**0.5)


def line(size: int) -> np.ndarray:
    return np.abs(np.arange(size) - np.arange(size)[:, None])


def accumulation(count: int) -> tuple[xr.Dataset, np.ndarray]:
    """3.2.1: y ~ N(0, 2 + alpha) with alpha = 0.3. The posterior, and each time's own estimate."""
    values = np.sqrt(2.3) * np.random.default_rng(0).standard_normal(count)
    prior = xr.Dataset({"u": ("member", [-(0.5**0.5), 0.5**0.5])}, {"time": 0.0})  # variance one
    method = xrda.AdaptiveEnKF(
        parameters={"alpha": stats.uniform(0, 3)}, model_error=lambda alpha: alpha**0.5, grid=100
    )
    obs = pd.DataFrame({"time": np.arange(1.0, count + 1), "u": values, "error": 1.0})
    result = prior.da.cycle(lambda *_: prior, obs, method, keep="last", seed=0)
    return result, np.maximum(values**2 - 2, 0)


def likelihoods(size: int, seed: int = 0) -> pd.DataFrame:
    """3.2.2: the exact likelihood of alpha = 0.5, the EnKF's, and that of the members as points."""
    rng, alphas = np.random.default_rng(size + 1000 * seed), np.linspace(0.02, 3, 150)
    prior_covariance, eye = np.exp(-line(size) / 3), np.eye(size)
    members = rng.multivariate_normal(np.zeros(size), prior_covariance, 50)
    values = rng.multivariate_normal(np.zeros(size), prior_covariance + 0.6 * eye)
    method = xrda.AdaptiveEnKF(
        parameters={"alpha": stats.uniform(0, 4)},
        model_error=lambda alpha: alpha**0.5,
        grid={"alpha": alphas},
        localization=12,
        taper="wendland",
    )
    obs = pd.DataFrame({"x": range(size), "u": values, "error": 0.1**0.5})
    result = xr.Dataset({"u": (("member", "x"), members)}).da.assimilate(obs, method, seed=0)
    exact = [
        stats.multivariate_normal(cov=prior_covariance + (a + 0.1) * eye).logpdf(values)
        for a in alphas
    ]
    points = [
        special.logsumexp(stats.norm(members, (a + 0.1) ** 0.5).logpdf(values).sum(axis=1))
        for a in alphas
    ]
    curves = {
        "exact": special.softmax(exact),
        "EnKF": result.posterior.values,
        "discrete": special.softmax(points),
    }
    return pd.DataFrame(curves, alphas)


def transect_noise(beta: float, tau: float) -> xrda.Exponential:
    return xrda.Exponential(3 / tau, variance=beta)


def exact_posterior(model: Transect, obs: pd.DataFrame, priors: dict, grid: dict) -> xr.Dataset:
    """Filtered means and standard deviations, from a Kalman filter at each point of the grid."""
    points = np.array(list(product(*grid.values())))
    values = obs["value"].to_numpy().reshape(-1, model.size)
    logs = []
    for beta, tau in points:
        noise = beta * np.exp(-tau * line(model.size))
        steps = kalman_filter(
            np.zeros(model.size),
            1,
            values,
            obs_covariance=1,
            transition=model.matrix(),
            model_covariance=noise,
        )
        prior = priors["beta"].logpdf(beta) + priors["tau"].logpdf(tau)
        logs.append(prior + np.cumsum([step.log_likelihood for step in steps]))
    weights, found = special.softmax(logs, axis=0), {}
    for name, axis in zip(grid, points.T, strict=True):
        mean = axis @ weights
        found |= {
            f"{name}_mean": ("time", mean),
            f"{name}_sd": ("time", np.sqrt(axis**2 @ weights - mean**2)),
        }
    return xr.Dataset(found)


def augmented(prior: xr.Dataset, model: Transect, obs: pd.DataFrame, priors: dict) -> xr.Dataset:
    """The parameters as part of the state, each member drawing its noise with its own."""

    def noisy(state: xr.Dataset, start: float, end: float, rng: np.random.Generator) -> xr.Dataset:
        beta, tau = (np.exp(state[name].values)[:, None, None] for name in priors)
        roots = np.linalg.cholesky(beta * np.exp(-tau * line(model.size)))
        state = model(state, start, end, rng)
        return state.assign(
            u=state.u + np.einsum("mij,mj->mi", roots, rng.standard_normal(state.u.shape))
        )

    rng = np.random.default_rng(1)
    logs = {
        name: ("member", np.log(one.rvs(prior.sizes["member"], rng)))
        for name, one in priors.items()
    }
    members = np.exp(prior.assign(logs).da.cycle(noisy, obs, "enkf", seed=0)[list(priors)])
    summaries = {"mean": members.mean("member"), "sd": members.std("member")}
    return xr.Dataset(
        {f"{name}_{key}": one[name] for name in priors for key, one in summaries.items()}
    )


def transect(count: int, points: int = 25, seed: int = 0) -> dict[str, xr.Dataset]:
    """4.1.1: beta = 5 and tau = 1."""
    model, times = Transect(), np.arange(1.0, count + 1)
    start = (
        model.initial_state().da.sample(1.0, members=1, seed=seed + 1).squeeze("member", drop=True)
    )
    _, obs = twin_experiment(
        Transect(noise=transect_noise(5, 1)), start, times, obs_error=1, seed=seed
    )
    prior = model.initial_state().da.sample(1.0, members=100, seed=seed)
    priors = {"beta": positive_normal(5, 10), "tau": positive_normal(2, 0.16)}
    grid = {"beta": np.linspace(2.5, 9, points), "tau": np.linspace(0.6, 3, points)}
    results = {"exact": exact_posterior(model, obs, priors, grid)}
    for name, choice in (("EnKF-Grid", grid), ("EnKF-Normal", None)):
        method = xrda.AdaptiveEnKF(parameters=priors, model_error=transect_noise, grid=choice)
        results[name] = prior.da.cycle(model, obs, method, keep="last", seed=0)
    return results | {"augmentation": augmented(prior, model, obs, priors)}


CLOUD = {"beta": 1.0, "tau": 0.1, "scale": 0.08, "gamma": (0.34, 0.26, 0.32)}


def cloud(count: int, points: int = 12, members: int = 100, seed: int = 0) -> xr.Dataset:
    """4.1.2, simulated: gamma by augmentation, the scale in closed form, the rest on a grid."""
    noise = transect_noise(CLOUD["beta"] * CLOUD["scale"], CLOUD["tau"])
    model, true = Transect(size=60), Transect(size=60, gamma=CLOUD["gamma"], noise=noise)
    times, error = np.arange(1.0, count + 1), CLOUD["scale"] ** 0.5
    _, obs = twin_experiment(true, true.initial_state(), times, obs_error=error, seed=seed)
    scale = stats.invgamma(25, scale=2)
    start = model.initial_state().assign(gamma=("weight", [0.3, 0.3, 0.3]))
    spread = scale.mean() ** 0.5
    prior = start.da.sample({"u": spread, "gamma": 0.1 * spread}, members=members, seed=seed)
    priors = {"beta": positive_normal(1, 0.01), "tau": positive_normal(0.1, 0.0004)}
    method = xrda.AdaptiveEnKF(
        parameters=priors, model_error=transect_noise, grid=points, scale=scale
    )
    return prior.da.cycle(model, obs, method, obs_error=1.0, seed=seed)


def matern_errors(length: float, smoothness: float) -> np.ndarray:
    """The paper's Matern correlation, in distance along the ring."""
    scaled = np.maximum(np.minimum(line(40), 40 - line(40)), 1e-30) / length
    matrix = (
        scaled**smoothness
        * special.kv(smoothness, scaled)
        / (2 ** (smoothness - 1) * special.gamma(smoothness))
    )
    return np.where(line(40) == 0, 1.0, matrix)


def lorenz(count: int, points: int = 20, seed: int = 0) -> xr.Dataset:
    """4.2: correlated observation errors with scale 1, length 1 and smoothness 0.5."""
    model = Lorenz96()
    start = model.initial_state()
    _, obs = twin_experiment(model, start, 0.25 * np.arange(1, count + 1), obs_error=0, seed=0)
    obs["value"] += (
        np.random.default_rng(seed)
        .multivariate_normal(np.zeros(40), matern_errors(1, 0.5), count)
        .ravel()
    )
    method = xrda.AdaptiveEnKF(
        parameters={"length": positive_normal(1, 0.64), "smoothness": positive_normal(0.25, 0.25)},
        obs_error=matern_errors,
        grid={"length": np.linspace(0.3, 2.2, points), "smoothness": np.linspace(0.1, 1.5, points)},
        scale=stats.invgamma(5, scale=5),
        localization=12,
    )
    prior = start.da.sample(0.5, members=100, seed=seed)
    return prior.da.cycle(model, obs.drop(columns="error"), method, keep="last", seed=0)


def last(result: xr.Dataset, name: str) -> str:
    return (
        f"{name} {result[f'{name}_mean'][-1].item():.3f} +- {result[f'{name}_sd'][-1].item():.3f}"
    )


def band(axis: plt.Axes, result: xr.Dataset, name: str, label: str, truth: float) -> None:
    mean, sd = result[f"{name}_mean"].values, result[f"{name}_sd"].values
    (drawn,) = axis.plot(mean, label=label)
    axis.fill_between(
        range(len(mean)), mean - 2 * sd, mean + 2 * sd, alpha=0.15, color=drawn.get_color()
    )
    axis.axhline(truth, color="k", linestyle=":")
    axis.set(xlabel="cycle", ylabel=name)


def main() -> None:
    shrink = 25 if "--short" in sys.argv else 1
    figure, axes = plt.subplots(3, 4, figsize=(15, 9), layout="constrained")
    result, single = accumulation(10_000 // shrink**2)
    print(
        f"3.2.1, truth 0.3: {last(result, 'alpha')}; single estimates: mean "
        f"{single.mean():.2f}, median {np.median(single):.2f}"
    )
    band(axes[0, 0], result, "alpha", "posterior", 0.3)
    axes[0, 0].plot(
        np.cumsum(single) / np.arange(1, len(single) + 1), label="mean of single estimates"
    )
    axes[0, 0].set(title="3.2.1", ylim=(0, 2)), axes[0, 0].legend()
    for axis, size in zip(axes[0, 1:], (5, 50, 100), strict=True):
        curves = likelihoods(size)
        print(f"3.2.2, n = {size}, modes: {curves.idxmax().round(2).to_dict()}")
        curves.plot(ax=axis, title=f"3.2.2, n = {size}", xlabel="alpha")
    for label, result in transect(100 // shrink, 25 if shrink == 1 else 5).items():
        print(f"4.1.1, truth 5 and 1, {label}: {last(result, 'beta')}, {last(result, 'tau')}")
        for axis, name, truth in zip(axes[1], ("beta", "tau"), (5, 1), strict=False):
            band(axis, result, name, label, truth)
    axes[1, 0].set(title="4.1.1"), axes[1, 0].legend()
    result = cloud(80 // shrink)
    gamma = result.gamma[-1].mean("member").values.round(3), result.gamma_spread[-1].values.round(3)
    print(
        f"4.1.2, simulated from {CLOUD}: gamma {gamma[0]} +- {gamma[1]},",
        *(last(result, k) for k in ("beta", "tau", "scale")),
    )
    for axis, name in zip(axes[1, 2:], ("tau", "scale"), strict=True):
        band(axis, result, name, name, CLOUD[name])
        axis.set(title="4.1.2, simulated data")
    result, truths = lorenz(250 // shrink), {"scale": 1, "length": 1, "smoothness": 0.5}
    print(f"4.2, truth {truths}:", *(last(result, name) for name in truths))
    for axis, (name, truth) in zip(axes[2], truths.items(), strict=False):
        band(axis, result, name, name, truth)
        axis.set(title="4.2")
    result.posterior[len(result.time) // 5].plot(ax=axes[2, 3], add_colorbar=False)
    axes[2, 3].set(title="4.2, joint posterior a fifth of the way")
    figure.savefig("adaptive_enkf.png", dpi=75)


if __name__ == "__main__":
    main()
