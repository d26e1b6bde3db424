"""From the collected innovations to a calibration."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from xrda.arrays import groups
from xrda.covariance.correlation_models import CovarianceModel
from xrda.errors import warn
from xrda.geometry.terrain import covering_points
from xrda.observations import error_models
from xrda.pipeline.setup import Setup
from xrda.stats.posterior import Normal
from xrda.storage.calibrations import Calibrated, Calibration
from xrda.storage.format1 import spelled
from xrda.workflows.calibrating.innovations import Collector
from xrda.workflows.calibrating.learning import Learner, warn_if_absurd
from xrda.workflows.calibrating.shared_inflation import leaders_of, pooled_inflation, with_inflation

MOST_SOURCES = 8  # of one variable; each adds a parameter to the search
_FEWEST_OF_A_SOURCE = 5  # observations; a source with fewer is treated as the anchor


def option_of(option: Any, name: str) -> Any:
    """A variable's value of an option that may be a dict."""
    return option.get(name) if isinstance(option, Mapping) else option


@dataclass(frozen=True)
class Wishes:
    """What the user brings to a calibration: values or priors by parameter, and an earlier one."""

    given: Mapping[str, Any] = field(default_factory=dict)
    anchor: str | None = None
    before: Calibration | None = None
    unasked: bool = False  # whether `assimilate` makes it of its own accord


class Estimates:
    """Turns the collected innovations into a calibration.

    ``kinds`` name the parameter that sizes each variable's errors, if it is learned.
    """

    def __init__(
        self, setup: Setup, collector: Collector, kinds: Mapping[str, str | None], wishes: Wishes
    ) -> None:
        self._setup = setup
        self._collector = collector
        self._kinds = kinds
        self._wishes = wishes
        self._before = wishes.before or Calibration()

    def calibration(self) -> Calibration:
        collected = self._collector.innovations
        learned = {name: self._anchored(name) for name in collected}
        named = self._wishes.given.get("inflation")
        for group in self._collector.related:
            posteriors = {
                name: Normal(**learned[name].posterior)
                for name in group
                if name in learned
                and "inflation" in learned[name].posterior["names"]
                and not (isinstance(named, Mapping) and name in named)
            }
            if len(posteriors) > 1:
                inflation = pooled_inflation(posteriors.values())
                for name in posteriors:
                    fixed = inflation.values(inflation.mean)
                    refitted = self._calibrated(name, learned[name].anchor, fixed)
                    learned[name] = with_inflation(refitted, inflation)
        for name, calibrated in learned.items():
            warn_if_absurd(name, collected[name], calibrated)
        variables = {**self._before.variables, **learned}
        leaders = {**self._before.leaders, **leaders_of(self._collector.related, variables)}
        leaders = {name: leader for name, leader in leaders.items() if name not in variables}
        return Calibration(variables, leaders=leaders, unasked=self._wishes.unasked)

    def _follows_a_parameter(self, name: str) -> bool:
        fields = self._setup.layout.fields
        group = next((group for group in self._collector.related if name in group), [])
        if self._setup.layout.partial:  # a survey has not read the parameters
            group = self._setup.names
        return bool(fields[name].horizontal) and not self._setup.gridded.issuperset(group)

    def _sources(self, name: str) -> dict[str, float]:
        """A variable's sources with their typical stated errors, the largest source first."""
        origin, labels = self._setup.table.origins
        entries = self._collector.innovations[name].entries
        if name in self._setup.transforms or name not in self._setup.table.names:
            return {}
        parts = sorted(groups(origin[entries]).items(), key=lambda part: -len(part[1]))
        parts = [part for part in parts if len(part[1]) >= _FEWEST_OF_A_SOURCE]
        if len(parts) > MOST_SOURCES:
            warn(
                f"{name!r} has {len(parts)} sources, and only the {MOST_SOURCES} largest get a "
                "bias and an error of their own. Merge the small ones under one label."
            )
        return {
            labels[code]: float(np.median(self._setup.noise.error[entries[rows]]))
            for code, rows in parts[:MOST_SOURCES]
        }

    def _anchored(self, name: str) -> Calibrated:
        """Against the anchor that was asked for or used before, or else the most accurate."""
        sources = self._sources(name)
        old = self._before.variables.get(name)
        if self._wishes.anchor in sources:
            return self._calibrated(name, self._wishes.anchor)
        if old and old.anchor is not None and set(sources) - {""}:
            return self._calibrated(name, old.anchor)
        if len(sources) < 2:
            return self._calibrated(name, None)
        calibrated = self._calibrated(name, min(sources, key=sources.__getitem__))
        labels = list(sources)
        best = labels[int(calibrated.source_errors(labels).argmin())]
        return calibrated if best == calibrated.anchor else self._calibrated(name, best)

    def _calibrated(
        self, name: str, anchor: str | None, held: Mapping[str, float] | None = None
    ) -> Calibrated:
        setup = self._setup
        innovations = self._collector.innovations[name]
        kind = self._kinds.get(name)
        old = self._before.variables.get(name)
        choices = {key: option_of(option, name) for key, option in self._wishes.given.items()}
        sources = {} if anchor is None else (old.sources if old else {}) | self._sources(name)
        ordered = [anchor or "", *(label for label in sources if label != anchor)]
        origin, labels = setup.table.origins
        numbers = np.array([ordered.index(label) if label in sources else 0 for label in labels])
        for piece in innovations.pieces:
            piece.number_sources(numbers[origin], len(ordered))
        learner = Learner(innovations, kind, old, setup.network.lapse_rates.get(name, 0.0), ordered)
        state_field = setup.layout.fields[name]
        fixed, normal, absent = learner.posterior(
            {**choices, **(held or {})},
            bool(state_field.horizontal),
            self._follows_a_parameter(name),
            setup.request.outlier_threshold,
        )
        obs_error = choices.get("obs_error") if name in setup.table.names else None
        modelled = isinstance(obs_error, CovarianceModel)
        if isinstance(obs_error, Real) or (modelled and getattr(obs_error, "variance", None)):
            # It is remembered in the prior's units.
            fixed["obs_error"] = float(setup.noise.error[innovations.entries[0]])
            sources = dict.fromkeys(sources, 1.0)
        error_model = error_models.to_json(obs_error)
        if modelled and error_model is None:
            warn(
                f"A calibration cannot store the correlation of {obs_error!r}. Give the same "
                "obs_error= to the calls that use it."
            )
        area = np.concatenate([*innovations.places, *([old.area] if old and old.area else [])])
        return Calibrated(
            fixed=fixed,
            posterior=asdict(normal),
            stretch=[] if innovations.stretch is None else innovations.stretch.tolist(),
            units=None if name in setup.transforms else state_field.units,
            signatures=innovations.signatures,
            replaces_column=obs_error is not None and (kind is not None or "obs_error" in fixed),
            transform=spelled(setup.transforms.get(name, "")),
            area=covering_points(area).tolist() if len(area) else None,
            on_sites=innovations.on_sites and "lapse_rate" in normal.names,
            absent=absent,
            error_model=error_model,
            sources=sources,
            anchor=anchor,
            spread_factor=learner.spread_factor,
        )
