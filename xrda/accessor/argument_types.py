"""The types of the verbs' arguments, named so that their signatures stay short."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xrda.covariance.correlation_models import CovarianceModel
from xrda.methods.options import RTPP, RTPS
from xrda.stats.selection_gaussian import SelectionGaussian
from xrda.transforms.kinds import Transform

if TYPE_CHECKING:
    pass

Source: TypeAlias = pd.DataFrame | xr.Dataset | xr.DataArray | xr.DataTree | str | os.PathLike[str]
Observations: TypeAlias = Source | Sequence[Source] | None
Factor = float | Mapping[str, float]
Inflation = Factor | RTPP | RTPS | tuple[Factor, RTPP | RTPS] | None
Seed = int | np.random.Generator | None
Model = str | CovarianceModel | type[CovarianceModel]
Transforms = str | Transform | Mapping[str, str | Transform] | None
Quality = Literal["auto"] | Mapping[str, Any] | None
Position = Mapping[str, Any] | None
Renames = Mapping[str, str] | None
Units = str | Mapping[str, str] | None
States = xr.Dataset | xr.DataArray | None
Forecast = Callable[[xr.Dataset, Any, Any, np.random.Generator], xr.Dataset]
Prior = CovarianceModel | SelectionGaussian | float
