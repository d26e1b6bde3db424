"""Keeping an attached fit current for the members of each analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray
from xrda.covariance.correlation_models import MODELS, CovarianceModel
from xrda.covariance.metric import AXIS_RANGES
from xrda.covariance.spde import Spde, fit_spde
from xrda.errors import InputError, warn
from xrda.geometry.sites import Sites
from xrda.grid.layout import Layout
from xrda.kalman.problem import Models
from xrda.learning.fitting import THOROUGH, choose_model, fit_model, free_parameters
from xrda.linalg.rows import Rows, as_rows, unit
from xrda.state.ensemble import Ensemble
from xrda.storage import fits
from xrda.storage.fits import EVERY_VARIABLE, Recipe

_CHECKSUM_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Fits:
    numbers: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # by variable
    at_bound: frozenset[str] = frozenset()

    def __or__(self, later: "Fits") -> "Fits":
        return Fits({**self.numbers, **later.numbers}, self.at_bound | later.at_bound)


def fitted_models(
    dataset: xr.Dataset,
    recipes: Mapping[str, Recipe],
    ensemble: Ensemble,
    before: Fits,
    warm_from: xr.Dataset | None = None,
) -> tuple[Models, Fits]:
    """The covariance models stored in ``dataset`` if its members are the same, or a new fit."""
    models = {}
    by_name = {}
    bounded = set[str]()
    for number, (name, known) in enumerate(ensemble.layout.fields.items()):
        rows = ensemble.rows(name)
        if not known.horizontal or rows.start == rows.stop:
            continue
        if (recipe := recipes.get(name) or recipes.get(EVERY_VARIABLE)) is None:
            raise InputError(
                f"The attached covariance has no model for {name!r}. Call fit_covariance again."
            )
        anomalies = as_rows(ensemble.anomalies).among(rows)
        sites = ensemble.sites[rows]
        basis = _basis(ensemble, name) if recipe.basis == "given" else None
        numbers = fits.stored_numbers(dataset, name, ensemble.batch)
        checksum = fits.checksum(anomalies, sites)
        if not abs(numbers.get("checksum", np.nan) - checksum) < _CHECKSUM_TOLERANCE:
            start = before.numbers.get(name) or fits.stored_numbers(
                dataset if warm_from is None else warm_from, name, ensemble.batch
            )
            numbers, at_bound = _fit(recipe, anomalies, sites, basis, start)
            bounded.update(f"{name}_covariance_{key}" for key in at_bound)
            numbers["checksum"] = checksum
        by_name[name], models[number] = numbers, _model(recipe, numbers, basis)
    return models, Fits(by_name, frozenset(bounded))


def _basis(ensemble: Ensemble, name: str) -> FloatArray:
    layout = ensemble.layout
    basis = fits.stored_basis(layout.dataset, name).set_dims(layout.fields[name].ordered_sizes)
    values = basis.values.astype(float).ravel()[ensemble.active[layout.cells[name]]]
    if not np.isfinite(values).all():
        raise InputError(f"basis is missing where {name!r} is not. Fill it: basis.fillna(0).")
    return values


def fit_arrays(layout: Layout, by_batch: Sequence[Fits]) -> dict[tuple[str, str], FloatArray]:
    """Each variable's parameters over the batches. One that needed no fit keeps its own."""
    if at_bound := sorted(key for fitted in by_batch for key in fitted.at_bound):
        warn(
            f"The fit of {list(dict.fromkeys(at_bound))} ended on a bound of its search, so the "
            "model describes these members poorly or they cannot tell its value. Try "
            "fit_covariance('auto'), or fix that parameter in the model."
        )
    arrays: dict[tuple[str, str], FloatArray] = {}
    for name in dict.fromkeys(name for fitted in by_batch for name in fitted.numbers):
        for batch, of_batch in zip(layout.batches(), by_batch, strict=True):
            numbers = of_batch.numbers.get(name) or fits.stored_numbers(layout.dataset, name, batch)
            for key, value in numbers.items():
                values = arrays.setdefault((name, key), np.full(layout.batch_shape, np.nan))
                values[tuple(batch.values())] = value
    return arrays


