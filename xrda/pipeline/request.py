"""The options of an analysis, and the combinations that cannot be honoured."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from xrda.covariance.correlation_models import CovarianceModel
from xrda.errors import InputError, require_positive
from xrda.grid.attachments import CALIBRATION, COVARIANCE, GRAPH, attached, graph_of, to_json
from xrda.grid.layout import Layout
from xrda.methods.options import IEWPF, LETKF, AdaptiveEnKF, EnIF, EnKF, Method, Particle
from xrda.observations.observation_operators import is_interpolation, is_linear
from xrda.observations.table import Reading
from xrda.pipeline.assembly import check_superob
from xrda.pipeline.settings import resolve_method
from xrda.state.variable_transforms import resolve_transforms
from xrda.storage import fits
from xrda.transforms.kinds import Simplex


def brief(value: Any) -> Any:
    """A setting as JSON. Arrays and functions are named, not stored."""
    if isinstance(value, Mapping):
        return {str(key): brief(one) for key, one in value.items()}
    if hasattr(value, "dist"):
        return f"{value.dist.name}{value.args}{value.kwds or ''}"
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, list | tuple) and len(value) <= 10:
        return [brief(one) for one in value]
    if np.ndim(value) > 0 or callable(value):
        return "<function>" if callable(value) else f"<array {np.shape(value)}>"
    return value if isinstance(value, str | int | float | None) else str(value)


@dataclass(frozen=True)
class Options:
    method: Method
    obs_error: Any = None
    operator: Any = "linear"
    inflation: Any = None
    outlier_threshold: float | None = None
    superob: bool | float = False
    reading: Reading = field(default_factory=Reading)
    transform: Any = None

    @classmethod
    def of(cls, method: str | Method, *others: Any, **named: Any) -> Self:
        """With the method as the user gave it, perhaps by name."""
        return cls(resolve_method(method), *others, **named)

    @property
    def localises(self) -> bool:
        radii = (
            getattr(self.method, key, None) for key in ("localization", "vertical_localization")
        )
        return isinstance(self.method, LETKF) or any(radii)

    @property
    def needs_places(self) -> bool:
        given = self.obs_error.values() if isinstance(self.obs_error, Mapping) else [self.obs_error]
        modelled = any(isinstance(one, CovarianceModel) for one in given)
        return modelled or self.localises or getattr(self.method, "guided", False)

    def repeated(self) -> "Options":
        """With the defaults of a verb that updates again and again."""
        if isinstance(self.method, Particle) and self.method.jitter is None:
            return replace(self, method=Particle(jitter=1.0))
        return self

    def record(self, **more: Any) -> dict[str, Any]:
        settings = vars(self) | vars(self.reading) | more | {"method": vars(self.method)}
        del settings["reading"]
        name = type(self.method).__name__.lower()
        return {"xrda_method": name, "xrda_settings": to_json(brief(settings))}

    def check(self, layout: Layout) -> None:
        for message in (text for found, text in self._refusals(layout) if found):
            raise InputError(message)
        check_superob(self.superob)
        if self.outlier_threshold is not None:
            require_positive("outlier_threshold", self.outlier_threshold, infinite=True)

    def _refusals(self, layout: Layout) -> list[tuple[Any, str]]:
        """Whether each combination that cannot be honoured was given, and what to say if so."""
        method = self.method
        dataset = layout.dataset
        fields = layout.fields.values()
        name = type(method).__name__
        recipes = fits.recipes_of(dataset)
        linear = is_linear(self.operator)
        spde = any(r.model == "spde" for r in (recipes or {}).values())
        adaptive = method if isinstance(method, AdaptiveEnKF) else None
        calibrated = attached(dataset, CALIBRATION)
        drop = f"remove the fit with ds.drop_vars({COVARIANCE!r})"
        graph = graph_of(dataset)
        transforms = resolve_transforms(self.transform, layout)
        equal = isinstance(method, IEWPF)
        uncalibrate = f"remove the calibration with ds.drop_vars({CALIBRATION!r})"
        return [
            (
                attached(dataset, GRAPH) and not isinstance(method, EnIF),
                f"{name} cannot use the attached precision graph. Use method='enif', or remove the "
                f"graph with ds.drop_vars({GRAPH!r}).",
            ),
            (
                recipes and not isinstance(method, EnIF | EnKF),
                f"{name} cannot use the attached covariance. Use method='enkf' or 'enif', or "
                f"{drop}.",
            ),
            (
                spde and isinstance(method, EnIF),
                f"EnIF cannot shrink towards an SPDE precision. Use method='enkf', or {drop}.",
            ),
            (
                recipes and self.localises,
                "Localization tapers the sample covariance, not the attached one. Leave it out, "
                f"or {drop}.",
            ),
            (
                (adaptive or equal) and not linear,
                f"{name} needs a linear operator: 'linear', 'nearest' or a sparse matrix. For a "
                "function or predicted observations use another method.",
            ),
            (
                getattr(method, "guided", False) and linear,
                "guided= is for an operator that is learned, and this one is known. Leave it out.",
            ),
            (
                graph["kind"] != "nearest" and getattr(method, "factors", None),
                "factors= averages orderings of the 'nearest' graph, and another is attached. "
                "Leave it out.",
            ),
            (
                graph["kind"] == "precision"
                and (recipes or getattr(method, "shrinkage", None) is not None),
                f"A known precision is not shrunk. Leave shrinkage out, and {drop}.",
            ),
            (
                graph.get("whole") and recipes and not all(one.horizontal for one in fields),
                f"A graph that includes global parameters has no parametric target, so {drop}.",
            ),
            (
                calibrated and not linear,
                f"A calibration needs a linear operator. Give a matrix, or {uncalibrate}.",
            ),
            (
                calibrated and (adaptive or equal),
                f"{name} has its own errors, so {uncalibrate}.",
            ),
            (
                transforms and (adaptive or equal),
                f"{name} cannot use a transform. Leave it out, or use another method.",
            ),
            (
                transforms and calibrated and isinstance(method, Particle),
                f"A calibrated Particle takes no transform. Leave it out, or {uncalibrate}.",
            ),
            (
                equal and getattr(method, "model_error", None) is None,
                "IEWPF needs the model error. Give cycle(model_error=...), or "
                "method=xrda.IEWPF(model_error=...).",
            ),
            (
                transforms and graph["kind"] == "precision",
                "A known precision is that of the members as they are. Leave transform out, or "
                "transform them yourself.",
            ),
            (
                self.superob
                and any(
                    isinstance(one, Simplex) or isinstance(method, Particle)
                    for one in transforms.values()
                ),
                "superob cannot merge proportions, or transformed observations for the particle "
                "filter. Leave it out.",
            ),
            (
                adaptive
                and (
                    (adaptive.obs_error and self.obs_error is not None)
                    or (
                        adaptive.operator
                        and (not (isinstance(self.operator, str) and self.operator == "linear"))
                    )
                ),
                "AdaptiveEnKF has its own obs_error or operator, and another was given beside it. "
                "Leave one out.",
            ),
            (
                getattr(method, "vertical_localization", None)
                and not any(one.vertical for one in fields),
                "vertical_localization was given, but no variable has levels. Leave it out, or "
                "name the coordinate with ds.da.configure(coords={'vertical': ...}).",
            ),
            (
                self.localises and not any(one.horizontal for one in fields),
                "Localization needs positions, and no variable has any. Use method='etkf' or "
                "'enkf'.",
            ),
            (
                self.superob and (adaptive or not is_interpolation(self.operator)),
                "superob merges interpolated observations of known error, which these are not. "
                "Leave it out.",
            ),
        ]
