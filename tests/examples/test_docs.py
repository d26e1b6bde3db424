"""The manual's code runs, given a planar ``prior`` and a table ``obs``."""

import re
from pathlib import Path

import numpy as np
import pytest

import xrda

ROOT = Path(__file__).parents[2]
BLOCKS = {
    f"{page.stem}-{at}": block
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for at, block in enumerate(
        re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    )
}


@pytest.mark.parametrize("name", BLOCKS)
def test_each_block_makes_an_analysis(name, prior, obs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prior.to_netcdf("forecast.nc")
    obs.to_csv("stations.csv")
    names = {"xrda": xrda, "np": np, "prior": prior, "obs": obs}
    exec(BLOCKS[name], names)
    assert (names.get("analysis") or names["analyses"]).obs_status.sum() == 0
