"""One repeat of each paper's experiments, as the numbers that its claims rest on.

Each function takes a seed, and whether to run a short form.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

from examples.benchmarks.synthetic import relative_error
from examples.papers import (
    adaptive_enkf,
    information_filter,
    parametric_basin,
    parametric_covariance,
    particle_filters,
    selection_filter,
    stratigraphy_trials,
)
from examples.papers.selection_filter import Case
from xrda.models import Basin, kullback_leibler

Numbers = dict[str, float]


def verified(label: str, members: xr.DataArray, truth: xr.DataArray) -> Numbers:
    scores = members.reset_coords(drop=True).rename("v").da.verify(truth.reset_coords(drop=True))
    return {
        f"{label} CRPS": float(scores.v_crps),
        f"{label} covers": 100 * float(scores.v_coverage),
    }


def static_field(seed: int, short: bool) -> Numbers:
    paper, rng = parametric_covariance, np.random.default_rng([4, seed])
    prior, truth = paper.fields(100, rng), paper.fields(1, rng).squeeze("member")
    obs = paper.CELLS.assign(u=rng.normal(truth.u.values.ravel(), paper.NOISE), error=paper.NOISE)
    numbers = verified("no data", prior.u, truth.u)
    for name, (prepare, method) in paper.APPROACHES.items():
        numbers |= verified(name, prepare(prior).da.assimilate(obs, method, seed=rng).u, truth.u)
    return numbers


def filtered_field(seed: int, short: bool) -> Numbers:
    numbers = {}
    for name in ("emp", "par"):
        state, truth = parametric_covariance.filtered(name, [3, seed], 2 if short else 10)
        numbers |= verified(name, state.u, truth.u)
    free = parametric_covariance.fields(100, np.random.default_rng([5, seed]))
    return numbers | verified("no data", free.u, truth.u)


def growing_basin(seed: int, short: bool) -> Numbers:
    _, truth, results, free = parametric_basin.experiment(
        *(8, 3, 10) if short else (3, 15, 50), seed
    )
    numbers = verified("no data", free.thickness, truth.thickness[-1])
    for name, result in results.items():
        numbers |= verified(name, result.thickness[-1], truth.thickness[-1])
    return numbers


def likelihood(seed: int, short: bool) -> Numbers:
    modes = adaptive_enkf.likelihoods(100, seed).idxmax()
    modes["no data"] = 2.0  # the prior's mean
    return dict(abs(modes - modes["exact"]))


def transect(seed: int, short: bool) -> Numbers:
    results = adaptive_enkf.transect(*(8, 5) if short else (100, 15), seed)
    errors = {name: abs(float(result.tau_mean[-1]) - 1) for name, result in results.items()}
    return errors | {"no data": 1.0}  # the prior's mean is 2


def cloud(seed: int, short: bool) -> Numbers:
    """The weights' errors, in their own standard deviations."""
    numbers, truth = {}, np.array(adaptive_enkf.CLOUD["gamma"])
    for members in (100, 1000):
        result = adaptive_enkf.cloud(3 if short else 80, 3 if short else 6, members, seed)
        errors = (result.gamma[-1].mean("member") - truth) / result.gamma_spread[-1]
        numbers[f"{members} members"] = float(np.sqrt(np.mean(errors**2)))
    return numbers


def fine_resolution(seed: int, short: bool) -> Numbers:
    steps = 50 if short else 400
    exact, _, values, enif = information_filter.ornstein_uhlenbeck(steps, 1000, seed)
    squares = (np.subtract.outer(np.arange(steps), np.arange(steps)) * 10 / steps) ** 2
    sample = np.cov(values)
    tapered = (sample * np.exp(-rate * squares) for rate in np.geomspace(1e-4, 1e3, 22))
    return {
        "EnIF": kullback_leibler(enif, exact) / steps,
        "sample": kullback_leibler(sample, exact) / steps,
        "best taper": min(kullback_leibler(estimate, exact) for estimate in tapered) / steps,
    }


