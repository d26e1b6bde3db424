"""Compiled kernels on plain threads.

numba's own parallel layer is not safe under dask's threads, so kernels release the GIL and are
run from a thread pool instead.
"""

import hashlib
import os
import re
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from numba.core.caching import FunctionCache
from threadpoolctl import ThreadpoolController

from xrda.errors import InputError
from xrda.linalg.limits import usable_cores

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

_inside = threading.local()
_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


@cache
def kernels_stamp(package: Path = Path(__file__).parents[1]) -> str:
    """A digest of every file with a kernel. One kernel has the code of those that it calls."""
    total = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        if re.search(rb"^@(lean_kernel|kernel|intrinsic)", source := path.read_bytes(), re.M):
            total.update(source)
    return total.hexdigest()


@cache
def _say_that_compiling_has_begun() -> None:
    """Once, and only to a person: a log or a pipe gets nothing."""
    if sys.stderr and (sys.stderr.isatty() or "ipykernel" in sys.modules):
        print("xrda: compiling, which can take half a minute. Later runs skip it.", file=sys.stderr)


class _ForgivingCache(FunctionCache):
    """A full disk or a damaged file costs a compilation, and no more."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        index: Any = vars(self)["_cache_file"]
        index._source_stamp = kernels_stamp()

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = None
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # unpickling fails in many ways
            with suppress(OSError):
                self.flush()  # so that the next save starts a new index
        if compiled is None:
            _say_that_compiling_has_begun()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def kernel(function: Function, **more: Any) -> Function:
    """Compile on first use, without the GIL, and keep the result on disk."""
    # Reordering sums lets them vectorise; NaN and infinity keep their meaning.
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": {"reassoc", "contract", "nsz"},
        "error_model": "numpy",
    } | more
    compiled: Any = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # there is nowhere to write
        compiled._cache = _ForgivingCache(function)
    return cast(Function, compiled)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that allocates nothing, and so need not count references to arrays.

    Those counts are atomic, and in short inner loops cost more than the arithmetic.
    """
    return kernel(function, _nrt=False)


def on_a_worker() -> bool:
    """A dask worker already runs as many tasks as it has cores for."""
    worker = sys.modules.get("distributed.worker")
    return hasattr(getattr(worker, "thread_state", None), "execution_state")


def thread_count() -> int:
    """Threads for the caller: one inside a task, else XRDA_NUM_THREADS or the usable cores."""
    if getattr(_inside, "task", False) or on_a_worker():
        return 1
    if setting := os.environ.get("XRDA_NUM_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"XRDA_NUM_THREADS must be a positive whole number, not {setting!r}.")
        return int(setting)
    return usable_cores()


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process because threads do not survive a fork.
    return ThreadPoolExecutor(threads, "xrda", lambda: setattr(_inside, "task", True))


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its idle threads spin, and would starve the pool."""
    with _blas_lock:
        first = not _blas_limits
        _blas_limits.append(_controller().limit(limits=1, user_api="blas") if first else None)
    try:
        yield
    finally:
        with _blas_lock:
            if (limit := _blas_limits.pop()) is not None:
                limit.restore_original_limits()


def thread_map(task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """``[task(item) for item in items]``, on the pool."""
    items = list(items)
    threads = thread_count()
    if threads == 1 or len(items) <= 1:
        return [task(item) for item in items]
    return list(_pool(threads, os.getpid()).map(task, items))


def over_slices(task: Callable[[slice], Result], size: int, step: int) -> list[Result]:
    """Run ``task`` on consecutive slices of at most ``step`` that cover ``range(size)``."""
    step = max(step, 1)
    return thread_map(
        task, (slice(start, min(start + step, size)) for start in range(0, size, step))
    )
