"""What all regions must agree on, found on a coarse sample of the whole state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from dask._task_spec import TaskRef

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.grid.bounds import Bounds, kept
from xrda.grid.outline import Outline
from xrda.linalg.parallel import serial_blas
from xrda.linalg.rows import cells_read
from xrda.methods.options import EnIF
from xrda.methods.registry import as_square_root, build
from xrda.pipeline.judging.verdicts import agrees
from xrda.pipeline.model_errors import beyond_area, drawn_anywhere
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import step
from xrda.state.ensemble import Ensemble, present_in
from xrda.state.gaps import Gaps
from xrda.storage.calibrations import Calibrated, Calibration
from xrda.transforms.kinds import Transform
from xrda.transforms.maps import Map, fit_map
from xrda.workflows.assimilate import (
    Outcome,
    calls_for_calibration,
    does_harm,
    outcome_of,
    warn_of_calibrations,
)
from xrda.workflows.calibrating.estimates import Estimates, Wishes
from xrda.workflows.calibrating.innovations import Analysis, Collector
from xrda.workflows.regions.picks import Held
from xrda.workflows.regions.stages import GraphStage


@dataclass(frozen=True)
class Survey:
    """What all regions must agree on.

    ``unused`` are the members that are missing or have failed. The variables that are ``woken``
    have no spread, but have model error. ``errors`` say for each whether its bias is confined.
    """

    outline: Outline
    unused: BoolArray
    gaps: Gaps
    transforms: Mapping[str, Transform] = field(default_factory=dict)
    maps: Mapping[str, Map] = field(default_factory=dict)
    woken: tuple[str, ...] = ()
    bounds: Mapping[str, Bounds] = field(default_factory=dict)
    keeping: tuple[str, ...] = ()  # the variables whose bounds are more than watched
    errors: Mapping[str, tuple[Calibrated, bool]] = field(default_factory=dict)
    seed: tuple[int, ...] = ()
    models: Sequence[type] = ()  # of covariances, so that every worker knows a user's own
    learned: Calibration | None = None  # of its own accord

    @classmethod
    def of(cls, outline: Outline, sample: Held, failed: BoolArray | None = None) -> Self:
        """A survey of the members and the masks alone."""
        excerpt = outline.excerpt(sample.numbers)
        ensemble = Ensemble(excerpt, sample.arrays(excerpt), {}, failed=failed)
        ensemble.patchy = 0  # the blocks count those cells
        (gaps := Gaps(outline)).note(ensemble)
        used = np.isin(np.arange(sample.values.shape[1]), ensemble.members)
        values = sample.values[:, used if used.any() else slice(None)]
        constant = np.where(np.all(values == values[:, :1], axis=1), values[:, 0], np.nan)
        return cls(outline.settled(constant, excerpt), ~used, gaps)

    def ensemble(self, held: Held) -> Ensemble:
        excerpt = self.outline.excerpt(held.numbers)
        return self.ensemble_of(excerpt, held.arrays(excerpt))

    def ensemble_of(self, excerpt: Outline, arrays: Mapping[str, np.ndarray]) -> Ensemble:
        transforms = {
            name: transform for name, transform in self.transforms.items() if name in excerpt.fields
        }
        maps = {name: self.maps[name] for name in transforms}
        return Ensemble(excerpt, arrays, {}, self.woken, transforms, maps, self.unused)

    def observing(self, part: Setup, *held: Held) -> tuple[Setup, Ensemble]:
        """A `Setup.part` made whole, and the members at the cells that its entries read."""
        ensemble = self.ensemble(Held.among(cells_read(part.network.weights), *held))
        assert isinstance(ensemble.layout, Outline)
        setup = part.on(self.outline, ensemble.layout)
        return setup.calibrated(self.learned) if self.learned else setup, ensemble

    def analysing(self, part: Setup, held: Held) -> tuple[Setup, Ensemble]:
        """The same for an update of all the cells ``held``."""
        ensemble = self.ensemble(held)
        assert isinstance(ensemble.layout, Outline)
        setup = part.on(self.outline, ensemble.layout)
        setup = setup.calibrated(self.learned) if self.learned else setup
        # Neighbouring regions could not draw the same noise for the observations that they share.
        setup.method = build(as_square_root(setup.method.options), setup.method.context)
        setup.hold(
            ensemble, {k: ends for k, ends in self.bounds.items() if k in ensemble.layout.cells}
        )
        return setup, ensemble

    def limits(self, ensemble: Ensemble) -> dict[str, Bounds]:
        """The limits that rounding must not break: of the transforms, and any that are kept."""
        limits = {name: Bounds(fitted.lower, fitted.upper) for name, fitted in self.maps.items()}
        limits |= {name: ends for name, ends in self.bounds.items() if name in self.keeping}
        return {name: ends for name, ends in limits.items() if name in ensemble.layout.cells}

    @staticmethod
    def numbers(ensemble: Ensemble) -> IntArray:
        """The numbers of the ensemble's cells in the whole state."""
        assert isinstance(ensemble.layout, Outline)
        return ensemble.layout.numbers

    def draws(self, ensemble: Ensemble) -> FloatArray | None:
        """Model error at the active cells, which is the same in any excerpt."""
        draws = np.zeros(ensemble.anomalies.shape) if self.errors else None
        for name in self.errors.keys() & ensemble.layout.fields.keys() if self.errors else ():
            assert draws is not None
            calibrated, confined = self.errors[name]
            draws[ensemble.rows(name)] = drawn_anywhere(
                calibrated, ensemble, name, confined, self.seed
            )
        return draws


