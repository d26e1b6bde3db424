"""A calibration as it travels with a Dataset."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import product
from typing import Any, Self

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray, row_variance
from xrda.errors import InputError
from xrda.grid.attachments import CALIBRATION, attach, attached, marked
from xrda.grid.layout import Layout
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
_OUT_OF_SCALE = 30.0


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

    @property
    def values(self) -> dict[str, float]:
        normal = Normal(**self.posterior)
        learned = {key: float(value) for key, value in normal.values(normal.mean).items()}
        return self.fixed | learned | dict.fromkeys(self.absent, 0.0)

    def describe(self) -> str:
        return ", ".join(f"{key} {value:.3g}" for key, value in self.values.items())


@dataclass(frozen=True)
class Calibration:
    variables: Mapping[str, Calibrated] = field(default_factory=dict)
    applied: bool = False  # an analysis has had its inflation and model error already
    uses: int = 0  # how many analyses it has been through
    # For each variable that was not calibrated, the related one whose inflation it takes.
    leaders: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, dataset: xr.Dataset) -> Self | None:
        if (settings := attached(dataset, CALIBRATION)) is None:
            return None
        variables = {k: Calibrated(**one) for k, one in settings["variables"].items()}
        return cls(
            variables=variables,
            applied=settings["spent"],
            uses=settings.get("uses", int(settings["spent"])),
            leaders=settings.get("leaders", {}),
        )

    def attach_to(self, dataset: xr.Dataset) -> xr.Dataset:
        coords: dict[str, Any] = {}
        for name, one in self.variables.items():
            numbers = one.values | Normal(**one.posterior).summary()
            numbers |= {f"{key}_lower": 0.0 for key in one.absent}
            for key in one.values:
                known = key in _UNITS and (one.units or "{" not in _UNITS[key])
                units = {"units": _UNITS[key].format(one.units)} if known else {}
                for end, words in _ENDINGS.items():
                    if key + end in numbers:
                        attrs = {"long_name": f"{MEANINGS[key]} of {name}{words}", _MARK: 1} | units
                        coords[f"{name}_{key}{end}"] = (), numbers[key + end], attrs
        for (name, leader), (end, words) in product(self.leaders.items(), _ENDINGS.items()):
            if shared := coords.get(f"{leader}_inflation{end}"):
                attrs = {"long_name": f"{MEANINGS['inflation']} of {name}{words}", _MARK: 1}
                coords[f"{name}_inflation{end}"] = (), shared[1], attrs
        dataset = dataset.drop_vars(marked(dataset, _MARK))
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
        return attach(dataset.assign_coords(coords), CALIBRATION, settings)

    @property
    def errors(self) -> dict[str, tuple[float, float | None, float]]:
        """Each variable's standard deviation, its factor on an error column if one counts, and
        the error that each metre between a station and the model's ground adds."""
        return {
            name: (
                one.values.get("obs_error", np.nan),
                None if one.replaces_column else one.values.get("obs_error_factor", 1.0),
                one.values.get("lapse_rate_scatter", 0.0),
            )
            for name, one in self.variables.items()
        }

    @property
    def lapse_rates(self) -> dict[str, float]:
        """The change for each metre upwards."""
        found = {name: one.values.get("lapse_rate") for name, one in self.variables.items()}
        return {name: -rate for name, rate in found.items() if rate is not None}

    @property
    def with_model_error(self) -> list[str]:
        found = {name: one.values for name, one in self.variables.items()}
        return [name for name, one in found.items() if one["model_error"] or one["model_bias"]]

    def after_use(self) -> Self:
        return replace(self, applied=True, uses=self.uses + 1)

    def check(self, ensemble: Ensemble) -> None:
        """Refuse values that were learned in other units. Other members in the same are welcome."""
        for name, one in self.variables.items():
            known = ensemble.layout.fields.get(name)
            if known is None or not ensemble.anomalies[ensemble.rows(name)].size:
                continue
            if spelled(ensemble.transforms.get(name, "")) != one.transform:
                raise InputError(
                    f"{name!r} was calibrated with {one.transform or 'no transform'}. Give both "
                    "calls the same transform=."
                )
            now = np.array(signature(ensemble, name))
            then = np.array(one.signatures)
            same = then[np.abs(then[:, 2] - now[2]) < 1e-5]
            unchanged = np.isclose(same[:, :2], now[:2], rtol=1e-3, atol=0).all(axis=1)
            rescaled = len(same) and not unchanged.any()
            spread = now[0] and then[:, 0].all()
            nearest = np.abs(np.log(then[:, 0] / now[0])).min() if spread else 0.0
            far = not self.applied and nearest > np.log(_OUT_OF_SCALE)
            if rescaled or far or (known.units and one.units and known.units != one.units):
                raise InputError(
                    f"{name!r} or its coordinates have been rescaled since the calibration. Remove "
                    f"it with ds.drop_vars({CALIBRATION!r}), and calibrate again."
                )

    def inflation(self, layout: Layout) -> FloatArray:
        found = (self.variables.get(self.leaders.get(name, name)) for name in layout.fields)
        return np.array(
            [one.values["inflation"] if one and not self.applied else 1.0 for one in found]
        )
