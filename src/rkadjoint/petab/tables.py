"""The tables of a problem, read as people save them and written so that text stays text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from rkadjoint.sbml.files import read_text

SEPARATORS = "\t,;"
NAME = re.compile(r"[A-Za-z_]\w*", re.ASCII)
NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.ASCII | re.IGNORECASE)
EMPTY = ("", "nan", "NaN", "NAN", "NA", "N/A", "#N/A")
STARTS_OF_FORMULAS = ("=", "+", "-", "@")
"""A spreadsheet runs a cell that starts with one of these."""


@dataclass(frozen=True)
class TableRow:
    """A row of a table, with the file and the line at which it stands."""

    place: str
    cells: dict[str, str]

    def invalid(self, cause: str) -> ValueError:
        """Return the error for a fault in this row."""
        return ValueError(f"{self.place}: {cause}")

    def text(self, column: str) -> str:
        """Return a cell, or "" if it is empty or there is no such column."""
        cell = self.cells.get(column, "")
        return "" if cell in EMPTY else cell

    def name(self, column: str) -> str:
        """Return a cell that must not be empty."""
        if not self.cells.get(column):
            raise self.invalid(f"{column} is empty.")
        return self.cells[column]

    def choice(self, column: str, choices: Iterable[str], default: str = "") -> str:
        """Return the choice that a cell names, in any case of letters."""
        given = self.text(column) or default
        for choice in choices:
            if choice.lower() == given.lower():
                return choice
        raise self.invalid(f"{column} is {given!r}. Give one of {', '.join(choices)}.")

    def number(self, column: str) -> float:
        """Return a cell that must be a number."""
        if not NUMBER.fullmatch(self.text(column)):
            raise self._not_a_number(column, self.cells.get(column, ""), "a number")
        return float(self.cells[column])

    def entries(self, column: str) -> list[float | str]:
        """Return the numbers and the names in a cell, which has semicolons between them."""
        entries: list[float | str] = []
        for entry in map(str.strip, self.text(column).split(";") if self.text(column) else []):
            if NUMBER.fullmatch(entry):
                entries.append(float(entry))
            elif NAME.fullmatch(entry):
                entries.append(entry)
            else:
                raise self._not_a_number(column, entry, "a number or a parameter's id")
        return entries

    def _not_a_number(self, column: str, cell: str, wanted: str) -> ValueError:
        hint = ", with a decimal point and no commas" if "," in cell else ""
        return self.invalid(f"{column} is {cell[:80]!r}. Give {wanted}{hint}.")


def read_table(path: Path, required: Sequence[str], optional: Sequence[str]) -> list[TableRow]:
    """Return the rows of a table. Its header is the first line that names `required[0]`."""
    lines = read_text(path).split("\n")
    start, separator = _find_header(path, lines, required[0])
    known = {name.lower(): name for name in (*required, *optional)}
    records = _records(path, lines, start, separator)
    place, header = next(records)
    header = [known.get(name.lower(), name) for name in header]
    for name, count in Counter(filter(None, header)).items():
        if count > 1:
            raise ValueError(f"{place}: the column {name!r} stands {count} times.")
    for name in required:
        if name not in header:
            raise ValueError(f"{place}: the column {name!r} is missing.")
    rows = []
    for place, cells in records:
        if any(cell for k, cell in enumerate(cells) if k >= len(header) or not header[k]):
            raise ValueError(
                f"{place}: a cell has no column in the header. Look for a stray {separator!r}."
            )
        cells += [""] * (len(header) - len(cells))
        rows.append(TableRow(place, {x: cell for x, cell in zip(header, cells, strict=False) if x}))
    return rows


def _find_header(path: Path, lines: Sequence[str], key: str) -> tuple[int, str]:
    """Return the index of the header's line, and the separator."""
    for index, line in enumerate(lines):
        for separator in SEPARATORS:
            if key.lower() in (cell.strip().strip('"').lower() for cell in line.split(separator)):
                return index, separator
    raise ValueError(
        f"{path}, line 1: the column {key!r} is missing. The table needs a header, "
        "with tabs, commas or semicolons between the columns."
    )


def _records(
    path: Path, lines: Sequence[str], start: int, separator: str
) -> Iterator[tuple[str, list[str]]]:
    """Yield the place and the cells of each row that is not empty."""
    # Spaces after a closing quote would be an error.
    tidy = (re.sub(f'" +(?={separator}|$)', '"', line) + "\n" for line in lines[start:])
    reader = csv.reader(tidy, delimiter=separator, skipinitialspace=True, strict=True)
    while True:
        place = f"{path}, row {start + reader.line_num + 1}"
        try:
            cells = [cell.strip() for cell in next(reader)]
        except StopIteration:
            return
        except csv.Error as error:
            raise ValueError(f"{place}: {error}. Look for a stray quotation mark.") from None
        if any(cells):
            yield place, cells


def by_id(rows: Iterable[TableRow], column: str) -> dict[str, TableRow]:
    """Return rows by their ids, which must differ."""
    found: dict[str, TableRow] = {}
    for row in rows:
        name = row.name(column)
        if name in found:
            raise row.invalid(f"the {column} {name!r} already stands at {found[name].place}.")
        found[name] = row
    return found


def table_text(rows: Sequence[Mapping[str, str]]) -> str:
    """Return rows as a table with tabs, in which a spreadsheet finds no formula."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_as_text, columns))
    writer.writerows([_as_text(row.get(column, "")) for column in columns] for row in rows)
    return text.getvalue()


def _as_text(cell: str) -> str:
    entries = [entry.strip() for entry in cell.split(";")]
    is_data = NUMBER.fullmatch(entries[0]) and all(
        NUMBER.fullmatch(entry) or NAME.fullmatch(entry) for entry in entries
    )
    return f"'{cell}" if cell.startswith(STARTS_OF_FORMULAS) and not is_data else cell