def fit_keys(layout: Layout, recipes: Mapping[str, Recipe]) -> list[tuple[str, str]]:
    """The keys that `fit_arrays` may give, which a lazy result must know beforehand."""
    return [
        (name, key)
        for name, known in layout.fields.items()
        if known.horizontal and (recipe := recipes.get(name) or recipes.get(EVERY_VARIABLE))
        for key in _keys(recipe, layout.sites[layout.cells[name]])
    ]


def _keys(recipe: Recipe, sites: Sites) -> list[str]:
    """All the numbers that `_fit` may give."""
    if recipe.model == "spde":
        free = ["variance", "range", *["modulation"] * bool(recipe.basis)]
        more = []
    else:
        auto = recipe.model == "auto"
        model = fits.model_class("matern" if auto else recipe.model)(**recipe.given)
        options = {"constant": recipe.variance != "local", "anisotropic": recipe.anisotropic}
        free = free_parameters(model, sites, nugget=recipe.nugget or auto, **options)
        more = [*recipe.given, "variance", *["model"] * auto]
    return [
        *free,
        *more,
        *(f"{key}_error" for key in free),
        *["log_likelihood"] * bool(free),
        "checksum",
    ]


def _model(
    recipe: Recipe, numbers: Mapping[str, float], basis: FloatArray | None
) -> CovarianceModel | Spde:
    local = recipe.variance == "local"
    if recipe.model == "spde":
        return Spde(
            range=numbers["range"],
            variance=numbers["variance"],
            modulation=numbers.get("modulation", 0.0),
            basis=basis,
            local=local,
        )
    kind = fits.model_class(
        [*MODELS][int(numbers["model"])] if recipe.model == "auto" else recipe.model
    )
    model = kind(
        **{field.name: numbers[field.name] for field in fields(kind) if field.name in numbers}
    )
    return replace(model, variance=None) if local else model


def _fit(
    recipe: Recipe,
    anomalies: Rows,
    sites: Sites,
    basis: FloatArray | None,
    start: Mapping[str, float],
) -> tuple[dict[str, float], list[str]]:
    local = recipe.variance == "local"
    if recipe.model == "spde":
        template = Spde(start.get("range", sites.extent / 5), 1.0, basis=basis, local=local)
        spde, errors, likelihood, at_bound = fit_spde(
            anomalies[:], sites, template, bool(recipe.basis)
        )
        numbers = {key: getattr(spde, key) for key in errors}
    else:
        if idle := sorted({*AXIS_RANGES[sites.axes.shape[1] :]} & {*recipe.given}):
            raise InputError(
                f"The model sets {idle[0]}, but the grid has no such axis. Leave it out."
            )
        vectors, spread = unit(anomalies)
        vectors = vectors if local else vectors.times(spread)
        options = {
            "constant": not local,
            "anisotropic": recipe.anisotropic,
            "nugget": recipe.nugget,
        }
        if recipe.model == "auto":
            fit = choose_model(vectors, sites, **options)
        else:
            model = fits.model_class(recipe.model)(**recipe.given)
            fit = fit_model(
                vectors,
                sites,
                model,
                free_parameters(model, sites, **options),
                THOROUGH,
                start=start,
            )
        errors = dict(fit.standard_errors)
        likelihood = fit.log_likelihood
        at_bound = list(fit.at_bound)
        numbers = {key: value for key, value in asdict(fit.model).items() if value is not None}
        numbers.setdefault("variance", float(np.mean(spread**2)))
        if recipe.model == "auto":
            numbers["model"] = [*MODELS.values()].index(type(fit.model))
    numbers |= {f"{key}_error": value for key, value in errors.items()}
    return numbers | ({"log_likelihood": likelihood} if errors else {}), at_bound
