"""Choosing the graph of the information filter."""

import xarray as xr

from xrda.errors import InputError, require_count
from xrda.labelled.attachments import GRAPH, attach
from xrda.labelled.layout import Layout
from xrda.linalg.memory import require_memory


def precision_graph(dataset: xr.Dataset, kind: str, *, neighbors: int | None) -> xr.Dataset:
    """The rule is attached and not its edges, so that no slicing can make it stale."""
    if not (isinstance(kind, str) and kind == "nearest"):
        raise InputError(f"Unknown kind of graph {kind!r}. Use 'nearest'.")
    size = Layout(dataset).size
    if neighbors is not None:
        require_count("neighbors", neighbors)
        parents = min(neighbors, size)
        what = f"A graph of {size:,} cells with {parents:,} neighbours each"
        require_memory(3.0 * size * parents + 32.0 * parents**2, what, "Use fewer neighbors.")
    return attach(dataset, GRAPH, {"kind": kind, "neighbors": neighbors})
