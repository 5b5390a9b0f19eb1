"""A table of measurements, read without importing pandas."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from rkadjoint._fit.numbers import Floats, is_missing, read_numbers


class Columns:
    """The columns of a DataFrame or a dict, as arrays of objects."""

    def __init__(self, table: Any) -> None:
        if not isinstance(table, Mapping) and not hasattr(table, "columns"):
            raise TypeError(
                f"table is a {type(table).__name__}. Give a pandas DataFrame, such as that of "
                "pandas.read_csv(path), or a dict of columns."
            )
        self.names = list(table.keys())
        repeated = [name for name in self.names if self.names.count(name) > 1]
        if repeated:
            raise ValueError(f"The table has two columns named {repeated[0]!r}. Rename one.")
        self._columns = {name: np.fromiter(table[name], object) for name in self.names}
        lengths = {name: len(column) for name, column in self._columns.items()}
        self._count = max(lengths.values(), default=0)
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The table's columns have the lengths {lengths}. Fill gaps with NaN.")
        if not self._count:
            raise ValueError("The table has no rows, so there are no data to fit.")
        self._labels = list(table.index) if hasattr(table, "iloc") else list(range(self._count))

    def _column(self, name: Any) -> Any:
        if name not in self.names:
            close = get_close_matches(str(name), list(map(str, self.names)), 1)
            guess = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"The table has no column {name!r}.{guess} It has {self.names}.")
        return self._columns[name]

    def groups(self, by: list[Any]) -> dict[tuple[Any, ...], list[int]]:
        """Return the positions of the rows that have each set of values in these columns."""
        columns = [self._column(name) for name in by]
        groups: dict[tuple[Any, ...], list[int]] = {}
        for row in range(self._count):
            key = tuple(column[row] for column in columns)
            for name, value in zip(by, key, strict=True):
                if _is_blank(value):
                    raise ValueError(
                        f"The column {name!r} is empty in row {self._labels[row]}, which so "
                        "belongs to no experiment. Fill it in, or drop the row."
                    )
            groups.setdefault(key, []).append(row)
        return groups

    def numbers(self, who: str, name: Any, rows: list[int]) -> Floats:
        """Return some rows of a column as floats."""
        labels = [self._labels[row] for row in rows]
        return read_numbers(f"{who}: the column {name!r}", self._column(name)[rows], labels)

    def constants(self, names: list[Any], rows: list[int]) -> dict[Any, Any]:
        """Return the value of each of these columns that has one alone in the rows, gaps aside."""
        constants = {}
        for name in names:
            values = [value for value in self._columns[name][rows] if not _is_blank(value)]
            if values and all(value == values[0] for value in values):
                constants[name] = values[0]
        return constants


def _is_blank(value: Any) -> bool:
    return is_missing(value) or (isinstance(value, float) and np.isnan(value))
