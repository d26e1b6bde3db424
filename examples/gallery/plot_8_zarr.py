"""
From Zarr to Zarr on dask
=========================

A chunked prior gives a lazy result. Nothing is read until you write or compute it.
"""

# %%
# The inputs
# ----------
# Thirty years of a climate model are the members. A later year is observed.
import tempfile
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xrda

folder = Path((scratch := tempfile.TemporaryDirectory()).name)
years = xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc")
years = years[["air_temperature"]].reset_coords(drop=True).drop_vars("time").drop_encoding()
members = years.isel(time=slice(30)).rename(time="member")
members.chunk(latitude=20, longitude=25).to_zarr(folder / "prior.zarr", zarr_format=2)
stations = years.isel(time=33).to_dataframe().sample(80, random_state=0).reset_index()
stations["air_temperature"] += np.random.default_rng(0).normal(0, 0.2, len(stations))

# %%
# The analysis
# ------------
# Write the whole result in one call, since each call makes the analysis again. With a
# ``distributed.Client`` open, the work goes to its workers. The seed alone decides the result.
prior = xr.open_zarr(folder / "prior.zarr")
lazy = prior.da.assimilate(stations, obs_error=0.2, seed=0)
print(lazy.air_temperature.data)
lazy.to_zarr(folder / "analysis.zarr", zarr_format=2)

analysis = xr.open_zarr(folder / "analysis.zarr").load()
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
analysis.da.plot.increment(ax=left)
analysis.da.plot.innovations(ax=right)
scratch.cleanup()
