"""From a call of `assimilate` to the workflow that serves it."""

from typing import Any

import xarray as xr

from xrda.grid.layout import Layout
from xrda.methods.base import Feature
from xrda.methods.registry import is_default
from xrda.observations.table import Table
from xrda.pipeline.request import Request
from xrda.pipeline.setup import Setup
from xrda.pipeline.single import as_field, as_members, calibrated_variables, is_single
from xrda.state.tasks import layout_of
from xrda.storage.calibrations import Calibration, without_unasked
from xrda.storage.results import without_diagnostics
from xrda.workflows.assimilate import assimilate
from xrda.workflows.calibrating.unasked import recalibrated, with_learned_errors
from xrda.workflows.dates.calendar import over_dates
from xrda.workflows.dates.sharing import assimilate_dates
from xrda.workflows.regions.plan import goes_by_regions
from xrda.workflows.regions.region_graph import assimilate_by_regions


def _unasked_calibration_serves(dataset: xr.Dataset, request: Request) -> bool:
    """Whether one that the prior may carry suits this call. If not, it must refuse nothing."""
    calibration = Calibration.of(dataset)
    if not (calibration and calibration.unasked):
        return True
    if any(part.transform for part in calibration.variables.values()):
        return False
    plain = is_default(request.method) and request.static is None and not request.transform
    return plain and calibration.has_units_of(dataset)


class Job:
    """A prior and its observations, read once. ``keep`` names further columns to read."""

    def __init__(
        self, dataset: xr.Dataset, obs: Any, request: Request, keep: tuple[str, ...] = ()
    ) -> None:
        if not _unasked_calibration_serves(dataset, request):
            dataset = without_unasked(dataset)
        self._given = without_diagnostics(dataset)
        self._request = request
        self._single = calibrated_variables(self._given)
        if request.static is not None and is_single(self._given):
            self._single = [str(name) for name in self._given.data_vars]
        self._prior = as_members(self._given.compute()) if self._single else self._given
        if request.times is None:
            self.layout = layout_of(self._prior, request.serves_columns)
            self.table = request.table(obs, self.layout, keep)
        else:
            self.layout, self.table = over_dates(self._prior, obs, request, keep)

    def _members(self, table: Table, seed: int) -> xr.Dataset:
        request = self._request.detached() if self.layout.chunked else self._request
        layout = with_learned_errors(self.layout, table, request)
        if goes_by_regions(layout, table, request):
            return assimilate_by_regions(Setup(Layout(layout.dataset), table, request), seed)
        setup = Setup(layout, table, request)
        plain = request.times is None or setup.network.operator.linear
        if layout.chunked and plain and Feature.LAZY in setup.traits.accepts:
            from xrda.workflows.lazy.task_graph import assimilate_lazily

            return assimilate_lazily(setup, seed, recalibrated)
        if layout.chunked:
            setup = Setup(Layout(layout.dataset), table, request)
        if request.times is None:
            return assimilate(setup, seed, recalibrated)
        return assimilate_dates(setup, seed, self._prior, recalibrated)

    def analysis(self, seed: int, table: Table | None = None) -> xr.Dataset:
        result = self._members(self.table if table is None else table, seed)
        return as_field(result, self._given, self._single) if self._single else result
