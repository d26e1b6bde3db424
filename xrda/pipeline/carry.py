"""What one analysis leaves to the next."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from statistics import fmean, median_high
from typing import Any, Self

from xrda.learning.responses.learned_operator import LearnedOperator
from xrda.methods.adaptive_inflation import AdaptiveInflation
from xrda.methods.drift import Drift
from xrda.methods.registry import AnyMethod
from xrda.pipeline.fitter import Fits
from xrda.storage.format1 import Learned

DIVERGED, TOO_WIDE = 2.0, 0.25  # times the expected squared innovation
_WATCHED = 20  # analyses


def _lasting(cycles: list[int], cycle: int, holds: bool) -> list[int]:
    """The first cycles in which a fault held. They are forgotten if the filter soon recovers."""
    if holds:
        return [*cycles, cycle][:_WATCHED]
    return cycles if len(cycles) == _WATCHED else []


@dataclass(frozen=True)
class DivergenceWatch:
    misfits: list[float] = field(default_factory=list)  # the latest
    diverged: list[int] = field(default_factory=list)
    too_wide: list[int] = field(default_factory=list)

    def after(self, cycle: int, misfit: float) -> Self:
        misfits = [*self.misfits[1 - _WATCHED :], float(misfit)]
        # The median, so that a few rough cycles at the start are not taken for divergence.
        high = len(misfits) >= _WATCHED // 2 and median_high(misfits) > DIVERGED
        low = len(misfits) == _WATCHED and fmean(misfits) < TOO_WIDE
        return type(self)(
            misfits=misfits,
            diverged=_lasting(self.diverged, cycle, high),
            too_wide=_lasting(self.too_wide, cycle, low),
        )


@dataclass(frozen=True)
class Carry:
    """All that changes later results. Caches are not in it, since they only save time."""

    method: Any  # the method's own state
    fits: Fits = field(default_factory=Fits)
    inflation: AdaptiveInflation = field(default_factory=AdaptiveInflation)
    watch: DivergenceWatch = field(default_factory=DivergenceWatch)
    drifts: Mapping[str, Drift] = field(default_factory=dict)  # by variable
    bounding: Mapping[str, str] = field(default_factory=dict)  # how each variable keeps its bounds
    operator: LearnedOperator | None = None  # in a history match, which stores no carry

    @property
    def method_json(self) -> dict[str, Any]:
        state = {} if self.method is None else asdict(self.method)
        return {key: value for key, value in state.items() if value is not None}

    def stored(self, posterior: bool) -> Learned:
        return {
            "choices": {} if posterior else self.method_json,
            "belief": self.method_json if posterior else None,
            "fits": self.fits.numbers or None,
            "inflation": asdict(self.inflation),
            "misfits": self.watch.misfits,
            "diverged": self.watch.diverged,
            "too_wide": self.watch.too_wide,
            "drifts": {name: asdict(drift) for name, drift in self.drifts.items()},
            "bounding": dict(self.bounding),
        }

    @classmethod
    def restored(cls, method: AnyMethod, saved: Learned) -> Self:
        return cls(
            method=method.start(saved["belief"] or saved["choices"]),
            fits=Fits(saved["fits"] or {}),
            inflation=AdaptiveInflation(**saved["inflation"]),
            watch=DivergenceWatch(saved["misfits"], saved["diverged"], saved.get("too_wide", [])),
            drifts={name: Drift(**sums) for name, sums in saved.get("drifts", {}).items()},
            bounding=saved.get("bounding", {}),
        )
