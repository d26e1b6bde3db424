"""Fitting a covariance model to each variable."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import xarray as xr

from xrda.arrays import FloatArray
from xrda.covariance.correlation_models import MODELS, CovarianceModel, require_distance
from xrda.errors import InputError, refuse_clashes
from xrda.grid.layout import Layout
from xrda.linalg.parallel import serial_blas
from xrda.pipeline.fitter import Fits, fit_arrays, fit_keys, fitted_models
from xrda.state.ensemble import load
from xrda.state.gaps import Gaps
from xrda.state.streamed import ensemble_of
from xrda.state.tasks import Arrays, lazy_entry, over_members
from xrda.state.variable_transforms import Transforms, resolve_transforms
from xrda.storage import fits
from xrda.storage.fits import EVERY_VARIABLE, Recipe


def _recipe(
    model: Any, variance: str | None, anisotropic: bool, nugget: bool, basis: Any
) -> Recipe:
    fixed: dict[str, float] = {}
    if isinstance(model, type) and issubclass(model, CovarianceModel):
        model = model()
    if isinstance(model, CovarianceModel):
        require_distance(model)
        fixed = {key: value for key, value in asdict(model).items() if value is not None}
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
        and "variance" in fixed,
        "nugget=True with a model that fixes the nugget": nugget and "nugget" in fixed,
        "anisotropic=True with a model that fixes it": anisotropic
        and {"anisotropy", "angle"} <= {*fixed},
        "anisotropic= or nugget= with the SPDE model": name == "spde" and (anisotropic or nugget),
        "basis= with any model but 'spde'": name != "spde" and basis is not None,
    }
    refuse_clashes(clashes)
    if not (basis is None or isinstance(basis, xr.DataArray) or str(basis) == "variance"):
        raise InputError(f"basis must be 'variance' or a DataArray on the grid, not {basis!r}.")
    variance = variance or ("constant" if "variance" in fixed or name == "spde" else "local")
    kind = "given" if isinstance(basis, xr.DataArray) else basis
    return Recipe(
        model=name,
        given=fixed,
        variance=variance,
        anisotropic=bool(anisotropic),
        nugget=bool(nugget),
        basis=kind,
    )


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
    recipes = {
        k: _recipe(choice, variance, anisotropic, nugget, basis) for k, choice in models.items()
    }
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
    if layout.chunked:
        numbers = over_members(_fit_all, layout, recipes, transforms, dataset)
        arrays = {k: lazy_entry(numbers, k, layout.batch_shape) for k in fit_keys(layout, recipes)}
    else:
        arrays = _fit_all(layout, recipes, transforms, dataset, load(layout))
    return fits.with_fit(bare, layout, recipes, arrays)


@serial_blas()
def _fit_all(
    layout: Layout,
    recipes: Mapping[str, Recipe],
    transforms: Transforms,
    warm_from: xr.Dataset,
    arrays: Arrays,
) -> dict[tuple[str, str], FloatArray]:
    gaps = Gaps(layout)
    latest = Fits()
    by_batch = []
    for batch in layout.batches():
        gaps.note(ensemble := ensemble_of(layout, arrays, batch, transforms))
        by_batch.append(fitted_models(layout.dataset, recipes, ensemble, latest, warm_from)[1])
        latest |= by_batch[-1]
    gaps.report()
    return fit_arrays(layout, by_batch)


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
