"""The memory and the cores that this process may use, and the refusal of work that cannot fit."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from xrda.errors import InputError

_ASSUMED_MEMORY = 16 * 2**30
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def _words(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text().split()
    return []


def _group_folders(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in either version of cgroups."""
    for line in _words(_OWN_GROUPS):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            folder = Path(path.lstrip("/"))
            yield from (_GROUPS / controllers / ancestor for ancestor in (folder, *folder.parents))


def _numbers(*paths: Path) -> list[int]:
    """No limit is written as "max" or -1."""
    return [int(word) for path in paths for word in _words(path) if word.isdecimal()]


@cache
def _group_limits() -> tuple[float, float]:
    """Bytes, and cores."""
    files = "memory.max", "memory.limit_in_bytes"
    memory = _numbers(*(folder / name for folder in _group_folders("memory") for name in files))
    parts = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    quotas = (_numbers(*(folder / name for name in parts)) for folder in _group_folders("cpu"))
    cores = [quota[0] / quota[1] for quota in quotas if len(quota) == 2]
    return min(memory, default=math.inf), min(cores, default=math.inf)


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return math.ceil(min(cores, _group_limits()[1]))


def usable_memory() -> float:
    if sys.platform == "win32":
        return _ASSUMED_MEMORY
    import resource

    process_limits = (
        resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
    )
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(installed, _group_limits()[0], *(limit for limit in process_limits if limit > 0))


def require_memory(numbers: float, what: str, alternative: str) -> None:
    """Refuse before allocating when ``numbers`` doubles would take over half the memory."""
    needed = 8 * numbers
    usable = usable_memory()
    if needed > usable / 2:
        raise InputError(
            f"{what} needs {needed / 1e9:,.1f} GB, more than half of the {usable / 1e9:,.1f} GB "
            f"of memory that this process may use. {alternative}"
        )
