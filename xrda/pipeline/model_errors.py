"""The covariance that a calibration's model error, bias and lapse rate stand for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from xrda.arrays import FloatArray, groups
from xrda.covariance.correlation_models import Exponential
from xrda.covariance.metric import AXIS_RANGES
from xrda.covariance.operators import Covariance, LowRank, Sum, embedded
from xrda.covariance.stationary import stationary
from xrda.covariance.waves import exponential_draws
from xrda.geometry.sites import Sites
from xrda.geometry.terrain import filled, relief
from xrda.state.ensemble import Ensemble
from xrda.state.random_fields import field_covariance
from xrda.storage.calibrations import Calibrated, Calibration


def ground_under(ensemble: Ensemble, name: str) -> FloatArray | None:
    """The ground's height in metres, at the active cells of a variable at the surface, if it is
    known and varies.
    """
    if (heights := ensemble.layout.ground_of(name)) is None:
        return None
    heights = heights[ensemble.active[ensemble.layout.cells[name]]]
    return filled(ensemble.sites.horizontal[ensemble.rows(name)], heights.astype(float))


def beyond_area(calibrated: Calibrated, sites: Sites) -> bool:
    """Whether some cells lie far outside the area in which the calibration was learned."""
    if (
        not calibrated.area
        or not sites.located.all()
        or len(calibrated.area[0]) != sites.horizontal.shape[1]
    ):
        return False
    distance = _from_area(calibrated, sites)[0]
    return bool(distance.max() >= Sites.of(np.array(calibrated.area)).extent / 2)


def _from_area(calibrated: Calibrated, sites: Sites) -> tuple[FloatArray, float]:
    """Each cell's distance from it, and that over which its bias fades."""
    area = np.array(calibrated.area)
    length = max(Sites.of(area).extent / 7, calibrated.values["model_error_range"] / 4)
    return cKDTree(area).query(sites.horizontal, distance_upper_bound=6 * length)[0], length


def _bias_patterns(calibrated: Calibrated, sites: Sites, confined: bool) -> FloatArray:
    """Beyond the area the bias is as uncertain, but it is another."""
    inside = np.ones(len(sites))
    if confined:
        distance, length = _from_area(calibrated, sites)
        inside = np.exp(-(np.maximum(distance / length - 1, 0.0) ** 2))
    return np.column_stack([inside, np.sqrt(1 - inside**2)])


def drawn_anywhere(
    calibrated: Calibrated, ensemble: Ensemble, name: str, confined: bool, seed: Sequence[int]
) -> FloatArray:
    """Model error and bias at a variable's active cells.

    Any part of a state gets the draws that the whole would.
    """
    values = calibrated.values
    sites = ensemble.sites[ensemble.rows(name)]
    points = sites.points(np.array(calibrated.stretch)) / values["model_error_range"]
    ground = ensemble.layout.ground_of(name)
    depth = values.get("model_error_vertical_range")
    if depth and ground is not None:
        ground = ground[ensemble.active[ensemble.layout.cells[name]]]
        points = np.column_stack([points, np.where(ground > -500, ground, 0.0) / depth])
    patterns = _bias_patterns(calibrated, sites, confined)
    count = len(ensemble.members)
    draws = np.empty((len(sites), count))
    for component, cells in groups(sites.component).items():
        rng = np.random.default_rng([*seed, component])
        draws[cells] = patterns[cells] @ rng.normal(0.0, values["model_bias"], (2, count))
        if values["model_error"] and np.isfinite(points[cells[0], 0]):
            draws[cells] += values["model_error"] * exponential_draws(points[cells], count, rng)
    return draws


def _terms(
    calibrated: Calibrated, ensemble: Ensemble, name: str, observed: int
) -> Iterator[Covariance]:
    """The terms of the model error over the variable's active cells."""
    values = calibrated.values
    sites = ensemble.sites[ensemble.rows(name)]
    depth = values.get("model_error_vertical_range")
    ground = ground_under(ensemble, name) if depth or calibrated.on_sites else None
    if size := values["model_error"]:
        length = values["model_error_range"]
        stretch = [*calibrated.stretch, 0, 0]
        if depth and ground is not None:
            points = np.column_stack(
                [sites.points(np.array(calibrated.stretch)), ground * length / depth]
            )
            for cells in groups(sites.component).values():
                process = stationary(Exponential(length), Sites.of(points[cells]), observed)
                yield embedded(process, cells, len(sites), size)
        else:
            axes = zip(AXIS_RANGES, stretch, strict=False)
            model = Exponential(length, **{key: length / s if s else 1e300 for key, s in axes})
            model = replace(model, variance=size**2)
            yield field_covariance(model, ensemble.layout.fields[name], sites, observed)
    if bias := values["model_bias"]:
        patterns = _bias_patterns(calibrated, sites, beyond_area(calibrated, sites))
        for cells in groups(sites.component).values():
            yield embedded(LowRank(patterns[cells]), cells, len(sites), bias)
    if calibrated.on_sites and ground is not None:
        doubt = calibrated.posterior["covariance"][-1][-1]
        size = np.sqrt(values["lapse_rate"] ** 2 + doubt)
        yield LowRank(size * relief(sites.horizontal, ground)[:, None])


def model_error_of(
    calibration: Calibration, ensemble: Ensemble, observed: int
) -> Covariance | None:
    """The calibration's model error over all active cells, about ``observed`` of which will be
    read.
    """
    terms: list[Covariance] = []
    every = np.arange(len(ensemble.sites))
    for name, calibrated in () if calibration.applied else calibration.variables.items():
        if name in ensemble.layout.fields and len(rows := every[ensemble.rows(name)]):
            of_variable = list(_terms(calibrated, ensemble, name, observed))
            whole = len(rows) == len(every)
            terms += (
                of_variable
                if whole
                else [embedded(part, rows, len(every), 1.0) for part in of_variable]
            )
    return Sum(terms) if terms else None
