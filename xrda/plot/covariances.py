"""The covariance that a method works with, beside the members' own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from scipy import sparse
from scipy.spatial.distance import cdist

from xrda.arrays import inverse
from xrda.errors import InputError
from xrda.grid.attachments import GRAPH, attached, graph_of
from xrda.grid.layout import Layout
from xrda.linalg.parallel import serial_blas
from xrda.linalg.rows import unit
from xrda.pipeline.assembly import unobserved
from xrda.pipeline.fitter import Fits
from xrda.pipeline.request import Request
from xrda.pipeline.setup import Setup
from xrda.plot.scene import Scene, axes_for, literal
from xrda.state.ensemble import Ensemble, load
from xrda.state.gaps import Gaps
from xrda.storage import fits
from xrda.storage.attached_graphs import require_same_members
from xrda.storage.results import without_diagnostics
from xrda.workflows.attaching.sparse_precision import sparse_precision

_SOURCES, _BINS = 48, 20
_MOST_EDGES = 200_000


class _Slice:
    """The scene's cells among those of one analysis."""

    def __init__(self, dataset: xr.Dataset, name: str | None) -> None:
        self.scene = Scene.of(dataset, name)
        whole = self.scene.layout
        self.layout = Layout(without_diagnostics(dataset).isel(dict.fromkeys(whole.batch_dims, -1)))
        self.ensemble = Gaps.checked(Ensemble(self.layout, load(self.layout), {}))
        field = self.layout.fields[self.scene.name]
        cells = self.layout.cells[self.scene.name]
        numbers = xr.Variable(field.dims, np.arange(cells.start, cells.stop).reshape(field.shape))
        outer = field.dims[: -len(self.scene.dims)]
        self.cells = numbers.isel(
            {d: -1 if field.time and d == field.time.dim else 0 for d in outer}
        ).values.ravel()
        self.active = self.ensemble.active[self.cells]
        self.rows = (np.cumsum(self.ensemble.active) - 1)[self.cells[self.active]]
        if len(self.rows) < 2:
            raise InputError(f"This slice of {self.scene.name!r} has no spread. Select another.")

    def correlations(self, method: Any, sources: np.ndarray) -> np.ndarray:
        """The correlations of the slice's active cells with some of them, in units of the members'
        spread.
        """
        setup = Setup(self.layout, Request(method).table(None, self.layout), Request(method))
        require_same_members(self.layout)
        with serial_blas():
            covariance = setup.method.fit(unobserved(setup, self.ensemble, Fits())[0]).covariance
            columns = covariance.columns(self.rows[sources], np.eye(len(sources)))[self.rows]
        spread = unit(self.ensemble.anomalies[self.rows])[1]
        # The method's own variance is known only at the sources; the members' gives its pattern.
        self_correlation = columns[sources, np.arange(len(sources))] / spread[sources] ** 2
        return columns / np.outer(spread, spread[sources] * self_correlation)


def influence(
    dataset: xr.Dataset,
    name: str | None,
    position: Mapping[str, float] | None,
    method: Any,
    ax: Any,
    style: dict[str, Any],
) -> Any:
    part = _Slice(dataset, name)
    scene = part.scene
    sites = part.ensemble.sites[part.rows].horizontal
    if position is None:
        source = int(np.argmin(np.linalg.norm(sites - np.median(sites, axis=0), axis=1)))
    else:
        source = scene.cell_at(position, part.active)
    values = np.full(len(part.cells), np.nan)
    values[part.active] = part.correlations(method, np.array([source]))[:, 0]
    field = xr.DataArray(values.reshape(scene.points[0].shape), dims=scene.dims, name="correlation")
    artist = scene.draw(
        field,
        ax,
        f"Correlation of {scene.name} with one cell",
        **{"cmap": "RdBu_r", "vmin": -1, "vmax": 1} | style,
    )
    place = [coordinate.ravel()[part.active][source] for coordinate in scene.points]
    artist.axes.plot(place[0], place[1] if len(place) > 1 else 1.0, "k+", markersize=10)
    return artist


