"""What the innovations say: a mistake in the observations, or a prior that needs calibrating."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from scipy import special

from xrda.arrays import FloatArray, groups
from xrda.errors import InputError, XrdaWarning
from xrda.kalman.problem import Statistics
from xrda.linalg.rows import cells_read, compacted
from xrda.observations.causes import Comparison, mistake
from xrda.observations.ledger import Ledger
from xrda.observations.network import Network
from xrda.observations.table import Status, Table
from xrda.state.ensemble import present_in
from xrda.stats.scores import normal_crps

Arrays = Mapping[str, np.ndarray]

FEWEST_TO_CALIBRATE = 20  # observations; with fewer, what is learned is mostly the weak priors
_COMPARED = 20_000  # observations
# Left-out members of real ensembles stay below these; those of ensembles half as wide do not.
_NARROW, _BOTH_ABOVE, _POORLY_PREDICTED = 1.6, 1.25, 3.0
_WORSE = 1.02  # times the CRPS; left-out values of a blend are no more exact than this
_BIASED = 4.5  # standard errors


def _prior_mean(network: Network, window: object, arrays: Arrays, table: Table) -> FloatArray:
    """The prior's mean at the entries of another ``table``; NaN where there is none."""
    layout = network.layout
    mean = np.full(len(table), np.nan)
    try:
        with warnings.catch_warnings(action="ignore", category=XrdaWarning):  # it is only a guess
            moved, assignment = Network(table, layout, network.operator).assigned(window)
    except InputError:
        return mean
    for batch in layout.batches():
        rows = assignment.rows(batch)
        if len(rows := rows[moved.status[rows] == Status.USED]):
            cells = cells_read(weights := moved.weights[rows])
            at_cells = np.empty(len(cells))
            for name, part, numbers in layout.atlas.split(cells):
                view = layout.view(name, arrays[name], batch)
                members = (
                    view[np.unravel_index(numbers, view.shape[:-1])] if view.ndim > 1 else view
                )
                at_cells[part] = np.where(present_in(members), members, np.nan).mean(axis=-1)
            mean[rows] = compacted(weights, cells) @ at_cells
    return mean


def _time_step(network: Network, arrays: Arrays) -> float | None:
    """The least between the prior's times, if the ``arrays`` hold them all."""
    layout = network.layout
    whole = all(arrays[name].shape == layout.dataset.variables[name].shape for name in arrays)
    joint = [field.time.variable.values for field in layout.fields.values() if field.time]
    if not (layout.clock and whole):
        return None
    times = layout.clock.numbers(joint[0]) if joint else layout.schedule and layout.schedule.times
    steps = np.diff(np.unique(np.asarray(times)))
    return float(steps.min()) if len(steps) else None


def likely_mistake(
    network: Network,
    ledger: Ledger,
    error: FloatArray,
    window: object = None,
    arrays: Arrays | None = None,
    inflation: FloatArray | float = 1.0,
) -> str:
    """A sentence that names it, or nothing. ``error`` is NaN where it is not known.

    Other places and times are tried only with the members' ``arrays`` at hand.
    """
    mean = ledger.means("prior_mean")
    spread = ledger.means("prior_spread")
    rows = np.flatnonzero(ledger.measured & np.isfinite(mean))
    if len(rows) > _COMPARED:  # whole rows of the table, so that vectors stay together
        stride = len(rows) // _COMPARED + 1
        rows = rows[network.table.entries["row"].to_numpy()[rows] % stride == 0]
    if not len(rows):
        return ""
    table = network.table
    layout = network.layout
    expected = np.hypot(np.sqrt(inflation) * spread, np.nan_to_num(error))[rows]
    for part in groups(table.variable[rows]).values():
        typical = np.abs(table.values[rows[part]] - mean[rows[part]]).mean()
        expected[part] = np.maximum(
            expected[part], 0.1 * expected[part].mean() or typical / 10 or 1
        )
    placed = arrays is not None and network.operator.pointwise and not layout.partial
    comparison = Comparison(
        table=table,
        rows=rows,
        mean=mean[rows],
        expected=expected,
        vectors=[(vector.first, vector.second) for vector in layout.vectors],
        predict=partial(_prior_mean, network, window, arrays) if placed and arrays else None,
        time_step=_time_step(network, arrays) if placed and arrays else None,
        in_days=not layout.clock or layout.clock.kind != "number",
    )
    return mistake(comparison)


