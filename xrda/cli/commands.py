"""What each command does. The work is the accessor's."""

import re
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr

import xrda
from xrda.cli import files, restarts, simulators
from xrda.cli.arguments import parsed
from xrda.cli.reports import columns, findings, first_rows, scorecard
from xrda.cli.schedulers import Runner, runner
from xrda.cli.translation import input_paths, opened, reading_options, sources, times_of
from xrda.errors import InputError, refuse_clashes
from xrda.grid.layout import Layout
from xrda.interrupts import interruptible
from xrda.pipeline.single import as_members, is_single
from xrda.state.tasks import layout_of
from xrda.state.variable_transforms import with_angles
from xrda.storage.calibrations import Calibration
from xrda.storage.durable import draft_folder
from xrda.storage.results import scored_variables, without_diagnostics

# Messages name the accessor's options, which are spelled otherwise here.
_SPELLINGS = {
    "ds.da.calibrate(obs).da.assimilate(obs)": "--calibrate",
    "ds.da.calibrate(obs)": "--calibrate",
    "ds.da.configure(member_dim=...)": "--member-dim",
    "outlier_threshold=None": "--outlier-threshold none",
    "outlier_threshold=5": "--outlier-threshold 5",
    "ds.da.configure(bounds=...)": "--bounds VAR=LOW,HIGH",
    "bounds=False there": "--bounds none",
    "steps='auto'": "--steps auto",
    "write='parameters.nc'": "--write parameters.nc",
    "times='each'": "--times each",
    "position={'latitude': ..., 'longitude': ...}": "--position NAME=VALUE",
    "quality=None": "--quality none",
    "ds.da.configure(coords={'vertical': ...})": "--coord vertical=NAME",
    "ds.da.configure(coords={'elevation': ...})": "--coord elevation=NAME",
    "ds.da.configure(coords=...)": "--coord ROLE=NAME",
    "columns={old: new}": "--column OLD=NEW",
} | {
    f"{key}=": f"--{key.replace('_', '-')}"
    for key in (
        "obs_error",
        "obs_units",
        "time_window",
        "time_format",
        "anchor",
        "static",
        "template",
        "checkpoint",
        "model_error",
    )
}


def _say(kind: str, message: object) -> None:
    text = " ".join(str(message).split())
    for python, shell in _SPELLINGS.items():
        text = text.replace(python, shell)
    text = re.sub(r"columns=\{'([^']*)': '([^']*)'\}", r"--column '\1=\2'", text)
    text = re.sub(r"quality=\{'([^']*)': \[\.\.\.\]\}", r"--quality '\1=A,B'", text)
    text = re.sub(r"--obs-units\{'([^']*)': '([^']*)'\}", r"--obs-units '\1=\2'", text)
    print(f"xrda: {kind}: {text}", file=sys.stderr)


def _inspect(options: Namespace) -> None:
    *members, last = options.ensemble
    obs = last if members and not files.is_member(last, members[0]) else None
    options.ensemble, reading = members if obs else options.ensemble, reading_options(options)
    dataset = with_angles(opened(options), reading.pop("transform"))
    layout_of(
        without_diagnostics(as_members(dataset) if obs or "obs_status" in dataset else dataset)
    )  # so that a file that cannot be used is an error
    print(repr(dataset.da).partition("\n")[2])
    if obs:
        observed = dataset.da.observe(sources(options, obs), **reading)
        print(*columns(observed), *findings(observed), *first_rows(observed), sep="\n")
    elif options.stations or any(setting not in (None, "auto") for setting in reading.values()):
        raise InputError("Those options are for observations. Name a file of them last.")
    elif "obs_status" in dataset:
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
    return [bare.isel({dim: [member] if whole else member}) for member in range(bare.sizes[dim])]


