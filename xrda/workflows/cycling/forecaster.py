"""Carrying an ensemble from one time to the next."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import BoolArray, FloatArray
from xrda.cache import Cache
from xrda.covariance.operators import Covariance
from xrda.errors import InputError
from xrda.grid.layout import Layout
from xrda.state.ensemble import Ensemble, present_in
from xrda.state.random_fields import state_covariance
from xrda.state.variable_transforms import Transforms
from xrda.workflows.cycling.timetable import Timetable
from xrda.workflows.member_jobs import cause_of
from xrda.workflows.model_calls import Model, holding, run_model

Arrays = Mapping[str, np.ndarray]
_BLOWN_UP = 1e6


class Forecaster:
    """Runs the model between analyses.

    ``layout`` is that of the latest state, which the model may have lengthened.
    """

    def __init__(
        self,
        model: Model,
        layout: Layout,
        timetable: Timetable,
        vectorized: bool,
        transforms: Transforms,
    ) -> None:
        self._model = model
        self._timetable = timetable
        self._vectorized = vectorized
        self.first = self.layout = layout
        self._transforms = transforms
        self._layouts = {self._shapes(self.arrays(layout.dataset)): layout}
        self._noise = Cache[Covariance]()
        self.first_error = ""

    def arrays(self, state: xr.Dataset) -> dict[str, np.ndarray]:
        return {name: state.variables[name].values for name in self.layout.fields}

    def _shapes(self, arrays: Arrays) -> tuple[Any, ...]:
        return tuple(arrays[name].shape for name in self.layout.fields)

    def layout_of(self, arrays: Arrays, state: xr.Dataset, latest: bool = False) -> Layout:
        """The layout of arrays from now or earlier.

        Dimensions grow only at their ends.

        For the ``latest``, the levels and positions are read again if the model has moved them.
        """
        known = self._layouts.get(shapes := self._shapes(arrays))
        if known is None or (latest and not known.describes(state)):
            part: dict[str, slice] = {}
            for name, values in arrays.items():
                part.update(zip(self.layout.dims[name], map(slice, values.shape), strict=True))
            # Only the grid is of use later, so the members' memory is let go.
            blank = {
                name: np.broadcast_to(array.flat[0], array.shape) for name, array in arrays.items()
            }
            cut = state.isel(part)
            kept = {k: cut.variables[k].values.copy() for k in self.layout.supports if k in cut}
            columns = bool(self.first.column_dims)
            self._layouts[shapes] = Layout(holding(cut, blank | kept), columns=columns)
        return self._layouts[shapes]

    def advance(
        self,
        state: xr.Dataset,
        start: float,
        end: float,
        past: Sequence[Arrays],
        rng: np.random.Generator,
    ) -> tuple[xr.Dataset, BoolArray]:
        """The state at ``end``, in arrays of its own, and which members had to be drawn anew."""
        before = self.arrays(state)
        if end > start:
            times = self._timetable.native([start, end])
            state, error = run_model(
                self._model, state, self.layout, tuple(times), rng, self._vectorized
            )
            state.variables[self._timetable.name].data = np.asarray(times[1])
            self.first_error = self.first_error or (cause_of(error) if error else "")
        else:
            state = holding(state, {name: values.copy() for name, values in before.items()})
        arrays = self.arrays(state)
        self.layout = self.layout_of(arrays, state, latest=True)
        failed = _failed_members(self.layout, arrays, before)
        self.redraw(state, failed, past, rng)
        return state, failed

    def redraw(
        self, state: xr.Dataset, failed: BoolArray, past: Sequence[Arrays], rng: np.random.Generator
    ) -> None:
        """Replace the ``failed`` members in place."""
        arrays = self.arrays(state)
        if np.count_nonzero(~failed) < 2:
            raise InputError(
                f"At {state[self._timetable.name].values}, {failed.sum()} of {len(failed)} members "
                "have NaN, infinite or absurd values. The model is unstable: shorten its step, or "
                "inflate less."
            )
        if failed.any():
            weights = _replacement(failed, rng)
            if self._transforms:  # only averages with positive weights keep within bounds
                weights = rng.dirichlet(
                    np.full(len(weights.T), 0.5 / len(weights.T) ** 0.5), len(weights)
                )
            # Their past is redrawn with them, or a smoother would pair unrelated states.
            for name, values in (item for members in (arrays, *past) for item in members.items()):
                members = np.moveaxis(
                    values, self.layout.dims[name].index(self.layout.member_dim), 0
                )
                members[failed] = np.tensordot(weights, members[~failed], axes=1)

    def add_noise(self, state: xr.Dataset, model_error: Any, rng: np.random.Generator) -> None:
        layout = self.layout
        arrays = self.arrays(state)
        every = np.ones(layout.size, dtype=bool)
        covariance = self._noise.get(layout, lambda: state_covariance(model_error, layout, every))
        draws = covariance.draw(layout.dataset.sizes[layout.member_dim], rng)
        if self._transforms or layout.has_masks or layout.angles:
            ensemble = Ensemble(layout, arrays, {}, True, self._transforms)
            return ensemble.add(draws[ensemble.active][:, ensemble.members], arrays)
        for name, cells in layout.cells.items():
            target = layout.view(name, arrays[name], {})
            np.add(target, draws[cells].reshape(target.shape), out=target, casting="same_kind")
        return None


def _failed_members(layout: Layout, arrays: Arrays, before: Arrays) -> BoolArray:
    """Members with no value where another has one now, or where every member had one before;
    and those that are a million times larger than most."""
    failed = np.zeros(layout.dataset.sizes[layout.member_dim], dtype=bool)
    for name, values in arrays.items():
        axis = layout.dims[name].index(layout.member_dim)
        size = np.fmax.reduce(np.abs(np.moveaxis(values, axis, 0).reshape(len(failed), -1)), axis=1)
        usual = max(np.sort(size)[len(size) // 2], 1.0)
        failed |= (size > _BLOWN_UP * usual) & (size < 1e19)
        if not (present := present_in(values)).all():
            expected = present.any(axis, keepdims=True)
            if not expected.any() and np.isfinite(before[name]).any():
                expected = ~expected
            failed |= np.moveaxis(expected & ~present, axis, 0).reshape(len(failed), -1).any(axis=1)
    return failed


def _replacement(failed: BoolArray, rng: np.random.Generator) -> FloatArray:
    """Weights on the other members that draw each failed one from their normal distribution."""
    left = int(np.count_nonzero(~failed))
    noise = rng.standard_normal((int(failed.sum()), left))
    return 1 / left + (noise - noise.mean(axis=1, keepdims=True)) / np.sqrt(left - 1)
