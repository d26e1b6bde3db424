"""The options of an analysis, as the user gave them."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from xrda.covariance.correlation_models import CovarianceModel
from xrda.errors import InputError, require_positive
from xrda.grid.attachments import to_json
from xrda.grid.layout import Layout
from xrda.methods.registry import serves_columns
from xrda.observations.io.reading import read_table
from xrda.observations.observation_operators import operator_of
from xrda.observations.table import Reading, Table
from xrda.storage.format1 import brief


@dataclass(frozen=True)
class Request:
    method: Any  # a name, or an object of options
    obs_error: Any = None
    operator: Any = "linear"
    inflation: object = None
    outlier_threshold: float | None = None
    superob: bool | float = False
    reading: Reading = field(default_factory=Reading)
    transform: object = None
    times: Any = None  # of `assimilate`; a cycle's are in its plan
    static: Any = None  # a Dataset of further states

    def __post_init__(self) -> None:
        if not isinstance(self.superob, bool):
            require_positive("superob (True, or the width of a box)", self.superob)
        if self.outlier_threshold is not None:
            require_positive("outlier_threshold", self.outlier_threshold, infinite=True)

    def detached(self) -> "Request":
        """The request with copies of the caller's dicts and arrays, which may change before a graph
        is run.
        """

        def copied(option: Any) -> Any:
            return option if callable(option) else deepcopy(option)

        return replace(self, **{name: copied(option) for name, option in vars(self).items()})

    @property
    def has_independent_errors(self) -> bool:
        errors = (
            self.obs_error.values() if isinstance(self.obs_error, Mapping) else [self.obs_error]
        )
        return not any(isinstance(error, CovarianceModel) or np.ndim(error) > 1 for error in errors)

    @property
    def serves_columns(self) -> bool:
        """Whether independent columns can be analysed all at once."""
        plain = self.has_independent_errors and not sparse.issparse(self.operator)
        return plain and self.static is None and serves_columns(self.method)

    def table(self, obs: object, layout: Layout, keep: tuple[str, ...] = ()) -> Table:
        by_index = isinstance(self.obs_error, pd.Series) and isinstance(obs, pd.DataFrame)
        if by_index and not self.obs_error.index.equals(getattr(obs, "index", None)):
            raise InputError(
                "obs_error has another index than the table. Use obs.assign(error=...)."
            )
        named = operator_of(self.operator).pointwise and not getattr(self.method, "operator", None)
        return read_table(
            obs, layout, self.reading, anonymous=not named, obs_error=self.obs_error, keep=keep
        )

    def attributes(self, seed: int, **more: object) -> dict[str, object]:
        """The attributes that record the call in its result."""
        settings = vars(self) | vars(self.reading) | more | {"method": vars(self.method)}
        del settings["reading"]
        name = type(self.method).__name__.lower()
        return {"xrda_method": name, "xrda_settings": to_json(brief(settings)), "xrda_seed": seed}
