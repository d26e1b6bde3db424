"""Writing files that survive a crash."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from xrda.errors import InputError


def require_writable(folder: Path, remedy: str) -> None:
    """By trying, since permissions do not show a read-only mount, a quota or a full disk."""
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"xrda")
    except OSError as error:
        raise InputError(
            f"Cannot write in the folder {folder} ({error.strerror}). {remedy}"
        ) from None


def sync_names(folder: Path) -> None:
    """Make the folder's list of files reach the disk, where the system allows that."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def sync(path: Path) -> None:
    """Make a file, or a folder with all that is in it, reach the disk."""
    if path.is_dir():
        for child in path.iterdir():
            sync(child)
        sync_names(path)
    else:
        with path.open("r+b") as file:
            os.fsync(file.fileno())
