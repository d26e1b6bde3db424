"""From a method's name or options to the class that carries it out."""

from dataclasses import replace
from typing import Any

from xrda.errors import InputError
from xrda.methods.adaptive_enkf import AdaptiveFilter
from xrda.methods.base import Context, Method, Need
from xrda.methods.by_column import SERVED, ColumnFilter
from xrda.methods.enif import InformationFilter
from xrda.methods.enkf import StochasticFilter
from xrda.methods.etkf import LocalFilter, TransformFilter
from xrda.methods.gain_filter import GainFilter
from xrda.methods.matching.mda import MDA
from xrda.methods.options import ETKF, IEWPF, LETKF, AdaptiveEnKF, EnIF, EnKF, Particle
from xrda.methods.particles.iewpf import EqualWeightsFilter
from xrda.methods.particles.particle import BootstrapFilter

AnyMethod = Method[Any, Any]
METHODS: dict[type, type[AnyMethod]] = {
    EnIF: InformationFilter,
    EnKF: StochasticFilter,
    ETKF: TransformFilter,
    LETKF: LocalFilter,
    Particle: BootstrapFilter,
    IEWPF: EqualWeightsFilter,
    AdaptiveEnKF: AdaptiveFilter,
}


def _named() -> dict[str, type]:
    return {kind.__name__.lower(): kind for kind in METHODS if kind is not AdaptiveEnKF}


def _options(method: object) -> object:
    kind = _named().get(method.lower()) if isinstance(method, str) else None
    return kind() if kind else method


def serves_columns(method: object) -> bool:
    """Whether independent columns can be analysed all at once."""
    return _options(method) in SERVED


def is_default(method: object) -> bool:
    """Whether it is the default with no options, which alone tunes itself."""
    return _options(method) == EnIF()


def is_information_filter(method: object) -> bool:
    """Whether it is the default, with any options. That alone goes by regions."""
    return isinstance(_options(method), EnIF)


def as_square_root(options: Any) -> Any:
    """The default without perturbed observations, unless they were asked for."""
    return options if options.deterministic is False else replace(options, deterministic=True)


def build(choice: object, context: Context) -> AnyMethod:
    """Make the method.

    ``choice`` is an options object, or the name of its class if the defaults serve.
    """
    options = _options(choice)
    if context.columns is not None:
        return ColumnFilter(options, context)
    kind = next(
        (METHODS[ancestor] for ancestor in type(options).__mro__ if ancestor in METHODS), None
    )
    if kind is None:
        raise InputError(
            f"Unknown method {choice!r}. Use one of {list(_named())}, or an object such as "
            "xrda.EnKF(localization=500)."
        )
    method = kind(options, context)
    learns_once = context.verb == "history_match" and Need.MATRIX in method.traits.needs
    return MDA(method) if learns_once and isinstance(method, GainFilter) else method
