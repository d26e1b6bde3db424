"""``ds.da.plot``."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xrda.grid.layout import Layout
from xrda.pipeline.single import STAND_IN
from xrda.plot import charts, covariances, response_series, vertical_cuts
from xrda.plot.markers import mark_observations
from xrda.plot.scene import Scene, literal, require_result, variable_of
from xrda.state.ensemble import present_in
from xrda.storage.results import without_diagnostics
from xrda.storage.summaries import misfits


def _share_scale(prior: Any, analysis: Any) -> None:
    if hasattr(prior, "get_clim"):
        ends = [*prior.get_clim(), *analysis.get_clim()]
        analysis.set_cmap(prior.get_cmap())
        for artist in (prior, analysis):
            artist.set_clim(min(ends), max(ends))
    else:
        ends = [*prior.axes.get_ylim(), *analysis.axes.get_ylim()]
        for line in (prior, analysis):
            line.axes.set_ylim(min(ends), max(ends))


class Plots:
    """Pictures of an ensemble or a result. Calling this draws the `summary`.

    Each takes the ``variable``, which may be left out if there is only one, and ``ax``. Further
    keywords go to xarray's or matplotlib's function, whose artist is returned. Maps show the last
    time and the first level; select others beforehand with ``sel``.

    Parameters
    ----------
    dataset
        What to draw. ``ds.da.plot`` passes it in.

    Examples
    --------
    >>> import pandas as pd, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
    >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
    >>> analysis = prior.da.assimilate(obs, seed=0)
    >>> figure = analysis.da.plot()
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def _map(
        self,
        kind: str,
        variable: str | None,
        ax: Axes | None,
        observations: bool,
        style: dict[str, Any],
    ) -> Any:
        scene = Scene.of(self._dataset, variable)
        members = scene.members.compute()
        dim = scene.layout.member_dim
        name = scene.name
        members = members.where(present_in(members.values)).astype(float, keep_attrs=True)
        if kind == "increment":
            require_result(scene.dataset, f"{name}_increment")
            field = scene.dataset[f"{name}_increment"]
            style = {"center": 0} | style
        elif kind == "spread":
            field = members.std(dim, ddof=1)
        else:
            field = members.mean(dim)
            if kind == "prior" and f"{name}_increment" in scene.dataset:
                field = field - scene.dataset[f"{name}_increment"]
        field = field.rename(name).drop_attrs(deep=False).assign_attrs(members.attrs)
        artist = scene.draw(field, ax, f"{kind.capitalize()} of {name}", **style)
        if observations:
            colours = artist if kind == "increment" else None
            mark_observations(scene, artist.axes, kind in ("prior", "analysis"), colours)
        return artist

    def prior(
        self,
        variable: str | None = None,
        *,
        ax: Axes | None = None,
        observations: bool = True,
        **style: Any,
    ) -> Any:
        """The mean before the update, with the observations on it. Rejected ones are crosses.

        Parameters
        ----------
        variable
            The one to draw; needed only if there are several.
        observations
            Whether to mark them.
        ax, style
            The axes, and further keywords for xarray or matplotlib.

        Returns
        -------
        matplotlib artist
            What was drawn.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
        >>> analysis = prior.da.assimilate(obs, seed=0)
        >>> artist = analysis.da.plot.prior(figsize=(6, 3))
        """
        return self._map("prior", variable, ax, observations, style)

    def analysis(
        self,
        variable: str | None = None,
        *,
        ax: Axes | None = None,
        observations: bool = True,
        **style: Any,
    ) -> Any:
        """The members' mean.

        Parameters
        ----------
        variable
            The one to draw; needed only if there are several.
        observations
            Whether to mark them.
        ax, style
            The axes, and further keywords for xarray or matplotlib.

        Returns
        -------
        matplotlib artist
            What was drawn.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
        >>> analysis = prior.da.assimilate(obs, seed=0)
        >>> artist = analysis.da.plot.analysis(figsize=(6, 3))
        """
        return self._map("analysis", variable, ax, observations, style)

    def increment(
        self,
        variable: str | None = None,
        *,
        ax: Axes | None = None,
        observations: bool = True,
        **style: Any,
    ) -> Any:
        """The analysis mean minus the prior mean, with the stations coloured by innovation.

        Parameters
        ----------
        variable
            The one to draw; needed only if there are several.
        observations
            Whether to mark them.
        ax, style
            The axes, and further keywords for xarray or matplotlib.

        Returns
        -------
        matplotlib artist
            What was drawn.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
        >>> analysis = prior.da.assimilate(obs, seed=0)
        >>> artist = analysis.da.plot.increment(figsize=(6, 3))
        """
        return self._map("increment", variable, ax, observations, style)

    def spread(
        self,
        variable: str | None = None,
        *,
        ax: Axes | None = None,
        observations: bool = True,
        **style: Any,
    ) -> Any:
        """The members' standard deviation.

        Parameters
        ----------
        variable
            The one to draw; needed only if there are several.
        observations
            Whether to mark them.
        ax, style
            The axes, and further keywords for xarray or matplotlib.

        Returns
        -------
        matplotlib artist
            What was drawn.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
        >>> analysis = prior.da.assimilate(obs, seed=0)
        >>> artist = analysis.da.plot.spread(figsize=(6, 3))
        """
        return self._map("spread", variable, ax, observations, style)

    def section(
        self,
        variable: str | None = None,
        *,
        at: Mapping[str, float] | None = None,
        ax: Axes | None = None,
        **style: Any,
    ) -> Any:
        """The increment at every level, along the grid line that one coordinate picks.

        Parameters
        ----------
        variable
            The one to draw; needed only if there are several.
        at
            Such as ``{"lat": 10}``. By default the section goes through the largest increment.
        ax, style
            The axes, and further keywords for xarray or matplotlib.

        Returns
        -------
        matplotlib artist
            What was drawn.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state().expand_dims(depth=[0.0, 2.0, 5.0])
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5], "depth": 2.0, "u": 1.0, "error": 0.5})
        >>> analysis = prior.da.assimilate(obs, seed=0)
        >>> artist = analysis.da.plot.section(figsize=(6, 3))
        """
        return vertical_cuts.section(self._dataset, variable, at, ax, style)

    def profile(
        self,
        variable: str | None = None,
        *,
        at: Mapping[str, float] | None = None,
        ax: Axes | None = None,
        **style: Any,
    ) -> Any:
        """The increment at every level of one column, beside the spread before and after.

        Parameters
        ----------
        variable
            The one to draw; needed only if there are several.
        at
            The place, by its coordinates. By default that of the largest increment.
        ax, style
            The axes, and further keywords for xarray or matplotlib.

        Returns
        -------
        matplotlib artist
            What was drawn.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state().expand_dims(depth=[0.0, 2.0, 5.0])
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5], "depth": 2.0, "u": 1.0, "error": 0.5})
        >>> analysis = prior.da.assimilate(obs, seed=0)
        >>> artist = analysis.da.plot.profile(at={"x": 5}, figsize=(3, 4))
        """
        return vertical_cuts.profile(self._dataset, variable, at, ax, style)

    def rank_histogram(
        self,
        variable: str | None = None,
        *,
        truth: Any = None,
        ax: Axes | None = None,
        **style: Any,
    ) -> Any:
        """The ranks of a ``truth`` among the members, or those in a result of `verify`.

        Parameters
        ----------
        variable
            The one to draw; needed only if there are several.
        truth
            A field or observations, as for `verify`.
        ax, style
            The axes, and further keywords for xarray or matplotlib.

        Returns
        -------
        matplotlib artist
            What was drawn.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
        >>> bars = prior.da.plot.rank_histogram(truth=obs, figsize=(6, 3))
        """
        scores = self._dataset if truth is None else self._dataset.da.verify(truth)
        return charts.rank_histogram(scores, variable, ax, style)

    def innovations(
        self, variable: str | None = None, *, ax: Axes | None = None, **style: Any
    ) -> Any:
        """The observations' departures from the prior and the analysis, against those expected.

        Parameters
        ----------
        variable
            The one to draw; needed only if there are several.
        ax, style
            The axes, and further keywords for xarray or matplotlib.

        Returns
        -------
        matplotlib artist
            What was drawn.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
        >>> analysis = prior.da.assimilate(obs, seed=0)
        >>> drawn = analysis.da.plot.innovations(figsize=(6, 3))
        """
        return charts.innovations(self._dataset, variable, ax, style)

    def correlation(
        self, variable: str | None = None, *, ax: Axes | None = None, **style: Any
    ) -> Any:
        """The members' correlation by distance, against the attached fit's or the default's.

        Parameters
        ----------
        variable
            The one to draw; needed only if there are several.
        ax, style
            The axes, and further keywords for xarray or matplotlib.

        Returns
        -------
        matplotlib artist
            What was drawn.

        Examples
        --------
        >>> import xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> drawn = prior.da.plot.correlation(figsize=(6, 3))
        """
        return covariances.correlation(self._dataset, variable, ax, style)

    def graph(self, variable: str | None = None, *, ax: Axes | None = None, **style: Any) -> Any:
        """The precision graph within one level. Long edges are fainter, and one cell's are red.

        Parameters
        ----------
        variable
            The one to draw; needed only if there are several.
        ax, style
            The axes, and further keywords for xarray or matplotlib.

        Returns
        -------
        matplotlib artist
            What was drawn.

        Examples
        --------
        >>> import xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> drawn = prior.da.plot.graph(figsize=(6, 3))
        """
        return covariances.graph(self._dataset, variable, ax, style)

    def influence(
        self,
        variable: str | None = None,
        *,
        at: Mapping[str, float] | None = None,
        method: Any = "enif",
        ax: Axes | None = None,
        **style: Any,
    ) -> Any:
        """The correlation of the cell nearest ``at`` with the rest, as ``method`` sees it.

        Drawn from the prior, it is the shape of the increment from one observation there.

        Parameters
        ----------
        variable
            The one to draw; needed only if there are several.
        at
            The place, by its coordinates.
        method
            As for `assimilate`.
        ax, style
            The axes, and further keywords for xarray or matplotlib.

        Returns
        -------
        matplotlib artist
            What was drawn.

        Examples
        --------
        >>> import xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> artist = prior.da.plot.influence(at={"x": 5}, figsize=(6, 3))
        """
        return covariances.influence(self._dataset, variable, at, method, ax, style)

    def series(self, variable: str | None = None, *, ax: Axes | None = None, **style: Any) -> Any:
        """A parameter, a selected cell or a statistic along time; by default the misfit.

        The band holds 80% of the members, or 95% of the adaptive filter's posterior.

        Parameters
        ----------
        variable
            A variable, with one place selected, or a statistic. Observations of that place are
            dots.
        ax, style
            The axes, and further keywords for xarray or matplotlib.

        Returns
        -------
        matplotlib artist
            What was drawn.

        Examples
        --------
        >>> import xrda
        >>> model = xrda.models.Lorenz63()
        >>> start = model.initial_state()
        >>> truth, obs = xrda.models.twin_experiment(model, start, [0.1, 0.2], obs_error=1, seed=0)
        >>> analyses = start.da.sample(1.0, members=10, seed=0).da.cycle(model, obs, "etkf")
        >>> lines = analyses.da.plot.series("x", figsize=(6, 3))
        """
        return charts.series(self._dataset, variable, ax, style)

    def posterior(
        self, variable: str | None = None, *, ax: Axes | None = None, **style: Any
    ) -> Any:
        """The distribution of one parameter or selected cell, at the first and the last time.

        Parameters
        ----------
        variable
            The one to draw; needed only if there are several.
        ax, style
            The axes, and further keywords for xarray or matplotlib.

        Returns
        -------
        matplotlib artist
            What was drawn.

        Examples
        --------
        >>> import xrda
        >>> model = xrda.models.Lorenz63()
        >>> start = model.initial_state()
        >>> truth, obs = xrda.models.twin_experiment(model, start, [0.1, 0.2], obs_error=1, seed=0)
        >>> analyses = start.da.sample(1.0, members=10, seed=0).da.cycle(model, obs, "etkf")
        >>> drawn = analyses.da.plot.posterior("x", figsize=(6, 3))
        """
        return charts.posterior(self._dataset, variable, ax, style)

    def responses(self, by: str | list[str] | None = None) -> Figure:
        """A history match's members against the data, before and after. The worst fit comes first.

        Parameters
        ----------
        by
            The table's columns whose values each get a panel; by default all those in words.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, with at most 24 panels.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> measured = pd.DataFrame({"site": ["A", "B"], "value": [0.8, 0.2], "error": 0.1})
        >>> matched = prior.da.history_match(lambda state: state.u.isel(x=[3, 9]), measured, seed=0)
        >>> figure = matched.da.plot.responses("site")
        """
        return response_series.responses(self._dataset, by)

    def summary(self, variable: str | None = None, *, truth: Any = None) -> Figure:
        """One page on a result: maps, innovations, and the ranks of a ``truth`` if it is given.

        Parameters
        ----------
        variable
            The one to draw; needed only if there are several.
        truth
            A field or observations, as for `verify`.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
        >>> analysis = prior.da.assimilate(obs, seed=0)
        >>> figure = analysis.da.plot.summary()
        """
        dataset = self._dataset
        require_result(dataset, "obs_status")
        layout = Layout(without_diagnostics(dataset))
        located = [name for name, field in layout.fields.items() if field.horizontal]
        observed = [name for name in located if name in dataset["obs_variable"].values]
        name = variable_of(
            layout, variable or [*observed, *located, *layout.fields][0], located=False
        )
        panels: list[Any] = []
        if name in located:
            changed = (
                [self.prior, self.analysis, self.increment]
                if f"{name}_increment" in dataset
                else [self.analysis]
            )
            panels += [partial(draw, name) for draw in (*changed, self.spread)]
        elif layout.fields[name].size == 1:
            panels.append(partial(self.posterior, name))
        panels.append(self.innovations)
        if truth is not None:
            panels.append(partial(self.rank_histogram, name, truth=truth))
        elif charts.has_one_series(dataset):
            panels.append(self.series)
        elif name in located and layout.member_dim != STAND_IN:
            panels.append(partial(self.correlation, name))
        rows = -(-len(panels) // 3)
        columns = min(len(panels), 3)
        figure = plt.figure(figsize=(5 * columns, 4 * rows), layout="constrained")
        artists = [
            draw(ax=figure.add_subplot(rows, columns, number))
            for number, draw in enumerate(panels, 1)
        ]
        if name in located and f"{name}_increment" in dataset:
            _share_scale(*artists[:2])
        used = int((dataset["obs_status"] == 0).sum())
        method = dataset.attrs.get("xrda_method", "analysis")
        title = f"{method}: {used:,} of {dataset.sizes['obs']:,} observations used"
        if np.isfinite(error := misfits(dataset).get(name, {}).get("left out", np.nan)):
            title += f"; RMS error of {name} at observations left out {error:.3g}"
        figure.suptitle(literal(title))
        return figure

    __call__ = summary
