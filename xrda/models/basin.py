"""A sedimentary basin that gains one layer at each step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xrda import InputError
from xrda.errors import require_count, require_positive
from xrda.linalg.parallel import thread_map
from xrda.models.sediment import transport

GRAINS = ("coarse sand", "fine sand", "silt", "clay")
# Time of deposition is the vertical coordinate, so a vertical localisation is one in time.
_AGE = {"axis": "Z", "positive": "up", "units": "year"}
_DIMS = {
    "elevation": ("layer", "x", "y"),
    "proportions": ("layer", "grain", "x", "y"),
    "sea_level": ("knot",),
    "supply": ("knot",),
}


@dataclass(frozen=True, kw_only=True)
class Basin:
    """Sediment enters along the edge of least ``x``, and diffuses over a closed basin.

    It is a model for `cycle`, in metres and years. The state has the ``elevation`` of each
    ``layer``'s top and its ``proportions`` of each ``grain``. The first layer is the basement,
    whose proportions the source has too. ``sea_level`` and ``supply`` (mm a year over the source
    cells; none where negative) are curves along ``knot``.

    Parameters
    ----------
    shape, spacing
        Cells along x and y, and their side.
    step, substeps
        Years for each layer, and implicit steps within it.
    land, marine
        Each class's diffusivity in m² a year, above the sea and in deep water.
    wave_base
        The water depth over which the first decays towards the second.
    subsidence
        Metres a year at the far edge. It falls linearly to none at the source.
    active
        The thickness that each step reworks, even where nothing is deposited.
    source_cells
        The width of the source.

    Examples
    --------
    >>> import numpy as np, xrda
    >>> model = xrda.models.Basin(shape=(18, 4), spacing=400.0)
    >>> later = model(model.initial_state(layers=3), -3000, -2000, np.random.default_rng(0))
    >>> "elevation" in later
    True
    """

    shape: tuple[int, int] = (72, 16)
    spacing: float = 100.0
    step: float = 1000.0
    substeps: int = 4
    land: tuple[float, ...] = (400.0, 700.0, 1200.0, 2000.0)
    marine: tuple[float, ...] = (10.0, 40.0, 200.0, 600.0)
    wave_base: float = 10.0
    subsidence: float = 5e-4
    active: float = 0.05
    source_cells: int = 2

    def __post_init__(self) -> None:
        for name in ("spacing", "step", "wave_base", "active"):
            require_positive(name, getattr(self, name))
        for count in (*self.shape, self.substeps, self.source_cells):
            require_count("Each of shape, substeps and source_cells", count)
        if not (len(self.land) == len(self.marine) == 4 and min(*self.land, *self.marine) > 0):
            raise InputError(f"land and marine need a positive diffusivity for each of {GRAINS}.")

    def initial_state(
        self, layers: int = 20, relief: tuple[float, float] = (20.0, -10.0)
    ) -> xr.Dataset:
        """An even slope from ``relief[0]`` to ``relief[1]``, ``layers`` steps before time zero.

        The sea rises by 30 m over that time, and the supply is 48 mm a year.

        Parameters
        ----------
        layers
            How many steps lie between the start and time zero.
        relief
            The heights of the two ends, in metres.

        Returns
        -------
        xarray.Dataset
            One state, without members.

        Examples
        --------
        >>> import numpy as np, xrda
        >>> "elevation" in xrda.models.Basin(shape=(18, 4), spacing=400.0).initial_state()
        True
        """
        (nx, ny) = self.shape
        knots = self.step * np.arange(-layers, 1.0)
        values: dict[str, tuple[ArrayLike, str]] = {
            "elevation": (np.linspace(*relief, nx)[None, :, None].repeat(ny, axis=2), "m"),
            "proportions": (np.full((1, 4, nx, ny), 0.25), "1"),
            "sea_level": (np.linspace(0.0, 30.0, len(knots)), "m"),
            "supply": (np.full(len(knots), 48.0), "mm/year"),
        }
        coords = {
            "layer": ("layer", knots[:1], _AGE | {"long_name": "time of the layer's top"}),
            "knot": ("knot", knots, _AGE | {"long_name": "time"}),
            "x": ("x", self.spacing * np.arange(nx), {"units": "m"}),
            "y": ("y", self.spacing * np.arange(ny), {"units": "m"}),
            "grain": list(GRAINS),
            "time": knots[0],
        }
        return xr.Dataset(
            {name: (_DIMS[name], field, {"units": unit}) for name, (field, unit) in values.items()},
            coords,
        )

    def _deposit(
        self, tops: np.ndarray, shares: np.ndarray, sea: np.ndarray, supply: np.ndarray
    ) -> None:
        """Fill in one member's last layers, one for each row of the curves' values."""
        (nx, ny) = self.shape
        span = self.step / self.substeps
        rates = np.array([self.land, self.marine], dtype=float) * span / self.spacing**2
        sinking = np.linspace(0, self.subsidence * span, nx).repeat(ny)
        source = self.source_cells * ny
        for layer, levels, amounts in zip(
            range(len(tops) - len(sea), len(tops)), sea, supply, strict=True
        ):
            fresh = np.zeros((nx * ny, 4))
            older = (tops[:layer], shares[:layer])
            for level, amount in zip(levels, amounts, strict=True):
                tops[:layer] -= sinking
                fresh[:source] += max(amount, 0.0) / 1000 * span * shares[0, :, :source].T
                transport(*older, fresh, ny, rates, self.wave_base, self.active, level)
            thickness = fresh.sum(axis=1)
            tops[layer], shares[layer] = tops[layer - 1] + thickness, fresh.T / thickness

    def __call__(
        self, state: xr.Dataset, start: float, end: float, rng: object = None
    ) -> xr.Dataset:
        """Run the model, as `cycle` does.

        Parameters
        ----------
        state
            A Dataset, with or without members.
        start, end
            The times to go from and to.
        rng
            The source of any noise.

        Returns
        -------
        xarray.Dataset
            The state at ``end``.
        """
        count = round((end - start) / self.step)
        known = state["knot"].values
        if (
            abs(count * self.step - (end - start)) > 1e-6 * self.step
            or not known[0] <= start <= end <= known[-1]
        ):
            raise InputError(
                f"The basin takes steps of {self.step:g} years within its curves, from "
                f"{known[0]:g} to {known[-1]:g}, and cannot go from {start} to {end}."
            )
        if (state.sizes["x"], state.sizes["y"]) != tuple(self.shape):
            raise InputError(f"The state's grid is not the basin's, of {self.shape} cells.")
        outer = {d: n for k in _DIMS for d, n in state[k].sizes.items() if d not in _DIMS[k]}
        members = int(np.prod([*outer.values()]))
        layers = state.sizes["layer"]
        stored = {
            name: state.variables[name].set_dims(outer | {d: state.sizes[d] for d in dims}).values
            for name, dims in _DIMS.items()
        }
        tops, shares = (
            np.empty((members, layers + count, *more, np.prod(self.shape))) for more in ((), (4,))
        )
        for target, name in ((tops, "elevation"), (shares, "proportions")):
            target[:, :layers] = stored[name].reshape(target[:, :layers].shape)
        if np.any(np.diff(tops[:, :layers], axis=1) < 0):
            raise InputError(
                "The layers' tops are out of order. Update them with "
                "transform={'elevation': xrda.Ordered('layer'), 'proportions': 'simplex'}."
            )
        steps = np.arange(count)[:, None] + (np.arange(self.substeps) + 0.5) / self.substeps
        curves = [stored[name].reshape(members, -1) for name in ("sea_level", "supply")]

        def run(member: int) -> None:
            values = (
                np.interp(start + self.step * steps, known, curve[member]) for curve in curves
            )
            self._deposit(tops[member], shares[member], *values)

        thread_map(run, range(members))
        ages = np.append(state["layer"], start + self.step * np.arange(1, count + 1))
        grown = state.drop_dims("layer").assign_coords(layer=("layer", ages, state["layer"].attrs))
        for name, values in (("elevation", tops), ("proportions", shares)):
            shape = *outer.values(), *values.shape[1:-1], *self.shape
            grown[name] = (*outer, *_DIMS[name]), values.reshape(shape), state[name].attrs
        return grown.assign_coords(time=float(end))
