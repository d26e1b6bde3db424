"""
A rain field, and a storm that it missed
========================================

A radar's beam was blocked, and its field lacks a storm. Gauges that agree with their neighbours are
believed, a lone faulty one is not, and no member has negative rain.
"""

# %%
# The inputs
# ----------
# The standard name tells xrda that the field cannot be negative.
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xrda

axis = np.arange(0.0, 120.0, 2.0)
zero = xr.Dataset({"rain": (("y", "x"), np.zeros((60, 60)))}, {"y": axis, "x": axis})
showers = zero.da.sample(xrda.Matern(40, variance=0.4, smoothness=1.5), members=31, seed=0)
members = (2 * np.exp(showers) - 1).clip(min=0)
members.rain.attrs = {"standard_name": "thickness_of_rainfall_amount", "units": "mm"}
radar = members.isel(member=slice(1, None))

storm = 40 * np.exp(-((zero.y - 40) ** 2 + (zero.x - 80) ** 2) / 15**2)
truth = members.isel(member=0, drop=True) + storm
gauges = truth.to_dataframe().sample(250, random_state=0).reset_index()
gauges["error"] = 0.2 + 0.05 * gauges.rain
faulty = np.hypot(gauges.y - 100, gauges.x - 20).idxmin()
gauges.loc[faulty, "rain"] = 60.0

# %%
# The merge
# ---------
merged = radar.da.assimilate(gauges, seed=0)
print("Rows that were rejected:", merged.obs_row.values[merged.obs_status != 0], "of", [faulty])
print(f"Least value: {float(merged.rain.min()):.1f} mm")
for label, field in (("radar", radar), ("merged", merged)):
    print(f"RMSE, {label}: {float(field.da.verify(truth).rain_rmse):.1f} mm")

figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
truth.rain.plot(ax=axes[0], vmin=0, vmax=40)
merged.da.plot.prior(ax=axes[1], vmin=0, vmax=40)
merged.da.plot.analysis(ax=axes[2], vmin=0, vmax=40)
