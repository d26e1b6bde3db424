"""The graph of the information filter as an attachment.

A rule is stored as it is. Edges are stored by node, with each cell's node as the coordinate
``<variable>_graph_node``, so that they stay right when the Dataset is sliced or transposed.
"""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xrda.arrays import IntArray
from xrda.errors import InputError
from xrda.grid.attachments import GRAPH, attach, graph_of, marked
from xrda.grid.layout import Layout

_MARK = "xrda_graph_part"
_TYPES = {"starts": "<i8", "columns": "<i4", "values": "<f8"}


def packed(matrix: sparse.csr_array) -> dict[str, str]:
    """A symmetric matrix as text: its upper triangle in CSR form, deflated and in base 64."""
    upper = sparse.triu(matrix, format="csr")
    parts = zip(_TYPES.items(), (upper.indptr, upper.indices, upper.data), strict=True)
    return {
        key: base64.b64encode(zlib.compress(values.astype(kind).tobytes(), 1)).decode()
        for (key, kind), values in parts
    }


def unpacked(text: Mapping[str, str]) -> sparse.csr_array:
    starts, columns, values = (
        np.frombuffer(zlib.decompress(base64.b64decode(text[key])), kind).copy()
        for key, kind in _TYPES.items()
    )
    upper = sparse.csr_array((values, columns, starts), shape=(len(starts) - 1,) * 2)
    upper.check_format()
    return sparse.csr_array(upper + sparse.triu(upper, 1).T)


def without_graph(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.drop_vars([GRAPH, *marked(dataset, _MARK)], errors="ignore")


def with_part(dataset: xr.Dataset, name: str, kind: str, values: xr.Variable) -> xr.Dataset:
    attrs = {"long_name": f"precision graph: {kind} of each cell of {name}", _MARK: 1}
    return dataset.assign_coords({f"{name}_graph_{kind}": (values.dims, values.data, attrs)})


def _part(layout: Layout, name: str, kind: str) -> xr.Variable:
    if (key := f"{name}_graph_{kind}") not in layout.dataset.variables:
        raise InputError(
            f"The attached graph does not cover {name!r}: the coordinate {key!r} is missing. "
            "Call precision_graph again."
        )
    return layout.dataset.variables[key].to_base_variable()


def nodes_of(layout: Layout, name: str, dims: tuple[str, ...]) -> IntArray:
    """The node of each cell over ``dims``, in their order."""
    nodes = _part(layout, name, "node")
    if set(nodes.dims) != set(dims) or nodes.isnull().any():
        raise InputError(
            f"The attached graph is for other cells than {name!r} now has. "
            "Call precision_graph again."
        )
    return nodes.transpose(*dims).values.astype(int).ravel()


def spread_of_members(layout: Layout, name: str) -> xr.Variable:
    return layout.dataset.variables[name].astype(float).std(layout.member_dim)


def require_same_members(layout: Layout) -> None:
    """A known precision describes the members that it was attached to, and no others."""
    if graph_of(layout.dataset)["kind"] != "precision":
        return
    from xrda.state.tasks import computed  # dask is slow to import

    for name in layout.fields:
        now = spread_of_members(layout, name)
        then = _part(layout, name, "spread")
        if (
            not set(then.dims) <= set(now.dims)
            or computed((abs(now - then) > 1e-3 * then).any().data)[0]
        ):
            raise InputError(
                f"The members of {name!r} have changed since the precision was attached. If it "
                "still describes them, call precision_graph(precision=...) again."
            )


def after_update(dataset: xr.Dataset) -> xr.Dataset:
    """Updated members no longer have a known precision, so only its pattern stays attached."""
    settings: dict[str, Any] = graph_of(dataset)
    if settings.get("kind") != "precision":
        return dataset
    spreads = [name for name in dataset.coords if str(name).endswith("_graph_spread")]
    return attach(dataset.drop_vars(spreads), GRAPH, settings | {"kind": "adjacency"})
