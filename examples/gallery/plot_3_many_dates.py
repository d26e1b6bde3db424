"""
A climatological prior over many dates
======================================

Past months serve as the members, and one prior is analysed for every date in the table. Daily
gridding and palaeoclimate reconstruction work this way.
"""

# %%
# The inputs
# ----------
# The first 31 months of a sea surface temperature analysis are the prior. Sixty moorings in the
# Pacific observe the next 23.
import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xrda

months = xr.open_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")
sst = months.surface_temperature.reset_coords(drop=True).sel(longitude=slice(150, 275))
sst = sst.rename("sst").drop_attrs().assign_attrs(units="K")
past, truth = sst[:31], sst[31:]

rng = np.random.default_rng(0)
places = past[0].to_dataframe().dropna().sample(60, random_state=rng).reset_index()
moorings = truth.sel(places[["latitude", "longitude"]].to_xarray()).to_dataframe().reset_index()
moorings = moorings.drop(columns="index").assign(error=0.3)
moorings["sst"] += rng.normal(0, 0.3, len(moorings))
moorings.head(3)

# %%
# The analysis
# ------------
# ``times="each"`` makes one analysis for each time in the table. A frequency such as ``"1D"`` or
# ``"MS"`` groups the rows by day or month instead. The members are along ``time`` here, so the
# dates go along ``valid_time``. The covariance is learned once.
prior = past.da.configure(member_dim="time")
analysis = prior.da.assimilate(moorings, times="each", seed=0)

place = places.loc[(places.longitude - 240).abs().idxmin(), ["latitude", "longitude"]].to_dict()
figure, (top, bottom) = plt.subplots(2, figsize=(9, 6), layout="constrained")
analysis.isel(valid_time=[13]).da.plot.increment(ax=top)
analysis.sel(place).da.plot.series("sst", ax=bottom)
print(f"Left-out RMSE: {float(analysis.sst_left_out_rmse.mean()):.2f} K")
