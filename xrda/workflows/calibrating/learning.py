"""The posterior of one variable's inflation, errors and lapse rate."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from xrda.errors import warn
from xrda.geometry.sites import Sites
from xrda.stats.posterior import Normal, laplace
from xrda.storage.calibrations import Calibrated
from xrda.workflows.calibrating.innovations import SHARE, Innovations

_SCREENINGS = 3
_SEARCHED_TWICE = 250  # observations; with more, the posterior seldom has two modes
_ODDS_OF_MODEL_ERROR = 1.5  # before the data; so it stays where there are too few to tell
_PLAUSIBLE = {"inflation": (0.01, 100.0), "obs_error_factor": (0.05, 10.0)}


def _weak_priors(mine: Innovations, kind: str | None, located: bool) -> dict[str, Any]:
    size = SHARE * (mine.rms(0) or mine.signatures[0][0] or 1.0)
    places = np.concatenate(mine.places)
    extent = (Sites.of(places).extent if len(places) else 0.0) or mine.signatures[0][1] or 1.0
    weak: dict[str, Any] = {
        "inflation": stats.lognorm(1.0) if mine.signatures[0][0] else 1.0,
        "model_error": stats.lognorm(1.2, scale=size) if located else 0.0,
        "model_error_range": stats.lognorm(1.2, scale=extent / 5) if located else 1.0,
        "model_bias": stats.lognorm(1.2, scale=size),
    }
    if mine.roughness:
        weak["model_error_vertical_range"] = stats.lognorm(1.2, scale=10 * mine.roughness)
    if kind == "obs_error" and mine.rms(1) and not mine.on_sites:
        weak["lapse_rate_scatter"] = stats.lognorm(1.2, scale=size / mine.rms(1))
    if kind is not None:
        weak[kind] = stats.lognorm(1.2, scale=size) if kind == "obs_error" else stats.lognorm(0.7)
    return weak


class Learner:
    """``applied`` is the change for each metre that the innovations have been corrected by."""

    def __init__(
        self, mine: Innovations, kind: str | None, old: Calibrated | None, applied: float
    ) -> None:
        self._mine, self._kind, self._old = mine, kind, old
        self._applied = 0.0 if mine.on_sites else applied
        # The slope is linear, so its normal prior is integrated out.
        self._centre, self._doubt = 0.0, 0.0
        if old and "lapse_rate" in old.values:
            self._centre = -old.values["lapse_rate"] - self._applied
            self._doubt = old.posterior["covariance"][-1][-1]
        elif mine.rms(1):
            self._doubt = (mine.rms(0) / mine.rms(1)) ** 2

    def _scaled(self, values: Mapping[str, float], assumed: float) -> dict[str, float]:
        return {**values, "obs_scale": (values[self._kind] if self._kind else 1.0) / assumed}

    def _fit(self, values: Mapping[str, float]) -> tuple[float, float, float]:
        """The negative log-likelihood less its constant, and the slope's mean and variance."""
        cost, products = 0.0, np.zeros((2, 2))
        for one in self._mine.pieces:
            log_determinant, white = one.evidence.whitened(self._scaled(values, one.assumed))
            white[0] -= self._centre * white[1]
            cost, products = cost + log_determinant, products + white @ white.T
        gain = 1 + self._doubt * products[1, 1]
        shift = self._doubt * products[0, 1] / gain
        cost += products[0, 0] - shift * products[0, 1] + np.log(gain)
        return cost / 2, self._centre + shift, self._doubt / gain

    def _screen(self, values: Mapping[str, float], threshold: float) -> None:
        for _ in range(_SCREENINGS):
            slope, pieces = self._fit(values)[1], self._mine.pieces
            found = [k.screen(self._scaled(values, k.assumed), slope, threshold) for k in pieces]
            if not any(found):
                return

    def posterior(
        self, given: Mapping[str, Any], located: bool, threshold: float | None
    ) -> tuple[dict[str, float], Normal, list[str]]:
        """The values held fixed, the posterior of the rest, and those of the rest that are zero."""
        old, fixed, priors = self._old, dict[str, float](), dict[str, Any]()
        before, start = Normal(**old.posterior) if old else None, {}
        for key, default in _weak_priors(self._mine, self._kind, located).items():
            choice: Any = given.get(key)
            if choice is None and old and before and key in before.names:
                priors[key], start[key] = None, before.values(before.mean)[key]
                continue
            if choice is None:
                held = old.fixed if old and (key != "inflation" or old.signatures[0][0]) else {}
                choice = held.get(key, default)
            if isinstance(choice, Real):
                fixed[key] = float(choice)
            else:
                priors[key] = choice
                start[key] = float(priors[key].median())
        if threshold:
            self._screen(fixed | start, threshold)
        # With the ranges last, most steps of the search reuse the last correlations.
        priors = dict(sorted(priors.items(), key=lambda item: item[0].endswith("range")))
        few = sum(len(one.rows) for one in self._mine.pieces) <= _SEARCHED_TWICE
        normal, evidence = laplace(lambda free: self._fit(fixed | free)[0], priors, before, few)
        values, absent = fixed | normal.values(normal.mean), self._doubtful(given, priors)
        if absent:
            # A weak prior never lets them be zero, and model error weakens the links between
            # variables. So the ensemble that lacks nothing competes as a hypothesis of its own.
            rest = {key: prior for key, prior in priors.items() if not key.startswith("model_")}
            without = values | dict.fromkeys(absent, 0.0)
            simpler, support = laplace(lambda free: self._fit(without | free)[0], rest, before, few)
            if support - evidence > np.log(_ODDS_OF_MODEL_ERROR):
                values = without | simpler.values(simpler.mean)
                normal = simpler.beside(
                    normal.marginal(*(key for key in priors if key not in rest))
                )
            else:
                absent = []
        if self._doubt:
            _, slope, variance = self._fit(values)
            normal = normal.joined("lapse_rate", -(self._applied + slope), variance)
        return fixed, normal, absent

    def _doubtful(self, given: Mapping[str, Any], priors: Mapping[str, Any]) -> list[str]:
        """The kinds of model error that neither the user nor an earlier calibration vouches for."""
        kinds = [key for key in ("model_error", "model_bias") if key in priors]
        vouched = any(choice for key, choice in given.items() if key.startswith("model_"))
        earlier = self._old and not self._old.absent
        return [] if vouched or earlier or not self._mine.signatures[0][0] else kinds


def warn_if_absurd(name: str, mine: Innovations, learned: Calibrated) -> None:
    """Calibration can explain any misfit, a mistake in the observations included."""
    values, size, spread = learned.values, mine.rms(0), np.sqrt(mine.expected)
    reasons = [
        f"{key} came out as {values[key]:.3g}"
        for key, (low, high) in _PLAUSIBLE.items()
        if key in learned.posterior["names"] and not low < values[key] < high
    ]
    stated = learned.fixed.get("obs_error", 0.0)
    if spread and not learned.transform and size > max(10 * spread, 3 * mine.variety, 10 * stated):
        reasons.append(f"the innovations, of {size:.3g}, dwarf all that varies in the prior")
    if reasons:
        warn(
            f"The calibration of {name!r} is implausible: {', and '.join(reasons)}. Check the "
            "observations' units, levels and times with ds.da.observe(obs) before you use it."
        )
