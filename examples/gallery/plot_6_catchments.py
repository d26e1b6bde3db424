"""
Many catchments, each with its own parameter
============================================

Catchments and snow sites are independent columns: a gauge says nothing about the next basin. Name
their dimension in ``batch_dims``, and all are filtered at once.
"""

# %%
# The inputs
# ----------
# Each of 500 basins is a store that rain fills and a river drains. The rate of draining is unknown.
# It is in the state as its logarithm, so the filter estimates it along with the store.
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xrda

rng, basins, days = np.random.default_rng(0), 500, 40
rain = xr.DataArray(rng.gamma(0.4, 10, (days, basins)), dims=("day", "basin"))


def model(state, start, end, rng):
    """One day, with the rain known to within 20%."""
    fallen = rain[int(start)] * state.store.copy(data=rng.lognormal(0, 0.2, state.store.shape))
    runoff = (state.store + fallen) * (1 - np.exp(-np.exp(state.log_rate)))
    return state.assign(store=state.store + fallen - runoff, runoff=runoff)


means = {"store": 20.0, "runoff": 0.0, "log_rate": -1.8}
coords = {"basin": [f"B{at:03}" for at in range(basins)], "time": 0}
first = xr.Dataset({key: ("basin", np.full(basins, one)) for key, one in means.items()}, coords)
drawn = first.da.sample({"store": 4.0, "runoff": 0.0, "log_rate": 0.4}, members=41, seed=0)
truth, prior = drawn.isel(member=0, drop=True), drawn.isel(member=slice(1, None))

flows = []
for day in range(days):
    truth = model(truth, day, day + 1, rng).assign_coords(time=day + 1)
    flows.append(truth.runoff + rng.normal(0, 0.3, basins))
gauges = xr.concat(flows, "time").to_dataframe().reset_index()
gauges.head(3)

# %%
# The cycle
# ---------
# The table names each row's basin, and the prior has a scalar ``time`` to start from. The model
# gets all basins and members in one Dataset.
columns = prior.da.configure(batch_dims=["basin"])
analyses = columns.da.cycle(model, gauges, obs_error=0.3, outlier_threshold=None, seed=0)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
one = analyses.sel(basin="B007")
one.da.plot.series("runoff", ax=axes[0])
one.da.plot.series("log_rate", ax=axes[1])
axes[1].axhline(float(truth.log_rate.sel(basin="B007")), color="k", linestyle=":")
axes[2].plot(truth.log_rate, analyses.log_rate.isel(time=-1).mean("member"), ".", markersize=3)
axes[2].set(xlabel="true log_rate", ylabel="estimated", title="All basins")
