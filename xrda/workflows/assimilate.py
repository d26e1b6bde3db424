"""One analysis of a Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import warn
from xrda.labelled.ensemble import Gaps, load
from xrda.labelled.layout import Layout
from xrda.labelled.results import Gridded, stacked, with_members, without_diagnostics
from xrda.linalg.parallel import serial_blas
from xrda.methods.problem import Memory
from xrda.workflows.analysis import Analysis, table_for, warn_if_none_used
from xrda.workflows.options import Options
from xrda.workflows.settings import ASSIMILATE, stream


def assimilate(dataset: xr.Dataset, obs: Any, options: Options, seed: int) -> xr.Dataset:
    layout = Layout(without_diagnostics(dataset))
    analysis = Analysis(layout, table_for(obs, layout, options), options)
    network, arrays, gaps = analysis.network, load(layout), Gaps(layout)
    assignment, count = network.assign(options.reading.time_window), len(network.table)
    gridded, predicted = Gridded(layout, arrays), network.predicted(layout.dataset, count)
    statistics, misfits = [], []
    with serial_blas():
        for number, batch in enumerate(layout.batches()):
            gaps.note(ensemble := analysis.ensemble(layout, arrays, batch))
            if analysis.calibration:
                analysis.calibration.check(ensemble)
            rows = assignment.rows(batch)
            view = network.view(ensemble, rows, None if predicted is None else predicted[rows])
            found, used = analysis.run(ensemble, rows, view, stream(seed, ASSIMILATE, number))
            analysis.memory = Memory()
            gridded.add(ensemble, found.increments if found else None)
            statistics.append(found.statistics if found else {})
            if found and (
                misfit := analysis.contradiction(used, found.statistics["innovation_chi2"])
            ):
                misfits.append(misfit)
    gaps.report()
    warn_if_none_used(network.status, "the prior is returned unchanged")
    if misfits:
        warn(
            f"The innovations contradict the spread: their mean square is {max(misfits):.3g} times "
            "what the ensemble and the observation errors predict. Learn inflation, model error "
            "and observation error first: ds.da.calibrate(obs).da.assimilate(obs)."
        )
    members = with_members(layout.dataset, gridded.members)
    if callable(options.operator) and (again := network.predicted(members, count)) is not None:
        analysis.at_observations.set_analysis(np.arange(count), again)
    numbers, attrs = stacked(statistics, layout.batch_shape), options.record() | {"xrda_seed": seed}
    return analysis.finish(members, gridded.variables(), numbers, layout.batch_dims, attrs)
