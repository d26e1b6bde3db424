"""
Matching MODFLOW 6
==================

Conductivity, recharge and storage are conditioned on the heads in five piezometers. Install the
simulator with ``conda install -c conda-forge modflow6``, and ``pip install flopy``. Run this from
the project's folder, where ``examples/simulators/valley.py`` builds the model.
"""

# %%
# The model and the prior
# -----------------------
# The template is an ordinary set of input files, with ``$k``, ``$recharge`` and ``$storage`` where
# the unknowns go.
import tempfile
from pathlib import Path

import xrda
from examples.simulators import valley

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
valley.write_template(folder / "model")
prior, truth = valley.parameters(members=30, seed=0), valley.parameters(members=2, seed=1)

# %%
# The match
# ---------
# MODFLOW's own ``heads.csv`` is read as it is. Its columns are matched to the table's sites by
# name, and interpolated to the days of the readings.
mf6 = xrda.ExternalProgram(["mf6"], folder / "runs", template=folder / "model", read="heads.csv")
heads = valley.readings(mf6, truth, seed=2)
matched = prior.da.history_match(mf6, heads, transform="log", checkpoint=folder / "saved", seed=0)
print("Misfit at each run:", matched.misfit.values.round(1))
print(matched.obs_misfit.groupby("obs_site").mean().to_series().round(1))
matched.da.plot.responses()
scratch.cleanup()
