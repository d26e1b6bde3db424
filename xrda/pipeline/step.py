"""The update of one ensemble after another by one table of observations."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from xrda.arrays import FloatArray, IntArray, groups
from xrda.errors import InputError, warn
from xrda.grid.attachments import POSTERIOR, attach, attached, graph_of
from xrda.grid.layout import Batch, Layout
from xrda.kalman.problem import Cache, Memory, Update
from xrda.learning.learned_operator import Learner
from xrda.linalg.rows import Rows, cells_read, product
from xrda.methods.adaptive import AdaptiveStep, idle_step, typical_operator
from xrda.methods.adaptive_enkf import Belief
from xrda.methods.iewpf import equal_weights
from xrda.methods.mda import Steps
from xrda.methods.options import IEWPF, LETKF, AdaptiveEnKF, EnIF, Particle
from xrda.methods.piecewise import Piecewise, piecewise
from xrda.methods.update import Past, Settings, update
from xrda.observations.io.reading import read_table
from xrda.observations.ledger import AtObservations
from xrda.observations.network import Network, Predicted
from xrda.observations.noise import Noise
from xrda.observations.observation_operators import is_interpolation, repeated
from xrda.observations.table import Status, Table
from xrda.observations.transformed import in_scores
from xrda.pipeline.adjacency import markov_of
from xrda.pipeline.alerts import warn_of_collapse
from xrda.pipeline.assembly import problem_of
from xrda.pipeline.fitter import Fitter
from xrda.pipeline.request import Options
from xrda.pipeline.settings import resolve_inflation
from xrda.state.ensemble import Ensemble
from xrda.state.random_fields import covariance_root
from xrda.state.variable_transforms import resolve_transforms
from xrda.storage import attached_graphs, fits
from xrda.storage.calibrations import Calibration
from xrda.storage.results import MARK, with_diagnostics
from xrda.transforms.maps import Map

_CONTRADICTION = 2.5  # times the expected squared innovation, or that many times less


def table_for(obs: Any, layout: Layout, options: Options) -> Table:
    by_index = isinstance(options.obs_error, pd.Series) and isinstance(obs, pd.DataFrame)
    if by_index and not options.obs_error.index.equals(obs.index):
        raise InputError("obs_error has another index than the table. Use obs.assign(error=...).")
    named = is_interpolation(options.operator) and not getattr(options.method, "operator", None)
    return read_table(obs, layout, options.reading, anonymous=not named)


class Analysis:
    """In a cycle, ``per_time`` lists each time's entries, which a matrix operator is then for."""

    def __init__(
        self,
        layout: Layout,
        table: Table,
        options: Options,
        per_time: Sequence[IntArray] = (),
        reads_members: bool = True,
    ) -> None:
        options.check(layout)
        self.options, dataset, method = options, layout.dataset, options.method
        self.calibration, recipes = Calibration.of(dataset), fits.recipes_of(dataset)
        self.fitter = Fitter(layout, recipes) if recipes else None
        inflation, relaxation = resolve_inflation(options.inflation, list(layout.fields))
        if self.calibration:
            inflation *= self.calibration.inflation(layout)
        self._graph, self._markov = graph_of(dataset), Cache()
        if self._graph["kind"] == "precision" and reads_members:
            attached_graphs.require_same_members(layout)
        self._first, self._root = layout, Cache()
        self.transforms = resolve_transforms(options.transform, layout)
        self._settings = Settings(method, None, self._graph.get("neighbors"), inflation, relaxation)
        operator, obs_error, self.belief = options.operator, options.obs_error, None
        if isinstance(method, AdaptiveEnKF):
            self.belief = Belief(method, attached(dataset, POSTERIOR) or {})
            operator = typical_operator(method) if method.operator else operator
            obs_error = 1.0 if method.obs_error else obs_error
        if per_time and sparse.issparse(operator):
            operator = repeated(operator, per_time, len(table))
        self.network = Network(table, layout, operator, options.needs_places)
        learned = self.calibration.errors if self.calibration else None
        self.noise = Noise(table, layout, obs_error, self.network.candidates, learned)
        if self.noise.correlated and isinstance(method, LETKF):
            raise InputError(
                "LETKF needs independent observation errors. With correlated ones use "
                "method='enif', 'enkf' or 'etkf'."
            )
        self.at_observations = AtObservations(self.network)
        self.memory = Memory()
        self._own_errors = bool(self.belief or self.calibration or isinstance(method, IEWPF))
        self.learns_errors = bool(getattr(method, "obs_error", None))

    def forked(self) -> "Analysis":
        """A copy for one batch, which shares nothing that an update changes."""
        fork = copy(self)
        fork.network = self.network.forked()
        fork.at_observations = AtObservations(fork.network)
        fork.memory = Memory()
        fork._markov, fork._root = Cache(), Cache()
        fork.fitter = self.fitter and Fitter(self._first, self.fitter.recipes)
        return fork

    def ensemble(
        self,
        layout: Layout,
        arrays: Mapping[str, np.ndarray],
        batch: Batch,
        maps: Mapping[str, Map] | None = None,
    ) -> Ensemble:
        """Under a method's own model error, even a cell with no spread is uncertain."""
        noisy = getattr(self.options.method, "model_error", None) is not None
        return Ensemble(layout, arrays, batch, noisy, self.transforms, maps)

    def _model_error_root(self, ensemble: Ensemble, given: Any) -> Any:
        self._root.valid_for(ensemble.key)
        return self._root.get("Q", lambda: covariance_root(given, ensemble.layout, ensemble.active))

    def idle(self, ensemble: Ensemble, rng: np.random.Generator) -> Update | None:
        """The model error of a cycle that has no observations."""
        if self.belief and isinstance(self.options.method, AdaptiveEnKF):
            return idle_step(self.options.method, self.belief, ensemble, rng)
        if isinstance(method := self.options.method, IEWPF):
            root = self._model_error_root(ensemble, method.model_error)
            return Update(root @ rng.standard_normal(ensemble.anomalies.shape))
        model_error = self.calibration.model_error(ensemble, 0) if self.calibration else None
        if model_error is None:
            return None
        draws = model_error.draw(len(ensemble.members), rng)
        return Update(draws - draws.mean(axis=1, keepdims=True))

    def settings(self, ensemble: Ensemble) -> Settings:
        settings = self._settings
        if self._graph["kind"] != "nearest":
            self._markov.valid_for(ensemble.key)
            graph = self._markov.get("graph", lambda: markov_of(ensemble, self._graph))
            settings = replace(settings, graph=graph)
        return replace(settings, models=self.fitter.models(ensemble)) if self.fitter else settings

    def screen(self, view: Predicted) -> Predicted:
        error = self.noise.error
        if self.learns_errors:  # so the innovations are judged against one another alone
            innovation = self.network.table.values[view.rows] - view.mean
            error[view.rows] = np.median(np.abs(innovation)) if innovation.any() else 1.0
        return view.only(self.network.screen(view, error, self.options.outlier_threshold))

    def error(self, used: Predicted) -> FloatArray:
        """The observations' standard deviations, in the units of the view."""
        return self.noise.error[used.rows] * used.error_factor

    def scored(self, ensemble: Ensemble, used: Predicted, at_points: bool = True) -> Predicted:
        """A view with a linear operator, made one of the ensemble's scores if it has any."""
        if not ensemble.maps or used.operator is None:
            return used
        at_points = at_points and is_interpolation(self.options.operator)
        return in_scores(used, ensemble, self.network.table, self.error(used), at_points)

    def run(
        self,
        ensemble: Ensemble,
        offered: IntArray,
        view: Predicted,
        rng: np.random.Generator,
        past: Past | None = None,
        asynchronous: bool = False,
        weight: float = 1.0,
        steps: Steps | None = None,
    ) -> tuple[Update | None, Predicted]:
        """The update of the active cells followed by ``past``, if any, and the entries used.

        An ``asynchronous`` view holds values from earlier times. Methods that need a linear
        operator take only their innovations from it. In history matching, ``weight`` multiplies
        the observations' variance, and ``steps`` remembers the earlier ones.
        """
        used = self.screen(view)
        size = len(ensemble.anomalies)
        table = self.network.table
        if not (len(used.rows) and size):
            self.at_observations.add(view, 0 * view.anomalies)
            return None, used
        settings = self.settings(ensemble)
        method = self.options.method
        free = not (
            self.fitter or self.calibration or isinstance(method, EnIF | IEWPF | AdaptiveEnKF)
        )
        # Particles are weighed by the likelihood itself, which needs no stand-in.
        weighed = isinstance(method, Particle) and bool(ensemble.maps)
        by_values = weighed or (free and (used.operator is None or asynchronous))
        physical = used
        used = self.scored(ensemble, used, not (asynchronous or weighed))
        learned = used.operator is None and not free
        problem = problem_of(
            ensemble,
            used,
            table,
            self.noise,
            self.memory,
            by_values=by_values,
            learned=learned,
            superob=self.options.superob,
            weight=weight,
        )
        more: dict[str, float] = {}
        if learned:
            guided = getattr(method, "guided", False) and ensemble.sites.located.any()
            near = used.places(ensemble.layout.sites) if guided else None
            learner = steps.learner if steps else Learner()
            key = used.rows.tobytes(), ensemble.key
            problem, more = learner(problem, used.anomalies, near, key)
        if isinstance(method, IEWPF):
            if size < method.stages:
                raise InputError("The second stage needs two or more cells. Use IEWPF(stages=1).")
            root = self._model_error_root(ensemble, method.model_error)
            settings = replace(settings, prepared=partial(equal_weights, options=method, root=root))
        if steps:
            settings = replace(settings, prepared=partial(steps, settings=settings, weight=weight))
        if calibration := self.calibration:
            count = len(cells_read(problem.operator))
            model_error = self.memory.network.get(
                "Q", lambda: calibration.model_error(ensemble, count)
            )
            problem = replace(problem, model_error=model_error)
        if self.belief and isinstance(method, AdaptiveEnKF):
            settings = replace(
                settings, prepared=AdaptiveStep(method, self.belief, ensemble, table, offered, used)
            )
        if isinstance(problem.anomalies, Rows):
            pieces = piecewise(problem, settings, rng)
            return self._in_pieces(pieces, problem.anomalies, view, used), used
        found = update(problem, settings, rng, past)
        increments = found.increments
        kept = np.isin(view.rows, used.rows) if physical is not view else slice(None)
        if by_values:
            seen = np.full(view.anomalies.shape, np.nan)
            seen[kept] = increments[size : size + len(used.rows)]
            increments = np.delete(increments, np.s_[size : size + len(used.rows)], axis=0)
        elif learned:
            seen = np.full(view.anomalies.shape, np.nan)
            seen[kept] = problem.operator @ increments[:size]
            found.statistics.update(more)
        elif ensemble.maps:
            assert view.weights is not None
            seen = (
                view.weights @ ensemble.restored(increments) - view.mean[:, None] - view.anomalies
            )
        else:
            assert view.operator is not None
            seen = product(view.operator, increments[:size])
        self.at_observations.add(view, seen)
        return Update(increments, found.statistics | self._desroziers(physical, seen[kept])), used

    def _in_pieces(
        self, pieces: Piecewise, anomalies: Rows, view: Predicted, used: Predicted
    ) -> Update:
        assert view.operator is not None
        cells = cells_read(view.operator)
        seen = view.operator[:, cells] @ pieces(cells, anomalies[cells])
        self.at_observations.add(view, seen)
        more = self._desroziers(used, seen[np.isin(view.rows, used.rows)])
        return Update(np.empty((0, seen.shape[1])), pieces.statistics | more, pieces)

    def remembered(self, rows: IntArray) -> dict[str, np.ndarray]:
        """What became of some entries, for a checkpoint."""
        status = np.array([self.network.early[rows], self.network.later[rows]])
        return {
            "obs:rows": rows,
            "obs:status": status,
            "obs:sums": self.at_observations.sums[:, rows],
        }

    def learned(self) -> dict[str, Any]:
        return {
            "belief": self.belief and self.belief.state,
            "fits": self.fitter and self.fitter.latest,
        }

    def restore(
        self, learned: Mapping[str, Any], records: Iterable[Mapping[str, np.ndarray]]
    ) -> None:
        """The inverse of `learned` and `remembered`."""
        for record in records:
            rows = record["obs:rows"]
            self.network.early[rows], self.network.later[rows] = record["obs:status"]
            self.at_observations.sums[:, rows] = record["obs:sums"]
        if self.belief:
            self.belief.state = learned["belief"]
        if self.fitter:
            self.fitter.restore(learned["fits"])

    def _desroziers(self, used: Predicted, seen: FloatArray) -> dict[str, float]:
        table, found = self.network.table, {}
        innovation = table.values[used.rows] - used.mean
        shift = seen.sum(axis=1) / seen.shape[1]
        for key, at in groups(table.variable[used.rows]).items():
            if (name := table.names[key]) in self.network.layout.fields:
                explained, whole = (
                    innovation[at] @ one[at] / len(at) for one in (shift, innovation)
                )
                found[f"{name}_desroziers_prior_variance"] = float(explained)
                found[f"{name}_desroziers_obs_variance"] = float(whole - explained)
        return found

    def misfit(self, used: Predicted, chi2: float) -> float:
        """The mean squared innovation, in units of the variance that each was expected to have."""
        if self._own_errors:  # those errors are not in the spread, but in chi-square
            return chi2
        table, layout, inflation = self.network.table, self.network.layout, self._settings.inflation
        factors = dict(zip(layout.fields, inflation if inflation is not None else (), strict=False))
        by_variable = np.array([factors.get(name, 1.0) for name in table.names])
        expected = by_variable[table.variable[used.rows]] * used.spread**2 + self.error(used) ** 2
        return float(np.mean((table.values[used.rows] - used.mean) ** 2 / expected))

    def contradiction(self, used: Predicted, chi2: float) -> float | None:
        """The `misfit`, if it and chi-square are both too far from one for chance.

        Either alone misleads: a few broad patterns can sway the first, and a rank-deficient
        covariance the second.
        """
        if self._own_errors:
            return None
        count, misfit = len(used.rows), self.misfit(used, chi2)
        high, low = special.chdtri(count, [1e-4, 1 - 1e-4]) / count
        narrow = min(misfit, chi2) > max(_CONTRADICTION, high)
        return misfit if narrow or max(misfit, chi2) < min(1 / _CONTRADICTION, low) else None

    def finish(
        self,
        dataset: xr.Dataset,
        gridded: dict[str, Any],
        statistics: dict[str, Any],
        dims: tuple[str, ...],
        attrs: dict[str, Any],
        spends: bool = True,
    ) -> xr.Dataset:
        """The result, from updated members, diagnostics on the grid, and those along ``dims``."""
        error = np.full_like(self.noise.error, np.nan) if self.learns_errors else self.noise.error
        variables, coords = self.at_observations.variables(error)
        if self.belief and self.belief.grid and "posterior" in statistics:
            axes = self.belief.grid.axes
            if edges := self.belief.grid.at_edge(np.exp(self.belief.state["log_weights"])):
                warn(
                    f"The posterior of {edges} lies on the edge of its grid. Widen or refine grid=."
                )
            coords |= {name: (name, axis, {MARK: 1}) for name, axis in axes.items()}
            meaning = {"long_name": "posterior probability of each grid point", MARK: 1}
            variables["posterior"] = (*dims, *axes), statistics.pop("posterior"), meaning
        warn_of_collapse(statistics, self._first)
        result = with_diagnostics(dataset, variables | gridded, coords, statistics, dims, attrs)
        result = attached_graphs.after_update(result)
        if self.belief:
            result = attach(result, POSTERIOR, self.belief.state)
        if self.calibration and spends and np.any(self.network.status == Status.USED):
            result = self.calibration.after_use().attach_to(result)
        return self.fitter.attach_to(result) if self.fitter else result
