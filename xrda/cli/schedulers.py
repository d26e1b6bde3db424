"""Where the command's lazy work is computed, and the bar that shows how far it is."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from importlib.util import find_spec
from typing import Any

from dask.diagnostics import ProgressBar

from xrda.errors import InputError

Runner = Callable[[Any], Any]


@contextmanager
def runner(address: str | None, shown: bool) -> Iterator[Runner]:
    """A way to compute on this machine's threads, unless a scheduler's ``address`` is given."""
    if address is None:

        def on_threads(work: Any) -> None:
            with ProgressBar(out=sys.stderr) if shown else nullcontext():
                work.compute()

        yield on_threads
        return
    if find_spec("distributed") is None:
        raise InputError("--scheduler needs dask.distributed: pip install 'xrda[distributed]'.")
    from distributed import Client, progress

    try:
        client = Client(address)
    except (OSError, ValueError):
        raise InputError(
            f"No dask scheduler answers at {address!r}. Give the address that it printed when it "
            "started, such as tcp://127.0.0.1:8786."
        ) from None

    def on_workers(work: Any) -> None:
        future = client.compute(work)
        if shown:
            with redirect_stdout(sys.stderr):
                progress(future, notebook=False)
        future.result()

    with client:
        yield on_workers
