"""Checks of the options that several verbs share."""

import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np

from xrda.arrays import FloatArray
from xrda.errors import InputError, require_count, require_positive, require_variables
from xrda.methods.options import METHODS, RTPP, RTPS, Method

# Verbs draw from different streams, so that one seed can safely serve them all.
ASSIMILATE, SAMPLE, VERIFY, FORECAST, MATCH, SELECT = range(6)


def resolve_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method.lower() in METHODS:
        return METHODS[method.lower()]()
    raise InputError(
        f"Unknown method {method!r}. Use one of {list(METHODS)}, or an object such as "
        "xrda.EnKF(localization=500)."
    )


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


def resolve_inflation(inflation: Any, names: list[str]) -> tuple[FloatArray, RTPP | RTPS | None]:
    """The factor on each variable's variance, and the relaxation."""
    parts = inflation if isinstance(inflation, list | tuple) else [inflation]
    relaxations = [part for part in parts if isinstance(part, RTPP | RTPS)]
    factors = [part for part in parts if part is not None and not isinstance(part, RTPP | RTPS)]
    if len(relaxations) > 1 or len(factors) > 1:
        raise InputError(
            "inflation can combine one factor with one relaxation: (1.1, xrda.RTPS(0.5))."
        )
    given = factors[0] if factors else 1.0
    given = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    require_variables("inflation", given, names)
    for factor in given.values():
        if isinstance(factor, str) and factor == "adaptive":
            raise InputError(
                "inflation='adaptive' learns over time, in cycle. For one analysis use calibrate."
            )
        require_positive("inflation", factor)
    by_variable = np.array([given.get(name, 1.0) for name in names], dtype=float)
    return by_variable, relaxations[0] if relaxations else None


def is_neutral(inflation: Any, names: list[str]) -> bool:
    factors, relaxation = resolve_inflation(inflation, names)
    return bool(np.all(factors == 1)) and not (relaxation and relaxation.alpha)
