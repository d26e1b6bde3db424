"""One analysis of a Dataset."""

from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xrda.covariance.models import CovarianceModel
from xrda.errors import InputError, require_positive, warn
from xrda.labelled import fits
from xrda.labelled.attachments import COVARIANCE, GRAPH, attached, to_json
from xrda.labelled.ensemble import Ensemble, Gaps, load
from xrda.labelled.layout import Layout
from xrda.labelled.observations.network import (
    Network,
    check_superob,
    is_interpolation,
    is_linear,
    predict,
)
from xrda.labelled.observations.noise import Noise
from xrda.labelled.observations.table import Reading, Status
from xrda.labelled.results import Result, without_diagnostics
from xrda.linalg.parallel import serial_blas
from xrda.methods.options import LETKF, EnIF, EnKF, Method
from xrda.methods.update import update
from xrda.workflows.fit_covariance import Fitter
from xrda.workflows.settings import ASSIMILATE, resolve_inflation, stream


@dataclass(frozen=True)
class Options:
    method: Method
    obs_error: Any = None
    operator: Any = "linear"
    inflation: Any = None
    outlier_threshold: float | None = None
    superob: bool | float = False
    reading: Reading = field(default_factory=Reading)

    @property
    def localises(self) -> bool:
        method = self.method
        tapered = isinstance(method, EnKF) and (method.localization or method.vertical_localization)
        return isinstance(method, LETKF) or bool(tapered)

    @property
    def models_errors(self) -> bool:
        given = self.obs_error.values() if isinstance(self.obs_error, dict) else [self.obs_error]
        return any(isinstance(one, CovarianceModel) for one in given)

    def record(self) -> dict[str, Any]:
        def brief(value: Any) -> Any:
            if isinstance(value, dict):
                return {str(key): brief(one) for key, one in value.items()}
            if np.ndim(value) > 1 or np.size(value) > 10 or callable(value):
                return f"<{type(value).__name__}>"
            return value if isinstance(value, str | int | float | None) else str(value)

        settings = asdict(self.method) | vars(self) | vars(self.reading)
        settings = {k: brief(v) for k, v in settings.items() if k not in ("method", "reading")}
        return {
            "xrda_method": type(self.method).__name__.lower(),
            "xrda_settings": to_json(settings),
        }


def _refuse_what_cannot_be_honoured(layout: Layout, options: Options) -> None:
    method, dataset = options.method, layout.dataset
    name, recipes = type(method).__name__, fits.recipes_of(dataset)
    linear, spde = (
        is_linear(options.operator),
        any(r.model == "spde" for r in (recipes or {}).values()),
    )
    levels = any(field.vertical for field in layout.fields.values())
    drop = f"remove the fit with ds.drop_vars({COVARIANCE!r})"
    refusals = {
        f"{name} cannot use the attached precision graph. Use method='enif', or remove the graph "
        f"with ds.drop_vars({GRAPH!r}).": attached(dataset, GRAPH) and not isinstance(method, EnIF),
        f"{name} cannot use the attached covariance. Use method='enkf' or 'enif', or {drop}.": (
            recipes and not isinstance(method, EnIF | EnKF)
        ),
        f"EnIF cannot shrink towards an SPDE precision. Use method='enkf', or {drop}.": (
            spde and isinstance(method, EnIF)
        ),
        "Localization tapers the sample covariance, not the attached one. Leave it out, or "
        f"{drop}.": (recipes and options.localises),
        "The information filter needs a linear operator: 'linear', 'nearest' or a sparse matrix. "
        "For a function or predicted observations use method='enkf', 'etkf' or 'letkf'.": (
            isinstance(method, EnIF) and not linear
        ),
        f"The attached covariance needs a linear operator. Give a sparse matrix, or {drop}.": (
            recipes and not linear
        ),
        "vertical_localization was given, but no variable has levels. Leave it out, or name the "
        "coordinate with ds.da.configure(coords={'vertical': ...}).": (
            getattr(method, "vertical_localization", None) and not levels
        ),
        "Localization needs positions, and no variable has any. Use method='etkf' or 'enkf'.": (
            options.localises and not any(field.horizontal for field in layout.fields.values())
        ),
        "superob merges interpolated observations, and cannot tell what another operator's have "
        "in common. Leave it out.": options.superob and not is_interpolation(options.operator),
    }
    for message in (text for text, found in refusals.items() if found):
        raise InputError(message)
    check_superob(options.superob)
    if options.outlier_threshold is not None:
        require_positive("outlier_threshold", options.outlier_threshold, infinite=True)


