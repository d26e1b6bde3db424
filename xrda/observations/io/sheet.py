"""A source as columns of equal length, and the role that each has been given."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import pandas as pd

from xrda.observations.io.numbers import plain


@lru_cache(maxsize=4096)
def split_header(header: str) -> tuple[str, str | None]:
    """A header's name, in lower case with underscores, and the units in brackets after it."""
    match = re.fullmatch(r"(.+?)\s*[(\[]\s*(.*?)\s*[)\]]", plain(header))
    name, units = (match[1], match[2]) if match else (plain(header), None)
    return re.sub(r"[\s\-.]+", "_", name.casefold()), units


def same_name(first: object, second: object) -> bool:
    return split_header(str(first))[0] == split_header(str(second))[0]


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a source.

    Its values are read only if they are wanted, since a Dataset's must be broadcast.
    """

    name: str
    load: Callable[[], pd.Series] = pd.Series
    units: str | None = None
    attrs: Mapping[Any, Any] = field(default_factory=dict)
    alias: str = ""  # what the user or the format says that it is
    renamed: bool = False  # by the user, which overrules the attributes
    bounds: tuple["Column", "Column"] | None = None
    kind: str = "O"  # of its dtype

    @cached_property
    def values(self) -> pd.Series:
        return self.load()

    @property
    def meaning(self) -> str:
        return split_header(self.alias or self.name)[0]

    @property
    def words(self) -> list[str]:
        """The words of its name, in lower case, whether marks or capitals part them."""
        name = self.alias or self.name
        return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)]

    @property
    def standard(self) -> str:
        return str(self.attrs.get("standard_name", ""))

    def holding(self, values: Any, **changes: Any) -> Self:
        series = pd.Series(values)
        return replace(self, load=lambda: series, kind=series.dtype.kind, **changes)


@dataclass
class Sheet:
    """A source as columns of equal length.

    ``columns`` has those in use, under the keys of a `Vocabulary`.
    """

    label: str
    every: list[Column]
    length: int
    decimal: str | None = None  # the mark to assume where the numbers do not show it
    apart: list[Column] = field(default_factory=list)  # along dimensions that the values lack
    columns: dict[str, Column] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)  # by name, of those in use without a key
    notes: str = ""  # the file's own description of itself

    @property
    def offered(self) -> list[str]:
        return [column.name for column in (*self.every, *self.apart)]

    @property
    def spare(self) -> list[Column]:
        taken = {column.name for column in self.columns.values()} | self.roles.keys()
        return [column for column in self.every if column.name not in taken]

    @property
    def measured(self) -> dict[str, Column]:
        return {key: column for key, column in self.columns.items() if key.startswith("value")}

    def named(self, name: str) -> Column | None:
        exact = [column for column in self.every if column.name == name]
        return next(
            iter(exact or [other for other in self.every if same_name(other.name, name)]), None
        )

    def matching(self, pattern: str) -> list[Column]:
        """The spare columns whose name or standard name fits."""
        return [
            column
            for column in self.spare
            if re.fullmatch(pattern, column.meaning)
            or (not column.renamed and re.fullmatch(pattern, column.standard))
        ]

    def put(self, column: Column) -> None:
        """Put the column in place of the one of that name."""
        self.every = [column if other.name == column.name else other for other in self.every]

    def where(self, column: Column) -> str:
        return f"column {column.name!r} of {self.label}"
