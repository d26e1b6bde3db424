"""Scores of an ensemble against a gridded truth or observations."""

import os
from collections import Counter, defaultdict
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xrda.arrays import FloatArray, groups
from xrda.errors import InputError, require_share, warn
from xrda.grid.layout import Layout
from xrda.linalg.rows import as_rows
from xrda.observations.io.formats.containers import open_file
from xrda.observations.io.reading import read_table
from xrda.observations.ledger import Ledger, Report
from xrda.observations.network import Network
from xrda.observations.noise import Noise
from xrda.observations.observation_operators import operator_of
from xrda.observations.placing.periods import covering
from xrda.observations.table import Reading, Status, Table
from xrda.observations.truths import gridded_truth
from xrda.pipeline.seeds import VERIFY, stream
from xrda.pipeline.single import STAND_IN, as_members, interpolated, normal_scores
from xrda.state.ensemble import load
from xrda.state.streamed import ensemble_of
from xrda.state.tasks import Arrays, computed, layout_of, lazy_entry, over_members, task_bytes
from xrda.state.variable_transforms import Transforms, resolve_transforms
from xrda.stats.scores import Scorecard
from xrda.storage.calibrations import Calibration
from xrda.storage.results import without_diagnostics

QUANTILES = 50  # that stand for a single field and its spread
_MEANINGS = {
    "rmse": "root mean square error of the ensemble mean",
    "bias": "ensemble mean minus truth",
    "spread": "root mean ensemble variance",
    "crps": "continuous ranked probability score",
    "coverage": "share of truths inside the central interval",
    "count": "number of values scored",
}


def _against_grid(
    layout: Layout,
    arrays: Arrays,
    truths: Arrays,
    cards: dict[str, Scorecard],
    transforms: Transforms,
) -> None:
    for batch in layout.batches():
        ensemble = ensemble_of(layout, arrays, batch, transforms)
        for name, values in truths.items():
            cells = layout.cells[name]
            truth = np.asarray(computed(layout.view(name, values, batch))[0]).ravel()
            if name in ensemble.maps:
                truth = ensemble.maps[name].forward(truth[:, None])[:, 0]
            rows = as_rows(ensemble.anomalies).among(ensemble.rows(name))
            active = ensemble.active[cells]
            known = np.flatnonzero(ensemble.valid[cells] & np.isfinite(truth))
            departure = truth - ensemble.mean[cells]
            card = cards[name]
            row = np.cumsum(active) - 1
            pieces = 8 * len(known) * rows.shape[1] // (task_bytes() // 2) + 1
            for chunk in np.array_split(known, pieces):
                anomalies = np.zeros((len(chunk), rows.shape[1]))
                anomalies[active[chunk]] = rows[row[chunk[active[chunk]]]]
                card.add(anomalies, departure[chunk])
    if not any(card.count for card in cards.values()):
        warn("The truth and the ensemble have no cell in common, so there is nothing to score.")


def against_observations(
    layout: Layout,
    arrays: Arrays,
    network: Network,
    obs_error: Any,
    window: Any,
    cards: dict[str, Scorecard],
    transforms: Transforms,
) -> Ledger:
    table = network.table
    error: FloatArray = np.zeros(len(table))
    if obs_error is not None:
        calibration = Calibration.of(layout.dataset)
        stated = None if obs_error is True else obs_error
        error = Noise(table, layout, stated, network.candidates, calibration, network.rise).error
    evaluated = None if network.operator.linear else network.evaluate(*computed(layout.dataset))
    network, assignment = network.assigned(window)
    ledger = Ledger(network)
    for number, batch in enumerate(layout.batches()):
        rows = assignment.rows(batch)
        ensemble = ensemble_of(layout, arrays, batch, transforms)
        seen = network.predict(
            ensemble, rows, error, None if evaluated is None else evaluated[rows]
        )
        seen = seen.without(table.censored[seen.rows] != 0, Status.MISSING_VALUE)  # only a limit
        ledger.add(Report.bare(seen := interpolated(seen, layout, table)))
        anomalies = seen.anomalies
        departure = seen.innovation
        if obs_error is not None and layout.member_dim == STAND_IN:
            size = np.hypot(seen.spread, seen.error)
            anomalies = np.outer(size, normal_scores(anomalies.shape[1]))
        elif obs_error is not None:  # the draws are part of the score, so the seed is fixed
            draws = stream(0, VERIFY, number).standard_normal(anomalies.shape)
            anomalies = anomalies + seen.error[:, None] * draws
        for key, entries in groups(table.variable[seen.rows]).items():
            members = anomalies[entries]
            truth = departure[entries]
            if fitted := ensemble.maps.get(table.names[key]):
                if fitted.groups is not None or not network.operator.pointwise:
                    raise InputError(
                        "Observations are scored under a transform only where it acts cell by "
                        "cell, and the operator interpolates. Leave transform out."
                    )
                scores = fitted.forward(
                    np.column_stack([truth, members]) + seen.mean[entries, None]
                )
                scores -= scores[:, 1:].mean(axis=1, keepdims=True)
                members = scores[:, 1:]
                truth = scores[:, 0].astype(float)
            cards[table.names[key] or "value"].add(members, truth)
    ledger.warn_if_none_used("there is nothing to score")
    return ledger