class Analysis:
    """The update of each batch of one prior by one table of observations."""

    def __init__(self, layout: Layout, obs: Any, options: Options) -> None:
        _refuse_what_cannot_be_honoured(layout, options)
        self._options = options
        self._inflation, self._relaxation = resolve_inflation(
            options.inflation, list(layout.fields)
        )
        self._neighbors = (attached(layout.dataset, GRAPH) or {}).get("neighbors")
        recipes = fits.recipes_of(layout.dataset)
        self.fitter = Fitter(layout, recipes) if recipes else None
        placed = options.localises or options.models_errors
        self.network = Network(
            obs, layout, options.reading, options.operator, needs_positions=placed
        )
        self.noise = Noise(self.network.table, layout, options.obs_error, self.network.candidates)
        if self.noise.correlated and isinstance(options.method, LETKF):
            raise InputError(
                "LETKF needs independent observation errors. With correlated ones use "
                "method='enif', 'enkf' or 'etkf'."
            )
        self.network.drop_duplicates()

    def run(self, ensemble: Ensemble, result: Result, rng: np.random.Generator) -> None:
        options, network, error = self._options, self.network, self.noise.error
        view = network.view(ensemble)
        used = view[network.screen(view, error, options.outlier_threshold)]
        size = len(ensemble.anomalies)
        if not (len(used.rows) and size):
            result.add_members(ensemble, None, {})
            result.add_observations(view.rows, view.mean, view.anomalies, 0 * view.anomalies)
            return
        used = used[network.in_fixed_order(used, error)]
        found = update(
            network.problem(ensemble, used, self.noise, options.superob),
            options.method,
            rng,
            models=self.fitter.models(ensemble) if self.fitter else None,
            neighbors=self._neighbors,
            inflation=self._inflation,
            relaxation=self._relaxation,
        )
        result.add_members(ensemble, found.increments[:size], found.statistics)
        if network.linear and view.weights is not None:
            seen = view.weights[:, np.flatnonzero(ensemble.active)] @ found.increments
        else:
            seen = np.full(view.anomalies.shape, np.nan)
            seen[np.searchsorted(view.rows, used.rows)] = found.increments[size:]
        result.add_observations(view.rows, view.mean, view.anomalies, seen)


def warn_if_none_used(status: np.ndarray, outcome: str) -> None:
    if not np.any(status == Status.USED):
        counts = Counter(Status(code).name.lower() for code in status.tolist())
        reasons = (
            ", ".join(f"{count} {name}" for name, count in counts.items()) or "none were given"
        )
        hint = " Widen time_window= to admit other times." * ("outside_time_window" in counts)
        warn(f"No observations could be used ({reasons}), so {outcome}.{hint}")


def assimilate(dataset: xr.Dataset, obs: Any, options: Options, seed: int) -> xr.Dataset:
    layout = Layout(without_diagnostics(dataset))
    analysis, arrays, gaps = Analysis(layout, obs, options), load(layout), Gaps(layout)
    result = Result(layout, arrays, analysis.network)
    with serial_blas():
        for number, batch in enumerate(layout.batches()):
            gaps.note(ensemble := Ensemble(layout, arrays, batch))
            analysis.run(ensemble, result, stream(seed, ASSIMILATE, number))
    gaps.report()
    warn_if_none_used(analysis.network.status, "the prior is returned unchanged")
    if callable(options.operator) and (count := len(analysis.network.table)):
        members = result.members_dataset()
        result.set_predicted_analysis(predict(options.operator, members, layout.member_dim, count))
    finished = result.dataset(analysis.noise.error, options.record() | {"xrda_seed": seed})
    return analysis.fitter.attach_to(finished) if analysis.fitter else finished
