"""The exception and the warning that users can catch, and the checks that raise the first."""

import inspect
import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """The input cannot be used as given. The message names the cause and the remedy.

    Examples
    --------
    >>> import xrda
    >>> try:
    ...     xrda.EnKF(localization=-1)
    ... except xrda.InputError as error:
    ...     print("localization" in str(error))
    True
    """


class XrdaWarning(UserWarning):
    """The work was done, but something deserves attention.

    Examples
    --------
    >>> import warnings, xrda
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", xrda.XrdaWarning)  # stop at the first doubt
    """


_gathered: ContextVar[list[str] | None] = ContextVar("gathered warnings", default=None)


@contextmanager
def as_one_warning() -> Iterator[None]:
    """Give the warnings of a block together, a line for each, so that they get read."""
    messages: list[str] = []
    token = _gathered.set(messages)
    try:
        yield
    finally:
        _gathered.reset(token)
    if messages:
        warn("\n".join(dict.fromkeys(messages)))


def warn(message: str) -> None:
    """Warn at the line of the user's code that called into the package."""
    if (messages := _gathered.get()) is not None:
        messages.append(message)
        return
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, XrdaWarning, stacklevel=level)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def require_positive(name: str, value: object, *, infinite: bool = False) -> None:
    limit = math.inf if infinite else 1e300
    if not (_is_number(value) and 0 < float(value) <= limit):  # type: ignore[arg-type]
        raise InputError(f"{name} must be a positive number, not {value!r}.")


def require_share(name: str, value: object) -> None:
    if not (_is_number(value) and 0 <= float(value) <= 1):  # type: ignore[arg-type]
        raise InputError(f"{name} must be a number from 0 to 1, not {value!r}.")


def require_count(name: str, value: object, least: int = 1) -> None:
    if not (_is_number(value) and isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_variables(option: str, named: Iterable[str], variables: Collection[str]) -> None:
    if unknown := sorted(set(named) - set(variables)):
        raise InputError(f"{option} names {unknown}, but the variables are {list(variables)}.")


def refuse_clashes(clashes: Mapping[str, object]) -> None:
    """Raise an error for the first pair of options that clash.

    ``clashes`` tells, for pairs of options in words, whether both were given.
    """
    for clash in (text for text, clashing in clashes.items() if clashing):
        raise InputError(f"Cannot honour {clash}. Leave one of the two out.")
