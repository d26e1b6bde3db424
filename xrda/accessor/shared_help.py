"""Options are described once, on `assimilate`, and copied into the help of the other verbs."""

import inspect
import re
from collections.abc import Callable
from typing import Any

_ENTRY = r"(?m)^(\w+(?:, \w+)*)\n((?:    .*\n)+)"
_REFERENCE = "    As for `assimilate`.\n"


def copy_help(source: Callable[..., Any], verb: Callable[..., Any]) -> None:
    """Replace each bare reference in the ``verb``'s docstring by what the ``source`` says."""
    descriptions = dict(re.findall(_ENTRY, inspect.getdoc(source) or ""))

    def spelled_out(entry: re.Match[str]) -> str:
        if entry[2] != _REFERENCE:
            return entry[0]
        return "".join(f"{name}\n{descriptions[name]}" for name in entry[1].split(", "))

    verb.__doc__ = re.sub(_ENTRY, spelled_out, inspect.getdoc(verb) or "")
