"""Which analyses go by regions, and what each region reads. Positions alone decide."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from xrda.arrays import FloatArray, IntArray, groups
from xrda.engine.planning import TRIAL_TRUSTED
from xrda.geometry.region_boxes import Region, evenly, regions_of, thinned
from xrda.grid.attachments import graph_of
from xrda.grid.layout import Layout
from xrda.linalg.rows import cells_read, compacted
from xrda.methods.registry import is_information_filter
from xrda.observations.network import Network
from xrda.observations.observation_operators import operator_of
from xrda.observations.table import Table
from xrda.pipeline.request import Request
from xrda.pipeline.single import STAND_IN
from xrda.state.tasks import bytes_of, task_bytes
from xrda.state.variable_transforms import resolve_transforms
from xrda.storage.fits import recipes_of
from xrda.transforms.kinds import Ordered, Simplex
from xrda.workflows.regions.picks import Selection, of_cells, of_columns

_HELD_WHOLE = 6  # tasks' worth of members in memory, up to which they are one region
_MOST_CELLS = 400_000  # in a sample
_FEWEST_COLUMNS = 1600  # in a sample, however many layers it has
_LARGEST_SAMPLE = 2e8  # values
_LIGHTEST = 3  # cells that an observation counts as, however few it reads
_LEAST_LOAD = 40_000  # cells that a region's observations may read, however few are its own
_SURVEYED = 4000  # observations of each variable


def _columns(layout: Layout, name: str) -> int:
    field = layout.fields[name]
    return int(
        np.prod([field.sizes[dim] for dim in field.horizontal.dims] if field.horizontal else 0)
    )


def _room(layout: Layout) -> tuple[int, int]:
    """The cells and the columns of a sample."""
    cells = min(task_bytes() // 11 // layout.dataset.sizes[layout.member_dim], _MOST_CELLS)
    columns = max(_columns(layout, name) for name in layout.fields)
    return cells, max(cells * columns // layout.size, _FEWEST_COLUMNS)


def is_too_large(layout: Layout) -> bool:
    return bytes_of(layout) > task_bytes() * (1 if layout.chunked else _HELD_WHOLE)


def goes_by_regions(layout: Layout, table: Table | None, request: Request) -> bool:
    """Whether it is too large for one task, and all that it asks for is local."""
    size = layout.dataset.sizes[layout.member_dim]
    fields = layout.fields
    if not is_too_large(layout) or size < TRIAL_TRUSTED[1] or layout.member_dim == STAND_IN:
        return False
    columns = max(_columns(layout, name) for name in fields)
    grids = [field.horizontal for field in fields.values() if field.horizontal]
    unplaced = {name for name, field in fields.items() if not field.horizontal}
    transforms = resolve_transforms(request.transform, layout).values()
    recipes = (recipes_of(layout.dataset) or {}).values()
    return (
        columns > 4 * _FEWEST_COLUMNS
        and _FEWEST_COLUMNS * layout.size / columns * size <= _LARGEST_SAMPLE
        and all(len(grid.chart.names) == 2 for grid in grids)
        and is_information_filter(request.method)
        and request.static is None
        and operator_of(request.operator).pointwise
        and not (layout.column_dims or unplaced & {*(table.names if table else ())})
        and graph_of(layout.dataset)["kind"] == "nearest"
        and not any(recipe.model == "spde" for recipe in recipes)
        and not any(isinstance(transform, Simplex | Ordered) for transform in transforms)
    )


class Share(NamedTuple):
    """A region's entries of the table: its ``own``, and with those around it ``rows``.

    ``owners`` are the regions that own any of these.
    """

    own: IntArray
    rows: IntArray
    owners: list[int]


class RegionPlan:
    """How the entries ``offered`` to one analysis, and the columns, are shared among regions."""

    def __init__(self, network: Network, offered: IntArray) -> None:
        self.network = network
        self._offered = offered
        layout = network.layout
        self.atlas = layout.atlas
        self._rows = offered[network.usable(offered)]
        self._grids = {
            k: page.columns for k, page in self.atlas.pages.items() if page.columns is not None
        }
        widest = max(self._grids.values(), key=len)
        self._columns = widest[np.isfinite(widest).all(axis=1)]
        self._cells, self._patch = _room(layout)
        weights = network.weights[self._rows]
        cells = cells_read(weights)
        self._seen = self.atlas.sites(cells).seen_by(compacted(weights, cells)).horizontal
        self._load = np.maximum(np.diff(weights.indptr), _LIGHTEST)
        limits = self._patch, max(self._cells // 2, _LEAST_LOAD // 4)
        self.regions: list[Region]
        self.regions, self._own = map(
            list, zip(*regions_of(self._columns, self._seen, self._load, *limits), strict=True)
        )

    def placed(self, first: Network) -> tuple[IntArray, IntArray] | None:
        """The entries' statuses, as in a `Report`, where the grid has moved since that of the
        ``first`` network.
        """
        moved = self.network is not first
        return (self._offered, self.network.status[self._offered]) if moved else None

    def read_by(self, rows: IntArray) -> Selection:
        return of_cells(self.atlas, cells_read(self.network.weights[rows]))

    def own(self, region: int) -> IntArray:
        return self._rows[self._own[region]]

    @cached_property
    def _extents(self) -> tuple[FloatArray, FloatArray]:
        """The bounding box of each region's observations."""
        parts = [self._seen[entries] for entries in self._own]
        first = np.array([part.min(axis=0, initial=np.inf) for part in parts])
        return first, np.array([part.max(axis=0, initial=-np.inf) for part in parts])

    def share(self, number: int) -> Share:
        """A region's own entries, and the nearest others that there is room for."""
        region = self.regions[number]
        (first, last) = self._extents
        gaps = np.maximum(np.maximum(region.first - last, first - region.last), 0.0)
        gaps = np.linalg.norm(gaps, axis=1)
        owned = self._own[number]
        entries = owned
        distance = np.zeros(len(owned))
        owner = np.full(len(owned), number)
        reach = np.inf
        most = max(3 * self._load[owned].sum(), _LEAST_LOAD)
        for other in np.argsort(gaps).tolist():
            if gaps[other] >= reach:
                break
            if other != number:
                more = self._own[other]
                away = region.distance(self._seen[more]).astype(np.float32)
                entries = np.append(entries, more)
                distance = np.append(distance, away)
                owner = np.append(owner, [other] * len(more))
                order = np.argsort(distance)
                room = np.searchsorted(np.cumsum(self._load[entries[order]]), most, "right")
                reach = distance[order[room]] if room < len(entries) else np.inf
        kept = (distance < reach) | (owner == number)
        return Share(
            self.own(number), self._rows[np.sort(entries[kept])], np.unique(owner[kept]).tolist()
        )

    @cached_property
    def _trees(self) -> Mapping[int, tuple[Any, IntArray]]:
        """For each grid: a tree of its columns that have positions, and which those are."""
        grids = {id(grid): grid for grid in self._grids.values()}
        known = {key: np.flatnonzero(np.isfinite(grid).all(axis=1)) for key, grid in grids.items()}
        return {
            key: (cKDTree(grids[key][columns], 64, False, False, False), columns)
            for key, columns in known.items()
        }

    def _on_each_grid(self, choose: Any) -> Selection:
        chosen = {
            key: np.unique(columns[choose(tree)]) for key, (tree, columns) in self._trees.items()
        }
        return of_columns(
            self.atlas, {name: chosen[id(grid)] for name, grid in self._grids.items()}
        )

    def columns(self, number: int) -> Selection:
        """The columns at which a region has any weight."""
        region = self.regions[number]
        centre = (region.first + region.last) / 2
        half = (region.last - region.first).max() / 2

        def weighted(tree: Any) -> IntArray:
            near = np.array(
                tree.query_ball_point(centre, 1.5 * half + 2 * region.margin, np.inf), int
            )
            return near[region.weight(tree.data[near]) > 0]

        return self._on_each_grid(weighted)

    def coarse(self) -> Selection:
        """Columns from all over the grid."""
        chosen = self._columns[evenly(self._columns, self._patch)]
        chosen = chosen + 1e-7 * np.ptp(
            chosen, axis=0
        )  # or staggered neighbours would be equally near
        return self._on_each_grid(lambda tree: tree.query(chosen)[1])

    def surveyed(self) -> IntArray:
        """Some entries of each variable, from all over the grid."""
        load = np.maximum(self._load, 8)
        variables = self.network.table.variable[self._rows]
        samples = [
            entries[thinned(self._seen[entries], load[entries], 8 * _SURVEYED)]
            for entries in groups(variables).values()
        ]
        return self._rows[np.sort(np.concatenate([np.empty(0, int), *samples]))]