def _beyond_chance(count: float, least: float) -> float:
    """The mean square that so many standard normal numbers seldom exceed."""
    return max(least, special.chdtri(max(count, 1.0), 1e-3) / max(count, 1.0))


def agrees(mean_square: float) -> bool:
    """Whether innovations of this mean square, in expected variances, need no further test."""
    return 0.5 < mean_square <= _BOTH_ABOVE


def is_too_narrow(
    table: Table, ledger: Ledger, error: FloatArray, analyses: Sequence[tuple[int, Statistics]]
) -> bool:
    """Whether the prior is too narrow, judged from the number of observations and the statistics of
    each of some ``analyses``.

    Two estimates of the inflation must agree. The innovations' mean square is swayed by a few broad
    patterns. The size of the increments, for their degrees of freedom, is by the covariance's
    faults.
    """
    used = ledger.measured
    values = table.values[used]
    error = error[used]
    variance = ledger.means("prior_spread")[used] ** 2 + error**2
    squares = (values - ledger.means("prior_mean")[used]) ** 2
    # Sums, since few members give some places far too little variance by chance.
    parts = groups(table.variable[used]).values()
    ratios = [squares[part].sum() / variance[part].sum() for part in parts]
    by_innovations = np.average(ratios, weights=[len(part) for part in parts])
    cost = np.nansum([count * numbers.get("innovation_chi2", 0.0) for count, numbers in analyses])
    freedom = np.nansum([numbers.get("signal_degrees_of_freedom", 0.0) for _, numbers in analyses])
    left = np.sum(((values - ledger.means("analysis_mean")[used]) / error) ** 2)
    by_increments = (cost - left) / max(freedom, 1e-9)
    agree = min(by_innovations, by_increments) > _BOTH_ABOVE
    return bool(agree and by_innovations * by_increments > _beyond_chance(freedom, _NARROW) ** 2)


def has_a_poor_source(table: Table, ledger: Ledger, error: FloatArray) -> bool:
    """Whether some source's left-out values are biased, or far worse than they should be."""
    spread = np.hypot(ledger.means("left_out_spread"), error)
    surprise = (table.values - ledger.means("left_out_mean")) / spread
    rows = np.flatnonzero(ledger.measured & np.isfinite(surprise))
    for of_variable in groups(table.variable[rows]).values():
        sources = groups(table.origins[0][rows[of_variable]]).values()
        for part in sources if len(sources) > 1 else ():
            surprises = surprise[rows[of_variable[part]]]
            poor = np.mean(surprises**2) > _beyond_chance(len(part), _POORLY_PREDICTED)
            if poor or abs(surprises.sum()) > _BIASED * np.sqrt(len(part)):
                return True
    return False


def predicts_worse(
    table: Table, trial: tuple[Ledger, FloatArray], usual: tuple[Ledger, FloatArray]
) -> bool:
    """Whether one run predicts left-out observations clearly worse than another.

    Each is given by its ledger and its observation errors.
    """
    scores = [
        normal_crps(
            table.values - ledger.means("left_out_mean"),
            np.hypot(ledger.means("left_out_spread"), error),
        )
        for ledger, error in (trial, usual)
    ]
    rows = np.flatnonzero(np.isfinite(scores[0] + scores[1]) & usual[0].measured)
    parts = [rows[part] for part in groups(table.variable[rows]).values()]
    return bool(
        np.mean([scores[0][part].sum() / scores[1][part].sum() for part in parts] or 1.0) > _WORSE
    )
