"""What the verbs that run a model share: a checkpoint and its seed."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from xrda.observations.io.numbers import as_text
from xrda.pipeline.seeds import resolve_seed
from xrda.pipeline.setup import Setup
from xrda.storage.checkpoints import Checkpoint, digest
from xrda.storage.format1 import ENTRY_KEYS, brief, options_of


@contextmanager
def opened(folder: Any, seed: Any) -> Iterator[tuple[Checkpoint | None, int]]:
    """The checkpoint and the seed. With no seed given, a saved run goes on under its own."""
    with nullcontext() if folder is None else Checkpoint(folder) as checkpoint:
        yield checkpoint, resolve_seed(checkpoint.seed if checkpoint and seed is None else seed)


def table_digest(setup: Setup) -> str:
    """A digest of all that was read from the observations, by value and not by pandas' types."""
    entries = setup.table.entries
    parts = list[Any]([setup.noise.error])
    for key, column in [*sorted(entries.items()), *sorted(setup.table.labels.items())]:
        if key == "stamp":  # only which rows share one counts
            column = pd.Series(column.factorize()[0])
        if column.dtype.kind in "mM":
            column = (column - column.min()).dt.total_seconds()
        if column.dtype.kind in "fiub":
            numbers = column.to_numpy(dtype=float, na_value=np.nan)
            parts += [key, np.isnan(numbers), np.nan_to_num(numbers) + 0.0]
        else:
            parts += [key, as_text(column).to_numpy(dtype=object)]
    return digest(parts)


def identity(setup: Setup, **plan: Any) -> dict[str, object]:
    """What a resumed run must share with the saved one. Functions cannot be checked."""
    request = setup.request
    method = setup.request.method
    prior = setup.layout.dataset
    variables = [prior.variables[name] for name in sorted(prior.variables, key=str)]
    errors = request.obs_error, plan.get("model_error", 0), getattr(method, "model_error", 0)
    supplied = [
        option
        for option in (request.operator, *errors)
        if sparse.issparse(option) or np.ndim(option) == 2
    ]
    matrices = map(sparse.csr_array, supplied)
    entries = setup.table.entries
    table = pd.util.hash_pandas_object(
        entries[[key for key in entries if re.fullmatch(ENTRY_KEYS, key)]]
    )
    posterior = setup.start().method_json.get("kind") if setup.has_posterior else None
    static = {"static": digest(setup.static.values.values())} if setup.static else {}
    return (
        brief(options_of(request) | plan)
        | static
        | {
            "method": [type(method).__name__, brief(options_of(method)), posterior],
            "prior": digest(
                part
                for variable in variables
                for part in (variable.values, variable.attrs.get("settings", ""))
            ),
            "observations": digest([table, setup.noise.error]),
            "table": table_digest(setup),
            "matrices": digest(
                part for matrix in matrices for part in (matrix.data, matrix.indices)
            ),
        }
    )
