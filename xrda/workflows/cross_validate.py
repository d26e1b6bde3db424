"""Scores of the prior and the analysis on observations that the analysis has not seen."""

import warnings
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrda.arrays import BoolArray, IntArray
from xrda.errors import InputError, XrdaWarning, require_count, require_share, warn
from xrda.grid.attachments import FORMAT
from xrda.observations.io.sheet import Column
from xrda.observations.network import Network
from xrda.observations.observation_operators import operator_of
from xrda.observations.placing.periods import covering
from xrda.observations.table import Status, Table
from xrda.pipeline.request import Request
from xrda.pipeline.seeds import FOLDS, stream
from xrda.pipeline.single import as_members
from xrda.state.ensemble import load
from xrda.state.tasks import layout_of
from xrda.stats.scores import Scorecard
from xrda.storage.calibrations import Calibration
from xrda.storage.results import without_diagnostics
from xrda.workflows.dispatch import Job
from xrda.workflows.progress import patiently
from xrda.workflows.verify import QUANTILES, against_observations, described


def _groups(table: Table, by: str | None) -> IntArray:
    """A number for each entry. Rows that lack the label are each a group of their own."""
    rows = table.entries.groupby(["sheet", "row"]).ngroup().to_numpy()
    if by is None:
        return rows
    if (labels := table.labels.get(Column(str(by)).meaning)) is None:
        known = [name for sheet in table.sheets for name in sheet.roles]
        raise InputError(f"by= names {by!r}, but the observations have the columns {known}.")
    codes = pd.factorize(labels.astype("string").str.strip().replace("", None), sort=True)[0]
    return np.where(codes >= 0, codes, codes.max() + 1 + rows)


def _folds(groups: IntArray, usable: BoolArray, folds: int, seed: int) -> IntArray:
    """Each entry's fold, or -1 if it is of no use."""
    labels, group = np.unique(groups[usable], return_inverse=True)
    if len(labels) < folds:
        raise InputError(
            f"{folds} folds need as many usable observations, or groups of them, and there are "
            f"{len(labels)}. Use fewer folds, and see why with ds.da.observe(obs)."
        )
    fold_of = np.full(len(groups), -1)
    fold_of[usable] = (stream(seed, FOLDS).permutation(len(labels)) % folds)[group]
    return fold_of


def _only(table: Table, which: BoolArray) -> Table:
    return replace(table, entries=table.entries.assign(flagged=1.0 * ~which))


def _score(
    dataset: xr.Dataset, table: Table, request: Request, cards: dict[str, Scorecard]
) -> None:
    members = without_diagnostics(as_members(dataset, QUANTILES)).compute()
    layout = covering(layout_of(members, request.serves_columns), table)
    network = Network(table, layout, operator_of(request.operator), Calibration.of(dataset))
    error = True if request.obs_error is None else request.obs_error
    with warnings.catch_warnings(action="ignore", category=XrdaWarning):  # the analysis gave them
        against_observations(
            layout, load(layout), network, error, request.reading.time_window, cards, {}
        )


def cross_validate(
    dataset: xr.Dataset,
    obs: Any,
    request: Request,
    folds: int,
    by: str | None,
    level: float,
    seed: int,
) -> xr.Dataset:
    require_count("folds", folds, least=2)
    require_share("level", level)
    if isinstance(request.operator, xr.DataArray):
        raise InputError(
            "The analysis must be predicted at the observations held out, so the operator must "
            "be a function, not its values."
        )
    job = Job(dataset.compute(), obs, request, () if by is None else (str(by),))
    table = job.table
    layout = covering(job.layout, job.table)
    network = Network(table, layout, operator_of(request.operator))
    status = network.assigned(request.reading.time_window)[0].status
    if request.outlier_threshold:  # what an analysis would reject is no truth to score against
        with warnings.catch_warnings(action="ignore", category=XrdaWarning):
            outlying = job.analysis(seed)["obs_status"].values == Status.OUTLIER
        status = np.where(outlying, Status.OUTLIER, status)
    fold = _folds(_groups(table, by), (status == Status.USED) & ~network.repeated, folds, seed)
    cards: dict[str, dict[str, Scorecard]] = defaultdict(lambda: defaultdict(Scorecard))
    said: dict[str, str] = {}
    for number in patiently(range(folds), "fold"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", XrdaWarning)
            analysis = job.analysis(seed, _only(table, (fold >= 0) & (fold != number)))
        said |= {str(warning.message)[:40]: str(warning.message) for warning in caught}
        _score(analysis, _only(table, fold == number), request, cards[""])
    for message in said.values():
        warn(message)
    _score(job.layout.dataset, _only(table, fold >= 0), request, cards["_prior"])
    size = max((card.size for card in cards[""].values()), default=0)
    parts = []
    for stage, by_name in cards.items():
        scores = {
            k: card.scores(level) | {"rank_histogram": card.histogram(size)}
            for k, card in by_name.items()
        }
        summary = described(layout, scores, {}, level)
        names = {f"{name}_{key}": f"{name}{stage}_{key}" for name in scores for key in scores[name]}
        parts.append(summary.rename(names))
    meaning = {
        "long_name": "fold in which the observation was held out, or -1 if unusable or an outlier"
    }
    result = xr.merge(parts).assign(obs_fold=("obs", fold, meaning))
    return result.assign_attrs(xrda_seed=seed, xrda_format=FORMAT)
