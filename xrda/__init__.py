"""Ensemble data assimilation for xarray. Importing this registers the ``.da`` accessor."""

from importlib import import_module as _import_module

from xrda import accessor as _accessor  # noqa: F401
from xrda.covariance.correlation_models import (
    CovarianceModel,
    Exponential,
    Gaussian,
    Matern,
    Spherical,
)
from xrda.covariance.relative import Relative
from xrda.errors import InputError, XrdaWarning
from xrda.external.program import ExternalProgram
from xrda.methods.options import ETKF, IEWPF, LETKF, RTPP, RTPS, AdaptiveEnKF, EnIF, EnKF, Particle
from xrda.stats.selection_gaussian import SelectionGaussian
from xrda.transforms.kinds import Anamorphosis, Log, Logit, Ordered, Simplex

__version__ = "0.1.0"
__all__ = [
    "ETKF",
    "IEWPF",
    "LETKF",
    "RTPP",
    "RTPS",
    "AdaptiveEnKF",
    "Anamorphosis",
    "CovarianceModel",
    "EnIF",
    "EnKF",
    "Exponential",
    "ExternalProgram",
    "Gaussian",
    "InputError",
    "Log",
    "Logit",
    "Matern",
    "Ordered",
    "Particle",
    "Relative",
    "SelectionGaussian",
    "Simplex",
    "Spherical",
    "XrdaWarning",
]


def __getattr__(name: str) -> object:
    if name == "models":  # it loads SciPy, so it waits until it is asked for
        return _import_module("xrda.models")
    raise AttributeError(f"module 'xrda' has no attribute {name!r}")
