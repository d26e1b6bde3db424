"""All that is settled about a run before any member is read."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import sparse

from xrda.arrays import FloatArray, IntArray
from xrda.cache import Cache
from xrda.covariance.correlation_models import CovarianceModel, in_time
from xrda.covariance.markov import Markov
from xrda.covariance.operators import Covariance
from xrda.errors import InputError, warn
from xrda.geometry.sites import Sites
from xrda.grid.attachments import CALIBRATION, POSTERIOR, attached, graph_of
from xrda.grid.bounds import Bounds, kept
from xrda.grid.doubts import warn_of_doubts
from xrda.grid.layout import Batch, Layout
from xrda.grid.outline import Outline
from xrda.methods.base import Context, Feature, Need, Supply, Verb
from xrda.methods.registry import build, is_default
from xrda.methods.update import Inflation
from xrda.observations.network import Network, evaluate_apart
from xrda.observations.noise import Noise
from xrda.observations.observation_operators import operator_of, repeated
from xrda.observations.placing.periods import covering
from xrda.observations.predicted import Predicted
from xrda.observations.responses import blown_up, lacking
from xrda.observations.table import Status, Table
from xrda.pipeline.adjacency import markov_of
from xrda.pipeline.carry import Carry
from xrda.pipeline.compatibility import features_of, require_accepted, require_compatible
from xrda.pipeline.request import Request
from xrda.state.ensemble import Ensemble, load, present_in
from xrda.state.static import StaticStates
from xrda.state.variable_transforms import resolve_transforms
from xrda.storage import fits
from xrda.storage.calibrations import Calibration
from xrda.transforms.maps import Map


def calibrates_itself(layout: Layout, request: Request) -> bool:
    """Whether `assimilate` may calibrate unasked. Any word on the spread turns that off."""
    told = request.inflation is not None or request.static is not None
    attached_knowledge = (
        attached(layout.dataset, CALIBRATION) or graph_of(layout.dataset)["kind"] == "precision"
    )
    return is_default(request.method) and not (told or attached_knowledge or layout.column_dims)


class Setup:
    """All that an analysis needs besides the members.

    It never changes, so the tasks of a dask graph can share it.

    In a cycle, ``per_time`` lists each time's entries, which a matrix operator is then for.
    ``learning`` says that a calibration is being made.
    """

    def __init__(
        self,
        layout: Layout,
        table: Table,
        request: Request,
        verb: Verb = "assimilate",
        *,
        per_time: Sequence[IntArray] = (),
        lag: bool = False,
        model_error: object = None,
        learning: bool = False,
    ) -> None:
        layout = covering(layout, table) if verb == "assimilate" else layout
        self.layout = layout
        self.table = table
        dataset = layout.dataset
        self.names = list(layout.fields)  # a `part` keeps them all
        self.gridded = {name for name, field in layout.fields.items() if field.horizontal}
        warn_of_doubts(layout)
        self.calibration = Calibration.of(dataset)
        self.recipes = fits.recipes_of(dataset)
        if self.calibration:
            self.calibration.warn_if_orphaned(self.names, table.names)
        self.transforms = resolve_transforms(request.transform, layout)
        self._graph = graph_of(dataset)
        requested = request.inflation
        self.calibrates_itself = (
            verb == "assimilate" and not learning and calibrates_itself(layout, request)
        )
        unasked = (
            requested is None
            and is_default(request.method)
            and not (self.calibration or request.static is not None or layout.column_dims)
        )
        self.adapts = verb == "cycle" and (
            unasked or (isinstance(requested, str) and requested == "adaptive")
        )
        self.verb = verb
        self.keeps_constraints = is_default(request.method)
        self.learns_model_error = self.adapts and is_default(request.method)
        inflation = Inflation.of(None if self.adapts else requested, list(layout.fields))
        context = Context(
            verb=verb,
            uses=features_of(request, layout, self.transforms, lag),
            graph=self._graph["kind"],
            neighbors=self._graph.get("neighbors"),
            axes=any(field.time or field.vertical for field in layout.fields.values()),
            inflated=verb == "cycle" and (self.adapts or not inflation.neutral),
            model_error=model_error,
            whole_graph=bool(self._graph.get("whole")),
            fields={
                number: f.name for number, f in enumerate(layout.fields.values()) if f.horizontal
            },
            columns=layout.column_of_component if layout.column_dims else None,
            column_shape=layout.column_shape,
        )
        self.method = method = build(request.method, context)
        self.request = replace(request, method=method.options)
        self.traits = method.traits
        require_compatible(method, request, layout, self.transforms)
        learned = self.calibration.inflation(self.names) if self.calibration else 1.0
        self.inflation = replace(inflation, factors=inflation.factors * learned)
        if self.calibration and verb == "assimilate" and is_default(request.method):
            self.inflation = replace(
                self.inflation, after=self.calibration.spread_factors(self.names)
            )

        operator = request.operator if method.typical_operator is None else method.typical_operator
        if per_time and sparse.issparse(operator):
            operator = repeated(operator, per_time, len(table))
        errors = 1.0 if Supply.OBS_ERROR in self.traits.supplies else request.obs_error
        parts = errors.values() if isinstance(errors, Mapping) else [errors]
        modelled = any(isinstance(part, CovarianceModel) and not in_time(part) for part in parts)
        placed = modelled or Need.OBS_POSITIONS in self.traits.needs
        self.network = Network(table, layout, operator_of(operator, placed), self.calibration)
        self.noise = Noise(
            table, layout, errors, self.network.candidates, self.calibration, self.network.rise
        )
        if self.noise.correlated_in_time and (verb == "cycle" or len(layout.batches()) > 1):
            warn(
                "obs_error is correlated in time, which counts within each analysis but not from "
                "one to the next. For all of it, analyse the times jointly with "
                "ds.da.configure(batch_dims=()), or use history_match."
            )
        if self.noise.correlated:
            require_accepted(method, Feature.CORRELATED_ERRORS)
        if verb == "assimilate":
            self.network, self.assignment = self.network.assigned(request.reading.time_window)
        plain = verb == "assimilate" and not (layout.column_dims or self.noise.correlated)
        self.screens_by_others = plain and self.network.operator.pointwise
        self.uncertain: Collection[str] = table.names if learning else ()
        if self.calibration and not self.calibration.applied:
            self.uncertain = self.calibration.with_model_error
        self.static = None if request.static is None else StaticStates(request.static, layout)
        if self.static:
            self.uncertain = list(self.static.values)
        if table.censored.any() and self.traits.supplies & (Supply.OBS_ERROR | Supply.MODEL_ERROR):
            raise InputError(
                "This method cannot use censored values. Use another, or leave those rows out."
            )
        # A fit, a calibration and the like describe the variable in its own units.
        self.chooses_bounding = (
            self.keeps_constraints
            and not (context.uses & ~(Feature.OBS_ERROR | Feature.OPERATOR | Feature.GRAPH))
            and self.network.operator.pointwise
            and not (
                self.noise.correlated or layout.column_dims or self._graph["kind"] == "precision"
            )
        )
        self._prior_bounds = (
            None if verb == "assimilate" else self._bounds(layout, load(layout), {})
        )
        self._markov = Cache[Markov]()
        self.model_errors = Cache[Covariance | None]()
        self.places = Cache[Sites]()
        self.obs_sites = Cache[Sites]()

    def part(self, rows: IntArray, network: Network, placed: bool = True) -> "Setup":
        """The setup for some entries of one analysis, small enough to travel. `on` completes it."""
        part = copy(self)
        table = self.table.part(rows)
        vars(part).pop("layout", None)
        part.table = table
        part.network = network.part(rows, table, placed)
        part.noise = self.noise.part(rows, table)
        part.assignment = self.assignment.single(len(rows))
        part.request = replace(self.request, obs_error=None)
        return part

    def on(self, whole: Layout, excerpt: Outline | None = None) -> "Setup":
        """A `part` with its layout, and the ``excerpt`` of that which its entries read."""
        setup = copy(self)
        setup.layout = whole
        setup.places = Cache()
        setup.obs_sites = Cache()
        setup.network = self.network.on(excerpt or whole, excerpt.numbers if excerpt else None)
        setup.model_errors = Cache()
        return setup

    def calibrated(self, calibration: Calibration) -> "Setup":
        """A setup that had none, or a `part` of it, under a calibration of stated errors."""
        setup = copy(self)
        setup.calibration = calibration
        setup.calibrates_itself = False
        setup.chooses_bounding = False
        setup.network = self.network.calibrated(calibration)
        setup.noise = self.noise.scaled(calibration)
        setup.inflation = replace(self.inflation, factors=calibration.inflation(self.names))
        return setup

    @property
    def needs_matrix(self) -> bool:
        """Whether the operator of a function must be learned."""
        return Need.MATRIX in self.traits.needs or bool(self.calibration or self.static)

    @property
    def has_posterior(self) -> bool:
        return Supply.POSTERIOR in self.traits.supplies

    def start(self) -> Carry:
        posterior = attached(self.layout.dataset, POSTERIOR) if self.has_posterior else None
        return Carry(self.method.start(posterior or {}))

    def ensemble(
        self,
        layout: Layout,
        arrays: Mapping[str, np.ndarray],
        batch: Batch,
        maps: Mapping[str, Map] | None = None,
    ) -> Ensemble:
        """One batch of the members, as a matrix.

        Under a method's own model error, even a cell with no spread is uncertain.
        """
        noisy = Supply.MODEL_ERROR in self.traits.supplies
        ensemble = Ensemble(layout, arrays, batch, noisy or self.uncertain, self.transforms, maps)
        bounds = self._prior_bounds
        self.hold(ensemble, self._bounds(layout, arrays, batch) if bounds is None else bounds)
        return ensemble

    def hold(self, ensemble: Ensemble, bounds: Mapping[str, Bounds]) -> None:
        """Give it the ``bounds`` to keep. A named method only watches those that were detected."""
        ensemble.bounds = {
            k: ends for k, ends in bounds.items() if ends.stated or self.keeps_constraints
        }
        ensemble.watched = {k: ends for k, ends in bounds.items() if k not in ensemble.bounds}

    def _bounds(
        self, layout: Layout, arrays: Mapping[str, np.ndarray], batch: Batch
    ) -> dict[str, Bounds]:
        """The bounds that are stated, or that all these members keep."""
        bounds = {}
        for name in sorted(layout.bounds.keys() & arrays.keys() - layout.angles.keys()):
            values = layout.view(name, arrays[name], batch)
            if not (present := present_in(values)).all():
                values = np.where(present, values, np.nan)
            if limits := kept(layout.bounds[name], values):
                bounds[name] = limits
        return bounds

    def predict(self, ensemble: Ensemble, evaluated: FloatArray | None = None) -> Predicted:
        """The predictions at the entries of one batch. ``evaluated`` is for the whole table."""
        rows = self.assignment.rows(ensemble.batch)
        of_batch = None if evaluated is None else evaluated[rows]
        return self.network.predict(ensemble, rows, self.noise.error, of_batch)

    def evaluate(self, dataset: xr.Dataset) -> FloatArray | None:
        return evaluate_apart(self.network, self.assignment, dataset)

    def sound(
        self, ensemble: Ensemble, evaluated: FloatArray | None = None
    ) -> tuple[Ensemble, Predicted]:
        """As `predict`, without the members that lack a prediction or have blown up."""
        failed = ensemble.failed.copy()
        rows = self.assignment.rows(ensemble.batch)
        rows = rows[self.network.status[rows] == Status.USED]
        if evaluated is not None:
            values = evaluated[rows][:, ensemble.members]
            failed[ensemble.members] = lacking(values) | blown_up(values, self.noise.error[rows])
        else:
            predicted = self.predict(ensemble)
            if np.any(predicted.spread > 100 * predicted.error):
                values = predicted.anomalies + predicted.mean[:, None]
                failed[ensemble.members] = blown_up(values, predicted.error)
            if not failed.any():
                return ensemble, predicted
        if 0 < failed.sum() <= len(ensemble.members) - 2:
            ensemble = ensemble.without(failed)
        return ensemble, self.predict(ensemble, evaluated)

    def graph(self, ensemble: Ensemble) -> Markov | None:
        if self._graph["kind"] == "nearest":
            return None
        return self._markov.get(ensemble.key, lambda: markov_of(ensemble, self._graph))
