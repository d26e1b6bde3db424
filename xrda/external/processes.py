"""Starting a member's program, and stopping it with all that it started."""

import os
import signal
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

_STOPPED = "stopped"  # a file in the run's folder, which programs on other workers see too
_POLL = 0.5  # seconds
_running: dict[Path, subprocess.Popen[bytes]] = {}  # by the member's folder
_starting = threading.Lock()


def _kill(process: subprocess.Popen[bytes]) -> None:
    """Stop a program.

    In a process group of its own, a wrapper script is stopped with all that it started.
    """
    if os.name == "posix":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()


def stop(run: Path) -> None:
    with _starting:
        with suppress(OSError):
            (run / _STOPPED).touch()
        for folder, process in list(_running.items()):
            if folder.parent == run:
                _kill(process)


def _require_going(folder: Path) -> None:
    if (folder.parent / _STOPPED).exists():
        raise InterruptedError("The run was stopped")


def execute(command: list[str], folder: Path, timeout: float | None) -> None:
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
