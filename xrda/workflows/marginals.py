"""Each cell's marginal distribution, for ensembles that a mean and a spread describe badly."""

from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError, require_count, require_share
from xrda.grid.layout import Layout
from xrda.linalg.limits import require_memory
from xrda.state.ensemble import Ensemble, load, present_in
from xrda.state.gaps import Gaps
from xrda.stats.densities import densities, highest_density, on_own_grids
from xrda.storage.results import on_grid, without_diagnostics

_MEANINGS = {
    "mode": "marginal mode (MMAP)",
    "hdi_lower": "lower end of the highest-density region",
    "hdi_upper": "upper end of the highest-density region",
}


def marginals(dataset: xr.Dataset, level: float, points: int) -> xr.Dataset:
    require_share("level", level)
    require_count("points", points, least=8)
    layout = Layout(without_diagnostics(dataset))
    arrays = load(layout)
    gaps = Gaps(layout)
    variables = dict[str, Any]()
    grids = {}
    cells = layout.size * len(layout.batches())
    require_memory(2.0 * points * cells, f"Densities of {cells:,} cells", "Select fewer cells.")
    results = {}
    for name, values in arrays.items():
        if not (known := values[present_in(values)]).size:
            raise InputError(f"{name!r} has no values. Drop it.")
        margin = 0.1 * (float(np.ptp(known)) or 1.0)
        grids[name] = np.linspace(float(known.min()) - margin, float(known.max()) + margin, points)
        shape = np.delete(values.shape, layout.dims[name].index(layout.member_dim))
        results[name] = np.full((3 + points, *shape), np.nan)
    for batch in layout.batches():
        gaps.note(ensemble := Ensemble(layout, arrays, batch))
        for name, grid in grids.items():
            members = ensemble.values(name)
            summaries = np.full((3 + points, len(members)), np.nan)
            valid = ensemble.valid[layout.cells[name]]
            usable = np.flatnonzero(valid)
            for chunk in (usable[start : start + 2000] for start in range(0, len(usable), 2000)):
                summaries[:3, chunk] = on_own_grids(members[chunk], level)
                summaries[3:, chunk] = densities(members[chunk], grid).T
            for row in range(len(summaries)):
                target = layout.view(name, results[name][row, ...], batch)
                target[...] = summaries[row].reshape(target.shape)
    gaps.report()

    coords: dict[Any, Any] = {
        k: v for k, v in layout.dataset.coords.items() if layout.member_dim not in v.dims
    }
    for name, summaries in results.items():
        for (key, meaning), values in zip(_MEANINGS.items(), summaries, strict=False):
            dims, _, attrs = on_grid(layout, name, key, values)
            variables[f"{name}_{key}"] = dims, values, attrs | {"long_name": f"{meaning} of {name}"}
        along = (f"{name}_value", *dims)
        density = summaries[3:]
        flat = density.reshape(points, -1).T
        inside = (highest_density(np.nan_to_num(flat), level) & (flat > 0)).T.reshape(density.shape)
        variables[f"{name}_density"] = along, density, {"long_name": f"marginal density of {name}"}
        meaning = f"whether a value lies in the highest-density region of {name}"
        variables[f"{name}_in_hdi"] = along, inside, {"long_name": meaning, "level": level}
        coords[along[0]] = along[0], grids[name], {k: v for k, v in attrs.items() if k == "units"}
    return xr.Dataset(variables, coords)
