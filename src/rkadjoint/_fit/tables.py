"""A report of a title, a table and notes, as text for a terminal and as HTML for a notebook."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple


class Summary(NamedTuple):
    """A table of text, whose first and last columns hold words and whose others hold numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        """Return it with aligned columns."""
        table = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = []
        for first, *numbers, last in table:
            cells = map(str.rjust, numbers, widths[1:-1])
            lines.append("  ".join([first.ljust(widths[0]), *cells, last]).rstrip())
        parts = [self.title, "\n".join(lines) if self.rows else "", "\n".join(self.notes)]
        return "\n\n".join(filter(None, parts))

    def html(self) -> str:
        """Return it as HTML."""
        rows = [_html_row("th", self.header), *(_html_row("td", row) for row in self.rows)]
        notes = "<br>".join(map(escape, self.notes))
        return f"<p><b>{escape(self.title)}</b></p><table>{''.join(rows)}</table><p>{notes}</p>"


def _html_row(tag: str, cells: Sequence[str]) -> str:
    sides = ["left", *["right"] * (len(cells) - 2), "left"]
    parts = [
        f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>'
        for cell, side in zip(cells, sides, strict=True)
    ]
    return f"<tr>{''.join(parts)}</tr>"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as `1 start` or `20 starts`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
