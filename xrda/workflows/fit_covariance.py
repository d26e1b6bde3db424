"""Fitting a covariance model to each variable, and keeping an attached fit current."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray
from xrda.covariance.fitting import THOROUGH, choose_model, fit_model, free_parameters
from xrda.covariance.metric import AXIS_RANGES
from xrda.covariance.models import MODELS, CovarianceModel
from xrda.covariance.spde import Spde, fit_spde
from xrda.errors import InputError, warn
from xrda.geometry.sites import Sites
from xrda.labelled import fits
from xrda.labelled.chunked import Arrays, ensemble_of, is_chunked, lazy_entry, over_members
from xrda.labelled.ensemble import Ensemble, Gaps, load
from xrda.labelled.fits import EVERY_VARIABLE, Recipe
from xrda.labelled.layout import Layout
from xrda.labelled.transforms import Transforms, resolve_transforms
from xrda.linalg.parallel import serial_blas
from xrda.linalg.rows import Rows, as_rows, unit

_CHECKSUM_TOLERANCE = 1e-6


def _recipe(
    model: Any, variance: str | None, anisotropic: bool, nugget: bool, basis: Any
) -> Recipe:
    given: dict[str, float] = {}
    if isinstance(model, type) and issubclass(model, CovarianceModel):
        model = model()
    if isinstance(model, CovarianceModel):
        given = {key: value for key, value in asdict(model).items() if value is not None}
        name = fits.model_name(type(model))
    elif not isinstance(model, str) or (name := model.lower()) not in (*MODELS, "auto", "spde"):
        raise InputError(
            f"Unknown covariance model {model!r}. Use one of {[*MODELS, 'auto', 'spde']}, "
            "or an object such as xrda.Matern(smoothness=1.5)."
        )
    if variance not in (None, "local", "constant"):
        raise InputError(
            f"variance must be 'local' or 'constant', not {variance!r}. To fix its value, give it "
            "in the model: xrda.Exponential(variance=...)."
        )
    clashes = {
        "variance='local' with a model that fixes the variance": variance == "local"
        and "variance" in given,
        "nugget=True with a model that fixes the nugget": nugget and "nugget" in given,
        "anisotropic=True with a model that fixes it": anisotropic
        and {"anisotropy", "angle"} <= {*given},
        "anisotropic= or nugget= with the SPDE model": name == "spde" and (anisotropic or nugget),
        "basis= with any model but 'spde'": name != "spde" and basis is not None,
    }
    for clash in (text for text, found in clashes.items() if found):
        raise InputError(f"Cannot honour {clash}. Leave one of the two out.")
    if not (basis is None or isinstance(basis, xr.DataArray) or str(basis) == "variance"):
        raise InputError(f"basis must be 'variance' or a DataArray on the grid, not {basis!r}.")
    variance = variance or ("constant" if "variance" in given or name == "spde" else "local")
    kind = "given" if isinstance(basis, xr.DataArray) else basis
    return Recipe(name, given, variance, bool(anisotropic), bool(nugget), kind)


def fit_covariance(
    dataset: xr.Dataset,
    model: Any,
    *,
    variance: str | None,
    anisotropic: bool,
    nugget: bool,
    basis: Any,
    transform: Any,
) -> xr.Dataset:
    models = model if isinstance(model, Mapping) else {EVERY_VARIABLE: model}
    recipes = {k: _recipe(one, variance, anisotropic, nugget, basis) for k, one in models.items()}
    bare = fits.without_fit(dataset)
    layout = Layout(bare)
    located = [name for name, field in layout.fields.items() if field.horizontal]
    if not located or (isinstance(model, Mapping) and set(model) != set(located)):
        raise InputError(
            f"The variables with positions are {located}, and a covariance model is for those: "
            "give one model for all, or a dict with one for each."
        )
    if len({recipe.model == "spde" for recipe in recipes.values()}) > 1:
        raise InputError("The SPDE model cannot be mixed with others. Use it for all or for none.")
    for name in located if isinstance(basis, xr.DataArray) else ():
        bare = fits.with_basis(bare, name, _on_grid(basis, layout, name))
    layout = Layout(bare)
    transforms = resolve_transforms(transform, layout)
    if is_chunked(layout):
        numbers = over_members(_fit_lazily, layout, bare, recipes, transforms, dataset)
        return Fitter(layout, recipes).attach_lazily(bare, numbers)
    return _fit_all(layout, recipes, transforms, dataset, load(layout)).attach_to(bare)


def _fit_all(
    layout: Layout,
    recipes: Mapping[str, Recipe],
    transforms: Transforms,
    warm_from: xr.Dataset,
    arrays: Arrays,
) -> "Fitter":
    fitter, gaps = Fitter(layout, recipes, warm_from), Gaps(layout)
    with serial_blas():
        for batch in layout.batches():
            gaps.note(ensemble := ensemble_of(layout, arrays, batch, transforms))
            fitter.models(ensemble)
    gaps.report()
    return fitter


def _fit_lazily(dataset: xr.Dataset, *arguments: Any) -> dict[tuple[str, str], np.ndarray]:
    layout = Layout(dataset)
    fitted = _fit_all(layout, *arguments).attach_to(dataset)
    return {
        (name, key): one.values
        for name in layout.fields
        for key, one in fits.parts_of(fitted, name).items()
    }


def _on_grid(basis: xr.DataArray, layout: Layout, name: str) -> xr.Variable:
    try:
        xr.align(basis, layout.dataset[name], join="exact", copy=False)
        if set(basis.dims) <= set(layout.fields[name].dims):
            return basis.variable
    except ValueError:
        pass
    raise InputError(
        f"basis has the sizes {dict(basis.sizes)}, and must lie on the grid of {name!r} with the "
        "same coordinates. Use basis.reindex_like(ds) or basis.interp_like(ds)."
    )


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
            anomalies, sites = as_rows(ensemble.anomalies).among(rows), ensemble.sites[rows]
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
        basis = fits.stored_basis(ensemble.layout.dataset, name).set_dims(
            dict(zip(field.dims, field.shape, strict=True))
        )
        values = basis.values.astype(float).ravel()[ensemble.active[ensemble.layout.cells[name]]]
        if not np.isfinite(values).all():
            raise InputError(f"basis is missing where {name!r} is not. Fill it: basis.fillna(0).")
        return values

    def attach_lazily(self, dataset: xr.Dataset, numbers: Any) -> xr.Dataset:
        """``numbers`` is a task that gives an array for each variable and parameter."""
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
        free, more = ["variance", "range", *["modulation"] * bool(recipe.basis)], []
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
        if idle := sorted(
            ({*AXIS_RANGES} & {*recipe.given}) - {*AXIS_RANGES[: sites.axes.shape[1]]}
        ):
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
        errors, likelihood, at_bound = (
            dict(fit.standard_errors),
            fit.log_likelihood,
            list(fit.at_bound),
        )
        numbers = {key: value for key, value in asdict(fit.model).items() if value is not None}
        numbers.setdefault("variance", float(np.mean(spread**2)))
        if recipe.model == "auto":
            numbers["model"] = [*MODELS.values()].index(type(fit.model))
    numbers |= {f"{key}_error": value for key, value in errors.items()}
    return numbers | ({"log_likelihood": likelihood} if errors else {}), at_bound
