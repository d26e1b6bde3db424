"""Keeping an attached fit current for the members of each analysis."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray
from xrda.covariance.correlation_models import MODELS
from xrda.covariance.metric import AXIS_RANGES
from xrda.covariance.spde import Spde, fit_spde
from xrda.errors import InputError, warn
from xrda.geometry.sites import Sites
from xrda.grid.layout import Layout
from xrda.learning.fitting import THOROUGH, choose_model, fit_model, free_parameters
from xrda.linalg.rows import Rows, as_rows, unit
from xrda.state.ensemble import Ensemble
from xrda.storage import fits
from xrda.storage.fits import EVERY_VARIABLE, Recipe

_CHECKSUM_TOLERANCE = 1e-6


class Fitter:
    """Gives each analysis its models: those stored if the members are the same, else a new fit."""

    def __init__(
        self, layout: Layout, recipes: Mapping[str, Recipe], warm_from: xr.Dataset | None = None
    ) -> None:
        self._layout, self.recipes = layout, recipes
        self._warm_from = layout.dataset if warm_from is None else warm_from
        self._numbers: dict[str, dict[tuple[int, ...], dict[str, float]]] = defaultdict(dict)
        self.latest: dict[str, dict[str, float]] = {}
        self._at_bound: set[str] = set()

    def models(self, ensemble: Ensemble) -> dict[int, Any]:
        """By variable number, for those that have positions and spread."""
        models = {}
        for number, (name, field) in enumerate(self._layout.fields.items()):
            rows = ensemble.rows(name)
            if not field.horizontal or rows.start == rows.stop:
                continue
            recipe = self.recipes.get(name) or self.recipes.get(EVERY_VARIABLE)
            if recipe is None:
                raise InputError(
                    f"The attached covariance has no model for {name!r}. Call fit_covariance again."
                )
            anomalies = as_rows(ensemble.anomalies).among(rows)
            sites = ensemble.sites[rows]
            basis = self._basis(ensemble, name) if recipe.basis == "given" else None
            numbers = fits.stored_numbers(self._layout.dataset, name, ensemble.batch)
            checksum = fits.checksum(anomalies, sites)
            if not abs(numbers.get("checksum", np.nan) - checksum) < _CHECKSUM_TOLERANCE:
                start = self.latest.get(name) or fits.stored_numbers(
                    self._warm_from, name, ensemble.batch
                )
                numbers, at_bound = _fit(recipe, anomalies, sites, basis, start)
                self._at_bound.update(f"{name}_covariance_{key}" for key in at_bound)
                numbers["checksum"] = checksum
            self._numbers[name][tuple(ensemble.batch.values())] = self.latest[name] = numbers
            models[number] = _model(recipe, numbers, basis)
        return models

    def restore(self, latest: dict[str, dict[str, float]]) -> None:
        self.latest = latest
        self._numbers.update({name: {(): numbers} for name, numbers in latest.items()})

    def _basis(self, ensemble: Ensemble, name: str) -> FloatArray:
        field = ensemble.layout.fields[name]
        basis = fits.stored_basis(ensemble.layout.dataset, name).set_dims(field.ordered_sizes)
        values = basis.values.astype(float).ravel()[ensemble.active[ensemble.layout.cells[name]]]
        if not np.isfinite(values).all():
            raise InputError(f"basis is missing where {name!r} is not. Fill it: basis.fillna(0).")
        return values

    def attach_lazily(self, dataset: xr.Dataset, numbers: Any) -> xr.Dataset:
        """``numbers`` is a task that gives an array for each variable and parameter."""
        from xrda.state.tasks import lazy_entry

        layout, arrays = self._layout, {}
        for name, field in layout.fields.items():
            if field.horizontal and (
                recipe := self.recipes.get(name) or self.recipes.get(EVERY_VARIABLE)
            ):
                for key in _keys(recipe, layout.sites[layout.cells[name]]):
                    arrays[name, key] = lazy_entry(numbers, (name, key), layout.batch_shape)
        return fits.with_arrays(fits.with_recipes(dataset, self.recipes), layout, arrays)

    def attach_to(self, dataset: xr.Dataset) -> xr.Dataset:
        if self._at_bound:
            warn(
                f"The fit of {sorted(self._at_bound)} ended on a bound of its search, so the model "
                "describes these members poorly or they cannot tell its value. Try "
                "fit_covariance('auto'), or fix that parameter in the model."
            )
        layout = self._layout
        for name, numbers in self._numbers.items():  # an analysis that needed no fit keeps its own
            for batch in layout.batches():
                if (at := tuple(batch.values())) not in numbers:
                    numbers[at] = fits.stored_numbers(layout.dataset, name, batch)
        return fits.with_numbers(fits.with_recipes(dataset, self.recipes), layout, self._numbers)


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


def _model(recipe: Recipe, numbers: Mapping[str, float], basis: FloatArray | None = None) -> Any:
    local = recipe.variance == "local"
    if recipe.model == "spde":
        return Spde(
            numbers["range"], numbers["variance"], numbers.get("modulation", 0.0), basis, local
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
