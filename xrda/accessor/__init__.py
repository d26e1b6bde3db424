"""The ``.da`` accessor. Each method hands over to a workflow, which is imported on first use."""

from __future__ import annotations

import inspect
from importlib.util import find_spec
from typing import TYPE_CHECKING

import xarray as xr

from xrda.accessor.analysis_verbs import AnalysisVerbs
from xrda.accessor.attaching_verbs import AttachingVerbs
from xrda.accessor.ensemble_verbs import EnsembleVerbs
from xrda.accessor.model_verbs import ModelVerbs
from xrda.accessor.shared_help import copy_help
from xrda.errors import InputError

if TYPE_CHECKING:
    from xrda.plot.plots import Plots


@xr.register_dataset_accessor("da")
@xr.register_dataarray_accessor("da")
class DataAssimilation(AttachingVerbs, AnalysisVerbs, ModelVerbs, EnsembleVerbs):
    """Ensemble data assimilation. No method changes its input; each returns a new Dataset.

    Parameters
    ----------
    data
        The Dataset or DataArray. xarray passes it in when you write ``ds.da``.

    Examples
    --------
    >>> import xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
    >>> print(repr(prior.da).splitlines()[1])
    Members: member (30)
    """

    def __repr__(self) -> str:
        from xrda.workflows.describe import describe

        return describe(self._named)

    def _repr_html_(self) -> str:
        from xrda.workflows.notebook import as_html

        return as_html(self._named)

    @property
    def plot(self) -> Plots:
        """Pictures, such as ``ds.da.plot.increment()``. ``ds.da.plot()`` is a summary.

        Returns
        -------
        Plots
            The pictures, as methods.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
        >>> figure = prior.da.assimilate(obs).da.plot()
        """
        if find_spec("matplotlib") is None:
            raise InputError("Plots need matplotlib: pip install 'xrda[plot]'.")
        from xrda.pipeline.single import as_members
        from xrda.plot.plots import Plots

        return Plots(as_members(self._dataset) if "obs_status" in self._dataset else self._dataset)


for _name, _verb in inspect.getmembers(DataAssimilation, inspect.isfunction):
    if not _name.startswith("_"):
        copy_help(DataAssimilation.assimilate, _verb)
