"""
Profiles and altimetry into a three-dimensional ocean
=====================================================

Sea level tells of the temperature below it, because both follow the depth of the thermocline. The
members show that link, and the default method carries each observation along it.
"""

# %%
# The inputs
# ----------
# The mean state is a real one of the tropical Atlantic. In each member, eddies move it up and
# down, and the sea level moves with them.
import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xrda

atlantic = xr.open_dataset(f"{iris_sample_data.path}/atlantic_profiles.nc")
profile = atlantic.theta.reset_coords(drop=True).mean(["lat", "lon"]).sel(depth=slice(500))
grid = {"lat": np.arange(-12.0, -2, 0.4), "lon": np.arange(-32.0, -18, 0.4)}
flat = xr.Dataset({"heave": (("lat", "lon"), np.zeros((25, 35)))}, grid)
heave = flat.da.sample(xrda.Matern(450, smoothness=2.5, variance=400), members=31, seed=0).heave
theta = profile.interp(depth=(profile.depth - heave).clip(profile.depth[0], profile.depth[-1]))
theta = theta.variable.copy().transpose("member", ...)
ocean = xr.Dataset({"theta": theta, "ssh": 0.004 * heave}, {"depth": profile.depth})
ocean.theta.attrs, ocean.ssh.attrs = {"units": "K"}, {"units": "m"}
truth, prior = ocean.isel(member=0, drop=True), ocean.isel(member=slice(1, None))

rng = np.random.default_rng(0)
tracks = truth.ssh.isel(lon=slice(2, None, 6)).to_dataframe().reset_index()
tracks["ssh"] += rng.normal(0, 0.02, len(tracks))
floats = truth.theta.isel(lat=("float", [5, 12, 20]), lon=("float", [28, 11, 23]))
floats = floats.to_dataframe().reset_index()
floats["theta"] += rng.normal(0, 0.2, len(floats))
floats.head(3)

# %%
# The analysis
# ------------
# Give the sources as a list: tables, Datasets or paths. An Argo file can go in as it is, with its
# pressures and flags. Levels that follow the sea floor are read from ``formula_terms``.
# ``print(prior.da)`` shows what was understood, and ``observe`` how each column is read.
analysis = prior.da.assimilate([tracks, floats], obs_error={"ssh": 0.02, "theta": 0.2}, seed=0)

figure, axes = plt.subplots(1, 3, figsize=(13, 4), width_ratios=[4, 4, 2], layout="constrained")
analysis.da.plot.increment("ssh", ax=axes[0])
analysis.da.plot.section("theta", at={"lat": -7}, ax=axes[1])
analysis.da.plot.profile("theta", ax=axes[2])

before, after = (float(one.da.verify(truth).theta_rmse) for one in (prior, analysis))
print(f"RMSE of temperature: {before:.2f} K before, {after:.2f} K after")
