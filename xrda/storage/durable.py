"""Writing files that survive a crash."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from xrda.errors import InputError

_DRAFTS, _LOCK, _BEGUN = ".xrda-", ".lock", ".begun"


def require_writable(folder: Path, remedy: str) -> None:
    """Check that the folder can be written by trying, since permissions do not show a read-only
    mount, a quota or a full disk.
    """
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"xrda")
    except OSError as error:
        raise InputError(
            f"Cannot write in the folder {folder} ({error.strerror}). {remedy}"
        ) from None


@contextmanager
def draft_folder(parent: Path) -> Iterator[Path]:
    """A temporary folder. Those that killed runs left in the ``parent`` are removed first.

    The system drops a lock when its process dies, which tells those from the ones in use.
    """
    for lock in parent.glob(f"{_DRAFTS}*/{_LOCK}"):
        with suppress(OSError, NotImplementedError), FileLock(lock, timeout=0):
            if (lock.parent / _BEGUN).exists():
                shutil.rmtree(lock.parent)
    with tempfile.TemporaryDirectory(prefix=_DRAFTS, dir=parent) as name, ExitStack() as held:
        with suppress(OSError, NotImplementedError):  # where nothing can be locked, nor removed
            held.enter_context(FileLock(Path(name, _LOCK)))
            Path(name, _BEGUN).touch()
        yield Path(name)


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
