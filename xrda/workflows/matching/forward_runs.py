"""Running a match's forward model, with each member's responses saved as its run ends."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import BoolArray, FloatArray
from xrda.errors import InputError
from xrda.grid.layout import Layout
from xrda.grid.units import stated
from xrda.observations.responses import (
    as_array,
    flattened,
    in_table_order,
    predict,
    require_pairing,
)
from xrda.observations.table import Table
from xrda.storage.checkpoints import Checkpoint, Record, digest
from xrda.workflows.member_jobs import Launcher, cause_of, each_member

Forward = Callable[[xr.Dataset], Any]


class ForwardRuns:
    """Gives the responses as (observation, member), in the table's units, and NaN if lacking.

    ``units`` are those that they came in. ``outside`` tells of readings beyond the model's times.
    """

    def __init__(
        self,
        forward: Forward,
        layout: Layout,
        table: Table,
        table_digest: str,
        vectorized: bool,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._forward = forward
        self._layout = layout
        self._table = table
        self._all_at_once = vectorized and not isinstance(forward, Launcher)
        self._checkpoint = checkpoint
        self._rows = np.arange(len(table))
        self._table_digest = table_digest
        self.first_error = self.units = self.outside = ""
        self._failed_runs: list[str] = []

    def __call__(
        self, state: xr.Dataset, failed: BoolArray, count: Callable[[int], object]
    ) -> FloatArray:
        """Run the model for every member that has not failed.

        ``count`` is told how many members' runs have ended.
        """
        if self._all_at_once:
            output = self._forward(state.copy(deep=True))
            attrs = getattr(output, "attrs", {})
            self.first_error = self.first_error or attrs.get("failure", "")
            self.units = stated(attrs.get("units")) or ""
            count(len(failed))
            return predict(output, state, self._layout.member_dim, self._table, self._rows)
        count(int(failed.sum()))
        members = {
            place: state.isel({self._layout.member_dim: place}).copy(deep=True)
            for place in np.flatnonzero(~failed).tolist()
        }
        return self._joined(self._records(members, count), len(failed))

    def _records(
        self, members: dict[int, xr.Dataset], count: Callable[[int], object]
    ) -> dict[int, Record]:
        checkpoint = self._checkpoint
        records = {}
        keys = {}
        for place, member in members.items() if checkpoint else ():
            values = (member.variables[name].values for name in self._layout.fields)
            keys[place] = digest([self._table_digest, place, *values])
            if checkpoint and (saved := checkpoint.member(keys[place])):
                records[place] = saved
        count(len(records))

        def ended(place: int, output: Any) -> None:
            records[place] = self._record(output)
            if checkpoint:
                checkpoint.save_member(keys[place], records[place])
            count(1)

        waiting = {place: member for place, member in members.items() if place not in records}
        each_member(self._forward, waiting, ended=ended)
        self._failed_runs = [
            key for place, key in keys.items() if not np.isfinite(records[place]["values"]).all()
        ]
        return dict(sorted(records.items()))

    def forget_failures(self) -> None:
        """The latest run's, so that they are made again once the model is mended."""
        if self._checkpoint:
            self._checkpoint.forget_members(self._failed_runs)

    def _record(self, output: Any) -> Record:
        """One member's ``values``, and in words anything that is amiss with them."""
        values = None
        notes = {}
        if isinstance(output, Exception):
            notes["error"] = cause_of(output)
        else:
            responses = as_array(output)
            values, pairing = in_table_order(flattened(responses), self._table, self._rows)
            if not isinstance(self._forward, Launcher):
                require_pairing(responses.ndim, pairing)
            notes["units"] = stated(responses.attrs.get("units")) or ""
            if pairing:
                notes |= {"unknown": pairing.unknown, "outside": pairing.outside}
            if values is None:
                notes["error"] = notes["unknown"] = (
                    f"forward returned shape {responses.shape} for one member, but there are "
                    f"{len(self._rows)} observations. Give one value for each table entry, in "
                    "order, or label them"
                )
        values = np.full(len(self._rows), np.nan) if values is None else values
        return {"values": values} | {key: np.asarray(text) for key, text in notes.items() if text}

    def _joined(self, records: dict[int, Record], size: int) -> FloatArray:
        responses = np.full((len(self._rows), size), np.nan)
        for place, record in records.items():
            responses[:, place] = record["values"]
            self.first_error = self.first_error or str(record.get("error", ""))
            self.units = str(record.get("units", self.units))
        # What some members lack is their own mishap. What all lack is a mistake in the set-up.
        ran = [
            record for record in records.values() if "unknown" in record or "error" not in record
        ]
        if ran and all("unknown" in record for record in ran) and np.isnan(responses).all(1).any():
            self.forget_failures()
            raise InputError(f"{str(ran[0]['unknown']).rstrip('.')}.")
        if ran and all("outside" in record for record in ran):
            self.outside = str(ran[0]["outside"])
        return responses
