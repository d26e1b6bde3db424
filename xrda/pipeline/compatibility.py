"""Refusing what a method, or a pair of options, cannot honour."""

from xrda.errors import InputError
from xrda.grid.attachments import CALIBRATION, COVARIANCE, GRAPH, attached, graph_of
from xrda.grid.layout import Layout
from xrda.methods.base import Feature, Need, Supply
from xrda.methods.registry import AnyMethod
from xrda.observations.observation_operators import operator_of
from xrda.pipeline.request import Request
from xrda.state.variable_transforms import Transforms
from xrda.storage import fits
from xrda.transforms.kinds import Simplex

_UNFIT = f"remove the fit with ds.drop_vars({COVARIANCE!r})"
_UNCALIBRATE = f"remove the calibration with ds.drop_vars({CALIBRATION!r})"
_OWN = "{} has its own obs_error or operator, and another was given beside it. Leave one out."
_SUPEROB = (
    "superob merges interpolated observations of known error, which these are not. Leave it out."
)
_REFUSALS = {
    Feature.GRAPH: "{} cannot use the attached precision graph. Use method='enif', or remove the "
    f"graph with ds.drop_vars({GRAPH!r}).",
    Feature.FIT: "{} cannot use the attached covariance. Use method='enkf' or 'enif', or "
    f"{_UNFIT}.",
    Feature.SPDE: f"{{}} cannot shrink towards an SPDE precision. Use method='enkf', or {_UNFIT}.",
    Feature.NONLINEAR: "{} needs a linear operator: 'linear', 'nearest' or a sparse matrix. For a "
    "function or predicted observations use another method.",
    Feature.CALIBRATION: f"{{}} has its own errors, so {_UNCALIBRATE}.",
    Feature.TRANSFORM: "{} cannot use a transform. Leave it out, or use another method.",
    Feature.OBS_ERROR: _OWN,
    Feature.OPERATOR: _OWN,
    Feature.SUPEROB: _SUPEROB,
    Feature.CORRELATED_ERRORS: "{} needs independent observation errors. With correlated ones use "
    "method='enif', 'enkf' or 'etkf'.",
    Feature.STATIC: "{} cannot use static states. Use the default method.",
    Feature.LAG: "{} takes no lag. Leave it out.",
}


def features_of(request: Request, layout: Layout, transforms: Transforms, lag: bool) -> Feature:
    recipes = (fits.recipes_of(layout.dataset) or {}).values()
    in_use = {
        Feature.GRAPH: attached(layout.dataset, GRAPH),
        Feature.FIT: recipes,
        Feature.SPDE: any(recipe.model == "spde" for recipe in recipes),
        Feature.NONLINEAR: not operator_of(request.operator).linear,
        Feature.CALIBRATION: attached(layout.dataset, CALIBRATION),
        Feature.TRANSFORM: transforms,
        Feature.OBS_ERROR: request.obs_error is not None,
        Feature.OPERATOR: not (isinstance(request.operator, str) and request.operator == "linear"),
        Feature.SUPEROB: request.superob,
        Feature.LAG: lag,
        Feature.STATIC: request.static is not None,
    }
    return Feature(sum(feature.value for feature, present in in_use.items() if present))


def require_accepted(method: AnyMethod, uses: Feature) -> None:
    for feature in uses & ~method.traits.accepts:
        raise InputError(_REFUSALS[feature].format(type(method.options).__name__))


def require_compatible(
    method: AnyMethod, request: Request, layout: Layout, transforms: Transforms
) -> None:
    uses = method.context.uses
    traits = method.traits
    fields = layout.fields.values()
    require_accepted(method, uses)
    graph = graph_of(layout.dataset)
    located = [field.horizontal for field in fields]
    fitted = Feature.FIT in uses
    known = graph["kind"] == "precision"
    weighed = Supply.LIKELIHOOD in traits.supplies
    unmergeable = any(
        weighed or isinstance(transform, Simplex) for transform in transforms.values()
    )
    clashes = {
        "Localization tapers the sample covariance, not the attached one. Leave it out, or "
        f"{_UNFIT}.": fitted and Need.POSITIONS in traits.needs,
        f"A known precision is not shrunk, so {_UNFIT}.": fitted and known,
        f"A graph that includes global parameters has no parametric target, so {_UNFIT}.": (
            fitted and graph.get("whole") and not all(located)
        ),
        "static= is for the Kalman filters, and learns its own weights. Leave out any inflation, "
        f"lag or known precision, and {_UNCALIBRATE}.": (
            Feature.STATIC in uses
            and (
                uses & (Feature.CALIBRATION | Feature.LAG)
                or traits.supplies
                or known
                or request.inflation not in (None, 1)
            )
        ),
        "A known precision is that of the members as they are. Leave transform out, or "
        "transform them yourself.": transforms and known,
        "superob cannot merge proportions, or transformed observations for the particle "
        "filter. Leave it out.": request.superob and unmergeable,
        "vertical_localization was given, but no variable has levels. Leave it out, or name the "
        "coordinate with ds.da.configure(coords={'vertical': ...}).": (
            Need.LEVELS in traits.needs and not any(field.vertical for field in fields)
        ),
        "Localization needs positions, and no variable has any. Use method='etkf' or 'enkf'.": (
            Need.POSITIONS in traits.needs and not any(located)
        ),
        _SUPEROB: request.superob and not operator_of(request.operator).pointwise,
    }
    for message in (message for message, clashing in clashes.items() if clashing):
        raise InputError(message)