def _write(
    result: xr.Dataset,
    prior: xr.Dataset,
    layout: Layout,
    paths: list[Path],
    options: Namespace,
    run: Runner,
) -> list[str]:
    """Write the result, and return the closing lines."""
    if len(paths) == 1:
        files.write_all({paths[0]: result}, options.ensemble, run)
        return [*findings(files.open_one(paths[0], True) if options.lazy else result)]
    with ExitStack() as stack:
        if options.lazy:  # or each member's file would repeat the analysis
            folder = draft_folder(paths[0].absolute().parent)
            whole = Path(stack.enter_context(folder)) / "analysis.nc"
            files.write_all({whole: result.drop_encoding()}, run=run)
            encodings = {name: variable.encoding for name, variable in result.variables.items()}
            result = stack.enter_context(xr.open_dataset(whole, cache=False))
            for name, written in result.variables.items():
                written.encoding = encodings.get(name, {})
        parts: list[Any]
        if len(paths) == len(options.ensemble) and restarts.applies(options.ensemble, paths):
            parts = restarts.updates(
                options.ensemble, prior, result, layout.member_dim, list(layout.fields)
            )
        else:
            parts = _by_member(result, layout.member_dim, options)
        files.write_all(dict(zip(paths, parts, strict=True)), options.ensemble)
        return [*findings(result)]


def _assimilate(options: Namespace) -> None:
    if options.scheduler and not options.lazy:
        raise InputError("--scheduler is for work in chunks. Add --lazy.")
    if options.scheduler:  # its workers have other working folders
        options.ensemble = [path.absolute() for path in options.ensemble]
    with runner(options.scheduler, options.lazy and not options.quiet) as run:
        _analyse(options, run)


def _analyse(options: Namespace, run: Runner) -> None:
    start = time.perf_counter()
    method = _method(options)
    reading = reading_options(options)

    def stage(text: str) -> None:
        if not options.quiet:
            print(f"[{time.perf_counter() - start:5.1f} s] {text}", file=sys.stderr, flush=True)

    stage(f"Reading {len(options.ensemble)} file(s)")
    prior = opened(options)
    obs = sources(options, options.obs)
    single = is_single(prior) and (options.calibrate or options.static or Calibration.of(prior))
    layout = layout_of(without_diagnostics(as_members(prior) if single else prior))
    labels = [0] if single else prior[layout.member_dim].values.tolist()
    paths = files.targets(options.output, labels)
    files.check_targets(paths, [*input_paths(options), *filter(None, [options.static])])
    files.warn_if_a_member(options.obs, options.ensemble, "the observations")
    if len(paths) > 1:
        files.warn_if_renumbered(options.ensemble, labels)
    if options.anchor and not options.calibrate:
        raise InputError("--anchor is for a calibration. Add --calibrate.")
    refuse_clashes(
        {
            "--times with {member} in the output": options.times and len(paths) > 1,
        }
    )
    reading["outlier_threshold"], inflation = options.outlier_threshold, options.inflation
    reading["times"] = times_of(options.times)
    if options.calibrate:
        stage("Calibrating")
        prior = prior.da.calibrate(
            obs, method, inflation=inflation, anchor=options.anchor, **reading
        )
        inflation = None
    if options.static:
        reading["static"] = files.open_one(options.static, False)
    stage(f"Assimilating with {options.method}")
    result = prior.da.assimilate(obs, method, inflation=inflation, seed=options.seed, **reading)
    stage(f"Writing {options.output}")
    print(*_write(result, prior, layout, paths, options, run), sep="\n")
    calibration = Calibration.of(result) if options.calibrate or not Calibration.of(prior) else None
    for name, calibrated in calibration.variables.items() if calibration else ():
        print(f"Calibration of {name}: {calibrated.describe()}")
    print(f"Seed: {result.attrs['xrda_seed']}")


def _verify(options: Namespace) -> None:
    files.check_targets([options.output] if options.output else [], input_paths(options))
    files.warn_if_a_member(options.obs, options.ensemble, "the truth")
    truth = files.open_one(options.obs, False) if options.obs.is_dir() else options.obs
    scores = opened(options).da.verify(sources(options, truth), **reading_options(options))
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
    "match": simulators.match,
    "cycle": simulators.cycle,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = parsed(sys.argv[1:] if arguments is None else arguments)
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
