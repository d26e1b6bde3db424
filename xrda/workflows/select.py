"""From the Gaussian pair of a selection model to members of the selection-Gaussian field."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray, IntArray, row_products
from xrda.covariance.operators import Covariance, Dense, Diagonal, LowRank, Sum, embedded
from xrda.errors import InputError, require_count, warn
from xrda.grid.attachments import SELECTION, attached
from xrda.grid.layout import Layout
from xrda.kalman.gain import Inverse
from xrda.kalman.problem import Problem
from xrda.learning.estimator import Tuning
from xrda.learning.nearest_estimator import NearestEstimator
from xrda.linalg.parallel import serial_blas
from xrda.pipeline.seeds import SELECT, stream
from xrda.state.ensemble import Ensemble, load
from xrda.state.gaps import Gaps
from xrda.state.random_fields import completed
from xrda.stats.selection_sampler import Condition, Sampler
from xrda.storage import fits
from xrda.storage.results import described, with_members, without_diagnostics

_DENSE_UP_TO = 600  # cells
_PARENTS = 30
_UNMIXED = 1.2
_MEANINGS = {
    "selection_acceptance": "share of the sampler's moves that were accepted",
    "selection_rhat": "split R-hat of the cell that mixed worst; near 1 if the chains agree",
}


def _rows(ensemble: Ensemble, name: str) -> IntArray:
    return np.arange(len(ensemble.anomalies))[ensemble.rows(name)]


def _structured(
    ensemble: Ensemble, name: str, model: Mapping[str, Any]
) -> tuple[Covariance, Condition]:
    """The field's covariance, and the condition on it.

    The auxiliary field is a known multiple of the field plus white noise.
    """
    layout = ensemble.layout
    rows = _rows(ensemble, name)
    field = ensemble.layout.fields[name]
    covariance_model = fits.model_class(model["model"])(**model["given"])
    slope = model["coupling"] / np.sqrt(covariance_model.variance or 1.0)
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
    anomalies = ensemble.anomalies[rows]
    sites = ensemble.sites[rows]
    if field.horizontal:
        target = {
            int(sites.variable[0]): replace(
                completed(covariance_model, field, sites), variance=None
            )
        }
        problem = replace(Problem.unobserved(anomalies, sites), models=target)
        fitted, _ = NearestEstimator(factors=1, neighbors=_PARENTS).fit(problem, Tuning())
        covariance = fitted.covariance
    else:
        covariance = Dense(np.atleast_2d(np.cov(anomalies)))
    mean = expected[ensemble.active[layout.cells[name]]].mean(axis=1)
    condition = Condition(
        centre=mean,
        slope=float(slope),
        noise=float(np.sqrt(noise)),
        intervals=np.array(model["intervals"]),
    )
    return Dense(covariance.dense()) if len(rows) <= _DENSE_UP_TO else covariance, condition


def _denoised(anomalies: FloatArray, noise: FloatArray) -> tuple[FloatArray, FloatArray, float]:
    """The auxiliary fields' covariance as patterns and their variances, plus a share of ``noise``.

    Data never act on that white noise. Sampling spreads its eigenvalues, by the law of Marchenko
    and Pastur, and only those beyond the spread belong to patterns.
    """
    count, size = anomalies.shape
    if size <= count + 1:
        raise InputError(
            f"The covariance of {count:,} auxiliary cells cannot be estimated from {size} "
            "members. Take ten times as many members as cells, or use select(structured=True)."
        )
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(anomalies / noise[:, None])))
    ratio = count / (size - 1)
    share = float(np.clip(values[0] / (1 - np.sqrt(ratio)) ** 2, 1e-3, 1.0))
    kept = values > share * (1 + np.sqrt(ratio)) ** 2
    kept[-1], excess = True, values / share - 1 - ratio
    excess = (excess + np.sqrt(np.maximum(excess**2 - 4 * ratio, 0.0))) / 2
    return vectors[:, kept], share * np.maximum(excess[kept], 1e-6), share


def _selected(
    ensemble: Ensemble,
    models: Mapping[str, Any],
    structured: bool,
    sampler: Sampler,
    base: IntArray,
    rng: np.random.Generator,
) -> tuple[FloatArray, dict[str, float]]:
    """The active cells' values: each ``base`` member, kriged onto a selected auxiliary field."""
    anomalies = ensemble.anomalies
    mean = ensemble.mean[ensemble.active]
    auxiliary = [_rows(ensemble, f"{name}_auxiliary") for name in models]
    rows = np.concatenate(auxiliary)
    values = mean[:, None] + anomalies[:, base]
    route = _by_structure if structured else _by_members
    values[rows], statistics = route(ensemble, models, sampler, base, values, rng)
    return values, statistics


