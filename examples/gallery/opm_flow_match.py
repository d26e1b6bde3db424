"""
Matching OPM Flow
=================

Permeability is conditioned on the pressures and water cuts of four producers. Install the simulator
with ``apt install libopm-simulators-bin``, and ``pip install resfo``. Run this from the project's
folder, where ``examples/simulators/waterflood.py`` has the deck and the reader of its summary
files. It takes a few minutes, so the manual shows no output.
"""

# %%
# The deck has ``$permeability`` under ``PERMX``. The reader returns a table with the columns site,
# quantity, time and value, as the readings have.
from pathlib import Path

from examples.simulators import waterflood

flow = waterflood.program(Path("waterflood"))
prior, truth = waterflood.parameters(members=40, seed=0), waterflood.parameters(members=2, seed=1)
wells = waterflood.readings(flow, truth, seed=2)

matched = prior.da.history_match(flow, wells, transform="log", checkpoint="saved", seed=0)
print(matched.obs_misfit.groupby("obs_quantity").mean().to_series())
matched.da.plot.responses().savefig("waterflood.png")
