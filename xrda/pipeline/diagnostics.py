"""Judging the innovations, and putting a run's result together."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy import special

from xrda.errors import warn
from xrda.grid.attachments import POSTERIOR, attach
from xrda.grid.encodings import writable
from xrda.learning.responses.learned_operator import OPERATOR_STATISTICS
from xrda.methods.base import Supply
from xrda.methods.lending import STATIC_STATISTICS
from xrda.observations.ledger import Ledger
from xrda.pipeline.carry import Carry
from xrda.pipeline.fitter import Fits, fit_arrays
from xrda.pipeline.seeds import analyses_before
from xrda.pipeline.setup import Setup
from xrda.pipeline.step import StepResult
from xrda.storage import attached_graphs, fits
from xrda.storage.results import MARK, Variables, described, with_diagnostics

_CONTRADICTION = 2.5  # times the expected squared innovation, or that many times less


def has_own_errors(setup: Setup) -> bool:
    """Whether the method or a calibration adds errors of its own.

    Such errors are not in the members' spread, but they are in chi-square.
    """
    return bool(
        setup.calibration
        or setup.static
        or setup.traits.supplies & (Supply.MODEL_ERROR | Supply.POSTERIOR)
    )


def misfit(setup: Setup, result: StepResult) -> float:
    """The mean squared innovation, in units of the variance that each was expected to have."""
    if has_own_errors(setup):
        return float(np.nanmean(result.statistics["innovation_chi2"]))
    table = setup.table
    used = result.used
    factors = dict(zip(setup.names, setup.inflation.factors, strict=True))
    inflation = np.array([factors.get(name, 1.0) for name in table.names])[
        table.variable[used.rows]
    ]
    expected = inflation * used.spread**2 + (used.error * used.error_factor) ** 2
    return float(np.mean(used.innovation**2 / expected))


def contradiction(setup: Setup, result: StepResult) -> float | None:
    """The `misfit`, if it and chi-square are both too far from one for chance.

    Either alone misleads: a few broad patterns can sway the first, and a rank-deficient
    covariance the second.
    """
    # A calibration that has been applied adds nothing more, and may have come with other members.
    spent = setup.calibration is not None and setup.calibration.applied
    if (has_own_errors(setup) and not spent) or "innovation_chi2" not in result.statistics:
        return None
    chi2 = float(np.nanmean(result.statistics["innovation_chi2"]))
    count = len(result.used.rows)
    both = (misfit(setup, result), chi2)
    high, low = special.chdtri(count, [1e-4, 1 - 1e-4]) / count
    narrow = min(both) > max(_CONTRADICTION, high)
    return both[0] if narrow or max(both) < min(1 / _CONTRADICTION, low) else None


def alert(setup: Setup, statistics: Mapping[str, np.ndarray], carry: Carry) -> None:
    members = setup.layout.dataset.sizes[setup.layout.member_dim]
    members += setup.static.count if setup.static else 0
    for message in setup.method.alerts(statistics, carry.method, members):
        warn(message)
    for name, candidates in setup.layout.bounds.items():
        shares = np.ravel(statistics.get(f"{name}_out_of_bounds", 0.0))
        if not (setup.keeps_constraints or candidates[0].stated) and np.any(shares > 0):
            warn(
                f"Up to {100 * np.nanmax(shares):.2g}% of the values of {name!r} leave the bounds "
                "that its attributes imply. Use the default method or a transform, state them with "
                "ds.da.configure(bounds=...), or ignore them with bounds=False there."
            )


def finish(
    setup: Setup,
    ledger: Ledger,
    carry: Carry,
    members: xr.Dataset,
    gridded: Variables,
    statistics: Mapping[str, np.ndarray],
    dims: tuple[str, ...],
    attrs: Mapping[str, object],
    by_batch: Sequence[Fits] = (),
) -> xr.Dataset:
    """The result, from updated members, diagnostics on the grid, and those along ``dims``."""
    alert(setup, statistics, carry)
    known = Supply.OBS_ERROR not in setup.traits.supplies
    variables, coords = ledger.variables(np.where(known, setup.noise.error, np.nan))
    numbers = dict(statistics)
    axes = setup.method.posterior_axes()
    if "posterior" in numbers:
        coords |= {name: (name, axis, {MARK: 1}) for name, axis in axes.items()}
        meaning = {"long_name": "posterior probability of each grid point", MARK: 1}
        variables["posterior"] = (*dims, *axes), numbers.pop("posterior"), meaning
    for key in [key for key, values in numbers.items() if values.ndim > len(dims)]:
        along = *dims, *setup.layout.column_dims
        variables |= described({key: numbers.pop(key)}, along, {})
    attrs = {**attrs, "xrda_analyses": analyses_before(setup.layout.dataset.attrs) + 1}
    meanings = {**OPERATOR_STATISTICS, **STATIC_STATISTICS, **setup.traits.statistics}
    variables |= gridded | described(numbers, dims, meanings)
    result = attached_graphs.after_update(with_diagnostics(members, variables, coords, attrs))
    if setup.has_posterior:
        result = attach(result, POSTERIOR, carry.method_json)
    if setup.recipes:
        arrays = fit_arrays(setup.layout, by_batch or [carry.fits])
        result = fits.with_fit(result, setup.layout, setup.recipes, arrays)
    return writable(result, setup.layout.member_dim)
