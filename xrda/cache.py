"""Keeping a costly result from one analysis to the next."""

from collections.abc import Callable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Cache(Generic[Value]):
    """The latest result of one computation. It only saves time, and threads may share it."""

    _held: tuple[object, Value] | None = None

    def get(self, key: object, compute: Callable[[], Value]) -> Value:
        """Return the kept value, or compute a new one.

        ``key`` must be equal only where ``compute`` gives the same.
        """
        if (held := self._held) is None or held[0] != key:
            self._held = held = key, compute()
        return held[1]
