"""From the Gaussian pair of a selection model to members of the selection-Gaussian field."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import xarray as xr

from xrda.arrays import FloatArray, IntArray
from xrda.errors import InputError, require_count, warn
from xrda.grid.attachments import SELECTION, attached
from xrda.grid.layout import Layout
from xrda.kalman.problem import Problem
from xrda.learning.estimator import Tuning
from xrda.learning.nearest_estimator import NearestEstimator
from xrda.linalg.parallel import serial_blas
from xrda.pipeline.seeds import SELECT, stream
from xrda.state.ensemble import Ensemble, load
from xrda.state.gaps import Gaps
from xrda.state.random_fields import completed
from xrda.stats.selection_sampler import Sampler
from xrda.storage import fits
from xrda.storage.results import described, with_members, without_diagnostics

_MOST_CELLS = 6000
_PARENTS = 30
_UNMIXED = 1.2
_MEANINGS = {
    "selection_acceptance": "share of the sampler's blocks that were accepted",
    "selection_rhat": "split R-hat of the cell that mixed worst; near 1 if the chains agree",
}


def _rows(ensemble: Ensemble, name: str) -> IntArray:
    return np.arange(len(ensemble.anomalies))[ensemble.rows(name)]


def _structured(
    ensemble: Ensemble, name: str, model: Mapping[str, Any], rng: np.random.Generator
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """The auxiliary field's mean, members' anomalies, covariance, and covariance with the field.

    It is a known multiple of the field plus white noise, so only the field's covariance is learned.
    """
    layout = ensemble.layout
    rows = _rows(ensemble, name)
    field = ensemble.layout.fields[name]
    given = fits.model_class(model["model"])(**model["given"])
    slope = model["coupling"] / np.sqrt(given.variance or 1.0)
    noise = 1 - model["coupling"] ** 2
    first = layout.dataset.variables[f"{name}_selection_mean"].isel(
        ensemble.batch, missing_dims="ignore"
    )
    centre = first.set_dims(field.ordered_sizes).values.ravel()
    expected = model["auxiliary_mean"] + slope * (ensemble.values(name) - centre[:, None])
    # Updates from few members shift each cell's white noise, but neither widen it nor bias it.
    white = ensemble.values(f"{name}_auxiliary") - expected
    if not (np.nanmean(white.var(axis=1)) < 1.5 * noise and abs(np.nanmean(white)) < 1):
        raise InputError(
            f"structured=True needs {name!r} as it was drawn, and a model or arithmetic has "
            "changed it. Select the first time of a smoother, or leave structured out."
        )
    anomalies, sites = ensemble.anomalies[rows], ensemble.sites[rows]
    if field.horizontal:
        target = {int(sites.variable[0]): replace(completed(given, field, sites), variance=None)}
        problem = replace(Problem.unobserved(anomalies, sites), models=target)
        fitted, _ = NearestEstimator(factors=1, neighbors=_PARENTS).fit(problem, Tuning())
        covariance = fitted.covariance.dense()
    else:
        covariance = np.atleast_2d(np.cov(anomalies))
    members = slope * anomalies + np.sqrt(noise) * rng.standard_normal(anomalies.shape)
    mean = expected[ensemble.active[layout.cells[name]]].mean(axis=1)
    return mean, members, slope**2 * covariance + noise * np.eye(len(rows)), slope * covariance


def _selected(
    ensemble: Ensemble,
    models: Mapping[str, Any],
    structured: bool,
    sampler: Sampler,
    base: IntArray,
    rng: np.random.Generator,
) -> tuple[FloatArray, dict[str, float]]:
    """The active cells' values: each ``base`` member, kriged onto a selected auxiliary field."""
    anomalies, mean = ensemble.anomalies, ensemble.mean[ensemble.active]
    own = [_rows(ensemble, f"{name}_auxiliary") for name in models]
    rows, size = np.concatenate(own), anomalies.shape[1]
    if len(rows) > _MOST_CELLS:
        raise InputError(
            f"The sampler is dense in the {len(rows):,} auxiliary cells, and takes up to "
            f"{_MOST_CELLS:,}. Use a coarser grid."
        )
    widest = max(len(model["intervals"]) for model in models.values())
    padded = [
        np.pad(one["intervals"], ((0, widest - len(one["intervals"])), (0, 0)))
        for one in models.values()
    ]
    intervals = np.repeat(padded, [len(one) for one in own], axis=0)
    if structured:
        parts = [_structured(ensemble, *item, rng) for item in models.items()]
        centre, members = (np.concatenate([part[at] for part in parts]) for at in range(2))
        covariance, cross = (
            scipy.linalg.block_diag(*(part[at] for part in parts)) for at in (2, 3)
        )
    elif size > len(rows) + 1:
        centre, members = mean[rows], anomalies[rows]
        covariance = members @ members.T / (size - 1)
    else:
        raise InputError(
            f"The covariance of {len(rows):,} auxiliary cells cannot be estimated from {size} "
            "members. Take ten times as many members as cells, or use select(structured=True)."
        )
    draws, statistics = sampler.draw(centre, covariance, intervals, len(base), rng)
    weights = np.linalg.solve(covariance, draws - centre[:, None] - members[:, base])
    changes = (anomalies @ members.T / (size - 1)) @ weights
    if structured:
        changes[np.concatenate([_rows(ensemble, name) for name in models])] = cross @ weights
    values = mean[:, None] + anomalies[:, base] + changes
    values[rows] = draws
    return values, statistics


