"""The command's options."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import xrda


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xrda: error: {message}. See '{self.prog} --help'.\n")


class _ByName(argparse.Action):
    """VALUE, or NAME=VALUE any number of times."""

    def __call__(self, parser: Any, namespace: Any, text: Any, option: Any = None) -> None:
        (name, _, value) = text.rpartition("=")
        before = getattr(namespace, self.dest)
        try:
            value = self.const(value)
        except ValueError:
            parser.error(f"{option} needs a number, not {value!r}")
        if before is not None and not (name and isinstance(before, dict) and name not in before):
            parser.error(f"{option} is given twice; repeat it only as NAME=VALUE, for other names")
        setattr(namespace, self.dest, (before or {}) | {name: value} if name else value)


def _by_name(parser: Any, flag: str, kind: Any, metavar: str, text: str) -> None:
    parser.add_argument(flag, action=_ByName, const=kind, metavar=metavar, help=text)


def _error(text: str) -> float | str:
    return text if text.endswith("%") else float(text)


def _threshold(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


def _count_or(word: str) -> Any:
    def count(text: str) -> int | str:
        return text if text == word else int(text)

    return count


def _add_program_options(parser: argparse.ArgumentParser, writes: str, reads: str) -> None:
    parser.epilog = "The program and its arguments come last, after two dashes: -- mf6 --silent"
    add = parser.add_argument
    add("obs", type=Path, metavar="OBS", help="a table or NetCDF")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="NetCDF or Zarr")
    add("--runs", default="runs", metavar="FOLDER", help="for the members' runs; by default runs")
    add("--template", metavar="FOLDER", help="files to copy for each run, with $name filled in")
    add("--write", metavar="FILE", help=f"the NetCDF file that gets a member; by default {writes}")
    add("--read", action="append", metavar="FILE", help=f"its output; by default {reads}")
    add("--workers", type=int, metavar="COUNT", help="runs at once")
    add("--retries", type=int, default=0, metavar="COUNT", help="further tries of a failed run")
    add("--timeout", type=float, metavar="SECONDS", help="after which a run counts as failed")
    add("--checkpoint", metavar="FOLDER", help="to save progress in, and to resume from")
    add(
        "--method",
        default="enif",
        choices=["enif", "enkf", "etkf", "letkf"],
        help="by default enif",
    )
    add("--seed", type=int, help="fixes the random draws")
    add("-q", "--quiet", action="store_true", help="show no progress")


def _add_match_options(parser: argparse.ArgumentParser) -> None:
    _add_program_options(parser, writes="parameters.nc", reads="responses.txt")
    add = parser.add_argument
    add("--steps", type=_count_or("auto"), default=4, metavar="COUNT", help="4 by default, or auto")
    add("--outlier-threshold", type=_threshold, metavar="SIGMAS", help="by default all are kept")


def _add_cycle_options(parser: argparse.ArgumentParser) -> None:
    _add_program_options(parser, writes="restart.nc", reads="forecast.nc")
    add = parser.add_argument
    add("--times", metavar="WHEN", help="of the analyses, with commas; by default the table's")
    add("--keep", default="members", choices=["members", "mean", "last"], help="of each analysis")
    add("--lag", type=_count_or("full"), default=0, metavar="COUNT", help="earlier times to update")
    add("--outlier-threshold", type=_threshold, default=8.0, metavar="SIGMAS", help="8, or 'none'")
    _by_name(parser, "--inflation", float, "[VAR=]FACTOR", "by default it is learned")
    _by_name(parser, "--model-error", float, "[VAR=]SD", "noise added after each forecast")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="xrda", description="Ensemble data assimilation.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"xrda {xrda.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str, metavar: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        subparser.add_argument(
            "ensemble",
            nargs="+",
            type=Path,
            metavar=metavar,
            help="NetCDF or Zarr: one file, or one for each member",
        )
        subparser.add_argument(
            "--member-dim",
            metavar="NAME",
            help="the dimension of the members, if it is not detected",
        )
        subparser.add_argument(
            "--variable",
            action="append",
            metavar="NAME",
            help="a state variable; by default all are. Others pass through",
        )
        subparser.add_argument(
            "--grid", type=Path, metavar="FILE", help="a grid in a file of its own"
        )
        _by_name(
            subparser, "--coord", str, "[VAR:]ROLE=NAME", "a coordinate, such as vertical=z_rho"
        )
        _by_name(
            subparser,
            "--mask",
            str,
            "[VAR=]NAME",
            "a variable that is true where the state is alive",
        )
        _by_name(
            subparser, "--bounds", str, "VAR=LOW,HIGH", "limits to keep, either blank; or 'none'"
        )
        return subparser

    text = "Show what is understood of an ensemble, and of any observations after it."
    inspect = command("inspect", text, "FILE")
    assimilate = command("assimilate", "Update an ensemble with observations.", "PRIOR")
    assimilate.add_argument("obs", type=Path, metavar="OBS", help="a table or NetCDF")
    verify = command("verify", "Score an ensemble against a field or observations.", "ENSEMBLE")
    verify.add_argument(
        "obs", type=Path, metavar="TRUTH", help="a field on the same grid, or observations"
    )
    verify.add_argument(
        "-o", "--output", type=Path, metavar="OUT", help="also write the scores to this file"
    )

    add = assimilate.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="NetCDF, or Zarr if it ends in .zarr. With {member} in it, one file for each",
    )
    add(
        "--method",
        default="enif",
        choices=["enif", "enkf", "etkf", "letkf", "particle"],
        help="by default enif",
    )
    add("--localization", type=float, metavar="DISTANCE", help="for enkf and letkf")
    add(
        "--calibrate",
        action="store_true",
        help="first learn inflation, model error and observation error",
    )
    add("--anchor", metavar="SOURCE", help="with --calibrate, the source taken as unbiased")
    add("--static", type=Path, metavar="FILE", help="further states that lend their covariance")
    _by_name(assimilate, "--inflation", float, "[VAR=]FACTOR", "on the prior variance")
    add(
        "--times",
        metavar="WHEN",
        help="for a prior with no time: 'each', a frequency such as 1D, or times with commas",
    )
    add("--seed", type=int, help="fixes the random draws")
    add(
        "--outlier-threshold",
        type=_threshold,
        default=8.0,
        metavar="SIGMAS",
        help="8 by default; 'none' keeps all",
    )
    add(
        "--lazy",
        action="store_true",
        help="read and write in chunks, for an ensemble larger than memory",
    )
    add("--scheduler", metavar="ADDRESS", help="with --lazy, a dask scheduler whose workers to use")
    add("-q", "--quiet", action="store_true", help="show no progress")
    match = command("match", "Condition parameters on a program's responses.", "PRIOR")
    cycle = command("cycle", "Alternate a program's forecasts with analyses.", "PRIOR")
    _add_match_options(match)
    _add_cycle_options(cycle)
    for verb in (assimilate, verify, inspect, match, cycle):
        _by_name(
            verb,
            "--quality",
            str,
            "COLUMN=A,B",
            "the flags to accept, or a range such as 0.75:1; 'none' accepts all",
        )
        _by_name(
            verb, "--position", float, "NAME=VALUE", "where a file of one station was measured"
        )
        _by_name(
            verb,
            "--obs-error",
            _error,
            "[VAR=]SD",
            "the observation error, in place of an error column; or a share, as in 10%%",
        )
        verb.add_argument("--stations", type=Path, metavar="FILE", help="positions, by station")
        _by_name(verb, "--obs-units", str, "[COLUMN=]UNITS", "where the file states none")
        _by_name(verb, "--column", str, "OLD=NEW", "rename a column")
        _by_name(
            verb, "--transform", str, "[VAR=]KIND", "log, logit, anamorphosis, simplex or circular"
        )
    for verb in (assimilate, verify, inspect):
        verb.add_argument(
            "--time-window",
            metavar="SPAN",
            help="how far an observation's time may be off, such as 3h",
        )
    for verb in (assimilate, verify, inspect, match, cycle):
        verb.add_argument(
            "--time-format", metavar="FORMAT", help="for strptime, if times are ambiguous"
        )
    return parser


def parsed(arguments: Sequence[str]) -> argparse.Namespace:
    """Parse the command line.

    For match and cycle, all that follows two dashes is the ``program``.
    """
    arguments = list(arguments)
    program = []
    if arguments[:1] in (["match"], ["cycle"]) and "--" in arguments:
        dashes = arguments.index("--")
        arguments, program = arguments[:dashes], arguments[dashes + 1 :]
    return build_parser().parse_args(arguments, argparse.Namespace(program=program))
