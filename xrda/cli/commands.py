"""What each command does. The work is the accessor's."""

import re
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import xarray as xr
from dask.diagnostics import ProgressBar

import xrda
from xrda.cli import files
from xrda.cli.arguments import build_parser
from xrda.cli.reports import findings, scorecard
from xrda.errors import InputError, refuse_clashes, require_variables
from xrda.grid.encodings import writable
from xrda.grid.layout import Layout
from xrda.interrupts import interruptible
from xrda.storage.calibrations import Calibration
from xrda.storage.results import scored_variables, without_diagnostics

# Messages name the accessor's options, which are spelled otherwise here.
_SPELLINGS = {
    "ds.da.calibrate(obs).da.assimilate(obs)": "--calibrate",
    "ds.da.calibrate(obs)": "--calibrate",
    "ds.da.configure(member_dim=...)": "--member-dim",
    "outlier_threshold=None": "--outlier-threshold none",
    "columns={old: new}": "--column OLD=NEW",
} | {
    f"{key}=": f"--{key.replace('_', '-')}"
    for key in ("obs_error", "obs_units", "time_window", "time_format")
}


def _say(kind: str, message: object) -> None:
    text = " ".join(str(message).split())
    for python, shell in _SPELLINGS.items():
        text = text.replace(python, shell)
    text = re.sub(r"columns=\{'([^']*)': '([^']*)'\}", r"--column '\1=\2'", text)
    print(f"xrda: {kind}: {text}", file=sys.stderr)


def _opened(options: Namespace) -> tuple[xr.Dataset, xr.Dataset]:
    """The state, and the variables that were not asked for."""
    lazy = getattr(options, "lazy", False)
    dataset = files.open_ensemble(options.ensemble, options.member_dim, lazy)
    if options.member_dim:
        dataset = dataset.da.configure(member_dim=options.member_dim)
    if not options.variable:
        return dataset, xr.Dataset()
    fields = Layout(without_diagnostics(dataset)).fields
    require_variables("--variable", options.variable, fields)
    others = [name for name in fields if name not in options.variable]
    return dataset.drop_vars(others), dataset[others]


def _reading(options: Namespace) -> dict[str, Any]:
    keys = "obs_error", "obs_units", "time_window", "time_format", "transform"
    return {key: getattr(options, key) for key in keys} | {"columns": options.column}


def _inspect(options: Namespace) -> None:
    dataset = _opened(options)[0]
    Layout(without_diagnostics(dataset))  # so that a file that cannot be used is an error
    print(repr(dataset.da).partition("\n")[2])
    if "obs_status" in dataset:
        print(*findings(dataset), sep="\n")


def _method(options: Namespace) -> Any:
    if options.localization is None:
        return options.method
    if options.method not in ("enkf", "letkf"):
        raise InputError(f"{options.method} takes no --localization. Use --method enkf or letkf.")
    kind = xrda.EnKF if options.method == "enkf" else xrda.LETKF
    return kind(localization=options.localization)


def _by_member(result: xr.Dataset, dim: str, options: Namespace) -> list[xr.Dataset]:
    """Each member as its file was, with the analysis's attributes and no diagnostics."""
    bare = without_diagnostics(result)
    whole = dim in files.open_one(options.ensemble[0], True).dims and len(options.ensemble) > 1
    return [bare.isel({dim: [at] if whole else at}) for at in range(bare.sizes[dim])]


def _assimilate(options: Namespace) -> None:
    start = time.perf_counter()
    method = _method(options)
    reading = _reading(options)

    def stage(text: str) -> None:
        if not options.quiet:
            print(f"[{time.perf_counter() - start:5.1f} s] {text}", file=sys.stderr, flush=True)

    stage(f"Reading {len(options.ensemble)} file(s)")
    prior, others = _opened(options)
    dim = Layout(without_diagnostics(prior)).member_dim
    paths = files.targets(options.output, prior[dim].values.tolist())
    files.check_targets(paths, [*options.ensemble, options.obs])
    files.warn_if_a_member(options.obs, options.ensemble, "the observations")
    refuse_clashes(
        {
            "--lazy with --calibrate": options.lazy and options.calibrate,
            "--lazy with {member} in the output": options.lazy and len(paths) > 1,
        }
    )
    reading["outlier_threshold"], inflation = options.outlier_threshold, options.inflation
    if options.calibrate:
        stage("Calibrating")
        prior = prior.da.calibrate(options.obs, method, inflation=inflation, **reading)
        inflation = None
    stage(f"Assimilating with {options.method}")
    result = prior.da.assimilate(
        options.obs, method, inflation=inflation, seed=options.seed, **reading
    )
    result = writable(result.assign(others.data_vars.variables), dim)
    stage(f"Writing {options.output}")
    parts = _by_member(result, dim, options) if len(paths) > 1 else [result]
    with ProgressBar(out=sys.stderr) if options.lazy and not options.quiet else nullcontext():
        files.write_all(dict(zip(paths, parts, strict=True)), options.ensemble)
    print(*findings(files.open_one(paths[0], True) if options.lazy else result), sep="\n")
    calibration = Calibration.of(result) if options.calibrate else None
    for name, one in calibration.variables.items() if calibration else ():
        print(f"Calibration of {name}: {one.describe()}")
    print(f"Seed: {result.attrs['xrda_seed']}")


def _verify(options: Namespace) -> None:
    files.check_targets(
        [options.output] if options.output else [], [*options.ensemble, options.obs]
    )
    files.warn_if_a_member(options.obs, options.ensemble, "the truth")
    truth = files.open_one(options.obs, False) if options.obs.is_dir() else options.obs
    scores = _opened(options)[0].da.verify(truth, **_reading(options))
    if not any(scores[f"{name}_count"] for name in scored_variables(scores)):
        raise InputError(
            "There is nothing to score. Check that the truth is for this grid and time."
        )
    if options.output:
        files.write_all({options.output: scores})
    print(*scorecard(scores), sep="\n")


_COMMANDS: dict[str, Callable[[Namespace], None]] = {
    "inspect": _inspect,
    "assimilate": _assimilate,
    "verify": _verify,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    options = build_parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("always", xrda.XrdaWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            with interruptible():
                _COMMANDS[options.command](options)
        except KeyboardInterrupt:
            _say("error", "Interrupted.")
            return 130
        except Exception as error:  # a script wants one line, whatever the cause
            _say(
                "error",
                error if isinstance(error, InputError) else f"{type(error).__name__}: {error}",
            )
            return 1
    return 0
