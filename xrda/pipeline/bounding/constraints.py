"""What an analysis's increments must keep: each variable's bounds, and any sums."""

from collections.abc import Mapping

import numpy as np

from xrda.arrays import FloatArray
from xrda.engine.sums import Sums, any_relation
from xrda.grid.bounds import Bounds
from xrda.pipeline.setup import Setup
from xrda.state.ensemble import Ensemble


def sums_of(setup: Setup, ensemble: Ensemble) -> Sums:
    """The named methods stay the textbook's, and a transform has its own rules."""
    if not setup.keeps_constraints or ensemble.maps or not len(ensemble.anomalies):
        return Sums([])
    observed = np.isin(setup.names, setup.table.names)
    return Sums.of(ensemble.anomalies, ensemble.sites, observed)


def has_sums(setup: Setup, ensemble: Ensemble) -> bool:
    """Whether the members keep any linear relation.

    It reads only a few places, so the members may be in chunks.
    """
    some = setup.keeps_constraints and len(ensemble.anomalies)
    return bool(some) and any_relation(ensemble.anomalies, ensemble.sites)


def _room(ensemble: Ensemble, name: str, bounds: Bounds) -> tuple[FloatArray, FloatArray]:
    """The least and the greatest increment of each member at a variable's active cells."""
    cells = ensemble.layout.cells[name]
    rows = ensemble.rows(name)
    values = ensemble.anomalies[rows] + ensemble.mean[cells][ensemble.active[cells], None]
    return bounds.lower - values, bounds.upper - values


def _share_outside(ensemble: Ensemble, name: str, bounds: Bounds, increments: FloatArray) -> float:
    change = increments[ensemble.rows(name)]
    if not change.size:
        return 0.0
    least, most = _room(ensemble, name, bounds)
    slack = 1e-6 * np.abs(change).max()
    return float(np.mean((change < least - slack) | (change > most + slack)))


def constrain(ensemble: Ensemble, increments: FloatArray, sums: Sums) -> dict[str, float]:
    """Mend the ``increments`` in place. Returns the share of each variable that was out of bounds.

    Bounds that are only watched are counted, and not kept.
    """
    sums.keep(increments)
    plain: Mapping[str, Bounds] = {
        name: bounds for name, bounds in ensemble.bounds.items() if name not in ensemble.maps
    }
    watched = {k: bounds for k, bounds in ensemble.watched.items() if k not in ensemble.maps}
    shares = {
        f"{name}_out_of_bounds": _share_outside(ensemble, name, bounds, increments)
        for name, bounds in {**plain, **watched}.items()
    }
    if sums and any(shares.get(f"{name}_out_of_bounds") for name in plain):
        least, most = (np.full(ensemble.anomalies.shape, end) for end in (-np.inf, np.inf))
        for name, bounds in plain.items():
            least[ensemble.rows(name)], most[ensemble.rows(name)] = _room(ensemble, name, bounds)
        sums.keep_within(increments, least, most)
    for name, bounds in plain.items():
        change = increments[ensemble.rows(name)]
        np.clip(change, *_room(ensemble, name, bounds), out=change, casting="same_kind")
    return shares
