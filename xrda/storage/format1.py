"""How format 1 spells settings, so that the classes behind them are free to grow.

A checkpoint resumes only under the same settings, and a calibration only under the same transform.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypedDict

import numpy as np

# The options that are always written. Any other is written only if it is not at its default.
_OPTIONS = {
    "Request": "method obs_error operator inflation outlier_threshold superob reading",
    "Plan": "times lag model_error vectorized keep",
    "Reading": "columns obs_units time_format time_window",
    "EnIF": "shrinkage factors deterministic tolerance",
    "EnKF": "localization vertical_localization tolerance",
    "ETKF": "rotate",
    "LETKF": "localization vertical_localization rotate",
    "Particle": "jitter",
    "IEWPF": "model_error stages beta",
    "AdaptiveEnKF": "parameters model_error obs_error operator grid scale localization",
    "Log": "lower",
    "Logit": "lower upper",
    "Anamorphosis": "lower upper",
    "Simplex": "dim",
    "Ordered": "dim",
    "RTPP": "alpha",
    "RTPS": "alpha",
}
# The columns of a table that a resumed run must share with the saved one.
ENTRY_KEYS = r"variable|value|error|scale|(at|level):.*|time|start|sum|stamp|id|row|source|sheet"
# A result's numbers, which are known by name where they have lost their attributes.
STATISTIC_NAMES = """
innovation_chi2 innovation_log_likelihood signal_degrees_of_freedom adaptive_inflation
solver_iterations enif_shrinkage enif_factors enif_neighbors enif_widening enif_order enif_aic
enif_tic enif_log_likelihood operator_entries operator_unexplained effective_sample_size iewpf_alpha
iewpf_beta selection_acceptance selection_rhat letkf_localization letkf_vertical_localization
enif_hybrid enif_localization static_weight
""".split()  # noqa: SIM905


class Learned(TypedDict, total=False):
    """The JSON in a checkpoint. A history match has only the first five."""

    dense: bool  # whether the operator may be the dense one
    controlled: bool  # whether the steps are damped
    outside: str  # the warning on readings beyond the responses' times
    units: str  # of the responses
    error: str  # the model's first exception
    choices: dict[str, Any]  # the method's state, unless it is a posterior
    belief: dict[str, Any] | None  # that posterior
    fits: Mapping[str, Mapping[str, float]] | None
    inflation: dict[str, Any]
    misfits: list[float]
    diverged: list[int]
    too_wide: list[int]
    drifts: dict[str, Any]  # by variable
    bounding: dict[str, str]


def options_of(settings: Any) -> dict[str, Any]:
    """The options of a dataclass that the format writes."""
    always = next(
        (_OPTIONS[k.__name__] for k in type(settings).__mro__ if k.__name__ in _OPTIONS), ""
    )
    options = ((option, getattr(settings, option.name)) for option in fields(settings))
    return {
        option.name: value
        for option, value in options
        if option.name in always.split()
        or not (value is option.default or _plain(value) == option.default)
    }


def _plain(value: object) -> object:
    """A value that is safe to compare with a default. An empty dict says no more than None."""
    if isinstance(value, Mapping) and not hasattr(value, "data_vars"):
        return value or None
    return value if np.isscalar(value) else object()


def spelled(value: object) -> str:
    if not (is_dataclass(value) and type(value).__name__ in _OPTIONS):
        return str(value)
    options = ", ".join(f"{key}={setting!r}" for key, setting in options_of(value).items())
    return f"{type(value).__name__}({options})"


def brief(value: Any) -> Any:
    """A setting as JSON. Arrays and functions are named, not stored."""
    if hasattr(value, "data_vars"):
        return "<Dataset>"
    if isinstance(value, Mapping):
        return {str(key): brief(item) for key, item in value.items()}
    if hasattr(value, "dist"):
        return f"{value.dist.name}{value.args}{value.kwds or ''}"
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, list | tuple) and len(value) <= 10:
        return [brief(item) for item in value]
    if np.ndim(value) > 0 or callable(value):
        return "<function>" if callable(value) else f"<array {np.shape(value)}>"
    return value if isinstance(value, str | int | float | None) else spelled(value)
