"""
Cycling an external model through restart files
===============================================

A model that is a program of its own leaves one restart file for each member. The command
``xrda assimilate`` reads them, and writes copies in which only the updated values differ. The model
starts again from those.
"""

# %%
# The inputs
# ----------
# ``run_model`` stands for your program: it reads one restart file and writes a later one.
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from xrda.models import Lorenz96, twin_experiment

folder = Path((scratch := tempfile.TemporaryDirectory()).name)
model, times, members = Lorenz96(), [0.2, 0.4, 0.6, 0.8], 20
start = model.initial_state()
truth, table = twin_experiment(model, start, times, obs_error=0.5, seed=0)
table.to_csv(folder / "obs.csv", index=False)
first = start.da.sample(1.0, members=1, seed=1).da.sample(1.0, members=members, seed=0)
for member in range(members):
    first.isel(member=member, drop=True).to_netcdf(folder / f"analysis_{member:02}.nc")


def run_model(restart, until, output):
    state = xr.load_dataset(restart)
    model(state, float(state.time), until, None).assign_coords(time=until).to_netcdf(output)


# %%
# The cycle
# ---------
# Each analysis takes the rows of the table that belong to the files' own time. In the output's
# name, ``{member:02d}`` stands for the member's number. ``--variable`` would limit what is updated,
# and ``--grid`` names a grid that is in a file of its own.
forecasts = [folder / f"forecast_{member:02}.nc" for member in range(members)]
analyses = [folder / f"analysis_{member:02}.nc" for member in range(members)]
errors = {"forecast": [], "analysis": []}
for time in times:
    for restart, output in zip(analyses, forecasts, strict=True):
        run_model(restart, time, output)
    command = ["xrda", "assimilate", *forecasts, folder / "obs.csv", "--inflation", "1.2"]
    command += ["--seed", str(round(10 * time)), "-q", "-o", folder / "analysis_{member:02d}.nc"]
    said = subprocess.check_output([sys.executable, "-m", *command], text=True)
    for name, paths in (("forecast", forecasts), ("analysis", analyses)):
        mean = np.mean([xr.load_dataset(path).u for path in paths], axis=0)
        errors[name].append(float(np.sqrt(((truth.u.sel(time=time) - mean) ** 2).mean())))
print(said)

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, values in errors.items():
    ax.plot(times, values, "o-", label=name)
ax.set(xlabel="time", ylabel="RMSE of the mean", ylim=0)
ax.legend()
scratch.cleanup()

# %%
# If Python can call the model, `cycle` runs this loop for you, with adaptive inflation and
# checkpoints.
