"""A calibration as it travels with a Dataset."""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray, row_variance
from xrda.errors import InputError, warn
from xrda.grid.attachments import CALIBRATION, attach, attached, marked, to_json
from xrda.grid.units import stated
from xrda.state.ensemble import Ensemble
from xrda.stats.posterior import Normal
from xrda.storage.format1 import spelled

MEANINGS = {
    "inflation": "factor on the ensemble's variance",
    "model_error": "standard deviation of the model error",
    "model_error_range": "range of the model error",
    "model_error_vertical_range": "range of the model error in the height of the ground",
    "lapse_rate": "decrease for each metre upwards",
    "lapse_rate_scatter": "standard deviation, between stations, of the lapse rate",
    "model_bias": "standard deviation of the model's bias",
    "obs_error": "standard deviation of the observation error",
    "obs_error_factor": "factor on the stated observation errors",
}
_UNITS = dict.fromkeys(("model_error", "model_bias", "obs_error"), "{}")
_UNITS |= dict.fromkeys(("lapse_rate", "lapse_rate_scatter"), "{} m-1")
_UNITS["model_error_vertical_range"] = "m"
_ENDINGS = {"": "", "_lower": ", 2.5% quantile", "_upper": ", 97.5% quantile"}
_MARK = "xrda_calibrated"
_SETTINGS = "xrda_settings"
_NEUTRAL = {"inflation": 1.0, "model_error": 0.0, "model_bias": 0.0, "obs_error_factor": 1.0}
_OUT_OF_SCALE = 30.0
DOUBT_OF_STATED_ERRORS = 0.7  # the prior standard deviation of the logarithm of their factor


def signature(ensemble: Ensemble, name: str) -> list[float]:
    """A variable's RMS spread, its extent, and a number that no rescaling of either changes."""
    rows = ensemble.rows(name)
    anomalies = ensemble.anomalies[rows]
    variance = row_variance(anomalies)
    shape = len(variance) + (np.log(variance / variance.mean()).mean() if variance.all() else 0.0)
    spread = np.sqrt(variance.mean())
    return [float(spread), float(np.nan_to_num(ensemble.sites[rows].extent)), float(shape)]


@dataclass(frozen=True)
class Calibrated:
    """One variable's part. Fields are plain JSON."""

    fixed: dict[str, float]
    posterior: dict[str, Any]  # a `Normal`
    stretch: list[float]  # horizontal distance worth one unit of each further axis
    units: str | None
    signatures: list[list[float]]  # of the ensembles last calibrated
    replaces_column: bool  # whether obs_error was given, and so takes an error column's place
    transform: str = ""
    area: list[list[float]] | None = None  # points that cover the observations it was learned from
    on_sites: bool = False  # whether the lapse rate acts on the cells' own relief
    # Errors of which the innovations showed no sign. They are zero, but keep a posterior.
    absent: list[str] = field(default_factory=list)
    error_model: dict[str, Any] | None = None  # an obs_error that is more than a size
    # Each source's typical stated error, or 1. The parameters of all but the anchor are named
    # "<parameter>:<source>".
    sources: dict[str, float] = field(default_factory=dict)
    anchor: str | None = None
    spread_factor: float = 1.0  # on the analysis spread, since real errors have heavy tails
    # The values whose coordinates the user has changed.
    edited: dict[str, float] = field(default_factory=dict)

    @cached_property
    def values(self) -> dict[str, float]:
        normal = Normal(**self.posterior)
        learned = {key: float(value) for key, value in normal.values(normal.mean).items()}
        for key in (key for key in learned if key.startswith("obs_error_factor")):
            # A stated error stands until the observations say something about it.
            if normal.marginal(key).covariance[0][0] > (0.95 * DOUBT_OF_STATED_ERRORS) ** 2:
                learned[key] = 1.0
        return self.fixed | learned | dict.fromkeys(self.absent, 0.0) | self.edited

    def by_source(self, parameter: str, sources: Sequence[str], default: float) -> FloatArray:
        """A source that it does not know is treated as the anchor."""
        common = self.values.get(parameter, default)
        return np.array([self.values.get(f"{parameter}:{source}", common) for source in sources])

    def source_errors(self, sources: Sequence[str]) -> FloatArray:
        """Each one's typical standard deviation; NaN for a source that it does not know."""
        typical = np.array([self.sources.get(source, np.nan) for source in sources])
        sized_by = "obs_error" if "obs_error" in self.values else "obs_error_factor"
        return typical * self.by_source(sized_by, sources, 1.0)

    def describe(self) -> str:
        return ", ".join(f"{key} {value:.3g}" for key, value in self.values.items())


