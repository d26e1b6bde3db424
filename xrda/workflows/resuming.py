"""What the verbs that run a model share: a checkpoint, its seed, and a progress bar."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from tqdm.auto import tqdm

from xrda.pipeline.request import Options, brief
from xrda.pipeline.settings import resolve_seed
from xrda.pipeline.step import Analysis
from xrda.storage.checkpoints import Checkpoint, digest


def open_checkpoint(folder: Any, seed: Any) -> tuple[Checkpoint | None, int]:
    """With no seed given, a saved run goes on under its own."""
    checkpoint = None if folder is None else Checkpoint(folder)
    return checkpoint, resolve_seed(checkpoint.seed if checkpoint and seed is None else seed)


def identity(
    prior: xr.Dataset, analysis: Analysis, options: Options, **plan: Any
) -> dict[str, Any]:
    """What a resumed run must share with the saved one. Functions cannot be checked."""
    method = options.method
    variables = [prior.variables[name] for name in sorted(prior.variables, key=str)]
    errors = options.obs_error, plan.get("model_error", 0), getattr(method, "model_error", 0)
    given = [
        one for one in (options.operator, *errors) if sparse.issparse(one) or np.ndim(one) == 2
    ]
    matrices = map(sparse.csr_array, given)
    table = pd.util.hash_pandas_object(analysis.network.table.entries)
    # Options newer than the checkpoint format appear only when they are set.
    chosen = {key: one for key, one in vars(method).items() if key != "guided" or one}
    shared = {key: one for key, one in vars(options).items() if key != "transform" or one}
    belief = analysis.belief and analysis.belief.state["kind"]
    return brief(shared | plan) | {
        "method": [type(method).__name__, brief(chosen), belief],
        "prior": digest(
            part for one in variables for part in (one.values, one.attrs.get("settings", ""))
        ),
        "observations": digest([table, analysis.noise.error]),
        "matrices": digest(part for one in matrices for part in (one.data, one.indices)),
    }


def counted(done: int, total: int, unit: str, progress: bool | None) -> Iterable[int]:
    """``range(done, total)``, with a bar if asked for, and by default on a terminal."""
    hidden = None if progress is None else not progress
    return tqdm(range(done, total), initial=done, total=total, unit=unit, disable=hidden)
