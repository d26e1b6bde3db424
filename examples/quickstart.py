"""Reconstruct one month's sea surface temperature from 150 buoys.

The prior ensemble is other months of the OSTIA analysis (Met Office, Open Government Licence).
Writes quickstart.nc and quickstart.png in the current folder.
"""

from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xrda  # noqa: F401  (registers .da)

months = xr.open_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc")[["surface_temperature"]]
months = months.rename(surface_temperature="sst")
prior = months.isel(time=slice(0, 31)).da.configure(member_dim="time")
truth = months.isel(time=44)  # December 2009, an El Nino unlike any month in the prior

rng = np.random.default_rng(0)
buoys = truth.sst.to_dataframe()[["sst"]].dropna().sample(150, random_state=rng).reset_index()
buoys["sst"] += rng.normal(0, 0.2, len(buoys))

analysis = prior.da.assimilate(buoys, obs_error=0.2, seed=0)

before, after = (float(one.da.verify(truth).sst_rmse) for one in (prior, analysis))
print(f"RMSE of the ensemble mean: {before:.2f} K before, {after:.2f} K after")
analysis.to_netcdf("quickstart.nc")

mean = prior.sst.mean("time")
panels = {
    f"Truth minus prior mean (RMSE {before:.2f} K)": truth.sst - mean,
    "Analysis minus prior mean, with the buoys": analysis.sst_increment,
    f"Truth minus analysis mean (RMSE {after:.2f} K)": truth.sst - analysis.sst.mean("time"),
}
figure, axes = plt.subplots(3, figsize=(10, 5), sharex=True, layout="constrained")
for axis, (title, field) in zip(axes, panels.items(), strict=True):
    mesh = field.plot(ax=axis, vmin=-3, vmax=3, cmap="RdBu_r", add_colorbar=False)
    axis.set(title=title, xlabel="", ylabel="latitude", facecolor="0.7")
axes[1].plot(analysis.obs_longitude, analysis.obs_latitude, "k.", markersize=3)
axes[2].set_xlabel("longitude")
figure.colorbar(mesh, ax=axes, label="K")
figure.savefig("quickstart.png", dpi=90)
print("Wrote quickstart.nc and quickstart.png")
