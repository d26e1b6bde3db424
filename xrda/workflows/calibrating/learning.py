"""The posterior of one variable's inflation, errors and lapse rate."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from xrda.arrays import FloatArray
from xrda.errors import warn
from xrda.geometry.sites import Sites
from xrda.stats.posterior import LogNormal, Normal, laplace
from xrda.stats.scores import normal_crps
from xrda.storage.calibrations import DOUBT_OF_STATED_ERRORS, Calibrated
from xrda.workflows.calibrating.innovations import SHARE, Innovations, Piece

_SCREENINGS = 3
_SEARCHED_TWICE = 250  # observations; with more, the posterior seldom has two modes
_ODDS_OF_MODEL_ERROR = 1.5  # before the data; so it stays where there are too few to tell
_BIAS_SHARE = 0.5  # of the RMS innovation: the prior standard deviation of a source's bias
_SPREAD_FACTORS = np.linspace(0.7, 1.0, 31)
_HALF_TRUSTED = 30  # observations
_PLAUSIBLE = {"inflation": (0.01, 100.0), "obs_error_factor": (0.05, 10.0)}


def _weak_priors(
    innovations: Innovations, kind: str | None, located: bool, driven: bool
) -> dict[str, Any]:
    size = SHARE * (innovations.rms(0) or innovations.signatures[0][0] or 1.0)
    places = np.concatenate(innovations.places)
    extent = (
        (Sites.of(places).extent if len(places) else 0.0) or innovations.signatures[0][1] or 1.0
    )
    weak: dict[str, Any] = {
        "inflation": LogNormal(1.0) if innovations.signatures[0][0] else 1.0,
        "model_error": LogNormal(1.2, scale=size) if located else 0.0,
        "model_error_range": LogNormal(1.2, scale=extent / 5) if located else 1.0,
        "model_bias": LogNormal(1.2, scale=size),
    }
    if driven:  # a bias, or an error as broad as the domain, would swallow the parameter's signal
        weak |= {"model_bias": 0.0, "model_error_range": LogNormal(0.2, scale=extent / 8)}
    if innovations.roughness:
        weak["model_error_vertical_range"] = LogNormal(1.2, scale=10 * innovations.roughness)
    if kind == "obs_error" and innovations.rms(1) and not innovations.on_sites:
        weak["lapse_rate_scatter"] = LogNormal(1.2, scale=size / innovations.rms(1))
    if kind == "obs_error":
        weak[kind] = LogNormal(1.2, scale=size)
    elif kind is not None:
        weak[kind] = LogNormal(DOUBT_OF_STATED_ERRORS)
    return weak


class Learner:
    """Finds the posterior of one variable's calibration.

    ``applied`` is the change for each metre that the innovations have been corrected by.

    The ``sources`` begin with the anchor, and are numbered so in the evidence. The lapse rate and
    the other sources' biases are slopes: they are linear, so their normal priors are integrated
    out.
    """

    def __init__(
        self,
        innovations: Innovations,
        kind: str | None,
        old: Calibrated | None,
        applied: float,
        sources: Sequence[str],
    ) -> None:
        self._mine = innovations
        self._kind = kind
        self._old = old
        self._applied = 0.0 if innovations.on_sites else applied
        self.spread_factor = 1.0  # `posterior` sets it
        self._others = list(sources[1:])
        self._centre = np.zeros(len(sources))
        self._doubt = np.full(len(sources), (_BIAS_SHARE * innovations.rms(0)) ** 2)
        self._doubt[0] = (innovations.rms(0) / innovations.rms(1)) ** 2 if innovations.rms(1) else 0
        for index, key in enumerate(self._slopes):
            if old and key in old.values:
                self._centre[index] = old.values[key] if index else -old.values[key] - self._applied
                self._doubt[index] = Normal(**old.posterior).marginal(key).covariance[0][0]

    @property
    def _slopes(self) -> list[str]:
        return ["lapse_rate", *(f"source_bias:{source}" for source in self._others)]

    @property
    def _sizes(self) -> list[str]:
        """The parameters that size each source's errors."""
        return [f"{self._kind}", *(f"{self._kind}:{source}" for source in self._others)]

    def _obs_scales(self, values: Mapping[str, float], piece: Piece) -> FloatArray:
        return np.array([values.get(key, 1.0) for key in self._sizes]) / piece.assumed

    def _fit(self, values: Mapping[str, float]) -> tuple[float, FloatArray, FloatArray]:
        """The negative log-likelihood less its constant, and the slopes' means and variances."""
        count = len(self._centre)
        cost = 0.0
        products = np.zeros((count + 1, count + 1))
        for piece in self._mine.pieces:
            log_determinant, white = piece.evidence.whitened(
                values, self._obs_scales(values, piece)
            )
            white[0] -= self._centre @ white[1:]
            cost = cost + log_determinant
            products = products + white @ white.T
        if not (self._doubt.any() and np.isfinite(products).all()):
            return (cost + products[0, 0]) / 2, self._centre, self._doubt
        root = np.sqrt(self._doubt)
        precision = np.eye(count) + root[:, None] * products[1:, 1:] * root
        covariance = root[:, None] * np.linalg.pinv(precision, hermitian=True) * root
        shift = covariance @ products[0, 1:]
        cost += products[0, 0] - shift @ products[0, 1:] + np.linalg.slogdet(precision)[1]
        return cost / 2, self._centre + shift, np.diag(covariance)

    def _screen(self, values: Mapping[str, float], threshold: float) -> None:
        for _ in range(_SCREENINGS):
            slopes = self._fit(values)[1]
            screened = False
            for piece in self._mine.pieces:
                surprises = piece.evidence.surprises(
                    values, self._obs_scales(values, piece), slopes
                )
                screened |= piece.screen(*surprises, threshold)
            if not screened:
                return

    def posterior(
        self, choices: Mapping[str, Any], located: bool, driven: bool, threshold: float | None
    ) -> tuple[dict[str, float], Normal, list[str]]:
        """The values held fixed, the posterior of the rest, and those of the rest that are zero.

        A variable is ``driven`` if it is related to a global parameter.
        """
        old = self._old
        fixed = dict[str, float]()
        priors = dict[str, Any]()
        before = Normal(**old.posterior) if old else None
        start = {}
        weak = _weak_priors(self._mine, self._kind, located, driven)
        weak |= dict.fromkeys(self._sizes, weak[self._kind]) if self._kind else {}
        for key, default in weak.items():
            choice: Any = choices.get(key.partition(":")[0])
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
        few = sum(len(piece.rows) for piece in self._mine.pieces) <= _SEARCHED_TWICE
        normal, evidence = laplace(lambda free: self._fit(fixed | free)[0], priors, before, few)
        values = fixed | normal.values(normal.mean)
        absent = self._doubtful(choices, priors)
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
        _, slopes, variances = self._fit(values)
        if "model_error" in priors and not absent:
            self.spread_factor = self._sharpest(values, slopes)
        for key, bias, variance in zip(self._slopes[1:], slopes[1:], variances[1:], strict=True):
            normal = normal.joined(key, bias, variance)
        if self._doubt[0]:  # it comes last, where stored calibrations have it
            normal = normal.joined("lapse_rate", -(self._applied + slopes[0]), variances[0])
        return fixed, normal, absent

    def _sharpest(self, values: Mapping[str, float], slopes: FloatArray) -> float:
        """The factor on the spread that gives left-out observations the least CRPS.

        The likelihood matches their variance. Under heavy tails, most intervals are then too wide.
        """
        surprises = [
            piece.evidence.surprises(values, self._obs_scales(values, piece), slopes)
            for piece in self._mine.pieces
        ]
        residual, expected = np.hstack(surprises)
        known = np.isfinite(residual)
        scores = normal_crps(residual[known], _SPREAD_FACTORS[:, None] * expected[known]).sum(
            axis=1
        )
        trust = known.sum() / (known.sum() + _HALF_TRUSTED)
        return float(_SPREAD_FACTORS[scores.argmin()] ** trust)

    def _doubtful(self, choices: Mapping[str, Any], priors: Mapping[str, Any]) -> list[str]:
        """The kinds of model error that neither the user nor an earlier calibration vouches for."""
        kinds = [key for key in ("model_error", "model_bias") if key in priors]
        vouched = any(choice for key, choice in choices.items() if key.startswith("model_"))
        earlier = self._old and not self._old.absent
        return [] if vouched or earlier or not self._mine.signatures[0][0] else kinds


def warn_if_absurd(name: str, innovations: Innovations, learned: Calibrated) -> None:
    """Calibration can explain any misfit, a mistake in the observations included."""
    values = learned.values
    size = innovations.rms(0)
    spread = np.sqrt(innovations.expected)
    reasons = [
        f"{key} came out as {values[key]:.3g}"
        for key, (low, high) in _PLAUSIBLE.items()
        if key in learned.posterior["names"] and not low < values[key] < high
    ]
    stated = learned.fixed.get("obs_error", 0.0)
    if (
        spread
        and not learned.transform
        and size > max(10 * spread, 3 * innovations.variety, 10 * stated)
    ):
        reasons.append(f"the innovations, of {size:.3g}, dwarf all that varies in the prior")
    if reasons:
        warn(
            f"The calibration of {name!r} is implausible: {', and '.join(reasons)}. Check the "
            "observations' units, levels and times with ds.da.observe(obs) before you use it."
        )
