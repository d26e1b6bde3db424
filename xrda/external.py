"""A program outside Python as the forward model of history matching."""

from __future__ import annotations

import os
import re
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xrda.errors import InputError, require_positive
from xrda.interrupts import interruptible

_FILES = threading.Lock()  # the NetCDF library is not safe under threads
_STOPPED = "stopped"  # a file in the run's folder, which programs on other workers see too
_POLL = 0.5  # seconds
_running: dict[Path, subprocess.Popen[bytes]] = {}  # by the member's folder
_starting = threading.Lock()


def _write_parameters(member: xr.Dataset, folder: Path) -> None:
    member.to_netcdf(folder / "parameters.nc")


def _read_responses(folder: Path) -> ArrayLike:
    text = (folder / "responses.txt").read_text("utf-8-sig")
    return np.array(re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", text).split(), dtype=float)


def _kill(process: subprocess.Popen[bytes]) -> None:
    """In a process group of its own, a wrapper script is stopped with all that it started."""
    if os.name == "posix":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()


def _stop(run: Path) -> None:
    with _starting:
        with suppress(OSError):
            (run / _STOPPED).touch()
        for folder, process in list(_running.items()):
            if folder.parent == run:
                _kill(process)


def _require_going(folder: Path) -> None:
    if (folder.parent / _STOPPED).exists():
        raise InterruptedError("The run was stopped")


def _execute(command: list[str], folder: Path, timeout: float | None) -> None:
    with (folder / "output.txt").open("wb") as log, _starting:
        _require_going(folder)
        streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        process = subprocess.Popen(command, cwd=folder, start_new_session=True, **streams)
        _running[folder], start = process, time.monotonic()
    try:
        while process.poll() is None:
            _require_going(folder)
            if timeout and time.monotonic() > start + timeout:
                raise subprocess.TimeoutExpired(command, timeout)
            with suppress(subprocess.TimeoutExpired):
                process.wait(min(_POLL, timeout or _POLL))
    except BaseException:
        _kill(process)
        process.wait()
        raise
    finally:
        del _running[folder]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)


@dataclass(frozen=True)
class ExternalProgram:
    """Runs a program once for each member, in parallel through dask. Give it as ``forward``.

    A member runs in a new folder ``run-<k>/member-<i>``, where ``output.txt`` keeps what the
    program printed. Its responses are NaN if the program fails or leaves nothing to read.
    Ctrl-C or SIGTERM stops the programs that are running.

    Parameters
    ----------
    command
        The program and its arguments, as a list. No shell reads them. The program starts in the
        member's folder, so other files need absolute paths.
    folder
        Where the members' folders are made. Nothing in it is ever deleted.
    write
        ``write(member, folder)`` saves the inputs; by default as ``parameters.nc``.
    read
        ``read(folder)`` returns the responses; by default the numbers in ``responses.txt``.
    timeout
        Seconds after which a run is stopped, with the programs it started, and counts as failed.

    Examples
    --------
    >>> import sys, tempfile, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> script = "open('responses.txt', 'w').write('1.5 2.5')"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     program = xrda.ExternalProgram([sys.executable, "-c", script], folder)
    ...     responses = program(field.da.sample(1.0, members=3))
    >>> responses.sizes["obs"]
    2
    """

    command: Sequence[str | os.PathLike[str]]
    folder: str | os.PathLike[str]
    _: KW_ONLY
    write: Callable[[xr.Dataset, Path], object] = _write_parameters
    read: Callable[[Path], ArrayLike] = _read_responses
    timeout: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.command, str | bytes | os.PathLike) or not self.command:
            raise InputError(
                "command must be a list of the program and its arguments, such as "
                f"['simulator', '--quiet'], not {self.command!r}. No shell is used."
            )
        if self.timeout is not None:
            require_positive("timeout", self.timeout)

    def _run(self, member: xr.Dataset, folder: Path, command: list[str]) -> np.ndarray | str:
        """The responses, or why there are none."""
        folder.mkdir()
        with _FILES:
            self.write(member, folder)
        try:
            _execute(command, folder, self.timeout)
            with _FILES:
                return np.ravel(np.asarray(self.read(folder), dtype=float))
        except Exception as error:  # one member's failure, of whatever kind, must not end the run
            return f"{str(error).rstrip('.')} (see {folder / 'output.txt'})"

    def _new_run(self) -> Path:
        for number in count():
            run = Path(self.folder).expanduser().absolute() / f"run-{number:03}"
            if not run.exists():
                break
        try:
            run.mkdir(parents=True)
        except OSError as error:
            raise InputError(
                f"Cannot make the folder {run} ({error.strerror}). Give ExternalProgram another."
            ) from None
        return run

    def __call__(self, parameters: xr.Dataset) -> xr.DataArray:
        import dask

        from xrda.grid.layout import Layout

        try:
            dim = Layout(parameters).member_dim
        except InputError as error:
            raise InputError(
                "ExternalProgram takes all members at once, and runs them one by one itself. "
                "Leave vectorized=False out."
            ) from error
        run = self._new_run()
        command = [str(part) for part in self.command]
        if os.sep in command[0]:
            command[0] = str(Path(command[0]).absolute())
        jobs = (
            partial(self._run, parameters.isel({dim: at}), run / f"member-{at:04}", command)
            for at in range(parameters.sizes[dim])
        )
        with interruptible():
            try:
                outputs = dask.compute(*(dask.delayed(job)() for job in jobs))
            except BaseException:
                _stop(run)
                raise
        lengths = [len(one) for one in outputs if not isinstance(one, str)]
        if not lengths:
            raise InputError(f"The program failed for every member: {outputs[0]}.")
        values = np.full((len(outputs), np.bincount(lengths).argmax()), np.nan)
        failure = ""
        for at, one in enumerate(outputs):
            if isinstance(one, str):
                failure = failure or one
            elif len(one) != values.shape[1]:
                failure = failure or f"member {at} gave {len(one)} of {values.shape[1]} responses"
            else:
                values[at] = one
        coords = {dim: parameters[dim].values} if dim in parameters.indexes else {}
        return xr.DataArray(values, coords, (dim, "obs"), attrs={"failure": failure})
