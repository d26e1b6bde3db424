"""Progress bars, on a terminal or in a notebook."""

import sys
import threading
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")
_PATIENCE = 3.0  # seconds


def _hidden() -> bool | None:
    """Whether to hide a progress bar. None leaves it to whether there is a terminal."""
    return False if "ipykernel" in sys.modules else None


def counted(done: int, total: int, unit: str, progress: bool | None) -> Iterable[int]:
    """``range(done, total)``, with a bar if asked for, and by default where someone watches."""
    hidden = _hidden() if progress is None else not progress
    return tqdm(range(done, total), initial=done, total=total, unit=unit, disable=hidden)


def tally(total: int, unit: str, progress: bool | None) -> Any:
    """A bar to ``update`` by hand, which is shown as that of `counted` is."""
    return tqdm(total=total, unit=unit, disable=_hidden() if progress is None else not progress)


def patiently(items: Collection[Item], unit: str) -> Iterable[Item]:
    """The items, with a bar once they have taken a few seconds."""
    if len(items) < 2:
        return items
    return tqdm(items, unit=unit, disable=_hidden(), delay=_PATIENCE, leave=False)


@contextmanager
def working(doing: str) -> Iterator[None]:
    """Show what is being done and for how long, once it has taken a few seconds."""
    done = threading.Event()

    def tick() -> None:
        if done.wait(_PATIENCE):
            return
        form = "{desc}: {n:.0f} s"
        with tqdm(
            desc=doing, initial=_PATIENCE, bar_format=form, disable=_hidden(), leave=False
        ) as line:
            while not done.wait(1.0):
                line.update()

    (clock := threading.Thread(target=tick, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        clock.join()
