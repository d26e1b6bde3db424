import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
N = r"(-?[\d.]+)"
# For each script: where a number stands in what it prints, and the range in which it must lie.
PRINTED = {
    "quickstart": (rf"{N} K after", 0.1, 0.35),
    "groundwater": (rf"\ndefault +{N}", 0.3, 0.55),  # the prior's CRPS is 0.57
    "benchmarks.cycled_flows": (rf"emissions \| {N}", 0.5, 1.1),
    "benchmarks.cycled_turbulence": (rf"default \| {{'RMSE': {N}", 1.0, 6.0),
    "benchmarks.engine": (rf"100 a side 100(?: +\S+){{4}} +{N}", 0.75, 0.85),
    "benchmarks.first_use": (rf"3 cycles, default: {N}", 0.001, np.inf),  # no test times anything
    "benchmarks.learned_operator": (rf"error {N}", 0.05, 0.45),
    "benchmarks.leave_one_out": (rf"better rival {N}", 0.8, 1.1),
    "benchmarks.lorenz96": (rf"default, 20 members: RMSE {N}", 0.1, 0.35),
    "benchmarks.many_analyses": (rf"by_xrda: \S+ s, rate's spread {N}", 0.14, 0.22),
    "benchmarks.out_of_core": (rf"'error of t': {N}", 0.1, 0.9),
    "benchmarks.peers": (rf"xrda, default(?: +\S+){{3}} +{N}", 0.2, 0.38),  # the LETKF has 0.38
    "benchmarks.several_variables": (rf"Mean ratio {N}", 0.7, 1.15),
    "benchmarks.smoother": (rf"between analyses +{N}", 0.05, 0.22),
    "benchmarks.static_states": (rf"with static {N}", 0.15, 0.28),  # five alone have 0.29
    "benchmarks.wide_responses": (rf"exact posterior's\": {N}", 0.9, 1.1),
    "benchmarks.three_dimensions": (rf"\ndefault(?: +\S+){{3}} +{N}", 0.2, 0.45),
    "benchmarks.transforms": (rf"no option +{N}", 0.2, 0.4),  # without bounds it is 0.46
    "papers.adaptive_enkf": (rf"n = 100, modes: .*'EnKF': {N}", 0.45, 0.7),  # exactly, 0.56
    "papers.claims": (rf"a plot \| {N} .* holds", 0.05, 0.35),
    "papers.information_filter": (rf"\n100 +\S+ +{N}", 0.002, 0.005),  # Euler's own is 0.0024
    "papers.parametric_basin": (rf"semi-parametric(?: +\S+){{3}} +{N}", 0.6, 0.95),
    "papers.parametric_covariance": (rf"\npar +{N}", 0.0, 0.05),
    "papers.particle_filters": (rf"800 particles: RMSE {N}", 0.15, 0.45),
    "papers.selection_filter": (rf"\nstructured +450 +{N}", 2.0, 3.0),
    "papers.stratigraphy_log": (rf"error 3000 m +{N}", 0.5, 2.8),  # the prior's is 2.9
    "papers.stratigraphy_trials": (rf"\nz +MSE(?: +\S+){{4}} +{N}", 0.0, 20.0),  # beside the well
}


def run(module, folder, *arguments):
    # One thread each, since the tests themselves run in parallel.
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "MPLBACKEND": "agg",
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable, "-m", f"examples.{module}", *arguments, "--short"]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


@pytest.mark.parametrize("module", PRINTED)
def test_short_mode(module, tmp_path):
    pattern, least, most = PRINTED[module]
    assert least <= float(re.search(pattern, run(module, tmp_path))[1]) <= most


def test_the_calibration_benchmark(data, tmp_path):
    assert "analysis, plain" in run("benchmarks.calibration", tmp_path, data)


def test_the_stations_benchmark(data, tmp_path):
    assert "kriging" in run("benchmarks.stations", tmp_path, data)


def test_no_example_is_left_out():
    scripts = [
        path for path in (ROOT / "examples").rglob("*.py") if "__main__" in path.read_text("utf-8")
    ]
    names = {
        ".".join(path.relative_to(ROOT / "examples").with_suffix("").parts) for path in scripts
    }
    assert names - {*PRINTED} == {
        "benchmarks.calibration",
        "benchmarks.stations",
        "benchmarks.opm_flow",  # it needs the simulator and the rival
    }
