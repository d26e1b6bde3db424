"""The verbs that draw members, or describe their distribution."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import xarray as xr

from xrda.accessor.argument_types import (
    Prior,
    Seed,
    Transforms,
)
from xrda.accessor.wrapped import Wrapped

if TYPE_CHECKING:
    pass


class EnsembleVerbs(Wrapped):
    def sample(
        self,
        covariance: Prior | Mapping[str, Prior],
        *,
        members: int,
        seed: Seed = None,
        centered: bool = False,
        transform: Transforms = None,
    ) -> xr.Dataset:
        """Make an ensemble of Gaussian random fields around this field, along ``member``.

        Parameters
        ----------
        covariance
            A model, whose variance is 1 unless given, or the standard deviation of independent
            noise. A dict gives one for each variable that is to have members. With a
            `SelectionGaussian` the result is the Gaussian pair, which `select` then conditions.
        members
            How many to draw.
        seed
            Fixes the draws. The one used is recorded as the attribute ``xrda_seed``.
        centered
            Make the ensemble mean exactly this field, at the price of the members' independence.
        transform
            As for `assimilate`. The covariance is of the transformed field.

        Returns
        -------
        xarray.Dataset
            The members.

        Examples
        --------
        >>> import xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> dict(prior.sizes)
        {'member': 30, 'x': 20}
        """
        from xrda.pipeline.seeds import resolve_seed
        from xrda.workflows.sample import sample

        return sample(
            self._under(transform), covariance, members, resolve_seed(seed), centered, transform
        )

    def select(
        self,
        *,
        members: int | None = None,
        structured: bool = False,
        chains: int = 4,
        sweeps: int = 10,
        block: int = 6,
        seed: Seed = None,
    ) -> xr.Dataset:
        """Condition members drawn from a `SelectionGaussian` on their selection set.

        It comes last: on what `sample` gave for the prior, or after any updates for the posterior.
        The result has ``selection_acceptance`` and ``selection_rhat``.

        Parameters
        ----------
        members
            How many to draw; by default as many as there are.
        structured
            Says that the variable is still the field that was drawn: a parameter, or the first
            time of a smoother. The auxiliary field then follows from it by formula, and far fewer
            members suffice. Otherwise they must be about ten times as many as the cells.
        chains, sweeps, block
            Independent chains; pairs of moves between two draws, at least; steps that a move
            proposes at once. More of any helps the chains to mix, and costs as much more.
        seed
            Fixes the draws. The one used is recorded as the attribute ``xrda_seed``.

        Returns
        -------
        xarray.Dataset
            Members of the selection-Gaussian field.

        Examples
        --------
        >>> import numpy as np, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> gap = [(-np.inf, -0.5), (0.5, np.inf)]
        >>> model = xrda.SelectionGaussian(xrda.Gaussian(range=3), coupling=0.7, intervals=gap)
        >>> pair = field.da.sample(model, members=40, seed=0)
        >>> selected = pair.da.select(structured=True, seed=0)
        >>> bool(abs(selected.u_auxiliary).min() >= 0.5)
        True
        """
        from xrda.pipeline.seeds import resolve_seed
        from xrda.stats.selection_sampler import Sampler
        from xrda.workflows.select import select

        sampler = Sampler(chains, sweeps, block)
        return select(self._dataset, members, structured, sampler, resolve_seed(seed))

    def marginals(self, *, level: float = 0.8, points: int = 101) -> xr.Dataset:
        """Describe each cell's members by a kernel density.

        For each variable the result has ``<var>_mode`` (the MMAP map), ``<var>_hdi_lower`` and
        ``_hdi_upper``, and along ``<var>_value``, ``<var>_density`` and ``<var>_in_hdi``, which
        shows any gaps in the region.

        Parameters
        ----------
        level
            The probability of the highest-density region.
        points
            How many values the densities are given at.

        Returns
        -------
        xarray.Dataset
            The densities and their summaries, without the member dimension.

        Examples
        --------
        >>> import xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> prior.da.marginals().u_mode.dims
        ('x',)
        """
        from xrda.workflows.marginals import marginals

        return marginals(self._dataset, level, points)
