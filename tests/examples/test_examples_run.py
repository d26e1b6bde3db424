import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PRINTED = {
    "quickstart": "after",
    "groundwater": "CRPS is",
    "benchmarks.cycled_flows": "snow",
    "benchmarks.cycled_turbulence": "default",
    "benchmarks.engine": "times the ensemble",
    "benchmarks.learned_operator": "xrda",
    "benchmarks.leave_one_out": "Mean ratio",
    "benchmarks.lorenz96": "default",
    "benchmarks.many_analyses": "by_xrda",
    "benchmarks.out_of_core": "longest path",
    "benchmarks.peers": "xrda, LETKF",
    "benchmarks.several_variables": "Mean ratio",
    "benchmarks.smoother": "between analyses",
    "benchmarks.static_states": "with static",
    "benchmarks.wide_responses": "iterations",
    "benchmarks.three_dimensions": "NumPy",
    "benchmarks.transforms": "anamorphosis",
    "papers.adaptive_enkf": "4.2",
    "papers.information_filter": "Section 6.3",
    "papers.parametric_basin": "SPDE",
    "papers.parametric_covariance": "Figure 1",
    "papers.particle_filters": "Lorenz-96",
    "papers.selection_filter": "initial",
    "papers.stratigraphy_log": "pure classes",
    "papers.stratigraphy_trials": "Table I.4",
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
    assert PRINTED[module] in run(module, tmp_path)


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
