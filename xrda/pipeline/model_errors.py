"""The covariance that a calibration's model error, bias and lapse rate stand for."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from xrda.arrays import FloatArray, groups
from xrda.covariance.correlation_models import Exponential
from xrda.covariance.metric import AXIS_RANGES
from xrda.covariance.operators import Covariance, LowRank, Sum, embedded
from xrda.covariance.stationary import stationary
from xrda.geometry.sites import Sites
from xrda.geometry.terrain import filled, relief
from xrda.state.ensemble import Ensemble
from xrda.state.random_fields import field_covariance
from xrda.storage.calibrations import Calibrated, Calibration


def ground_under(ensemble: Ensemble, name: str) -> FloatArray | None:
    """In metres, at the active cells of a variable at the surface, if it is known and varies."""
    field, cells = ensemble.layout.fields[name], ensemble.layout.cells[name]
    if not field.ground or field.has_levels:
        return None
    heights = field.ground().set_dims(field.ordered_sizes).values.ravel()[ensemble.active[cells]]
    return filled(ensemble.sites.horizontal[ensemble.rows(name)], heights.astype(float))


def _reach(one: Calibrated, sites: Sites) -> FloatArray:
    """How far each cell shares the bias of the area where that was learned, from 1 to 0."""
    if not one.area or not sites.located.all() or len(one.area[0]) != sites.horizontal.shape[1]:
        return np.ones(len(sites))
    area = np.array(one.area)
    length = max((extent := Sites.of(area).extent) / 7, one.values["model_error_range"] / 4)
    distance = cKDTree(area).query(sites.horizontal, distance_upper_bound=6 * length)[0]
    if distance.max() < extent / 2:  # the observations span the grid
        return np.ones(len(sites))
    return np.exp(-(np.maximum(distance / length - 1, 0.0) ** 2))


def _terms(one: Calibrated, ensemble: Ensemble, name: str, observed: int) -> Iterator[Covariance]:
    """Over the variable's active cells."""
    values, sites = one.values, ensemble.sites[ensemble.rows(name)]
    depth = values.get("model_error_vertical_range")
    ground = ground_under(ensemble, name) if depth or one.on_sites else None
    if size := values["model_error"]:
        length, stretch = values["model_error_range"], [*one.stretch, 0, 0]
        if depth and ground is not None:
            points = np.column_stack([sites.points(np.array(one.stretch)), ground * length / depth])
            for at in groups(sites.component).values():
                own = stationary(Exponential(length), Sites.of(points[at]), observed)
                yield embedded(own, at, len(sites), size)
        else:
            axes = zip(AXIS_RANGES, stretch, strict=False)
            model = Exponential(length, **{key: length / s if s else 1e300 for key, s in axes})
            model = replace(model, variance=size**2)
            yield field_covariance(model, ensemble.layout.fields[name], sites, observed)
    if bias := values["model_bias"]:
        # Beyond the area the bias is as uncertain, but it is another.
        inside = _reach(one, sites)
        patterns = np.column_stack([inside, np.sqrt(1 - inside**2)])
        for at in groups(sites.component).values():
            yield embedded(LowRank(patterns[at]), at, len(sites), bias)
    if one.on_sites and ground is not None:
        doubt = one.posterior["covariance"][-1][-1]
        size = np.sqrt(values["lapse_rate"] ** 2 + doubt)
        yield LowRank(size * relief(sites.horizontal, ground)[:, None])


def model_error_of(
    calibration: Calibration, ensemble: Ensemble, observed: int
) -> Covariance | None:
    """Over all active cells, about ``observed`` of which will be read."""
    terms: list[Covariance] = []
    every = np.arange(len(ensemble.sites))
    for name, one in () if calibration.applied else calibration.variables.items():
        if name in ensemble.layout.fields and len(rows := every[ensemble.rows(name)]):
            own = list(_terms(one, ensemble, name, observed))
            whole = len(rows) == len(every)
            terms += own if whole else [embedded(part, rows, len(every), 1.0) for part in own]
    return Sum(terms) if terms else None
