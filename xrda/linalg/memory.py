"""The refusal of dense work that cannot fit."""

import os

from xrda.errors import InputError

_ASSUMED_MEMORY = 16 * 2**30


def _installed_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not say
        return _ASSUMED_MEMORY


def require_memory(numbers: float, what: str, alternative: str) -> None:
    """Refuse before allocating when ``numbers`` doubles would take over half the memory."""
    needed, installed = 8 * numbers, _installed_memory()
    if needed > installed / 2:
        raise InputError(
            f"{what} needs {needed / 1e9:,.1f} GB, more than half of this computer's "
            f"{installed / 1e9:,.1f} GB of memory. {alternative}"
        )
