"""
One forecast and no ensemble
============================

With a single field, `calibrate` learns the size and the range of its error from the stations. The
result is a single field too, with its standard deviation. This is kriging of the forecast's error.
"""

# %%
# The inputs
# ----------
# The "forecast" is one year's mean temperature in a climate model, and the truth is a later year.
import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xrda

years = xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc")
years = years[["air_temperature"]].reset_coords(drop=True)
forecast, truth = (years.isel(time=at, drop=True) for at in (140, 165))
stations = truth.to_dataframe().sample(120, random_state=0).reset_index()
stations["air_temperature"] += np.random.default_rng(0).normal(0, 0.2, len(stations))
stations.head(3)

# %%
# The analysis
# ------------
# From a shell, the same is ``xrda assimilate forecast.nc stations.csv --calibrate -o out.nc``.
analysis = forecast.da.calibrate(stations).da.assimilate(stations)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
analysis.da.plot.increment(ax=left)
analysis.da.plot.spread(ax=right)

# %%
# The left-out error needs no truth. Here it can be checked against one.
before, after = forecast.da.verify(truth), analysis.da.verify(truth)
left_out = float(analysis.air_temperature_left_out_rmse)
print(f"Left-out RMSE, with the stations' noise: {left_out:.2f} K")
print(f"True RMSE before: {float(before.air_temperature_rmse):.2f} K")
print(f"True RMSE after: {float(after.air_temperature_rmse):.2f} K")