def correlation(dataset: xr.Dataset, name: str | None, ax: Any, style: dict[str, Any]) -> Any:
    part = _Slice(dataset, name)
    ax = axes_for(ax, style)
    sites = part.ensemble.sites[part.rows]
    rng = np.random.default_rng(0)
    sources = rng.permutation(len(sites))[:_SOURCES]
    vectors = unit(part.ensemble.anomalies[part.rows])[0][:]
    step = len(sites) // 20_000 + 1
    distance = cdist(sites.horizontal[::step], sites.horizontal[sources]).ravel()
    # Narrow bins where the correlation falls fastest.
    bins = np.minimum(_BINS * np.sqrt(distance / (distance.max() / 2)), _BINS).astype(int)
    counts = np.bincount(bins, minlength=_BINS)[:_BINS]

    def binned(values: np.ndarray) -> np.ndarray:
        return np.bincount(bins, values.ravel(), _BINS)[:_BINS][counts > 0] / counts[counts > 0]

    fitted = fits.recipes_of(dataset) and not attached(dataset, GRAPH)
    ax.plot(binned(distance), binned(vectors[::step] @ vectors[sources].T), "o", label="members")
    model = part.correlations("enkf" if fitted else "enif", sources)[::step]
    lines = ax.plot(
        binned(distance),
        binned(model),
        **{"label": "fit" if fitted else "information filter"} | style,
    )
    ax.axhline(0, color="grey", linewidth=0.5)
    units = " [km]" if sites.surface == "sphere" else ""
    ax.set(
        xlabel=f"distance{units}",
        ylabel="mean correlation",
        title=literal(f"Correlation of {part.scene.name}"),
    )
    ax.legend()
    return lines


def _faint(segments: np.ndarray, ax: Any) -> dict[str, Any]:
    """Long edges are fainter, and all are thinner the more of the picture they would cover."""
    if not len(segments):
        return {}
    ends = ax.transData.transform(segments[:, [0, -1]].reshape(-1, 2)).reshape(-1, 2, 2)
    length = np.maximum(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1), 1e-9)  # pixels
    opacity = np.minimum(np.median(length) / length, 1) ** 1.5
    covered = length @ opacity * ax.figure.dpi / 72 / np.prod(ax.get_window_extent().size)
    return {"linewidths": min(0.5, 0.4 / covered), "colors": "k", "alpha": opacity}


def graph(dataset: xr.Dataset, name: str | None, ax: Any, style: dict[str, Any]) -> Any:
    part = _Slice(dataset, name)
    ax = axes_for(ax, style)
    scene = part.scene
    single = part.layout.dataset
    if not graph_of(single).get("whole"):
        single = single.drop_vars(
            [key for key, field in part.layout.fields.items() if not field.horizontal]
        )
        part = _Slice(single, scene.name)
    places = inverse(part.layout.stored_order)[part.ensemble.active]
    stored = inverse(np.argsort(places))[part.rows]  # the rows of `sparse_precision`
    first, second = sparse.triu(sparse_precision(single, None).graph[stored][:, stored]).nonzero()
    if len(first) > _MOST_EDGES:
        raise InputError(f"{len(first):,} edges are too many to see. Select a region first.")
    points = np.column_stack([coordinate.ravel()[part.active] for coordinate in scene.points])
    if points.shape[1] == 1:  # on a line, each edge is an arch as high as it is long
        a = points[first, 0]
        b = points[second, 0]
        segments = np.transpose([[a, 0 * a], [(a + b) / 2, abs(a - b)], [b, 0 * b]], (2, 0, 1))
    else:
        segments = np.stack([points[first], points[second]], axis=1)
    ax.update_datalim(segments.reshape(-1, 2) if len(first) else np.zeros((1, 2)))
    ax.autoscale_view()
    lines = LineCollection(list(segments), **_faint(segments, ax) | style)
    ax.add_collection(lines)
    central = np.argmin(np.linalg.norm(points - np.median(points, axis=0), axis=1))
    highlighted = segments[(first == central) | (second == central)]
    ax.add_collection(LineCollection(list(highlighted), colors="tab:red", linewidths=0.8))
    scene.label(ax, f"Precision graph of {scene.name}")
    return lines
