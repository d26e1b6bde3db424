import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("module", "printed"),
    [
        ("quickstart", "after"),
        ("benchmarks.engine", "error against kriging"),
        ("benchmarks.leave_one_out", "Mean ratio"),
        ("benchmarks.lorenz96", "default"),
        ("papers.parametric_covariance", "Figure 1"),
        ("papers.adaptive_enkf", "4.2"),
        ("benchmarks.learned_operator", "xrda"),
        ("papers.selection_filter", "initial"),
        ("papers.particle_filters", "Lorenz-96"),
        ("benchmarks.transforms", "anamorphosis"),
        ("papers.stratigraphy_trials", "Table I.4"),
        ("papers.stratigraphy_log", "pure classes"),
        ("papers.parametric_basin", "SPDE"),
        ("groundwater", "CRPS is"),
    ],
)
def test_short_mode(module, printed, tmp_path):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
    command = [sys.executable, "-m", f"examples.{module}", "--short"]
    assert printed in subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
