"""Priors and pictures that the three basin studies share."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xrda

TRANSFORM = {"elevation": xrda.Ordered("layer"), "proportions": xrda.Simplex("grain")}
COLOURS = np.array([[0.85, 0.3, 0.1], [1.0, 0.85, 0.2], [0.3, 0.65, 0.4], [0.15, 0.2, 0.5]])


def draw_prior(
    mean: xr.Dataset,
    members: int,
    seed: int,
    *,
    relief: float,
    reach: float,
    sea: float,
    supply: float,
) -> xr.Dataset:
    """Gaussian fields and curves of these standard deviations, correlated as exp(-(h / reach)^2).

    The curves' reach is three knots of 21, and each member has one draw of the proportions.
    """
    rng = np.random.default_rng(seed)

    def smooth(axis: np.ndarray, length: float) -> np.ndarray:
        values, basis = np.linalg.eigh(np.exp(-((np.subtract.outer(axis, axis) / length) ** 2)))
        return basis * np.sqrt(np.maximum(values, 0))

    along, across = (smooth(mean[dim].values, reach) for dim in "xy")
    bumps = along @ rng.standard_normal((members, len(along), len(across))) @ across.T
    curves = rng.standard_normal((2, members, mean.sizes["knot"]))
    curves = curves @ smooth(mean.knot.values, np.ptp(mean.knot.values) * 3 / 20).T
    shares = xr.DataArray(rng.dirichlet([50] * 4, members), dims=("member", "grain"))
    drawn = {
        "elevation": relief * xr.DataArray(bumps, dims=("member", "x", "y")) + mean.elevation,
        "proportions": 4 * shares * mean.proportions,
        "sea_level": sea * xr.DataArray(curves[0], dims=("member", "knot")) + mean.sea_level,
        "supply": (supply * xr.DataArray(curves[1], dims=("member", "knot")) + mean.supply).clip(0),
    }
    return mean.assign(
        {
            k: (
                ("member", *mean[k].dims),
                one.transpose("member", *mean[k].dims).values,
                mean[k].attrs,
            )
            for k, one in drawn.items()
        }
    )


def section(state: xr.Dataset, ax: plt.Axes, title: str, row: int) -> None:
    """The layers along x, each cell in the mixture of its grains' colours."""
    state = state.isel(y=row)
    state = state.mean("member") if "member" in state.dims else state
    tops, x = state.elevation.transpose("layer", "x").values, state.x.values / 1000
    shares = state.proportions.transpose("layer", "x", "grain").values[1:, :-1]
    ax.pcolormesh(np.broadcast_to(x, tops.shape), tops, np.clip(shares @ COLOURS, 0, 1))
    ax.plot(x, tops[:: max(len(tops) // 10, 1)].T, "k", linewidth=0.3)
    ax.set(title=title, xlabel="x (km)", ylabel="elevation (m)")
    handles = [plt.Rectangle((0, 0), 1, 1, color=colour) for colour in COLOURS]
    ax.legend(handles, state.grain.values, fontsize=7, loc="best")


def band(members: xr.DataArray, ax: plt.Axes, label: str, level: float = 0.8) -> None:
    (dim,) = set(members.dims) - {"member"}
    low, high = members.quantile([(1 - level) / 2, (1 + level) / 2], "member").values
    ax.fill_between(members[dim], low, high, alpha=0.35, label=label)
    ax.set(xlabel="years", ylabel=f"{members.name} ({members.attrs.get('units', 'm')})")
