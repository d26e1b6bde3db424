"""The precision of ``(kappa(s)**2 - Laplacian) x = white noise`` (Lindgren et al., 2011).

With ``kappa(s) = kappa (1 + modulation * basis(s))`` this is equations 28 and 31 of Skauvold and
Eidsvik (2019), their constant diffusion being absorbed in the range and the variance.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from xrda.arrays import FloatArray, groups, row_spread, row_variance
from xrda.covariance.correlation_models import Matern, matern_reach
from xrda.covariance.correlation_table import table_of
from xrda.covariance.operators import LocalEntries
from xrda.covariance.precision import KnownPrecision
from xrda.covariance.shrinkage import unit_rows
from xrda.covariance.stationary import local_entries_of
from xrda.errors import InputError
from xrda.geometry.mesh import laplacian
from xrda.geometry.sites import Sites
from xrda.geometry.tree import Tree
from xrda.linalg.cholesky import cholesky

_STEP = 2e-3  # of the finite differences behind the standard errors
_SMOOTHING = 1 / 30  # of the domain, for the basis function made from the variance


@dataclass(frozen=True)
class Spde:
    """The parameters of an SPDE field.

    ``range`` and ``variance`` hold where the basis function is zero, far from the edges.
    """

    range: float
    variance: float
    modulation: float = 0.0
    basis: FloatArray | None = None  # for each cell; None takes the smoothed ensemble variance
    local: bool = False  # whether it describes anomalies divided by their spread


class _SpdeMesh:
    def __init__(self, anomalies: FloatArray, sites: Sites, basis: FloatArray | None) -> None:
        if np.ptp(sites.component) or np.ptp(sites.axes, axis=0).any() or len(sites) < 5:
            raise InputError(
                "The SPDE model is for fields of one level with at least five cells. "
                "Select a level, or use fit_covariance('matern')."
            )
        places = Tree(sites.horizontal).places()
        _, self.first, self.place = np.unique(places, return_index=True, return_inverse=True)
        self.points = sites.horizontal[self.first]
        self._extent = sites.extent
        self.mass, self.stiffness, self.dimension = laplacian(self.points, sites.surface)
        self.smoothness = 2 - self.dimension / 2
        self._anomalies = anomalies
        self._given = basis

    @cached_property
    def basis(self) -> FloatArray:
        if self._given is not None:
            values = self._given[self.first]
        else:
            smoother = (
                sparse.diags_array(self.mass) + (_SMOOTHING * self._extent) ** 2 * self.stiffness
            )
            variance = row_variance(self._anomalies[self.first])
            values = cholesky(smoother).solve(self.mass * variance)
        return values / (np.abs(values).max() or 1.0)

    def operator(self, length: float, modulation: float) -> tuple[sparse.csr_array, float]:
        """``A``, and the noise variance that gives ``A^-1 mass A^-1`` a variance of one."""
        kappa = matern_reach(self.smoothness) / length
        local = kappa * (1 + modulation * self.basis) if modulation else kappa
        noise = 4 * np.pi * kappa**2 if self.dimension == 2 else 4 * kappa**3
        return sparse.diags_array(local**2 * self.mass) + self.stiffness, noise


class _SpdeLikelihood:
    """Equation 29, negated, at (log variance, log range in domains[, log contrast of kappa])."""

    def __init__(self, anomalies: FloatArray, sites: Sites, template: Spde) -> None:
        self.mesh = _SpdeMesh(anomalies, sites, template.basis)
        self._template = template
        self._freedom = anomalies.shape[1] - 1
        self._extent = sites.extent
        scaled = unit_rows(anomalies)[0] if template.local else anomalies / np.sqrt(self._freedom)
        self._vectors = scaled[self.mesh.first]
        self._terms = cache(self._factorise)

    def model(self, log_variance: float, log_range: float, contrast: float = 0.0) -> Spde:
        """Any ``contrast`` keeps kappa positive wherever the basis function goes."""
        modulation = 0.0
        if contrast:
            high = max(self.mesh.basis.max(), 0.0)
            low = min(self.mesh.basis.min(), 0.0)
            modulation = np.expm1(contrast) / ((high - np.exp(contrast) * low) or 1.0)
        numbers = np.exp(log_variance), self._extent * np.exp(log_range), modulation
        return replace(self._template, variance=numbers[0], range=numbers[1], modulation=numbers[2])

    def _factorise(self, *shape: float) -> tuple[float, float]:
        model = self.model(0.0, *shape)
        mass = self.mesh.mass
        operator, noise = self.mesh.operator(model.range, model.modulation)
        misfit = np.sum((operator @ self._vectors) ** 2 / mass[:, None]) / noise
        return np.log(noise * mass).sum() - 2 * cholesky(operator).log_determinant, misfit

    def profiled(self, shape: FloatArray) -> FloatArray:
        """The point with the best variance for this range and contrast."""
        return np.array([np.log(self._terms(*shape)[1] / len(self._vectors)), *shape])

    def __call__(self, point: FloatArray) -> float:
        log_determinant, misfit = self._terms(*point[1:])
        total = log_determinant + len(self._vectors) * point[0] + misfit / np.exp(point[0])
        return self._freedom * total / 2


def fit_spde(
    anomalies: FloatArray, sites: Sites, template: Spde, modulated: bool
) -> tuple[Spde, dict[str, float], float, list[str]]:
    """Returns the most likely model, standard errors, its log-likelihood and the bounds hit."""
    cost = _SpdeLikelihood(anomalies, sites, template)
    count = 1 + modulated
    spacing = len(sites) ** (-1 / cost.mesh.dimension)
    bounds = np.array([np.log([spacing / 4, 30.0]), [-5.0, 5.0]])[:count]
    start = np.array([np.clip(np.log(template.range / sites.extent), *bounds[0]), 0.0])[:count]
    simplex = np.vstack([start, start - 0.4 * np.eye(count)])
    options = {"xatol": 2e-3, "fatol": np.inf, "initial_simplex": simplex}
    best = minimize(
        lambda point: cost(cost.profiled(point)),
        start,
        method="Nelder-Mead",
        bounds=bounds,
        options=options,
    ).x
    point = cost.profiled(best)
    steps = _STEP * np.eye(count + 1)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * cost(point + (s * a + t * b)) for s, t in signs) for a in steps] for b in steps
    ]
    errors = np.sqrt(np.abs(np.diag(np.linalg.pinv(np.array(hessian) / (4 * _STEP**2)))))
    model = cost.model(*point)
    names = ("variance", "range", "modulation")[: count + 1]
    slopes = [
        abs(getattr(cost.model(*(point + step)), name) - getattr(model, name)) / _STEP
        for name, step in zip(names, steps, strict=True)
    ]
    hit = np.abs(bounds - best[:, None]).min(axis=1) < 2 * _STEP
    at_bound = [name for name, reached in zip(names[1:], hit, strict=True) if reached]
    return model, dict(zip(names, (errors * slopes).tolist(), strict=True)), -cost(point), at_bound


class Precision(NamedTuple):
    """Independent fields of variance about one, over nodes of their own."""

    matrix: sparse.csr_array
    onto_cells: sparse.csr_array
    points: FloatArray  # the nodes, in ranges
    table: FloatArray  # the correlation that the fields nearly have

    def covariance(self) -> KnownPrecision:
        def stand_in(operator: sparse.csr_array) -> LocalEntries:
            return local_entries_of(self.table, self.points, operator @ self.onto_cells)

        return KnownPrecision(cholesky(self.matrix).solve, self.onto_cells, stand_in)


def spde_precision(anomalies: FloatArray, sites: Sites, models: Mapping[int, Spde]) -> Precision:
    blocks = []
    points = list[FloatArray]()
    node = np.empty(len(sites), dtype=int)
    scale = np.empty(len(sites))
    for variable, cells in groups(sites.variable).items():
        model = models[variable]
        mesh = _SpdeMesh(anomalies[cells], sites[cells], model.basis)
        operator, noise = mesh.operator(model.range, model.modulation)
        node[cells] = mesh.place + sum(len(part) for part in points)
        spread = row_spread(anomalies[cells]) if model.local else 1.0
        scale[cells] = np.sqrt(model.variance) * spread
        blocks.append(operator @ sparse.diags_array(1 / (noise * mesh.mass)) @ operator)
        points.append(mesh.points / model.range)
    table = table_of(Matern(1.0, smoothness=mesh.smoothness))
    onto_cells = sparse.csr_array((scale, (np.arange(len(sites)), node)))
    return Precision(
        matrix=sparse.block_diag(blocks, "csr"),
        onto_cells=onto_cells,
        points=np.concatenate(points),
        table=table,
    )
