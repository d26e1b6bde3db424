"""Progress bars, on a terminal or in a notebook."""

import sys
from collections.abc import Collection, Iterable
from typing import TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")
_PATIENCE = 3.0  # seconds


def _hidden() -> bool | None:
    """None leaves it to whether there is a terminal."""
    return False if "ipykernel" in sys.modules else None


def counted(done: int, total: int, unit: str, progress: bool | None) -> Iterable[int]:
    """``range(done, total)``, with a bar if asked for, and by default where someone watches."""
    hidden = _hidden() if progress is None else not progress
    return tqdm(range(done, total), initial=done, total=total, unit=unit, disable=hidden)


def patiently(items: Collection[Item], unit: str) -> Iterable[Item]:
    """With a bar once they have taken a few seconds."""
    return tqdm(items, unit=unit, disable=_hidden(), delay=_PATIENCE, leave=False)
