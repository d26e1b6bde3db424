"""A sheet's numbers, with the units that the file or the user gives them."""

from collections.abc import Mapping

from xrda.arrays import FloatArray
from xrda.observations.io.numbers import decimal_mark, to_numbers
from xrda.observations.io.sheet import Column, Sheet, same_name


class Cells:
    def __init__(self, sheet: Sheet, obs_units: Mapping[str, str] | str | None) -> None:
        self.sheet = sheet
        self._given = obs_units
        numeric = ("value", "error", "at:")
        texts = [column.values for key, column in sheet.columns.items() if key.startswith(numeric)]
        self._mark = decimal_mark(texts) or sheet.decimal

    def told(self, column: Column, key: str) -> str | None:
        """The units from ``obs_units``."""
        if isinstance(self._given, str):
            return self._given if key.startswith("value") else None
        names = column.name, column.alias, key.partition(":")[2]
        by_column = (self._given or {}).items()
        return next((new for old, new in by_column if any(same_name(old, n) for n in names)), None)

    def of(
        self, column: Column, key: str = "", angle: bool = False
    ) -> tuple[FloatArray, str | None]:
        values, in_cells = to_numbers(column.values, self.sheet.where(column), self._mark, angle)
        return values, self.told(column, key) or in_cells or column.units

    def at(self, key: str, angle: bool = False) -> tuple[FloatArray, str | None]:
        return self.of(self.sheet.columns[key], key, angle)
