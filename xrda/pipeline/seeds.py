"""Seeds, and the streams of random numbers that follow from them."""

import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np

from xrda.errors import InputError, require_count

# Verbs draw from different streams, so that one seed can safely serve them all.
ASSIMILATE, SAMPLE, VERIFY, FORECAST, MATCH, SELECT, FOLDS = range(7)


def resolve_seed(seed: Any) -> int:
    """A number to record, which repeats the run."""
    if seed is None:
        return secrets.randbits(53)  # the most that JSON, and so Zarr, keeps exactly
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**53))
    require_count("seed", seed, least=0)
    if seed >= 2**63:
        raise InputError(f"seed must be below 2**63 to be stored in NetCDF, not {seed}.")
    return int(seed)


def stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x78726461, *key)))


def analyses_before(attrs: Mapping[Any, Any]) -> int:
    """How many a Dataset has been through, so that one seed gives each its own draws."""
    return int(attrs.get("xrda_analyses", "xrda_method" in attrs))
