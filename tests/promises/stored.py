"""How each stored sample was made. A sample that exists is never made again.

python -m tests.promises.stored [NAME ...]
"""

import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import xrda

FOLDER = Path(__file__).with_name("format_1")
OBS = pd.DataFrame({"x": [0.5, 2, 3.25], "y": [1, 0.5, 2], "t": [281, 279.5, 280.25], "error": 0.5})
TIMED = pd.concat([OBS.assign(time=float(time)) for time in (1, 2, 3)], ignore_index=True)
_AT = np.arange(16)
STATIONS = pd.DataFrame(
    {"x": _AT % 4 + 0.5, "y": _AT // 4 * 0.9, "elevation": 250 + 240 * np.sin(2.0 * _AT)}
)
STATIONS["t"] = 283 - 0.008 * STATIONS.elevation + 0.3 * np.cos(_AT)
CHAIN = 2 * np.eye(20) - 0.8 * (np.eye(20, k=1) + np.eye(20, k=-1))


def adaptive():
    return xrda.AdaptiveEnKF(
        parameters={"sd": stats.lognorm(1.0)}, model_error=lambda sd: sd, grid=9
    )


def cycle(prior, folder, stop=None, method="etkf", table=TIMED, **options):
    def model(state, start, end, rng):
        if end == stop:
            raise KeyboardInterrupt
        return state.assign(t=28 + 0.9 * state.t)

    options = {"lag": 1} | options
    return prior.da.cycle(model, table, method, seed=0, checkpoint=folder, **options)


# Each is interrupted before its third analysis.
CYCLES = {
    "cycle_enif": partial(cycle, method=xrda.EnIF(), lag=1, inflation="adaptive"),
    "cycle_markov": lambda prior, **more: cycle(
        xr.load_dataset(FOLDER / "markov_prior.nc"),  # a new fit's last bits vary by machine
        **{"method": "enif", "lag": 0, "transform": xrda.Log(200.0)} | more,
    ),
    "cycle_letkf": partial(
        cycle, method="letkf", inflation=(1.1, xrda.RTPS(0.3)), obs_units={"t": "K"}, keep="mean"
    ),
    "cycle_blend": partial(cycle, method=xrda.EnIF(hybrid=0.6)),
    "cycle_iewpf": partial(cycle, method="iewpf", lag=0, model_error=0.3),
    "cycle_adaptive": partial(cycle, method=adaptive(), lag=0),
}


def match(prior, folder, runs=9):
    left = iter(range(runs))

    def forward(parameters):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return parameters.t[:, 1, :3] ** 2 / 280

    return prior.da.history_match(forward, OBS, "enkf", steps=3, seed=0, checkpoint=folder)


def learned_match(prior, folder, forward=None):
    options = {"steps": 3, "transform": "anamorphosis", "seed": 0, "checkpoint": folder}
    return prior.da.history_match(forward or row_means, OBS, **options)


def row_means(parameters):
    return parameters.t[:, :3].mean("x") ** 2 / 280


def hilly(prior):
    """One field on sloping ground, and stations above and below it."""
    ground = (100 * prior.x + 50 * prior.y).assign_attrs(units="m")
    return prior.mean("member", keep_attrs=True).drop_vars("time").assign(elevation=ground)


def selection(prior):
    model = xrda.SelectionGaussian(xrda.Gaussian(2.0), coupling=0.8, intervals=[(0.5, np.inf)])
    return prior.mean("member").da.sample(model, members=12, seed=0)


MAKERS = {
    "result.nc": lambda prior: (
        prior.da.configure(periodic={"x": 5.0})
        .da.precision_graph(neighbors=4)
        .da.fit_covariance("exponential")
        .da.calibrate(OBS)
        .da.assimilate(OBS, seed=0)
    ),
    "posterior.nc": lambda prior: prior.da.assimilate(OBS, adaptive(), seed=0),
    "precision.nc": lambda prior: prior.da.precision_graph(precision=CHAIN),
    "selection.nc": selection,
    "markov_prior.nc": lambda prior: prior.da.precision_graph(
        "lattice", order="auto"
    ).da.fit_covariance("exponential"),
    "cycle": lambda prior: cycle(prior, FOLDER / "cycle", stop=3),
    "match": lambda prior: match(prior, FOLDER / "match", runs=2),
    "learned_match": lambda prior: learned_match(prior, FOLDER / "learned_match"),
    "match_with_members": lambda prior: learned_match(prior, FOLDER / "match_with_members"),
    "calibrated.nc": lambda prior: prior.da.calibrate(OBS, transform=xrda.Logit(270, 290)),
}
MAKERS |= {
    "one_field.nc": lambda prior: hilly(prior).da.calibrate(STATIONS).da.assimilate(STATIONS),
    "dates.nc": lambda prior: (
        prior.drop_vars("time")
        .assign(other=prior.t.drop_vars("time"), wet=prior.x < 4)
        .da.configure(mask="wet", variables="t")
        .da.assimilate(TIMED, times="each", seed=0)
    ),
    "dense_match": lambda prior: learned_match(prior, FOLDER / "dense_match"),
}


def coupled(prior, parameter=False):
    """With a wind that follows the gradient of t, and perhaps a parameter that warms it."""
    state = prior.assign(v=prior.t.differentiate("x").drop_attrs())
    return state.assign(heat=prior.t.mean(["y", "x"]).drop_attrs() - 280) if parameter else state


def fitted(prior):
    return coupled(prior).da.fit_covariance("exponential").da.precision_graph(neighbors=4)


def coupled_match(prior, folder, runs=9):
    left = iter(range(runs))

    def forward(parameters):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return parameters.t[:, 1, :3]

    options = {"steps": 3, "vectorized": True, "seed": 0, "checkpoint": folder}
    return coupled(prior).da.history_match(forward, OBS, **options)


# The second release made these. Each is interrupted before its fourth analysis, at which no choice
# is made anew.
longer = partial(cycle, method="enif", lag=0, table=pd.concat([TIMED, OBS.assign(time=4.0)]))
LONGER_CYCLES = {
    "cycle_plain": lambda prior, **more: longer(coupled(prior), **more),
    "cycle_smoother": lambda prior, **more: longer(coupled(prior), lag=1, **more),
    "cycle_parameter": lambda prior, **more: longer(coupled(prior, parameter=True), **more),
    "cycle_fitted": lambda _, **more: longer(xr.load_dataset(FOLDER / "coupled_fit.nc"), **more),
}
MAKERS |= {
    "coupled_fit.nc": fitted,
    "coupled_calibration.nc": lambda prior: coupled(prior).da.calibrate(OBS),
    "coupled_match": lambda prior: coupled_match(prior, FOLDER / "coupled_match", runs=2),
    "coupled_match.nc": lambda prior: coupled_match(prior, None),
}
for name, run in (CYCLES | LONGER_CYCLES).items():
    MAKERS[name] = partial(run, folder=FOLDER / name, stop=3 if name in CYCLES else 4)
    MAKERS[f"{name}.nc"] = partial(run, folder=None)

if __name__ == "__main__":
    first = xr.load_dataset(FOLDER / "prior.nc")
    for name in (name for name in sys.argv[1:] or MAKERS if not (FOLDER / name).exists()):
        with suppress(KeyboardInterrupt):
            made = MAKERS[name](first)
            if name.endswith(".nc"):
                made.to_netcdf(FOLDER / name)
