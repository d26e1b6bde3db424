"""What one analysis leaves to the next."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

from xrda.learning.responses.learned_operator import LearnedOperator
from xrda.methods.adaptive_inflation import AdaptiveInflation
from xrda.methods.registry import AnyMethod
from xrda.pipeline.fitter import Fits
from xrda.storage.format1 import Learned

DIVERGED, _WATCHED = 5.0, 20  # times the expected squared innovation, over this many analyses


@dataclass(frozen=True)
class DivergenceWatch:
    misfits: list[float] = field(default_factory=list)  # the latest
    diverged: list[int] = field(default_factory=list)  # cycles, unless the filter soon recovered

    def after(self, cycle: int, misfit: float) -> Self:
        misfits = [*self.misfits[1 - _WATCHED :], float(misfit)]
        # The median, so that a few rough cycles at the start are not taken for divergence.
        if len(misfits) >= _WATCHED // 2 and sorted(misfits)[len(misfits) // 2] > DIVERGED:
            return type(self)(misfits, [*self.diverged, cycle][:_WATCHED])
        return type(self)(misfits, self.diverged if len(self.diverged) == _WATCHED else [])


@dataclass(frozen=True)
class Carry:
    """All that changes later results. Caches are not in it, since they only save time."""

    method: Any  # the method's own state
    fits: Fits = field(default_factory=Fits)
    inflation: AdaptiveInflation = field(default_factory=AdaptiveInflation)
    watch: DivergenceWatch = field(default_factory=DivergenceWatch)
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
        }

    @classmethod
    def restored(cls, method: AnyMethod, saved: Learned) -> Self:
        return cls(
            method.start(saved["belief"] or saved["choices"]),
            Fits(saved["fits"] or {}),
            AdaptiveInflation(**saved["inflation"]),
            DivergenceWatch(saved["misfits"], saved["diverged"]),
        )
