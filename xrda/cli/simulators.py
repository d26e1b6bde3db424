"""The commands that run an external program: match and cycle."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import xarray as xr

import xrda
from xrda.cli import files
from xrda.cli.reports import findings
from xrda.cli.translation import input_paths, opened, reading_options, sources, times_of
from xrda.errors import InputError


def _program(options: Namespace) -> xrda.ExternalProgram:
    if not options.program:
        raise InputError("Name the program last, after two dashes, as in: -- mf6 --silent.")
    exchanged = {key: value for key in ("write", "read") if (value := getattr(options, key))}
    return xrda.ExternalProgram(
        options.program,
        options.runs,
        template=options.template,
        timeout=options.timeout,
        retries=options.retries,
        workers=options.workers,
        **exchanged,
    )


def _shared_options(options: Namespace) -> dict[str, Any]:
    files.check_targets([options.output], input_paths(options))
    if "{member" in str(options.output):
        raise InputError("This command writes one file. Leave {member} out of the output's name.")
    return reading_options(options) | {
        "method": options.method,
        "seed": options.seed,
        "checkpoint": options.checkpoint,
        "outlier_threshold": options.outlier_threshold,
        "progress": False if options.quiet else None,
    }


def _finish(result: xr.Dataset, output: Path, *lines: str) -> None:
    files.write_all({output: result})
    print(*lines, f"Seed: {result.attrs['xrda_seed']}", sep="\n")


def match(options: Namespace) -> None:
    program = _program(options)
    shared = _shared_options(options)
    result = opened(options).da.history_match(
        program, sources(options, options.obs), steps=options.steps, **shared
    )
    misfits = ", ".join(f"{misfit:.4g}" for misfit in result["misfit"].values)
    _finish(result, options.output, findings(result)[0], f"Misfit of each run: {misfits}")


def cycle(options: Namespace) -> None:
    program = _program(options)
    shared = _shared_options(options)
    if isinstance(times := times_of(options.times), str):
        raise InputError("--times needs the analyses' times, with commas between them.")
    result = opened(options).da.cycle(
        program,
        sources(options, options.obs),
        times=times,
        inflation=options.inflation,
        model_error=options.model_error,
        keep=options.keep,
        lag=options.lag,
        **shared,
    )
    _finish(result, options.output, *findings(result))