def _as_shown(dataset: xr.Dataset, name: str, stored: Calibrated) -> Calibrated:
    """A variable's calibration, with the values that its coordinates now have.

    One that was dropped has no effect.
    """
    edited = dict(stored.edited)
    for key, value in stored.values.items():
        if (shown := dataset.variables.get(f"{name}_{key}")) is None:
            edited |= {key: _NEUTRAL[key]} if _NEUTRAL.get(key, value) != value else {}
            continue
        numbers = np.ravel(shown.values).astype(float)
        if not np.allclose(numbers, numbers[0], 1e-6, 0):
            raise InputError(
                f"The calibration's {name}_{key} varies along {list(shown.dims)}, as after a "
                "concat, and an analysis takes one value. Select one with isel, use groupby, or "
                "calibrate the joined Dataset."
            )
        if not (key == "lapse_rate" or numbers[0] > 0 or numbers[0] == _NEUTRAL.get(key)):
            raise InputError(f"The calibration's {name}_{key} must be positive, not {numbers[0]}.")
        if not np.isclose(numbers[0], value, 1e-6, 0):
            edited[key] = float(numbers[0])
    return replace(stored, edited=edited)


@dataclass(frozen=True)
class Calibration:
    variables: Mapping[str, Calibrated] = field(default_factory=dict)
    applied: bool = False  # an analysis has had its inflation and model error already
    uses: int = 0  # how many analyses it has been through
    # For each variable that was not calibrated, the related one whose inflation it takes.
    leaders: Mapping[str, str] = field(default_factory=dict)
    shown_inflation: Mapping[str, float] = field(default_factory=dict)  # of those, as attached
    unasked: bool = False  # whether `assimilate` made it of its own accord

    @classmethod
    def of(cls, dataset: xr.Dataset) -> Self | None:
        if (settings := attached(dataset, CALIBRATION)) is None:
            return None
        # A coordinate has its variable's settings too, and keeps them through a merge or a rename.
        stored = settings["variables"] | {
            str(key).removesuffix("_inflation"): json.loads(coordinate.attrs[_SETTINGS])
            for key, coordinate in dataset.coords.variables.items()
            if _SETTINGS in coordinate.attrs and str(key).endswith("_inflation")
        }
        variables = {
            name: _as_shown(dataset, name, Calibrated(**part))
            for name, part in stored.items()
            if name in dataset.variables or f"{name}_inflation" in dataset.variables
        }
        return cls(
            variables=variables,
            applied=settings["spent"],
            uses=settings.get("uses", int(settings["spent"])),
            leaders=settings.get("leaders", {}),
            shown_inflation={
                name: float(np.ravel(dataset.variables.get(f"{name}_inflation", 1.0))[0])
                for name in settings.get("leaders", {})
            },
            unasked=settings.get("unasked", False),
        )

    def attach_to(self, dataset: xr.Dataset) -> xr.Dataset:
        coords: dict[str, Any] = {}
        for name, calibrated in self.variables.items():
            numbers = calibrated.values | Normal(**calibrated.posterior).summary()
            numbers |= {f"{key}_lower": 0.0 for key in calibrated.absent}
            for key in (key for key in calibrated.values if key in MEANINGS):
                known = key in _UNITS and (calibrated.units or "{" not in _UNITS[key])
                units = {"units": _UNITS[key].format(calibrated.units)} if known else {}
                for end, words in _ENDINGS.items():
                    if key + end in numbers:
                        attrs = {"long_name": f"{MEANINGS[key]} of {name}{words}", _MARK: 1} | units
                        coords[f"{name}_{key}{end}"] = (), numbers[key + end], attrs
            coords[f"{name}_inflation"][2][_SETTINGS] = to_json(asdict(calibrated))
        for (name, leader), (end, words) in product(self.leaders.items(), _ENDINGS.items()):
            if shared := coords.get(f"{leader}_inflation{end}"):
                attrs = {"long_name": f"{MEANINGS['inflation']} of {name}{words}", _MARK: 1}
                value = shared[1] if end else self.shown_inflation.get(name, shared[1])
                coords[f"{name}_inflation{end}"] = (), value, attrs
        dataset = dataset.drop_vars(marked(dataset, _MARK))
        taken = "source" in (*dataset.variables, *dataset.dims)
        coords |= self._by_source("xrda_source" if taken else "source")
        if clash := sorted(set(coords) & set(map(str, dataset.data_vars))):
            raise InputError(
                f"The Dataset already has {clash}, which a calibration needs. Rename it first."
            )
        settings = {
            "variables": asdict(self)["variables"],
            "spent": self.applied,
            "uses": self.uses,
        }
        settings |= {"leaders": dict(self.leaders)} if self.leaders else {}
        settings |= {"unasked": True} if self.unasked else {}
        return attach(dataset.assign_coords(coords), CALIBRATION, settings)

    def _by_source(self, dim: str) -> dict[str, Any]:
        """The coordinates that give each source's bias and error."""
        labels = sorted({label for part in self.variables.values() for label in part.sources})
        coords: dict[str, Any] = {}
        for name, calibrated in self.variables.items():
            if not calibrated.sources:
                continue
            errors = calibrated.source_errors(labels)
            biases = calibrated.by_source("source_bias", labels, 0.0)
            numbers = {"bias": np.where(np.isnan(errors), np.nan, biases), "error": errors}
            for key, values in numbers.items():
                attrs = {"long_name": f"{key} of each source's observations of {name}", _MARK: 1}
                attrs |= {"units": calibrated.units} if calibrated.units else {}
                coords[f"{name}_source_{key}"] = dim, values, attrs
        if coords:
            whole = all(re.fullmatch(r"0|[1-9]\d{0,8}", label) for label in labels)
            index = np.array(labels, dtype=int if whole else object)
            coords[dim] = dim, index, {"long_name": "network or instrument", _MARK: 1}
        return coords

    @property
    def lapse_rates(self) -> dict[str, float]:
        """The change for each metre upwards."""
        rates = {
            name: calibrated.values.get("lapse_rate") for name, calibrated in self.variables.items()
        }
        return {name: -rate for name, rate in rates.items() if rate is not None}

    @property
    def with_model_error(self) -> list[str]:
        by_name = {name: calibrated.values for name, calibrated in self.variables.items()}
        return [
            name
            for name, values in by_name.items()
            if values["model_error"] or values["model_bias"]
        ]

    def after_use(self) -> Self:
        return replace(self, applied=True, uses=self.uses + 1)

    def has_units_of(self, dataset: xr.Dataset) -> bool:
        """Whether no variable's units have changed since it was made."""
        return all(
            (stated(dataset[name].attrs.get("units")) or part.units) == part.units
            for name, part in self.variables.items()
            if name in dataset and part.units
        )

    def check(self, ensemble: Ensemble) -> None:
        """Refuse values that were learned in other units. Other members in the same are welcome."""
        for name, calibrated in self.variables.items():
            known = ensemble.layout.fields.get(name)
            if known is None or not ensemble.anomalies[ensemble.rows(name)].size:
                continue
            if spelled(ensemble.transforms.get(name, "")) != calibrated.transform:
                raise InputError(
                    f"{name!r} was calibrated with {calibrated.transform or 'no transform'}. Give "
                    "both calls the same transform=."
                )
            now = np.array(signature(ensemble, name))
            then = np.array(calibrated.signatures)
            same = then[np.abs(then[:, 2] - now[2]) < 1e-5]
            unchanged = np.isclose(same[:, :2], now[:2], rtol=1e-3, atol=0).all(axis=1)
            rescaled = len(same) and not unchanged.any()
            spread = now[0] and then[:, 0].all()
            nearest = np.abs(np.log(then[:, 0] / now[0])).min() if spread else 0.0
            far = not self.applied and nearest > np.log(_OUT_OF_SCALE)
            if (
                rescaled
                or far
                or (known.units and calibrated.units and known.units != calibrated.units)
            ):
                raise InputError(
                    f"{name!r} or its coordinates have been rescaled since the calibration. Remove "
                    f"it with ds.drop_vars({CALIBRATION!r}), and calibrate again."
                )

    def spread_factors(self, names: Sequence[str]) -> FloatArray | None:
        """Each variable's factor on the analysis spread. None if they are all one."""
        known = {name: part.spread_factor for name, part in self.variables.items()}
        factors = np.array([known.get(name, 1.0) for name in names])
        return None if self.applied or np.all(factors == 1) else factors

    def inflation(self, names: Sequence[str]) -> FloatArray:
        factors = {name: part.values["inflation"] for name, part in self.variables.items()}
        shared = {name: factors.get(leader, 1.0) for name, leader in self.leaders.items()}
        factors = {} if self.applied else shared | dict(self.shown_inflation) | factors
        return np.array([factors.get(name, 1.0) for name in names])

    def warn_if_orphaned(self, fields: Collection[str], observed: Collection[str]) -> None:
        lost = sorted(self.variables.keys() - set(fields))
        new = sorted({*fields} & {*observed} - self.variables.keys() - self.leaders.keys())
        if lost and new and not (self.applied or self.unasked):
            warn(
                f"The calibration is of {lost}, which the Dataset no longer has, so {new} get "
                "none. "
                f"After a rename, also rename the coordinates that begin with '{lost[0]}_', or "
                "calibrate again."
            )


def without_unasked(dataset: xr.Dataset) -> xr.Dataset:
    """The Dataset without a calibration that nobody asked for, so that it stands in no later call's
    way.
    """
    if not (attached(dataset, CALIBRATION) or {}).get("unasked"):
        return dataset
    return dataset.drop_vars([CALIBRATION, *marked(dataset, _MARK)])
