"""From a method's name or options to the class that carries it out."""

from typing import Any

from xrda.errors import InputError
from xrda.methods.adaptive_enkf import AdaptiveFilter
from xrda.methods.base import Context, Method, Need
from xrda.methods.enif import InformationFilter
from xrda.methods.enkf import StochasticFilter
from xrda.methods.etkf import LocalFilter, TransformFilter
from xrda.methods.gain_filter import GainFilter
from xrda.methods.iewpf import EqualWeightsFilter
from xrda.methods.mda import MDA
from xrda.methods.options import ETKF, IEWPF, LETKF, AdaptiveEnKF, EnIF, EnKF, Particle
from xrda.methods.particle import BootstrapFilter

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


def build(given: object, context: Context) -> AnyMethod:
    """``given`` is an options object, or the name of its class if the defaults serve."""
    named = {kind.__name__.lower(): kind for kind in METHODS if kind is not AdaptiveEnKF}
    options = named[given.lower()]() if isinstance(given, str) and given.lower() in named else given
    kind = next((METHODS[one] for one in type(options).__mro__ if one in METHODS), None)
    if kind is None:
        raise InputError(
            f"Unknown method {given!r}. Use one of {list(named)}, or an object such as "
            "xrda.EnKF(localization=500)."
        )
    method = kind(options, context)
    learns_once = context.verb == "history_match" and Need.MATRIX in method.traits.needs
    return MDA(method) if learns_once and isinstance(method, GainFilter) else method