def _extremes(block: Any) -> tuple[float, float]:
    values = (block := np.asarray(block))[present_in(block)]
    return values.min(initial=np.inf), values.max(initial=-np.inf)


def _by_name(names: list[str], *extremes: tuple[float, float]) -> dict[str, FloatArray]:
    ends = np.array(extremes, dtype=float).reshape(-1, 2)
    owners = np.array(names)
    return {k: np.array([ends[owners == k, 0].min(), ends[owners == k, 1].max()]) for k in {*names}}


def extremes(stage: GraphStage, arrays: Mapping[str, Any]) -> TaskRef:
    """A task for each array's least and greatest value, which a sample would miss."""
    chunks = [
        (name, position)
        for name, array in arrays.items()
        for position in np.ndindex(array.numblocks)
    ]
    of_chunks = [
        stage.task(_extremes, stage.chunk(arrays[name], position)) for name, position in chunks
    ]
    return stage.task(_by_name, [name for name, _ in chunks], *of_chunks)


def _fitted(transform: Transform, name: str, values: FloatArray, ends: FloatArray) -> Map:
    # What lies beyond a bound may be under a mask. If it is not, the block that has it says so.
    bounds = getattr(transform, "lower", None), getattr(transform, "upper", None)
    ends = np.clip(ends, *bounds) if bounds != (None, None) else ends
    pooled = np.append(values[np.isfinite(values)], ends[np.isfinite(ends)])
    return fit_map(
        transform, name, pooled[:, None] if len(pooled) else np.ones((1, 1)), np.empty(0, int)
    )


@serial_blas()
def _unasked(
    survey: Survey, part: Setup, coarse: Held, read: Held, kinds: Mapping[str, str | None]
) -> Calibration | None:
    """The calibration that an analysis of the cells that are read calls for, if any."""
    setup, ensemble = survey.observing(part, read)
    predicted = setup.predict(ensemble)
    expected = predicted.spread**2 + predicted.error**2
    several_sources = len(setup.table.origins[1]) > 1
    if not len(expected) or (
        agrees(float(np.mean(predicted.innovation**2 / expected))) and not several_sources
    ):
        return None
    setup.method = build(EnIF(hybrid=0, deterministic=True), setup.method.context)

    def outcomes(under: Setup) -> list[Outcome]:
        rng = np.random.default_rng(0)
        result = step(under, ensemble, under.predict(ensemble), under.start(), rng)
        return [outcome_of(under, result, survey.gaps)]

    if not calls_for_calibration(setup, plain := outcomes(setup), None):
        return None
    collector = Collector(setup, kinds, 1)
    entries = np.arange(len(setup.table))
    collector.add(
        Analysis(
            setup=setup,
            ensemble=ensemble,
            predicted=predicted,
            entries=entries,
            sample=survey.ensemble(coarse),
        )
    )
    calibration = Estimates(setup, collector, kinds, Wishes(unasked=True)).calibration()
    calibrated = setup.calibrated(calibration)
    useless = not calibration.variables or does_harm(calibrated, outcomes(calibrated), setup, plain)
    return None if useless else calibration


def surveyed(
    outline: Outline,
    part: Setup,
    seed: tuple[int, ...],
    ends: Mapping[str, FloatArray],
    coarse: Held,
    read: Held,
    kinds: Mapping[str, str | None] | None,
    models: list[type],
) -> Survey:
    """Survey a sample of the state.

    ``part`` has some entries from all over the grid, and ``read`` the cells that they read.

    With the ``kinds`` of their errors, it calibrates if they call for that.
    """
    both = Held.among(np.union1d(coarse.numbers, read.numbers), coarse, read)
    survey = Survey.of(outline, both)
    if len(read.numbers):
        setup, ensemble = survey.observing(part, read)
        if (failed := setup.sound(ensemble)[0].failed & ~survey.unused).any():
            survey = Survey.of(outline, both, failed)
    sample = survey.ensemble(coarse)
    maps = {
        name: _fitted(
            transform,
            name,
            sample.values(name) if name in sample.layout.cells else ends[name],
            ends[name],
        )
        for name, transform in part.transforms.items()
    }
    survey = replace(survey, transforms=part.transforms, maps=maps)
    if (
        kinds is not None
        and len(read.numbers)
        and (learned := _unasked(survey, part, coarse, read, kinds))
    ):
        survey = replace(survey, learned=learned)
        part = part.on(outline).calibrated(learned)
    ensemble = survey.ensemble(both)
    errors = {}
    calibration = part.calibration
    woken = [
        k
        for k in part.uncertain
        if k in ensemble.layout.cells and not ensemble.anomalies[ensemble.rows(k)].size
    ]
    if calibration:
        calibration.check(ensemble)
        for name in (
            () if calibration.applied else {*calibration.with_model_error} & {*sample.layout.cells}
        ):
            calibrated = calibration.variables[name]
            errors[name] = (
                calibrated,
                beyond_area(calibrated, sample.layout.sites[sample.layout.cells[name]]),
            )
    limits = {name: kept(outline.bounds[name], ends[name]) for name in outline.bounds}
    bounds = {name: ends for name, ends in limits.items() if ends and name not in outline.angles}
    # Said here, since the members may be computed without their diagnostics.
    survey.gaps.report(of_every_analysis=False)
    warn_of_calibrations([survey.learned] if survey.learned else [])
    return replace(
        survey,
        woken=tuple(woken),
        bounds=bounds,
        keeping=tuple(k for k, ends in bounds.items() if ends.stated or part.keeps_constraints),
        errors=errors,
        seed=seed,
        models=models,
    )
