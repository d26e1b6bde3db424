"""
History matching
================

Parameters are conditioned on what a forward model makes of them. Here the parameters are the
slowness of the ground, and the responses are travel times between two boreholes.
"""

# %%
# The inputs
# ----------
# The forward model takes all members, and returns their responses in the order of the table. For a
# program outside Python, give a `xrda.ExternalProgram` in its place.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import xrda

axis = np.arange(30.0)
zero = xr.Dataset({"log_slowness": (("y", "x"), np.zeros((30, 30)))}, {"y": axis, "x": axis})
layered = xrda.Exponential(range=30, variance=0.1, anisotropy=2)
drawn = zero.da.sample(layered, members=101, seed=3)
truth, prior = drawn.isel(member=0, drop=True), drawn.isel(member=slice(1, None))

sources, receivers = np.mgrid[1:29:8j, 1:29:8j].reshape(2, -1)
paths = xr.DataArray(np.linspace(sources, receivers, 30), dims=("step", "obs"))
lengths = xr.DataArray(np.hypot(29, sources - receivers), dims="obs")


def forward(state):
    along = state.log_slowness.sel(y=paths, x=xr.DataArray(axis, dims="step"), method="nearest")
    return lengths * np.exp(along).mean("step")


noise = np.random.default_rng(0).normal(0, 0.3, len(lengths))
measured = pd.DataFrame({"value": forward(truth) + noise, "error": 0.3})
measured.head(3)

# %%
# The match
# ---------
# The model runs five times for each member. A misfit of 1 to 2 means that the members fit the data
# within their errors. A nonlinear model, as here, often ends somewhat above that. With
# ``checkpoint="folder"``, a call that was interrupted goes on without repeating a run.
matched = prior.da.history_match(forward, measured, steps=4, seed=0)
print("Misfit at each run:", matched.misfit.values.round(1))

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
colours = {"vmin": -0.7, "vmax": 0.7, "cmap": "RdBu_r"}
truth.log_slowness.plot(ax=axes[0], **colours)
axes[0].set_title("Truth")
matched.da.plot.analysis(ax=axes[1], **colours)
matched.da.plot.spread(ax=axes[2])
