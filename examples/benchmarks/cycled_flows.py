"""Five small flows: a cycle with no options against an LETKF that is tuned in hindsight.

python -m examples.benchmarks.cycled_flows [NAME ...] [--short]

Sixteen members. The rival is tuned on the seeds that it is scored on.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

import xrda
from examples.benchmarks.tuning import descend

MEMBERS, SEEDS = 16, range(100, 105)
RADII = (2, 3, 4.5, 7, 10, 15, 22, 33, 50, 75, 110, 165, 250)
INFLATIONS = (0.97, 1.0, 1.02, 1.05, 1.1, 1.17, 1.27, 1.4, 1.6)
State = dict[str, np.ndarray]  # members first
Step = Callable[[State, int, np.random.Generator], State]


class Twin(NamedTuple):
    prior: xr.Dataset
    model: Callable
    obs: pd.DataFrame
    truth: xr.Dataset


def twin(
    states: State, step: Step, nature: Step, cycles: int, stations: np.ndarray, error: float, rng
) -> Twin:
    """The last of the ``states`` is the truth. The first variable is seen at the ``stations``."""
    name = next(iter(states))
    dims = ("y", "x")[-(states[name].ndim - 1) :]
    coords = {
        dim: np.arange(size * 1.0) for dim, size in zip(dims, states[name].shape[1:], strict=True)
    }
    path = [{key: values[-1:] for key, values in states.items()}]
    for time in range(cycles):
        path.append(nature(path[-1], time, rng))
    truth = xr.Dataset(
        {
            k: (("time", *dims)[: states[k].ndim], np.concatenate([s[k] for s in path[1:]]))
            for k in states
        },
        coords | {"time": np.arange(1.0, cycles + 1)},
    )
    obs = truth[name].stack(cell=dims).isel(cell=stations).to_series().reset_index()
    obs = obs.assign(**{name: rng.normal(obs[name], error)}, error=error)
    members = {
        key: (("member", *dims)[: values.ndim], values[:-1]) for key, values in states.items()
    }

    def model(state, start, end, rng):
        later = step({key: state[key].values for key in states}, round(float(start)), rng)
        return state.assign({key: (state[key].dims, values) for key, values in later.items()})

    return Twin(xr.Dataset(members, coords | {"time": 0.0}), model, obs, truth)


def periodic(case: Twin) -> Twin:
    periods = {dim: float(size) for dim, size in case.truth.sizes.items() if dim != "time"}
    return case._replace(prior=case.prior.da.configure(periodic=periods))


def lorenz(u: np.ndarray, forcing, steps: int = 1) -> np.ndarray:
    def rate(u):
        return (np.roll(u, -1, -1) - np.roll(u, 2, -1)) * np.roll(u, 1, -1) - u + forcing

    for _ in range(steps):
        slopes = [rate(u)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(rate(u + 0.05 * share * slopes[-1]))
        u = u + 0.05 * np.tensordot([1, 2, 2, 1], slopes, 1) / 6
    return u


def lorenz_states(rng) -> np.ndarray:
    return rng.normal(lorenz(rng.normal(2, 3, 40), 8.0, 200), 1.0, (MEMBERS + 1, 40))


def wrong_forcing(rng, cycles: int = 150) -> Twin:
    """Lorenz-96, all observed. The model's forcing is 7, and the truth's 8."""
    steps = [lambda state, *_, f=forcing: {"u": lorenz(state["u"], f)} for forcing in (7.0, 8.0)]
    return periodic(twin({"u": lorenz_states(rng)}, *steps, cycles, np.arange(40), 1.0, rng))


def unknown_forcing(rng, cycles: int = 150) -> Twin:
    """Lorenz-96, half observed, with the forcing in the state."""

    def step(state, *_):
        return state | {"u": lorenz(state["u"], state["forcing"][:, None])}

    states = {"u": lorenz_states(rng), "forcing": np.append(rng.normal(6.5, 1.5, MEMBERS), 8.0)}
    return periodic(twin(states, step, step, cycles, np.arange(0, 40, 2), 1.0, rng))


def kuramoto(rng, cycles: int = 200) -> Twin:
    """Kuramoto-Sivashinsky on 32 pi, by second-order exponential time differencing."""
    waves, dt = np.arange(65) / 16, 0.125
    growth = dt * (waves**2 - waves**4)
    growth[growth == 0] = 1e-5
    first, second = dt * np.expm1(growth) / growth, dt * (np.expm1(growth) - growth) / growth**2

    def advection(spectrum):
        return -0.5j * waves * (waves < 4) * np.fft.rfft(np.fft.irfft(spectrum) ** 2)

    def step(state, *_):
        spectrum = np.fft.rfft(state["u"])
        for _ in range(8):
            guess = np.exp(growth) * spectrum + first * (now := advection(spectrum))
            spectrum = guess + second * (advection(guess) - now)
        return {"u": np.fft.irfft(spectrum)}

    state = {"u": np.diff(rng.normal(0, 0.3, (1, 129)))}
    for _ in range(150):
        state = step(state)
    states = {"u": rng.normal(state["u"], 0.03, (MEMBERS + 1, 128))}
    return periodic(twin(states, step, step, cycles, np.arange(128), 1.0, rng))


def patches(rng, count: int, side: int, width: float) -> np.ndarray:
    """Smooth fields with a variance of about one."""
    noise = rng.standard_normal((count, side, side))
    return ndimage.gaussian_filter(noise, (0, width, width), mode="wrap") * 2 * width * np.pi**0.5


def emissions(rng, cycles: int = 100) -> Twin:
    """A tracer that drifts, spreads and decays, seen at 30 sites. Its sources are unknown."""
    heading = rng.normal(0, 0.5, cycles + 10).cumsum()

    def step(state, time, _=None):
        wind = 0, np.sin(heading[time]), np.cos(heading[time])
        moved = ndimage.shift(state["tracer"], wind, order=1, mode="grid-wrap")
        return state | {"tracer": 0.82 * moved + state["source"]}

    source = 4 + 0.8 * patches(rng, MEMBERS + 1, 16, 2.0) + 0.6 * patches(rng, MEMBERS + 1, 16, 0.9)
    states = {"tracer": 5 * source, "source": source}
    for time in range(-10, 0):
        states = step(states, time)
    return periodic(twin(states, step, step, cycles, rng.choice(256, 30, replace=False), 0.5, rng))


def snow(rng, cycles: int = 120) -> Twin:
    """A winter on a slope, seen at 20 sites. The members get three quarters of the snowfall."""
    storms = rng.exponential(14, cycles) * (rng.random(cycles) < 0.35)
    season = 3 - 8 * np.sin(np.pi * np.arange(cycles) / 95) + rng.normal(0, 2, cycles)

    def winter(catch: float) -> Step:
        def step(state, time, rng):
            weather = patches(rng, 2 * len(state["swe"]), 24, 2.0)[:, :14, :14]
            warmth = season[time] + np.linspace(3, -3, 14) + 1.5 * weather[::2]
            fall = catch * storms[time] * np.exp(weather[1::2] / 2 - 1 / 8) * (warmth < 1)
            return {"swe": (state["swe"] + fall - 2.5 * warmth.clip(0)).clip(0)}

        return step

    states, sites = {"swe": np.zeros((MEMBERS + 1, 14, 14))}, rng.choice(196, 20, replace=False)
    return twin(states, winter(0.75), winter(1.0), cycles, sites, 5.0, rng)


FLOWS = {
    wrong_forcing: (10, 1.27),
    kuramoto: (75, 1.05),
    unknown_forcing: (15, 1.05),
    emissions: (7, 1.05),
    snow: (10, 1.02),
}


def scores(case: Twin, *method, **options) -> tuple[float, float]:
    """The variables' mean log CRPS and the first one's spread over error, once spun up."""
    later = {"time": slice(case.truth.sizes["time"] // 3, None)}
    run = case.prior.da.cycle(case.model, case.obs, *method, seed=0, **options)
    logs, ratios = [], []
    for name, truth in case.truth.isel(later).items():
        members = run[name].isel(later).transpose(*truth.dims, "member").values
        errors = members - truth.values[..., None]
        pairs = np.abs(members[..., None] - members[..., None, :]).mean()
        logs.append(np.log(np.abs(errors).mean() - pairs / 2))
        ratios.append(np.sqrt(members.var(-1, ddof=1).mean() / np.mean(errors.mean(-1) ** 2)))
    return float(np.mean(logs)), float(ratios[0])


def compare(cases: list[Twin], start: tuple[float, float], tuned: bool) -> str:
    tried = {}

    def cost(radius: float, inflation: float) -> float:
        method = xrda.LETKF(localization=radius)
        try:
            tried[radius, inflation] = [scores(c, method, inflation=inflation)[0] for c in cases]
        except xrda.InputError:  # it blew up
            return np.inf
        return float(np.mean(tried[radius, inflation]))

    axes = (RADII, INFLATIONS) if tuned else ([start[0]], [start[1]])
    best, inside = descend(cost, axes, start)
    ours, spread = np.transpose([scores(case) for case in cases])
    logs = pd.Series(ours - tried[best])
    ratio = f"{np.exp(logs.mean()):.2f} ({np.exp(logs.mean()) * logs.sem():.2f})"
    return f"{ratio} | {spread.mean():.2f} | {best[0]}, {best[1]}{'' if inside else ', at an edge'}"


def main() -> None:
    warnings.simplefilter("ignore", xrda.XrdaWarning)  # poorly tuned filters diverge
    short = "--short" in sys.argv
    print("| Flow | CRPS over the rival's | Spread over error | The rival's radius and inflation |")
    for flow in [flow for flow in FLOWS if flow.__name__ in sys.argv] or FLOWS:
        rngs = [np.random.default_rng(seed) for seed in SEEDS[: 1 if short else None]]
        cases = [flow(rng, 12) if short else flow(rng) for rng in rngs]
        print(f"| {flow.__name__} | {compare(cases, FLOWS[flow], not short)} |", flush=True)


if __name__ == "__main__":
    main()
