"""Small problems, where people first meet the package: a whole process, and a short cycle.

python -m examples.benchmarks.first_use [--short]

Each is timed beside its rival in the same run.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from examples.benchmarks import cycled_flows
from examples.benchmarks.coupled_volume import volume
from examples.benchmarks.synthetic import timed

OPENING = "import xarray, xrda; prior = xarray.load_dataset('prior.nc'); "
ETKF = "prior.da.assimilate('obs.csv', 'etkf')"
CALIBRATED = "prior.da.calibrate('obs.csv').da.assimilate('obs.csv')"


def process(call: str, folder: str, **environment: str) -> None:
    command = [sys.executable, "-W", "ignore", "-c", OPENING + call]
    subprocess.run(command, cwd=folder, env=os.environ | environment, check=True)


def processes(short: bool) -> None:
    """About 11,000 cells, 30 members and 200 observations."""
    prior, obs, _ = volume(8, 4, 3, 10) if short else volume(24, 40, 5, 30)
    with tempfile.TemporaryDirectory() as folder:
        prior.to_netcdf(f"{folder}/prior.nc")
        obs.drop(columns=["u", "v", "u_error", "v_error"]).to_csv(f"{folder}/obs.csv", index=False)
        calls = {"ETKF": ETKF} if short else {"ETKF": ETKF, "calibrated default": CALIBRATED}
        for label, call in calls.items():
            seconds = timed(partial(process, call, folder), 1 if short else 4)[1]
            print(f"process, {label}: {seconds:.1f} s")
        if not short:
            cold = partial(process, CALIBRATED, folder, NUMBA_CACHE_DIR=f"{folder}/empty")
            print(f"the same, with nothing compiled: {timed(cold, 1)[1]:.1f} s")


def numpy_letkf(case: cycled_flows.Twin, width: float = 2.5) -> None:
    """All cells' transforms in one batch, with no checks and no diagnostics."""
    state, rng = case.prior, np.random.default_rng(0)
    side, size = state.sizes["x"], state.sizes["member"]
    cells = np.argwhere(np.ones((side, side)))
    for time, obs in case.obs.groupby("time"):
        state = case.model(state, time - 1, time, rng)
        members = np.stack([state[name].values.reshape(size, -1).T for name in state], axis=1)
        seen = members[(obs.y * side + obs.x).to_numpy(int), 0]
        predicted = seen - seen.mean(axis=1, keepdims=True)
        distance = cdist(cells, obs[["y", "x"]])
        weights = np.exp(-((distance / width) ** 2) / 2) / obs.error.to_numpy() ** 2
        weighted = predicted.T * weights[:, None]
        values, vectors = np.linalg.eigh(weighted @ predicted + (size - 1) * np.eye(size))
        pull = weighted @ (obs.tracer.to_numpy() - seen.mean(axis=1))
        shift = (vectors / values[:, None]) @ vectors.swapaxes(1, 2) @ pull[..., None]
        root = (vectors * np.sqrt((size - 1) / values)[:, None]) @ vectors.swapaxes(1, 2)
        mean = members.mean(axis=2, keepdims=True)
        members = mean + (members - mean) @ (root + shift)
        fields = members.T.reshape(size, -1, side, side).swapaxes(0, 1)
        state = state.copy(data=dict(zip(state, fields, strict=True)))


def cycles(count: int) -> None:
    case = cycled_flows.emissions(np.random.default_rng(0), count)
    default = partial(case.prior.da.cycle, case.model, case.obs, seed=0)
    for label, run in (("NumPy LETKF", partial(numpy_letkf, case)), ("default", default)):
        print(f"{count} cycles, {label}: {timed(run, 3)[1]:.2f} s")


if __name__ == "__main__":
    processes("--short" in sys.argv)
    cycles(3 if "--short" in sys.argv else 60)