def verify(
    dataset: xr.Dataset,
    truth: Any,
    *,
    obs_error: Any,
    operator: Any,
    level: float,
    reading: Reading,
    transform: Any,
) -> xr.Dataset:
    require_share("level", level)
    members = without_diagnostics(as_members(dataset, QUANTILES))
    layout = layout_of(members, columns=isinstance(operator, str))
    transforms = resolve_transforms(transform, layout)
    if isinstance(truth, str | os.PathLike):
        opened = open_file(Path(truth).expanduser())
        truth = opened if isinstance(opened, xr.Dataset) else truth
    plain = obs_error is None and isinstance(operator, str) and operator in ("linear", "nearest")
    against: Arrays | Table | None = gridded_truth(truth, layout, reading) if plain else None
    if against is None:
        against = read_table(truth, layout, reading, anonymous=not operator_of(operator).pointwise)
        layout = covering(layout, against)
    operator, obs_error = (
        k if callable(k) or not layout.chunked else deepcopy(k) for k in (operator, obs_error)
    )
    settings = against, operator, obs_error, reading.time_window, transforms, level
    if not layout.chunked:
        scores, attrs = _scores(layout, *settings, load(layout))
        return described(layout, scores, transforms, level).assign_attrs(attrs)

    names = (
        list(against)
        if isinstance(against, Mapping)
        else [label or "value" for label in against.names]
    )
    if isinstance(against, Table) and operator_of(operator).pointwise:
        Network(against, layout, operator_of(operator))  # so that its mistakes show at once
        names = [name for name in names if name in layout.fields]
    scored = over_members(_lazy_scores, layout, *settings)
    lazy = {}
    for name in names:
        lazy[name] = {key: lazy_entry(scored, (name, key), ()) for key in _MEANINGS}
        lazy[name]["count"] = np.nan_to_num(lazy[name]["count"]).astype(int)
        ranks = (layout.dataset.sizes[layout.member_dim] + 1,)
        lazy[name]["rank_histogram"] = lazy_entry(scored, (name, "rank_histogram"), ranks)
    return described(layout, lazy, transforms, level)


def _scores(
    layout: Layout,
    against: Arrays | Table,
    operator: Any,
    obs_error: Any,
    window: Any,
    transforms: Transforms,
    level: float,
    arrays: Arrays,
    size: int = 0,
) -> tuple[dict[str, dict[str, Any]], dict[str, int]]:
    """Each variable's scores, with ranks among ``size`` members or those in use; and the number
    of observations of each status."""
    cards: dict[str, Scorecard] = defaultdict(Scorecard)
    counts: Counter[int] = Counter()
    if isinstance(against, Table):
        calibration = Calibration.of(layout.dataset)
        network = Network(against, layout, operator_of(operator), calibration)
        ledger = against_observations(layout, arrays, network, obs_error, window, cards, transforms)
        counts.update(ledger.status.tolist())
    else:
        _against_grid(layout, arrays, against, cards, transforms)
    size = size or max((card.size for card in cards.values()), default=0)
    scores = {
        k: card.scores(level) | {"rank_histogram": card.histogram(size)}
        for k, card in cards.items()
    }
    return scores, {
        f"obs_{status.name.lower()}": counts[status] for status in Status if counts[status]
    }


def _lazy_scores(layout: Layout, *arguments: Any) -> dict[tuple[str, str], Any]:
    scores, _ = _scores(layout, *arguments, size=layout.dataset.sizes[layout.member_dim])  # type: ignore[misc]
    return {
        (name, key): value
        for name, of_variable in scores.items()
        for key, value in of_variable.items()
    }


def described(
    layout: Layout, scores: Mapping[str, Mapping[str, Any]], transforms: Transforms, level: float
) -> xr.Dataset:
    variables: dict[str, Any] = {}
    ranks = 1
    for name, numbers in scores.items():
        units = layout.fields[name].units if name in layout.fields.keys() - transforms else None
        for key, meaning in _MEANINGS.items():
            attrs: dict[str, Any] = {"long_name": meaning} | ({"units": units} if units else {})
            if key in ("coverage", "count"):
                attrs = {"long_name": meaning} | ({"level": level} if key == "coverage" else {})
            variables[f"{name}_{key}"] = (), numbers[key], attrs
        attrs = {"long_name": "how often the truth had each rank among the members"}
        ranks = len(numbers["rank_histogram"])
        variables[f"{name}_rank_histogram"] = "rank", numbers["rank_histogram"], attrs
    return xr.Dataset(variables, {"rank": np.arange(ranks)})