def dependence(seed: int, short: bool) -> Numbers:
    paper, obs = information_filter, pd.DataFrame({"x": [99.0], "u": 20.0, "error": 1.0})
    covariance = paper.autoregressive(0.9, 100, 1 / (1 - 0.9**2))
    prior = paper.on_a_line(paper.draws(covariance, 50, seed))
    exact = covariance[-1] / (covariance[-1, -1] + 1) * (20 - float(prior.u[-1].mean()))
    results = {
        "EnIF": prior.da.precision_graph("lattice").da.assimilate(obs, paper.PAPER, seed=seed),
        "smoother": prior.da.assimilate(obs, "enkf", seed=seed),
    }
    errors = {name: relative_error(run.u_increment.values, exact) for name, run in results.items()}
    return errors | {"no data": 1.0}


def markov_order(seed: int, short: bool) -> Numbers:
    numbers = {}
    for members in (100, 1000) if short else (100, 1000, 10_000):
        losses, chosen = information_filter.order_losses(members, 4 if short else 12, seed)
        numbers |= {f"best, {members}": losses.test.idxmin(), f"auto, {members}": chosen}
        numbers[f"loss of auto, {members}"] = losses.test.get(chosen, np.nan) - losses.test.min()
    return numbers


def large_field(seed: int, short: bool) -> Numbers:
    paper = information_filter
    prior, responses, obs, exact = paper.diagonal_case(30 if short else 200, seed)
    lattice = prior.da.precision_graph("lattice")
    result = lattice.da.assimilate(obs, paper.PURE, operator=responses, seed=seed)
    return {
        "EnIF": relative_error(result.u_increment.values, exact),
        "adaptive": relative_error(paper.adaptive_localisation(prior, responses.values), exact),
        "no data": 1.0,
    }


@cache
def _prior_draws(make: Callable[[], Case], members: int, seed: int) -> xr.Dataset:
    """Selecting is slow, so the repeats share these."""
    case = make()
    pair = case.mean.da.sample(case.priors, members=members, seed=seed)
    selected = pair.da.select(structured=True, sweeps=2, seed=seed)
    return selected.drop_vars(f"{case.name}_auxiliary")


def _selection(make: Callable[[], Case], seed: int, short: bool, drawn: bool) -> Numbers:
    """If ``drawn``, the truth is a draw of the prior, from other chains than the members."""
    case, size = (replace(make(), seconds=3), 40) if short else (make(), 1000)
    if drawn:
        truths = _prior_draws(make, size // 2, 1)
        truth = truths.isel(member=41 * seed % truths.sizes["member"], drop=True)[list(case.mean)]
        start = truth["initial" if "initial" in truth else "temperature"]
        case = replace(case, truth=truth.assign(temperature=start))
    pair = case.filtered(case.mean.da.sample(case.priors, members=size, seed=seed + 2), seed)
    results = {
        "no data": (prior := _prior_draws(make, size, 0)),
        "plain": case.filtered(prior, seed),
        "selection": pair.da.select(members=size // 5, structured=True, sweeps=2, seed=seed),
    }
    numbers, truth = {}, case.truth[case.name]
    for way, members in results.items():
        error = members[case.name].da.marginals()[f"{case.name}_mode"] - truth
        numbers |= verified(way, members[case.name], truth)
        numbers[f"{way} RMSE"] = float(np.sqrt((error**2).mean()))
    return numbers


def channel(seed: int, short: bool) -> Numbers:
    return _selection(selection_filter.channel, seed, short, drawn=False)


def hot_square(seed: int, short: bool) -> Numbers:
    return _selection(selection_filter.hot_square, seed, short, drawn=False)


def drawn_diffusivity(seed: int, short: bool) -> Numbers:
    return _selection(selection_filter.channel, seed, short, drawn=True)


def drawn_temperature(seed: int, short: bool) -> Numbers:
    return _selection(selection_filter.hot_square, seed, short, drawn=True)


def equal_weights(seed: int, short: bool) -> Numbers:
    numbers = {}
    for name in ("one stage", "beta from ranks"):
        run = particle_filters.random_walk(
            particle_filters.FILTERS[name], 30 if short else 120, seed
        )
        numbers[name] = 100 * particle_filters.scores(*run, 20)["80% covers"]
    return numbers


def stratigraphy(seed: int, short: bool) -> Numbers:
    basin = Basin(shape=(18, 4), spacing=400.0, source_cells=1)
    trial = stratigraphy_trials.trial(basin, *(3, 20) if short else (20, 100), seed)
    scores = pd.DataFrame(stratigraphy_trials.scores(*trial))
    means = scores.groupby(["method", "variable", "score"]).value.mean()
    return {" ".join(labels): value for labels, value in means.items()}
