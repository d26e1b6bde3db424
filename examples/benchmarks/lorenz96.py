"""The standard Lorenz-96 benchmark: skill against the literature, and speed against DAPPER.

Forty variables, forcing 8, all observed every 0.05 with variance 1; 400 cycles of burn-in.

    python -m examples.benchmarks.lorenz96 [--short] [--dapper PYTHON]

PYTHON is an interpreter that has the PyPI package `dapper`.
"""

import argparse
import subprocess

import numpy as np
import xarray as xr

import xrda
from examples.benchmarks.synthetic import timed
from xrda.models import Lorenz96, twin_experiment

BURN_IN = 400
# Members, method, inflation of the variance, and the literature's RMSE.
SETTINGS = {
    "stochastic EnKF": (40, xrda.EnKF(), 1.06**2, 0.22),
    "ETKF": (20, xrda.ETKF(rotate=True), 1.04**2, 0.20),
    "LETKF": (7, xrda.LETKF(localization=2 * 7.3, rotate=True), 1.04**2, 0.22),
    "default": (20, "enif", None, None),
}
DAPPER = """
import time, dapper, dapper.da_methods as da, dapper.tools.progressbar as bar
from dapper.mods.Lorenz96.sakov2008 import HMM
bar.disable_progbar = True
HMM.tseq.Ko = {cycles}
truth, obs = HMM.simulate()
for method in da.EnKF("PertObs", N=40, infl=1.06), da.LETKF(N=7, infl=1.04, rot=True, loc_rad=4):
    start = time.perf_counter()
    method.assimilate(HMM, truth, obs)
    print("seconds", time.perf_counter() - start)
"""


def run(name: str, cycles: int, seed: int) -> tuple[xr.DataArray, float]:
    """The analysis RMSE at each time, and the seconds that cycling took."""
    members, method, inflation, _ = SETTINGS[name]
    model = Lorenz96()
    start = model(model.initial_state(), 0.0, 3.0 * seed)
    truth, obs = twin_experiment(
        model, start, 0.05 * np.arange(1, cycles + 1), obs_error=1, seed=seed
    )
    prior = start.da.sample(0.5, members=members, seed=seed)
    result, seconds = timed(
        lambda: prior.da.cycle(model, obs, method, inflation=inflation, seed=seed)
    )
    return np.sqrt(((result.u.mean("member") - truth.u) ** 2).mean("x")), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true")
    parser.add_argument("--dapper")
    args = parser.parse_args()
    cycles, burn_in, seeds = (20, 10, 1) if args.short else (1000, BURN_IN, 5)
    for name, (members, _, _, expected) in SETTINGS.items():
        runs = [run(name, cycles, seed) for seed in range(seeds)]
        errors = [float(error[burn_in:].mean()) for error, _ in runs]
        print(
            f"{name}, {members} members: RMSE {np.median(errors):.3f} (literature {expected}; "
            f"seeds {np.round(errors, 3)}), {np.median([s for _, s in runs]):.1f} s for "
            f"{cycles} cycles",
            flush=True,
        )
    if args.dapper:
        output = subprocess.check_output(
            [args.dapper, "-c", DAPPER.format(cycles=cycles)], text=True
        )
        seconds = [
            float(line.split()[1]) for line in output.splitlines() if line.startswith("seconds")
        ]
        print("DAPPER: stochastic EnKF {:.1f} s, LETKF {:.1f} s".format(*seconds))


if __name__ == "__main__":
    main()