def _by_members(
    ensemble: Ensemble,
    models: Mapping[str, Any],
    sampler: Sampler,
    base: IntArray,
    values: FloatArray,
    rng: np.random.Generator,
) -> tuple[FloatArray, dict[str, float]]:
    auxiliary = [_rows(ensemble, f"{name}_auxiliary") for name in models]
    anomalies = ensemble.anomalies
    mean = ensemble.mean[ensemble.active]
    rows = np.concatenate(auxiliary)
    sizes = np.sqrt([1 - model["coupling"] ** 2 for model in models.values()])
    noise = sizes.repeat([len(cells) for cells in auxiliary])
    patterns, variances, share = _denoised(anomalies[rows], noise)
    conditions = [
        Condition(
            centre=mean[cells],
            slope=1.0,
            noise=float(size * np.sqrt(share)),
            intervals=np.array(model["intervals"]),
        )
        for cells, size, model in zip(auxiliary, sizes, models.values(), strict=True)
    ]
    covariance = LowRank(noise[:, None] * patterns * np.sqrt(variances))
    _, draws, statistics = sampler.draw(covariance, conditions, len(base), rng)
    scores, changes = (
        (patterns.T / noise) @ change for change in (anomalies[rows], draws - values[rows])
    )
    values += (anomalies @ scores.T / row_products(scores, scores)) @ changes
    return draws, statistics


def _by_structure(
    ensemble: Ensemble,
    models: Mapping[str, Any],
    sampler: Sampler,
    base: IntArray,
    values: FloatArray,
    rng: np.random.Generator,
) -> tuple[FloatArray, dict[str, float]]:
    parts, conditions = zip(
        *(_structured(ensemble, *named) for named in models.items()), strict=True
    )
    anomalies = ensemble.anomalies
    rows = np.concatenate([_rows(ensemble, k) for k in models])
    count = len(rows)
    ends = np.cumsum([0, *(part.size for part in parts)])
    blocks = [
        embedded(part, start + np.arange(part.size), count, 1.0)
        for part, start in zip(parts, ends, strict=False)
    ]
    covariance = parts[0] if len(parts) == 1 else Sum(blocks)
    field, draws, statistics = sampler.draw(covariance, conditions, len(base), rng)
    if len(anomalies) > 2 * count:  # the other variables follow by regression
        centre = np.concatenate([condition.centre for condition in conditions])
        slope, noise = np.repeat(
            [condition[1:3] for condition in conditions], np.diff(ends), axis=0
        ).T
        members = slope[:, None] * anomalies[rows]
        members += noise[:, None] * rng.standard_normal(members.shape)
        total = Sum([embedded(covariance, np.arange(count), count, slope), Diagonal(noise**2)])
        inverse = Inverse(total, lambda: ensemble.sites[rows])
        weights = inverse.solve(draws - centre[:, None] - members[:, base], 1e-4)[0]
        values += np.linalg.multi_dot([anomalies, members.T, weights]) / (anomalies.shape[1] - 1)
    values[rows] = ensemble.mean[ensemble.active][rows, None] + field
    return draws, statistics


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
        if not all(field and field.size == model["cells"] for field in pair):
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
    by_batch = []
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
            by_batch.append(statistics)
    numbers = {
        key: np.reshape([of_batch[key] for of_batch in by_batch], layout.batch_shape)
        for key in by_batch[0]
    }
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