def select(
    dataset: xr.Dataset, members: int | None, structured: bool, sampler: Sampler, seed: int
) -> xr.Dataset:
    if (models := attached(dataset, SELECTION)) is None:
        raise InputError(
            "There is nothing to select. Draw the members with "
            "field.da.sample(xrda.SelectionGaussian(...), members=...), and select once, last."
        )
    layout = Layout(without_diagnostics(dataset))
    for name, model in models.items():
        pair = [layout.fields.get(key) for key in (name, f"{name}_auxiliary")]
        if not all(one and one.size == model["cells"] for one in pair):
            raise InputError(
                f"select needs {name!r} and '{name}_auxiliary' on all the {model['cells']} cells "
                "that they were drawn on. Select first, and slice afterwards."
            )
    dim = layout.member_dim
    arrays = load(layout)
    gaps = Gaps(layout)
    if members is not None:
        require_count("members", members)
    count = members or dataset.sizes[dim]
    result = layout.dataset.isel({dim: np.arange(count) % dataset.sizes[dim]})
    outputs = {name: result.variables[name].values.copy() for name in layout.fields}
    found = []
    with serial_blas():
        for number, batch in enumerate(layout.batches()):
            gaps.note(ensemble := Ensemble(layout, arrays, batch))
            if len(ensemble.members) < 2:
                gaps.report()
            base = np.arange(count) % len(ensemble.members)
            rng = stream(seed, SELECT, number)
            values, statistics = _selected(ensemble, models, structured, sampler, base, rng)
            whole = np.where(ensemble.valid, ensemble.mean, np.nan)[:, None].repeat(count, axis=1)
            whole[ensemble.active] = values
            for name, cells in layout.cells.items():
                target = layout.view(name, outputs[name], batch)
                target[...] = whole[cells].reshape(target.shape)
            found.append(statistics)
    numbers = {key: np.reshape([one[key] for one in found], layout.batch_shape) for key in found[0]}
    if (worst := numbers["selection_rhat"].max()) > _UNMIXED:
        warn(
            f"The chains have not mixed: selection_rhat is {worst:.2f}, so the modes' shares are "
            "uncertain. Raise sweeps=, or chains= to pool more starts."
        )
    result = with_members(result, outputs)
    if count > dataset.sizes[dim] and dim in result.coords:
        result = result.assign_coords({dim: (dim, np.arange(count), result[dim].attrs)})
    applied = [SELECTION, *(f"{name}_selection_mean" for name in models)]
    result = result.drop_vars(applied, errors="ignore").assign_attrs(xrda_seed=seed)
    return result.assign(described(numbers, layout.batch_dims, _MEANINGS))
