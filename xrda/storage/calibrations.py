"""A calibration as it travels with a Dataset, and as the covariance that it stands for."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray, groups, row_variance
from xrda.covariance.correlation_models import Exponential
from xrda.covariance.metric import AXIS_RANGES
from xrda.covariance.operators import Covariance, LowRank, Sum, embedded
from xrda.errors import InputError
from xrda.grid.attachments import CALIBRATION, attach, attached, marked
from xrda.grid.layout import Layout
from xrda.state.ensemble import Ensemble
from xrda.state.random_fields import field_covariance
from xrda.stats.posterior import Normal
from xrda.storage.format1 import spelled

MEANINGS = {
    "inflation": "factor on the ensemble's variance",
    "model_error": "standard deviation of the model error",
    "model_error_range": "range of the model error",
    "model_bias": "standard deviation of the model's bias",
    "obs_error": "standard deviation of the observation error",
    "obs_error_factor": "factor on the stated observation errors",
}
_WITH_UNITS = ("model_error", "model_bias", "obs_error")
_ENDINGS = {"": "", "_lower": ", 2.5% quantile", "_upper": ", 97.5% quantile"}
_MARK = "xrda_calibrated"
_OUT_OF_SCALE = 30.0


def signature(ensemble: Ensemble, name: str) -> list[float]:
    """A variable's RMS spread, its extent, and a number that no rescaling of either changes."""
    rows = ensemble.rows(name)
    anomalies = ensemble.anomalies[rows]
    variance = row_variance(anomalies)
    shape = np.log(variance / variance.mean()).mean() + len(variance)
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

    @property
    def values(self) -> dict[str, float]:
        normal = Normal(**self.posterior)
        return self.fixed | {key: float(value) for key, value in normal.values(normal.mean).items()}

    def describe(self) -> str:
        return ", ".join(f"{key} {value:.3g}" for key, value in self.values.items())


@dataclass(frozen=True)
class Calibration:
    variables: Mapping[str, Calibrated] = field(default_factory=dict)
    applied: bool = False  # an analysis has had its inflation and model error already

    @classmethod
    def of(cls, dataset: xr.Dataset) -> Self | None:
        if (settings := attached(dataset, CALIBRATION)) is None:
            return None
        return cls(
            {k: Calibrated(**one) for k, one in settings["variables"].items()}, settings["spent"]
        )

    def attach_to(self, dataset: xr.Dataset) -> xr.Dataset:
        coords = {}
        for name, one in self.variables.items():
            numbers = one.values | Normal(**one.posterior).summary()
            for key in one.values:
                units = {"units": one.units} if one.units and key in _WITH_UNITS else {}
                for end, words in _ENDINGS.items():
                    if key + end in numbers:
                        attrs = {"long_name": f"{MEANINGS[key]} of {name}{words}", _MARK: 1} | units
                        coords[f"{name}_{key}{end}"] = (), numbers[key + end], attrs
        dataset = dataset.drop_vars(marked(dataset, _MARK))
        if clash := sorted(set(coords) & set(map(str, dataset.data_vars))):
            raise InputError(
                f"The Dataset already has {clash}, which a calibration needs. Rename it first."
            )
        return attach(
            dataset.assign_coords(coords),
            CALIBRATION,
            {"variables": asdict(self)["variables"], "spent": self.applied},
        )

    @property
    def errors(self) -> dict[str, tuple[float, float | None]]:
        """Each variable's standard deviation, and its factor on an error column if one counts."""
        return {
            name: (
                one.values.get("obs_error", np.nan),
                None if one.replaces_column else one.values.get("obs_error_factor", 1.0),
            )
            for name, one in self.variables.items()
        }

    @property
    def lapse_rates(self) -> dict[str, float]:
        return {
            k: v.values["lapse_rate"] for k, v in self.variables.items() if "lapse_rate" in v.values
        }

    def after_use(self) -> Self:
        return replace(self, applied=True)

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
            nearest = np.abs(np.log(then[:, 0] / now[0])).min()
            far = not self.applied and nearest > np.log(_OUT_OF_SCALE)
            if rescaled or far or (known.units and one.units and known.units != one.units):
                raise InputError(
                    f"{name!r} or its coordinates have been rescaled since the calibration. Remove "
                    f"it with ds.drop_vars({CALIBRATION!r}), and calibrate again."
                )

    def inflation(self, layout: Layout) -> FloatArray:
        found = (self.variables.get(name) for name in layout.fields)
        return np.array(
            [one.values["inflation"] if one and not self.applied else 1.0 for one in found]
        )

    def model_error(self, ensemble: Ensemble, observed: int) -> Covariance | None:
        terms: list[Covariance] = []
        for name, known in ensemble.layout.fields.items():
            rows = np.arange(len(ensemble.sites))[ensemble.rows(name)]
            size = len(ensemble.sites)
            if self.applied or name not in self.variables or not rows.size:
                continue
            one, sites = self.variables[name], ensemble.sites[rows]
            values = one.values
            if values["model_error"]:
                length = values["model_error_range"]
                others = {
                    k: length / s if s else 1e300
                    for k, s in zip(AXIS_RANGES, [*one.stretch, 0, 0], strict=False)
                }
                model = Exponential(length, variance=values["model_error"] ** 2, **others)
                terms.append(
                    embedded(field_covariance(model, known, sites, observed), rows, size, 1.0)
                )
            for at in groups(sites.component).values() if values["model_bias"] else ():
                terms.append(
                    embedded(LowRank(np.ones((len(at), 1))), rows[at], size, values["model_bias"])
                )
        return Sum(terms) if terms else None
