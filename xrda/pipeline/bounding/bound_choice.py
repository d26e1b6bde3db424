"""How the default method keeps each observed variable's bounds: by clipping, or by a transform."""

from collections.abc import Mapping

import numpy as np

from xrda.arrays import groups
from xrda.covariance.metric import even_stretch
from xrda.covariance.shrinkage import FEWEST_TO_VALIDATE
from xrda.grid.bounds import Bounds
from xrda.learning.bound_trial import best_map
from xrda.observations.predicted import Predicted
from xrda.pipeline.setup import Setup
from xrda.state.ensemble import Ensemble
from xrda.state.variable_transforms import fitted_map
from xrda.transforms.kinds import Anamorphosis, Log, Logit, Transform

WAYS = ("clipping", "log", "logit", "anamorphosis")  # a result stores the place in this
_NEAR = 3.0  # spreads; a bound further than this from nearly every cell's mean hardly matters
_FEW_CELLS = 0.02


def _transforms(bounds: Bounds) -> dict[str, Transform]:
    lower, upper = (end if np.isfinite(end) else None for end in bounds[:2])
    ways: dict[str, Transform] = {}
    if lower is not None:
        ways |= {"log": Log(lower)} if upper is None else {"logit": Logit(lower, upper)}
    return ways | {"anamorphosis": Anamorphosis(lower, upper)}


def transforms_of(ways: Mapping[str, str], ensemble: Ensemble) -> dict[str, Transform]:
    """The transforms that were chosen, for the variables that now keep their bounds."""
    return {
        name: _transforms(ensemble.bounds[name])[way]
        for name, way in sorted(ways.items())
        if way != "clipping" and name in ensemble.bounds and _is_inside(ensemble, name)
    }


def _is_inside(ensemble: Ensemble, name: str) -> bool:
    values = ensemble.given(name)
    bounds = ensemble.bounds[name]
    return bool(len(values)) and bounds.keeps(values.min(), values.max())


def _best_way(ensemble: Ensemble, name: str, predicted: Predicted) -> str:
    bounds = ensemble.bounds[name]
    rows = ensemble.rows(name)
    assert predicted.operator is not None
    weights = predicted.operator[:, rows]
    reading = np.flatnonzero(np.diff(weights.indptr))
    if not (len(reading) and _is_inside(ensemble, name)):
        return "clipping"
    cells = ensemble.layout.cells[name]
    valid_values = ensemble.given(name)
    values = valid_values[ensemble.active[cells][ensemble.valid[cells]]]
    sites = ensemble.sites[rows]
    mean = values.mean(axis=1)
    spread = values.std(axis=1)
    if np.mean(np.minimum(mean - bounds.lower, bounds.upper - mean) < _NEAR * spread) < _FEW_CELLS:
        return "clipping"
    ways = _transforms(bounds)
    field = ensemble.layout.fields[name]
    best = best_map(
        maps=[fitted_map(transform, field, valid_values) for transform in ways.values()],
        limits=bounds[:2],
        values=values,
        points=sites.points(even_stretch(sites)),
        observed_cells=sites.heaviest(abs(weights[reading])),
        error=predicted.error[reading],
    )
    return "clipping" if best is None else list(ways)[best]


def chosen_ways(setup: Setup, ensemble: Ensemble, predicted: Predicted) -> dict[str, str]:
    if len(ensemble.members) <= FEWEST_TO_VALIDATE or predicted.asynchronous:
        return {}
    ways = {}
    table = setup.table
    for variable, rows in groups(table.variable[predicted.rows]).items():
        name = table.names[variable]
        plain = not table.wide[predicted.rows[rows]].any()
        if plain and name in ensemble.bounds and name in setup.gridded:
            of_variable = predicted.only(table.variable[predicted.rows] == variable)
            ways[name] = _best_way(ensemble, name, of_variable)
    return ways
