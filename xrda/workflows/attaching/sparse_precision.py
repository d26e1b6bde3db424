"""The information filter's graph and precision, as matrices with labels."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xrda.errors import InputError
from xrda.grid.attachments import graph_of
from xrda.grid.layout import Layout
from xrda.linalg.elimination import within_hops
from xrda.linalg.parallel import serial_blas
from xrda.methods.options import EnIF
from xrda.pipeline.adjacency import symmetric
from xrda.pipeline.assembly import unobserved
from xrda.pipeline.fitter import Fits
from xrda.pipeline.request import Request
from xrda.pipeline.setup import Setup
from xrda.state.ensemble import Ensemble, load
from xrda.state.gaps import Gaps
from xrda.storage import attached_graphs
from xrda.storage.results import without_diagnostics


class SparsePrecision(NamedTuple):
    precision: sparse.csr_array
    graph: sparse.csr_array
    labels: pd.DataFrame
    statistics: dict[str, float]


def _labels(layout: Layout) -> pd.DataFrame:
    parts = []
    for name, field in layout.fields.items():
        indices = np.unravel_index(np.arange(field.size), field.shape) if field.dims else ()
        along = zip(field.dims, indices, strict=True)
        labels = {dim: layout.dataset[dim].values[indices] for dim, indices in along}
        parts.append(pd.DataFrame({"variable": [name] * field.size} | labels))
    return pd.concat(parts, ignore_index=True)


def sparse_precision(dataset: xr.Dataset, shrinkage: float | None) -> SparsePrecision:
    layout = Layout(without_diagnostics(dataset))
    nearest = graph_of(dataset)["kind"] == "nearest"
    request = Request(EnIF(shrinkage=shrinkage, factors=1 if nearest else None))
    setup = Setup(layout, request.table(None, layout), request)
    if len(layout.batches()) > 1:
        raise InputError(
            f"Each of {layout.batch_dims} has a precision of its own. Select one, or join them "
            "with ds.da.configure(batch_dims=())."
        )
    ensemble = Gaps.checked(Ensemble(layout, load(layout), layout.batches()[0]))
    markov = setup.graph(ensemble)
    size = len(ensemble.anomalies)
    if not size or not (ensemble.sites.located.all() or (markov and markov.whole)):
        raise InputError(
            "A sparse precision needs cells with spread, and no global parameters, which are "
            "linked to every cell. Drop those, or give an adjacency that includes them."
        )
    statistics: dict[str, float] = {}
    if markov and markov.precision is not None and markov.onto_cells is not None:
        attached_graphs.require_same_members(layout)
        if size < markov.precision.shape[0]:
            raise InputError(
                "These are only some cells of the known precision, and theirs is not sparse. "
                "Ask before slicing or masking."
            )
        precision = markov.onto_cells @ markov.precision @ markov.onto_cells.T
    else:
        with serial_blas():
            learned = setup.method.fit(unobserved(setup, ensemble, Fits())[0])
        precision = learned.covariance.precision()  # type: ignore[attr-defined]
        statistics = {k.removeprefix("enif_"): float(v) for k, v in learned.statistics.items()}
    links = within_hops(markov.adjacency, int(statistics.get("order", 1))) if markov else precision
    order = np.argsort(np.argsort(layout.stored_order)[ensemble.active])
    graph = symmetric(np.column_stack(links.nonzero()), size)
    labels = _labels(layout)[ensemble.active].iloc[order].reset_index(drop=True)
    return SparsePrecision(
        precision=precision[order][:, order],
        graph=graph[order][:, order],
        labels=labels,
        statistics=statistics,
    )
