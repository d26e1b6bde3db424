"""What the result says about each observation."""

from typing import Any

import numpy as np

from xrda.arrays import FloatArray, IntArray, row_spread
from xrda.observations.network import Network, Predicted
from xrda.observations.table import Status
from xrda.storage.results import MARK

_MEANINGS = {
    "value": "observed value, in the units of its variable",
    "error": "standard deviation of the observation error",
    "prior_mean": "prior mean at the observation",
    "prior_spread": "prior standard deviation at the observation",
    "analysis_mean": "analysis mean at the observation",
    "analysis_spread": "analysis standard deviation at the observation",
}


class AtObservations:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.sums = np.zeros((5, len(network.table)))  # analyses that saw each, and four sums

    def add(self, view: Predicted, increments: FloatArray) -> None:
        shift = increments.sum(axis=1) / max(increments.shape[1], 1)
        after = row_spread(view.anomalies + increments - shift[:, None])
        self.sums[:, view.rows] += [
            np.ones(len(shift)),
            view.mean,
            view.spread,
            view.mean + shift,
            after,
        ]

    def set_analysis(self, rows: IntArray, predicted: FloatArray) -> None:
        """Replace the linear estimate at the observations by a second run of the operator."""
        known = np.ma.masked_invalid(predicted)
        found = [known.mean(axis=1).filled(np.nan), known.std(axis=1, ddof=1).filled(np.nan)]
        self.sums[3:, rows] = self.sums[0, rows] * np.array(found)

    def _origins(self) -> dict[str, np.ndarray]:
        entries, clock = self._network.table.entries, self._network.layout.clock
        found = {
            "variable": entries["variable"].to_numpy(dtype=object),
            "row": entries["row"].to_numpy(),
        }
        if entries["source"].any():
            found["source"] = entries["source"].to_numpy()
        for key in (key for key in entries if key.startswith("at:") or key == "id"):
            column = entries[key]
            numeric = column.dtype.kind == "f"
            found[key.removeprefix("at:")] = (
                column.to_numpy() if numeric else column.fillna("").to_numpy(dtype=object)
            )
        if clock and "time" in entries:
            found["time"] = clock.labels(entries["time"].to_numpy())
        # An empty array of text has no type that NetCDF could store.
        return found if len(entries) else {key: np.empty(0) for key in found}

    def variables(self, error: FloatArray) -> tuple[dict[str, Any], dict[str, Any]]:
        """Data variables, and coordinates."""
        table, fields = self._network.table, self._network.layout.fields
        means = self.sums[1:] / np.where(self.sums[0] > 0, self.sums[0], np.nan)
        units = {fields[name].units if name in fields else None for name in table.names}
        shared = {"units": units.pop()} if len(units) == 1 and None not in units else {}
        variables: dict[str, Any] = {
            f"obs_{key}": ("obs", values.copy(), {"long_name": text, MARK: 1} | shared)
            for (key, text), values in zip(
                _MEANINGS.items(), [table.values, error, *means], strict=True
            )
        }
        flags = {
            "long_name": "what became of the observation",
            "flag_values": np.array(list(Status), dtype=np.int8),
            "flag_meanings": " ".join(status.name.lower() for status in Status),
        }
        variables["obs_status"] = "obs", self._network.status.astype(np.int8), flags | {MARK: 1}
        coords = {
            f"obs_{key}": (
                "obs",
                values.copy(),
                {"long_name": f"{key} of the observation", MARK: 1},
            )
            for key, values in self._origins().items()
        }
        return variables, coords
