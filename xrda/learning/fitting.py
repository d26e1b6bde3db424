"""Maximum-likelihood fits of a covariance model to members, by Fisher scoring."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from itertools import product
from typing import Any

import numpy as np

from xrda.arrays import FloatArray, IntArray, groups
from xrda.covariance.correlation_models import MODELS, CovarianceModel, Matern
from xrda.covariance.metric import AXIS_RANGES, compass, even_stretch, stretch_of, varying_axes
from xrda.geometry.graph import Graph, Ordering, spanning
from xrda.geometry.sites import Sites
from xrda.learning.likelihood import STEP, ExactLikelihood, Likelihood, SparseLikelihood
from xrda.linalg.rows import Rows, unit

_ITERATIONS = 60
_LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Effort:
    """How much of the data a fit reads."""

    exact_up_to: int  # cells
    rows: int
    neighbors: int
    tolerance: float  # of the steps in the logarithmic parameters


THOROUGH = Effort(exact_up_to=1000, rows=4000, neighbors=20, tolerance=1e-4)
QUICK = Effort(exact_up_to=0, rows=800, neighbors=10, tolerance=2e-2)


@dataclass(frozen=True)
class Fit:
    model: CovarianceModel
    standard_errors: Mapping[str, float]
    log_likelihood: float
    at_bound: Sequence[str]


def free_parameters(
    model: CovarianceModel, sites: Sites, *, constant: bool, anisotropic: bool, nugget: bool
) -> list[str]:
    """The parameters that ``model`` leaves open and that these options and sites call for."""
    wanted = {
        "variance": constant,
        "nugget": nugget,
        "anisotropy": anisotropic,
        "angle": anisotropic and compass(sites) is not None,
    } | {name: name in varying_axes(sites) for name in AXIS_RANGES}
    open_names = (field.name for field in fields(model) if getattr(model, field.name) is None)
    return [name for name in open_names if wanted.get(name, True)]


def _search_space(name: str, sites: Sites, variance: float) -> tuple[float, float, list[float]]:
    """The bounds of a parameter, and values to start from."""
    if name == "range":
        extent = sites.extent or 1.0
        return extent / len(sites) / 4, 30 * extent, [extent / 30, extent / 6, extent]
    if name in AXIS_RANGES:
        levels = np.unique(sites.axes[:, AXIS_RANGES.index(name)])
        step = float(np.diff(levels).min())
        depth = float(np.ptp(levels))
        return step / 4, 1000 * depth, [3 * depth / (len(levels) - 1)]
    return {
        "variance": (1e-3 * variance, 1e4 * variance, [variance]),
        "nugget": (1e-8, 0.999, [0.05]),
        "anisotropy": (0.01, 100.0, [1.5]),
        "angle": (-720.0, 720.0, [0.0, 45.0, 90.0, 135.0]),
        "smoothness": (0.1, 8.0, [0.8]),
    }.get(name, (1e-6, 1e6, [1.0]))


def _encode(names: Sequence[str], values: Sequence[float]) -> FloatArray:
    pairs = zip(names, values, strict=True)
    return np.array([np.deg2rad(v) if name == "angle" else np.log(v) for name, v in pairs])


def _decode(model: CovarianceModel, names: Sequence[str], point: FloatArray) -> CovarianceModel:
    pairs = zip(names, point, strict=True)
    values: dict[str, Any] = {
        name: float(np.rad2deg(v) if name == "angle" else np.exp(v)) for name, v in pairs
    }
    return replace(model, **values)


def _score(
    likelihood: Likelihood,
    model: CovarianceModel,
    names: Sequence[str],
    starts: Sequence[FloatArray],
    bounds: tuple[FloatArray, FloatArray],
    tolerance: float,
) -> tuple[FloatArray, float, FloatArray]:
    """Fisher scoring within bounds. Returns the optimum, its value and the information there."""
    tried = ((likelihood(_decode(model, names, start)), start) for start in starts)
    (value, derivatives), point = min(tried, key=lambda entry: entry[0][0])
    information: FloatArray = np.zeros((len(names),) * 2)
    for _ in range(_ITERATIONS if np.isfinite(value) else 0):
        moved = [_decode(model, names, point + STEP * axis) for axis in np.eye(len(names))]
        gradient, information = derivatives(moved)
        free = ~np.where(gradient > 0, point <= bounds[0], point >= bounds[1])
        damping = 1e-9
        improved = False
        while not improved and damping < 1e12:
            # Damping shortens the step most where the data say least.
            step = np.zeros(len(names))
            system = information[np.ix_(free, free)] + damping * np.eye(free.sum())
            step[free] = -np.linalg.solve(system, gradient[free])
            longest = np.abs(step).max()
            if longest < tolerance:
                break
            if longest <= _LONGEST_STEP:
                trial = np.clip(point + step, *bounds)
                outcome = likelihood(_decode(model, names, trial))
                improved = outcome[0] < value
                damping = max(damping, -float(gradient @ step / (step @ step)) / 4)
            damping *= 4
        if not improved:
            break
        point = trial
        (value, derivatives) = outcome
    return point, value, information


def sample_families(
    vectors: Rows, sites: Sites, stretch: FloatArray, rows: int, neighbors: int
) -> IntArray:
    """Families of every scale, shared out among the components."""
    components = groups(sites.component)
    points = sites.points(stretch)
    parts = []
    for cells in components.values():
        field = Ordering(points[cells], vectors.first[cells])
        local = field.sample(max(rows // len(components), 2 * neighbors), neighbors)
        part = np.where(local >= 0, cells[local], -1)
        parts.append(np.pad(part, ((0, 0), (neighbors + 1 - part.shape[1], 0)), constant_values=-1))
    return np.concatenate(parts).astype(np.int32)


def likelihood_of(vectors: Rows, sites: Sites, stretch: FloatArray, effort: Effort) -> Likelihood:
    if len(sites) <= effort.exact_up_to and np.ptp(sites.component) == 0:
        field = Ordering(sites.points(stretch), vectors.first)
        cells = field.order[: field.distinct]
        return ExactLikelihood(vectors[cells], sites[cells])
    families = sample_families(vectors, sites, stretch, effort.rows, effort.neighbors)
    return SparseLikelihood(vectors, sites, families)


def _longest_first(model: CovarianceModel, names: Sequence[str]) -> CovarianceModel:
    """The same ellipse, described by its major axis and an angle from 0 to 180."""
    if "angle" not in names:
        return model
    length = model.range or 1.0
    ratio = model.anisotropy or 1.0
    angle = model.angle or 0.0
    if ratio < 1 and {"range", "anisotropy"} <= set(names):
        length = length / ratio
        ratio = 1 / ratio
        angle = angle + 90
    return replace(model, range=length, anisotropy=ratio, angle=angle % 180)


def fit_model(
    vectors: Rows,
    sites: Sites,
    model: CovarianceModel,
    names: Sequence[str],
    effort: Effort,
    *,
    start: Mapping[str, float] | None = None,
    likelihood: Likelihood | None = None,
) -> Fit:
    """Fit the parameters ``names``, from the values in ``start`` where it has them.

    The inner products of the rows of ``vectors`` are the sample covariances, or correlations.
    """
    if not names:
        return Fit(model=model, standard_errors={}, log_likelihood=np.nan, at_bound=[])
    variance = float(vectors.squares.mean()) if "variance" in names else 1.0
    spaces = [_search_space(name, sites, variance) for name in names]
    low, high = (_encode(names, side) for side in [*zip(*spaces, strict=True)][:2])
    if likelihood is None:
        stretch = even_stretch(sites)
        if varying_axes(sites):  # who is a neighbour depends on the ranges being fitted
            pilot = likelihood_of(vectors, sites, stretch, QUICK)
            rough = fit_model(vectors, sites, model, names, QUICK, start=start, likelihood=pilot)
            start = asdict(rough.model)
            stretch = stretch_of([rough.model], sites.axes.shape[1])
        likelihood = likelihood_of(vectors, sites, stretch, effort)
    known = [(start or {}).get(name) for name in names]
    options = [space[2] if not v else [v] for v, space in zip(known, spaces, strict=True)]
    starts = [np.clip(_encode(names, values), low, high) for values in product(*options)]
    point, value, information = _score(
        likelihood, model, names, starts, (low, high), effort.tolerance
    )
    fitted = _longest_first(_decode(model, names, point), names)
    freedom = vectors.shape[1] - 1
    errors = np.sqrt(
        np.abs(np.diag(np.linalg.inv(freedom * information + 1e-12 * np.eye(len(names)))))
    )
    slopes = [np.rad2deg(1) if name == "angle" else getattr(fitted, name) for name in names]
    # No nugget is an answer like any other, so that bound is not reported. Towards a vanishing
    # range the likelihood goes flat, and the search stops short of the bound it is heading for.
    bounded = (point >= high) | ((point <= low) & (np.array(names, dtype=str) != "nugget"))
    bounded |= (errors > 3) & np.array([name.endswith("range") for name in names])
    return Fit(
        model=fitted,
        standard_errors=dict(zip(names, (errors * slopes).tolist(), strict=True)),
        log_likelihood=-freedom * value,
        at_bound=[name for name, hit in zip(names, bounded, strict=True) if hit],
    )


def fit_matern(
    vectors: Rows,
    sites: Sites,
    start: Mapping[str, float] | None = None,
    graph: Graph | None = None,
) -> CovarianceModel:
    """A quick fit of correlation, for methods that need the scales and no more.

    The nearest ``graph`` of a single field without levels spares building another.
    """
    likelihood = None
    if graph is not None:
        families = graph.families(spanning(int(np.sum(~graph.repeated)), QUICK.rows))
        nearest = np.delete(families, np.s_[QUICK.neighbors : -1], axis=1)
        likelihood = SparseLikelihood(vectors, sites, nearest)
    names = free_parameters(Matern(), sites, constant=False, anisotropic=False, nugget=False)
    return fit_model(
        vectors, sites, Matern(), names, QUICK, start=start, likelihood=likelihood
    ).model


def choose_model(
    vectors: Rows, sites: Sites, *, constant: bool, anisotropic: bool, nugget: bool
) -> Fit:
    """The model with the best Bayesian information criterion, with a nugget or without."""
    scaled = unit(vectors)[0]
    stretch = stretch_of([fit_matern(scaled, sites)], sites.axes.shape[1])
    likelihood = likelihood_of(vectors, sites, stretch, THOROUGH)  # the same data for all
    penalty = np.log(min(len(sites), THOROUGH.rows) * vectors.shape[1]) / 2
    fits = []
    for kind, rough in product(MODELS.values(), [True] if nugget else [False, True]):
        names = free_parameters(
            kind(), sites, constant=constant, anisotropic=anisotropic, nugget=rough
        )
        fits.append(fit_model(vectors, sites, kind(), names, THOROUGH, likelihood=likelihood))
    return max(fits, key=lambda fit: fit.log_likelihood - penalty * len(fit.standard_errors))
