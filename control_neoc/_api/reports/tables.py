"""Tables for terminals and notebooks."""

from collections.abc import Sequence
from html import escape

TextRows = Sequence[Sequence[str]]


def as_text(title: str, rows: TextRows) -> str:
    """Align the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return "\n".join([title, *lines])


def as_html(title: str, rows: TextRows) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    return f"<table><caption>{escape(title)}</caption>{line(rows[0], 'th')}{body}</table>"


def as_fields(title: str, fields: dict[str, str]) -> str:
    width = max(map(len, fields))
    return "\n".join([title, *(f"  {name:{width}}  {text}" for name, text in fields.items())])
