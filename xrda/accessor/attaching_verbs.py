"""The verbs that attach a choice or a fit, for later calls to use."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xrda.accessor.argument_types import (
    Model,
    Transforms,
)
from xrda.accessor.wrapped import Wrapped, past_empty_nodes

if TYPE_CHECKING:
    from xrda.workflows.attaching.sparse_precision import SparsePrecision


class AttachingVerbs(Wrapped):
    @past_empty_nodes
    def configure(
        self,
        *,
        member_dim: str | None = None,
        coords: Mapping[str, str | Mapping[str, str]] | Sequence[str] | None = None,
        periodic: Mapping[str, float | None] | None = None,
        batch_dims: Sequence[str] | None = None,
        mask: str | Mapping[str, str] | None = None,
        variables: str | Sequence[str] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | Literal[False] | None = None,
    ) -> xr.Dataset:
        """Record choices that detection gets wrong or cannot make. Later calls add to earlier.

        Parameters
        ----------
        member_dim
            The dimension of the members. It may be ``"time"``, to use past states as members.
        coords
            Coordinates by role (``latitude``, ``longitude``, ``x``, ``y``, ``vertical``,
            ``elevation``, ``time``), or a list of those that together are a Cartesian position.
            Under a variable's name, a dict of roles for it alone. The vertical may have any shape.
        periodic
            The period of planar axes, as in ``{"x": 40.0}``. For a longitude, 360 or None
            overrules the detection of global grids.
        batch_dims
            Dimensions along which analyses are separate. By default the time-like ones.
        mask
            The name of a variable that is true where the state is alive, or a dict of such names
            by variable.
        variables
            The variables to update. The others pass through, and still serve for levels.
        bounds
            Limits that every member of a result keeps, as in ``{"swe": (0, None)}``. False turns
            off those that ``valid_range`` and CF standard names imply.

        Returns
        -------
        xarray.Dataset
            The same data, with the choices attached. Later verbs use them.

        Examples
        --------
        >>> import xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> runs = prior.rename(member="run").da.configure(member_dim="run", periodic={"x": 20})
        >>> "xrda_configuration" in runs.coords
        True
        """
        from xrda.workflows.attaching.configure import configure

        return configure(
            self._dataset,
            member_dim=member_dim,
            coords=coords,
            periodic=periodic,
            batch_dims=batch_dims,
            mask=mask,
            variables=variables,
            bounds=bounds,
        )

    @past_empty_nodes
    def fit_covariance(
        self,
        model: Model | Mapping[str, Model] = "exponential",
        *,
        variance: Literal["local", "constant"] | None = None,
        anisotropic: bool = False,
        nugget: bool = False,
        basis: Literal["variance"] | xr.DataArray | None = None,
        transform: Transforms = None,
    ) -> xr.Dataset:
        """Fit a covariance model to the members by maximum likelihood, and attach it.

        Results are the coordinates ``<var>_covariance_range``, ``<var>_covariance_variance`` and
        so on, with standard errors as ``..._error``. If the members change, `assimilate` refits.

        Parameters
        ----------
        model
            ``"exponential"``, ``"gaussian"``, ``"spherical"``, ``"matern"``, ``"auto"`` (the best
            of these), ``"spde"``, or a model object, whose given parameters are held fixed.
            A dict gives one for each variable.
        variance
            ``"local"`` takes each cell's variance from the members, and is the default.
            ``"constant"`` fits one; it is the default for ``"spde"`` and where the model gives it.
        anisotropic
            Also fit the ratio and the direction of the longest range.
        nugget
            Also fit a share of uncorrelated variance.
        basis
            Makes ``"spde"`` non-stationary: its range varies with this field, or with the smoothed
            ensemble variance if ``"variance"``.
        transform
            As for `assimilate`. The fit is of the transformed members.

        Returns
        -------
        xarray.Dataset
            The same data, with the fit attached.

        Examples
        --------
        >>> import xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> fitted = prior.da.fit_covariance("exponential")
        >>> bool(5 < fitted.u_covariance_range < 20)
        True
        """
        from xrda.workflows.attaching.fit_covariance import fit_covariance

        return fit_covariance(
            self._under(transform),
            model,
            variance=variance,
            anisotropic=anisotropic,
            nugget=nugget,
            basis=basis,
            transform=transform,
        )

    @past_empty_nodes
    def precision_graph(
        self,
        kind: Any = "nearest",
        *,
        neighbors: int | None = None,
        order: int | Literal["auto"] | None = None,
        precision: Any = None,
    ) -> xr.Dataset:
        """Attach the graph on which ``method="enif"`` estimates its sparse precision.

        Matrices run over the state variables in the Dataset's order, each flattened as it is
        stored, without the member and batch dimensions.

        Parameters
        ----------
        kind
            ``"nearest"``: in a coarse-to-fine order, each cell depends on its nearest earlier ones.
            ``"lattice"``: the next cells along each dimension. ``"mesh"``: the sides of Delaunay
            triangles. Or your own: an adjacency matrix, a networkx graph, or the corners of a
            mesh's faces. One over the horizontal cells alone is repeated over levels and times.
        neighbors
            How many parents ``"nearest"`` gives. By default from 8 to 13, chosen from the data.
        order
            For the other graphs, cells within this many edges are neighbours; 1 by default.
            ``"auto"`` leaves each analysis to choose it by held-out likelihood.
        precision
            The members' precision matrix, if it is known. Nothing is then estimated.

        Returns
        -------
        xarray.Dataset
            The same data, with the graph attached.

        Examples
        --------
        >>> import pandas as pd, xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> obs = pd.DataFrame({"x": [5, 15], "u": [1.0, -1.0], "error": 0.5})
        >>> analysis = prior.da.precision_graph("lattice").da.assimilate(obs)
        >>> int(analysis.enif_order)
        1
        """
        from xrda.workflows.attaching.precision_graph import precision_graph

        return precision_graph(
            self._dataset, kind, neighbors=neighbors, order=order, precision=precision
        )

    def sparse_precision(self, *, shrinkage: float | None = None) -> SparsePrecision:
        """Fit the precision on the attached graph, and return it as SciPy matrices.

        The result has ``precision``, ``graph``, ``labels`` (a DataFrame with a row for each cell
        that has spread) and ``statistics`` (a dict, with the order, AIC and TIC of a Markov graph).

        Parameters
        ----------
        shrinkage
            As for `EnIF`. With 0 the fit is by maximum likelihood.

        Returns
        -------
        tuple
            ``precision``, ``graph``, ``labels`` and ``statistics``, which are also its attributes.

        Examples
        --------
        >>> import xrda
        >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
        >>> prior = field.da.sample(xrda.Exponential(range=10), members=30, seed=0)
        >>> prior.da.precision_graph("lattice").da.sparse_precision().precision.shape
        (20, 20)
        """
        from xrda.workflows.attaching.sparse_precision import sparse_precision

        return sparse_precision(self._dataset, shrinkage)
