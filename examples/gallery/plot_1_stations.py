"""
Stations with elevation
=======================

A model's ground is smoother than the real one, so a station in a valley or on a hill reads
differently from the cell around it. Give the stations an ``elevation`` column, and xrda moves each
value between the two heights. `calibrate` learns the rate at which to do so.
"""

# %%
# The inputs
# ----------
# The terrain and the temperatures are those of a fine model. The forecast sees them five times
# coarser, and has an error that its ten members mostly lack.
import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xrda

fine = xr.open_dataset(f"{iris_sample_data.path}/hybrid_height.nc").isel(model_level_number=0)
height = fine.surface_altitude.values
axis = {name: (name, 0.1 * np.arange(100), {"units": "km"}) for name in ("y", "x")}
t2m = fine.air_potential_temperature.values - 0.0098 * height
truth = xr.Dataset({"t2m": (("y", "x"), t2m), "elevation": (("y", "x"), height)}, axis)
truth.t2m.attrs["units"], truth.elevation.attrs["units"] = "K", "m"

coarse = truth.coarsen(x=5, y=5).mean()
forecast = coarse.da.sample({"t2m": xrda.Exponential(6, variance=0.5)}, members=1, seed=1)
prior = forecast.da.sample({"t2m": xrda.Exponential(4, variance=0.05)}, members=10, seed=2)

inside = truth.isel(x=slice(3, -3), y=slice(3, -3))
stations = inside.to_dataframe().sample(150, random_state=0).reset_index()
stations["t2m"] += np.random.default_rng(0).normal(0, 0.1, len(stations))
stations.loc[0, "t2m"] += 8  # a broken sensor
stations.head(3)

# %%
# The analysis
# ------------
# The prior has ``t2m`` for each member, and the height of its ground. A variable named
# ``elevation`` or ``orog``, or with the standard name ``surface_altitude``, is found. Name any
# other with ``prior.da.configure(coords={"elevation": ...})``. The table needs no error column, as
# `calibrate` learns the error too.
calibrated = prior.da.calibrate(stations)
analysis = calibrated.da.assimilate(stations, seed=0)
print(f"Lapse rate: {1000 * float(analysis.t2m_lapse_rate):.1f} K per km")
print("Rejected rows:", analysis.obs_row.values[analysis.obs_status != 0])

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
analysis.da.plot.increment("t2m", ax=left)
analysis.da.plot.spread("t2m", ax=right)

# %%
# The honest error
# ----------------
# An analysis always fits the stations that it used. Score it on stations that it did not.
scores = calibrated.da.cross_validate(stations.drop(0), seed=0)
print(f"RMSE {float(scores.t2m_prior_rmse):.2f} K before, {float(scores.t2m_rmse):.2f} K after")

# %%
# In a notebook, ``.da`` shows the same at a glance.
analysis.da
